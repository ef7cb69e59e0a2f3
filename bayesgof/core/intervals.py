"""The intervals of piecewise-constant hazards, stratum by stratum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.rows import Array, Rows, indicators, plain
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
        edges = np.array([0, *accumulate(len(own) + 1 for own in cuts)])
        return cls(left=left, edges=edges)

    @classmethod
    def automatic(cls, rows: Rows, n_strata: int, count: int | None = None, fine: int = 0) -> Intervals:
        """Cut each stratum at quantiles of its event times, into `count` or about sqrt(events) intervals.

        A positive `fine` is for a baseline whose steps should be too small to show. It doubles the number that many
        times. It also lets no interval hold more than a quarter as many events as came before it, since a hazard may
        start from zero or infinity.
        """
        arrays = plain(rows.stop, rows.event, rows.weight, rows.stratum)
        left, edges = _quantile_cuts(rows.stop.argsort(), *arrays, int(n_strata), int(count or 0), int(fine))
        return cls(left=left, edges=edges)

    def also_cut(self, stratum: Array, times: Array) -> Intervals:
        """With further cuts, each in its own stratum."""
        if not len(times):
            return self
        pairs = np.column_stack([np.append(self.stratum, stratum), np.append(self.left, times)])
        strata, left = np.unique(pairs, axis=0).T
        return Intervals(left=left.copy(), edges=np.searchsorted(strata, np.arange(len(self.edges))))

    def __len__(self) -> int:
        return len(self.left)

    @cached_property
    def opens(self) -> Array:
        """Marks the first interval of each stratum, and the end of the last: (intervals + 1,)."""
        return stratum_openings(self.edges)

    @cached_property
    def stratum(self) -> Array:
        """The stratum of each interval."""
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    @cached_property
    def right(self) -> Array:
        """The right end of each interval, which is infinite for a stratum's last."""
        return np.where(self.opens[1:], np.inf, np.concatenate([self.left[1:], [0.0]]))

    @cached_property
    def width(self) -> Array:
        """Lengths, with zero for each stratum's endless last interval."""
        return np.where(self.opens[1:], 0.0, self.right - self.left)

    def cuts(self, stratum: int) -> Array:
        """The cut points of one stratum."""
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
        areas = levels * self.width
        total = np.zeros(levels.shape)
        for low, high in zip(self.edges[:-1], self.edges[1:], strict=True):
            np.cumsum(areas[..., low : high - 1], axis=-1, out=total[..., low + 1 : high])
        return total

    def exposure(self, rows: Rows, curve: CensoringCurve | None = None) -> Exposure:
        """Time at risk. With `curve`, rows ended by another cause stay on with Fine and Gray's weights."""
        everyone = np.arange(len(rows))
        spans = self._spans(everyone, rows.stratum, rows.start, rows.stop, np.ones(len(rows)), clock=lambda t: t)
        if rows.has_entry:
            spans = spans._replace(opens=separate_runs(self.opens, spans.low, spans.high))
        parts = [spans]
        if curve is not None and rows.competing.any():
            # The weight at time t is G(t) / G(exit), so these rows measure time by the integral of G.
            for group, own in enumerate(curve.competing_rows(rows)):
                begin = rows.stop[own]
                end = np.full(len(own), curve.end)
                if rows.tail is not None:
                    begin = np.maximum(begin, rows.tail[own, 0])
                    end = np.maximum(np.minimum(end, rows.tail[own, 1]), begin)
                factor = 1 / curve.before(rows.stop[own], group)
                clock = partial(curve.integral, group=group)
                parts.append(self._spans(own, rows.stratum[own], begin, end, factor, clock))
        return Exposure(parts=tuple(parts), n_rows=len(rows))

    def _spans(
        self, row: Array, stratum: Array, start: Array, stop: Array, factor: Array, clock: Callable[[Array], Array]
    ) -> Spans:
        """Spans from `start` to `stop`, in which the length of any stretch of time is the change in `clock`."""
        high = self.locate(stratum, stop)
        low = np.minimum(search_strata(self.right, self.edges, stratum, start, inclusive=True), high)
        left = clock(self.left)
        return Spans(
            row=row,
            low=low,
            high=high,
            before=clock(start) - left[low],
            after=clock(stop) - left[high],
            factor=factor,
            width=clock(self.left + self.width) - left,
            opens=self.opens,
        )


def common_splits(rows: Rows) -> tuple[Array, Array]:
    """The strata and times at which every row at risk ends and others begin, so that a term can change for all."""
    if not rows.has_entry:
        return np.empty(0, dtype=np.int64), np.empty(0)
    # List every exit and entry in time order, with exits first among ties, and count who is at risk after each.
    stratum = np.tile(rows.stratum, 2)
    times = np.append(rows.stop, rows.start)
    change = np.repeat([-1, 1], len(rows))
    order = np.lexsort((change, times, stratum))
    stratum = stratum[order]
    times = times[order]
    nobody_at_risk = np.cumsum(change[order])[:-1] == 0
    resumes_at_once = (times[1:] == times[:-1]) & (stratum[1:] == stratum[:-1])
    is_split = nobody_at_risk & resumes_at_once
    return stratum[1:][is_split], times[1:][is_split]


