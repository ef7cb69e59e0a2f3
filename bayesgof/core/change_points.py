"""Metropolis moves on the partition of cells into segments, each of which has one gamma level of hazard."""

import math

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.rows import Array


@step(allocates=True)
def _running(values: Array) -> Array:
    sums = np.zeros(len(values) + 1)
    for k in range(len(values)):
        sums[k + 1] = sums[k] + values[k]
    return sums


@step
def _segment(events: Array, exposure: Array, low: int, high: int, shape: float, rate: float) -> float:
    """The log marginal likelihood of cells `low` up to `high` sharing one level, from running sums.

    With d events and exposure E it is log of `rate^shape Gamma(shape + d) / (Gamma(shape) (rate + E)^(shape + d))`.
    """
    count = shape + events[high] - events[low]
    total = rate + max(exposure[high] - exposure[low], 0.0)
    return math.lgamma(count) - math.lgamma(shape) + shape * math.log(rate) - count * math.log(total)


@step
def _split(events: Array, exposure: Array, low: int, at: int, high: int, shape: float, rate: float) -> float:
    """The same for two segments that meet `at` a cell."""
    return _segment(events, exposure, low, at, shape, rate) + _segment(events, exposure, at, high, shape, rate)


@step
def _whole(events: Array, exposure: Array, opens: Array, shape: float, rate: float) -> float:
    """The same for all the segments."""
    total = 0.0
    low = 0
    for high in range(1, len(opens) + 1):
        if high == len(opens) or opens[high]:
            total += _segment(events, exposure, low, high, shape, rate)
            low = high
    return total


@step
def _move(
    events: Array,
    exposure: Array,
    opens: Array,
    k: int,
    log_odds: float,
    shape: float,
    rate: float,
    choice: float,
    threshold: float,
) -> None:
    """Try to add, remove or move a change point at cell k. The uniform number `choice` says which, and where to."""
    low = k - 1
    while not opens[low]:
        low -= 1
    high = k + 1
    while high < len(opens) and not opens[high]:
        high += 1
    split = _split(events, exposure, low, k, high, shape, rate)

    if choice < 0.5:  # add or remove
        gain = split + log_odds - _segment(events, exposure, low, high, shape, rate)
        if threshold < (-gain if opens[k] else gain):
            opens[k] = not opens[k]
    elif opens[k]:  # move between its neighbours
        to = low + 1 + int((2 * choice - 1) * (high - low - 1))
        if threshold < _split(events, exposure, low, to, high, shape, rate) - split:
            opens[k] = False
            opens[to] = True


@kernel
def sweep_partitions(
    counts: Array,
    exposures: Array,
    log_weights: Array,
    opens: Array,
    fixed: Array,
    log_odds: Array,
    shape: float,
    rate: float,
    uniforms: Array,
) -> tuple[Array, Array]:
    """Sweeps that each try the next proposed coefficients, and then change `opens` in place.

    `exposures` (1 + sweeps, cells) and `log_weights` are for the present coefficients and then each proposal. Each row
    of `uniforms` has one number for the coefficients and three for each move. This returns the place of the
    coefficients, and the partition, after each sweep.
    """
    n_cells = len(counts)
    events = _running(counts)
    exposure = _running(exposures[0])
    place = 0
    places = np.empty(len(uniforms), np.int64)
    partitions = np.empty((len(uniforms), n_cells), np.bool_)
    for sweep in range(len(uniforms)):
        u = uniforms[sweep]
        trial = _running(exposures[sweep + 1])
        gain = _whole(events, trial, opens, shape, rate) - _whole(events, exposure, opens, shape, rate)
        if math.log(u[0] + 1e-300) < gain + log_weights[sweep + 1] - log_weights[place]:
            place = sweep + 1
            exposure = trial

        for move in range(1, len(u), 3):
            k = int(u[move] * n_cells)
            if not fixed[k]:
                threshold = math.log(u[move + 2] + 1e-300)
                _move(events, exposure, opens, k, log_odds[k], shape, rate, u[move + 1], threshold)

        places[sweep] = place
        for k in range(n_cells):
            partitions[sweep, k] = opens[k]
    return places, partitions
