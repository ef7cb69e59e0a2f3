"""The partial likelihood of a table at some coefficients, and the multiplier engine that tests terms in it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.frailty import FittedFrailties
from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.core.multipliers import (
    Engine,
    Process,
    Task,
    group_sums,
    ordered_process,
    score_process,
    shaped_score_process,
)
from bayesgof.core.partial_likelihood import PartialLikelihood, PartialState
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array
from bayesgof.core.whitening import absorbed, plain_covariance, whitening_axes
from bayesgof.data.columns import some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FitError
from bayesgof.inference.convergence import Separation
from bayesgof.inference.newton import Optimum, invert, maximise
from bayesgof.inference.running import Resampling, in_threads, stream
from bayesgof.martingales import risk_set_sizes
from bayesgof.martingales.weighted import Departure, Martingales, OverTime, Sums, shared_tasks
from bayesgof.proportional.modes import within_risk_sets
from bayesgof.uncertainty.estimate import infinite_estimate
from bayesgof.uncertainty.residual_process import Groups, Reference, ResidualProcess, envelope_scale

_HEAVY_TIES = 0.05
_VARIANCE_RESAMPLES = 512
_TINY_SET = 5  # in risk sets this small, the jumps of grouped times bias a test more than Efron's approximation does
_SAME_FOR_ALL = ". Remove a term that is the same for everyone at risk: the baseline holds its effect"


@dataclass(frozen=True, kw_only=True, eq=False)
class PartialFit(Martingales):
    """A plain Cox or Fine-Gray model with a free baseline. The rows of its `table` may be episodes.

    Attributes
    ----------
    ties
        How they are handled: "breslow", "efron" or "grouped".
    separated
        The coefficients that the data do not bound.
    frailty_variance
        That of any fitted log frailties which the offsets hold.
    """

    table: SurvivalTable
    coef: Array
    ties: str
    separated: tuple[str, ...] = ()
    frailty_variance: float | None = None

    @classmethod
    def maximised(cls, table: SurvivalTable, ties: str) -> tuple[PartialFit, Optimum]:
        """The estimate, and where Newton's method ended for the standardised coefficients."""
        start = cls(table=table, coef=np.zeros(len(table.names)), ties=ties)
        likelihood = start.likelihood
        if start.grouped:
            require_few_steps(start.sets)
        optimum = maximise(likelihood, start.coef, axes=start.newton_axes)
        separated = separation_of(optimum, table.names).labels
        return start.moved(optimum.x).given(separated=separated, newton_axes=start.newton_axes), optimum

    def moved(self, beta: Array) -> PartialFit:
        """At other standardised coefficients."""
        other = replace(self, coef=beta / self.likelihood.scale)
        return other.given(likelihood=self.likelihood, sets=self.sets)

    def given(self, **values: Any) -> PartialFit:
        """A copy that keeps what has been computed, with some fields or cached properties given."""
        other = copy.copy(self)
        vars(other).update(values)
        return other

    @property
    def grouped(self) -> bool:
        return self.ties == "grouped"

    @property
    def has_sandwich(self) -> bool:
        return self.table.robust or self.table.subdistribution

    def risk_score(self) -> Array:
        """The linear predictor, without any frailties. Summed column by column, equal rows get exactly equal scores."""
        rows = self.table.rows
        return (rows.x * self.coef).sum(axis=1) + self.table.users.rows.offset[rows.position]

    def require_bounded(self) -> None:
        """Refuse checks built on a partial likelihood that has no maximum, unless only empty levels are the cause."""
        if not self.table.are_of_empty_levels(self.separated):
            raise infinite_estimate(self.separated, "no test is valid")

    # The likelihood.

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.table.rows, failures_first=self.grouped)

    @cached_property
    def likelihood(self) -> Any:
        """A `GroupedLikelihood` or a `PartialLikelihood`, of the standardised coefficients."""
        if self.grouped:
            return GroupedLikelihood(self.table.rows, self.sets)
        return PartialLikelihood(self.table.rows, efron=self.ties == "efron", sets=self.sets)

    @cached_property
    def state(self) -> PartialState:
        """The likelihood at the coefficients."""
        return self.likelihood.at(self.coef * self.likelihood.scale)

    @cached_property
    def breslow(self) -> PartialState:
        """The same, with Breslow's handling of ties in place of Efron's."""
        if self.ties != "efron":
            return self.state
        likelihood = PartialLikelihood(self.table.rows, sets=self.sets)
        return likelihood.at(self.coef * likelihood.scale)

    @cached_property
    def newton_axes(self) -> Array:
        """Directions in which the partial likelihood is not collinear.

        A flat likelihood at zero is no separation: the term is a function of time, which the baseline already is.
        """
        likelihood = self.likelihood.partial if self.grouped else self.likelihood
        within = within_risk_sets(likelihood)
        overall = plain_covariance(likelihood.z, likelihood.rows.weight)
        lost = [name for name, flat in zip(self.names, absorbed(within, overall), strict=True) if flat]
        if lost:
            what = lost[0] if len(lost) == 1 else f"a combination of {some(lost, 6)}"
            raise FitError(
                f"{what} is the same for everybody at risk at each event, so the baseline absorbs it; remove it, "
                "or widen its period; for an effect that changes over time write tv(x), or x:period but not x*period"
            )
        return whitening_axes(within)

    def score_residuals(self) -> tuple[Array, Array]:
        """Each row's unweighted score, and its weighted influence on the coefficients."""
        state = self.state
        scale = state.likelihood.scale
        scores = state.score_residuals()
        weighted = state.censoring_influence()
        weighted += scores * self.table.rows.weight[:, None]
        scores *= scale
        return scores, weighted @ (invert(state.information) / scale)

    # Ties and strata.

    @cached_property
    def small_strata(self) -> bool:
        return risk_set_sizes.has_small_strata(self.table, self.sets)

    @cached_property
    def heavily_tied(self) -> bool:
        """Whether ties are approximated, and the others who fail with a typical event are over 5% of those at risk."""
        if self.grouped:
            return False
        sets = self.sets
        heads = self.table.copies[self.table.rows.subject]
        shares = (sets.sum_events(heads[sets.ended]) - 1) / sets.exposure.totals(heads)
        return bool(np.average(shares, weights=sets.events) > _HEAVY_TIES)

    @cached_property
    def ignores_grouping(self) -> bool:
        """Whether the times are grouped, and this likelihood takes them for exact."""
        return not self.grouped and risk_set_sizes.is_grouped(self.table, self.breslow.likelihood, self.breslow.beta)

    @property
    def tested(self) -> PartialFit:
        """Itself; or, where ties would pass for a fault of a term, the same terms under a better likelihood.

        Taking grouped times for exact shrinks high risks most, which looks like a term of the wrong form.
        """
        return self._better or self

    @cached_property
    def _better(self) -> PartialFit | None:
        table = self.table
        if not self.names or not table.are_of_empty_levels(self.separated):
            return None
        if risk_set_sizes.has_small_strata(table, self.sets, _TINY_SET):
            return self.maximised(table, "efron")[0].given(_better=None) if self.grouped else None
        better = self.maximised(table, "grouped")[0] if self.ignores_grouping else self
        if better.grouped and len(table.strata) > 1:  # allow for the bias of estimating each jump from a few rows
            corrected = better.likelihood.corrected(better.state)
            better = replace(better).given(likelihood=better.likelihood, sets=better.sets, state=corrected)
        return None if better is self else better.given(_better=None)

    @property
    def notes_on_ties(self) -> list[str]:
        """What to tell the user, if the likelihood of the tests is not this one."""
        if self.tested.grouped and not self.grouped:
            return ["Times are heavily tied, so the terms are tested under the likelihood of grouped times."]
        if self.grouped and not self.tested.grouped:
            return ["The strata are very small, so the terms are tested under the partial likelihood."]
        return []

    # Weighted residuals.

    @property
    def expected(self) -> Array:
        return self.breslow.expected

    @property
    def ended(self) -> tuple[Array, Array]:
        sets = self.breslow.sets
        return sets.ended, np.broadcast_to(sets.count, sets.ended.shape)

    def clarity(self, columns: list[int]) -> float:
        state = self.breslow
        covariance = invert(state.information)[np.ix_(columns, columns)]
        return float(state.beta[columns] @ invert(covariance) @ state.beta[columns])

    def departure(self, columns: Array, trend: Array | None = None) -> Departure:
        return _PartialDeparture(self, columns, trend)

    def along(self, columns: list[Array]) -> tuple[Process, list[Array]]:
        return ordered_process(columns)

    def within(self, group: Array) -> Sums:
        return group_sums(group)

    def over_time(self, shaped: bool) -> OverTime:
        state = self.breslow
        if not shaped:
            return OverTime(*score_process(state), scales=state.likelihood.scale)
        process, axes, shapes = shaped_score_process(state, self.table.n_events)
        return OverTime(process, axes, state.likelihood.scale, shapes)

    @cached_property
    def frailties(self) -> FittedFrailties | None:
        """If the offsets hold frailties, what the tests must allow for."""
        return None if self.frailty_variance is None else FittedFrailties(self.breslow, self.frailty_variance)

    def default_multipliers(self, proportionality: bool = False) -> str:
        """Lin's, unless the counts alone do not carry the variance, as when they are tied and so not independent.

        In small strata a martingale residual has lost much of its variance to the baseline, so Liu's would be too few.
        """
        if self.table.robust:
            return "liu"
        if self.small_strata:
            return "lin"
        return "liu" if self.heavily_tied or (self.table.subdistribution and proportionality) else "lin"

    def engines(self, multipliers: str) -> tuple[Engine, Engine]:
        """The engine of the observed processes and that of the simulated ones."""
        self.require_bounded()
        inverse = invert(self.breslow.information)
        frailties = self.frailties if multipliers == "lin" else None
        engine = Engine(self.breslow, inverse, self.table.cluster_copies, multipliers, frailties)
        return engine.observed(), engine

    def residual_process(self, groups: Groups, options: Resampling, with_draws: bool = True) -> ResidualProcess:
        """Each group's residual after one Newton step, under Breslow's baseline. `groups` are of the user's rows."""
        groups = groups.of_episodes(self.table.rows)
        code = groups.code[None]
        n_errors = options.n_draws // 2 if with_draws else 0
        observed, engine = self.shared_engines(self.default_multipliers(), options)
        tested = observed.grid(observed.ones(), code, groups.grid)[0, 0]
        variance = np.zeros(tested.shape) if options.shaped_for is None else _process_variance(engine, groups, options)
        scale = envelope_scale(variance, options)

        def work(task: Task) -> tuple[Array, Array]:
            """The suprema, and for the first resamples the error of the expected events."""
            multipliers = engine.multipliers(task)
            paths = engine.grid(multipliers, code, groups.grid)[:, 0]
            suprema = np.abs(paths / scale).max(axis=2)
            if task.first * multipliers.shape[2] >= n_errors:
                return suprema, paths[:0]
            unfitted = engine.grid(multipliers, code, groups.grid, fitted=False)[:, 0]
            return suprema, unfitted - paths

        parts = in_threads(work, shared_tasks(engine, options), options.n_jobs, "Envelope", options.progressbar)
        suprema, errors = (np.concatenate(part) for part in zip(*parts, strict=True))
        expected = groups.observed(self.table.rows) - tested
        draws = expected + np.concatenate([errors, -errors])
        return ResidualProcess(expected, draws, tested=tested, reference=Reference(suprema[: options.size], scale))


