"""Models whose hazard is a function of one vector of parameters."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.rows import Array
from bayesgof.errors import ValidityWarning, warn
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.hazard import Hazard
from bayesgof.models.protocol import MOST_DRAWS, Model
from bayesgof.models.uncertainty.jackknife import Spread, jackknife_reference
from bayesgof.models.uncertainty.residual_process import ResidualProcess, ResidualReference, observed_events

_STEP = 1e-4  # standard deviations
_DRAWS_PER_PARAMETER = 4  # with fewer, the noise in their covariance shows


class VectorModel(Model, ResidualReference):
    """A subclass gives `theta` and `hazard_at`, and gets its point, its draws and residual bands."""

    @cached_property
    @abstractmethod
    def theta(self) -> Array:
        """Draws (draws, k) of the parameters behind `hazard_at`, or one row for an estimate."""

    @abstractmethod
    def hazard_at(self, theta: Array) -> Hazard:
        """The hazard for each row of `theta`."""

    @cached_property
    def curved(self) -> bool:
        """Whether the posterior lies along a curved ridge, so that the mean of `theta` and steps from it mislead."""
        return False

    @cached_property
    def centre(self) -> Array:
        """The posterior mean or the estimate of `theta`; for a `curved` posterior, a point on its ridge."""
        return self.theta.mean(axis=0)

    @cached_property
    def point(self) -> Hazard:
        return self.hazard_at(self.centre[None])

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> Hazard:
        if self.posterior is not None:
            return self.hazard_at(self.theta[thinned(len(self.theta), most)])
        noise = stream(seed, "parameters").standard_normal(((most + 1) // 2, self.n_free))
        return self.about_estimate(np.vstack([noise, -noise]))

    @property
    def n_free(self) -> int:
        """The dimension of the normal law of an estimate."""
        return self.theta.shape[1]

    def about_estimate(self, noise: Array) -> Hazard:
        """Draws of an estimated hazard, from standard normal `noise` (draws, n_free)."""
        raise self.refusal("draws of its hazard", "fit it with method='mcmc'")

    def jackknife_covariance(self) -> Array:
        """The posterior covariance of `theta`, or the inverse information: never a sandwich."""
        self._warn_of_few_draws()
        return np.atleast_2d(np.cov(self.theta.T))

    @cached_property
    def spread(self) -> Spread:
        """Small steps from the point along the axes of the covariance: they give covariances of any functions."""
        if self.curved:
            self._warn_of_few_draws()
            return Spread(self.draws())
        axes = covariance_axes(self.jackknife_covariance())
        directions = np.pad(axes, ((1, 0), (0, 0)))
        return Spread(self.hazard_at(self.centre + _STEP * directions), _STEP)

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        return self.jackknife_process(group, n_groups, grid, options)

    def jackknife_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        """Observed minus expected events in each group, with a reference from the infinitesimal jackknife."""
        self.require_testable()
        rows = self.table.rows
        expected, draws = self.expected_draws(group, n_groups, grid, options)
        fitted = self.spread.deviations(self.spread.hazard.expected(rows, group, n_groups, grid))
        if self.posterior is not None:
            fitted *= self.table.tempering
        return ResidualProcess(
            expected=expected,
            draws=draws,
            tested=observed_events(rows, group, n_groups, grid) - expected,
            reference=jackknife_reference(self.table, self.point, self.spread, fitted, group, grid, options),
        )

    def expected_draws(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> tuple[Array, Array]:
        """Expected events (groups, times), as a posterior mean or at the estimate, and draws of them."""

        def expected(hazard: Hazard) -> Array:
            return hazard.expected(self.table.rows, group, n_groups, grid)

        if self.curved:
            values = expected(self.draws())
            return values.mean(axis=0), values[thinned(len(values), options.n_draws)]
        if self.posterior is None:
            return expected(self.point)[0], expected(self.draws(options.n_draws, options.seed))
        # The hazard at the mean of the thinned draws is a control variate: it removes the noise of thinning.
        kept = self.theta[thinned(len(self.theta), options.n_draws)]
        values = expected(self.hazard_at(np.vstack([self.theta.mean(axis=0), kept.mean(axis=0), kept])))
        at_mean, at_thinned_mean = values[:2]
        draws = values[2:]
        return draws.mean(axis=0) + at_mean - at_thinned_mean, draws

    def _warn_of_few_draws(self) -> None:
        n_draws, n_parameters = self.theta.shape
        if _DRAWS_PER_PARAMETER * n_parameters > n_draws:
            warn(
                f"{n_draws:,} draws are few for {n_parameters:,} parameters, which widens the envelope; raise draws",
                ValidityWarning,
            )
