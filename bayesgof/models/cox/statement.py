"""Cox and Fine-Gray posteriors in PyMC, with a piecewise baseline or for grouped times."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesgof.core.hazard import TINY
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.rows import Rows
from bayesgof.models.cox.grouped_posterior import StepPosterior
from bayesgof.models.in_pymc.statement import (
    Block,
    Free,
    RowLikelihood,
    Scope,
    Statement,
    integrated,
    prior_among,
    vector_block,
)
from bayesgof.proportional.marginal import Marginal, symbolic_totals
from bayesgof.terms import linear
from bayesgof.terms.penalised import Effects, without_scales
from bayesgof.terms.priors import Distribution

_FLAT_JUMPS = "the jumps of grouped times have a flat prior; fit a piecewise baseline, with cuts= and baseline_prior="


def coefficient_block(model: Any) -> Block:
    """The inner coefficients, or None if there are none. It also declares `beta`."""
    table = model.episodes
    size = len(table.names)
    inner = vector_block(
        "beta_standardised",
        coords={"term": table.names},
        prior_of=partial(prior_among, model.prior),
        chosen=linear.choose(without_scales(model.spec.priors, table), table.names, table.terms),
        draws=lambda: model.fixed[:, :size],
        to_user=(np.zeros(size), 1 / model.scaling.scale),
    )

    def declare(scope: Scope) -> Any:
        beta = inner.declare(scope)
        if size:
            scope.pm.Deterministic("beta", scope.pt.dot(model.scaling.to_user, beta), dims="term")
        return beta

    return Block(inner.variables, declare)


def _log_risk(model: Any, scope: Scope, beta: Any, rows: Rows, offset: Any) -> Any:
    total = offset + (rows.offset - model.scaling.shift) + scope.smooths(rows) + scope.looked_up(rows)
    return total if beta is None else total + scope.pt.dot(model.scaling.z(rows), beta)


def _totals(cells: Marginal, scope: Scope, beta: Any, rows: Rows) -> Any:
    """Each cell's risk-weighted exposure, from the design `cells.z`."""
    data = cells.data() | {f"row{j}": part.row for j, part in enumerate(cells.exposure.parts)}
    return symbolic_totals(scope.pt, data, beta, scope.offset + scope.smooths(rows) + scope.looked_up(rows))


def piecewise_statement(model: Any, effects: Effects | None) -> Statement:
    """Of a `PiecewiseModel`, with the draws of any penalised terms."""
    density = model.density
    fitted = model.episodes.rows
    marginal = density.marginal
    coefficients = coefficient_block(model)
    baseline = model.baseline.in_pymc(
        density, model.posterior, partial(density.totals, model.fixed[:, : len(model.names)], effects)
    )
    if baseline is None:
        raise model.refusal("PyMC model")

    def declare(scope: Scope) -> RowLikelihood:
        pm, pt = scope.pm, scope.pt
        beta = coefficients.declare(scope)
        totals = _totals(marginal, scope, beta, fitted)
        anchor = 0.0 if marginal.anchor is None or beta is None else pt.dot(marginal.anchor, beta)
        levels = pm.Deterministic("baseline_hazard", baseline.declare(scope, totals * pt.exp(anchor)), dims="interval")
        if model.partial:
            # The coefficients' marginal likelihood is swapped for the partial one. The levels given them stay.
            partial_one = _log_marginal(pt, density.target, beta, _totals(density.target, scope, beta, fitted))
            pm.Potential("partial_likelihood", partial_one - _log_marginal(pt, marginal, beta, totals))

        return piecewise_likelihood(model, scope, beta, levels, model.curve)

    return Statement([*coefficients.variables, *baseline.variables], declare)


