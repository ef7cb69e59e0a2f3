"""When subjects were seen, as far as their brackets show it, and what those visits would find of other events.

A subject keeps the visits at the two ends of its own bracket. Any others that it needs are borrowed, one at a time,
from the gaps of the subjects who were seen at about the same time.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof.core import brackets
from bayesgof.core.hazard import Hazard
from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array, Rows
from bayesgof.data.cohort import Cohort, imputed_censoring

_NARROW = 1 / 200  # of the follow-up: with a narrower bracket, a subject is as good as watched all the time
_LEAST_LOAD = 1e-3
_SHARED = 5  # visits are shared if there are so many subjects for each time


@dataclass(frozen=True, eq=False)
class _Gaps:
    """The `gap` from each of some visits at sorted `times` to the next in one direction, infinite if there was none."""

    times: Array
    gap: Array
    running_weight: Array

    @classmethod
    def of(cls, times: Array, gap: Array, weight: Array) -> _Gaps:
        order = np.argsort(times, kind="stable")
        return cls(times[order], gap[order], np.append(0.0, np.cumsum(weight[order])))

    def draw(self, visits: Array, are_shared: bool, rng: np.random.Generator) -> Array:
        """A gap for each of some visits: that of a neighbour in time, or of the same visit if all share them."""
        if not len(self.times):
            return np.full(len(visits), np.inf)

        first, end = (np.searchsorted(self.times, visits, side=side) for side in ("left", "right"))
        reach = np.where(are_shared & (end > first), 0, int(np.sqrt(len(self.times))) + 1)
        low = self.running_weight[np.maximum(first - reach, 0)]
        high = self.running_weight[np.minimum(end + reach, len(self.times))]
        return self.gap[np.searchsorted(self.running_weight[1:-1], rng.uniform(low, high), side="right")]


@dataclass(frozen=True, eq=False)
class Visits:
    """Those of the subjects whose last `rows` these are. `load` (subjects,) is that of each one's bracket."""

    rows: Rows
    load: Array

    @classmethod
    def of(cls, rows: Rows, fitted: Hazard) -> Visits:
        return cls(rows, np.maximum(brackets.loads(fitted, rows)[0], _LEAST_LOAD))

    @cached_property
    def _width(self) -> Array:
        return np.where(self.rows.ended, self.rows.last_seen - self.rows.outcome.lower, np.inf)

    @cached_property
    def _is_watched(self) -> Array:
        return self._width < _NARROW * (self.rows.end - self.rows.start.min())

    @cached_property
    def _times(self) -> Array:
        """Those of all recorded visits."""
        return np.union1d(self.rows.outcome.lower[~self._is_watched], self.rows.last_seen[~self._is_watched])

    @cached_property
    def _later(self) -> _Gaps:
        """A gap is recorded only if it found an event, so it stands for all those like it that did not."""
        rows = self.rows
        shown = (rows.outcome.lower > rows.start) & ~self._is_watched
        weight = np.where(rows.ended, -1 / np.expm1(-self.load), 1.0)
        return _Gaps.of(rows.outcome.lower[shown], self._width[shown], weight[shown])

    @cached_property
    def _earlier(self) -> _Gaps:
        rows = self.rows
        shown = rows.ended & ~self._is_watched
        gap = np.where(rows.outcome.lower > rows.start, self._width, np.inf)
        weight = np.maximum(brackets.surprise(self.load) / self.load, _LEAST_LOAD)
        return _Gaps.of(rows.last_seen[shown], gap[shown], weight[shown])

    def around(self, times: Array, subjects: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """For some `subjects`, the last visit before each one's time, or zero, and the next, or infinity."""
        rows = self.rows.take(subjects)
        lower = rows.outcome.lower.copy()
        upper = rows.outcome.ended_by

        # Of a censored subject, it is not known whether it was watched.
        events = np.flatnonzero(self.rows.ended)
        like = np.where(rows.ended, subjects, rng.choice(events, len(subjects)))
        is_watched = self._is_watched[like]

        while (late := np.flatnonzero((times > upper) & ~is_watched)).size:
            lower[late], upper[late] = upper[late], self._next(upper[late], 1, rng)
        while (early := np.flatnonzero((times <= lower) & (lower > 0) & ~is_watched)).size:
            lower[early], upper[early] = self._next(lower[early], -1, rng), lower[early]

        if is_watched.any():
            end = imputed_censoring(self.rows.as_found, np.ones(len(self.rows), dtype=bool), rng)[subjects[is_watched]]
            own, width = times[is_watched], self._width[like[is_watched]]
            opening = np.maximum(own - rng.random(len(own)) * width, 0.0)
            lower[is_watched] = np.where(own <= end, opening, end)
            upper[is_watched] = np.where(own <= end, opening + width, np.inf)
        return lower, upper

    def _next(self, visits: Array, direction: int, rng: np.random.Generator) -> Array:
        """The visit after each, or before it, at the nearest of the recorded times that lie that way."""
        gaps = self._later if direction > 0 else self._earlier
        wanted = visits + direction * gaps.draw(visits, _SHARED * len(self._times) <= len(self.rows), rng)
        times = np.concatenate([[0.0], self._times[self._times > 0], [np.inf]])

        nearest = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
        nearest[wanted == np.inf] = len(times) - 1
        own = np.searchsorted(times, visits)
        return times[np.maximum(nearest, own + 1) if direction > 0 else np.minimum(nearest, own - 1)]

    def found(
        self, cohort: Cohort, rows: Rows, subjects: Array, hazard: Hazard, end: Array, rng: np.random.Generator
    ) -> tuple[Array, Rows]:
        """Simulate a cohort, which has these `rows` and the visits of these `subjects` up to each one's `end`.

        The result is the numbers of the rows that were reached, and those rows with what the visits found.
        """
        reached, stop, cause = cohort.exits([(rows.as_found, hazard)], np.full(len(subjects), np.inf), rng)
        owner = cohort.subject[reached]
        life = np.full(len(subjects), np.inf)
        life[owner[cause == 0]] = stop[cause == 0]

        lower, upper = self.around(np.minimum(life, np.nextafter(end, np.inf)), subjects, rng)
        is_found = (upper <= end) & np.isfinite(upper)

        # A subject was seen wherever one of its rows gives way to the next.
        start = rows.start[reached]
        row_end = np.where(cohort.last[reached], np.inf, rows.last_seen[reached])
        has_event = (cause == 0) & is_found[owner]
        row_lower = np.clip(np.where(is_found[owner] & ~has_event, np.inf, lower[owner]), start, row_end)
        row_upper = np.where(has_event, np.minimum(upper[owner], row_end), np.inf)

        outcome = Outcome.between(start, row_lower, row_upper, rows.has_entry)
        is_seen = (outcome.last_seen > start) | (not rows.has_entry)
        return reached[is_seen], rows.take(reached).with_outcome(outcome).take(is_seen)
