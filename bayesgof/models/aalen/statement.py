"""The additive posterior in PyMC. `slice_sampler` states the model."""

from typing import Any

import numpy as np

from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array, Rows
from bayesgof.models.in_pymc.statement import Free, RowLikelihood, Scope, Statement, integrated
from bayesgof.terms.baseline import VAGUE
from bayesgof.terms.distributions import Distribution

_WALLS = "its prior is cut to where every hazard is positive, and that region is too small to find by chance"


def additive_statement(model: Any) -> Statement:
    """Of a `BayesianAalenModel`."""
    density = model.density
    intervals = model.intervals
    covariates = model.table.names
    coords = {"interval": model.posterior.coords["interval"]}

    def inner() -> Array:
        return model.posterior.flat("coefficient") @ np.linalg.inv(model.slopes_to_user)

    def levels() -> Array:
        return np.maximum(inner()[:, :, 0], TINY)

    variables = [Free("level", Distribution.of("Gamma", alpha=VAGUE.shape, beta=density.rate), coords, levels)]
    if covariates:
        standard = Distribution.of("Normal", mu=0.0, sigma=1.0)
        wider = coords | {"covariate": covariates}
        variables.append(Free("relative_effect", standard, wider, lambda: inner()[:, :, 1:] / levels()[:, :, None]))

    def declare(scope: Scope) -> RowLikelihood:
        pm, pt = scope.pm, scope.pt
        relative = pt.ones((len(intervals), 1))
        if covariates:
            effect = scope.free["relative_effect"]
            pm.Potential("positive", pt.switch(pt.dot(effect, density.corners.T).min() > -1, 0.0, -np.inf))
            relative = pt.concatenate([relative, effect], axis=1)
        slopes = scope.free["level"][:, None] * relative
        coefficient = pm.Deterministic("coefficient", pt.dot(slopes, model.slopes_to_user), dims=("interval", "term"))
        pm.Deterministic("beta", pt.dot(density.totals[:, 0] / density.totals[:, 0].sum(), coefficient), dims="term")

        def likelihood(rows: Rows, offset: Any) -> Any:
            design = np.column_stack([np.ones(len(rows)), model.scaling.z(rows)])
            exposure = intervals.exposure(rows)
            rate = (slopes[intervals.locate(rows.stratum, rows.stop)] * design).sum(axis=1)
            ones = np.ones(len(intervals))
            accumulated = sum(
                column * integrated(pt, exposure, slopes[:, j], ones) for j, column in enumerate(design.T)
            )
            return rows.event * (pt.log(pt.maximum(rate, TINY)) + offset) - pt.exp(offset) * accumulated

        return likelihood

    return Statement(variables, declare, no_prior_draws=_WALLS if covariates else None)
