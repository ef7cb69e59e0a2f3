"""The posterior of an additive hazard with piecewise-constant coefficients.

In each interval the hazard is `level (1 + z'g)`. The level has a gamma prior and integrates out. The relative
effects g have standard normal priors cut to the region where every row of the data has a positive hazard, so they
can be negative but hazards cannot. Intervals are independent, and g is drawn by slice sampling (Neal, 2003).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from bayesgof.core.envelopes import square_root
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.inference import bridge
from bayesgof.inference.newton import invert
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import in_threads, stream
from bayesgof.models.marginal import VAGUE, gamma_draws
from bayesgof.models.scaling import Scaling

_WINDOWS = (0.1, 0.15, 0.25, 0.5)  # shares of the tuning draws, after each of which the directions adapt


class Problem(NamedTuple):
    """`totals[k]` is the exposure of interval k times `(1, z)`; `corners` are the distinct rows, longest first."""

    z: Array
    weight: Array
    interval: Array
    totals: Array
    corners: Array
    rate: float

    @classmethod
    def of(cls, rows: Rows, scaling: Scaling, intervals: Intervals, temper: float) -> "Problem":
        z, weight, ended = scaling.z(rows), rows.weight * temper, rows.event
        totals = intervals.exposure(rows).totals(np.column_stack([weight, weight[:, None] * z]))
        corners = np.unique(z, axis=0) if z.size else z[:1]
        corners = corners[np.argsort(-(corners**2).sum(axis=1), kind="stable")]
        rate = VAGUE.rate_for(weight[ended].sum() / totals[:, 0].sum())
        return cls(
            z[ended], weight[ended], intervals.locate(rows.stratum[ended], rows.stop[ended]), totals, corners, rate
        )

    def recipe(self) -> bridge.Recipe:
        """The same posterior for PyMC's own samplers. Ours is `sample`."""
        size, p = len(self.totals), self.z.shape[1]

        def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
            level = pm.Gamma("level", alpha=VAGUE.shape, beta=self.rate, shape=size)
            relative, exposure = 1.0, self.totals[:, 0]
            if p:
                g = pm.Normal("relative_effect", shape=(size, p))
                pm.Potential("positive", pt.switch(pt.dot(g, self.corners.T).min() > -1, 0.0, -np.inf))
                relative = pt.maximum(1 + (g[self.interval] * self.z).sum(axis=1), 1e-300)
                exposure = exposure + (g * self.totals[:, 1:]).sum(axis=1)
            pm.Potential(
                "likelihood", (self.weight * pt.log(level[self.interval] * relative)).sum() - (level * exposure).sum()
            )

        return bridge.Recipe(None, build, {}, np.empty(0), np.empty(0))


def sample(problem: Problem, options: Sampling) -> Array:
    """Inner slopes (chain, draw, interval, 1 + p)."""
    size, p = len(problem.totals), problem.z.shape[1]
    lengths = np.linalg.norm(problem.corners, axis=1)

    def chain(task: tuple[int, int]) -> Array:
        rng, own, totals = (stream(options.seed, "slice", *task), problem.interval == task[1], problem.totals[task[1]])
        z, weight = problem.z[own], problem.weight[own]
        count, g = VAGUE.shape + weight.sum(), np.zeros(p)

        def run(covariance: Array, n_draws: int) -> Array:
            fixed = (square_root(covariance) if p else covariance, z, weight, totals, problem.rate, count)
            parts = batches(n_draws, (len(z) + 20) * max(p, 1), budget=1_000_000)
            return np.concatenate(
                [_sweeps(g, *fixed, problem.corners, lengths, some.stop - some.start, rng) for some in parts]
            )

        # The curvature at no effect misjudges strong effects and ignores the walls, so tuning corrects it.
        centred = z - totals[1:] / (totals[0] or 1.0)
        covariance = invert(np.eye(p) + (centred.T * weight) @ centred)
        for share in _WINDOWS:
            draws = run(covariance, max(2, round(share * options.tune)))
            draws -= draws.mean(axis=0)
            covariance = (draws.T @ draws + 2 * p * covariance) / (len(draws) + 2 * p)
        draws = run(covariance, options.draws)
        level = gamma_draws(np.full(len(draws), count), problem.rate + totals[0] + draws @ totals[1:], rng)
        return level[:, None] * np.column_stack([np.ones(len(draws)), draws])

    tasks = [(number, k) for number in range(options.chains) for k in range(size)]
    slopes = np.array(in_threads(chain, tasks, options.n_jobs, "Sampling", options.progressbar))
    return np.ascontiguousarray(slopes.reshape(options.chains, size, options.draws, 1 + p).swapaxes(1, 2))


@njit(cache=True, nogil=True)
def _log_density(g: Array, z: Array, weight: Array, totals: Array, rate: float, count: float) -> float:
    exposure, value = rate + totals[0], 0.0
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


@njit(cache=True, nogil=True)
def _positive(g: Array, corners: Array, lengths: Array) -> bool:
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


@njit(cache=True, nogil=True)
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
    draws, trial, direction = np.empty((n_draws, p)), np.empty(p), np.empty(p)
    current = _log_density(g, z, weight, totals, rate, count)
    for draw in range(n_draws):
        for _ in range(4 * p):
            direction[:] = 0.0
            for a in range(p):
                amount = rng.standard_normal() / math.sqrt(p)
                for j in range(p):
                    direction[j] += amount * axes[a, j]
            height, low = current - rng.standard_exponential(), -6 * rng.random()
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
                low, high = (step, high) if step < 0 else (low, step)
        for j in range(p):
            draws[draw, j] = g[j]
    return draws
