"""Priors as plain values, so that they can be printed, saved and used by every sampler."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.errors import OptionError
from bayesgof.inference import bridge, graphs

_TRIED_QUANTILES = (0.03, 0.4, 0.9)


class _Kind(NamedTuple):
    """`in_scipy(stats, *parameters)` freezes it. A `folded` one is the positive half of that."""

    parameters: tuple[str, ...]
    in_scipy: Callable[..., Any]
    folded: bool = False


def _truncated_normal(stats: Any, mu: Any, sigma: Any, lower: Any, upper: Any) -> Any:
    return stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


_KINDS = {
    "Normal": _Kind(("mu", "sigma"), lambda stats, mu, sigma: stats.norm(mu, sigma)),
    "StudentT": _Kind(("nu", "mu", "sigma"), lambda stats, nu, mu, sigma: stats.t(nu, mu, sigma)),
    "Cauchy": _Kind(("alpha", "beta"), lambda stats, alpha, beta: stats.cauchy(alpha, beta)),
    "Laplace": _Kind(("mu", "b"), lambda stats, mu, b: stats.laplace(mu, b)),
    "Logistic": _Kind(("mu", "s"), lambda stats, mu, s: stats.logistic(mu, s)),
    "SkewNormal": _Kind(("mu", "sigma", "alpha"), lambda stats, mu, sigma, alpha: stats.skewnorm(alpha, mu, sigma)),
    "TruncatedNormal": _Kind(("mu", "sigma", "lower", "upper"), _truncated_normal),
    "Uniform": _Kind(("lower", "upper"), lambda stats, lower, upper: stats.uniform(lower, upper - lower)),
    "Beta": _Kind(("alpha", "beta"), lambda stats, alpha, beta: stats.beta(alpha, beta)),
    "HalfNormal": _Kind(("sigma",), lambda stats, sigma: stats.halfnorm(0, sigma)),
    "HalfStudentT": _Kind(("nu", "sigma"), lambda stats, nu, sigma: stats.t(nu, 0, sigma), folded=True),
    "HalfCauchy": _Kind(("beta",), lambda stats, beta: stats.halfcauchy(0, beta)),
    "Exponential": _Kind(("lam",), lambda stats, lam: stats.expon(0, 1 / lam)),
    "Gamma": _Kind(("alpha", "beta"), lambda stats, alpha, beta: stats.gamma(alpha, 0, 1 / beta)),
    "InverseGamma": _Kind(("alpha", "beta"), lambda stats, alpha, beta: stats.invgamma(alpha, 0, beta)),
    "LogNormal": _Kind(("mu", "sigma"), lambda stats, mu, sigma: stats.lognorm(sigma, 0, np.exp(mu))),
    "Weibull": _Kind(("alpha", "beta"), lambda stats, alpha, beta: stats.weibull_min(alpha, 0, beta)),
}
_HELD_AS_SCALE = {"Exponential": "lam", "Gamma": "beta"}  # PyMC's graph holds one over these rates


@dataclass(frozen=True, repr=False)
class Distribution:
    """Parameters may be arrays, for independent entries. Besides `_KINDS`, it can be "Flat" or "Bernoulli"."""

    name: str
    parameters: dict[str, Any]

    @classmethod
    def of(cls, name: str, **parameters: Any) -> Distribution:
        return cls(name, parameters)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{name}={value:g}' for name, value in self.parameters.items())})"

    def _in_scipy(self) -> tuple[Any, bool]:
        from scipy import stats

        kind = _KINDS[self.name]
        return kind.in_scipy(stats, *(self.parameters[name] for name in kind.parameters)), kind.folded

    def log_density(self, values: Array) -> Array:
        """Entry by entry."""
        if self.name == "Flat":
            return np.zeros(values.shape)
        if self.name == "Bernoulli":
            return np.log(np.where(values, self.parameters["p"], 1 - self.parameters["p"]))
        frozen, folded = self._in_scipy()
        return frozen.logpdf(values) + folded * np.log(2)

    def quantile(self, shares: Any) -> Array:
        """The quantiles at shares of zero and one are the ends of its support."""
        shares = np.asarray(shares, dtype=float)
        if self.name == "Bernoulli":
            return (shares > 1 - self.parameters["p"]).astype(int)
        frozen, folded = self._in_scipy()
        return frozen.ppf((1 + shares) / 2 if folded else shares)

    def declare(self, pm: Any, name: str, dims: tuple[str, ...]) -> Any:
        """The random variable of the PyMC model at hand. An infinite bound is left out, so that it is no bound."""
        finite = {key: np.asarray(value, float) for key, value in self.parameters.items() if np.isfinite(value).all()}
        return getattr(pm, self.name)(name, dims=dims or None, **finite)


def is_from_library(prior: Any) -> bool:
    """Whether this looks like a distribution of PyMC or PreliZ."""
    return type(prior).__module__.startswith(("pytensor.", "preliz."))


def from_library(prior: Any) -> Distribution:
    """The same distribution as a plain value. Its density is compared with the library's own."""
    from_preliz = type(prior).__module__.startswith("preliz.")
    values: Any
    name, values = (type(prior).__name__, None) if from_preliz else graphs.constant_distribution(prior)
    spellings = {known.lower(): known for known in _KINDS}
    if name.lower() not in spellings:
        raise OptionError(
            f"a prior cannot be a {name}; it can be a {', '.join(_KINDS)}. For any other, write the model in PyMC "
            "and check it with from_pymc or from_posterior"
        )
    name = spellings[name.lower()]
    keys = _KINDS[name].parameters
    values = [getattr(prior, key, None) for key in keys] if values is None else values[-len(keys) :]
    if any(value is None or np.size(value) != 1 for value in values):
        raise OptionError(f"a {name} prior needs one number for each of {', '.join(keys)}; give each term its own")
    parameters = {key: float(np.ravel(value)[0]) for key, value in zip(keys, values, strict=True)}
    if name in _HELD_AS_SCALE and not from_preliz:
        parameters[_HELD_AS_SCALE[name]] = 1 / parameters[_HELD_AS_SCALE[name]]

    ours = Distribution(name, parameters)
    points = ours.quantile(_TRIED_QUANTILES)
    if not np.isfinite(points).all():
        raise OptionError(f"the prior {ours} has a parameter that is not allowed")
    with bridge.quietly():
        theirs = prior.logpdf(points) if from_preliz else graphs.log_density_at(prior, points)
    if not np.allclose(theirs, ours.log_density(points), rtol=1e-4, atol=1e-4):
        raise OptionError(f"this prior was read as {ours}, but its density differs; use a bayesgof.Normal or StudentT")
    return ours


