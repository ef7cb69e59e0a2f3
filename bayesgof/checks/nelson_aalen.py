"""Nelson-Aalen estimates of the cumulative hazard by stratum, with pointwise and simultaneous bands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.core import envelopes
from bayesgof.core.leverage import Correction
from bayesgof.core.life_tables import LifeTable, life_table, robust_covariance, robust_variance, step_at, time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.core.uniformity import bridge_tail
from bayesgof.data.display import Shown
from bayesgof.data.grouping import group_rows
from bayesgof.data.table import SurvivalTable, build_table
from bayesgof.errors import FormulaError, NotApplicableError
from bayesgof.figures import estimates
from bayesgof.inference.running import stream
from bayesgof.uncertainty.small_samples import leverage_of

_BAND_TIMES = 300
_BAND_PATHS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class NelsonAalen(Shown):
    """The result of `nelson_aalen`.

    Attributes
    ----------
    table : DataFrame
        By `stratum` and `time`: the `estimate`, its `se`, the pointwise band from `lower` to `upper`, and the
        simultaneous one from `simultaneous_lower` to `simultaneous_upper`.
    prob : float
        The probability of both bands.
    """

    table: pd.DataFrame
    prob: float
    _time_name: str

    @shared_arguments
    def plot(self, *, ax: Any = None) -> Array:
        """Draw each stratum's cumulative hazard with its bands.

        Parameters
        ----------
        $ax

        Returns
        -------
        array of Axes
            One panel for each stratum.

        Examples
        --------
        >>> import bayesgof as bg
        >>> axes = bg.nelson_aalen("Surv(time, status == 2) ~ 1", bg.datasets.load_lung(), "sex").plot()
        >>> len(axes)
        2
        """
        curves = {str(name): curve for name, curve in self.table.groupby("stratum", sort=False)}
        return estimates.curves(curves, "Cumulative hazard", True, self.prob, self._time_name, ax)

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        return "Nelson-Aalen estimate", [], self.table, []


@shared_arguments
def nelson_aalen(
    formula: str,
    data: Any,
    by: Any = None,
    *,
    prob: float = 0.95,
    bins: int = 4,
    cuts: Any = None,
    weights: Any = None,
    counts: Any = None,
    subject: Any = None,
    robust: bool = False,
) -> NelsonAalen:
    """Estimate the cumulative hazard without a model, by Nelson and Aalen's method.

    The pointwise band is made on the log scale, and the simultaneous band is Hall and Wellner's. With recurrent events
    the estimate is their mean count. Then, and with sampling weights or clusters, the errors and both bands are robust.

    Parameters
    ----------
    formula : str
        A response with no terms, such as `"Surv(time, event) ~ 1"`, or with only `cluster(g)`.
    $data
    by : str, list of str or array, optional
        The strata: a column, an expression such as `"age < 60"`, several of these, or one label for each row. By
        default all rows are taken together.
    $prob
    $bins
    $cuts
    $weights
    $counts
    $subject
    robust : bool
        Whether the errors are to be robust, with each subject as a cluster.

    Returns
    -------
    NelsonAalen
        A `table` of the estimate and its bands at each stratum's event times, and a `plot()`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> data = {"time": [1, 2, 3, 4], "event": [1, 0, 1, 0]}
    >>> bg.nelson_aalen("Surv(time, event) ~ 1", data).table["estimate"].tolist()
    [0.0, 0.25, 0.75]
    """
    prob = limits.probability("prob", prob)
    table = _table(formula, data, weights=weights, counts=counts, subject=subject, robust=robust)
    if table.parsed.frailty:
        raise NotApplicableError("an estimate without a model has no frailty; write cluster(g) for (1 | g)")
    stratum, labels = group_rows(table, by, bins, cuts)
    curves = [_curve(label, table, table.rows.take(stratum == g), prob) for g, label in enumerate(labels)]
    return NelsonAalen(table=pd.concat(curves, ignore_index=True), prob=prob, _time_name=table.time_name)


def _table(formula: str, data: Any, **options: Any) -> SurvivalTable:
    """The table of a formula such as `Surv(time, event) ~ 1`."""
    if isinstance(formula, str) and "~" not in formula:
        formula = f"{formula} ~ 1"
    table = build_table(formula, data, **options)
    table.require_exact_times(
        "Nelson and Aalen's estimate",
        "fit a model, and use plot_survival for Turnbull's or residual_bands to compare groups",
    )
    if table.names or len(table.strata) > 1 or table.rows.offset.any():
        raise FormulaError(
            "write the formula with ~ 1, and name the strata in by; to adjust for terms, use residual_bands on a fit"
        )
    return table


def table_without_terms(formula: str, data: Any, *, weights: Any, counts: Any, subject: Any) -> SurvivalTable:
    """The table of a formula such as `Surv(time, event) ~ 1`, for variances that take all events for independent."""
    if weights is not None:
        raise NotApplicableError(
            "these variances cannot allow for sampling weights; use residual_bands on fit_cox with ~ 1, "
            "or pass counts= if each row stands for so many alike"
        )
    table = _table(formula, data, counts=counts, subject=subject)
    if table.parsed.grouping_columns:
        raise NotApplicableError("these variances cannot allow for groups; use residual_bands on fit_cox")
    if table.recurrent:
        raise NotApplicableError(
            "these variances cannot allow for a subject's repeated events; "
            "use residual_bands on fit_cox with ~ 1 and subject="
        )
    return table


def pointwise(table: SurvivalTable, rows: Rows, prob: float) -> tuple[LifeTable, pd.DataFrame]:
    """For some of a table's rows, their life table, and the estimate with its error and limits at each of its times."""
    counts = life_table(rows, np.union1d(0.0, rows.stop[rows.event]))
    # With d events among Y at risk, the estimate is the sum of d / Y, and its plain variance is the sum of d / Y^2.
    estimate = np.cumsum(counts.hazard)
    if table.robust:
        plain_se = np.sqrt(robust_variance(rows, counts, table.cluster_copies))
    else:
        plain_se = np.sqrt(np.cumsum(counts.hazard / np.maximum(counts.at_risk, 1)))
    correction = correction_for(table, rows, counts)
    se = plain_se * correction.inflation
    # The standard error of the log of the estimate is se / estimate.
    factor = np.exp(correction.critical(prob) * se / np.where(estimate > 0, estimate, 1.0))
    columns = {"estimate": estimate, "se": se, "lower": estimate / factor, "upper": estimate * factor}
    if table.robust:
        columns["sandwich_se"] = plain_se
    return counts, pd.DataFrame({"time": counts.times} | columns)


