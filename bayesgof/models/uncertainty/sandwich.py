"""Sandwich variances of any posterior quantity, by the infinitesimal jackknife.

A cluster's influence on a posterior mean is the posterior covariance of the quantity with the cluster's log-likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesgof.core.envelopes import square_root
from bayesgof.core.rows import Array, sum_runs, whole_chunks
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.posterior import thinned
from bayesgof.models.hazard import TINY, Hazard
from bayesgof.models.protocol import MOST_DRAWS, Model

_CHUNK_CELLS = 2_000_000
_MOST_CLUSTERS = 2000  # with more, their sums of squares are kept instead, and for fewer draws
_FEWER_DRAWS = 1000
_KEPT_AS = "_sandwich"  # among the model's cached properties


@dataclass(frozen=True)
class Sandwich:
    """`influence` (k, used) turns the `used` draws of a quantity into terms whose squares add up to its variance.

    With `penalised`, no variance is taken to be below the posterior's: the clusters' influence leaves out how little
    the data say of a weight that its prior holds.
    """

    used: Array
    influence: Array
    penalised: bool

    @classmethod
    def of(cls, model: Model) -> Sandwich:
        """For quantities that are computed from `model.draws()`."""
        if _KEPT_AS not in vars(model):
            hazard = model.draws()
            many_clusters = model.table.rows.n_clusters > _MOST_CLUSTERS
            used = thinned(hazard.size, _FEWER_DRAWS if many_clusters else MOST_DRAWS)
            parts = _influences(model.table, hazard.take(used))
            if many_clusters:
                influence = square_root(np.asarray(sum(part.T @ part for part in parts)))
            else:
                influence = np.vstack(list(parts))
            vars(model)[_KEPT_AS] = cls(used=used, influence=influence, penalised=model.traits.hierarchical)
        return vars(model)[_KEPT_AS]

    def se(self, draws: Array) -> Array:
        """The errors (k,) of the means of `draws` (draws, k)."""
        se = np.linalg.norm(self.influence @ (draws - draws.mean(axis=0))[self.used], axis=0)
        return np.maximum(se, draws.std(axis=0, ddof=1)) if self.penalised else se

    def covariance(self, draws: Array) -> Array:
        """The covariance (k, k) that has `se` on its diagonal."""
        terms = self.influence @ (draws - draws.mean(axis=0))[self.used]
        return with_errors(terms.T @ terms, self.se(draws))

    def widened(self, draws: Array) -> Array:
        """Draws (draws, k), spread as widely as the sandwich says.

        They are never narrowed: of a quantity that rests on a few events, the sandwich sees too little.
        """
        centre = np.median(draws, axis=0)
        spread = draws.std(axis=0, ddof=1)
        stretch = np.divide(self.se(draws), spread, out=np.ones(len(spread)), where=spread > 0)
        return centre + np.maximum(stretch, 1.0) * (draws - centre)

    def stretched(self, draws: Array) -> Array:
        """Draws (draws, k) of positive quantities, `widened` on the log scale."""
        logs = np.log(np.maximum(draws, TINY))
        spread = logs.std(axis=0, ddof=1)
        # Before the first event a level is only known to be small, which no cluster has any influence on.
        informative = (spread > 1e-12) & (spread < 3)
        logs = np.where(informative, self.widened(logs), logs)
        return np.where(draws > 0, np.exp(np.minimum(logs, 690.0)), 0.0)


def with_errors(covariance: Array, se: Array) -> Array:
    """A covariance whose variances are raised, where they fall short, to the squares of `se`."""
    return covariance + np.diag(np.maximum(se**2 - np.diag(covariance), 0.0))


def has_sandwich_posterior(model: Model) -> bool:
    """Whether the model is a posterior whose intervals are to follow the sandwich."""
    return model.posterior is not None and model.table.clusters is not None


def sandwich_of_parameters(model: Model) -> Array:
    """The sandwich covariance of the rows of a posterior's summary."""
    draws = model.parameters.draws
    assert draws is not None
    return Sandwich.of(model).covariance(draws[thinned(len(draws), MOST_DRAWS)])


def _influences(table: SurvivalTable, hazard: Hazard) -> Iterator[Array]:
    """For some clusters at a time, the rows (clusters, draws) that give a covariance with their log-likelihoods."""
    for which, first in whole_chunks(table.rows.cluster, _CHUNK_CELLS // hazard.size):
        rows = table.rows.take(which)
        weight = table.tempering * rows.weight / np.sqrt(table.cluster_copies[rows.cluster])
        by_cluster = sum_runs((hazard.log_likelihood(rows) * weight).T, first)
        yield (by_cluster - by_cluster.mean(axis=1, keepdims=True)) / (hazard.size - 1)
