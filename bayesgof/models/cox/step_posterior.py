"""The posterior of grouped times, with a flat prior on the log of each step's jump.

The jumps do not integrate out, but given the coefficients they are independent, and each is close to a log-gamma law
with the same first three derivatives. So Metropolis proposes them with the coefficients, and accepts or rejects all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.grouped import EventTerms, GroupedLikelihood, log_chance
from bayesgof.core.partial import PartialState
from bayesgof.core.rows import Array, batches, sum_runs
from bayesgof.inference import bridge
from bayesgof.inference.metropolis import MIXES_WELL, Metropolis
from bayesgof.inference.newton import Optimum, invert
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import stream
from bayesgof.models.baselines import Draws
from bayesgof.models.baselines.gamma import coefficients
from bayesgof.models.marginal import Marginal, symbolic_totals
from bayesgof.models.priors import PriorSet
from bayesgof.models.scaling import Scaling


@dataclass(frozen=True)
class StepPosterior:
    """`mode` is that of the inner coefficients. Arrays by step leave out the steps that nobody survives.

    `tilt' b` is added to the log prior.
    """

    likelihood: GroupedLikelihood
    scaling: Scaling
    prior: PriorSet
    mode: Optimum
    tilt: Array

    @cached_property
    def _survivors(self) -> Marginal:
        rows, sets = self.likelihood.fitted_rows, self.likelihood.sets
        return Marginal.on_cells(rows, self.scaling, sets.survivors, sets.events, self.prior)

    @cached_property
    def _failing(self) -> tuple[Array, Array]:
        """The inner design and the offset of the events."""
        ended = self.likelihood.sets.ended
        return self._survivors.z[ended], self.likelihood.rows.offset[ended] - self.scaling.shift

    @cached_property
    def _state(self) -> PartialState:
        return self.likelihood.at(self.scaling.user(self.mode.x) * self.likelihood.scale)

    @cached_property
    def _loads(self) -> Array:
        sets = self.likelihood.sets
        return np.maximum(self._state.hazard[sets.slot] * self._state.relative_risk[sets.ended], 1e-150)

    def joint_density(self, beta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """For each draw of the coefficients, proposed log jumps and the joint density over that of their proposal."""
        survivors, sets, weight = self._survivors, self.likelihood.sets, self.likelihood.event_weight
        z, offset = self._failing
        terms = EventTerms.at(self._loads)
        presence = -weight * terms.second / self._loads
        curvature = self._state.sets.events
        skew = sets.sum_events(weight * (terms.first - terms.third))
        stretch = np.maximum(curvature / np.maximum(skew, curvature / 5), 1.0)
        shape = curvature * stretch**2

        surviving = survivors.exposure.risk_totals(survivors.z, survivors.log_weight, beta)
        gammas = np.maximum(rng.standard_gamma(shape, surviving.shape), 1e-300)
        log_proposal = (shape * np.log(gammas / shape) - gammas + shape).sum(axis=1)
        density = self.prior.log_density(beta) + beta @ self.tilt - log_proposal
        jumps = np.empty_like(surviving)
        for some in batches(len(beta), len(z), budget=500_000):
            risk = np.exp(z @ beta[some].T + offset[:, None])
            exposure = surviving[some] + sum_runs(presence[:, None] * risk, sets.first).T
            jumps[some] = curvature / exposure * (gammas[some] / shape) ** stretch
            density[some] += weight @ log_chance(jumps[some].T[sets.slot] * risk)
        return density - (jumps * surviving).sum(axis=1), np.log(jumps)

    def recipe(self) -> bridge.Recipe:
        """The same posterior in PyMC. Each log jump is standardised by its approximate law given the coefficients."""
        sets, size, normal = self.likelihood.sets, len(self.mode.x), self.prior.is_normal
        z, offset = self._failing
        n_steps, state = len(sets.times), self._state
        anchor = 0.0 if self._survivors.anchor is None else self._survivors.anchor
        mean = (
            state.mean * self.likelihood.scale + self.likelihood.centre - self.scaling.centre
        ) @ self.scaling.to_user
        slopes = anchor - mean
        at_mode = (np.log(self._loads) - z @ self.mode.x - offset)[sets.first]
        data = self._survivors.data() | {
            "to_user": self.scaling.to_user,
            "tilt": self.tilt,
            "event_z": z,
            "event_offset": offset,
            "event_weight": self.likelihood.event_weight,
            "event_step": sets.slot,
            "jump_origin": at_mode - slopes @ self.mode.x,
            "jump_slopes": slopes,
            "jump_spread": state.sets.events**-0.5,
        }

        def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
            beta = coefficients(pm, data, size, normal)
            log_jump = data["jump_origin"] + data["jump_spread"] * pm.Flat("jump_standardised", shape=n_steps)
            eta = data["event_offset"]
            if size:
                log_jump += pt.dot(data["jump_slopes"], beta)
                eta += pt.dot(data["event_z"], beta)
                pm.Potential("tilted", pt.dot(data["tilt"], beta))
            pm.Deterministic("log_jump", log_jump)
            failing = data["event_weight"] * pt.log1mexp(-pt.exp(log_jump[data["event_step"]] + eta))
            pm.Potential("likelihood", failing.sum() - (pt.exp(log_jump) * symbolic_totals(pt, data, beta)).sum())

        start = np.append(self.mode.x, np.zeros(n_steps))
        spread = np.append(2 * np.sqrt(np.diag(invert(self.mode.information))), np.ones(n_steps))
        return bridge.Recipe(("steps", size, normal, n_steps, tuple(data)), build, data, start, spread)

    def sample(self, options: Sampling, separated: bool = False) -> Draws:
        """`levels` are the jumps of all the steps, at the mean covariates.

        A pilot run can miss the long tail of a `separated` coefficient, so then "auto" is NUTS.
        """
        rows, chain = self.likelihood.rows, None
        if options.sampler == "metropolis" or (options.sampler == "auto" and not separated):
            chain = Metropolis(self.joint_density, self.mode, int(rows.event.sum()), len(rows), options, joint=True)
        if chain and (options.sampler == "metropolis" or chain.efficiency > MIXES_WELL):
            (beta, log_jumps, stats), sampler = chain.sample(), "metropolis"
        else:
            (variables, stats), sampler = bridge.sample_nuts(self.recipe(), options), "nuts"
            log_jumps = variables["log_jump"]
            beta = variables.get("beta_standardised", np.empty((options.chains, options.draws, 0)))
        if self._survivors.anchor is not None:
            log_jumps = log_jumps - beta @ self._survivors.anchor.T
        saturated = self.likelihood.saturated
        jumps = np.empty((options.chains, options.draws, len(saturated)))
        jumps[:, :, ~saturated] = np.exp(np.clip(log_jumps, -600, 600))
        if saturated.any():
            rng = stream(options.seed, "levels")
            for number in range(options.chains):
                jumps[number][:, saturated] = self._saturated_jumps(beta[number], rng)
        return Draws(beta, jumps, {}, stats, sampler)

    def _saturated_jumps(self, beta: Array, rng: np.random.Generator) -> Array:
        """Where all at risk fail, the chance of that has a uniform prior, which leaves the coefficients alone.

        The posterior distribution function of the jump is then that chance squared: a maximum of exponentials.
        """
        steps = self.likelihood.steps
        inside = self.likelihood.saturated[steps.slot]
        rows = self.likelihood.rows.take(steps.ended[inside])
        first = np.flatnonzero(np.diff(steps.slot[inside], prepend=-1))
        z, parts = self.scaling.z(rows), []
        for some in batches(len(beta), len(rows)):
            eta = np.clip(beta[some] @ z.T + rows.offset - self.scaling.shift, -600, 600)
            loads = -log_chance(rng.standard_exponential(eta.shape) / (2 * rows.weight))
            parts.append(np.maximum.reduceat(loads * np.exp(-eta), first, axis=1))
        return np.concatenate(parts)