def correction_for(table: SurvivalTable, rows: Rows, counts: LifeTable) -> Correction:
    """That of the robust errors of some rows' estimate, for few or uneven clusters."""
    if not (table.robust and rows.event.any()):
        return Correction.none(1)
    at_exit, at_entry = (step_at(counts.times, np.cumsum(counts.hazard), times) for times in (rows.stop, rows.start))
    expected = at_exit - at_entry * rows.has_entry
    return leverage_of(table, rows, np.ones((len(rows), 1)), expected).correction(np.ones((1, 1)))


def _curve(label: str, table: SurvivalTable, rows: Rows, prob: float) -> pd.DataFrame:
    """One stratum's part of the result, at time zero and at its event times."""
    if table.robust and len(np.unique(rows.cluster)) < 2 and table.cluster_copies[rows.cluster[0]] < 2:
        raise NotApplicableError(
            f"{label} lies in one cluster, so it has no robust error; join it with another stratum, or leave it out"
        )
    counts, curve = pointwise(table, rows, prob)
    n_subjects = table.copies[np.unique(rows.subject)].sum()
    variance = curve.get("sandwich_se", curve["se"]).to_numpy() ** 2
    if table.robust:
        places = time_grid(np.arange(len(curve)), _BAND_TIMES)
        covariance = robust_covariance(rows, counts, table.cluster_copies, places)
        half_width = _simulated_half_width(variance, covariance, places, n_subjects, prob)
        half_width *= correction_for(table, rows, counts).stretch(prob)
    else:
        half_width = _hall_wellner_half_width(variance, n_subjects, prob)
    curve.insert(0, "stratum", label)
    return curve.assign(
        simultaneous_lower=np.maximum(curve["estimate"] - half_width, 0.0),
        simultaneous_upper=curve["estimate"] + half_width,
    )


def _simulated_half_width(variance: Array, covariance: Array, places: Array, n_subjects: float, prob: float) -> Array:
    """The half-width (times,) of a band of Hall and Wellner's shape, when the estimate's rises are not independent.

    Its level comes from normal paths with the `covariance` that the estimate has at some `places`. They only compute
    an integral, so they are the same in every call.
    """
    shape = 1 + n_subjects * variance
    suprema = envelopes.normal_suprema(covariance, 1, _BAND_PATHS, stream(0, "band"), shape[places])
    return np.quantile(suprema, prob) * shape


def _hall_wellner_half_width(variance: Array, n_subjects: float, prob: float) -> Array:
    """The half-width (times,) of the simultaneous band.

    For n subjects and variance V, the estimate's error times `sqrt(n) / (1 + n V)` tends to a Brownian bridge at time
    `n V / (1 + n V)`. The band is the level that this bridge stays within, scaled back.
    """
    from scipy.optimize import brentq

    bridge_end = n_subjects * variance[-1] / (1 + n_subjects * variance[-1])

    def excess_tail(level: float) -> float:
        return bridge_tail(level, bridge_end) - (1 - prob)

    level = brentq(excess_tail, 0.1 * np.sqrt(bridge_end), 10.0) if bridge_end else 0.0
    return level * (1 + n_subjects * variance) / np.sqrt(n_subjects)
