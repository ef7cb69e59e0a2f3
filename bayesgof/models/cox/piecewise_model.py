"""Bayesian Cox and Fine-Gray fits with a piecewise-constant baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.estimators import CensoringCurve
from bayesgof.core.piecewise import Intervals, common_splits
from bayesgof.core.rows import Array
from bayesgof.core.spans import Exposure
from bayesgof.data.columns import counted
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling
from bayesgof.models.capabilities import Refit, RobustErrors
from bayesgof.models.cox.baselines import Baseline
from bayesgof.models.cox.density import PiecewiseDensity
from bayesgof.models.cox.hazard import ProportionalHazard
from bayesgof.models.cox.quick import QuickFit
from bayesgof.models.cox.risk_sets import RiskSetModel
from bayesgof.models.cox.statement import piecewise_statement
from bayesgof.models.hazard import TINY
from bayesgof.models.in_pymc.statement import InPyMC, Statement
from bayesgof.models.piecewise.levels import VAGUE
from bayesgof.models.protocol import Traits
from bayesgof.models.storage.codec import saved
from bayesgof.models.terms.linear import PriorSet
from bayesgof.models.terms.penalised import Effects
from bayesgof.models.terms.scaling import Scaling
from bayesgof.models.uncertainty.residual_process import ResidualProcess
from bayesgof.models.uncertainty.vector import VectorModel

_RIDGE_DRAWS = 1000
_RIDGE_VARIANCE = 0.04


@saved("piecewise")
@dataclass(frozen=True, kw_only=True, eq=False)
class PiecewiseModel(RiskSetModel, VectorModel, RobustErrors, InPyMC):
    """`theta` holds the inner coefficients, then the levels at the mean covariates.

    With `partial`, the coefficients come from the partial likelihood, and the levels are drawn afterwards. Until it has
    its posterior, a model is a plan for sampling one.
    """

    baseline: Baseline
    intervals: Intervals
    scaling: Scaling
    prior: PriorSet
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
            self.shared_traits(),
            likelihood="Fine-Gray" if self.fine_gray else "full",
            free_baseline=self.fine_gray or self.baseline.is_free(own_cuts=self.spec.cuts is not None),
            automatic_levels=0 if self.spec.shapes_baseline else len(self.intervals),
            from_partial_likelihood=self.partial,
        )

    # The posterior that was, or is about to be, sampled.

    @cached_property
    def curve(self) -> CensoringCurve | None:
        return CensoringCurve(self.table.rows) if self.table.rows.competing.any() else None

    @cached_property
    def density(self) -> PiecewiseDensity:
        rows = self.table.rows
        return PiecewiseDensity(
            rows=replace(rows, weight=rows.weight * self.table.tempering),
            intervals=self.intervals,
            scaling=self.scaling,
            prior=self.prior,
            level_prior=self.baseline.level_prior,
            curve=self.curve,
            partial_cells=self._partial_cells if self.partial else None,
        )

    def _partial_cells(self) -> tuple[Exposure, Array]:
        sets = self.sets
        exposure, events = sets.exposure, sets.events
        if self.ties == "efron":
            exposure, events = sets.of_copies(self.table.rows).efron_cells()
        return exposure, events * self.table.tempering

    def robust_covariance(self) -> Array:
        return self.sandwich_under(self.prior, self.scaling)

    def statement(self, effects: Effects | None = None) -> Statement:
        return piecewise_statement(self, effects)

    # Its draws as a vector.

    @cached_property
    def theta(self) -> Array:
        assert self.posterior is not None
        beta = self.scaling.inner(self.posterior.flat("beta"))
        return np.hstack([beta, self.posterior.flat("baseline_hazard") / self.level_unit])

    @cached_property
    def level_unit(self) -> float:
        return float(1 / self.table.rows.stop.max())

    def hazard_at(self, theta: Array) -> ProportionalHazard:
        p = len(self.names)
        return ProportionalHazard(
            intervals=self.intervals,
            levels=theta[:, p:] * self.level_unit,
            beta=self.scaling.user(theta[:, :p]),
            centre=self.scaling.centre,
            shift=self.scaling.shift,
            curve=self.curve,
        )

    @cached_property
    def _at_risk(self) -> tuple[Array, Array]:
        """At the mean coefficients, each interval's risk-weighted exposure and its mean of the inner design."""
        return self.density.marginal.moments(self.theta[:, : len(self.names)].mean(axis=0))

    @cached_property
    def curved(self) -> bool:
        # Levels hold at the mean covariates. Where those at risk lie far from there and a coefficient is vague, as
        # near separation, a level follows it along an exponential; its mean is then too high by half this variance.
        _, mean_design = self._at_risk
        beta = self.theta[thinned(len(self.theta), _RIDGE_DRAWS), : len(self.names)]
        variance = (beta @ mean_design.T).var(axis=0)
        return bool(np.average(variance, weights=self.density.marginal.events) > _RIDGE_VARIANCE)

    @cached_property
    def centre(self) -> Array:
        centre = self.theta.mean(axis=0)
        if self.curved:  # take the levels that keep each interval's posterior-mean expected events
            p = len(self.names)
            exposure, _ = self._at_risk
            theta = self.theta[thinned(len(self.theta), _RIDGE_DRAWS)]
            expected = (theta[:, p:] * self.density.marginal.totals(theta[:, :p])).mean(axis=0)
            np.divide(expected, exposure, out=centre[p:], where=exposure > 0)
        return centre

    def jackknife_covariance(self) -> Array:
        if not self.baseline.independent_levels:
            return super().jackknife_covariance()
        # Given the coefficients the levels are independent gammas. Using that leaves none of the sampling noise that
        # a covariance of many levels has, and which would widen the envelope of a large stratum.
        p = len(self.names)
        law = self.density.marginal.law
        levels = self.centre[p:]
        exposure, mean_design = self._at_risk
        from_data = law.factor * exposure / np.maximum(law.rate + law.factor * exposure, TINY)
        slopes = np.vstack([np.eye(p), -mean_design * (levels * from_data)[:, None]])
        centred = self.theta[:, :p] - self.centre[:p]
        of_coefficients = centred.T @ centred / (len(centred) - 1)
        given_coefficients = np.append(np.zeros(p), levels**2 / law.shape)
        return slopes @ of_coefficients @ slopes.T + np.diag(given_coefficients)

    # Residuals.

    @property
    def rests_on_order(self) -> bool:
        """In a small stratum a level rests on an event or two, and only the order of its exits says anything."""
        return self.partial and self.traits.small_strata

    def intensity(self) -> Array:
        return self.state.expected if self.rests_on_order else super().intensity()

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        if self.rests_on_order:
            return self.breslow_process(group, n_groups, grid, options)
        # Under separation the multipliers have nothing to stand on, and the two likelihoods agree that it is there.
        if not self.fine_gray and (not self.partial or self.record.separated):
            return self.jackknife_process(group, n_groups, grid, options)
        # The jackknife needs a true posterior, and would miss the noise of Fine and Gray's estimated weights.
        tested, reference, _ = self.multiplier_process(group, grid, options)
        expected, draws = self.expected_draws(group, n_groups, grid, options)
        return ResidualProcess(expected=expected, draws=draws, tested=tested, reference=reference)

    def refitter(self) -> Refit:
        quick = QuickFit(self.scaling, len(self.table.strata), self.prior, self.scaling.inner(self.coef))
        if self.traits.free_baseline:
            return replace(quick, splits=common_splits(self.table.rows))
        intervals = self.spec.cuts if isinstance(self.spec.cuts, int) else self.intervals
        return replace(quick, levels=self.baseline.level_prior or VAGUE, intervals=intervals)
