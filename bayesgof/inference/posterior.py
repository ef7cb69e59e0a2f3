"""Posterior draws as plain arrays, and the options for getting them."""

from dataclasses import dataclass, field
from typing import Any

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.inference.running import Seed, resolve_seed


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
        chains, draws = next(iter(self.variables.values())).shape[:2]
        return chains, draws

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def flat(self, name: str) -> Array:
        """A variable with its chains end to end: (draws, ...)."""
        return self.variables[name].reshape(self.size, *self.variables[name].shape[2:])


@dataclass(frozen=True)
class Sampling:
    """The user's sampling options, checked."""

    sampler: str
    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int
    n_jobs: int | None
    progressbar: bool

    @classmethod
    def checked(
        cls,
        sampler: str,
        draws: int,
        tune: int,
        chains: int,
        target_accept: float,
        random_seed: Seed,
        n_jobs: int | None,
        progressbar: bool,
        samplers: tuple[str, ...] = ("auto", "nuts", "metropolis"),
    ) -> "Sampling":
        draws, chains = (limits.count("draws", draws, 10, limits.DRAWS), limits.count("chains", chains, 1, 1000))
        limits.enforce("draws x chains", draws * chains, limits.DRAWS, "ask for fewer")
        return cls(
            limits.choice("sampler", sampler, samplers),
            draws,
            limits.count("tune", tune, 10, limits.DRAWS),
            chains,
            limits.probability("target_accept", target_accept),
            resolve_seed(random_seed),
            n_jobs,
            progressbar,
        )

    def settings(self, sampler: str, nuts_possible: bool = False) -> dict[str, Any]:
        """What a fit records of how it was sampled."""
        remedy = {"remedy": "raise draws, or use sampler='nuts'"} if sampler == "metropolis" and nuts_possible else {}
        return {"method": "mcmc", "sampler": sampler, "tune": self.tune, "seed": self.seed} | remedy

    def require_room(self, n_parameters: int) -> None:
        cells = self.chains * self.draws * n_parameters
        limits.enforce("draws x parameters", cells, limits.ARRAY_CELLS, "ask for fewer draws or intervals")
