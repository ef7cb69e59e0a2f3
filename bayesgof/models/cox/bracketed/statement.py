"""The posterior of a Cox fit to brackets, in PyMC."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesgof.models.cox.bracketed.baseline import Smoothing, drift_prior
from bayesgof.models.cox.statement import coefficient_block, piecewise_likelihood
from bayesgof.models.in_pymc.statement import Free, RowLikelihood, Scope, Statement, prior_among
from bayesgof.terms.priors import Distribution


def bracketed_statement(model: Any) -> Statement:
    """Of a `BracketedPosterior`."""
    posterior = model.posterior
    smoothing = Smoothing.of(model.stretches, model.intervals, model.table.rows)
    coefficients = coefficient_block(model)
    drift_scale = drift_prior(model.spec).sigma
    drift = posterior.flat("drift")
    trend_prior = smoothing.trend_prior

    scale = Free("drift_standardised", Distribution.of("HalfNormal", sigma=1.0), {}, lambda: drift / drift_scale)
    trend = Free(
        "trend_standardised",
        prior_among(trend_prior, np.arange(len(trend_prior.loc))),
        {"trend_of": posterior.coords["trend_of"]},
        lambda: posterior.flat("baseline_trend"),
    )
    steps = Free(
        "baseline_standardised",
        Distribution.of("Normal", mu=0.0, sigma=1.0),
        {"stretch": posterior.coords["stretch"]},
        lambda: posterior.flat("baseline_steps") / drift[:, None],
    )

    def declare(scope: Scope) -> RowLikelihood:
        pm, pt = scope.pm, scope.pt
        beta = coefficients.declare(scope)
        own_drift = pm.Deterministic("drift", drift_scale * scope.free[scale.name])
        own_trend = pm.Deterministic("baseline_trend", scope.free[trend.name], dims="trend_of")
        own_steps = pm.Deterministic("baseline_steps", own_drift * scope.free[steps.name], dims="stretch")
        log_levels = smoothing.log_levels(own_trend, own_steps, pt)
        levels = pm.Deterministic("baseline_hazard", model.crude * pt.exp(log_levels), dims="interval")
        return piecewise_likelihood(model, scope, beta, levels)

    return Statement([*coefficients.variables, scale, trend, steps], declare)
