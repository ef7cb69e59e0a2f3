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
        The time by which each event had happened, or None if every event was seen at `lower`. A row with an event in
        `(lower, upper]` is *bracketed*: interval-censored, or left-censored if `lower` is its start.

    Whatever needs exact times reads `stop` and `event`, which refuse brackets. So none can be taken for a time.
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
        if self.upper is not None:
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
        """Censored at a time. A row that enters later has no length."""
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
    def bracketed(self) -> Array:
        """Marks the rows whose event is known only to lie in `(lower, upper]`."""
        if self.upper is None:
            return np.zeros(len(self), dtype=bool)
        return self.ended & (self.upper > self.lower)

    @property
    def exact_part(self) -> Outcome:
        """All that is known exactly: each bracketed row is censored where its bracket opens."""
        if self.upper is None:
            return self
        return replace(self, ended=self.ended & ~self.bracketed, upper=None)

    @property
    def brackets(self) -> Outcome:
        """Each bracket as a stretch of follow-up with no event. Other rows have no length."""
        stop = self.lower if self.upper is None else np.where(self.bracketed, self.upper, self.lower)
        return Outcome.blank(len(self)).changed(start=self.lower, stop=stop, has_entry=True)
