"""From the call of a Cox or Fine-Gray fit to its model."""

from dataclasses import replace

import numpy as np

from bayesgof.data.table import SurvivalTable
from bayesgof.inference.posterior import Posterior
from bayesgof.models import designs
from bayesgof.models.cox.censoring_groups import with_censoring_groups
from bayesgof.models.cox.grouped import GroupedPosterior, fit_grouped, require_few_steps
from bayesgof.models.cox.grouped_hazard import Steps
from bayesgof.models.cox.partial import fit_partial
from bayesgof.models.cox.piecewise_model import PiecewiseModel
from bayesgof.models.cox.planner import Planner
from bayesgof.models.cox.risk_sets import RiskSetModel
from bayesgof.models.cox.spec import CoxSpec, FineGraySpec
from bayesgof.models.cox.step_posterior import StepPosterior
from bayesgof.models.fitting import fit_table
from bayesgof.models.piecewise.cuts import interval_labels, span_labels
from bayesgof.models.record import Record

_DIMS = {"beta": ["term"], "baseline_hazard": ["interval"]}


@fit_table.register
def _fit_cox(spec: CoxSpec, table: SurvivalTable) -> RiskSetModel:
    return _fit(spec, table, Record())


@fit_table.register
def _fit_fine_gray(spec: FineGraySpec, table: SurvivalTable) -> RiskSetModel:
    table, record = with_censoring_groups(table, spec.censoring_groups)
    return _fit(spec, table, record)


def _fit(spec: CoxSpec, table: SurvivalTable, record: Record) -> RiskSetModel:
    if not spec.bayesian:
        estimate = fit_grouped if spec.ties == "grouped" else fit_partial
        return estimate(spec, table, record)
    planner = Planner(spec, table, record)
    left_to_us = not spec.shapes_baseline and spec.likelihood == "auto"
    if spec.ties == "grouped" or (left_to_us and spec.ties == "auto" and planner.grouped):
        return _sample_grouped(planner)
    return _sample_piecewise(planner, planner.by_default() if left_to_us else planner.as_requested())


def _sample_piecewise(planner: Planner, plan: PiecewiseModel) -> PiecewiseModel:
    table = plan.table
    baseline = plan.baseline
    options = plan.spec.sampling
    options.require_room(len(plan.intervals) + len(table.names))
    draws = baseline.sample(plan.density, options)

    variables = {"beta": plan.scaling.user(draws.beta), "baseline_hazard": draws.levels, **draws.extras}
    dims = _DIMS | baseline.dims
    varying = [name for name in baseline.monitored if np.ptp(variables[name]) > 0]
    posterior = Posterior(
        variables=variables,
        dims={name: dims.get(name, []) for name in variables},
        coords={"term": table.names, "interval": interval_labels(plan.intervals, table.strata)},
        stats=draws.stats,
        monitored=("beta", *varying),
    )
    record = planner.with_trouble(plan.record, baseline.typical_coefficients(plan.density, draws))
    model = replace(plan, record=replace(record, sampler=draws.sampler), posterior=posterior)
    return model.given(sets=plan.sets)


def _sample_grouped(planner: Planner) -> GroupedPosterior:
    table = planner.table
    sets = planner.partial.sets
    options = planner.spec.sampling
    require_few_steps(sets)
    options.require_room(len(sets.times) + len(table.names))
    record = planner.with_trouble(_record_of_grouping(planner))
    draws = StepPosterior.of(table, planner.scaling, planner.prior).sample(options, bool(record.separated))

    steps = Steps.of(sets, table.rows, len(table.strata))
    labels = span_labels(sets.stratum, steps.times - steps.width, steps.times, table.strata)
    posterior = Posterior(
        variables={"beta": planner.scaling.user(draws.beta), "baseline_hazard": draws.levels / steps.width},
        dims=_DIMS,
        coords={"term": table.names, "interval": labels},
        stats=draws.stats,
    )
    return GroupedPosterior(
        table=table,
        spec=planner.spec,
        record=replace(record, sampler=draws.sampler),
        posterior=posterior,
        ties="grouped",
        axes=planner.scaling.axes,
        prior=planner.prior,
    )


def _record_of_grouping(planner: Planner) -> Record:
    prior = "flat on their logs"
    if len(planner.table.strata) > 1:
        prior += ", but tilted to undo the bias of having many"
    record = replace(planner.record, priors=planner.record.priors | {"baseline jumps": prior})
    if planner.spec.ties != "auto":
        return record
    share = designs.tied_share(planner.table, planner.partial.sets)
    return record.with_reasons(
        f"Times are taken as grouped: {share:.1%} of the others at risk fail together with a typical event, "
        "which would bias a fit that took them for exact."
    )
