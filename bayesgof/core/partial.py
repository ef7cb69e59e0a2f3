"""The partial likelihood of Cox, and of Fine and Gray when rows have competing events."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from bayesgof.core.estimators import CensoringCurve, censoring_groups
from bayesgof.core.rows import Array, Rows, standardise, sum_by, sum_runs
from bayesgof.core.spans import Exposure, Spans, search_strata, separate_runs, stratum_openings


def tail_spans(curve: CensoringCurve, rows: Rows, spans: Spans, times: Array, edges: Array) -> list[Spans]:
    """For each censoring group, how rows that another cause ended stay on over the `times` after their own `spans`."""
    tails = []
    for group, own in enumerate(curve.competing_rows(rows)):
        end, zero = edges[rows.stratum[own] + 1], np.zeros(len(own))
        factor = 1 / curve.before(rows.stop[own], group)
        tails.append(Spans(own, spans.high[own], end, zero, zero, factor, curve.before(times, group), spans.opens))
    return tails


class RiskSets:
    """Who is at risk at each distinct event time of each stratum (a *slot*).

    `ended` lists the event rows in slot order, `slot` gives each one's slot and `first` each slot's first.
    `count` is how much each of those events counts, beside its weight. The first part of `exposure` has a span for
    each row; with competing events, each censoring group adds a part, the *tail* of its rows that are kept on.
    """

    def __init__(self, rows: Rows, failures_first: bool = False) -> None:
        ended = np.flatnonzero(rows.event)
        self.ended = ended[np.lexsort((rows.stop[ended], rows.stratum[ended]))]
        times, strata = rows.stop[self.ended], rows.stratum[self.ended]
        fresh = np.append(True, (times[1:] != times[:-1]) | (strata[1:] != strata[:-1]))
        self.first, self.slot = np.flatnonzero(fresh), np.cumsum(fresh) - 1
        self.times, self.stratum = times[fresh], strata[fresh]
        self.edges = np.searchsorted(self.stratum, np.arange(rows.stratum.max() + 2))
        self.count = np.ones(len(self.ended))
        self.events = self.sum_events(rows.weight[self.ended])

        opens, size = stratum_openings(self.edges), len(self.times)
        high = search_strata(self.times, self.edges, rows.stratum, rows.stop, inclusive=True)
        low = self.edges[rows.stratum]
        if rows.has_entry:
            low = search_strata(self.times, self.edges, rows.stratum, rows.start, inclusive=True)
            opens = separate_runs(opens, low, high - 1)
        zero = np.zeros(len(rows))
        parts = [Spans(np.arange(len(rows)), low, high, zero, zero, zero + 1, np.ones(size), opens)]
        self.curve = CensoringCurve(rows, failures_first) if rows.competing.any() else None
        if self.curve is not None:
            parts += tail_spans(self.curve, rows, parts[0], self.times, self.edges)
        self.exposure = Exposure(tuple(parts), len(rows))

    def sum_events(self, values: Array) -> Array:
        """Sum values of the event rows (in the order of `ended`) within slots."""
        return sum_runs(values, self.first)

    @property
    def tails(self) -> list[Exposure]:
        """For each censoring group, the exposure of rows kept on after a competing event."""
        return [Exposure((part,), self.exposure.n_rows) for part in self.exposure.parts[1:]]

    @cached_property
    def survivors(self) -> Exposure:
        """The exposure with each event's row left out of its own slot."""
        spans, *tails = self.exposure.parts
        high = spans.high.copy()
        high[self.ended] -= 1
        return Exposure((spans._replace(high=high), *tails), self.exposure.n_rows)

    def discounted(self, weight: Array, count: Array, presence: Array) -> RiskSets:
        """Risk sets in which each event counts `count`, and its row is only `presence` at risk in its own slot."""
        spans, *tails = self.survivors.parts
        zero = np.zeros(len(self.ended))
        added = self.ended, self.slot, self.slot + 1, zero, zero, presence
        joined = Spans._make([*map(np.append, spans[:6], added), spans.width, spans.opens])
        sets = copy(self)
        sets.count = count
        sets.events = self.sum_events(weight[self.ended] * count)
        sets.exposure = Exposure((joined, *tails), self.exposure.n_rows)
        return sets

    def efron_cells(self) -> tuple[Exposure, Array]:
        """Efron's approximation as a cell for each event: its exposure and its share of the tied events' weight."""
        tied = np.bincount(self.slot)[self.slot]
        cell = np.append(self.first, len(self.ended))  # the first cell of each slot
        parts = []
        for part in self.exposure.parts:
            opens = np.zeros(len(self.ended) + 1, dtype=bool)
            opens[cell] = part.opens
            parts.append(
                part._replace(low=cell[part.low], high=cell[part.high], width=part.width[self.slot], opens=opens)
            )
        own = np.flatnonzero(tied > 1)
        if len(own):  # the k-th of d tied events sees k / d of the tied rows gone
            gone = (np.arange(len(tied)) - self.first[self.slot]) / tied
            slot = self.slot[own]
            zero = np.zeros(len(own))
            parts.append(
                Spans(self.ended[own], cell[slot], cell[slot + 1], zero, zero, zero + 1, -gone, stratum_openings(cell))
            )
        return Exposure(tuple(parts), self.exposure.n_rows), self.events[self.slot] / tied


