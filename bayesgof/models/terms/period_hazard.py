"""A hazard of the user's rows, pieced together from one of their episodes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesgof.core.rows import Array, Rows, batches, sum_by
from bayesgof.models.hazard import Hazard, Refit
from bayesgof.models.terms.periods import Periods


@dataclass(frozen=True, eq=False)
class PeriodHazard(Hazard):
    """`inner` is the hazard of episodes."""

    inner: Hazard
    periods: Periods

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def of_episodes(self) -> Hazard:
        return self.inner

    def take(self, which: slice | Array) -> PeriodHazard:
        return replace(self, inner=self.inner.take(which))

    def _summed(self, quantity: Callable[[Rows], Array], rows: Rows) -> Array:
        """A `quantity` (draws, episodes) summed over each row's episodes."""
        episodes, owner = self.periods.split(rows)
        total = np.zeros((self.size, len(rows)))
        for batch in batches(len(owner), self.size):
            first = np.flatnonzero(np.diff(owner[batch], prepend=-1))
            total[:, owner[batch][first]] += np.add.reduceat(quantity(episodes.take(batch)), first, axis=1)
        return total

    def cumulative(self, rows: Rows, times: Array) -> Array:
        never = np.zeros(len(rows), dtype=bool)
        return self.accumulated(replace(rows, stop=times, event=never, competing=never, has_entry=False))

    def on_grid(self, rows: Rows, times: Array) -> Array:
        total = np.empty((self.size, len(rows), len(times)))
        before = np.zeros((self.size, len(rows), 1))
        holding = self.periods.holding(times)
        edges = np.minimum(self.periods.edges, max(times.max(), 0.0))
        for period in range(holding.max() + 1):
            own = holding == period
            at = np.concatenate([[edges[period]], times[own], [edges[period + 1]]])
            inner = self.inner.on_grid(self.periods.during(rows, np.full(len(rows), period)), at)
            so_far = before + inner[:, :, 1:] - inner[:, :, :1]
            total[:, :, own] = so_far[:, :, :-1]
            before = so_far[:, :, -1:]
        return total

    def accumulated(self, rows: Rows) -> Array:
        return self._summed(self.inner.accumulated, rows)

    def intensity(self, rows: Rows) -> Array:
        return self._summed(self.inner.intensity, rows)

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        episodes, owner = self.periods.split(rows)
        return self.inner.expected(episodes, group[owner], n_groups, grid)

    def paths(self, rows: Rows, grid: Array) -> Array:
        episodes, owner = self.periods.split(rows)
        return sum_by(owner, self.inner.paths(episodes, grid), len(rows))

    def log_likelihood(self, rows: Rows) -> Array:
        return self._summed(self.inner.log_likelihood, rows)

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return self.inner.log_rate(self.periods.during(rows, self.periods.holding(times)), times)

    def at_event(self, rows: Rows) -> Array:
        return self.inner.at_event(self.periods.during(rows, self.periods.holding(rows.stop)))

    def inverse(self, rows: Rows, target: Array) -> Array:
        n_rows = len(rows)
        n_periods = len(self.periods)
        period = np.tile(np.arange(n_periods), n_rows)
        each = self.periods.during(rows.take(np.repeat(np.arange(n_rows), n_periods)), period)
        finite_edges = np.minimum(self.periods.edges, self.periods.cuts[-1])
        at_opening = self.inner.cumulative(each, finite_edges[period]).reshape(n_rows, n_periods)
        at_closing = self.inner.cumulative(each, finite_edges[period + 1]).reshape(n_rows, n_periods)

        # Find the period in which the target is reached, and then the time within it.
        rises = at_closing - at_opening
        before = np.cumsum(rises, axis=1) - rises
        reached = (before[:, 1:] < target[:, None]).sum(axis=1)
        own = np.arange(n_rows), reached
        return self.inner.inverse(self.periods.during(rows, reached), at_opening[own] + target - before[own])


@dataclass(frozen=True)
class PeriodRefit:
    """A quick fit of episodes, applied to whole rows."""

    inner: Refit
    periods: Periods

    def __call__(self, rows: Rows) -> PeriodHazard:
        episodes, _ = self.periods.split(rows)
        return PeriodHazard(self.inner(episodes), self.periods)
