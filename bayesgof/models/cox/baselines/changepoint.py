"""A baseline whose change points are random in number and position, after Arjas and Gasbarra (1994).

Each of a fine grid of candidate times is a change point with the same prior probability. With the gamma levels
integrated out, adding, removing or moving one has a closed-form acceptance ratio.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, batches
from bayesgof.inference import bridge
from bayesgof.inference.metropolis import Proposal
from bayesgof.inference.newton import Optimum
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import in_threads, stream
from bayesgof.models.baselines import Draws
from bayesgof.models.baselines.gamma import coefficients
from bayesgof.models.marginal import Marginal, gamma_draws, symbolic_totals
from bayesgof.models.priors import Gamma

CANDIDATES = 200
LEVELS = Gamma(1.0)
_SWEEPS = 3  # of coefficients and change points, for each draw kept


def prior_probability(intervals: Intervals, expected_changes: float) -> Array:
    """For each cell, the prior chance that a change point opens it; a stratum's first cell is always open."""
    candidates = np.maximum(np.diff(intervals.edges) - 1, 1)[intervals.stratum]
    return np.where(intervals.opens[:-1], 1.0, np.minimum(expected_changes / candidates, 0.5))


def recipe(marginal: Marginal, probability: Array, to_user: Array) -> bridge.Recipe:
    """The same posterior for PyMC's own samplers. Ours is `sample`."""
    size, normal, cells = len(to_user), marginal.prior.is_normal, len(probability)
    free = np.flatnonzero(probability < 1)

    def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
        beta, shape, rate = coefficients(pm, data, size, normal), marginal.shape, marginal.rate
        chosen = pm.Bernoulli("change_point", p=probability[free], shape=len(free))
        segment = pt.cumsum(pt.ones(cells, dtype="int64")[free].set(chosen)) - 1
        events, totals = (
            pt.zeros(cells)[segment].inc(part) for part in (data["events"], symbolic_totals(pt, data, beta))
        )
        each = (
            pt.gammaln(shape + events)
            - math.lgamma(shape)
            + shape * math.log(rate)
            - (shape + events) * pt.log(rate + totals)
        )
        pm.Potential("likelihood", each.sum() + (data["score"] * beta).sum() if size else each.sum())

    return bridge.Recipe(None, build, marginal.data() | {"to_user": to_user}, np.empty(0), np.empty(0))


