"""Times from a hazard that is costly to evaluate: exactly by secants, or again and again from a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesgof.core.hazard import TINY, WIDEST_LOG_TIME, Hazard
from bayesgof.core.rows import Array, Rows

_SECANT_STEPS = 12
_TOLERANCE = 1e-11
_QUANTILES = np.linspace(0, 1, 41)
_LATER = (1.5, 2.0, 4.0)  # multiples of the last exit


def inverse_by_secants(hazard: Hazard, rows: Rows, target: Array) -> Array:
    """The time at which each row's cumulative hazard reaches `target`; infinite if never.

    The log of a cumulative hazard is nearly linear in log time, so secants from the row's own exit find most roots in
    about five steps. A step that would leave the bracket is replaced by bisection, as are all late ones.
    """
    low = np.full(len(rows), -WIDEST_LOG_TIME)
    high = np.full(len(rows), WIDEST_LOG_TIME)
    roots = np.empty(len(rows))
    open_rows = np.arange(len(rows))
    with np.errstate(all="ignore"):
        now = np.clip(np.log(rows.last_seen), low, high)
        before = gap_before = np.full(len(rows), np.nan)
        step = 0
        while len(open_rows):
            gap = np.log(hazard.cumulative(rows.take(open_rows), np.exp(now))[0] / target[open_rows])
            low = np.where(gap < 0, now, low)
            high = np.where(gap < 0, high, now)
            is_reached = np.abs(gap) < _TOLERANCE
            roots[open_rows] = np.where(is_reached, now, high)

            slope = (gap - gap_before) / (now - before) if step else 1.0
            secant = now - gap / slope
            is_usable = (low < secant) & (secant < high) & (step < _SECANT_STEPS)
            following = np.where(is_usable, secant, (low + high) / 2)

            left = ~is_reached & (high - low > _TOLERANCE)
            open_rows, low, high = open_rows[left], low[left], high[left]
            before, gap_before, now = now[left], gap[left], following[left]
            step += 1
    return np.where(roots < WIDEST_LOG_TIME, np.exp(roots), np.inf)


@dataclass(frozen=True, eq=False)
class TabulatedHazard(Hazard):
    """One hazard, constant between the `times` and past the last. `totals` (positions, times) are its integrals."""

    times: Array
    totals: Array

    @classmethod
    def of(cls, hazard: Hazard, rows: Rows) -> TabulatedHazard:
        """On quantiles of the rows' exits."""
        times = np.union1d(np.quantile(rows.last_seen, _QUANTILES), np.multiply(rows.last_seen.max(), (0.0, *_LATER)))
        totals = np.zeros((rows.position.max() + 1, len(times)))
        totals[rows.position] = hazard.on_grid(rows, times)[0]
        return cls(times, totals)

    @property
    def size(self) -> int:
        return 1

    def take(self, which: slice | Array) -> TabulatedHazard:
        return self

    def _in_step(self, rows: Rows, step: Array) -> tuple[Array, Array]:
        """The integral up to each row's step, and the hazard within it."""
        before = self.totals[rows.position, step]
        return before, np.maximum(self.totals[rows.position, step + 1] - before, TINY) / np.diff(self.times)[step]

    def cumulative(self, rows: Rows, times: Array) -> Array:
        step = np.searchsorted(self.times[1:-1], times)
        before, rate = self._in_step(rows, step)
        return (before + rate * (times - self.times[step]))[None]

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return np.log(self._in_step(rows, np.searchsorted(self.times[1:-1], times))[1])[None]

    def inverse(self, rows: Rows, target: Array) -> Array:
        step = (self.totals[rows.position, 1:-1] < target[:, None]).sum(axis=1)
        before, rate = self._in_step(rows, step)
        with np.errstate(over="ignore"):
            times = self.times[step] + (target - before) / rate
        return np.where(times < np.exp(WIDEST_LOG_TIME), times, np.inf)
