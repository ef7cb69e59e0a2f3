"""The scale of a design among those at risk, and posterior modes under likelihoods that leave the baseline free."""

from dataclasses import replace

import numpy as np

from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.rows import Array
from bayesgof.core.whitening import filled, plain_covariance
from bayesgof.inference.newton import Optimum, along, maximise
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.scaling import Scaling


def within_risk_sets(likelihood: PartialLikelihood) -> Array:
    """The covariance of the standardised columns among those at risk, averaged over the events."""
    rows = likelihood.rows
    if rows.offset.any():
        likelihood = PartialLikelihood(replace(rows, offset=np.zeros(len(rows))), sets=likelihood.sets)
    state = likelihood.on(likelihood.sets).at(np.zeros(rows.x.shape[1]))
    return state.information / likelihood.sets.events.sum()


def risk_set_covariance(likelihood: PartialLikelihood) -> Array:
    """As `within_risk_sets`, but positive definite: the plain covariance stands in where the baseline absorbs all."""
    return filled(within_risk_sets(likelihood), plain_covariance(likelihood.z, likelihood.rows.weight))


def posterior_mode(
    likelihood: PartialLikelihood | GroupedLikelihood,
    scaling: Scaling,
    prior: PriorSet,
    start: Array | None = None,
    temper: float = 1.0,
    tolerance: float = 1e-8,
    tilt: Array | float = 0.0,
) -> Optimum:
    """The mode of the inner coefficients, under a likelihood of standardised ones raised to the power `temper`.

    `tilt' b` is added to the log prior.
    """
    inner_likelihood = along(likelihood.scale[:, None] * scaling.to_user, likelihood)

    def density(beta: Array) -> tuple[float, Array, Array]:
        value, gradient, information = inner_likelihood(beta)
        log_prior, prior_gradient, prior_information = prior(beta)
        return (
            temper * value + log_prior + np.sum(tilt * beta),
            temper * gradient + prior_gradient + tilt,
            temper * information + prior_information,
        )

    return maximise(density, np.zeros(len(scaling.scale)) if start is None else start, tolerance)
