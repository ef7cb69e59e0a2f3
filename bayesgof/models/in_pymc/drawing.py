"""Other draws for a fitted model, by way of PyMC: from its prior, or under priors that only PyMC knows."""

from dataclasses import replace

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.inference import bridge, graphs
from bayesgof.inference.posterior import Sampling
from bayesgof.models.in_pymc.building import pymc_model, statement_of
from bayesgof.models.in_pymc.statement import Free
from bayesgof.models.model import Model

_WIDEST_START = 0.5
_LEAST_ACCEPT = 0.95  # near a bound, a posterior is long on one side and steep on the other


def _at_free_draws(model: Model, free: dict[str, Array], stats: dict[str, Array]) -> Model:
    """The model whose posterior follows from these draws (chain, draw, ...) of its free variables."""
    posterior = model.posterior
    assert posterior is not None
    found = graphs.deterministics(pymc_model(model), free)
    shape = next(iter(free.values())).shape[:2]
    variables = {name: found.get(name, np.empty((*shape, 0))) for name in posterior.variables}
    return replace(model, posterior=replace(posterior, variables=variables, stats=stats))


def under_prior(model: Model, n_draws: int, rng: np.random.Generator) -> Model:
    """The model with draws from its prior in place of its posterior."""
    statement = statement_of(model)
    if statement.no_prior_draws:
        raise model.refusal("prior to draw from", statement.no_prior_draws)
    free = {}
    for one in statement.variables:
        free[one.name] = one.prior.quantile(rng.random((1, n_draws, *map(len, one.coords.values()))))
    with np.errstate(all="ignore"):
        return _at_free_draws(model, free, {})


def sampled_in_pymc(pilot: Model, options: Sampling) -> Model:
    """Sample the PyMC model of a `pilot`, fitted with stand-ins for some priors. Its draws say where to start."""
    variables = statement_of(pilot).variables
    kept = {one.name: one.draws() for one in variables if one.apart}
    starts = {one.name: _within_support(one) for one in variables if not one.apart}
    held = {name: draws[0] for name, draws in kept.items()}
    built = pymc_model(pilot, held)
    points = graphs.unconstrained(built, starts)
    start = bridge.Start(np.median(points, axis=0), np.minimum(points.std(axis=0), _WIDEST_START))
    options = replace(options, target_accept=max(options.target_accept, _LEAST_ACCEPT))
    sampled, stats = bridge.sample_model(built, start, options)
    free = {name: sampled[name] for name in starts}
    free |= {name: draws.reshape(options.chains, options.draws, -1) for name, draws in kept.items()}
    model = _at_free_draws(pilot, free, stats)
    return replace(model, record=replace(model.record, sampler="nuts"))


def _within_support(free: Free) -> Array:
    """The pilot's draws, moved just inside any bounds that their stand-in prior lacked."""
    draws = free.draws()
    if free.coords:
        return draws
    low, high = free.prior.quantile([0, 1])
    margin = min(draws.std(), high - low) / 10
    return np.clip(draws, low + margin, high - margin)
