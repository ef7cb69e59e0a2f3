"""What only some models offer. A model declares a capability by deriving from its class.

Two more live with what they need: `ResidualReference` in `uncertainty/residual_process.py`, and the partial likelihood
in `cox/risk_sets.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import pandas as pd

from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows
from bayesgof.models.hazard import Hazard
from bayesgof.models.protocol import Model
from bayesgof.models.terms.penalised import Effects
from bayesgof.models.terms.periods import Periods

Refit = Callable[[Rows], Hazard]
Transform = Callable[[Array], Array]

NUDGE = 1e-6  # standard errors


class QuickRefit(ABC):
    """The model can be fitted cheaply to simulated rows, which calibrates the martingale survival test."""

    @abstractmethod
    def refitter(self) -> Refit: ...

    def continuous_refitter(self) -> Refit:
        """As `refitter`, but of a hazard with no jumps."""
        return self.refitter()


class Scores(ABC):
    """The model has a score for each row, and so score residuals, dfbeta and a sandwich."""

    @abstractmethod
    def score_residuals(self) -> tuple[Array, Array]:
        """Each row's unweighted score (rows, parameters), and its weighted influence on the parameters."""


class RobustErrors(ABC):
    """The model has a sandwich of its own for a posterior, with none of the noise of one that is taken from draws."""

    @abstractmethod
    def robust_covariance(self) -> Array:
        """That of the parameters."""


class Information(ABC):
    """The model, if it is a point estimate, knows the covariance that its likelihood alone would give."""

    @abstractmethod
    def own_covariance(self) -> Array:
        """The inverse information of the parameters: never a sandwich."""


class DeltaMethod(ABC):
    """The model, if it is a point estimate, gives standard errors for any function of its hazard."""

    @abstractmethod
    def as_estimated(self) -> Hazard:
        """The hazard behind its predictions. Unlike `point`, it keeps the steps of a step function."""

    @abstractmethod
    def nudged(self, strata: Array, times: Array) -> Hazard:
        """That hazard, moved by `NUDGE` along each axis of its covariance, for use in some strata at some times."""


class ReadsFrame(ABC):
    """The model's hazard finds each row's covariates in a data frame."""

    @abstractmethod
    def reading(self, hazard: Hazard, frame: pd.DataFrame) -> Hazard:
        """One of the model's hazards, for the rows of another frame."""


class OwnPredictions(ABC):
    """The model's predictions do not come from `draws` of its hazard at the design of the new data."""

    @abstractmethod
    def predict(self, frame: pd.DataFrame, times: Array, cumulative: bool, level: Level, transform: Transform) -> Array:
        """The estimate and its two limits (3, rows, times) of a `transform` of the hazard or cumulative hazard."""


class CumulativeCoefficients(ABC):
    """The model's coefficients are functions of time that add to the hazard."""

    @abstractmethod
    def cumulative_coefficients(self, times: Array, prob: float) -> Array:
        """The estimate, error and limits (4, terms, times) of their integrals."""


class WithinCoxModel(ABC):
    """A Cox model holds whenever this model does. Testing that one tells faults of the terms from the baseline's."""

    @abstractmethod
    def cox_model(self) -> Model: ...


class OnEpisodes(ABC):
    """The model was fitted to `episodes`, a model whose rows are the user's cut at the ends of its `periods`."""

    episodes: Model
    periods: Periods


class PenalisedTerms(ABC):
    """The model has smooths, smoothly changing coefficients or frailties, beside its coefficients."""

    @abstractmethod
    def effects(self, most: int) -> Effects:
        """Their draws, thinned as `Model.draws` thins."""

    @abstractmethod
    def frailty_sd(self, most: int) -> Array | None:
        """The same draws (draws, 1) of the standard deviation of the log frailties, if there are any."""


class WorkingModel(ABC):
    """The model's partial likelihood is that of `working`, a plain Cox model with the same fitted risks.

    So is that of `for_residuals`, whose first columns and coefficients are the model's own.
    """

    working: Model
    for_residuals: Model


def episodes_of(model: Model) -> Model:
    """The model of the rows that were fitted. `position` says which of the user's rows each of those comes from."""
    return model.episodes if isinstance(model, OnEpisodes) else model


def effects_of(model: Model, most: int) -> Effects | None:
    """Draws of the model's penalised terms, if it has any."""
    return model.effects(most) if isinstance(model, PenalisedTerms) else None


def frailty_sd_of(model: Model, most: int) -> Array | None:
    """The model's `frailty_sd`, if it has one."""
    model = episodes_of(model)
    return model.frailty_sd(most) if isinstance(model, PenalisedTerms) else None


def refitter_of(model: Model, continuous: bool = False) -> Refit | None:
    """The model's quick refit, if it has one."""
    if not isinstance(model, QuickRefit):
        return None
    return model.continuous_refitter() if continuous else model.refitter()


def score_residuals_of(model: Model) -> tuple[Array, Array]:
    """The model's `score_residuals`, or a refusal."""
    if not isinstance(model, Scores):
        raise model.refusal("score or dfbeta residuals", "they belong to Cox, Fine-Gray and parametric fits")
    return model.score_residuals()
