"""Monte Carlo p-values, reference envelopes and simultaneous bands."""

from collections.abc import Iterator

import numpy as np

from bayesgof.core.rows import Array, batches

_TIE = 1 - 1e-10  # a simulated value this close to the observed one counts as reaching it


def pvalues(observed: Array, simulated: Array) -> Array:
    """`(1 + hits) / (1 + resamples)` for `simulated` (resamples, ...) against `observed` (...)."""
    return (1 + (simulated >= observed * _TIE).sum(axis=0)) / (1 + len(simulated))


def monte_carlo_error(p: Array | float, n_resamples: int) -> Array:
    """The standard error of a Monte Carlo p-value."""
    return np.sqrt(np.asarray(p) * (1 - np.asarray(p)) / n_resamples)


def adjusted_pvalues(observed: Array, simulated: Array) -> Array:
    """Westfall and Young's min-p adjustment over all of `observed`; the least is the overall p-value.

    Resamples that tie on their smallest p-value are ordered by their largest standardised statistic. Without
    that, k statistics could never give an overall p-value below k / resamples.
    """
    pooled = np.vstack([observed.ravel(), simulated.reshape(len(simulated), -1)])
    ranks = np.column_stack([len(pooled) - np.searchsorted(np.sort(one), one * _TIE) for one in pooled.T])
    roots = np.sqrt(pooled / np.maximum(pooled.max(axis=0), 1e-300))
    size = (roots - roots.mean(axis=0)) / np.maximum(roots.std(axis=0), 1e-12)
    keys = ranks - np.arctan(size) / np.pi * 0.9
    adjusted = np.searchsorted(np.sort(keys.min(axis=1)), keys[0] + 1e-12, side="right") / len(pooled)
    return np.maximum(adjusted, ranks[0] / len(pooled)).reshape(observed.shape)


def critical_value(simulated: Array, prob: float) -> Array:
    """The value that a statistic must pass for its Monte Carlo p-value to be at most `1 - prob`."""
    hits = int((1 - prob) * (len(simulated) + 1) + 1e-9)
    return np.sort(simulated, axis=0)[-hits] if hits else np.full(simulated.shape[1:], np.inf)


def _quantiles(draws: Array, probs: list[float]) -> Array:
    """As `numpy.quantile` over the first axis. A full sort is vectorised, and so several times as fast."""
    ordered, places = np.sort(draws, axis=0), np.array(probs) * (len(draws) - 1)
    low, share = places.astype(int), (places % 1).reshape(-1, *[1] * (draws.ndim - 1))
    return ordered[low] + share * (ordered[np.minimum(low + 1, len(draws) - 1)] - ordered[low])


def interval(draws: Array, prob: float) -> Array:
    """Lower and upper ends of equal-tailed intervals over the first axis."""
    return _quantiles(draws, [(1 - prob) / 2, (1 + prob) / 2])


def simultaneous_band(draws: Array, prob: float) -> Array:
    """Lower and upper curves that hold a share `prob` of `draws` (draws, ..., times) at all times at once.

    The pointwise interval is stretched about the median by one factor, so the band keeps its skew.
    """
    lower, centre, upper = _quantiles(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2])
    floor = 1e-3 * (upper - lower).max(axis=-1, keepdims=True) + 1e-300
    down, up = np.maximum(centre - lower, floor), np.maximum(upper - centre, floor)
    stretch = np.maximum((centre - draws) / down, (draws - centre) / up).max(axis=-1)
    factor = np.maximum(np.quantile(stretch, prob, axis=0, method="higher"), 1.0)[..., None] * (1 + 1e-12)
    return np.array([centre - factor * down, centre + factor * up])


def square_root(covariance: Array) -> Array:
    """The symmetric root of a covariance (..., k, k) that may be singular.

    Unlike an eigenvector basis it moves smoothly with the matrix, so rounding noise cannot change the draws.
    """
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def covariance_axes(covariance: Array) -> Array:
    """Rows whose outer products add up to the covariance, accurate however unlike the variables' scales are."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    return square_root(covariance / scale / scale[:, None]) * scale


def normal_draws(covariance: Array, size: int, rng: np.random.Generator) -> Array:
    """Zero-mean normal draws (size, k)."""
    return rng.standard_normal((size, len(covariance))) @ covariance_axes(covariance)


def normal_suprema(covariance: Array, n_groups: int, size: int, rng: np.random.Generator) -> Array:
    """Suprema (size, groups) of a zero-mean normal process whose covariance is laid out group by group."""
    root = square_root(covariance).astype(np.float32)
    suprema = []
    for some in batches(size, len(root)):
        paths = rng.standard_normal((some.stop - some.start, len(root)), dtype=np.float32) @ root
        suprema.append(np.abs(paths).reshape(len(paths), n_groups, -1).max(axis=2))
    return np.concatenate(suprema).astype(float)


def independent_increments(covariances: Array, size: int, rng: np.random.Generator) -> Iterator[Array]:
    """Batches (paths, groups, times) of a normal process with increment `covariances` (times, groups, groups)."""
    roots = square_root(covariances)
    for some in batches(size, roots[:, 0].size):
        steps = rng.standard_normal((len(roots), some.stop - some.start, roots.shape[1])) @ roots
        yield np.moveaxis(np.cumsum(steps, axis=0), 0, -1)
