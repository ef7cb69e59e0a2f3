"""The table of families, and those that take a few lines."""

from typing import Any

import numpy as np
from scipy import special

from bayesgof.models.parametric.family import (
    ADDITIVE,
    LOG_LEVEL,
    LOG_RATE,
    LOG_SCALE,
    ON_HAZARD,
    ON_TIME,
    RATE,
    Family,
    Part,
    Shape,
    Unit,
)
from bayesgof.models.parametric.functions import NUMPY
from bayesgof.models.parametric.gamma import GAMMA, GENERALISED_GAMMA
from bayesgof.models.parametric.spline import SPLINE


def _accelerated(title: str, log_rate: Any, slope: Any, cumulative: Any, inverse: Any, **options: Any) -> Family:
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
        shapes=(LOG_SCALE,),
        inverse=lambda total, eta, log_scale: np.exp(eta + np.exp(log_scale) * inverse(total)),
        defined_at_zero=False,
        **options,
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
        Shape("log_a1", level, mean=0.0, sd=2.5, straight_within=0.0),
        Shape("log_b1", LOG_RATE, mean=2.0, sd=2.0, straight_within=0.0),
        Shape("log_a3", level, mean=-3.0, sd=4.0, straight_within=0.0),
        Shape("log_b3", LOG_RATE, mean=1.0, sd=1.0, straight_within=0.0),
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
        within={"family": "weibull"},
    ),
    "weibull": _accelerated(
        "Weibull",
        log_rate=lambda xp, w: w,
        slope=lambda w, hazard: 1.0,
        cumulative=lambda xp, w: xp.exp(w),
        inverse=np.log,
        within={"family": "generalised_gamma"},
    ),
    "lognormal": _accelerated(
        "Log-normal",
        log_rate=lambda xp, w: -(w**2) / 2 - np.log(2 * np.pi) / 2 - xp.log_ndtr(-w),
        slope=lambda w, hazard: hazard - w,
        cumulative=lambda xp, w: -xp.log_ndtr(-w),
        inverse=lambda total: -special.ndtri_exp(-total),
        proportional=False,
        within={"family": "generalised_gamma"},
    ),
    "loglogistic": _accelerated(
        "Log-logistic",
        log_rate=lambda xp, w: -xp.softplus(-w),
        slope=lambda w, hazard: 1 - hazard,
        cumulative=lambda xp, w: xp.softplus(w),
        inverse=lambda total: total + np.log(-np.expm1(-total)),
        proportional=False,
        within={"family": "spline", "scale": "odds", "knots": 1},
    ),
    "gompertz": Family(
        title="Gompertz",
        effect=ON_HAZARD,
        log_rate=lambda xp, t, eta, slope: eta + slope * t,
        cumulative=lambda xp, t, eta, slope: xp.exp(eta) * t * xp.exprel(slope * t),
        shapes=(Shape("slope", RATE, mean=0.0, sd=10.0, terms_sd=2.5),),
        inverse=_gompertz_inverse,
    ),
    "siler": Family(
        title="Siler",
        effect=ON_HAZARD,
        log_rate=_siler_log_rate,
        cumulative=_siler_cumulative,
        shapes=(*_ends_shapes(LOG_LEVEL), Shape("log_a2", LOG_LEVEL, mean=-1.0, sd=2.5, straight_within=0.0)),
        starts=lambda log_rate, last_time: [[*ends, log_rate - 1] for ends in _ends_starts(log_rate, last_time)],
        intercept=False,
        parts=(*_ENDS, Part("constant", (4,))),
    ),
    "gamma": GAMMA,
    "generalised_gamma": GENERALISED_GAMMA,
    "spline": SPLINE,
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
