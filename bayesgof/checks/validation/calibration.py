"""Regressions of the outcome on the complementary log-log of the predicted risk: the slope, the curve and its ICI.

A Cox or Fine-Gray regression would give a true model a slope other than 1 if its hazards were not proportional, or if
ties were heavy. Cox's allows for censoring that depends on the score, but not on other terms, and Fine and Gray's for
neither. In those cases the regression is binomial, at the horizon.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.checks.validation.intervals import Intervals
from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.grouped_likelihood import EventTerms
from bayesgof.core.hazard import log_chance
from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.rows import Array
from bayesgof.core.smooth import spline_basis
from bayesgof.core.whitening import plain_covariance, whitening_axes
from bayesgof.errors import FitError
from bayesgof.inference.newton import Optimum, invert, maximise
from bayesgof.proportional.breslow import influence_on_rises

_KNOTS = (0.1, 0.5, 0.9)  # quantiles, as Harrell places three
_NO_WEIGHT = 1e-9  # zero could leave an event with an empty risk set
_ICI_POINTS = 50
_ICI_DRAWS = 1000
_ICI_SIZES = 25


def risk_of(score: Array) -> Array:
    """The inverse of the complementary log-log."""
    return -np.expm1(-np.exp(np.minimum(score, 50.0)))


def _survival_of(score: Array) -> Array:
    """One less `risk_of`, and much quicker."""
    return np.exp(-np.exp(np.minimum(score, 50.0)))


class Regression(NamedTuple):
    """The complementary log-log of the risk at the horizon is `coef[0] + columns @ coef[1:]`."""

    coef: Array
    covariance: Array


# It fits columns (rows, k) that are centred and on a unit scale.
Regress = Callable[[Array], Regression]


def regression_for(censoring: Censoring, score: Array, suits_cox: bool, among: Array | bool = True) -> Regress:
    """The regression of the outcome on functions of a `score`, for some of the rows."""
    share = np.where(among, 1.0, _NO_WEIGHT)
    if suits_cox:
        return partial(over_follow_up, censoring.outcomes, share)
    return partial(at_horizon, censoring, share * censoring.stabiliser(score))


def over_follow_up(outcomes: AtHorizon, share: Array, columns: Array) -> Regression:
    """Cox's regression with Efron's ties, or Fine and Gray's, with a `share` of each row's weight."""
    zero = np.zeros(len(columns))
    rows = replace(outcomes.rows, x=columns, offset=zero, stratum=zero.astype(np.int64), censoring_group=None)
    rows = rows.weighted(rows.weight * share)
    table = replace(outcomes.table, rows=rows)
    likelihood = PartialLikelihood(rows, efron=not rows.competing.any())
    state = likelihood.at(_finite(maximise(likelihood, np.zeros(columns.shape[1]))))

    total = state.hazard.sum()
    mean_design = state.event_hazard @ state.event_mean / total + likelihood.centre / likelihood.scale
    on_slopes = state.cluster_scores(outcomes.table.cluster_copies) @ invert(state.information)
    on_total = influence_on_rises(table, state, np.ones((len(state.event_hazard), 1)))[:, 0] / total
    influence = np.column_stack([on_total - on_slopes @ mean_design, on_slopes / likelihood.scale])
    slopes = state.beta / likelihood.scale
    intercept = np.log(total) - state.shift - likelihood.centre @ slopes
    return Regression(coef=np.append(intercept, slopes), covariance=influence.T @ influence)


def at_horizon(censoring: Censoring, share: Array, columns: Array) -> Regression:
    """A binomial regression of being a case, with a `share` of each censoring weight.

    It assumes nothing of the hazards before the horizon.
    """
    case = censoring.outcomes.case
    weight = censoring.weight * share
    design = np.column_stack([np.ones(len(columns)), columns])

    def by_row(coef: Array) -> Array:
        """The weighted log-likelihood, and its two derivatives in the linear predictor."""
        load = np.exp(np.minimum(design @ coef, 50.0))
        terms = EventTerms.at(load)
        return weight * np.where(case, [log_chance(load), terms.first, terms.second], -load)

    def objective(coef: Array) -> tuple[float, Array, Array]:
        value, first, second = by_row(coef)
        return value.sum(), first @ design, -(design.T * second) @ design

    optimum = maximise(objective, np.zeros(design.shape[1]))
    coef = _finite(optimum)
    scores = by_row(coef)[1][:, None] * design
    influence = (scores + censoring.influence(scores)) @ invert(optimum.information)
    return Regression(coef=coef, covariance=censoring.outcomes.covariance(influence))


def _finite(optimum: Optimum) -> Array:
    if not optimum.converged or optimum.runaway.any():
        raise FitError("the predictions separate the few cases from the controls")
    return optimum.x


def slope(regress: Regress, score: Array) -> tuple[float, float]:
    """The coefficient of the score, and its sandwich error."""
    spread = score.std()
    coef, covariance = regress(((score - score.mean()) / spread)[:, None])
    return coef[1] / spread, np.sqrt(covariance[1, 1]) / spread


@dataclass(frozen=True, eq=False)
class Curve:
    """The observed risk as a restricted cubic spline in the score. Its columns are `(basis - centre) @ axes`."""

    knots: Array
    centre: Array
    axes: Array
    regression: Regression
    score: Array

    @classmethod
    def of(cls, regress: Regress, outcomes: AtHorizon, score: Array) -> Curve:
        knots = np.unique(outcomes.quantiles(score, np.array(_KNOTS)).round(10))
        if len(knots) < len(_KNOTS):
            knots = np.array([score.min(), score.max()])
        basis = spline_basis(score, knots)[:, 1:]
        weight = outcomes.rows.weight
        centre = np.average(basis, axis=0, weights=weight)
        axes = whitening_axes(plain_covariance(basis, weight))
        return cls(knots, centre, axes, regress((basis - centre) @ axes), score)

    def _design(self, score: Array) -> Array:
        columns = (spline_basis(score, self.knots)[:, 1:] - self.centre) @ self.axes
        return np.column_stack([np.ones(len(score)), columns])

    def limits(self, score: Array, intervals: Intervals) -> Array:
        """The observed risk and its pointwise limits (3, scores)."""
        design = self._design(score)
        error = np.linalg.norm(design @ covariance_axes(self.regression.covariance).T, axis=1)
        centre = design @ self.regression.coef
        half_width = error * intervals.reach(self._design(self.score), design)
        return risk_of(np.array([centre, centre - half_width, centre + half_width]))

    def ici(self, outcomes: AtHorizon, intervals: Intervals, rng: np.random.Generator) -> tuple[float, float, float]:
        """The mean distance from the diagonal, and its limits.

        Noise alone gives a distance, so an interval about the estimate could never reach zero. This one holds the
        distances of those true curves, of the estimated shape, from which the estimate would be no surprise.
        """
        prob = intervals.prob
        fitted = self._design(self.score)
        errors = risk_of(fitted @ self.regression.coef) - risk_of(self.score)
        estimate = float(np.average(np.abs(errors), weights=outcomes.rows.weight))

        points = outcomes.quantiles(self.score, (np.arange(_ICI_POINTS) + 0.5) / _ICI_POINTS)
        design = self._design(points)
        departure = design @ self.regression.coef - points
        stretch = intervals.reach(fitted, design) / intervals.normal_reach
        if np.isnan(stretch).any():
            return estimate, np.nan, np.nan
        axes = covariance_axes(self.regression.covariance)
        noise = rng.standard_normal((_ICI_DRAWS // 2, len(axes))) @ axes @ design.T * stretch
        noise = np.vstack([noise, -noise])

        def distance(errors: Array) -> Array:
            return np.abs(_survival_of(points + errors) - _survival_of(points)).mean(axis=-1)

        seen = float(distance(departure))
        noise_ratio = noise.std() / max(np.sqrt(np.mean(departure**2)), 1e-9)
        span = (3 + 2 * ndtri((1 + prob) / 2)) * noise_ratio
        sizes = np.append(0.0, np.linspace(max(1 - span, 0.0), 1 + span, _ICI_SIZES))
        true = distance(sizes[:, None] * departure)
        low, high = np.transpose([np.quantile(distance(size * departure + noise), _tails(prob)) for size in sizes])
        lower = np.interp(seen, np.maximum.accumulate(high), true)
        upper = np.interp(seen, np.maximum.accumulate(low), true)

        # A small departure's shape is mostly noise, so the upper limit also allows for an error in its level alone.
        level_error = np.average(noise, axis=1, weights=np.exp(points - np.exp(np.minimum(points, 6.0)))).std()
        shifted = distance(departure + ndtri((1 + prob) / 2) * level_error * np.array([[-1.0], [1.0]]))
        return estimate, min(float(lower), estimate), max(float(upper), float(shifted.max()), estimate)


def _tails(prob: float) -> list[float]:
    return [(1 - prob) / 2, (1 + prob) / 2]
