"""Importance weights, judged and smoothed by the generalised Pareto law of their tail (Vehtari et al., 2024).

ArviZ has the same, and the tests compare the two. But it takes longer to import than a fit takes to make and check.
"""

import math

import numpy as np
from scipy.special import exprel, log_softmax, softmax

from bayesgof.core.rows import Array, batches

_LEAST_TAIL = 5
_PRIOR_WEIGHTS = 10  # k is drawn towards a half, as if by so many more weights


def pareto_k(log_weights: Array) -> float:
    """The shape of the tail of some weights (draws,). From a half on they have no variance."""
    return float(smoothed(log_weights[None])[1][0])


def leave_one_out_weights(log_likelihood: Array) -> tuple[Array, Array]:
    """The `smoothed` weights that leave out each point, from its log-likelihoods (points, draws)."""
    return smoothed(-log_likelihood)


def smoothed(log_weights: Array) -> tuple[Array, Array]:
    """For sets of weights (sets, draws): the normalised logs with their tails smoothed, and each set's k.

    Equal weights, such as those of a subject with no exposure, have a k of zero. Where no tail can be fitted, the
    weights stay as they are and k is infinite, which marks them as unreliable.
    """
    n_sets, n_draws = log_weights.shape
    log_weights = log_weights - log_weights.max(axis=1, keepdims=True)
    k = np.where(log_weights.min(axis=1) > -1e-12, 0.0, np.inf)
    n_tail = math.ceil(min(n_draws / 5, 3 * math.sqrt(n_draws)))
    if n_tail >= _LEAST_TAIL:
        for some in batches(n_sets, 50 * n_tail, budget=200_000):
            _smooth_tails(log_weights[some], k[some], n_tail)
    return log_softmax(log_weights, axis=1), k


@np.errstate(all="ignore")  # a tail that is one repeated draw has no fit
def _smooth_tails(log_weights: Array, k: Array, n_tail: int) -> None:
    """Replace the largest `log_weights`, which are at most zero, by quantiles of their fitted law; and fill in `k`."""
    largest = np.argsort(log_weights, axis=1)[:, -n_tail - 1 :]
    weights = np.exp(np.take_along_axis(log_weights, largest, axis=1))
    cutoff = weights[:, :1]
    shape, scale = _fit_pareto(weights[:, 1:] - cutoff)

    exponential = -np.log1p(-(np.arange(n_tail) + 0.5) / n_tail)
    quantiles = cutoff + scale[:, None] * exponential * exprel(shape[:, None] * exponential)
    fitted = np.flatnonzero(np.isfinite(shape) & (scale > 0) & (k > 0))
    log_weights[fitted[:, None], largest[fitted, 1:]] = np.minimum(np.log(quantiles[fitted]), 0.0)
    k[fitted] = shape[fitted]


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """The shapes and scales (sets,) of sorted excesses (sets, n), by the method of Zhang and Stephens (2009).

    With `theta = -shape / scale`, the likeliest shape is the mean of `log(1 - theta x)`. Theta is averaged over a grid
    of its prior's quantiles, each weighted by its profile likelihood.
    """
    n = excess.shape[1]
    n_grid = 30 + int(math.sqrt(n))
    positive = np.where(excess > 0, excess, np.inf).min(axis=1)  # Metropolis repeats draws, so the least may be ties
    quartile = np.maximum(excess[:, int(n / 4 + 0.5) - 1], positive)
    steps = 1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))
    grid = 1 / excess[:, -1:] + steps / (3 * quartile[:, None])
    shapes = np.log1p(-grid[:, :, None] * excess[:, None, :]).mean(axis=2)
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    theta = (softmax(profile, axis=1) * grid).sum(axis=1)
    shape = np.log1p(-theta[:, None] * excess).mean(axis=1)
    return (n * shape + _PRIOR_WEIGHTS / 2) / (n + _PRIOR_WEIGHTS), -shape / theta
