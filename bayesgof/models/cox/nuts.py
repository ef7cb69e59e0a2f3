"""The Cox likelihood for NUTS, with its gradient and in PyTensor.

It has gamma levels integrated out, or is that of grouped times, and it takes any penalised terms.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import sparse

from bayesgof.core import risk_gradient
from bayesgof.core.grouped_likelihood import EventTerms
from bayesgof.core.hazard import log_chance
from bayesgof.core.risk_gradient import Pieces
from bayesgof.core.rows import Array, Rows
from bayesgof.inference import bridge
from bayesgof.inference.hierarchical import DeclaredTarget
from bayesgof.inference.metropolis import metropolis_around
from bayesgof.inference.posterior import Sampling
from bayesgof.models.cox.baselines.base import Draws
from bayesgof.models.cox.density import PiecewiseDensity, starting_spread
from bayesgof.models.cox.grouped_posterior import StepPosterior
from bayesgof.models.fitting import sample_hierarchy
from bayesgof.proportional.marginal import Marginal, symbolic_totals
from bayesgof.terms import penalised_graphs
from bayesgof.terms.linear import log_prior
from bayesgof.terms.penalised import Effects, Terms


class _OnCells(DeclaredTarget):
    """What both share: the rows' risks summed over the cells of `cells`, whose inner coefficients come first."""

    def __init__(self, cells: Marginal, rows: Rows, terms: Terms, to_user: Array) -> None:
        self.cells = cells
        self.rows = rows
        self.terms = terms
        self.to_user = to_user
        self.n_linear = len(to_user)
        group = np.empty(0, dtype=int) if rows.frailty is None else rows.frailty
        self.pieces = Pieces.of(
            cells.exposure,
            design=np.hstack([cells.z, terms.bend_design(rows)]),
            log_weight=cells.log_weight,
            group=group,
            changing=terms.changing_design(rows),
            period=np.zeros(len(rows), dtype=int) if rows.period is None else rows.period,
        )
        # Nobody may be at risk in the last periods, but each has a place among the coefficients.
        self.pieces = self.pieces._replace(n_periods=len(terms.cuts) + 1)
        self.n_rows = len(rows)
        self.cost = len(self.pieces.after)
        self.group_events = np.bincount(group, (rows.weight * rows.event)[: len(group)])

    @property
    def key(self) -> Hashable:
        return type(self).__name__, self.n_linear, self.terms.bends.stop, self.terms.waves.stop

    def data(self) -> dict[str, Array]:
        rows_of_parts = {f"row{j}": part.row for j, part in enumerate(self.cells.exposure.parts)}
        return (
            self.cells.data() | rows_of_parts | penalised_graphs.data(self.terms, self.rows) | {"to_user": self.to_user}
        )

    def _declare_risks(self, pm: Any, pt: Any, data: dict[str, Any], fixed: Any, weights: Any) -> tuple[Any, Any, Any]:
        """Declare the coefficients and their prior. Return them, the rows' penalised effects and the cells' totals."""
        beta = None
        if self.n_linear:
            beta = fixed[: self.n_linear]
            pm.Deterministic("beta", pt.dot(data["to_user"], beta))
            pm.Potential("coefficient_prior", log_prior(pt, data["prior"], beta))
        effects = None
        if self.terms.penalised:
            effects = penalised_graphs.of_smooths(pt, self.terms, data, weights)
            effects += penalised_graphs.looked_up(pt, self.terms, data, weights)
        return beta, effects, symbolic_totals(pt, data, beta, effects)


class IntegratedTarget(_OnCells):
    """The fixed parameters are the inner coefficients. With event times as cells, this is the partial likelihood."""

    def __init__(self, density: PiecewiseDensity, terms: Terms) -> None:
        cells = density.target
        super().__init__(cells, density.rows, terms, density.scaling.to_user)
        self.density = density
        self.start = density.mode.x
        ended = self.rows.take(self.rows.event)
        self.score = np.append(cells.score, ended.weight @ terms.design(ended))
        self._arrays = tuple(self.pieces), terms.to_changes, self.score, cells.count, cells.floor, cells.prior.array

    def __call__(self, theta: Array) -> tuple[float, Array]:
        return risk_gradient.integrated_density(*self._arrays, theta)

    def batch(self, theta: Array) -> tuple[Array, Array]:
        beta, weights = np.split(theta, [self.n_linear], axis=1)
        values, totals = self.density.batch(beta, Effects(self.terms, weights))
        return values + weights @ self.score[self.n_linear :], totals

    def data(self) -> dict[str, Array]:
        weight_score = self.score[self.n_linear :]
        return super().data() | {"weight_score": weight_score, "count": self.cells.count, "floor": self.cells.floor}

    def declare(self, pm: Any, pt: Any, data: dict[str, Any], fixed: Any, weights: Any) -> None:
        beta, _, totals = self._declare_risks(pm, pt, data, fixed, weights)
        of_events = (data["weight_score"] * weights).sum() if self.terms.penalised else 0.0
        if beta is not None:
            of_events += (data["score"] * beta).sum()
        pm.Potential("likelihood", of_events - (data["count"] * pt.log(data["floor"] + totals)).sum())

    def recipe(self, spread: Array) -> bridge.Recipe:
        """For a model with no penalised terms."""

        def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
            self.declare(pm, pt, data, pm.Flat("beta_standardised", shape=self.n_linear), None)

        data = self.data()
        return bridge.Recipe((self.key, tuple(data)), build, data, self.start, spread)


