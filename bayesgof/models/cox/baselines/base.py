"""What a baseline of the Bayesian Cox model must give."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

from bayesgof.core.rows import Array
from bayesgof.inference.hierarchical import WeightDraws
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.models.cox.density import PiecewiseDensity
from bayesgof.models.in_pymc.statement import Block
from bayesgof.models.spec import SAMPLERS
from bayesgof.terms.priors import Gamma, HalfNormal

BASELINES: dict[str, type[Baseline]] = {}


class Draws(NamedTuple):
    """Arrays of shape (chain, draw, ...). `beta` is inner, and `extras` holds a baseline's own variables."""

    beta: Array
    levels: Array
    extras: dict[str, Array]
    stats: dict[str, Array]
    sampler: str
    penalised: WeightDraws | None = None


@dataclass(frozen=True)
class Baseline(ABC):
    """A prior on the levels of a piecewise-constant baseline, with a way to sample under it.

    Defining a subclass registers it. Any of its fields beside `prior` are arguments of `fit_cox`.

    Attributes
    ----------
    name, adjective
        The value of `baseline=`, and the words for a fit's title.
    default_prior
        A user's `baseline_prior` must be of the same class.
    samplers
        The values of `sampler=` that it accepts.
    monitored, dims
        The variables to diagnose beside the coefficients, and the dimensions of any `extras` that are not scalars.
    independent_levels
        Whether the levels are independent gammas given the coefficients.
    """

    prior: Any

    name: ClassVar[str]
    adjective: ClassVar[str]
    default_prior: ClassVar[Gamma | HalfNormal]
    samplers: ClassVar[tuple[str, ...]] = SAMPLERS
    monitored: ClassVar[tuple[str, ...]] = ()
    dims: ClassVar[dict[str, list[str]]] = {}
    independent_levels: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        BASELINES[cls.name] = cls

    @classmethod
    def options(cls) -> list[str]:
        return [field.name for field in fields(cls) if field.name != "prior"]

    @classmethod
    def chosen(cls, prior: Any, **options: Any) -> Self:
        """With the user's prior, or None for the default."""
        return cls(prior or cls.default_prior, **options)

    def interval_count(self, n_strata: int) -> int | None:
        """How many intervals each stratum gets by default, if not the usual number."""
        return None

    def is_free(self, own_cuts: bool) -> bool:
        """Whether it follows the data so freely that it cannot misfit, on the user's own cuts or on ours."""
        return not own_cuts

    @property
    @abstractmethod
    def level_prior(self) -> Gamma | None:
        """The prior of independent levels that is, or stands in for, this one. None is that of `Marginal`."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """The priors in words, by what they apply to."""

    def in_pymc(self, density: PiecewiseDensity, posterior: Posterior, totals: Callable[[], Array]) -> Block | None:
        """The levels' prior for `Fit.pymc_model`, if it has one there.

        `totals()` computes each interval's risk-weighted exposure at each draw. The block's `declare(scope, totals)`
        gets the same in PyTensor, declares any variables of the baseline's own, and returns the levels.
        """
        return None

    @abstractmethod
    def sample(self, density: PiecewiseDensity, options: Sampling) -> Draws: ...

    def typical_coefficients(self, density: PiecewiseDensity, draws: Draws) -> Array:
        """The inner coefficients by which to judge whether this baseline moves them."""
        return draws.beta.mean(axis=(0, 1))
