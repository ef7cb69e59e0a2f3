"""Gamma priors on the levels of a piecewise-constant hazard."""

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.models.hazard import TINY
from bayesgof.models.priors import Gamma

VAGUE = Gamma(0.01)
FLAT = Gamma(1e-8)  # even VAGUE holds down a level that is a hundred times the crude rate


def rate_of(prior: Gamma, crude: float) -> float:
    """The prior's rate, given the crude event rate."""
    return prior.shape / crude if prior.rate is None else prior.rate


def describe(prior: Gamma) -> str:
    mean = "mean=crude event rate" if prior.rate is None else f"rate={prior.rate:g}"
    return f"Gamma(shape={prior.shape:g}, {mean})"


def gamma_draws(shape: Array, rate: Array, rng: np.random.Generator) -> Array:
    """Gamma variates, kept above zero so that log-likelihoods stay finite."""
    return np.maximum(rng.standard_gamma(shape) / rate, TINY)
