"""From the call of a Cox or Fine-Gray fit to its model."""

from dataclasses import replace

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.models import designs
from bayesgof.models.cox.censoring_groups import with_censoring_groups
from bayesgof.models.cox.grouped import GroupedPosterior, fit_grouped, require_few_steps
from bayesgof.models.cox.hierarchical_fitting import sample_penalised
from bayesgof.models.cox.partial import fit_partial
from bayesgof.models.cox.period_model import PeriodModel
from bayesgof.models.cox.piecewise_model import PiecewiseModel
from bayesgof.models.cox.planner import Planner
from bayesgof.models.cox.posteriors import grouped_posterior, grouped_record, with_posterior
from bayesgof.models.cox.silent_rows import without_silent_rows
from bayesgof.models.cox.spec import CoxSpec, FineGraySpec
from bayesgof.models.cox.step_posterior import StepPosterior
from bayesgof.models.fitting import fit_table
from bayesgof.models.protocol import Model
from bayesgof.models.record import Record
from bayesgof.models.terms.penalised import Penalised, scale_labels
from bayesgof.models.terms.periods import Periods


@fit_table.register
def _fit_cox(spec: CoxSpec, table: SurvivalTable) -> Model:
    return _fit(*without_silent_rows(spec, table), Record())


@fit_table.register
def _fit_fine_gray(spec: FineGraySpec, table: SurvivalTable) -> Model:
    spec, table = without_silent_rows(spec, table)
    table, record = with_censoring_groups(table, spec.censoring_groups)
    return _fit(spec, table, record)


def _fit(spec: CoxSpec, table: SurvivalTable, record: Record) -> Model:
    if not table.varying:
        return _fit_rows(spec, table, record, cuts=np.empty(0))
    periods = Periods.of(table, smooth=spec.bayesian)
    return PeriodModel.around(_fit_rows(spec, periods.table(table), record, periods.cuts), periods)


def _fit_rows(spec: CoxSpec, table: SurvivalTable, record: Record, cuts: Array) -> Model:
    """Fit the table's rows, which are episodes if there are any `cuts`."""
    if not spec.bayesian:
        return _estimate(spec, table, record)
    planner = Planner(spec, table, record)
    if scale_labels(table):
        return sample_penalised(planner, Penalised.of(table, spec.priors, cuts))
    return _sample_grouped(planner) if planner.takes_steps else _sample_piecewise(planner)


def _estimate(spec: CoxSpec, table: SurvivalTable, record: Record) -> Model:
    """The maximum of the partial likelihood, or of that of grouped times where ties would bias it."""
    if spec.ties == "grouped":
        return fit_grouped(spec, table, record)
    partial = fit_partial(spec, table, record)
    if spec.ties != "auto" or not partial.ignores_grouping:
        return partial
    return fit_grouped(spec, table, record.with_reasons(designs.why_grouped(table, partial.sets)))


def _sample_piecewise(planner: Planner) -> PiecewiseModel:
    plan = planner.plan()
    options = plan.spec.sampling
    options.require_room(len(plan.intervals) + len(plan.table.names))
    draws = plan.baseline.sample(plan.density, options)
    record = planner.with_trouble(plan.record, plan.baseline.typical_coefficients(plan.density, draws))
    return with_posterior(replace(plan, record=record), draws).given(sets=plan.sets)


def _sample_grouped(planner: Planner) -> GroupedPosterior:
    table = planner.table
    sets = planner.partial.sets
    options = planner.spec.sampling
    require_few_steps(sets)
    options.require_room(len(sets.times) + len(table.names))
    record = grouped_record(planner)
    draws = StepPosterior.of(table, planner.scaling, planner.prior).sample(options, bool(record.separated))
    return grouped_posterior(planner, record, draws)
