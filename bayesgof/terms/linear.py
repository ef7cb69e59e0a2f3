"""The priors of linear terms, whose basis is the design's own columns in the coordinates of `scaling.py`."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.brackets import binary_share
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import some
from bayesgof.errors import OptionError, ValidityWarning, warn
from bayesgof.terms.priors import CoefficientPrior, Priors, StudentT, stand_in

DEFAULT_SD = 2.5
_NORMAL_DF = 1e8  # a t law this close to normal lets one formula serve both

Chosen = dict[int, CoefficientPrior]  # the user's priors, by the places of their parameters


@dataclass(frozen=True)
class PriorSet:
    """Independent t or normal priors on a vector."""

    loc: Array
    scale: Array
    df: Array

    @classmethod
    def normal(cls, loc: Any, scale: Any) -> PriorSet:
        loc, scale = np.array(np.broadcast_arrays(loc, scale), dtype=float)
        return cls(loc=loc, scale=scale, df=np.full(len(loc), _NORMAL_DF))

    @classmethod
    def student(cls, loc: Array, scale: Array, df: Array) -> PriorSet:
        """A prior with infinite `df` is normal."""
        return cls(loc=loc, scale=scale, df=np.minimum(df, _NORMAL_DF))

    @classmethod
    def default(cls, size: int) -> PriorSet:
        return cls.normal(np.zeros(size), DEFAULT_SD)

    @classmethod
    def flat(cls, size: int) -> PriorSet:
        return cls.normal(np.zeros(size), 1e8)

    def with_normal(self, scale: Array) -> PriorSet:
        """Followed by normal priors about zero."""
        return PriorSet(*np.hstack([self.array, PriorSet.normal(0.0, scale).array]))

    def replaced(self, chosen: Chosen, unit: Array, origin: Array | None = None) -> PriorSet:
        """With the user's priors in some places, where their value is `origin + unit * ours`."""
        origin = np.zeros(len(unit)) if origin is None else origin
        loc, scale, df = self.array.copy()
        for j, given in chosen.items():
            prior = stand_in(given)
            loc[j] = (prior.mu - origin[j]) / unit[j]
            scale[j] = prior.sigma / unit[j]
            df[j] = prior.nu if isinstance(prior, StudentT) else _NORMAL_DF
        return PriorSet(loc=loc, scale=scale, df=df)

    @cached_property
    def array(self) -> Array:
        """The three rows `loc`, `scale` and `df`, for compiled code."""
        return np.array([self.loc, self.scale, self.df])

    @property
    def is_normal(self) -> bool:
        return bool((self.df >= _NORMAL_DF).all())

    def log_density(self, x: Array) -> Array:
        """Up to a constant, for points (..., k)."""
        standardised = (x - self.loc) / self.scale
        return -np.log1p(standardised**2 / self.df) @ ((self.df + 1) / 2)

    def precision(self, x: Array) -> Array:
        """That of the normal priors with the same centres and the same slopes at `x`."""
        return (self.df + 1) / (self.df * self.scale**2 + (x - self.loc) ** 2)

    def __call__(self, x: Array) -> tuple[float, Array, Array]:
        """The log density, its gradient and its negative Hessian."""
        gap = x - self.loc
        width = self.df * self.scale**2
        precision = self.precision(x)
        curvature = precision * (width - gap**2) / (width + gap**2)
        return float(self.log_density(x)), -precision * gap, np.diag(curvature)


def declare(pm: Any, name: str, prior: Any, size: int, normal: bool) -> Any:
    """The PyMC variable for the symbolic `PriorSet.array`."""
    if normal:
        return pm.Normal(name, mu=prior[0], sigma=prior[1], shape=size)
    return pm.StudentT(name, mu=prior[0], sigma=prior[1], nu=prior[2], shape=size)


def log_prior(pt: Any, prior: Any, x: Any) -> Any:
    """`PriorSet.log_density` in PyTensor, for the symbolic `PriorSet.array`."""
    return -((prior[2] + 1) / 2 * pt.log1p(((x - prior[0]) / prior[1]) ** 2 / prior[2])).sum()


def declare_coefficients(pm: Any, data: dict[str, Any], size: int, normal: bool) -> Any:
    """Declare the inner coefficients, if there are any, and `beta` on the user's scale."""
    if not size:
        return None
    inner = declare(pm, "beta_standardised", data["prior"], size, normal)
    pm.Deterministic("beta", pm.math.dot(data["to_user"], inner))
    return inner


def choose(priors: Priors, labels: list[str], terms: dict[str, list[int]]) -> Chosen:
    """Which parameters the user gave priors for. One prior serves all terms; a column outranks its term."""
    if priors is None:
        return {}
    for prior in priors.values() if isinstance(priors, Mapping) else [priors]:
        if not isinstance(prior, CoefficientPrior):
            raise OptionError(
                "a prior must be a bayesgof.Normal or bayesgof.StudentT, or a distribution of PyMC or PreliZ, "
                f"not {type(prior).__name__}"
            )

    given: Mapping[str, Any] = priors if isinstance(priors, Mapping) else dict.fromkeys(terms, priors)
    places = terms | {label: [j] for j, label in enumerate(labels)}
    chosen: Chosen = {}
    for name in sorted(given, key=lambda name: name in labels):
        if name not in places:
            close = difflib.get_close_matches(str(name), places, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the choices are {', '.join(places)}"
            raise OptionError(f"priors names {name!r}, which is not in the model; {hint}")
        chosen.update(dict.fromkeys(places[name], given[name]))
    return chosen


def still_applying(priors: Priors, names: Collection[str]) -> Priors:
    """An earlier fit's priors, without those for anything that is not among the new model's `names`."""
    if not isinstance(priors, Mapping):
        return priors
    stale = [name for name in priors if name not in names]
    if stale:
        warn(
            f"the new model lacks {some(stale, 6)}, so the priors given for that are left behind; "
            "a new term gets the default prior unless you pass priors=",
            ValidityWarning,
        )
    return {name: prior for name, prior in priors.items() if name in names} or None


def default_sd(rows: Rows, n_parameters: int, estimate: Array) -> float:
    """That of the default prior, given an `estimate` of the inner coefficients. It is narrower for wide brackets.

    Their rows are near to binary outcomes, where a wide prior overstates effects, and the more so the more parameters
    there are. Jeffreys's prior is about `(2 + |beta|^2)^(-n_parameters / 4)` there, and would halve that bias (Firth,
    1993). This one has twice its slope at the estimate.
    """
    precision = binary_share(rows) * n_parameters / (2 + estimate @ estimate)
    return DEFAULT_SD / float(np.sqrt(1 + DEFAULT_SD**2 * precision))


def describe(chosen: Chosen, labels: list[str], n_default: int, sd: float = DEFAULT_SD) -> dict[str, str]:
    """Priors in words, by what they apply to. `n_default` is how many coefficients take the default."""
    words = {labels[j]: repr(prior) for j, prior in sorted(chosen.items())}
    if n_default:
        name = "other coefficients" if chosen else "coefficients"
        words[name] = f"Normal(0, {sd:.2g}) per standard deviation of any combination of the columns"
    return words