@kernel
def _quantile_cuts(
    order: Array, stop: Array, event: Array, weight: Array, stratum: Array, n_strata: int, count: int, fine: int
) -> tuple[Array, Array]:
    """`left` and `edges` for `Intervals.automatic`. `order` lists the rows by time, and a `count` of 0 is automatic."""
    times, copies, first = _events_by_stratum(order, stop, event, weight, stratum, n_strata)
    left = np.zeros(len(times) + n_strata)
    edges = np.zeros(n_strata + 1, np.int64)
    for s in range(n_strata):
        own = slice(first[s], first[s + 1])
        edges[s + 1] = edges[s] + _cut_stratum(times[own], copies[own], count, fine, left[edges[s] :])
    return left[: edges[-1]].copy(), edges


@step(allocates=True)
def _events_by_stratum(
    order: Array, stop: Array, event: Array, weight: Array, stratum: Array, n_strata: int
) -> tuple[Array, Array, Array]:
    """The event times sorted within strata, how many events each stands for, and where each stratum begins.

    Whole weights count as copies, and so give the cuts of repeated rows. Other weights are ignored.
    """
    first = np.zeros(n_strata + 1, np.int64)
    weights_are_whole = True
    for i in range(len(stop)):
        first[stratum[i] + 1] += event[i]
        weights_are_whole &= not event[i] or weight[i] == math.floor(weight[i])
    for s in range(n_strata):
        first[s + 1] += first[s]

    times = np.empty(first[-1])
    copies = np.empty(first[-1])
    next_place = first.copy()
    for i in order:
        if event[i]:
            place = next_place[stratum[i]]
            times[place] = stop[i]
            copies[place] = weight[i] if weights_are_whole else 1.0
            next_place[stratum[i]] += 1
    return times, copies, first


@step
def _cut_stratum(times: Array, copies: Array, count: int, fine: int, left: Array) -> int:
    """Write one stratum's cuts to `left` after its leading zero, and return the number of its intervals."""
    n_events = 0.0
    n_gaps = 0  # between distinct times
    for j in range(len(times)):
        n_events += copies[j]
        if j > 0 and times[j] > times[j - 1]:
            n_gaps += 1

    # With few distinct times, each gets its own interval: merging them would pass for misfit.
    if count:
        n_wanted = count
        cut_everywhere = n_gaps < n_wanted
    else:
        most = 10 * MOST_INTERVALS if fine else MOST_INTERVALS
        n_wanted = math.ceil(min(most, math.sqrt(n_events))) << fine
        cut_everywhere = n_gaps < max(n_wanted, min(3 * n_wanted, n_events // 2))

    n_intervals = 1
    next_quantile = 1
    seen = 0.0
    seen_at_last_cut = 0.0
    for j in range(len(times)):
        seen += copies[j]
        cut = cut_everywhere or (fine > 0 and seen >= 1.25 * seen_at_last_cut)
        while next_quantile < n_wanted and (next_quantile * n_events - 1) // n_wanted < seen:
            next_quantile += 1
            cut = True
        if cut and left[n_intervals - 1] < times[j] < times[-1]:  # the last event time is never a cut
            left[n_intervals] = times[j]
            n_intervals += 1
            seen_at_last_cut = seen
    return n_intervals


class GridCells:
    """The intervals cut again at the grid times, separately for each group within each stratum.

    `exposure` is the rows' time at risk in these cells, and `source` the interval that each cell is part of.
    """

    def __init__(
        self,
        intervals: Intervals,
        rows: Rows,
        group: Array,
        n_groups: int,
        grid: Array,
        curve: CensoringCurve | None = None,
    ) -> None:
        pairs, pair_of_row = np.unique(rows.stratum * n_groups + group, return_inverse=True)
        strata, groups = np.divmod(pairs, n_groups)
        cells = Intervals.from_cuts([np.union1d(intervals.cuts(stratum), grid[grid > 0]) for stratum in strata])
        self.exposure = cells.exposure(replace(rows, stratum=pair_of_row), curve)
        self.source = search_strata(intervals.right, intervals.edges, strata[cells.stratum], cells.left, inclusive=True)
        self._n_intervals = len(intervals)
        # The last place of each group takes what comes after the grid.
        self._shape = (n_groups, len(grid) + 1)
        self._place = groups[cells.stratum] * (len(grid) + 1) + np.searchsorted(grid, cells.right)

    def gather(self, values: Array) -> Array:
        """From amounts (draws, cells) to running totals (draws, groups, times)."""
        order = np.argsort(self._place, kind="stable")
        places, first = np.unique(self._place[order], return_index=True)
        total = np.zeros((len(values), self._shape[0] * self._shape[1]))
        total[:, places] = np.add.reduceat(values[:, order], first, axis=1)
        return np.cumsum(total.reshape(-1, *self._shape)[:, :, :-1], axis=2)

    def by_interval(self, values: Array) -> Array:
        """From amounts (draws, cells) to their sums (draws, intervals)."""
        return values @ indicators(self.source, self._n_intervals).T

    def gather_by_interval(self, values: Array) -> Array:
        """From amounts (cells,) to the running totals (intervals, groups, times) of each interval's own."""
        n_places = self._shape[0] * self._shape[1]
        total = np.bincount(self.source * n_places + self._place, values, self._n_intervals * n_places)
        return np.cumsum(total.reshape(-1, *self._shape)[:, :, :-1], axis=2)
