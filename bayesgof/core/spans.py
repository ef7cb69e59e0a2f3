"""Sums over risk sets and time intervals in O(rows + cells), and their transposes.

A *cell* is an event time or an interval of a piecewise baseline. Cells are numbered stratum by stratum, in time
order; a stratum's run of cells is a *lane*. Each row covers a run of cells in its lane, so every sum is one
scatter and one cumulative sum. No rows-by-cells table is ever built.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from bayesgof.core.exponential import exponentiate
from bayesgof.core.rows import Array, batches, plain


class Spans(NamedTuple):
    """Span s gives row `row[s]` the amount `width[c]` in cells `low[s] <= c < high[s]`.

    It has `before[s]` less in cell `low[s]` and `after[s]` more in cell `high[s]`, and all of it is multiplied
    by `factor[s]`. `opens[c]` marks the first cell of a lane.
    """

    row: Array
    low: Array
    high: Array
    before: Array
    after: Array
    factor: Array
    width: Array
    opens: Array


@dataclass(frozen=True)
class Exposure:
    """The matrix `Y[row, cell]` of time at risk, held as one or more sets of spans."""

    parts: tuple[Spans, ...]
    n_rows: int

    @property
    def n_cells(self) -> int:
        return len(self.parts[0].width)

    def totals(self, values: Array) -> Array:
        """`Y' values`: from (rows,) or (rows, k) to (cells,) or (cells, k)."""
        columns = _columns(values)
        total = np.zeros((self.n_cells, columns.shape[1]))
        for part in self.parts:
            _totals(*part, columns, total)
        return total if values.ndim > 1 else total[:, 0]

    def integrate(self, levels: Array) -> Array:
        """`Y levels`: from (cells,) or (cells, k) to (rows,) or (rows, k)."""
        columns = _columns(levels)
        total = np.zeros((self.n_rows, columns.shape[1]))
        for part in self.parts:
            _integrate(*part, columns, total)
        return total if levels.ndim > 1 else total[:, 0]

    def risk_totals(self, x: Array, log_weight: Array, beta: Array) -> Array:
        """`Y' exp(x beta + log_weight)` for a batch `beta` (draws, p), as (draws, cells), a few rows at a time."""
        total = np.zeros((self.n_cells, len(beta)))
        coefficients, x, log_weight = np.ascontiguousarray(beta.T), _columns(x), _columns(log_weight)[:, 0]
        for part in self.parts:
            # As in `_totals`, rounding errors are carried, but only if some span starts late and needs it.
            steps = np.zeros_like(total)
            errors = steps[:0] if part.opens[part.low].all() else np.zeros_like(total)
            for some in batches(len(part.row), len(beta), budget=20_000_000):  # Ctrl-C is heard between calls
                spans = (array[some] for array in part[:6])
                _scatter(*spans, part.opens, x, np.ascontiguousarray(log_weight), coefficients, steps, errors, total)
            _accumulate(part.width, part.opens, steps, errors, total)
        return np.maximum(total, 0.0).T


def _columns(values: Array) -> Array:
    columns = np.asarray(values, dtype=float)
    return plain(columns[:, None] if columns.ndim == 1 else columns)[0]


def stratum_openings(edges: Array) -> Array:
    """Mark the first cell of each lane, where lane l holds cells `edges[l]` up to `edges[l + 1]`."""
    opens = np.zeros(edges[-1] + 1, dtype=bool)
    opens[edges] = True
    return opens


def separate_runs(opens: Array, first: Array, last: Array) -> Array:
    """Also open a lane at each cell that no span enters from the one before; spans touch cells `first` to `last`.

    Where follow-up is split for everybody at once, risks on the two sides can differ by any factor. Sums that start
    afresh there keep the rounding errors of one side out of the other.
    """
    wide = first < last
    crossing = np.bincount(first[wide] + 1, minlength=len(opens)) - np.bincount(last[wide] + 1, minlength=len(opens))
    return opens | (np.cumsum(crossing) == 0)


def search_strata(values: Array, edges: Array, lane: Array, times: Array, inclusive: bool) -> Array:
    """For each time, the first cell of its lane whose value is above it (`inclusive`) or not below it."""
    if len(edges) == 2:
        return np.searchsorted(values, times, side="right" if inclusive else "left")
    lane, times = np.broadcast_arrays(lane, times)
    return _search(np.array(values), np.array(edges), np.array(lane), np.array(times, dtype=float), inclusive)


@njit(cache=True, nogil=True)
def _search(values: Array, edges: Array, lane: Array, times: Array, inclusive: bool) -> Array:
    found = np.empty(len(times), np.int64)
    for i in range(len(times)):
        low, high = edges[lane[i]], edges[lane[i] + 1]
        while low < high:
            middle = (low + high) // 2
            if values[middle] < times[i] or (inclusive and values[middle] == times[i]):
                low = middle + 1
            else:
                high = middle
        found[i] = low
    return found


@njit(cache=True, nogil=True, inline="always")
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """A sum and its rounding error (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@njit(cache=True, nogil=True)
def _totals(
    row: Array, low: Array, high: Array, before: Array, after: Array, factor: Array, width: Array, opens: Array,
    values: Array, total: Array,
) -> None:  # fmt: skip
    # Late entrants are added and taken out again. Carrying the rounding errors keeps a huge late risk from
    # leaving its noise in the small sums of earlier cells.
    cells, k = total.shape
    steps, errors = np.zeros((cells + 1, k)), np.zeros((cells + 1, k))
    for s in range(len(row)):
        a, b = low[s], high[s]
        for j in range(k):
            value = values[row[s], j] * factor[s]
            if b > a:
                steps[b - 1, j], error = _two_sum(steps[b - 1, j], value)
                errors[b - 1, j] += error
                if not opens[a]:
                    steps[a - 1, j], error = _two_sum(steps[a - 1, j], -value)
                    errors[a - 1, j] += error
            if before[s] != 0:
                total[a, j] -= before[s] * value
            if after[s] != 0:
                total[b, j] += after[s] * value
    for c in range(cells - 1, -1, -1):
        for j in range(k):
            if not opens[c + 1]:
                steps[c, j], error = _two_sum(steps[c, j], steps[c + 1, j])
                errors[c, j] += error + errors[c + 1, j]
            total[c, j] += width[c] * (steps[c, j] + errors[c, j])


@njit(cache=True, nogil=True)
def _integrate(
    row: Array, low: Array, high: Array, before: Array, after: Array, factor: Array, width: Array, opens: Array,
    levels: Array, total: Array,
) -> None:  # fmt: skip
    cells, k = levels.shape
    running, errors = np.zeros((cells, k)), np.zeros((cells, k))
    for c in range(cells):
        for j in range(k):
            running[c, j] = width[c] * levels[c, j]
            if not opens[c]:
                running[c, j], error = _two_sum(running[c, j], running[c - 1, j])
                errors[c, j] = error + errors[c - 1, j]
    for s in range(len(row)):
        a, b = low[s], high[s]
        for j in range(k):
            value = 0.0
            if b > a:
                value = running[b - 1, j]
                if not opens[a]:
                    value = (value - running[a - 1, j]) + (errors[b - 1, j] - errors[a - 1, j])
            if before[s] != 0:
                value -= before[s] * levels[a, j]
            if after[s] != 0:
                value += after[s] * levels[b, j]
            total[row[s], j] += factor[s] * value


@njit(cache=True, nogil=True, fastmath={"contract", "nnan", "nsz"})
def _relative_risks(
    x: Array, i: int, start: float, coefficients: Array, out: Array, powers: Array, scales: Array
) -> None:
    """`exp(start + x[i] @ coefficients)`, in `out`."""
    for d in range(len(out)):
        out[d] = start
    for j in range(x.shape[1]):
        value = x[i, j]
        for d in range(len(out)):
            out[d] += value * coefficients[j, d]
    exponentiate(out, powers, scales)


@njit(cache=True, nogil=True)
def _scatter(
    row: Array, low: Array, high: Array, before: Array, after: Array, factor: Array, opens: Array, x: Array,
    log_weight: Array, coefficients: Array, steps: Array, errors: Array, total: Array,
) -> None:  # fmt: skip
    risk, powers = np.empty(coefficients.shape[1]), np.empty(coefficients.shape[1], np.int64)
    scales = powers.view(np.float64)
    for s in range(len(low)):
        _relative_risks(x, row[s], log_weight[row[s]], coefficients, risk, powers, scales)
        a, b = low[s], high[s]
        if b > a and not len(errors):
            _add(steps[b - 1], factor[s], risk)
        elif b > a:
            _add_exactly(steps[b - 1], errors[b - 1], factor[s], risk)
            if not opens[a]:
                _add_exactly(steps[a - 1], errors[a - 1], -factor[s], risk)
        if before[s] != 0:
            _add(total[a], -before[s] * factor[s], risk)
        if after[s] != 0:
            _add(total[b], after[s] * factor[s], risk)


@njit(cache=True, nogil=True)
def _accumulate(width: Array, opens: Array, steps: Array, errors: Array, total: Array) -> None:
    for c in range(len(width) - 1, -1, -1):
        if not opens[c + 1] and not len(errors):
            _add(steps[c], 1.0, steps[c + 1])
        elif not opens[c + 1]:
            _add_exactly(steps[c], errors[c], 1.0, steps[c + 1])
            _add(errors[c], 1.0, errors[c + 1])
        _add(total[c], width[c], steps[c])
        if len(errors):
            _add(total[c], width[c], errors[c])


@njit(cache=True, nogil=True, inline="always")
def _add_exactly(target: Array, errors: Array, amount: float, source: Array) -> None:
    for j in range(len(target)):
        target[j], error = _two_sum(target[j], amount * source[j])
        errors[j] += error


@njit(cache=True, nogil=True, inline="always")
def _add(target: Array, amount: float, source: Array) -> None:
    for j in range(len(target)):
        target[j] += amount * source[j]
