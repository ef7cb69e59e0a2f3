"""Residuals of rows that may have brackets: the martingale's mean, given what was seen.

The *load* of a bracket `(L, R]` is its cumulative hazard, `D = H(R) - H(L)`. By time t the row's residual is

    M(t) = (H(min(R, t)) - H(min(L, t))) / expm1(D) - H(min(L, t))

which is the score for multiplying the hazard up to t. As the bracket shrinks, its first term becomes a step of one.
An event counts as observed when it is found, and the events that are *expected* are those less the residual.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.rows import Array, Rows, batches

_MOST_LOAD = 700.0


def surprise(load: Array) -> Array:
    """What a bracket adds to its row's residual, `load / expm1(load)`: one if it is narrow, and none if it is sure."""
    load = np.clip(load, TINY, _MOST_LOAD)
    return load / np.expm1(load)


def coarseness(rows: Rows) -> float:
    """The share of all events that are found within a typical event's bracket: zero if times are exact."""
    found = np.sort(rows.event_times)
    lower = rows.repeated(rows.outcome.lower)[rows.repeated(rows.ended)]
    within = np.searchsorted(found, found, side="right") - np.searchsorted(found, lower, side="right")
    return float(within.mean() / len(found))


def binary_share(rows: Rows) -> float:
    """From zero for exact times to one for current status, where a typical bracket holds half of all events."""
    return min(2 * coarseness(rows), 1.0) if rows.has_brackets else 0.0


def loads(hazard: Hazard, rows: Rows) -> Array:
    """Each row's load (draws, rows), which is zero if it has no bracket."""
    total = np.zeros((hazard.size, len(rows)))
    bracketed = rows.outcome.bracketed
    if bracketed.any():
        total[:, bracketed] = np.maximum(hazard.accumulated(rows.brackets), 0.0)
    return total


def intensity(hazard: Hazard, rows: Rows) -> Array:
    """`Hazard.intensity`, with the mean of what accrued in any bracket before its event (Farrington, 2000)."""
    total = hazard.intensity(rows.exact_part)
    return total + 1 - surprise(loads(hazard, rows)) if rows.has_brackets else total


def expected(hazard: Hazard, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
    """`Hazard.expected` (draws, groups, times), for any rows."""
    total = hazard.expected(rows.exact_part, group, n_groups, grid)
    bracketed = np.flatnonzero(rows.outcome.bracketed)
    for batch in batches(len(bracketed), hazard.width, budget=500_000):
        some = bracketed[batch]
        member = (group[some, None] == np.arange(n_groups)) * rows.weight[some, None]
        so_far = np.zeros((hazard.size, n_groups))
        for k, (closed, for_good, still_open, for_now) in enumerate(_in_brackets(hazard, rows.take(some), grid)):
            so_far += for_good @ member[closed]
            total[:, :, k] += so_far + for_now @ member[still_open]
    return total


def paths(hazard: Hazard, rows: Rows, grid: Array) -> Array:
    """`Hazard.paths` (rows, times), for any rows."""
    total = hazard.paths(rows.exact_part, grid)
    bracketed = np.flatnonzero(rows.outcome.bracketed)
    if len(bracketed):
        for k, (closed, for_good, still_open, for_now) in enumerate(_in_brackets(hazard, rows.take(bracketed), grid)):
            total[bracketed[closed], k:] += for_good.mean(axis=0)[:, None]
            total[bracketed[still_open], k] += for_now.mean(axis=0)
    return total


def _in_brackets(hazard: Hazard, rows: Rows, grid: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each time: the brackets that have closed since the last, and what they add (draws, those) to the expected
    events from then on; and the same, at that time alone, for those that are open."""
    brackets = rows.brackets
    at_opening = np.broadcast_to(hazard.at_entry(brackets), (hazard.size, len(rows)))
    load = np.maximum(hazard.cumulative(brackets, brackets.stop) - at_opening, TINY)
    whole = surprise(load)
    closing = np.searchsorted(grid, brackets.stop)
    for k, time in enumerate(grid):
        closed = np.flatnonzero(closing == k)
        own = np.flatnonzero((brackets.start < time) & (closing > k))
        for_now = np.empty((hazard.size, 0))
        if len(own):
            so_far = hazard.cumulative(brackets.take(own), np.full(len(own), time)) - at_opening[:, own]
            for_now = -whole[:, own] * np.clip(so_far, 0.0, load[:, own]) / load[:, own]
        yield closed, 1 - whole[:, closed], own, for_now
