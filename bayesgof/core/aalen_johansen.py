"""Aalen and Johansen's (1978) estimate of the chance of each state. With two states it is Kaplan and Meier's."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayesgof.core.life_tables import life_table, step_at
from bayesgof.core.rows import Array, Rows, sum_by

STAYS = -1  # the target of a row that ends in no transition


@dataclass(frozen=True, eq=False)
class AalenJohansen:
    """Each of the `rows` is spent in the state `origin`, and ends by entering its `target`.

    Attributes
    ----------
    times : array (T,)
        Those of the transitions.
    at_risk : array (T, states)
    steps : array (T, states, states)
        The share of those at risk in each state who are in each state just afterwards.
    is_first : array (rows,)
        Marks the rows that give the shares at the start.
    chances : array (1 + T, states)
        Those shares, and the estimate after each time.
    """

    rows: Rows
    origin: Array
    target: Array
    times: Array
    at_risk: Array
    steps: Array
    is_first: Array
    chances: Array

    @classmethod
    def of(cls, rows: Rows, origin: Array, target: Array, n_states: int) -> AalenJohansen:
        times = np.unique(rows.stop[target != STAYS])
        at_risk = np.zeros((len(times), n_states))
        steps = np.tile(np.eye(n_states), (len(times), 1, 1))
        for state in np.unique(origin):
            own, entered = rows.take(origin == state), target[origin == state]
            at_risk[:, state] = life_table(own.observed(event=entered != STAYS), times).at_risk
            for other in np.unique(entered[entered != STAYS]):
                hazard = life_table(own.observed(event=entered == other), times).hazard
                steps[:, state, other] = hazard
                steps[:, state, state] -= hazard
        steps[steps < 1e-12] = 0.0  # when all leave, rounding must not keep some

        is_first = _at_start(rows, times)
        chances = np.empty((1 + len(times), n_states))
        chances[0] = np.bincount(origin, rows.weight * is_first, n_states) / (rows.weight @ is_first)
        for k, step in enumerate(steps):
            chances[k + 1] = chances[k] @ step
        return cls(rows, origin, target, times, at_risk, steps, is_first, chances)

    @classmethod
    def of_causes(cls, rows: Rows) -> AalenJohansen:
        """The states are that of no event, the event, and any competing one."""
        target = np.select([rows.event, rows.competing], [1, 2], STAYS)
        return cls.of(rows, np.zeros(len(rows), dtype=np.int64), target, 3)

    @property
    def start(self) -> float:
        return float(self.rows.start.min())

    def at(self, times: Array) -> Array:
        """The estimate (times, states)."""
        return self.chances[np.searchsorted(self.times, times, side="right")]

    def areas(self, time: float) -> Array:
        """The mean time (states,) in each state, from the start up to a `time`."""
        return np.diff(np.minimum([self.start, *self.times, np.inf], time)) @ self.chances

    def carried(self, change: Array, time: float, later: Array) -> Array:
        """What becomes (times, states) of a `change` (states,) at a `time`, by some increasing `later` times."""
        edges = np.searchsorted(self.times, np.append(time, later), side="right")
        results = []
        for low, high in pairwise(edges):
            change = change @ _product(self.steps[low:high])
            results.append(change)
        return np.array(results)

    def greenwood(self, times: Array) -> Array:
        """As `variances`, for a first state that all start in and none come back to, and for independent subjects."""
        leaving = 1 - self.steps[:, 0, 0]
        left = self.at_risk[:, 0] * (1 - leaving)
        terms = np.divide(leaving, left, out=np.zeros(len(left)), where=left > 0)
        areas = np.cumsum(np.diff([self.start, *self.times]) * self.chances[:-1, 0])
        of_one, of_areas, of_squares = step_at(self.times, np.cumsum(terms * areas ** np.c_[:3], axis=1), times)

        chance = self.at(times)[:, 0]
        since_last = times - step_at(self.times, self.times, times, initial=self.start)
        whole = step_at(self.times, areas, times) + chance * since_last
        return np.array([chance**2 * of_one, np.maximum(whole**2 * of_one - 2 * whole * of_areas + of_squares, 0.0)])

    def variances(self, times: Array, copies: Array) -> Array:
        """Those (2, times, states) of the estimate and its `areas` at increasing times, with `copies` of clusters.

        This is the infinitesimal jackknife. Each cluster's influence is carried from one of the times to the next.
        """
        rows, n_states = self.rows, self.chances.shape[1]
        clusters, cluster = np.unique(rows.cluster, return_inverse=True)
        weight = (rows.weight / np.sqrt(copies[rows.cluster]))[:, None]
        leave = np.searchsorted(self.times, rows.stop, side="right")
        enter = np.searchsorted(self.times, rows.start, side="right") if rows.has_entry else np.zeros_like(leave)

        at_start = (np.eye(n_states)[self.origin] - self.chances[0]) * self.is_first[:, None] * weight
        influence = np.zeros((len(clusters), 2 * n_states))  # on the estimate, and then on its areas
        influence[:, :n_states] = sum_by(cluster, at_start / (rows.weight @ self.is_first), len(clusters))

        variances = np.empty((len(times), 2 * n_states))
        low, before = 0, self.start
        for k, time in enumerate(times):
            high = int(np.searchsorted(self.times, time, side="right"))
            carried = self._carried(low, high, before, time)
            influence = influence[:, :n_states] @ carried[0] + influence * (np.arange(2 * n_states) >= n_states)

            own = np.flatnonzero((enter < high) & (leave > low))
            added = self._added(own, np.maximum(enter[own], low), leave[own], low, carried[1:])
            influence += sum_by(cluster[own], added * weight[own], len(clusters))
            variances[k] = np.einsum("cs,cs->s", influence, influence)
            low, before = high, time
        return np.array(np.split(variances, 2, axis=1))

    def _carried(self, low: int, high: int, before: float, time: float) -> Array:
        """What a unit in each state adds to the estimate and its areas at a `time`: (1 + steps, states, 2 states).

        The unit is there `before` the steps from `low` up to `high`, or just after each of them.
        """
        identity = np.eye(self.chances.shape[1])
        waits = np.diff([before, *self.times[low:high], time])[:, None, None] * np.hstack([0 * identity, identity])
        carried = waits.copy()
        carried[-1] += np.hstack([identity, 0 * identity])
        for j in range(high - low - 1, -1, -1):
            carried[j] += self.steps[low + j] @ carried[j + 1]
        return carried

    def _added(self, own: Array, enter: Array, leave: Array, low: int, carried: Array) -> Array:
        """The unweighted influence of some rows through the steps from `low` on that are `carried`."""
        some = slice(low, low + len(carried))
        at_risk = self.at_risk[some]
        share = np.divide(self.chances[some], at_risk, out=np.zeros(at_risk.shape), where=at_risk > 0)[:, :, None]
        expected = np.cumsum(share * (self.steps[some] @ carried - carried), axis=0)
        expected = np.pad(expected, ((1, 0), (0, 0), (0, 0)))

        origin, target = self.origin[own], self.target[own]
        added = expected[enter - low, origin] - expected[np.minimum(leave, some.stop) - low, origin]
        moves = (target != STAYS) & (leave <= some.stop)
        step, left, entered = leave[moves] - 1 - low, origin[moves], target[moves]
        added[moves] += share[step, left] * (carried[step, entered] - carried[step, left])
        return added


def _product(steps: Array) -> Array:
    """That of some square matrices in their order, taken in pairs."""
    identity = np.eye(steps.shape[1])[None]
    while len(steps) > 1:
        steps = np.concatenate([steps, identity[: len(steps) % 2]])
        steps = steps[::2] @ steps[1::2]
    return np.concatenate([steps, identity])[0]


def _at_start(rows: Rows, times: Array) -> Array:
    """The subjects' first rows; or if those begin at several times, the rows at risk of the first transition."""
    first = rows.first_of_subjects().start
    if np.ptp(first) == 0 or not len(times):
        return np.asarray(rows.start == first.min())
    return np.asarray((rows.start < times[0]) & (times[0] <= rows.stop))
