"""The partial likelihood of Cox, and of Fine and Gray when rows have competing events."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesgof.core.life_tables import CensoringCurve, censoring_groups
from bayesgof.core.risk_sets import RiskSets, tail_spans
from bayesgof.core.rows import Array, Rows, standardise, sum_by, sum_runs, weighted_products

__all__ = ["PartialLikelihood", "PartialState", "RiskSets", "tail_spans"]

# The attributes of a state that follow from its risks alone.
_OF_RISKS = (
    "sets",
    "eta",
    "relative_risk",
    "risk",
    "risk_total",
    "event_total",
    "event_hazard",
    "event_weight",
    "expected",
)


class Ties(NamedTuple):
    """The places of the `events` that are tied; and for each, how many its slot has, and the part of them `gone`."""

    events: Array
    size: Array
    gone: Array

    @classmethod
    def of(cls, sets: RiskSets) -> Ties:
        n_tied = sets.n_tied()
        events = np.flatnonzero(n_tied > 1)
        return cls(events, n_tied[events], sets.efron_fractions()[events])

    def sums(self, values: Array) -> Array:
        """For each tied event, the sum of `values` (tied events, ...) over its slot."""
        first = np.flatnonzero(self.gone == 0)
        return np.repeat(sum_runs(values, first), self.size[first], axis=0)


class PartialLikelihood:
    """The partial likelihood as a function of the coefficients of the standardised columns `z` (rows, p).

    Under Efron's approximation, the k-th of d tied events sees the part `k / d` of the tied rows gone from its risk
    set. Under Breslow's, none is gone. Under both, an event's `share` is the mean weight of those tied with it.
    A state lists its events as `event_sets` does, which under Efron's approximation repeats those of counted rows.
    """

    def __init__(self, rows: Rows, efron: bool = False, sets: RiskSets | None = None) -> None:
        sets = sets or RiskSets(rows)
        self.rows = rows
        self.sets = sets
        self.z, self.centre, self.scale = standardise(rows.x, rows.weight)
        self.event_sets = sets = sets.of_copies(rows) if efron else sets
        n_tied = sets.n_tied()
        self.efron = efron and bool(n_tied.max() > 1)
        self.share = sets.events[sets.slot] / n_tied

    @cached_property
    def ties(self) -> Ties:
        return Ties.of(self.event_sets)

    def on(self, sets: RiskSets) -> PartialLikelihood:
        """Breslow's likelihood of the same rows over `sets`, which hold the same events."""
        other = copy(self)
        other.sets = other.event_sets = sets
        other.efron = False
        other.share = sets.events[sets.slot] / sets.n_tied()
        return other

    def at(self, beta: Array) -> PartialState:
        """The sums and residuals at `beta` (p,)."""
        return PartialState(self, beta)

    def __call__(self, beta: Array) -> tuple[float, Array, Array]:
        """Value, gradient and information, for the Newton solver."""
        state = self.at(beta)
        return state.log_likelihood, state.score, state.information


