"""Rounded times: the step of their grid, recoded zeros and heaps, and exact exits for those that are coarse.

A model fitted to coarsely rounded times is biased, and their residuals are far from uniform. Simulating from that
model and rounding again would bias it twice. So exits are drawn within their steps from the model, which is
refitted in turn (stochastic EM), and the completed data are tested as exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from bayesgof.checks.survival_test.study import Cause, exits_by_any
from bayesgof.core.rows import Array, Rows

SLACK = 0.02  # how far off the grid, in steps, a time written with few decimals may be
_MOST_STEPS_IN_LEAST_GAP = 12
_MOST_STEPS = 1e7
# For each direction of rounding, how far below a recorded time the true one may lie, in steps.
_STEPS_BELOW = {"up": 1.0, "to the nearest": 0.5, "down": 0.0}
# Rounding up is the usual way, so another direction must beat its log-likelihood by this much.
_PREFERENCE_FOR_UP = 2.0
_TRIAL_ROUNDS = 2  # of stochastic EM for each direction, after a start from uniform draws
_FINAL_ROUNDS = 5  # for the direction that is chosen
_MOST_PROPOSALS = 20  # for one exit; the last one stands even if it is rejected


def find_step(times: Array) -> float:
    """The step of the grid that tied times lie on; zero if there are no ties or no grid."""
    distinct = np.unique(times)
    if len(distinct) == len(times) or len(distinct) < 2:
        return 0.0
    gaps = np.diff(distinct)
    offsets = distinct - distinct[0]
    span = offsets[-1]
    # The least gap must be a whole number of steps, so try it as one step, then as two, and so on.
    for parts in range(1, _MOST_STEPS_IN_LEAST_GAP + 1):
        rough_step = gaps.min() / parts
        if span / rough_step > _MOST_STEPS:
            break
        # Counting the steps gap by gap tolerates times that were themselves written with few decimals.
        counts = np.append(0.0, np.cumsum(np.round(gaps / rough_step)))
        step = span / counts[-1]
        if np.abs(offsets / step - counts).max() < SLACK / parts:
            return float(step)
    return 0.0


def recoded_zeros(rows: Rows, exits: Array, step: float) -> Array:
    """Mark those of the `exits` (rows,) that stand for a row of length zero.

    Users often recode a time of zero to half a unit, since most families have no density at zero. Such an exit comes
    less than a step after an entry that lies on the grid of the other exits.
    """
    length = rows.outcome.length
    brief = exits & (length > 0) & (length < (1 - SLACK) * step)
    other_times = rows.stop[exits & ~brief]
    if not brief.any() or not other_times.size:
        return np.zeros_like(exits)
    entry_in_steps = (rows.start - other_times.min()) / step
    enters_on_grid = np.abs(entry_in_steps - np.round(entry_in_steps)) < SLACK
    return brief & enters_on_grid


def recorded_step(rows: Rows, exits: Array) -> float:
    """The step to which the `exits` (rows,) were recorded. Recoded zeros alone do not make it finer."""
    step = find_step(rows.stop[exits])

    length = rows.outcome.length
    shortest = exits & (length <= length[exits].min() * (1 + 1e-6))
    other_times = rows.stop[exits & ~shortest]
    step_of_others = find_step(other_times) if len(np.unique(other_times)) >= 5 else 0.0

    if step_of_others > (1 - SLACK) * step and recoded_zeros(rows, exits, step_of_others)[shortest].all():
        return step_of_others
    return step


def find_heap(times: Array, step: float, n_subjects: int) -> float | None:
    """A time that is over ten times as common as its two neighbours on the grid together, if there is one."""
    distinct, counts = np.unique(times, return_counts=True)
    least_count = max(4, 0.3 * np.sqrt(n_subjects))
    commonest = np.argsort(-counts)[:5]
    for k in commonest:
        if counts[k] < least_count:
            continue
        gap = np.abs(times - distinct[k])
        n_neighbours = ((gap > 0) & (gap < 1.5 * step)).sum()
        if n_neighbours * 10 < counts[k]:
            return float(distinct[k])
    return None


class _Trial(NamedTuple):
    """The causes as fitted under one direction of rounding, with the bounds (rows,) that it puts on the exits."""

    direction: str
    score: float
    causes: list[Cause]
    low: Array
    high: Array


def impute_exits(causes: list[Cause], step: float, closing: Array, rng: np.random.Generator) -> tuple[list[Cause], str]:
    """The causes refitted to completed data, and the direction of rounding that the data favour.

    No exit is put past its subject's `closing` time, (subjects,).
    """
    trials = [_try_direction(direction, causes, step, closing, rng) for direction in _STEPS_BELOW]
    possible = [trial for trial in trials if trial is not None]
    best = max(possible, key=lambda trial: trial.score)
    return _stochastic_em(best.causes, best.low, best.high, _FINAL_ROUNDS, rng), best.direction


def _try_direction(
    direction: str, causes: list[Cause], step: float, closing: Array, rng: np.random.Generator
) -> _Trial | None:
    """A short fit under one direction of rounding, or None if the data rule that direction out."""
    rows = causes[0].rows
    exits = exits_by_any(causes)
    low, high = _bounds(rows, exits, step, direction, closing)

    preference = 0.0
    if direction == "up":
        preference = _PREFERENCE_FOR_UP + _log_likelihood_of_strays(rows, exits, step)
    too_many_zeros = np.isinf(preference)
    # An exit at entry cannot have been rounded up, nor one at closing down.
    has_impossible_exit = direction != "to the nearest" and (exits & (high <= low)).any()
    if too_many_zeros or has_impossible_exit:
        return None

    uniform_times = high - rng.random(len(low)) * (high - low)
    fitted = _refitted(causes, np.where(exits, uniform_times, rows.stop))
    fitted = _stochastic_em(fitted, low, high, _TRIAL_ROUNDS, rng)
    score = _log_likelihood(fitted, low, high) + preference
    return _Trial(direction=direction, score=score, causes=fitted, low=low, high=high)


def _bounds(rows: Rows, exits: Array, step: float, direction: str, closing: Array) -> tuple[Array, Array]:
    """The earliest and latest true times (rows,) that rounding in this direction could have turned into `rows.stop`."""
    rounded_zero = rows.start + step if direction == "up" else rows.start
    recorded = np.where(recoded_zeros(rows, exits, step), rounded_zero, rows.stop)
    below = _STEPS_BELOW[direction]
    low = np.maximum(recorded - below * step, rows.start)
    high = np.minimum(recorded + (1 - below) * step, closing[rows.subject])
    return low, np.maximum(high, recorded)


def _log_likelihood_of_strays(rows: Rows, exits: Array, step: float) -> float:
    """The cost to rounding up of exits that look like recoded zeros.

    Rounding up gives no zeros, so these must be strays that somebody recorded finely. The result is the binomial
    log-likelihood of their share of the first step's exits, or minus infinity if they are too many to be strays.
    """
    n_strays = recoded_zeros(rows, exits, step).sum()
    n_in_first_step = (exits & (rows.outcome.length < (1 + SLACK) * step)).sum()
    if n_strays > max(1, n_in_first_step / 10):
        return -np.inf
    counts = np.array([n_strays, n_in_first_step - n_strays])
    shares = counts / max(n_in_first_step, 1)
    return float(xlogy(counts, shares).sum())


def _stochastic_em(causes: list[Cause], low: Array, high: Array, rounds: int, rng: np.random.Generator) -> list[Cause]:
    """Draw the exits between their bounds and refit the causes, `rounds` times over."""
    for _ in range(rounds):
        causes = _refitted(causes, _draw_exits(causes, low, high, rng))
    return causes


def _refitted(causes: list[Cause], stop: Array) -> list[Cause]:
    return [cause.refitted(cause.rows.observed(stop=stop)) for cause in causes]


def _draw_exits(causes: list[Cause], low: Array, high: Array, rng: np.random.Generator) -> Array:
    """New stop times (rows,), given each exit's cause and bounds.

    A time is proposed from the law of the exit's own cause, and rejected if another cause would have come first.
    """
    stop = causes[0].rows.stop.copy()
    for k, cause in enumerate(causes):
        waiting = np.flatnonzero(cause.rows.event & (high > low))
        for _ in range(_MOST_PROPOSALS):
            if not len(waiting):
                break
            others = [one._replace(rows=one.rows.take(waiting)) for one in causes]
            own = others.pop(k)
            proposed = _draw_between(own, low[waiting], high[waiting], rng)
            stop[waiting] = proposed
            hazard_of_others = _hazards_between(others, low[waiting], proposed).sum(axis=0) if others else 0.0
            rejected = rng.exponential(size=len(waiting)) < hazard_of_others
            waiting = waiting[rejected]
    return stop


def _draw_between(cause: Cause, low: Array, high: Array, rng: np.random.Generator) -> Array:
    """A time for each of the cause's rows, from its law truncated to `(low, high]`."""
    at_low = cause.hazard.cumulative(cause.rows, low)[0]
    rise = cause.hazard.cumulative(cause.rows, high)[0] - at_low
    # The cumulative hazard gained past `low` is a unit exponential, truncated at `rise`.
    gained = -np.log1p(rng.random(len(low)) * np.expm1(-rise))
    times = cause.hazard.inverse(cause.rows, at_low + gained)
    return np.clip(times, low + 1e-9 * (high - low), high)


def _hazards_between(causes: list[Cause], low: Array, high: Array) -> Array:
    """The cumulative hazards from `low` to `high`, (causes, rows)."""
    rises = []
    for cause in causes:
        rise = cause.hazard.cumulative(cause.rows, high) - cause.hazard.cumulative(cause.rows, low)
        rises.append(rise[0])
    return np.array(rises)


def _log_likelihood(causes: list[Cause], low: Array, high: Array) -> float:
    """The log-likelihood of the rounded data, taking the causes' shares of the hazard as constant within a step."""
    rows = causes[0].rows
    ended_by = np.array([cause.rows.event for cause in causes])
    exits = ended_by.any(axis=0)

    # An exit happens within its step, with chance 1 - exp(-total), and by its own cause, with chance own / total.
    in_step = np.maximum(_hazards_between(causes, low, high), 1e-300)
    total = in_step.sum(axis=0)[exits]
    own = (in_step * ended_by).sum(axis=0)[exits]
    log_exit = np.log(own / total) + np.log(-np.expm1(-total))

    # Every row lasts until the step of its exit, or to its end if it has none.
    before = _hazards_between(causes, rows.start, np.where(exits, low, rows.stop))
    return float(log_exit.sum() - before.sum())
