"""What a parametric family declares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array


class Unit(NamedTuple):
    """How a parameter changes with the unit of time, and with the centre of the covariates."""

    rate: bool = False
    log_rate: bool = False
    times_risk: bool = False


NO_UNIT = Unit()
RATE = Unit(rate=True)
LOG_RATE = Unit(log_rate=True)
LOG_LEVEL = Unit(log_rate=True, times_risk=True)  # the log of a hazard that covariates multiply


class Shape(NamedTuple):
    """A shape parameter.

    Attributes
    ----------
    mean, sd, df
        Of its default prior on the inner scale, which is normal or Student's t.
    terms_sd
        The scale of the default prior of its terms, for a standard deviation of a column. With none, it takes none.
    is_log_scale
        Whether it is the log of the spread of log time. Each stratum then has its own.
    log_spread
        How far the log of the spread of log time moves with it.
    straight_within
        With a larger standard error, it trades off with the other parameters along a ridge that curves.
    largest
        An estimate that is further from zero is on its way to infinity.
    inner_meaning
        Words to follow those of its prior, if that is not on the user's parameter.
    """

    name: str
    unit: Unit
    mean: float
    sd: float
    df: float = np.inf
    terms_sd: float | None = None
    is_log_scale: bool = False
    log_spread: float = 0.0
    straight_within: float = np.inf
    largest: float = np.inf
    inner_meaning: str = ""


LOG_SCALE = Shape("log_scale", NO_UNIT, mean=0.0, sd=2.0, terms_sd=1.0, is_log_scale=True, log_spread=1.0)


class Effect(NamedTuple):
    """What covariates do. `direction` is the sign of their effect on the hazard."""

    words: str
    ratio_name: str | None
    direction: int
    additive: bool = False


ON_TIME = Effect("multiply time", "time_ratio", direction=-1)
ON_HAZARD = Effect("multiply the hazard", "hazard_ratio", direction=1)
ADDITIVE = Effect("add to the hazard", None, direction=1, additive=True)


class Part(NamedTuple):
    """A summand that the hazard can do without, and the places of its shapes, the log of its level first."""

    name: str
    shapes: tuple[int, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Family:
    """A hazard with a linear predictor and any number of shape parameters.

    Attributes
    ----------
    log_rate, cumulative
        `f(xp, t, eta, *shapes)`, written once for NumPy and PyTensor. `xp` is a namespace of functions, `t` is time in
        a unit of its own size, and `eta` is the linear predictor.
    log_density
        Likewise, if it is much quicker than those two together.
    inverse
        `f(cumulative hazard, eta, *shapes)` gives the time. Without it, simulation uses bisection.
    with_slopes
        `f(log t, events, exits, eta, *shapes)` gives the sum of `events log h - exits H`, up to a constant, and each
        row's slopes (1 + shapes, rows). Without it, NUTS takes differences.
    starts
        `f(log of the crude rate, last time)` gives values of the shapes from which to search for the maximum. Without
        it, the search starts from their prior means.
    intercept
        Whether the linear predictor has one.
    proportional
        Whether hazards are, so that a Cox model contains the family.
    defined_at_zero
        Whether an event can happen at time zero.
    within
        The options of a family with one more parameter, which holds this one.
    with_knots
        For a spline, `f(scale, basis)` gives the family that the call and the data settle on.
    mixing : array (channels, channels)
        It takes the linear predictor and the shapes to those that the user sees, if units of time do not.
    rising : array (k, shapes)
        If the hazard could be negative, these combinations of the first shapes must be positive.
    """

    title: str
    effect: Effect
    log_rate: Callable[..., Any]
    cumulative: Callable[..., Any]
    shapes: tuple[Shape, ...] = ()
    log_density: Callable[..., Any] | None = None
    inverse: Callable[..., Any] | None = None
    with_slopes: Callable[..., tuple[float, Any]] | None = None
    starts: Callable[[float, float], Sequence[Sequence[float]]] | None = None
    intercept: bool = True
    proportional: bool = True
    defined_at_zero: bool = True
    parts: tuple[Part, ...] = ()
    within: dict[str, Any] | None = None
    with_knots: Callable[[str, Any], Family] | None = None
    mixing: Array | None = None
    rising: Array | None = None

    @property
    def takes_shape_terms(self) -> bool:
        return bool(self.shapes) and self.shapes[0].terms_sd is not None

    @property
    def has_several_parts(self) -> bool:
        return len(self.parts) > 1

    @property
    def has_scale(self) -> bool:
        return any(shape.is_log_scale for shape in self.shapes)

    def starting_shapes(self, log_rate: float, last_time: float) -> Sequence[Sequence[float]]:
        if self.starts is None:
            return [[shape.mean for shape in self.shapes]]
        return self.starts(log_rate, last_time)
