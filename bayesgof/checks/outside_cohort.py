"""The residual process of subjects whom the fit has not seen.

Their residual has two independent sources of noise: their own events, and the error of the fit. On the fitted rows the
second takes away from the first; here it adds to it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from bayesgof.checks.outlying_risks import outlying, refusal
from bayesgof.core.leverage import Correction, Leverage
from bayesgof.core.rows import Array, Rows, sum_by, sum_runs, whole_chunks
from bayesgof.data.columns import name_rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.model import Model
from bayesgof.predict.expected_events import ExpectedEvents
from bayesgof.predict.new_data import Weighting, new_cohort
from bayesgof.uncertainty.of_hazards import Uncertainty
from bayesgof.uncertainty.residual_process import Groups, Reference, ResidualProcess, normal_reference

_LEAST_DRAWS = 1000
_CHUNK_CELLS = 2_000_000
_FEW_EVENTS = 5  # in a group, whose residuals then say too little of their own spread


@dataclass(frozen=True, eq=False)
class OutsideCohort:
    """A `model` and the `table` of other subjects, within the times that the model covers."""

    model: Model
    table: SurvivalTable
    notes: list[str]

    @classmethod
    def of(cls, model: Model, newdata: Any, weighting: Weighting) -> OutsideCohort:
        table, notes = new_cohort(model, newdata, weighting)
        if model.table.takes_visits:
            table = table.with_visits()
        rows = table.rows
        if rows.frailty is not None and ((rows.frailty < 0) & (rows.start > 0)).any():
            raise NotApplicableError(
                "the frailty of a new group depends on its past, so its start/stop rows have no one expected count; "
                "fit cluster() in place of the frailty, which models the average rate"
            )
        covered = _within_support(model, rows)
        if not covered.ended.any():
            raise DataError("newdata has no event within the times that the fit covers; look at the unit of time")
        if n_lost := rows.ended.sum() - covered.ended.sum():
            notes.append(f"Follow-up outside the times that the fit covers is left out, with {n_lost:,} of the events.")
        cohort = cls(model, replace(table, rows=covered), notes)
        cohort._require_no_swamping()
        return cohort

    def _require_no_swamping(self) -> None:
        """Refuse rows with outlying risks if more events are expected of them than chance moves the others' count."""
        rows = self.table.rows
        fitted = self._scores_of(self.model.table)
        is_outlying = outlying(rows, self._scores, fitted) & (self._scores > fitted.max())
        if not is_outlying.any():
            return
        last = rows.last_seen.max(keepdims=True)
        own = rows.take(is_outlying)
        residuals = ExpectedEvents(self._uncertainty(last, _LEAST_DRAWS), rows, last).residuals(own)[:, 0]
        noise = np.sqrt((rows.weight**2 / self.table.copies[rows.subject]) @ rows.ended)
        if not (missing := -own.weight @ residuals) <= noise:
            harm = f"would swamp the bands, with {missing:.3g} more events expected than seen"
            raise refusal(self.table.frame.index, is_outlying, harm)

    def _uncertainty(self, times: Array, n_draws: int) -> Uncertainty:
        return self.model.estimate.uncertainty(
            self.table.frame, self.table.rows, times, most_draws=max(n_draws, _LEAST_DRAWS)
        )

    def risk_score(self) -> Array:
        """The log cumulative hazard at the fit's median event time, rounded so that equal rows are equal."""
        return self._scores

    @cached_property
    def _scores(self) -> Array:
        return self._scores_of(self.table)

    def _scores_of(self, table: SurvivalTable) -> Array:
        fitted = self.model.table.rows
        time = np.array([np.median(fitted.event_times) or fitted.end])
        uncertainty = self.model.estimate.uncertainty(table.frame, table.rows, time, most_draws=_LEAST_DRAWS)
        return np.log(np.maximum(uncertainty.accrued(uncertainty.point, table.rows, time)[0, :, 0], 1e-300)).round(9)

    def residual_process(self, asked: Groups, options: Resampling) -> ResidualProcess:
        """As `Model.residual_process`."""
        group, n_groups, grid = asked
        rows = self.table.rows
        uncertainty = self._uncertainty(grid, options.n_draws)
        groups = [ExpectedEvents(uncertainty, rows.take(group == g), grid) for g in range(n_groups)]
        values = np.hstack([one.values() for one in groups])
        expected = uncertainty.estimate(values).reshape(n_groups, -1)
        deviations = uncertainty.deviations(values)
        of_fit = deviations.T @ deviations
        observed = asked.observed(rows)
        variance = np.maximum.accumulate(np.maximum(expected, 0.0), axis=1)
        pooling = _pooling(observed.ravel(), variance.ravel(), np.diag(of_fit))
        if self._has_poisson_counts:
            of_counts = pooling * block_diag(*(np.minimum.outer(own, own) for own in variance))
            correction = Correction.none(n_groups)
        else:
            of_counts, correction = self._sandwich(groups, group, grid)
        parts = [(of_counts, correction), (pooling * of_fit, self._correction_of_fit(group, n_groups))]

        draws = uncertainty.draws_of(values, options.n_draws, stream(options.seed, "parameters"))
        return ResidualProcess(
            expected=expected,
            draws=draws.reshape(-1, *expected.shape),
            tested=observed - expected,
            reference=_student_reference(parts, options),
            notes=tuple(self.notes),
        )

    @property
    def _has_poisson_counts(self) -> bool:
        """Whether the variance of a residual is its expected number of events."""
        table = self.table
        has_steps = self.model.traits.step_times is not None or table.rows.has_brackets
        return not (table.robust or table.subdistribution or has_steps)

    def _correction_of_fit(self, group: Array, n_groups: int) -> Correction:
        """That of the fit's error in each group's expected events, if the fit had few or uneven clusters."""
        small_sample = self.model.estimate.small_sample
        rows = self.table.rows
        contrasts = sum_by(group, rows.weight[:, None] * small_sample.of_hazards(rows), n_groups)
        correction = small_sample.correction(contrasts)
        if (is_unknown := np.isnan(correction.df)[group]).any():
            raise NotApplicableError(
                f"the events expected of {name_rows(self.table.frame.index, is_unknown, 'row')} of newdata rest on one "
                "cluster of the fit, so their error is unknown; remove the term or stratum that only that cluster has"
            )
        return correction

    def _sandwich(self, groups: list[ExpectedEvents], group: Array, grid: Array) -> tuple[Array, Correction]:
        """The sum over clusters of the outer products of their residuals, laid out group by group, and its correction.

        Residuals are taken about each group's own level, or a misfit would pass for noise among a few clusters.
        """
        table = self.table
        level, correction = self._levels(groups, group, grid)
        size = len(groups) * len(grid)
        total = np.zeros((size, size))
        for which, first in whole_chunks(table.rows.cluster, _CHUNK_CELLS // size):
            rows = table.rows.take(which)
            residual = np.zeros((len(rows), len(groups), len(grid)))
            for g in np.unique(group[which]):
                own = group[which] == g
                seen = rows.ended[own, None] & (rows.last_seen[own, None] <= grid)
                residual[own, g] = seen - level[g] * (seen - groups[g].residuals(rows.take(own)))
            weight = rows.weight / np.sqrt(table.cluster_copies[rows.cluster])
            by_cluster = sum_runs(residual.reshape(len(rows), -1) * weight[:, None], first)
            total += by_cluster.T @ by_cluster
        return total, correction

    def _levels(self, groups: list[ExpectedEvents], group: Array, grid: Array) -> tuple[Array, Correction]:
        """Each group's observed over expected events, and the correction of a sandwich about that level.

        The level is one, and needs no correction, without clusters or sampling weights and in a group of few events.
        """
        table = self.table
        rows = table.rows
        n_groups = len(groups)
        if not table.robust:
            return np.ones(n_groups), Correction.none(n_groups)
        expected = rows.ended.astype(float)
        for g, one in enumerate(groups):
            expected[group == g] -= replace(one, grid=grid[-1:]).residuals(one.rows)[:, 0]
        copies = table.copies[rows.subject]
        n_events, observed, total = (
            np.bincount(group, values, n_groups)
            for values in (copies * rows.ended, rows.weight * rows.ended, rows.weight * expected)
        )
        is_centred = (n_events >= _FEW_EVENTS) & (total > 0)
        level = np.divide(observed, total, out=np.ones(n_groups), where=is_centred)

        expected *= level[group]
        information = rows.weight * (rows.ended + np.abs(expected)) / 2
        leverage = Leverage.of(
            design=np.eye(n_groups)[group],
            information=information,
            variance=information * rows.weight / copies,
            residual=rows.weight * (rows.ended - expected),
            cluster=rows.cluster,
            copies=table.cluster_copies,
        )
        correction = leverage.correction(np.diag(is_centred * 1.0))
        if (is_alone := np.isnan(correction.df)[group]).any():
            raise NotApplicableError(
                f"{name_rows(table.frame.index, is_alone, 'row')} of newdata are in strata of the bands that lie "
                "within one cluster, where a misfit cannot be told from that cluster's own chance; choose a by= that "
                "cuts across the clusters, or remove their column from newdata to test these very clusters"
            )
        return level, correction


def _student_reference(parts: list[tuple[Array, Correction]], options: Resampling) -> Reference:
    """That of a sum of independent processes, each with its estimated covariance and that one's correction by group.

    It has Student's tails, with Welch's degrees of freedom.
    """
    n_groups = len(parts[0][1].df)
    n_times = len(parts[0][0]) // n_groups
    covariance = np.zeros_like(parts[0][0])
    variance, unsteadiness = np.zeros((2, n_groups))
    for own, correction in parts:
        inflation = np.repeat(correction.inflation, n_times)
        corrected = own * np.outer(inflation, inflation)
        largest = np.diag(corrected).reshape(n_groups, -1).max(axis=1)
        covariance += corrected
        variance += largest
        unsteadiness += largest**2 / correction.df

    suprema, scale = normal_reference(covariance, n_groups, options, stream(options.seed, "envelope"))
    is_estimated = unsteadiness > 0
    df = variance[is_estimated] ** 2 / unsteadiness[is_estimated]
    chance = stream(options.seed, "scale").random((len(suprema), 1))
    suprema[:, is_estimated] *= np.sqrt(df / chdtri(df, chance))
    return Reference(suprema, scale)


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
    if (origin <= rows.start).all():
        return rows
    if (too_early := rows.outcome.bracketed & (rows.outcome.lower < origin)).any():
        raise NotApplicableError(
            f"the fit knows no hazard before time {origin.max():g}, when {too_early.sum():,} intervals in newdata "
            "are open already; keep those who are seen free of the event after that, with that visit as their entry"
        )
    exact = rows.outcome.exact_part.after(origin)
    upper = np.where(rows.outcome.bracketed, rows.last_seen, exact.stop) if rows.has_brackets else None
    return rows.with_outcome(replace(exact, ended=exact.event | rows.outcome.bracketed, upper=upper))
