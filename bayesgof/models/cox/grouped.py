"""Cox fits to grouped times, such as visits or whole years (Prentice and Gloeckler, 1978)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.grouped import GroupedLikelihood
from bayesgof.core.partial import PartialState, RiskSets
from bayesgof.core.piecewise import common_splits
from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FitError
from bayesgof.inference.newton import invert, maximise
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.base import MOST_DRAWS, Model, Refit, ResidualProcess, observed_events
from bayesgof.models.baselines.steps import StepPosterior
from bayesgof.models.cox_partial import PartialModel, estimate_settings, newton_axes, windows
from bayesgof.models.grouped_hazard import GroupedHazard, Steps
from bayesgof.models.hazard import Hazard
from bayesgof.models.influence import Spread
from bayesgof.models.marginal import QuickFit
from bayesgof.models.priors import PriorSet
from bayesgof.models.pull import Pull
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.models.scaling import Scaling, posterior_mode

_CERTAIN = 40.0  # a load whose chance of failing is one, to rounding
_MOST_CHANCES = 3e9  # that the jackknife may compute; past this, steps are so short that multipliers agree with it


def best_hazard(likelihood: GroupedLikelihood, state: PartialState, scaling: Scaling, n_strata: int) -> GroupedHazard:
    """The hazard with the state's coefficients and the best jumps for them. Where nobody survives, all must fail."""
    steps, beta = likelihood.steps, state.beta / likelihood.scale
    jumps = _CERTAIN / np.maximum(np.minimum.reduceat(state.relative_risk[steps.ended], steps.first), 1e-100)
    jumps[~likelihood.saturated] = state.hazard
    to_centre = np.exp((scaling.centre - likelihood.centre) @ beta + scaling.shift - state.shift)
    grid = Steps.of(steps, likelihood.rows, n_strata)
    return GroupedHazard(grid, jumps[None] * to_centre, beta[None], scaling.centre, scaling.shift, steps.curve)


@dataclass(frozen=True)
class QuickGroupedFit:
    """The model of grouped times at the mode of its inner coefficients."""

    scaling: Scaling
    n_strata: int
    prior: PriorSet
    start: Array

    def __call__(self, rows: Rows) -> GroupedHazard:
        if not rows.event.any():
            raise FitError("there are no events")
        likelihood = GroupedLikelihood(rows)
        mode = posterior_mode(likelihood, self.scaling, self.prior, self.start, tolerance=1e-2)
        if not mode.converged:
            raise FitError("the grouped likelihood did not converge")
        state = likelihood.at(self.scaling.user(mode.x) * likelihood.scale)
        return best_hazard(likelihood, state, self.scaling, self.n_strata)


