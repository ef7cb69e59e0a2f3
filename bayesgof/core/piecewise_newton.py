"""Compiled calls on the piecewise Cox marginal, for work that repeats them thousands of times.

Write `E_k(beta)` for the sum over rows of the time at risk in cell k times `weight exp(z beta + offset)`. With gamma
levels integrated out, the log density is `score' beta - sum_k count_k log(rate + E_k(beta))` plus the log prior, where
`count` is a cell's events plus the levels' prior shape. `prior` (3, p) holds the locations, scales and degrees of
freedom of the coefficients' t priors, and `columns` (p, rows) is the transposed design z.

Unsigned indices skip Numba's check for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.piecewise_hazard import integral_before, locate_intervals
from bayesgof.core.rows import Array
from bayesgof.core.vector_math import dot, exponentiate

MOST_ITERATIONS = 60
# On a skewed column, long steps can circle the mode for ever, so after some iterations they are cut shorter.
LONG_ITERATIONS = 10
LONG_STEP = 1.0
SHORT_STEP = 0.1
SMALL_DECREMENT = 0.01  # a whole step with less than this leaves about a hundredth of a standard error


class _FollowUp(NamedTuple):
    """Row i runs from `before[i]` into interval `low[i]` until `after[i]` into interval `high[i]`."""

    low: Array
    high: Array
    before: Array
    after: Array
    has_entry: bool


@kernel(error_model="numpy")
def find_mode(
    x: Array, offset: Array, weight: Array, event: Array, start: Array, stop: Array, stratum: Array,
    left: Array, edges: Array, centre: Array, to_user: Array, prior: Array, shift: float, shape: float, rate: float,
    beta: Array, levels: Array,
) -> bool:  # fmt: skip
    """Move `beta` to the mode by Newton's method, fill `levels` with their means there, and say if that succeeded.

    `beta` acts on `z = (x - centre) @ to_user`. A `rate` of zero gives the levels' prior the crude event rate as its
    mean. `left` and `edges` are those of `Intervals`.
    """
    follow_up = _place_rows(left, edges, stratum, start, stop)
    columns = _design_columns(x, centre, to_user)
    event_weight = np.empty(len(weight))
    count = np.full(len(left), shape)
    for i in range(len(weight)):
        event_weight[i] = weight[i] * event[i]
        count[follow_up.high[i]] += event_weight[i]
    if rate == 0:
        rate = _crude_prior_rate(shape, offset, shift, weight, event_weight, start, stop)

    converged = len(beta) == 0
    for iteration in range(MOST_ITERATIONS):
        risk = _weighted_risks(columns, beta, offset, shift, weight)
        sums = _cell_sums(follow_up, left, edges, risk, columns[:0] if converged else columns)
        for k in range(len(levels)):
            sums[0, k] = rate + max(sums[0, k], 0.0)
            levels[k] = count[k] / sums[0, k]
        if converged:
            return True

        _multiply_by_baseline(risk, follow_up, left, edges, levels)
        information, gradient = _derivatives(columns, event_weight, risk, sums, levels, prior, beta)
        solved, decrement = _solve_in_place(information, gradient)
        if not solved:
            return False
        longest = LONG_STEP if iteration < LONG_ITERATIONS else SHORT_STEP
        took_whole_step = _take_step(beta, gradient, longest)
        converged = decrement < SMALL_DECREMENT and took_whole_step
    return False


@step(allocates=True, error_model="numpy")
def _place_rows(left: Array, edges: Array, stratum: Array, start: Array, stop: Array) -> _FollowUp:
    low = locate_intervals(left, edges, stratum, start)
    high = locate_intervals(left, edges, stratum, stop)
    before = np.empty(len(start))
    after = np.empty(len(start))
    has_entry = False
    for i in range(len(start)):
        before[i] = start[i] - left[np.uint64(low[i])]
        after[i] = stop[i] - left[np.uint64(high[i])]
        has_entry |= start[i] > 0
    return _FollowUp(low=low, high=high, before=before, after=after, has_entry=has_entry)


@step(allocates=True, error_model="numpy")
def _design_columns(x: Array, centre: Array, to_user: Array) -> Array:
    """The transpose of `(x - centre) @ to_user`."""
    n_rows, p = x.shape
    columns = np.empty((p, n_rows))
    for i in range(n_rows):
        for a in range(p):
            total = 0.0
            for b in range(p):
                total += (x[i, b] - centre[b]) * to_user[b, a]
            columns[a, i] = total
    return columns


@step(error_model="numpy")
def _crude_prior_rate(
    shape: float, offset: Array, shift: float, weight: Array, event_weight: Array, start: Array, stop: Array
) -> float:
    """The rate that gives a gamma prior the mean `events / exposure`. No events count as half the lightest row."""
    events = 0.0
    exposure = 0.0
    for i in range(len(weight)):
        events += event_weight[i]
        relative_risk = 1.0 if offset[i] == shift else math.exp(offset[i] - shift)
        exposure += weight[i] * relative_risk * (stop[i] - start[i])
    if events > 0:
        return shape * exposure / events
    lightest = np.inf
    for i in range(len(weight)):
        lightest = min(lightest, weight[i])
    return shape * exposure / (lightest / 2)


@step(allocates=True, error_model="numpy")
def _weighted_risks(columns: Array, beta: Array, offset: Array, shift: float, weight: Array) -> Array:
    """`weight exp(z beta + offset - shift)` for each row."""
    risk = np.empty(len(offset))
    for i in range(len(risk)):
        risk[i] = offset[i] - shift
    _add_linear_predictor(risk, columns, beta)
    powers = np.empty(len(risk), np.int64)
    exponentiate(risk, powers, powers.view(np.float64))
    for i in range(len(risk)):
        risk[i] *= weight[i]
    return risk


@step(error_model="numpy")
def _add_linear_predictor(eta: Array, columns: Array, beta: Array) -> None:
    for a in range(len(columns)):
        for i in range(len(eta)):
            eta[i] += columns[a, i] * beta[a]


@step(allocates=True, error_model="numpy")
def _cell_sums(follow_up: _FollowUp, left: Array, edges: Array, risk: Array, columns: Array) -> Array:
    """`E_k`, and then the same sum with each row multiplied by each of `columns`: (1 + columns, cells)."""
    n_moments = 1 + len(columns)
    exits = np.zeros((n_moments, len(left)))  # the risk that leaves in each cell, less the risk that enters
    sums = np.zeros((n_moments, len(left)))
    moment = np.empty(len(risk))
    # First come the parts of cells at the two ends of each row.
    for a in range(n_moments):
        for i in range(len(risk)):
            moment[i] = risk[i] * columns[a - 1, i] if a else risk[i]
        _scatter(follow_up.high, follow_up.after, moment, 1.0, exits[a], sums[a])
        if follow_up.has_entry:
            _scatter(follow_up.low, follow_up.before, moment, -1.0, exits[a], sums[a])
    # Then each cell gains its whole width for the risk that leaves in any later cell of its stratum.
    for s in range(len(edges) - 1):
        for k in range(edges[s + 1] - 2, edges[s] - 1, -1):
            for a in range(n_moments):
                sums[a, k] += (left[k + 1] - left[k]) * exits[a, k + 1]
                exits[a, k] += exits[a, k + 1]
    return sums


@step(error_model="numpy")
def _scatter(cell: Array, length: Array, values: Array, sign: float, exits: Array, sums: Array) -> None:
    for i in range(len(cell)):
        k = np.uint64(cell[i])
        value = sign * values[i]
        exits[k] += value
        sums[k] += value * length[i]


@step(allocates=True, error_model="numpy")
def _multiply_by_baseline(risk: Array, follow_up: _FollowUp, left: Array, edges: Array, levels: Array) -> None:
    """Turn each row's `risk` into its expected events: multiply it by the baseline's integral over the row."""
    low, high, before, after, _ = follow_up
    integral = integral_before(left, edges, levels)
    for i in range(len(risk)):
        first = np.uint64(low[i])
        last = np.uint64(high[i])
        risk[i] *= integral[last] + levels[last] * after[i] - integral[first] - levels[first] * before[i]


@step(allocates=True, error_model="numpy")
def _derivatives(
    columns: Array, event_weight: Array, expected: Array, sums: Array, levels: Array, prior: Array, beta: Array
) -> tuple[Array, Array]:
    """The information (its upper triangle only) and the gradient. `sums[0]` is `rate + E_k`, and `sums[1:]` is `S_k`.

    The gradient is `score - sum_k level_k S_k`, and the information is
    `sum_i expected_i z_i z_i' - sum_k level_k S_k S_k' / (rate + E_k)`. Both then gain the prior's terms.
    """
    p = len(beta)
    information = np.zeros((p, p))
    gradient = np.zeros(p)
    for k in range(len(levels)):
        for a in range(p):
            gradient[a] -= levels[k] * sums[a + 1, k]
            for b in range(a, p):
                information[a, b] -= levels[k] * sums[a + 1, k] * sums[b + 1, k] / sums[0, k]
    weighted_column = np.empty(len(expected))
    for a in range(p):
        for i in range(len(expected)):
            weighted_column[i] = expected[i] * columns[a, i]
        for b in range(a, p):
            information[a, b] += dot(weighted_column, columns[b])
    for a in range(p):
        # A t prior has the slope of a normal prior with this precision.
        location, scale, degrees = prior[0, a], prior[1, a], prior[2, a]
        gap = beta[a] - location
        precision = (degrees + 1) / (degrees * scale * scale + gap * gap)
        information[a, a] += precision
        gradient[a] += dot(event_weight, columns[a]) - precision * gap
    return information, gradient


@step(error_model="numpy")
def _solve_in_place(information: Array, vector: Array) -> tuple[bool, float]:
    """Replace the gradient g in `vector` by Newton's step `I^-1 g`, by elimination in the upper triangle of I.

    Returns whether I is positive definite, and Newton's decrement `g' I^-1 g`.
    """
    p = len(vector)
    decrement = 0.0
    for a in range(p):
        pivot = information[a, a]
        if not pivot > 0:
            return False, decrement
        decrement += vector[a] * vector[a] / pivot
        for b in range(a + 1, p):
            ratio = information[a, b] / pivot
            vector[b] -= ratio * vector[a]
            for c in range(b, p):
                information[b, c] -= ratio * information[a, c]
    for a in range(p - 1, -1, -1):
        for b in range(a + 1, p):
            vector[a] -= information[a, b] * vector[b]
        vector[a] /= information[a, a]
    return True, decrement


@step(error_model="numpy")
def _take_step(beta: Array, step: Array, longest: float) -> bool:
    """Add `step` to `beta`, shrunk so that no entry is over `longest`. Returns whether it needed no shrinking."""
    shrinkage = 1.0
    for a in range(len(step)):
        shrinkage = max(shrinkage, abs(step[a]) / longest)
    for a in range(len(step)):
        beta[a] += step[a] / shrinkage
    return shrinkage == 1.0
