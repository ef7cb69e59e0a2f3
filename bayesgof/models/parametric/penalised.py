"""Bayesian parametric fits with smooths or a frailty.

A smooth adds to the linear predictor, and so acts as the family's covariates do. A frailty multiplies the hazard.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayesgof.core.rows import Array, Rows
from bayesgof.inference.hierarchical import DeclaredTarget
from bayesgof.models.parametric.density import is_quick_by_differences
from bayesgof.models.parametric.functions import NUMPY, symbolic
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.parametric.likelihood import Likelihood, RowParts, refit
from bayesgof.models.parametric.priors import MixedPrior
from bayesgof.models.parametric.statement import channel_data, declare_channels, graph_key
from bayesgof.models.parametric.stencils import central_steps, slopes_from
from bayesgof.terms import penalised_graphs as symbolic_terms
from bayesgof.terms.linear import log_prior
from bayesgof.terms.penalised import Effects, Terms
from bayesgof.uncertainty.posterior_estimate import PosteriorEstimate


class ParametricTarget(DeclaredTarget):
    """The fixed parameters are the inner ones of the `likelihood`. Derivatives are central differences, row by row."""

    def __init__(self, likelihood: Likelihood, terms: Terms, start: Array) -> None:
        rows = likelihood.rows
        self.likelihood = likelihood
        self.terms = terms
        self.start = start
        self.n_rows = len(rows)
        self.cost = 0  # NumPy holds the GIL for most of the time
        self.quick = is_quick_by_differences(likelihood)
        self.bend_design = terms.bend_design(rows)
        self.group = np.empty(0, dtype=int) if rows.frailty is None else rows.frailty
        events = likelihood.data["ended"] + likelihood.data.get("bracketed", 0.0)
        self.group_events = np.bincount(self.group, events[: len(self.group)])
        self._steps = central_steps(1 + len(likelihood.layout.family.shapes))

    def by_row(self, theta: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, its slopes (channels, rows), and its slope in the log frailty."""
        likelihood = self.likelihood
        fixed = theta[: len(self.start)]
        weights = theta[len(self.start) :]
        channels = likelihood.channels(fixed)
        channels[0] = channels[0] + self.bend_design @ weights[self.terms.bends]
        log_frailty = weights[self.terms.frailties][self.group] if len(self.group) else 0.0

        moved = [channel + self._steps[:, [c]] for c, channel in enumerate(channels)]
        data = likelihood.data
        parts = RowParts.of(likelihood.layout.family, NUMPY, data, moved).with_frailty(NUMPY, data, log_frailty)
        values = parts.total(NUMPY, data)
        return values[0], slopes_from(values), parts.slope_in_frailty(data)[0]

    def __call__(self, theta: Array) -> tuple[float, Array]:
        likelihood = self.likelihood
        assert likelihood.prior is not None
        with np.errstate(all="ignore"):
            values, slopes, on_frailty = self.by_row(theta)
            value, on_fixed = likelihood.prior.with_gradient(theta[: len(self.start)])
            on_fixed += np.einsum("rj,jr->j", likelihood.jacobian, slopes[likelihood.channel])
            on_groups = np.bincount(self.group, on_frailty[: len(self.group)])
            gradient = np.concatenate([on_fixed, slopes[0] @ self.bend_design, on_groups])
            value += values.sum()
        if likelihood.walls:
            value += float(likelihood.walls.log_indicator(theta[: len(self.start)]))
        return (value if np.isfinite(gradient).all() else -np.inf), gradient

    def batch(self, theta: Array) -> tuple[Array, Array]:
        fixed, bends = np.split(theta, [len(self.start)], axis=1)
        return self.likelihood.batch(fixed, lambda some: bends @ self.bend_design[some].T), theta[:, :0]

    @property
    def key(self) -> Hashable:
        return graph_key(self.likelihood), self.terms.bends.stop

    def data(self) -> dict[str, Array]:
        prior = self.likelihood.prior
        assert prior is not None
        own = {"prior": prior.each.array, "mix": prior.mix, "units": prior.units}
        return channel_data(self.likelihood) | symbolic_terms.data(self.terms, self.likelihood.rows) | own

    def declare(self, pm: Any, pt: Any, data: dict[str, Any], fixed: Any, weights: Any) -> None:
        layout = self.likelihood.layout
        mixed = pt.dot(data["mix"], fixed)
        log_units = pt.dot(data["units"], mixed)
        pm.Potential("fixed_prior", log_prior(pt, data["prior"], mixed * pt.exp(-log_units)) - log_units.sum())
        channels = declare_channels(pm, pt, layout, data, fixed)
        channels[0] = channels[0] + symbolic_terms.of_smooths(pt, self.terms, data, weights)
        log_frailty = symbolic_terms.looked_up(pt, self.terms, data, weights)
        xp = symbolic(pt)
        parts = RowParts.of(layout.family, xp, data, channels).with_frailty(xp, data, log_frailty)
        pm.Potential("likelihood", parts.total(xp, data).sum())


def scores_and_influence(likelihood: Likelihood, estimate: PosteriorEstimate) -> tuple[Array, Array]:
    """Each row's unweighted score and its weighted influence, on the inner scale.

    The influence is the score times the posterior covariance, so it counts what the other terms take up.
    """
    model = estimate.model
    n_fixed = likelihood.layout.size
    target = ParametricTarget(likelihood, model.terms, estimate.centre[:n_fixed])
    _, slopes, on_frailty = target.by_row(estimate.centre)
    scores = likelihood.jacobian * slopes[likelihood.channel].T

    centred = estimate.theta - estimate.theta.mean(axis=0)
    response = centred.T @ centred[:, :n_fixed] / (len(centred) - 1)
    with_bends = np.hstack([scores, target.bend_design * slopes[0][:, None]])
    influence = with_bends @ response[: with_bends.shape[1]]
    if model.terms.n_groups:
        influence += on_frailty[:, None] * response[-model.terms.n_groups :][target.group]
    return scores / (likelihood.rows.weight * model.tempering)[:, None], influence


@dataclass(frozen=True)
class SmoothRefit:
    """The mode, with the smooths' bends as further coefficients at their posterior standard deviations."""

    layout: Layout
    wider: Layout
    prior: MixedPrior
    start: Array
    terms: Terms

    @classmethod
    def around(cls, likelihood: Likelihood, estimate: PosteriorEstimate) -> SmoothRefit:
        layout = likelihood.layout
        prior = likelihood.prior
        terms = estimate.model.terms
        assert prior is not None
        assert not terms.n_groups  # the test that refits refuses a frailty
        size = terms.bends.stop
        wider = replace(layout, scaling=layout.scaling.with_unit_columns(size))

        # The bends' priors are listed last, but in the inner vector they come before the shapes.
        order = np.insert(np.arange(layout.size), layout.n_linear, layout.size + np.arange(size))
        mix = block_diag(prior.mix, np.eye(size))[:, order]
        each = prior.each.with_normal(estimate.sd[terms.term_of_weight])
        wider_prior = MixedPrior(each, mix, np.pad(prior.units, (0, size)))
        return cls(layout, wider, wider_prior, estimate.centre[order], terms)

    def __call__(self, rows: Rows) -> ParametricHazard:
        with_bends = replace(rows, x=np.hstack([rows.x, self.terms.bend_design(rows)]))
        theta = refit(self.wider, self.prior, self.start, with_bends).theta
        bends = np.arange(self.layout.n_linear, self.wider.n_linear)
        return ParametricHazard(self.layout, np.delete(theta, bends, axis=1), Effects(self.terms, theta[:, bends]))
