"""The forward equations on a grid of times, for some rows and some versions of each transition's hazard.

A state's chance is one number if all its exits are Markov. Otherwise it is kept apart by *cohort*: by the step of the
grid in which the state was entered. That solves what would else be simulated, and has no Monte Carlo error.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.forward_equation import advance
from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.rows import Array, batches
from bayesgof.data.histories import TIME_ENTERED, Move
from bayesgof.models.model import Model
from bayesgof.models.multistate.clocks import is_markov, restarts, with_typical_entry

_CELLS = 3_000_000  # versions times rows times steps, at a time
_MOST = 1e250  # a cumulative hazard, so that differences are defined


class Leg(NamedTuple):
    """A transition's `model`, and some versions of its hazard."""

    model: Model
    hazard: Hazard


Legs = dict[Move, Leg]


@dataclass(frozen=True, eq=False)
class Grid:
    """Increasing `edges` of the steps, from the time at which the state is known.

    Attributes
    ----------
    times
        Those at which results are kept. They are among the edges, unless those are visits.
    entered
        When the first state was entered.
    counts_start
        Whether a transition can happen at the first edge itself.
    has_jumps
        Whether transitions happen only at the edges.
    has_visits
        Whether, moreover, a step holds at most one, whose chance is `1 - exp(-load)`: the model of grouped times.
    """

    edges: Array
    times: Array
    entered: float
    counts_start: bool
    has_jumps: bool
    has_visits: bool


class Occupancy(NamedTuple):
    """The `chances` and the `areas` under them (versions, rows, times, states).

    `overdue` (versions, rows, times) is the largest chance so far of being in a state past its follow-up.
    """

    chances: Array
    areas: Array
    overdue: Array


def occupancy(legs: Legs, frame: pd.DataFrame, start: Array, grid: Grid) -> Occupancy:
    """For rows that `start` (rows, states) with these chances."""
    size = max(leg.hazard.size for leg in legs.values())
    chunks = batches(len(frame), size * len(grid.edges), _CELLS)
    with np.errstate(over="ignore", divide="ignore"):
        parts = [_Walk(legs, frame.iloc[some], start[some], grid, size).run() for some in chunks]
    return Occupancy(*(np.concatenate(own, axis=1) for own in zip(*parts, strict=True)))


def _horizons(model: Model, frame: pd.DataFrame) -> Array:
    """Those (rows,) of a transition's strata."""
    horizons = model.support.horizon
    if len(horizons) == 1 or TIME_ENTERED in model.table.baseline_columns:
        return np.full(len(frame), horizons.min())
    return horizons[model.table.new_rows(with_typical_entry(frame, model)).stratum]


class _Loads:
    """The cumulative hazard of a Markov transition within each step."""

    def __init__(self, leg: Leg, frame: pd.DataFrame, grid: Grid) -> None:
        totals = np.minimum(leg.hazard.on_grid(leg.model.table.new_rows(frame), grid.edges), _MOST)
        before = 0.0 if grid.counts_start else totals[:, :, :1]
        self._loads = np.ascontiguousarray(np.moveaxis(np.maximum(np.diff(totals, prepend=before), 0.0), 2, 0))

    def in_step(self, step: int) -> tuple[Array, Array]:
        """That of the earlier cohorts (cohorts, versions, rows), and that of those who enter in the step."""
        return self._loads[step], self._loads[step]


class _CohortLoads:
    """The same for one that depends on when its state was entered. Steps must be asked for in order."""

    def __init__(self, leg: Leg, frame: pd.DataFrame, grid: Grid, entries: Array, is_first: bool) -> None:
        """`is_first` says whether any row starts in its state."""
        self._leg, self._grid, self._n_rows = leg, grid, len(frame)
        self._zero = entries * restarts(leg.model)
        each = np.tile(np.arange(len(frame)), len(entries))
        table = leg.model.table
        if TIME_ENTERED in table.parsed.covariate_columns:
            entered = entries.copy()
            if not is_first:  # the first cohort's time of entry, such as zero, may then be outside a term's domain
                entered[0] = max(entered[0], table.frame[TIME_ENTERED].min())
            self._rows = table.new_rows(frame.iloc[each].assign(**{TIME_ENTERED: np.repeat(entered, len(frame))}))
        else:
            self._rows = table.new_rows(frame).take(each)
        self._totals = self._at(slice(0, 1), grid.edges[0])

    def _at(self, cohorts: slice, time: float) -> Array:
        """The cumulative hazards (cohorts, versions, rows)."""
        rows = self._rows.take(slice(cohorts.start * self._n_rows, cohorts.stop * self._n_rows))
        totals = self._leg.hazard.cumulative(rows, np.repeat(time - self._zero[cohorts], self._n_rows))
        return np.minimum(totals, _MOST).reshape(len(totals), -1, self._n_rows).swapaxes(0, 1)

    def in_step(self, step: int) -> tuple[Array, Array]:
        before, self._totals = self._totals, self._at(slice(0, step + 1), self._grid.edges[step])
        if not step:
            return before[:0], 0 * before[0]
        if restarts(self._leg.model):  # those who enter have had half of the step, on average
            fresh = 2 * self._totals[-1]
        else:
            fresh = self._totals[-1] - self._at(slice(step, step + 1), self._grid.edges[step - 1])[0]
        return np.maximum(self._totals[:-1] - before, 0.0), np.maximum(fresh, 0.0)


