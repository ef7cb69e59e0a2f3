"""The uncertainty of anything that is computed from the hazards of all transitions.

*Values* are (1 + versions, ...), with the point first. Plain posteriors are independent, so their draws are taken side
by side. Otherwise the transitions are varied one at a time, each with the errors that its own estimate gives it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesgof.core.envelopes import interval
from bayesgof.core.hazard import PERTURBATION, TINY, Hazard
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows
from bayesgof.errors import BayesgofError, NotApplicableError
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import stream
from bayesgof.models.model import Model
from bayesgof.models.multistate.clocks import with_typical_entry
from bayesgof.predict.states.course import Course
from bayesgof.predict.states.occupancy import Leg, Legs
from bayesgof.uncertainty.of_hazards import Scale, Uncertainty

DRAWS = 1000
_LEAST_REFITS = 2
_MOST_LOG = 50.0

LevelOf = Callable[[Uncertainty, Rows], Level]  # from a transition's uncertainty, and the rows in its design


class _Axes(NamedTuple):
    """A transition's `hazard`, moved a little along each axis of its uncertainty.

    A posterior's draws are many more than its axes, and lie at some `places` (draws, axes) along them.
    """

    part: Uncertainty
    hazard: Hazard
    places: Array | None

    @classmethod
    def of(cls, part: Uncertainty) -> _Axes:
        model = part.model
        if model.posterior is None:
            return cls(part, part.versions, None)
        theta = model.estimate.theta
        centred = theta[thinned(len(theta), part.versions.size)] - theta.mean(axis=0)
        places = np.linalg.qr(centred)[0] * np.sqrt(len(centred))
        return cls(
            part, model.hazard_at(model.estimate.centre + PERTURBATION * places.T @ centred / len(centred)), places
        )

    def deviations(self, point: Array, moved: Array) -> Array:
        """As `Uncertainty.deviations`, from a quantity (k,) at the point and along the axes (axes, k)."""
        if self.places is not None:
            moved = point + self.places @ (moved - point) / PERTURBATION
        return self.part.deviations(np.vstack([point, moved]))


class Joint:
    """For the rows of a `frame` on a `course`."""

    def __init__(self, course: Course, frame: pd.DataFrame) -> None:
        self.course = course
        self.parts = {}
        for move, model in course.models.items():
            own, times = with_typical_entry(frame, model), course.clock_times(model)
            self.parts[move] = model.estimate.uncertainty(own, model.table.new_rows(own), times, most_draws=DRAWS)
        self.has_draws = all(model.posterior and not model.estimate.is_widened for model in course.models.values())

    @cached_property
    def _axes(self) -> list[_Axes]:
        return [_Axes.of(part) for part in self.parts.values()]

    @cached_property
    def _versions(self) -> list[Legs]:
        if not self.has_draws:
            pairs = zip(self.parts, self._axes, strict=True)
            return [self.course.point | {move: Leg(axes.part.model, axes.hazard)} for move, axes in pairs]
        size = min(part.versions.size for part in self.parts.values())
        return [{move: Leg(part.model, part.model.draws(size)) for move, part in self.parts.items()}]

    @cached_property
    def _refits(self) -> list[list[Legs]]:
        """For each group of the jackknife, the point with each transition in turn fitted without that group."""
        model = self.course.model
        if self.has_draws or not any(part.model.estimate.robust for part in self.parts.values()) or len(self.parts) < 2:
            return []
        refits = [
            [self.course.point | {move: Leg(models[move], models[move].estimate.predicting)} for move in self.parts]
            for models in model.jackknife
            if all(_predicts(models[move], part.frame) for move, part in self.parts.items())
        ]
        if len(refits) < _LEAST_REFITS:
            raise NotApplicableError(
                "robust intervals need the transitions to be fitted again without some clusters, and that fails; "
                "merge rare levels, or use fewer terms"
            )
        return refits

    @cached_property
    def sizes(self) -> list[int]:
        """Those of the point, and of each set of versions."""
        return [1, *(max(leg.hazard.size for leg in legs.values()) for legs in self._versions)]

    def values(self, quantity: Callable[[Legs], Array]) -> Array:
        """From a function that gives a quantity (versions, ...) of any hazards."""
        refits = [legs for group in self._refits for legs in group]
        return np.concatenate([quantity(legs) for legs in (self.course.point, *self._versions, *refits)])

    def _deviations(self, values: Array) -> Iterator[tuple[Uncertainty, Array]]:
        """Each transition's uncertainty, with the deviations (m, ...) that it gives some values."""
        point, *blocks, _ = np.split(values.reshape(len(values), -1), np.cumsum(self.sizes))
        for axes, block in zip(self._axes, blocks, strict=True):
            yield axes.part, axes.deviations(point[0], block).reshape(-1, *values.shape[1:])

    def estimate(self, values: Array) -> Array:
        """The mean of the draws, or else the value at the point."""
        return values[1:].mean(axis=0) if self.has_draws else values[0]

    def error(self, values: Array, level_of: LevelOf) -> Array:
        """The standard error of values (..., rows, k), stretched as each transition's intervals for those rows are."""
        if self.has_draws:
            return values[1:].std(axis=0)
        variance = np.zeros(values.shape[1:])
        for part, deviations in self._deviations(values):
            variance += (
                np.einsum("v...,v...->...", deviations, deviations) * level_of(part, part.rows).stretch[:, None] ** 2
            )
        return np.sqrt(variance * self._for_correlation(values))

    def draws(self, values: Array, level_of: LevelOf) -> Array:
        """Draws of positive values: the posteriors' own, or else ones whose logs are normal, with the same errors."""
        if self.has_draws:
            return values[1:]
        rng = stream(0, "states")
        noise, variance = np.zeros((DRAWS // 2, *values.shape[1:])), np.zeros(values.shape[1:])
        for _, deviations in self._deviations(values):
            noise += np.tensordot(rng.standard_normal((DRAWS // 2, len(deviations))), deviations, 1)
            variance += (deviations**2).sum(axis=0)
        noise *= self.error(values, level_of) / np.maximum(np.sqrt(variance) * values[0], TINY)
        return values[0] * np.exp(np.clip(np.concatenate([noise, -noise]), -_MOST_LOG, _MOST_LOG))

    def _for_correlation(self, values: Array) -> Array | float:
        """The jackknife's variance of the whole, over the sum of those that each transition gives it."""
        if not self._refits:
            return 1.0
        moved = values[sum(self.sizes) :].reshape(len(self._refits), len(self.parts), *values.shape[1:])
        apart = moved.var(axis=0).sum(axis=0)
        return np.where(apart > TINY, moved.sum(axis=1).var(axis=0) / np.maximum(apart, TINY), 1.0)

    def limits(self, values: Array, scale: Scale, level_of: LevelOf, prob: float) -> Array:
        """The estimate and its limits (3, rows, k), which are normal on some `scale` unless they come from draws."""
        estimate = self.estimate(values)
        if self.has_draws:
            return np.array([estimate, *interval(values[1:], prob)])
        step = 1e-4 * np.maximum(np.minimum(np.abs(estimate), np.abs(1 - estimate)), 1e-7)
        slope = (scale.forward(estimate + step) - scale.forward(estimate - step)) / (2 * step)
        half_width = ndtri((1 + prob) / 2) * self.error(values, level_of) * slope
        lower, upper = scale.back(scale.forward(estimate) + np.multiply.outer([-1, 1], half_width))
        is_sure = half_width == 0
        return np.array(
            [estimate, *np.where(is_sure, estimate, [np.minimum(lower, estimate), np.maximum(upper, estimate)])]
        )


def _predicts(model: Model, frame: pd.DataFrame) -> bool:
    """Whether a refit is finite, and knows every level of some rows."""
    try:
        model.require_finite()
        model.table.new_rows(frame)
    except BayesgofError:
        return False
    return True
