"""From the call of a Cox or Fine-Gray fit to its model, by fitting it or from what a file holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.core.intervals import Intervals
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError
from bayesgof.inference.newton import Optimum, invert
from bayesgof.inference.posterior import Posterior
from bayesgof.martingales import risk_set_sizes
from bayesgof.models.cautions import Displacement
from bayesgof.models.cox.baselines.base import Draws
from bayesgof.models.cox.bracketed.fitting import fit_brackets, restore_brackets
from bayesgof.models.cox.bracketed.model import BRACKETS
from bayesgof.models.cox.censoring_groups import with_censoring_groups
from bayesgof.models.cox.grouped import GroupedModel
from bayesgof.models.cox.grouped_posterior import StepPosterior
from bayesgof.models.cox.model import BreslowModel, CoxModel, model_at
from bayesgof.models.cox.nuts import sample_steps
from bayesgof.models.cox.piecewise import PiecewiseModel
from bayesgof.models.cox.planner import CoxKind, Planner
from bayesgof.models.cox.silent_rows import without_silent_rows
from bayesgof.models.cox.spec import CoxSpec, FineGraySpec
from bayesgof.models.fitting import fit_table, restore, with_penalised_draws
from bayesgof.models.model import Model
from bayesgof.models.record import Record
from bayesgof.proportional.grouped_hazard import Steps
from bayesgof.proportional.partial_fit import PartialFit, require_few_steps, separation_of
from bayesgof.terms.baseline import interval_labels, span_labels
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Terms

_MOST_PENALISED_STEPS = 1000
_MOST_BIAS_STEPS = 30


@fit_table.register
def _fit(spec: CoxSpec, table: SurvivalTable) -> Model:
    if table.rows.has_brackets or (spec.cuts is not None and not spec.bayesian):
        return fit_brackets(spec, table)

    spec, table = without_silent_rows(spec, table)
    record = Record()
    if isinstance(spec, FineGraySpec):
        table, record = with_censoring_groups(table, spec.censoring_groups)
    terms = Terms.of(table, spec.priors, spec.bayesian)
    if not spec.bayesian:
        return maximum_of(spec, table, terms, record)
    if terms.penalised and not spec.takes_smooths:
        raise OptionError(f"baseline={spec.baseline!r} cannot go with {', '.join(terms.scales)}; use the default")
    planner = Planner(spec, table, terms, record)
    return _sample_grouped(planner) if planner.takes_steps else _sample_piecewise(planner)


def _sample_piecewise(planner: Planner) -> PiecewiseModel:
    plan = planner.plan()
    spec = planner.spec
    spec.sampling.require_room(len(plan.intervals) + len(plan.names))
    draws = plan.baseline.sample(plan.density, spec.sampling)

    # With penalised terms, only a user's own baseline is measured: in the model without them, which has a reference.
    is_measured = spec.shapes_baseline or not plan.terms.penalised
    point = plan.baseline.typical_coefficients(plan.density, draws) if is_measured else None
    plan = plan.given(record=planner.with_trouble(plan.record, point))
    labels = interval_labels(plan.intervals, plan.table.strata)
    return _with_draws(plan, draws, labels, plan.baseline.dims, plan.baseline.monitored).given(sets=plan.sets)


def _sample_grouped(planner: Planner) -> GroupedModel:
    table = planner.table
    sets = planner.partial.sets
    options = planner.spec.sampling
    require_few_steps(sets)
    if planner.terms.penalised:
        remedy = "pass ties='efron', or use fewer strata"
        limits.enforce("steps of grouped times with these terms", len(sets.times), _MOST_PENALISED_STEPS, remedy)
    options.require_room(len(sets.times) + len(table.names))

    plan = planner.plan_of_steps()
    posterior = StepPosterior.of(table, planner.scaling, planner.prior)
    draws = sample_steps(posterior, plan.terms, options)
    steps = Steps.of(sets, table.rows, len(table.strata))
    labels = span_labels(sets.stratum, steps.times - steps.width, steps.times, table.strata)
    return _with_draws(plan, draws._replace(levels=draws.levels / steps.width), labels, {}, ())


def _with_draws(
    plan: CoxKind, draws: Draws, intervals: list[str], extra_dims: dict[str, list[str]], monitored: tuple[str, ...]
) -> CoxKind:
    """The model that was planned. The last two arguments describe the variables of its baseline."""
    variables = {"beta": plan.scaling.user(draws.beta), "baseline_hazard": draws.levels, **draws.extras}
    dims = {"beta": ["term"], "baseline_hazard": ["interval"]} | extra_dims
    posterior = Posterior(
        variables=variables,
        dims={name: dims.get(name, []) for name in variables},
        coords={"term": plan.names, "interval": intervals},
        stats=draws.stats,
        monitored=("beta", *(name for name in monitored if np.ptp(variables[name]) > 0)),
    )
    record = replace(plan.record, sampler=draws.sampler)
    model = replace(plan, record=record, posterior=posterior).given(episodes=plan.episodes, scaling=plan.scaling)
    return with_penalised_draws(model, draws.penalised)


@restore.register
def _restore(spec: CoxSpec, choices: dict[str, Any], **fields: Any) -> Model:
    if choices["ties"] == BRACKETS:
        return restore_brackets(spec, choices, **fields)

    fields |= {"spec": spec, "ties": choices["ties"]}
    if choices["coefficient_prior"] is not None:
        fields["prior"] = PriorSet(*choices["coefficient_prior"])
    if choices["ties"] == "grouped":
        return GroupedModel(**fields)
    if not spec.bayesian:
        return BreslowModel(**fields)
    return PiecewiseModel(
        baseline=replace(spec.chosen_baseline(), prior=choices["baseline_prior"]),
        intervals=Intervals(choices["interval_starts"], choices["first_intervals"]),
        partial=choices["likelihood"] == "partial",
        **fields,
    )


def maximum_of(spec: CoxSpec, table: SurvivalTable, terms: Terms, record: Record) -> CoxModel:
    """`record` holds what is known of the fit so far."""
    episodes = terms.episodes(table)
    fit, optimum = PartialFit.maximised(episodes, "grouped" if spec.ties == "grouped" else spec.approximation)
    if spec.ties == "auto" and fit.ignores_grouping:
        record = record.with_reasons(risk_set_sizes.why_grouped(episodes, fit.sets))
        fit, optimum = PartialFit.maximised(episodes, "grouped")

    record = record.with_separation(separation_of(optimum, fit.names))
    if not fit.grouped:
        record = replace(record, log_likelihood=fit.state.log_likelihood, n_parameters=len(fit.names))
        return model_at(fit, spec, table=table, terms=terms, record=record)

    log_likelihood, _, _ = fit.likelihood(optimum.x)
    record = replace(record, log_likelihood=log_likelihood, n_parameters=len(fit.names) + len(fit.sets.times))
    is_biased = len(table.strata) > 1 and fit.names and not fit.separated
    if is_biased and spec.ties == "auto":
        fit = fit.moved(_without_bias_of_many_steps(fit.likelihood, fit.state).beta)
        record = record.with_reasons("The estimate is corrected for the bias of fitting steps in each stratum.")
    elif is_biased:
        record = record.with_cautions(*_bias_of_many_steps(fit, optimum))
    return model_at(fit, spec, table=table, terms=terms, record=record)


def _without_bias_of_many_steps(likelihood: GroupedLikelihood, state: PartialState) -> PartialState:
    """The state at which the score of the modified profile likelihood is zero."""
    for _ in range(_MOST_BIAS_STEPS):
        score = state.score + likelihood.corrections(state).score
        step = invert(state.information) @ score
        state = likelihood.at(state.beta + step)
        if score @ step < 1e-10:
            break
    return state


def _bias_of_many_steps(fit: PartialFit, optimum: Optimum) -> list[str]:
    correction = invert(fit.state.information) @ fit.likelihood.corrections(fit.state).score
    corrected = optimum._replace(x=optimum.x + correction)
    displacement = Displacement.between(optimum.x, corrected, np.diag(1 / fit.likelihood.scale), fit.names)
    return displacement.cautions("estimating so many steps from so few rows moves", "ties='auto'")
