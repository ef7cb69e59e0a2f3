"""The classical residual plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.nelson_aalen import pointwise
from bayesgof.checks.residual_kinds import earlier_intensity
from bayesgof.checks.residuals import residuals
from bayesgof.checks.schoenfeld import schoenfeld_test
from bayesgof.checks.terms import as_names, chosen, model_orderings, ordering
from bayesgof.core import brackets
from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array
from bayesgof.core.smooth import smooth
from bayesgof.core.turnbull import Turnbull
from bayesgof.errors import NotApplicableError
from bayesgof.figures import calibration, scatter, style
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.posterior import thinned
from bayesgof.models.model import Model

_KINDS = ("cox_snell", "martingale", "deviance", "dfbeta", "scaled_schoenfeld")
_MOST_STEPS_SHOWN = 2000


@shared_arguments
def plot_residuals(
    fit: Fit,
    kind: str = "martingale",
    terms: Sequence[str] | str | None = None,
    *,
    n_labels: int = 3,
    axis: str = "auto",
    ax: Any = None,
) -> Array:
    """Draw a classical residual plot.

    Parameters
    ----------
    $fit
    kind : {"cox_snell", "martingale", "deviance", "dfbeta", "scaled_schoenfeld"}
        `"cox_snell"` draws the cumulative hazard of those residuals against the diagonal. `"martingale"` draws
        residuals against covariates, with a smooth, and `"deviance"` against the risk score. `"dfbeta"` draws each
        subject's influence on each parameter, and `"scaled_schoenfeld"` an estimate of beta(t).
    terms : str or list of str, optional
        The terms that get a panel, by default all. For `"martingale"`, they may be any columns or expressions.
    n_labels : int
        How many of the largest deviance or dfbeta residuals to name.
    $axis
    $ax

    Returns
    -------
    ndarray of Axes
        One for each term, or a single one for `"cox_snell"` and `"deviance"`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
    >>> [ax.get_xlabel() for ax in bg.plot_residuals(fit, "martingale")]
    ['age', 'bili (quantile scale)']
    """
    model = model_of(fit)
    n_labels = limits.count("n_labels", n_labels, 0, 1000)
    limits.choice("axis", axis, style.AXES)
    match limits.choice("kind", kind, _KINDS):
        case "cox_snell":
            return calibration.cox_snell(_cox_snell_curves(model), ax)
        case "scaled_schoenfeld":
            return schoenfeld_test(fit).plot(terms, ax=ax)
        case "martingale":
            clouds = _martingale_clouds(fit, terms, axis)
        case "deviance":
            clouds = [_deviance_cloud(fit, n_labels)]
        case _:
            clouds = _dfbeta_clouds(fit, terms, n_labels)
    return scatter.clouds(clouds, "Zero", ax)


def _martingale_clouds(fit: Fit, terms: Sequence[str] | str | None, axis: str) -> list[scatter.Cloud]:
    """Martingale residuals against each covariate, in the rows where it is known."""
    table = model_of(fit).table
    martingale = residuals(fit).to_numpy()
    columns = model_orderings(table) if terms is None else {name: ordering(table, name) for name in as_names(terms)}
    clouds = []
    for name in chosen(None, list(columns)):  # This refuses a plot with no panels.
        known = ~np.isnan(columns[name])
        x = columns[name][known]
        y = martingale[known]
        scale = style.quantile_scale(x, axis)
        weight = table.rows.weight[known]
        units = table.independent_units(np.flatnonzero(known), weight)
        curve = smooth(x if scale is None else np.interp(x, *scale), y, weight, *units)
        if scale is not None:
            curve[0] = np.interp(curve[0], *scale[::-1])
        clouds.append(scatter.Cloud(None, (name, "Martingale residual"), x=x, y=y, smooth=curve, scale=scale))
    return clouds


def _deviance_cloud(fit: Fit, n_labels: int) -> scatter.Cloud:
    """Deviance residuals against the risk score."""
    deviance = residuals(fit, "deviance")
    return scatter.Cloud(
        title=None,
        axes=("Risk score", "Deviance residual"),
        x=model_of(fit).risk_score(),
        y=deviance.to_numpy(),
        named=_label_largest(deviance, n_labels),
    )


def _dfbeta_clouds(fit: Fit, terms: Sequence[str] | str | None, n_labels: int) -> list[scatter.Cloud]:
    """Each subject's influence on each parameter."""
    influence = residuals(fit, "dfbeta", by_subject=True)
    return [
        scatter.Cloud(
            title=name,
            axes=("Subject, in the order of the data", "dfbeta"),
            x=np.arange(len(influence)),
            y=influence[name].to_numpy(),
            named=_label_largest(influence[name], n_labels),
        )
        for name in chosen(terms, list(influence.columns))
    ]


def _label_largest(values: pd.Series, n_labels: int) -> dict[int, str]:
    """The index labels of the values that are largest in size, by their positions."""
    largest_first = np.argsort(-np.abs(values.to_numpy()))
    return {int(position): str(values.index[position]) for position in largest_first[:n_labels]}


def _cox_snell_curves(model: Model) -> Array:
    """The residuals, their Nelson-Aalen estimate, and its lower and upper 95% limits: (4, points)."""
    rows = model.table.rows
    if rows.has_brackets:
        return _turnbull_of_residuals(model)

    intensity = model.intensity()
    if rows.competing.any() or (intensity < 0).any():
        raise NotApplicableError(
            "the Cox-Snell plot needs a positive hazard, which this fit does not give; use residual_bands"
        )
    if model.traits.step_times is not None:
        # Multiples of the golden ratio spread the events evenly over their steps, with no random numbers.
        fractions = np.arange(1, len(rows) + 1) * (np.sqrt(5) - 1) / 2 % 1
        intensity = model.point.to_exit(rows, fractions)

    # On the scale of its own cumulative hazard, each subject's events are a unit Poisson process.
    start = earlier_intensity(rows, intensity)
    stop = np.maximum(start + intensity, np.nextafter(start, np.inf))  # No row may have zero length.
    _, curve = pointwise(model.table, rows.observed(start=start, stop=stop, has_entry=True), 0.95)
    curves = curve[["time", "estimate", "lower", "upper"]].to_numpy().T

    n_steps = len(curve)
    shown = np.union1d(thinned(n_steps, _MOST_STEPS_SHOWN), n_steps - 1)
    return curves[:, shown]


def _turnbull_of_residuals(model: Model) -> Array:
    """With brackets on the scale of each subject's cumulative hazard: the corners (2, points) of their estimate."""
    rows = model.table.rows
    lasted = model.point.accumulated(rows.exact_part)[0]
    load = brackets.loads(model.point, rows)[0]
    start = earlier_intensity(rows, lasted + load)
    outcome = Outcome.between(start, start + lasted, np.where(rows.ended, start + lasted + load, np.inf), True)

    estimate = Turnbull.of(rows.with_outcome(outcome))
    corners = estimate.corners(0.0, outcome.last_seen.max(), np.cumsum(estimate.hazard), initial=0.0)
    return corners[:, np.isfinite(corners[1])]
