"""Rounded times: finding their step, and restoring exits within it.

A model fitted to coarsely rounded times is biased, and their residuals are far from uniform. Simulating from that
model and rounding again would bias it twice. So exits are drawn within their steps from the model, which is
refitted in turn (stochastic EM), and the completed data are tested as exact.
"""

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from bayesgof.checks.survival_test.study import Cause
from bayesgof.core.rows import Array, Rows

# How far below a recorded time the true one may lie, in steps.
DIRECTIONS = {"up": 1.0, "to the nearest": 0.5, "down": 0.0}
_TRIAL_ROUNDS, _ROUNDS = 3, 5
_SLACK = 0.02  # how far off the grid, in steps, a time written with few decimals may be


def find_step(times: Array) -> float:
    """The step of the grid that tied times lie on; zero if there are no ties or no grid."""
    distinct = np.unique(times)
    if len(distinct) == len(times) or len(distinct) < 2:
        return 0.0
    offsets = distinct - distinct[0]
    for parts in range(1, 13):
        step = np.diff(distinct).min() / parts
        if offsets[-1] / step > 1e7:
            break
        # Counting the steps gap by gap tolerates times that were themselves written with few decimals.
        counts = np.append(0.0, np.cumsum(np.round(np.diff(distinct) / step)))
        step = offsets[-1] / counts[-1]
        if np.abs(offsets / step - counts).max() < _SLACK / parts:
            return float(step)
    return 0.0


def nudged(rows: Rows, exits: Array, step: float) -> Array:
    """Marks exits that stand for a row of length zero: less than a step after an entry that is on the others' grid.

    Users often recode a time of zero to half a unit, since most families have no density there.
    """
    length = rows.stop - rows.start
    brief = exits & (length > 0) & (length < (1 - _SLACK) * step)
    if not brief.any() or not (others := rows.stop[exits & ~brief]).size:
        return np.zeros_like(exits)
    steps = (rows.start - others.min()) / step
    return brief & (np.abs(steps - np.round(steps)) < _SLACK)


def recorded_step(rows: Rows, exits: Array) -> float:
    """The step of the exits' grid. Nudged zeros alone do not make it finer."""
    length, step = rows.stop - rows.start, find_step(rows.stop[exits])
    shortest = exits & (length <= length[exits].min() * (1 + 1e-6))
    others = rows.stop[exits & ~shortest]
    coarser = find_step(others) if len(np.unique(others)) >= 5 else 0.0
    return coarser if coarser > (1 - _SLACK) * step and nudged(rows, exits, coarser)[shortest].all() else step


def heaped(times: Array, others: Array, step: float, n: int) -> float | None:
    """A time shared by many more of `times` than its neighbours on the grid can explain."""
    distinct, counts = np.unique(times, return_counts=True)
    for k in np.argsort(-counts)[:5]:
        if counts[k] >= max(4, 0.3 * np.sqrt(n)):
            gap = np.abs(others - distinct[k])
            if ((gap > 0) & (gap < 1.5 * step)).sum() * 10 < counts[k]:
                return float(distinct[k])
    return None


def _bounds(rows: Rows, exits: Array, step: float, below: float, closing: Array) -> tuple[Array, Array]:
    stop = np.where(nudged(rows, exits, step), rows.start + step * (below == 1), rows.stop)
    low = np.maximum(stop - below * step, rows.start)
    return low, np.maximum(np.minimum(stop + (1 - below) * step, closing[rows.subject]), stop)


def _strays(rows: Rows, exits: Array, step: float) -> float:
    """If times were rounded up, nudged exits are strays that somebody recorded finely: their log-likelihood as such."""
    count, first = nudged(rows, exits, step).sum(), (exits & (rows.stop - rows.start < (1 + _SLACK) * step)).sum()
    if count > max(1, first / 10):
        return -np.inf
    return float(xlogy([count, first - count], np.array([count, first - count]) / max(first, 1)).sum())


def _rises(causes: list[Cause], low: Array, high: Array) -> Array:
    return np.array(
        [(cause.hazard.cumulative(cause.rows, high) - cause.hazard.cumulative(cause.rows, low))[0] for cause in causes]
    )


def _draw(causes: list[Cause], low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Exits given their cause and step: from that cause's own law, accepted if no other cause comes first."""
    stop = causes[0].rows.stop.copy()
    for k, cause in enumerate(causes):
        waiting = np.flatnonzero(cause.rows.event & (high > low))
        for _ in range(20):
            if not len(waiting):
                break
            some, a, b = ([one._replace(rows=one.rows.take(waiting)) for one in causes], low[waiting], high[waiting])
            start = cause.hazard.cumulative(some[k].rows, a)[0]
            rise = cause.hazard.cumulative(some[k].rows, b)[0] - start
            times = cause.hazard.inverse(some[k].rows, start - np.log1p(rng.random(len(a)) * np.expm1(-rise)))
            stop[waiting] = times = np.clip(times, a + 1e-9 * (b - a), b)
            others = some[:k] + some[k + 1 :]
            waiting = waiting[rng.exponential(size=len(a)) < (_rises(others, a, times).sum(axis=0) if others else 0.0)]
    return stop


def _log_likelihood(causes: list[Cause], low: Array, high: Array) -> float:
    """Of the rounded data, taking the causes' shares as constant within a step."""
    rows, ended = causes[0].rows, np.array([cause.rows.event for cause in causes])
    exits, rises = ended.any(axis=0), np.maximum(_rises(causes, low, high), 1e-300)
    total = rises.sum(axis=0)
    within = np.log((rises * ended).sum(axis=0)[exits] / total[exits]) + np.log(-np.expm1(-total[exits]))
    return float(within.sum() - _rises(causes, rows.start, np.where(exits, low, rows.stop)).sum())


def restore(causes: list[Cause], step: float, closing: Array, rng: np.random.Generator) -> tuple[list[Cause], str]:
    """The causes refitted to completed data, and the direction of rounding that the data favour."""
    recorded, exits = causes[0].rows.stop, np.any([cause.rows.event for cause in causes], axis=0)

    def iterate(current: list[Cause], low: Array, high: Array, rounds: int, stop: Array | None = None) -> list[Cause]:
        for _ in range(rounds):
            stop = _draw(current, low, high, rng) if stop is None else stop
            current, stop = [cause.refitted(replace(cause.rows, stop=stop)) for cause in current], None
        return current

    trials = {}
    for name, below in DIRECTIONS.items():
        low, high = _bounds(causes[0].rows, exits, step, below, closing)
        # Rounding up is the usual way, so another must fit clearly better.
        favour = 2.0 + _strays(causes[0].rows, exits, step) if name == "up" else 0.0
        if np.isinf(favour) or (below != 0.5 and (exits & (high <= low)).any()):
            continue  # many zeros, or an exit at entry or at closing, rule a direction out
        fitted = iterate(
            causes, low, high, _TRIAL_ROUNDS, np.where(exits, high - rng.random(len(low)) * (high - low), recorded)
        )
        trials[name] = _log_likelihood(fitted, low, high) + favour, fitted, low, high
    name = max(trials, key=lambda name: trials[name][0])
    return iterate(*trials[name][1:], _ROUNDS), name
