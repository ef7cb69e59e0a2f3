"""What the times of the rows show about how they were laid out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof.core.rows import Array


@dataclass(frozen=True)
class FollowUp:
    """Each row is at risk on `(start, stop]`, and may end in an `event`."""

    start: Array
    stop: Array
    event: Array
    has_entry: bool

    def same_for_all_at_risk(self, values: Array) -> bool:
        """Whether, at each event time, all the rows at risk have the same value: a function of time alone."""
        if not self.has_entry:
            return False
        times, first = np.unique(self.stop[self.event], return_index=True)
        of_events = values[self.event][first]
        changes = np.append(0, np.cumsum(of_events[1:] != of_events[:-1]))
        low = np.searchsorted(times, self.start, side="right")
        high = np.searchsorted(times, self.stop, side="right") - 1
        at_risk = low <= high
        low, high = low[at_risk], high[at_risk]
        return bool((values[at_risk] == of_events[low]).all() and (changes[low] == changes[high]).all())

    @cached_property
    def busiest_rows(self) -> Array:
        """The rows at risk when the most are."""
        stops = np.sort(self.stop)
        at_risk = np.searchsorted(np.sort(self.start), stops) - np.searchsorted(stops, stops)
        time = stops[at_risk.argmax()]
        return np.flatnonzero((self.start < time) & (time <= self.stop))

    def chained_by(self, codes: Array) -> bool:
        """Whether rows with the same code never overlap, and mostly begin where the one before ended."""
        order = np.lexsort((self.start, codes))
        same = np.diff(codes[order]) == 0
        gap = (self.start[order][1:] - self.stop[order][:-1])[same]
        return bool(len(gap) >= 2 and (gap >= 0).all() and (gap == 0).mean() > 0.5)

    def rows_continue(self) -> bool:
        """Whether nearly every late start can be paired with a stop of its own at the same time."""
        times, starts = np.unique(self.start[self.start > self.start.min()], return_counts=True)
        exits = np.sort(self.stop)
        stops = np.searchsorted(exits, times, side="right") - np.searchsorted(exits, times)
        return bool(starts.sum() >= 5 and np.minimum(starts, stops).sum() >= 0.98 * starts.sum())
