"""Priors as plain values, so that they can be printed, saved and used by every sampler."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.errors import OptionError

_NORMAL_DF = 1e8  # a t law this close to normal lets one formula serve both
DEFAULT_SD = 2.5


def _finite(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise OptionError(f"{name} must be a finite number, not {value!r}")


@dataclass(frozen=True)
class Normal:
    """A normal prior on a coefficient, on the scale of your data.

    Examples
    --------
    >>> Normal(0, 0.5)
    Normal(mu=0, sigma=0.5)
    """

    mu: float = 0.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        _finite("mu", self.mu)
        limits.positive("sigma", self.sigma)


@dataclass(frozen=True)
class StudentT:
    """A Student t prior with `nu` degrees of freedom on a coefficient, on the scale of your data."""

    nu: float
    mu: float = 0.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        _finite("mu", self.mu)
        limits.positive("nu", self.nu)
        limits.positive("sigma", self.sigma)


@dataclass(frozen=True)
class Gamma:
    """A gamma prior on each level of the baseline hazard, at the mean of the covariates.

    Its mean is `shape / rate`, in events per unit of time. Without `rate`, the mean is the crude event rate.
    """

    shape: float
    rate: float | None = None

    def __post_init__(self) -> None:
        limits.positive("shape", self.shape)
        if self.rate is not None:
            limits.positive("rate", self.rate)

    def rate_for(self, crude: float) -> float:
        return self.shape / crude if self.rate is None else self.rate

    def describe(self) -> str:
        return f"Gamma(shape={self.shape:g}, " + (
            "mean=crude event rate)" if self.rate is None else f"rate={self.rate:g})"
        )


@dataclass(frozen=True)
class HalfNormal:
    """A half-normal prior on how far a random-walk baseline drifts, in log hazard, from first level to last."""

    sigma: float = 1.0

    def __post_init__(self) -> None:
        limits.positive("sigma", self.sigma)


Priors = Normal | StudentT | Mapping[str, Normal | StudentT] | None


@dataclass(frozen=True)
class PriorSet:
    """Independent t or normal priors on a vector."""

    loc: Array
    scale: Array
    df: Array

    @classmethod
    def normal(cls, loc: Any, scale: Any) -> PriorSet:
        loc, scale = np.array(np.broadcast_arrays(loc, scale), dtype=float)
        return cls(loc, scale, np.full(len(loc), _NORMAL_DF))

    @classmethod
    def default(cls, size: int) -> PriorSet:
        return cls.normal(np.zeros(size), DEFAULT_SD)

    @classmethod
    def flat(cls, size: int) -> PriorSet:
        return cls.normal(np.zeros(size), 1e8)

    def replaced(self, chosen: dict[int, Normal | StudentT], unit: Array, origin: Array | None = None) -> PriorSet:
        """With the user's priors in some places, where their value is `origin + unit * ours`."""
        loc, scale, df = self.loc.copy(), self.scale.copy(), self.df.copy()
        for j, prior in chosen.items():
            loc[j] = (prior.mu - (0.0 if origin is None else origin[j])) / unit[j]
            scale[j], df[j] = prior.sigma / unit[j], getattr(prior, "nu", _NORMAL_DF)
        return PriorSet(loc, scale, df)

    @cached_property
    def array(self) -> Array:
        return np.array([self.loc, self.scale, self.df])

    @property
    def is_normal(self) -> bool:
        return bool((self.df >= _NORMAL_DF).all())

    def log_density(self, x: Array) -> Array:
        """Up to a constant, for points (..., k)."""
        return -np.log1p(((x - self.loc) / self.scale) ** 2 / self.df) @ ((self.df + 1) / 2)

    def __call__(self, x: Array) -> tuple[float, Array, Array]:
        """Value, gradient and negative Hessian."""
        gap, width = x - self.loc, self.df * self.scale**2
        pull = (self.df + 1) / (width + gap**2)
        return float(self.log_density(x)), -pull * gap, np.diag(pull * (width - gap**2) / (width + gap**2))


def declare(pm: Any, name: str, prior: Any, size: int, normal: bool) -> Any:
    """The PyMC variable for the symbolic `PriorSet.array`."""
    if normal:
        return pm.Normal(name, mu=prior[0], sigma=prior[1], shape=size)
    return pm.StudentT(name, mu=prior[0], sigma=prior[1], nu=prior[2], shape=size)


def choose(priors: Priors, labels: list[str], terms: dict[str, list[int]]) -> dict[int, Normal | StudentT]:
    """Which parameters the user gave priors for. One prior serves all terms; a column outranks its term."""
    if priors is None:
        return {}
    given = priors if isinstance(priors, Mapping) else dict.fromkeys(terms, priors)
    places = terms | {label: [j] for j, label in enumerate(labels)}
    chosen: dict[int, Normal | StudentT] = {}
    for prior in given.values() if isinstance(priors, Mapping) else [priors]:
        if not isinstance(prior, Normal | StudentT):
            raise OptionError(f"a prior must be a bayesgof.Normal or bayesgof.StudentT, not {type(prior).__name__}")
    for name in sorted(given, key=lambda name: name in labels):
        if name not in places:
            close = difflib.get_close_matches(str(name), places, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the choices are {', '.join(places)}"
            raise OptionError(f"priors names {name!r}, which is not in the model; {hint}")
        chosen.update(dict.fromkeys(places[name], given[name]))
    return chosen


def describe(chosen: dict[int, Normal | StudentT], labels: list[str], n_coefficients: int) -> dict[str, str]:
    """Priors in words, by what they apply to. `n_coefficients` is how many would take the default."""
    text = {labels[j]: repr(prior) for j, prior in sorted(chosen.items())}
    if n_coefficients:
        text["other coefficients" if text else "coefficients"] = (
            f"Normal(0, {DEFAULT_SD:g}) per standard deviation of any combination of the columns"
        )
    return text


def require_unused(method: str, **options: bool) -> None:
    """Refuse options that the chosen method would ignore."""
    for name, given in options.items():
        if given:
            raise OptionError(f"{name} has no effect with method={method!r}; remove it, or change the method")
