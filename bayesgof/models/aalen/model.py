"""Aalen's additive hazards model, by least squares and Bayesian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesgof import limits
from bayesgof.core.envelopes import independent_increments, interval, normal_draws, normal_suprema
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, sum_by
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.aalen.least_squares import LeastSquares, design_of, piecewise_fit
from bayesgof.models.aalen.slice_sampler import Problem
from bayesgof.models.base import Model, Parameters, Refit, ResidualProcess, thinned, with_ordered_limits
from bayesgof.models.cox_partial import windows
from bayesgof.models.piecewise_hazards import AdditiveHazard
from bayesgof.models.scaling import Scaling


class _Additive(Model):
    @property
    def names(self) -> list[str]:
        return ["Intercept", *self.table.names]

    @cached_property
    def scaling(self) -> Scaling:
        if "axes" in self.arrays:
            return replace(Scaling.of(self.table.rows), axes=self.arrays["axes"])
        return Scaling.whitening(self.table.rows)

    @cached_property
    def to_user(self) -> Array:
        """Inner slopes times this matrix are slopes on the user's scale."""
        matrix = np.eye(len(self.names))
        matrix[1:, 1:] = self.scaling.to_user.T
        matrix[1:, 0] = -self.scaling.centre @ self.scaling.to_user
        return matrix

    @cached_property
    def least_squares(self) -> LeastSquares:
        return LeastSquares(self.table.rows, self.scaling, self.settings.get("weighted", False))

    @cached_property
    def _root_copies(self) -> Array:
        return np.sqrt(self.table.copies)[self.table.rows.subject[self.least_squares.sets.ended], None]

    def _by_subject(self, values: Array) -> Array:
        """Independent terms (subjects, k) whose squares add up to the sandwich variance of the sum of `values`."""
        return self.table.rows.by_subject(values) / np.sqrt(self.table.copies)[:, None]

    def mean_effects(self) -> tuple[Array, Array]:
        """The least-squares coefficients averaged over the time at risk, and their errors."""
        fit, rows = self.least_squares, self.table.rows
        sets, end = fit.sets, np.inf if fit.regular[-1] else fit.sets.times[fit.regular].max(initial=0.0)
        exposure = rows.weight @ (np.minimum(rows.stop, end) - np.minimum(rows.start, end)) or 1.0
        share = sets.exposure.totals(rows.weight) / exposure
        parts = share[sets.slot, None] * fit.steps @ self.to_user
        terms = parts / self._root_copies
        if self.table.recurrent:
            terms = self._by_subject(next(fit.pulls(share[:, None, None] * self.to_user.T, np.array([len(share)])))[0])
        return parts.sum(axis=0), np.linalg.norm(terms, axis=0)

    def _clustered_noise(self, group: Array, n_groups: int, grid: Array) -> tuple[Array, Array]:
        """Sandwich covariances, laid out group by group, of the expected events and of the residuals."""
        fit, size = self.least_squares, self.table.rows.n_subjects
        limits.enforce(
            "subjects x strata x times", size * n_groups * len(grid), limits.ARRAY_CELLS // 2, "use fewer strata"
        )
        totals = np.stack([fit.group_totals(group, g) for g in range(n_groups)], axis=1)
        terms, member = np.empty((2, size, n_groups, len(grid))), group[:, None] == np.arange(n_groups)
        for k, (parts, residual) in enumerate(fit.pulls(totals, np.searchsorted(fit.sets.times, grid, side="right"))):
            terms[..., k] = self._by_subject(parts), self._by_subject(member * residual[:, None] - parts)
        errors, noise = terms.reshape(2, size, -1)
        return errors.T @ errors, noise.T @ noise

    def risk_score(self) -> Array:
        return (self.table.rows.x * self.coef[1:]).sum(axis=1)

    def _martingale_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        """The least-squares residuals are martingales, so each event adds its own independent variance.

        A subject's repeated events are seldom independent, so they get a sandwich covariance instead.
        """
        sets = self.least_squares.sets
        cell, rng = np.searchsorted(grid, sets.times[sets.slot]), stream(options.seed, "envelope")
        steps = self.least_squares.residual_steps(group, n_groups)
        expected, tested = (np.cumsum(sum_by(cell, part, len(grid) + 1)[:-1], axis=0).T for part in steps)
        if self.table.recurrent:
            errors, noise = self._clustered_noise(group, n_groups, grid)
            draws = expected + normal_draws(errors, options.n_draws, rng).reshape(-1, *expected.shape)
            return ResidualProcess(expected, draws, tested, normal_suprema(noise, n_groups, options.size, rng))
        ends = np.searchsorted(cell, np.arange(1, len(grid) + 1))
        errors, noise = (
            np.array([one.T @ one for one in np.split(part / self._root_copies, ends)[:-1]]) for part in steps
        )
        suprema = np.concatenate(
            [np.abs(paths).max(axis=2) for paths in independent_increments(noise, options.size, rng)]
        )
        draws = expected + np.concatenate(list(independent_increments(errors, options.n_draws, rng)))
        return ResidualProcess(expected, draws, tested, suprema)


