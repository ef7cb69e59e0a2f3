"""A random walk on the log levels, which smooths the baseline.

A walk is easy for NUTS in its steps when the data are weak, and in its levels when they are strong. Here both
hold at once: in a basis that makes prior and likelihood diagonal, each coordinate is standardised by its
approximate conditional posterior given the walk's scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag, eigh

from bayesgof.core.hazard import TINY
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array
from bayesgof.inference import bridge
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.models.cox.baselines.base import Baseline, Draws
from bayesgof.models.cox.density import PiecewiseDensity, starting_spread
from bayesgof.models.in_pymc.statement import Block, Free, Scope
from bayesgof.proportional.marginal import symbolic_totals
from bayesgof.terms.baseline import VAGUE
from bayesgof.terms.linear import declare_coefficients
from bayesgof.terms.priors import Distribution, Gamma, HalfNormal

LEVEL_SD = 5.0  # of a stratum's mean log level, about the crude rate


@dataclass(frozen=True)
class RandomWalk(Baseline):
    name = "random_walk"
    adjective = "random-walk"
    default_prior = HalfNormal(2.0)
    samplers = ("auto", "nuts")
    monitored = ("drift", "baseline_hazard")

    @property
    def level_prior(self) -> Gamma:
        return VAGUE

    def describe(self) -> dict[str, str]:
        return {"drift of the log baseline": repr(self.prior)}

    def in_pymc(self, density: PiecewiseDensity, posterior: Posterior, totals: Callable[[], Array]) -> Block:
        """A stratum's first free variable gives its mean log level, and each later one a step of the walk."""
        crude = density.marginal.crude
        is_mean = density.intervals.opens[:-1]
        to_free = block_diag(*map(_mean_and_steps, np.diff(density.intervals.edges)))
        drift = posterior.flat("drift")

        def standardised() -> Array:
            log_levels = np.log(np.maximum(posterior.flat("baseline_hazard"), TINY) / crude)
            return log_levels @ to_free.T / np.where(is_mean, LEVEL_SD, drift[:, None])

        half_normal = Distribution.of("HalfNormal", sigma=1.0)
        normal = Distribution.of("Normal", mu=0.0, sigma=1.0)
        scale = Free("drift_standardised", half_normal, {}, lambda: drift / self.prior.sigma)
        walk = Free("baseline_standardised", normal, {"interval": posterior.coords["interval"]}, standardised)

        def declare(scope: Scope, exposure: Any) -> Any:
            pt = scope.pt
            own_drift = scope.pm.Deterministic("drift", self.prior.sigma * scope.free[scale.name])
            moves = scope.free[walk.name] * pt.switch(is_mean, LEVEL_SD, own_drift)
            return crude * pt.exp(pt.dot(np.linalg.inv(to_free), moves))

        return Block([scale, walk], declare)

    def _recipe(self, density: PiecewiseDensity) -> bridge.Recipe:
        size = density.n_coefficients
        normal = density.prior.is_normal
        n_levels = len(density.intervals)
        data = self._data(density)

        def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
            beta = declare_coefficients(pm, data, size, normal)
            drift_scale, crude, n_steps = (data["constants"][j] for j in range(3))
            drift = pm.HalfNormal("drift", sigma=drift_scale)
            noise = pm.Flat("walk_standardised", shape=n_levels)

            variance = drift**2 / (drift**2 + data["penalty"])
            walk = data["guess"] * variance + pt.sqrt(variance) * noise
            log_levels = pt.dot(data["basis"], walk)
            log_prior = -n_steps * pt.log(drift) - (data["penalty"] * walk**2).sum() / (2 * drift**2)
            log_prior -= (pt.dot(data["means"], log_levels) ** 2).sum() / (2 * LEVEL_SD**2)
            log_jacobian = pt.log(variance).sum() / 2
            pm.Potential("walk", log_prior + log_jacobian)

            levels = pm.Deterministic("baseline_hazard", crude * pt.exp(log_levels))
            log_likelihood = (data["events"] * log_levels - levels * symbolic_totals(pt, data, beta)).sum()
            if size:
                log_likelihood += (data["score"] * beta).sum()
            pm.Potential("likelihood", log_likelihood)

        start = np.concatenate([density.mode.x, [np.log(self.prior.sigma / 2)], np.zeros(n_levels)])
        spread = np.concatenate([starting_spread(density.mode), np.ones(n_levels + 1)])
        return bridge.Recipe(("random_walk", size, normal, n_levels, tuple(data)), build, data, start, spread)

    def sample(self, density: PiecewiseDensity, options: Sampling) -> Draws:
        variables, stats = bridge.sample_nuts(self._recipe(density), options)
        return Draws(
            beta=variables.get("beta_standardised", np.empty((options.chains, options.draws, 0))),
            levels=variables["baseline_hazard"],
            extras={"drift": variables["drift"]},
            stats=stats,
            sampler="nuts",
        )

    def _data(self, density: PiecewiseDensity) -> dict[str, Array]:
        marginal = density.marginal
        intervals = density.intervals
        # The likelihood of each log level, over the crude rate, is about normal with this precision and mean.
        precision = marginal.events + 0.5
        totals = marginal.totals(density.mode.x[None])[0]
        guess = np.log(precision / (marginal.crude * totals + 0.5))
        basis, penalty = _diagonal_basis(intervals, precision)

        sizes = np.diff(intervals.edges)
        in_stratum = intervals.stratum == np.arange(len(sizes))[:, None]
        n_steps = len(intervals) - len(sizes)
        return marginal.data() | {
            "to_user": density.scaling.to_user,
            "basis": basis,
            "penalty": penalty,
            "guess": basis.T @ (precision * guess),
            "means": in_stratum / sizes[:, None],
            "constants": np.array([self.prior.sigma, marginal.crude, n_steps]),
        }


def _mean_and_steps(size: int) -> Array:
    """From one stratum's log levels to their mean, and to their steps at a scale whose sd is the drift."""
    return np.vstack([np.full(size, 1 / size), np.sqrt(size - 1) * np.diff(np.eye(size), axis=0)])


def _diagonal_basis(intervals: Intervals, precision: Array) -> tuple[Array, Array]:
    """A basis of the log levels in which the data's precision is one and the walk's, at unit drift, is `penalty`."""
    bases = []
    penalties = []
    for low, high in pairwise(intervals.edges):
        steps = np.diff(np.eye(high - low), axis=0)
        values, vectors = eigh(len(steps) * steps.T @ steps, np.diag(precision[low:high]))
        bases.append(vectors * np.sign(vectors[0] + 1e-300))
        penalties.append(np.append(0.0, values[1:]))  # the walk leaves the mean level free
    return block_diag(*bases), np.concatenate(penalties)
