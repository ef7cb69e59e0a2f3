"""What was seen of each row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesgof.errors import NotApplicableError

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each row was followed from `start`, and was free of the event before `lower`. Arrays have shape (rows,).

    Attributes
    ----------
    ended
        Marks the rows that had the event. The others are right-censored at `lower`, or `competing`.
    competing
        Marks the rows that another cause ended.
    has_entry
        Whether start times were given. If not, they are zero, and rows are at risk at time zero too.
    upper
        When each row was last seen, or None if every event was seen at `lower`. A row with an event in
        `(lower, upper]` is *bracketed*: interval-censored, or left-censored if `lower` is its start.

    Whatever needs exact times reads `stop` and `event`, which refuse brackets. So none can be taken for a time. Grids,
    cuts and axes, for which any times would do, are laid out by `last_seen`.
    """

    start: Array
    lower: Array
    ended: Array
    competing: Array
    has_entry: bool
    upper: Array | None = None

    @classmethod
    def blank(cls, n_rows: int) -> Outcome:
        """That of rows with no follow-up."""
        zero = np.zeros(n_rows)
        never = np.zeros(n_rows, dtype=bool)
        return cls(zero, zero, never, never, has_entry=False)

    @classmethod
    def between(cls, start: Array, lower: Array, upper: Array, has_entry: bool) -> Outcome:
        """That of events in `(lower, upper]`. Equal ends are an exact time, and an infinite `upper` is no event."""
        ended = np.isfinite(upper)
        last_seen = np.where(ended, upper, lower)
        return cls(
            start, lower, ended, np.zeros_like(ended), has_entry, last_seen if (last_seen > lower).any() else None
        )

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, which: Array | slice) -> Outcome:
        """That of some rows."""
        upper = None if self.upper is None else self.upper[which]
        return Outcome(
            self.start[which], self.lower[which], self.ended[which], self.competing[which], self.has_entry, upper
        )

    # Exact times.

    def _require_exact(self) -> None:
        if self.has_brackets:
            raise NotApplicableError("this needs the exact time of each event, and some are only known to an interval")

    @property
    def stop(self) -> Array:
        """When each row leaves the risk set."""
        self._require_exact()
        return self.lower

    @property
    def event(self) -> Array:
        """Marks the rows that leave it by the event."""
        self._require_exact()
        return self.ended

    @property
    def length(self) -> Array:
        """Each row's time at risk."""
        return self.stop - self.start

    @property
    def censored(self) -> Array:
        """Marks the rows that no cause ended."""
        return ~(self.ended | self.competing)

    @property
    def distinct_event_times(self) -> Array:
        """In order."""
        return np.unique(self.stop[self.event])

    def changed(
        self,
        *,
        start: Array | None = None,
        stop: Array | None = None,
        event: Array | None = None,
        competing: Array | None = None,
        has_entry: bool | None = None,
    ) -> Outcome:
        """An outcome of exact times, with these parts in place of its own."""
        return Outcome(
            self.start if start is None else start,
            self.stop if stop is None else stop,
            self.event if event is None else event,
            self.competing if competing is None else competing,
            self.has_entry if has_entry is None else has_entry,
        )

    def until(self, time: float | Array) -> Outcome:
        """Censored at a time. A row that enters later has no length, and a bracket that is open then stays whole."""
        if self.upper is not None:
            goes_past = (self.lower >= time) & (self.upper > time)
            lower = np.where(goes_past, np.maximum(time, self.start), self.lower)
            return replace(
                self, lower=lower, ended=self.ended & ~goes_past, upper=np.where(goes_past, lower, self.upper)
            )
        within = self.stop <= time
        stop = np.maximum(np.minimum(self.stop, time), self.start)
        return self.changed(stop=stop, event=self.event & within, competing=self.competing & within)

    def after(self, time: float | Array) -> Outcome:
        """With entry delayed until a time. A row that leaves by then has no length."""
        reaches = self.stop > time
        start = np.maximum(self.start, time)
        return Outcome(start, np.maximum(self.stop, start), self.event & reaches, self.competing & reaches, True)

    # Brackets.

    @property
    def has_brackets(self) -> bool:
        """Whether it is, or was taken from, an outcome with any."""
        return self.upper is not None

    @property
    def last_seen(self) -> Array:
        """When each row's event was found, or else when its follow-up ended."""
        return self.lower if self.upper is None else self.upper

    @property
    def ended_by(self) -> Array:
        """When each row's event was found, which is infinite if it had none: the `upper` of `between`."""
        return np.where(self.ended, self.last_seen, np.inf)

    @property
    def as_found(self) -> Outcome:
        """With each event at the time when it was found. It says who was followed when, and must not be fitted."""
        return self if self.upper is None else replace(self, lower=self.upper, upper=None)

    @property
    def bracketed(self) -> Array:
        """Marks the rows whose event is known only to lie in `(lower, upper]`."""
        return self.last_seen > self.lower

    @property
    def exact_part(self) -> Outcome:
        """All that is known exactly: each bracketed row is censored where its bracket opens."""
        if self.upper is None:
            return self
        return replace(self, ended=self.ended & ~self.bracketed, upper=None)

    @property
    def brackets(self) -> Outcome:
        """Each bracket as a stretch of follow-up with no event. Other rows have no length."""
        return Outcome.blank(len(self)).changed(start=self.lower, stop=self.last_seen, has_entry=True)
