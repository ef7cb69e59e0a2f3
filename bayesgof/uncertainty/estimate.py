"""One interface to what a fit has learnt, for a posterior and for a maximum: a point, draws and errors.

The estimate alone decides whether errors are robust, and which covariance the envelope of a residual process has.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayesgof.core.hazard import MOST_DRAWS, TINY, Hazard
from bayesgof.core.leverage import Correction, Level
from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.inference.running import Resampling, stream
from bayesgof.terms.penalised import Effects
from bayesgof.uncertainty.jackknife import Spread, jackknife_reference
from bayesgof.uncertainty.of_hazards import AboutMaximum, DeltaMethod, NormalDraws, Uncertainty
from bayesgof.uncertainty.passed_over import PassedOver
from bayesgof.uncertainty.residual_process import Groups, ResidualProcess
from bayesgof.uncertainty.sandwich import Sandwich
from bayesgof.uncertainty.small_samples import SmallSample

if TYPE_CHECKING:
    from bayesgof.models.model import Model


class Estimate(ABC):
    """A view of a `model`. The model holds the view's cached properties, so that neither keeps the other alive.

    `theta` is the model's fixed parameters, followed by the weights of its penalised terms.

    Attributes
    ----------
    interval_name, criterion
        What its intervals are called, and what `compare` ranks it by.
    """

    __slots__ = ("__dict__", "model")

    interval_name: ClassVar[str]
    criterion: ClassVar[str]

    def __init__(self, model: Model) -> None:
        self.model = model
        self.__dict__ = vars(model).setdefault("_of_estimate", {})

    # Robustness.

    @property
    def robust(self) -> bool:
        """Whether every error, interval and test must rest on the clusters' own spread, and not on the model's."""
        table = self.model.table
        if table.weighting == "sampling" or table.clusters is not None:
            return True
        return table.robust and not self.model.traits.effect_for_each_subject

    @property
    def has_sandwich(self) -> bool:
        """Whether its errors are a sandwich's: it is robust, or its likelihood has Fine and Gray's weights."""
        return self.robust or self.model.table.subdistribution

    @cached_property
    def sandwich(self) -> Sandwich | None:
        """What widens quantities of `model.draws()`, if those are not as wide as they should be already."""
        return None

    @cached_property
    def small_sample(self) -> SmallSample:
        """The correction for few clusters, of anything that is predicted for the user's rows."""
        return self._small_sample(self.model.table, self.model.intensity)

    @cached_property
    def small_sample_of_columns(self) -> SmallSample:
        """The same for the coefficients, which may each belong to a period."""
        if self.model.terms.periods is None:
            return self.small_sample
        return self._small_sample(self.model.episodes, self.model.episode_intensity)

    def _small_sample(self, table: SurvivalTable, intensity: Callable[[], Array]) -> SmallSample:
        traits = self.model.traits
        return SmallSample(table, intensity() if self.robust else None, traits.semiparametric, traits.reads_frame)

    def level(self, rows: Rows, prob: float) -> Level:
        """That of the interval of a prediction for each of some rows."""
        level = self.small_sample.level(self.small_sample.of_hazards(rows), prob)
        return level.widened(self.passed_over.of_hazards(rows)) if self.passed_over else level

    # The cost of choosing.

    @cached_property
    def passed_over(self) -> PassedOver | None:
        """If `repair` chose the model, the terms that it could have added."""
        model = self.model
        if model.record.repair is None:
            return None
        return PassedOver.of(model.table, model.intensity(), model.traits.semiparametric, self.robust)

    @property
    def is_widened(self) -> bool:
        """Whether intervals must be spread otherwise than the model's own draws are."""
        return self.has_sandwich or self.passed_over is not None

    # Parameters.

    @property
    def labels(self) -> list[str]:
        """The rows of a summary, with the coefficients first."""
        return self.model.labels

    @property
    def infinite(self) -> tuple[str, ...]:
        """Those whose estimates have run off to infinity."""
        return ()

    @cached_property
    @abstractmethod
    def values(self) -> Array:
        """Their posterior means or estimates."""

    @cached_property
    @abstractmethod
    def plain_covariance(self) -> Array:
        """Their covariance, which is a sandwich if the estimate has one. It does not yet allow for few clusters."""

    @cached_property
    def inner_covariance(self) -> Array:
        """A maximum's, of the parameters that `Model.to_user` takes."""
        covariance = self.model.sandwich() if self.has_sandwich else self.model.inverse_information()
        assert covariance is not None
        return covariance

    @property
    def plain_se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.plain_covariance), 0.0))

    @cached_property
    def for_few_clusters(self) -> Correction:
        """Their correction for few clusters. It is NaN where one cluster alone measures a parameter."""
        if not self.robust:
            return Correction.none(len(self.labels))
        small_sample = self.small_sample_of_columns
        return small_sample.correction(small_sample.of_parameters(self.labels))

    @cached_property
    def correction(self) -> Correction:
        """That, and any for the terms that were passed over."""
        inflation, df = self.for_few_clusters
        return Correction(inflation * (self.passed_over.of_parameters(self.labels) if self.passed_over else 1.0), df)

    @property
    def _inflation(self) -> Array:
        """An estimate that is not finite has no sandwich error: its scores vanish, so any would be far too small."""
        has_none = np.isin(self.labels, self.infinite) & self.has_sandwich
        return np.where(has_none, np.nan, self.correction.inflation)

    @property
    def se(self) -> Array:
        """The errors that intervals use."""
        return self.plain_se * self._inflation

    @property
    def covariance(self) -> Array:
        """The covariance that goes with those errors."""
        return self.plain_covariance * np.outer(self._inflation, self._inflation)

    @abstractmethod
    def limits(self, prob: float) -> Array:
        """The equal-tailed limits (2, parameters)."""

    def error_columns(self) -> dict[str, Array]:
        """The columns of a summary that say how large the errors are."""
        if self.robust:
            return {"se": self.se, "sandwich_se": self.plain_se, "df": self.correction.df}
        return {"se": self.se}

    @abstractmethod
    def closing_columns(self) -> dict[str, Array]:
        """The last columns of a summary: convergence figures, or Wald's test."""

    # Hazards.

    @cached_property
    def theta(self) -> Array:
        """Its draws (draws, k), or one row for a maximum."""
        return self.model.fixed

    @cached_property
    def centre(self) -> Array:
        """The value of `theta` that stands for the estimate."""
        return self.model.typical_fixed(None)

    @abstractmethod
    def draws(self, most: int, seed: int) -> Hazard:
        """What `Model.draws` gives."""

    def effects(self, most: int = MOST_DRAWS) -> Effects | None:
        """Draws of any penalised terms, thinned as `draws` thins."""
        return None

    def frailty_sd(self, most: int) -> Array | None:
        """The same draws (draws, 1) of the standard deviation of the log frailties, if there are any."""
        return None

    def uncertainty(self, frame: pd.DataFrame, rows: Rows, times: Array, **options: Any) -> Uncertainty:
        """The uncertainty of any function of the hazard. The arguments are the attributes of `Uncertainty`."""
        self.model.require_finite("predictions have no valid intervals")
        if background := self.model.table.background:
            background.require_known_until(rows, times.max(initial=0.0), frame.index)
        return self._uncertainty(sampled=False)(self.model, frame, rows, times, **options)

    def sampled(self, frame: pd.DataFrame, rows: Rows, times: Array, **options: Any) -> Uncertainty:
        """The same, with draws as its versions."""
        return self._uncertainty(sampled=True)(self.model, frame, rows, times, **options)

    @abstractmethod
    def _uncertainty(self, sampled: bool) -> type[Uncertainty]: ...

    @property
    @abstractmethod
    def predicting(self) -> Hazard:
        """The one hazard that stands for the predictions."""

    @abstractmethod
    def mean(self, quantity: Callable[[Hazard], Array], of_draws: Array) -> Array:
        """The estimate of a `quantity` of the hazard, which has these values (draws, ...) at the `draws`."""

    def step_limits(self, new: Rows, times: Array, cumulative: bool, level: Level) -> Array | None:
        """As `Model.step_limits`, if predictions are those of a step function."""
        return None

    # Residual processes.

    def residual_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        """Observed minus expected events in each group, with a reference from the infinitesimal jackknife."""
        self.model.require_testable()
        expected, draws = self.expected_draws(groups, options)
        nearby = groups.expected(self.steps.hazard, self.model.table.rows)
        return self._jackknife_process(groups, options, expected, draws, self.steps, nearby)

    def _jackknife_process(
        self, groups: Groups, options: Resampling, expected: Array, draws: Array, spread: Spread, at_spread: Array
    ) -> ResidualProcess:
        """`at_spread` holds the events that the hazards of the `spread` expect."""
        table = self.model.table
        fitted = spread.deviations(at_spread) * self.tempering
        reference = jackknife_reference(table, self.model.point, spread, fitted, groups.code, groups.grid, options)
        return ResidualProcess(expected, draws, tested=groups.observed(table.rows) - expected, reference=reference)

    @abstractmethod
    def expected_draws(self, groups: Groups, options: Resampling) -> tuple[Array, Array]:
        """Expected events (groups, times), as a posterior mean or at the estimate, and draws of them."""

    def with_own_draws(self, process: ResidualProcess, groups: Groups, options: Resampling) -> ResidualProcess:
        """A process of another estimate of the same model, which gives the verdict. A posterior keeps its own band."""
        return process

    @property
    def tempering(self) -> float:
        """The power of the likelihood behind its `spread`."""
        return 1.0

    def spread(self, most: int) -> Spread:
        """Hazards that stand for the uncertainty under the model's own likelihood, with at `most` so many draws."""
        return self.steps

    @cached_property
    def steps(self) -> Spread:
        """Small steps from the point along the axes of the covariance: they give covariances of any functions."""
        directions = np.pad(self._axes(), ((1, 0), (0, 0)))
        step = self.model.small_step
        return Spread(self.model.hazard_at(self.centre + step * directions), step)

    def _axes(self) -> Array:
        """Those of the covariance of `theta` under the model's own likelihood: never a sandwich."""
        axes = self.model.fixed_axes()
        assert axes is not None
        return axes


