"""The likelihood of a parametric family: with derivatives for Newton, in batches for Metropolis, and in PyMC."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from bayesgof.core.rows import Array, Rows, batches
from bayesgof.errors import FitError
from bayesgof.inference import bridge
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.models.parametric.families import NUMPY, Family, symbolic
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.priors import PriorSet, declare

_STEP = 1e-4
_BARRIER = 1e-3  # keeps the constant part of an additive hazard positive; it costs at most this log-likelihood
FLOOR = (-1.0, 2.5)  # the log-normal prior of that part's least value


def _terms(family: Family, xp: Any, data: dict[str, Any], channels: list[Any]) -> Any:
    """Each row's weighted log-likelihood, on the inner time scale."""
    total = data["ended"] * family.log_rate(xp, data["stop"], *channels) - data["exits"] * family.cumulative(
        xp, data["stop"], *channels
    )
    return total + data["enters"] * family.cumulative(xp, data["start"], *channels) if "start" in data else total


@cache
def _stencil(size: int) -> tuple[Array, Array, Array]:
    """Points (points, size) and the weights on their values that give first and second derivatives."""
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    diagonals = np.array([axes[a] + axes[b] for a, b in pairs]).reshape(-1, size)
    points = np.vstack([np.zeros(size), axes, -axes, diagonals, -diagonals])
    pick = np.eye(len(points))
    first, second = ((pick[1 : size + 1] - pick[size + 1 : 2 * size + 1]) / 2, np.zeros((size, size, len(points))))
    for a in range(size):
        second[a, a] = pick[1 + a] + pick[1 + size + a] - 2 * pick[0]
    for k, (a, b) in enumerate(pairs, 2 * size + 1):
        second[a, b] = second[b, a] = (pick[k] + pick[k + len(pairs)] - 2 * pick[0] - second[a, a] - second[b, b]) / 2
    return points * _STEP, first / _STEP, second / _STEP**2


@dataclass(frozen=True)
class Prior:
    """Independent priors on `mix @ inner`."""

    each: PriorSet
    mix: Array

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        value, gradient, information = self.each(self.mix @ theta)
        return value, gradient @ self.mix, self.mix.T @ information @ self.mix


