"""The likelihood of grouped times (Prentice and Gloeckler, 1978), in time proportional to the rows.

Each distinct event time of a stratum is a *step*. A row at risk there fails with chance `1 - exp(-m)`, where its
*load* `m = H exp(x b)` is the step's jump of the baseline times the row's relative risk. A survivor adds `-m` to the
log-likelihood, so survivors enter through risk-set sums, and only the events need terms of their own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesgof.core.compiling import kernel
from bayesgof.core.hazard import log_chance
from bayesgof.core.partial_likelihood import PartialLikelihood, PartialState
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows, plain
from bayesgof.core.vector_math import exponentiate
from bayesgof.errors import FitError


class EventTerms(NamedTuple):
    """The first three derivatives of `log_chance` in the log of the load."""

    first: Array
    second: Array
    third: Array

    @classmethod
    def at(cls, load: Array) -> EventTerms:
        load = np.clip(load, 1e-150, 500.0)
        first = load / np.expm1(load)
        # `ratio` is second / first. For a small load, 1 - first - load would lose its digits, so a series is used.
        ratio = np.where(load < 1e-4, -load / 2 - load**2 / 12, 1 - first - load)
        second = first * ratio
        third = second * (ratio - first) - first * load
        return cls(first=first, second=second, third=third)


class Corrections(NamedTuple):
    """Two routes to the modified profile likelihood, to first order in the coefficients.

    `score` is added to the profile likelihood's score. `prior_slope` is added to the slope of a log prior that is
    flat in the log jumps: it is that of the log of their Fisher information, as they follow the coefficients.
    """

    score: Array
    prior_slope: Array


class _FisherSums(NamedTuple):
    """Sums of a row's Fisher information in a step, which is `weight m ratio` with `ratio = m / (exp(m) - 1)`.

    The last three are (steps, 1 + p). They sum over each step's rows, with each multiplied by one and then by `z`.
    """

    by_row: Array  # (rows,): the information summed over the row's steps
    information: Array
    times_load: Array  # the information times m
    times_ratio: Array  # the information times ratio


def saturated_steps(sets: RiskSets) -> Array:
    """Marks the steps that nobody survives. Their jump has no finite estimate, and they say nothing of the terms."""
    return sets.survivors.totals(np.ones(sets.exposure.n_rows)) < 1e-9


class GroupedLikelihood:
    """The likelihood of the standardised coefficients, with each jump at its maximum given them.

    `steps` holds all the steps, and `saturated` marks those that nobody survives. `sets` holds the other steps, and
    `fitted_rows` are the rows with the events of the saturated steps turned into censorings.
    """

    def __init__(self, rows: Rows, steps: RiskSets | None = None) -> None:
        if steps is None or steps.curve is not None:  # a censoring curve must be built with failures first
            steps = RiskSets(rows, failures_first=True)
        self.rows = self.fitted_rows = rows
        self.steps = self.sets = steps
        self.saturated = saturated_steps(self.steps)
        if self.saturated.all():
            raise FitError("everybody at risk fails at once, so grouped times say nothing of the hazard")
        if self.saturated.any():
            event = rows.event.copy()
            in_saturated_step = self.saturated[steps.slot]
            event[steps.ended[in_saturated_step]] = False
            self.fitted_rows = rows.observed(event=event)
            self.sets = RiskSets(self.fitted_rows, failures_first=True)
        self.partial = PartialLikelihood(rows, sets=self.sets)
        self.z = self.partial.z
        self.centre = self.partial.centre
        self.scale = self.partial.scale
        self.event_weight = rows.weight[self.sets.ended]

    def jumps(self, relative_risk: Array) -> Array:
        """Each step's best jump: Newton's method on its log, in which the likelihood is concave."""
        sets = self.sets
        weight = self.event_weight
        failing = relative_risk[sets.ended]
        surviving = sets.survivors.totals(self.rows.weight * relative_risk)
        # Start from the actuarial estimate, in which those who fail are at risk for half the step.
        jumps = sets.events / (surviving + sets.sum_events(weight * failing) / 2)
        for _ in range(500):
            terms = EventTerms.at(jumps[sets.slot] * failing)
            gradient = sets.sum_events(weight * terms.first) - jumps * surviving
            information = jumps * surviving - sets.sum_events(weight * terms.second)
            change = gradient / information
            jumps = jumps * np.exp(np.clip(change, -1.0, 1.0))
            if not np.abs(change).max() > 1e-8:
                break
        return jumps

    def _solved(self, beta: Array) -> tuple[float, PartialState]:
        """The profile log-likelihood at `beta`, and the state that `at` describes."""
        sets = self.sets
        eta = self.z @ beta + self.rows.offset
        relative_risk = np.exp(eta - eta.max())
        jumps = self.jumps(relative_risk)
        load = np.maximum(jumps[sets.slot] * relative_risk[sets.ended], 1e-150)
        surviving = sets.survivors.totals(self.rows.weight * relative_risk)
        value = self.event_weight @ log_chance(load) - jumps @ surviving
        terms = EventTerms.at(load)
        working = sets.discounted(self.rows.weight, count=terms.first - terms.second, presence=-terms.second / load)
        return float(value), self.partial.on(working).at(beta)

    def at(self, beta: Array) -> PartialState:
        """Breslow's likelihood with the same jumps, residuals, score and observed information.

        To second order, an event is a Poisson count of `first - second` with exposure `-second / load`. For a small
        load that is one event, at risk for half the step. So everything built on risk sets serves grouped times too.
        """
        return self._solved(beta)[1]

    def __call__(self, beta: Array) -> tuple[float, Array, Array]:
        """Value, gradient and observed information, for the Newton solver."""
        value, state = self._solved(beta)
        return value, state.score, state.information

    def _fisher_sums(self, state: PartialState) -> _FisherSums:
        spans = self.sets.exposure.parts[0]
        design = np.column_stack([np.ones(len(self.z)), self.z])
        arrays = plain(spans.low, spans.high, state.relative_risk, state.hazard, self.rows.weight, design)
        by_row, by_step = _sum_information(*arrays)
        return _FisherSums(by_row=by_row, information=by_step[0], times_load=by_step[1], times_ratio=by_step[2])

    def expected_information(self, state: PartialState) -> Array:
        """Fisher's information (p, p) on the coefficients, from which a binomial regression takes its errors."""
        sums = self._fisher_sums(state)
        on_coefficients = (self.z.T * sums.by_row) @ self.z
        on_jumps = sums.information[:, 0]
        cross = sums.information[:, 1:]
        return on_coefficients - (cross.T / on_jumps) @ cross

    def corrections(self, state: PartialState) -> Corrections:
        """The terms that undo the bias that comes of estimating a jump from each step's few rows."""
        sums = self._fisher_sums(state)
        total = sums.information[:, :1]
        mean = sums.information[:, 1:] / total

        def covariance_with_z(moments: Array) -> Array:
            """The covariance within a step, with rows weighted by their information, summed over the steps."""
            return ((moments[:, 1:] - moments[:, :1] * mean) / total).sum(axis=0)

        return Corrections(
            score=-covariance_with_z(sums.times_load) / 2,
            prior_slope=-covariance_with_z(sums.times_load + sums.times_ratio),
        )

    def corrected(self, state: PartialState) -> PartialState:
        """The state with the correction of the score shared out among the events, so that every process has it."""
        sets = self.sets
        sums = self._fisher_sums(state)
        step_information = sums.information[sets.slot, 0]
        mean_load = sums.times_load[sets.slot, 0] / step_information
        load = np.clip(state.hazard[sets.slot] * state.relative_risk[sets.ended], 1e-150, 500.0)
        terms = EventTerms.at(load)
        # Dividing by its chance of failing lets each event stand for the rows like it that survived.
        own_information = load * terms.first / -np.expm1(-load)
        change = -own_information * (load - mean_load) / step_information / 2
        count = terms.first - terms.second
        corrected_count = np.maximum(count + change, count / 10)
        working = sets.discounted(self.rows.weight, count=corrected_count, presence=-terms.second / load)
        return self.partial.on(working).at(state.beta)


