"""The infinitesimal jackknife: each cluster's influence on a residual process, from hazards and likelihoods alone.

The residual process of group S is about the sum over clusters of

    psi_i(t) = 1[i in S] M_i(t) - Cov(A_S(t), l_i)

where M_i is the cluster's martingale residual, l_i its log-likelihood, A_S the group's expected events, and the
covariance is over the fit's uncertainty. The second term is the cluster's influence on the fitted A_S.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesgof.core.hazard import Hazard
from bayesgof.core.rows import Array, sum_runs, whole_chunks
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.running import Resampling, in_threads, stream
from bayesgof.uncertainty.residual_process import Reference, normal_reference

_CHUNK_CELLS = 600_000
_MOST_TASKS = 16
_WIDEST_IN_PARALLEL = 1000  # each task holds a square matrix as wide as groups x times


class Spread(NamedTuple):
    """Hazards that stand for the uncertainty of a fit: plain draws, or a point and small steps from it."""

    hazard: Hazard
    step: float | None = None

    @property
    def central(self) -> Hazard:
        """Those over which `centre` averages."""
        return self.hazard if self.step is None else self.hazard.take(slice(1))

    def centre(self, values: Array) -> Array:
        """From values (hazards, ...) to their posterior mean, or to those at the point."""
        return values.mean(axis=0) if self.step is None else values[0]

    def deviations(self, values: Array) -> Array:
        """From values (hazards, ...) to deviations whose products, summed over the first axis, are covariances."""
        if self.step is None:
            return (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)
        return (values[1:] - values[0]) / self.step


class _Sums(NamedTuple):
    """Sums over clusters of outer products. A last column of ones beside the influences gives the plain sums."""

    residual_squares: Array
    cross_products: Array
    influence_squares: Array


@dataclass(frozen=True)
class _Terms:
    """The two terms of psi. With `carry`, deviations of l_i are multiplied by it to give the influences at once."""

    table: SurvivalTable
    point: Hazard
    spread: Spread
    group: Array
    n_groups: int
    grid: Array
    carry: Array | None
    width: int

    def sums(self, chunks: list[tuple[Array, Array]]) -> _Sums:
        """Over chunks of whole clusters, each given as its row numbers and where its clusters begin."""
        length = self.n_groups * len(self.grid)
        sums = _Sums(
            residual_squares=np.zeros((length, length)),
            cross_products=np.zeros((length, self.width + 1)),
            influence_squares=np.zeros((self.width + 1, self.width + 1)),
        )
        for which, first in chunks:
            residual, influence = self._of_chunk(which, first)
            self._add(sums, residual, influence, self.group[which], first)
        return sums

    def _of_chunk(self, which: Array, first: Array) -> tuple[Array, Array]:
        """The rows' residuals (rows, times) and the clusters' influences (clusters, width + 1)."""
        rows = self.table.rows.take(which)
        root_copies = np.sqrt(self.table.cluster_copies[rows.cluster])
        weight = (rows.weight / root_copies)[:, None]
        observed = rows.event[:, None] & (rows.stop[:, None] <= self.grid)
        residual = weight * (observed - self.point.paths(rows, self.grid))
        deviations = self.spread.deviations(self.spread.hazard.log_likelihood(rows))
        influence = sum_runs(deviations.T * weight, first)
        if self.carry is not None:
            influence = influence @ self.carry
        return residual, np.column_stack([influence, root_copies[first]])

    def _add(self, sums: _Sums, residual: Array, influence: Array, codes: Array, first: Array) -> None:
        squares, cross_products, influence_squares = sums
        influence_squares += influence.T @ influence
        first_codes = codes[first]
        clusters_stay = (np.repeat(first_codes, np.diff(first, append=len(codes))) == codes).all()
        if not clusters_stay:
            by_group = np.hstack([residual * (codes == g)[:, None] for g in range(self.n_groups)])
            by_group = sum_runs(by_group, first)
            squares += by_group.T @ by_group
            cross_products += by_group.T @ influence
            return
        residual = sum_runs(residual, first)
        for g in range(self.n_groups):
            block = slice(g * len(self.grid), (g + 1) * len(self.grid))
            inside = residual[first_codes == g]
            squares[block, block] += inside.T @ inside
            cross_products[block] += inside.T @ influence[first_codes == g]


def residual_covariance(
    table: SurvivalTable, point: Hazard, spread: Spread, fitted: Array, group: Array, grid: Array, options: Resampling
) -> Array:
    """The covariance of the sum of psi, laid out group by group. `fitted` holds the deviations of A_S."""
    n_deviations, n_groups, n_times = fitted.shape
    length = n_groups * n_times
    fitted = fitted.reshape(n_deviations, length)
    # With fewer deviations than grid points it is cheaper to multiply by `fitted` once, at the end.
    at_end = n_deviations < length
    terms = _Terms(
        table=table,
        point=point,
        spread=spread,
        group=group,
        n_groups=n_groups,
        grid=grid,
        carry=None if at_end else fitted,
        width=min(n_deviations, length),
    )

    chunks = list(whole_chunks(table.rows.cluster, _CHUNK_CELLS // max(spread.hazard.size, n_times, point.size)))
    n_tasks = _MOST_TASKS if length <= _WIDEST_IN_PARALLEL else 1
    step = -(-len(chunks) // n_tasks)
    tasks = [chunks[low : low + step] for low in range(0, len(chunks), step)]
    parts = in_threads(terms.sums, tasks, options.n_jobs, "Envelope", options.progressbar)
    squares, cross_products, influence_squares = (np.sum(part, axis=0) for part in zip(*parts, strict=True))

    carry = fitted if at_end else np.eye(length)
    cross = cross_products[:, :-1] @ carry
    second_moment = squares - cross - cross.T + carry.T @ influence_squares[:-1, :-1] @ carry
    if table.robust:  # Among few clusters a centred variance is often far too small, just when the residual is large.
        return second_moment
    total = cross_products[:, -1] - influence_squares[-1, :-1] @ carry
    n_clusters = influence_squares[-1, -1]
    return second_moment - np.outer(total, total) / n_clusters


def jackknife_reference(
    table: SurvivalTable, point: Hazard, spread: Spread, fitted: Array, group: Array, grid: Array, options: Resampling
) -> Reference:
    """The reference of normal processes with the `residual_covariance`."""
    covariance = residual_covariance(table, point, spread, fitted, group, grid, options)
    return normal_reference(covariance, fitted.shape[1], options, stream(options.seed, "envelope"))
