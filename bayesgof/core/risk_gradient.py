"""Each cell's risk-weighted exposure and its gradient, when coefficients change by period and groups have frailties.

A row's log risk is `log_weight + design' b + frailty[group] + changing' change[period]`. All but the last term is
computed once for all the episodes of a row, its *base*. `Pieces` lays the data out so that the rest is long vectorised
loops, with one exponential for each episode and none for each cell.

A *base* is a run of rows that differ only in their times, as the episodes of one of the user's rows do. A *piece* is
one span of one row. A *block* is pieces of consecutive bases that cover the same whole cells in the same period. With
the bases in order of entry and exit, most blocks are long.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.rows import Array
from bayesgof.core.span_kernels import add_integrals, add_totals
from bayesgof.core.spans import Exposure, Spans
from bayesgof.core.vector_math import add_multiple, dot, exponentiate

LONGEST_BLOCK = 1024  # so that a block stays in the processor's nearest cache
_FAST = {"reassoc", "contract", "nsz"}


class Pieces(NamedTuple):
    """The coefficients are those of `design`, then each changing column's in each period, then the log frailties."""

    design: Array  # (p, bases)
    changing: Array  # (q, bases)
    log_weight: Array  # (bases,)
    group: Array  # (bases,), or empty
    n_periods: int
    before: Array  # (pieces,), as in `Spans`
    after: Array
    log_factor: Array  # (pieces,), or empty if all are zero
    first: Array  # (blocks + 1,): where the pieces of each block begin
    base: Array  # (blocks,): the first base
    period: Array
    has_ends: Array  # whether any piece covers part of a cell
    low: Array  # as in `Spans`, with each part's cells after those of the part before
    high: Array
    number: Array  # with the next two, what else the span kernels take of the blocks
    zeros: Array
    ones: Array
    width: Array  # (cells,), as in `Spans`
    opens: Array

    @classmethod
    def of(
        cls, exposure: Exposure, design: Array, changing: Array, log_weight: Array, group: Array, period: Array
    ) -> Pieces:
        """From arrays with an entry for each row of the `exposure`. `group` is empty if there is no frailty."""
        spans = _with_whole_cells_whole(exposure.end_to_end())
        spans = spans.take(np.flatnonzero((spans.high > spans.low) | (spans.after != spans.before)))
        base_of_row, row_of_base = _bases(spans, [design, changing, log_weight[:, None], group[:, None]], period)

        # Within a part and a period, the pieces go in the order of their bases.
        part = spans.low // exposure.n_cells
        spans = spans.take(np.lexsort((base_of_row[spans.row], period[spans.row], part)))
        base = base_of_row[spans.row]
        own_period = period[spans.row]
        place = np.arange(len(base))
        changes = [np.diff(key) != 0 for key in (spans.low, spans.high, own_period, base - place)]
        first = np.flatnonzero(np.append(True, np.any(changes, axis=0)) | (place % LONGEST_BLOCK == 0))

        log_factor = np.log(spans.factor)
        return cls(
            design=np.ascontiguousarray(design[row_of_base].T),
            changing=np.ascontiguousarray(changing[row_of_base].T),
            log_weight=log_weight[row_of_base],
            group=(group[row_of_base] if len(group) else group).astype(np.uint32),
            n_periods=int(period.max()) + 1,
            before=spans.before,
            after=spans.after,
            log_factor=log_factor if log_factor.any() else np.empty(0),
            first=np.append(first, len(base)),
            base=base[first],
            period=own_period[first],
            has_ends=np.logical_or.reduceat((spans.before != 0) | (spans.after != 0), first),
            low=spans.low[first],
            high=spans.high[first],
            number=np.arange(len(first)),
            zeros=np.zeros(len(first)),
            ones=np.ones(len(first)),
            width=spans.width,
            opens=spans.opens,
        )


def _with_whole_cells_whole(spans: Spans) -> Spans:
    """The same spans, with a last cell that is covered to its end counted among the whole ones."""
    last_width = np.append(spans.width, 0.0)[spans.high]
    is_whole = (spans.after == last_width) & (last_width > 0)
    before = np.where(np.abs(spans.before) < 1e-290, 0.0, spans.before)  # a first episode starts just below zero
    return spans._replace(high=spans.high + is_whole, after=np.where(is_whole, 0.0, spans.after), before=before)


def _bases(spans: Spans, columns: list[Array], period: Array) -> tuple[Array, Array]:
    """The base of each row and a row of each base, with the bases in order of their first cells and then their last."""
    begins = np.diff(period) <= 0
    for values in columns:
        if len(values):
            begins |= (np.diff(values, axis=0) != 0).any(axis=1)
    begins = np.append(True, begins)
    base = np.cumsum(begins) - 1

    first_cell = np.full(base[-1] + 1, len(spans.width))
    last_cell = np.zeros(base[-1] + 1, dtype=np.int64)
    np.minimum.at(first_cell, base[spans.row], spans.low)
    np.maximum.at(last_cell, base[spans.row], spans.high)
    order = np.lexsort((last_cell, first_cell))
    return np.argsort(order)[base], np.flatnonzero(begins)[order]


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


@step(allocates=True, fastmath=False)  # the span kernels keep their rounding errors, so must not be reordered
def _add_whole_cells(p: Pieces, values: Array, out: Array) -> None:
    changes = np.zeros((len(out), 1, 2))
    add_totals(p.number, p.low, p.high, p.zeros, p.zeros, p.ones, p.width, p.opens, values, out, changes)


@step(allocates=True, fastmath=False)
def _integrate_whole_cells(p: Pieces, levels: Array, out: Array) -> None:
    running = np.zeros((len(levels), 1, 2))
    add_integrals(p.number, p.low, p.high, p.zeros, p.zeros, p.ones, p.width, p.opens, levels, out, running)
