"""Independence Metropolis-Hastings with a multivariate t proposal, evaluated in batches.

Proposals do not depend on the state, so all their densities are computed first, many at a time; the chain itself
is then a cheap pass over those numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, batches
from bayesgof.errors import FitError
from bayesgof.inference.newton import Optimum, invert
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import in_threads, stream

# From points (batch, p) to log densities (batch,) and any by-products (batch, k) worth keeping.
BatchDensity = Callable[[Array], tuple[Array, Array]]
# The same with a generator, to propose further parameters as by-products. Its density is the joint one over theirs.
JointDensity = Callable[[Array, np.random.Generator], tuple[Array, Array]]
PILOT = 250
BURN_IN = 10


@dataclass(frozen=True)
class Proposal:
    centre: Array
    root: Array
    df: float

    @classmethod
    def at(cls, mode: Optimum, df: float) -> "Proposal":
        return cls(mode.x, np.linalg.cholesky(invert(mode.information)), df)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points (size, p) and their log densities, up to a constant."""
        p = len(self.centre)
        t = rng.standard_normal((size, p)) / np.sqrt(rng.chisquare(self.df, size) / self.df)[:, None]
        return self.centre + t @ self.root.T, -(self.df + p) / 2 * np.log1p((t**2).sum(axis=1) / self.df)


class Chains(NamedTuple):
    """Arrays of shape (chain, draw, ...)."""

    points: Array
    extras: Array
    stats: dict[str, Array]


class Metropolis:
    """Tunes a proposal on a pilot run, whose `efficiency` (0 to 1) foretells how well the chains will mix."""

    def __init__(
        self,
        density: BatchDensity | JointDensity,
        mode: Optimum,
        n_events: int,
        n_rows: int,
        options: Sampling,
        joint: bool = False,
    ) -> None:
        self.density: Callable[..., tuple[Array, Array]] = density
        self.options, self.n_rows, self.joint = options, n_rows, joint
        self.rng = stream(options.seed, "metropolis")
        self.proposal = Proposal.at(mode, df=float(np.clip(n_events / 5, 5, 100)))
        points, log_proposal = self.proposal.draw(PILOT, self.rng)
        share = self._shares(self._evaluate(points, "Tuning")[0] - log_proposal)
        self.efficiency = 1 / (share @ share) / PILOT
        if self.efficiency < 0.7:
            self._adapt()

    def _adapt(self) -> None:
        """Move a skewed posterior's proposal towards its mean and covariance, as far as the pilot can tell them."""
        points, log_proposal = self.proposal.draw(max(self.options.tune, PILOT), self.rng)
        share = self._shares(self._evaluate(points, "Tuning")[0] - log_proposal)
        effective, old = 1 / (share @ share), self.proposal
        self.efficiency = effective / len(points)
        trust = effective / (effective + 10 * len(old.centre))
        mean = share @ points
        covariance = trust * ((points - mean).T * share) @ (points - mean) + (1 - trust) * old.root @ old.root.T
        self.proposal = Proposal(
            trust * mean + (1 - trust) * old.centre, np.linalg.cholesky(covariance), min(old.df, 10)
        )

    @staticmethod
    def _shares(log_weight: Array) -> Array:
        if not np.isfinite(log_weight.max()):
            raise FitError("no Metropolis proposal has a finite density; use sampler='nuts'")
        weight = np.exp(log_weight - log_weight.max())
        return weight / weight.sum()

    def _evaluate(self, points: Array, label: str) -> tuple[Array, Array]:
        def work(task: tuple[slice, np.random.Generator]) -> tuple[Array, Array]:
            some, rng = task
            with np.errstate(all="ignore"):
                return self.density(points[some], rng) if self.joint else self.density(points[some])

        slices = list(batches(len(points), 1, max(125, 2_000_000 // self.n_rows)))
        tasks = list(zip(slices, self.rng.spawn(len(slices)), strict=True))
        parts = in_threads(work, tasks, self.options.n_jobs, label, self.options.progressbar)
        values, extras = (np.concatenate(part) for part in zip(*parts, strict=True))
        return np.where(np.isfinite(values), values, -np.inf), extras

    def sample(self) -> Chains:
        chains, length = self.options.chains, self.options.draws + BURN_IN
        points, log_proposal = self.proposal.draw(chains * length, self.rng)
        values, extras = self._evaluate(points, "Sampling")
        weight = (values - log_proposal).tolist()
        threshold = self.rng.exponential(size=len(weight)).tolist()
        states, state = [], 0
        for step in range(len(weight)):
            if step % length == 0 or weight[step] + threshold[step] > weight[state]:
                state = step
            states.append(state)
        kept = np.reshape(states, (chains, length))[:, BURN_IN:]
        accepted = kept == np.arange(len(weight)).reshape(chains, length)[:, BURN_IN:]
        return Chains(points[kept], extras[kept], {"lp": values[kept], "accepted": accepted})


LARGE_ROWS = 10_000
MIXES_WELL = 0.4


def metropolis_if_suited(make: Callable[[], Metropolis], n_rows: int, options: Sampling) -> Metropolis | None:
    """The sampler if it was asked for, or if "auto" meets large data on which it mixes well; else None."""
    if options.sampler == "nuts" or (options.sampler == "auto" and n_rows < LARGE_ROWS):
        return None
    sampler = make()
    return sampler if options.sampler == "metropolis" or sampler.efficiency > MIXES_WELL else None
