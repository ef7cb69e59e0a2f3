"""The Poisson counts that stand for a fit's likelihood on its cells.

With exact times, each cell is a count. With brackets, a count is what one visit finds, and nothing is known of how the
hazard lay between two visits. So any weight is first *pooled*: averaged over the hazard since the last visit. A visit
that finds the event is a count with the same score and information as its chance, as for grouped times.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayesgof.core.grouped_likelihood import EventTerms
from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array, sum_by
from bayesgof.martingales.cells import Cells, Evaluated


@dataclass(frozen=True, kw_only=True, eq=False)
class Counts:
    """The weighted `observed` and `expected` events (counts,), and the row that is the `owner` of each.

    Attributes
    ----------
    ended, sharpness : array (events,)
        The count of each event; and the root of the information that it shows, which is one for an exact time.
    pooling : sparse array (counts, cells), optional
        The share of each count's hazard that lies in each cell.
    """

    cells: Cells
    owner: Array
    observed: Array
    expected: Array
    ended: Array
    sharpness: Array
    pooling: Any = None

    @classmethod
    def of(cls, cells: Cells, evaluated: Evaluated) -> Counts:
        if cells.rows.has_brackets:
            return cls._of_visits(cells, evaluated)
        return cls(
            cells=cells,
            owner=cells.owner,
            observed=np.bincount(cells.ended, cells.weight[cells.ended], len(cells)),
            expected=evaluated.lasted * cells.weight,
            ended=cells.ended,
            sharpness=np.ones(len(cells.ended)),
        )

    @classmethod
    def _of_visits(cls, cells: Cells, evaluated: Evaluated) -> Counts:
        """First the visits that found nothing, and then the events."""
        rows = cells.rows
        is_new = _follows_visit(cells)
        n_empty = int(is_new.sum())
        event_number = np.cumsum(rows.ended) - 1

        # An exact time is a bracket with no load, which lies in the row's last cell.
        in_bracket = evaluated.in_bracket + TINY * np.isin(np.arange(len(cells)), cells.ended)
        inside = np.flatnonzero((in_bracket > 0) & rows.ended[cells.owner])
        count = np.append(np.cumsum(is_new) - 1, n_empty + event_number[cells.owner[inside]])
        hazard = np.append(evaluated.lasted, in_bracket[inside])
        load = np.bincount(count, hazard)
        shares = hazard / np.maximum(load, TINY)[count]
        pooling = sparse.csr_array((shares, (count, np.append(np.arange(len(cells)), inside))), (len(load), len(cells)))

        terms = EventTerms.at(load[n_empty:])
        owner = np.append(cells.owner[is_new], np.flatnonzero(rows.ended))
        return cls(
            cells=cells,
            owner=owner,
            observed=np.append(np.zeros(n_empty), evaluated.surprise[cells.ended] - terms.second) * rows.weight[owner],
            expected=np.append(load[:n_empty], -terms.second) * rows.weight[owner],
            ended=np.arange(n_empty, len(load)),
            sharpness=np.sqrt(terms.first - terms.second),
            pooling=pooling,
        )

    def __len__(self) -> int:
        return len(self.owner)

    def pooled(self, columns: Array) -> Array:
        """From weights (cells, k) to those of the counts."""
        return columns if self.pooling is None else self.pooling.astype(columns.dtype) @ columns

    def pooled_rows(self, weights: Any) -> Any:
        """The same for sparse weights (k, cells)."""
        return weights if self.pooling is None else sparse.csr_array(weights @ self.pooling.T)

    def by_cell(self, values: Array) -> Array:
        """Amounts (counts,), shared out among the cells."""
        return values if self.pooling is None else values @ self.pooling

    def by_row(self, values: Array) -> Array:
        return sum_by(self.owner, values, len(self.cells.rows))


def _follows_visit(cells: Cells) -> Array:
    """Marks each row's first cell, and those at whose opening it was probably seen.

    Only the last visit before an event is recorded. The one before any visit is taken to be at the median opening of
    the brackets that close in the same period. That shapes the variance of a test, and not its score.
    """
    rows = cells.rows
    lower = rows.outcome.lower
    openings = rows.repeated(np.where(lower > rows.start, lower, 0.0))[rows.repeated(rows.ended)]
    found_in = np.searchsorted(cells.edges[1:-1], rows.event_times)

    # A row that was last seen free of the event in period j was also seen at edge k if `was_seen[j, k]`.
    was_seen = np.zeros((cells.n_periods, cells.n_periods), dtype=bool)
    for period in range(1, cells.n_periods):
        own = openings[found_in == period]
        edge = np.abs(cells.edges[: period + 1] - np.median(own)).argmin() if len(own) else None
        if edge is None:
            was_seen[period] = was_seen[period - 1]
        elif edge:
            was_seen[period] = was_seen[edge - 1]
            was_seen[period, edge] = True

    last_free = np.searchsorted(cells.edges[1:-1], lower)
    return was_seen[last_free[cells.owner], cells.period] | (np.diff(cells.owner, prepend=-1) > 0)
