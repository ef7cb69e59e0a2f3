"""Each cell's risk-weighted exposure and its gradient, when coefficients change by period and groups have frailties.

A row's log risk is `log_weight + design' b + frailty[group] + changing' change[period]`. All but the last term is
computed once for all the episodes of a row, its *base*. `Pieces` lays the data out so that the rest is long vectorised
loops, with one exponential for each episode and none for each cell.
"""

import math

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.episode_blocks import LONGEST_BLOCK, Pieces
from bayesgof.core.rows import Array
from bayesgof.core.span_kernels import add_integrals, add_totals
from bayesgof.core.vector_math import add_multiple, dot, exponentiate

_FAST = {"reassoc", "contract", "nsz"}


@step(allocates=True, fastmath=_FAST)
def _risk_totals(pieces: Pieces, coefficients: Array, n_cells: int) -> tuple[Array, Array]:
    """The total (cells,) in each cell, and the risk of each piece."""
    eta = _by_base(pieces, coefficients)
    changes = coefficients[len(pieces.design) :]
    risk = np.empty(pieces.first[-1])
    powers = np.empty(LONGEST_BLOCK, np.int64)
    scales = powers.view(np.float64)
    by_block = np.empty((len(pieces.low), 1))
    by_part = np.zeros((len(pieces.width), 1))
    for s in range(len(by_block)):
        own = slice(pieces.first[s], pieces.first[s + 1])
        block = risk[own]
        bases = slice(pieces.base[s], pieces.base[s] + len(block))
        block.fill(0.0)
        add_multiple(block, 1.0, eta[bases])
        for column in range(len(pieces.changing)):
            add_multiple(block, changes[column * pieces.n_periods + pieces.period[s]], pieces.changing[column, bases])
        if len(pieces.log_factor):
            add_multiple(block, 1.0, pieces.log_factor[own])
        exponentiate(block, powers, scales)

        total = 0.0
        for j in range(len(block)):
            total += block[j]
        by_block[s, 0] = total
        if pieces.has_ends[s]:
            by_part[pieces.low[s], 0] -= dot(block, pieces.before[own])
            by_part[min(pieces.high[s], len(by_part) - 1), 0] += dot(block, pieces.after[own])

    _add_whole_cells(pieces, by_block, by_part)
    totals = np.zeros(n_cells)
    for c in range(len(by_part)):
        totals[c % n_cells] += by_part[c, 0]
    return totals, risk


@step(allocates=True, fastmath=_FAST)
def _totals_gradient(pieces: Pieces, risk: Array, levels: Array, size: int) -> Array:
    """The gradient (size,) of `levels @ totals` in the coefficients. The `risk` of each piece may be overwritten."""
    by_part = np.empty((len(pieces.width), 1))
    for c in range(len(by_part)):
        by_part[c, 0] = levels[c % len(levels)]
    baseline = np.zeros((len(pieces.low), 1))
    _integrate_whole_cells(pieces, by_part, baseline)

    # A piece's expected events are its risk times the baseline over its span. They are summed by base and by period.
    gradient = np.zeros(size)
    p = len(pieces.design)
    by_base = np.zeros(len(pieces.log_weight))
    for s in range(len(baseline)):
        own = slice(pieces.first[s], pieces.first[s + 1])
        block = risk[own]
        bases = slice(pieces.base[s], pieces.base[s] + len(block))
        whole = baseline[s, 0]
        if pieces.has_ends[s]:
            before, after = pieces.before[own], pieces.after[own]
            first_level = levels[pieces.low[s] % len(levels)]
            last_level = levels[pieces.high[s] % len(levels)]
            for j in range(len(block)):
                block[j] *= whole - before[j] * first_level + after[j] * last_level
            whole = 1.0
        add_multiple(by_base[bases], whole, block)
        for column in range(len(pieces.changing)):
            place = p + column * pieces.n_periods + pieces.period[s]
            gradient[place] += whole * dot(block, pieces.changing[column, bases])

    for column in range(p):
        gradient[column] = dot(pieces.design[column], by_base)
    on_frailties = gradient[p + len(pieces.changing) * pieces.n_periods :]
    for i in range(len(pieces.group)):
        on_frailties[pieces.group[i]] += by_base[i]
    return gradient