@kernel
def _sum_information(
    low: Array, high: Array, relative_risk: Array, jumps: Array, weight: Array, design: Array
) -> tuple[Array, Array]:
    """The arrays of `_FisherSums`: the first, and the other three stacked as (3, steps, columns of `design`)."""
    by_row = np.zeros(len(low))
    by_step = np.zeros((3, len(jumps), design.shape[1]))
    for i in range(len(low)):
        for k in range(low[i], high[i]):
            load = min(max(jumps[k] * relative_risk[i], 1e-150), 500.0)
            ratio = load / np.expm1(load)
            information = weight[i] * load * ratio
            by_row[i] += information
            for j in range(design.shape[1]):
                term = information * design[i, j]
                by_step[0, k, j] += term
                by_step[1, k, j] += term * load
                by_step[2, k, j] += term * ratio
    return by_row, by_step


@kernel
def add_chances(
    row: Array, low: Array, high: Array, factor: Array, width: Array, relative_risk: Array, jumps: Array,
    by_row: Array, by_step: Array, out: Array,
) -> None:  # fmt: skip
    """Add up the chances of failing, `1 - exp(-jump risk)`, within groups of rows and groups of steps.

    For each span s of row i and each of its steps k, `factor[s] width[k]` times the chance is added to
    `out[by_row[i], by_step[k]]`. The last axis of `relative_risk`, `jumps` and `out` runs over draws.
    """
    n_draws = out.shape[2]
    survival = np.empty(n_draws)
    powers = np.empty(n_draws, np.int64)
    scales = powers.view(np.float64)
    for s in range(len(row)):
        risk = relative_risk[row[s]]
        for k in range(low[s], high[s]):
            jump = jumps[k]
            total = out[by_row[row[s]], by_step[k]]
            weight = factor[s] * width[k]
            for d in range(n_draws):
                survival[d] = -jump[d] * risk[d]
            exponentiate(survival, powers, scales)
            for d in range(n_draws):
                total[d] += weight * (1.0 - survival[d])
