"""The fixed arrays that the multiplier kernels read, and how they follow from a fit.

For multipliers `xi`, row i's perturbed residual in slot j (a distinct event time of a stratum) is

    xi_i w_i dN_ij - Y_ij r_i (a_i xi_i + z_i' theta) dL_j

Here `a` is zero for Lin's multipliers, which act on the counts alone, and `theta = I^-1 (perturbed score)` allows for
the estimated coefficients. We call `r (a xi + z' theta)` the *perturbed risk*. Every process is a sum of these
residuals, centred within risk sets. A *unit* is whatever has a multiplier of its own: an event or a cluster.

In a Fine-Gray fit, each censoring group has its own copy of the slots, placed after the originals. A row kept on after
a competing event has a second span over that copy, its *tail*. A tail also carries `C(slot) - C(exit)`, where C is
the perturbed cumulative hazard of censoring.
"""

from typing import NamedTuple

import numpy as np

from bayesgof.core.frailty import FittedFrailties
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, sum_by

BLOCK = 16  # the kernels work on this many resamples at once


class PlanSpans(NamedTuple):
    """The spans that cover any slot, sorted by their last slot. The first axis of every array runs over them."""

    row: Array
    low: Array  # the first slot
    high: Array  # one past the last slot
    risk: Array  # r
    z: Array  # (spans, p)
    unit: Array
    amplitude: Array  # a
    exit_step: Array  # the step of C at which a tail begins; otherwise 0, where C is zero
    event: Array  # the place of its row's event, for one span of such a row; otherwise -1


class PlanSlots(NamedTuple):
    """What is known of each slot, copies included."""

    hazard: Array  # dL
    cumulative: Array  # the sum of dL from the start of the run
    opens: Array  # (slots + 1,): whether a run of slots begins here
    run: Array  # the number of the slot's run
    mean: Array  # (slots, p): the mean of z among those at risk
    original: Array  # the slot that this one copies, or itself
    share: Array  # the slot's width over the original's total risk
    censoring_step: Array  # the step of C at a copy; 0 at an original
    tail_risk: Array  # the total risk of the tails at a copy
    drift: Array  # (slots, p): the tails' part of the score's compensator; one row of zeros if there are no tails


class Sweep(NamedTuple):
    """What happens on a walk back through time. Item j of a list owns the places `at[j]` up to `at[j + 1]`."""

    by_time: Array  # the slots in time order
    times_at: Array  # for each distinct time, its places in `by_time`
    entering_at: Array  # for each slot, the spans whose last slot it is
    leaving: Array  # the spans that begin inside a run, in the order of their first slots
    leaving_at: Array  # for each slot, the places in `leaving` of the spans that begin just after it


class PlanEvents(NamedTuple):
    """The events in slot order. Those of slot j are `at[j]` up to `at[j + 1]`."""

    at: Array
    row: Array
    unit: Array
    amplitude: Array  # w dN
    deviation: Array  # (events, p): z less the mean of those at risk


class PlanCensoring(NamedTuple):
    """How the multipliers perturb the censoring curves. A fit without such curves has one blank step."""

    unit: Array  # (subjects,): whose multiplier the subject takes
    step: Array  # (subjects,): the last step that the subject was exposed to
    jump: Array  # (subjects,): the subject's own jump in C
    rate: Array  # (steps,): the compensator for each subject at risk
    edges: Array  # where the steps of each censoring group begin


class Plan(NamedTuple):
    """Everything about one fit that does not depend on the multipliers."""

    influence: Array  # (units, p): theta is `xi @ influence`
    spans: PlanSpans
    slots: PlanSlots
    sweep: Sweep
    events: PlanEvents
    censoring: PlanCensoring


