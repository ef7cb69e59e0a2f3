"""Where a cumulative residual process suggests a cut point, and how that is written."""

from decimal import ROUND_CEILING, Decimal

import numpy as np

from bayesgof.core.rows import Array

_LEAST_SHARE = 0.1  # of the events, on each side


def cut_point(axis: Array, path: Array, values: Array, of_events: Array) -> str | None:
    """The point of an `axis` at which a `path` is furthest from zero, among those with enough events on each side.

    `values` holds all that are to be divided, and `of_events` the value of each event.
    """
    before = np.searchsorted(np.sort(of_events), axis, side="right") / len(of_events)
    is_allowed = (before >= _LEAST_SHARE) & (before <= 1 - _LEAST_SHARE)
    if not is_allowed.any():
        return None
    point = axis[is_allowed][np.abs(path[is_allowed]).argmax()]
    return shortest_between(float(values[values <= point].max()), float(values[values > point].min()))


def shortest_between(low: float, high: float) -> str:
    """The number with the fewest digits from `low` to below `high`. It divides values alike at any origin or unit."""
    exact = Decimal(repr(low))
    place = Decimal(repr(max(abs(low), abs(high)))).adjusted() + 1
    while (rounded := exact.scaleb(-place).to_integral_value(ROUND_CEILING).scaleb(place)) >= Decimal(repr(high)):
        place -= 1
    return f"{rounded + 0:f}"
