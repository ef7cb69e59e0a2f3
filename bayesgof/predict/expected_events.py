"""The events that a fit expects of any rows, with their uncertainty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof.core import brackets
from bayesgof.core.hazard import Hazard
from bayesgof.core.life_tables import CensoringCurve, time_grid
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.predict.averages import stand_ins
from bayesgof.uncertainty.of_hazards import Uncertainty

_TAIL_CELLS = 60


@dataclass(frozen=True, eq=False)
class ExpectedEvents:
    """Of some `rows`, up to each time of a `grid`. With competing events, they have a censoring curve of their own."""

    uncertainty: Uncertainty
    rows: Rows
    grid: Array

    def values(self) -> Array:
        """The values (1 + versions, times) of their total."""
        uncertainty = self.uncertainty
        few = stand_ins(uncertainty.model, self.rows, lambda: self.rows.last_seen)
        values = uncertainty.values(lambda hazard: self._expected(hazard, few))
        if few is self.rows:
            return values
        exact = self._expected(uncertainty.point, self.rows)
        return exact + (values - values[0]) * np.divide(exact, values[0], out=np.ones_like(exact), where=values[0] > 0)

    def residuals(self, rows: Rows) -> Array:
        """Of some of the rows, at the point: (rows, times)."""
        point = self.uncertainty.point
        expected = brackets.paths(point, _without_tails(rows), self.grid)
        if rows.competing.any():
            expected[rows.competing] += self._tails(point, rows.take(rows.competing))[0]
        return (rows.ended[:, None] & (rows.last_seen[:, None] <= self.grid)) - expected

    def _expected(self, hazard: Hazard, rows: Rows) -> Array:
        total = brackets.expected(hazard, _without_tails(rows), np.zeros(len(rows), dtype=np.int64), 1, self.grid)[:, 0]
        ended = rows.take(rows.competing)
        for batch in batches(len(ended), hazard.width * (len(self.grid) + _TAIL_CELLS)):
            total += ended.weight[batch] @ self._tails(hazard, ended.take(batch))
        return total

    @cached_property
    def _censoring(self) -> CensoringCurve:
        return CensoringCurve(self.rows, failures_first=self.uncertainty.model.traits.step_times is not None)

    @cached_property
    def _cell_ends(self) -> Array:
        """Times between which neither the hazard nor the chance of being followed changes much."""
        steps = self.uncertainty.model.traits.step_times
        ends = np.union1d(
            self.grid, time_grid(self.rows.repeated(self.rows.stop), _TAIL_CELLS) if steps is None else steps
        )
        return ends[ends <= self.grid[-1]]

    def _tails(self, hazard: Hazard, rows: Rows) -> Array:
        """Expected events (versions, rows, times) after a competing event, with Fine and Gray's weights."""
        ends = self._cell_ends
        at_exit = hazard.cumulative(rows, rows.stop)[:, :, None]
        since_exit = (hazard.on_grid(rows, ends) - at_exit) * (ends > rows.stop[:, None])
        rises = np.diff(since_exit, axis=2, prepend=0.0)
        if self.uncertainty.model.traits.step_times is None:
            followed = self._censoring.before(ends - np.diff(ends, prepend=0.0) / 2)
        else:
            followed = self._censoring.before(ends)
            rises = -np.expm1(-rises)
        weight = np.minimum(followed / self._censoring.before(rows.stop)[:, None], 1.0)
        return np.cumsum(rises * weight, axis=2)[:, :, np.searchsorted(ends, self.grid)]


def _without_tails(rows: Rows) -> Rows:
    return rows.observed(competing=np.zeros(len(rows), dtype=bool)) if rows.competing.any() else rows