class Planner:
    """Builds the plan of one fit. The arguments are those of `Engine`, and `unit` gives each row's multiplier."""

    def __init__(self, state: PartialState, copies: Array, kind: str) -> None:
        rows, sets = state.rows, state.sets
        self.state = state
        self.liu = kind == "liu"
        self.curve = None if kind == "observed" else sets.curve
        self.unit = _number_units(state, by_cluster=self.liu or self.curve is not None)
        self.n_units = int(self.unit.max()) + 1
        self.n_originals = len(sets.times)
        self.n_slots = self.n_originals * len(sets.exposure.parts)
        self.original = np.arange(self.n_slots) % self.n_originals
        self.slot_times = sets.times[self.original]

        # The multipliers of w copies of a cluster add up to sqrt(w) times one, so its weight w is divided by sqrt(w).
        self.root_copies = np.ones(len(rows)) if kind == "observed" else np.sqrt(copies)[rows.cluster]
        self.weight = rows.weight / self.root_copies
        # An event that counts as less than one has that much variance, so Lin's multipliers take its root.
        self.count = np.sqrt(sets.count) if kind == "lin" else sets.count
        self.exit_step = np.zeros(len(rows), dtype=np.int64) if self.curve is None else self.curve.reached_by(rows)

    def plan(self, inverse_information: Array) -> Plan:
        spans = self._spans()
        slots = self._slots()
        return Plan(
            influence=self.unit_scores() @ inverse_information,
            spans=spans,
            slots=slots,
            sweep=self._sweep(spans, slots.opens),
            events=self._events(),
            censoring=self._censoring(),
        )

    def unit_scores(self, g: Array | None = None) -> Array:
        """What each multiplier adds to the score (units, p), with each event's term multiplied by `g` if given."""
        state = self.state
        ended = state.sets.ended
        if self.liu:
            scores = state.score_residuals(g)
        else:
            amplitude = self.count if g is None else self.count * g
            if self.curve is None:  # the units are the events
                return state.deviation * (amplitude * self.weight[ended])[:, None]
            scores = np.zeros_like(state.z)
            scores[ended] = state.deviation * amplitude[:, None]
        scores *= self.weight[:, None]
        if self.curve is not None:
            scores += state.censoring_influence(compensated=self.liu, g=g)
        return sum_by(self.unit, scores, self.n_units)

    def _spans(self) -> PlanSpans:
        parts = self.state.sets.exposure.parts
        low = np.concatenate([part.low + k * self.n_originals for k, part in enumerate(parts)])
        high = np.concatenate([part.high + k * self.n_originals for k, part in enumerate(parts)])
        kept = np.flatnonzero(high > low)
        kept = kept[np.argsort(high[kept])]
        row = np.concatenate([part.row for part in parts])[kept]
        factor = np.concatenate([part.factor for part in parts])[kept]
        is_tail = low[kept] >= self.n_originals
        span_of_row = np.empty(len(self.unit), dtype=np.int64)
        span_of_row[row] = np.arange(len(row))
        event = np.full(len(row), -1)
        event[span_of_row[self.state.sets.ended]] = np.arange(len(self.state.sets.ended))
        return PlanSpans(
            row=row,
            low=low[kept],
            high=high[kept],
            risk=self.state.risk[row] * factor,
            z=self.state.z.take(row, axis=0),
            unit=self.unit[row] if self.liu else np.zeros(len(row), dtype=np.int64),
            amplitude=1 / self.root_copies[row] if self.liu else np.zeros(len(row)),
            exit_step=np.where(is_tail, self.exit_step[row], 0),
            event=event,
        )

    def _slots(self) -> PlanSlots:
        state, sets = self.state, self.state.sets
        opens = np.concatenate([*(part.opens[:-1] for part in sets.exposure.parts), [True]])
        width = np.concatenate([part.width for part in sets.exposure.parts])
        hazard = state.hazard[self.original] * width
        hazard_by_run = np.split(hazard, np.flatnonzero(opens)[1:-1])

        tail_risk = np.concatenate([np.zeros(self.n_originals), *(tail.totals(state.risk) for tail in sets.tails)])
        np.divide(tail_risk, width, out=tail_risk, where=width > 0)
        if sets.tails:
            drift = np.vstack([np.zeros_like(state.mean), *state.competing_drift])
        else:
            drift = np.zeros((1, state.z.shape[1]))
        return PlanSlots(
            hazard=hazard,
            cumulative=np.concatenate([np.cumsum(run) for run in hazard_by_run]),
            opens=opens,
            run=np.cumsum(opens[:-1]) - 1,
            mean=state.mean[self.original] if sets.tails else np.ascontiguousarray(state.mean),
            original=self.original,
            share=width / state.risk_total[self.original],
            censoring_step=_censoring_steps(sets, self.curve, self.n_slots),
            tail_risk=tail_risk,
            drift=drift,
        )

    def _sweep(self, spans: PlanSpans, opens: Array) -> Sweep:
        times, time_of_slot = np.unique(self.slot_times, return_inverse=True)
        leaving = np.flatnonzero(~opens[spans.low])
        leaving = leaving[np.argsort(spans.low[leaving])]
        return Sweep(
            by_time=np.argsort(time_of_slot, kind="stable"),
            times_at=_offsets(time_of_slot, len(times)),
            entering_at=_offsets(spans.high - 1, self.n_slots),
            leaving=leaving,
            leaving_at=_offsets(spans.low[leaving] - 1, self.n_slots),
        )

    def _events(self) -> PlanEvents:
        sets = self.state.sets
        return PlanEvents(
            at=_offsets(sets.slot, self.n_slots),
            row=sets.ended,
            unit=self.unit[sets.ended],
            amplitude=self.weight[sets.ended] * self.count,
            deviation=np.ascontiguousarray(self.state.deviation),
        )

    def _censoring(self) -> PlanCensoring:
        curve = self.curve
        if curve is None:
            nobody = np.zeros(0, dtype=np.int64)
            return PlanCensoring(unit=nobody, step=nobody, jump=np.zeros(0), rate=np.zeros(1), edges=np.arange(2))
        exits = np.flatnonzero(self.state.rows.exits)
        exits = exits[np.argsort(self.unit[exits], kind="stable")]
        step = self.exit_step[exits]
        jump = curve.censored[exits] / curve.at_risk[step]
        rate = curve.counts / curve.at_risk**2 if self.liu else np.zeros(len(curve.counts))
        return PlanCensoring(unit=self.unit[exits], step=step, jump=jump, rate=rate, edges=curve.edges)


