"""A score test for a shared frailty: are the residuals of a group's members alike (Commenges and Andersen, 1995)?

The statistic is the sum of products of residuals within groups: each group's total squared, less the squares of its
parts. Multipliers give its law, which with few groups is far from normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.checks.result import Result
from bayesgof.core import envelopes
from bayesgof.core.multipliers import Multipliers, Task
from bayesgof.core.rows import Array
from bayesgof.data.columns import levels_of
from bayesgof.data.grouping import covariate
from bayesgof.errors import NotApplicableError
from bayesgof.figures import scatter
from bayesgof.inference.running import Resampling, in_threads
from bayesgof.martingales.weighted import Martingales, shared_tasks

# From an engine and its multipliers to a sum of squares (resamples,).
_SquaredParts = Callable[[Multipliers, Array], Array]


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

    @property
    def _gain(self) -> float:
        """About how far AIC would fall with a frailty, if the groups' residuals were normal."""
        excess = max(self.variance_ratio, 1.0)
        return len(self._totals.residual) * (excess - 1 - float(np.log(excess))) - 2

    def plot(self, *, ax: Any = None) -> Array:
        """Draw each group's residual against its expected events."""
        return scatter.funnel(*self._totals, title=str(self.table.index[0]), ax=ax)


def clustering_test(model: Martingales, column: str, options: Resampling) -> ClusteringTest:
    """Test the groups of a column. Rows in which it is missing take no part."""
    group = _group_codes(model, column)
    multipliers = _multipliers_for(model, column, group)
    observed_engine, engine = model.shared_engines(multipliers, options)
    rows = model.table.rows
    expected = model.expected
    known = group >= 0
    sums = model.within(group)
    squared_parts = _of_clusters(model, known) if multipliers == "liu" else _of_events(model, known)

    def work(task: Task) -> Array:
        xi = engine.multipliers(task)
        return np.column_stack([(sums(engine, xi) ** 2).sum(axis=1), squared_parts(engine, xi)])

    results = in_threads(work, shared_tasks(engine, options), options.n_jobs, "Clustering", options.progressbar)
    of_totals, of_parts = np.concatenate(results)[: options.size].T
    ones = observed_engine.ones()
    totals = sums(observed_engine, ones)[0]
    statistic = totals @ totals - (
        squared_parts(observed_engine, ones)[0] if multipliers == "liu" else _squares(model, known).sum()
    )
    pvalue = float(envelopes.pvalues(statistic, of_totals - of_parts))

    variance_ratio = float(totals @ totals / of_totals.mean())
    columns = {"groups": len(totals), "statistic": statistic, "variance_ratio": variance_ratio, "pvalue": pvalue}
    residuals = rows.weight * (rows.ended - expected) * known
    excess = statistic - np.mean(of_totals - of_parts)
    return ClusteringTest(
        _title="Frailty test",
        table=pd.DataFrame(columns, index=pd.Index([column], name="term")),
        pvalue=pvalue,
        notes=() if known.all() else (f"{column} is missing in some rows, which take no part.",),
        n_resamples=options.size,
        random_seed=options.seed,
        variance_ratio=variance_ratio,
        _totals=_Totals(np.bincount(group[known], (rows.weight * expected)[known]), totals),
        _shares=2 * residuals * (totals[group] - residuals) / (excess or 1.0),
    )


def _of_clusters(model: Martingales, known: Array) -> _SquaredParts:
    """The parts are the clusters' residuals. Fitting shrinks them as it does the totals, so they are refitted too."""
    codes = np.full(len(known), -1)
    _, codes[known] = np.unique(model.table.rows.cluster[known], return_inverse=True)
    sums = model.within(codes)

    def squared_parts(engine: Multipliers, xi: Array) -> Array:
        return (sums(engine, xi) ** 2).sum(axis=1)

    return squared_parts


def _squares(model: Martingales, known: Array) -> Array:
    """The square of each event's weight."""
    places, counts = model.ended
    return (model.table.rows.weight**2 * known)[places] * counts


def _of_events(model: Martingales, known: Array) -> _SquaredParts:
    """The parts are the events, which are the units of Lin's multipliers."""
    squares = _squares(model, known)

    def squared_parts(engine: Multipliers, xi: Array) -> Array:
        return np.einsum("u,bur->br", squares, xi**2).ravel()

    return squared_parts


def _group_codes(model: Martingales, column: str) -> Array:
    """A code for each row, or -1 where the column is missing."""
    values, known = covariate(model.table.users, column)
    codes = np.full(len(known), -1)
    codes[known], _ = levels_of(values)
    return codes[model.table.rows.position]


def _multipliers_for(model: Martingales, column: str, group: Array) -> str:
    """Liu's if the groups join whole clusters, and Lin's if each is one subject with repeated events; or a refusal."""
    table = model.table
    rows = table.rows
    if table.parsed.grouping_columns:
        raise NotApplicableError(f"the fit already allows for the groups of {table.parsed.grouping_columns[0]}")
    if (table.copies > 1).any():
        raise NotApplicableError("it takes no counts; repeat the rows instead")
    if model.small_strata or _lie_within(rows.stratum, group):
        raise NotApplicableError(f"the baselines of the strata take up any differences between groups of {column}")
    if not _lie_within(rows.cluster, group):
        raise NotApplicableError(f"{column} changes within a subject, so its groups cannot share a frailty")
    known = group >= 0
    if not _lie_within(group[known], rows.cluster[known]):
        return "liu"
    if table.recurrent:
        return "lin"
    raise NotApplicableError(f"each group of {column} is one subject with at most one event, so nothing is shared")


def _lie_within(inner: Array, outer: Array) -> bool:
    """Whether rows with the same `inner` code always have the same `outer` one."""
    outer_of = np.empty(inner.max() + 1, dtype=outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())
