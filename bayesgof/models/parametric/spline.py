"""Royston and Parmar's (2002) family: a transform of survival is a natural cubic spline in log time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesgof.core.rows import Array
from bayesgof.errors import DataError, OptionError
from bayesgof.models.parametric.family import NO_UNIT, ON_HAZARD, Effect, Family, Shape
from bayesgof.models.parametric.functions import NUMPY

DEFAULT_KNOTS = 2
MOST_KNOTS = 12
_BEND_SCALE = 0.1  # of the prior of the smoothest bend, as a root mean square over the events
_BEND_DF = 3.0
_PIECES = 16  # between two knots, in each of which the slope is bounded from below


class Scale(NamedTuple):
    """What the spline s stands for: `cumulative(xp, s)` is the cumulative hazard, and `log_slope` that of its slope."""

    effect: Effect
    cumulative: Any
    log_slope: Any


SCALES = {
    "hazard": Scale(ON_HAZARD, lambda xp, s: xp.exp(s), lambda xp, s: s),
    "odds": Scale(
        Effect("multiply the odds of the event", "odds_ratio", direction=1),
        lambda xp, s: xp.softplus(s),
        lambda xp, s: -xp.softplus(-s),
    ),
    "normal": Scale(
        Effect("add to the probit of the risk", None, direction=1),
        lambda xp, s: -xp.log_ndtr(-s),
        lambda xp, s: -(s**2) / 2 - np.log(2 * np.pi) / 2 - xp.log_ndtr(-s),
    ),
}


@dataclass(frozen=True, eq=False)
class Basis:
    """A constant, a line and bends in log time. They are orthonormal over the events, and each bend is rougher.

    Attributes
    ----------
    knots
        In log time, the two outer ones among them.
    to_gammas : array (knots, knots)
        Each column has the coefficients of one function, on Royston and Parmar's own basis.
    log_unit
        The log of the unit of the times that the functions are given.
    """

    knots: Array
    to_gammas: Array
    log_unit: float

    @classmethod
    def of(cls, event_times: Array, knots: int | list[float], time_unit: float) -> Basis:
        log_times = np.log(event_times)
        places = _knots_among(log_times, knots)
        own = np.column_stack([np.ones(len(log_times)), *_truncated_powers(NUMPY, places, log_times, derivative=0)])
        triangle = np.linalg.qr(own / np.sqrt(len(own)), mode="r")
        to_gammas = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        _, by_roughness = linalg.eigh(_roughness(places, to_gammas))
        to_gammas[:, 2:] = to_gammas[:, 2:] @ (by_roughness * np.sign(by_roughness[:1]))
        return cls(places, to_gammas, float(np.log(time_unit)))

    @classmethod
    def line(cls) -> Basis:
        """With no inner knots. It stands in until there are data."""
        return cls(np.array([-1.0, 1.0]), np.eye(2), log_unit=0.0)

    def combined(self, xp: Any, log_time: Any, coefficients: tuple[Any, ...], derivative: int) -> Any:
        """The spline without its intercept, or its slope."""
        powers = _truncated_powers(xp, self.knots, log_time, derivative)
        total = 0.0
        for column, coefficient in zip(self.to_gammas.T[1:], coefficients, strict=True):
            function = sum(gamma * power for gamma, power in zip(column[1:], powers, strict=True))
            total = total + coefficient * (function if derivative else function + column[0])
        return total

    @cached_property
    def least_slopes(self) -> Array:
        """Combinations (k, shapes) of the coefficients, the least of which bounds the spline's slope from below.

        The slope is quadratic between knots, so on any piece it lies above the least of Bezier's three control points.
        """
        edges = np.unique([np.linspace(low, high, _PIECES + 1) for low, high in pairwise(self.knots)])
        at_edges, at_middles = (
            np.column_stack(_truncated_powers(NUMPY, self.knots, where, derivative=1)) @ self.to_gammas[1:, 1:]
            for where in (edges, (edges[1:] + edges[:-1]) / 2)
        )
        return np.vstack([at_edges[[0, -1]], 2 * at_middles - (at_edges[1:] + at_edges[:-1]) / 2])


def _knots_among(log_times: Array, knots: int | list[float]) -> Array:
    """The first and last events, and between them the given times or so many quantiles."""
    first, last = log_times.min(), log_times.max()
    if isinstance(knots, int):
        places = np.quantile(log_times, np.linspace(0, 1, knots + 2))
    else:
        places = np.array([first, *np.log(knots), last])
        if places[1] <= first or places[-2] >= last:
            raise OptionError(
                f"knots must lie between the first and last events, at {np.exp(first):g} and {np.exp(last):g}; "
                "give them as times, not as logs"
            )
    n_times = len(np.unique(log_times))
    if n_times < len(places) or not np.diff(places).all():
        raise DataError(
            f"the events have {n_times:,} distinct times, too few or too uneven for {len(places) - 2} knots; "
            "use fewer knots, or another family"
        )
    return places


def _truncated_powers(xp: Any, knots: Array, log_time: Any, derivative: int) -> list[Any]:
    """Royston and Parmar's functions but the constant, or their slopes. Past the outer knots they are lines."""
    first, last = knots[0], knots[-1]
    within = xp.minimum(xp.maximum(log_time, first), last)

    def power(knot: float) -> Any:
        past = xp.maximum(within - knot, 0.0)
        return 3 * past**2 if derivative else past**2 * (past + 3 * (log_time - within))

    from_first = power(first)
    line = 0 * log_time + 1 if derivative else log_time
    return [line, *(power(knot) - (last - knot) / (last - first) * from_first for knot in knots[1:-1])]


