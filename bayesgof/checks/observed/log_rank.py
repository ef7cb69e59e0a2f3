"""The log-rank test that groups share one hazard."""

import numpy as np
from scipy.special import chdtrc

from bayesgof.core.life_tables import life_table
from bayesgof.core.rows import Array, Rows, sum_by
from bayesgof.data.table import SurvivalTable

_FEW_CLUSTERS = 10  # in a group; a robust variance from fewer cannot be trusted


def log_rank(table: SurvivalTable, rows: Rows, group: Array, is_robust: bool) -> dict[str, float]:
    """For some rows of a table: the `statistic`, its `df` and the `pvalue`, which are NaN if there is no test."""
    _, group = np.unique(group, return_inverse=True)
    pooled = life_table(rows)
    tables = [life_table(rows.take(group == g), pooled.times) for g in range(group.max() + 1)]
    shares = np.column_stack([own.at_risk for own in tables]) / pooled.at_risk[:, None]
    excess = np.array([own.events.sum() for own in tables]) - pooled.events @ shares

    if is_robust:
        # A row's score is the integral of its group's indicator less the shares at risk, against its residual.
        leave = np.searchsorted(pooled.times, rows.stop, side="right")
        enter = np.searchsorted(pooled.times, rows.start, side="right") * rows.has_entry
        member = np.eye(len(tables))[group]
        running = np.cumsum(np.pad(pooled.hazard[:, None] * shares, ((1, 0), (0, 0))), axis=0)
        expected = running[leave] - running[enter]
        scores = rows.event[:, None] * (member - shares[leave - 1]) - member * expected.sum(axis=1)[:, None] + expected
        by_cluster = sum_by(rows.cluster, scores * rows.weight[:, None], len(table.cluster_copies))
        covariance = (by_cluster.T / table.cluster_copies) @ by_cluster
    else:
        spread = pooled.events * (pooled.at_risk - pooled.events) / np.maximum(pooled.at_risk - 1, 1)
        covariance = np.diag(spread @ shares) - (shares.T * spread) @ shares

    values, vectors = np.linalg.eigh(covariance)
    is_informed = values > 1e-9 * pooled.events.sum()
    n_clusters = min(table.cluster_copies[np.unique(rows.cluster[group == g])].sum() for g in range(len(tables)))
    if not is_informed.any() or (is_robust and n_clusters < _FEW_CLUSTERS):
        return {"statistic": np.nan, "df": int(is_informed.sum()), "pvalue": np.nan}
    statistic = float(((excess @ vectors)[is_informed] ** 2 / values[is_informed]).sum())
    return {"statistic": statistic, "df": int(is_informed.sum()), "pvalue": float(chdtrc(is_informed.sum(), statistic))}
