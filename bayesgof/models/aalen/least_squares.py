"""Aalen's least-squares increments, plain and weighted, and the residual process that they imply."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof.core.intervals import Intervals
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows
from bayesgof.core.spans import Exposure
from bayesgof.errors import FitError
from bayesgof.terms.scaling import Scaling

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


class _Solution(NamedTuple):
    steps: Array
    regular: Array
    windows: list[_Window]


class Gathered(NamedTuple):
    """Each row's influence (rows, k) on some contrasts, and its weighted martingale residual, up to some time."""

    influence: Array
    residual: Array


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

    @property
    def steps(self) -> Array:
        """Each event's increment (events, q) of the cumulative coefficients."""
        return self._solution.steps

    @property
    def regular(self) -> Array:
        """The event times whose risk set has full rank; the others add nothing."""
        return self._solution.regular

    def require_estimable(self) -> None:
        if not self.regular.any():
            raise FitError("no risk set has enough distinct subjects to separate the terms; use fewer terms")

    @cached_property
    def _solution(self) -> _Solution:
        rows = self.rows
        sets = self.sets
        q = self.design.shape[1]
        remedy = "use fewer terms, or round the times"
        limits.enforce("event times x design columns squared", len(sets.times) * q**2, limits.ARRAY_CELLS, remedy)
        intervals = Intervals.automatic(rows, 1, None if self.weighted else 1)
        window_of_slot = intervals.locate(sets.stratum, sets.times)
        exposure = intervals.exposure(rows).totals(rows.weight)
        at_risk = sets.exposure.totals(rows.weight)

        solution = _Solution(np.zeros((len(sets.ended), q)), np.zeros(len(sets.times), dtype=bool), [])
        exposed_steps = np.zeros((len(intervals), q))
        for k in np.unique(window_of_slot):
            # Weights come from earlier windows alone. So they are predictable, which keeps the estimate unbiased,
            # and one pass in time order is the fixed point of iterating them.
            earlier = slice(k // 2, k)
            slope = exposed_steps[earlier].sum(axis=0) / (exposure[earlier].sum() or 1.0)
            window = _Window(slice(*np.searchsorted(window_of_slot, [k, k + 1])), slope)
            events = self._solve(window, solution)
            exposed_steps[k] = at_risk[sets.slot[events]] @ solution.steps[events]
        return solution

    def _solve(self, window: _Window, solution: _Solution) -> slice:
        """Add a window's increments `(X' W X)^-1 X' W dN` to the solution. This returns its events."""
        sets = self.sets
        slots = window.slots
        weight = self._weight(window)
        inverse, solution.regular[slots] = inverse_grams(sets.exposure, self.design, weight, slots)
        events = slice(*np.searchsorted(sets.slot, [slots.start, slots.stop]))
        ended = sets.ended[events]
        place = sets.slot[events] - slots.start
        for j in range(self.design.shape[1]):
            solution.steps[events] += inverse[place, :, j] * (self.design[ended, j] * weight[ended])[:, None]
        solution.windows.append(window)
        return events

    def _weight(self, window: _Window) -> Array:
        """Each row's own weight over its hazard."""
        hazard = self.design @ window.slope
        mean = np.average(hazard, weights=self.rows.weight)
        if not mean > 0:
            return self.rows.weight
        return self.rows.weight * (1 / np.maximum(hazard / mean, _LEAST_HAZARD))

    def influences(self, contrasts: Array, ends: Array) -> Iterator[Gathered]:
        """Each row's part in the error of the sum of `contrasts[slot] @ dB`, for sandwich variances.

        `contrasts` is (slots, k, q). For each of the increasing slot numbers `ends`, this yields what was gathered in
        the slots before it. The same arrays are updated in place.
        """
        jumps = self.sets.sum_events(self.steps)
        gathered = Gathered(np.zeros((len(self.rows), contrasts.shape[1])), np.zeros(len(self.rows)))
        repeats = np.bincount(ends, minlength=len(jumps) + 1)
        yield from [gathered] * repeats[0]
        for window in self._solution.windows:
            slots = window.slots
            weight = self._weight(window)
            inverse, _ = inverse_grams(self.sets.exposure, self.design, weight, slots)
            loadings = contrasts[slots] @ inverse
            breaks = np.union1d(ends.clip(slots.start, slots.stop), [slots.start, slots.stop])
            for low, high in pairwise(breaks):
                loading = loadings[low - slots.start : high - slots.start]
                self._gather(gathered, low, high, jumps[low:high], loading, weight)
                yield from [gathered] * repeats[high]

    def _gather(self, gathered: Gathered, low: int, high: int, jumps: Array, loading: Array, weight: Array) -> None:
        """Add the integrals of `dM = dN - x dB` and of `loading x w dM`, over the slots from `low` up to `high`."""
        rows = self.rows
        spans = self.sets.exposure.parts[0]
        own = np.flatnonzero((spans.low < high) & (spans.high > low))
        first = spans.low[own].clip(low, high) - low
        last = spans.high[own].clip(low, high) - low
        ended = rows.event[own] & (spans.high[own] <= high) & self.regular[low + last - 1]
        x = self.design[own]

        expected = (_rises(jumps, first, last) * x).sum(axis=1)
        gathered.residual[own] += rows.weight[own] * (ended - expected)
        for k in range(loading.shape[1]):
            drift = _rises(loading[:, k, :, None] * jumps[:, None], first, last)
            integral = ended[:, None] * loading[last - 1, k] - np.einsum("iab,ib->ia", drift, x)
            gathered.influence[own, k] += weight[own] * (integral * x).sum(axis=1)

    def totals_under(self, column: Array) -> Array:
        """The sum of the design (slots, q) over the rows at risk, each times its value in a `column` (rows,)."""
        return self.sets.exposure.totals(self.design * (self.rows.weight * column)[:, None])

    def intensity(self) -> Array:
        return (self.sets.exposure.integrate(self.sets.sum_events(self.steps)) * self.design).sum(axis=1)

    def observed_steps(self, columns: Array) -> Array:
        """What each event adds (events, k) to the weighted sums of `columns` (rows, k) over the events."""
        return columns[self.sets.ended] * self.rows.weight[self.sets.ended, None]

    def residual_steps(self, columns: Array) -> Array:
        """The same, less what it adds to those that are expected. These are the steps of martingales."""
        sets = self.sets
        steps = self.observed_steps(columns)
        for k, column in enumerate(columns.T):
            steps[:, k] -= (self.totals_under(column)[sets.slot] * self.steps).sum(axis=1)
        # Where too few are left to estimate anything, the model is saturated and the residual stays put.
        return steps * self.regular[sets.slot, None]


def _rises(steps: Array, first: Array, last: Array) -> Array:
    """The sums of `steps` from each `first` up to each `last`."""
    running = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    return running[last] - running[first]
