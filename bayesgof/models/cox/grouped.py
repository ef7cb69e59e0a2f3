"""Cox fits to grouped times, such as visits or whole years (Prentice and Gloeckler, 1978)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesgof import limits
from bayesgof.core.envelopes import covariance_axes, without_unbounded
from bayesgof.core.grouped import GroupedLikelihood
from bayesgof.core.leverage import Level
from bayesgof.core.partial import PartialState
from bayesgof.core.piecewise import common_splits
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FitError
from bayesgof.inference.newton import Optimum, invert, maximise
from bayesgof.inference.running import Resampling
from bayesgof.models.capabilities import Refit, RobustErrors
from bayesgof.models.cox.grouped_hazard import GroupedHazard, Steps
from bayesgof.models.cox.modes import posterior_mode
from bayesgof.models.cox.partial import PartialModel, newton_axes, record_of_estimate
from bayesgof.models.cox.quick import QuickFit
from bayesgof.models.cox.risk_sets import RiskSetModel, sandwich
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.cox.statement import grouped_statement
from bayesgof.models.cox.step_hazard import StepHazard
from bayesgof.models.displacement import Displacement
from bayesgof.models.hazard import TINY, Hazard
from bayesgof.models.in_pymc.statement import InPyMC, Statement
from bayesgof.models.piecewise.cuts import Windows
from bayesgof.models.protocol import Support, Traits
from bayesgof.models.record import Record
from bayesgof.models.storage.codec import saved
from bayesgof.models.terms.linear import PriorSet
from bayesgof.models.terms.penalised import Effects
from bayesgof.models.terms.scaling import Scaling
from bayesgof.models.uncertainty.jackknife import Spread
from bayesgof.models.uncertainty.residual_process import ResidualProcess, observed_events
from bayesgof.models.uncertainty.vector import VectorModel

_CERTAIN = 40.0  # a cumulative hazard whose chance of failing is one, to rounding
_MOST_CHANCES = 3e9  # that the jackknife may compute; past this, steps are so short that multipliers agree with it
_MOST_BIAS_STEPS = 30
_STEP = 1e-6  # standard deviations


def best_hazard(likelihood: GroupedLikelihood, state: PartialState, scaling: Scaling, n_strata: int) -> GroupedHazard:
    """The hazard with the state's coefficients and the best jumps for them. Where nobody survives, all must fail."""
    sets = likelihood.steps
    beta = state.beta / likelihood.scale
    least_risk = np.minimum.reduceat(state.relative_risk[sets.ended], sets.first)
    jumps = _CERTAIN / np.maximum(least_risk, 1e-100)
    jumps[~likelihood.saturated] = state.hazard
    to_centre = np.exp((scaling.centre - likelihood.centre) @ beta + scaling.shift - state.shift)
    return GroupedHazard(
        steps=Steps.of(sets, likelihood.rows, n_strata),
        jumps=jumps[None] * to_centre,
        beta=beta[None],
        centre=scaling.centre,
        shift=scaling.shift,
        curve=sets.curve,
    )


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


