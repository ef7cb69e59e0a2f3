"""Independence Metropolis-Hastings, evaluated in batches, and the judgement of whether it can be trusted.

Proposals do not depend on the state, so all their densities are computed first, many at a time. The chain itself
is then a cheap pass over those numbers. Throughout, p is the number of parameters, and a point's importance weight
is its posterior density over its proposal density.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, batches
from bayesgof.errors import FitError
from bayesgof.inference.importance import pareto_k
from bayesgof.inference.mixture_proposal import Mixture
from bayesgof.inference.newton import Optimum
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.proposals import AroundMode, Proposal, Source
from bayesgof.inference.running import in_threads, one_blas_thread, stream

# It takes points (batch, p), and returns their log densities (batch,) and any by-products (batch, k) worth keeping.
# With the generator it may propose further parameters, and return them as the by-products. Its log density is then
# that of all the parameters, less that of its own proposal. Given no generator, it takes their likeliest values.
BatchDensity = Callable[[Array, np.random.Generator | None], tuple[Array, Array]]

BURN_IN = 10  # The draws dropped from the start of each chain.
_LEAST_PILOT = 250
_PILOT_PER_PARAMETER = 10
_LEAST_LESSON = 3000  # the size of a pilot run from which a mixture learns
_LESSON_PER_PARAMETER = 400
_LEAST_LESSONS = 2
_MOST_LESSONS = 12
_MOST_TILTS = 3
_LONGEST_TILT = 2.0  # in standard deviations
_GOOD_EFFICIENCY = 0.9  # Such a proposal needs no tilt, and one step for each draw.
_FAIR_EFFICIENCY = 0.7  # Such a one is tilted only while that gains a tenth.
_LEAST_EFFICIENCY = 0.15
_MOST_STEPS = 16  # for each draw; with more, NUTS is as quick
_LONGEST_STAY = 10.0  # in draws, of a chain at its heaviest point
_MOST_PARETO_K = 0.5
_MOST_PILOT_K = 0.7  # A pilot run is short, and so its k is noisy. A mixture has been out along the tails already.
_WIDEST_LOG_DENSITY = 1e100  # whose square is still finite
_LOWEST_FITTED = 4.0  # Log weights that lie further than this below their median would rule a regression.


class Chains(NamedTuple):
    """The kept draws: `points` (chain, draw, p), the density's by-products `extras` (chain, draw, k), and `stats`.

    `stats` are (chain, draw): each draw's log density "lp", whether it is a new point, "accepted", and whether the
    weights of the whole run are "heavy_tailed".
    """

    points: Array
    extras: Array
    stats: dict[str, Array]


class _Proposed(NamedTuple):
    """Points (size, p) with their log densities and log weights (size,), and the by-products (size, k)."""

    points: Array
    log_density: Array
    log_weights: Array
    extras: Array


class _Weights:
    """The importance weights of a run.

    Attributes
    ----------
    efficiency
        Their effective number over their number, from 0 to 1. It foretells how well the chains will mix.
    largest
        The largest over their mean. A chain stays at that point for about so many steps.
    """

    def __init__(self, logs: Array) -> None:
        self._logs = logs
        self.efficiency = 0.0
        self.largest = np.inf
        if np.isfinite(logs.max()):
            weights = np.exp(logs - logs.max())
            self.efficiency = weights.mean() ** 2 / (weights**2).mean()
            self.largest = 1 / weights.mean()

    def has_heavy_tail(self, most_k: float) -> bool:
        """Whether they suggest a region that the proposal seldom reaches. A chain would miss it, or stick in it.

        Pareto's k has no scale, so it can be high even for weights that are all nearly one.
        """
        return self.largest > _LONGEST_STAY and pareto_k(self._logs) > most_k

    @property
    def steps_for_each_draw(self) -> int:
        """About as many as make up for the uneven weights."""
        needed = max((_GOOD_EFFICIENCY / self.efficiency) ** 1.5, 2 * self.largest / _LONGEST_STAY)
        return min(math.ceil(needed), _MOST_STEPS)


def metropolis_around(mode: Optimum, density: BatchDensity, n_rows: int, options: Sampling) -> Chains | None:
    """As `metropolis`, for a posterior that is close to normal about its `mode`."""
    if options.sampler == "nuts":
        return None
    proposal = AroundMode.of(mode, lambda points: density(points, None)[0])
    return metropolis(proposal, density, n_rows, options)


def metropolis(proposal: Proposal, density: BatchDensity, n_rows: int, options: Sampling) -> Chains | None:
    """Tune a proposal on pilot runs, and then run the chains.

    Unless the user named this sampler, the result is None if the weights of the pilot run, or then those of the whole
    run, are too uneven to trust. `n_rows` decides how many points make one batch.
    """
    run = _Run(density, n_rows, options)
    with one_blas_thread():
        return run.trusted(*run.tuned(proposal), may_give_up=options.sampler != "metropolis")


def metropolis_by_mixture(mixture: Mixture, density: BatchDensity, n_rows: int, options: Sampling) -> Chains | None:
    """As `metropolis`, with a proposal that learns from all its pilot runs, and tries again where that gives up."""
    run = _Run(density, n_rows, options, most_k=_MOST_PILOT_K)
    size = max(_LEAST_LESSON, _LESSON_PER_PARAMETER * mixture.means.shape[1])
    lessons = []
    with one_blas_thread():
        for count in range(1, _MOST_LESSONS + 1):
            lessons.append(run.propose(mixture, size, "Tuning"))
            pilot = _Weights(lessons[-1].log_weights)
            is_last = count == _MOST_LESSONS or not pilot.efficiency
            if is_last or (count >= _LEAST_LESSONS and pilot.largest < _LONGEST_STAY):
                chains = run.trusted(mixture, pilot, may_give_up=not is_last or options.sampler != "metropolis")
                if chains or is_last:
                    return chains
            points, _, log_weights, _ = map(np.concatenate, zip(*lessons, strict=True))
            mixture = mixture.fitted(points, log_weights)
    return None


class _Run:
    """The pilot runs and the chains of one fit, which share a stream of random numbers."""

    def __init__(self, density: BatchDensity, n_rows: int, options: Sampling, most_k: float = _MOST_PARETO_K) -> None:
        self.most_k = most_k
        self.density = density
        self.options = options
        self.batch_size = max(256, 500_000 // n_rows)
        self.rng = stream(options.seed, "metropolis")

    def tuned(self, proposal: Proposal) -> tuple[Proposal, _Weights]:
        """A proposal that is moved from the mode towards the posterior's mean, and the weights of its pilot run."""
        pilot = self.propose(proposal, _LEAST_PILOT, "Tuning")
        weights = _Weights(pilot.log_weights)
        size = max(self.options.tune, _LEAST_PILOT, _PILOT_PER_PARAMETER * pilot.points.shape[1])
        for _ in range(_MOST_TILTS):
            if not 0 < weights.efficiency < _GOOD_EFFICIENCY:
                break
            tilted = proposal.tilted(_slope_of_weights(pilot))
            pilot = self.propose(tilted, size, "Tuning")
            before, after = weights, _Weights(pilot.log_weights)
            if after.efficiency < before.efficiency / 2:  # the posterior is too far from normal for this to work
                break
            proposal, weights = tilted, after
            if _FAIR_EFFICIENCY < after.efficiency < 1.1 * before.efficiency:
                break
        return proposal, weights

    def trusted(self, proposal: Source, pilot: _Weights, may_give_up: bool) -> Chains | None:
        """The chains of a proposal whose pilot run had these weights, or None as in `metropolis`."""
        if may_give_up and (pilot.efficiency < _LEAST_EFFICIENCY or pilot.has_heavy_tail(_MOST_PILOT_K)):
            return None
        if not pilot.efficiency:
            raise FitError("no Metropolis proposal has a finite density; use sampler='nuts'")
        weights = pilot
        for _ in range(2):  # The whole run may meet weights that the pilot run missed, and need more steps.
            n_steps = weights.steps_for_each_draw
            chains, weights = self._chains(proposal, n_steps)
            if chains.stats["heavy_tailed"].any():
                break
            if weights.largest <= n_steps * _LONGEST_STAY:
                return chains
        return None if may_give_up else chains

    def _chains(self, proposal: Source, n_steps: int) -> tuple[Chains, _Weights]:
        """Chains that keep their state after every so many steps, and the weights of all that was proposed."""
        kept = []
        moved = []
        log_weights = []
        for chain in range(self.options.chains):
            size = n_steps * (BURN_IN + self.options.draws)
            proposed = self.propose(proposal, size, f"Sampling chain {chain + 1} of {self.options.chains}")
            states = _accept_or_reject(proposed.log_weights, self.rng)[n_steps - 1 :: n_steps]
            kept.append([values[states[BURN_IN:]] for values in proposed])
            moved.append(np.diff(states[BURN_IN - 1 :]) != 0)
            log_weights.append(proposed.log_weights)

        points, log_density, _, extras = map(np.array, zip(*kept, strict=True))
        weights = _Weights(np.concatenate(log_weights))
        heavy_tailed = np.full(log_density.shape, weights.has_heavy_tail(self.most_k))
        stats = {"lp": log_density, "accepted": np.array(moved), "heavy_tailed": heavy_tailed}
        return Chains(points, extras, stats), weights

    def propose(self, proposal: Source, size: int, label: str) -> _Proposed:
        def work(task: tuple[slice, np.random.Generator]) -> _Proposed:
            batch, rng = task
            points, log_proposal = proposal.draw(batch.stop - batch.start, rng)
            log_density, extras = _finite(self.density, points, rng)
            return _Proposed(points, log_density, log_density - log_proposal, extras)

        # Each batch has its own generator, so the draws do not depend on the number of threads.
        slices = list(batches(size, 1, self.batch_size))
        tasks = list(zip(slices, self.rng.spawn(len(slices)), strict=True))
        parts = in_threads(work, tasks, self.options.n_jobs, label, self.options.progressbar)
        return _Proposed(*map(np.concatenate, zip(*parts, strict=True)))


