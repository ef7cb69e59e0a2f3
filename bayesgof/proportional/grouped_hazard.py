"""A proportional hazard that lies on a few times, as that of grouped data does."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.grouped_likelihood import add_chances
from bayesgof.core.hazard import TINY, Hazard, log_chance
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.risk_sets import RiskSets, tail_spans
from bayesgof.core.rows import Array, Rows, batches, plain
from bayesgof.core.spans import Exposure, Spans, search_strata, separate_runs, stratum_openings
from bayesgof.proportional.hazard import log_risk
from bayesgof.terms.penalised import Effects


@dataclass(frozen=True)
class Steps:
    """The `times` at which events can happen; stratum s owns those from `edges[s]` up to `edges[s + 1]`.

    A step stands for the `width` of time since the one before it, or since the stratum's first entry.
    """

    times: Array
    edges: Array
    width: Array

    @classmethod
    def of(cls, sets: RiskSets, rows: Rows, n_strata: int) -> Steps:
        origin = np.full(n_strata, np.inf)
        np.minimum.at(origin, rows.stratum, np.maximum(rows.start, 0.0))
        opening = np.diff(sets.stratum, prepend=-1) > 0
        width = sets.times - np.where(opening, origin[sets.stratum], np.roll(sets.times, 1))
        if not width.all():  # times that count from zero
            width[width == 0] = np.median(width[width > 0]) if width.any() else 1.0
        return cls(sets.times, np.searchsorted(sets.stratum, np.arange(n_strata + 1)), width)

    def passed(self, stratum: Array, times: Array) -> Array:
        """The first step of each one's stratum that lies after each time."""
        return search_strata(self.times, self.edges, stratum, times, inclusive=True)

    def spans(self, rows: Rows) -> Spans:
        """The steps at which each row is at risk."""
        high = self.passed(rows.stratum, rows.stop)
        low = self.passed(rows.stratum, rows.start) if rows.has_entry else self.edges[rows.stratum]
        opens = separate_runs(stratum_openings(self.edges), low, high - 1)
        zero = np.zeros(len(rows))
        return Spans(
            row=np.arange(len(rows)),
            low=low,
            high=high,
            before=zero,
            after=zero,
            factor=np.ones(len(rows)),
            width=np.ones(len(self.times)),
            opens=opens,
        )


@dataclass(frozen=True, eq=False)
class GroupedHazard(Hazard):
    """A row at risk at step k fails with chance `1 - exp(-jumps[k] exp((x - centre) beta + offset - shift))`.

    Any `effects` add to that exponent. With `curve`, it is a subdistribution hazard.
    """

    steps: Steps
    jumps: Array
    beta: Array
    centre: Array
    shift: float
    curve: CensoringCurve | None = None
    effects: Effects | None = None

    @property
    def size(self) -> int:
        return len(self.jumps)

    def take(self, which: slice | Array) -> GroupedHazard:
        effects = self.effects and self.effects.take(which)
        return replace(self, jumps=self.jumps[which], beta=self.beta[which], effects=effects)

    def _risk(self, rows: Rows) -> Array:
        return np.exp(log_risk(rows, self.beta, self.centre, self.shift, self.effects))

    @cached_property
    def _running(self) -> Array:
        """The sum of a stratum's jumps up to and with each step."""
        return np.hstack([np.cumsum(own, axis=1) for own in np.split(self.jumps, self.steps.edges[1:-1], axis=1)])

    def cumulative(self, rows: Rows, times: Array) -> Array:
        passed = self.steps.passed(rows.stratum, times)
        return self._running[:, passed - 1] * (passed > self.steps.edges[rows.stratum]) * self._risk(rows)

    def log_rate(self, rows: Rows, times: Array) -> Array:
        """Each jump spread over its step. The last step's rate carries on."""
        steps = self.steps
        first = steps.edges[rows.stratum]
        end = steps.edges[rows.stratum + 1]
        k = np.minimum(search_strata(steps.times, steps.edges, rows.stratum, times, inclusive=False), end - 1)
        return np.log(np.maximum(self.jumps[:, k] / steps.width[k] * (end > first) * self._risk(rows), TINY))

    def accumulated(self, rows: Rows) -> Array:
        return Exposure((self.steps.spans(rows),), len(rows)).integrate(self.jumps.T).T * self._risk(rows)

    def exposure(self, rows: Rows) -> Exposure:
        steps = self.steps
        spans = steps.spans(rows)
        tails = [] if self.curve is None else tail_spans(self.curve, rows, spans, steps.times, steps.edges)
        return Exposure((spans, *tails), len(rows))

    def at_event(self, rows: Rows) -> Array:
        return self.jumps[:, self.steps.passed(rows.stratum, rows.stop) - 1] * rows.event * self._risk(rows)

    def exact_log_likelihood(self, rows: Rows) -> Array:
        total = -self.exposure(rows).integrate(self.jumps.T).T * self._risk(rows)
        if rows.event.any():
            load = self.at_event(rows.take(rows.event))
            total[:, rows.event] += load + log_chance(load)
        return total

    def _chances(self, rows: Rows, weight: Array, by_row: Array, by_step: Array, shape: tuple[int, int]) -> Array:
        """Weighted chances of failing, summed within `by_row` and `by_step`: (draws, *shape)."""
        total = np.zeros((*shape, self.size))
        jumps = np.ascontiguousarray(self.jumps.T)
        for some in batches(len(rows), self.size, budget=500_000):
            part = rows.take(some)
            risk = np.ascontiguousarray(self._risk(part).T)
            for spans in self.exposure(part).parts:
                where = spans.row, spans.low, spans.high, spans.factor * weight[some][spans.row], spans.width
                add_chances(*plain(*where, risk, jumps, by_row[some], by_step), total)
        return np.moveaxis(total, -1, 0)

    def intensity(self, rows: Rows) -> Array:
        n = len(rows)
        together = np.zeros(len(self.steps.times), dtype=np.int64)
        return self._chances(rows, np.ones(n), np.arange(n), together, (n, 1))[:, :, 0]

    def paths(self, rows: Rows, grid: Array) -> Array:
        n = len(rows)
        cell = np.searchsorted(grid, self.steps.times)
        chances = self._chances(rows, np.ones(n), np.arange(n), cell, (n, len(grid) + 1))
        return np.cumsum(chances.mean(axis=0)[:, :-1], axis=1)

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        cell = np.searchsorted(grid, self.steps.times)
        chances = self._chances(rows, rows.weight, group.astype(np.int64), cell, (n_groups, len(grid) + 1))
        return np.cumsum(chances[:, :, :-1], axis=2)

    def inverse(self, rows: Rows, target: Array) -> Array:
        steps = self.steps
        needed = target / np.maximum(self._risk(rows)[0], TINY)
        k = search_strata(self._running[0], steps.edges, rows.stratum, needed, inclusive=False)
        return np.where(k < steps.edges[rows.stratum + 1], np.append(steps.times, np.inf)[k], np.inf)
