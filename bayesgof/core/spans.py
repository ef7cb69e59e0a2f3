"""Sums over risk sets and time intervals in O(rows + cells), and their transposes.

A *cell* is an event time or an interval of a piecewise baseline. Cells are numbered stratum by stratum, in time
order. A *span* is the consecutive cells that a row covers. A *run* is a stretch of cells that no span crosses into or
out of: a stratum, or part of one. Each sum notes where the spans begin and end, and then takes a cumulative sum along
each run, so no rows-by-cells table is ever built. The loops are in `span_kernels`.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bayesgof.core import span_kernels
from bayesgof.core.rows import Array, batches, plain

_WORTH_SORTING = 1000


class Spans(NamedTuple):
    """Span s gives row `row[s]` the amount `width[c]` in cells `low[s] <= c < high[s]`.

    It has `before[s]` less in cell `low[s]` and `after[s]` more in cell `high[s]`, and all of it is multiplied
    by `factor[s]`. `opens` (cells + 1,) marks the first cell of each run, and the end of the last.
    """

    row: Array
    low: Array
    high: Array
    before: Array
    after: Array
    factor: Array
    width: Array
    opens: Array

    @classmethod
    def of_whole_cells(
        cls, row: Array, low: Array, high: Array, width: Array, opens: Array, factor: Array | None = None
    ) -> "Spans":
        """Spans that cover no cell in part. The factors are one unless given."""
        zero = np.zeros(len(row))
        factor = np.ones(len(row)) if factor is None else factor
        return cls(row=row, low=low, high=high, before=zero, after=zero, factor=factor, width=width, opens=opens)

    def take(self, which: slice | Array) -> "Spans":
        """Some of the spans, over the same cells."""
        return self._replace(**{name: getattr(self, name)[which] for name in _SPAN_FIELDS})

    def joined(self, other: "Spans") -> "Spans":
        """These spans and then those of `other`, which lie over the same cells."""
        return self._replace(**{name: np.append(getattr(self, name), getattr(other, name)) for name in _SPAN_FIELDS})


_SPAN_FIELDS = ("row", "low", "high", "before", "after", "factor")  # the fields with an entry for each span


class Lookups(NamedTuple):
    """Sparse terms of a linear predictor: row i adds `factor[i, j] * entries[:, index[i, j]]` for each j."""

    index: Array  # type: ignore[assignment]
    factor: Array
    entries: Array  # (draws, entries)

    def take(self, which: slice) -> "Lookups":
        """Some of the draws."""
        return self._replace(entries=self.entries[which])


@dataclass(frozen=True)
class Exposure:
    """The matrix `Y[row, cell]` of time at risk, held as one or more sets of spans."""

    parts: tuple[Spans, ...]
    n_rows: int

    @property
    def n_cells(self) -> int:
        return len(self.parts[0].width)

    def end_to_end(self) -> Spans:
        """All the parts as one set of spans, with each part's cells after those of the part before."""
        shifted = [
            part._replace(low=part.low + k * self.n_cells, high=part.high + k * self.n_cells)
            for k, part in enumerate(self.parts)
        ]
        fields = {name: np.concatenate([getattr(part, name) for part in shifted]) for name in (*_SPAN_FIELDS, "width")}
        return Spans(**fields, opens=np.concatenate([*(part.opens[:-1] for part in shifted), [True]]))

    def totals(self, values: Array) -> Array:
        """`Y' values`: from (rows,) or (rows, k) to (cells,) or (cells, k)."""
        columns = _columns(values)
        total = np.zeros((self.n_cells, columns.shape[1]))
        for part in self.parts:
            span_kernels.add_totals(*part, columns, total, np.zeros((*total.shape, 2)))
        return total if values.ndim > 1 else total[:, 0]

    def integrate(self, levels: Array) -> Array:
        """`Y levels`: from (cells,) or (cells, k) to (rows,) or (rows, k)."""
        columns = _columns(levels)
        total = np.zeros((self.n_rows, columns.shape[1]))
        for part in self.parts:
            span_kernels.add_integrals(*part, columns, total, np.zeros((*columns.shape, 2)))
        return total if levels.ndim > 1 else total[:, 0]

    def risk_totals(self, x: Array, log_weight: Array, beta: Array, lookups: Lookups | None = None) -> Array:
        """`Y' exp(x beta + log_weight + lookups)` for a batch `beta` (draws, p), as (draws, cells)."""
        total = np.zeros((self.n_cells, len(beta)))
        predictor = predictor_for_kernels(x, log_weight, beta, lookups)
        for part in self.parts:
            changes = np.zeros_like(total)
            # Rounding errors matter only if some span starts late. An empty array tells the kernels to skip them.
            errors = changes[:0] if part.opens[part.low].all() else np.zeros_like(total)
            for some in batches(len(part.row), len(beta), budget=20_000_000):  # Ctrl-C is heard between calls
                span_kernels.scatter_risks(*part.take(some), *predictor, changes, errors, total)
            span_kernels.accumulate_risks(part.width, part.opens, changes, errors, total)
        return np.maximum(total, 0.0).T