class PartialLikelihood:
    """The partial likelihood as a function of the coefficients of the standardised columns `z`."""

    def __init__(self, rows: Rows, efron: bool = False, sets: RiskSets | None = None) -> None:
        self.rows, self.sets = rows, sets or RiskSets(rows)
        self.z, self.centre, self.scale = standardise(rows.x, rows.weight)
        sets = self.sets
        tied = np.bincount(sets.slot)[sets.slot]
        self.efron = efron and bool(tied.max() > 1)
        # Efron: the k-th of d tied events sees k/d of the tied rows gone, and carries their mean weight.
        self.gone = (np.arange(len(tied)) - sets.first[sets.slot]) / tied * self.efron
        self.share = sets.events[sets.slot] / tied

    def on(self, sets: RiskSets) -> PartialLikelihood:
        """Breslow's likelihood of the same rows over `sets`, which hold the same events."""
        other = copy(self)
        other.sets = sets
        other.efron = False
        other.share = (sets.events / np.bincount(sets.slot))[sets.slot]
        return other

    def at(self, beta: Array) -> PartialState:
        return PartialState(self, beta)

    def __call__(self, beta: Array) -> tuple[float, Array, Array]:
        """Value, gradient and information, for the Newton solver."""
        state = self.at(beta)
        return state.log_likelihood, state.score, state.information


