"""The generalised gamma family in Prentice's (1974) form, and the gamma family as a case of it.

`log T = eta + scale W`, where `exp(Q W) / Q^2` is gamma with shape `1 / Q^2`. At Q = 0, W is normal.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayesgof.models.parametric.family import LOG_SCALE, NO_UNIT, ON_TIME, Family, Shape
from bayesgof.models.parametric.functions import NUMPY, Case

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_NEAR_NORMAL = 0.01  # nearer to Q = 0, the incomplete gamma function loses its digits
_UNDERFLOWING = -600.0  # a log density

# Power series, with the constant first.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)
_EXPONENTIAL_REST = (1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720, 1 / 5040)
_TEMME = ((-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600), (-1 / 540, -1 / 288, 1 / 378))


def _series(coefficients: tuple[float, ...], x: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total


def _stirling_error(xp: Any, q: Any) -> Any:
    """The log gamma function of `1 / q^2`, less Stirling's formula."""
    is_small = q**2 < 1 / 15
    a = xp.where(is_small, 1.0, q) ** -2
    direct = xp.gammaln(a) - (a - 0.5) * xp.log(a) + a - _LOG_ROOT_2PI
    return xp.where(is_small, q**2 * _series(_STIRLING, q**4), direct)


def _exponent(xp: Any, w: Any, q: Any) -> Any:
    """Q W, kept short of overflow."""
    return xp.minimum(q * w, -_UNDERFLOWING)


def _exponential_rest(xp: Any, u: Any) -> Any:
    """`(exp(u) - 1 - u) / u^2`."""
    is_small = abs(u) < 0.01
    safe = xp.where(is_small, 1.0, u)
    return xp.where(is_small, _series(_EXPONENTIAL_REST, u), (xp.expm1(safe) - safe) / safe**2)


def _log_density(xp: Any, w: Any, q: Any) -> Any:
    def direct(w: Any, q: Any) -> Any:
        u = _exponent(xp, w, q)
        return (xp.expm1(u) - u) * q**-2

    def near_normal(w: Any, q: Any) -> Any:
        return w**2 * _exponential_rest(xp, _exponent(xp, w, q))

    fall = xp.by_cases(
        (w, q), Case(abs(q) >= _NEAR_NORMAL, direct, (1.0, 1.0)), Case(abs(q) < _NEAR_NORMAL, near_normal, (1.0, 0.0))
    )
    return -(_LOG_ROOT_2PI + _stirling_error(xp, q)) - fall


def _log_rate_in_tail(xp: Any, w: Any, q: Any) -> Any:
    """There the hazard is the slope of minus the log density, corrected once for its curvature."""
    u = _exponent(xp, w, q)
    slope = w * xp.exprel(u)
    return xp.log(slope + xp.exp(u) / slope)


def _cumulative_near_normal(xp: Any, w: Any, q: Any) -> Any:
    """Temme's (1979) uniform expansion, about the normal deviate with the same density."""
    z = w * xp.sqrt(2 * _exponential_rest(xp, q * w))
    log_tail = xp.log_ndtr(-z)
    correction = q * (_series(_TEMME[0], q * z) + q**2 * _series(_TEMME[1], q * z))
    return -log_tail - xp.log1p(correction * xp.exp(-(z**2) / 2 - _LOG_ROOT_2PI - log_tail))


def _cumulative_by_gamma(xp: Any, w: Any, q: Any, log_density: Any) -> Any:
    """From the tail of the gamma law that lies away from its mean, which keeps its digits."""
    shape = q**-2
    x = shape * xp.exp(q * w)
    tail = xp.outer_gamma_tail(shape, x, xp.exp(log_density) / abs(q))
    is_early = (x < shape) ^ (q < 0)
    return -xp.where(is_early, xp.log1p(-tail), xp.log(tail))


def _cumulative(xp: Any, w: Any, q: Any) -> Any:
    log_density = _log_density(xp, w, q)
    is_far = log_density < _UNDERFLOWING
    is_near_normal = abs(q) < _NEAR_NORMAL
    return xp.by_cases(
        (w, q, log_density),
        Case(~is_far & ~is_near_normal, partial(_cumulative_by_gamma, xp), (1.0, 1.0, -1.0)),
        Case(~is_far & is_near_normal, lambda w, q, _: _cumulative_near_normal(xp, w, q), (1.0, 0.0, -1.0)),
        Case(is_far & (w > 0), lambda w, q, own: _log_rate_in_tail(xp, w, q) - own, (1.0, 1.0, -1.0)),
        Case(is_far & (w < 0), lambda w, q, _: 0 * w, (1.0, 1.0, -1.0)),
    )


def _log_rate(xp: Any, w: Any, q: Any) -> Any:
    log_density = _log_density(xp, w, q)
    is_in_tail = (log_density < _UNDERFLOWING) & (w > 0)
    return xp.by_cases(
        (w, q, log_density),
        Case(~is_in_tail, lambda w, q, own: own + _cumulative(xp, w, q), (1.0, 1.0, -1.0)),
        Case(is_in_tail, lambda w, q, _: _log_rate_in_tail(xp, w, q), (1.0, 1.0, -1.0)),
    )


def _inverse(total: Any, q: Any) -> Any:
    q = np.copysign(np.maximum(np.abs(q), 1e-7), q)
    side = np.minimum(-np.expm1(-total), np.exp(-total))
    is_below = (total < np.log(2)) == (q > 0)
    below, above = Case(is_below, special.gammaincinv, ()), Case(~is_below, special.gammainccinv, ())
    return np.log(NUMPY.by_cases((q**-2, side), below, above) * q**2) / q


def _family(title: str, shapes: tuple[Shape, ...], as_prentice: Any, **options: Any) -> Family:
    """`as_prentice(xp, eta, *shapes)` gives the location, the log scale and Q."""

    def of_time(of_error: Any, is_rate: bool) -> Any:
        def formula(xp: Any, t: Any, *channels: Any) -> Any:
            location, log_scale, q = as_prentice(xp, *channels)
            value = of_error(xp, (xp.log(t) - location) * xp.exp(-log_scale), q)
            return value - log_scale - xp.log(t) if is_rate else value

        return formula

    def inverse(total: Any, *channels: Any) -> Any:
        location, log_scale, q = as_prentice(np, *channels)
        return np.exp(location + np.exp(log_scale) * _inverse(total, q))

    return Family(
        title=title,
        effect=ON_TIME,
        log_rate=of_time(_log_rate, is_rate=True),
        cumulative=of_time(_cumulative, is_rate=False),
        log_density=of_time(_log_density, is_rate=True),
        inverse=inverse,
        shapes=shapes,
        proportional=False,
        defined_at_zero=False,
        **options,
    )


GENERALISED_GAMMA = _family(
    "Generalised gamma",
    (LOG_SCALE, Shape("Q", NO_UNIT, mean=0.5, sd=1.5, straight_within=0.5, largest=10.0)),
    lambda xp, eta, log_scale, q: (eta, log_scale, q),
)

# Its linear predictor is minus the log of the rate.
GAMMA = _family(
    "Gamma",
    (Shape("log_shape", NO_UNIT, mean=0.0, sd=2.5, terms_sd=1.0, log_spread=-0.5),),
    lambda xp, eta, log_shape: (eta + log_shape, -log_shape / 2, xp.exp(-log_shape / 2)),
    within={"family": "generalised_gamma"},
)
