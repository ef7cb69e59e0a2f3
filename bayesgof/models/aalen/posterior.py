"""The Bayesian additive hazards model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesgof.core.envelopes import interval
from bayesgof.core.hazard import MOST_DRAWS, Refit
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.inference.posterior import thinned
from bayesgof.models.aalen.hazards import AdditiveHazard
from bayesgof.models.aalen.model import AdditiveModel
from bayesgof.models.aalen.refit import piecewise_fit
from bayesgof.models.aalen.slice_sampler import AdditiveDensity
from bayesgof.models.aalen.statement import additive_statement
from bayesgof.models.in_pymc.statement import Statement
from bayesgof.models.model import Traits
from bayesgof.terms.penalised import Effects

_CURVE_DRAWS = 2000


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
