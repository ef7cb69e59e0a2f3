"""The Bayesian additive hazards model, and its statement in PyMC. `slice_sampler` defines it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesgof.core.envelopes import interval
from bayesgof.core.hazard import MOST_DRAWS, TINY, Refit
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import counted
from bayesgof.inference.posterior import thinned
from bayesgof.models.aalen.hazards import AdditiveHazard, piecewise_fit
from bayesgof.models.aalen.model import AdditiveModel
from bayesgof.models.aalen.slice_sampler import AdditiveDensity
from bayesgof.models.in_pymc.statement import Free, RowLikelihood, Scope, Statement, integrated
from bayesgof.models.traits import Traits
from bayesgof.terms.baseline import VAGUE
from bayesgof.terms.penalised import Effects
from bayesgof.terms.priors import Distribution

_CURVE_DRAWS = 2000
_WALLS = "its prior is cut to where every hazard is positive, and that region is too small to find by chance"


@dataclass(frozen=True, kw_only=True, eq=False)
class BayesianAalenModel(AdditiveModel):
    """`fixed` holds each interval's hazard at the mean covariates and its slopes. The prior is on `axes`."""

    intervals: Intervals

    @property
    def title(self) -> str:
        intervals = counted(len(self.intervals), "interval")
        return f"Bayesian additive model on {intervals}; effects averaged over time at risk"

    @cached_property
    def traits(self) -> Traits:
        return Traits(semiparametric=True, free_baseline=True, additive_steps=True)

    def choices(self) -> dict[str, Any]:
        return {"interval_starts": self.intervals.left}

    @cached_property
    def density(self) -> AdditiveDensity:
        return AdditiveDensity.of(self.table.rows, self.scaling, self.intervals, self.table.tempering)

    @cached_property
    def fixed(self) -> Array:
        assert self.posterior is not None
        slopes = self.posterior.flat("coefficient").copy()
        slopes[:, :, 0] += slopes[:, :, 1:] @ self.scaling.centre
        return slopes.reshape(len(slopes), -1)

    def hazard_of(self, fixed: Array) -> AdditiveHazard:
        return AdditiveHazard(self.intervals, fixed.reshape(len(fixed), len(self.intervals), -1), self.scaling.centre)

    def refitter(self, continuous: bool = False) -> Refit:
        cuts = self.spec.cuts
        return partial(piecewise_fit, self.scaling, self.intervals if isinstance(cuts, list) else cuts)

    def statement(self, effects: Effects | None) -> Statement:
        return additive_statement(self)

    def cumulative_coefficients(self, times: Array, prob: float) -> Array:
        assert self.posterior is not None
        starts = np.maximum(self.intervals.left, self.support.origin[0])
        lengths = np.maximum(np.minimum(times[:, None], self.intervals.right) - starts, 0.0)
        sandwich = self.estimate.sandwich
        used = thinned(self.posterior.size, MOST_DRAWS if sandwich else _CURVE_DRAWS)
        draws = (lengths @ self.posterior.flat("coefficient")[used]).swapaxes(1, 2)
        mean = draws.mean(axis=0)
        if sandwich:
            draws = sandwich.widened(draws.reshape(len(draws), -1)).reshape(draws.shape)
        return np.array([mean, draws.std(axis=0, ddof=1), *interval(draws, prob)])


def additive_statement(model: Any) -> Statement:
    """Of a `BayesianAalenModel`."""
    density = model.density
    intervals = model.intervals
    covariates = model.table.names
    coords = {"interval": model.posterior.coords["interval"]}

    def inner() -> Array:
        return model.posterior.flat("coefficient") @ np.linalg.inv(model.slopes_to_user)

    def levels() -> Array:
        return np.maximum(inner()[:, :, 0], TINY)

    variables = [Free("level", Distribution.of("Gamma", alpha=VAGUE.shape, beta=density.rate), coords, levels)]
    if covariates:
        standard = Distribution.of("Normal", mu=0.0, sigma=1.0)
        wider = coords | {"covariate": covariates}
        variables.append(Free("relative_effect", standard, wider, lambda: inner()[:, :, 1:] / levels()[:, :, None]))

    def declare(scope: Scope) -> RowLikelihood:
        pm, pt = scope.pm, scope.pt
        relative = pt.ones((len(intervals), 1))
        if covariates:
            effect = scope.free["relative_effect"]
            pm.Potential("positive", pt.switch(pt.dot(effect, density.corners.T).min() > -1, 0.0, -np.inf))
            relative = pt.concatenate([relative, effect], axis=1)
        slopes = scope.free["level"][:, None] * relative
        coefficient = pm.Deterministic("coefficient", pt.dot(slopes, model.slopes_to_user), dims=("interval", "term"))
        pm.Deterministic("beta", pt.dot(density.totals[:, 0] / density.totals[:, 0].sum(), coefficient), dims="term")

        def likelihood(rows: Rows, offset: Any) -> Any:
            design = np.column_stack([np.ones(len(rows)), model.scaling.z(rows)])
            exposure = intervals.exposure(rows)
            rate = (slopes[intervals.locate(rows.stratum, rows.stop)] * design).sum(axis=1)
            ones = np.ones(len(intervals))
            accumulated = sum(
                column * integrated(pt, exposure, slopes[:, j], ones) for j, column in enumerate(design.T)
            )
            return rows.event * (pt.log(pt.maximum(rate, TINY)) + offset) - pt.exp(offset) * accumulated

        return likelihood

    return Statement(variables, declare, no_prior_draws=_WALLS if covariates else None)