def _finite(density: BatchDensity, points: Array, rng: np.random.Generator | None) -> tuple[Array, Array]:
    """What the density returns, with -inf for any log density that is not finite, or is too low to compute with."""
    with np.errstate(all="ignore"):
        log_density, extras = density(points, rng)
    return np.where(np.abs(log_density) < _WIDEST_LOG_DENSITY, log_density, -np.inf), extras


def _slope_of_weights(pilot: _Proposed) -> Array:
    """The slope (p,) of the log weights in the parameters, by least squares among the points that matter."""
    matter = pilot.log_weights > np.median(pilot.log_weights) - _LOWEST_FITTED
    points = pilot.points[matter] - pilot.points[matter].mean(axis=0)
    log_weights = pilot.log_weights[matter] - pilot.log_weights[matter].mean()
    slope = np.linalg.lstsq(points, log_weights, rcond=None)[0]
    spread = np.hypot.reduce(points @ slope) / np.sqrt(len(points))
    return slope / max(spread / _LONGEST_TILT, 1.0)


def _accept_or_reject(log_weights: Array, rng: np.random.Generator) -> Array:
    """The index (proposals,) of the proposal at which each step leaves a chain, which starts at the first.

    A proposal is accepted if a uniform u is below the ratio of its importance weight to that of the current state.
    In logs, -log(u) is a unit exponential.
    """
    # A Python loop reads lists much faster than arrays.
    log_weight = log_weights.tolist()
    offered = (log_weights + rng.exponential(size=len(log_weights))).tolist()
    states = []
    state = 0
    for step, offer in enumerate(offered):
        if offer > log_weight[state]:
            state = step
        states.append(state)
    return np.array(states)
