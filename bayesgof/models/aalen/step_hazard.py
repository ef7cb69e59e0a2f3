"""The least-squares estimate of an additive model as a hazard, and its nudges along the axes of its covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.table import SurvivalTable
from bayesgof.models.aalen.least_squares import LeastSquares, design_of
from bayesgof.models.hazard import TINY, Hazard
from bayesgof.models.terms.scaling import Scaling
from bayesgof.models.uncertainty.steps import StepFunctions, block_edges, left_and_at_risk

_ONE_STRATUM = np.zeros(1, dtype=int)


@dataclass(frozen=True, eq=False)
class AdditiveSteps(Hazard):
    """The design times the `cumulative_coefficients`. It can fall, and be negative."""

    cumulative_coefficients: StepFunctions
    scaling: Scaling

    @classmethod
    def of(cls, table: SurvivalTable, fit: LeastSquares) -> AdditiveSteps:
        return cls(StepFunctions.as_estimated(table, fit.sets, fit.sets.sum_events(fit.steps)), fit.scaling)

    def nudged(self, fit: LeastSquares, root_copies: Array, times: Array) -> AdditiveSteps:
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
