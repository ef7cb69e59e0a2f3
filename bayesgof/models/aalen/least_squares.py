"""Aalen's least-squares increments, plain and weighted, and the residual process that they imply."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof.core.partial import RiskSets
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, Rows, batches, sum_by
from bayesgof.core.spans import Exposure
from bayesgof.errors import FitError
from bayesgof.models.piecewise_hazards import AdditiveHazard
from bayesgof.models.scaling import Scaling

_LEAST_HAZARD = 0.2  # weights treat no hazard as below this share of the mean


def design_of(rows: Rows, scaling: Scaling) -> Array:
    return np.column_stack([np.ones(len(rows)), scaling.z(rows)])


def inverse_grams(exposure: Exposure, design: Array, weight: Array, cells: slice = slice(None)) -> tuple[Array, Array]:
    """`(X' W X)^-1` (cells, q, q) over each cell's risk set, and where it exists; it is zero elsewhere."""
    gram = np.stack([exposure.totals(design * (weight * column)[:, None])[cells] for column in design.T], axis=1)
    values = np.linalg.eigvalsh(gram)
    regular = values[:, 0] > 1e-10 * values[:, -1]
    inverse = np.zeros_like(gram)
    inverse[regular] = np.linalg.inv(gram[regular])
    return inverse, regular


class _Window(NamedTuple):
    """Event times that share their weights, which come from the hazard `design @ slope`."""

    slots: slice
    slope: Array


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Everything is for the inner design, and events are in the order of `sets.ended`."""

    rows: Rows
    scaling: Scaling
    weighted: bool = False

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.rows)

    @cached_property
    def design(self) -> Array:
        return design_of(self.rows, self.scaling)

    @cached_property
    def _solved(self) -> tuple[Array, Array, list[_Window]]:
        rows, sets, design = self.rows, self.sets, self.design
        cells = len(sets.times) * design.shape[1] ** 2
        limits.enforce(
            "event times x design columns squared", cells, limits.ARRAY_CELLS, "use fewer terms, or round the times"
        )
        intervals = Intervals.automatic(rows, 1, None if self.weighted else 1)
        window = intervals.locate(sets.stratum, sets.times)
        exposure = intervals.exposure(rows).totals(rows.weight)
        steps, regular = np.zeros((len(sets.ended), design.shape[1])), np.zeros(len(sets.times), dtype=bool)
        gathered, at_risk = np.zeros((len(intervals), design.shape[1])), sets.exposure.totals(rows.weight)
        windows = []
        for k in np.unique(window):
            # Weights come from earlier windows alone. So they are predictable, which keeps the estimate unbiased,
            # and one pass in time order is the fixed point of iterating them.
            slope = gathered[k // 2 : k].sum(axis=0) / (exposure[k // 2 : k].sum() or 1.0)
            slots, precision = slice(*np.searchsorted(window, [k, k + 1])), self._precision(slope)
            windows.append(_Window(slots, slope))
            inverse, regular[slots] = inverse_grams(sets.exposure, design, rows.weight * precision, slots)
            events = slice(*np.searchsorted(sets.slot, [slots.start, slots.stop]))
            own, slot = sets.ended[events], sets.slot[events]
            for j in range(design.shape[1]):
                steps[events] += (
                    inverse[slot - slots.start, :, j] * (design[own, j] * (rows.weight * precision)[own])[:, None]
                )
            gathered[k] = at_risk[slot] @ steps[events]
        return steps, regular, windows

    def _precision(self, slope: Array) -> Array:
        hazard = self.design @ slope
        mean = np.average(hazard, weights=self.rows.weight)
        return 1 / np.maximum(hazard / mean, _LEAST_HAZARD) if mean > 0 else np.ones(len(hazard))

    def pulls(self, contrasts: Array, ends: Array) -> Iterator[tuple[Array, Array]]:
        """Each row's part in the error of the sum of `contrasts[slot] @ dB`, for sandwich variances.

        `contrasts` is (slots, k, q). For each of the increasing slot numbers `ends`, this yields the parts (rows, k)
        gathered in the slots before it, and the rows' weighted martingale residuals over the same slots. Both arrays
        are updated in place.
        """
        rows, sets, design = self.rows, self.sets, self.design
        spans, jumps = sets.exposure.parts[0], sets.sum_events(self.steps)
        parts, residual = np.zeros((len(rows), contrasts.shape[1])), np.zeros(len(rows))
        repeats = np.bincount(ends, minlength=len(jumps) + 1)
        yield from [(parts, residual)] * repeats[0]
        for slots, slope in self._solved[2]:
            weight = rows.weight * self._precision(slope)
            loadings = contrasts[slots] @ inverse_grams(sets.exposure, design, weight, slots)[0]
            for low, high in pairwise(np.union1d(ends.clip(slots.start, slots.stop), [slots.start, slots.stop])):
                own = np.flatnonzero((spans.low < high) & (spans.high > low))
                first, last = (edge[own].clip(low, high) - low for edge in (spans.low, spans.high))
                ended = rows.event[own] & (spans.high[own] <= high) & self.regular[low + last - 1]
                x, loading = design[own], loadings[low - slots.start : high - slots.start]
                residual[own] += rows.weight[own] * (ended - (_rises(jumps[low:high], first, last) * x).sum(axis=1))
                for k in range(parts.shape[1]):
                    drift = _rises(loading[:, k, :, None] * jumps[low:high, None], first, last)
                    pull = ended[:, None] * loading[last - 1, k] - np.einsum("iab,ib->ia", drift, x)
                    parts[own, k] += weight[own] * (pull * x).sum(axis=1)
                yield from [(parts, residual)] * repeats[high]

    def group_totals(self, group: Array, g: int) -> Array:
        """The sum of the design (slots, q) over the rows of group `g` at risk."""
        return self.sets.exposure.totals(self.design * (self.rows.weight * (group == g))[:, None])

    def require_estimable(self) -> None:
        if not self.regular.any():
            raise FitError("no risk set has enough distinct subjects to separate the terms; use fewer terms")

    @property
    def steps(self) -> Array:
        """Each event's increment (events, q) of the cumulative coefficients."""
        return self._solved[0]

    @property
    def regular(self) -> Array:
        """The event times whose risk set has full rank; the others add nothing."""
        return self._solved[1]

    def intensity(self) -> Array:
        return (self.sets.exposure.integrate(self.sets.sum_events(self.steps)) * self.design).sum(axis=1)

    def residual_steps(self, group: Array, n_groups: int) -> tuple[Array, Array]:
        """What each event adds (events, groups) to the expected events, and to the residual martingale."""
        sets, expected = self.sets, np.empty((len(self.steps), n_groups))
        for g in range(n_groups):
            expected[:, g] = (self.group_totals(group, g)[sets.slot] * self.steps).sum(axis=1)
        observed = (group[sets.ended, None] == np.arange(n_groups)) * self.rows.weight[sets.ended, None]
        # Where too few are left to estimate anything, the model is saturated and the residual stays put.
        expected = np.where(self.regular[sets.slot, None], expected, observed)
        return expected, observed - expected


