"""From the call of a parametric fit to its model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, FitError, FormulaError, SeparationWarning
from bayesgof.inference import bridge
from bayesgof.inference.convergence import Problem, Separation
from bayesgof.inference.metropolis import metropolis_around
from bayesgof.inference.newton import Optimum
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.models.cautions import Displacement
from bayesgof.models.fitting import fit_table, restore, sample_hierarchy, with_penalised_draws
from bayesgof.models.model import Model
from bayesgof.models.parametric import priors
from bayesgof.models.parametric.density import Density, Funnel
from bayesgof.models.parametric.layout import Layout, coefficient_names, parameter_labels
from bayesgof.models.parametric.likelihood import Likelihood
from bayesgof.models.parametric.model import ParametricModel
from bayesgof.models.parametric.penalised import ParametricTarget
from bayesgof.models.parametric.priors import MixedPrior
from bayesgof.models.parametric.spec import ParametricSpec
from bayesgof.models.parametric.statement import recipe
from bayesgof.models.record import Record
from bayesgof.terms.linear import Chosen, PriorSet
from bayesgof.terms.penalised import Terms, without_scales
from bayesgof.terms.priors import needs_pymc
from bayesgof.terms.scaling import Scaling

_NARROW = 0.05  # the range of the times over their size, below which it is the likely cause of a failed search
_TOO_NARROW = 1e-3


@fit_table.register
def _fit(spec: ParametricSpec, table: SurvivalTable) -> Model:
    if table.rows.has_entry and spec.chosen_family().shapes:  # the shape is then lost in rounding, and no search fails
        _refuse_far_origin(spec, table, _TOO_NARROW)
    try:
        model = _sample(spec, table) if spec.bayesian else _maximum(spec, table)
    except FitError:
        _refuse_far_origin(spec, table)
        raise
    if model.record.separated and not model.has_only_empty_levels:
        _refuse_far_origin(spec, table)
    return model


@restore.register
def _restore(spec: ParametricSpec, choices: dict[str, Any], **fields: Any) -> ParametricModel:
    if spec.bayesian:
        fields["prior"] = MixedPrior(PriorSet(*choices["parameter_prior"]), choices["prior_combinations"])
    fields |= {"held": tuple(choices["vanished"]), "inverse": choices["inverse_information"]}
    return ParametricModel(spec=spec, time_unit=choices["time_unit"], **fields)


def _refuse_far_origin(spec: ParametricSpec, table: SurvivalTable, narrow: float = _NARROW) -> None:
    """Refuse times, such as calendar years, whose range is a `narrow` share of their size."""
    rows = table.rows
    first = float((rows.start if rows.has_entry else rows.stop).min())
    last = float(rows.stop.max())
    if len(rows.outcome.distinct_event_times) > 2 and last - first < narrow * last:
        raise DataError(
            f"all times lie between {first:.10g} and {last:.10g}, but the {spec.family} family counts time from zero, "
            "and its shape cannot be computed so far from there; subtract the start of follow-up from the times, "
            "or use fit_cox, which needs no origin"
        )


def layout_for(spec: ParametricSpec, table: SurvivalTable) -> Layout:
    """The inner scale of these data, if the family can describe them."""
    _require_suited(spec, table)
    family = spec.chosen_family()
    rows = table.rows
    times = rows.stop[rows.stop > 0]
    weight = rows.weight[rows.stop > 0]
    if family.defined_at_zero:
        time_unit = np.average(times, weights=weight)
    else:
        time_unit = np.exp(np.average(np.log(times), weights=weight))
    return Layout(family, Scaling.whitening(rows), float(time_unit), len(table.strata))


def _require_suited(spec: ParametricSpec, table: SurvivalTable) -> None:
    family = spec.chosen_family()
    rows = table.rows
    if len(table.strata) > 1 and not family.shapes_by_stratum:
        raise FormulaError(
            f"strata() gives each stratum its own scale, and the {spec.family} family has none; make it a term"
        )
    if family.effect.additive and rows.offset.any():
        raise FormulaError("offset() has no meaning in an additive hazard; remove it")
    at_zero = rows.event & (rows.stop == 0)
    if at_zero.any() and not family.defined_at_zero:
        verb = "is" if at_zero.sum() == 1 else "are"
        raise DataError(
            f"the {spec.family} family has no density at time zero, but there {verb} "
            f"{name_rows(table.frame.index, at_zero, 'event')} at zero; add half a unit of time, or use fit_cox"
        )
    limits.enforce("strata of a parametric fit", len(table.strata), limits.BAND_STRATA, "group them")


# Maximum likelihood.


def _maximum(spec: ParametricSpec, table: SurvivalTable) -> ParametricModel:
    layout = layout_for(spec, table)
    labels = parameter_labels(layout.family, table)
    likelihood = Likelihood(layout, table.rows)
    optimum = likelihood.optimum()

    vanished = likelihood.vanished(optimum.x)
    held = tuple(j for places in vanished.values() for j in places)
    free = np.setdiff1d(np.arange(len(labels)), np.array(held, dtype=int))
    separation = Separation.of_estimate(
        layout.by_column(optimum, likelihood.units).among(free), [labels[j] for j in free]
    )
    record = Record(log_likelihood=likelihood.value(optimum.x), n_parameters=len(optimum.x))
    record = record.with_separation(separation)
    if held:
        record = record.with_problems(_problem_of_parts(list(vanished), [labels[j] for j in held]))

    model = ParametricModel(
        table=table,
        spec=spec,
        record=record,
        maximum=layout.user(optimum.x),
        axes=layout.scaling.axes,
        time_unit=layout.time_unit,
        held=held,
    )
    return model.given(scaling=layout.scaling, inverse=model.inverted(optimum.information))


def _problem_of_parts(parts: list[str], labels: list[str]) -> Problem:
    message = (
        f"the data need no {' or '.join(parts)} part of the hazard, so the values of {', '.join(labels)} mean nothing, "
        "and the other errors take that for known; try a simpler family, or use method='mcmc'"
    )
    return Problem.of(SeparationWarning, message)


# The posterior.


def _sample(spec: ParametricSpec, table: SurvivalTable) -> Model:
    layout = layout_for(spec, table)
    chosen = priors.chosen_priors(without_scales(spec.priors, table), layout, table)
    likelihood = Likelihood(layout, table.rows, priors.mixed_prior(layout, chosen), table.tempering)
    spec.sampling.require_room(layout.size)
    mode = likelihood.optimum()
    terms = Terms.of(table, spec.priors, bayesian=True)
    if not terms.penalised:
        return _with_draws(spec, table, likelihood, mode, chosen, _draw(likelihood, mode, spec.sampling))
    draws = sample_hierarchy(ParametricTarget(likelihood, terms, mode.x), terms, spec.sampling)
    model = _with_draws(spec, table, likelihood, mode, chosen, _Draws(draws.fixed, draws.stats, draws.sampler))
    return with_penalised_draws(replace(model, terms=terms), draws)


class _Draws(NamedTuple):
    """Inner draws (chain, draw, k), the sampler's statistics and its name."""

    theta: Array
    stats: dict[str, Array]
    sampler: str


