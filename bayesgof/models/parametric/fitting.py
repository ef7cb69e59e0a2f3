"""From the call of a parametric fit to its model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, FitError
from bayesgof.inference import bridge
from bayesgof.inference.metropolis import Chains, metropolis_around, metropolis_by_mixture
from bayesgof.inference.mixture_proposal import Mixture
from bayesgof.inference.newton import Optimum, inverse_root
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.models.cautions import Displacement
from bayesgof.models.fitting import fit_table, restore, sample_hierarchy, with_penalised_draws
from bayesgof.models.model import Model
from bayesgof.models.parametric import priors
from bayesgof.models.parametric.boundary import Boundary
from bayesgof.models.parametric.density import Density, Straightened
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.parametric.likelihood import Likelihood
from bayesgof.models.parametric.model import ParametricModel
from bayesgof.models.parametric.penalised import ParametricTarget
from bayesgof.models.parametric.priors import MixedPrior
from bayesgof.models.parametric.spec import ParametricSpec
from bayesgof.models.parametric.spline import Basis
from bayesgof.models.parametric.statement import recipe
from bayesgof.models.record import Record
from bayesgof.terms.linear import Chosen, PriorSet, default_sd
from bayesgof.terms.penalised import Terms, without_scales
from bayesgof.terms.priors import needs_pymc

_NARROW = 0.05  # the range of the times over their size, below which it is the likely cause of a failed search
_TOO_NARROW = 1e-3
_TAIL = 4.0  # standard errors, out to which a ridge must be straight for a simple proposal
_MOST_RIDGES = 5


@fit_table.register
def _fit(spec: ParametricSpec, table: SurvivalTable) -> Model:
    if table.rows.has_entry and spec.form.family.shapes:  # the shape is then lost in rounding, and no search fails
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
        mix = choices["prior_combinations"]
        fields["prior"] = MixedPrior(PriorSet(*choices["parameter_prior"]), mix, choices.get("prior_units", 0 * mix))
    fields |= {"held": tuple(choices["vanished"]), "inverse": choices["inverse_information"]}
    if choices.get("log_knots") is not None:
        fields["basis"] = Basis(choices["log_knots"], choices["spline_basis"], float(np.log(choices["time_unit"])))
    return ParametricModel(spec=spec, time_unit=choices["time_unit"], **fields)


def _refuse_far_origin(spec: ParametricSpec, table: SurvivalTable, narrow: float = _NARROW) -> None:
    """Refuse times, such as calendar years, whose range is a `narrow` share of their size."""
    rows = table.rows.as_found
    first = float((rows.start if rows.has_entry else rows.stop).min())
    last = float(rows.stop.max())
    if len(rows.outcome.distinct_event_times) > 2 and last - first < narrow * last:
        raise DataError(
            f"all times lie between {first:.10g} and {last:.10g}, but the {spec.family} family counts time from zero, "
            "and its shape cannot be computed so far from there; subtract the start of follow-up from the times, "
            "or use fit_cox, which needs no origin"
        )


# Maximum likelihood.


def _maximum(spec: ParametricSpec, table: SurvivalTable) -> ParametricModel:
    layout = spec.layout(table)
    likelihood = Likelihood(layout, table.rows)
    boundary = Boundary.of(likelihood, likelihood.optimum())
    record = Record(log_likelihood=likelihood.value(boundary.optimum.x), n_parameters=layout.size)
    model = ParametricModel(
        table=table,
        spec=spec,
        record=record.with_separation(boundary.separation()).with_problems(*boundary.problems()),
        maximum=layout.user(boundary.theta),
        axes=layout.scaling.axes,
        time_unit=layout.time_unit,
        basis=layout.form.basis,
        held=boundary.held,
    ).given(scaling=layout.scaling, layout=layout)
    return model.given(inverse=model.inverted(boundary.optimum.information))


# The posterior.


def _sample(spec: ParametricSpec, table: SurvivalTable) -> Model:
    layout = spec.layout(table)
    chosen = priors.chosen_priors(without_scales(spec.priors, table), layout, table)
    spec.sampling.require_room(layout.size)
    likelihood, mode = _posterior_and_mode(layout, table, chosen)
    terms = Terms.of(table, spec.priors, bayesian=True)
    if not terms.penalised:
        return _with_draws(spec, table, likelihood, mode, chosen, _draw(likelihood, mode, spec.sampling))
    draws = sample_hierarchy(ParametricTarget(likelihood, terms, mode.x), terms, spec.sampling)
    model = _with_draws(spec, table, likelihood, mode, chosen, _Draws(draws.fixed, draws.stats, draws.sampler))
    return with_penalised_draws(replace(model, terms=terms), draws)


def _posterior_and_mode(layout: Layout, table: SurvivalTable, chosen: Chosen) -> tuple[Likelihood, Optimum]:
    """With brackets, the mode under the widest default prior decides how wide it is."""
    rows = table.rows
    prior = priors.mixed_prior(layout, chosen, rows)
    likelihood = Likelihood(layout, rows, prior, table.tempering)
    mode = likelihood.optimum()
    if not rows.has_brackets:
        return likelihood, mode
    sd = default_sd(rows, layout.size, prior.independent(mode.x)[layout.slopes])
    likelihood = Likelihood(layout, rows, priors.mixed_prior(layout, chosen, rows, sd), table.tempering)
    return likelihood, likelihood.maximised(mode.x, most=200)


class _Draws(NamedTuple):
    """Inner draws (chain, draw, k), the sampler's statistics and its name."""

    theta: Array
    stats: dict[str, Array]
    sampler: str