@dataclass(frozen=True, kw_only=True, eq=False)
class Grouped(RiskSetModel, VectorModel):
    """`theta` holds the inner coefficients, whitened by `axes`, then the log of each jump at the mean covariates."""

    axes: Array

    @cached_property
    def traits(self) -> Traits:
        likelihood = "grouped Fine-Gray" if self.fine_gray else "grouped"
        return replace(self.shared_traits(), likelihood=likelihood, step_times=np.unique(self.sets.times))

    @cached_property
    def support(self) -> Support:
        support = Support.during_follow_up(self.table)
        if self.table.rows.has_entry:
            return support
        # Just below zero, so that a step at time zero counts.
        return replace(support, origin=np.full(len(self.table.strata), -TINY))

    @property
    def _in_steps(self) -> str:
        count = len(self.sets.times)
        return "times grouped in one step" if count == 1 else f"times grouped in {count:,} steps"

    # The likelihood, which allows for ties in full.

    @cached_property
    def ignores_grouping(self) -> bool:
        return False

    @cached_property
    def heavily_tied(self) -> bool:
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

    def without_bias(self) -> Self:
        """A copy whose residual processes allow for the bias of estimating each jump from a few rows."""
        state = self.likelihood.corrected(self.state)
        return replace(self).given(
            sets=self.sets, likelihood=self.likelihood, best=self.best, state=state, breslow=state
        )

    # The parameters as a vector.

    @cached_property
    def scaling(self) -> Scaling:
        return replace(Scaling.of(self.table.rows), axes=self.axes)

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

    def hazard_at(self, theta: Array) -> GroupedHazard:
        p = len(self.names)
        return replace(self.best, jumps=np.exp(np.minimum(theta[:, p:], 600.0)), beta=self.scaling.user(theta[:, :p]))

    @property
    def n_free(self) -> int:
        return len(self.names) + len(self.likelihood.sets.times)

    def about_estimate(self, noise: Array) -> Hazard:
        return self.hazard_at(self.centre + self._deviations(noise))

    @cached_property
    def spread(self) -> Spread:
        directions = np.eye(self.n_free + 1, self.n_free, -1)
        return Spread(self.hazard_at(self.centre + _STEP * self._deviations(directions)), _STEP)

    def _inner_covariance(self) -> Array:
        covariance = invert(self.axes.T @ self.state.information @ self.axes)
        return without_unbounded(covariance) if self.record.separated else covariance

    def _deviations(self, noise: Array) -> Array:
        """Normal deviations of `theta` from standard `noise`. Given the coefficients, the log jumps are independent."""
        p = len(self.names)
        state = self.state
        axes = covariance_axes(self._inner_covariance())
        beta = noise[:, : len(axes)] @ axes
        free = p + np.flatnonzero(~self.likelihood.saturated)
        deviations = np.zeros((len(noise), len(self.centre)))
        deviations[:, :p] = beta
        mean_at_risk = state.mean + (self.likelihood.centre - self.scaling.centre) / self.likelihood.scale
        deviations[:, free] = noise[:, p:] / np.sqrt(state.sets.events) - beta @ (mean_at_risk @ self.axes).T
        return deviations

    # Residuals.

    def intensity(self) -> Array:
        return self.point.intensity(self.table.rows)[0]

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        rows = self.table.rows
        spans = self.sets.exposure.parts[0]
        too_slow = self.n_free * (spans.high - spans.low).sum() > _MOST_CHANCES
        expected = self.best.expected(rows, group, n_groups, grid)[0]
        if self.fine_gray or self.table.robust or self.traits.small_strata or too_slow:
            process = self.breslow_process(group, n_groups, grid, options)  # of the score's residuals
            return process._replace(expected=expected, draws=process.draws - process.expected + expected)
        process = self.jackknife_process(group, n_groups, grid, options)
        # Chances are concave in the jumps, so with many steps their posterior mean falls short of the events.
        return process._replace(tested=observed_events(rows, group, n_groups, grid) - expected)

    def _refit_prior(self) -> PriorSet:
        return PriorSet.flat(len(self.names))

    def refitter(self) -> Refit:
        self.require_finite()
        start = self.scaling.inner(self.coef)
        return QuickGroupedFit(self.scaling, len(self.table.strata), self._refit_prior(), start)

    def continuous_refitter(self) -> Refit:
        self.require_finite()
        start = self.scaling.inner(self.coef)
        splits = common_splits(self.table.rows)
        return QuickFit(self.scaling, len(self.table.strata), self._refit_prior(), start, splits=splits)


@saved("grouped")
@dataclass(frozen=True, kw_only=True, eq=False)
class GroupedModel(Grouped, PartialModel):
    @property
    def title(self) -> str:
        return f"{self.spec.model_name}, likelihood of {self._in_steps}"

    @cached_property
    def theta(self) -> Array:
        return self.centre[None]

    def as_estimated(self) -> StepHazard:
        saturated = self.likelihood.saturated
        certain = zip(self.sets.stratum[saturated], self.sets.times[saturated], strict=True)
        return replace(super().as_estimated(), certain=tuple(certain))

    def limits(self, new: list[Rows], cuts: Array, times: Array, cumulative: bool, level: Level) -> Array:
        """A step that nobody survived has an infinite jump, of which the data give no lower limit."""
        result = super().limits(new, cuts, times, cumulative, level)
        for step in np.flatnonzero(self.likelihood.saturated):
            stratum = self.sets.stratum[step]
            time = self.sets.times[step]
            windows = Windows.to_predict(times, cumulative, self.table, stratum)
            reached = (new[0].stratum == stratum)[:, None] & (windows.low < time) & (time <= windows.high)
            result[0, reached] = np.inf
            result[2, reached] = np.inf
        return result


