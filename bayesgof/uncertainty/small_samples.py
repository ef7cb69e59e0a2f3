"""The correction of a robust fit's errors for few or uneven clusters, whatever the model.

Each quantity is given a *contrast*: the combination of baselines and design columns on which it mainly rests.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof.core.leverage import Correction, Level, Leverage
from bayesgof.core.rows import Array, Rows, sum_by
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import ValidityWarning, warn

_MOST_BASELINES = 50  # that get columns of their own; more are taken out of the design instead


@dataclass(frozen=True, eq=False)
class SmallSample:
    """The contrasts of a fit to a `table`. They have a column for each baseline, and then those of the design.

    Attributes
    ----------
    expected : array (rows,)
        The events that the fit expects, or None if it is not robust and so needs no correction.
    free_baselines
        Whether a baseline is estimated apart in each stratum.
    opaque
        Whether it is unknown which column a parameter belongs to.
    """

    table: SurvivalTable
    expected: Array | None
    free_baselines: bool
    opaque: bool

    def correction(self, contrasts: Array) -> Correction:
        """For some contrasts. One that holds NaN has no robust error."""
        if self.expected is None:
            return Correction.none(len(contrasts))
        unknown = np.isnan(contrasts).any(axis=1)
        inflation, df = self.leverage.correction(np.nan_to_num(contrasts))
        return Correction(inflation=np.where(unknown, np.nan, inflation), df=np.where(unknown, np.nan, df))

    def level(self, contrasts: Array, prob: float) -> Level:
        """That of the intervals of some predictions, with a warning where its stretch is NaN."""
        if self.expected is None:
            return Level(prob, np.ones(len(contrasts)))
        correction = self.correction(contrasts)
        if np.isnan(correction.df).any():
            message = "a prediction that rests on a single cluster has no robust interval, so its limits are NaN"
            warn(message, ValidityWarning)
        return Level(prob, correction.stretch(prob), correction.df)

    @cached_property
    def leverage(self) -> Leverage:
        return leverage_of(self.table, self.table.rows, self.design, self._expected)

    # Contrasts.

    @cached_property
    def design(self) -> Array:
        """The contrasts of the fitted rows."""
        return self._contrasts(self.table.rows)

    def of_hazards(self, rows: Rows) -> Array:
        """Those of the hazards of any rows. A baseline that one cluster has to itself has no robust error."""
        if self.expected is None:
            return np.zeros((len(rows), 1))
        return np.where(self._has_one_cluster[self._baseline_of(rows), None], np.nan, self._contrasts(rows))

    def of_mean(self, rows: Rows) -> Array:
        """That (1, columns) of a curve that is averaged over some rows."""
        if self.expected is None:
            return np.zeros((1, 1))
        return np.average(self._contrasts(rows), axis=0, weights=rows.weight)[None]

    def of_ratios(self, rows: Rows, reference: Rows) -> Array:
        """Those of the ratios of two sets of hazards."""
        if self.expected is None:
            return np.zeros((len(rows), 1))
        return self._contrasts(rows) - self._contrasts(reference)

    def of_parameters(self, labels: list[str]) -> Array:
        """Those of the rows of a summary. One that belongs to no column, as a shape, rests on the hazard as a whole."""
        names = [*self.table.names, *self._side_columns]
        n_baselines = self.design.shape[1] - len(names)
        contrasts = np.tile(np.average(self.design, axis=0, weights=self._information), (len(labels), 1))
        if self.opaque:  # it may be any column's coefficient, so it gets the fewest degrees of freedom
            possible = np.vstack([contrasts[:1], np.eye(contrasts.shape[1])[n_baselines:]])
            contrasts[:] = possible[np.nan_to_num(self.correction(possible).df).argmin()]
        for contrast, label in zip(contrasts, labels, strict=True):
            column = column_named(label, names)
            if label == "Intercept":
                contrast[n_baselines:] = -self._centres[0]
            elif column is not None:
                contrast[:] = np.arange(len(contrast)) == n_baselines + column
        return contrasts

    def _contrasts(self, rows: Rows) -> Array:
        baseline = self._baseline_of(rows)
        n_baselines = len(self._centres)
        levels = np.eye(n_baselines)[baseline] if n_baselines <= _MOST_BASELINES else np.ones((len(rows), 1))
        return np.hstack([levels, self._columns(rows) - self._centres[baseline]])

    @cached_property
    def _side_columns(self) -> dict[str, int]:
        """The places, by name, of the columns that only other parameters than the linear predictor have."""
        return {name: j for j, name in enumerate(self.table.side_names) if name not in self.table.names}

    def _columns(self, rows: Rows) -> Array:
        if rows.side_x is None:
            return rows.x
        return np.hstack([rows.x, rows.side_x[:, list(self._side_columns.values())]])

    # The fitted rows.

    @cached_property
    def _expected(self) -> Array:
        assert self.expected is not None
        return np.abs(self.expected)  # least squares can expect fewer than none

    @cached_property
    def _information(self) -> Array:
        return _information(self.table.rows, self._expected)

    def _baseline_of(self, rows: Rows) -> Array:
        """A free baseline is estimated apart in each stratum, and in each period of episodes."""
        fitted = self.table.rows
        if not self.free_baselines:
            return np.zeros(len(rows), dtype=int)
        if fitted.period is None or rows.period is None:
            return rows.stratum
        return rows.stratum * (fitted.period.max() + 1) + rows.period

    @cached_property
    def _centres(self) -> Array:
        """The mean of the design (baselines, columns) under each baseline."""
        rows = self.table.rows
        baseline = self._baseline_of(rows)
        totals = np.bincount(baseline, self._information)
        sums = sum_by(baseline, self._information[:, None] * self._columns(rows), len(totals))
        return sums / np.maximum(totals, 1e-300)[:, None]

    @cached_property
    def _has_one_cluster(self) -> Array:
        table = self.table
        rows = table.rows
        baseline, cluster = np.divmod(
            np.unique(self._baseline_of(rows) * rows.n_clusters + rows.cluster), rows.n_clusters
        )
        return np.bincount(baseline, table.cluster_copies[cluster]) == 1


def leverage_of(table: SurvivalTable, rows: Rows, design: Array, expected: Array) -> Leverage:
    """That of the clusters on a `design` of some of a table's rows, in which a fit has `expected` so many events."""
    information = _information(rows, expected)
    return Leverage.of(
        design,
        information=information,
        variance=information * rows.weight / table.copies[rows.subject] * _events_at_once(table),
        residual=rows.weight * (rows.ended - expected),
        cluster=rows.cluster,
        copies=table.cluster_copies,
    )


def _information(rows: Rows, expected: Array) -> Array:
    """Midway between a row's events and those expected, which is steadier than either."""
    return rows.weight * (rows.ended + expected) / 2


def _events_at_once(table: SurvivalTable) -> float:
    """How many times the variance is multiplied by identical events within a cluster, which are no more than one."""
    ended = table.rows.take(table.rows.ended)
    keys = np.column_stack([ended.cluster, ended.last_seen, ended.x.sum(axis=1)])
    _, first, alike = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    together = np.bincount(alike.ravel(), ended.weight) ** 2 / table.cluster_copies[ended.cluster[first]]
    return float(together.sum() / (ended.weight**2 / table.copies[ended.subject]).sum())


def column_named(label: str, names: list[str]) -> int | None:
    """The column of a coefficient `x`, a point on its curve `x[3 vs 1]`, a shape's `log_scale:x` or a `beta[x]`."""
    outside_brackets, _, inside = label.removesuffix("]").rpartition("[")
    spellings = (label, outside_brackets, inside, label.partition(":")[2])
    return next((names.index(name) for name in spellings if name in names), None)
