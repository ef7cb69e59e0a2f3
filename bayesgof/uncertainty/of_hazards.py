"""One way to get an estimate and an interval for any function of a model's hazard.

A quantity is computed at the point estimate and at some *versions* of the hazard. Those of a posterior are its draws.
Those of an estimate are small perturbations along the axes of its covariance, which give the delta method.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesgof.core.envelopes import interval, normal_draws
from bayesgof.core.hazard import MOST_DRAWS, PERTURBATION, TINY, Hazard
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import stream
from bayesgof.terms.frailty import over_new_groups
from bayesgof.uncertainty.linearised import Linearised
from bayesgof.uncertainty.sandwich import Sandwich, robust_logs, stretched

if TYPE_CHECKING:
    from bayesgof.models.model import Model

Transform = Callable[[Array], Array]

_NEAR = 1e-7  # any nearer to one, and rounding error would swamp a perturbation


def unchanged(values: Array) -> Array:
    return values


class Scale(NamedTuple):
    """A scale on which a quantity is about normal, and the way back from it."""

    forward: Transform
    back: Transform


PLAIN = Scale(unchanged, unchanged)
LOG = Scale(lambda x: np.log(np.maximum(x, TINY)), lambda x: np.exp(np.minimum(x, 690.0)))
LOGIT = Scale(lambda x: logit(np.clip(x, _NEAR, 1 - _NEAR)), expit)
LOG_LOG = Scale(lambda x: np.log(-np.log(np.clip(x, TINY, 1 - _NEAR))), lambda x: np.exp(-LOG.back(x)))


@dataclass(frozen=True, eq=False)
class Uncertainty(ABC):
    """The uncertainty of a `model`'s hazard. *Values* of a quantity are (1 + versions, ...), with the point first.

    Attributes
    ----------
    frame, rows
        The data that it is asked about, and their rows.
    times
        Those that matter most. The variance of a step function is exact at them.
    most_draws
        Of a posterior.
    over_new_groups
        Whether a row of an unknown group gets the average over frailties, or else a frailty of one.
    """

    model: Model
    frame: pd.DataFrame
    rows: Rows
    times: Array = field(default_factory=lambda: np.empty(0))
    most_draws: int = MOST_DRAWS
    over_new_groups: bool = True

    @cached_property
    @abstractmethod
    def point(self) -> Hazard: ...

    @cached_property
    @abstractmethod
    def versions(self) -> Hazard: ...

    @property
    @abstractmethod
    def averaged(self) -> Hazard:
        """The hazards over which an estimate is the mean: the draws of a posterior, or the point alone."""

    @abstractmethod
    def draws_of(self, values: Array, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` draws (draws, k) of a quantity, from its `values` (1 + versions, k)."""

    @property
    @abstractmethod
    def step_times(self) -> Array | None:
        """The times at which the cumulative hazard jumps, if it is a step function."""

    @abstractmethod
    def deviations(self, values: Array) -> Array:
        """Terms (m, k) whose products, summed over m, are the covariances of `values` (1 + versions, k)."""

    @abstractmethod
    def estimate(self, values: Array) -> Array:
        """The posterior mean, or the value at the estimate."""

    @abstractmethod
    def _ends(self, values: Array, scale: Scale, level: Level, transform: Transform) -> Array:
        """The ends (2, k) of the transformed intervals, in either order."""

    @property
    def size(self) -> int:
        return 1 + self.versions.size

    @property
    def origin(self) -> Array:
        """For each stratum, the time from which predictions count."""
        return self.model.support.origin

    def values(self, quantity: Callable[[Hazard], Array]) -> Array:
        """From a function that gives a quantity (versions, ...) of any hazard."""
        with np.errstate(over="ignore", divide="ignore"):
            return np.concatenate([quantity(self.point), quantity(self.versions)])

    def limits(self, values: Array, scale: Scale, level: Level, transform: Transform = unchanged) -> Array:
        """The estimate of a monotone `transform` of the values, and its lower and upper limits: (3, ...).

        The level's stretch goes with the values' second axis, or is one number for all.
        """
        flat = values.reshape(len(values), -1)
        stretch = np.repeat(level.stretch, flat.shape[1] // max(len(level.stretch), 1))
        ends = np.sort(self._ends(flat, scale, Level(level.prob, stretch).where_known(), transform), axis=0)
        ends[:, np.isnan(stretch)] = np.nan
        return np.vstack([self.estimate(transform(flat)), ends]).reshape(3, *values.shape[1:])

    def level(self, rows: Rows, prob: float) -> Level:
        """That of intervals for each of some rows."""
        return self.model.estimate.level(rows, prob)

    def level_of_ratios(self, rows: Rows, reference: Rows, prob: float) -> Level:
        """That of intervals that compare each row with its `reference`."""
        estimate = self.model.estimate
        level = estimate.small_sample.level(estimate.small_sample.of_ratios(rows, reference), prob)
        return level.widened(estimate.passed_over.of_ratios(rows, reference)) if estimate.passed_over else level

    def level_of_means(self, cohorts: list[Rows], prob: float, base: int | None = None) -> Level:
        """That of intervals for the mean over each of some cohorts, or for its difference from that at `base`."""
        estimate = self.model.estimate
        contrasts = np.vstack([estimate.small_sample.of_mean(rows) for rows in cohorts])
        level = estimate.small_sample.level(contrasts if base is None else contrasts - contrasts[base], prob)
        return level.widened(estimate.passed_over.of_means(cohorts, base)) if estimate.passed_over else level

    @property
    def hazard_scale(self) -> Scale:
        """That of the interval of a cumulative hazard."""
        return LOG

    def rise(self, hazard: Hazard, rows: Rows, times: Array, given: float | None = None) -> Array:
        """The change in the cumulative hazard (versions, rows, times) from the origin, or from the time `given`."""
        start = self.start(rows, given)
        total = hazard.on_grid(rows, times)
        if given is None and start.max() <= 0:
            return total
        return (total - hazard.cumulative(rows, start)[:, :, None]) * (times > start[:, None])

    def accrued(self, hazard: Hazard, rows: Rows, times: Array, given: float | None = None) -> Array:
        """That `rise`, or zero where an additive model lets it be negative."""
        return np.clip(self.rise(hazard, rows, times, given), 0.0, 1e300)

    def start(self, rows: Rows, given: float | None) -> Array:
        """When each row's prediction begins."""
        origin = self.origin[rows.stratum]
        return origin if given is None else np.maximum(origin, given)


class PosteriorUncertainty(Uncertainty):
    """In a robust fit, intervals are spread as widely as the sandwich says."""

    @property
    def _sandwich(self) -> Sandwich | None:
        return self.model.estimate.sandwich

    @cached_property
    def _draws(self) -> Hazard:
        return self.model.draws(MOST_DRAWS if self.model.estimate.has_sandwich else self.most_draws)

    @cached_property
    def _frailty_sd(self) -> Array | None:
        return self.model.estimate.frailty_sd(self._draws.size) if self.over_new_groups else None

    def _for_new_rows(self, hazard: Hazard, sd: Array | None) -> Hazard:
        hazard = self.model.reading(hazard, self.frame)
        return hazard if sd is None else over_new_groups(hazard, sd, self.model.table.recurrent, self.origin)

    @property
    def averaged(self) -> Hazard:
        return self.versions

    def draws_of(self, values: Array, count: int, rng: np.random.Generator) -> Array:
        return values[1:][thinned(len(values) - 1, count)]

    @cached_property
    def point(self) -> Hazard:
        sd = self._frailty_sd
        return self._for_new_rows(self.model.point, None if sd is None else np.sqrt((sd**2).mean(keepdims=True)))

    @cached_property
    def versions(self) -> Hazard:
        return self._for_new_rows(self._draws, self._frailty_sd)

    @property
    def step_times(self) -> Array | None:
        return self.model.traits.step_times

    def deviations(self, values: Array) -> Array:
        draws = values[1:] if self._sandwich is None else self._sandwich.widened(values[1:])
        return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)

    def estimate(self, values: Array) -> Array:
        return values[1:].mean(axis=0)

    def _ends(self, values: Array, scale: Scale, level: Level, transform: Transform) -> Array:
        draws = values[1:]
        if self.model.estimate.is_widened and scale is PLAIN:
            draws = stretched(self._sandwich.widened(draws) if self._sandwich else draws, level.stretch)
        elif self.model.estimate.is_widened:
            draws = scale.back(robust_logs(scale.forward(draws), self._sandwich, level.stretch))
        return interval(transform(draws), level.prob)


