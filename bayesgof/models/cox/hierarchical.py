"""Bayesian Cox and Fine-Gray fits with smooths, smoothly changing coefficients or frailties."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.inference.hierarchical import Target
from bayesgof.inference.running import Resampling
from bayesgof.models.capabilities import Refit, WorkingModel
from bayesgof.models.cox.partial import PartialModel
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.cox.step_posterior import StepPosterior
from bayesgof.models.cox.targets import GroupedTarget, IntegratedTarget
from bayesgof.models.cox.tested import as_tested
from bayesgof.models.cox.working import working_model
from bayesgof.models.hazard import TINY, Hazard
from bayesgof.models.hierarchical import HierarchicalModel
from bayesgof.models.protocol import Model
from bayesgof.models.storage.codec import saved
from bayesgof.models.terms.penalised import Penalised
from bayesgof.models.uncertainty.residual_process import ResidualProcess
from bayesgof.models.uncertainty.total_variance import affordable_draws, covariance_of, total_variance_process


@dataclass(frozen=True, kw_only=True, eq=False)
class HierarchicalCox(HierarchicalModel, WorkingModel):
    """What does not depend on the kind of baseline."""

    spec: CoxSpec

    @cached_property
    def working(self) -> PartialModel:  # type: ignore[override]
        return working_model(self, self.spec, self.plain.ties)

    @cached_property
    def for_residuals(self) -> PartialModel:  # type: ignore[override]
        return working_model(self, self.spec, self.plain.ties, whole_curves=False)

    def cox_model(self) -> Model:
        return self.working

    def risk_score(self) -> Array:
        return self.risk_score_of(self.table.rows)

    def risk_score_of(self, rows: Rows) -> Array:
        """It leaves out the frailties, which are fitted to their groups' own outcomes."""
        return self.plain.risk_score_of(rows) + self.mean_bends(rows)

    def score_residuals(self) -> tuple[Array, Array]:
        scores, influence = self.for_residuals.score_residuals()
        return scores[:, : len(self.names)], influence[:, : len(self.names)]

    def refitter(self) -> Refit:
        return self._with_leading_terms(self.plain.refitter())

    def continuous_refitter(self) -> Refit:
        return self._with_leading_terms(self.plain.continuous_refitter())

    def _with_leading_terms(self, quick: Any) -> Refit:
        """A quick fit of the linear terms, extended to the leading weights at their posterior standard deviations."""
        assert not self.terms.n_groups  # the test that refits refuses a frailty
        leading = self.terms.leading
        scaling = quick.scaling.with_unit_columns(len(leading))
        prior = quick.prior.with_normal(self.sd[self.terms.term_of_weight[leading]])
        start = np.append(quick.start, self.point_effects.weights[0, leading])
        return _LeadingRefit(replace(quick, scaling=scaling, prior=prior, start=start), self.terms)

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        """The verdict comes from the multipliers of the working model, which need no true posterior."""
        tested_model = as_tested(self.working)
        if self.traits.small_strata:
            return tested_model.breslow_process(group, n_groups, grid, options)
        tested, reference, _ = tested_model.multiplier_process(group, grid, options)
        draws = self.draws(options.n_draws).expected(self.table.rows, group, n_groups, grid)
        return ResidualProcess(expected=draws.mean(axis=0), draws=draws, tested=tested, reference=reference)


@saved("hierarchical_piecewise")
@dataclass(frozen=True, kw_only=True, eq=False)
class HierarchicalPiecewise(HierarchicalCox):
    """`plain` is a `PiecewiseModel` with gamma levels."""

    def target(self) -> Target:
        return integrated_target(self.plain, self.terms)

    def _mean_levels(self, totals: Array) -> Array:
        """The levels' means, given each interval's risk-weighted exposure."""
        shape, rate, factor = self.plain.density.marginal.law
        return shape / np.maximum(rate + factor * totals * self.table.tempering, TINY)

    def near_mean(self) -> Array:
        """The levels trade off with the mean of the frailties, so they are taken at their means given the rest."""
        centre = super().near_mean()
        hazard = self.hazard_at(centre[None])
        rows = self.table.rows
        risk = rows.weight * np.exp(hazard.log_risk(rows)[0])
        levels = slice(len(self.names), self.plain.theta.shape[1])
        totals = hazard.intervals.exposure(rows, hazard.curve).totals(risk)
        centre[levels] = self._mean_levels(totals) / self.plain.level_unit
        return centre

    def intensity(self) -> Array:
        return self.working.intensity() if self.plain.rests_on_order else super().intensity()

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        plain = self.plain
        has_true_posterior = not (self.table.robust or plain.fine_gray or plain.partial)
        if not has_true_posterior or (self.traits.free_baseline and plain.ignores_grouping):
            return super().residual_process(group, n_groups, grid, options)

        # Given the other parameters the levels are independent gammas, so their part of the covariance is exact.
        rows = self.table.rows
        hazard: Any = self.draws(affordable_draws(rows))
        cells, totals = hazard.exposure_by_cell(rows, group, n_groups, grid)
        given_others = totals * self._mean_levels(cells.by_interval(totals))[:, cells.source]
        by_level = cells.gather_by_interval(given_others.mean(axis=0))
        spread = by_level.reshape(len(by_level), -1) / np.sqrt(plain.density.marginal.law.shape)[:, None]
        covariance = covariance_of(cells.gather(given_others)) + spread.T @ spread
        draws = cells.gather(totals * hazard.levels[:, cells.source])
        return total_variance_process(rows, group, grid, options, draws, (by_level.sum(axis=0), covariance))


@saved("hierarchical_grouped")
@dataclass(frozen=True, kw_only=True, eq=False)
class HierarchicalGrouped(HierarchicalCox):
    """`plain` is a `GroupedPosterior`."""

    def target(self) -> Target:
        return GroupedTarget(StepPosterior.of(self.table, self.plain.scaling, self.plain.prior), self.terms)


def integrated_target(plan: Any, terms: Penalised) -> IntegratedTarget:
    """The density of a `PiecewiseModel` with these terms added."""
    density = plan.density
    return IntegratedTarget(density.target, density.rows, terms, plan.scaling.to_user, density.mode.x)


@dataclass(frozen=True)
class _LeadingRefit:
    """`quick` fits the linear columns followed by those of the leading weights."""

    quick: Any
    terms: Penalised

    def __call__(self, rows: Rows) -> Hazard:
        p = rows.x.shape[1]
        hazard = self.quick(replace(rows, x=np.hstack([rows.x, self.terms.leading_design(rows)])))
        effects = self.terms.with_leading(hazard.beta[0, p:])
        return replace(hazard, beta=hazard.beta[:, :p], centre=hazard.centre[:p], effects=effects)
