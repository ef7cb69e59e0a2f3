"""A fitted counting process: what every kind of model gives the checks, and what it must state to get the rest."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesgof.core import brackets
from bayesgof.core.hazard import MOST_DRAWS, TINY, Hazard, Refit
from bayesgof.core.leverage import Level
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows, sum_by
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.inference.posterior import Posterior
from bayesgof.inference.running import Resampling, stream
from bayesgof.martingales.of_hazard import HazardMartingales
from bayesgof.martingales.risk_set_sizes import has_coarse_times
from bayesgof.martingales.weighted import Martingales
from bayesgof.models.advice import Author
from bayesgof.models.record import Record
from bayesgof.models.spec import MethodSpec, Spec
from bayesgof.models.traits import Support, Traits
from bayesgof.terms.frailty import without_frailty
from bayesgof.terms.labelled_draws import remarks_on
from bayesgof.terms.penalised import Effects, Terms
from bayesgof.terms.scaling import Scaling
from bayesgof.uncertainty.estimate import Estimate, Maximum, infinite_estimate
from bayesgof.uncertainty.posterior_estimate import PosteriorEstimate
from bayesgof.uncertainty.residual_process import Groups, ResidualProcess, normal_reference

if TYPE_CHECKING:
    from bayesgof.models.in_pymc.statement import Statement
    from bayesgof.proportional.partial_fit import PartialFit

# Takes a share between 0 and 1, and gives the time by which each row has that share of its expected events.
Timing = Callable[[float], Array]


def timing_of(hazard: Hazard, rows: Rows) -> Timing:
    """That of some rows under one draw of a hazard."""
    at_entry = hazard.at_entry(rows)[0]
    intensity = hazard.intensity(rows)[0]
    return lambda share: hazard.inverse(rows, at_entry + share * intensity)


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(ABC):
    """The call, the data, the terms, and either a `posterior` or a `maximum`, both on the user's scale.

    A kind of model states its hazard as a function of its `fixed` parameters. The terms then add their periods and
    penalised effects, and the `estimate` gives all uncertainty. What a kind cannot do, it leaves to the refusals here.

    Attributes
    ----------
    maximum : array (parameters,)
        The point estimate, in the order of the `labels`.
    axes : array (columns, columns)
        Those of the inner coefficients, on which the default prior lies. By default they whiten the design.
    """

    table: SurvivalTable
    spec: Spec
    record: Record
    terms: Terms = field(default_factory=Terms)
    posterior: Posterior | None = None
    maximum: Array | None = None
    axes: Array | None = None

    small_step: ClassVar[float] = 1e-4  # standard deviations over which the hazard is as good as linear
    draws_on_ridge: ClassVar[int] = MOST_DRAWS  # that a residual process averages, where no point stands for them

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

    @cached_property
    def episodes(self) -> SurvivalTable:
        """The table that the likelihood takes: the user's, with its rows cut at the ends of any periods."""
        return self.terms.episodes(self.table)

    @cached_property
    def scaling(self) -> Scaling:
        rows = self.episodes.rows
        return Scaling.whitening(rows) if self.axes is None else replace(Scaling.of(rows), axes=self.axes)

    @property
    def tempering(self) -> float:
        """The power to which a posterior raised its likelihood."""
        return self.episodes.tempering

    @cached_property
    def takes_ties_for_exact(self) -> bool:
        """Whether times are so coarse that this may bias it."""
        rows = self.table.rows
        if rows.has_brackets or self.traits.step_times is not None:
            return False
        return has_coarse_times(self.table, RiskSets(rows))

    def remarks(self) -> list[str]:
        """What a reader of the coefficients should know."""
        return [*remarks_on(self.terms), *self.record.reasons]

    def choices(self) -> dict[str, Any]:
        """What else the fit resolved, as plain values and arrays for its file. `restore` takes them back."""
        return {}

    # The estimate.

    @property
    def estimate(self) -> Estimate:
        return Maximum(self) if self.posterior is None else PosteriorEstimate(self)

    @property
    def posterior_estimate(self) -> PosteriorEstimate:
        """The same, or a refusal if it is no posterior."""
        self.require_posterior()
        return PosteriorEstimate(self)

    @property
    def names(self) -> list[str]:
        """The coefficients."""
        return self.episodes.names

    @property
    def labels(self) -> list[str]:
        """The coefficients, and then any other parameters of the summary but those of penalised terms."""
        return self.names

    @property
    def effect_labels(self) -> list[str]:
        """The parameters whose exponentials are the ratios that `traits` names."""
        of_penalised = self.posterior.coords.get("effect_of", []) if self.posterior else []
        return [*self.episodes.names, *of_penalised]

    @property
    def side_labels(self) -> dict[str, list[str]]:
        """The parameters that a term has beyond the linear predictor, as in a shape."""
        return {}

    @property
    def coef(self) -> Array:
        return self.estimate.values[: len(self.names)]

    def labelled_values(self) -> Array:
        """The draws (draws, labels) of a posterior, or a maximum in one row."""
        if self.posterior is not None:
            return self.posterior.flat("beta")
        assert self.maximum is not None
        return self.maximum[None]

    def at_draw(self, draw: int) -> Self:
        """The model with its posterior narrowed to one draw."""
        return replace(self, posterior=self.require_posterior().at_draw(draw))

    # Hazards.

    @cached_property
    def fixed(self) -> Array:
        """Draws (draws, k) of the parameters behind `hazard_of`, or one row for a maximum."""
        raise self.refusal("draws of its hazard", "fit it with method='mcmc'")

    def hazard_of(self, fixed: Array) -> Hazard:
        """The hazard of the episodes for each row of `fixed`. If the model takes penalised terms, it has `effects`."""
        raise self.refusal("draws of its hazard", "fit it with method='mcmc'")

    def hazard_at(self, theta: Array) -> Hazard:
        """The hazard of the user's rows, for each row of fixed parameters followed by the weights of the terms."""
        fixed, weights = np.split(theta, [self.fixed.shape[1]], axis=1)
        return self.terms.added_to(self.hazard_of(fixed), weights)

    @cached_property
    def point(self) -> Hazard:
        """The hazard at the posterior mean or the estimate."""
        return self.hazard_at(self.estimate.centre[None])

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> Hazard:
        """Evenly thinned posterior draws of the hazard, or draws from the normal law of the estimate."""
        return self.estimate.draws(most, seed)

    def reading(self, hazard: Hazard, frame: pd.DataFrame) -> Hazard:
        """One of the model's hazards, for the rows of another frame."""
        return hazard

    def episode_intensity(self) -> Array:
        """Each episode's expected number of events at the posterior mean or the estimate."""
        rows = self.table.rows
        if not rows.has_brackets:
            return self.point.of_episodes.intensity(self.episodes.rows)[0]

        # A bracket may span several episodes, which share the row's events as they share its hazard.
        by_row = brackets.intensity(self.point, rows)[0]
        if self.terms.periods is None:
            return by_row
        followed = self.point.of_episodes.intensity(self.episodes.rows.as_found)[0] + TINY
        return followed * (by_row / self.by_row(followed))[self.episodes.rows.position]

    def intensity(self) -> Array:
        """The same for each of the user's rows."""
        return self.by_row(self.episode_intensity())

    def by_row(self, values: Array) -> Array:
        """Sum `values` (episodes, ...) over each of the user's rows."""
        if self.terms.periods is None:
            return values
        return sum_by(self.episodes.rows.position, values, len(self.table.rows))

    def timing(self) -> Timing:
        """When each row's expected events accrue, before any bracket."""
        return timing_of(self.point, self.table.rows.exact_part)

    def risk_score(self) -> Array:
        """Larger for rows at higher risk: by default the log cumulative hazard at the median event time.

        It leaves out any frailties, which are fitted to their groups' own outcomes.
        """
        rows = without_frailty(self.table.rows) if self.terms.n_groups else self.table.rows
        time = np.median(rows.event_times) or rows.end
        cumulative = self.point.cumulative(rows, np.full(len(rows), time))[0]
        return np.log(np.maximum(cumulative, TINY))

    # What the estimate asks of a kind of model. `to_user` takes the parameters of its covariances to the labelled ones.

    @property
    def to_user(self) -> Array:
        return np.eye(len(self.labels))

    def inverse_information(self) -> Array:
        """The covariance that the model's own likelihood gives to a maximum."""
        raise self.refusal("standard errors")

    def sandwich(self) -> Array | None:
        """The robust covariance, if there is a formula for it. Otherwise a posterior's is taken from its draws."""
        return None

    def fixed_axes(self) -> Array | None:
        """The axes of the covariance of `fixed` under the model's own likelihood, unless only draws can give them."""
        return None

    def on_ridge(self) -> bool:
        """Whether the posterior lies along a curved ridge, so that the mean of `fixed` and steps from it mislead."""
        return False

    def typical_fixed(self, effects: Effects | None) -> Array:
        """A value of `fixed` that stands for the estimate, given the mean `effects` of any penalised terms."""
        return self.fixed.mean(axis=0)

    @property
    def n_free(self) -> int:
        """The dimension of the normal law of a maximum."""
        return self.fixed.shape[1]

    def about_maximum(self, noise: Array) -> Hazard:
        """Draws of the hazard of a maximum, from standard normal `noise` (draws, n_free)."""
        raise self.refusal("draws of its hazard", "fit it with method='mcmc'")

    def as_estimated(self) -> Hazard:
        """The hazard behind a maximum's predictions. Unlike `point`, it keeps the steps of a step function."""
        return self.point

    def perturbed(self, strata: Array, times: Array) -> Hazard:
        """That hazard, moved a little along each axis of its covariance, for use in some strata at some times."""
        raise self.refusal("standard errors of its hazard")

    def step_limits(self, new: Rows, times: Array, cumulative: bool, level: Level) -> Array | None:
        """If that hazard is a step function, its estimate and limits (3, rows, times) or those of its integral."""
        return None

    def residual_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        """Observed minus expected events, and their law if the model is true. A kind may know a more exact one."""
        if not self.table.rows.has_brackets:
            return self.estimate.residual_process(groups, options)

        # The jackknife's variance is too unsteady when each row says so little, so that of the counts is used.
        self.require_testable()
        tested, covariance = HazardMartingales.of(self.estimate, closings=groups.grid).of_groups(
            groups.code, groups.size
        )
        reference = normal_reference(covariance, groups.size, options, stream(options.seed, "envelope"))
        return ResidualProcess(*self.estimate.expected_draws(groups, options), tested, reference)

    def martingales(self, progressbar: bool = False) -> Martingales:
        """Its residuals under any weight, in which its terms are tested. A kind may know their law more exactly."""
        self.require_testable()
        return HazardMartingales.of(self.estimate, progressbar)

    # What only some kinds of model have.

    def refitter(self, continuous: bool = False) -> Refit | None:
        """A cheap fit to simulated rows, which calibrates the martingale survival test; `continuous` has no jumps."""
        return None

    def score_residuals(self) -> tuple[Array, Array]:
        """Each row's unweighted score (rows, parameters), and its weighted influence on the parameters."""
        raise self.refusal("score or dfbeta residuals", "they belong to Cox, Fine-Gray and parametric fits")

    def partial_fit(self, whole_curves: bool = True) -> PartialFit:
        """The partial likelihood at the model's risks. Without `whole_curves`, its first columns are the model's."""
        self.table.require_exact_times(
            "a partial likelihood, as behind Schoenfeld's residuals and the omnibus test,",
            "use proportionality_test, functional_form_test or check",
        )
        raise self.refusal(
            "partial likelihood",
            "this is for Cox and Fine-Gray fits, so use proportionality_test, functional_form_test or check",
        )

    def as_tested(self) -> Model:
        """The model, or where ties would pass for a fault of a term, the same terms under a better likelihood."""
        return self

    def cumulative_coefficients(self, times: Array, prob: float) -> Array:
        """The estimate, error and limits (4, terms, times) of the integrals of coefficients that add to the hazard."""
        raise self.refusal("cumulative coefficients", "they belong to fit_aalen")

    def change_points(self) -> list[tuple[Array, Array]]:
        """For each stratum, the times at which the baseline may change, and the posterior chance that it does."""
        raise self.refusal("change points", "fit it with fit_cox(..., baseline='changepoint')")

    def statement(self, effects: Effects | None) -> Statement:
        """The posterior of the fixed parameters for PyMC, given the draws of any penalised terms."""
        raise self.refusal("PyMC model")

    @property
    def as_recorded(self) -> Self:
        """The same fit beside its table `as_recorded`, for checks that allow for grouped times in their own way."""
        table = self.table.as_recorded
        return self if table is self.table else replace(self, table=table)

    def spec_of_maximum(self) -> MethodSpec | None:
        """The call for a point estimate of the same terms under a like likelihood. An outside posterior has none."""
        spec = self.spec_to_repeat()
        spec = spec and spec.with_ties_of(self.table)
        if spec is None or not spec.bayesian:
            return spec
        return spec.changed({"method": spec.methods[1]}) if len(spec.methods) > 1 else None

    @property
    def author(self) -> Author | None:
        """Who must make any change to a model that cannot be refitted here."""
        return None

    @property
    def can_refit(self) -> bool:
        return isinstance(self.spec, MethodSpec)

    def spec_to_repeat(self) -> MethodSpec | None:
        """The call that `refit` would repeat."""
        return self.spec.to_repeat(self.table) if isinstance(self.spec, MethodSpec) else None

    # Refusals, which `check` reports as skipped checks.

    def refusal(self, what: str, remedy: str = "") -> NotApplicableError:
        message = f"this fit ({self.title}) has no {what}"
        return NotApplicableError(f"{message}; {remedy}" if remedy else message)

    def require_posterior(self) -> Posterior:
        """The draws, or a refusal."""
        if self.posterior is None:
            raise self.refusal("posterior", "fit it with method='mcmc'")
        return self.posterior

    def require_finite(self, consequence: str = "no test is valid") -> None:
        """Refuse an estimate that has run off to infinity."""
        if self.estimate.infinite:
            raise infinite_estimate(self.estimate.infinite, consequence)

    @property
    def has_only_empty_levels(self) -> bool:
        """Whether nothing but levels with no events keeps the data from bounding the parameters."""
        return self.table.are_of_empty_levels(self.record.separated)

    def require_testable(self) -> None:
        """Refuse to test an estimate that has run off to infinity, unless only empty levels took it there."""
        if not self.has_only_empty_levels:
            self.require_finite()

    def require_event_times(self, purpose: str) -> None:
        """Refuse unless the hazard describes when a subject's one event happens."""
        if self.table.subdistribution:
            raise NotApplicableError(
                f"{purpose} needs the hazards of all causes, which a Fine-Gray fit leaves open; "
                "fit_multistate has a model for each cause"
            )
        if self.table.recurrent:
            raise NotApplicableError(f"{purpose} needs at most one event a subject, and these data have more")

    def given(self, **values: Any) -> Self:
        """A copy that keeps what has been computed, with some fields or cached properties given."""
        other = copy.copy(self)
        vars(other).update(values)
        return other
