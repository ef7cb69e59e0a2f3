"""Monte Carlo p-values, reference envelopes and simultaneous bands."""

from collections.abc import Iterator

import numpy as np

from bayesgof.core.rows import Array, batches
from bayesgof.errors import FitError

_UNBOUNDED = 1e3  # a variance
_TIE = 1 - 1e-10  # a simulated value this close to the observed one counts as reaching it


def pvalues(observed: Array, simulated: Array) -> Array:
    """`(1 + hits) / (1 + resamples)` for `simulated` (resamples, ...) against `observed` (...)."""
    _require_finite(observed, simulated)
    hits = (simulated >= observed * _TIE).sum(axis=0)
    return (1 + hits) / (1 + len(simulated))


def _require_finite(observed: Array, simulated: Array) -> None:
    """Nothing is as large as NaN, so it would pass for a p-value of zero or of one."""
    if not (np.isfinite(observed).all() and np.isfinite(simulated).all()):
        raise FitError("the test's statistic overflowed, so it has no p-value; look for an extreme covariate or weight")


def monte_carlo_error(p: Array | float, n_resamples: int) -> Array:
    """The standard error of a Monte Carlo p-value."""
    return np.sqrt(np.asarray(p) * (1 - np.asarray(p)) / n_resamples)


def adjusted_pvalues(observed: Array, simulated: Array) -> Array:
    """Westfall and Young's min-p adjustment over all of `observed`; the least is the overall p-value.

    Resamples that tie on their smallest p-value are ordered by their largest standardised statistic. Without
    that, k statistics could never give an overall p-value below k / resamples.
    """
    _require_finite(observed, simulated)
    pooled = np.vstack([observed.ravel(), simulated.reshape(len(simulated), -1)])  # the data are row 0
    size = len(pooled)
    # A value's rank counts those at least as large, so it is `size` times its p-value.
    ranks = np.column_stack([size - np.searchsorted(np.sort(column), column * _TIE) for column in pooled.T])

    # The tie-breaker lies within 0.45 of zero, so it never reorders different ranks.
    roots = np.sqrt(pooled / np.maximum(pooled.max(axis=0), 1e-300))
    standardised = (roots - roots.mean(axis=0)) / np.maximum(roots.std(axis=0), 1e-12)
    untied_ranks = ranks - np.arctan(standardised) / np.pi * 0.9

    smallest_ranks = np.sort(untied_ranks.min(axis=1))
    adjusted = np.searchsorted(smallest_ranks, untied_ranks[0] + 1e-12, side="right") / size
    unadjusted = ranks[0] / size
    return np.maximum(adjusted, unadjusted).reshape(observed.shape)


def critical_value(simulated: Array, prob: float) -> Array:
    """The value that a statistic must pass for its Monte Carlo p-value to be at most `1 - prob`."""
    hits = int((1 - prob) * (len(simulated) + 1) + 1e-9)
    if not hits:  # there are too few resamples ever to reject
        return np.full(simulated.shape[1:], np.inf)
    return np.sort(simulated, axis=0)[-hits]


def _quantiles(draws: Array, probs: list[float]) -> Array:
    """As `numpy.quantile` over the first axis. A full sort is vectorised, and so several times as fast."""
    ordered = np.sort(draws, axis=0)
    places = np.array(probs) * (len(draws) - 1)
    below = places.astype(int)
    above = np.minimum(below + 1, len(draws) - 1)
    fraction = np.expand_dims(places % 1, tuple(range(1, draws.ndim)))
    return ordered[below] + fraction * (ordered[above] - ordered[below])


def interval(draws: Array, prob: float) -> Array:
    """Lower and upper ends of equal-tailed intervals, as (2, ...), from `draws` (draws, ...)."""
    return _quantiles(draws, [(1 - prob) / 2, (1 + prob) / 2])


def simultaneous_band(draws: Array, prob: float) -> Array:
    """Lower and upper curves that hold a share `prob` of `draws` (draws, ..., times) at all times at once.

    The pointwise interval is stretched about the median by one factor, so the band keeps its skew.
    """
    lower, centre, upper = _quantiles(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2])
    floor = 1e-3 * (upper - lower).max(axis=-1, keepdims=True) + 1e-300
    width_below = np.maximum(centre - lower, floor)
    width_above = np.maximum(upper - centre, floor)
    needed_stretch = np.maximum((centre - draws) / width_below, (draws - centre) / width_above).max(axis=-1)
    stretch = np.maximum(np.quantile(needed_stretch, prob, axis=0, method="higher"), 1.0)
    stretch = stretch[..., None] * (1 + 1e-12)  # rounding must not leave out the draw that set it
    return np.array([centre - stretch * width_below, centre + stretch * width_above])


def square_root(covariance: Array) -> Array:
    """The symmetric root of a covariance (..., k, k) that may be singular.

    Unlike an eigenvector basis it moves smoothly with the matrix, so rounding noise cannot change the draws.
    """
    values, vectors = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(values, 0.0))
    return (vectors * roots[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def covariance_axes(covariance: Array) -> Array:
    """Rows whose outer products add up to the covariance, accurate however unlike the variables' scales are."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / scale / scale[:, None]
    return square_root(correlation) * scale


def without_unbounded(covariance: Array) -> Array:
    """A covariance of parameters on a unit scale, with the directions that the data do not bound held fixed."""
    variances, directions = np.linalg.eigh(covariance)
    return (directions * np.where(variances < _UNBOUNDED, variances, 0.0)) @ directions.T


def normal_draws(covariance: Array, size: int, rng: np.random.Generator) -> Array:
    """Zero-mean normal draws (size, k)."""
    return rng.standard_normal((size, len(covariance))) @ covariance_axes(covariance)


def shaped_scale(variance: Array, one_event: Array | float) -> Array:
    """The shape (..., times) of an envelope that follows a process's `variance`, and so can see an early fault.

    The two added terms keep it from closing in where the process rests on a few events of size `one_event`.
    """
    variance = np.maximum(variance, 0.0)
    return np.sqrt(variance + 0.1 * variance.max(axis=-1, keepdims=True) + one_event**2)


def normal_suprema(
    covariance: Array, n_groups: int, size: int, rng: np.random.Generator, scale: Array | float = 1.0
) -> Array:
    """Suprema (size, groups) of a zero-mean normal process over its `scale`, with both laid out group by group."""
    root = (square_root(covariance) / np.ravel(scale)).astype(np.float32)
    suprema = []
    for some in batches(size, len(root)):
        paths = rng.standard_normal((some.stop - some.start, len(root)), dtype=np.float32) @ root
        suprema.append(np.abs(paths).reshape(len(paths), n_groups, -1).max(axis=2))
    return np.concatenate(suprema).astype(float)


def independent_increments(covariances: Array, size: int, rng: np.random.Generator) -> Iterator[Array]:
    """Batches (paths, groups, times) of a normal process with increment `covariances` (times, groups, groups)."""
    roots = square_root(covariances)
    n_times, n_groups = roots.shape[:2]
    for some in batches(size, n_times * n_groups):
        increments = rng.standard_normal((n_times, some.stop - some.start, n_groups)) @ roots
        yield np.moveaxis(np.cumsum(increments, axis=0), 0, -1)