class PartialState:
    """Everything that follows from one value of the coefficients. Arrays are on the standardised scale."""

    def __init__(self, likelihood: PartialLikelihood, beta: Array) -> None:
        self.likelihood, self.beta = likelihood, beta
        self.rows, self.sets, self.z = rows, sets, z = likelihood.rows, likelihood.sets, likelihood.z
        eta = z @ beta + rows.offset
        self.shift = float(eta.max())
        self.eta = eta - self.shift
        self.relative_risk = np.exp(self.eta)
        self.risk = rows.weight * self.relative_risk
        moments = np.column_stack([self.risk, self.risk[:, None] * z])
        totals = sets.exposure.totals(moments)
        self.risk_total = totals[:, 0]
        totals = totals[sets.slot]
        if likelihood.efron:
            totals -= likelihood.gone[:, None] * sets.sum_events(moments[sets.ended])[sets.slot]
        self.event_total = totals[:, 0]
        self.event_mean = totals[:, 1:] / totals[:, :1]
        self.event_hazard = likelihood.share / self.event_total

    @cached_property
    def log_likelihood(self) -> float:
        ended = self.sets.ended
        weight = self.rows.weight[ended] * self.sets.count
        return float(weight @ self.eta[ended] - self.likelihood.share @ np.log(self.event_total))

    @cached_property
    def hazard(self) -> Array:
        """The baseline's jump in each slot, for a relative risk of one."""
        return self.sets.sum_events(self.event_hazard)

    @cached_property
    def mean(self) -> Array:
        """The risk-weighted mean of `z` in each slot."""
        return self.sets.sum_events(self.event_mean) / np.bincount(self.sets.slot)[:, None]

    @cached_property
    def deviation(self) -> Array:
        """Each event's `z` less the mean of those at risk, in the order of `sets.ended`."""
        return self.z[self.sets.ended] - self.mean[self.sets.slot]

    @cached_property
    def schoenfeld(self) -> Array:
        """Unweighted Schoenfeld residuals, in the same order."""
        return self.deviation * self.sets.count[:, None]

    @cached_property
    def score(self) -> Array:
        return self.rows.weight[self.sets.ended] @ self.schoenfeld

    def integrate(self, values: Array) -> Array:
        """For each row, the sum of `values` (events, k) times the hazard jumps it was exposed to."""
        sets, jumps = self.sets, self.event_hazard[:, None] * values
        total = sets.exposure.integrate(sets.sum_events(jumps))
        if self.likelihood.efron:
            total[sets.ended] -= sets.sum_events(self.likelihood.gone[:, None] * jumps)[sets.slot]
        return total

    @cached_property
    def expected(self) -> Array:
        """Each row's cumulative intensity, unweighted."""
        return self.relative_risk * self.integrate(np.ones((len(self.event_hazard), 1)))[:, 0]

    @cached_property
    def information(self) -> Array:
        return self._information(self.expected * self.rows.weight, self.likelihood.share)

    def weighted_information(self, g: Array) -> Array:
        """The information with each event's term multiplied by `g` (events,)."""
        return self._information(self.risk * self.integrate(g[:, None])[:, 0], self.likelihood.share * g)

    def _information(self, by_row: Array, by_event: Array) -> Array:
        return (self.z.T * by_row) @ self.z - (self.event_mean.T * by_event) @ self.event_mean

    def score_residuals(self, g: Array | None = None) -> Array:
        """Unweighted score residuals (rows, p), with each event's term multiplied by `g` if given."""
        g = np.ones((len(self.event_hazard), 1)) if g is None else g[:, None]
        sums = self.integrate(np.column_stack([g, g * self.event_mean]))
        residuals = self.relative_risk[:, None] * (sums[:, 1:] - self.z * sums[:, :1])
        residuals[self.sets.ended] += g * self.schoenfeld
        return residuals

    @cached_property
    def competing_drift(self) -> list[Array]:
        """For each censoring group and slot, the compensator of the score that is owed to the group's tail."""
        moments = np.column_stack([self.risk, self.risk[:, None] * self.z])
        totals = [tail.totals(moments) for tail in self.sets.tails]
        return [self.hazard[:, None] * (total[:, 1:] - self.mean * total[:, :1]) for total in totals]

    def censoring_influence(self, compensated: bool = True, g: Array | None = None, as_crr: bool = False) -> Array:
        """How each row moves the score (rows, p) through the estimated censoring weights (Fine and Gray's psi).

        Each event's term is multiplied by `g` if given, which must be the same for tied events. With `as_crr`, a
        censoring group's curve acts only through that group's own events, as in the variance of R's `crr`.
        """
        curve, rows, sets = self.sets.curve, self.rows, self.sets
        if curve is None or not curve.counts.any():
            return np.zeros_like(self.z)
        by_slot = np.ones((len(self.hazard), 1)) if g is None else g[sets.first, None]
        groups = censoring_groups(rows)
        reached = curve.reached_by(rows)
        size = len(curve.times)
        jump = np.zeros((size, self.z.shape[1]))
        compensator = np.zeros_like(jump)
        for group, tail in enumerate(sets.tails):
            g = by_slot
            if as_crr:
                g = g * (sets.sum_events((groups[sets.ended] == group) * 1.0) / np.bincount(sets.slot))[:, None]
            # q(u) sums over rows that left before u and slots from u on: all slots from u on, less the part of the
            # rows that left at u or later, whose slots all lie after u.
            sums = tail.integrate(self.hazard[:, None] * np.column_stack([g, g * self.mean]))
            by_row = self.risk[:, None] * (self.z * sums[:, :1] - sums[:, 1:])
            changes = sum_by(curve.reached(sets.times, group), g * self.competing_drift[group], size)
            changes -= sum_by(reached, by_row, size)
            own = curve.steps(group)
            jump[own] = np.cumsum(changes[own][::-1], axis=0)[::-1] / curve.at_risk[own, None]
            compensator[own] = np.cumsum(jump[own] * (curve.counts / curve.at_risk)[own, None], axis=0)
        influence = jump[reached] * curve.censored[:, None]
        return influence - compensator[reached] if compensated else influence

    def cluster_scores(self, copies: Array, g: Array | None = None, as_crr: bool = False) -> Array:
        """Independent terms (clusters, p) whose squares add up to the sandwich variance of the score."""
        by_row = self.rows.weight[:, None] * self.score_residuals(g) + self.censoring_influence(g=g, as_crr=as_crr)
        return self.rows.by_cluster(by_row) / np.sqrt(copies)[:, None]

    @cached_property
    def information_path(self) -> tuple[Array, Array]:
        """The distinct event times, and the diagonal of the information gathered at each (times, p)."""
        second = self.sets.exposure.totals(self.risk[:, None] * self.z**2) / self.risk_total[:, None]
        times, place = np.unique(self.sets.times, return_inverse=True)
        variance = np.maximum(second - self.mean**2, 0.0)
        variance[variance < 1e-12 * second] = 0.0  # a risk set whose members agree carries no information
        return times, sum_by(place, self.sets.events[:, None] * variance, len(times))
