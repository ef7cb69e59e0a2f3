"""A parametric posterior in PyMC."""

from typing import Any

import numpy as np

from bayesgof.core.rows import Rows
from bayesgof.models.in_pymc.statement import Free, RowLikelihood, Scope, Statement, prior_among, vector_block
from bayesgof.models.parametric.families import symbolic
from bayesgof.models.parametric.layout import parameter_labels
from bayesgof.models.parametric.likelihood import row_data, row_parts
from bayesgof.models.parametric.priors import FLOOR, chosen_priors
from bayesgof.models.parametric.recipe import declare_parameters
from bayesgof.terms.distributions import Distribution
from bayesgof.terms.penalised import without_scales


def parametric_statement(model: Any) -> Statement:
    """Of a `ParametricModel`."""
    layout = model.layout
    table = model.table
    additive = layout.family.effect.additive
    first = int(additive)  # an additive hazard's intercept follows from its least constant part, the `floor`
    unit, mix, origin = layout.to_user
    chosen = chosen_priors(without_scales(model.spec.priors, table), layout, table)
    mixed = vector_block(
        "standardised",
        coords={"parameter": parameter_labels(layout.family, table)[first:]},
        prior_of=lambda places: prior_among(model.prior.each, places + first),
        chosen={j - first: prior for j, prior in chosen.items()},
        draws=lambda: (model.fixed @ model.prior.mix.T)[:, first:],
        to_user=(origin[first:], unit[first:]),
    )
    corners = np.unique(model.likelihood.linear_design, axis=0) if additive else np.empty((0, layout.n_linear))
    floor_prior = Distribution.of("LogNormal", mu=FLOOR[0], sigma=FLOOR[1])
    floor = Free("floor", floor_prior, {}, lambda: (model.fixed[:, : layout.n_linear] @ corners.T).min(axis=1))

    def declare(scope: Scope) -> RowLikelihood:
        pm, pt = scope.pm, scope.pt
        theta = pt.dot(np.linalg.inv(model.prior.mix)[first:, first:], mixed.declare(scope))
        if additive:
            lowest = pt.dot(corners[:, 1:], theta[: layout.n_linear - 1]).min() if layout.n_linear > 1 else 0.0
            theta = pt.concatenate([(scope.free[floor.name] - lowest)[None], theta])
        declare_parameters(pm, layout, origin + pt.dot(unit[:, None] * mix, theta), labelled=True)

        def likelihood(rows: Rows, offset: Any) -> Any:
            channels = layout.symbolic_channels(
                pt, theta, layout.designs(rows), layout.offset(rows) + scope.smooths(rows)
            )
            data = row_data(layout, rows.weighted(np.ones(len(rows))), 1.0)
            at_event, accumulated = row_parts(layout.family, symbolic(pm, pt), data, channels)
            log_frailty = offset + scope.looked_up(rows)
            return at_event + rows.event * (log_frailty - np.log(layout.time_unit)) - pt.exp(log_frailty) * accumulated

        return likelihood

    return Statement([*mixed.variables, floor] if additive else mixed.variables, declare)
