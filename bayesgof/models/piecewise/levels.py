"""Gamma priors on the levels of a piecewise-constant hazard."""

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.models.hazard import TINY
from bayesgof.models.priors import Gamma

VAGUE = Gamma(0.01)
FLAT = Gamma(1e-8)  # even VAGUE holds down a level that is a hundred times the crude rate


def gamma_draws(shape: Array, rate: Array, rng: np.random.Generator) -> Array:
    """Gamma variates, kept above zero so that log-likelihoods stay finite."""
    return np.maximum(rng.standard_gamma(shape) / rate, TINY)
