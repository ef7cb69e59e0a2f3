"""The integral of a weight process against each row's martingale, which is a generalised residual."""

from collections.abc import Callable

import numpy as np

from bayesgof.checks.residual_kinds import earlier_intensity
from bayesgof.core.rows import Array
from bayesgof.models.model import Model

# A weight takes, for each row, a time and the subject's cumulative hazard at that time.
Weight = Callable[[Array, Array], Array]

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
    time_at = model.timing()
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
