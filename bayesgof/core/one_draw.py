"""Compiled calls on one draw of a piecewise proportional hazard, which simulations make thousands of times.

`left` and `edges` are those of `Intervals`, and `levels` has one entry for each interval.
"""

import math

import numpy as np
from numba import njit

from bayesgof.core.rows import Array


@njit(cache=True, nogil=True)
def holding(starts: Array, edges: Array, stratum: Array, values: Array) -> Array:
    """For each value, the last interval of its stratum that starts below it, or else the first.

    The search has no branch to mispredict, which makes it several times as fast as NumPy's on unsorted values.
    """
    found = np.empty(len(values), np.int64)
    for i in range(len(values)):
        k = edges[stratum[i]]
        size = edges[stratum[i] + 1] - k
        while size > 1:
            half = size >> 1
            k += half * (starts[np.uint64(k + half)] < values[i])
            size -= half
        found[i] = k
    return found


@njit(cache=True, nogil=True)
def integral_before(left: Array, edges: Array, levels: Array) -> Array:
    """The baseline's integral up to each interval's left end."""
    total = np.zeros(len(left))
    for s in range(len(edges) - 1):
        for k in range(edges[s] + 1, edges[s + 1]):
            total[k] = total[k - 1] + levels[k - 1] * (left[k] - left[k - 1])
    return total


@njit(cache=True, nogil=True)
def hazard_or_time(
    left: Array, edges: Array, levels: Array, beta: Array, centre: Array, shift: float,
    x: Array, offset: Array, stratum: Array, values: Array, inverse: bool,
) -> Array:  # fmt: skip
    """Each row's cumulative hazard at the time in `values`; or, if `inverse`, the time when it reaches that value."""
    if len(values) != len(offset):
        raise ValueError("there must be one value for each row")
    before, result = integral_before(left, edges, levels), np.empty(len(values))
    for i in range(len(values)):
        eta = offset[i] - shift
        for a in range(len(beta)):
            eta += (x[i, a] - centre[a]) * beta[a]
        eta = 600.0 if eta > 600.0 else eta
        result[i] = min(values[i] * math.exp(-eta), 1e300) if inverse else math.exp(eta)
    place = holding(before, edges, stratum, result) if inverse else holding(left, edges, stratum, values)
    for i in range(len(values)):
        k = place[i]
        if inverse:
            result[i] = left[k] + (result[i] - before[k]) / max(levels[k], 1e-300)
        else:
            result[i] *= before[k] + levels[k] * (values[i] - left[k])
    return result