def _with_draws(
    spec: ParametricSpec, table: SurvivalTable, likelihood: Likelihood, mode: Optimum, chosen: Chosen, draws: _Draws
) -> ParametricModel:
    layout = likelihood.layout
    assert likelihood.prior is not None
    theta, stats, sampler = draws
    plain = Likelihood(layout, table.rows)
    boundary = Boundary.of(plain, plain.maximised(mode.x, tolerance=1e-7))
    record = Record(sampler=sampler, priors=priors.describe(layout, chosen, likelihood.prior))
    record = record.with_separation(boundary.held_by_prior()).with_reasons(*boundary.remarks_on_prior())
    if chosen and not needs_pymc(spec.priors) and not record.separated:
        record = record.with_cautions(*_moved_by_priors(layout, table, mode))
    return ParametricModel(
        table=table,
        spec=spec,
        record=record,
        posterior=_labelled(layout, theta, stats),
        basis=layout.form.basis,
        axes=layout.scaling.axes,
        time_unit=layout.time_unit,
        prior=likelihood.prior,
    )


def _draw(likelihood: Likelihood, mode: Optimum, options: Sampling) -> _Draws:
    if options.sampler != "nuts" and not likelihood.layout.family.effect.additive:
        straight = Straightened(likelihood, mode)
        if chains := _by_metropolis(straight, mode, options):
            return _Draws(straight.inner(chains.points)[0], chains.stats, "metropolis")
    if options.sampler == "auto" and Density.is_quick(likelihood):
        return _Draws(*Density(likelihood, mode).sample(options), "nuts")
    variables, stats = bridge.sample_nuts(recipe(likelihood, mode), options)
    return _Draws(variables["inner"], stats, "nuts")


def _by_metropolis(straight: Straightened, mode: Optimum, options: Sampling) -> Chains | None:
    """With a mixture where the posterior may have a long, curved tail, or where a simple proposal does not serve."""
    likelihood = straight.likelihood
    n_rows = len(likelihood.rows)
    if likelihood.layout.family.has_several_parts:  # there may be several modes, of which a mixture would learn one
        return metropolis_around(mode, straight.density, n_rows, options)
    errors = np.linalg.norm(inverse_root(mode.information), axis=1)
    ridges = likelihood.layout.curving(_TAIL * errors)[:_MOST_RIDGES]
    chains = None if ridges else metropolis_around(mode, straight.density, n_rows, replace(options, sampler="auto"))
    if chains:
        return chains
    mixture = Mixture.along_ridges(likelihood, mode, ridges)
    mixture = replace(mixture, means=straight.points(mixture.means))
    return metropolis_by_mixture(mixture, straight.density, n_rows, options)


def _labelled(layout: Layout, theta: Array, stats: dict[str, Array]) -> Posterior:
    """The draws on the user's scale."""
    user = layout.user(theta)
    variables = {variable.name: user[:, :, variable.places] for variable in layout.variables}
    dims = {variable.name: list(variable.coords) for variable in layout.variables}
    coords = {dim: labels for variable in layout.variables for dim, labels in variable.coords.items()}
    return Posterior(variables=variables, dims=dims, coords=coords, stats=stats, monitored=tuple(variables))


def _moved_by_priors(layout: Layout, table: SurvivalTable, mode: Optimum) -> list[str]:
    """The caution, if any, that the user's priors move a coefficient from where the default ones leave it."""
    _, default = _posterior_and_mode(layout, table, {})
    unit, mix, _ = layout.to_user
    displacement = Displacement.between(mode.x, default, (unit[:, None] * mix)[layout.slopes], table.names)
    return displacement.cautions("your priors move", "the default prior")
