"""Nelson-Aalen estimates, and Volf's test that strata share one hazard."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesgof import limits
from bayesgof.checks.result import Result
from bayesgof.core import envelopes
from bayesgof.core.estimators import life_table, time_grid
from bayesgof.core.rows import Array, sum_by
from bayesgof.core.uniformity import bridge_tail
from bayesgof.data.display import Shown
from bayesgof.data.grouping import group_rows
from bayesgof.data.table import SurvivalTable, build_table
from bayesgof.errors import FormulaError, NotApplicableError, ValidityWarning, warn
from bayesgof.inference.running import Resampling, Seed, stream
from bayesgof.plots import estimates, processes

MOST_TIMES = 300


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

    def plot(self, *, ax: Any = None) -> Array:
        """Each stratum's standardised process over simulated ones, with a simultaneous band."""
        return processes.resampled(self._panels, "Standardised residual", ax)


@dataclass(frozen=True, eq=False, repr=False)
class NelsonAalen(Shown):
    """The result of `nelson_aalen`: a `table` of `estimate`, `se` and both bands, by `stratum` and `time`."""

    table: pd.DataFrame
    prob: float

    def plot(self, *, ax: Any = None) -> Array:
        """A panel for each stratum."""
        return estimates.curves(
            {str(name): part for name, part in self.table.groupby("stratum", sort=False)},
            "Cumulative hazard",
            True,
            self.prob,
            ax,
        )

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        return "Nelson-Aalen estimate", [], self.table, []


def _grouped(
    formula: str, data: Any, by: Any, bins: int, cuts: Any, weights: Any, subject: Any
) -> tuple[SurvivalTable, Array, list[str]]:
    table = build_table(
        f"{formula} ~ 1" if isinstance(formula, str) and "~" not in formula else formula,
        data,
        weights=weights,
        subject=subject,
    )
    if table.names or len(table.strata) > 1 or table.rows.offset.any():
        raise FormulaError(
            "write the formula with ~ 1, and name the strata in by; to adjust for terms, use residual_bands on a fit"
        )
    if table.weighting == "sampling":
        raise NotApplicableError(
            "these variances cannot allow for sampling weights; use residual_bands on fit_cox with ~ 1"
        )
    if table.recurrent:
        warn(
            "these variances take a subject's repeated events for independent ones, and are too small if some subjects "
            "are more prone than others; fit_cox with ~ 1 and subject=, then residual_bands, allows for that",
            ValidityWarning,
        )
    return table, *group_rows(table, by, bins, cuts)


