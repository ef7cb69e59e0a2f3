"""Compiled steps of a simulation from one draw of a hazard, which tests repeat thousands of times.

`left` and `edges` are those of `Intervals`, and `levels` holds the baseline hazard in each interval.
"""

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.rows import Array
from bayesgof.core.vector_math import exponentiate


@step(allocates=True)
def locate_intervals(starts: Array, edges: Array, stratum: Array, values: Array) -> Array:
    """For each value, the last interval of its stratum that starts below it, or else the first.

    This binary search multiplies by each comparison instead of branching on it. With no branch to mispredict, it is
    several times as fast as NumPy's on unsorted values. Unsigned indices skip Numba's check for negative ones.
    """
    found = np.zeros(len(values), np.int64)
    if len(edges) == 2:
        # With one stratum, all values take each halving together, so that none waits for the one before.
        size = len(starts)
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


@step(allocates=True)
def integral_before(left: Array, edges: Array, levels: Array) -> Array:
    """The baseline's integral up to each interval's left end."""
    total = np.zeros(len(left))
    for s in range(len(edges) - 1):
        for k in range(edges[s] + 1, edges[s + 1]):
            total[k] = total[k - 1] + levels[k - 1] * (left[k] - left[k - 1])
    return total


@kernel
def hazard_or_time(
    left: Array, edges: Array, levels: Array, beta: Array, centre: Array, shift: float,
    x: Array, offset: Array, stratum: Array, values: Array, inverse: bool,
) -> Array:  # fmt: skip
    """Each row's cumulative hazard at the time in `values`; or, if `inverse`, the time when it reaches that value."""
    if len(values) != len(offset):
        raise ValueError("there must be one value for each row")
    before = integral_before(left, edges, levels)
    result = _relative_risks(x, offset, beta, centre, shift)  # each is replaced by the row's answer
    if inverse:
        # Find the baseline integral that each row needs, and then the time at which the baseline gets there.
        for i in range(len(values)):
            result[i] = min(values[i] / result[i], 1e300)
        interval = locate_intervals(before, edges, stratum, result)
        for i, k in enumerate(interval):
            result[i] = left[k] + (result[i] - before[k]) / max(levels[k], 1e-300)
    else:
        interval = locate_intervals(left, edges, stratum, values)
        for i, k in enumerate(interval):
            result[i] *= before[k] + levels[k] * (values[i] - left[k])
    return result


@step(allocates=True)
def _relative_risks(x: Array, offset: Array, beta: Array, centre: Array, shift: float) -> Array:
    """`exp((x - centre) beta + offset - shift)` for each row."""
    risk = np.empty(len(offset))
    for i in range(len(offset)):
        eta = offset[i] - shift
        for j in range(len(beta)):
            eta += (x[i, j] - centre[j]) * beta[j]
        risk[i] = eta
    powers = np.empty(len(offset), np.int64)
    exponentiate(risk, powers, powers.view(np.float64))
    return risk


@kernel
def first_exits(times: Array, start: Array, stop: Array, subject: Array, closing: Array) -> tuple[Array, Array, Array]:
    """Follow subjects through their rows until a cause's time in `times` (causes, rows) comes first.

    A subject's rows are together and in time order, and the last runs on to the subject's time in `closing`.
    Returns the rows reached, when each ends, and the cause that ends it, or -1 for none.
    """
    n_rows = len(start)
    study_end = 0.0
    for i in range(n_rows):
        study_end = max(study_end, stop[i])
    reached = np.empty(n_rows, np.int64)
    ends = np.empty(n_rows)
    causes = np.empty(n_rows, np.int64)
    used = 0
    for i in range(n_rows):
        if used and causes[used - 1] >= 0 and subject[reached[used - 1]] == subject[i]:
            continue  # the subject has already left
        cause = 0
        for k in range(1, len(times)):
            cause = k if times[k, i] < times[cause, i] else cause
        time = np.nextafter(start[i], np.inf) if times[cause, i] <= start[i] else times[cause, i]

        is_last_row = i == n_rows - 1 or subject[i + 1] != subject[i]
        limit = closing[subject[i]] if is_last_row else stop[i]
        if time > 1e50 * study_end and limit == np.inf:
            limit = study_end  # under a hazard that dies away some never leave, so they are censored here
        reached[used] = i
        ends[used] = limit if time > limit else time
        causes[used] = cause if time <= limit else -1
        used += 1
    return reached[:used], ends[:used], causes[:used]
