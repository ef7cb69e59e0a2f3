"""Hazards that are constant on intervals: proportional (Cox, Fine-Gray) and additive (Aalen)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.estimators import CensoringCurve
from bayesgof.core.one_draw import hazard_or_time
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, Rows, batches, plain
from bayesgof.core.spans import Exposure, search_strata
from bayesgof.models.hazard import Hazard

TINY = 1e-300
# A late row of `x:period` would have had a huge hazard in earlier periods; past this, subtracting it loses digits.
SWAMPING = 1e6


@dataclass(frozen=True, eq=False)
class ProportionalHazard(Hazard):
    """`levels[k] exp((x - centre) beta + offset - shift)`; with `curve`, a subdistribution hazard."""

    intervals: Intervals
    levels: Array
    beta: Array
    centre: Array
    shift: float
    curve: CensoringCurve | None = None

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.levels)

    def take(self, which: slice | Array) -> ProportionalHazard:
        return replace(self, levels=self.levels[which], beta=self.beta[which])

    @cached_property
    def _before(self) -> Array:
        return self.intervals.accumulate(self.levels)

    def _log_risk(self, rows: Rows) -> Array:
        return np.minimum(self.beta @ (rows.x - self.centre).T + (rows.offset - self.shift), 600.0)

    def _baseline(self, stratum: Array, times: Array) -> Array:
        k = self.intervals.locate(stratum, times)
        return self._before.take(k, axis=1) + self.levels.take(k, axis=1) * (times - self.intervals.left[k])

    def _on_one_draw(self, rows: Rows, values: Array, inverse: bool) -> Array:
        own = plain(self.intervals.left, self.intervals.edges, self.levels[0], self.beta[0], self.centre)
        return hazard_or_time(*own, self.shift, *plain(rows.x, rows.offset, rows.stratum, values), inverse)

    def cumulative(self, rows: Rows, times: Array) -> Array:
        if self.size == 1:
            return self._on_one_draw(rows, times, False)[None]
        return self._baseline(rows.stratum, times) * np.exp(self._log_risk(rows))

    def log_rate(self, rows: Rows, times: Array) -> Array:
        level = self.levels[:, self.intervals.locate(rows.stratum, times)]
        return np.log(np.maximum(level, TINY)) + self._log_risk(rows)

    def _integrated(self, rows: Rows, curve: CensoringCurve | None = None) -> Array:
        return self.intervals.exposure(rows, curve).integrate(self.levels.T).T * np.exp(self._log_risk(rows))

    def accumulated(self, rows: Rows) -> Array:
        if not rows.has_entry:
            return self.cumulative(rows, rows.stop)
        entry = self.at_entry(rows)
        return self._integrated(rows) if entry.max() > SWAMPING else self.cumulative(rows, rows.stop) - entry

    def intensity(self, rows: Rows) -> Array:
        return self.accumulated(rows) if self.curve is None else self._integrated(rows, self.curve)

    def paths(self, rows: Rows, grid: Array) -> Array:
        if self.size > 1:
            return super().paths(rows, grid)
        if self.at_entry(rows).max() > SWAMPING:
            cut_short = (rows.ending(np.clip(time, rows.start, rows.stop), rows.event) for time in grid)
            return np.column_stack([self._integrated(part)[0] for part in cut_short])
        strata, place = np.unique(rows.stratum, return_inverse=True)
        on_grid = self._baseline(np.repeat(strata, len(grid)), np.tile(grid, len(strata))).reshape(len(strata), -1)
        low, high = (self._baseline(rows.stratum, times).T for times in (rows.start, rows.stop))
        return (np.clip(on_grid[place], low, high) - low) * np.exp(self._log_risk(rows)).T

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        cells = _Cells(self.intervals, rows, group, n_groups, grid, self.curve)
        x, log_weight = rows.x - self.centre, np.log(rows.weight) + rows.offset - self.shift
        parts = []
        for some in batches(self.size, len(cells.source)):
            parts.append(
                cells.gather(
                    cells.exposure.risk_totals(x, log_weight, self.beta[some]) * self.levels[some][:, cells.source]
                )
            )
        return np.concatenate(parts)

    def inverse(self, rows: Rows, target: Array) -> Array:
        return self._on_one_draw(rows, target, True)


@dataclass(frozen=True, eq=False)
class AdditiveHazard(Hazard):
    """`slopes[k, 0] + (x - centre) slopes[k, 1:]`, with `slopes` of shape (draws, intervals, 1 + p)."""

    intervals: Intervals
    slopes: Array
    centre: Array

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.slopes)

    def take(self, which: slice | Array) -> AdditiveHazard:
        return replace(self, slopes=self.slopes[which])

    @cached_property
    def _before(self) -> Array:
        return self.intervals.accumulate(self.slopes.swapaxes(1, 2)).swapaxes(1, 2)

    def _design(self, rows: Rows) -> Array:
        return np.column_stack([np.ones(len(rows)), rows.x - self.centre])

    def _apply(self, values: Array, k: Array, design: Array) -> Array:
        return np.sum([values[:, k, j] * column for j, column in enumerate(design.T)], axis=0)

    def cumulative(self, rows: Rows, times: Array) -> Array:
        k, design = self.intervals.locate(rows.stratum, times), self._design(rows)
        return self._apply(self._before, k, design) + self._apply(self.slopes, k, design) * (
            times - self.intervals.left[k]
        )

    def log_rate(self, rows: Rows, times: Array) -> Array:
        k = self.intervals.locate(rows.stratum, times)
        return np.log(np.maximum(self._apply(self.slopes, k, self._design(rows)), TINY))

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        cells = _Cells(self.intervals, rows, group, n_groups, grid)
        totals = cells.exposure.totals(self._design(rows) * rows.weight[:, None])
        return cells.gather(self._apply(self.slopes, cells.source, totals))

    def inverse(self, rows: Rows, target: Array) -> Array:
        design, own = self._design(rows), np.arange(len(rows))
        before = design @ self._before[0].T
        k = np.maximum((before < target[:, None]).sum(axis=1) - 1, 0)
        rate = np.maximum((design * self.slopes[0, k]).sum(axis=1), TINY)
        with np.errstate(over="ignore"):
            return self.intervals.left[k] + (target - before[own, k]) / rate


class _Cells:
    """Intervals cut again at the grid times, with a lane for each group within each stratum."""

    def __init__(
        self,
        intervals: Intervals,
        rows: Rows,
        group: Array,
        n_groups: int,
        grid: Array,
        curve: CensoringCurve | None = None,
    ) -> None:
        pairs, lane = np.unique(rows.stratum * n_groups + group, return_inverse=True)
        fine = Intervals.from_cuts([np.union1d(intervals.cuts(pair // n_groups), grid[grid > 0]) for pair in pairs])
        self.exposure: Exposure = fine.exposure(replace(rows, stratum=lane), curve)
        pair = pairs[fine.stratum]
        self.source = search_strata(intervals.right, intervals.edges, pair // n_groups, fine.left, inclusive=True)
        self.shape = n_groups, len(grid) + 1
        self.target = pair % n_groups * (len(grid) + 1) + np.searchsorted(grid, fine.right)

    def gather(self, values: Array) -> Array:
        """From amounts (draws, cells) to running totals (draws, groups, times)."""
        order = np.argsort(self.target, kind="stable")
        targets, first = np.unique(self.target[order], return_index=True)
        total = np.zeros((len(values), self.shape[0] * self.shape[1]))
        total[:, targets] = np.add.reduceat(values[:, order], first, axis=1)
        return np.cumsum(total.reshape(-1, *self.shape)[:, :, :-1], axis=2)
