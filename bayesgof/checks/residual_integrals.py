"""The integral of a weight process against each row's martingale, which is a generalised residual."""

from collections.abc import Callable

import numpy as np

from bayesgof.checks.residual_kinds import earlier_intensity
from bayesgof.core.rows import Array
from bayesgof.models.capabilities import episodes_of
from bayesgof.models.cox.partial import PartialModel
from bayesgof.models.protocol import Model

# A weight takes, for each row, a time and the subject's cumulative hazard at that time.
Weight = Callable[[Array, Array], Array]
# A timing takes a share between 0 and 1, and gives the time by which each row has that share of its expected events.
Timing = Callable[[float], Array]

_N_PIECES = 32
_NODES_PER_PIECE = 4


def martingale_integral(model: Model, weight: Weight) -> Array:
    """For each row, the weight at its event, if any, less the integral of the weight over its expected events."""
    step_times = model.traits.step_times
    if step_times is None:
        return _by_quadrature(model, weight)
    return _sum_over_steps(model, step_times, weight)


def _by_quadrature(model: Model, weight: Weight) -> Array:
    """The integral by a Gauss-Legendre rule on each of several equal pieces of a row's expected events."""
    rows = model.table.rows
    intensity = model.intensity()
    earlier = earlier_intensity(rows, intensity)
    fitted = episodes_of(model)
    time_at = _breslow_timing(fitted, intensity) if isinstance(fitted, PartialModel) else _continuous_timing(model)
    nodes, node_weights = np.polynomial.legendre.leggauss(_NODES_PER_PIECE)

    total = rows.event * weight(rows.stop, earlier + intensity)
    for piece in range(_N_PIECES):
        for node, node_weight in zip(nodes, node_weights, strict=True):
            # The rule is for the interval from -1 to 1, so its nodes and weights are rescaled to the piece.
            share = (piece + (1 + node) / 2) / _N_PIECES
            expected_events = node_weight / (2 * _N_PIECES) * intensity
            times = np.clip(time_at(share), rows.start, rows.stop)
            total = total - expected_events * weight(times, earlier + share * intensity)
    return total


def _continuous_timing(model: Model) -> Timing:
    """The timing that inverts each row's cumulative hazard."""
    rows = model.table.rows
    hazard = model.point
    at_entry = hazard.at_entry(rows)[0]
    intensity = hazard.intensity(rows)[0]

    def time_at(share: float) -> Array:
        return hazard.inverse(rows, at_entry + share * intensity)

    return time_at


def _breslow_timing(model: PartialModel, intensity: Array) -> Timing:
    """The timing that keeps Breslow's hazard on the event times.

    If the hazard were spread between the event times, it would come too early and bias the integral. `intensity`
    is that of the user's rows, of which the model's own may be episodes.
    """
    state = model.state
    spans = state.sets.exposure.parts[0]  # Each row is at risk at the event times from `low` to before `high`.
    cumulative_baseline = np.append(0.0, np.cumsum(state.hazard))
    position = state.rows.position
    first = np.flatnonzero(np.diff(position, prepend=-1))
    before = np.cumsum(state.expected) - state.expected
    before -= before[first][position]  # the expected events of each episode's row before it

    def time_at(share: float) -> Array:
        target = share * intensity
        own = first + np.maximum(np.add.reduceat((before < target[position]).astype(int), first) - 1, 0)
        rise = (target - before[own]) / np.maximum(state.relative_risk[own], 1e-300)
        jump = np.searchsorted(cumulative_baseline, cumulative_baseline[spans.low[own]] + rise) - 1
        jump = np.clip(jump, spans.low[own], spans.high[own] - 1)
        return state.sets.times[jump]

    return time_at


def _sum_over_steps(model: Model, step_times: Array, weight: Weight) -> Array:
    """The exact sum for grouped times. The weight is given the cumulative hazard before each step."""
    rows = model.table.rows
    hazard = model.point
    earlier = earlier_intensity(rows, hazard.accumulated(rows)[0])
    total = np.zeros(len(rows))
    before_step = np.zeros(len(rows))
    for time in step_times:
        times = np.clip(time, rows.start, rows.stop)
        after_step = hazard.accumulated(rows.ending(times, rows.event))[0]
        has_event = rows.event & (rows.stop == time)
        chance_of_event = -np.expm1(before_step - after_step)
        total += weight(times, earlier + before_step) * (has_event - chance_of_event)
        before_step = after_step
    return total
