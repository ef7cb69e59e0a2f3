"""What all Cox and Fine-Gray fits share, and the maximum of the partial likelihood with Breslow's baseline."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.hazard import Hazard, Refit
from bayesgof.core.leverage import Level
from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows
from bayesgof.core.whitening import whitening_axes
from bayesgof.errors import FitError, NotApplicableError
from bayesgof.inference.newton import invert, maximise
from bayesgof.inference.running import Resampling
from bayesgof.martingales import risk_set_sizes
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.cox.working_fit import LeadingRefit, working_fit
from bayesgof.models.fitting import restore
from bayesgof.models.model import Model, Timing
from bayesgof.models.record import Record
from bayesgof.models.traits import Traits
from bayesgof.proportional.breslow import BreslowCurve, StepHazard, breslow_timing, interpolated
from bayesgof.proportional.hazard import ProportionalHazard
from bayesgof.proportional.modes import risk_set_covariance
from bayesgof.proportional.partial_fit import PartialFit, cluster_influence
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.periods import PeriodRefit
from bayesgof.uncertainty.residual_process import Groups, ResidualProcess
from bayesgof.uncertainty.sandwich import with_prior


@dataclass(frozen=True, kw_only=True, eq=False)
class CoxModel(Model):
    """`ties` is how the fit handled them: "breslow", "efron" or "grouped". A posterior has a `prior`.

    Covariances are of the standardised coefficients.
    """

    spec: CoxSpec
    ties: str
    prior: PriorSet | None = None

    def _shared_traits(self) -> Traits:
        """What a subclass's `traits` start from."""
        return Traits(
            ratio_name="subdistribution_hazard_ratio" if self.table.subdistribution else "hazard_ratio",
            semiparametric=True,
            free_baseline=True,
            proportional=True,
            partial_likelihood=True,
            small_strata=len(self.table.strata) > 1 and risk_set_sizes.has_small_strata(self.episodes, self.sets),
            hierarchical=self.terms.penalised,
        )

    def remarks(self) -> list[str]:
        remarks = super().remarks()
        shrunk = "Times are heavily tied, which shrinks these coefficients towards zero"
        if self.names and self.linear_fit.ignores_grouping:
            remarks.append(f"{shrunk}; ties='grouped' is exact for visits or whole years.")
        elif self.names and self.linear_fit.heavily_tied:
            remarks.append(f"{shrunk}.")
        return remarks

    def choices(self) -> dict[str, Any]:
        return {"ties": self.ties, "coefficient_prior": self.prior and self.prior.array}

    def risk_score(self) -> Array:
        return linear_predictor(self)

    def spec_of_maximum(self) -> CoxSpec:
        spec = self.spec.to_repeat(self.table)
        return spec.as_estimate("grouped" if self.ties == "grouped" else spec.approximation)

    # The partial likelihood.

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.episodes.rows, failures_first=self.ties == "grouped")

    @cached_property
    def linear_fit(self) -> PartialFit:
        """At the coefficients, without any penalised terms."""
        fit = PartialFit(table=self.episodes, coef=self.coef, ties=self.ties, separated=self.record.separated)
        return fit.given(sets=self.sets)

    @cached_property
    def _working_fit(self) -> PartialFit:
        return working_fit(self, self.ties) if self.terms.penalised else self.linear_fit

    def partial_fit(self, whole_curves: bool = True) -> PartialFit:
        if self.terms.penalised:
            return self._working_fit if whole_curves else working_fit(self, self.ties, whole_curves=False)
        if self.has_only_empty_levels:
            return self.linear_fit
        self.require_finite()
        has_bands = not (self.traits.small_strata or self.table.subdistribution)
        raise NotApplicableError(
            f"the partial likelihood does not bound {', '.join(self.record.separated)}, so checks built on it are "
            f"not valid; {'use residual_bands, or ' if has_bands else ''}simplify the model"
        )

    def martingales(self, progressbar: bool = False) -> PartialFit:
        return self.partial_fit()

    def as_tested(self) -> CoxModel:
        fit = self.partial_fit()
        tested = fit.tested
        if tested is fit:
            return self
        spec = self.spec.as_estimate(tested.ties)
        if self.terms.penalised:
            return model_at(tested, spec)
        if tested.ties == self.ties:
            return replace(self).given(episodes=self.episodes, linear_fit=tested)
        return model_at(tested, spec, table=self.table, terms=self.terms)

    def score_residuals(self) -> tuple[Array, Array]:
        self.require_finite()
        fit = self.partial_fit(whole_curves=False) if self.terms.penalised else self.linear_fit
        scores, influence = fit.score_residuals()
        return self.by_row(scores[:, : len(self.names)]), self.by_row(influence[:, : len(self.names)])

    # Errors.

    @property
    def to_user(self) -> Array:
        return np.diag(1 / self.linear_fit.likelihood.scale)

    def inverse_information(self) -> Array:
        return invert(self.linear_fit.state.information)

    def sandwich(self) -> Array:
        table = self.episodes
        state = self.linear_fit.state
        if self.prior is None:
            influence = cluster_influence(table, state, as_crr=True)
            return influence.T @ influence
        from_inner = state.likelihood.scale[:, None] * self.scaling.to_user
        scores = self.tempering * state.cluster_scores(table.cluster_copies, as_crr=True) @ from_inner
        information = self.tempering * from_inner.T @ state.information @ from_inner
        precision = self.prior.precision(self.scaling.inner(self.coef))
        return from_inner @ with_prior(scores.T @ scores, information, np.diag(precision)) @ from_inner.T

    # The step function of a maximum.

    def _step_hazard(self) -> StepHazard:
        return StepHazard.of(self.episodes, self.linear_fit.state, self.ties)

    def as_estimated(self) -> Hazard:
        return self.terms.of_whole_rows(self._step_hazard())

    def perturbed(self, strata: Array, times: Array) -> Hazard:
        covariance = None if self.estimate.has_sandwich else self.estimate.inner_covariance
        hazard = self._step_hazard().perturbed(
            self.linear_fit.state, covariance, strata, np.union1d(times, self.terms.cuts)
        )
        return self.terms.of_whole_rows(hazard)

    def step_limits(self, new: Rows, times: Array, cumulative: bool, level: Level) -> Array:
        periods = self.terms.periods
        by_period = [periods.during(new, np.full(len(new), k)) for k in range(len(periods))] if periods else [new]
        estimate = self.estimate
        curve = BreslowCurve(self.episodes, self.linear_fit.state, estimate.inner_covariance, estimate.has_sandwich)
        return curve.limits(by_period, self.terms.cuts, times, cumulative, level)

    # Residual processes.

    def residual_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        if self.terms.penalised:
            return self._penalised_process(groups, options)
        can_differ = self.traits.free_baseline and self.has_only_empty_levels
        tested = self.as_tested() if can_differ else self
        process = tested._linear_process(groups, options)
        if tested is self:
            return process
        if not self.traits.small_strata:
            process = self.estimate.with_own_draws(process, groups, options)
        return process._replace(notes=tuple(self.linear_fit.notes_on_ties))

    @abstractmethod
    def _linear_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        """That of a model with no penalised terms, under its own likelihood."""

    def _penalised_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        """The verdict comes from the multipliers of the working fit, which need no true posterior."""
        small_strata = self.traits.small_strata
        process = self.partial_fit().tested.residual_process(groups, options, with_draws=small_strata)
        if small_strata:
            return process
        draws = groups.expected(self.draws(options.n_draws), self.table.rows)
        return process._replace(expected=draws.mean(axis=0), draws=draws)

    # Refits.

    def refitter(self, continuous: bool = False) -> Refit:
        self.require_finite()
        quick = self._quick_fit(continuous)
        if self.terms.penalised:
            quick = LeadingRefit.around(quick, self.posterior_estimate)
        return PeriodRefit(quick, self.terms.periods) if self.terms.periods else quick

    @abstractmethod
    def _quick_fit(self, continuous: bool) -> Refit:
        """Of the linear terms, to episodes."""


