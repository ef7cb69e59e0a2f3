"""The periods of `tv()` terms, rows cut into an *episode* for each period that they reach, and their hazards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayesgof import limits
from bayesgof.core.hazard import TINY, Hazard, Refit
from bayesgof.core.life_tables import time_grid
from bayesgof.core.rows import Array, Rows, batches, sum_by
from bayesgof.data.grouping import distinct_roundings
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError

_MOST_SMOOTH_PERIODS = 20
_FREE_PERIODS = (2, 5)  # the least and most, when each has a coefficient with no prior
_EVENTS_PER_COEFFICIENT = 40


@dataclass(frozen=True, kw_only=True, eq=False)
class Periods:
    """How rows become episodes. Period k is `(cuts[k - 1], cuts[k]]`.

    Attributes
    ----------
    own_cuts
        By term, where it takes another coefficient. A term whose coefficient changes under a prior has none.
    source, centre, names : (columns,)
        For each column of the episodes' design: the user's column that it copies, what is taken off that, and its name.
        A column that acts only in some periods is centred, so that the baseline need not jump between them.
    acts : array (periods, columns)
        Whether each column acts in each period.
    """

    cuts: Array
    own_cuts: dict[str, Array]
    source: Array
    centre: Array
    names: list[str]
    acts: Array

    @classmethod
    def of(cls, table: SurvivalTable, smooth: bool) -> Periods:
        """With `smooth`, a term with no cuts keeps its one column, and many periods are made for its prior."""
        own_cuts = {}
        all_cuts = []
        for term, given in table.varying.items():
            cuts = _default_cuts(table, len(table.terms[term]), smooth) if given is None else np.array(given)
            _require_events(table.rows, term, cuts)
            all_cuts.append(cuts)
            if given is not None or not smooth:
                own_cuts[term] = cuts
        return cls.at(table, np.unique(np.concatenate(all_cuts)), own_cuts)

    @classmethod
    def at(cls, table: SurvivalTable, cuts: Array, own_cuts: dict[str, Array]) -> Periods:
        """With the cuts already chosen."""
        rows = table.rows
        by_column = {j: own for term, own in own_cuts.items() for j in table.terms[term]}
        ends = np.append(cuts, np.inf)

        source = []
        names = []
        acts = []
        for j, name in enumerate(table.names):
            own = by_column.get(j, np.empty(0))
            for k, label in enumerate(period_labels(own)):
                source.append(j)
                names.append(f"{name}[{label}]" if len(own) else name)
                acts.append(np.searchsorted(own, ends) == k)
        limits.enforce("design columns", len(names), limits.DESIGN_COLUMNS, "use fewer cuts")
        mean = np.average(rows.x, axis=0, weights=rows.weight)
        centre = np.where(np.isin(source, list(by_column)), mean[source], 0.0)
        return cls(
            cuts=cuts, own_cuts=own_cuts, source=np.array(source), centre=centre, names=names, acts=np.transpose(acts)
        )

    def __len__(self) -> int:
        return len(self.cuts) + 1

    @cached_property
    def edges(self) -> Array:
        """The ends of the periods. The first is just below zero, so that an event at time zero counts."""
        return np.concatenate([[-TINY], self.cuts, [np.inf]])

    def holding(self, times: Array) -> Array:
        """The period of each time."""
        return np.searchsorted(self.cuts, times)

    def copies_of(self, columns: list[int]) -> list[int]:
        """The columns of the episodes' design that copy some of the user's."""
        return np.flatnonzero(np.isin(self.source, columns)).tolist()

    def design(self, rows: Rows, acts: Array) -> Array:
        """The rows' covariates as the episodes' columns, each multiplied by how much it `acts`."""
        return (rows.x[:, self.source] - self.centre) * acts

    def during(self, rows: Rows, period: Array) -> Rows:
        """The rows with the design of the given `period` (rows,), and their own times."""
        return replace(rows, x=self.design(rows, self.acts[period]), period=period)

    def over_events(self, rows: Rows) -> Rows:
        """The rows with their designs averaged over the events' periods, so that none tells when its row ended."""
        acts = self.acts[self.holding(rows.last_seen[rows.ended])].mean(axis=0)
        return replace(rows, x=self.design(rows, acts))

    def split(self, rows: Rows) -> tuple[Rows, Array]:
        """The episodes, row by row in time order, and the number of the row that each comes from.

        A row that another cause ended stays at risk in Fine and Gray's model. So it has an episode of no length in
        each later period.
        """
        start = rows.start if rows.has_entry else np.full(len(rows), self.edges[0])
        last = self.holding(rows.stop)
        first = np.minimum(np.searchsorted(self.cuts, start, side="right"), last)
        counts = np.where(rows.competing, len(self), last + 1) - first
        owner = np.repeat(np.arange(len(rows)), counts)
        period = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts - first, counts)

        opening = self.edges[period]
        closing = self.edges[period + 1]
        stop = np.minimum(rows.stop[owner], closing)
        is_exit = period == last[owner]
        episodes = self.during(rows.take(owner), period).observed(
            start=np.minimum(np.maximum(start[owner], opening), stop),
            stop=stop,
            event=rows.event[owner] & is_exit,
            competing=rows.competing[owner] & (period >= last[owner]),
            has_entry=True,
        )
        if rows.competing.any():
            episodes = replace(episodes, tail=np.column_stack([opening, closing]), is_exit=is_exit)
        return episodes, owner

    def table(self, whole: SurvivalTable) -> SurvivalTable:
        """The table of the episodes. A bracket is cut down to the last of its row's, so they give no likelihood."""
        most_cells = len(whole.rows) * len(self) * len(self.names)
        limits.enforce("rows x periods x design columns", most_cells, limits.ARRAY_CELLS, "use fewer cuts or terms")
        episodes, owner = self.split(whole.rows.as_found)
        if whole.rows.has_brackets:
            lower = np.where(episodes.event, np.maximum(whole.rows.outcome.lower[owner], episodes.start), episodes.stop)
            episodes = episodes.with_outcome(replace(episodes.outcome, lower=lower, upper=episodes.stop))
        terms = {term: self.copies_of(own) for term, own in whole.terms.items()}
        return replace(whole, rows=episodes, names=self.names, terms=terms, subjects=whole.subject_index, whole=whole)


