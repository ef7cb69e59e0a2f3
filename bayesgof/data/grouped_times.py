"""Grouped times, such as visits or whole years, as brackets that end at each recorded time."""

from __future__ import annotations

import numpy as np

from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array, Rows

_CHANCE = 0.01  # with more, the events after a long gap may all have come in its last step
_AT_VISIT = 10  # a time with so many events is surely a visit
_FEWER = 5  # times fewer events than at a visit just after them are strays


def as_brackets(rows: Rows) -> Rows:
    """Each event lies in the step that ends at its time. No event may be at time zero.

    A row that leaves within a step was last seen at the step's opening. As in a Cox model of grouped times, the
    covariates that a subject has at the end of a step hold for all of it.
    """
    closing, n_events = np.unique(rows.event_times, return_counts=True)
    opening = _openings(closing, n_events, rows.start.min())

    def last_visit(times: Array, side: str) -> Array:
        """The opening of the step that holds each time, or the time itself if none does."""
        step = np.searchsorted(closing, times, side=side)  # type: ignore[call-overload]
        return np.minimum(np.append(opening, np.inf)[step], times)

    start = np.where(_continues(rows), last_visit(rows.start, "right"), rows.start)
    start = np.maximum(start, rows.first_of_subjects().start[rows.subject])
    lower = np.where(rows.event, last_visit(rows.stop, "left"), last_visit(rows.stop, "right"))
    upper = np.where(rows.event, rows.stop, np.inf)
    return rows.with_outcome(Outcome.between(start, np.maximum(lower, start), upper, rows.has_entry)).frozen()


def _openings(closing: Array, n_events: Array, origin: float) -> Array:
    """Where the step opens that has each `closing` time.

    That is at the one before, unless the gap could well be several steps like the last, of which the others happened to
    have no event.
    """
    previous = np.append(origin, closing[:-1])
    gaps = closing - previous
    opening = previous.copy()
    width = gaps.min()
    for k, gap in enumerate(gaps):
        if gap > 1.5 * width and (width / gap) ** n_events[k] > _CHANCE:
            opening[k] = closing[k] - width
        else:
            width = gap
    return _past_strays(opening, closing, n_events, origin)


def _past_strays(opening: Array, closing: Array, n_events: Array, origin: float) -> Array:
    """A few events that were found between two visits must not shorten the step of the many who were found at it."""
    visits = np.flatnonzero(n_events >= _AT_VISIT)
    if len(visits) < 2:
        return opening

    shortest = np.diff(closing[visits]).min() * (1 - 1e-6)
    opening = opening.copy()
    for k, earlier_visit in zip(visits, np.append(origin, closing[visits[:-1]]), strict=True):
        between = (earlier_visit < closing) & (closing < closing[k])
        is_stray = between & (closing[k] - closing < shortest) & (_FEWER * n_events <= n_events[k])
        if is_stray.any():
            is_off_schedule = _FEWER * n_events[between].max() <= n_events[k]
            opening[k] = earlier_visit if is_off_schedule else closing[between & ~is_stray].max()
    return opening


def _continues(rows: Rows) -> Array:
    """Marks the rows that begin just where an earlier one of their subject ends."""
    order = np.lexsort((rows.start, rows.subject))
    earlier, later = order[:-1], order[1:]
    continues = np.zeros(len(rows), dtype=bool)
    continues[later] = (rows.subject[earlier] == rows.subject[later]) & (rows.stop[earlier] == rows.start[later])
    return continues
