"""The posterior of an additive hazard with piecewise-constant coefficients.

In each interval the hazard is `level (1 + z'g)`. The level has a gamma prior and integrates out. The relative
effects g have standard normal priors cut to the region where every row of the data has a positive hazard, so they
can be negative but hazards cannot. Intervals are independent, and g is drawn by slice sampling (Neal, 2003).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.envelopes import square_root
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.inference.newton import invert
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import in_threads, stream
from bayesgof.terms.baseline import VAGUE, gamma_draws
from bayesgof.terms.scaling import Scaling

_WINDOWS = (0.1, 0.15, 0.25, 0.5)  # shares of the tuning draws, after each of which the directions adapt


class AdditiveDensity(NamedTuple):
    """`z`, `weight` and `interval` are of the events, and `rate` is that of the levels' prior.

    `totals[k]` is the exposure of interval k times `(1, z)`. `corners` are the distinct rows of z, longest first.
    """

    z: Array
    weight: Array
    interval: Array
    totals: Array
    corners: Array
    rate: float

    @classmethod
    def of(cls, rows: Rows, scaling: Scaling, intervals: Intervals, temper: float) -> "AdditiveDensity":
        z = scaling.z(rows)
        weight = rows.weight * temper
        ended = rows.event
        totals = intervals.exposure(rows).totals(np.column_stack([weight, weight[:, None] * z]))
        corners = np.unique(z, axis=0) if z.size else z[:1]
        return cls(
            z=z[ended],
            weight=weight[ended],
            interval=intervals.locate(rows.stratum[ended], rows.stop[ended]),
            totals=totals,
            corners=corners[np.argsort(-(corners**2).sum(axis=1), kind="stable")],
            rate=VAGUE.rate_for(weight[ended].sum() / totals[:, 0].sum()),
        )


def sample(density: AdditiveDensity, options: Sampling) -> Array:
    """Inner slopes (chain, draw, interval, 1 + p)."""
    n_intervals, q = density.totals.shape
    lengths = np.linalg.norm(density.corners, axis=1)
    tasks = [(chain, k) for chain in range(options.chains) for k in range(n_intervals)]
    work = partial(_sample_interval, density, lengths, options)
    slopes = np.array(in_threads(work, tasks, options.n_jobs, "Sampling", options.progressbar))
    return np.ascontiguousarray(slopes.reshape(options.chains, n_intervals, options.draws, q).swapaxes(1, 2))


def _sample_interval(density: AdditiveDensity, lengths: Array, options: Sampling, task: tuple[int, int]) -> Array:
    """One chain's slopes (draws, 1 + p) in one interval."""
    chain, k = task
    rng = stream(options.seed, "slice", chain, k)
    totals = density.totals[k]
    z = density.z[density.interval == k]
    weight = density.weight[density.interval == k]
    count = VAGUE.shape + weight.sum()
    p = z.shape[1]
    g = np.zeros(p)

    def run(covariance: Array, n_draws: int) -> Array:
        axes = square_root(covariance) if p else covariance
        fixed = (axes, z, weight, totals, density.rate, count, density.corners, lengths)
        parts = batches(n_draws, (len(z) + 20) * max(p, 1), budget=1_000_000)
        return np.concatenate([_sweeps(g, *fixed, part.stop - part.start, rng) for part in parts])

    # The curvature at no effect misjudges strong effects and ignores the walls, so tuning corrects it.
    centred = z - totals[1:] / (totals[0] or 1.0)
    covariance = invert(np.eye(p) + (centred.T * weight) @ centred)
    for share in _WINDOWS:
        draws = run(covariance, max(2, round(share * options.tune)))
        draws -= draws.mean(axis=0)
        covariance = (draws.T @ draws + 2 * p * covariance) / (len(draws) + 2 * p)

    draws = run(covariance, options.draws)
    level = gamma_draws(np.full(len(draws), count), density.rate + totals[0] + draws @ totals[1:], rng)
    return level[:, None] * np.column_stack([np.ones(len(draws)), draws])


@step
def _log_density(g: Array, z: Array, weight: Array, totals: Array, rate: float, count: float) -> float:
    """`-g'g / 2 + sum_i w_i log(1 + z_i'g) - count log(rate + exposure(g))`, with the level integrated out."""
    exposure = rate + totals[0]
    value = 0.0
    for j in range(len(g)):
        exposure += totals[j + 1] * g[j]
        value -= g[j] * g[j] / 2
    if exposure <= 0:
        return -np.inf
    for i in range(len(z)):
        relative = 1.0
        for j in range(len(g)):
            relative += z[i, j] * g[j]
        if relative <= 0:
            return -np.inf
        value += weight[i] * math.log(relative)
    return value - count * math.log(exposure)


@step
def _positive(g: Array, corners: Array, lengths: Array) -> bool:
    """Whether `1 + z'g` is positive at every corner."""
    size = 0.0
    for j in range(len(g)):
        size += g[j] * g[j]
    for i in range(len(corners)):
        if lengths[i] * lengths[i] * size < 1:  # by Cauchy-Schwarz, no shorter row can fail
            break
        relative = 1.0
        for j in range(len(g)):
            relative += corners[i, j] * g[j]
        if relative <= 0:
            return False
    return True


@kernel
def _sweeps(
    g: Array,
    axes: Array,
    z: Array,
    weight: Array,
    totals: Array,
    rate: float,
    count: float,
    corners: Array,
    lengths: Array,
    n_draws: int,
    rng: np.random.Generator,
) -> Array:
    """Move `g` in place along random directions, with a slice that shrinks from a width of six deviations."""
    p = len(g)
    draws = np.empty((n_draws, p))
    trial = np.empty(p)
    direction = np.empty(p)
    current = _log_density(g, z, weight, totals, rate, count)
    for draw in range(n_draws):
        for _ in range(4 * p):
            direction[:] = 0.0
            for a in range(p):
                amount = rng.standard_normal() / math.sqrt(p)
                for j in range(p):
                    direction[j] += amount * axes[a, j]
            height = current - rng.standard_exponential()
            low = -6 * rng.random()
            high = low + 6
            for _ in range(200):
                step = low + (high - low) * rng.random()
                for j in range(p):
                    trial[j] = g[j] + step * direction[j]
                value = _log_density(trial, z, weight, totals, rate, count)
                if value > height and _positive(trial, corners, lengths):
                    current = value
                    for j in range(p):
                        g[j] = trial[j]
                    break
                if step < 0:
                    low = step
                else:
                    high = step
        for j in range(p):
            draws[draw, j] = g[j]
    return draws
