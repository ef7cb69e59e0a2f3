"""The infinitesimal jackknife: how each subject pulls a fit, from hazards and log-likelihoods alone."""

from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, sum_runs, whole_chunks
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.running import Resampling, in_threads
from bayesgof.models.hazard import Hazard


class Spread(NamedTuple):
    """Hazards that stand for the uncertainty of a fit: plain draws, or a point and small steps from it."""

    hazard: Hazard
    step: float | None = None

    def deviations(self, values: Array) -> Array:
        """From values (hazards, ...) to deviations whose products, summed over the first axis, are covariances."""
        if self.step is None:
            return (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)
        return (values[1:] - values[0]) / self.step


def residual_covariance(
    table: SurvivalTable, point: Hazard, spread: Spread, fitted: Array, group: Array, grid: Array, options: Resampling
) -> Array:
    """The covariance, laid out group by group, of the sum over subjects of

        psi_i(t) = 1[i in S] M_i(t) - Cov(A_S(t), l_i)

    gathered a chunk of subjects at a time. `fitted` (deviations, groups, times) holds the deviations of A_S.
    """
    rows, (n_groups, size) = table.rows, fitted.shape[1:]
    fitted = fitted.reshape(len(fitted), -1)
    # With fewer deviations than grid points it is cheaper to multiply by `fitted` once, at the end.
    late = len(fitted) < fitted.shape[1]
    blocks = [slice(g * size, (g + 1) * size) for g in range(n_groups)]

    def gather(chunks: list[tuple[Array, Array]]) -> list[Array]:
        width = len(fitted) if late else fitted.shape[1]
        own, mixed = np.zeros((n_groups * size, n_groups * size)), np.zeros((n_groups * size, width + 1))
        pulls = np.zeros((width + 1, width + 1))
        for which, first in chunks:
            part, codes = rows.take(which), group[which]
            root = np.sqrt(table.cluster_copies[part.cluster])
            weight = (part.weight / root)[:, None]
            residual = weight * ((part.event[:, None] & (part.stop[:, None] <= grid)) - point.paths(part, grid))
            pull = sum_runs(spread.deviations(spread.hazard.log_likelihood(part)).T * weight, first)
            pull = np.column_stack([pull if late else pull @ fitted, root[first]])  # the last column gives the sums
            pulls += pull.T @ pull
            if (np.repeat(codes[first], np.diff(first, append=len(codes))) == codes).all():
                residual = sum_runs(residual, first)
                for g, block in enumerate(blocks):
                    inside = residual[codes[first] == g]
                    own[block, block] += inside.T @ inside
                    mixed[block] += inside.T @ pull[codes[first] == g]
            else:  # some subjects move between groups
                wide = sum_runs(np.hstack([residual * (codes == g)[:, None] for g in range(n_groups)]), first)
                own += wide.T @ wide
                mixed += wide.T @ pull
        return [own, mixed, pulls]

    chunks = list(whole_chunks(rows.cluster, 600_000 // max(spread.hazard.size, size, point.size)))
    step = -(-len(chunks) // (16 if n_groups * size <= 1000 else 1))
    tasks = [chunks[low : low + step] for low in range(0, len(chunks), step)]
    parts = in_threads(gather, tasks, options.n_jobs, "Envelope", options.progressbar)
    own, mixed, pulls = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    carry = fitted if late else np.eye(fitted.shape[1])
    cross = mixed[:, :-1] @ carry
    total = mixed[:, -1] - pulls[-1, :-1] @ carry
    return own - cross - cross.T + carry.T @ pulls[:-1, :-1] @ carry - np.outer(total, total) / pulls[-1, -1]
