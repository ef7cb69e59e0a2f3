"""Residuals of rows that may have brackets: the martingale's mean, given what was seen.

The *load* of a bracket `(L, R]` is its cumulative hazard, `D = H(R) - H(L)`. By time t the row's residual is

    M(t) = (H(min(R, t)) - H(min(L, t))) / expm1(D) - H(min(L, t))

which is the score for multiplying the hazard up to t. As the bracket shrinks, its first term becomes a step of one.
An event counts as observed when it is found, and the events that are *expected* are those less the residual.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import exprel

from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.rows import Array, Rows, batches

_MOST_LOAD = 700.0


def surprise(load: Array) -> Array:
    """What a bracket adds to its row's residual, `load / expm1(load)`: one if it is narrow, and none if it is sure."""
    return 1 / exprel(np.clip(load, 0.0, _MOST_LOAD))


def coarseness(rows: Rows) -> float:
    """The share of all events that are found within a typical event's bracket: zero if times are exact."""
    found = np.sort(rows.event_times)
    lower = rows.repeated(rows.outcome.lower)[rows.repeated(rows.ended)]
    within = np.searchsorted(found, found, side="right") - np.searchsorted(found, lower, side="right")
    return float(within.mean() / len(found))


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
        for k, (own, values) in enumerate(_in_brackets(hazard, rows.take(some).brackets, grid)):
            total[:, :, k] += values @ member[own]
    return total


def paths(hazard: Hazard, rows: Rows, grid: Array) -> Array:
    """`Hazard.paths` (rows, times), for any rows."""
    total = hazard.paths(rows.exact_part, grid)
    bracketed = np.flatnonzero(rows.outcome.bracketed)
    if len(bracketed):
        for k, (own, values) in enumerate(_in_brackets(hazard, rows.brackets, grid)):
            total[bracketed[own], k] += values.mean(axis=0)
    return total


def _in_brackets(hazard: Hazard, brackets: Rows, grid: Array) -> Iterator[tuple[Array, Array]]:
    """For each time, the brackets that have opened, and what they add (draws, those) to the expected events."""
    at_opening = hazard.at_entry(brackets)
    load = np.maximum(hazard.cumulative(brackets, brackets.stop) - at_opening, TINY)
    whole = surprise(load)
    for time in grid:
        opened = np.flatnonzero(brackets.start < time)
        values = 1 - whole[:, opened]
        is_open = brackets.stop[opened] > time
        if is_open.any():
            own = opened[is_open]
            so_far = hazard.cumulative(brackets.take(own), np.full(len(own), time)) - at_opening[:, own]
            values[:, is_open] = -whole[:, own] * np.clip(so_far, 0.0, load[:, own]) / load[:, own]
        yield opened, values
