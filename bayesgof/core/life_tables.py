"""Kaplan-Meier and Nelson-Aalen building blocks."""

from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows, sum_runs, whole_chunks
from bayesgof.core.spans import search_strata


class LifeTable(NamedTuple):
    """Weighted events and numbers at risk at some times."""

    times: Array
    events: Array
    at_risk: Array

    @property
    def hazard(self) -> Array:
        """The Nelson-Aalen jump at each time, which is zero where nobody is at risk."""
        ratio = np.divide(self.events, self.at_risk, out=np.zeros(len(self.times)), where=self.at_risk > 0)
        return np.minimum(ratio, 1)

    @property
    def survival(self) -> Array:
        """The Kaplan-Meier estimate just after each time."""
        return np.cumprod(1 - self.hazard)


def life_table(rows: Rows, times: Array | None = None) -> LifeTable:
    """Count at `times`, which must include every event time of `rows` (by default, just those)."""
    times = rows.outcome.distinct_event_times if times is None else times
    size = len(times) + 1
    leave = np.searchsorted(times, rows.stop, side="right")
    enter = np.searchsorted(times, rows.start, side="right") if rows.has_entry else np.zeros_like(leave)
    at_risk = np.cumsum(np.bincount(enter, rows.weight, size) - np.bincount(leave, rows.weight, size))[:-1]
    # Weights that are added and taken out again leave rounding errors, so whole numbers say when nobody is left.
    n_rows = np.cumsum(np.bincount(enter, minlength=size) - np.bincount(leave, minlength=size))[:-1]
    events = np.bincount(leave[rows.event] - 1, rows.weight[rows.event], len(times)).astype(float)
    return LifeTable(times=times, events=events, at_risk=np.where(n_rows > 0, at_risk, 0.0))


def robust_variance(rows: Rows, counts: LifeTable, copies: Array) -> Array:
    """That of the Nelson-Aalen estimate at each time of the rows' life table, with `copies` of each cluster.

    A cluster's influence is the sum over its rows of the integral of `weight dM / Y`. Between their entries and exits
    it is `a - r C`, where r is its weight at risk and C the sum of `dN / Y^2`. So the sum of squares needs only those
    of `a^2`, `a r` and `r^2`, which change at entries and exits alone.
    """
    enter, leave, own_jump, running = _parts_of_influence(rows, counts)
    place = np.append(enter, leave - 1)
    change_of_r = np.append(rows.weight, -rows.weight)
    change_of_a = np.append(running[enter], own_jump - running[leave]) * np.tile(rows.weight, 2)
    cluster = np.tile(rows.cluster, 2)
    # A row that is at risk at no time has no influence.
    order = np.flatnonzero(np.tile(enter < leave, 2))
    order = order[np.lexsort((place[order], cluster[order]))]
    if not len(order):
        return np.zeros(len(counts.times))

    is_first = np.diff(cluster[order], prepend=-1) > 0
    opening = np.maximum.accumulate(np.where(is_first, np.arange(len(order)), 0))
    changes = np.array([change_of_a[order], change_of_r[order]])
    totals = np.cumsum(changes, axis=1)
    a, r = totals - (totals - changes)[:, opening]
    products = np.array([a * a, a * r, r * r]) / copies[cluster[order]]
    rises = products - np.where(is_first, 0.0, np.roll(products, 1, axis=1))
    aa, ar, rr = (np.cumsum(np.bincount(place[order], rise, len(counts.times))) for rise in rises)
    return np.maximum(aa - 2 * running[1:] * ar + running[1:] ** 2 * rr, 0.0)


