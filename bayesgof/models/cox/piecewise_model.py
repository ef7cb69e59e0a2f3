"""Bayesian Cox and Fine-Gray fits with a piecewise-constant baseline."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.estimators import CensoringCurve
from bayesgof.core.piecewise import Intervals, common_splits
from bayesgof.core.rows import Array, Rows
from bayesgof.inference import bridge
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import Resampling
from bayesgof.models.base import Refit, ResidualProcess, thinned
from bayesgof.models.baselines import Draws, changepoint, gamma, random_walk
from bayesgof.models.marginal import VAGUE, Marginal, QuickFit
from bayesgof.models.piecewise_hazards import TINY, ProportionalHazard
from bayesgof.models.priors import Gamma, PriorSet
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.models.scaling import Scaling


class PiecewiseModel(RiskSetModel):
    kind = "piecewise"

    @property
    def title(self) -> str:
        baseline = {"gamma": "gamma", "random_walk": "random-walk", "changepoint": "change-point"}[
            self.settings["baseline"]
        ]
        start = "partial-likelihood posterior, then a " if self.settings["likelihood"] == "partial" else ""
        return f"Bayesian {self.family_name}, {start}{baseline} baseline on {len(self.intervals):,} intervals"

    @property
    def likelihood_kind(self) -> str:
        return "Fine-Gray" if self.fine_gray else "full"

    @property
    def from_partial_likelihood(self) -> bool:
        return bool(self.settings["likelihood"] == "partial")

    @property
    def free_baseline(self) -> bool:
        return self.settings["cuts"] is None or self.fine_gray or self.settings["baseline"] == "changepoint"

    @cached_property
    def intervals(self) -> Intervals:
        return Intervals(self.arrays["left"], self.arrays["edges"])

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.arrays["centre"], self.arrays["scale"], self.settings["shift"], self.arrays["axes"])

    @cached_property
    def curve(self) -> CensoringCurve | None:
        return CensoringCurve(self.table.rows) if self.table.rows.competing.any() else None

    @cached_property
    def theta(self) -> Array:
        assert self.posterior is not None
        beta = self.scaling.inner(self.posterior.flat("beta"))
        return np.hstack([beta, self.posterior.flat("baseline_hazard") / self._unit])

    @cached_property
    def _unit(self) -> float:
        return float(1 / self.table.rows.stop.max())

    def hazard_at(self, theta: Array) -> ProportionalHazard:
        p, scaling = len(self.names), self.scaling
        return ProportionalHazard(
            self.intervals,
            theta[:, p:] * self._unit,
            scaling.user(theta[:, :p]),
            scaling.centre,
            scaling.shift,
            self.curve,
        )

    @cached_property
    def _at_risk(self) -> tuple[Array, Array]:
        """At the mean coefficients, each interval's risk-weighted exposure and its mean of the inner design."""
        return self.marginal.moments(self.theta[:, : len(self.names)].mean(axis=0))

    @cached_property
    def curved(self) -> bool:  # type: ignore[override]
        # Levels hold at the mean covariates. Where those at risk lie far from there and a coefficient is vague, as
        # near separation, a level follows it along an exponential; its mean is then too high by half this variance.
        beta = self.theta[thinned(len(self.theta), 1000), : len(self.names)]
        variance = (beta @ self._at_risk[1].T).var(axis=0)
        return bool(np.average(variance, weights=self.marginal.events) > 0.04)

    @cached_property
    def centre(self) -> Array:
        mean, p = self.theta.mean(axis=0), len(self.names)
        if self.curved:  # the levels that keep each interval's posterior-mean expected events
            theta, at_mean = self.theta[thinned(len(self.theta), 1000)], self._at_risk[0]
            expected = (theta[:, p:] * self.marginal.totals(theta[:, :p])).mean(axis=0)
            np.divide(expected, at_mean, out=mean[p:], where=at_mean > 0)
        return mean

    def intensity(self) -> Array:
        # In a small stratum a level rests on an event or two, and only the order of its exits says anything.
        return self.state.expected if self._rests_on_order else super().intensity()

    @property
    def _rests_on_order(self) -> bool:
        return self.from_partial_likelihood and self.small_strata

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        if self._rests_on_order:
            return self.breslow_process(group, n_groups, grid, options)
        # Under separation the multipliers have nothing to stand on, and the two likelihoods agree that it is there.
        if not self.fine_gray and (not self.from_partial_likelihood or self.settings.get("separated")):
            return super().residual_process(group, n_groups, grid, options)
        # The jackknife needs a true posterior, and would miss the noise of Fine and Gray's estimated weights.
        tested, suprema, _ = self.multiplier_process(group, grid, options)
        return ResidualProcess(*self.expected_draws(group, n_groups, grid, options), tested, suprema)

    def jackknife_covariance(self) -> Array:
        if self.settings["baseline"] != "gamma":
            return super().jackknife_covariance()
        # Given the coefficients the levels are independent gammas. Using that leaves none of the sampling noise that
        # a covariance of many levels has, and which would widen the envelope of a large stratum.
        p, law = len(self.names), self.marginal.law
        levels = self.centre[p:]
        exposure, mean_design = self._at_risk
        from_data = law.factor * exposure / np.maximum(law.rate + law.factor * exposure, TINY)
        slopes = np.vstack([np.eye(p), -mean_design * (levels * from_data)[:, None]])
        centred = self.theta[:, :p] - self.centre[:p]
        own = np.append(np.zeros(p), levels**2 / law.shape)
        return slopes @ (centred.T @ centred / (len(centred) - 1)) @ slopes.T + np.diag(own)

    def refitter(self) -> Refit:
        cuts, start = self.settings["cuts"], self.scaling.inner(self.coef)
        quick = QuickFit(self.scaling, len(self.table.strata), PriorSet(*self.arrays["prior"]), start)
        if self.free_baseline:
            return replace(quick, splits=common_splits(self.table.rows))
        intervals = cuts if isinstance(cuts, int) else self.intervals
        return replace(quick, levels=self._level_prior or VAGUE, intervals=intervals)

    def pymc_model(self) -> Any:
        return self._recipe().model()

    # The posterior that was, or is about to be, sampled.

    @property
    def _level_prior(self) -> Gamma | None:
        if self.settings["baseline"] == "random_walk":
            return VAGUE
        return self.settings["baseline_prior"] and Gamma(*self.settings["baseline_prior"])

    @cached_property
    def _tempered(self) -> Rows:
        return replace(self.table.rows, weight=self.table.rows.weight * self.settings["temper"])

    def _marginal_on(self, intervals: Intervals) -> Marginal:
        prior = PriorSet(*self.arrays["prior"])
        return Marginal.on_intervals(self._tempered, self.scaling, intervals, self._level_prior, prior, self.curve)

    @cached_property
    def marginal(self) -> Marginal:
        return self._marginal_on(self.intervals)

    @cached_property
    def target(self) -> Marginal:
        """The density whose mode guides the sampler of the coefficients."""
        if self.settings["baseline"] == "changepoint":
            return self._marginal_on(Intervals.automatic(self.table.rows, len(self.table.strata)))
        if not self.from_partial_likelihood:
            return self.marginal
        sets = self.sets
        exposure, events = sets.efron_cells() if self.settings.get("ties") == "efron" else (sets.exposure, sets.events)
        events = events * self.settings["temper"]
        return Marginal.on_cells(self._tempered, self.scaling, exposure, events, PriorSet(*self.arrays["prior"]))

    @cached_property
    def mode(self) -> Optimum:
        return maximise(self.target, np.zeros(len(self.names)))

    @property
    def change_probability(self) -> Array:
        return changepoint.prior_probability(self.intervals, self.settings["expected_changes"])

    def _recipe(self) -> bridge.Recipe:
        if self.settings["baseline"] == "random_walk":
            return random_walk.recipe(
                self.marginal, self.intervals, self.scaling.to_user, self.mode, *self.settings["baseline_prior"]
            )
        if self.settings["baseline"] == "changepoint":
            return changepoint.recipe(self.marginal, self.change_probability, self.scaling.to_user)
        return gamma.recipe(self.target if self.names else self.marginal, self.scaling.to_user, self.mode)

    def sample(self, options: Sampling) -> Draws:
        if self.settings["baseline"] == "random_walk":
            return random_walk.sample(self._recipe(), options)
        if self.settings["baseline"] == "changepoint":
            return changepoint.sample(self.marginal, self.change_probability, self.mode, options)
        n_events = int(self.table.rows.event.sum())
        return gamma.sample(self.marginal, self.target, self.scaling.to_user, self.mode, n_events, options)