class _PartialDeparture(Departure):
    """With U for scores, I for information, b for the fitted columns and a for the added ones, the efficient score is
    `U_a - I_ab inverse(I_bb) U_b`. Its variance is `I_aa - I_ab inverse(I_bb) I_ba`.
    """

    def __init__(self, fit: PartialFit, columns: Array, trend: Array | None) -> None:
        state = self._state = fit.breslow
        self._added = state.of_columns(columns)
        self._trend = trend
        self._cross_information = state.weighted_information(trend, self._added)
        self._projection = invert(state.information) @ self._cross_information.T

        self._deviation = self._added.deviation if trend is None else self._added.deviation * trend[:, None]
        raw_score = state.event_weight @ self._deviation
        raw_variance = self._added.weighted_information(None if trend is None else trend**2)
        variance = self._plain_variance = raw_variance - self._cross_information @ self._projection
        if fit.frailties is not None:
            shared = fit.frailties.information_with(columns, self._added.event_mean, self._trend)
            variance = variance - fit.frailties.absorbed(shared, self._projection)
        super().__init__(fit, raw_score - state.score @ self._projection, variance)

    def _by_row(self) -> Array:
        residuals = self._added.score_residuals(self._trend) - self._state.score_residuals() @ self._projection
        return self._state.rows.weight[:, None] * residuals

    def _by_unit(self, engine: Engine) -> Array:
        return engine.unit_scores(self._added, self._trend, self._cross_information)

    def _by_cluster(self) -> Array:
        copies = self.table.cluster_copies
        return self._added.cluster_scores(copies, self._trend) - self._state.cluster_scores(copies) @ self._projection

    def _seen_and_expected(self) -> tuple[float, float]:
        state = self._state
        by_event = self._deviation @ self.step - state.deviation @ (self._projection @ self.step)
        seen = state.event_weight @ by_event**2
        return seen, self.step @ self._plain_variance @ self.step


