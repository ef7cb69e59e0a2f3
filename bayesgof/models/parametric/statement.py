"""A parametric posterior in PyMC: stated for `pymc_model`, and as a recipe for NUTS."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.inference import bridge
from bayesgof.inference.newton import Optimum
from bayesgof.models.in_pymc.statement import Free, RowLikelihood, Scope, Statement, prior_among, vector_block
from bayesgof.models.parametric.functions import symbolic
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.parametric.likelihood import Likelihood, RowParts, row_data, row_terms
from bayesgof.models.parametric.priors import FLOOR, MixedPrior, chosen_priors
from bayesgof.models.parametric.walls import declare_walls
from bayesgof.terms.linear import declare
from bayesgof.terms.penalised import without_scales
from bayesgof.terms.priors import Distribution

_WIDEST_START = 0.3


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
        coords={"parameter": layout.labels[first:]},
        prior_of=lambda places: prior_among(model.prior.each, places + first),
        chosen={j - first: prior for j, prior in chosen.items()},
        draws=lambda: model.prior.independent(model.fixed)[:, first:],
        to_user=(origin[first:], unit[first:]),
    )
    corners = np.unique(model.likelihood.linear_design, axis=0) if additive else np.empty((0, layout.n_linear))
    floor_prior = Distribution.of("LogNormal", mu=FLOOR[0], sigma=FLOOR[1])
    floor = Free("floor", floor_prior, {}, lambda: (model.fixed[:, : layout.n_linear] @ corners.T).min(axis=1))

    walls = model.likelihood.walls

    def declare(scope: Scope) -> RowLikelihood:
        pm, pt = scope.pm, scope.pt
        theta = _from_independent(pt, _unmixing(model.prior, first), mixed.declare(scope))
        if additive:
            lowest = pt.dot(corners[:, 1:], theta[: layout.n_linear - 1]).min() if layout.n_linear > 1 else 0.0
            theta = pt.concatenate([(scope.free[floor.name] - lowest)[None], theta])
        declare_parameters(pm, layout, origin + pt.dot(unit[:, None] * mix, theta), labelled=True)
        if walls:
            declare_walls(pm, pt, walls.normals, theta)

        def likelihood(rows: Rows, offset: Any) -> Any:
            channels = layout.symbolic_channels(
                pt, theta, layout.designs(rows), layout.offset(rows) + scope.smooths(rows)
            )
            data = row_data(layout, rows.weighted(np.ones(len(rows))), 1.0)
            at_event, accumulated, _ = RowParts.of(layout.family, symbolic(pt), data, channels)
            log_frailty = offset + scope.looked_up(rows)
            if layout.background:
                accumulated = accumulated + layout.background.expected(rows)
            return at_event + rows.event * (log_frailty - np.log(layout.time_unit)) - pt.exp(log_frailty) * accumulated

        return likelihood

    no_prior_draws = "its prior is cut off where the spline would fall" if walls else None
    return Statement([*mixed.variables, floor] if additive else mixed.variables, declare, no_prior_draws)


def recipe(likelihood: Likelihood, mode: Optimum) -> bridge.Recipe:
    layout = likelihood.layout
    prior = likelihood.prior
    assert prior is not None
    normal = prior.each.is_normal
    first = int(layout.family.effect.additive)  # an additive hazard's intercept is not sampled
    data = channel_data(likelihood) | _unmixing(prior, first) | {"prior": prior.each.array[:, first:]}

    def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
        theta = _from_independent(pt, data, declare(pm, "standardised", data["prior"], layout.size - first, normal))
        if layout.family.effect.additive:
            theta = _with_intercept(pm, pt, layout, data["design0"], theta)
        pm.Deterministic("inner", theta)
        channels = declare_channels(pm, pt, layout, data, theta)
        pm.Potential("likelihood", row_terms(layout.family, symbolic(pt), data, channels).sum())

    return bridge.Recipe((graph_key(likelihood), normal), build, data, *_start(likelihood, prior, mode))


def _unmixing(prior: MixedPrior, first: int) -> dict[str, Array]:
    """What `_from_independent` reads, for the parameters from the `first` on."""
    return {"unmix": np.linalg.inv(prior.mix)[first:, first:], "units": prior.units[first:, first:]}


def _from_independent(pt: Any, data: dict[str, Any], independent: Any) -> Any:
    """The inverse of `MixedPrior.independent`, in PyTensor."""
    return pt.dot(data["unmix"], independent * pt.exp(pt.dot(data["units"], independent)))


def graph_key(likelihood: Likelihood) -> Hashable:
    """The same for any two likelihoods whose graphs differ only in their `channel_data`."""
    layout = likelihood.layout
    return layout.form, tuple(layout.widths), len(layout.strata), tuple(likelihood.data)


def channel_data(likelihood: Likelihood) -> dict[str, Array]:
    """The arrays that `declare_channels` and `row_terms` read."""
    layout = likelihood.layout
    unit, mix, origin = layout.to_user
    designs = {f"design{c}": design for c, design in enumerate(likelihood.designs) if design is not None}
    walls = {"walls": likelihood.walls.normals} if likelihood.walls else {}
    others = {"offset": likelihood.offset, "to_user": unit[:, None] * mix, "origin": origin}
    return likelihood.data | designs | walls | others


def _with_intercept(pm: Any, pt: Any, layout: Layout, design: Any, others: Any) -> Any:
    """Sampling an additive hazard's least constant part, not its intercept, leaves no wall for NUTS to hit."""
    lowest = pt.dot(design[:, 1:], others[: layout.n_linear - 1]).min() if layout.n_linear > 1 else 0.0
    intercept = pm.LogNormal("floor", *FLOOR) - lowest
    return pt.concatenate([intercept[None], others])


def declare_channels(pm: Any, pt: Any, layout: Layout, data: dict[str, Any], theta: Any) -> list[Any]:
    """Name the parameters on the user's scale, and give the linear predictor and the shapes of each row."""
    declare_parameters(pm, layout, data["origin"] + pt.dot(data["to_user"], theta), labelled=False)
    if "walls" in data:
        declare_walls(pm, pt, data["walls"], theta)
    designs = [data.get(f"design{c}") for c in range(len(layout.blocks))]
    return layout.symbolic_channels(pt, theta, designs, data["offset"])


def declare_parameters(pm: Any, layout: Layout, user: Any, labelled: bool) -> None:
    """Name each channel's block of the `user`'s parameters. If they are `labelled`, the model has their coordinates."""
    for name, places, coords in layout.variables[0 if layout.n_linear else 1 :]:
        pm.Deterministic(name, user[places], dims=tuple(coords) if labelled and coords else None)


def _start(likelihood: Likelihood, prior: MixedPrior, mode: Optimum) -> tuple[Array, Array]:
    """Where chains begin, and how widely.

    The spreads are conditional ones: a chain that began off the ridge of two collinear parameters would be far out.
    """
    layout = likelihood.layout
    start = prior.independent(mode.x)
    unmix = np.linalg.inv(prior.mix)
    precision = np.abs(np.diag(unmix.T @ mode.information @ unmix))
    spread = np.minimum(1 / np.sqrt(precision + 1e-12), _WIDEST_START)
    if not layout.family.effect.additive:
        return start, spread
    floor = max(float((likelihood.linear_design @ mode.x[: layout.n_linear]).min()), 0.01)
    return np.append(start[1:], np.log(floor)), np.append(spread[1:], _WIDEST_START)
