"""Cox fits to grouped times, such as visits or whole years (Prentice and Gloeckler, 1978)."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesgof.core.envelopes import covariance_axes, without_unbounded
from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.core.hazard import TINY, Hazard, Refit
from bayesgof.core.intervals import common_splits
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows
from bayesgof.inference.newton import invert
from bayesgof.inference.running import Resampling
from bayesgof.models.cox.model import CoxModel
from bayesgof.models.cox.statement import grouped_statement
from bayesgof.models.in_pymc.statement import Statement
from bayesgof.models.traits import Support, Traits
from bayesgof.proportional.breslow import StepHazard
from bayesgof.proportional.grouped_hazard import GroupedHazard
from bayesgof.proportional.refits import QuickFit, QuickGroupedFit, best_hazard
from bayesgof.terms.baseline import Windows
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Effects
from bayesgof.terms.scaling import Scaling
from bayesgof.uncertainty.residual_process import Groups, ResidualProcess, covariance_of

_MOST_CHANCES = 3e9  # that the jackknife may compute; past this, steps are so short that multipliers agree with it


class GroupedModel(CoxModel):
    """`fixed` holds the inner coefficients, then the log of each jump at the mean covariates."""

    small_step = 1e-6

    @property
    def title(self) -> str:
        count = len(self.sets.times)
        steps = "times grouped in one step" if count == 1 else f"times grouped in {count:,} steps"
        if self.posterior is None:
            return f"{self.spec.model_name}, likelihood of {steps}"
        return f"Bayesian {self.spec.model_name}, {steps}"

    @cached_property
    def traits(self) -> Traits:
        likelihood = "grouped Fine-Gray" if self.table.subdistribution else "grouped"
        return replace(self._shared_traits(), likelihood=likelihood, step_times=np.unique(self.sets.times))

    @cached_property
    def support(self) -> Support:
        support = Support.during_follow_up(self.episodes)
        if self.episodes.rows.has_entry:
            return support
        # Just below zero, so that a step at time zero counts.
        return replace(support, origin=np.full(len(self.table.strata), -TINY))

    @property
    def likelihood(self) -> GroupedLikelihood:
        return self.linear_fit.likelihood

    @cached_property
    def scaling(self) -> Scaling:
        axes = self.linear_fit.newton_axes if self.axes is None else self.axes
        return replace(Scaling.of(self.episodes.rows), axes=axes)

    def statement(self, effects: Effects | None) -> Statement:
        return grouped_statement(self)

    # Hazards.

    @cached_property
    def best(self) -> GroupedHazard:
        """The hazard of the episodes at the coefficients, with the jumps that fit best there."""
        state = self.likelihood.at(self.coef * self.likelihood.scale)
        return best_hazard(self.likelihood, state, self.scaling, len(self.table.strata))

    @property
    def _at_best(self) -> Array:
        return np.append(self.scaling.inner(self.coef), np.log(self.best.jumps[0]))

    @cached_property
    def fixed(self) -> Array:
        if self.posterior is None:
            return self._at_best[None]
        beta = self.scaling.inner(self.posterior.flat("beta"))
        jumps = self.posterior.flat("baseline_hazard") * self.best.steps.width
        return np.hstack([beta, np.log(np.maximum(jumps, TINY))])

    def typical_fixed(self, effects: Effects | None) -> Array:
        is_one_point = not np.ptp(self.fixed, axis=0).any()
        return self.fixed.mean(axis=0) if effects or is_one_point else self._at_best

    def hazard_of(self, fixed: Array) -> GroupedHazard:
        p = len(self.names)
        return replace(self.best, jumps=np.exp(np.minimum(fixed[:, p:], 600.0)), beta=self.scaling.user(fixed[:, :p]))

    # Errors.

    def inverse_information(self) -> Array:
        """From the expected information, as a binomial regression's is."""
        return invert(self.likelihood.expected_information(self.linear_fit.state))

    @property
    def n_free(self) -> int:
        return len(self.names) + len(self.likelihood.sets.times)

    def about_maximum(self, noise: Array) -> Hazard:
        return self.hazard_at(self._at_best + self._deviations(noise))

    def fixed_axes(self) -> Array:
        return self._deviations(np.eye(self.n_free))

    def _deviations(self, noise: Array) -> Array:
        """Normal deviations of `fixed` from standard `noise`. Given the coefficients, the log jumps are independent."""
        p = len(self.names)
        state = self.linear_fit.state
        axes = covariance_axes(self._inner_covariance())
        beta = noise[:, : len(axes)] @ axes
        free = p + np.flatnonzero(~self.likelihood.saturated)
        deviations = np.zeros((len(noise), self.fixed.shape[1]))
        deviations[:, :p] = beta
        mean_at_risk = state.mean + (self.likelihood.centre - self.scaling.centre) / self.likelihood.scale
        deviations[:, free] = noise[:, p:] / np.sqrt(state.sets.events) - beta @ (mean_at_risk @ self.scaling.axes).T
        return deviations

    def _inner_covariance(self) -> Array:
        if self.posterior is not None:
            return covariance_of(self.fixed[:, : len(self.names)])
        axes = self.scaling.axes
        covariance = invert(axes.T @ self.linear_fit.state.information @ axes)
        return without_unbounded(covariance) if self.record.separated else covariance

    # A step that nobody survived has an infinite jump, of which the data give no lower limit.

    @property
    def _certain_steps(self) -> tuple[tuple[int, float], ...]:
        saturated = self.likelihood.saturated
        return tuple(zip(self.sets.stratum[saturated], self.sets.times[saturated], strict=True))

    def _step_hazard(self) -> StepHazard:
        return replace(super()._step_hazard(), certain=self._certain_steps)

    def step_limits(self, new: Rows, times: Array, cumulative: bool, level: Level) -> Array:
        result = super().step_limits(new, times, cumulative, level)
        for stratum, time in self._certain_steps:
            windows = Windows.to_predict(times, cumulative, self.episodes, stratum)
            reached = (new.stratum == stratum)[:, None] & (windows.low < time) & (time <= windows.high)
            result[0, reached] = np.inf
            result[2, reached] = np.inf
        return result

    # Residuals and refits.

    def _linear_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        rows = self.table.rows
        spans = self.sets.exposure.parts[0]
        too_slow = self.n_free * (spans.high - spans.low).sum() > _MOST_CHANCES
        expected = groups.expected(self.terms.of_whole_rows(self.best), rows)[0]
        if self.estimate.has_sandwich or self.traits.small_strata or too_slow:
            process = self.partial_fit().residual_process(groups, options)  # of the score's residuals
            return process._replace(expected=expected, draws=process.draws - process.expected + expected)
        process = self.estimate.residual_process(groups, options)
        # Chances are concave in the jumps, so with many steps their posterior mean falls short of the events.
        return process._replace(tested=groups.observed(rows) - expected)

    def _quick_fit(self, continuous: bool) -> Refit:
        prior = self.prior or PriorSet.flat(len(self.names))
        model = self.scaling, len(self.table.strata), prior, self.scaling.inner(self.coef)
        return QuickFit(*model, splits=common_splits(self.episodes.rows)) if continuous else QuickGroupedFit(*model)
