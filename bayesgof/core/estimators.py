"""Kaplan-Meier and Nelson-Aalen building blocks."""

from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.core.spans import search_strata


class LifeTable(NamedTuple):
    """Weighted events and numbers at risk at some times."""

    times: Array
    events: Array
    at_risk: Array

    @property
    def hazard(self) -> Array:
        return np.minimum(
            np.divide(self.events, self.at_risk, out=np.zeros(len(self.times)), where=self.at_risk > 0), 1
        )

    @property
    def survival(self) -> Array:
        return np.cumprod(1 - self.hazard)


def life_table(rows: Rows, times: Array | None = None) -> LifeTable:
    """Count at `times`, which must include every event time of `rows` (by default, just those)."""
    times = np.unique(rows.stop[rows.event]) if times is None else times
    size = len(times) + 1
    leave = np.searchsorted(times, rows.stop, side="right")
    enter = np.searchsorted(times, rows.start, side="right") if rows.has_entry else np.zeros_like(leave)
    at_risk = np.cumsum(np.bincount(enter, rows.weight, size) - np.bincount(leave, rows.weight, size))[:-1]
    heads = np.cumsum(np.bincount(enter, minlength=size) - np.bincount(leave, minlength=size))[:-1]
    events = np.bincount(leave[rows.event] - 1, rows.weight[rows.event], len(times)).astype(float)
    return LifeTable(times, events, np.where(heads > 0, at_risk, 0.0))


def step_at(knots: Array, values: Array, times: Array, initial: float = 0.0, left: bool = False) -> Array:
    """A step function with `values[..., k]` from `knots[k]` on, at `times` or (`left`) just before them."""
    padded = np.concatenate([np.full((*values.shape[:-1], 1), initial), values], axis=-1)
    return padded[..., np.searchsorted(knots, times, side="left" if left else "right")]


def time_grid(times: Array, size: int) -> Array:
    """The distinct `times`, thinned to `size` quantiles if there are more."""
    distinct = np.unique(times)
    if len(distinct) <= size:
        return distinct
    return np.unique(np.sort(times)[(np.arange(1, size + 1) * len(times) - 1) // size])


class CensoringCurve:
    """The Kaplan-Meier chance G of being uncensored, behind Fine and Gray's weights: one for each censoring group.

    The curves' *steps* lie end to end, those of group g from `edges[g]`. A group's first step is a blank one, before
    any censoring. `times`, `counts`, `at_risk` and `survival` have an entry for each step.

    As in R's `crr`, those who fail at a time could still have been censored then. With `failures_first`, as for grouped
    times, they could not.
    """

    def __init__(self, rows: Rows, failures_first: bool = False) -> None:
        self.failures_first = failures_first
        self.censored = ~(rows.event | rows.competing)
        self.end = float(rows.stop.max())
        group = censoring_groups(rows)
        self.n_groups = int(group.max()) + 1
        self.last_exit = np.empty(self.n_groups)
        curves = []
        for g in range(self.n_groups):
            exits = np.sort(rows.stop[group == g])
            times, counts = np.unique(rows.stop[self.censored & (group == g)], return_counts=True)
            times = np.append(-np.inf, times)
            counts = np.append(0, counts)
            if failures_first:
                at_risk = len(exits) - np.searchsorted(exits, times, side="right") + counts
            else:
                at_risk = len(exits) - np.searchsorted(exits, times)
            curves.append((times, counts, at_risk, np.cumprod(1 - counts / at_risk)))
            self.last_exit[g] = exits[-1]
        self.edges = np.cumsum([0, *(len(curve[0]) for curve in curves)])
        self.times, self.counts, self.at_risk, self.survival = map(np.concatenate, zip(*curves, strict=True))

    def steps(self, group: int) -> slice:
        return slice(self.edges[group], self.edges[group + 1])

    def reached(self, times: Array, group: Array | int = 0) -> Array:
        """The last step of each one's group that a failure at each time was exposed to."""
        return search_strata(self.times, self.edges, np.asarray(group), times, inclusive=not self.failures_first) - 1

    def reached_by(self, rows: Rows) -> Array:
        """The last step that each of the curve's own rows was exposed to."""
        return self.reached(rows.stop, censoring_groups(rows)) + (self.censored & self.failures_first)

    def before(self, times: Array, group: int = 0) -> Array:
        """G just before each time. It is positive up to the group's last exit, and zero after: nobody is seen then."""
        own = self.steps(group)
        chance = step_at(self.times[own], self.survival[own], times, left=True)
        return np.where(times <= self.last_exit[group], chance, 0.0)

    def integral(self, times: Array, group: int = 0) -> Array:
        """The integral of G from zero."""
        own = self.steps(group)
        knots = np.append(np.maximum(self.times[own], 0.0), self.last_exit[group])
        return np.interp(times, knots, np.append(0.0, np.cumsum(np.diff(knots) * self.survival[own])))

    def competing_rows(self, rows: Rows) -> list[Array]:
        """For each group, the rows that another cause ended."""
        group = censoring_groups(rows)
        return [np.flatnonzero(rows.competing & (group == g)) for g in range(self.n_groups)]


def censoring_groups(rows: Rows) -> Array:
    """Each row's censoring group."""
    return np.zeros(len(rows), dtype=np.int64) if rows.censoring_group is None else rows.censoring_group
