"""Grambsch and Therneau's score test of proportional hazards.

The alternative lets each coefficient drift as `beta + slope * g(t)`, where g is a transform of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.result import Result
from bayesgof.checks.terms import chosen, constant_columns
from bayesgof.core.life_tables import life_table, step_at
from bayesgof.core.rows import Array, Rows
from bayesgof.core.smooth import smooth
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.figures import scatter, style
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.newton import invert
from bayesgof.proportional.partial_fit import PartialFit

TRANSFORMS = ("km", "rank", "identity", "log")


@dataclass(frozen=True, eq=False, repr=False)
class SchoenfeldTest(Result):
    """The result of `schoenfeld_test`.

    Attributes
    ----------
    table : DataFrame
        By term: the chi-square `statistic`, its degrees of freedom `df` and its `pvalue`.
    statistic : float
        The global statistic, from which the overall `pvalue` comes.
    df : int
        The degrees of freedom of the global statistic.
    """

    statistic: float
    df: int
    _model: PartialFit
    _transformed_times: Array

    @shared_arguments
    def plot(self, terms: Sequence[str] | str | None = None, *, ax: Any = None) -> Array:
        """Draw the scaled Schoenfeld residuals and their smooth, which estimates beta(t).

        Parameters
        ----------
        terms : str or list of str, optional
            The design columns to draw, by default all. The name of a factor or spline picks all its columns.
        $ax

        Returns
        -------
        ndarray of Axes
            One for each design column.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
        >>> [ax.get_title() for ax in bg.schoenfeld_test(fit).plot()]
        ['age', 'sex']
        """
        model = self._model
        state = model.state
        ended = state.rows.take(state.sets.ended)
        # R's scaling counts events without their sampling weights, so the plot puts the mean weight back.
        residuals = model.coef + (scaled_residuals(model) - model.coef) * np.mean(ended.weight / _counts(ended))
        weight = ended.weight / state.sets.n_listed
        units = model.table.independent_units(state.sets.ended, weight)
        ticks = _time_ticks(ended.stop, self._transformed_times)
        clouds = []
        columns, _ = constant_columns(model)
        for name in chosen(terms, [model.names[j] for j in columns]):
            j = model.names.index(name)
            cloud = scatter.Cloud(
                title=name,
                axes=(model.table.time_name, "Coefficient"),
                x=self._transformed_times,
                y=residuals[:, j],
                reference=model.coef[j],
                smooth=smooth(self._transformed_times, residuals[:, j], weight, *units),
                ticks=ticks,
            )
            clouds.append(cloud)
        return scatter.clouds(clouds, "Constant coefficient", ax)


def _time_ticks(times: Array, transformed: Array) -> tuple[Array, list[str]]:
    """The places on the transformed axis of some round times, and those times."""
    distinct, first = np.unique(times, return_index=True)
    ticks = style.round_ticks(distinct, transformed[first])
    return np.interp(ticks, distinct, transformed[first]), style.tick_labels(ticks)


@shared_arguments
def schoenfeld_test(fit: Fit, *, transform: str = "km", robust: bool = False) -> SchoenfeldTest:
    """Test for a trend of each term's coefficients in time.

    This is the exact score test, as R's `cox.zph` in survival 3. A Bayesian fit is tested at its posterior mean, with
    the efficient score.

    Parameters
    ----------
    $fit
    transform : {"km", "rank", "identity", "log"}
        The scale of time on which the trend is linear. `"km"` is one minus the Kaplan-Meier curve.
    robust : bool
        Whether to use the sandwich variance of the score even if the fit is not robust. Fits with clusters, sampling
        weights or recurrent events always use it, and so do Fine-Gray fits.

    Returns
    -------
    SchoenfeldTest
        A chi-square test for each term, and a global one.

    References
    ----------
    Grambsch and Therneau (1994), Proportional hazards tests and diagnostics based on weighted residuals.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> round(bg.schoenfeld_test(fit).pvalue, 2)
    0.25
    """
    fitted = model_of(fit).partial_fit()
    # A fit that R could make gets R's test, so only a fit of grouped times may be tested under another likelihood.
    tested = fitted.tested if fitted.grouped else fitted
    limits.choice("transform", transform, TRANSFORMS)
    columns, untested = constant_columns(tested)
    robust = robust or tested.has_sandwich
    times = transformed_times(tested.state.rows, tested.state.rows.stop[tested.state.sets.ended], transform)
    overall, table = _test_slopes(tested, centre_and_scale(times), columns, robust)
    return SchoenfeldTest(
        _title=f"Schoenfeld test, {transform} transform",
        table=table,
        pvalue=overall.pvalue,
        notes=(*_notes(fitted, tested, overall, robust), *untested),
        n_resamples=None,
        random_seed=None,
        statistic=overall.statistic,
        df=overall.df,
        _model=tested,
        _transformed_times=times,
    )


class ChiSquare(NamedTuple):
    """A chi-square statistic with its degrees of freedom and p-value."""

    statistic: float
    df: int
    pvalue: float


def _test_slopes(model: PartialFit, trend: Array, tested: list[int], robust: bool) -> tuple[ChiSquare, pd.DataFrame]:
    """The global test that the `tested` columns have no slope in `trend` (events,), and a table of tests by term."""
    score, variance = slope_score(model, trend, robust)
    mean_weight = model.table.rows.weight.mean()
    floor = 1e-11 * np.trace(model.state.information)
    if robust:  # The sandwich variance grows with the square of the weights.
        floor = floor * mean_weight
    overall = chi_square(score[tested], variance[np.ix_(tested, tested)], max(floor, 1e-12 * mean_weight))
    if not overall.df:
        raise NotApplicableError("there is nothing to test: the terms carry information at one event time only")

    bounded = {term: [j for j in own if j in tested] for term, own in model.table.constant_terms.items()}
    terms = {term: columns for term, columns in bounded.items() if columns}
    tests = [chi_square(score[columns], variance[np.ix_(columns, columns)], floor) for columns in terms.values()]
    table = pd.DataFrame(tests, index=pd.Index(list(terms), name="term"), columns=["statistic", "df", "pvalue"])
    return overall, table


def _notes(fitted: PartialFit, tested: PartialFit, overall: ChiSquare, robust: bool) -> list[str]:
    summary = f"Global statistic {overall.statistic:.4g} on {overall.df} degrees of freedom"
    if robust:
        summary += ", with the sandwich variance"
    notes = [f"{summary}."]
    if tested is not fitted:
        notes += fitted.notes_on_ties
    if fitted.ignores_grouping and not tested.small_strata:
        notes.append("Times are heavily tied, which can look like a trend; fit with ties='grouped' to allow for them.")
    return notes


def scaled_residuals(model: PartialFit) -> Array:
    """Scaled Schoenfeld residuals (events, columns), in the order of the risk sets' events.

    Each is `beta + n_events * residual @ inverse(information)`, on the scale of the data.
    """
    state = model.state
    n_listed = state.sets.n_listed
    n_events = (_counts(state.rows)[state.sets.ended] / n_listed).sum()
    standardised = n_events * (state.schoenfeld * n_listed[:, None]) @ invert(state.information)
    return model.coef + standardised / state.likelihood.scale


def _counts(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.count is None else rows.count


def transformed_times(rows: Rows, times: Array, transform: str) -> Array:
    """Some of the rows' event `times`, transformed. As in R, "km" and "rank" ignore sampling weights and strata."""
    if transform == "km":
        kaplan_meier = life_table(replace(rows, weight=_counts(rows)))
        survival_before = step_at(kaplan_meier.times, kaplan_meier.survival, times, initial=1.0, left=True)
        return 1 - survival_before
    if transform == "rank":  # Tied times share their mean rank.
        exits = np.sort(rows.repeated(rows.stop))
        first_rank = np.searchsorted(exits, times) + 1
        last_rank = np.searchsorted(exits, times, side="right")
        return (first_rank + last_rank) / 2
    if transform == "log":
        if not times.all():
            raise DataError("an event at time zero has no log; use another transform")
        return np.log(times)
    return times


