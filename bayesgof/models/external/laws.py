"""The usual laws of a time, or of its log, in NumPy. They need no compiling, and keep their digits in the tails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, log_expit, log_ndtr

from bayesgof.core.rows import Array

Formula = Callable[..., Array]  # of values and of the law's parameters, which broadcast


class Law(NamedTuple):
    """The log density, and the logs of the chances of a larger and of a smaller value."""

    log_density: Formula
    log_above: Formula
    log_below: Formula | None = None


def _log_complement(log_chance: Array) -> Array:
    return np.where(log_chance < -1, np.log1p(-np.exp(log_chance)), np.log(-np.expm1(log_chance)))


def _located(log_density: Formula, log_above: Formula, log_below: Formula) -> Law:
    """A standard law, moved to a centre and scaled."""
    return Law(
        log_density=lambda y, centre, scale: log_density((y - centre) / scale) - np.log(scale),
        log_above=lambda y, centre, scale: log_above((y - centre) / scale),
        log_below=lambda y, centre, scale: log_below((y - centre) / scale),
    )


def _gamma_above(t: Array, shape: Array, scale: Array) -> Array:
    shape, x = np.broadcast_arrays(shape, t / scale)
    above = gammaincc(shape, x)
    logs = np.log(above)
    early = above > 0.999
    logs[early] = np.log1p(-gammainc(shape[early], x[early]))
    return logs


def _weibull_density(t: Array, shape: Array, scale: Array) -> Array:
    log_total = shape * np.log(t / scale)
    return np.log(shape / t) + log_total - np.exp(log_total)


_NORMAL = _located(lambda z: -(z**2 + np.log(2 * np.pi)) / 2, lambda z: log_ndtr(-z), log_ndtr)

# Under the names of PyMC's variables, with their parameters in the order of its graphs.
LAWS = {
    "exponential": Law(lambda t, scale: -t / scale - np.log(scale), lambda t, scale: -t / scale),
    "weibull": Law(_weibull_density, lambda t, shape, scale: -np.exp(shape * np.log(t / scale))),
    "gamma": Law(
        lambda t, shape, scale: shape * np.log(t / scale) - t / scale - np.log(t) - gammaln(shape), _gamma_above
    ),
    "lognormal": Law(
        lambda t, centre, scale: _NORMAL.log_density(np.log(t), centre, scale) - np.log(t),
        lambda t, centre, scale: _NORMAL.log_above(np.log(t), centre, scale),
    ),
    "normal": _NORMAL,
    "logistic": _located(lambda z: log_expit(z) + log_expit(-z), lambda z: log_expit(-z), log_expit),
    "gumbel": _located(lambda z: -z - np.exp(-z), lambda z: _log_complement(-np.exp(-z)), lambda z: -np.exp(-z)),
}
