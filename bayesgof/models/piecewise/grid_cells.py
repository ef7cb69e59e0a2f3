"""Sums of a piecewise-constant hazard over groups of rows, up to the times of a grid."""

from dataclasses import replace

import numpy as np

from bayesgof.core.estimators import CensoringCurve
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, Rows, indicators
from bayesgof.core.spans import search_strata


class GridCells:
    """The intervals cut again at the grid times, separately for each group within each stratum.

    `exposure` is the rows' time at risk in these cells, and `source` the interval that each cell is part of.
    """

    def __init__(
        self,
        intervals: Intervals,
        rows: Rows,
        group: Array,
        n_groups: int,
        grid: Array,
        curve: CensoringCurve | None = None,
    ) -> None:
        pairs, pair_of_row = np.unique(rows.stratum * n_groups + group, return_inverse=True)
        strata, groups = np.divmod(pairs, n_groups)
        cells = Intervals.from_cuts([np.union1d(intervals.cuts(stratum), grid[grid > 0]) for stratum in strata])
        self.exposure = cells.exposure(replace(rows, stratum=pair_of_row), curve)
        self.source = search_strata(intervals.right, intervals.edges, strata[cells.stratum], cells.left, inclusive=True)
        self._n_intervals = len(intervals)
        # The last place of each group takes what comes after the grid.
        self._shape = (n_groups, len(grid) + 1)
        self._place = groups[cells.stratum] * (len(grid) + 1) + np.searchsorted(grid, cells.right)

    def gather(self, values: Array) -> Array:
        """From amounts (draws, cells) to running totals (draws, groups, times)."""
        order = np.argsort(self._place, kind="stable")
        places, first = np.unique(self._place[order], return_index=True)
        total = np.zeros((len(values), self._shape[0] * self._shape[1]))
        total[:, places] = np.add.reduceat(values[:, order], first, axis=1)
        return np.cumsum(total.reshape(-1, *self._shape)[:, :, :-1], axis=2)

    def by_interval(self, values: Array) -> Array:
        """From amounts (draws, cells) to their sums (draws, intervals)."""
        return values @ indicators(self.source, self._n_intervals).T

    def gather_by_interval(self, values: Array) -> Array:
        """From amounts (cells,) to the running totals (intervals, groups, times) of each interval's own."""
        n_places = self._shape[0] * self._shape[1]
        total = np.bincount(self.source * n_places + self._place, values, self._n_intervals * n_places)
        return np.cumsum(total.reshape(-1, *self._shape)[:, :, :-1], axis=2)
