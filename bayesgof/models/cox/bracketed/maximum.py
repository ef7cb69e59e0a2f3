"""A Cox fit to brackets by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.envelopes import covariance_axes, without_unbounded
from bayesgof.core.hazard import PERTURBATION, Hazard
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.inference.newton import invert
from bayesgof.models.cox.bracketed.model import BracketedModel
from bayesgof.models.cox.bracketed.tilts import Tilts
from bayesgof.models.traits import Support
from bayesgof.uncertainty.linearised import Linearised

_NO_EVENTS = 0.01  # a level that accounts for fewer is zero


@dataclass(frozen=True, kw_only=True, eq=False)
class BracketedMaximum(BracketedModel):
    """Its baseline has these `levels`, once it is fitted."""

    levels: Array | None = None

    @property
    def title(self) -> str:
        intervals = counted(len(self.intervals), "interval")
        return f"{self.spec.model_name}, maximum likelihood with a baseline on {intervals}"

    @cached_property
    def support(self) -> Support:
        """A maximum ends at any interval that nobody is known to have outlasted, since its level has no bound."""
        support = Support.during_follow_up(self.table)
        intervals = self.intervals
        is_unbounded = ~self.likelihood.is_outlasted & (intervals.right > support.origin[intervals.stratum])
        horizon = support.horizon.copy()
        np.minimum.at(horizon, intervals.stratum[is_unbounded], intervals.left[is_unbounded])
        why = "nobody is seen free of the event just after that" if (horizon < support.horizon).any() else None
        return replace(support, horizon=horizon, why_horizon=why)

    def choices(self) -> dict[str, Any]:
        return super().choices() | {"levels": self.levels}

    @property
    def baseline(self) -> Array:
        return np.atleast_2d(np.asarray(self.levels))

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

    def sandwich(self) -> Array:
        influence = self.table.independent_terms(self.likelihood.products_with_scores(self.fixed[0], self._inverse))
        return influence.T @ influence

    def _axes(self, covariance: Array) -> Array:
        return covariance_axes(without_unbounded(covariance) if self.record.separated else covariance)

    def fixed_axes(self) -> Array:
        return self._axes(self._inverse)

    @property
    def n_free(self) -> int:
        """Unless the cuts are the user's, the hazard of a maximum also has an unknown tilt between each two."""
        return super().n_free + len(self.intervals) * (self.spec.cuts is None)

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

    @property
    def response(self) -> Array:
        return self._inverse[:, : len(self.names)]
