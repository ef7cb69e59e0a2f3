"""The likelihood of a parametric family: with derivatives for Newton, and in batches for Metropolis."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows, batches
from bayesgof.errors import FitError
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.models.parametric.families import NUMPY, Family
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.parametric.priors import MixedPrior

_BARRIER = 1e-3  # keeps the constant part of an additive hazard positive; it costs at most this log-likelihood
_NO_LEVEL = -700.0  # the log of a level that adds nothing
_NO_GAIN = 1e-4
_STEP = 1e-6
_SPREADS = 10
_NO_SPREAD = 1e-12
_STENCIL_STEP = 1e-4


def row_terms(family: Family, xp: Any, data: dict[str, Any], channels: list[Any]) -> Any:
    """Each row's weighted log-likelihood, `event log h(stop) - H(stop) + H(start)`, on the inner time scale."""
    at_event, accumulated = row_parts(family, xp, data, channels)
    return at_event - accumulated


def row_parts(family: Family, xp: Any, data: dict[str, Any], channels: list[Any]) -> tuple[Any, Any]:
    """`event log h(stop)` and `H(stop) - H(start)`, both weighted."""
    at_event = data["ended"] * family.log_rate(xp, data["stop"], *channels)
    accumulated = data["exits"] * family.cumulative(xp, data["stop"], *channels)
    if "start" in data:
        accumulated = accumulated - data["enters"] * family.cumulative(xp, data["start"], *channels)
    return at_event, accumulated


def central_steps(n_channels: int) -> Array:
    """Moves (1 + 2 channels, channels) for first differences: none, each channel up, and each down."""
    return _STEP * np.vstack([np.zeros(n_channels), np.eye(n_channels), -np.eye(n_channels)])


def slopes_from(values: Array) -> Array:
    """The slopes (channels, rows), from the values at the `central_steps`."""
    up, down = values[1:].reshape(2, -1, values.shape[1])
    return (up - down) / (2 * _STEP)


def row_data(layout: Layout, rows: Rows, temper: float) -> dict[str, Array]:
    """Times and their weights. A time of zero has no weight, and a stand-in at which every family is finite."""
    weight = rows.weight * temper
    stop = rows.stop / layout.time_unit
    data = {"ended": weight * rows.event, "exits": weight * (stop > 0)}
    data["stop"] = stop if layout.family.defined_at_zero else np.where(stop > 0, stop, 1.0)
    if rows.start.any():
        data["enters"] = weight * (rows.start > 0)
        data["start"] = np.where(rows.start > 0, rows.start / layout.time_unit, stop)
    return data


def _unit_of_predictor(family: Family, rows: Rows) -> float:
    """How far the linear predictor must move to matter. On log time with a scale, that may be far less than one."""
    if not family.shapes_by_stratum or rows.has_entry:
        return 1.0
    spread = float(np.log(rows.stop[rows.stop > 0]).std())
    return min(_SPREADS * spread, 1.0) if spread > _NO_SPREAD else 1.0


