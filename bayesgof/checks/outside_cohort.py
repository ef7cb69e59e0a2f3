"""The residual process of subjects whom the fit has not seen.

Their residual has two independent sources of noise: their own events, and the error of the fit. On the fitted rows the
second takes away from the first; here it adds to it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayesgof.core.envelopes import normal_draws
from bayesgof.core.rows import Array, Rows, sum_runs, whole_chunks
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.effects.expected import ExpectedEvents
from bayesgof.models.effects.law import Law, law_of
from bayesgof.models.new_data import new_cohort
from bayesgof.models.protocol import Model
from bayesgof.models.uncertainty.residual_process import ResidualProcess, normal_reference, observed_events

_LEAST_DRAWS = 1000
_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class OutsideCohort:
    """A `model` and the `table` of other subjects, within the times that the model covers."""

    model: Model
    table: SurvivalTable
    notes: list[str]

    @classmethod
    def of(cls, model: Model, newdata: Any, weights: Any) -> OutsideCohort:
        table, notes = new_cohort(model, newdata, weights)
        rows = table.rows
        if rows.frailty is not None and ((rows.frailty < 0) & (rows.start > 0)).any():
            raise NotApplicableError(
                "the frailty of a new group depends on its past, so its start/stop rows have no one expected count; "
                "fit cluster() in place of the frailty, which models the average rate"
            )
        covered = _within_support(model, rows)
        if not covered.event.any():
            raise DataError("newdata has no event within the times that the fit covers; look at the unit of time")
        if n_lost := rows.event.sum() - covered.event.sum():
            notes.append(f"Follow-up outside the times that the fit covers is left out, with {n_lost:,} of the events.")
        return cls(model, replace(table, rows=covered), notes)

    def _law(self, times: Array, n_draws: int) -> Law:
        return law_of(self.model, self.table.frame, self.table.rows, times, most_draws=max(n_draws, _LEAST_DRAWS))

    def risk_score(self) -> Array:
        """The log cumulative hazard at the fit's median event time, rounded so that equal rows are equal."""
        fitted = self.model.table.rows
        time = np.array([np.median(fitted.stop[fitted.event]) or fitted.stop.max()])
        law = self._law(time, _LEAST_DRAWS)
        return np.log(np.maximum(law.accrued(law.point, self.table.rows, time)[0, :, 0], 1e-300)).round(9)

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        """`group` holds a code for each row."""
        rows = self.table.rows
        law = self._law(grid, options.n_draws)
        groups = [ExpectedEvents(law, rows.take(group == g), grid) for g in range(n_groups)]
        values = np.hstack([one.values() for one in groups])
        expected = law.estimate(values).reshape(n_groups, -1)
        deviations = law.deviations(values)
        of_fit = deviations.T @ deviations
        observed = observed_events(rows, group, n_groups, grid)
        variance = np.maximum.accumulate(np.maximum(expected, 0.0), axis=1)
        pooling = _pooling(observed.ravel(), variance.ravel(), np.diag(of_fit))
        if self._has_poisson_counts:
            covariance = pooling * (of_fit + block_diag(*(np.minimum.outer(own, own) for own in variance)))
        else:
            covariance = pooling * of_fit + self._sandwich(groups, group, grid)

        if self.model.posterior is None:
            draws = values[0] + normal_draws(of_fit, options.n_draws, stream(options.seed, "parameters"))
        else:
            draws = values[1:][thinned(len(values) - 1, options.n_draws)]
        return ResidualProcess(
            expected=expected,
            draws=draws.reshape(-1, *expected.shape),
            tested=observed - expected,
            reference=normal_reference(covariance, n_groups, options, stream(options.seed, "envelope")),
        )

    @property
    def _has_poisson_counts(self) -> bool:
        """Whether the variance of a residual is its expected number of events."""
        traits = self.model.traits
        return not (self.table.robust or traits.subdistribution or traits.step_times is not None)

    def _sandwich(self, groups: list[ExpectedEvents], group: Array, grid: Array) -> Array:
        """The sum over clusters of the outer products of their residuals, laid out group by group."""
        table = self.table
        size = len(groups) * len(grid)
        total = np.zeros((size, size))
        for which, first in whole_chunks(table.rows.cluster, _CHUNK_CELLS // size):
            rows = table.rows.take(which)
            residual = np.zeros((len(rows), len(groups), len(grid)))
            for g in np.unique(group[which]):
                own = group[which] == g
                residual[own, g] = groups[g].residuals(rows.take(own))
            weight = rows.weight / np.sqrt(table.cluster_copies[rows.cluster])
            by_cluster = sum_runs(residual.reshape(len(rows), -1) * weight[:, None], first)
            total += by_cluster.T @ by_cluster
        return total


def _pooling(observed: Array, expected: Array, of_fit: Array) -> Array:
    """Factors (k, k) that take covariances at the expected counts to those at the best guess from both cohorts.

    A fit that expects too few events by chance also understates their variance, and would raise false alarms.
    """
    informed = expected > 0
    share_of_new = of_fit[informed] / (of_fit + expected)[informed]
    ratio = np.ones(len(expected))
    ratio[informed] += share_of_new * (observed[informed] / expected[informed] - 1)
    return np.sqrt(np.outer(ratio, ratio))


def _within_support(model: Model, rows: Rows) -> Rows:
    """The rows from their strata's origins to their horizons."""
    support = model.support
    rows = rows.until(support.horizon[rows.stratum])
    origin = np.maximum(support.origin[rows.stratum], support.guessed_until)
    if not (origin > rows.start).any():
        return rows
    reaches = rows.stop > origin
    start = np.maximum(rows.start, origin)
    return replace(rows, start=start, stop=np.maximum(rows.stop, start), event=rows.event & reaches, has_entry=True)