def with_frailty_units(plan: Plan, frailties: FittedFrailties, inverse_information: Array) -> Plan:
    """Lin's plan with a further unit for each frailty, which perturbs its group's risks and so moves the score."""
    unit = len(plan.influence) + frailties.group[plan.spans.row]
    spans = plan.spans._replace(unit=unit, amplitude=np.ones(len(unit)))
    return plan._replace(influence=np.vstack([plan.influence, -frailties.cross @ inverse_information]), spans=spans)


def _number_units(state: PartialState, by_cluster: bool) -> Array:
    """Each row's unit. Units are numbered in time order, which keeps the kernels' reads of memory close together."""
    rows, ended = state.rows, state.sets.ended
    if by_cluster:
        exit_time = np.empty(rows.n_clusters)
        exit_time[rows.cluster] = rows.stop
        # NumPy's default sort orders ties differently on each kind of processor, and so would change a seed's result.
        rank = np.argsort(np.argsort(exit_time, kind="stable"))
        return rank[rows.cluster]
    unit = np.zeros(len(rows), dtype=np.int64)
    unit[ended] = np.arange(len(ended))
    return unit


def _censoring_steps(sets: RiskSets, curve: CensoringCurve | None, n_slots: int) -> Array:
    """The step of its group's censoring curve at each copy of a slot, and zero at the originals."""
    steps = np.zeros(n_slots, dtype=np.int64)
    if curve is not None:
        by_group = [curve.reached(sets.times, group) for group in range(curve.n_groups)]
        steps[len(sets.times) :] = np.concatenate(by_group)
    return steps


def _offsets(codes: Array, size: int) -> Array:
    """Where each of `size` codes begins once `codes` are sorted: (size + 1,)."""
    return np.append(0, np.cumsum(np.bincount(codes, minlength=size)))
