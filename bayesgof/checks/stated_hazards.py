"""Drawing times from a hazard that the user states as a number or a function.

A time is drawn by finding where the integral of the hazard reaches a unit exponential draw. The scale of time is
unknown, so the integral is taken on a geometric grid, a few doublings of time at once, until every row has its time.
"""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array, batches
from bayesgof.errors import DataError, OptionError

StatedHazard = float | Callable[[Array, pd.DataFrame], Any]
_Rates = Callable[[Array, Array], Array]  # from row numbers and times to the hazard, (rows, times)

_LARGEST_EXPONENT = 100
_POWERS_OF_TWO = 2.0 ** np.arange(-_LARGEST_EXPONENT, _LARGEST_EXPONENT + 1)
_DOUBLINGS = 4  # of time, in each pass
_PANELS = 16  # in each doubling of time
_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # of the two-point Gauss-Legendre rule on (0, 1)
_NEGLIGIBLE = 1e-4  # a cumulative hazard that one panel can cover


def draw_times(hazard: StatedHazard, frame: pd.DataFrame, rng: np.random.Generator, name: str) -> Array:
    """One time for each row of `frame`, infinite if the hazard dies away first. Errors call the hazard `name`."""
    targets = rng.exponential(size=len(frame))
    if isinstance(hazard, Real):
        if hazard == 0:
            return np.full(len(frame), np.inf)
        return targets / limits.positive(name, hazard)
    if not callable(hazard):
        raise OptionError(f"{name} must be a number or a function of (t, data), not {type(hazard).__name__}")

    rates = partial(_evaluate, hazard, frame, name)
    first_power = _first_power(rates, len(frame))
    rows = np.arange(len(frame))
    times = np.empty(len(frame))
    for batch in batches(len(frame), _DOUBLINGS * _PANELS * len(_NODES)):
        times[batch] = _invert(rates, rows[batch], targets[batch], first_power, name)
    return times


def _evaluate(hazard: Callable[..., Any], frame: pd.DataFrame, name: str, rows: Array, times: Array) -> Array:
    """The user's function for some rows of `frame` at each of `times`, (rows, times)."""
    size = len(rows) * len(times)
    with np.errstate(all="ignore"):
        returned = hazard(np.tile(times, len(rows)), frame.take(np.repeat(rows, len(times))))
        values = np.asarray(returned, dtype=float)
    if values.shape not in ((), (size,)):
        raise DataError(f"{name}(t, data) must return one number for each row of data")
    return np.broadcast_to(values, size).reshape(len(rows), -1)


def _first_power(rates: _Rates, n_rows: int) -> int:
    """Where in `_POWERS_OF_TWO` the grid starts: just before the hazard of any of ten rows amounts to anything."""
    sample = np.unique(np.linspace(0, n_rows - 1, 10).astype(int))
    rough_cumulative = rates(sample, _POWERS_OF_TWO) * _POWERS_OF_TWO
    matters = ~(rough_cumulative < _NEGLIGIBLE).all(axis=0)
    if not matters.any():
        return _LARGEST_EXPONENT  # the index of time 1
    return max(int(matters.argmax()) - 1, 0)


def _invert(rates: _Rates, rows: Array, targets: Array, first_power: int, name: str) -> Array:
    """The times (rows,) at which the rows' cumulative hazards reach their `targets`; infinite if they never do."""
    times = np.full(len(rows), np.inf)
    waiting = np.arange(len(rows))
    remaining = targets
    for power in range(first_power, len(_POWERS_OF_TWO) - _DOUBLINGS, _DOUBLINGS):
        edges = _POWERS_OF_TWO[power] * 2.0 ** (np.arange(_DOUBLINGS * _PANELS + 1) / _PANELS)
        if power == first_power:
            edges = np.append(0.0, edges)
        areas = _integrate(rates, rows[waiting], edges)
        totals = np.cumsum(areas, axis=1)

        # An undefined total counts as reaching the target, so that it is reported below.
        reached = ~(totals < remaining[:, None])
        done = reached.any(axis=1)
        last_panel = np.where(done, reached.argmax(axis=1), areas.shape[1])
        used = np.arange(areas.shape[1]) <= last_panel[:, None]
        if not (areas[used] >= 0).all():
            raise DataError(f"{name}(t, data) returned a negative or undefined value")

        # Within the panel that reaches the target, the hazard is taken as constant.
        panel = last_panel[done]
        before_panel = np.where(panel > 0, totals[done, panel - 1], 0.0)
        width = edges[panel + 1] - edges[panel]
        times[waiting[done]] = edges[panel] + width * (remaining[done] - before_panel) / areas[done, panel]

        waiting = waiting[~done]
        remaining = (remaining - totals[:, -1])[~done]
        if not len(waiting):
            break
    return times


def _integrate(rates: _Rates, rows: Array, edges: Array) -> Array:
    """The integral of each row's hazard over each panel between `edges`, (rows, panels)."""
    widths = np.diff(edges)
    nodes = edges[:-1, None] + widths[:, None] * _NODES
    at_nodes = rates(rows, nodes.ravel()).reshape(len(rows), -1, len(_NODES))
    return at_nodes.mean(axis=2) * widths