class PartialState:
    """Everything that follows from one value of the coefficients. Arrays are on the standardised scale.

    Attributes
    ----------
    eta, relative_risk, risk : array (rows,)
        The linear predictor less its largest value `shift`; its exponential; and that times the row's weight.
    risk_total : array (slots,)
        The total of `risk` over each risk set, often written S0.
    event_total, event_mean, event_hazard : array (events,), (events, p) and (events,)
        For each event in the order of `sets.ended`: S0, the mean S1 / S0 of `z`, and its part of the baseline's jump.
        Tied events differ in these only under Efron's approximation.
    """

    def __init__(self, likelihood: PartialLikelihood, beta: Array) -> None:
        sets = likelihood.event_sets
        self.likelihood = likelihood
        self.beta = beta
        self.rows = likelihood.rows
        self.sets = sets
        self.z = likelihood.z

        eta = self.z @ beta + self.rows.offset
        self.shift = float(eta.max())
        self.eta = eta - self.shift
        self.relative_risk = np.exp(self.eta)
        self.risk = self.rows.weight * self.relative_risk

        self.risk_total, self.event_total = self._totals(self.risk)
        self.event_mean = self._event_mean(self.z)
        self.event_hazard = likelihood.share / self.event_total

    def _totals(self, values: Array) -> tuple[Array, Array]:
        """The sums of `values` (rows, ...) over the risk set of each slot, and over what each event sees of it."""
        sets = self.sets
        by_slot = sets.exposure.totals(values)
        by_event = sets.by_event(by_slot)
        if self.likelihood.efron:
            ties = self.likelihood.ties
            of_tied = ties.sums((values[sets.ended[ties.events]].T * sets.count[ties.events]).T)
            by_event[ties.events] -= (of_tied.T * ties.gone).T
        return by_slot, by_event

    def _event_mean(self, columns: Array) -> Array:
        _, sums = self._totals(self.risk[:, None] * columns)
        sums /= self.event_total[:, None]
        return sums

    def of_columns(self, columns: Array) -> PartialState:
        """The state with the same risks for other `columns` (rows, k), whose coefficients are zero."""
        likelihood = copy(self.likelihood)
        likelihood.rows = replace(self.rows, x=columns, offset=self.eta)
        likelihood.z = columns
        likelihood.centre = np.zeros(columns.shape[1])
        likelihood.scale = np.ones(columns.shape[1])

        other = object.__new__(PartialState)
        vars(other).update({name: getattr(self, name) for name in _OF_RISKS})
        other.likelihood = likelihood
        other.rows = likelihood.rows
        other.z = columns
        other.beta = np.zeros(columns.shape[1])
        other.shift = 0.0
        other.event_mean = self._event_mean(columns)
        return other

    def _moments(self) -> Array:
        """Each row's terms of S0 and S1: (rows, 1 + p)."""
        return np.column_stack([self.risk, self.risk[:, None] * self.z])

    @cached_property
    def event_weight(self) -> Array:
        """How much each event counts in all, in the order of `sets.ended`."""
        return self.rows.weight[self.sets.ended] * self.sets.count

    @cached_property
    def log_likelihood(self) -> float:
        """The weighted sum over events of `eta - log S0`."""
        return float(self.event_weight @ self.eta[self.sets.ended] - self.likelihood.share @ np.log(self.event_total))

    @cached_property
    def hazard(self) -> Array:
        """The baseline's jump in each slot, for a relative risk of one."""
        return self.sets.sum_events(self.event_hazard)

    @cached_property
    def mean(self) -> Array:
        """The risk-weighted mean of `z` in each slot."""
        sets = self.sets
        if len(sets.first) == len(sets.slot):
            return self.event_mean
        mean = self.event_mean.take(sets.first, axis=0)
        if self.likelihood.efron:  # only then do tied events differ
            ties = self.likelihood.ties
            mean[sets.slot[ties.events]] = ties.sums(self.event_mean[ties.events]) / ties.size[:, None]
        return mean

    @cached_property
    def deviation(self) -> Array:
        """Each event's `z` less the mean of those at risk, in the order of `sets.ended`."""
        deviation = self.z.take(self.sets.ended, axis=0)
        deviation -= self.sets.by_event(self.mean)
        return deviation

    @property
    def schoenfeld(self) -> Array:
        """Unweighted Schoenfeld residuals, in the same order."""
        return self.deviation * self.sets.count[:, None]

    @cached_property
    def score(self) -> Array:
        """The gradient (p,) of the log-likelihood."""
        return self.event_weight @ self.deviation

    def integrate(self, values: Array) -> Array:
        """For each row, the sum of `values` (events, k) times the hazard jumps it was exposed to."""
        sets = self.sets
        jumps = self.event_hazard[:, None] * values
        total = sets.exposure.integrate(sets.sum_events(jumps))
        if self.likelihood.efron:
            ties = self.likelihood.ties
            total[sets.ended[ties.events]] -= ties.sums(ties.gone[:, None] * jumps[ties.events])
        return total

    @cached_property
    def expected(self) -> Array:
        """Each row's cumulative intensity, unweighted."""
        return self.relative_risk * self.integrate(np.ones((len(self.event_hazard), 1)))[:, 0]

    @cached_property
    def information(self) -> Array:
        """The observed information (p, p)."""
        return self.weighted_information()

    def weighted_information(self, g: Array | None = None, other: PartialState | None = None) -> Array:
        """The information with each event's term multiplied by `g` (events,), if that is given.

        It is the sum over events of `S2 / S0 - mean mean'`, with the first term gathered by row. With an `other` state
        that has the same risks, it is what that one's columns share with ours: (k, p).
        """
        other = other or self
        by_row = self.rows.weight * self.expected if g is None else self.risk * self.integrate(g[:, None])[:, 0]
        by_event = self.likelihood.share if g is None else self.likelihood.share * g
        return weighted_products(other.z, by_row, self.z) - weighted_products(
            other.event_mean, by_event, self.event_mean
        )

    def score_residuals(self, g: Array | None = None) -> Array:
        """Unweighted score residuals (rows, p), with each event's term multiplied by `g` if given."""
        g = np.ones((len(self.event_hazard), 1)) if g is None else g[:, None]
        # A residual is the integral of `g (z - mean)` against the row's events less its compensator. A counted
        # row is listed once for each of its events, but an assignment takes only one of those.
        residuals = self.integrate(g * self.event_mean)
        residuals -= self.z * self.integrate(g)
        residuals *= self.relative_risk[:, None]
        residuals[self.sets.ended] += self.deviation * (g * (self.sets.count * self.sets.n_listed)[:, None])
        return residuals

    @cached_property
    def competing_drift(self) -> list[Array]:
        """For each censoring group, its tail's part (slots, p) of the score's compensator."""
        moments = self._moments()
        totals = [tail.totals(moments) for tail in self.sets.tails]
        return [self.hazard[:, None] * (total[:, 1:] - self.mean * total[:, :1]) for total in totals]

    def censoring_influence(self, compensated: bool = True, g: Array | None = None, as_crr: bool = False) -> Array:
        """How each row moves the score (rows, p) through the estimated censoring weights (Fine and Gray's psi).

        Each event's term is multiplied by `g` if given, which must be the same for tied events. With `as_crr`, a
        censoring group's curve acts only through that group's own events, as in the variance of R's `crr`.
        """
        sets, curve = self.sets, self.sets.curve
        if curve is None or not curve.counts.any():
            return np.zeros(self.z.shape)
        slot_weight = np.ones((len(self.hazard), 1)) if g is None else g[sets.first, None]
        event_group = censoring_groups(self.rows)[sets.ended]
        exit_step = curve.reached_by(self.rows)

        # psi is the integral of `q(u) / (number at risk at u)` against the row's censoring martingale.
        jump = np.zeros((len(curve.times), self.z.shape[1]))
        compensator = np.zeros_like(jump)
        for group in range(curve.n_groups):
            weight = slot_weight
            if as_crr:
                own_share = sets.sum_events((event_group == group).astype(float)) / np.bincount(sets.slot)
                weight = slot_weight * own_share[:, None]
            own = curve.steps(group)
            jump[own] = self._score_beyond(curve, group, weight, exit_step) / curve.at_risk[own, None]
            censoring_hazard = curve.counts[own] / curve.at_risk[own]
            compensator[own] = np.cumsum(jump[own] * censoring_hazard[:, None], axis=0)
        influence = jump[exit_step] * curve.censored[:, None]
        return influence - compensator[exit_step] * self.rows.exits[:, None] if compensated else influence

    def _score_beyond(self, curve: CensoringCurve, group: int, weight: Array, exit_step: Array) -> Array:
        """Fine and Gray's q(u) at each step u of one group's curve, (steps, p), with a `weight` (slots, 1) on slots.

        It sums the score's compensator over the rows that left before u and the slots from u on. That is the sum over
        all the group's tails from u on, less the whole tails of the rows that left at u or later.
        """
        n_steps = len(curve.times)
        by_slot = weight * self.competing_drift[group]
        jumps = self.hazard[:, None] * np.column_stack([weight, weight * self.mean])
        integrals = self.sets.tails[group].integrate(jumps)
        by_row = self.risk[:, None] * (self.z * integrals[:, :1] - integrals[:, 1:])
        changes = sum_by(curve.reached(self.sets.times, group), by_slot, n_steps) - sum_by(exit_step, by_row, n_steps)
        return np.cumsum(changes[curve.steps(group)][::-1], axis=0)[::-1]

    def cluster_scores(self, copies: Array, g: Array | None = None, as_crr: bool = False) -> Array:
        """Independent terms (clusters, p) whose squares add up to the sandwich variance of the score."""
        by_row = self.rows.weight[:, None] * self.score_residuals(g) + self.censoring_influence(g=g, as_crr=as_crr)
        return self.rows.by_cluster(by_row) / np.sqrt(copies)[:, None]

    @cached_property
    def information_path(self) -> tuple[Array, Array]:
        """The distinct event times, and the diagonal of the information gathered at each (times, p)."""
        mean_square = self.sets.exposure.totals(self.risk[:, None] * self.z**2) / self.risk_total[:, None]
        variance = np.maximum(mean_square - self.mean**2, 0.0)
        variance[variance < 1e-12 * mean_square] = 0.0  # a risk set whose members agree carries no information
        times, time_of_slot = np.unique(self.sets.times, return_inverse=True)
        return times, sum_by(time_of_slot, self.sets.events[:, None] * variance, len(times))
