"""Sandwich variances of any posterior quantity, by the infinitesimal jackknife.

A cluster's influence on a posterior mean is the posterior covariance of the quantity with the cluster's log-likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayesgof.core.envelopes import square_root
from bayesgof.core.rows import Array, sum_runs, whole_chunks
from bayesgof.inference.newton import invert
from bayesgof.inference.posterior import thinned
from bayesgof.models.capabilities import RobustErrors, episodes_of
from bayesgof.models.hazard import TINY, Hazard
from bayesgof.models.protocol import MOST_DRAWS, Model
from bayesgof.models.uncertainty.small_samples import correction_of_parameters

_CHUNK_CELLS = 2_000_000
_MOST_CLUSTERS = 2000  # with more, their sums of squares are kept instead, and for fewer draws
_FEWER_DRAWS = 1000
_KEPT_AS = "_sandwich"  # among the model's cached properties


@dataclass(frozen=True)
class Sandwich:
    """`influence` (k, used) turns the `used` draws of a quantity into terms whose squares add up to its variance.

    No error is taken to be below `floor` times the posterior's own. The clusters' influence leaves out what only a
    prior holds, and sees too little of a quantity that rests on a few events.
    """

    used: Array
    influence: Array
    floor: float

    @classmethod
    def of(cls, model: Model) -> Sandwich:
        """For quantities that are computed from `model.draws()`.

        Clusters can make a comparison more precise, as pairs do. The floor gives way as far as any parameter's error.
        """
        sandwich = cls.with_plain_floor(model)
        ratios = np.sqrt(np.diag(uncorrected_covariance(model))) / np.maximum(model.parameters.se, TINY)
        is_measured = ~np.isnan(correction_of_parameters(model).df) & (ratios > 0)
        return replace(sandwich, floor=float(ratios[is_measured].min(initial=sandwich.floor)))

    @classmethod
    def with_plain_floor(cls, model: Model) -> Sandwich:
        """With the floor of the noise in counting independent events."""
        if _KEPT_AS not in vars(model):
            hazard = model.draws()
            many_clusters = model.table.rows.n_clusters > _MOST_CLUSTERS
            used = thinned(hazard.size, _FEWER_DRAWS if many_clusters else MOST_DRAWS)
            parts = _influences(model, hazard.take(used))
            if many_clusters:
                influence = square_root(np.asarray(sum(part.T @ part for part in parts)))
            else:
                influence = np.vstack(list(parts))
            vars(model)[_KEPT_AS] = cls(used=used, influence=influence, floor=_counting_noise(model))
        return vars(model)[_KEPT_AS]

    def se(self, draws: Array) -> Array:
        """The errors (k,) of the means of `draws` (draws, k)."""
        se = np.linalg.norm(self.influence @ (draws - draws.mean(axis=0))[self.used], axis=0)
        return np.maximum(se, self.floor * draws.std(axis=0, ddof=1))

    def covariance(self, draws: Array) -> Array:
        """The covariance (k, k) that has `se` on its diagonal."""
        terms = self.influence @ (draws - draws.mean(axis=0))[self.used]
        return with_errors(terms.T @ terms, self.se(draws))

    def widened(self, draws: Array) -> Array:
        """Draws (draws, k), spread as widely as the sandwich says."""
        spread = draws.std(axis=0, ddof=1)
        return stretched(draws, np.divide(self.se(draws), spread, out=np.ones(len(spread)), where=spread > 0))


def stretched(draws: Array, factor: Array) -> Array:
    """Draws (draws, k), spread about their medians by a `factor` (k,)."""
    centre = np.median(draws, axis=0)
    return centre + factor * (draws - centre)


def robust_logs(logs: Array, sandwich: Sandwich | None, factor: Array) -> Array:
    """Draws (draws, k) on a logarithmic scale, widened by any `sandwich`, and then `stretched`."""
    spread = logs.std(axis=0, ddof=1)
    # Before the first event a level is only known to be small, which no cluster has any influence on.
    informative = (spread > 1e-12) & (spread < 3)
    return np.where(informative, stretched(sandwich.widened(logs) if sandwich else logs, factor), logs)


def with_errors(covariance: Array, se: Array) -> Array:
    """A covariance whose variances are raised, where they fall short, to the squares of `se`."""
    return covariance + np.diag(np.maximum(se**2 - np.diag(covariance), 0.0))


def has_sandwich_posterior(model: Model) -> bool:
    """Whether the model is a posterior whose intervals are to follow the sandwich."""
    return model.posterior is not None and model.has_sandwich


def uncorrected_covariance(model: Model) -> Array:
    """That of the parameters, which is a sandwich if the model has one. It does not yet allow for few clusters."""
    if not has_sandwich_posterior(model):
        return model.parameter_covariance()
    fitted = episodes_of(model)
    draws = fitted.parameters.draws
    assert draws is not None
    if not isinstance(fitted, RobustErrors):
        return Sandwich.with_plain_floor(model).covariance(draws[thinned(len(draws), MOST_DRAWS)])
    # No cluster has any influence on a coefficient that only its prior holds.
    is_unbounded = np.isin(fitted.parameters.labels, fitted.record.separated)
    return with_errors(fitted.robust_covariance(), np.where(is_unbounded, fitted.parameters.se, 0.0))


def with_prior(score_variance: Array, information: Array, prior_information: Array) -> Array:
    """The sandwich of a posterior. Its prior counts as data whose score varies just as its information says."""
    response = invert(information + prior_information)
    return response @ (score_variance + prior_information) @ response


def _counting_noise(model: Model) -> float:
    """The error that counting weighted events gives, as a share of the tempered posterior's; at most one."""
    table = model.table
    rows = table.rows
    weight = rows.weight[rows.event]
    of_one_copy = weight / table.copies[rows.subject[rows.event]]
    return min(float(np.sqrt(model.tempering * np.average(of_one_copy, weights=weight))), 1.0)


def _influences(model: Model, hazard: Hazard) -> Iterator[Array]:
    """For some clusters at a time, the rows (clusters, draws) that give a covariance with their log-likelihoods."""
    table = model.table
    for which, first in whole_chunks(table.rows.cluster, _CHUNK_CELLS // hazard.size):
        rows = table.rows.take(which)
        weight = model.tempering * rows.weight / np.sqrt(table.cluster_copies[rows.cluster])
        by_cluster = sum_runs((hazard.log_likelihood(rows) * weight).T, first)
        yield (by_cluster - by_cluster.mean(axis=1, keepdims=True)) / (hazard.size - 1)