def predictor_for_kernels(x: Array, offset: Array, beta: Array, lookups: Lookups | None) -> tuple[Array, ...]:
    """`x beta + offset + lookups` for a batch `beta` (draws, p), as the five arrays that the kernels take."""
    if lookups is None:
        lookups = Lookups(np.empty((len(x), 0), dtype=np.int64), np.empty((len(x), 0)), beta[:, :0])
    coefficients = np.ascontiguousarray(np.hstack([beta, lookups.entries]).T)
    index = np.ascontiguousarray(lookups.index + beta.shape[1])
    return _columns(x), np.ascontiguousarray(_columns(offset)[:, 0]), index, _columns(lookups.factor), coefficients


def _columns(values: Array) -> Array:
    """`values` as the two-dimensional array of floats that the kernels take."""
    columns = np.asarray(values, dtype=float)
    return plain(columns[:, None] if columns.ndim == 1 else columns)[0]


def stratum_openings(edges: Array) -> Array:
    """Mark the first cell of each stratum, where stratum s holds cells `edges[s]` up to `edges[s + 1]`."""
    opens = np.zeros(edges[-1] + 1, dtype=bool)
    opens[edges] = True
    return opens


def separate_runs(opens: Array, first: Array, last: Array) -> Array:
    """Also open a run at each cell that no span enters from the one before; spans touch cells `first` to `last`.

    Where follow-up is split for everybody at once, risks on the two sides can differ by any factor. Sums that start
    afresh there keep the rounding errors of one side out of the other.
    """
    wide = first < last
    begin_crossing = np.bincount(first[wide] + 1, minlength=len(opens))
    end_crossing = np.bincount(last[wide] + 1, minlength=len(opens))
    n_crossing = np.cumsum(begin_crossing - end_crossing)
    return opens | (n_crossing == 0)


def _search(values: Array, times: Array, side: Literal["left", "right"]) -> Array:
    """As `numpy.searchsorted`. Many times are sorted first, which costs less than searching for them at random."""
    if np.ndim(times) != 1 or min(len(values), len(times)) < _WORTH_SORTING:
        return np.searchsorted(values, times, side=side)
    order = np.argsort(times)
    places = np.empty(len(times), dtype=np.intp)
    places[order] = np.searchsorted(values, times[order], side=side)
    return places


def search_strata(values: Array, edges: Array, stratum: Array, times: Array, inclusive: bool) -> Array:
    """For each time, the first cell of its stratum whose value is above it (`inclusive`) or not below it."""
    if len(edges) == 2:
        return _search(values, times, "right" if inclusive else "left")
    stratum, times = np.broadcast_arrays(stratum, times)
    # Fresh copies are all of one type to Numba, so the kernel is compiled once.
    copies = np.array(values), np.array(edges), np.array(stratum), np.array(times, dtype=float)
    return span_kernels.search(*copies, inclusive)