class _Walk:
    """`free` (versions, rows, states) holds all chances but those in a state's `cohorts` (edges, versions, rows)."""

    def __init__(self, legs: Legs, frame: pd.DataFrame, start: Array, grid: Grid, size: int) -> None:
        self.legs, self.grid = legs, grid
        edges = grid.edges
        self.entries = np.append(grid.entered, edges[1:] if grid.has_visits else (edges[:-1] + edges[1:]) / 2)
        self.origin, self.target = (np.array(side, dtype=np.int64) for side in zip(*legs, strict=True))
        self.loads = [
            _Loads(leg, frame, grid)
            if is_markov(leg.model)
            else _CohortLoads(leg, frame, grid, self.entries, bool(start[:, origin].any()))
            for (origin, _), leg in legs.items()
        ]
        self.free = np.tile(start, (size, 1, 1))
        self.cohorts = {
            origin: np.zeros((len(edges), size, len(frame)))
            for (origin, _), leg in legs.items()
            if not is_markov(leg.model)
        }
        self.horizons = [_horizons(leg.model, frame) for leg in legs.values()]
        self.first_horizon = min(horizons.min() for horizons in self.horizons)

    def run(self) -> Occupancy:
        grid = self.grid
        chances, areas, overdue = self.free.copy(), np.zeros(self.free.shape), np.zeros(self.free.shape[:2])
        wanted = np.searchsorted(grid.edges, grid.times, side="right") - 1
        is_kept = np.isin(np.arange(len(grid.edges)), wanted)
        kept = {}
        for step, width in enumerate(np.diff(grid.edges, prepend=grid.edges[0])):
            overdue = np.maximum(overdue, self._overdue(step, chances))
            before, chances = chances, self._advanced(step)
            areas = areas + width * (before if grid.has_jumps else (before + chances) / 2)
            if is_kept[step]:
                kept[step] = chances, areas, overdue
        chances, areas, overdue = (np.stack(own, axis=2) for own in zip(*map(kept.get, wanted), strict=True))
        return Occupancy(chances, areas + chances * (grid.times - grid.edges[wanted])[:, None], overdue)

    def _advanced(self, step: int) -> Array:
        """The chances of the states at the end of a step."""
        earlier, fresh = zip(*(loads.in_step(step) for loads in self.loads), strict=True)
        inflow = self._leaving_cohorts(step, earlier)
        loads = np.empty((*self.free.shape[:2], len(fresh)))
        for k, own in enumerate(fresh):
            loads[:, :, k] = own

        if self.grid.has_visits:
            flows = self.free[:, :, self.origin] * self._chances_at_visit(loads)
            states = np.eye(self.free.shape[2])
            self.free = (
                self.free + flows @ (states[self.target] - states[self.origin]) + (inflow if len(inflow) else 0.0)
            )
        else:
            advance(*(part.reshape(-1, part.shape[2]) for part in (self.free, inflow, loads)), self.origin, self.target)

        chances = np.maximum(self.free, 0.0)
        for state, cohorts in self.cohorts.items():
            cohorts[step] = chances[:, :, state]
            self.free[:, :, state] = 0.0
            chances[:, :, state] = cohorts[: step + 1].sum(axis=0)
        return chances

    def _chances_at_visit(self, loads: Array) -> Array:
        """Each transition was fitted alone, so those from one state may add up to over one."""
        chances = -np.expm1(-loads)
        return chances / np.maximum(chances @ (self.origin[:, None] == self.origin), 1.0)

    def _leaving_cohorts(self, step: int, loads: tuple[Array, ...]) -> Array:
        """Take out those who leave the earlier cohorts, and return what enters each state."""
        inflow = np.zeros(self.free.shape if self.cohorts else (0, 0, self.free.shape[2]))
        for state, cohorts in self.cohorts.items():
            exits = np.flatnonzero(self.origin == state)
            parts = [-np.expm1(-loads[k]) if self.grid.has_visits else loads[k] for k in exits]
            total = sum(parts)
            leaving = cohorts[:step] * (np.minimum(total, 1.0) if self.grid.has_visits else -np.expm1(-total))
            cohorts[:step] -= leaving
            leaving /= np.maximum(total, TINY)
            for k, part in zip(exits, parts, strict=True):
                inflow[:, :, self.target[k]] += (leaving * part).sum(axis=0)
        return inflow

    def _overdue(self, step: int, chances: Array) -> Array | float:
        """The largest chance of beginning a step in a state whose exits the data say nothing of by its end."""
        time = self.grid.edges[step]
        overdue: Array | float = 0.0
        if time <= self.first_horizon:
            return overdue
        for ((state, _), leg), horizons in zip(self.legs.items(), self.horizons, strict=True):
            if restarts(leg.model):
                is_past = time - self.entries[:step, None, None] > horizons
                overdue = np.maximum(overdue, (self.cohorts[state][:step] * is_past).sum(axis=0))
            else:
                overdue = np.maximum(overdue, chances[:, :, state] * (time > horizons))
        return overdue
