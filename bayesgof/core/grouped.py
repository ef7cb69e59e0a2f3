"""The likelihood of grouped times (Prentice and Gloeckler, 1978), in time proportional to the rows.

Each distinct event time of a stratum is a *step*. A row at risk there fails with chance `1 - exp(-m)`, where its
*load* `m = H exp(x b)` is the step's jump of the baseline times the row's relative risk. A survivor adds `-m` to the
log-likelihood, so survivors enter through risk-set sums, and only the events need terms of their own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import njit

from bayesgof.core.exponential import exponentiate
from bayesgof.core.partial import PartialLikelihood, PartialState, RiskSets
from bayesgof.core.rows import Array, Rows, plain
from bayesgof.errors import FitError


def log_chance(load: Array) -> Array:
    """The log of the chance of failing in a step."""
    return np.log(-np.expm1(-np.maximum(load, 1e-300)))


class EventTerms(NamedTuple):
    """The first three derivatives of `log_chance` in the log of the load."""

    first: Array
    second: Array
    third: Array

    @classmethod
    def at(cls, load: Array) -> EventTerms:
        load = np.clip(load, 1e-150, 500.0)
        first = load / np.expm1(load)
        # For a small load, 1 - first - load would lose its digits.
        ratio = np.where(load < 1e-4, -load / 2 - load**2 / 12, 1 - first - load)
        second = first * ratio
        return cls(first, second, second * (ratio - first) - first * load)


def saturated_steps(sets: RiskSets) -> Array:
    """Marks the steps that nobody survives. Their jump has no finite estimate, and they say nothing of the terms."""
    return sets.survivors.totals(np.ones(sets.exposure.n_rows)) < 1e-9


class GroupedLikelihood:
    """The likelihood of the standardised coefficients, with each jump at its maximum given them.

    `steps` are all the steps, and `sets` those that are not `saturated`.
    """

    def __init__(self, rows: Rows, steps: RiskSets | None = None) -> None:
        self.rows = rows
        self.steps = self.sets = steps or RiskSets(rows)
        self.saturated = saturated_steps(self.steps)
        if self.saturated.all():
            raise FitError("everybody at risk fails at once, so grouped times say nothing of the hazard")
        if self.saturated.any():
            event = rows.event.copy()
            event[self.steps.ended[self.saturated[self.steps.slot]]] = False
            self.sets = RiskSets(replace(rows, event=event))
        self.partial = PartialLikelihood(rows, sets=self.sets)
        self.z, self.scale = self.partial.z, self.partial.scale
        self.event_weight = rows.weight[self.sets.ended]

    def jumps(self, relative_risk: Array) -> Array:
        """Each step's best jump: Newton's method on its log, in which the likelihood is concave."""
        sets, weight = self.sets, self.event_weight
        failing = relative_risk[sets.ended]
        surviving = sets.survivors.totals(self.rows.weight * relative_risk)
        jumps = sets.events / (surviving + sets.sum_events(weight * failing) / 2)
        for _ in range(500):
            terms = EventTerms.at(jumps[sets.slot] * failing)
            gradient = sets.sum_events(weight * terms.first) - jumps * surviving
            change = gradient / (jumps * surviving - sets.sum_events(weight * terms.second))
            jumps = jumps * np.exp(np.clip(change, -1.0, 1.0))
            if not np.abs(change).max() > 1e-8:
                break
        return jumps

    def _solved(self, beta: Array) -> tuple[float, PartialState]:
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

    def expected_information(self, state: PartialState) -> Array:
        """Fisher's information on the coefficients, from which a binomial regression takes its errors."""
        spans = self.sets.exposure.parts[0]
        design = np.column_stack([np.ones(len(self.z)), self.z])
        arrays = plain(spans.low, spans.high, state.relative_risk, state.hazard, self.rows.weight, design)
        by_row, by_step = _fisher_weights(*arrays)
        return (self.z.T * by_row) @ self.z - (by_step[:, 1:].T / by_step[:, 0]) @ by_step[:, 1:]


@njit(cache=True, nogil=True)
def _fisher_weights(
    low: Array, high: Array, relative_risk: Array, jumps: Array, weight: Array, design: Array
) -> tuple[Array, Array]:
    """`weight m^2 / (exp(m) - 1)`, summed over each row's steps, and times `design` over each step's rows."""
    by_row = np.zeros(len(low))
    by_step = np.zeros((len(jumps), design.shape[1]))
    for i in range(len(low)):
        for k in range(low[i], high[i]):
            load = min(max(jumps[k] * relative_risk[i], 1e-150), 500.0)
            information = weight[i] * load * load / np.expm1(load)
            by_row[i] += information
            for j in range(design.shape[1]):
                by_step[k, j] += information * design[i, j]
    return by_row, by_step


@njit(cache=True, nogil=True)
def add_chances(
    low: Array,
    high: Array,
    relative_risk: Array,
    jumps: Array,
    weight: Array,
    by_row: Array,
    by_step: Array,
    out: Array,
) -> None:
    """Add row i's weighted chance of failing in each step k, from `low[i]` up to `high[i]`, to
    `out[by_row[i], by_step[k]]`. The last axis of `relative_risk`, `jumps` and `out` runs over draws."""
    size = out.shape[2]
    lasting = np.empty(size)
    powers = np.empty(size, np.int64)
    scales = powers.view(np.float64)
    for i in range(len(low)):
        risk = relative_risk[i]
        for k in range(low[i], high[i]):
            jump, total = jumps[k], out[by_row[i], by_step[k]]
            for d in range(size):
                lasting[d] = -jump[d] * risk[d]
            exponentiate(lasting, powers, scales)
            for d in range(size):
                total[d] += weight[i] * (1.0 - lasting[d])
