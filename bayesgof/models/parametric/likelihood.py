"""The likelihood of a parametric family: with derivatives for Newton, and in batches for Metropolis."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.brackets import surprise
from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.errors import FitError
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.models.parametric.family import Family
from bayesgof.models.parametric.functions import NUMPY
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.parametric.priors import MixedPrior
from bayesgof.models.parametric.stencils import Derivatives, stencil
from bayesgof.models.parametric.walls import Walls

_BARRIER = 1e-3  # keeps the constant part of an additive hazard positive; it costs at most this log-likelihood
NO_LEVEL = -800.0  # the log of a level that adds nothing
_NO_GAIN = 1e-4
_SPREADS = 10
_NO_SPREAD = 1e-12
_WALL_WEIGHTS = (1.0, 1e-2, 1e-4, 1e-6)  # of the barrier, as a search closes in on a wall; the last is what it costs
_NARROW = 1e-4  # the width of a bracket over its time
_HOPELESS = 1e30  # a cumulative hazard
_CELLS = 400_000  # rows times points of the stencil, at a time


def row_terms(family: Family, xp: Any, data: dict[str, Any], channels: list[Any]) -> Any:
    """Each row's weighted log-likelihood, `event log h(stop) - H(stop) + H(start)`, on the inner time scale."""
    if family.log_density is None or "background" in data or "upper" in data:
        return RowParts.of(family, xp, data, channels).total(xp, data)

    terms = xp.weighted(data["ended"], family.log_density, data["stop"], channels)
    terms = terms - xp.weighted(data["exits"] - data["ended"], family.cumulative, data["stop"], channels)
    if "start" in data:
        terms = terms + xp.weighted(data["enters"], family.cumulative, data["start"], channels)
    return terms


class RowParts(NamedTuple):
    """The weighted `event log h(stop)` and `H(stop) - H(start)`, and the family's part in the `load` of any bracket.

    Any background counts in the first alone.
    """

    at_event: Any
    accumulated: Any
    load: Any

    @classmethod
    def of(cls, family: Family, xp: Any, data: dict[str, Any], channels: list[Any]) -> RowParts:
        if "background" in data:
            at_event = data["ended"] * xp.logaddexp(family.log_rate(xp, data["stop"], *channels), data["background"])
        elif "upper" in data:  # few times are then exact
            at_event = xp.weighted(data["ended"], family.log_rate, data["stop"], channels)
        else:
            at_event = data["ended"] * family.log_rate(xp, data["stop"], *channels)

        at_stop = family.cumulative(xp, data["stop"], *channels)
        if "upper" in data:  # an infinite value must not meet a weight of zero
            at_stop = xp.where(data["exits"] > 0, at_stop, 0.0)
        accumulated = data["exits"] * at_stop
        if "start" in data:
            accumulated = accumulated - data["enters"] * family.cumulative(xp, data["start"], *channels)

        load = None
        if "upper" in data:
            at_upper = xp.weighted(data["closes"], family.cumulative, data["upper"], channels)
            load = at_upper - data["closes"] * xp.minimum(at_stop, _HOPELESS)
        return cls(at_event, accumulated, load)

    def with_frailty(self, xp: Any, data: dict[str, Any], log_frailty: Any) -> RowParts:
        frailty = xp.exp(log_frailty)
        load = None if self.load is None else frailty * self.load
        return RowParts(self.at_event + data["ended"] * log_frailty, frailty * self.accumulated, load)

    def total(self, xp: Any, data: dict[str, Any]) -> Any:
        if self.load is None:
            return self.at_event - self.accumulated
        chance = -xp.expm1(-xp.maximum(self.load + data["other_load"], TINY))
        return self.at_event - self.accumulated + data["bracketed"] * xp.log(chance)

    def slope_in_frailty(self, data: dict[str, Any]) -> Array:
        """That of the `total` in the log frailty, which never goes with a background."""
        residual = data["ended"] - self.accumulated
        return residual if self.load is None else residual + data["bracketed"] * surprise(self.load)