def _roughness(knots: Array, to_gammas: Array) -> Array:
    """The integrals (bends, bends) of the products of second derivatives, which are lines between the knots."""
    share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])
    at_knots = 6 * (np.maximum(knots[:, None] - knots[1:-1], 0) - share * (knots[:, None] - knots[0]))
    at_knots = at_knots @ to_gammas[2:, 2:]
    width = np.diff(knots)[:, None]
    mean = (at_knots[1:] + at_knots[:-1]) / 2
    rise = np.diff(at_knots, axis=0)
    return mean.T @ (width * mean) + rise.T @ (width * rise) / 12


def _shapes(basis: Basis) -> tuple[Shape, ...]:
    """A bend's prior is the narrower the rougher it is. Its heavy tail lets through a bend that the data show."""
    roughness = np.diag(_roughness(basis.knots, basis.to_gammas))
    scales = _BEND_SCALE * np.sqrt(roughness[:1] / roughness)
    slope = Shape("gamma1", NO_UNIT, 1.0, 2.0, terms_sd=0.5, inner_meaning=" for the slope in standardised log time")
    bends = (
        Shape(f"gamma{j + 1}", NO_UNIT, 0.0, sd, _BEND_DF, terms_sd=sd / 2, inner_meaning=f" for the size of bend {j}")
        for j, sd in enumerate(scales, 1)
    )
    return slope, *bends


def royston_parmar(scale: str, basis: Basis) -> Family:
    """The family on one of the `SCALES`. Its intercept is gamma0, and its shapes the other coefficients."""
    effect, cumulative, log_slope = SCALES[scale]

    def spline(xp: Any, t: Any, eta: Any, *shapes: Any) -> Any:
        return eta + basis.combined(xp, xp.log(t) + basis.log_unit, shapes, derivative=0)

    def log_rate_at(xp: Any, t: Any, s: Any, shapes: tuple[Any, ...]) -> Any:
        slope = basis.combined(xp, xp.log(t) + basis.log_unit, shapes, derivative=1)
        return log_slope(xp, s) + xp.log(slope) - xp.log(t)

    def log_density(xp: Any, t: Any, eta: Any, *shapes: Any) -> Any:
        s = spline(xp, t, eta, *shapes)
        return log_rate_at(xp, t, s, shapes) - cumulative(xp, s)

    n_bends = len(basis.knots) - 2
    return Family(
        title=f"Royston-Parmar spline ({scale} scale)",
        effect=effect,
        log_rate=lambda xp, t, eta, *shapes: log_rate_at(xp, t, spline(xp, t, eta, *shapes), shapes),
        cumulative=lambda xp, t, *channels: cumulative(xp, spline(xp, t, *channels)),
        log_density=log_density,
        shapes=_shapes(basis),
        starts=lambda log_rate, last_time: [[min(1 / basis.to_gammas[1, 1], 1.0), *np.zeros(n_bends)]],
        proportional=scale == "hazard",
        defined_at_zero=False,
        with_knots=royston_parmar,
        mixing=basis.to_gammas,
        rising=basis.least_slopes,
    )


SPLINE = royston_parmar("hazard", Basis.line())
