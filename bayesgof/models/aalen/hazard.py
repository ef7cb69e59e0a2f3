"""An additive hazard whose coefficients are constant on intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, Rows
from bayesgof.models.hazard import TINY, Hazard
from bayesgof.models.piecewise.grid_cells import GridCells


@dataclass(frozen=True, eq=False)
class AdditiveHazard(Hazard):
    """`slopes[k, 0] + (x - centre) slopes[k, 1:]`, with `slopes` of shape (draws, intervals, 1 + p)."""

    intervals: Intervals
    slopes: Array
    centre: Array

    @property
    def size(self) -> int:
        return len(self.slopes)

    def take(self, which: slice | Array) -> AdditiveHazard:
        return replace(self, slopes=self.slopes[which])

    @cached_property
    def _before(self) -> Array:
        """The integrals of the slopes up to the start of each interval."""
        return self.intervals.accumulate(self.slopes.swapaxes(1, 2)).swapaxes(1, 2)

    def _design(self, rows: Rows) -> Array:
        return np.column_stack([np.ones(len(rows)), rows.x - self.centre])

    def cumulative(self, rows: Rows, times: Array) -> Array:
        k = self.intervals.locate(rows.stratum, times)
        design = self._design(rows)
        rate = _times_design(self.slopes, k, design)
        return _times_design(self._before, k, design) + rate * (times - self.intervals.left[k])

    def log_rate(self, rows: Rows, times: Array) -> Array:
        k = self.intervals.locate(rows.stratum, times)
        return np.log(np.maximum(_times_design(self.slopes, k, self._design(rows)), TINY))

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        cells = GridCells(self.intervals, rows, group, n_groups, grid)
        totals = cells.exposure.totals(self._design(rows) * rows.weight[:, None])
        return cells.gather(_times_design(self.slopes, cells.source, totals))

    def inverse(self, rows: Rows, target: Array) -> Array:
        design = self._design(rows)
        before = design @ self._before[0].T
        k = np.maximum((before < target[:, None]).sum(axis=1) - 1, 0)
        rate = np.maximum((design * self.slopes[0, k]).sum(axis=1), TINY)
        with np.errstate(over="ignore"):
            return self.intervals.left[k] + (target - before[np.arange(len(rows)), k]) / rate


def _times_design(values: Array, k: Array, design: Array) -> Array:
    """Each row of `design` times the `values` (draws, intervals, q) of its interval `k`: (draws, rows)."""
    return np.sum([values[:, k, j] * column for j, column in enumerate(design.T)], axis=0)
