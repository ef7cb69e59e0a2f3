"""Independence Metropolis-Hastings with a multivariate t proposal, evaluated in batches.

Proposals do not depend on the state, so all their densities are computed first, many at a time. The chain itself
is then a cheap pass over those numbers. Throughout, p is the number of parameters, and a point's importance weight
is its posterior density over its proposal density.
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

# It takes points (batch, p) and returns their log densities (batch,) and any by-products (batch, k) worth keeping.
BatchDensity = Callable[[Array], tuple[Array, Array]]
# It also takes a generator, with which it proposes further parameters and returns them as the by-products. The log
# density that it returns is that of all the parameters together, less the log density of its own proposal.
JointDensity = Callable[[Array, np.random.Generator], tuple[Array, Array]]

PILOT = 250  # The number of proposals in the pilot run.
BURN_IN = 10  # The steps dropped from the start of each chain.
LARGE_ROWS = 10_000  # From this many rows on, sampler="auto" tries Metropolis before NUTS.
MIXES_WELL = 0.4  # The efficiency above which sampler="auto" keeps Metropolis.
_NEEDS_NO_TUNING = 0.7  # The efficiency from which the first proposal is used as it is.


@dataclass(frozen=True)
class Proposal:
    """A multivariate t distribution with `df` degrees of freedom.

    `centre` (p,) is its location, and `root` (p, p) is the lower Cholesky factor of its scale matrix.
    """

    centre: Array
    root: Array
    df: float

    @classmethod
    def at(cls, mode: Optimum, df: float) -> "Proposal":
        """The proposal that is centred on a posterior's mode, with the inverse information as its scale matrix."""
        covariance = invert(mode.information)
        return cls(centre=mode.x, root=np.linalg.cholesky(covariance), df=df)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw points (size, p), and return them with their log densities (size,) up to a constant."""
        n_parameters = len(self.centre)
        normal = rng.standard_normal((size, n_parameters))
        chi_square = rng.chisquare(self.df, size)
        standard_t = normal / np.sqrt(chi_square / self.df)[:, None]
        points = self.centre + standard_t @ self.root.T

        # The density is proportional to (1 + |t|^2 / df) ^ (-(df + p) / 2).
        squared_length = (standard_t**2).sum(axis=1)
        log_density = -(self.df + n_parameters) / 2 * np.log1p(squared_length / self.df)
        return points, log_density


class Chains(NamedTuple):
    """The kept draws: `points` (chain, draw, p), the density's by-products `extras` (chain, draw, k), and `stats`.

    `stats` holds each draw's log density as "lp" and whether it was a new point as "accepted", both (chain, draw).
    """

    points: Array
    extras: Array
    stats: dict[str, Array]


class Metropolis:
    """A sampler that tunes its proposal on a pilot run as soon as it is made.

    Parameters
    ----------
    density : BatchDensity or JointDensity
        The log posterior density.
    mode : Optimum
        The posterior's mode, where the first proposal is centred.
    n_events : int
        With fewer events the posterior is further from normal, so the proposal gets heavier tails.
    n_rows : int
        The rows of data, which decide how many points make one batch.
    options : Sampling
        The user's options.
    joint : bool
        Whether `density` is a JointDensity.

    Attributes
    ----------
    efficiency : float
        The pilot run's effective sample size over its size, from 0 to 1. It foretells how well the chains will mix.
    """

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
        self.n_rows = n_rows
        self.options = options
        self.joint = joint
        self.rng = stream(options.seed, "metropolis")
        self.proposal = Proposal.at(mode, df=float(np.clip(n_events / 5, 5, 100)))

        _, weights = self._pilot_run(PILOT)
        self.efficiency = _effective_size(weights) / PILOT
        if self.efficiency < _NEEDS_NO_TUNING:
            points, weights = self._pilot_run(max(options.tune, PILOT))
            self.efficiency = _effective_size(weights) / len(points)
            self.proposal = _adapted(self.proposal, points, weights)

    def sample(self) -> Chains:
        """Run the chains, and return their draws without the burn-in."""
        n_chains = self.options.chains
        chain_length = self.options.draws + BURN_IN
        n_proposals = n_chains * chain_length
        points, log_proposal = self.proposal.draw(n_proposals, self.rng)
        log_density, extras = self._evaluate(points, "Sampling")
        states = _accept_or_reject(log_density - log_proposal, chain_length, self.rng)

        kept = states.reshape(n_chains, chain_length)[:, BURN_IN:]
        proposed = np.arange(n_proposals).reshape(n_chains, chain_length)[:, BURN_IN:]
        stats = {"lp": log_density[kept], "accepted": kept == proposed}
        return Chains(points=points[kept], extras=extras[kept], stats=stats)

    def _pilot_run(self, size: int) -> tuple[Array, Array]:
        """Propose points (size, p), and return them with their importance weights (size,), which sum to one."""
        points, log_proposal = self.proposal.draw(size, self.rng)
        log_density, _ = self._evaluate(points, "Tuning")
        log_weights = log_density - log_proposal
        if not np.isfinite(log_weights.max()):
            raise FitError("no Metropolis proposal has a finite density; use sampler='nuts'")
        weights = np.exp(log_weights - log_weights.max())
        return points, weights / weights.sum()

    def _evaluate(self, points: Array, label: str) -> tuple[Array, Array]:
        """The log densities (size,) of points (size, p), with -inf for any that is not finite, and the by-products."""

        def evaluate_batch(task: tuple[slice, np.random.Generator]) -> tuple[Array, Array]:
            batch, rng = task
            with np.errstate(all="ignore"):
                if self.joint:
                    return self.density(points[batch], rng)
                return self.density(points[batch])

        batch_size = max(125, 2_000_000 // self.n_rows)
        slices = list(batches(len(points), 1, batch_size))
        # Each batch has its own generator, so the draws do not depend on the number of threads.
        generators = self.rng.spawn(len(slices))
        tasks = list(zip(slices, generators, strict=True))
        results = in_threads(evaluate_batch, tasks, self.options.n_jobs, label, self.options.progressbar)

        log_density = np.concatenate([densities for densities, _ in results])
        extras = np.concatenate([by_products for _, by_products in results])
        return np.where(np.isfinite(log_density), log_density, -np.inf), extras


def metropolis_if_suited(make: Callable[[], Metropolis], n_rows: int, options: Sampling) -> Metropolis | None:
    """Return `make()` if the user asked for Metropolis, or if "auto" meets large data on which it mixes well.

    Otherwise return None. The pilot run takes time, so `make` is called only if its sampler may be used.
    """
    if options.sampler == "nuts":
        return None
    if options.sampler == "auto" and n_rows < LARGE_ROWS:
        return None
    sampler = make()
    if options.sampler == "metropolis" or sampler.efficiency > MIXES_WELL:
        return sampler
    return None


def _effective_size(weights: Array) -> float:
    """The effective sample size, 1 / sum(w^2), of importance weights that sum to one."""
    return 1 / (weights @ weights)


def _adapted(proposal: Proposal, points: Array, weights: Array) -> Proposal:
    """Move a proposal towards the mean and covariance of a pilot run's weighted points, and give it heavy tails.

    The old proposal counts as ten effective points for each parameter, so a poor pilot run moves it only a little.
    """
    effective_size = _effective_size(weights)
    trust = effective_size / (effective_size + 10 * len(proposal.centre))
    pilot_mean = weights @ points
    deviations = points - pilot_mean

    centre = trust * pilot_mean + (1 - trust) * proposal.centre
    from_pilot = trust * (deviations.T * weights) @ deviations
    from_proposal = (1 - trust) * proposal.root @ proposal.root.T
    return Proposal(centre=centre, root=np.linalg.cholesky(from_pilot + from_proposal), df=min(proposal.df, 10))


def _accept_or_reject(log_weights: Array, chain_length: int, rng: np.random.Generator) -> Array:
    """For chains laid end to end, the index (proposals,) of the proposal at which each step leaves its chain.

    A proposal is accepted if a uniform u is below the ratio of its importance weight to that of the current state.
    In logs, -log(u) is a unit exponential. Each chain starts at its first proposal.
    """
    # A Python loop reads lists much faster than arrays.
    log_weight = log_weights.tolist()
    exponential = rng.exponential(size=len(log_weight)).tolist()
    states = []
    state = 0
    for step in range(len(log_weight)):
        starts_chain = step % chain_length == 0
        if starts_chain or log_weight[step] + exponential[step] > log_weight[state]:
            state = step
        states.append(state)
    return np.array(states)
