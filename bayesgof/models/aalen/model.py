"""What the two additive models share: least squares, which gives both their verdicts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof import limits
from bayesgof.core.envelopes import independent_increments, normal_draws
from bayesgof.core.rows import Array, sum_by
from bayesgof.inference.running import Resampling, stream
from bayesgof.martingales.weighted import Martingales
from bayesgof.models.aalen.least_squares import LeastSquares
from bayesgof.models.aalen.martingales import AdditiveMartingales
from bayesgof.models.aalen.spec import AalenSpec
from bayesgof.models.model import Model
from bayesgof.uncertainty.residual_process import Groups, Reference, ResidualProcess, envelope_scale, normal_reference


@dataclass(frozen=True, kw_only=True, eq=False)
class AdditiveModel(Model):
    """Its parameters are the coefficients averaged over the time at risk."""

    spec: AalenSpec

    @property
    def names(self) -> list[str]:
        return ["Intercept", *self.table.names]

    @cached_property
    def slopes_to_user(self) -> Array:
        """Inner slopes times this matrix are slopes on the user's scale."""
        matrix = np.eye(len(self.names))
        matrix[1:, 1:] = self.scaling.to_user.T
        matrix[1:, 0] = -self.scaling.centre @ self.scaling.to_user
        return matrix

    @cached_property
    def least_squares(self) -> LeastSquares:
        return LeastSquares(self.table.rows, self.scaling, self.spec.weighted)

    @cached_property
    def root_copies(self) -> Array:
        """For each event (events, 1). An event that stands for c copies has the variance of c independent ones."""
        subject = self.table.rows.subject[self.least_squares.sets.ended]
        return np.sqrt(self.table.copies)[subject, None]

    def risk_score(self) -> Array:
        return (self.table.rows.x * self.coef[1:]).sum(axis=1)

    def inverse_information(self) -> Array:
        return self.mean_effects[1]

    def sandwich(self) -> Array:
        return self.mean_effects[1]

    @cached_property
    def mean_effects(self) -> tuple[Array, Array]:
        """The least-squares coefficients averaged over the time at risk, and their covariance."""
        fit = self.least_squares
        rows = self.table.rows
        sets = fit.sets
        end = np.inf if fit.regular[-1] else sets.times[fit.regular].max(initial=0.0)
        exposure = rows.weight @ (np.minimum(rows.stop, end) - np.minimum(rows.start, end)) or 1.0
        share = sets.exposure.totals(rows.weight) / exposure
        by_event = share[sets.slot, None] * fit.steps @ self.slopes_to_user
        if self.estimate.robust:
            gathered = next(fit.influences(share[:, None, None] * self.slopes_to_user.T, np.array([len(share)])))
            terms = self.table.independent_terms(gathered.influence)
        else:
            terms = by_event / self.root_copies
        return by_event.sum(axis=0), terms.T @ terms

    def martingales(self, progressbar: bool = False) -> Martingales:
        means, covariance = self.mean_effects
        return AdditiveMartingales(
            table=self.table,
            fit=self.least_squares,
            robust=self.estimate.robust,
            scores=self.risk_score(),
            wald=(means / np.sqrt(np.maximum(np.diag(covariance), 1e-300)))[1:],
        )

    def residual_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        """The least-squares residuals are martingales, so each event adds its own independent variance.

        Events of one subject or cluster are seldom independent, so they get a sandwich covariance instead. The
        prior's walls and the coarse intervals bias a posterior's residual, so its verdict is least squares' too.
        """
        group, n_groups, grid = groups
        sets = self.least_squares.sets
        rng = stream(options.seed, "envelope")
        cell = np.searchsorted(grid, sets.times[sets.slot])
        member = group[:, None] == np.arange(n_groups)
        residual_steps = self.least_squares.residual_steps(member)
        expected_steps = self.least_squares.observed_steps(member) - residual_steps

        def running(steps: Array) -> Array:
            return np.cumsum(sum_by(cell, steps, len(grid) + 1)[:-1], axis=0).T

        def covariances(steps: Array) -> Array:
            """Of the increments (times, groups, groups) between the times of the grid."""
            ends = np.searchsorted(cell, np.arange(1, len(grid) + 1))
            return np.array([part.T @ part for part in np.split(steps / self.root_copies, ends)[:-1]])

        expected = running(expected_steps)
        if self.estimate.robust:
            of_expected, of_residual = self._sandwich_covariances(group, n_groups, grid)
            errors = normal_draws(of_expected, options.n_draws, rng).reshape(-1, *expected.shape)
            reference = normal_reference(of_residual, n_groups, options, rng)
        else:
            batches = independent_increments(covariances(residual_steps), options.size, rng)
            scale = envelope_scale(running((residual_steps / self.root_copies) ** 2), options)
            reference = Reference(np.concatenate([np.abs(paths / scale).max(axis=2) for paths in batches]), scale)
            errors = np.concatenate(list(independent_increments(covariances(expected_steps), options.n_draws, rng)))
        process = ResidualProcess(expected, expected + errors, tested=running(residual_steps), reference=reference)
        return self.estimate.with_own_draws(process, groups, options)

    def _sandwich_covariances(self, group: Array, n_groups: int, grid: Array) -> tuple[Array, Array]:
        """Of the expected events and of the residuals, laid out group by group."""
        fit = self.least_squares
        size = len(self.table.cluster_copies)
        cells = size * n_groups * len(grid)
        limits.enforce("subjects x strata x times", cells, limits.ARRAY_CELLS // 2, "use fewer strata")
        member = group[:, None] == np.arange(n_groups)
        totals = np.stack([fit.totals_under(column) for column in member.T], axis=1)
        ends = np.searchsorted(fit.sets.times, grid, side="right")

        terms = np.empty((2, size, n_groups, len(grid)))
        for k, (influence, residual) in enumerate(fit.influences(totals, ends)):
            terms[0, :, :, k] = self.table.independent_terms(influence)
            terms[1, :, :, k] = self.table.independent_terms(member * residual[:, None] - influence)
        of_expected, of_residual = terms.reshape(2, size, -1)
        return of_expected.T @ of_expected, of_residual.T @ of_residual
