"""Priors as plain values, so that they can be printed, saved and used by every sampler."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bayesgof import limits
from bayesgof.errors import OptionError
from bayesgof.terms.distributions import Distribution, from_library, is_from_library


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