class Likelihood:
    """The log-likelihood of the inner parameters, plus any log prior.

    Derivatives are taken row by row, by central differences in the linear predictor and the shapes, and then carried
    to the parameters by the chain rule. So a family needs no derivatives of its own.
    """

    def __init__(self, layout: Layout, rows: Rows, prior: MixedPrior | None = None, temper: float = 1.0) -> None:
        self.layout = layout
        self.rows = rows
        self.prior = prior
        self.designs = layout.designs(rows)
        self.offset = layout.offset(rows)
        self.data = row_data(layout, rows, temper)

        # Parameter j enters through channel `channel[j]`, with each row's slope in column j of `jacobian`.
        n_shapes = len(layout.family.shapes)
        self.jacobian = np.hstack([np.ones((len(rows), 1)) if design is None else design for design in self.designs])
        self.channel = np.repeat(np.arange(1 + n_shapes), layout.widths)
        unit = _unit_of_predictor(layout.family, rows)
        self.stencil = stencil(1 + n_shapes).in_units(np.append(unit, np.ones(n_shapes)))
        self.units = np.where(self.channel == 0, unit, 1.0)

    def maximised(self, start: Array, **options: Any) -> Optimum:
        """Newton's method, with each parameter in its own unit."""
        return maximise(self, start, axes=np.diag(self.units), **options)

    @property
    def linear_design(self) -> Array:
        return self.jacobian[:, self.layout.blocks[0]]

    def channels(self, theta: Array) -> list[Array]:
        """At one `theta`, each broadcastable to (1, rows)."""
        return self.layout.channels(theta[None], self.designs, self.offset)

    def _on_stencil(self, channels: list[Array]) -> Array:
        """Each row's terms (points, rows) with the channels moved to each point of the stencil."""
        moved = [channel + self.stencil.points[:, [c]] for c, channel in enumerate(channels)]
        return row_terms(self.layout.family, NUMPY, self.data, moved)

    def scores(self, theta: Array) -> Array:
        """Each row's weighted score (rows, k)."""
        slope = self.stencil.first @ self._on_stencil(self.channels(theta))
        return self.jacobian * slope[self.channel].T

    def value(self, theta: Array) -> float:
        """The log-likelihood on the user's time scale."""
        inner = row_terms(self.layout.family, NUMPY, self.data, self.channels(theta))
        return float(inner.sum() - self.data["ended"].sum() * np.log(self.layout.time_unit))

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        """The value, its gradient and its negative Hessian."""
        channels = self.channels(theta)
        terms = self._on_stencil(channels)
        value = terms[0].sum()
        slope = self.stencil.first @ terms
        curvature = self.stencil.second @ terms
        if self.layout.family.effect.additive:
            eta = channels[0][0]
            share = _BARRIER / len(self.rows)
            value += share * np.log(eta).sum()
            slope[0] += share / eta
            curvature[0, 0] -= share / eta**2

        gradient = (self.jacobian.T * slope[self.channel]).sum(axis=1)
        information = np.empty((len(theta), len(theta)))
        for c in range(len(channels)):
            own = self.channel == c
            information[:, own] = -(self.jacobian.T * curvature[self.channel, c]) @ self.jacobian[:, own]
        if self.prior is None:
            return value, gradient, information
        log_prior, prior_gradient, prior_information = self.prior(theta)
        return value + log_prior, gradient + prior_gradient, information + prior_information

    def batch(self, theta: Array, added: Callable[[slice], Array] | None = None) -> Array:
        """Log posterior densities (draws,). `added` gives what else is in the linear predictor of some rows."""
        assert self.prior is not None
        total = self.prior.each.log_density(theta @ self.prior.mix.T)
        for batch in batches(len(self.rows), len(theta), budget=50_000):
            designs = [None if design is None else design[batch] for design in self.designs]
            channels = self.layout.channels(theta, designs, self.offset[batch])
            if added:
                channels[0] += added(batch)
            data = {name: values[batch] for name, values in self.data.items()}
            total += row_terms(self.layout.family, NUMPY, data, channels).sum(axis=1)
        return total

    def optimum(self) -> Optimum:
        """The best of the maxima from the family's starts, each with the intercept of the exponential fit."""
        layout = self.layout
        family = layout.family
        exposure = self.data["exits"] @ self.rows.outcome.length / layout.time_unit
        log_rate = np.log(self.data["ended"].sum() / exposure)
        linear = np.zeros(layout.n_linear)
        if family.effect.additive:
            linear[0] = np.exp(log_rate) / 3
        elif family.intercept:
            linear[0] = family.effect.direction * log_rate * self.units[0]

        optima = []
        for shapes in family.starting_shapes(log_rate, self.data["stop"].max()):
            start = np.append(linear, np.repeat(shapes, layout.n_strata) + np.log(self.units[0]))
            optima.append(self.maximised(start, most=200))
        return max(optima, key=lambda optimum: optimum.value)

    def vanished(self, theta: Array) -> dict[str, list[int]]:
        """The parts of the hazard that add nothing at `theta`, each with the places of its parameters."""
        value = self.value(theta)
        found = {}
        for part in self.layout.family.parts:
            places = [self.layout.n_linear + j for j in part.shapes]
            without = theta.copy()
            without[places] = 0.0
            without[places[0]] = _NO_LEVEL
            with np.errstate(all="ignore"):
                if abs(self.value(without) - value) < _NO_GAIN:
                    found[part.name] = places
        return found


def refit(layout: Layout, prior: MixedPrior | None, start: Array, rows: Rows) -> ParametricHazard:
    """The mode on new rows, from a nearby start."""
    if prior is None and not rows.event.any():
        raise FitError("there are no events")
    optimum = Likelihood(layout, rows, prior).maximised(start, tolerance=1e-3)
    if not optimum.converged:
        raise FitError("the likelihood did not converge")
    return ParametricHazard(layout, optimum.x[None])


class Stencil(NamedTuple):
    """Steps `points` (n, size), and the weights on the values there that give derivatives.

    `first` is (size, n) and `second` (size, size, n). The first point is the origin.
    """

    points: Array
    first: Array
    second: Array

    def in_units(self, units: Array) -> Stencil:
        """With the steps of each argument multiplied by its unit."""
        second = self.second / np.outer(units, units)[:, :, None]
        return Stencil(points=self.points * units, first=self.first / units[:, None], second=second)


@cache
def stencil(size: int) -> Stencil:
    axes = np.eye(size)
    pairs = list(combinations(range(size), 2))
    diagonals = np.array([axes[a] + axes[b] for a, b in pairs]).reshape(-1, size)
    points = np.vstack([np.zeros(size), axes, -axes, diagonals, -diagonals])
    ends = np.cumsum([1, size, size, len(pairs)])
    origin, up, down, both_up, both_down = np.split(np.eye(len(points)), ends)

    second = np.zeros((size, size, len(points)))
    for a in range(size):
        second[a, a] = up[a] + down[a] - 2 * origin
    for k, (a, b) in enumerate(pairs):
        # Along a diagonal the second difference is f_aa + 2 f_ab + f_bb.
        along_diagonal = both_up[k] + both_down[k] - 2 * origin
        second[a, b] = second[b, a] = (along_diagonal - second[a, a] - second[b, b]) / 2
    return Stencil(
        points=points * _STENCIL_STEP, first=(up - down) / 2 / _STENCIL_STEP, second=second / _STENCIL_STEP**2
    )
