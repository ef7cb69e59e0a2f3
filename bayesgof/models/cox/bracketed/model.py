"""What the maximum and the posterior of a Cox fit to brackets share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.hazard import TINY
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array
from bayesgof.inference.newton import invert
from bayesgof.models.cox.bracketed.likelihood import BracketLikelihood, crude_rate
from bayesgof.models.cox.model import linear_predictor
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.model import Model
from bayesgof.models.traits import Traits
from bayesgof.proportional.hazard import ProportionalHazard

BRACKETS = "brackets"  # in place of a way with ties


@dataclass(frozen=True, kw_only=True, eq=False)
class BracketedModel(Model):
    """`fixed` holds the inner coefficients, and then the log levels of the likelihood."""

    spec: CoxSpec
    intervals: Intervals

    small_step = 1e-6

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

    def choices(self) -> dict[str, Any]:
        return {"ties": BRACKETS, "interval_starts": self.intervals.left, "first_intervals": self.intervals.edges}

    # Hazards.

    @cached_property
    def crude(self) -> float:
        return crude_rate(self.table.rows)

    @property
    @abstractmethod
    def baseline(self) -> Array:
        """The levels of the baseline hazard (draws, intervals), or those of a maximum in one row."""

    @cached_property
    def fixed(self) -> Array:
        log_levels = np.log(np.maximum(self.baseline / self.crude, TINY))
        return np.hstack([self.scaling.inner(self.labelled_values()), log_levels])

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

    @property
    @abstractmethod
    def response(self) -> Array:
        """How far the inner coefficients move (parameters, p) with the score of each parameter."""

    def score_residuals(self) -> tuple[Array, Array]:
        """The scores are those that are left once the baseline and any penalised terms have had their share."""
        self.require_finite()
        p = len(self.names)
        response = self.response
        influence = self.likelihood.products_with_scores(self.estimate.centre, response)
        scores = influence @ invert(response[:p]) @ np.linalg.inv(self.scaling.to_user)
        return scores / self.table.rows.weight[:, None], self.scaling.user(influence)