def centre_and_scale(times: Array) -> Array:
    """The times with a mean of zero and, unless they are all equal, a range of one."""
    time_range = np.ptp(times) or 1.0
    return (times - times.mean()) / time_range


def slope_score(model: PartialFit, trend: Array, robust: bool) -> tuple[Array, Array]:
    """The efficient score (columns,) for slopes of the standardised coefficients, and its variance (columns, columns).

    `trend` (events,) is g(t) at each event. With U for scores, I for information, b for the coefficients and g for the
    slopes, the efficient score is `U_g - U_b inverse(I_bb) I_bg`. Its variance is `I_gg - I_gb inverse(I_bb) I_bg`,
    or, if `robust`, the sum of squares of the clusters' own efficient scores.
    """
    state = model.state
    cross_information = state.weighted_information(trend)
    projection = invert(state.information) @ cross_information
    raw_score = (state.rows.weight[state.sets.ended] * trend) @ state.schoenfeld
    score = raw_score - state.score @ projection
    if robust:
        copies = model.table.cluster_copies
        cluster_scores = state.cluster_scores(copies, trend) - state.cluster_scores(copies) @ projection
        variance = cluster_scores.T @ cluster_scores
    else:
        variance = state.weighted_information(trend * trend) - cross_information @ projection
        if model.frailties is not None:
            shared = model.frailties.information_with(state.z, state.event_mean, trend)
            variance -= model.frailties.absorbed(shared, projection)
    return score, variance


def chi_square(score: Array, variance: Array, floor: float) -> ChiSquare:
    """The test `score @ inverse(variance) @ score`, leaving out directions whose variance is not above `floor`."""
    eigenvalues, eigenvectors = np.linalg.eigh(variance)
    informative = eigenvalues > floor
    components = score @ eigenvectors[:, informative]
    statistic = float((components**2 / eigenvalues[informative]).sum())
    df = int(informative.sum())
    pvalue = max(float(chdtrc(df, statistic)), 1e-300) if df else 1.0
    return ChiSquare(statistic=statistic, df=df, pvalue=pvalue)
