"""Additive hazards: with coefficients that are constant on intervals, and with the steps of least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.intervals import GridCells, Intervals
from bayesgof.core.rows import Array, Rows, batches, sum_by
from bayesgof.data.table import SurvivalTable
from bayesgof.models.aalen.least_squares import LeastSquares, design_of, inverse_grams
from bayesgof.terms.scaling import Scaling
from bayesgof.uncertainty.step_functions import StepFunctions, block_edges, left_and_at_risk

_ONE_STRATUM = np.zeros(1, dtype=int)


@dataclass(frozen=True, eq=False)
class AdditiveHazard(Hazard):
    """`slopes[k, 0] + (x - centre) slopes[k, 1:]`, with `slopes` of shape (draws, intervals, 1 + p)."""

    intervals: Intervals
    slopes: Array
    centre: Array

    @property
    def size(self) -> int:
        return len(self.slopes)

    def take(self, which: slice | Array) -> AdditiveHazard:
        return replace(self, slopes=self.slopes[which])

    @cached_property
    def _before(self) -> Array:
        """The integrals of the slopes up to the start of each interval."""
        return self.intervals.accumulate(self.slopes.swapaxes(1, 2)).swapaxes(1, 2)

    def _design(self, rows: Rows) -> Array:
        return np.column_stack([np.ones(len(rows)), rows.x - self.centre])

    def cumulative(self, rows: Rows, times: Array) -> Array:
        k = self.intervals.locate(rows.stratum, times)
        design = self._design(rows)
        rate = _times_design(self.slopes, k, design)
        return _times_design(self._before, k, design) + rate * (times - self.intervals.left[k])

    def log_rate(self, rows: Rows, times: Array) -> Array:
        k = self.intervals.locate(rows.stratum, times)
        return np.log(np.maximum(_times_design(self.slopes, k, self._design(rows)), TINY))

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        cells = GridCells(self.intervals, rows, group, n_groups, grid)
        totals = cells.exposure.totals(self._design(rows) * rows.weight[:, None])
        return cells.gather(_times_design(self.slopes, cells.source, totals))

    def inverse(self, rows: Rows, target: Array) -> Array:
        design = self._design(rows)
        before = design @ self._before[0].T
        k = np.maximum((before < target[:, None]).sum(axis=1) - 1, 0)
        rate = np.maximum((design * self.slopes[0, k]).sum(axis=1), TINY)
        with np.errstate(over="ignore"):
            return self.intervals.left[k] + (target - before[np.arange(len(rows)), k]) / rate


def _times_design(values: Array, k: Array, design: Array) -> Array:
    """Each row of `design` times the `values` (draws, intervals, q) of its interval `k`: (draws, rows)."""
    return np.sum([values[:, k, j] * column for j, column in enumerate(design.T)], axis=0)


@dataclass(frozen=True, eq=False)
class AdditiveSteps(Hazard):
    """The design times the `cumulative_coefficients`. It can fall, and be negative."""

    cumulative_coefficients: StepFunctions
    scaling: Scaling

    @classmethod
    def of(cls, table: SurvivalTable, fit: LeastSquares) -> AdditiveSteps:
        return cls(StepFunctions.as_estimated(table, fit.sets, fit.sets.sum_events(fit.steps)), fit.scaling)

    def perturbed(self, fit: LeastSquares, root_copies: Array, times: Array) -> AdditiveSteps:
        """The events are independent, each of `root_copies` squared copies, unless the table says that they are not."""
        table = self.cumulative_coefficients.table
        width = fit.steps.shape[1]
        edges = block_edges(table, fit.sets, _ONE_STRATUM, times, width)
        if table.robust:
            axes = covariance_axes(_sandwich(table, fit, edges))
        else:
            by_block = np.split(fit.steps / root_copies, fit.sets.first[edges[1:-1]])
            axes = block_diag(*(np.linalg.qr(steps, mode="r") for steps in by_block))
        errors = axes.reshape(len(axes), -1, width)
        return replace(self, cumulative_coefficients=replace(self.cumulative_coefficients, edges=edges, errors=errors))

    @property
    def size(self) -> int:
        return len(self.cumulative_coefficients.errors)

    def take(self, which: slice | Array) -> AdditiveSteps:
        return replace(self, cumulative_coefficients=self.cumulative_coefficients.take(which))

    def cumulative(self, rows: Rows, times: Array) -> Array:
        distinct, place = np.unique(times, return_inverse=True)
        if len(distinct) == 1:
            return self.on_grid(rows, distinct)[:, :, 0]
        coefficients = self.cumulative_coefficients.at(np.zeros(len(distinct), dtype=int), distinct)
        design = design_of(rows, self.scaling)
        return np.asarray(sum(coefficients[:, place, j] * column for j, column in enumerate(design.T)))

    def on_grid(self, rows: Rows, times: Array) -> Array:
        coefficients = self.cumulative_coefficients.at(np.zeros(len(times), dtype=int), times)
        return design_of(rows, self.scaling) @ coefficients.swapaxes(1, 2)

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        total = np.zeros((self.size, n_groups, len(grid)))
        coefficients = self.cumulative_coefficients.at(np.zeros(len(grid), dtype=int), grid)
        for own_group in np.unique(group):
            own = rows.take(group == own_group)
            for part in map(own.take, batches(len(own), self.size + len(grid))):
                has_left, at_risk = left_and_at_risk(part, part.start, grid)
                total[:, own_group] += (coefficients * (at_risk.T @ design_of(part, self.scaling))).sum(axis=2)
                total[:, own_group] += self.intensity(part) @ has_left - self.at_entry(part) @ at_risk
        return total

    def log_rate(self, rows: Rows, times: Array) -> Array:
        slopes = self.cumulative_coefficients.slopes(rows.stratum, times)
        return np.log(np.maximum((slopes * design_of(rows, self.scaling)).sum(axis=2), TINY))


def _sandwich(table: SurvivalTable, fit: LeastSquares, edges: Array) -> Array:
    """The robust covariance of the rises of the cumulative coefficients, laid out block by block."""
    width = fit.steps.shape[1]
    every_coefficient = np.broadcast_to(np.eye(width), (len(fit.regular), width, width))
    so_far = [table.independent_terms(gathered.influence) for gathered in fit.influences(every_coefficient, edges)]
    rises = np.hstack(list(np.diff(so_far, axis=0)))
    return rises.T @ rises


def interval_count(rows: Rows) -> int:
    """Each interval has coefficients of its own, so there are fewer than for a Cox baseline."""
    events = rows.n_events
    affordable = events // (8 * (1 + rows.x.shape[1]))
    return max(1, min(round(1.5 * events ** (1 / 3)), affordable))


def piecewise_fit(scaling: Scaling, intervals: Intervals | int | None, rows: Rows) -> AdditiveHazard:
    """Least squares on intervals, with effects shrunk just enough to keep every row's hazard positive.

    Automatic intervals are coarse, so within them the whole hazard is then scaled to follow the events.
    """
    automatic = intervals is None
    if not isinstance(intervals, Intervals):
        intervals = Intervals.automatic(rows, 1, intervals or interval_count(rows))
    design = design_of(rows, scaling)
    slopes = _positive_slopes(rows, design, intervals)
    if automatic:
        intervals, slopes = _following_events(rows, design, intervals, slopes)
    slopes[:, 1:] = scaling.user(slopes[:, 1:])
    return AdditiveHazard(intervals, slopes[None], scaling.centre)


def _positive_slopes(rows: Rows, design: Array, intervals: Intervals) -> Array:
    exposure = intervals.exposure(rows)
    ended = rows.event
    interval = intervals.locate(rows.stratum[ended], rows.stop[ended])
    counts = sum_by(interval, design[ended] * rows.weight[ended, None], len(intervals))
    inverse, _ = inverse_grams(exposure, design, rows.weight)
    slopes = (inverse @ counts[:, :, None])[:, :, 0]

    crude = np.maximum(counts[:, 0], 1e-3) / np.maximum(exposure.totals(rows.weight), 1e-6 * rows.stop.max())
    no_effects = np.zeros_like(slopes)
    no_effects[:, 0] = crude
    least_hazards = [(design[batch] @ slopes.T).min(axis=0) for batch in batches(len(rows), len(slopes))]
    lowest = np.min(least_hazards, axis=0) / crude
    # This share of the effects leaves the lowest hazard at a hundredth of the crude rate, or above.
    share = np.where(slopes.any(axis=1), 0.99 / (1 - np.minimum(lowest, 0.01)), 0.0)[:, None]
    return share * slopes + (1 - share) * no_effects


def _following_events(rows: Rows, design: Array, coarse: Intervals, slopes: Array) -> tuple[Intervals, Array]:
    left = np.union1d(coarse.left, Intervals.automatic(rows, 1, fine=True).left)
    fine = Intervals.from_cuts([left[1:]])
    slopes = slopes[np.searchsorted(coarse.left, left, "right") - 1]
    expected = (fine.exposure(rows).totals(design * rows.weight[:, None]) * slopes).sum(axis=1)
    ratio = (fine.events(rows) + 1e-8) / (expected + 1e-8)
    return fine, slopes * ratio[:, None]