def _with_draws(
    spec: ParametricSpec, table: SurvivalTable, likelihood: Likelihood, mode: Optimum, chosen: Chosen, draws: _Draws
) -> ParametricModel:
    layout = likelihood.layout
    labels = parameter_labels(layout.family, table)
    theta, stats, sampler = draws
    without_prior = Likelihood(layout, table.rows).maximised(mode.x, tolerance=1e-7)
    record = Record(sampler=sampler, priors=priors.describe(layout, chosen, labels))
    record = record.with_separation(Separation.held_by_prior(layout.by_column(without_prior, likelihood.units), labels))
    if chosen and not needs_pymc(spec.priors) and not record.separated:
        record = record.with_cautions(*_moved_by_priors(layout, table, mode))
    return ParametricModel(
        table=table,
        spec=spec,
        record=record,
        posterior=_labelled(layout, table, theta, stats),
        axes=layout.scaling.axes,
        time_unit=layout.time_unit,
        prior=likelihood.prior,
    )


def _draw(likelihood: Likelihood, mode: Optimum, options: Sampling) -> _Draws:
    if not likelihood.layout.family.effect.additive:
        funnel = Funnel(likelihood, mode.x)
        chains = metropolis_around(mode, funnel.density, len(likelihood.rows), options)
        if chains:
            return _Draws(funnel.inner(chains.points)[0], chains.stats, "metropolis")
    if options.sampler == "auto" and Density.is_quick(likelihood):
        return _Draws(*Density(likelihood, mode).sample(options), "nuts")
    variables, stats = bridge.sample_nuts(recipe(likelihood, mode), options)
    return _Draws(variables["inner"], stats, "nuts")


def _labelled(layout: Layout, table: SurvivalTable, theta: Array, stats: dict[str, Array]) -> Posterior:
    """The draws on the user's scale."""
    user = layout.user(theta)
    stratified = layout.n_strata > 1
    variables = {"beta": user[:, :, : layout.n_linear]}
    dims = {"beta": ["term"]}
    for shape, own in layout.shape_blocks:
        draws = user[:, :, own]
        variables[shape.name] = draws if stratified else draws[:, :, 0]
        dims[shape.name] = ["stratum"] if stratified else []
    coords = {"term": coefficient_names(layout.family, table), "stratum": table.strata if stratified else []}
    return Posterior(variables=variables, dims=dims, coords=coords, stats=stats, monitored=tuple(variables))


def _moved_by_priors(layout: Layout, table: SurvivalTable, mode: Optimum) -> list[str]:
    """The caution, if any, that the user's priors move a coefficient from where the default ones leave it."""
    default = Likelihood(layout, table.rows, priors.mixed_prior(layout, {}), table.tempering).optimum()
    unit, mix, _ = layout.to_user
    displacement = Displacement.between(mode.x, default, (unit[:, None] * mix)[layout.slopes], table.names)
    return displacement.cautions("your priors move", "the default prior")