def piecewise_likelihood(
    model: Any, scope: Scope, beta: Any, levels: Any, curve: CensoringCurve | None = None
) -> RowLikelihood:
    """That of a model whose baseline has these `levels` on its intervals."""
    pt = scope.pt
    typical = np.median(model.posterior.flat("baseline_hazard"), axis=0)

    def likelihood(rows: Rows, offset: Any) -> Any:
        log_risk = _log_risk(model, scope, beta, rows, offset)
        level = levels[model.intervals.locate(rows.stratum, rows.stop)]
        exposure = model.intervals.exposure(rows, curve)
        log_rate = pt.log(pt.maximum(level, TINY)) + log_risk
        return rows.event * log_rate - integrated(pt, exposure, levels, typical) * pt.exp(log_risk)

    return likelihood


def _log_marginal(pt: Any, cells: Marginal, beta: Any, totals: Any) -> Any:
    """`Marginal`'s likelihood, but for what the events' penalised terms add, which is the same for any cells."""
    of_events = 0.0 if beta is None else pt.dot(cells.score, beta)
    return of_events - (cells.count * pt.log(cells.floor + totals)).sum()


def grouped_statement(model: Any) -> Statement:
    """Of a `GroupedModel`."""
    coefficients = coefficient_block(model)
    hazard = model.best
    log_jumps = model.fixed[:, len(model.names) :]
    origin = np.median(log_jumps, axis=0)
    coords = {"interval": model.posterior.coords["interval"]}
    jumps_free = Free("baseline_standardised", Distribution.of("Flat"), coords, lambda: log_jumps - origin)

    def declare(scope: Scope) -> RowLikelihood:
        pm, pt = scope.pm, scope.pt
        beta = coefficients.declare(scope)
        jumps = pt.exp(origin + scope.free[jumps_free.name])
        pm.Deterministic("baseline_hazard", jumps / hazard.steps.width, dims="interval")

        def loads(rows: Rows, risk: Any) -> Any:
            """Each event's cumulative hazard over its own step."""
            ended = rows.take(rows.event)
            return jumps[hazard.steps.passed(ended.stratum, ended.stop) - 1] * risk[np.flatnonzero(rows.event)]

        def likelihood(rows: Rows, offset: Any) -> Any:
            risk = pt.exp(_log_risk(model, scope, beta, rows, offset))
            total = -integrated(pt, _of_survivors(hazard, rows), jumps, np.exp(origin)) * risk
            return total[np.flatnonzero(rows.event)].inc(pt.log1mexp(-loads(rows, risk))) if rows.event.any() else total

        fitted = model.episodes.rows
        steps = StepPosterior.of(model.episodes, model.scaling, model.prior)
        if steps.tilt.any():
            pm.Potential("tilted", pt.dot(steps.tilt, beta))
        if steps.likelihood.saturated.any():
            own_loads = loads(fitted, pt.exp(_log_risk(model, scope, beta, fitted, scope.offset)))
            pm.Potential("saturated", _uniform_chances(pt, steps, hazard, own_loads))
        return likelihood

    return Statement([*coefficients.variables, jumps_free], declare, no_prior_draws=_FLAT_JUMPS)


def _of_survivors(hazard: Any, rows: Rows) -> Any:
    """The exposure to the steps, with each event's row left out of its own."""
    exposure = hazard.exposure(rows)
    spans, *tails = exposure.parts
    return replace(exposure, parts=(spans._replace(high=spans.high - rows.event), *tails))


def _uniform_chances(pt: Any, steps: StepPosterior, hazard: Any, loads: Any) -> Any:
    """The log prior of the log jumps that nobody survives, under which the chance that all fail is uniform."""
    ended = steps.likelihood.rows.take(steps.likelihood.rows.event)
    step = hazard.steps.passed(ended.stratum, ended.stop) - 1
    inside = np.flatnonzero(steps.likelihood.saturated[step])
    _, place = np.unique(step[inside], return_inverse=True)
    weight = ended.weight[inside]
    load = pt.minimum(loads[inside], 500.0)
    slope_of_log_chance = pt.zeros(place.max() + 1)[place].inc(weight * load / pt.expm1(load))
    return (weight * pt.log1mexp(-load)).sum() + pt.log(slope_of_log_chance).sum()