def _rises(steps: Array, first: Array, last: Array) -> Array:
    running = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    return running[last] - running[first]


def interval_count(rows: Rows) -> int:
    """Each interval has coefficients of its own, so there are fewer than for a Cox baseline."""
    events = int(rows.event.sum())
    return max(1, min(round(1.5 * events ** (1 / 3)), events // (8 * (1 + rows.x.shape[1]))))


def piecewise_fit(scaling: Scaling, intervals: Intervals | int | None, rows: Rows) -> AdditiveHazard:
    """Least squares on intervals, with effects shrunk just enough to keep every row's hazard positive.

    Automatic intervals are coarse, so within them the whole hazard is then scaled to follow the events.
    """
    automatic = intervals is None
    if not isinstance(intervals, Intervals):
        intervals = Intervals.automatic(rows, 1, intervals or interval_count(rows))
    design, exposure, ended = design_of(rows, scaling), intervals.exposure(rows), rows.event
    counts = sum_by(
        intervals.locate(rows.stratum[ended], rows.stop[ended]),
        design[ended] * rows.weight[ended, None],
        len(intervals),
    )
    slopes = (inverse_grams(exposure, design, rows.weight)[0] @ counts[:, :, None])[:, :, 0]
    flat = np.zeros_like(slopes)
    flat[:, 0] = np.maximum(counts[:, 0], 1e-3) / np.maximum(exposure.totals(rows.weight), 1e-6 * rows.stop.max())
    lowest = (
        np.min([(design[some] @ slopes.T).min(axis=0) for some in batches(len(rows), len(slopes))], axis=0) / flat[:, 0]
    )
    keep = np.where(slopes.any(axis=1), 0.99 / (1 - np.minimum(lowest, 0.01)), 0.0)[:, None]
    slopes = keep * slopes + (1 - keep) * flat
    if automatic:
        left = np.union1d(intervals.left, Intervals.automatic(rows, 1, fine=True).left)
        slopes, intervals = slopes[np.searchsorted(intervals.left, left, "right") - 1], Intervals.from_cuts([left[1:]])
        expected = (intervals.exposure(rows).totals(design * rows.weight[:, None]) * slopes).sum(axis=1)
        slopes *= ((intervals.events(rows) + 1e-8) / (expected + 1e-8))[:, None]
    slopes[:, 1:] = scaling.user(slopes[:, 1:])
    return AdditiveHazard(intervals, slopes[None], scaling.centre)
