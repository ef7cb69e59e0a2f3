"""What every model gives the checks. What only some give is in `capabilities.py`."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.columns import some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.inference.posterior import Posterior
from bayesgof.models.hazard import Hazard
from bayesgof.models.record import Record
from bayesgof.models.spec import Spec

MOST_DRAWS = 4000


class Parameters(NamedTuple):
    """The rows of a summary, with the coefficients first. `draws` (draws, k) is None without a posterior."""

    labels: list[str]
    estimate: Array
    se: Array
    draws: Array | None = None

    @classmethod
    def of_draws(cls, labels: list[str], draws: Array) -> Parameters:
        return cls(labels=labels, estimate=draws.mean(axis=0), se=draws.std(axis=0, ddof=1), draws=draws)


@dataclass(frozen=True, kw_only=True, eq=False)
class Traits:
    """How a model differs from the others. Checks read these, and never guess from a model's class.

    Attributes
    ----------
    ratio_name
        What exp(coefficient) means, if anything.
    likelihood
        Likelihoods of the same name can be compared; None if there is nothing to compare.
    semiparametric
        Whether the baseline is known only where there are data.
    free_baseline
        Whether the baseline follows the data so freely that it cannot misfit.
    automatic_levels
        The number of levels in a piecewise baseline that the user left to the fit; zero for any other baseline.
    subdistribution
        Whether the hazard is Fine and Gray's, which leaves the other causes open.
    step_times
        For a model of grouped times, the times at which events can happen.
    small_strata
        Whether strata, as matched sets do, hold too few subjects for their baselines to be estimated.
    from_partial_likelihood
        Whether a posterior's coefficients come from a partial likelihood, with the baseline drawn afterwards.
    reads_frame
        Whether the hazard reads the data frame itself, and so may depend on columns that the formula does not name.
    hierarchical
        Whether a prior with a scale of its own shrinks some of the effects.
    """

    ratio_name: str | None = None
    likelihood: str | None = "full"
    semiparametric: bool = False
    free_baseline: bool = False
    automatic_levels: int = 0
    subdistribution: bool = False
    step_times: Array | None = None
    small_strata: bool = False
    from_partial_likelihood: bool = False
    reads_frame: bool = False
    hierarchical: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Support:
    """The times that the data say something about.

    Attributes
    ----------
    origin, horizon
        For each stratum, where predictions start, and the time past which the data say nothing of the baseline.
    why_horizon
        What happens at the horizon, if it is not that follow-up ends.
    guessed_until
        Predictions count a hazard before this time about which the data say nothing.
    """

    origin: Array
    horizon: Array
    why_horizon: str | None = None
    guessed_until: float = 0.0

    @classmethod
    def everywhere(cls, table: SurvivalTable) -> Support:
        n_strata = len(table.strata)
        return cls(origin=np.zeros(n_strata), horizon=np.full(n_strata, np.inf))

    @classmethod
    def during_follow_up(cls, table: SurvivalTable) -> Support:
        """From each stratum's first entry to its last exit."""
        rows = table.rows
        origin = np.full(len(table.strata), np.inf)
        np.minimum.at(origin, rows.stratum, rows.start)
        horizon = np.zeros(len(table.strata))
        np.maximum.at(horizon, rows.stratum, rows.stop)
        return cls(origin=origin, horizon=horizon)


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(ABC):
    """A fitted counting process. A subclass adds its estimates as fields; with `saved`, they go into its file."""

    table: SurvivalTable
    spec: Spec
    record: Record
    posterior: Posterior | None = None

    @property
    @abstractmethod
    def title(self) -> str:
        """The first line of the printed fit."""

    @cached_property
    def traits(self) -> Traits:
        return Traits()

    @cached_property
    def support(self) -> Support:
        if self.traits.semiparametric:
            return Support.during_follow_up(self.table)
        return Support.everywhere(self.table)

    @property
    def robust(self) -> bool:
        """Whether every error, interval and test must rest on the clusters' own spread, and not on the model's."""
        return self.table.robust

    @property
    def has_sandwich(self) -> bool:
        """Whether its errors are a sandwich's: it is robust, or its likelihood has Fine and Gray's weights."""
        return self.robust or self.traits.subdistribution

    @property
    def tempering(self) -> float:
        """The power to which a posterior raised its likelihood."""
        return self.table.tempering

    def remarks(self) -> list[str]:
        """What a reader of the coefficients should know."""
        return list(self.record.reasons)

    # Parameters.

    @property
    def names(self) -> list[str]:
        """The coefficients."""
        return self.table.names

    @property
    def effect_labels(self) -> list[str]:
        """The parameters whose exponentials are the ratios that `traits` names."""
        return self.table.names

    @cached_property
    def parameters(self) -> Parameters:
        assert self.posterior is not None
        return Parameters.of_draws(self.names, self.posterior.flat("beta"))

    def parameter_covariance(self) -> Array:
        """The covariance that goes with the errors of the `parameters`."""
        draws = self.parameters.draws
        assert draws is not None
        centred = draws - draws.mean(axis=0)
        return centred.T @ centred / (len(draws) - 1)

    @property
    def coef(self) -> Array:
        return self.parameters.estimate[: len(self.names)]

    # Hazards.

    @cached_property
    @abstractmethod
    def point(self) -> Hazard:
        """The hazard at the posterior mean or the estimate."""

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> Hazard:
        """Evenly thinned posterior draws of the hazard, or draws from the normal law of the estimate."""
        raise self.refusal("draws of its hazard", "fit it with method='mcmc'")

    def at_draw(self, draw: int) -> Self:
        """The model with its posterior narrowed to one draw."""
        assert self.posterior is not None
        return replace(self, posterior=self.posterior.at_draw(draw))

    def with_posterior(self, posterior: Posterior) -> Self:
        """The model with other draws of the same variables."""
        return replace(self, posterior=posterior)

    def intensity(self) -> Array:
        """Each row's expected number of events at the posterior mean or the estimate."""
        return self.point.intensity(self.table.rows)[0]

    def risk_score(self) -> Array:
        """Larger for rows at higher risk: by default the log cumulative hazard at the median event time."""
        rows = self.table.rows
        time = np.median(rows.event_times) or rows.stop.max()
        cumulative = self.point.cumulative(rows, np.full(len(rows), time))[0]
        return np.log(np.maximum(cumulative, 1e-300))

    # Refusals, which `check` reports as skipped checks.

    def refusal(self, what: str, remedy: str = "") -> NotApplicableError:
        message = f"this fit ({self.title}) has no {what}"
        return NotApplicableError(f"{message}; {remedy}" if remedy else message)

    def require_finite(self, consequence: str = "no test is valid") -> None:
        """Refuse an estimate that has run off to infinity."""
        if self.posterior is None and self.record.separated:
            raise NotApplicableError(
                f"the estimate of {', '.join(self.record.separated)} is not finite, so {consequence}; "
                "simplify the model, or use method='mcmc'"
            )

    @property
    def has_only_empty_levels(self) -> bool:
        """Whether every parameter that the data do not bound is that of a term with a level that has no events.

        Such a level's rows drop out of the likelihood, and leave the tests of all else as they would be without them.
        """
        table = self.table.users
        terms = {table.term_of(name) or table.term_of(name.rpartition("[")[0]) for name in self.record.separated}
        return all(term is not None and table.has_empty_level(term) for term in terms)

    def require_testable(self) -> None:
        """Refuse to test an estimate that has run off to infinity, unless only empty levels took it there."""
        if not self.has_only_empty_levels:
            self.require_finite()

    def notes_on_empty_levels(self) -> list[str]:
        """What a test must say if it leaves out unbounded coefficients."""
        if not self.record.separated or not self.has_only_empty_levels:
            return []
        return [f"A level has no events, so {some(list(self.record.separated), 6)} cannot be tested; the rest is."]

    def require_event_times(self, purpose: str) -> None:
        """Refuse unless the hazard describes when a subject's one event happens."""
        if self.traits.subdistribution:
            raise NotApplicableError(
                f"{purpose} needs the hazards of all causes, which a Fine-Gray fit leaves open; "
                "fit a Cox model for each cause"
            )
        if self.table.recurrent:
            raise NotApplicableError(f"{purpose} needs at most one event a subject, and these data have more")

    def given(self, **values: Any) -> Self:
        """A copy that keeps what has been computed, with some fields or cached properties given."""
        other = copy.copy(self)
        vars(other).update(values)
        return other