def row_data(layout: Layout, rows: Rows, temper: float) -> dict[str, Array]:
    """Times and their weights. A time of zero has no weight, and a stand-in at which every family is finite."""
    rows = _without_narrow_brackets(rows)
    exact = rows.exact_part
    weight = rows.weight * temper
    stop = exact.stop / layout.time_unit
    data = {"ended": weight * exact.event, "exits": weight * (stop > 0)}
    data["stop"] = stop if layout.family.defined_at_zero else np.where(stop > 0, stop, 1.0)
    if rows.start.any():
        data["enters"] = weight * (rows.start > 0)
        data["start"] = np.where(rows.start > 0, rows.start / layout.time_unit, data["stop"])
    if layout.background:
        data["background"] = layout.background.log_rate(rows, exact.stop) + np.log(layout.time_unit)

    bracketed = rows.outcome.bracketed
    if bracketed.any():
        data |= {"bracketed": weight * bracketed, "closes": bracketed.astype(float)}
        data["upper"] = np.where(bracketed, rows.last_seen / layout.time_unit, 1.0)
        # That of any background; and in a row with no bracket, one that keeps the log finite.
        data["other_load"] = 1.0 * ~bracketed
        if layout.background:
            data["other_load"][bracketed] = layout.background.expected(rows.brackets)
    return data


def _are_narrow(rows: Rows) -> Array:
    return rows.outcome.bracketed & (rows.last_seen - rows.outcome.lower < _NARROW * rows.last_seen)


def _without_narrow_brackets(rows: Rows) -> Rows:
    """Their loads would be lost in rounding, so each is taken by the midpoint rule: a density, times its width."""
    narrow = _are_narrow(rows)
    if not narrow.any():
        return rows
    outcome = rows.outcome
    middle = (outcome.lower + outcome.last_seen) / 2
    lower, upper = (np.where(narrow, middle, end) for end in (outcome.lower, outcome.last_seen))
    return rows.with_outcome(replace(outcome, lower=lower, upper=upper))


