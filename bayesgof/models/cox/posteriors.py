"""From draws to the models of a piecewise baseline and of grouped times."""

from dataclasses import replace

import numpy as np

from bayesgof.inference.posterior import Posterior
from bayesgof.models import designs
from bayesgof.models.cox.baselines import Draws
from bayesgof.models.cox.grouped import GroupedPosterior
from bayesgof.models.cox.grouped_hazard import Steps
from bayesgof.models.cox.piecewise_model import PiecewiseModel
from bayesgof.models.cox.planner import Planner
from bayesgof.models.piecewise.cuts import interval_labels, span_labels
from bayesgof.models.record import Record

_DIMS = {"beta": ["term"], "baseline_hazard": ["interval"]}


def with_posterior(plan: PiecewiseModel, draws: Draws) -> PiecewiseModel:
    """The model that was planned."""
    table = plan.table
    baseline = plan.baseline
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
    return replace(plan, record=replace(plan.record, sampler=draws.sampler), posterior=posterior)


def grouped_posterior(planner: Planner, record: Record, draws: Draws) -> GroupedPosterior:
    """The `levels` of the draws are the jumps."""
    table = planner.table
    sets = planner.partial.sets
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


def grouped_record(planner: Planner) -> Record:
    """The priors of a fit to grouped times, why it is one, and any trouble."""
    prior = "flat on their logs"
    if len(planner.table.strata) > 1:
        prior += ", but tilted to undo the bias of having many"
    record = replace(planner.record, priors=planner.record.priors | {"baseline jumps": prior})
    if planner.spec.ties == "auto":
        record = record.with_reasons(designs.why_grouped(planner.table, planner.partial.sets))
    return planner.with_trouble(record)
