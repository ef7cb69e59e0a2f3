"""Rules for the area under a survival curve, up to each of some times."""

from typing import NamedTuple

import numpy as np

from bayesgof.core.estimators import time_grid
from bayesgof.core.rows import Array
from bayesgof.models.effects.law import Law

COARSE = 45  # nodes, for the spread of an area
FINE = 6000  # nodes, for its estimate
_MOST_PANELS = 120
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class AreaRule(NamedTuple):
    """A curve's values at the `nodes`, times `weights` (nodes, times), are its areas from zero to each time."""

    nodes: Array
    weights: Array

    @classmethod
    def of(cls, law: Law, times: Array, given: float | None, n_nodes: int) -> "AreaRule":
        """It is exact for a step function of up to `n_nodes` steps. Otherwise it is Gauss's rule on many panels."""
        end = times.max()
        edges = np.concatenate([[0.0, given or 0.0], times])
        steps = law.step_times
        if steps is not None and np.count_nonzero(steps < end) <= n_nodes:
            edges = _up_to(end, np.append(edges, steps))
            nodes = edges[:-1] + np.diff(edges) / 2
            weights = np.diff(edges)
        else:
            n_panels = min(n_nodes // len(_NODES), _MOST_PANELS if steps is None else n_nodes)
            edges = _up_to(end, np.append(edges, _panel_edges(law, given or 0.0, end, n_panels)))
            half_width = np.diff(edges)[:, None] / 2
            nodes = (edges[:-1, None] + half_width * (1 + _NODES)).ravel()
            weights = (half_width * _WEIGHTS).ravel()
        return cls(nodes=nodes, weights=weights[:, None] * (nodes[:, None] < times))


def _up_to(end: float, edges: Array) -> Array:
    """At least two distinct edges."""
    return np.unique(np.append(np.clip(edges, 0.0, end), end or 1.0))


def _panel_edges(law: Law, start: float, end: float, n_panels: int) -> Array:
    """A third are even, a third follow the events, and a third crowd at the start, where a hazard may be infinite."""
    rows = law.model.table.rows
    count = n_panels // 3
    event_times = rows.stop[rows.event & (rows.stop > start) & (rows.stop < end)]
    crowded = start + (end - start) * np.geomspace(1e-4, 1.0, count)
    return np.concatenate([np.linspace(start, end, count), time_grid(event_times, count), crowded, [rows.start.min()]])
