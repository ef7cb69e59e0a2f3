"""Recognising rounded times: the step of their grid, zeros that were recoded, and heaps."""

import numpy as np

from bayesgof.core.rows import Array, Rows

SLACK = 0.02  # how far off the grid, in steps, a time written with few decimals may be
_MOST_STEPS_IN_LEAST_GAP = 12
_MOST_STEPS = 1e7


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
