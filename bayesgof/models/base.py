"""The protocol between models and checks.

A model is its table, JSON settings, named arrays and perhaps a posterior, and nothing else; so saving needs to
know no model. A model that cannot do something inherits a refusal, which `check` reports as a skipped check.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.envelopes import covariance_axes, interval, normal_suprema
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError, ValidityWarning, warn
from bayesgof.inference.posterior import Posterior
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.hazard import Hazard
from bayesgof.models.influence import Spread, residual_covariance

if TYPE_CHECKING:
    from bayesgof.models.risk_sets import RiskSetModel

Refit = Callable[[Rows], Hazard]
MOST_DRAWS = 4000


class ResidualProcess(NamedTuple):
    """Expected events (groups, times) and their draws; the residual under test and its null suprema."""

    expected: Array
    draws: Array
    tested: Array
    suprema: Array


class Parameters(NamedTuple):
    """The rows of a summary: coefficients first. `draws` (draws, k) is None without a posterior."""

    labels: list[str]
    estimate: Array
    se: Array
    draws: Array | None = None


@dataclass(frozen=True, eq=False)
class Model(ABC):
    table: SurvivalTable
    settings: dict[str, Any]
    arrays: dict[str, Array]
    posterior: Posterior | None = None

    kind: ClassVar[str]  # its name in saved files
    semiparametric: ClassVar[bool] = True  # whether the baseline is known only where there are data

    # What every model states.

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    def names(self) -> list[str]:
        """The coefficients."""
        return self.table.names

    @property
    def ratio_name(self) -> str | None:
        """What exp(coefficient) means, if anything."""
        return None

    @property
    def likelihood_kind(self) -> str | None:
        """Likelihoods of the same kind can be compared; None if there is nothing to compare."""
        return "full"

    @property
    def from_partial_likelihood(self) -> bool:
        """Whether a posterior's coefficients come from a partial likelihood, with the baseline drawn afterwards."""
        return False

    @property
    def small_strata(self) -> bool:
        """Whether strata, as matched sets do, hold too few subjects for their baselines to be estimated."""
        return False

    @property
    def step_times(self) -> Array | None:
        """For a model of grouped times, the times at which events can happen."""
        return None

    @property
    def free_baseline(self) -> bool:
        """Whether the baseline bends to the data so freely that it cannot misfit."""
        return self.semiparametric

    @cached_property
    def parameters(self) -> Parameters:
        assert self.posterior is not None
        draws = self.posterior.flat("beta")
        return Parameters(self.names, draws.mean(axis=0), draws.std(axis=0, ddof=1), draws)

    @property
    def coef(self) -> Array:
        return self.parameters.estimate[: len(self.names)]

    def remarks(self) -> list[str]:
        """What a reader of the coefficients should know."""
        return list(self.settings.get("reasons", []))

    def cautions(self) -> list[str]:
        """Warnings about the user's choices or data, which are no fault of the fit."""
        cautions = list(self.settings.get("cautions", []))
        if self.table.unjoined:
            cautions.append(
                f"rows seem to continue one another, but each is taken for a subject; {self.table.unjoined}"
            )
        return cautions

    def risk_score(self) -> Array:
        """Larger for rows at higher risk: by default the log cumulative hazard at the median event time."""
        rows = self.table.rows
        time = np.median(rows.stop[rows.event]) or rows.stop.max()
        return np.log(np.maximum(self.point.cumulative(rows, np.full(len(rows), time))[0], 1e-300))

    # Hazards. A model with a vector of parameters gives `theta` and `hazard_at`, and gets the rest.

    @cached_property
    def theta(self) -> Array:
        """Draws (draws, k) of the parameters behind `hazard_at`, or one row for an estimate."""
        return self.arrays["theta"]

    def hazard_at(self, theta: Array) -> Hazard:
        raise self.refusal("draws of its hazard", "fit it with method='mcmc'")

    @property
    def curved(self) -> bool:
        """Whether the posterior lies along a bent ridge, so that the mean of `theta` and steps from it mislead."""
        return False

    @cached_property
    def centre(self) -> Array:
        """The posterior mean or the estimate of `theta`; for a `curved` posterior, a point on its ridge."""
        return self.theta.mean(axis=0)

    @cached_property
    def point(self) -> Hazard:
        """The hazard at the centre."""
        return self.hazard_at(self.centre[None])

    def intensity(self) -> Array:
        """Each row's expected number of events at the posterior mean or the estimate."""
        return self.point.intensity(self.table.rows)[0]

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> Hazard:
        """Evenly thinned posterior draws, or draws from the normal law of the estimate."""
        if self.posterior is not None:
            return self.hazard_at(self.theta[thinned(len(self.theta), most)])
        if "theta" not in self.arrays:
            raise self.refusal("draws of its hazard", "fit it with method='mcmc'")
        noise = stream(seed, "parameters").standard_normal(((most + 1) // 2, self.theta.shape[1]))
        return self.about_estimate(np.vstack([noise, -noise]))

    def about_estimate(self, noise: Array) -> Hazard:
        """Draws of an estimated hazard, from standard normal `noise` (draws, k)."""
        return self.hazard_at(self.theta + noise @ covariance_axes(self.arrays["covariance"]))

    def jackknife_covariance(self) -> Array:
        """The posterior covariance of `theta`, or the inverse information: never a sandwich."""
        self._warn_of_few_draws()
        return np.atleast_2d(np.cov(self.theta.T))

    def _warn_of_few_draws(self) -> None:
        if 4 * self.theta.shape[1] > len(self.theta):
            warn(
                f"{len(self.theta):,} draws are few for {self.theta.shape[1]:,} parameters, which widens the envelope; "
                "raise draws",
                ValidityWarning,
            )

    @cached_property
    def spread(self) -> Spread:
        """Small steps from the point along the axes of the covariance: they give covariances of any functions."""
        if self.curved:
            self._warn_of_few_draws()
            return Spread(self.draws())
        axes, step = covariance_axes(self.jackknife_covariance()), 1e-4
        return Spread(self.hazard_at(self.centre + step * np.pad(axes, ((1, 0), (0, 0)))), step)

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        """Observed minus expected events in each group, with a reference from the infinitesimal jackknife."""
        self.require_finite()
        expected, draws = self.expected_draws(group, n_groups, grid, options)
        fitted = self.spread.deviations(self.spread.hazard.expected(self.table.rows, group, n_groups, grid))
        fitted *= self.settings.get("temper", 1.0)
        covariance = residual_covariance(self.table, self.point, self.spread, fitted, group, grid, options)
        suprema = normal_suprema(covariance, n_groups, options.size, stream(options.seed, "envelope"))
        return ResidualProcess(
            expected, draws, observed_events(self.table.rows, group, n_groups, grid) - expected, suprema
        )

    def expected_draws(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> tuple[Array, Array]:
        """Expected events (groups, times), as a posterior mean or at the estimate, and draws of them."""
        rows = self.table.rows
        if self.curved:
            values = self.draws().expected(rows, group, n_groups, grid)
            return values.mean(axis=0), values[thinned(len(values), options.n_draws)]
        if self.posterior is None:
            draws = self.draws(options.n_draws, options.seed)
            return self.point.expected(rows, group, n_groups, grid)[0], draws.expected(rows, group, n_groups, grid)
        theta = self.theta[thinned(len(self.theta), options.n_draws)]
        means = np.array([self.theta.mean(axis=0), theta.mean(axis=0)])
        values = self.hazard_at(np.vstack([means, theta])).expected(rows, group, n_groups, grid)
        # The hazard at the mean of the thinned draws is a control variate: it removes the noise of thinning.
        return values[2:].mean(axis=0) + values[0] - values[1], values[2:]

    def predict(
        self, frame: pd.DataFrame, times: Array, cumulative: bool, prob: float, show: Callable[[Array], Array]
    ) -> Array:
        """Estimate and the two limits (3, rows, times) of `show(hazard)`, or of the cumulative hazard."""
        new, hazard = self.table.new_rows(frame), self.draws_for(frame)
        row, at = np.repeat(np.arange(len(new)), len(times)), np.tile(times, len(new))
        result = np.empty((3, len(row)))

        def values(source: Hazard, some: slice) -> Array:
            rows = new.take(row[some])
            if not cumulative:
                return show(np.exp(source.log_rate(rows, at[some])))
            origin = np.minimum(self.origin[rows.stratum], at[some])
            return show(np.maximum(source.cumulative(rows, at[some]) - source.cumulative(rows, origin), 0.0))

        for some in batches(len(row), hazard.size):
            with np.errstate(over="ignore", divide="ignore"):
                draws = np.minimum(values(hazard, some), 1e300)
                result[0, some] = values(self.point, some)[0] if self.posterior is None else draws.mean(axis=0)
            result[1:, some] = interval(draws, prob)
        return result.reshape(3, len(new), len(times))

    def draws_for(self, frame: pd.DataFrame) -> Hazard:
        """Draws of the hazard for rows whose `position` refers to a new frame."""
        return self.draws()

    @cached_property
    def origin(self) -> Array:
        """Where predictions start in each stratum. A semiparametric baseline is unknown before the first entry."""
        origin = np.full(len(self.table.strata), np.inf if self.semiparametric else 0.0)
        np.minimum.at(origin, self.table.rows.stratum, self.table.rows.start)
        return origin

    @cached_property
    def horizon(self) -> Array:
        """For each stratum, the time past which the data say nothing of a semiparametric baseline."""
        horizon = np.full(len(self.table.strata), 0.0 if self.semiparametric else np.inf)
        np.maximum.at(horizon, self.table.rows.stratum, self.table.rows.stop)
        return horizon

    def why_horizon(self, stratum: int) -> str:
        """What happens at a stratum's horizon, in words."""
        where = f" in {self.table.strata[stratum]}" if len(self.table.strata) > 1 else ""
        return f"follow-up{where} ends at {self.horizon[stratum]:g}"

    def strata_of(self, frame: pd.DataFrame) -> Array:
        """The strata whose horizons limit predictions for new data."""
        if len(self.table.strata) == 1 or not self.semiparametric:
            return np.zeros(1, dtype=int)
        return np.unique(self.table.new_rows(frame).stratum)

    @property
    def guessed_until(self) -> float:
        """Predictions count a hazard before this time about which the data say nothing."""
        return 0.0

    # What only some models offer.

    def refusal(self, what: str, remedy: str = "") -> NotApplicableError:
        return NotApplicableError(f"this fit ({self.title}) has no {what}" + (f"; {remedy}" if remedy else ""))

    def require_finite(self) -> None:
        """Refuse to test at an estimate that has run off to infinity."""
        if self.posterior is None and self.settings.get("separated"):
            raise NotApplicableError(
                f"the estimate of {', '.join(self.settings['separated'])} is not finite, so no test is valid; "
                "simplify the model, or use method='mcmc'"
            )

    def require_event_times(self, purpose: str) -> None:
        """Refuse unless the hazard describes when a subject's one event happens."""
        if self.table.recurrent:
            raise NotApplicableError(f"{purpose} needs at most one event a subject, and these data have more")

    def risk_sets(self) -> RiskSetModel:
        """The model as a partial likelihood, for the checks that are built on risk sets."""
        raise self.refusal("partial likelihood", "this check is for Cox and Fine-Gray fits, so use residual_bands")

    def proportional_twin(self) -> Model:
        """A fit with a free baseline that holds whenever this one does: it tells faults of terms from the shape's."""
        raise NotApplicableError("these need proportional hazards, so the covariates are checked by residual bands")

    def refitter(self) -> Refit | None:
        """A cheap fit of the same model to simulated rows, if there is one."""
        return None

    def continuous_refitter(self) -> Refit | None:
        """As `refitter`, but of a hazard with no jumps."""
        return self.refitter()

    def pymc_model(self) -> Any:
        raise self.refusal("PyMC model", "fit it with method='mcmc'" if self.posterior is None else "")

    def cumulative_coefficients(self, times: Array, prob: float) -> Array:
        """Estimate, error and limits (4, terms, times) of the integrals of time-varying coefficients."""
        raise self.refusal("cumulative coefficients", "they belong to fit_aalen")

    def score_residuals(self) -> tuple[Array, Array]:
        """Each row's unweighted score (rows, parameters), and its weighted pull on the parameters."""
        raise self.refusal("score or dfbeta residuals", "they belong to Cox, Fine-Gray and parametric fits")

    def at_draw(self, draw: int) -> Model:
        """The model with its posterior narrowed to one draw."""
        assert self.posterior is not None
        variables = {
            name: np.tile(self.posterior.flat(name)[draw], (1, 2) + (1,) * (values.ndim - 2))
            for name, values in self.posterior.variables.items()
        }
        arrays = self.arrays | ({"theta": self.arrays["theta"][[draw, draw]]} if "theta" in self.arrays else {})
        return replace(self, posterior=replace(self.posterior, variables=variables), arrays=arrays)

    def robust_se(self) -> Array | None:
        """Sandwich errors to show beside posterior ones, where the posterior's own are doubtful."""
        return None

    def subject_log_likelihood(self, hazard: Hazard, subjects: Array) -> Array:
        """The weighted log-likelihood (draws, subjects) of some subjects."""
        places, counts = self.table.rows.of_subjects(subjects)
        rows = self.table.rows.take(places)
        return np.add.reduceat(hazard.log_likelihood(rows) * rows.weight, np.cumsum(counts) - counts, axis=1)


def thinned(total: int, most: int) -> Array:
    """At most `most` evenly spaced places out of `total`."""
    return np.arange(min(total, most)) * total // min(total, most)


def with_ordered_limits(values: Array) -> Array:
    """An estimate and its two limits (3, ...), the lower limit first whichever way they were transformed."""
    return np.array([values[0], values[1:].min(axis=0), values[1:].max(axis=0)])


def observed_events(rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
    """The weighted events of each group up to each grid time."""
    cell = group[rows.event] * (len(grid) + 1) + np.searchsorted(grid, rows.stop[rows.event])
    counts = np.bincount(cell, rows.weight[rows.event], n_groups * (len(grid) + 1))
    return np.cumsum(counts.reshape(n_groups, -1)[:, :-1], axis=1)
