"""Aalen's additive hazards model by least squares."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from bayesgof.core.hazard import Refit
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows
from bayesgof.models.aalen.hazards import AdditiveHazard, AdditiveSteps, piecewise_fit
from bayesgof.models.aalen.least_squares import design_of
from bayesgof.models.aalen.model import AdditiveModel
from bayesgof.models.traits import Support, Traits
from bayesgof.terms.baseline import Windows


class LeastSquaresModel(AdditiveModel):
    @property
    def title(self) -> str:
        method = "weighted least squares" if self.spec.weighted else "least squares"
        return f"Aalen's additive model, {method}; effects averaged over time at risk"

    @cached_property
    def traits(self) -> Traits:
        return Traits(likelihood=None, semiparametric=True, free_baseline=True, additive_steps=True)

    @cached_property
    def support(self) -> Support:
        support = Support.during_follow_up(self.table)
        fit = self.least_squares
        if fit.regular[-1]:
            return support
        end = fit.sets.times[fit.regular].max()
        reason = f"least squares stops at {end:g}, after which too few are at risk to separate the terms"
        return replace(support, horizon=np.array([end]), why_horizon=reason)

    def labelled_values(self) -> Array:
        return self.mean_effects[0][None]

    def as_estimated(self) -> AdditiveSteps:
        return AdditiveSteps.of(self.table, self.least_squares)

    def perturbed(self, strata: Array, times: Array) -> AdditiveSteps:
        return self.as_estimated().perturbed(self.least_squares, self.root_copies, times)

    @cached_property
    def point(self) -> AdditiveHazard:
        return piecewise_fit(self.scaling, None, self.table.rows)

    def episode_intensity(self) -> Array:
        return self.least_squares.intensity()

    def refitter(self, continuous: bool = False) -> Refit:
        return partial(piecewise_fit, self.scaling, None)

    def cumulative_coefficients(self, times: Array, prob: float) -> Array:
        estimate, se = self._rise(self.slopes_to_user.T, Windows.up_to(times))
        half_width = ndtri((1 + prob) / 2) * se
        return np.array([estimate, se, estimate - half_width, estimate + half_width])

    def step_limits(self, new: Rows, times: Array, cumulative: bool, level: Level) -> Array:
        """Least squares can give negative hazards; predictions are cut off at zero."""
        windows = Windows.to_predict(times, cumulative, self.table, 0)
        estimate, se = self._rise(design_of(new, self.scaling), windows)
        half_width = level.reach[:, None] * se
        rises = np.maximum([estimate, estimate - half_width, estimate + half_width], 0.0)
        return rises / windows.width

    def _rise(self, contrasts: Array, windows: Windows) -> tuple[Array, Array]:
        """The rise of `contrasts @ B` over the windows and its standard error, as (contrasts, windows)."""
        fit = self.least_squares
        event_times = fit.sets.times[fit.sets.slot]
        first = np.searchsorted(event_times, windows.low, side="right")
        last = np.searchsorted(event_times, windows.high, side="right")

        def over_windows(by_event: Array) -> Array:
            running = np.cumsum(np.append(0.0, by_event))
            return running[last] - running[first]

        rise = np.empty((len(contrasts), len(first)))
        variance = np.empty_like(rise)
        for j, contrast in enumerate(contrasts):
            steps = fit.steps @ contrast
            rise[j] = over_windows(steps)
            variance[j] = over_windows((steps / self.root_copies[:, 0]) ** 2)
        if self.estimate.robust:
            variance = np.einsum("ja,wab,jb->jw", contrasts, self._sandwich(windows), contrasts)
        return rise, np.sqrt(np.maximum(variance, 0.0))

    def _sandwich(self, windows: Windows) -> Array:
        """The covariance (windows, q, q) of the rise of B over windows that all start together or do not overlap."""
        fit = self.least_squares
        q = len(self.names)
        first = np.searchsorted(fit.sets.times, windows.low, side="right")
        last = np.searchsorted(fit.sets.times, windows.high, side="right")
        ends = np.union1d(first, last)
        every_coefficient = np.broadcast_to(np.eye(q), (len(fit.regular), q, q))

        covariance = np.zeros((len(first), q, q))
        at_opening = np.zeros((len(self.table.cluster_copies), q))
        for end, gathered in zip(ends, fit.influences(every_coefficient, ends), strict=True):
            terms = self.table.independent_terms(gathered.influence)
            since_opening = terms - at_opening
            covariance[(last == end) & (first < end)] = since_opening.T @ since_opening
            if end in first:
                at_opening = terms
        return covariance
