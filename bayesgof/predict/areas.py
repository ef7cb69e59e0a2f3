"""Areas under survival curves, up to each of some times.

The nodes of a rule do not depend on those times, but for each one's last panel. So an area is the same whichever others
are asked for with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesgof.core.hazard import Hazard
from bayesgof.core.rows import Array, batches
from bayesgof.uncertainty.of_hazards import Uncertainty

# From some versions of a hazard and some times, to k survival curves (versions, k, times).
Curves = Callable[[Hazard, Array], Array]

COARSE = 45  # about how many nodes the spread of an area takes
_NODES_AT_ONCE = 100
_LEAST_FINE = 6000  # steps, up to which the estimate is always the exact sum
_FINE_CELLS = 200_000_000  # rows times steps, likewise
_FINE_ERROR = 1e-11  # of each panel, relative to the area up to its end
_COARSE_ERROR = 3e-5
_PROBED_DRAWS = 12
_MOST_SPLITS = 400
_MOST_PANELS = 20_000
_FIRST_EDGES = np.array([0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1])  # as shares of the follow-up
_GROWTH = 3.0  # of the panels past follow-up
_NEGLIGIBLE = 1e-14
# Lobatto's rule. It has nodes at both ends, so it sees a curve that falls at once.
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


class Rule(NamedTuple):
    """A curve's values at the `nodes`, times `weights` (nodes, times), are its areas up to each time."""

    nodes: Array
    weights: Array

    def areas(self, curves: Curves, hazard: Hazard) -> Array:
        """The areas (versions, k, times)."""
        parts = batches(len(self.nodes), 1, budget=_NODES_AT_ONCE)
        with np.errstate(over="ignore", divide="ignore"):
            return np.asarray(sum(curves(hazard, self.nodes[part]) @ self.weights[part] for part in parts))


class AreaRules(NamedTuple):
    """A `fine` rule gives the area at the point, and a `coarse` one, which errs alike in all versions, their spread."""

    coarse: Rule
    fine: Rule

    @classmethod
    def of(cls, uncertainty: Uncertainty, curves: Curves, start: float, times: Array, n_rows: float) -> "AreaRules":
        """For the areas from `start` to each time, under curves that are computed from `n_rows` rows in all."""
        ends = np.maximum(times, start)
        if uncertainty.step_times is not None:
            steps = np.append(start, uncertainty.step_times[uncertainty.step_times > start])
            n_fine = max(_LEAST_FINE, int(_FINE_CELLS / n_rows))
            return cls(coarse=_on_steps(steps, ends, COARSE), fine=_on_steps(steps, ends, n_fine))

        edges = _first_edges(uncertainty, curves, start, ends.max())
        ends = np.minimum(ends, edges[-1])
        probes = [uncertainty.point, _few_draws(uncertainty)]
        return cls(
            coarse=_on_panels(_refined(edges, curves, probes, _COARSE_ERROR), ends),
            fine=_on_panels(_refined(edges, curves, [uncertainty.point], _FINE_ERROR), ends),
        )

    def values(self, uncertainty: Uncertainty, curves: Curves, exact: Curves | None = None) -> Array:
        """The values (1 + versions, k, times) of the areas. `curves` may stand in for `exact` ones."""
        values = uncertainty.values(lambda hazard: self.coarse.areas(curves, hazard))
        return values + (self.fine.areas(exact or curves, uncertainty.point) - values[0])