class AboutMaximum(PosteriorUncertainty):
    """Of a point estimate whose draws are too skewed for the delta method."""

    @property
    def averaged(self) -> Hazard:
        return self.point

    def estimate(self, values: Array) -> Array:
        return values[0]


class DeltaMethod(Uncertainty):
    """Of a point estimate."""

    @property
    def averaged(self) -> Hazard:
        return self.point

    def draws_of(self, values: Array, count: int, rng: np.random.Generator) -> Array:
        deviations = self.deviations(values)
        return values[0] + normal_draws(deviations.T @ deviations, count, rng)

    @cached_property
    def point(self) -> Hazard:
        return self.model.as_estimated()

    @cached_property
    def versions(self) -> Hazard:
        return self.model.perturbed(np.unique(self.rows.stratum), np.unique(self.times))

    @property
    def _has_steps(self) -> bool:
        return self.model.traits.semiparametric

    @property
    def step_times(self) -> Array | None:
        return self.model.table.rows.outcome.distinct_event_times if self._has_steps else None

    @property
    def origin(self) -> Array:
        """A step function needs none, and its jump at time zero counts."""
        return np.full(len(self.model.table.strata), -1.0) if self._has_steps else self.model.support.origin

    @property
    def hazard_scale(self) -> Scale:
        """A sum of effects may be near zero, or below it, with an error that is not small."""
        return PLAIN if self.model.traits.additive_steps else LOG

    def deviations(self, values: Array) -> Array:
        return (values[1:] - values[0]) / PERTURBATION

    def estimate(self, values: Array) -> Array:
        return values[0]

    def _ends(self, values: Array, scale: Scale, level: Level, transform: Transform) -> Array:
        scaled = scale.forward(values)
        half_width = level.reach * np.linalg.norm(self.deviations(scaled), axis=0)
        low, high = np.sort(scale.back(np.array([scaled[0] - half_width, scaled[0] + half_width])), axis=0)
        return transform(np.array([np.minimum(low, values[0]), np.maximum(high, values[0])]))


class NormalDraws(DeltaMethod):
    """Its versions are draws from the normal law of a point estimate. They are for `values` alone."""

    @cached_property
    def versions(self) -> Hazard:
        model = self.model
        if not model.traits.semiparametric:
            return model.reading(model.draws(self.most_draws), self.frame)
        moved = model.perturbed(np.unique(self.rows.stratum), np.unique(self.times))
        noise = stream(0, "parameters").standard_normal((moved.size, self.most_draws)).T
        return Linearised(self.point, moved, noise, is_positive=self.hazard_scale is LOG)