class BreslowModel(CoxModel):
    """The maximum of the partial likelihood."""

    @property
    def title(self) -> str:
        return f"{self.spec.model_name}, partial likelihood with {self.ties.title()} ties"

    @cached_property
    def traits(self) -> Traits:
        likelihood = "Fine-Gray" if self.table.subdistribution else f"{self.ties.title()} partial"
        if len(self.table.strata) > 1:
            likelihood += f" within {self.table.parsed.strata_text}"
        return replace(self._shared_traits(), likelihood=likelihood)

    @cached_property
    def point(self) -> Hazard:
        return self.terms.of_whole_rows(interpolated(self.linear_fit.state, len(self.table.strata)))

    def episode_intensity(self) -> Array:
        return self.linear_fit.state.expected

    def timing(self) -> Timing:
        return breslow_timing(self.linear_fit.state, self.intensity())

    def _linear_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        return self.partial_fit().residual_process(groups, options)

    def _quick_fit(self, continuous: bool) -> Refit:
        axes = whitening_axes(risk_set_covariance(self.linear_fit.likelihood))
        return partial(_refit, self.coef, axes, self.ties == "efron", len(self.table.strata))


def linear_predictor(model: Model) -> Array:
    """Each row's, with any changing coefficient averaged over the events, and with no frailty."""
    rows = model.table.rows
    if model.terms.periods:
        rows = model.terms.periods.over_events(rows)

    # Summed column by column, equal rows get exactly equal scores, which BLAS does not promise.
    score = (rows.x * model.coef).sum(axis=1) + rows.offset
    effects = model.estimate.effects(most=limits.DRAWS)
    return score if effects is None else score + effects.mean_of_smooths(rows)


def model_at(fit: PartialFit, spec: CoxSpec, **fields: Any) -> CoxModel:
    """The model whose maximum is this fit. Unless the `fields` of a `Model` are given, its rows are the fit's."""
    fields.setdefault("table", fit.table)
    fields.setdefault("record", Record(separated=fit.separated))
    model: Any = restore(spec, {"ties": fit.ties, "coefficient_prior": None}, maximum=fit.coef, **fields)
    return model.given(episodes=fit.table, linear_fit=fit, sets=fit.sets)


def _refit(coef: Array, axes: Array, efron: bool, n_strata: int, rows: Rows) -> ProportionalHazard:
    if not rows.event.any():
        raise FitError("there are no events")
    likelihood = PartialLikelihood(rows, efron)
    optimum = maximise(likelihood, coef * likelihood.scale, tolerance=1e-2, axes=axes)
    if not optimum.converged:
        raise FitError("the partial likelihood did not converge")
    return interpolated(likelihood.at(optimum.x), n_strata)
