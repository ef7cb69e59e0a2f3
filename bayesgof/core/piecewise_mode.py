"""Compiled calls on the piecewise Cox marginal, for work that repeats them thousands of times."""

import math

import numpy as np
from numba import njit

from bayesgof.core.exponential import exponentiate
from bayesgof.core.one_draw import holding, integral_before
from bayesgof.core.rows import Array


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@njit(cache=True, nogil=True)
def _scatter(cell: Array, length: Array, values: Array, sign: float, steps: Array, sums: Array) -> None:
    for i in range(len(cell)):
        k, value = np.uint64(cell[i]), sign * values[i]
        steps[k] += value
        sums[k] += value * length[i]


@njit(cache=True, nogil=True, error_model="numpy")
def find_mode(
    x: Array, offset: Array, weight: Array, event: Array, start: Array, stop: Array, stratum: Array,
    left: Array, edges: Array, centre: Array, to_user: Array, prior: Array, shift: float, shape: float, rate: float,
    beta: Array, levels: Array,
) -> bool:  # fmt: skip
    """Move the inner `beta` to the mode, with gamma levels integrated out, and fill `levels` with their means.

    `prior` holds the t priors' locations, scales and degrees of freedom. A `rate` of zero gives the levels' prior
    the crude event rate as its mean. Returns whether Newton's method converged.
    """
    (n, p), cells = x.shape, len(left)
    low, high = holding(left, edges, stratum, start), holding(left, edges, stratum, stop)
    count, ended, before, after = np.full(cells, shape), np.empty(n), np.empty(n), np.empty(n)
    columns, events, lightest, exposure, late = np.empty((p, n)), 0.0, np.inf, 0.0, False
    for i in range(n):
        ended[i], before[i], after[i] = weight[i] * event[i], start[i] - left[low[i]], stop[i] - left[high[i]]
        count[high[i]] += ended[i]
        events, lightest, late = events + ended[i], min(lightest, weight[i]), late or start[i] > 0
        exposure += weight[i] * (1.0 if offset[i] == shift else math.exp(offset[i] - shift)) * (stop[i] - start[i])
        for a in range(p):
            total = 0.0
            for b in range(p):
                total += (x[i, b] - centre[b]) * to_user[b, a]
            columns[a, i] = total
    if rate == 0:
        rate = shape * exposure / (events if events > 0 else lightest / 2)
    risk, scaled, powers, done = np.empty(n), np.empty(n), np.empty(n, np.int64), p == 0
    for iteration in range(60):
        for i in range(n):
            risk[i] = offset[i] - shift
        for a in range(p):
            for i in range(n):
                risk[i] += columns[a, i] * beta[a]
        moments = 1 if done else p + 1
        steps, sums = np.zeros((moments, cells)), np.zeros((moments, cells))
        exponentiate(risk, powers, powers.view(np.float64))
        for i in range(n):
            risk[i] *= weight[i]
        for a in range(moments):
            for i in range(n):
                scaled[i] = risk[i] * columns[a - 1, i] if a else risk[i]
            _scatter(high, after, scaled, 1.0, steps[a], sums[a])
            if late:
                _scatter(low, before, scaled, -1.0, steps[a], sums[a])
        for s in range(len(edges) - 1):
            for k in range(edges[s + 1] - 2, edges[s] - 1, -1):
                for a in range(moments):
                    sums[a, k] += (left[k + 1] - left[k]) * steps[a, k + 1]
                    steps[a, k] += steps[a, k + 1]
        for k in range(cells):
            sums[0, k] = rate + max(sums[0, k], 0.0)
            levels[k] = count[k] / sums[0, k]
        if done:
            return True

        system, running = np.zeros((p, p + 1)), integral_before(left, edges, levels)  # information, then gradient
        for k in range(cells):
            for a in range(p):
                system[a, p] -= levels[k] * sums[a + 1, k]
                for b in range(a, p):
                    system[a, b] -= levels[k] * sums[a + 1, k] * sums[b + 1, k] / sums[0, k]
        for i in range(n):
            first, last = np.uint64(low[i]), np.uint64(high[i])
            risk[i] *= running[last] + levels[last] * after[i] - running[first] - levels[first] * before[i]
        for a in range(p):
            for i in range(n):
                scaled[i] = risk[i] * columns[a, i]
            for b in range(a, p):
                system[a, b] += _dot(scaled, columns[b])
        for a in range(p):
            gap = beta[a] - prior[0, a]
            pull = (prior[2, a] + 1) / (prior[2, a] * prior[1, a] * prior[1, a] + gap * gap)
            system[a, a] += pull
            system[a, p] += _dot(ended, columns[a]) - pull * gap
        gain, largest = 0.0, 1.0
        longest = 1.0 if iteration < 10 else 0.1  # on a skewed column, full steps can circle the mode for ever
        for a in range(p):  # symmetric elimination
            if not system[a, a] > 0:
                return False
            gain += system[a, p] * system[a, p] / system[a, a]
            for b in range(a + 1, p):
                for c in range(b, p + 1):
                    system[b, c] -= system[a, b] / system[a, a] * system[a, c]
        for a in range(p - 1, -1, -1):
            for b in range(a + 1, p):
                system[a, p] -= system[a, b] * system[b, p]
            system[a, p] /= system[a, a]
            largest = max(largest, abs(system[a, p]) / longest)
        for a in range(p):
            beta[a] += system[a, p] / largest
        done = gain < 0.01 and largest == 1.0  # the step just taken leaves about a hundredth of a standard error
    return False


