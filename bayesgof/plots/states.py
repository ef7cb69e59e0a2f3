"""`plot_states`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.core.rows import Array
from bayesgof.data.columns import as_frame
from bayesgof.data.display import shown_value
from bayesgof.errors import ExtrapolationWarning, OptionError
from bayesgof.figures import states
from bayesgof.figures.style import CYCLE
from bayesgof.fits.multistate import MultiStateFit, states_of
from bayesgof.models.multistate.model import MultiStateModel

_TIMES = 60


@shared_arguments
def plot_states(
    fit: MultiStateFit,
    newdata: Any = None,
    *,
    by: str | None = None,
    stacked: bool = False,
    until: float | None = None,
    state: Any = None,
    given: float | None = None,
    entered: float | None = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Draw a multi-state fit's chance of being in each state over time.

    By default the curves are the mean of the fitted subjects', beside Aalen and Johansen's estimate.

    Parameters
    ----------
    fit : MultiStateFit
        From `fit_multistate`.
    newdata : DataFrame or dict, optional
        Draw a curve for each of these rows instead.
    by : str, optional
        Or draw the curves of `standardised`, with this column set to each of its levels.
    stacked : bool
        Whether to stack the states, in a panel for each curve. Otherwise each state has a panel, with bands.
    until : float, optional
        The time at which the plot ends. By default it is that of the last transition.
    $starting
    $prob
    $ax

    Returns
    -------
    ndarray of Axes
        One for each panel.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_multistate("Surv(time, status) ~ age", bg.datasets.load_pbc(), method="mle")
    >>> len(bg.plot_states(fit, {"age": [40, 60]}, stacked=True))
    2
    """
    model = states_of(fit)
    if newdata is not None and by is not None:
        raise OptionError("give newdata for some rows' curves, or by for standardised ones, but not both")
    rows = model.histories.rows
    end = rows.event_times.max() if until is None else limits.positive("until", until)
    times = np.linspace(rows.start.min() if given is None else given, end, _TIMES)
    options: dict[str, Any] = {"state": state, "given": given, "entered": entered, "prob": prob}

    with warnings.catch_warnings():
        if until is None:  # a curve that is missing just ends
            warnings.filterwarnings("ignore", "by time .* predictions are missing", ExtrapolationWarning)
        if newdata is None:
            table = fit.standardised(by, times, **options).query("measure == 'probability'")
            names = table["level"].map(lambda level: "Model" if by is None else f"{by} = {level}")
        else:
            table = fit.state_probabilities(newdata, times, **options)
            names = _names_of_rows(model, as_frame(newdata, "newdata")).repeat(len(times) * len(fit.states))
    table = table.assign(name=np.asarray(names), state=table["state"].map(str))
    limits.enforce("curves", table["name"].nunique(), len(CYCLE), "draw fewer at a time")

    time_name = model.histories.time_name
    if stacked:
        return states.stacked(states.split(table, "name", "state"), time_name, False, ax)
    is_as_seen = newdata is None and by is None and state is None and given is None
    observed = _observed(model, end) if is_as_seen else None
    return states.by_panel(
        states.split(table, "state", "name"), (time_name, states.PROBABILITY), False, prob, ax, observed
    )


def _names_of_rows(model: MultiStateModel, frame: pd.DataFrame) -> pd.Index:
    """By the covariates in which they differ, unless those leave two alike."""
    varying = [name for name in model.covariate_columns if frame[name].nunique() > 1]
    names = pd.Index(
        [", ".join(f"{name} = {shown_value(frame[name].iloc[k])}" for name in varying) for k in range(len(frame))]
    )
    return names if names.is_unique and 0 < len(varying) < 3 else pd.Index([f"row {k + 1}" for k in range(len(frame))])


def _observed(model: MultiStateModel, end: float) -> states.Curves:
    estimate = model.histories.aalen_johansen()
    times = np.append(estimate.start, estimate.times[estimate.times <= end])
    curves = (pd.DataFrame({"time": times, "estimate": own}) for own in estimate.at(times).T)
    return {str(state): {"Model": curve} for state, curve in zip(model.histories.states, curves, strict=True)}