def _few_draws(uncertainty: Uncertainty) -> Hazard:
    return uncertainty.versions.take(slice(None, None, max(uncertainty.versions.size // _PROBED_DRAWS, 1)))


def _on_steps(steps: Array, ends: Array, n_nodes: int) -> Rule:
    """For a curve that is constant from each of the `steps` to the next.

    It is exact for up to `n_nodes` steps. Between fewer nodes, the curve is taken to fall evenly at each step.
    """
    last_steps = np.searchsorted(steps, ends, side="right") - 1
    shared = _some_steps(len(steps), n_nodes)
    nodes = np.union1d(shared[shared < last_steps.max()], last_steps)
    weights = np.zeros((len(nodes), len(ends)))
    for k, (end, last) in enumerate(zip(ends, last_steps, strict=True)):
        own = np.append(shared[shared < last], last)
        widths = np.diff(steps[: last + 1], append=end)
        below, share = np.divmod(np.interp(np.arange(last + 1), own, np.arange(len(own))), 1)
        below = below.astype(int)
        on_nodes = np.bincount(below, widths * (1 - share), len(own) + 1) + np.bincount(below + 1, widths * share)
        weights[np.searchsorted(nodes, own), k] = on_nodes[:-1]
    return Rule(steps[nodes], weights)


def _some_steps(n_steps: int, n_nodes: int) -> Array:
    """Their places. They crowd at the start, for short limits, and at the end, where steps are long and deep."""
    if n_steps <= n_nodes:
        return np.arange(n_steps)
    crowded = np.geomspace(1, n_steps / 4, n_nodes // 4)
    places = np.concatenate([np.linspace(0, n_steps - 1, n_nodes // 2), crowded, n_steps - 1 - crowded])
    return np.unique(places.round().astype(int))


def _first_edges(uncertainty: Uncertainty, curves: Curves, start: float, end: float) -> Array:
    """Panels over the follow-up, and then ever longer ones, until they pass `end` or no curve has any area left."""
    last_exit = uncertainty.model.table.rows.end
    span = last_exit - start if last_exit > start else last_exit
    edges = list(start + span * _FIRST_EDGES)
    if end <= edges[-1] * (1 + _NEGLIGIBLE):
        return np.array(edges[: max(int(np.searchsorted(edges, end)), 1) + 1])
    while edges[-1] < end:
        highest = uncertainty.values(lambda hazard: curves(hazard, np.array(edges[-1:]))).max()
        if highest * end < _NEGLIGIBLE * span:
            break
        edges.append(min(start + _GROWTH * (edges[-1] - start), np.finfo(float).max))
    return np.array(edges)


def _refined(edges: Array, curves: Curves, hazards: list[Hazard], error: float) -> Array:
    """Split each panel until splitting it changes no curve's area by more than a relative `error`."""

    def on_panels(left: Array, right: Array) -> Array:
        """The areas (curves, panels)."""
        nodes = _nodes_of(left, right).ravel()
        with np.errstate(over="ignore", divide="ignore"):
            values = np.concatenate([curves(hazard, nodes) for hazard in hazards])
        return values.reshape(-1, len(left), len(_NODES)) @ _WEIGHTS * (right - left)

    left, right = edges[:-1], edges[1:]
    whole = on_panels(left, right)
    before = np.cumsum(whole, axis=1) - whole
    found = [edges]
    for _ in range(_MOST_SPLITS):
        # A hazard may be infinite at the start, so panels shrink faster there.
        cut = left + (right - left) * np.where(left == edges[0], 1 / 8, 1 / 2)
        first, second = on_panels(left, cut), on_panels(cut, right)
        is_rough = (np.abs(first + second - whole) > error * (before + whole)).any(axis=0)
        is_rough &= (cut - left > _NEGLIGIBLE * left) & (cut > 1e-300)
        if not is_rough.any() or is_rough.sum() > _MOST_PANELS:
            break
        found.append(cut[is_rough])
        left, right = np.append(left[is_rough], cut[is_rough]), np.append(cut[is_rough], right[is_rough])
        whole = np.hstack([first[:, is_rough], second[:, is_rough]])
        before = np.hstack([before[:, is_rough], (before + first)[:, is_rough]])
    return np.unique(np.concatenate(found))


def _nodes_of(left: Array, right: Array) -> Array:
    """The nodes (panels, 5). Neighbours share one exactly."""
    return left[:, None] * (1 - _NODES) + right[:, None] * _NODES


def _on_panels(edges: Array, ends: Array) -> Rule:
    """Each area is that of the panels that end by its time, and of a part of the next."""
    n_whole = np.searchsorted(edges, ends, side="right") - 1
    most = n_whole.max()
    left = np.append(edges[:most], edges[n_whole])
    right = np.append(edges[1 : most + 1], ends)
    counts = np.vstack([np.arange(most)[:, None] < n_whole, np.eye(len(ends))])  # (panels, times)

    nodes, place = np.unique(_nodes_of(left, right).ravel(), return_inverse=True)
    weights = np.zeros((len(nodes), len(ends)))
    np.add.at(weights, place, np.repeat(counts, len(_NODES), axis=0) * np.outer(right - left, _WEIGHTS).reshape(-1, 1))
    return Rule(nodes, weights)
