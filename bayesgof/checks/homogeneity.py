"""Volf's test that strata share one hazard.

A stratum's residual is its observed events less those that the hazard of a *source* predicts for it. The source is
all strata pooled, or one reference stratum.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.nelson_aalen import table_without_terms
from bayesgof.checks.result import Result
from bayesgof.core import envelopes
from bayesgof.core.life_tables import life_table, time_grid
from bayesgof.core.rows import Array, Rows, sum_by
from bayesgof.core.uniformity import bridge_tail
from bayesgof.data.grouping import group_rows
from bayesgof.errors import NotApplicableError
from bayesgof.figures import processes
from bayesgof.inference.running import Resampling, Seed, stream

MOST_TIMES = 300
_PATHS_SHOWN = 50
_KS = 0  # the places of the two statistics in `_Processes.statistics`
_CVM = 1


@dataclass(frozen=True, eq=False, repr=False)
class HomogeneityTest(Result):
    """The result of `homogeneity_test`.

    Attributes
    ----------
    table : DataFrame
        By stratum: `observed` and `expected` events, `ks` and `cvm` with their simulated p-values and `mc_error`,
        and `asymptotic_p_ks` from the truncated Brownian bridge.
    curves : DataFrame
        By `stratum` and `time`: the `residual`, its `variance`, and the `standardised` process that is tested.
    """

    curves: pd.DataFrame
    _panels: list[processes.Panel]

    _alternative = "a difference between the groups"

    @shared_arguments
    def plot(self, *, ax: Any = None) -> Array:
        """Draw each stratum's standardised process over simulated ones, with a simultaneous band.

        Parameters
        ----------
        $ax

        Returns
        -------
        array of Axes
            One panel for each stratum that was tested.

        Examples
        --------
        >>> import bayesgof as bg
        >>> lung = bg.datasets.load_lung()
        >>> axes = bg.homogeneity_test("Surv(time, status == 2) ~ 1", lung, "sex", random_seed=1).plot()
        >>> len(axes)
        2
        """
        return processes.resampled(self._panels, "Standardised residual", ax)


class _Counts(NamedTuple):
    """Weighted counts at the distinct event `times`.

    `events` and `at_risk` are (times, strata). `pooled_events` and `pooled_at_risk` are their totals, (times,).
    """

    times: Array
    events: Array
    at_risk: Array
    pooled_events: Array
    pooled_at_risk: Array


class _Source(NamedTuple):
    """The strata whose hazard the others are compared with.

    Attributes
    ----------
    member : (strata,) array
        One for the strata of the source, and zero for the rest.
    present : (times,) array
        One while somebody in the source is at risk. At other times nothing can be compared.
    ratio : (times, strata) array
        Each stratum's number at risk over the source's, which is its expected events for each event of the source.
    """

    member: Array
    present: Array
    ratio: Array


@dataclass(frozen=True)
class _Processes:
    """The residual processes of the strata that can be tested.

    Attributes
    ----------
    labels, left_out : list of str
        The names of these strata, and of the others.
    times : (times,) array
        The grid on which the processes are read.
    observed, expected : (strata,) array
        The total events.
    residual, variance : (strata, times) array
        Observed less expected events so far, R, and the variance of that, V.
    covariance : (times, strata, strata) array
        The covariance of the residuals' increments.
    scale : (strata, times) array
        The factor `1 / sqrt(n) / (1 + V / n)`, which turns R into a Brownian bridge in the limit.
    bridge_time : (strata, times) array
        That bridge's own time, `V / (n + V)`.
    """

    labels: list[str]
    left_out: list[str]
    times: Array
    observed: Array
    expected: Array
    residual: Array
    variance: Array
    covariance: Array
    scale: Array
    bridge_time: Array

    @property
    def standardised(self) -> Array:
        """The processes that are tested, (strata, times)."""
        return self.residual * self.scale

    def statistics(self, paths: Array) -> Array:
        """The two statistics (..., 2, strata) of standardised `paths` (..., strata, times)."""
        kolmogorov_smirnov = np.abs(paths).max(axis=-1)
        cramer_von_mises = (paths**2 * np.diff(self.bridge_time, prepend=0.0)).sum(axis=-1)
        return np.stack([kolmogorov_smirnov, cramer_von_mises], axis=-2)


@shared_arguments
def homogeneity_test(
    formula: str,
    data: Any,
    by: Any,
    *,
    reference: str | None = None,
    bins: int = 4,
    cuts: Any = None,
    weights: Any = None,
    counts: Any = None,
    subject: Any = None,
    n_resamples: int = 2000,
    random_seed: Seed = None,
) -> HomogeneityTest:
    """Test whether strata share one hazard, from each one's Nelson-Aalen residual process.

    The process is `R(t) / sqrt(n) / (1 + V(t) / n)`, for observed minus expected events R with variance V. Unlike
    the log-rank test, it sees hazards that cross. Past 300 distinct event times, it is read at 300 of their quantiles.

    Parameters
    ----------
    formula : str
        A response with no terms, such as `"Surv(time, event) ~ 1"`.
    $data
    by : str, list of str or array
        The strata: a column, an expression such as `"age < 60"`, several of these, or one label for each row. They
        must not depend on the outcome.
    reference : str, optional
        The label of one stratum, or its value. The others are then compared with its hazard alone (Volf's two-sample
        variant) instead of the pooled one.
    $bins
    $cuts
    weights : None
        Sampling weights are not supported, and to give them is an error.
    $counts
    $subject
    $n_resamples
    $random_seed

    Returns
    -------
    HomogeneityTest
        The overall `pvalue`, a `table` by stratum, the residual `curves` and a `plot()`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.homogeneity_test("Surv(time, status == 2) ~ 1", bg.datasets.load_lung(), "sex", random_seed=1).pvalue < 0.01
    True
    """
    options = Resampling.checked(n_resamples, random_seed, None, False)
    table = table_without_terms(formula, data, weights=weights, counts=counts, subject=subject)
    stratum, labels = group_rows(table, by, bins, cuts)
    totals = _count(table.rows, stratum, len(labels))
    if reference is None:
        source = _pooled_source(totals)
    else:
        reference = _reference_label(reference, labels)
        source = _reference_source(totals, np.array(labels) == reference)

    tested = _residual_processes(totals, source, labels, table.copies.sum())
    observed = tested.statistics(tested.standardised)
    simulated, paths = _simulate(tested, options)
    pvalues = envelopes.pvalues(observed, simulated)
    return HomogeneityTest(
        _title="Homogeneity test",
        table=_table(tested, observed, pvalues, options.size),
        pvalue=float(envelopes.adjusted_pvalues(observed, simulated).min()),
        notes=tuple(_why_untested(label, reference) for label in tested.left_out),
        n_resamples=options.size,
        random_seed=options.seed,
        curves=_curves(tested),
        _panels=_panels(tested, paths, simulated, pvalues, table.time_name),
    )


def _count(rows: Rows, stratum: Array, n_strata: int) -> _Counts:
    pooled = life_table(rows)
    limits.enforce("event times x strata", len(pooled.times) * n_strata, limits.ARRAY_CELLS // 10, "use fewer strata")
    tables = [life_table(rows.take(stratum == g), pooled.times) for g in range(n_strata)]
    return _Counts(
        times=pooled.times,
        events=np.column_stack([table.events for table in tables]),
        at_risk=np.column_stack([table.at_risk for table in tables]),
        pooled_events=pooled.events,
        pooled_at_risk=pooled.at_risk,
    )


def _reference_label(reference: Any, labels: list[str]) -> str:
    """The label of the stratum that the user named by its label, such as "sex = 1", or by its value alone."""
    by_value = [label for label in labels if label.endswith(f" = {reference}")]
    if len(by_value) == 1:
        return by_value[0]
    return limits.choice("reference", reference, labels)


def _pooled_source(counts: _Counts) -> _Source:
    n_times, n_strata = counts.at_risk.shape
    ratio = counts.at_risk / counts.pooled_at_risk[:, None]
    return _Source(member=np.ones(n_strata), present=np.ones(n_times), ratio=ratio)


def _reference_source(counts: _Counts, is_reference: Array) -> _Source:
    member = is_reference.astype(float)
    at_risk = counts.at_risk @ member
    present = (at_risk > 0).astype(float)
    ratio = counts.at_risk / np.maximum(at_risk, 1)[:, None] * present[:, None]
    return _Source(member=member, present=present, ratio=ratio)


def _residual_processes(counts: _Counts, source: _Source, labels: list[str], n_subjects: float) -> _Processes:
    """Accumulate the residuals on a grid of times, and leave out the strata whose residuals cannot vary."""
    observed = counts.events * source.present[:, None]
    expected = source.ratio * (counts.events @ source.member)[:, None]

    grid = time_grid(counts.times, MOST_TIMES)
    cell = np.searchsorted(grid, counts.times)
    residual = np.cumsum(sum_by(cell, observed - expected, len(grid)), axis=0).T
    covariance = _increment_covariance(counts, source, cell, len(grid))
    variance_increments = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0.0)
    variance = np.cumsum(variance_increments, axis=0).T

    testable = variance[:, -1] > 1e-9
    if not testable.any():
        raise NotApplicableError("there is nothing to test: no event happens while two strata are at risk")
    variance = variance[testable]
    return _Processes(
        labels=[labels[g] for g in np.flatnonzero(testable)],
        left_out=[labels[g] for g in np.flatnonzero(~testable)],
        times=grid,
        observed=observed.sum(axis=0)[testable],
        expected=expected.sum(axis=0)[testable],
        residual=residual[testable],
        variance=variance,
        covariance=covariance[:, testable][:, :, testable],
        scale=1 / np.sqrt(n_subjects) / (1 + variance / n_subjects),
        bridge_time=variance / (n_subjects + variance),
    )


def _increment_covariance(counts: _Counts, source: _Source, cell: Array, n_cells: int) -> Array:
    """The covariance (cells, strata, strata) of the residuals' increments, summed over the event times of each `cell`.

    Given that d of the Y at risk fail at a time, they fall on the strata as a hypergeometric draw. Stratum g's
    increment is its events less `r_g` times the source's, for the ratios r. With `p_g` for its share of those at risk
    and `m_g` for its membership of the source, the covariance of strata g and h is

        d (Y - d) / (Y - 1) * (p_g [g = h] - p_g m_g r_h - r_g p_h m_h + r_g r_h sum(p m)).
    """
    events = counts.pooled_events
    at_risk = counts.pooled_at_risk
    hypergeometric = events * (at_risk - events) / np.maximum(at_risk - 1, 1) * source.present
    share = counts.at_risk / at_risk[:, None]
    share_in_source = share * source.member
    share_of_source = share @ source.member

    n_strata = len(source.member)
    covariance = np.empty((n_cells, n_strata, n_strata))
    for g in range(n_strata):
        # Each of these terms is (times, strata), with a column for each h.
        own_ratio = source.ratio[:, [g]]
        of_observed = share * (np.arange(n_strata) == g)
        cross = share_in_source[:, [g]] * source.ratio + own_ratio * share_in_source
        of_expected = own_ratio * source.ratio * share_of_source[:, None]
        by_time = (of_observed - cross + of_expected) * hypergeometric[:, None]
        covariance[:, g] = sum_by(cell, by_time, n_cells)
    return covariance


def _simulate(tested: _Processes, options: Resampling) -> tuple[Array, Array]:
    """The statistics (resamples, 2, strata) of normal processes, and a few paths (paths, strata, times) to draw."""
    rng = stream(options.seed, "homogeneity")
    statistics = []
    shown = None
    for residuals in envelopes.independent_increments(tested.covariance, options.size, rng):
        statistics.append(tested.statistics(residuals * tested.scale))
        if shown is None:
            shown = residuals[:_PATHS_SHOWN] * tested.scale
    assert shown is not None
    return np.concatenate(statistics), shown


def _table(tested: _Processes, statistics: Array, pvalues: Array, n_resamples: int) -> pd.DataFrame:
    """The result's table, from the `statistics` and their `pvalues`, both (2, strata)."""
    bridge_ends = tested.bridge_time[:, -1]
    asymptotic = [bridge_tail(ks, end) for ks, end in zip(statistics[_KS], bridge_ends, strict=True)]
    columns = {
        "observed": tested.observed,
        "expected": tested.expected,
        "ks": statistics[_KS],
        "p_ks": pvalues[_KS],
        "cvm": statistics[_CVM],
        "p_cvm": pvalues[_CVM],
        "mc_error": envelopes.monte_carlo_error(pvalues, n_resamples).max(axis=0),
        "asymptotic_p_ks": np.array(asymptotic),
    }
    return pd.DataFrame(columns, index=pd.Index(tested.labels, name="stratum"))


def _curves(tested: _Processes) -> pd.DataFrame:
    columns = {
        "stratum": np.repeat(tested.labels, len(tested.times)),
        "time": np.tile(tested.times, len(tested.labels)),
        "residual": tested.residual.ravel(),
        "variance": tested.variance.ravel(),
        "standardised": tested.standardised.ravel(),
    }
    return pd.DataFrame(columns)


def _panels(tested: _Processes, paths: Array, simulated: Array, pvalues: Array, time: str) -> list[processes.Panel]:
    standardised = tested.standardised
    half_widths = envelopes.critical_value(simulated[:, _KS], 0.95)
    return [
        processes.Panel(label, time, tested.times, standardised[g], paths[:, g], half_widths[g], pvalues[_KS, g])
        for g, label in enumerate(tested.labels)
    ]


def _why_untested(label: str, reference: str | None) -> str:
    if label == reference:
        return f"{label} is the reference."
    return f"{label} has nothing to test: it is never at risk beside another."