def separation_of(optimum: Optimum, names: list[str]) -> Separation:
    """That of a maximum of the partial likelihood."""
    return Separation.of_estimate(optimum, names, _SAME_FOR_ALL)


def require_few_steps(sets: RiskSets) -> None:
    limits.enforce("steps of grouped times", len(sets.times), limits.BASELINE_LEVELS, "leave ties at its default")


def _process_variance(engine: Engine, groups: Groups, options: Resampling) -> Array:
    """The variance (groups, times) of the groups' residuals, from resamples of its own."""
    seed = int(stream(options.seed, "variance").integers(2**62))
    tasks = engine.tasks(_VARIANCE_RESAMPLES, seed)
    paths = [engine.grid(engine.multipliers(task), groups.code[None], groups.grid)[:, 0] for task in tasks]
    return (np.concatenate(paths) ** 2).mean(axis=0)


def cluster_influence(table: SurvivalTable, state: PartialState, as_crr: bool = False) -> Array:
    """Each cluster's influence on the standardised coefficients."""
    return state.cluster_scores(table.cluster_copies, as_crr=as_crr) @ invert(state.information)


def cox_takes_as_grouped(table: SurvivalTable) -> bool:
    """Whether a default Cox fit of a table's terms would take its times as grouped."""
    if table.rows.has_brackets or not risk_set_sizes.has_ties(table, RiskSets(table.rows)):
        return False
    try:
        fit, _ = PartialFit.maximised(table, "efron")
    except FitError:  # the terms then say nothing
        return risk_set_sizes.has_coarse_times(table, RiskSets(table.rows))
    return fit.ignores_grouping