def _unit_of_predictor(family: Family, rows: Rows) -> float:
    """How far the linear predictor must move to matter. On log time with a scale, that may be far less than one."""
    if not family.has_scale or rows.has_entry:
        return 1.0
    spread = float(np.log(rows.last_seen[rows.last_seen > 0]).std())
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
        self.walls = Walls.of(layout, rows)

        # Parameter j enters through channel `channel[j]`, with each row's slope in column j of `jacobian`.
        n_shapes = len(layout.family.shapes)
        self.jacobian = np.hstack([np.ones((len(rows), 1)) if design is None else design for design in self.designs])
        self.channel = np.repeat(np.arange(1 + n_shapes), layout.widths)
        unit = _unit_of_predictor(layout.family, rows)
        self.stencil = stencil(1 + n_shapes).in_units(np.append(unit, np.ones(n_shapes)))
        self.units = np.where(self.channel == 0, unit, 1.0)

    def maximised(self, start: Array, **options: Any) -> Optimum:
        """Newton's method, with each parameter in its own unit. If it ends beyond any walls, it is kept within them."""
        options |= {"axes": np.diag(self.units)}
        optimum = maximise(self, start, **options)
        if self.walls is None or (optimum.converged and self.walls.hold(optimum.x)):
            return optimum
        for weight in _WALL_WEIGHTS if self.prior is None else _WALL_WEIGHTS[:1]:  # a sampler needs room
            optimum = maximise(partial(self._with_barrier, self.walls, weight), start, **options)
            start = optimum.x
        with np.errstate(invalid="ignore"):  # so near a wall, a step of the stencil may cross it
            value, _, information = self(optimum.x)
        curves_down = np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0
        return optimum._replace(value=value, information=information if curves_down else optimum.information)

    def _with_barrier(self, walls: Walls, weight: float, theta: Array) -> tuple[float, Array, Array]:
        value, gradient, information = self(theta)
        log_room, push, stiffness = walls.barrier(theta, weight)
        return value + log_room, gradient + push, information + stiffness

    @property
    def linear_design(self) -> Array:
        return self.jacobian[:, self.layout.blocks[0]]

    def channels(self, theta: Array) -> list[Array]:
        """At one `theta`, each broadcastable to (1, rows)."""
        return self.layout.channels(theta[None], self.designs, self.offset)

    @np.errstate(over="ignore")  # a bracket whose load overflows is just sure to hold its event
    def _terms(self, some: slice, channels: list[Array]) -> Array:
        data = {name: values[some] for name, values in self.data.items()}
        return row_terms(self.layout.family, NUMPY, data, channels)

    def _channels_in(self, some: slice, theta: Array) -> list[Array]:
        designs = [None if design is None else design[some] for design in self.designs]
        return self.layout.channels(theta, designs, self.offset[some])

    def _by_row(self, theta: Array) -> Iterator[tuple[slice, Derivatives]]:
        """Some rows at a time, and the derivatives of their terms in the channels."""
        for some in batches(len(self.rows), len(self.stencil.points), budget=_CELLS):
            channels = self._channels_in(some, theta[None])
            yield some, self.stencil.derivatives(partial(self._terms, some), channels, self.rows.weight[some])

    def scores(self, theta: Array) -> Array:
        """Each row's weighted score (rows, k)."""
        slope = np.hstack([derivatives.slope for _, derivatives in self._by_row(theta)])
        return self.jacobian * slope[self.channel].T

    def value(self, theta: Array) -> float:
        """The log-likelihood on the user's time scale."""
        inner = self._terms(slice(None), self.channels(theta))
        background = self.layout.background
        expected_anyway = self.data["exits"] @ background.expected(self.rows) if background else 0.0
        narrow = self.rows.take(_are_narrow(self.rows))
        of_widths = narrow.weight @ np.log(narrow.last_seen - narrow.outcome.lower)
        of_unit = self.data["ended"].sum() * np.log(self.layout.time_unit)
        return float(inner.sum() + of_widths - of_unit - expected_anyway)

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        """The value, its gradient and its negative Hessian."""
        value = 0.0
        gradient = np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for some, (terms, slope, curvature) in self._by_row(theta):
            value += terms.sum()
            if self.layout.family.effect.additive:
                eta = self._channels_in(some, theta[None])[0][0]
                share = _BARRIER / len(self.rows)
                value += share * np.log(eta).sum()
                slope[0] += share / eta
                curvature[0, 0] -= share / eta**2

            jacobian = self.jacobian[some]
            gradient += (jacobian.T * slope[self.channel]).sum(axis=1)
            for c, own in enumerate(self.layout.blocks):
                information[:, own] -= (jacobian.T * curvature[self.channel, c]) @ jacobian[:, own]
        if self.prior is None:
            return value, gradient, information
        log_prior, prior_gradient, prior_information = self.prior(theta)
        return value + log_prior, gradient + prior_gradient, information + prior_information

    def batch(self, theta: Array, added: Callable[[slice], Array] | None = None) -> Array:
        """Log posterior densities (draws,). `added` gives what else is in the linear predictor of some rows."""
        assert self.prior is not None
        total = self.prior.log_density(theta)
        for some in batches(len(self.rows), len(theta), budget=50_000):
            channels = self._channels_in(some, theta)
            if added:
                channels[0] += added(some)
            total += self._terms(some, channels).sum(axis=1)
        return total + self.walls.log_indicator(theta) if self.walls else total

    def optimum(self) -> Optimum:
        """The best of the maxima from the family's starts, each with the intercept of the exponential fit."""
        layout = self.layout
        family = layout.family
        rows = self.rows
        exposure = rows.weight @ ((rows.outcome.lower + rows.last_seen) / 2 - rows.start) / layout.time_unit
        log_rate = np.log(rows.weight @ rows.ended / exposure)

        start = np.zeros(layout.size)
        if family.effect.additive:
            start[0] = np.exp(log_rate) / 3
        elif family.intercept:
            start[0] = family.effect.direction * log_rate * self.units[0]

        optima = []
        for shapes in family.starting_shapes(log_rate, rows.end / layout.time_unit):
            for value, block in zip(shapes, layout.shape_blocks, strict=True):
                start[block.levels] = value + np.log(self.units[0]) * block.shape.is_log_scale
            optima.append(self.maximised(start, most=200))
        return max(optima, key=lambda optimum: optimum.value)

    def vanished(self, theta: Array) -> dict[str, list[int]]:
        """The parts of the hazard that add nothing at `theta`, each with the places of its parameters."""
        value = self.value(theta)
        found = {}
        for part in self.layout.family.parts:
            places = np.flatnonzero(np.isin(self.channel - 1, part.shapes)).tolist()
            without = theta.copy()
            without[places] = 0.0
            without[places[0]] = NO_LEVEL
            with np.errstate(all="ignore"):
                if abs(self.value(without) - value) < _NO_GAIN:
                    found[part.name] = places
        return found


def refit(layout: Layout, prior: MixedPrior | None, start: Array, rows: Rows) -> ParametricHazard:
    """The mode on new rows, from a nearby start."""
    if prior is None and not rows.ended.any():
        raise FitError("there are no events")
    optimum = Likelihood(layout, rows, prior).maximised(start, tolerance=1e-3)
    if not optimum.converged:
        raise FitError("the likelihood did not converge")
    return ParametricHazard(layout, optimum.x[None])