def sample(marginal: Marginal, probability: Array, mode: Optimum, options: Sampling) -> Draws:
    proposal, length = Proposal.at(mode, df=15.0), options.tune + options.draws
    log_odds = np.log(probability / np.maximum(1 - probability, 1e-300))
    fixed, cells = probability == 1, len(probability)
    sweeps = _SWEEPS if len(marginal.z) < 20_000 else 1

    def chain(number: int) -> tuple[Array, ...]:
        rng = stream(options.seed, "changepoint", number)
        opens, kept = rng.random(cells) < probability, []
        beta, totals, weight = mode.x, marginal.totals(mode.x[None])[0], -np.inf
        for some in batches(length, sweeps, 300):
            size = (some.stop - some.start) * sweeps
            points, log_proposal = proposal.draw(size, rng)
            # Place zero holds the state that the last batch ended in.
            weights = np.append(weight, points @ marginal.score + marginal.prior.log_density(points) - log_proposal)
            points, exposures = np.vstack([beta, points]), np.vstack([totals, marginal.totals(points)])
            uniforms = rng.random((size, 1 + 3 * max(10, cells // 2)))
            states, partitions = run(
                marginal.events, exposures, weights, opens, fixed, log_odds, marginal.shape, marginal.rate, uniforms
            )
            beta, totals, weight = points[states[-1]], exposures[states[-1]], weights[states[-1]]
            accepted = states == np.arange(1, size + 1)
            kept.append(
                [part[sweeps - 1 :: sweeps] for part in (points[states], exposures[states], partitions, accepted)]
            )
        betas, exposures, partitions, accepted = (
            np.concatenate(part)[options.tune :] for part in zip(*kept, strict=True)
        )
        segment = np.cumsum(partitions.ravel()) - 1
        events = np.bincount(segment, np.tile(marginal.events, options.draws))
        levels = gamma_draws(marginal.shape + events, marginal.rate + np.bincount(segment, exposures.ravel()), rng)
        return betas, levels[segment].reshape(partitions.shape), partitions & ~fixed, accepted

    chains = in_threads(chain, range(options.chains), options.n_jobs, "Sampling", options.progressbar)
    beta, levels, changes, accepted = (np.array(part) for part in zip(*chains, strict=True))
    extras = {"change_point": changes.astype(np.int8), "n_change_points": changes.sum(axis=2)}
    return Draws(beta, levels, extras, {"accepted": accepted}, "metropolis")


@njit(cache=True, nogil=True)
def _segment(events: Array, exposure: Array, low: int, high: int, shape: float, rate: float) -> float:
    """The log marginal likelihood of cells `low` up to `high` sharing one level, from running sums."""
    count = shape + events[high] - events[low]
    total = rate + max(exposure[high] - exposure[low], 0.0)
    return math.lgamma(count) - math.lgamma(shape) + shape * math.log(rate) - count * math.log(total)


@njit(cache=True, nogil=True)
def _whole(events: Array, exposure: Array, opens: Array, shape: float, rate: float) -> float:
    total, low = 0.0, 0
    for high in range(1, len(opens) + 1):
        if high == len(opens) or opens[high]:
            total += _segment(events, exposure, low, high, shape, rate)
            low = high
    return total


@njit(cache=True, nogil=True)
def _running(values: Array) -> Array:
    sums = np.zeros(len(values) + 1)
    for k in range(len(values)):
        sums[k + 1] = sums[k] + values[k]
    return sums


@njit(cache=True, nogil=True)
def run(
    counts: Array,
    exposures: Array,
    weights: Array,
    opens: Array,
    fixed: Array,
    log_odds: Array,
    shape: float,
    rate: float,
    uniforms: Array,
) -> tuple[Array, Array]:
    """Sweeps that each try the next proposed coefficients and then change `opens` in place.

    Returns the place of the coefficients and the partition after each sweep.
    """
    cells, state = len(counts), 0
    events, exposure = _running(counts), _running(exposures[0])
    states, partitions = np.empty(len(uniforms), np.int64), np.empty((len(uniforms), cells), np.bool_)
    for sweep in range(len(uniforms)):
        u, trial = uniforms[sweep], _running(exposures[sweep + 1])
        gain = _whole(events, trial, opens, shape, rate) - _whole(events, exposure, opens, shape, rate)
        if math.log(u[0] + 1e-300) < gain + weights[sweep + 1] - weights[state]:
            state, exposure = sweep + 1, trial
        for move in range(1, len(u), 3):
            k, threshold = int(u[move] * cells), math.log(u[move + 2] + 1e-300)
            if fixed[k]:
                continue
            low, high = k - 1, k + 1
            while not opens[low]:
                low -= 1
            while high < cells and not opens[high]:
                high += 1
            split = _segment(events, exposure, low, k, shape, rate) + _segment(events, exposure, k, high, shape, rate)
            if u[move + 1] < 0.5:  # add or remove
                gain = split + log_odds[k] - _segment(events, exposure, low, high, shape, rate)
                if threshold < (-gain if opens[k] else gain):
                    opens[k] = not opens[k]
            elif opens[k]:  # move between its neighbours
                to = low + 1 + int((2 * u[move + 1] - 1) * (high - low - 1))
                moved = _segment(events, exposure, low, to, shape, rate) + _segment(
                    events, exposure, to, high, shape, rate
                )
                if threshold < moved - split:
                    opens[k] = False
                    opens[to] = True
        states[sweep] = state
        for k in range(cells):
            partitions[sweep, k] = opens[k]
    return states, partitions
