"""The posterior of grouped times, with a flat prior on the log of each step's jump.

The jumps do not integrate out, but given the coefficients they are independent, and each is close to a log-gamma law
with the same first three derivatives. So Metropolis proposes them with the coefficients, and accepts or rejects all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.grouped_likelihood import EventTerms, GroupedLikelihood
from bayesgof.core.hazard import log_chance
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.rows import Array, batches, sum_runs
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.newton import Optimum
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import stream
from bayesgof.proportional.marginal import Marginal
from bayesgof.proportional.modes import posterior_mode
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Effects
from bayesgof.terms.scaling import Scaling

_BIAS_ITERATIONS = 3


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

    @classmethod
    def of(cls, table: SurvivalTable, scaling: Scaling, prior: PriorSet) -> StepPosterior:
        likelihood = GroupedLikelihood(replace(table.rows, weight=table.rows.weight * table.tempering))
        mode = posterior_mode(likelihood, scaling, prior)
        tilt = np.zeros(len(table.names))
        if len(table.strata) > 1:  # the jumps grow in number with the strata, and their bias does not shrink
            to_standardised = likelihood.scale[:, None] * scaling.to_user
            for _ in range(_BIAS_ITERATIONS):
                corrections = likelihood.corrections(likelihood.at(to_standardised @ mode.x))
                mode = posterior_mode(likelihood, scaling, prior, mode.x, tilt=corrections.score @ to_standardised)
            tilt = corrections.prior_slope @ to_standardised
        return cls(likelihood=likelihood, scaling=scaling, prior=prior, mode=mode, tilt=tilt)

    @cached_property
    def survivors(self) -> Marginal:
        """The risks of those who survive each step."""
        sets = self.likelihood.sets
        return Marginal.on_cells(self.likelihood.fitted_rows, self.scaling, sets.survivors, sets.events, self.prior)

    @cached_property
    def failing(self) -> tuple[Array, Array]:
        """The inner design and the offset of the events."""
        ended = self.likelihood.sets.ended
        return self.survivors.z[ended], self.likelihood.rows.offset[ended] - self.scaling.shift

    @cached_property
    def _state(self) -> PartialState:
        return self.likelihood.at(self.scaling.user(self.mode.x) * self.likelihood.scale)

    @cached_property
    def _loads(self) -> Array:
        """At the mode, each event's cumulative hazard over its step."""
        sets = self.likelihood.sets
        return np.maximum(self._state.hazard[sets.slot] * self._state.relative_risk[sets.ended], 1e-150)

    @property
    def log_jumps_at_mode(self) -> Array:
        z, offset = self.failing
        return (np.log(self._loads) - z @ self.mode.x - offset)[self.likelihood.sets.first]

    def joint_density(self, beta: Array, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """For each draw of the coefficients, proposed log jumps and the joint density over that of their proposal."""
        survivors = self.survivors
        sets = self.likelihood.sets
        weight = self.likelihood.event_weight
        z, offset = self.failing

        # Each log jump is proposed as `stretch` times a log-gamma, to match three derivatives at the mode.
        terms = EventTerms.at(self._loads)
        presence = -weight * terms.second / self._loads
        curvature = self._state.sets.events
        skew = sets.sum_events(weight * (terms.first - terms.third))
        stretch = np.maximum(curvature / np.maximum(skew, curvature / 5), 1.0)
        shape = curvature * stretch**2
        surviving = survivors.exposure.risk_totals(survivors.z, survivors.log_weight, beta)
        gammas = np.broadcast_to(shape, surviving.shape)
        if rng is not None:
            gammas = np.maximum(rng.standard_gamma(gammas), 1e-300)
        log_proposal = (shape * np.log(gammas / shape) - gammas + shape).sum(axis=1)

        # The likelihood is the chance that each event fails, times exp(-jump risk) for each survivor.
        density = self.prior.log_density(beta) + beta @ self.tilt - log_proposal
        jumps = np.empty_like(surviving)
        for batch in batches(len(beta), len(z), budget=500_000):
            risk = np.exp(z @ beta[batch].T + offset[:, None])
            exposure = surviving[batch] + sum_runs(presence[:, None] * risk, sets.first).T
            jumps[batch] = curvature / exposure * (gammas[batch] / shape) ** stretch
            density[batch] += weight @ log_chance(jumps[batch].T[sets.slot] * risk)
        return density - (jumps * surviving).sum(axis=1), np.log(jumps)

    def log_jumps_given_coefficients(self) -> tuple[Array, Array]:
        """Their slopes (steps, p) in the inner coefficients, and their standard deviations, near the mode."""
        likelihood = self.likelihood
        anchor = 0.0 if self.survivors.anchor is None else self.survivors.anchor
        mean_at_risk = self._state.mean * likelihood.scale + likelihood.centre - self.scaling.centre
        return anchor - mean_at_risk @ self.scaling.to_user, self._state.sets.events**-0.5

    def all_jumps(self, beta: Array, log_jumps: Array, options: Sampling, effects: Sequence[Effects] = ()) -> Array:
        """From draws (chain, draw, ...) to the jumps of all steps at the mean covariates. `effects` are by chain."""
        if self.survivors.anchor is not None:
            log_jumps = log_jumps - beta @ self.survivors.anchor.T

        saturated = self.likelihood.saturated
        jumps = np.empty((options.chains, options.draws, len(saturated)))
        jumps[:, :, ~saturated] = np.exp(np.clip(log_jumps, -600, 600))
        if saturated.any():
            rng = stream(options.seed, "levels")
            for chain in range(options.chains):
                own_effects = effects[chain] if effects else None
                jumps[chain][:, saturated] = self._saturated_jumps(beta[chain], own_effects, rng)
        return jumps

    def _saturated_jumps(self, beta: Array, effects: Effects | None, rng: np.random.Generator) -> Array:
        """Where all at risk fail, the chance of that has a uniform prior, which leaves the coefficients alone.

        The posterior distribution function of the jump is then that chance squared: a maximum of exponentials.
        """
        steps = self.likelihood.steps
        inside = self.likelihood.saturated[steps.slot]
        rows = self.likelihood.rows.take(steps.ended[inside])
        first = np.flatnonzero(np.diff(steps.slot[inside], prepend=-1))
        z = self.scaling.z(rows)
        parts = []
        for some in batches(len(beta), len(rows)):
            eta = beta[some] @ z.T + rows.offset - self.scaling.shift
            if effects is not None:
                eta += effects.take(some).log_risk(rows)
            eta = np.clip(eta, -600, 600)
            loads = -log_chance(rng.standard_exponential(eta.shape) / (2 * rows.weight))
            parts.append(np.maximum.reduceat(loads * np.exp(-eta), first, axis=1))
        return np.concatenate(parts)
