"""A proportional hazard whose baseline is constant on intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof import limits
from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.intervals import GridCells, Intervals
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.piecewise_hazard import hazard_or_time
from bayesgof.core.rows import Array, Rows, batches, plain
from bayesgof.terms.penalised import Effects, with_effects

# A late row of `x:period` would have had a huge hazard in earlier periods; past this, subtracting it loses digits.
SWAMPING = 1e6


def log_risk(rows: Rows, beta: Array, centre: Array, shift: float, effects: Effects | None) -> Array:
    """The log of each row's hazard (draws, rows) relative to the baseline, kept below overflow."""
    total = beta @ (rows.x - centre).T
    total += rows.offset - shift
    if effects is not None:
        total += effects.log_risk(rows)
    return np.minimum(total, 600.0, out=total)


def times_baseline(risk: Array, baseline: Callable[[Array, Array], Array], stratum: Array, times: Array) -> Array:
    """Each row's `risk` (draws, rows) times its stratum's baseline at every time: (draws, rows, times)."""
    strata, place = np.unique(stratum, return_inverse=True)
    on_grid = baseline(np.repeat(strata, len(times)), np.tile(times, len(strata))).reshape(len(risk), len(strata), -1)
    return np.ascontiguousarray(on_grid if len(strata) == 1 else on_grid.take(place, axis=1)) * risk[:, :, None]


@dataclass(frozen=True, eq=False)
class ProportionalHazard(Hazard):
    """`levels[k] exp((x - centre) beta + offset - shift + effects)`; with `curve`, a subdistribution hazard."""

    intervals: Intervals
    levels: Array
    beta: Array
    centre: Array
    shift: float
    curve: CensoringCurve | None = None
    effects: Effects | None = None

    @property
    def size(self) -> int:
        return len(self.levels)

    def take(self, which: slice | Array) -> ProportionalHazard:
        effects = self.effects and self.effects.take(which)
        return replace(self, levels=self.levels[which], beta=self.beta[which], effects=effects)

    @cached_property
    def _before(self) -> Array:
        return self.intervals.accumulate(self.levels)

    def log_risk(self, rows: Rows) -> Array:
        return log_risk(rows, self.beta, self.centre, self.shift, self.effects)

    def _baseline(self, stratum: Array, times: Array) -> Array:
        k = self.intervals.locate(stratum, times)
        return self._before.take(k, axis=1) + self.levels.take(k, axis=1) * (times - self.intervals.left[k])

    def _on_one_draw(self, rows: Rows, values: Array, inverse: bool) -> Array:
        own = plain(self.intervals.left, self.intervals.edges, self.levels[0], self.beta[0], self.centre)
        offset = rows.offset if self.effects is None else rows.offset + self.effects.log_risk(rows)[0]
        return hazard_or_time(*own, self.shift, *plain(rows.x, offset, rows.stratum, values), inverse)

    def cumulative(self, rows: Rows, times: Array) -> Array:
        if self.size == 1:
            return self._on_one_draw(rows, times, inverse=False)[None]
        return self._baseline(rows.stratum, times) * np.exp(self.log_risk(rows))

    def on_grid(self, rows: Rows, times: Array) -> Array:
        return times_baseline(np.exp(self.log_risk(rows)), self._baseline, rows.stratum, times)

    def log_rate(self, rows: Rows, times: Array) -> Array:
        level = self.levels[:, self.intervals.locate(rows.stratum, times)]
        return np.log(np.maximum(level, TINY)) + self.log_risk(rows)

    def _integrated(self, rows: Rows, curve: CensoringCurve | None = None) -> Array:
        return self.intervals.exposure(rows, curve).integrate(self.levels.T).T * np.exp(self.log_risk(rows))

    def accumulated(self, rows: Rows) -> Array:
        if not rows.has_entry:
            return self.cumulative(rows, rows.stop)
        if self.size > 1:
            return self._integrated(rows)
        entry = self.at_entry(rows)
        return self._integrated(rows) if entry.max() > SWAMPING else self.cumulative(rows, rows.stop) - entry

    def intensity(self, rows: Rows) -> Array:
        return self.accumulated(rows) if self.curve is None else self._integrated(rows, self.curve)

    def paths(self, rows: Rows, grid: Array) -> Array:
        if self.size > 1:
            return super().paths(rows, grid)
        if self.at_entry(rows).max() > SWAMPING:
            cut_short = (rows.observed(stop=np.clip(time, rows.start, rows.stop)) for time in grid)
            return np.column_stack([self._integrated(part)[0] for part in cut_short])
        strata, place = np.unique(rows.stratum, return_inverse=True)
        on_grid = self._baseline(np.repeat(strata, len(grid)), np.tile(grid, len(strata))).reshape(len(strata), -1)
        at_start = self._baseline(rows.stratum, rows.start).T
        at_stop = self._baseline(rows.stratum, rows.stop).T
        return (np.clip(on_grid[place], at_start, at_stop) - at_start) * np.exp(self.log_risk(rows)).T

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        cells = GridCells(self.intervals, rows, group, n_groups, grid, self.curve)
        parts = []
        for batch, totals in self._totals(rows, cells):
            parts.append(cells.gather(totals * self.levels[batch][:, cells.source]))
        return np.concatenate(parts)

    def exposure_by_cell(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> tuple[GridCells, Array]:
        """The cells behind `expected`, and their risk-weighted exposure (draws, cells)."""
        cells = GridCells(self.intervals, rows, group, n_groups, grid, self.curve)
        limits.enforce("draws x cells", self.size * len(cells.source), limits.ARRAY_CELLS // 5, "use fewer strata")
        return cells, np.concatenate([totals for _, totals in self._totals(rows, cells)])

    def _totals(self, rows: Rows, cells: GridCells) -> Iterator[tuple[slice, Array]]:
        """Batches of draws, each with its cells' risk-weighted exposure."""
        log_weight = np.log(rows.weight) + rows.offset - self.shift
        x, beta, lookups = with_effects(self.effects, rows, rows.x - self.centre, self.beta)
        for batch in batches(self.size, len(cells.source)):
            yield batch, cells.exposure.risk_totals(x, log_weight, beta[batch], lookups and lookups.take(batch))

    def inverse(self, rows: Rows, target: Array) -> Array:
        return self._on_one_draw(rows, target, inverse=True)
