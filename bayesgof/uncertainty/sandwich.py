"""Sandwich variances of any posterior quantity, by the infinitesimal jackknife.

A cluster's influence on a posterior mean is the posterior covariance of the quantity with the cluster's log-likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof.core.envelopes import square_root
from bayesgof.core.hazard import MOST_DRAWS, Hazard
from bayesgof.core.rows import Array, sum_runs, whole_chunks
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.newton import invert
from bayesgof.inference.posterior import thinned

_CHUNK_CELLS = 2_000_000
_MOST_CLUSTERS = 2000  # with more, their sums of squares are kept instead, and for fewer draws
_FEWER_DRAWS = 1000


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
    def of(cls, table: SurvivalTable, tempering: float, hazard: Hazard) -> Sandwich:
        """For quantities that are computed from these draws. Its floor is the noise in counting independent events."""
        many_clusters = table.rows.n_clusters > _MOST_CLUSTERS
        used = thinned(hazard.size, _FEWER_DRAWS if many_clusters else MOST_DRAWS)
        parts = _influences(table, tempering, hazard.take(used))
        if many_clusters:
            influence = square_root(np.asarray(sum(part.T @ part for part in parts)))
        else:
            influence = np.vstack(list(parts))
        return cls(used=used, influence=influence, floor=_counting_noise(table, tempering))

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

    def jointly(self, draws: Array) -> Array:
        """The `used` draws (used, k), spread so that any combination of them has its robust variance, too."""
        directions, factors = self._axes
        centred = draws - draws.mean(axis=0)
        beyond_floor = directions.T @ (np.maximum(factors - self.floor, 0.0)[:, None] * (directions @ centred))
        return draws.mean(axis=0) + self.floor * centred + beyond_floor

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Orthonormal patterns (k, used) among the draws, and the robust error of each over its own spread."""
        _, sizes, directions = np.linalg.svd(self.influence, full_matrices=False)
        return directions, sizes * np.sqrt(len(self.used) - 1)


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


def with_prior(score_variance: Array, information: Array, prior_information: Array) -> Array:
    """The sandwich of a posterior. Its prior counts as data whose score varies just as its information says."""
    response = invert(information + prior_information)
    return response @ (score_variance + prior_information) @ response


def _counting_noise(table: SurvivalTable, tempering: float) -> float:
    """The error that counting weighted events gives, as a share of the tempered posterior's; at most one."""
    rows = table.rows
    weight = rows.weight[rows.ended]
    of_one_copy = weight / table.copies[rows.subject[rows.ended]]
    return min(float(np.sqrt(tempering * np.average(of_one_copy, weights=weight))), 1.0)


def _influences(table: SurvivalTable, tempering: float, hazard: Hazard) -> Iterator[Array]:
    """For some clusters at a time, the rows (clusters, draws) that give a covariance with their log-likelihoods."""
    for which, first in whole_chunks(table.rows.cluster, _CHUNK_CELLS // hazard.size):
        rows = table.rows.take(which)
        weight = tempering * rows.weight / np.sqrt(table.cluster_copies[rows.cluster])
        by_cluster = sum_runs((hazard.log_likelihood(rows) * weight).T, first)
        yield (by_cluster - by_cluster.mean(axis=1, keepdims=True)) / (hazard.size - 1)
