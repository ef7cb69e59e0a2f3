"""The intervals of piecewise-constant hazards, stratum by stratum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate

import numpy as np
from numba import njit

from bayesgof.core.estimators import CensoringCurve
from bayesgof.core.rows import Array, Rows, plain
from bayesgof.core.spans import Exposure, Spans, search_strata, separate_runs, stratum_openings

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
    def automatic(cls, rows: Rows, n_strata: int, count: int | None = None, fine: int = 0) -> Intervals:
        """Cut each stratum at quantiles of its event times, into `count` or about sqrt(events) intervals.

        `fine` is for steps too small to show: it doubles the number that many times, and lets no interval hold more
        than a quarter as many events as came before it, since a hazard may start from zero or infinity.
        """
        data = plain(rows.stop, rows.event, rows.weight, rows.stratum)
        return cls(*_quantile_cuts(rows.stop.argsort(), *data, int(n_strata), int(count or 0), int(fine)))

    def also_cut(self, stratum: Array, times: Array) -> Intervals:
        """With further cuts, each in its own stratum."""
        if not len(times):
            return self
        pairs = np.unique(np.column_stack([np.append(self.stratum, stratum), np.append(self.left, times)]), axis=0)
        return Intervals(pairs[:, 1].copy(), np.searchsorted(pairs[:, 0], np.arange(len(self.edges))))

    def __len__(self) -> int:
        return len(self.left)

    @cached_property
    def opens(self) -> Array:
        return stratum_openings(self.edges)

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
        return search_strata(self.right, self.edges, stratum, times, inclusive=False)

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
        if rows.has_entry:
            parts[0] = parts[0]._replace(opens=separate_runs(self.opens, parts[0].low, parts[0].high))
        if curve is not None and rows.competing.any():
            for group, own in enumerate(curve.competing_rows(rows)):
                exits = rows.stop[own]
                end = np.full(len(own), curve.end)
                clock = partial(curve.integral, group=group)
                parts.append(self._spans(own, rows.stratum[own], exits, end, 1 / curve.before(exits, group), clock))
        return Exposure(tuple(parts), len(rows))

    def _spans(
        self, row: Array, lane: Array, start: Array, stop: Array, factor: Array, clock: Callable[[Array], Array]
    ) -> Spans:
        high = self.locate(lane, stop)
        low = np.minimum(search_strata(self.right, self.edges, lane, start, inclusive=True), high)
        left = clock(self.left)
        width = clock(self.left + self.width) - left
        return Spans(row, low, high, clock(start) - left[low], clock(stop) - left[high], factor, width, self.opens)


def common_splits(rows: Rows) -> tuple[Array, Array]:
    """The strata and times at which every row at risk ends and others begin, so that a term can change for all."""
    if not rows.has_entry:
        return np.empty(0, dtype=np.int64), np.empty(0)
    stratum = np.tile(rows.stratum, 2)
    times = np.append(rows.stop, rows.start)
    change = np.repeat([-1, 1], len(rows))
    order = np.lexsort((change, times, stratum))
    stratum, times = stratum[order], times[order]
    nobody = np.cumsum(change[order])[:-1] == 0
    resumes = (times[1:] == times[:-1]) & (stratum[1:] == stratum[:-1])
    return stratum[1:][nobody & resumes], times[1:][nobody & resumes]


@njit(cache=True, nogil=True)
def _quantile_cuts(
    order: Array, stop: Array, event: Array, weight: Array, stratum: Array, n_strata: int, count: int, fine: int
) -> tuple[Array, Array]:
    """`left` and `edges` from rows listed in time `order`. A stratum's last event time is never a cut."""
    first, whole = np.zeros(n_strata + 1, np.int64), True
    for i in range(len(stop)):
        first[stratum[i] + 1] += event[i]
        whole &= not event[i] or weight[i] == math.floor(weight[i])
    for s in range(n_strata):
        first[s + 1] += first[s]
    times, copies, filled = np.empty(first[-1]), np.empty(first[-1]), first.copy()
    for i in order:
        if event[i]:  # whole weights give the cuts of repeated rows
            times[filled[stratum[i]]], copies[filled[stratum[i]]] = stop[i], weight[i] if whole else 1.0
            filled[stratum[i]] += 1
    left, edges = np.zeros(first[-1] + n_strata), np.zeros(n_strata + 1, np.int64)
    for s in range(n_strata):
        total, gaps, used = 0.0, 0, edges[s] + 1
        for j in range(first[s], first[s + 1]):
            total, gaps = total + copies[j], gaps + (j > first[s] and times[j] > times[j - 1])
        size = count if count else math.ceil(min(MOST_INTERVALS * (10 if fine else 1), math.sqrt(total))) << fine
        # With few distinct times, each gets its own interval: merging them would pass for misfit.
        every, quantile, seen, at_cut = gaps < (size if count else max(size, min(3 * size, total // 2))), 1, 0.0, 0.0
        for j in range(first[s], first[s + 1]):
            seen += copies[j]
            cut = every or (fine > 0 and seen >= 1.25 * at_cut)
            while quantile < size and (quantile * total - 1) // size < seen:
                quantile, cut = quantile + 1, True
            if cut and left[used - 1] < times[j] < times[first[s + 1] - 1]:
                left[used], used, at_cut = times[j], used + 1, seen
        edges[s + 1] = used
    return left[: edges[-1]].copy(), edges
