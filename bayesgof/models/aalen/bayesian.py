"""The Bayesian additive hazards model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesgof.core.envelopes import interval
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling
from bayesgof.models.aalen.additive import AdditiveModel
from bayesgof.models.aalen.hazard import AdditiveHazard
from bayesgof.models.aalen.quick import piecewise_fit
from bayesgof.models.aalen.slice_sampler import AdditiveDensity
from bayesgof.models.aalen.statement import additive_statement
from bayesgof.models.capabilities import Refit, RobustErrors
from bayesgof.models.in_pymc.statement import InPyMC, Statement
from bayesgof.models.protocol import MOST_DRAWS, Traits
from bayesgof.models.storage.codec import saved
from bayesgof.models.terms.scaling import Scaling
from bayesgof.models.uncertainty.residual_process import ResidualProcess
from bayesgof.models.uncertainty.sandwich import Sandwich
from bayesgof.models.uncertainty.vector import VectorModel

_CURVE_DRAWS = 2000


@saved("aalen")
@dataclass(frozen=True, kw_only=True, eq=False)
class BayesianAalenModel(AdditiveModel, VectorModel, RobustErrors, InPyMC):
    """`theta` holds each interval's hazard at the mean covariates and its slopes. The prior is on `axes`."""

    intervals: Intervals
    axes: Array

    @property
    def title(self) -> str:
        intervals = counted(len(self.intervals), "interval")
        return f"Bayesian additive model on {intervals}; effects averaged over time at risk"

    @cached_property
    def traits(self) -> Traits:
        return Traits(semiparametric=True, free_baseline=True)

    @cached_property
    def scaling(self) -> Scaling:
        return replace(Scaling.of(self.table.rows), axes=self.axes)

    @cached_property
    def density(self) -> AdditiveDensity:
        return AdditiveDensity.of(self.table.rows, self.scaling, self.intervals, self.table.tempering)

    @cached_property
    def theta(self) -> Array:
        assert self.posterior is not None
        slopes = self.posterior.flat("coefficient").copy()
        slopes[:, :, 0] += slopes[:, :, 1:] @ self.scaling.centre
        return slopes.reshape(len(slopes), -1)

    def hazard_at(self, theta: Array) -> AdditiveHazard:
        return AdditiveHazard(self.intervals, theta.reshape(len(theta), len(self.intervals), -1), self.scaling.centre)

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        # The prior's walls and the coarse intervals bias the posterior residual, so the verdict is least squares'.
        expected, draws = self.expected_draws(group, n_groups, grid, options)
        return self.martingale_process(group, n_groups, grid, options)._replace(expected=expected, draws=draws)

    def refitter(self) -> Refit:
        cuts = self.spec.cuts
        return partial(piecewise_fit, self.scaling, self.intervals if isinstance(cuts, list) else cuts)

    def robust_covariance(self) -> Array:
        _, covariance = self.mean_effects()
        return covariance

    def statement(self) -> Statement:
        return additive_statement(self)

    def cumulative_coefficients(self, times: Array, prob: float) -> Array:
        assert self.posterior is not None
        starts = np.maximum(self.intervals.left, self.support.origin[0])
        lengths = np.maximum(np.minimum(times[:, None], self.intervals.right) - starts, 0.0)
        robust = self.robust
        used = thinned(self.posterior.size, MOST_DRAWS if robust else _CURVE_DRAWS)
        draws = (lengths @ self.posterior.flat("coefficient")[used]).swapaxes(1, 2)
        mean = draws.mean(axis=0)
        if robust:
            draws = Sandwich.of(self).widened(draws.reshape(len(draws), -1)).reshape(draws.shape)
        return np.array([mean, draws.std(axis=0, ddof=1), *interval(draws, prob)])