@saved("grouped_posterior")
@dataclass(frozen=True, kw_only=True, eq=False)
class GroupedPosterior(Grouped, RobustErrors, InPyMC):
    prior: PriorSet

    @property
    def title(self) -> str:
        return f"Bayesian {self.spec.model_name}, {self._in_steps}"

    @cached_property
    def theta(self) -> Array:
        assert self.posterior is not None
        beta = self.scaling.inner(self.posterior.flat("beta"))
        jumps = self.posterior.flat("baseline_hazard") * self.best.steps.width
        return np.hstack([beta, np.log(np.maximum(jumps, TINY))])

    @cached_property
    def point(self) -> Hazard:
        narrowed_to_one_draw = not np.ptp(self.theta, axis=0).any()
        return self.hazard_at(self.theta[:1]) if narrowed_to_one_draw else self.best

    def _inner_covariance(self) -> Array:
        beta = self.theta[:, : len(self.names)]
        centred = beta - beta.mean(axis=0)
        return centred.T @ centred / (len(beta) - 1)

    def _refit_prior(self) -> PriorSet:
        return self.prior

    def robust_covariance(self) -> Array:
        return self.sandwich_under(self.prior, self.scaling)

    def statement(self, effects: Effects | None = None) -> Statement:
        return grouped_statement(self)


def require_few_steps(sets: RiskSets) -> None:
    limits.enforce("steps of grouped times", len(sets.times), limits.BASELINE_LEVELS, "leave ties at its default")


def fit_grouped(spec: CoxSpec, table: SurvivalTable, record: Record, quick: bool = False) -> GroupedModel:
    """The estimate. Its errors are from the expected information, as a binomial regression's are, unless `quick`."""
    likelihood = GroupedLikelihood(table.rows)
    require_few_steps(likelihood.steps)
    axes = newton_axes(likelihood.partial, table.names)
    optimum = maximise(likelihood, np.zeros(len(table.names)), axes=axes)
    state = likelihood.at(optimum.x)

    record = record_of_estimate(spec, table, optimum, record)
    log_likelihood, _, _ = likelihood(optimum.x)
    record = replace(record, log_likelihood=log_likelihood, n_parameters=len(optimum.x) + len(likelihood.steps.times))
    if len(table.strata) > 1 and table.names and not quick and not record.separated:
        if spec.ties == "auto":
            state = _without_bias_of_many_steps(likelihood, state)
            record = record.with_reasons("The estimate is corrected for the bias of fitting steps in each stratum.")
        else:
            record = record.with_cautions(*_bias_of_many_steps(likelihood, state, optimum, table.names))

    if record.robust:
        covariance = sandwich(table, state)
    else:
        covariance = invert(state.information if quick else likelihood.expected_information(state))
    model = GroupedModel(
        table=table,
        spec=spec,
        record=record,
        ties="grouped",
        axes=axes,
        estimate=state.beta / likelihood.scale,
        se=np.sqrt(np.diag(covariance)) / likelihood.scale,
        covariance=covariance,
    )
    return model.given(likelihood=likelihood, sets=likelihood.steps, breslow=state)


def _without_bias_of_many_steps(likelihood: GroupedLikelihood, state: PartialState) -> PartialState:
    """The state at which the score of the modified profile likelihood is zero."""
    for _ in range(_MOST_BIAS_STEPS):
        score = state.score + likelihood.corrections(state).score
        step = invert(state.information) @ score
        state = likelihood.at(state.beta + step)
        if score @ step < 1e-10:
            break
    return state


def _bias_of_many_steps(
    likelihood: GroupedLikelihood, state: PartialState, optimum: Optimum, names: list[str]
) -> list[str]:
    correction = invert(state.information) @ likelihood.corrections(state).score
    corrected = optimum._replace(x=optimum.x + correction)
    displacement = Displacement.between(optimum.x, corrected, np.diag(1 / likelihood.scale), names)
    return displacement.cautions("estimating so many steps from so few rows moves", "ties='auto'")
