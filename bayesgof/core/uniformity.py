"""How far values, some of them right-censored, are from uniform; and the law of a truncated Brownian bridge."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import kolmogorov, ndtr

from bayesgof.core.rows import Array

_EDGE = 1e-12


class Ecdf(NamedTuple):
    """Kaplan and Meier's distribution function: `height[k]` on `[edges[k], edges[k + 1])`.

    `weight` is Hall and Wellner's. It is one without censoring, and fades where few values remain.
    """

    edges: Array
    height: Array
    weight: Array

    @classmethod
    def of(cls, values: Array, observed: Array) -> "Ecdf":
        n = len(values)
        if observed.all():
            edges, height, weight = (
                np.concatenate([[0.0], np.sort(values), [1.0]]),
                np.arange(n + 1) / n,
                np.ones(n + 1),
            )
        else:
            order = np.lexsort((~observed, values))
            ended, at_risk = observed[order], np.arange(n, 0, -1.0)
            survival = np.cumprod(1 - ended / at_risk)
            greenwood = n * np.cumsum(ended[:-1] / (at_risk[:-1] * at_risk[1:]))
            weight = np.concatenate([[1.0], 1 / (survival[:-1] * (1 + greenwood))])
            edges = np.concatenate([[0.0], values[order], [1.0 if ended[-1] else values[order[-1]]]])
            height, weight = np.append(0.0, 1 - survival), np.append(weight, weight[-1])
        return cls(np.minimum(np.maximum(edges, _EDGE), 1 - _EDGE), height, weight)

    def statistics(self) -> Array:
        """Kolmogorov-Smirnov's D, Cramer-von Mises' W^2 and Anderson-Darling's A^2."""
        return _distances(*self)

    def at(self, x: Array) -> Array:
        return self.height[np.clip(np.searchsorted(self.edges, x, side="right") - 1, 0, len(self.height) - 1)]

    def difference(self, most: int = 1000) -> tuple[Array, Array]:
        """The corners of the weighted difference from the uniform, thinned but keeping the extremes."""
        x = np.repeat(self.edges, 2)[1:-1]
        y = np.repeat(self.weight, 2) * (np.repeat(self.height, 2) - x)
        shown = np.union1d(np.linspace(0, len(x) - 1, min(len(x), most)).astype(int), [y.argmin(), y.argmax()])
        return x[shown], y[shown]


@njit(cache=True, nogil=True)
def _distances(edges: Array, height: Array, weight: Array) -> Array:
    """The integrals are exact, a step of the distribution function at a time."""
    result, n = np.zeros(3), len(height) - 1
    log, rest = math.log(edges[0]), math.log1p(-edges[0])
    for k in range(n + 1):
        below, above, square = edges[k] - height[k], edges[k + 1] - height[k], n * weight[k] ** 2
        next_log, next_rest = math.log(edges[k + 1]), math.log1p(-edges[k + 1])
        result[0] = max(result[0], weight[k] * max(-below, above))
        result[1] += square * (above**3 - below**3) / 3
        ends = height[k] ** 2 * (next_log - log) - (1 - height[k]) ** 2 * (next_rest - rest)
        result[2] += square * (ends - (above - below))
        log, rest = next_log, next_rest
    return result


def bridge_tail(level: float, end: float) -> float:
    """P(sup |B| > level) for a Brownian bridge on [0, end] (Hall and Wellner, 1980)."""
    if end >= 1 - 1e-12:
        return float(kolmogorov(level))
    if level <= 0.1 * np.sqrt(end):  # the tail is one to fifty digits here, and the series would be slow
        return 1.0
    k, r, d = np.arange(1, 201), level * np.sqrt((1 - end) / end), 1 / (1 - end)
    series = (-1.0) ** k * np.exp(-2 * k**2 * level**2) * (ndtr(r * (d - 2 * k)) - ndtr(-r * (d + 2 * k)))
    return float(np.clip(2 * ndtr(-r * d) - 2 * series.sum(), 1e-300, 1.0))