class GroupedTarget(_OnCells):
    """The fixed parameters are the inner coefficients, and the log jump of each step that somebody survives."""

    def __init__(self, steps: StepPosterior, terms: Terms) -> None:
        likelihood = steps.likelihood
        super().__init__(steps.survivors, likelihood.fitted_rows, terms, steps.scaling.to_user)
        self.steps = steps
        self.start = np.append(steps.mode.x, steps.log_jumps_at_mode)
        z, self.event_offset = steps.failing
        ended = self.rows.take(likelihood.sets.ended)
        self.event_design = sparse.hstack([sparse.csr_array(z), terms.design(ended)], "csr")
        self._transposed = self.event_design.T.tocsr()

    @np.errstate(over="ignore", invalid="ignore")  # far from the mode, NUTS only needs to see that the density is nil
    def __call__(self, theta: Array) -> tuple[float, Array]:
        likelihood = self.steps.likelihood
        to_changes = self.terms.to_changes
        beta, log_jumps, weights = np.split(theta, [self.n_linear, len(self.start)])
        in_predictor = np.concatenate([beta, weights])
        jumps = np.exp(np.minimum(log_jumps, 600.0))

        # Each survivor adds minus its load, and each event the log of its chance of failing.
        coefficients = risk_gradient.with_changes(in_predictor, len(self.pieces.design), to_changes)
        totals, risk = risk_gradient.risk_totals(tuple(self.pieces), coefficients, len(jumps))
        log_load = log_jumps[likelihood.sets.slot] + self.event_design @ in_predictor + self.event_offset
        load = np.exp(np.clip(log_load, -300.0, 6.0))
        value, prior_gradient, _ = self.cells.prior(beta)
        value += self.steps.tilt @ beta + likelihood.event_weight @ log_chance(load) - jumps @ totals
        slopes = likelihood.event_weight * EventTerms.at(load).first
        of_survivors = risk_gradient.totals_gradient(tuple(self.pieces), risk, jumps, len(coefficients))
        gradient = self._transposed @ slopes
        gradient -= risk_gradient.with_changes(of_survivors, len(self.pieces.design), to_changes.T)
        on_jumps = likelihood.sets.sum_events(slopes) - jumps * totals
        on_beta = gradient[: self.n_linear] + prior_gradient + self.steps.tilt
        return value, np.concatenate([on_beta, on_jumps, gradient[self.n_linear :]])

    def data(self) -> dict[str, Array]:
        likelihood = self.steps.likelihood
        return super().data() | {
            "tilt": self.steps.tilt,
            "event_row": likelihood.sets.ended,
            "event_z": self.steps.failing[0],
            "event_offset": self.event_offset,
            "event_weight": likelihood.event_weight,
            "event_step": likelihood.sets.slot,
        }

    def declare(self, pm: Any, pt: Any, data: dict[str, Any], fixed: Any, weights: Any) -> None:
        beta, effects, totals = self._declare_risks(pm, pt, data, fixed, weights)
        log_jump = pm.Deterministic("log_jump", fixed[self.n_linear :])
        log_load = log_jump[data["event_step"]] + data["event_offset"]
        if effects is not None:
            log_load += effects[data["event_row"]]
        if beta is not None:
            log_load += pt.dot(data["event_z"], beta)
            pm.Potential("tilted", pt.dot(data["tilt"], beta))
        failing = data["event_weight"] * pt.log1mexp(-pt.exp(log_load))
        pm.Potential("likelihood", failing.sum() - (pt.exp(log_jump) * totals).sum())

    def recipe(self) -> bridge.Recipe:
        """Without penalised terms. Each log jump is standardised by its rough law given the coefficients."""
        steps = self.steps
        n_steps = len(self.start) - self.n_linear
        slopes, spread = steps.log_jumps_given_coefficients()
        origin = steps.log_jumps_at_mode - slopes @ steps.mode.x
        data = self.data() | {"jump_origin": origin, "jump_slopes": slopes, "jump_spread": spread}

        def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
            beta = pm.Flat("beta_standardised", shape=self.n_linear) if self.n_linear else None
            fixed = data["jump_origin"] + data["jump_spread"] * pm.Flat("jump_standardised", shape=n_steps)
            if beta is not None:
                fixed = pt.concatenate([beta, fixed + pt.dot(data["jump_slopes"], beta)])
            self.declare(pm, pt, data, fixed, None)

        start = np.append(steps.mode.x, np.zeros(n_steps))
        spread = np.append(starting_spread(steps.mode), np.ones(n_steps))
        return bridge.Recipe((self.key, n_steps, tuple(data)), build, data, start, spread)


def sample_steps(steps: StepPosterior, terms: Terms, options: Sampling) -> Draws:
    """Sample a posterior of grouped times. The `levels` are the jumps of all the steps, at the mean covariates."""
    if terms.penalised:
        drawn = sample_hierarchy(GroupedTarget(steps, terms), terms, options)
        beta, log_jumps = np.split(drawn.fixed, [len(steps.mode.x)], axis=2)
        jumps = steps.all_jumps(beta, log_jumps, options, [Effects(terms, weights) for weights in drawn.weights])
        return Draws(beta=beta, levels=jumps, extras={}, stats=drawn.stats, sampler=drawn.sampler, penalised=drawn)

    chains = metropolis_around(steps.mode, steps.joint_density, len(steps.likelihood.rows), options)
    if chains:
        beta, log_jumps, stats = chains
    else:
        variables, stats = bridge.sample_nuts(GroupedTarget(steps, Terms()).recipe(), options)
        beta = variables.get("beta_standardised", np.empty((options.chains, options.draws, 0)))
        log_jumps = variables["log_jump"]
    jumps = steps.all_jumps(beta, log_jumps, options)
    return Draws(beta=beta, levels=jumps, extras={}, stats=stats, sampler="metropolis" if chains else "nuts")
