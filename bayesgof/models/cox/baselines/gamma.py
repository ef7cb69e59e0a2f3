"""Independent gamma levels: sample the coefficients with the levels integrated out, then draw the levels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array, batches
from bayesgof.inference import bridge
from bayesgof.inference.hierarchical import WeightDraws
from bayesgof.inference.metropolis import metropolis_around
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.inference.running import in_threads, stream
from bayesgof.models.cox.baselines.base import Baseline, Draws
from bayesgof.models.cox.density import PiecewiseDensity, starting_spread
from bayesgof.models.cox.nuts import IntegratedTarget
from bayesgof.models.fitting import sample_hierarchy
from bayesgof.models.in_pymc.statement import Block, Free
from bayesgof.terms import baseline
from bayesgof.terms.penalised import Effects, Terms
from bayesgof.terms.priors import Distribution, Gamma

_DRAWS_PER_TASK = 250


class _Coefficients(NamedTuple):
    """Draws (chain, draw, p), with the levels' `E_k(b)` if the sampler computed them anyway."""

    beta: Array
    stats: dict[str, Array]
    sampler: str
    totals: Array | None = None
    penalised: WeightDraws | None = None


@dataclass(frozen=True)
class GammaLevels(Baseline):
    """A `prior` of None is the default, which is on the expected events of each interval; see `Marginal`."""

    name = "gamma"
    adjective = "gamma"
    default_prior = baseline.VAGUE
    independent_levels = True

    @classmethod
    def chosen(cls, prior: Any, **options: Any) -> Self:
        return cls(prior)

    @property
    def level_prior(self) -> Gamma | None:
        return self.prior

    def describe(self) -> dict[str, str]:
        if self.prior is None:
            return {"baseline levels": f"Gamma(shape={baseline.VAGUE.shape:g}) on the expected events in each interval"}
        return {"baseline levels": self.prior.describe()}

    def in_pymc(self, density: PiecewiseDensity, posterior: Posterior, totals: Callable[[], Array]) -> Block:
        marginal = density.marginal
        _, rate, factor = marginal.law
        free = Free(
            "baseline_standardised",
            prior=Distribution.of("Gamma", alpha=(self.prior or baseline.VAGUE).shape, beta=1.0),
            coords={"interval": posterior.coords["interval"]},
            draws=lambda: np.maximum(posterior.flat("baseline_hazard") * (rate + (factor - 1) * totals()), TINY),
            apart=self.prior is None,
        )
        return Block([free], lambda scope, exposure: scope.free[free.name] / (rate + (factor - 1) * exposure))

    def sample(self, density: PiecewiseDensity, options: Sampling) -> Draws:
        beta, stats, sampler, totals, penalised = self._sample_coefficients(density, options)
        if totals is None or not totals.size:
            effects = penalised and Effects(
                density.terms, penalised.weights.reshape(options.chains * options.draws, -1)
            )
            totals = _totals_of(density, beta, effects, options)
        drawn = density.marginal.draw_levels(totals, stream(options.seed, "levels"))
        return Draws(beta=beta, levels=drawn, extras={}, stats=stats, sampler=sampler, penalised=penalised)

    def typical_coefficients(self, density: PiecewiseDensity, draws: Draws) -> Array:
        # A skewed posterior's mean lies off another likelihood's mode through no fault of its baseline.
        return density.mode.x

    def _sample_coefficients(self, density: PiecewiseDensity, options: Sampling) -> _Coefficients:
        if density.terms.penalised:
            drawn = sample_hierarchy(IntegratedTarget(density, density.terms), density.terms, options)
            return _Coefficients(drawn.fixed, drawn.stats, drawn.sampler, drawn.extras, penalised=drawn)
        if not density.n_coefficients:
            return _Coefficients(np.empty((options.chains, options.draws, 0)), {}, "exact")
        chains = metropolis_around(density.mode, lambda beta, _: density.batch(beta), len(density.rows), options)
        if chains:
            return _Coefficients(chains.points, chains.stats, "metropolis", chains.extras)
        target = IntegratedTarget(density, Terms())
        spread = starting_spread(density.mode)
        if options.sampler == "auto":
            # Compiling the PyMC model would take many times as long as sampling the same density.
            beta, stats = bridge.sample_density(target, bridge.Start(target.start, spread), options, target.threaded)
            return _Coefficients(beta, stats, "nuts")
        variables, stats = bridge.sample_nuts(target.recipe(spread), options)
        return _Coefficients(variables["beta_standardised"], stats, "nuts")


def _totals_of(density: PiecewiseDensity, beta: Array, effects: Effects | None, options: Sampling) -> Array:
    """Each interval's risk-weighted exposure (chain, draw, intervals)."""
    chains, draws, size = beta.shape
    flat = beta.reshape(chains * draws, size)

    def totals(some: slice) -> Array:
        return density.totals(flat[some], effects and effects.take(some))

    tasks = list(batches(len(flat), 1, _DRAWS_PER_TASK))
    parts = in_threads(totals, tasks, options.n_jobs, "Baseline", options.progressbar)
    return np.concatenate(parts).reshape(chains, draws, -1)
