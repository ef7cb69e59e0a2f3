"""Sandwich variances of any posterior quantity, by the infinitesimal jackknife.

A cluster's influence on a posterior mean is the posterior covariance of the quantity with the cluster's log-likelihood.
"""

from dataclasses import dataclass

import numpy as np

from bayesgof.core.rows import Array, sum_runs, whole_chunks
from bayesgof.data.table import SurvivalTable
from bayesgof.models.hazard import TINY, Hazard

_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class Sandwich:
    """`influence` (k, draws) turns centred draws of a quantity into terms whose squares add up to its variance.

    With `penalised`, no variance is taken to be below the posterior's: the clusters' influence leaves out how little
    the data say of a weight that its prior holds.
    """

    influence: Array
    penalised: bool

    @classmethod
    def of(cls, table: SurvivalTable, hazard: Hazard, penalised: bool) -> "Sandwich":
        """For quantities that are computed from the same draws as the `hazard`."""
        influence = np.empty((0, hazard.size))
        squares = np.zeros((hazard.size, hazard.size)) if table.rows.n_clusters > hazard.size else None
        for which, first in whole_chunks(table.rows.cluster, _CHUNK_CELLS // hazard.size):
            rows = table.rows.take(which)
            weight = table.tempering * rows.weight / np.sqrt(table.cluster_copies[rows.cluster])
            by_cluster = sum_runs((hazard.log_likelihood(rows) * weight).T, first)
            by_cluster = (by_cluster - by_cluster.mean(axis=1, keepdims=True)) / (hazard.size - 1)
            if squares is None:
                influence = np.vstack([influence, by_cluster])
            else:
                squares += by_cluster.T @ by_cluster
        if squares is not None:  # a root of the squares is the smaller array
            values, vectors = np.linalg.eigh(squares)
            influence = (vectors * np.sqrt(np.maximum(values, 0.0))).T
        return cls(influence, penalised)

    def se(self, draws: Array) -> Array:
        """The errors (k,) of the means of `draws` (draws, k)."""
        se = np.linalg.norm(self.influence @ (draws - draws.mean(axis=0)), axis=0)
        return np.maximum(se, draws.std(axis=0, ddof=1)) if self.penalised else se

    def stretched(self, draws: Array) -> Array:
        """Draws (draws, k) of positive quantities, with their logs spread as widely as the sandwich says."""
        logs = np.log(np.maximum(draws, TINY))
        centre = np.median(logs, axis=0)
        spread = logs.std(axis=0, ddof=1)
        # Before the first event a level is only known to be small, which no cluster has any influence on.
        informative = (spread > 1e-12) & (spread < 3)
        stretch = np.divide(self.se(logs), spread, out=np.ones(len(spread)), where=informative)
        return np.where(draws > 0, np.exp(np.minimum(centre + stretch * (logs - centre), 690.0)), 0.0)