class LeastSquaresModel(_Additive):
    kind = "aalen_least_squares"

    @property
    def title(self) -> str:
        return (
            f"Aalen's additive model, {'weighted ' * self.settings['weighted']}least squares; "
            f"effects averaged over time at risk{'; robust (sandwich) errors' * self.table.recurrent}"
        )

    @property
    def likelihood_kind(self) -> None:
        return None

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.names, *self.mean_effects())

    @cached_property
    def point(self) -> AdditiveHazard:
        return piecewise_fit(self.scaling, None, self.table.rows)

    def intensity(self) -> Array:
        return self.least_squares.intensity()

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        return self._martingale_process(group, n_groups, grid, options)

    def refitter(self) -> Refit:
        return partial(piecewise_fit, self.scaling, None)

    @cached_property
    def horizon(self) -> Array:
        fit = self.least_squares
        return np.array([self.table.rows.stop.max() if fit.regular[-1] else fit.sets.times[fit.regular].max()])

    def why_horizon(self, stratum: int) -> str:
        if self.least_squares.regular[-1]:
            return super().why_horizon(stratum)
        return f"least squares stops at {self.horizon[0]:g}, after which too few are at risk to separate the terms"

    def _rise(self, contrasts: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The rise of `contrasts @ B` over windows `(low, high]` and its standard error, as (contrasts, windows)."""
        fit = self.least_squares
        first, last = (np.searchsorted(fit.sets.times[fit.sets.slot], ends, side="right") for ends in (low, high))
        result = np.empty((2, len(contrasts), len(low)))
        for j, contrast in enumerate(contrasts):
            steps = fit.steps @ contrast
            running = np.cumsum(np.pad([steps, (steps / self._root_copies[:, 0]) ** 2], ((0, 0), (1, 0))), axis=1)
            result[:, j] = running[:, last] - running[:, first]
        if self.table.recurrent:
            result[1] = np.einsum("ja,wab,jb->jw", contrasts, self._sandwich(low, high), contrasts)
        return result[0], np.sqrt(np.maximum(result[1], 0.0))

    def _sandwich(self, low: Array, high: Array) -> Array:
        """The covariance (windows, q, q) of the rise of B over windows that all start together or do not overlap."""
        fit, q = self.least_squares, len(self.names)
        first, last = (np.searchsorted(fit.sets.times, ends, side="right") for ends in (low, high))
        ends, covariance = np.union1d(first, last), np.zeros((len(low), q, q))
        opened = np.zeros((self.table.rows.n_subjects, q))
        for end, (parts, _) in zip(
            ends, fit.pulls(np.broadcast_to(np.eye(q), (len(fit.regular), q, q)), ends), strict=True
        ):
            terms = self._by_subject(parts)
            covariance[(last == end) & (first < end)] = (terms - opened).T @ (terms - opened)
            opened = terms if end in first else opened
        return covariance

    def cumulative_coefficients(self, times: Array, prob: float) -> Array:
        estimate, se = self._rise(self.to_user.T, np.full(len(times), -1.0), times)
        reach = ndtri((1 + prob) / 2) * se
        return np.array([estimate, se, estimate - reach, estimate + reach])

    def predict(
        self, frame: pd.DataFrame, times: Array, cumulative: bool, prob: float, show: Callable[[Array], Array]
    ) -> Array:
        """Least squares can give negative hazards; predictions are cut off at zero."""
        low, high, width = (np.full(len(times), -1.0), times, 1.0) if cumulative else windows(self.table, 0, times)
        estimate, se = self._rise(design_of(self.table.new_rows(frame), self.scaling), low, high)
        reach = ndtri((1 + prob) / 2) * se
        return with_ordered_limits(show(np.maximum([estimate, estimate - reach, estimate + reach], 0.0) / width))


class BayesianAalenModel(_Additive):
    kind = "aalen"

    @property
    def title(self) -> str:
        return f"Bayesian additive model on {len(self.intervals)} intervals; effects averaged over time at risk"

    @cached_property
    def intervals(self) -> Intervals:
        return Intervals(self.arrays["left"], np.array([0, len(self.arrays["left"])]))

    @cached_property
    def problem(self) -> Problem:
        return Problem.of(self.table.rows, self.scaling, self.intervals, self.settings["temper"])

    @cached_property
    def theta(self) -> Array:
        assert self.posterior is not None
        slopes = self.posterior.flat("coefficient").copy()
        slopes[:, :, 0] += slopes[:, :, 1:] @ self.scaling.centre
        return slopes.reshape(len(slopes), -1)

    def hazard_at(self, theta: Array) -> AdditiveHazard:
        return AdditiveHazard(self.intervals, theta.reshape(len(theta), len(self.intervals), -1), self.scaling.centre)

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        # The prior's walls and the coarse intervals bias the posterior residual, so the verdict is least squares'.
        reference = self._martingale_process(group, n_groups, grid, options)
        return ResidualProcess(
            *self.expected_draws(group, n_groups, grid, options), reference.tested, reference.suprema
        )

    def refitter(self) -> Refit:
        cuts = self.settings["cuts"]
        return partial(piecewise_fit, self.scaling, self.intervals if isinstance(cuts, list) else cuts)

    def robust_se(self) -> Array | None:
        return self.mean_effects()[1] if self.table.recurrent else None

    def pymc_model(self) -> Any:
        return self.problem.recipe().model()

    def cumulative_coefficients(self, times: Array, prob: float) -> Array:
        assert self.posterior is not None
        lengths = np.maximum(
            np.minimum(times[:, None], self.intervals.right) - np.maximum(self.intervals.left, self.origin[0]), 0.0
        )
        draws = (lengths @ self.posterior.flat("coefficient")[thinned(self.posterior.size, 2000)]).swapaxes(1, 2)
        return np.array([draws.mean(axis=0), draws.std(axis=0, ddof=1), *interval(draws, prob)])
