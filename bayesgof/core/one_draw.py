"""Compiled steps of a simulation from one draw of a hazard, which tests repeat thousands of times.

`left` and `edges` are those of `Intervals`, and `levels` has one entry for each interval.
"""

import numpy as np
from numba import njit

from bayesgof.core.exponential import exponentiate
from bayesgof.core.rows import Array


@njit(cache=True, nogil=True)
def holding(starts: Array, edges: Array, stratum: Array, values: Array) -> Array:
    """For each value, the last interval of its stratum that starts below it, or else the first.

    The search has no branch to mispredict, which makes it several times as fast as NumPy's on unsorted values.
    """
    found, size = np.zeros(len(values), np.int64), len(starts)
    if len(edges) == 2:  # all values can take each halving together, so that none waits for the one before
        while size > 1:
            half = size >> 1
            for i in range(len(values)):
                found[i] += half * (starts[np.uint64(found[i] + half)] < values[i])
            size -= half
        return found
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
        result[i] = eta
    powers = np.empty(len(values), np.int64)
    exponentiate(result, powers, powers.view(np.float64))
    if inverse:
        for i in range(len(values)):
            result[i] = min(values[i] / result[i], 1e300)
    place = holding(before, edges, stratum, result) if inverse else holding(left, edges, stratum, values)
    for i in range(len(values)):
        k = place[i]
        if inverse:
            result[i] = left[k] + (result[i] - before[k]) / max(levels[k], 1e-300)
        else:
            result[i] *= before[k] + levels[k] * (values[i] - left[k])
    return result


@njit(cache=True, nogil=True)
def first_exits(times: Array, start: Array, stop: Array, subject: Array, closing: Array) -> tuple[Array, Array, Array]:
    """Follow subjects through their rows until a cause's time in `times` (causes, rows) comes first.

    A subject's last row runs on to its closing time. Returns the rows reached, their ends and their causes, or -1.
    """
    n, end, used = len(start), 0.0, 0
    for i in range(n):
        end = max(end, stop[i])
    reached, ends, causes = np.empty(n, np.int64), np.empty(n), np.empty(n, np.int64)
    for i in range(n):
        if used and causes[used - 1] >= 0 and subject[reached[used - 1]] == subject[i]:
            continue
        cause, limit = 0, closing[subject[i]] if i == n - 1 or subject[i + 1] != subject[i] else stop[i]
        for k in range(1, len(times)):
            cause = k if times[k, i] < times[cause, i] else cause
        time = np.nextafter(start[i], np.inf) if times[cause, i] <= start[i] else times[cause, i]
        if time > 1e50 * end and limit == np.inf:
            limit = end  # a hazard that dies away leaves some never exiting; they are censored when the study ended
        reached[used], ends[used], causes[used] = i, limit if time > limit else time, cause if time <= limit else -1
        used += 1
    return reached[:used], ends[:used], causes[:used]