def robust_covariance(rows: Rows, counts: LifeTable, copies: Array, places: Array) -> Array:
    """As `robust_variance`, between the estimates at a few `places` among the times."""
    enter, leave, own_jump, running = _parts_of_influence(rows, counts)
    covariance = np.zeros((len(places), len(places)))
    for which, first in whole_chunks(rows.cluster, 2_000_000 // len(places)):
        passed = np.clip(places + 1, enter[which, None], leave[which, None])
        by_row = (
            own_jump[which, None] * (places + 1 >= leave[which, None]) - running[passed] + running[enter[which], None]
        )
        scale = rows.weight[which] / np.sqrt(copies[rows.cluster[which]])
        influence = sum_runs(by_row * scale[:, None], first)
        covariance += influence.T @ influence
    return covariance


def _parts_of_influence(rows: Rows, counts: LifeTable) -> tuple[Array, Array, Array, Array]:
    """The times passed by each entry and by each exit, the `1 / Y` of each event, and the running `dN / Y^2`."""
    leave = np.searchsorted(counts.times, rows.stop, side="right")
    enter = np.searchsorted(counts.times, rows.start, side="right") if rows.has_entry else np.zeros_like(leave)
    inverse = np.divide(1.0, counts.at_risk, out=np.zeros(len(counts.times)), where=counts.at_risk > 0)
    return enter, leave, rows.event * inverse[leave - 1], np.append(0.0, np.cumsum(counts.hazard * inverse))


def step_at(knots: Array, values: Array, times: Array, initial: float = 0.0, left: bool = False) -> Array:
    """A step function with `values[..., k]` from `knots[k]` on, at `times` or (`left`) just before them."""
    padded = np.concatenate([np.full((*values.shape[:-1], 1), initial), values], axis=-1)
    return padded[..., np.searchsorted(knots, times, side="left" if left else "right")]


def time_grid(times: Array, size: int) -> Array:
    """The distinct `times`, thinned to `size` quantiles if there are more."""
    in_order = np.sort(times)
    is_new = np.append(True, in_order[1:] != in_order[:-1])[: len(times)]
    if np.count_nonzero(is_new) <= size:
        return in_order[is_new]
    ranks = (np.arange(1, size + 1) * len(times) - 1) // size
    return np.unique(in_order[ranks])


class CensoringCurve:
    """The Kaplan-Meier chance G of being uncensored, behind Fine and Gray's weights: one for each censoring group.

    The curves' *steps* lie end to end, those of group g from `edges[g]`. A group's first step is a blank one, before
    any censoring. `times`, `counts`, `at_risk` and `survival` have an entry for each step.

    As in R's `crr`, those who fail at a time could still have been censored then. With `failures_first`, as for grouped
    times, they could not.
    """

    def __init__(self, rows: Rows, failures_first: bool = False) -> None:
        self.failures_first = failures_first
        self.censored = rows.exits & rows.outcome.censored
        self.end = float(rows.stop.max())
        group = censoring_groups(rows)
        self.n_groups = int(group.max()) + 1
        members = [rows.exits & (group == g) for g in range(self.n_groups)]
        self.last_exit = np.array([rows.stop[own].max() for own in members], dtype=float)
        tables = [_censoring_table(rows.stop[own], self.censored[own], failures_first) for own in members]
        self.edges = np.cumsum([0, *(len(table.times) for table in tables)])
        self.times = np.concatenate([table.times for table in tables])
        self.counts = np.concatenate([table.events for table in tables])
        self.at_risk = np.concatenate([table.at_risk for table in tables])
        self.survival = np.concatenate([table.survival for table in tables])

    def steps(self, group: int) -> slice:
        """The steps of one group's curve."""
        return slice(self.edges[group], self.edges[group + 1])

    def reached(self, times: Array, group: Array | int = 0) -> Array:
        """For a failure at each time, the last step of its `group` at which it could have been censored."""
        return search_strata(self.times, self.edges, np.asarray(group), times, inclusive=not self.failures_first) - 1

    def reached_by(self, rows: Rows) -> Array:
        """The last step that each of the curve's own rows was exposed to."""
        step = self.reached(rows.stop, censoring_groups(rows))
        if self.failures_first:
            step = step + self.censored  # unlike a failure, a censored row is exposed to the step at its own time
        return step

    def before(self, times: Array, group: int = 0) -> Array:
        """G just before each time. It is positive up to the group's last exit, and zero after: nobody is seen then."""
        own = self.steps(group)
        chance = step_at(self.times[own], self.survival[own], times, left=True)
        return np.where(times <= self.last_exit[group], chance, 0.0)

    def integral(self, times: Array, group: int = 0) -> Array:
        """The integral of G from zero."""
        own = self.steps(group)
        knots = np.append(np.maximum(self.times[own], 0.0), self.last_exit[group])
        areas = np.diff(knots) * self.survival[own]
        return np.interp(times, knots, np.append(0.0, np.cumsum(areas)))

    def competing_rows(self, rows: Rows) -> list[Array]:
        """For each group, the rows that another cause ended."""
        group = censoring_groups(rows)
        return [np.flatnonzero(rows.competing & (group == g)) for g in range(self.n_groups)]


def _censoring_table(stop: Array, censored: Array, failures_first: bool) -> LifeTable:
    """One group's life table with censoring as the event, after a blank first step."""
    exits = np.sort(stop)
    times, counts = np.unique(stop[censored], return_counts=True)
    times = np.append(-np.inf, times)
    counts = np.append(0, counts)
    if failures_first:
        at_risk = len(exits) - np.searchsorted(exits, times, side="right") + counts
    else:
        at_risk = len(exits) - np.searchsorted(exits, times)
    return LifeTable(times=times, events=counts, at_risk=at_risk)


def censoring_groups(rows: Rows) -> Array:
    """Each row's censoring group."""
    return np.zeros(len(rows), dtype=np.int64) if rows.censoring_group is None else rows.censoring_group
