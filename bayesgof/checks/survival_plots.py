"""A model's survival curves beside Kaplan and Meier's."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.core.estimators import life_table, step_at, time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import as_values, levels_of
from bayesgof.data.grouping import group_rows
from bayesgof.errors import OptionError
from bayesgof.models.effects import averages
from bayesgof.models.effects.law import LOG_LOG, Law, law_of
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.hazard import Hazard
from bayesgof.models.protocol import Model
from bayesgof.plots import effects

_MOST_GROUPS = 7
_TIMES = 100


@shared_arguments
def plot_survival(
    fit: Fit,
    by: Any = None,
    *,
    standardised: bool = False,
    bins: int = 4,
    cuts: Any = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Draw the model's curve for each group beside Kaplan and Meier's, over the numbers at risk.

    The model's is the mean of its members' curves, so the two should agree. With delayed entry or start/stop rows, it
    is built from those at risk at each time. A Fine-Gray fit gets its incidence, beside Aalen and Johansen's.

    Parameters
    ----------
    $fit
    by : str, list of str or array, optional
        The groups, as for `residual_bands`. By default there is one.
    standardised : bool
        Whether to draw the curves of `Fit.standardised` instead, for which `by` is a column of the model. These are
        adjusted for the other covariates, and Kaplan and Meier's are not.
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
    if not standardised:
        group, labels = group_rows(table, by, bins, cuts, model.risk_score)
    else:
        levels = averages.read_levels(model, by, None)
        group, _ = levels_of(as_values(table.frame[by]))
        labels = [f"{by} = {level}" for level in levels]
    if len(labels) > _MOST_GROUPS:
        raise OptionError(f"by makes {len(labels)} groups, but at most {_MOST_GROUPS} curves can be told apart")

    times = _times(model)
    members = [table.rows.take(group == g) for g in range(len(labels))]
    if standardised:
        law, by_level = averages.set_to_levels(model, by, levels, times[times <= model.support.horizon.min()])
        curves = [(law.times, averages.mean_survival(law, rows, law.times)) for rows in by_level]
    else:
        law = law_of(model, table.frame, table.rows, times, most_draws=averages.DRAWS)
        curves = [_own_curve(law, rows, times) for rows in members]

    ticks = effects.round_times(times[0], times[-1])
    shown = {}
    for label, rows, (at, values) in zip(labels, members, curves, strict=True):
        shown[label] = effects.Survival(
            times=at,
            limits=law.limits(values, LOG_LOG, prob),
            observed=_observed(rows, times[0]),
            at_risk=_at_risk(rows, table.copies, ticks),
        )
    words = effects.SurvivalWords(
        model="Model, standardised" if standardised else "Model",
        observed="Aalen-Johansen" if model.traits.subdistribution else "Kaplan-Meier",
        is_incidence=model.traits.subdistribution,
    )
    return effects.survival(shown, ticks, words, law.step_times is not None, prob, ax)


def _times(model: Model) -> Array:
    """From the first entry to the last exit, with every event time if they are few."""
    rows = model.table.rows
    even = np.linspace(rows.start.min(), rows.stop.max(), _TIMES // 2)
    return np.union1d(even, time_grid(rows.stop[rows.event], _TIMES))


def _own_curve(law: Law, rows: Rows, times: Array) -> tuple[Array, Array]:
    """The times that a group is followed for, and the values (1 + versions, times) of its curve."""
    end = min(rows.stop.max(), law.model.support.horizon[rows.stratum].max())
    times = times[(times >= rows.start.min()) & (times <= end)]
    if not rows.start.any():
        return times, averages.mean_survival(law, rows, times)

    # The product over short steps of the mean chance of lasting, among those who are at risk at each step's end.
    chances = np.ones((law.size, len(times)))
    for k in range(1, len(times)):
        at_risk = rows.take((rows.start < times[k]) & (times[k] <= rows.stop))

        def lasting(hazard: Hazard, some: Rows, step: Array = times[k - 1 : k + 1]) -> Array:
            return np.exp(-np.maximum(np.diff(hazard.on_grid(some, step), axis=2), 0.0))

        if len(at_risk):
            chances[:, k] = averages.mean_values(law, at_risk, lasting, 2, times[k])[:, 0]
    return times, np.cumprod(np.clip(chances, 0.0, 1.0), axis=1)


def _observed(rows: Rows, start: float) -> Array:
    """The times and values (2, steps) of one minus Aalen and Johansen's curve; with one cause, Kaplan-Meier's."""
    of_any_cause = life_table(replace(rows, event=rows.event | rows.competing))
    times = of_any_cause.times
    just_before = step_at(times, of_any_cause.survival, times, initial=1.0, left=True)
    curve = np.append(1.0, 1 - np.cumsum(just_before * life_table(rows, times).hazard))
    return np.array([[start, *times, rows.stop.max()], [*curve, curve[-1]]])


def _at_risk(rows: Rows, copies: Array, times: Array) -> Array:
    """The number of subjects who are followed just before each time, or from it if it is time zero."""
    has_entered = (rows.start[:, None] < times) | (rows.start[:, None] == 0)
    return copies[rows.subject] @ (has_entered & (times <= rows.stop[:, None]))
