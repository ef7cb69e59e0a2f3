"""A Cox fit to brackets, by either method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesgof.core.envelopes import covariance_axes, without_unbounded
from bayesgof.core.hazard import PERTURBATION, TINY, Hazard
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.inference.newton import invert
from bayesgof.models.cox.bracketed.likelihood import BracketLikelihood, crude_rate
from bayesgof.models.cox.bracketed.statement import bracketed_statement
from bayesgof.models.cox.bracketed.tilts import Tilts
from bayesgof.models.cox.model import linear_predictor
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.in_pymc.statement import Statement
from bayesgof.models.model import Model
from bayesgof.models.traits import Support, Traits
from bayesgof.proportional.hazard import ProportionalHazard
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Effects
from bayesgof.uncertainty.linearised import Linearised
from bayesgof.uncertainty.residual_process import covariance_of

BRACKETS = "brackets"  # in place of a way with ties

_NO_EVENTS = 0.01  # a level that accounts for fewer is zero


@dataclass(frozen=True, kw_only=True, eq=False)
class BracketedModel(Model):
    """`fixed` holds the inner coefficients, and then the log levels of the likelihood.

    A maximum has `levels`, and a posterior has a `prior` of its coefficients, and the `stretches` of which its
    `intervals` are pieces.
    """

    spec: CoxSpec
    intervals: Intervals
    stretches: Intervals | None = None
    levels: Array | None = None
    prior: PriorSet | None = None

    small_step = 1e-6

    @property
    def title(self) -> str:
        baseline = f"baseline on {counted(len(self.intervals), 'interval')}"
        if self.posterior is None:
            return f"{self.spec.model_name}, maximum likelihood with a {baseline}"
        return f"Bayesian {self.spec.model_name}, random-walk {baseline}"

    @cached_property
    def traits(self) -> Traits:
        return Traits(
            ratio_name="hazard_ratio",
            semiparametric=True,
            continuous=True,
            proportional=True,
            free_baseline=self.spec.cuts is None,
            hierarchical=self.terms.penalised,
        )

    @cached_property
    def support(self) -> Support:
        """A maximum ends at any interval that nobody is known to have outlasted, since its level has no bound."""
        support = Support.during_follow_up(self.table)
        if self.posterior is not None:
            return support

        intervals = self.intervals
        is_unbounded = ~self.likelihood.is_outlasted & (intervals.right > support.origin[intervals.stratum])
        horizon = support.horizon.copy()
        np.minimum.at(horizon, intervals.stratum[is_unbounded], intervals.left[is_unbounded])
        why = "nobody is seen free of the event just after that" if (horizon < support.horizon).any() else None
        return replace(support, horizon=horizon, why_horizon=why)

    def choices(self) -> dict[str, Any]:
        return {
            "ties": BRACKETS,
            "coefficient_prior": self.prior and self.prior.array,
            "interval_starts": self.intervals.left,
            "first_intervals": self.intervals.edges,
            "levels": self.levels,
            "stretch_starts": None if self.stretches is None else self.stretches.left,
            "first_stretches": None if self.stretches is None else self.stretches.edges,
        }

    def statement(self, effects: Effects | None) -> Statement:
        return bracketed_statement(self)

    # Hazards.

    @cached_property
    def crude(self) -> float:
        return crude_rate(self.table.rows)

    @cached_property
    def fixed(self) -> Array:
        levels = self.posterior.flat("baseline_hazard") if self.posterior else np.atleast_2d(np.asarray(self.levels))
        return np.hstack([self.scaling.inner(self.labelled_values()), np.log(np.maximum(levels / self.crude, TINY))])

    def typical_fixed(self, effects: Effects | None) -> Array:
        """With the mean of each level, which is above that of its log."""
        beta, log_levels = np.split(self.fixed, [len(self.names)], axis=1)
        typical = np.append(beta.mean(axis=0), log_levels.mean(axis=0))
        if len(beta) > 1 and not self.record.separated:
            typical[len(self.names) :] = np.log(np.exp(log_levels).mean(axis=0))
        return typical

    def on_ridge(self) -> bool:
        """Neighbouring levels share out a bracket's load, which is curved in their logs."""
        return bool(np.ptp(self.fixed, axis=0).any())

    def hazard_of(self, fixed: Array) -> ProportionalHazard:
        beta, log_levels = np.split(fixed, [len(self.names)], axis=1)
        return ProportionalHazard(
            intervals=self.intervals,
            levels=self.crude * np.exp(log_levels),
            beta=self.scaling.user(beta),
            centre=self.scaling.centre,
            shift=self.scaling.shift,
        )

    def risk_score(self) -> Array:
        return linear_predictor(self)

    # Errors.

    @cached_property
    def likelihood(self) -> BracketLikelihood:
        return BracketLikelihood(self.table.rows, self.scaling, self.intervals, self.terms)

    @property
    def to_user(self) -> Array:
        return np.pad(self.scaling.to_user, ((0, 0), (0, len(self.intervals))))

    @cached_property
    def _inverse(self) -> Array:
        """A level that has gone to zero, or has no bound, is held there."""
        likelihood = self.likelihood
        theta = self.fixed[0]
        has_events = likelihood.events_by_level(theta) > _NO_EVENTS * self.table.weight_of_one_event
        is_free = np.append(np.ones(len(self.names), dtype=bool), has_events & likelihood.is_outlasted)
        _, _, information = likelihood(theta)

        inverse = np.zeros_like(information)
        inverse[np.ix_(is_free, is_free)] = invert(information[np.ix_(is_free, is_free)])
        return inverse

    def inverse_information(self) -> Array:
        return self._inverse

    def sandwich(self) -> Array | None:
        if self.posterior is not None:
            return None
        influence = self.table.independent_terms(self.likelihood.products_with_scores(self.fixed[0], self._inverse))
        return influence.T @ influence

    def _axes(self, covariance: Array) -> Array:
        return covariance_axes(without_unbounded(covariance) if self.record.separated else covariance)

    def fixed_axes(self) -> Array | None:
        """A posterior's are those of the parameters that were sampled, which are fewer than the levels."""
        if self.posterior is None:
            return self._axes(self._inverse)
        if self.terms.penalised:
            return None
        sampled = np.hstack([self.posterior.flat(name) for name in ("beta", "baseline_trend", "baseline_steps")])
        basis, _ = np.linalg.qr(sampled - sampled.mean(axis=0))
        return basis.T @ (self.fixed - self.fixed.mean(axis=0)) / np.sqrt(max(len(sampled) - 1, 1))

    @property
    def n_free(self) -> int:
        """Unless the cuts are the user's, the hazard of a maximum also has an unknown tilt between each two."""
        return super().n_free + len(self.intervals) * (self.spec.cuts is None and self.posterior is None)

    def about_maximum(self, noise: Array) -> Hazard:
        of_fixed, of_tilts = np.split(noise, [self.fixed.shape[1]], axis=1)
        moved = self.hazard_at(self.fixed + PERTURBATION * self._axes(self.estimate.inner_covariance))
        return Linearised(self.point, moved, of_fixed, about=self._tilted(of_tilts) if of_tilts.size else None)

    @cached_property
    def _tilts(self) -> Tilts:
        return Tilts.of(self.likelihood, self.scaling, self.fixed[0], self._inverse)

    def _tilted(self, noise: Array) -> Hazard:
        fixed = self._tilts.drawn(noise)
        return self.given(intervals=self._tilts.pieces, fixed=fixed).hazard_at(fixed)

    @cached_property
    def response(self) -> Array:
        """How far the inner coefficients move (parameters, p) with the score of each parameter."""
        if self.posterior is None:
            return self._inverse[:, : len(self.names)]
        return self.tempering * covariance_of(self.estimate.theta)[:, : len(self.names)]

    def at_draw(self, draw: int) -> Self:
        return super().at_draw(draw).given(response=self.response)

    def score_residuals(self) -> tuple[Array, Array]:
        """The scores are those that are left once the baseline and any penalised terms have had their share."""
        self.require_finite()
        p = len(self.names)
        response = self.response
        influence = self.likelihood.products_with_scores(self.estimate.centre, response)
        scores = influence @ invert(response[:p]) @ np.linalg.inv(self.scaling.to_user)
        return scores / self.table.rows.weight[:, None], self.scaling.user(influence)