def _require_finite(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise OptionError(f"{name} must be a finite number, not {value!r}")


@dataclass(frozen=True)
class Normal:
    """A normal prior on a coefficient, on the scale of your data.

    Parameters
    ----------
    mu : float
        The mean.
    sigma : float
        The standard deviation.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.Normal(0, 0.5)
    Normal(mu=0, sigma=0.5)
    """

    mu: float = 0.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        _require_finite("mu", self.mu)
        limits.positive("sigma", self.sigma)


@dataclass(frozen=True)
class StudentT:
    """A Student t prior on a coefficient, on the scale of your data.

    Parameters
    ----------
    nu : float
        The degrees of freedom. The fewer, the heavier the tails.
    mu : float
        The centre.
    sigma : float
        The scale.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.StudentT(3, sigma=0.5)
    StudentT(nu=3, mu=0.0, sigma=0.5)
    """

    nu: float
    mu: float = 0.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        _require_finite("mu", self.mu)
        limits.positive("nu", self.nu)
        limits.positive("sigma", self.sigma)


@dataclass(frozen=True)
class Gamma:
    """A gamma prior on each level of the baseline hazard, at the mean of the covariates.

    Parameters
    ----------
    shape : float
        The weight of the prior, as a number of events.
    rate : float, optional
        The prior's mean is `shape / rate`, in events per unit of time. By default the mean is the crude event rate.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.Gamma(2, rate=1000)
    Gamma(shape=2, rate=1000)
    """

    shape: float
    rate: float | None = None

    def __post_init__(self) -> None:
        limits.positive("shape", self.shape)
        if self.rate is not None:
            limits.positive("rate", self.rate)

    def rate_for(self, crude: float) -> float:
        """The prior's rate on given data.

        Parameters
        ----------
        crude : float
            The crude event rate: events over the total time at risk.

        Returns
        -------
        float
            `rate` if it was given, and otherwise the rate that makes `crude` the prior's mean.

        Examples
        --------
        >>> import bayesgof as bg
        >>> bg.Gamma(2).rate_for(0.01)
        200.0
        """
        return self.shape / crude if self.rate is None else self.rate

    def describe(self) -> str:
        """The prior in words.

        Returns
        -------
        str
            The text that a printed fit shows.

        Examples
        --------
        >>> import bayesgof as bg
        >>> bg.Gamma(2).describe()
        'Gamma(shape=2, mean=crude event rate)'
        """
        mean = "mean=crude event rate" if self.rate is None else f"rate={self.rate:g}"
        return f"Gamma(shape={self.shape:g}, {mean})"


@dataclass(frozen=True)
class HalfNormal:
    """A half-normal prior on a standard deviation.

    As `baseline_prior`, it says how far a random-walk baseline drifts, in log hazard, from first level to last. In
    `priors`, it goes with a row of the summary such as `"sd(g)"`, `"sd(s(x))"` or `"sd(tv(x))"`.

    Parameters
    ----------
    sigma : float
        The scale.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.HalfNormal(0.5)
    HalfNormal(sigma=0.5)
    """

    sigma: float = 1.0

    def __post_init__(self) -> None:
        limits.positive("sigma", self.sigma)


CoefficientPrior = Normal | StudentT | Distribution
Priors = CoefficientPrior | Mapping[str, CoefficientPrior | HalfNormal] | None

_QUARTILE_GAP = 1.349  # of a standard normal
_STAND_IN_DF = 4


def plain_prior(prior: Any, of_scale: bool = False) -> Any:
    """A distribution of PyMC or PreliZ as a plain value, and as one of our own classes if one is the same."""
    if not is_from_library(prior):
        return prior
    plain = from_library(prior)
    values = list(plain.parameters.values())
    match plain.name:
        case "Normal":
            return Normal(*values)
        case "StudentT":
            return StudentT(*values)
        case "Cauchy":
            return StudentT(1, *values)
        case "HalfNormal" if of_scale:
            return HalfNormal(*values)
    return plain


def plain_priors(priors: Any) -> Priors:
    """The `priors` argument as plain values, safe from later changes by its owner."""
    if not isinstance(priors, Mapping):
        return plain_prior(priors)
    return {name: plain_prior(prior, of_scale=str(name).startswith("sd(")) for name, prior in priors.items()}


def plain_baseline_prior(prior: Any) -> Any:
    """The `baseline_prior` argument as a plain value."""
    prior = plain_prior(prior, of_scale=True)
    return Gamma(*prior.parameters.values()) if isinstance(prior, Distribution) and prior.name == "Gamma" else prior


def needs_pymc(priors: Priors | Mapping[int, Any]) -> bool:
    """Whether any of these priors is one that our own samplers do not know."""
    each = priors.values() if isinstance(priors, Mapping) else [priors]
    return any(isinstance(prior, Distribution) for prior in each)


def stand_in(prior: CoefficientPrior) -> Normal | StudentT:
    """A prior with about the same quartiles, for planning a fit and for the quick refits of a check."""
    if not isinstance(prior, Distribution):
        return prior
    low, first, median, third, high = map(float, prior.quantile([0, 0.25, 0.5, 0.75, 1]))
    sigma = (third - first) / _QUARTILE_GAP
    return Normal(median, sigma) if math.isfinite(high - low) else StudentT(_STAND_IN_DF, median, sigma)


def half_normal_scale(prior: HalfNormal | Distribution) -> float:
    """The scale of the half-normal prior with the same median."""
    return float(prior.sigma if isinstance(prior, HalfNormal) else prior.quantile(0.5) / (_QUARTILE_GAP / 2))
