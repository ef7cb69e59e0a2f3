"""What a parametric family declares, and the table of families."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

NUMPY = SimpleNamespace(
    exp=np.exp, log=np.log, softplus=lambda x: np.logaddexp(0.0, x), log_ndtr=special.log_ndtr, exprel=special.exprel
)


def symbolic(pm: Any, pt: Any) -> SimpleNamespace:
    """The functions of `NUMPY` in PyTensor."""

    def exprel(x: Any) -> Any:
        small = abs(x) < 1e-6
        safe = pt.switch(small, 1.0, x)
        return pt.switch(small, 1 + x / 2, pt.expm1(safe) / safe)

    def log_ndtr(x: Any) -> Any:
        return pm.logcdf(pm.Normal.dist(), x)

    return SimpleNamespace(exp=pt.exp, log=pt.log, softplus=pt.softplus, log_ndtr=log_ndtr, exprel=exprel)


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
    """A shape parameter, with its default normal prior on the inner scale."""

    name: str
    unit: Unit
    mean: float
    sd: float
    is_log_scale: bool = False  # whether it is the log of the spread of log time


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


@dataclass(frozen=True, kw_only=True)
class Family:
    """A hazard with a linear predictor and any number of shape parameters.

    Attributes
    ----------
    log_rate, cumulative
        `f(xp, t, eta, *shapes)`, written once for NumPy and PyTensor. `xp` is a namespace of functions, `t` is time in
        a unit of its own size, and `eta` is the linear predictor.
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
    shapes_by_stratum
        Whether `strata()` may give each stratum its own shapes.
    """

    title: str
    effect: Effect
    log_rate: Callable[..., Any]
    cumulative: Callable[..., Any]
    shapes: tuple[Shape, ...] = ()
    inverse: Callable[..., Any] | None = None
    with_slopes: Callable[..., tuple[float, Any]] | None = None
    starts: Callable[[float, float], Sequence[Sequence[float]]] | None = None
    intercept: bool = True
    proportional: bool = True
    defined_at_zero: bool = True
    shapes_by_stratum: bool = False
    parts: tuple[Part, ...] = ()

    def starting_shapes(self, log_rate: float, last_time: float) -> Sequence[Sequence[float]]:
        if self.starts is None:
            return [[shape.mean for shape in self.shapes]]
        return self.starts(log_rate, last_time)


def _accelerated(
    title: str, log_rate: Any, slope: Any, cumulative: Any, inverse: Any, proportional: bool = False
) -> Family:
    """log T = eta + scale W, from W's log hazard, its `slope(w, hazard)`, the cumulative hazard and its inverse."""

    def w(xp: Any, t: Any, eta: Any, log_scale: Any) -> Any:
        return (xp.log(t) - eta) * xp.exp(-log_scale)

    def with_slopes(log_time: Any, events: Any, exits: Any, eta: Any, log_scale: Any) -> tuple[float, Any]:
        precision = np.exp(-log_scale)
        error = (log_time - eta) * precision
        log_hazard = log_rate(NUMPY, error)
        hazard = np.exp(log_hazard)
        value = events @ (log_hazard - log_scale) - exits @ cumulative(NUMPY, error)
        fall = exits * hazard - events * slope(error, hazard)
        return value, np.array([fall * precision, fall * error - events])

    return Family(
        title=title,
        with_slopes=with_slopes,
        effect=ON_TIME,
        log_rate=lambda xp, t, eta, log_scale: log_rate(xp, w(xp, t, eta, log_scale)) - log_scale - xp.log(t),
        cumulative=lambda xp, t, eta, log_scale: cumulative(xp, w(xp, t, eta, log_scale)),
        shapes=(Shape("log_scale", NO_UNIT, mean=0.0, sd=2.0, is_log_scale=True),),
        inverse=lambda total, eta, log_scale: np.exp(eta + np.exp(log_scale) * inverse(total)),
        proportional=proportional,
        defined_at_zero=False,
        shapes_by_stratum=True,
    )


def _gompertz_inverse(total: Any, eta: Any, slope: Any) -> Any:
    without_slope = total * np.exp(-eta)
    growth = slope * without_slope
    shortening = np.where(np.abs(growth) < 1e-12, 1.0, np.log1p(growth) / growth)
    return np.where(growth <= -1, np.inf, without_slope * shortening)


def _ends(xp: Any, t: Any, log_a1: Any, log_b1: Any, log_a3: Any, log_b3: Any) -> Any:
    """Siler's falling and rising parts."""
    return xp.exp(log_a1 - xp.exp(log_b1) * t) + xp.exp(log_a3 + xp.exp(log_b3) * t)


