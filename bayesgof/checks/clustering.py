"""A score test for a shared frailty: are the residuals of a group's members alike (Commenges and Andersen, 1995)?

The statistic is the sum of products of residuals within groups: each group's total squared, less the squares of its
parts. Multipliers give its law, which with few groups is far from normal.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.checks.result import Result
from bayesgof.core import envelopes
from bayesgof.core.multipliers import Task, group_sums
from bayesgof.core.rows import Array, sum_by
from bayesgof.data.columns import levels_of
from bayesgof.data.grouping import covariate
from bayesgof.errors import NotApplicableError
from bayesgof.inference.running import Resampling, in_threads
from bayesgof.models.cox.risk_sets import RiskSetModel, shared_tasks
from bayesgof.plots import scatter


class _Totals(NamedTuple):
    """By group."""

    expected: Array
    residual: Array


@dataclass(frozen=True, eq=False, repr=False)
class ClusteringTest(Result):
    """`variance_ratio` is how many times as much the groups' residuals vary as they would by chance."""

    variance_ratio: float
    _totals: _Totals
    _shares: Array  # (rows,) the part of the statistic that would go with each row

    def plot(self, *, ax: Any = None) -> Array:
        """Draw each group's residual against its expected events."""
        return scatter.funnel(*self._totals, title=str(self.table.index[0]), ax=ax)


def clustering_test(model: RiskSetModel, column: str, options: Resampling) -> ClusteringTest:
    """Test the groups of a column. Rows in which it is missing take no part."""
    group = _group_codes(model, column)
    multipliers = _multipliers_for(model, column, group)
    observed_engine, engine = model.engines(multipliers)
    sums = group_sums(group)
    rows = model.table.rows
    state = model.breslow
    known = group >= 0

    events = np.zeros(len(rows))
    events[state.sets.ended] = state.sets.count
    residuals = rows.weight * (events - state.expected) * known
    parts = residuals if multipliers == "liu" else rows.weight * np.sqrt(events) * known
    by_unit = sum_by(engine.unit, parts / np.sqrt(model.table.cluster_copies)[rows.cluster], engine.n_units)

    def work(task: Task) -> Array:
        xi = engine.multipliers(task)
        squares_of_parts = np.einsum("u,bur->br", by_unit**2, xi**2).ravel()
        return np.column_stack([(sums(engine, xi) ** 2).sum(axis=1), squares_of_parts])

    results = in_threads(work, shared_tasks(engine, options), options.n_jobs, "Clustering", options.progressbar)
    of_totals, of_parts = np.concatenate(results)[: options.size].T
    totals = sums(observed_engine, observed_engine.ones())[0]
    statistic = totals @ totals - by_unit @ by_unit
    pvalue = float(envelopes.pvalues(statistic, of_totals - of_parts))

    variance_ratio = float(totals @ totals / of_totals.mean())
    columns = {"groups": len(totals), "statistic": statistic, "variance_ratio": variance_ratio, "pvalue": pvalue}
    excess = statistic - np.mean(of_totals - of_parts)
    return ClusteringTest(
        _title="Frailty test",
        table=pd.DataFrame(columns, index=pd.Index([column], name="term")),
        pvalue=pvalue,
        notes=() if known.all() else (f"{column} is missing in some rows, which take no part.",),
        n_resamples=options.size,
        random_seed=options.seed,
        variance_ratio=variance_ratio,
        _totals=_Totals(np.bincount(group[known], (rows.weight * state.expected)[known]), totals),
        _shares=2 * residuals * (totals[group] - residuals) / (excess or 1.0),
    )


def _group_codes(model: RiskSetModel, column: str) -> Array:
    """A code for each row, or -1 where the column is missing."""
    values, known = covariate(model.table.users, column)
    codes = np.full(len(known), -1)
    codes[known], _ = levels_of(values)
    return codes[model.table.rows.position]


def _multipliers_for(model: RiskSetModel, column: str, group: Array) -> str:
    """Liu's if the groups join whole clusters, and Lin's if each is one subject with repeated events; or a refusal."""
    table = model.table
    rows = table.rows
    if table.parsed.grouping_columns:
        raise NotApplicableError(f"the fit already allows for the groups of {table.parsed.grouping_columns[0]}")
    if model.traits.small_strata or _lie_within(rows.stratum, group):
        raise NotApplicableError(f"the baselines of the strata take up any differences between groups of {column}")
    if not _lie_within(rows.cluster, group):
        raise NotApplicableError(f"{column} changes within a subject, so its groups cannot share a frailty")
    known = group >= 0
    if not _lie_within(group[known], rows.cluster[known]) or (table.copies > 1).any():
        return "liu"
    if table.recurrent:
        return "lin"
    raise NotApplicableError(f"each group of {column} is one subject with at most one event, so nothing is shared")


def _lie_within(inner: Array, outer: Array) -> bool:
    """Whether rows with the same `inner` code always have the same `outer` one."""
    outer_of = np.empty(inner.max() + 1, dtype=outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())