class Grouped(RiskSetModel):
    """`theta` holds the inner coefficients, then the log of each step's jump at the mean covariates."""

    @property
    def likelihood_kind(self) -> str:
        return "grouped Fine-Gray" if self.fine_gray else "grouped"

    @property
    def _in_steps(self) -> str:
        count = len(self.sets.times)
        return "times grouped in one step" if count == 1 else f"times grouped in {count:,} steps"

    @property
    def step_times(self) -> Array:
        return np.unique(self.sets.times)

    @property
    def ignores_grouping(self) -> bool:  # type: ignore[override]
        return False

    @property
    def heavily_tied(self) -> bool:  # type: ignore[override]
        return False

    @cached_property
    def likelihood(self) -> GroupedLikelihood:
        return GroupedLikelihood(self.table.rows)

    @cached_property
    def sets(self) -> RiskSets:
        return self.likelihood.steps

    @cached_property
    def breslow(self) -> PartialState:
        return self.likelihood.at(self.coef * self.likelihood.scale)

    @cached_property
    def scaling(self) -> Scaling:
        return replace(Scaling.of(self.table.rows), axes=self.arrays["axes"])

    @property
    def prior(self) -> PriorSet:
        return PriorSet(*self.arrays["prior"]) if "prior" in self.arrays else PriorSet.flat(len(self.names))

    @cached_property
    def best(self) -> GroupedHazard:
        """The hazard at the coefficients, with the jumps that fit best there."""
        return best_hazard(self.likelihood, self.state, self.scaling, len(self.table.strata))

    @cached_property
    def point(self) -> Hazard:
        return self.best

    @cached_property
    def centre(self) -> Array:
        return np.append(self.scaling.inner(self.coef), np.log(self.best.jumps[0]))

    @cached_property
    def origin(self) -> Array:
        # Just below zero, so that a step at time zero counts.
        return super().origin if self.table.rows.has_entry else np.full(len(self.table.strata), -1e-300)

    def hazard_at(self, theta: Array) -> GroupedHazard:
        p = len(self.names)
        return replace(self.best, jumps=np.exp(np.minimum(theta[:, p:], 600.0)), beta=self.scaling.user(theta[:, :p]))

    def intensity(self) -> Array:
        return self.point.intensity(self.table.rows)[0]

    def _inner_covariance(self) -> Array:
        axes = self.scaling.axes
        return invert(axes.T @ self.state.information @ axes)

    def _deviations(self, noise: Array) -> Array:
        """Normal deviations of `theta` from standard `noise`. Given the coefficients, the log jumps are independent."""
        p, state = len(self.names), self.state
        axes = covariance_axes(self._inner_covariance())
        beta = noise[:, : len(axes)] @ axes
        deviations = np.zeros((len(noise), len(self.centre)))
        deviations[:, :p] = beta
        free = p + np.flatnonzero(~self.likelihood.saturated)
        deviations[:, free] = noise[:, p:] / np.sqrt(state.sets.events) - beta @ (state.mean @ self.scaling.axes).T
        return deviations

    @property
    def _n_free(self) -> int:
        return len(self.names) + len(self.likelihood.sets.times)

    @cached_property
    def spread(self) -> Spread:
        step, unit_steps = 1e-6, np.eye(self._n_free + 1, self._n_free, -1)
        return Spread(self.hazard_at(self.centre + step * self._deviations(unit_steps)), step)

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        rows, spans = self.table.rows, self.sets.exposure.parts[0]
        too_slow = self._n_free * (spans.high - spans.low).sum() > _MOST_CHANCES
        expected = self.best.expected(rows, group, n_groups, grid)[0]
        if self.fine_gray or self.table.robust or self.small_strata or too_slow:
            process = self.breslow_process(group, n_groups, grid, options)  # of the score's residuals
            return process._replace(expected=expected, draws=process.draws - process.expected + expected)
        process = Model.residual_process(self, group, n_groups, grid, options)
        # Chances are concave in the jumps, so with many steps their posterior mean falls short of the events.
        return process._replace(tested=observed_events(rows, group, n_groups, grid) - expected)

    def without_bias(self) -> Grouped:
        """A copy whose residual processes allow for the bias of estimating each jump from a few rows."""
        other = replace(self)
        state = self.likelihood.corrected(self.state)
        vars(other).update(sets=self.sets, likelihood=self.likelihood, best=self.best, state=state, breslow=state)
        return other

    def refitter(self) -> Refit:
        self.require_finite()
        return QuickGroupedFit(self.scaling, len(self.table.strata), self.prior, self.scaling.inner(self.coef))

    def continuous_refitter(self) -> Refit:
        self.require_finite()
        start = self.scaling.inner(self.coef)
        return QuickFit(self.scaling, len(self.table.strata), self.prior, start, splits=common_splits(self.table.rows))


