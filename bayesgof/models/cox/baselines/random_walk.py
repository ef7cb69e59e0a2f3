"""A random walk on the log levels, which smooths the baseline.

A walk is easy for NUTS in its steps when the data are weak, and in its levels when they are strong. Here both
hold at once: in a basis that makes prior and likelihood diagonal, each coordinate is standardised by its
approximate conditional posterior given the walk's scale.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, eigh

from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array
from bayesgof.inference import bridge
from bayesgof.inference.newton import Optimum, invert
from bayesgof.inference.posterior import Sampling
from bayesgof.models.baselines import Draws
from bayesgof.models.baselines.gamma import coefficients
from bayesgof.models.marginal import Marginal, symbolic_totals

LEVEL_SD = 5.0  # of a stratum's mean log level, about the crude rate


def recipe(marginal: Marginal, intervals: Intervals, to_user: Array, mode: Optimum, drift: float) -> bridge.Recipe:
    size, normal, cells = len(to_user), marginal.prior.is_normal, len(intervals)
    precision, totals = marginal.events + 0.5, marginal.totals(mode.x[None])[0]
    guess = np.log(precision / (marginal.crude * totals + 0.5))
    bases, penalties = [], []
    for low, high in zip(intervals.edges[:-1], intervals.edges[1:], strict=True):
        steps = np.diff(np.eye(high - low), axis=0)
        values, vectors = eigh(len(steps) * steps.T @ steps, np.diag(precision[low:high]))
        bases.append(vectors * np.sign(vectors[0] + 1e-300))
        penalties.append(np.append(0.0, values[1:]))
    basis, penalty = block_diag(*bases), np.concatenate(penalties)
    means = (intervals.stratum == np.arange(len(bases))[:, None]) / np.diff(intervals.edges)[:, None]
    data = marginal.data() | {
        "to_user": to_user,
        "basis": basis,
        "penalty": penalty,
        "guess": basis.T @ (precision * guess),
        "means": means,
        "constants": np.array([drift, marginal.crude, cells - len(bases)]),
    }

    def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
        beta, (drift, crude, n_steps) = (coefficients(pm, data, size, normal), (data["constants"][j] for j in range(3)))
        sigma, noise = pm.HalfNormal("drift", sigma=drift), pm.Flat("walk_standardised", shape=cells)
        variance = sigma**2 / (sigma**2 + data["penalty"])
        walk = data["guess"] * variance + pt.sqrt(variance) * noise
        log_levels = pt.dot(data["basis"], walk)
        prior = -n_steps * pt.log(sigma) - (data["penalty"] * walk**2).sum() / (2 * sigma**2)
        prior -= (pt.dot(data["means"], log_levels) ** 2).sum() / (2 * LEVEL_SD**2)
        pm.Potential("walk", prior + pt.log(variance).sum() / 2)
        levels = pm.Deterministic("baseline_hazard", crude * pt.exp(log_levels))
        fit = (data["events"] * log_levels - levels * symbolic_totals(pt, data, beta)).sum()
        pm.Potential("likelihood", fit + (data["score"] * beta).sum() if size else fit)

    start = np.concatenate([mode.x, [np.log(drift / 2)], np.zeros(cells)])
    spread = np.concatenate([2 * np.sqrt(np.diag(invert(mode.information))), np.ones(cells + 1)])
    return bridge.Recipe(("random_walk", size, normal, cells, tuple(data)), build, data, start, spread)


def sample(model: bridge.Recipe, options: Sampling) -> Draws:
    variables, stats = bridge.sample_nuts(model, options)
    beta = variables.get("beta_standardised", np.empty((options.chains, options.draws, 0)))
    return Draws(beta, variables["baseline_hazard"], {"drift": variables["drift"]}, stats, "nuts")
