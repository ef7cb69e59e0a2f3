"""Each cell's risk-weighted exposure and its gradient, when coefficients change by period and groups have frailties.

A row's log risk is `log_weight + design' b + frailty[group] + changing' change[period]`. All but the last term is
computed once for all the episodes of a row, its *base*. A *piece* is one span of one episode. Pieces with the same span
lie together, so most of the work is long vectorised loops: one exponential for each episode, and none for each cell.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from bayesgof.core.exponential import exponentiate
from bayesgof.core.rows import Array
from bayesgof.core.span_kernels import add_integrals, add_totals
from bayesgof.core.spans import Exposure
from bayesgof.core.vectors import add_multiple, dot

_CHUNK = 1024  # exponentials at a time, so that they stay in the processor's nearest cache
_FAST = {"reassoc", "contract", "nsz"}


class Pieces(NamedTuple):
    """The first arguments of the kernels. The coefficients are b, the changes column by column, and the frailties."""

    design: Array  # (p, bases)
    log_weight: Array  # (bases,)
    group: Array  # (bases,), or empty
    changing: Array  # (q, pieces)
    base: Array  # (pieces,)
    log_factor: Array  # (pieces,), or empty if all are zero
    first: Array  # (spans + 1,): where the pieces of each span begin
    period_first: Array  # (periods + 1,): where those of each period begin
    row: Array  # the fields of `Spans`, with each part's cells after those of the part before
    low: Array
    high: Array
    before: Array
    after: Array
    factor: Array
    width: Array
    opens: Array

    @classmethod
    def of(
        cls, exposure: Exposure, design: Array, log_weight: Array, group: Array, changing: Array, period: Array
    ) -> Pieces:
        """From arrays with an entry for each row of the `exposure`. `group` is empty if there is no frailty."""
        spans = exposure.end_to_end()
        own_period = period[spans.row]
        exposed = np.flatnonzero((spans.high > spans.low) | (spans.after != spans.before))
        keys = [key[exposed] for key in (spans.after, spans.before, spans.high, spans.low, own_period)]
        by_span = np.lexsort(keys)
        order = exposed[by_span]
        begins_span = np.append(True, np.any([np.diff(key[by_span]) != 0 for key in keys], axis=0))
        distinct = order[begins_span]

        begins_base = (np.diff(design, axis=0) != 0).any(axis=1) | (np.diff(log_weight) != 0)
        if len(group):
            begins_base |= np.diff(group) != 0
        begins_base = np.append(True, begins_base)
        log_factor = np.log(spans.factor[order])
        return cls(
            design=np.ascontiguousarray(design[begins_base].T),
            log_weight=log_weight[begins_base],
            group=(group[begins_base] if len(group) else group).astype(np.uint32),
            changing=np.ascontiguousarray(changing[spans.row[order]].T),
            base=(np.cumsum(begins_base) - 1)[spans.row[order]].astype(np.uint32),
            log_factor=log_factor if log_factor.any() else np.empty(0),
            first=np.append(np.flatnonzero(begins_span), len(order)),
            period_first=np.searchsorted(own_period[order], np.arange(period.max() + 2)),
            row=np.arange(len(distinct)),
            low=spans.low[distinct],
            high=spans.high[distinct],
            before=spans.before[distinct],
            after=spans.after[distinct],
            factor=np.ones(len(distinct)),
            width=spans.width,
            opens=spans.opens,
        )


@njit(cache=True, nogil=True, fastmath=_FAST)
def risk_totals(pieces: Pieces, coefficients: Array, n_cells: int) -> tuple[Array, Array]:
    """The total (cells,) in each cell, and the risk of each piece."""
    risk = _risks(pieces, coefficients)
    by_span = np.empty((len(pieces.row), 1))
    for s in range(len(by_span)):
        own = risk[pieces.first[s] : pieces.first[s + 1]]
        total = 0.0
        for j in range(len(own)):
            total += own[j]
        by_span[s, 0] = total
    by_part = np.zeros((len(pieces.width), 1))
    _span_totals(pieces, by_span, by_part)
    totals = np.zeros(n_cells)
    for c in range(len(by_part)):
        totals[c % n_cells] += by_part[c, 0]
    return totals, risk


@njit(cache=True, nogil=True, fastmath=_FAST)
def totals_gradient(pieces: Pieces, risk: Array, levels: Array, size: int) -> Array:
    """The gradient (size,) of `levels @ totals` in the coefficients. The `risk` of each piece is overwritten."""
    by_part = np.empty((len(pieces.width), 1))
    for c in range(len(by_part)):
        by_part[c, 0] = levels[c % len(levels)]
    baseline = np.zeros((len(pieces.row), 1))
    _span_integrals(pieces, by_part, baseline)

    # Each piece's risk becomes its expected events, which are summed by base.
    by_base = np.zeros(len(pieces.log_weight))
    for s in range(len(baseline)):
        own = risk[pieces.first[s] : pieces.first[s + 1]]
        base = pieces.base[pieces.first[s] : pieces.first[s + 1]]
        level = baseline[s, 0]
        for j in range(len(own)):
            own[j] *= level
            by_base[base[j]] += own[j]

    gradient = np.zeros(size)
    p = len(pieces.design)
    for column in range(p):
        gradient[column] = dot(pieces.design[column], by_base)
    n_periods = len(pieces.period_first) - 1
    for column in range(len(pieces.changing)):
        for k in range(n_periods):
            within = slice(pieces.period_first[k], pieces.period_first[k + 1])
            gradient[p + column * n_periods + k] = dot(pieces.changing[column, within], risk[within])
    on_frailties = gradient[p + len(pieces.changing) * n_periods :]
    for i in range(len(pieces.group)):
        on_frailties[pieces.group[i]] += by_base[i]
    return gradient


@njit(cache=True, nogil=True)
def integrated_density(
    arrays: tuple, to_changes: Array, score: Array, count: Array, floor: Array, prior: Array, theta: Array
) -> tuple[float, Array]:
    """`score' theta - count' log(floor + totals)` plus the t priors of the first parameters, and its gradient.

    `theta` holds the coefficients, but with weights that `to_changes` turns into the changes. `arrays` are the
    `Pieces` as a plain tuple, which Numba takes in much sooner.
    """
    pieces = Pieces(*arrays)
    coefficients = with_changes(theta, len(pieces.design), to_changes)
    totals, risk = risk_totals(pieces, coefficients, len(count))
    value = dot(score, theta)
    levels = np.empty(len(count))
    for c in range(len(count)):
        total = floor[c] + totals[c]
        if not total > 0:
            return -np.inf, theta
        value -= count[c] * math.log(total)
        levels[c] = count[c] / total
    on_coefficients = totals_gradient(pieces, risk, levels, len(coefficients))
    gradient = score - with_changes(on_coefficients, len(pieces.design), to_changes.T)

    for j in range(prior.shape[1]):
        gap = theta[j] - prior[0, j]
        width = prior[2, j] * prior[1, j] ** 2
        value -= (prior[2, j] + 1) / 2 * math.log1p(gap**2 / width)
        gradient[j] -= (prior[2, j] + 1) * gap / (width + gap**2)
    return value, gradient


@njit(cache=True, nogil=True, fastmath=_FAST)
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


@njit(cache=True, nogil=True, fastmath=_FAST)
def _risks(pieces: Pieces, coefficients: Array) -> Array:
    p = len(pieces.design)
    n_periods = len(pieces.period_first) - 1
    eta = pieces.log_weight.copy()
    for column in range(p):
        add_multiple(eta, coefficients[column], pieces.design[column])
    frailties = coefficients[p + len(pieces.changing) * n_periods :]
    for i in range(len(pieces.group)):
        eta[i] += frailties[pieces.group[i]]

    risk = np.empty(len(pieces.base))
    powers = np.empty(_CHUNK, np.int64)
    scales = powers.view(np.float64)
    for k in range(n_periods):
        for low in range(pieces.period_first[k], pieces.period_first[k + 1], _CHUNK):
            chunk = slice(low, min(low + _CHUNK, pieces.period_first[k + 1]))
            own = risk[chunk]
            base = pieces.base[chunk]
            for j in range(len(own)):
                own[j] = eta[base[j]]
            for column in range(len(pieces.changing)):
                add_multiple(own, coefficients[p + column * n_periods + k], pieces.changing[column, chunk])
            if len(pieces.log_factor):
                add_multiple(own, 1.0, pieces.log_factor[chunk])
            exponentiate(own, powers, scales)
    return risk


@njit(cache=True, nogil=True, fastmath=False)  # the span kernels keep their rounding errors, so must not be reordered
def _span_totals(p: Pieces, values: Array, out: Array) -> None:
    add_totals(p.row, p.low, p.high, p.before, p.after, p.factor, p.width, p.opens, values, out)


@njit(cache=True, nogil=True, fastmath=False)
def _span_integrals(p: Pieces, levels: Array, out: Array) -> None:
    add_integrals(p.row, p.low, p.high, p.before, p.after, p.factor, p.width, p.opens, levels, out)