def period_labels(cuts: Array) -> list[str]:
    """Such as "0 to 90" and "after 90"."""
    ends = ["0", *distinct_roundings(cuts)] if len(cuts) else ["0"]
    return [*(f"{low} to {high}" for low, high in pairwise(ends)), f"after {ends[-1]}"]


def _default_cuts(table: SurvivalTable, n_columns: int, smooth: bool) -> Array:
    """Quantiles of the event times."""
    rows = table.rows
    times = rows.event_times
    n_events = table.n_events
    if smooth:
        count = np.clip(np.ceil(np.sqrt(n_events)), 2, _MOST_SMOOTH_PERIODS)
    else:
        count = np.clip(n_events // (_EVENTS_PER_COEFFICIENT * n_columns), *_FREE_PERIODS)
    cuts = time_grid(times, int(count))[:-1]
    if not cuts.any():  # the quantiles fall on the last event time
        cuts = np.unique(times)[-2:-1]
    return cuts[cuts > 0]


def _require_events(rows: Rows, term: str, cuts: Array) -> None:
    if not len(cuts):
        raise DataError(f"tv({term}) needs events at two or more times after zero; write it without tv()")
    counts = np.bincount(np.searchsorted(cuts, rows.last_seen[rows.ended]), minlength=len(cuts) + 1)
    if not counts.all():
        label = period_labels(cuts)[int(counts.argmin())]
        raise DataError(f"there is no event in the period {label} of tv({term}); remove that cut")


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
        return self.accumulated(rows.observed(stop=times, event=never, competing=never, has_entry=False))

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

    def exact_log_likelihood(self, rows: Rows) -> Array:
        return self._summed(self.inner.exact_log_likelihood, rows)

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