@kernel
def risk_totals(arrays: tuple, coefficients: Array, n_cells: int) -> tuple[Array, Array]:
    """`_risk_totals`, for the `Pieces` as a plain tuple."""
    return _risk_totals(Pieces(*arrays), coefficients, n_cells)


@kernel
def totals_gradient(arrays: tuple, risk: Array, levels: Array, size: int) -> Array:
    """`_totals_gradient`, for the `Pieces` as a plain tuple."""
    return _totals_gradient(Pieces(*arrays), risk, levels, size)


@kernel
def integrated_density(
    arrays: tuple, to_changes: Array, score: Array, count: Array, floor: Array, prior: Array, theta: Array
) -> tuple[float, Array]:
    """`score' theta - count' log(floor + totals)` plus the t priors of the first parameters, and its gradient.

    `theta` holds the coefficients, but with weights that `to_changes` turns into the changes. `arrays` are the
    `Pieces` as a plain tuple, which Numba takes in much sooner.
    """
    pieces = Pieces(*arrays)
    coefficients = with_changes(theta, len(pieces.design), to_changes)
    totals, risk = _risk_totals(pieces, coefficients, len(count))
    value = dot(score, theta)
    levels = np.empty(len(count))
    for c in range(len(count)):
        total = floor[c] + totals[c]
        if not total > 0:
            return -np.inf, theta
        value -= count[c] * math.log(total)
        levels[c] = count[c] / total
    on_coefficients = _totals_gradient(pieces, risk, levels, len(coefficients))
    gradient = score - with_changes(on_coefficients, len(pieces.design), to_changes.T)

    for j in range(prior.shape[1]):
        gap = theta[j] - prior[0, j]
        width = prior[2, j] * prior[1, j] ** 2
        value -= (prior[2, j] + 1) / 2 * math.log1p(gap**2 / width)
        gradient[j] -= (prior[2, j] + 1) * gap / (width + gap**2)
    return value, gradient


@kernel(fastmath=_FAST)
def with_changes(values: Array, start: int, matrix: Array) -> Array:
    """`values`, with the stretch from `start` that is as long as the `matrix` is wide multiplied by it."""
    n_out, n_in = matrix.shape
    result = np.zeros(len(values) - n_in + n_out)
    for i in range(start):
        result[i] = values[i]
    for i in range(n_out):
        for j in range(n_in):
            result[start + i] += matrix[i, j] * values[start + j]
    for i in range(start + n_in, len(values)):
        result[i - n_in + n_out] = values[i]
    return result


@step(allocates=True, fastmath=_FAST)
def _by_base(pieces: Pieces, coefficients: Array) -> Array:
    """The part of the log risk that all of a base's episodes share."""
    p = len(pieces.design)
    eta = pieces.log_weight.copy()
    for column in range(p):
        add_multiple(eta, coefficients[column], pieces.design[column])
    frailties = coefficients[p + len(pieces.changing) * pieces.n_periods :]
    for i in range(len(pieces.group)):
        eta[i] += frailties[pieces.group[i]]
    return eta


@step(fastmath=False)  # the span kernels keep their rounding errors, so must not be reordered
def _add_whole_cells(p: Pieces, values: Array, out: Array) -> None:
    add_totals(p.number, p.low, p.high, p.zeros, p.zeros, p.ones, p.width, p.opens, values, out)


@step(fastmath=False)
def _integrate_whole_cells(p: Pieces, levels: Array, out: Array) -> None:
    add_integrals(p.number, p.low, p.high, p.zeros, p.zeros, p.ones, p.width, p.opens, levels, out)
