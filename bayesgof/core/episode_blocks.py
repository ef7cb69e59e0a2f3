"""The layout of an exposure for the kernels of `risk_gradient`.

A *base* is a run of rows that differ only in their times, as the episodes of one of the user's rows do. A *piece* is
one span of one row. A *block* is pieces of consecutive bases that cover the same whole cells in the same period. With
the bases in order of entry and exit, most blocks are long.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.core.spans import Exposure, Spans

LONGEST_BLOCK = 1024  # so that a block stays in the processor's nearest cache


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
