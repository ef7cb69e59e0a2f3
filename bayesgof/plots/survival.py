"""A model's survival curves beside Kaplan and Meier's, or its mean counts beside Nelson and Aalen's."""

from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.nelson_aalen import pointwise
from bayesgof.core.life_tables import life_table, step_at, time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import Grouping, as_values, column_of, levels_of
from bayesgof.data.grouping import group_rows
from bayesgof.errors import OptionError, unwarned
from bayesgof.figures import effects
from bayesgof.fits.fit import Fit, model_of
from bayesgof.models.model import Model
from bayesgof.predict import averages, lifetimes
from bayesgof.predict.expected_events import ExpectedEvents
from bayesgof.uncertainty.of_hazards import LOG_LOG, Uncertainty

_MOST_GROUPS = 7
_TIMES = 100


@shared_arguments
def plot_survival(
    fit: Fit,
    by: Any = None,
    *,
    standardised: bool = False,
    given: Any = None,
    bins: int = 4,
    cuts: Any = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Draw the model's curve for each group beside Kaplan and Meier's, over the numbers at risk.

    The model's is the mean of its members' curves, so the two should agree. With delayed entry, start/stop rows or
    strata whose follow-up ends sooner, it is built from those at risk at each time. A Fine-Gray fit gets its incidence,
    beside Aalen and Johansen's. A fit to recurrent events gets its mean count, beside Nelson and Aalen's with robust
    intervals.

    Parameters
    ----------
    $fit
    by : str, list of str or array, optional
        The groups, as for `residual_bands`. By default there is one.
    standardised : bool
        Whether to draw the curves of `Fit.standardised` instead, for which `by` is a column of the model. These are
        adjusted for the other covariates, and Kaplan and Meier's are not.
    $given
    $bins
    $cuts
    $prob
    $ax

    Returns
    -------
    ndarray of Axes
        One panel.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> bg.plot_survival(fit, "sex")[0].get_ylabel()
    'Survival'
    """
    model = model_of(fit)
    prob = limits.probability("prob", prob)
    table = model.table
    group, labels = _groups(model, by, standardised, bins, cuts)
    start = lifetimes.read_given(model, given)
    if start is not None and start >= table.rows.stop.max():
        raise OptionError(f"nobody is followed past given={start:g}")
    times = _times(model, start)
    members = [_from_time(table.rows.take(group == g), start) for g in range(len(labels))]
    if empty := [label for label, rows in zip(labels, members, strict=True) if not len(rows)]:
        raise OptionError(f"nobody with {empty[0]} is followed past given={start:g}; choose an earlier time")

    if standardised:
        uncertainty, curves = _standardised_curves(model, by, times, start, prob)
    else:
        uncertainty = model.estimate.uncertainty(table.frame, table.rows, times, most_draws=averages.DRAWS)
        curves = [_own_curve(uncertainty, rows, times, prob) for rows in members]

    ticks = effects.round_times(times[0], times[-1])
    shown = {}
    for label, rows, (at, values) in zip(labels, members, curves, strict=True):
        observed, bars = (
            _observed_counts(model, rows, ticks, prob) if table.recurrent else (_observed(rows, times[0]), None)
        )
        at_risk = _at_risk(rows, table.copies, ticks)
        shown[label] = effects.Survival(times=at, limits=values, observed=observed, at_risk=at_risk, bars=bars)
    return effects.survival(shown, ticks, _words(model, standardised), uncertainty.step_times is not None, prob, ax)


def _words(model: Model, standardised: bool) -> effects.SurvivalWords:
    if model.table.recurrent:
        quantity, observed = effects.MEAN_COUNT, "Nelson-Aalen"
    elif model.table.subdistribution:
        quantity, observed = effects.INCIDENCE, "Aalen-Johansen"
    else:
        quantity, observed = effects.SURVIVAL, "Kaplan-Meier"
    name = "Model, standardised" if standardised else "Model"
    return effects.SurvivalWords(model=name, observed=observed, time=model.table.time_name, quantity=quantity)


def _standardised_curves(
    model: Model, by: str, times: Array, start: float | None, prob: float
) -> tuple[Uncertainty, list[tuple[Array, Array]]]:
    """A law, and for each level the times at which its curve is known and its limits (3, times)."""
    cohort = averages.Standardised.of(model, by, averages.read_levels(model, by, None), times, start)
    with unwarned():  # a curve that is missing just ends
        curves, _ = cohort.survival(0, prob)
    return cohort.uncertainty, [(times[~gone], curves[:, k, ~gone]) for k, gone in enumerate(cohort.unknown)]


def _groups(model: Model, by: Any, standardised: bool, bins: int, cuts: Any) -> Grouping:
    if not standardised:
        group, labels = group_rows(model.table, by, bins, cuts, model.risk_score)
    elif isinstance(by, str):
        group, levels = levels_of(as_values(column_of(model.table.frame, by)))
        labels = [f"{by} = {level}" for level in levels]
    else:
        raise OptionError("with standardised=True, by must be the name of one of the model's columns")
    if len(labels) > _MOST_GROUPS:
        remedy = "fit.standardised takes any levels=" if standardised else "use fewer"
        raise OptionError(f"by makes {len(labels)} groups, but only {_MOST_GROUPS} curves can be told apart; {remedy}")
    return group, labels


def _from_time(rows: Rows, start: float | None) -> Rows:
    """The follow-up of some rows after a time."""
    if start is None:
        return rows
    return rows.take(rows.stop > start).after(start)


def _times(model: Model, start: float | None) -> Array:
    """From the first entry to the last exit, with every event time if they are few."""
    rows = _from_time(model.table.rows, start)
    even = np.linspace(rows.start.min(), rows.stop.max(), _TIMES // 2)
    return np.union1d(even, time_grid(rows.event_times, _TIMES))


def _own_curve(uncertainty: Uncertainty, rows: Rows, times: Array, prob: float) -> tuple[Array, Array]:
    """The times that a group is followed for, and the limits (3, times) of its curve."""
    model = uncertainty.model
    level = uncertainty.level_of_means([rows], prob)
    horizons = model.support.horizon[rows.stratum]
    # Those whom another cause took stay in a Fine-Gray risk set, even past the follow-up of their stratum.
    end = min(rows.stop.max(), horizons.min() if model.table.subdistribution else horizons.max())
    times = times[(times <= end) & (np.append(times[1:], np.inf) > rows.start.min())]
    if not rows.start.any() and end <= horizons.min() and not model.table.recurrent:
        return times, uncertainty.limits(averages.mean_survival(uncertainty, rows, times), LOG_LOG, level)

    # As the observed curve is built from the events among those at risk, this is from the expected ones.
    expected = np.diff(ExpectedEvents(uncertainty, rows, times).values(), axis=1, prepend=0.0)
    hazard = expected / _typical_at_risk(model, rows, times)
    if model.table.recurrent:
        return times, np.maximum(uncertainty.limits(np.cumsum(hazard, axis=1), uncertainty.hazard_scale, level), 0.0)
    hazard = np.maximum(hazard, 0.0)
    chances = np.exp(-hazard) if model.traits.step_times is None else np.maximum(1 - hazard, 0.0)
    return times, uncertainty.limits(np.cumprod(chances, axis=1), LOG_LOG, level)


def _typical_at_risk(model: Model, rows: Rows, times: Array) -> Array:
    """The weight of the rows at risk in the span up to each time, averaged over where its hazard lies."""
    pooled = life_table(model.table.rows)
    moments = np.union1d(pooled.times, times - np.diff(times, prepend=times[0]) / 2)
    # The middle of a span counts only if there is no event in it.
    hazard = np.full(len(moments), 1e-12)
    hazard[np.searchsorted(moments, pooled.times)] = pooled.hazard
    at_risk = life_table(rows, moments).at_risk
    span = np.searchsorted(times, moments)
    total, mass = (np.bincount(span, hazard * part, len(times) + 1)[:-1] for part in (at_risk, at_risk > 0))
    return np.divide(total, mass, out=np.full(len(times), rows.weight.mean()), where=mass > 0)


def _observed(rows: Rows, start: float) -> Array:
    """The times and values (2, steps) of one minus Aalen and Johansen's curve; with one cause, Kaplan-Meier's."""
    of_any_cause = life_table(rows.observed(event=~rows.outcome.censored))
    times = of_any_cause.times
    just_before = step_at(times, of_any_cause.survival, times, initial=1.0, left=True)
    curve = np.append(1.0, 1 - np.cumsum(just_before * life_table(rows, times).hazard))
    return np.array([[start, *times, rows.stop.max()], [*curve, curve[-1]]])


def _observed_counts(model: Model, rows: Rows, ticks: Array, prob: float) -> tuple[Array, Array]:
    """The times and values (2, steps) of the mean count, and the times and robust limits (3, k) at some `ticks`."""
    _, curve = pointwise(model.table, rows, prob)
    times, estimate, lower, upper = curve[["time", "estimate", "lower", "upper"]].to_numpy().T
    first, last = rows.start.min(), rows.stop.max()
    within = ticks[(ticks > first) & (ticks <= last)]
    steps = np.array([[*np.maximum(times, first), last], [*estimate, estimate[-1]]])
    return steps, np.vstack([within, step_at(times, np.array([lower, upper]), within)])


def _at_risk(rows: Rows, copies: Array, times: Array) -> Array:
    """The number of subjects who are followed just before each time, or from it if it is the first entry."""
    start = rows.start[:, None]
    has_entered = np.where(times == start.min(), start == times, start < times)
    return copies[rows.subject] @ (has_entered & (times <= rows.stop[:, None]))
