"""A baseline whose change points are random in number and position, after Arjas and Gasbarra (1994).

Each of a fine grid of candidate times is a change point with the same prior probability. With the gamma levels
integrated out, adding, removing or moving one has a closed-form acceptance ratio.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof.core.change_points import sweep_partitions
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array, batches
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.inference.proposals import AroundMode
from bayesgof.inference.running import in_threads, stream
from bayesgof.models.cox.baselines.base import Baseline, Draws
from bayesgof.models.cox.density import PiecewiseDensity
from bayesgof.models.in_pymc.statement import Block, Free, Scope
from bayesgof.proportional.marginal import Marginal
from bayesgof.terms import baseline
from bayesgof.terms.priors import Distribution, Gamma

_CANDIDATES = 200  # in a stratum, at most
_ALL_CANDIDATES = 1000
_SWEEPS = 3  # of coefficients and change points, for each draw kept
_MANY_ROWS = 20_000  # from here on, one sweep must do


@dataclass(frozen=True)
class ChangePoints(Baseline):
    expected_changes: float

    name = "changepoint"
    adjective = "change-point"
    default_prior = Gamma(1.0)
    samplers = ("auto", "metropolis")
    monitored = ("n_change_points",)
    dims = {"change_point": ["interval"]}  # noqa: RUF012

    def __post_init__(self) -> None:
        limits.positive("expected_changes", self.expected_changes)

    def interval_count(self, n_strata: int) -> int:
        return max(10, min(_CANDIDATES, _ALL_CANDIDATES // n_strata))

    def is_free(self, own_cuts: bool) -> bool:
        return True

    @property
    def level_prior(self) -> Gamma:
        return self.prior

    def describe(self) -> dict[str, str]:
        return {
            "baseline levels": self.prior.describe(),
            "change points": f"each candidate independently, {self.expected_changes:g} expected in each stratum",
        }

    def prior_probability(self, intervals: Intervals) -> Array:
        """For each cell, the prior chance that a change point opens it; a stratum's first cell is always open."""
        candidates = np.maximum(np.diff(intervals.edges) - 1, 1)[intervals.stratum]
        return np.where(intervals.opens[:-1], 1.0, np.minimum(self.expected_changes / candidates, 0.5))

    def in_pymc(self, density: PiecewiseDensity, posterior: Posterior, totals: Callable[[], Array]) -> Block:
        """Every cell has a level in waiting, which is used if a change point opens the cell."""
        marginal = density.marginal
        probability = self.prior_probability(density.intervals)
        is_first = probability == 1
        coords = {"interval": posterior.coords["interval"]}
        changes = posterior.flat("change_point").astype(int)

        def standardised() -> Array:
            waiting = baseline.gamma_draws(np.full(changes.shape, marginal.shape), np.ones(1), stream(0, "waiting"))
            return np.where(is_first | (changes == 1), posterior.flat("baseline_hazard") * marginal.rate, waiting)

        opens = Free("opens_segment", Distribution.of("Bernoulli", p=probability * ~is_first), coords, lambda: changes)
        gamma = Distribution.of("Gamma", alpha=marginal.shape, beta=1.0)
        level = Free("baseline_standardised", gamma, coords, standardised)

        def declare(scope: Scope, exposure: Any) -> Any:
            pm, pt = scope.pm, scope.pt
            change = pm.Deterministic("change_point", scope.free[opens.name], dims="interval")
            pm.Deterministic("n_change_points", change.sum())
            is_open = pt.maximum(change, is_first)
            segment = pt.cumsum(is_open) - 1
            by_segment = pt.zeros(len(is_first))[segment].inc(is_open * scope.free[level.name])
            return by_segment[segment] / marginal.rate

        return Block([opens, level], declare)

    def sample(self, density: PiecewiseDensity, options: Sampling) -> Draws:
        # The candidates are too many for independent levels, so the usual intervals guide the proposals.
        usual = Intervals.automatic(density.rows, len(density.intervals.edges) - 1)
        mode = maximise(density.marginal_on(usual), np.zeros(density.n_coefficients))
        return Sampler(density.marginal, self.prior_probability(density.intervals), mode, options).sample()


class _States(NamedTuple):
    """Successive states of a chain: coefficients, their `E_k(b)`, the cells that open a segment, and acceptances."""

    beta: Array
    totals: Array
    opens: Array
    accepted: Array


@dataclass(frozen=True)
class Sampler:
    """Coefficients are proposed about `mode`, and `probability` is the prior chance of each change point."""

    marginal: Marginal
    probability: Array
    mode: Optimum
    options: Sampling

    def sample(self) -> Draws:
        options = self.options
        chains = in_threads(self._chain, range(options.chains), options.n_jobs, "Sampling", options.progressbar)
        beta, drawn_levels, changes, accepted = (np.array(part) for part in zip(*chains, strict=True))
        return Draws(
            beta=beta,
            levels=drawn_levels,
            extras={"change_point": changes.astype(np.int8), "n_change_points": changes.sum(axis=2)},
            stats={"accepted": accepted},
            sampler="metropolis",
        )

    def _chain(self, number: int) -> tuple[Array, Array, Array, Array]:
        """The kept coefficients, levels, change points and acceptances."""
        marginal = self.marginal
        rng = stream(self.options.seed, "changepoint", number)
        parts = zip(*self._batches(rng), strict=True)
        kept = _States(*(np.concatenate(part)[self.options.tune :] for part in parts))

        segment = np.cumsum(kept.opens.ravel()) - 1
        events = np.bincount(segment, np.tile(marginal.events, self.options.draws))
        totals = np.bincount(segment, kept.totals.ravel())
        drawn = baseline.gamma_draws(marginal.shape + events, marginal.rate + totals, rng)
        return kept.beta, drawn[segment].reshape(kept.opens.shape), kept.opens & (self.probability < 1), kept.accepted

    def _batches(self, rng: np.random.Generator) -> list[_States]:
        """The whole chain, with its tuning steps. Proposed coefficients are evaluated a batch at a time."""
        marginal = self.marginal
        proposal = AroundMode.of(self.mode)
        n_cells = len(self.probability)
        log_odds = np.log(self.probability / np.maximum(1 - self.probability, 1e-300))
        fixed = self.probability == 1
        sweeps = _SWEEPS if len(marginal.z) < _MANY_ROWS else 1
        n_moves = max(10, n_cells // 2)

        opens = rng.random(n_cells) < self.probability
        beta = self.mode.x
        totals = marginal.totals(beta[None])[0]
        log_weight = -np.inf
        found = []
        for batch in batches(self.options.tune + self.options.draws, sweeps, 300):
            size = (batch.stop - batch.start) * sweeps
            proposed, log_proposal = proposal.draw(size, rng)
            proposed_weights = proposed @ marginal.score + marginal.prior.log_density(proposed) - log_proposal
            # Place zero holds the state that the last batch ended in.
            points = np.vstack([beta, proposed])
            all_totals = np.vstack([totals, marginal.totals(proposed)])
            log_weights = np.append(log_weight, proposed_weights)

            uniforms = rng.random((size, 1 + 3 * n_moves))
            prior = marginal.shape, marginal.rate
            places, partitions = sweep_partitions(
                marginal.events, all_totals, log_weights, opens, fixed, log_odds, *prior, uniforms
            )
            beta = points[places[-1]]
            totals = all_totals[places[-1]]
            log_weight = log_weights[places[-1]]

            accepted = places == np.arange(1, size + 1)
            kept = slice(sweeps - 1, None, sweeps)
            found.append(_States(points[places[kept]], all_totals[places[kept]], partitions[kept], accepted[kept]))
        return found
