"""Posterior draws as plain arrays, and the options for getting them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.rows import Array


@dataclass(frozen=True)
class Posterior:
    """`variables` and `stats` have shape (chain, draw, ...). `monitored` names the variables to diagnose."""

    variables: dict[str, Array]
    dims: dict[str, list[str]]
    coords: dict[str, list[Any]]
    stats: dict[str, Array] = field(default_factory=dict)
    monitored: tuple[str, ...] = ("beta",)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        chains, draws = next(iter(self.variables.values())).shape[:2]
        return chains, draws

    @property
    def size(self) -> int:
        chains, draws = self.shape
        return chains * draws

    def flat(self, name: str) -> Array:
        """A variable with its chains end to end: (draws, ...)."""
        return self.variables[name].reshape(self.size, *self.variables[name].shape[2:])

    def at_draw(self, draw: int) -> Posterior:
        """One chain that holds this draw twice, so that its mean is the draw and its spread is zero."""
        variables = {name: self.flat(name)[np.array([[draw, draw]])] for name in self.variables}
        return replace(self, variables=variables)


@dataclass(frozen=True)
class Sampling:
    """How to sample a posterior."""

    sampler: str
    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int
    n_jobs: int | None
    progressbar: bool

    def require_room(self, n_parameters: int) -> None:
        cells = self.chains * self.draws * n_parameters
        limits.enforce("draws x parameters", cells, limits.ARRAY_CELLS, "ask for fewer draws or intervals")


def thinned(total: int, most: int) -> Array:
    """At most `most` evenly spaced places out of `total`."""
    count = min(total, most)
    return np.arange(count) * total // count
