"""Bayesian Cox and Fine-Gray fits with a piecewise-constant baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.hazard import TINY, Refit
from bayesgof.core.intervals import Intervals, common_splits
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.rows import Array
from bayesgof.core.spans import Exposure
from bayesgof.data.columns import counted
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling
from bayesgof.models.cox.baselines import Baseline
from bayesgof.models.cox.density import PiecewiseDensity
from bayesgof.models.cox.model import CoxModel
from bayesgof.models.cox.statement import piecewise_statement
from bayesgof.models.in_pymc.statement import Statement
from bayesgof.models.traits import Traits
from bayesgof.proportional.hazard import ProportionalHazard
from bayesgof.proportional.refits import QuickFit
from bayesgof.terms.baseline import VAGUE
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Effects
from bayesgof.uncertainty.residual_process import (
    Groups,
    ResidualProcess,
    affordable_draws,
    covariance_of,
    total_variance_process,
)

_RIDGE_DRAWS = 1000
_RIDGE_VARIANCE = 0.04


@dataclass(frozen=True, kw_only=True, eq=False)
class PiecewiseModel(CoxModel):
    """`fixed` holds the inner coefficients, then the levels at the mean covariates.

    With `partial`, the coefficients come from the partial likelihood, and the levels are drawn afterwards. Until it has
    its posterior, a model is a plan for sampling one.
    """

    prior: PriorSet
    baseline: Baseline
    intervals: Intervals
    partial: bool

    @property
    def title(self) -> str:
        baseline = f"{self.baseline.adjective} baseline on {counted(len(self.intervals), 'interval')}"
        if self.partial:
            baseline = f"partial-likelihood posterior, then a {baseline}"
        return f"Bayesian {self.spec.model_name}, {baseline}"

    @cached_property
    def traits(self) -> Traits:
        return replace(
            self._shared_traits(),
            likelihood="Fine-Gray" if self.table.subdistribution else "full",
            free_baseline=self.table.subdistribution or self.baseline.is_free(own_cuts=self.spec.cuts is not None),
            automatic_levels=0 if self.spec.shapes_baseline else len(self.intervals),
            from_partial_likelihood=self.partial,
        )

    def choices(self) -> dict[str, Any]:
        return super().choices() | {
            "likelihood": "partial" if self.partial else "full",
            "baseline_prior": self.baseline.prior,
            "interval_starts": self.intervals.left,
            "first_intervals": self.intervals.edges,
        }

    def change_points(self) -> list[tuple[Array, Array]]:
        posterior = self.require_posterior()
        if "change_point" not in posterior.variables:
            return super().change_points()
        chance = posterior.flat("change_point").mean(axis=0)
        # A change can come at the start of any of a stratum's intervals but its first.
        candidates = [slice(low + 1, high) for low, high in pairwise(self.intervals.edges)]
        return [(self.intervals.left[own], chance[own]) for own in candidates]

    # The posterior that was, or is about to be, sampled.

    @cached_property
    def curve(self) -> CensoringCurve | None:
        return CensoringCurve(self.episodes.rows) if self.episodes.rows.competing.any() else None

    @cached_property
    def density(self) -> PiecewiseDensity:
        rows = self.episodes.rows
        return PiecewiseDensity(
            rows=replace(rows, weight=rows.weight * self.tempering),
            intervals=self.intervals,
            scaling=self.scaling,
            prior=self.prior,
            level_prior=self.baseline.level_prior,
            curve=self.curve,
            terms=self.terms,
            partial_cells=self._partial_cells if self.partial else None,
        )

    def _partial_cells(self) -> tuple[Exposure, Array]:
        sets = self.sets
        exposure, events = sets.exposure, sets.events
        if self.ties == "efron":
            exposure, events = sets.of_copies(self.episodes.rows).efron_cells()
        return exposure, events * self.tempering

    def statement(self, effects: Effects | None) -> Statement:
        return piecewise_statement(self, effects)

    # Its draws as a vector.

    @cached_property
    def fixed(self) -> Array:
        assert self.posterior is not None
        beta = self.scaling.inner(self.posterior.flat("beta"))
        return np.hstack([beta, self.posterior.flat("baseline_hazard") / self.level_unit])

    @cached_property
    def level_unit(self) -> float:
        return float(1 / self.episodes.rows.stop.max())

    def hazard_of(self, fixed: Array) -> ProportionalHazard:
        p = len(self.names)
        return ProportionalHazard(
            intervals=self.intervals,
            levels=fixed[:, p:] * self.level_unit,
            beta=self.scaling.user(fixed[:, :p]),
            centre=self.scaling.centre,
            shift=self.scaling.shift,
            curve=self.curve,
        )

    @cached_property
    def _at_risk(self) -> tuple[Array, Array]:
        """At the mean coefficients, each interval's risk-weighted exposure and its mean of the inner design."""
        return self.density.marginal.moments(self.fixed[:, : len(self.names)].mean(axis=0))

    def on_ridge(self) -> bool:
        # Levels hold at the mean covariates. Where those at risk lie far from there and a coefficient is vague, as
        # near separation, a level follows it along an exponential; its mean is then too high by half this variance.
        _, mean_design = self._at_risk
        beta = self.fixed[thinned(len(self.fixed), _RIDGE_DRAWS), : len(self.names)]
        variance = (beta @ mean_design.T).var(axis=0)
        return bool(np.average(variance, weights=self.density.marginal.events) > _RIDGE_VARIANCE)

    def typical_fixed(self, effects: Effects | None) -> Array:
        p = len(self.names)
        typical = self.fixed.mean(axis=0)
        if effects is not None:  # the levels trade off with the mean of the frailties, so take their means given that
            rows = self.episodes.rows
            hazard = replace(self.hazard_of(typical[None]), effects=effects)
            totals = self.intervals.exposure(rows, self.curve).totals(rows.weight * np.exp(hazard.log_risk(rows)[0]))
            typical[p:] = self._mean_levels(totals) / self.level_unit
        elif self.posterior_estimate.curved:  # take the levels that keep each interval's posterior-mean expected events
            exposure, _ = self._at_risk
            fixed = self.fixed[thinned(len(self.fixed), _RIDGE_DRAWS)]
            expected = (fixed[:, p:] * self.density.marginal.totals(fixed[:, :p])).mean(axis=0)
            np.divide(expected, exposure, out=typical[p:], where=exposure > 0)
        return typical

    def _mean_levels(self, totals: Array) -> Array:
        """The levels' means, given each interval's risk-weighted exposure."""
        shape, rate, factor = self.density.marginal.law
        return shape / np.maximum(rate + factor * totals * self.tempering, TINY)

    def fixed_axes(self) -> Array | None:
        if not self.baseline.independent_levels:
            return None
        # Given the coefficients the levels are independent gammas. Using that leaves none of the sampling noise that
        # a covariance of many levels has, and which would widen the envelope of a large stratum.
        p = len(self.names)
        law = self.density.marginal.law
        levels = self.estimate.centre[p:]
        exposure, mean_design = self._at_risk
        from_data = law.factor * exposure / np.maximum(law.rate + law.factor * exposure, TINY)
        slopes = np.vstack([np.eye(p), -mean_design * (levels * from_data)[:, None]])
        of_coefficients = covariance_of(self.fixed[:, :p])
        given_coefficients = np.append(np.zeros(p), levels**2 / law.shape)
        return covariance_axes(slopes @ of_coefficients @ slopes.T + np.diag(given_coefficients))

    # Residuals and refits.

    @property
    def _only_order_counts(self) -> bool:
        """In a small stratum a level rests on an event or two, and only the order of its exits says anything."""
        return self.partial and self.traits.small_strata

    def episode_intensity(self) -> Array:
        return self._working_fit.state.expected if self._only_order_counts else super().episode_intensity()

    def _linear_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        if self._only_order_counts:
            return self.partial_fit().residual_process(groups, options)
        # Under separation the multipliers have nothing to stand on, and the two likelihoods agree that it is there.
        if not self.table.subdistribution and (not self.partial or self.record.separated):
            return self.estimate.residual_process(groups, options)
        # The jackknife needs a true posterior, and would miss the noise of Fine and Gray's estimated weights.
        process = self.partial_fit().residual_process(groups, options, with_draws=False)
        return self.estimate.with_own_draws(process, groups, options)

    def _penalised_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        has_true_posterior = not (self.estimate.has_sandwich or self.partial)
        if not has_true_posterior or (self.traits.free_baseline and self.linear_fit.ignores_grouping):
            return super()._penalised_process(groups, options)

        # Given the other parameters the levels are independent gammas, so their part of the covariance is exact.
        rows = self.episodes.rows
        groups = groups.of_episodes(rows)
        hazard: Any = self.draws(affordable_draws(rows)).of_episodes
        cells, totals = hazard.exposure_by_cell(rows, *groups)
        given_others = totals * self._mean_levels(cells.by_interval(totals))[:, cells.source]
        by_level = cells.gather_by_interval(given_others.mean(axis=0))
        spread = by_level.reshape(len(by_level), -1) / np.sqrt(self.density.marginal.law.shape)[:, None]
        covariance = covariance_of(cells.gather(given_others)) + spread.T @ spread
        draws = cells.gather(totals * hazard.levels[:, cells.source])
        return total_variance_process(rows, groups, options, draws, (by_level.sum(axis=0), covariance))

    def _quick_fit(self, continuous: bool) -> Refit:
        quick = QuickFit(self.scaling, len(self.table.strata), self.prior, self.scaling.inner(self.coef))
        if self.traits.free_baseline:
            return replace(quick, splits=common_splits(self.episodes.rows))
        intervals = self.spec.cuts if isinstance(self.spec.cuts, int) else self.intervals
        return replace(quick, levels=self.baseline.level_prior or VAGUE, intervals=intervals)