class GroupedModel(Grouped, PartialModel):  # type: ignore[misc]
    kind = "grouped"

    @property
    def title(self) -> str:
        return f"{self.family_name}, likelihood of {self._in_steps}"

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> Hazard:
        noise = stream(seed, "parameters").standard_normal(((most + 1) // 2, self._n_free))
        return self.hazard_at(self.centre + self._deviations(np.vstack([noise, -noise])))

    def _limits(self, new: Rows, times: Array, cumulative: bool, prob: float) -> Array:
        """A step that nobody survived has an infinite jump, of which the data give no lower limit."""
        result = super()._limits(new, times, cumulative, prob)
        sets = self.sets
        for step in np.flatnonzero(self.likelihood.saturated):
            stratum, time = sets.stratum[step], sets.times[step]
            low, high = (-1.0, times) if cumulative else windows(self.table, stratum, times)[:2]
            reached = (new.stratum == stratum)[:, None] & (low < time) & (time <= high)
            result[0, reached] = result[2, reached] = np.inf
        return result


class GroupedPosterior(Grouped):
    kind = "grouped_posterior"

    @property
    def title(self) -> str:
        return f"Bayesian {self.family_name}, {self._in_steps}"

    @cached_property
    def theta(self) -> Array:
        assert self.posterior is not None
        jumps = self.posterior.flat("baseline_hazard") * self.best.steps.width
        return np.hstack([self.scaling.inner(self.posterior.flat("beta")), np.log(np.maximum(jumps, 1e-300))])

    @cached_property
    def point(self) -> Hazard:
        narrowed_to_one_draw = not np.ptp(self.theta, axis=0).any()
        return self.hazard_at(self.theta[:1]) if narrowed_to_one_draw else self.best

    def _inner_covariance(self) -> Array:
        beta = self.theta[:, : len(self.names)]
        centred = beta - beta.mean(axis=0)
        return centred.T @ centred / (len(beta) - 1)

    def pymc_model(self) -> Any:
        return step_posterior(self.table, self.scaling, self.prior).recipe().model()


def step_posterior(table: SurvivalTable, scaling: Scaling, prior: PriorSet) -> StepPosterior:
    likelihood = GroupedLikelihood(replace(table.rows, weight=table.rows.weight * table.tempering))
    mode, tilt = posterior_mode(likelihood, scaling, prior), np.zeros(len(table.names))
    if len(table.strata) > 1:  # the jumps grow in number with the strata, and their bias does not shrink
        to_standardised = likelihood.scale[:, None] * scaling.to_user
        for _ in range(3):
            corrections = likelihood.corrections(likelihood.at(to_standardised @ mode.x))
            mode = posterior_mode(likelihood, scaling, prior, mode.x, tilt=corrections.score @ to_standardised)
        tilt = corrections.prior_slope @ to_standardised
    return StepPosterior(likelihood, scaling, prior, mode, tilt)


def require_few_steps(sets: RiskSets) -> None:
    limits.enforce("steps of grouped times", len(sets.times), limits.BASELINE_LEVELS, "leave ties at its default")


def fit_grouped(table: SurvivalTable, settings: dict[str, Any], quick: bool = False) -> GroupedModel:
    """The estimate. Its errors are from the expected information, as a binomial regression's are, unless `quick`."""
    likelihood = GroupedLikelihood(table.rows)
    require_few_steps(likelihood.steps)
    axes = newton_axes(likelihood.partial, table.names)
    optimum = maximise(likelihood, np.zeros(len(table.names)), axes=axes)
    state = likelihood.at(optimum.x)
    settings = estimate_settings(table, optimum, settings) | {"ties": "grouped"}
    settings |= {
        "log_likelihood": likelihood(optimum.x)[0],
        "n_parameters": len(optimum.x) + len(likelihood.steps.times),
    }
    model = GroupedModel(table, settings, {"coef": optimum.x / likelihood.scale, "axes": axes})
    vars(model).update(likelihood=likelihood, sets=likelihood.steps, breslow=state)
    if settings["robust"]:
        covariance = model.sandwich()
    else:
        covariance = invert(state.information if quick else likelihood.expected_information(state))
    model.arrays.update(covariance=covariance, se=np.sqrt(np.diag(covariance)) / likelihood.scale)
    if len(table.strata) > 1 and not quick and "separated" not in settings:
        corrected = optimum._replace(x=optimum.x + invert(state.information) @ likelihood.corrections(state).score)
        pull = Pull.between(optimum.x, corrected, np.diag(1 / likelihood.scale), table.names)
        settings["cautions"] = pull.cautions("estimating so many steps from so few rows moves", "method='mcmc'")
    return model