def homogeneity_test(
    formula: str,
    data: Any,
    by: Any,
    *,
    reference: str | None = None,
    bins: int = 4,
    cuts: Any = None,
    weights: Any = None,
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
        `"Surv(time, event) ~ 1"`.
    by, bins, cuts
        The strata, as in `residual_bands`.
    reference : str, optional
        The label of one stratum, or its value. The others are then compared with its hazard alone (Volf's two-sample
        variant) instead of the pooled one.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.homogeneity_test("Surv(time, status == 2) ~ 1", bg.datasets.load_lung(), "sex", random_seed=1).pvalue < 0.01
    True
    """
    options = Resampling.checked(n_resamples, random_seed, None, False)
    table, group, labels = _grouped(formula, data, by, bins, cuts, weights, subject)
    rows, pooled, size, n = table.rows, life_table(table.rows), len(labels), table.copies.sum()
    limits.enforce("event times x strata", len(pooled.times) * size, limits.ARRAY_CELLS // 10, "use fewer strata")
    counts = [life_table(rows.take(group == g), pooled.times) for g in range(size)]
    events, at_risk = (
        np.column_stack([one.events for one in counts]),
        np.column_stack([one.at_risk for one in counts]),
    )
    share = at_risk / pooled.at_risk[:, None]
    # Given the total, the events fall on the strata as a hypergeometric draw.
    spread = pooled.events * (pooled.at_risk - pooled.events) / np.maximum(pooled.at_risk - 1, 1)
    if reference is None:
        source, ratio, live = np.ones(size), share, np.ones(len(share))
    else:
        named = [label for label in labels if label.endswith(f" = {reference}")]
        source = np.array(labels) == limits.choice("reference", named[0] if len(named) == 1 else reference, labels)
        live = (at_risk @ source > 0) * 1.0
        ratio = at_risk / np.maximum(at_risk @ source, 1)[:, None] * live[:, None]
    expected = ratio * (events @ source)[:, None]
    events = events * live[:, None]

    grid = time_grid(pooled.times, MOST_TIMES)
    cell = np.searchsorted(grid, pooled.times)
    covariance = np.empty((len(grid), size, size))
    for g in range(size):  # of dN_g - ratio_g (source' dN), whose mean is zero
        mixed = (share * source)[:, [g]] * ratio + ratio[:, [g]] * share * source
        row = share * (np.arange(size) == g) - mixed + ratio[:, [g]] * ratio * (share @ source)[:, None]
        covariance[:, g] = sum_by(cell, row * (spread * live)[:, None], len(grid))
    variance = np.cumsum(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0.0), axis=0).T
    residual, kept = np.cumsum(sum_by(cell, events - expected, len(grid)), axis=0).T, variance[:, -1] > 1e-9
    if not kept.any():
        raise NotApplicableError("there is nothing to test: no event happens while two strata are at risk")
    names, variance, residual = (
        [label for label, keep in zip(labels, kept, strict=True) if keep],
        variance[kept],
        residual[kept],
    )
    damping, bridge_time = 1 / np.sqrt(n) / (1 + variance / n), variance / (n + variance)

    def statistics(paths: Array) -> Array:
        return np.stack(
            [np.abs(paths).max(axis=-1), (paths**2 * np.diff(bridge_time, prepend=0.0)).sum(axis=-1)], axis=-2
        )

    parts, shown = [], None
    for paths in envelopes.independent_increments(
        covariance[:, kept][:, :, kept], options.size, stream(options.seed, "homogeneity")
    ):
        parts.append(statistics(paths * damping))
        shown = paths[:50] * damping if shown is None else shown
    assert shown is not None
    observed, simulated = statistics(residual * damping), np.concatenate(parts)
    p, reach = envelopes.pvalues(observed, simulated), envelopes.critical_value(simulated[:, 0], 0.95)
    columns = {
        "observed": events.sum(axis=0)[kept],
        "expected": expected.sum(axis=0)[kept],
        "ks": observed[0],
        "p_ks": p[0],
        "cvm": observed[1],
        "p_cvm": p[1],
    }
    columns["mc_error"] = envelopes.monte_carlo_error(p, options.size).max(axis=0)
    columns["asymptotic_p_ks"] = np.array(
        [bridge_tail(ks, end) for ks, end in zip(observed[0], bridge_time[:, -1], strict=True)]
    )
    curves = {"stratum": np.repeat(names, len(grid)), "time": np.tile(grid, len(names)), "residual": residual.ravel()}
    curves |= {"variance": variance.ravel(), "standardised": (residual * damping).ravel()}
    panels = [
        processes.Panel(name, "Time", grid, (residual * damping)[g], shown[:, g], reach[g], p[0, g])
        for g, name in enumerate(names)
    ]
    notes = [
        f"{label} is the reference."
        if reference is not None and source[g]
        else f"{label} has nothing to test: it is never at risk beside another."
        for g, label in enumerate(labels)
        if not kept[g]
    ]
    return HomogeneityTest(
        "Homogeneity test",
        pd.DataFrame(columns, index=pd.Index(names, name="stratum")),
        float(envelopes.adjusted_pvalues(observed, simulated).min()),
        tuple(notes),
        options.size,
        options.seed,
        pd.DataFrame(curves),
        panels,
    )


def nelson_aalen(
    formula: str,
    data: Any,
    by: Any = None,
    *,
    prob: float = 0.95,
    bins: int = 4,
    cuts: Any = None,
    weights: Any = None,
    subject: Any = None,
) -> NelsonAalen:
    """The Nelson-Aalen cumulative hazard, with pointwise (log scale) and simultaneous (Hall-Wellner) bands.

    The parameters are those of `homogeneity_test`.
    """
    from scipy.optimize import brentq

    prob = limits.probability("prob", prob)
    table, group, labels = _grouped(formula, data, by, bins, cuts, weights, subject)
    parts = []
    for g, label in enumerate(labels):
        rows = table.rows.take(group == g)
        counts, n = (
            life_table(rows, np.union1d(0.0, rows.stop[rows.event])),
            table.copies[np.unique(rows.subject)].sum(),
        )
        estimate, variance = (np.cumsum(counts.hazard), np.cumsum(counts.hazard / np.maximum(counts.at_risk, 1)))
        factor = np.exp(ndtri((1 + prob) / 2) * np.sqrt(variance) / np.where(estimate > 0, estimate, 1.0))
        end = n * variance[-1] / (1 + n * variance[-1])
        level = (
            brentq(lambda level, end: bridge_tail(level, end) - (1 - prob), 0.1 * np.sqrt(end), 10.0, args=(end,))
            if end
            else 0.0
        )
        reach = level * (1 + n * variance) / np.sqrt(n)
        columns = {
            "stratum": label,
            "time": counts.times,
            "estimate": estimate,
            "se": np.sqrt(variance),
            "lower": estimate / factor,
            "upper": estimate * factor,
        }
        parts.append(
            pd.DataFrame(
                columns
                | {"simultaneous_lower": np.maximum(estimate - reach, 0.0), "simultaneous_upper": estimate + reach}
            )
        )
    return NelsonAalen(pd.concat(parts, ignore_index=True), prob)
