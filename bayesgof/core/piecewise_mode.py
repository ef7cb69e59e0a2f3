"""Compiled calls on the piecewise Cox marginal, for work that repeats them thousands of times."""

import math

import numpy as np
from numba import njit

from bayesgof.core.rows import Array


@njit(cache=True, nogil=True)
def find_mode(
    z: Array,
    offset: Array,
    weight: Array,
    event: Array,
    start: Array,
    stop: Array,
    low: Array,
    high: Array,
    left: Array,
    width: Array,
    opens: Array,
    shape: float,
    rate: float,
    prior: Array,
    beta: Array,
    levels: Array,
) -> bool:
    """Move `beta` to the mode, with gamma levels integrated out, and fill `levels` with their means there.

    Row i runs from interval `low[i]` to `high[i]`. `prior` holds the t priors' locations, scales and degrees of
    freedom. Returns whether Newton's method converged.
    """
    (n, p), cells = z.shape, len(left)
    count, score, risk = np.full(cells, shape), np.zeros(p), np.empty(n)
    for i in range(n):
        if event[i]:
            count[high[i]] += weight[i]
            for a in range(p):
                score[a] += weight[i] * z[i, a]
    done = p == 0
    for _ in range(60):
        columns = 1 if done else p + 1
        steps, sums = np.zeros((cells + 1, columns)), np.zeros((cells, columns))
        for i in range(n):
            eta, first, last = offset[i], low[i], high[i]
            for a in range(p):
                eta += z[i, a] * beta[a]
            risk[i] = weight[i] * math.exp(eta)
            before, after = start[i] - left[first], stop[i] - left[last]
            for a in range(columns):
                value = risk[i] * z[i, a - 1] if a else risk[i]
                steps[last, a] += value
                sums[last, a] += value * after
                if start[i] > 0:
                    steps[first, a] -= value
                    sums[first, a] -= value * before
        for k in range(cells - 1, -1, -1):
            for a in range(columns):
                if not opens[k + 1]:
                    sums[k, a] += width[k] * steps[k + 1, a]
                    steps[k, a] += steps[k + 1, a]
            sums[k, 0] = rate + max(sums[k, 0], 0.0)
            levels[k] = count[k] / sums[k, 0]
        if done:
            return True

        system, running = np.zeros((p, p + 1)), np.zeros(cells)  # the information, with the gradient beside it
        for k in range(cells):
            running[k] = 0.0 if opens[k] else running[k - 1] + width[k - 1] * levels[k - 1]
            for a in range(p):
                system[a, p] -= levels[k] * sums[k, a + 1]
                for b in range(a, p):
                    system[a, b] -= levels[k] * sums[k, a + 1] * sums[k, b + 1] / sums[k, 0]
        for i in range(n):
            first, last = low[i], high[i]
            rise = running[last] + levels[last] * (stop[i] - left[last])
            rise = risk[i] * (rise - running[first] - levels[first] * (start[i] - left[first]))
            for a in range(p):
                for b in range(a, p):
                    system[a, b] += rise * z[i, a] * z[i, b]
        for a in range(p):
            gap = beta[a] - prior[0, a]
            pull = (prior[2, a] + 1) / (prior[2, a] * prior[1, a] * prior[1, a] + gap * gap)
            system[a, a] += pull
            system[a, p] += score[a] - pull * gap
        gain, largest = 0.0, 1.0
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
            largest = max(largest, abs(system[a, p]))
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
    rate: float,
    prior: Array,
    beta: Array,
) -> tuple[float, Array]:
    """The log marginal density, for `Spans` whose cells run through the model's one or more times.

    `columns` is the transposed design and `count` each cell's events plus the levels' prior shape.
    """
    (p, n), cells, size = columns.shape, len(count), len(width)
    risk, value, gradient = log_weight.copy(), 0.0, np.empty(p)
    for a in range(p):
        for i in range(n):
            risk[i] += columns[a, i] * beta[a]
    for i in range(n):
        risk[i] = math.exp(risk[i])
    steps, ends, totals = np.zeros(size + 1), np.zeros(size + 1), np.full(cells, rate)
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