@njit(cache=True, nogil=True)
def density_and_gradient(
    row: Array,
    low: Array,
    high: Array,
    before: Array,
    after: Array,
    factor: Array,
    width: Array,
    opens: Array,
    columns: Array,
    log_weight: Array,
    score: Array,
    count: Array,
    floor: Array,
    prior: Array,
    beta: Array,
) -> tuple[float, Array]:
    """The log marginal density, for `Spans` whose cells run through the model's one or more times.

    `columns` is the transposed design and `count` each cell's events plus the levels' prior shape. `floor` is
    added to each cell's exposure.
    """
    (p, n), cells, size = columns.shape, len(count), len(width)
    risk, value, gradient = log_weight.copy(), 0.0, np.empty(p)
    for a in range(p):
        for i in range(n):
            risk[i] += columns[a, i] * beta[a]
    for i in range(n):
        risk[i] = math.exp(risk[i])
    steps, ends, totals = np.zeros(size + 1), np.zeros(size + 1), floor.copy()
    for s in range(len(row)):
        amount = risk[row[s]] * factor[s]
        ends[low[s]] -= amount * before[s]
        ends[high[s]] += amount * after[s]
        if high[s] > low[s]:
            steps[high[s] - 1] += amount
            if not opens[low[s]]:
                steps[low[s] - 1] -= amount
    for c in range(size - 1, -1, -1):
        steps[c] += 0.0 if opens[c + 1] else steps[c + 1]
        totals[c % cells] += width[c] * steps[c] + ends[c]
    for k in range(cells):
        if not 0 < totals[k] < np.inf:
            return -np.inf, np.zeros(p)
        value -= count[k] * math.log(totals[k])
    levels, running, expected = np.zeros(size + 1), np.zeros(size + 1), np.zeros(n)
    for c in range(size):
        levels[c] = count[c % cells] / totals[c % cells]
        running[c + 1] = running[c] + width[c] * levels[c]
    for s in range(len(row)):
        rise = running[high[s]] - running[low[s]] + after[s] * levels[high[s]] - before[s] * levels[low[s]]
        expected[row[s]] += rise * factor[s] * risk[row[s]]
    for a in range(p):
        gap, spread = beta[a] - prior[0, a], prior[2, a] * prior[1, a] * prior[1, a]
        value += score[a] * beta[a] - (prior[2, a] + 1) / 2 * math.log1p(gap * gap / spread)
        slope = score[a] - (prior[2, a] + 1) * gap / (spread + gap * gap)
        for i in range(n):
            slope -= columns[a, i] * expected[i]
        gradient[a] = slope
    return value, gradient
