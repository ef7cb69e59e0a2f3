"""What Cox and Fine-Gray fits share, however they were fitted: a partial likelihood and its multiplier engine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.frailty import FittedFrailties
from bayesgof.core.multipliers import Engine, Task
from bayesgof.core.partial import PartialLikelihood, PartialState
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.inference.newton import invert
from bayesgof.inference.running import Resampling, in_threads, stream
from bayesgof.models import designs
from bayesgof.models.capabilities import QuickRefit, Scores, WithinCoxModel, WorkingModel, episodes_of
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.protocol import Model, Traits
from bayesgof.models.terms.linear import PriorSet
from bayesgof.models.terms.scaling import Scaling
from bayesgof.models.uncertainty.residual_process import (
    Reference,
    ResidualProcess,
    ResidualReference,
    envelope_scale,
    observed_events,
)
from bayesgof.models.uncertainty.sandwich import with_prior

_HEAVY_TIES = 0.05
_VARIANCE_RESAMPLES = 512


@dataclass(frozen=True, kw_only=True, eq=False)
class RiskSetModel(Model, ResidualReference, QuickRefit, Scores, WithinCoxModel):
    """`ties` is how the fit handled them: "breslow", "efron" or "grouped"."""

    spec: CoxSpec
    ties: str

    @property
    def fine_gray(self) -> bool:
        return self.spec.subdistribution

    def shared_traits(self) -> Traits:
        """What a subclass's `traits` start from."""
        return Traits(
            ratio_name="subdistribution_hazard_ratio" if self.fine_gray else "hazard_ratio",
            semiparametric=True,
            free_baseline=True,
            subdistribution=self.fine_gray,
            small_strata=len(self.table.strata) > 1 and designs.has_small_strata(self.table, self.sets),
        )

    def remarks(self) -> list[str]:
        remarks = super().remarks()
        shrunk = "Times are heavily tied, which shrinks these coefficients towards zero"
        if self.names and self.ignores_grouping:
            remarks.append(f"{shrunk}; ties='grouped' is exact for visits or whole years.")
        elif self.names and self.heavily_tied:
            remarks.append(f"{shrunk}.")
        return remarks

    def risk_score(self) -> Array:
        rows = self.table.rows
        # A working model's own offsets hold the frailties, which are fitted to their groups' outcomes.
        return self.risk_score_of(replace(rows, offset=self.table.users.rows.offset[rows.position]))

    def risk_score_of(self, rows: Rows) -> Array:
        # Summed column by column, equal rows get exactly equal scores, which BLAS does not promise.
        return (rows.x * self.coef).sum(axis=1) + rows.offset

    def cox_model(self) -> RiskSetModel:
        return self

    def require_bounded(self) -> None:
        """Refuse checks built on a partial likelihood that has no maximum, unless only empty levels are the cause."""
        if self.has_only_empty_levels:
            return
        self.require_finite()
        remedy = "simplify the model"
        if self.posterior is not None and not (self.traits.small_strata or self.fine_gray):
            remedy = f"use residual_bands, or {remedy}"
        raise NotApplicableError(
            f"the partial likelihood does not bound {', '.join(self.record.separated)}, "
            f"so checks built on it are not valid; {remedy}"
        )

    # The partial likelihood.

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.table.rows)

    @cached_property
    def breslow(self) -> PartialState:
        """The partial likelihood at the coefficients, with Breslow's handling of ties."""
        likelihood = PartialLikelihood(self.table.rows, sets=self.sets)
        return likelihood.at(self.coef * likelihood.scale)

    @cached_property
    def state(self) -> PartialState:
        """The same, with ties handled as the fit did."""
        if self.ties != "efron":
            return self.breslow
        likelihood = PartialLikelihood(self.table.rows, efron=True, sets=self.sets)
        return likelihood.at(self.coef * likelihood.scale)

    @cached_property
    def heavily_tied(self) -> bool:
        """Whether the others who fail with a typical event are over 5% of those at risk."""
        sets = self.sets
        heads = self.table.copies[self.table.rows.subject]
        shares = (sets.sum_events(heads[sets.ended]) - 1) / sets.exposure.totals(heads)
        return bool(np.average(shares, weights=sets.events) > _HEAVY_TIES)

    @cached_property
    def ignores_grouping(self) -> bool:
        """Whether the times are grouped, and this fit takes them for exact."""
        return designs.is_grouped(self.table, self.breslow.likelihood, self.breslow.beta)

    def score_residuals(self) -> tuple[Array, Array]:
        self.require_finite()
        state = self.state
        scale = state.likelihood.scale
        scores = state.score_residuals()
        weighted = scores * self.table.rows.weight[:, None] + state.censoring_influence()
        influence = weighted @ invert(state.information)
        return scores * scale, influence / scale

    def sandwich_under(self, prior: PriorSet, scaling: Scaling) -> Array:
        """The robust covariance of a posterior of the coefficients, whose `prior` is on their inner scale."""
        state = self.state
        tempering = self.table.tempering
        to_standardised = state.likelihood.scale[:, None] * scaling.to_user
        scores = tempering * state.cluster_scores(self.table.cluster_copies, as_crr=True) @ to_standardised
        information = tempering * to_standardised.T @ state.information @ to_standardised
        inner = with_prior(scores.T @ scores, information, np.diag(prior.precision(scaling.inner(self.coef))))
        return scaling.to_user @ inner @ scaling.to_user.T

    # Multipliers.

    @cached_property
    def frailties(self) -> FittedFrailties | None:
        """In a working model with a frailty, what the tests must allow for."""
        variance = self.table.frailty_variance
        return None if variance is None else FittedFrailties(self.breslow, variance)

    def default_multipliers(self, proportionality: bool = False) -> str:
        """Lin's, unless the counts alone do not carry the variance, as when they are tied and so not independent.

        In small strata a martingale residual has lost much of its variance to the baseline, so Liu's would be too few.
        """
        if self.table.robust:
            return "liu"
        if self.traits.small_strata:
            return "lin"
        return "liu" if self.heavily_tied or (self.fine_gray and proportionality) else "lin"

    def engines(self, multipliers: str) -> tuple[Engine, Engine]:
        """The engine of the observed processes and that of the simulated ones."""
        self.require_bounded()
        inverse = invert(self.breslow.information)
        frailties = self.frailties if multipliers == "lin" else None
        engine = Engine(self.breslow, inverse, self.table.cluster_copies, multipliers, frailties)
        return engine.observed(), engine

    def multiplier_process(
        self, group: Array, grid: Array, options: Resampling, n_errors: int = 0
    ) -> tuple[Array, Reference, Array]:
        """Each group's residual after one Newton step, its reference, and draws of the error in its expected events.

        There are at least `n_errors` of the last.
        """
        observed, engine = self.engines(self.default_multipliers())
        tested = observed.grid(observed.ones(), group[None], grid)[0, 0]
        variance = np.zeros(tested.shape)
        if options.shaped_for is not None:
            variance = _process_variance(engine, group, grid, options)
        scale = envelope_scale(variance, options)

        def work(task: Task) -> tuple[Array, Array]:
            multipliers = engine.multipliers(task)
            paths = engine.grid(multipliers, group[None], grid)[:, 0]
            suprema = np.abs(paths / scale).max(axis=2)
            if task.first * multipliers.shape[2] >= n_errors:
                return suprema, paths[:0]
            unfitted = engine.grid(multipliers, group[None], grid, fitted=False)[:, 0]
            return suprema, unfitted - paths

        parts = in_threads(work, shared_tasks(engine, options), options.n_jobs, "Envelope", options.progressbar)
        suprema, errors = (np.concatenate(part) for part in zip(*parts, strict=True))
        return tested, Reference(suprema[: options.size], scale), errors

    def breslow_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        """The residual process of a fit with Breslow's baseline."""
        tested, reference, errors = self.multiplier_process(group, grid, options, n_errors=options.n_draws // 2)
        expected = observed_events(self.table.rows, group, n_groups, grid) - tested
        draws = expected + np.concatenate([errors, -errors])
        return ResidualProcess(expected=expected, draws=draws, tested=tested, reference=reference)


def shared_tasks(engine: Engine, options: Resampling) -> list[Task]:
    """The resamples of a multiplier test. With one seed, all the tests of a fit get the same multipliers."""
    seed = int(stream(options.seed, "multipliers").integers(2**62))
    return list(engine.tasks(options.size, seed))


def _process_variance(engine: Engine, group: Array, grid: Array, options: Resampling) -> Array:
    """The variance (groups, times) of the groups' residuals, from resamples of its own."""
    seed = int(stream(options.seed, "variance").integers(2**62))
    tasks = engine.tasks(_VARIANCE_RESAMPLES, seed)
    paths = np.concatenate([engine.grid(engine.multipliers(task), group[None], grid)[:, 0] for task in tasks])
    return (paths**2).mean(axis=0)


def risk_set_model(model: Model) -> RiskSetModel:
    """The model in which a check that is built on risk sets runs; or a refusal."""
    model = episodes_of(model)
    if isinstance(model, WorkingModel):
        model = model.working
    if not isinstance(model, RiskSetModel):
        raise model.refusal("partial likelihood", "this check is for Cox and Fine-Gray fits, so use residual_bands")
    model.require_bounded()
    return model


def cluster_influence(table: SurvivalTable, state: PartialState, as_crr: bool = False) -> Array:
    """Each cluster's influence on the standardised coefficients."""
    return state.cluster_scores(table.cluster_copies, as_crr=as_crr) @ invert(state.information)


def sandwich(table: SurvivalTable, state: PartialState) -> Array:
    """The robust covariance of the standardised coefficients."""
    influence = cluster_influence(table, state, as_crr=True)
    return influence.T @ influence