class Likelihood:
    """Derivatives are taken row by row, by central differences in the linear predictor and the shapes, and then
    carried to the parameters by the chain rule. So a family needs no derivatives of its own."""

    def __init__(self, layout: Layout, rows: Rows, prior: Prior | None = None, temper: float = 1.0) -> None:
        self.layout, self.rows, self.prior = layout, rows, prior
        self.design, weight = layout.design(rows), rows.weight * temper
        stop = rows.stop / layout.time_unit
        self.data = {"ended": weight * rows.event, "exits": weight * (stop > 0)}
        self.data["stop"] = stop if layout.family.defined_at_zero else np.where(stop > 0, stop, 1.0)
        if rows.start.any():
            self.data |= {
                "enters": weight * (rows.start > 0),
                "start": np.where(rows.start > 0, rows.start / layout.time_unit, stop),
            }
        strata = np.eye(layout.n_strata)[rows.stratum]
        self.jacobian = np.hstack([self.design, *[strata] * len(layout.family.shapes)])
        self.channel = np.repeat(
            np.arange(1 + len(layout.family.shapes)), [layout.n_linear, *[layout.n_strata] * len(layout.family.shapes)]
        )

    def _on_stencil(self, theta: Array) -> tuple[Array, list[Array]]:
        channels = self.layout.channels(theta[None], self.rows, self.design)
        points = _stencil(len(channels))[0]
        return _terms(
            self.layout.family, NUMPY, self.data, [one + points[:, [c]] for c, one in enumerate(channels)]
        ), channels

    def scores(self, theta: Array) -> Array:
        """Each row's weighted score (rows, k)."""
        values, channels = self._on_stencil(theta)
        return self.jacobian * (_stencil(len(channels))[1] @ values)[self.channel].T

    def value(self, theta: Array) -> float:
        """The log-likelihood on the user's time scale."""
        inner = _terms(self.layout.family, NUMPY, self.data, self.layout.channels(theta[None], self.rows, self.design))
        return float(inner.sum() - self.data["ended"].sum() * np.log(self.layout.time_unit))

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        values, channels = self._on_stencil(theta)
        _, first, second = _stencil(len(channels))
        value, slope, curve = values[0].sum(), first @ values, second @ values
        if self.layout.family.effect == "additive":
            eta, share = channels[0][0], _BARRIER / len(self.rows)
            value += share * np.log(eta).sum()
            slope[0] += share / eta
            curve[0, 0] -= share / eta**2
        gradient, information = (
            (self.jacobian.T * slope[self.channel]).sum(axis=1),
            np.empty((len(theta), len(theta))),
        )
        for c in range(len(channels)):
            own = self.channel == c
            information[:, own] = -(self.jacobian.T * curve[self.channel, c]) @ self.jacobian[:, own]
        if self.prior is None:
            return value, gradient, information
        extra = self.prior(theta)
        return value + extra[0], gradient + extra[1], information + extra[2]

    def batch(self, theta: Array) -> tuple[Array, Array]:
        """Log posterior densities, for Metropolis."""
        assert self.prior is not None
        total = self.prior.each.log_density(theta @ self.prior.mix.T)
        for some in batches(len(self.rows), len(theta), budget=50_000):
            channels = self.layout.channels(theta, self.rows.take(some), self.design[some])
            total += _terms(
                self.layout.family, NUMPY, {name: part[some] for name, part in self.data.items()}, channels
            ).sum(axis=1)
        return total, np.empty((len(theta), 0))

    def optimum(self) -> Optimum:
        """The best maximum from a start at the exponential fit; Siler's likelihood needs several starts."""
        layout, family = self.layout, self.layout.family
        exposure = self.data["exits"] @ (self.rows.stop - self.rows.start) / layout.time_unit
        log_rate, start = np.log(self.data["ended"].sum() / exposure), np.zeros(layout.size)
        if family.intercept:
            start[0] = {"time": -log_rate, "hazard": log_rate, "additive": np.exp(log_rate) / 3}[family.effect]
        if len(family.shapes) < 4:
            return maximise(self, start, most=200)
        optima, last = [], self.data["stop"].max()
        for falls in (3.0, 30.0, 300.0):
            for rises in (3.0, 9.0):
                shapes = [
                    log_rate + np.log(falls / 10),
                    np.log(falls),
                    log_rate + 1 - rises,
                    np.log(rises / last),
                    log_rate - 1,
                ]
                start[layout.n_linear :] = shapes[: len(family.shapes)]
                optima.append(maximise(self, start.copy(), most=200))
        return max(optima, key=lambda optimum: optimum.value)

    def vanished(self, theta: Array) -> dict[str, list[int]]:
        """The parts of the hazard that add nothing at `theta`, each with the places of its parameters."""
        found, value = {}, self.value(theta)
        for name, shapes in self.layout.family.parts:
            places, without = [self.layout.n_linear + j for j in shapes], theta.copy()
            without[places] = -700.0, *[0.0] * (len(places) - 1)
            with np.errstate(all="ignore"):
                if abs(self.value(without) - value) < 1e-4:
                    found[name] = places
        return found

    def recipe(self, mode: Optimum) -> bridge.Recipe:
        assert self.prior is not None
        layout, family, normal = self.layout, self.layout.family, self.prior.each.is_normal
        additive, (unit, mix, origin) = family.effect == "additive", layout.to_user
        data = self.data | {
            "design": self.design,
            "offset": self.rows.offset - layout.scaling.shift,
            "stratum": self.rows.stratum,
        }
        data |= {
            "prior": self.prior.each.array[:, additive:],
            "unmix": np.linalg.inv(self.prior.mix)[additive:, additive:],
        }
        data |= {"to_user": unit[:, None] * mix, "origin": origin}

        def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
            theta = pt.dot(data["unmix"], declare(pm, "standardised", data["prior"], layout.size - additive, normal))
            if additive:  # sampling the least constant part, not the intercept, leaves no wall for NUTS to hit
                lowest = (
                    pt.dot(data["design"][:, 1:], theta[: layout.n_linear - 1]).min() if layout.n_linear > 1 else 0.0
                )
                theta = pt.concatenate([(pm.LogNormal("floor", *FLOOR) - lowest)[None], theta])
            pm.Deterministic("inner", theta)
            user = data["origin"] + pt.dot(data["to_user"], theta)
            channels = [data["offset"]]
            if layout.n_linear:
                pm.Deterministic("beta", user[: layout.n_linear])
                channels[0] += pt.dot(data["design"], theta[: layout.n_linear])
            for j, shape in enumerate(family.shapes):
                own = layout.shape_slice(j)
                pm.Deterministic(shape.name, user[own] if layout.n_strata > 1 else user[own.start])
                channels.append(theta[own][data["stratum"]] if layout.n_strata > 1 else theta[own.start])
            pm.Potential("likelihood", _terms(family, symbolic(pm, pt), data, channels).sum())

        start = self.prior.mix @ mode.x
        # Conditional spreads: a chain that began off the ridge of two collinear parameters would be far out.
        unmix = np.linalg.inv(self.prior.mix)
        spread = np.minimum(1 / np.sqrt(np.abs(np.diag(unmix.T @ mode.information @ unmix)) + 1e-12), 0.3)
        if additive:
            floor = max(float((self.design @ mode.x[: layout.n_linear]).min()), 0.01)
            start, spread = np.append(start[1:], np.log(floor)), np.append(spread[1:], 0.3)
        key = (family.title, layout.n_linear, layout.n_strata, normal, tuple(data))
        return bridge.Recipe(key, build, data, start, spread)


def refit(layout: Layout, prior: Prior | None, start: Array, rows: Rows) -> ParametricHazard:
    """The mode on new rows, from a nearby start."""
    if prior is None and not rows.event.any():
        raise FitError("there are no events")
    optimum = maximise(Likelihood(layout, rows, prior), start, tolerance=1e-3)
    if not optimum.converged:
        raise FitError("the likelihood did not converge")
    return ParametricHazard(layout, optimum.x[None])