def _ends_integral(xp: Any, t: Any, log_a1: Any, log_b1: Any, log_a3: Any, log_b3: Any) -> Any:
    return t * (xp.exp(log_a1) * xp.exprel(-xp.exp(log_b1) * t) + xp.exp(log_a3) * xp.exprel(xp.exp(log_b3) * t))


def _ends_shapes(level: Unit) -> tuple[Shape, ...]:
    return (
        Shape("log_a1", level, mean=0.0, sd=2.5),
        Shape("log_b1", LOG_RATE, mean=2.0, sd=2.0),
        Shape("log_a3", level, mean=-3.0, sd=4.0),
        Shape("log_b3", LOG_RATE, mean=1.0, sd=1.0),
    )


def _ends_starts(log_rate: float, last_time: float) -> list[list[float]]:
    """Siler's likelihood has several maxima, so its parts start at several speeds."""
    return [
        [log_rate + np.log(falls / 10), np.log(falls), log_rate + 1 - rises, np.log(rises / last_time)]
        for falls in (3.0, 30.0, 300.0)
        for rises in (3.0, 9.0)
    ]


def _siler_log_rate(xp: Any, t: Any, eta: Any, *shapes: Any) -> Any:
    *ends, log_a2 = shapes
    return eta + xp.log(xp.exp(log_a2) + _ends(xp, t, *ends))


def _siler_cumulative(xp: Any, t: Any, eta: Any, *shapes: Any) -> Any:
    *ends, log_a2 = shapes
    return xp.exp(eta) * (xp.exp(log_a2) * t + _ends_integral(xp, t, *ends))


_ENDS = (Part("falling", (0, 1)), Part("rising", (2, 3)))

FAMILIES = {
    "exponential": Family(
        title="Exponential",
        effect=ON_TIME,
        log_rate=lambda xp, t, eta: 0 * t - eta,
        cumulative=lambda xp, t, eta: t * xp.exp(-eta),
        inverse=lambda total, eta: total * np.exp(eta),
    ),
    "weibull": _accelerated(
        "Weibull",
        log_rate=lambda xp, w: w,
        slope=lambda w, hazard: 1.0,
        cumulative=lambda xp, w: xp.exp(w),
        inverse=np.log,
        proportional=True,
    ),
    "lognormal": _accelerated(
        "Log-normal",
        log_rate=lambda xp, w: -(w**2) / 2 - np.log(2 * np.pi) / 2 - xp.log_ndtr(-w),
        slope=lambda w, hazard: hazard - w,
        cumulative=lambda xp, w: -xp.log_ndtr(-w),
        inverse=lambda total: -special.ndtri_exp(-total),
    ),
    "loglogistic": _accelerated(
        "Log-logistic",
        log_rate=lambda xp, w: -xp.softplus(-w),
        slope=lambda w, hazard: 1 - hazard,
        cumulative=lambda xp, w: xp.softplus(w),
        inverse=lambda total: total + np.log(-np.expm1(-total)),
    ),
    "gompertz": Family(
        title="Gompertz",
        effect=ON_HAZARD,
        log_rate=lambda xp, t, eta, slope: eta + slope * t,
        cumulative=lambda xp, t, eta, slope: xp.exp(eta) * t * xp.exprel(slope * t),
        shapes=(Shape("slope", RATE, mean=0.0, sd=10.0),),
        inverse=_gompertz_inverse,
    ),
    "siler": Family(
        title="Siler",
        effect=ON_HAZARD,
        log_rate=_siler_log_rate,
        cumulative=_siler_cumulative,
        shapes=(*_ends_shapes(LOG_LEVEL), Shape("log_a2", LOG_LEVEL, mean=-1.0, sd=2.5)),
        starts=lambda log_rate, last_time: [[*ends, log_rate - 1] for ends in _ends_starts(log_rate, last_time)],
        intercept=False,
        parts=(*_ENDS, Part("constant", (4,))),
    ),
}

# The linear predictor is the constant part of the hazard, so its intercept is Siler's a2.
ADDITIVE_SILER = Family(
    title="Additive Siler",
    effect=ADDITIVE,
    log_rate=lambda xp, t, eta, *ends: xp.log(eta + _ends(xp, t, *ends)),
    cumulative=lambda xp, t, eta, *ends: eta * t + _ends_integral(xp, t, *ends),
    shapes=_ends_shapes(LOG_RATE),
    starts=_ends_starts,
    proportional=False,
    parts=_ENDS,
)
