"""The parametric families, each written once for NumPy and PyTensor alike.

`xp` is a namespace of functions, `t` is time in a unit of its own size, `eta` is the linear predictor and the
remaining arguments are the family's shape parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

NUMPY = SimpleNamespace(
    exp=np.exp, log=np.log, softplus=lambda x: np.logaddexp(0.0, x), log_ndtr=special.log_ndtr, exprel=special.exprel
)


def symbolic(pm: Any, pt: Any) -> SimpleNamespace:
    """The same functions in PyTensor."""

    def exprel(x: Any) -> Any:
        small = abs(x) < 1e-6
        safe = pt.switch(small, 1.0, x)
        return pt.switch(small, 1 + x / 2, pt.expm1(safe) / safe)

    return SimpleNamespace(
        exp=pt.exp, log=pt.log, softplus=pt.softplus, log_ndtr=lambda x: pm.logcdf(pm.Normal.dist(), x), exprel=exprel
    )


class Shape(NamedTuple):
    """A shape parameter, with its default normal prior on the inner scale.

    `unit` says how it changes with the unit of time: "none", "rate", "log_rate", or "log_level" for the log of a
    hazard that covariates multiply.
    """

    name: str
    unit: str
    mean: float
    sd: float


@dataclass(frozen=True)
class Family:
    """`effect` is what covariates act on: "time", "hazard" or "additive".

    `parts` names the summands that the hazard can do without, each with its shapes, the log of its level first.
    """

    title: str
    effect: str
    log_rate: Callable[..., Any]
    cumulative: Callable[..., Any]
    shapes: tuple[Shape, ...] = ()
    inverse: Callable[..., Any] | None = None
    intercept: bool = True
    proportional: bool = True
    defined_at_zero: bool = True
    parts: tuple[tuple[str, tuple[int, ...]], ...] = ()


def _accelerated(title: str, log_rate: Any, cumulative: Any, inverse: Any, proportional: bool) -> Family:
    """log T = eta + scale W, from the log hazard, cumulative hazard and its inverse of W."""

    def w(xp: Any, t: Any, eta: Any, log_scale: Any) -> Any:
        return (xp.log(t) - eta) * xp.exp(-log_scale)

    return Family(
        title,
        "time",
        lambda xp, t, eta, log_scale: log_rate(xp, w(xp, t, eta, log_scale)) - log_scale - xp.log(t),
        lambda xp, t, eta, log_scale: cumulative(xp, w(xp, t, eta, log_scale)),
        (Shape("log_scale", "none", 0.0, 2.0),),
        lambda total, eta, log_scale: np.exp(eta + np.exp(log_scale) * inverse(total)),
        proportional=proportional,
        defined_at_zero=False,
    )


def _gompertz_inverse(total: Any, eta: Any, slope: Any) -> Any:
    plain = total * np.exp(-eta)
    bend = slope * plain
    return np.where(bend <= -1, np.inf, plain * np.where(np.abs(bend) < 1e-12, 1.0, np.log1p(bend) / bend))


def _ends(xp: Any, t: Any, log_a1: Any, log_b1: Any, log_a3: Any, log_b3: Any) -> Any:
    """Siler's falling and rising parts."""
    return xp.exp(log_a1 - xp.exp(log_b1) * t) + xp.exp(log_a3 + xp.exp(log_b3) * t)


def _ends_integral(xp: Any, t: Any, log_a1: Any, log_b1: Any, log_a3: Any, log_b3: Any) -> Any:
    return t * (xp.exp(log_a1) * xp.exprel(-xp.exp(log_b1) * t) + xp.exp(log_a3) * xp.exprel(xp.exp(log_b3) * t))


def _siler_shapes(level: str) -> tuple[Shape, ...]:
    return (
        Shape("log_a1", level, 0.0, 2.5),
        Shape("log_b1", "log_rate", 2.0, 2.0),
        Shape("log_a3", level, -3.0, 4.0),
        Shape("log_b3", "log_rate", 1.0, 1.0),
    )


_ENDS = (("falling", (0, 1)), ("rising", (2, 3)))
FAMILIES = {
    "exponential": Family(
        "Exponential",
        "time",
        lambda xp, t, eta: 0 * t - eta,
        lambda xp, t, eta: t * xp.exp(-eta),
        inverse=lambda total, eta: total * np.exp(eta),
    ),
    "weibull": _accelerated("Weibull", lambda xp, w: w, lambda xp, w: xp.exp(w), np.log, proportional=True),
    "lognormal": _accelerated(
        "Log-normal",
        lambda xp, w: -(w**2) / 2 - np.log(2 * np.pi) / 2 - xp.log_ndtr(-w),
        lambda xp, w: -xp.log_ndtr(-w),
        lambda total: -special.ndtri_exp(-total),
        proportional=False,
    ),
    "loglogistic": _accelerated(
        "Log-logistic",
        lambda xp, w: -xp.softplus(-w),
        lambda xp, w: xp.softplus(w),
        lambda total: total + np.log(-np.expm1(-total)),
        proportional=False,
    ),
    "gompertz": Family(
        "Gompertz",
        "hazard",
        lambda xp, t, eta, slope: eta + slope * t,
        lambda xp, t, eta, slope: xp.exp(eta) * t * xp.exprel(slope * t),
        (Shape("slope", "rate", 0.0, 10.0),),
        _gompertz_inverse,
    ),
    "siler": Family(
        "Siler",
        "hazard",
        lambda xp, t, eta, a1, b1, a3, b3, a2: eta + xp.log(xp.exp(a2) + _ends(xp, t, a1, b1, a3, b3)),
        lambda xp, t, eta, a1, b1, a3, b3, a2: xp.exp(eta) * (xp.exp(a2) * t + _ends_integral(xp, t, a1, b1, a3, b3)),
        (*_siler_shapes("log_level"), Shape("log_a2", "log_level", -1.0, 2.5)),
        intercept=False,
        parts=(*_ENDS, ("constant", (4,))),
    ),
}
# The linear predictor is the constant part of the hazard, so its intercept is Siler's a2.
ADDITIVE_SILER = Family(
    "Additive Siler",
    "additive",
    lambda xp, t, eta, *ends: xp.log(eta + _ends(xp, t, *ends)),
    lambda xp, t, eta, *ends: eta * t + _ends_integral(xp, t, *ends),
    _siler_shapes("log_rate"),
    proportional=False,
    parts=_ENDS,
)
