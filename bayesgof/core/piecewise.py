"""The intervals of piecewise-constant hazards, stratum by stratum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from bayesgof.core.estimators import CensoringCurve
from bayesgof.core.rows import Array, Rows
from bayesgof.core.spans import Exposure, Spans, lane_openings, search_lanes

MOST_INTERVALS = 100


@dataclass(frozen=True)
class Intervals:
    """Interval k is `(left[k], left[k + 1]]`; stratum s owns intervals `edges[s]` up to `edges[s + 1]`.

    A stratum's first interval includes time zero and its last has no end.
    """

    left: Array
    edges: Array

    @classmethod
    def from_cuts(cls, cuts: list[Array]) -> Intervals:
        """From each stratum's positive, increasing cut points."""
        left = np.concatenate([part for own in cuts for part in ([0.0], own)])
        return cls(left, np.array([0, *accumulate(len(own) + 1 for own in cuts)]))

    @classmethod
    def automatic(cls, rows: Rows, n_strata: int, count: int | None = None, fine: bool = False) -> Intervals:
        """Cut each stratum at quantiles of its event times, into `count` or about sqrt(events) intervals.

        `fine` doubles the number and cuts at the first event too, for hazards that switch on abruptly.
        """
        times, weight = rows.stop[rows.event], rows.weight[rows.event]
        order = np.argsort(times) if n_strata == 1 else np.lexsort((times, rows.stratum[rows.event]))
        times, weight, ends = times[order], weight[order], [len(times)]
        if n_strata > 1:
            ends = np.cumsum(np.bincount(rows.stratum[rows.event], minlength=n_strata)).tolist()
        # Whole weights give the cuts of repeated rows.
        counted = weight.max(initial=0) > 1 and (weight == np.round(weight)).all()
        lanes = (slice(*pair) for pair in pairwise([0, *ends]))
        return cls.from_cuts([_cuts(times[lane], weight[lane] if counted else None, count, fine) for lane in lanes])

    def __len__(self) -> int:
        return len(self.left)

    @cached_property
    def opens(self) -> Array:
        return lane_openings(self.edges)

    @cached_property
    def stratum(self) -> Array:
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    @cached_property
    def right(self) -> Array:
        return np.where(self.opens[1:], np.inf, np.concatenate([self.left[1:], [0.0]]))

    @cached_property
    def width(self) -> Array:
        """Lengths, with zero for each stratum's endless last interval."""
        return np.where(self.opens[1:], 0.0, self.right - self.left)

    def cuts(self, stratum: int) -> Array:
        return self.left[self.edges[stratum] + 1 : self.edges[stratum + 1]]

    def locate(self, stratum: Array, times: Array) -> Array:
        """The interval that holds each time."""
        return search_lanes(self.right, self.edges, stratum, times, inclusive=False)

    def events(self, rows: Rows) -> Array:
        """The weighted number of events in each interval."""
        interval = self.locate(rows.stratum[rows.event], rows.stop[rows.event])
        return np.bincount(interval, rows.weight[rows.event], len(self)).astype(float)

    def accumulate(self, levels: Array) -> Array:
        """The integral of `levels` (..., intervals) up to each interval's left end."""
        areas, total = levels * self.width, np.zeros(levels.shape)
        for low, high in zip(self.edges[:-1], self.edges[1:], strict=True):
            np.cumsum(areas[..., low : high - 1], axis=-1, out=total[..., low + 1 : high])
        return total

    def exposure(self, rows: Rows, curve: CensoringCurve | None = None) -> Exposure:
        """Time at risk. With `curve`, rows ended by another cause stay on with Fine and Gray's weights."""
        everyone = np.arange(len(rows))
        parts = [self._spans(everyone, rows.stratum, rows.start, rows.stop, np.ones(len(rows)), lambda t: t)]
        if curve is not None and rows.competing.any():
            own = np.flatnonzero(rows.competing)
            exits, end = rows.stop[own], np.full(len(own), curve.end)
            parts.append(self._spans(own, rows.stratum[own], exits, end, 1 / curve.before(exits), curve.integral))
        return Exposure(tuple(parts), len(rows))

    def _spans(
        self, row: Array, lane: Array, start: Array, stop: Array, factor: Array, clock: Callable[[Array], Array]
    ) -> Spans:
        high = self.locate(lane, stop)
        low = np.minimum(search_lanes(self.right, self.edges, lane, start, inclusive=True), high)
        left = clock(self.left)
        width = clock(self.left + self.width) - left
        return Spans(row, low, high, clock(start) - left[low], clock(stop) - left[high], factor, width, self.opens)


def _cuts(times: Array, copies: Array | None, count: int | None, fine: bool) -> Array:
    """Cuts from one stratum's sorted event times; the last time is never one."""
    total = len(times) if copies is None else int(copies.sum())
    size = count or min(MOST_INTERVALS, math.ceil(math.sqrt(total))) * (1 + fine)
    cuts = times[:-1][times[1:] > times[:-1]]
    # With few distinct times, each gets its own interval: merging them would pass for misfit.
    if len(cuts) >= (size if count else max(size, min(3 * size, total // 2))) and len(cuts):
        places = (np.arange(1 - fine, size) * total - 1).clip(0) // size
        picked = times[places if copies is None else np.searchsorted(np.cumsum(copies), places, side="right")]
        cuts = picked[picked < np.concatenate([picked[1:], times[-1:]])] if len(picked) else picked
    return cuts[cuts > 0]