class Maximum(Estimate):
    """A point estimate with a normal law."""

    interval_name = "confidence"
    criterion = "aic"

    def _uncertainty(self, sampled: bool) -> type[Uncertainty]:
        if self.model.traits.continuous:
            return AboutMaximum
        return NormalDraws if sampled else DeltaMethod

    @property
    def infinite(self) -> tuple[str, ...]:
        return self.model.record.separated

    @cached_property
    def values(self) -> Array:
        return self.model.labelled_values()[0]

    @cached_property
    def plain_covariance(self) -> Array:
        to_user = self.model.to_user
        return to_user @ self.inner_covariance @ to_user.T

    def limits(self, prob: float) -> Array:
        return self.values + np.outer([-1, 1], self.correction.critical(prob) * self.se)

    def closing_columns(self) -> dict[str, Array]:
        with np.errstate(over="ignore"):
            return {"pvalue": self.correction.pvalues(self.values / np.maximum(self.se, TINY))}

    def draws(self, most: int, seed: int) -> Hazard:
        noise = stream(seed, "parameters").standard_normal(((most + 1) // 2, self.model.n_free))
        return self.model.about_maximum(np.vstack([noise, -noise]))

    @property
    def predicting(self) -> Hazard:
        return self.model.as_estimated()

    def mean(self, quantity: Callable[[Hazard], Array], of_draws: Array) -> Array:
        return quantity(self.model.point)[0]

    def step_limits(self, new: Rows, times: Array, cumulative: bool, level: Level) -> Array | None:
        return self.model.step_limits(new, times, cumulative, level)

    def expected_draws(self, groups: Groups, options: Resampling) -> tuple[Array, Array]:
        rows = self.model.table.rows
        draws = self.draws(options.n_draws, options.seed)
        return groups.expected(self.model.point, rows)[0], groups.expected(draws, rows)


def infinite_estimate(labels: Collection[str], consequence: str) -> NotApplicableError:
    """The refusal of an estimate that has run off to infinity."""
    return NotApplicableError(
        f"the estimate of {', '.join(labels)} is not finite, so {consequence}; simplify the model, or use method='mcmc'"
    )
