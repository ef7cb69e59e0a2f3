"""The follow-up of the rows, and what it shows about how the data were laid out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof.core.rows import Array


@dataclass(frozen=True)
class FollowUp:
    """Each row is at risk on `(start, stop]`, and may end in an `event`. The arrays have shape (rows,).

    `has_entry` says whether the formula gave the start times. If it did not, they are all zero.
    """

    start: Array
    stop: Array
    event: Array
    has_entry: bool

    def take(self, places: Array) -> "FollowUp":
        """That of some rows."""
        return FollowUp(self.start[places], self.stop[places], self.event[places], self.has_entry)

    def same_for_all_at_risk(self, values: Array) -> bool:
        """Whether `values` (rows,) are a function of time alone: at each event time, all rows at risk share one."""
        if not self.has_entry:
            return False
        event_times, first_event = np.unique(self.stop[self.event], return_index=True)
        value_at_time = values[self.event][first_event]
        changes_so_far = np.append(0, np.cumsum(value_at_time[1:] != value_at_time[:-1]))

        # These are the places of the first and the last event time at which each row is at risk.
        first = np.searchsorted(event_times, self.start, side="right")
        last = np.searchsorted(event_times, self.stop, side="right") - 1
        ever_at_risk = first <= last
        first = first[ever_at_risk]
        last = last[ever_at_risk]

        agrees_at_first = values[ever_at_risk] == value_at_time[first]
        unchanged_until_last = changes_so_far[first] == changes_so_far[last]
        return bool(agrees_at_first.all() and unchanged_until_last.all())

    @cached_property
    def busiest_rows(self) -> Array:
        """The places of the rows in the largest risk set."""
        stops = np.sort(self.stop)
        n_entered = np.searchsorted(np.sort(self.start), stops)
        n_left = np.searchsorted(stops, stops)
        busiest_time = stops[(n_entered - n_left).argmax()]
        return np.flatnonzero((self.start < busiest_time) & (busiest_time <= self.stop))

    def chained_by(self, codes: Array) -> bool:
        """Whether rows with the same code never overlap, and mostly begin where the one before ended."""
        order = np.lexsort((self.start, codes))
        same_code = np.diff(codes[order]) == 0
        next_start = self.start[order][1:]
        previous_stop = self.stop[order][:-1]
        gaps = (next_start - previous_stop)[same_code]
        return bool(len(gaps) >= 2 and (gaps >= 0).all() and (gaps == 0).mean() > 0.5)

    def rows_continue(self) -> bool:
        """Whether nearly every late start can be paired with a stop of its own at the same time."""
        late_starts = self.start[self.start > self.start.min()]
        times, n_starting = np.unique(late_starts, return_counts=True)
        stops = np.sort(self.stop)
        n_stopping = np.searchsorted(stops, times, side="right") - np.searchsorted(stops, times)
        n_paired = np.minimum(n_starting, n_stopping).sum()
        return bool(len(late_starts) >= 5 and n_paired >= 0.98 * len(late_starts))
