"""A Cox or Fine-Gray fit with `tv()` terms: a fit to episodes that answers for the user's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, sum_by
from bayesgof.models import capabilities, prediction
from bayesgof.models.capabilities import Refit, Transform
from bayesgof.models.cox.partial import PartialModel
from bayesgof.models.cox.period_hazard import PeriodHazard, PeriodRefit
from bayesgof.models.detached import Detached
from bayesgof.models.in_pymc.statement import InPyMC, Statement
from bayesgof.models.protocol import MOST_DRAWS, Model, Parameters, Support, Traits
from bayesgof.models.storage.codec import saved
from bayesgof.models.terms.periods import Periods


@saved("period_model")
@dataclass(frozen=True, kw_only=True, eq=False)
class PeriodModel(
    Model,
    capabilities.OnEpisodes,
    capabilities.OwnPredictions,
    capabilities.QuickRefit,
    capabilities.Scores,
    InPyMC,
    capabilities.WithinCoxModel,
    capabilities.DeltaMethod,
):
    """`fitted` is the model of the episodes, which may be of any kind that `fit_cox` makes."""

    periods: Periods
    fitted: Detached

    @classmethod
    def around(cls, inner: Model, periods: Periods) -> PeriodModel:
        assert inner.table.whole is not None
        model = cls(
            table=inner.table.whole,
            spec=inner.spec,
            record=inner.record,
            posterior=inner.posterior,
            periods=periods,
            fitted=Detached.of(inner),
        )
        return model.given(episodes=inner)

    @cached_property
    def episodes(self) -> Any:  # type: ignore[override]
        return self.fitted.attached(self, self.periods.table(self.table))

    @property
    def title(self) -> str:
        return str(self.episodes.title)

    @cached_property
    def traits(self) -> Traits:
        return self.episodes.traits

    @cached_property
    def support(self) -> Support:
        return self.episodes.support

    def remarks(self) -> list[str]:
        return self.episodes.remarks()

    # Parameters.

    @property
    def names(self) -> list[str]:
        return self.periods.names

    @property
    def effect_labels(self) -> list[str]:
        return self.episodes.effect_labels

    @cached_property
    def parameters(self) -> Parameters:
        return self.episodes.parameters

    def parameter_covariance(self) -> Array:
        return self.episodes.parameter_covariance()

    def statement(self) -> Statement:
        return replace(self.episodes.statement(), episodes=self.periods.split)

    # Hazards.

    @cached_property
    def point(self) -> PeriodHazard:
        return PeriodHazard(self.episodes.point, self.periods)

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> PeriodHazard:
        return PeriodHazard(self.episodes.draws(most, seed), self.periods)

    def as_estimated(self) -> PeriodHazard:
        return PeriodHazard(self.episodes.as_estimated(), self.periods)

    def nudged(self, strata: Array, times: Array) -> PeriodHazard:
        return PeriodHazard(self.episodes.nudged(strata, np.union1d(times, self.periods.cuts)), self.periods)

    def predict(self, frame: pd.DataFrame, times: Array, cumulative: bool, level: Level, transform: Transform) -> Array:
        new = self.table.new_rows(frame)
        if not isinstance(self.episodes, PartialModel):
            return prediction.from_draws(self, new, self.draws(), times, cumulative, level, transform)
        by_period = [self.periods.during(new, np.full(len(new), k)) for k in range(len(self.periods))]
        limits = self.episodes.limits(by_period, self.periods.cuts, times, cumulative, level)
        return prediction.with_ordered_limits(transform(limits))

    def risk_score(self) -> Array:
        """With each coefficient averaged over the events, so that a row's score does not tell when it ended."""
        rows = self.table.rows
        acts = self.periods.acts[self.periods.holding(rows.stop[rows.event])].mean(axis=0)
        return self.episodes.risk_score_of(replace(rows, x=self.periods.design(rows, acts)))

    def refitter(self) -> Refit:
        return PeriodRefit(self.episodes.refitter(), self.periods)

    def continuous_refitter(self) -> Refit:
        return PeriodRefit(self.episodes.continuous_refitter(), self.periods)

    # Residuals.

    def _by_row(self, values: Array) -> Array:
        return sum_by(self.episodes.table.rows.position, values, len(self.table.rows))

    def intensity(self) -> Array:
        return self._by_row(self.episodes.intensity())

    def score_residuals(self) -> tuple[Array, Array]:
        scores, influence = self.episodes.score_residuals()
        return self._by_row(scores), self._by_row(influence)

    def cox_model(self) -> Model:
        return self.episodes.cox_model()
