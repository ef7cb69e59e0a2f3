"""The classical residual plots."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.checks.multipliers import chosen, model_orderings, ordering
from bayesgof.checks.residuals import residuals, so_far
from bayesgof.checks.schoenfeld import schoenfeld_test
from bayesgof.core.estimators import life_table
from bayesgof.core.rows import Array
from bayesgof.core.smooth import smooth
from bayesgof.errors import NotApplicableError
from bayesgof.models.base import Model, thinned
from bayesgof.models.fit import Fit, model_of
from bayesgof.plots import scatter, uniformity


def plot_residuals(
    fit: Fit, kind: str = "martingale", terms: Sequence[str] | str | None = None, *, n_labels: int = 3, ax: Any = None
) -> Array:
    """Draw a classical residual plot, and return its axes.

    Parameters
    ----------
    kind : {"cox_snell", "martingale", "deviance", "dfbeta", "scaled_schoenfeld"}
        The cumulative hazard of Cox-Snell residuals against the diagonal; martingale residuals against covariates,
        with a smooth; deviance residuals against the risk score; each subject's dfbeta; or beta(t).
    terms : str or list of str, optional
        The panels. For `"martingale"`, any columns or expressions.
    n_labels : int
        How many of the largest deviance or dfbeta residuals to name.
    """
    model, n_labels = model_of(fit), limits.count("n_labels", n_labels, 0, 1000)
    table, rows = model.table, model.table.rows

    def largest(values: Any) -> dict[int, str]:
        return {int(place): str(values.index[place]) for place in np.argsort(-np.abs(values.to_numpy()))[:n_labels]}

    match limits.choice("kind", kind, ("cox_snell", "martingale", "deviance", "dfbeta", "scaled_schoenfeld")):
        case "cox_snell":
            return _cox_snell(model, ax)
        case "scaled_schoenfeld":
            return schoenfeld_test(fit, robust=table.robust).plot(terms, ax=ax)
        case "martingale":
            y = residuals(fit).to_numpy()
            names = [terms] if isinstance(terms, str) else terms
            columns = model_orderings(table) if names is None else {name: ordering(table, name) for name in names}
            clouds = [
                scatter.Cloud(
                    None,
                    (name, "Martingale residual"),
                    x[known],
                    y[known],
                    smooth=smooth(x[known], y[known], rows.weight[known]),
                )
                for name in chosen(None, list(columns))
                for x, known in [(columns[name], ~np.isnan(columns[name]))]
            ]
        case "deviance":
            values = residuals(fit, "deviance")
            clouds = [
                scatter.Cloud(
                    None,
                    ("Risk score", "Deviance residual"),
                    model.risk_score(),
                    values.to_numpy(),
                    named=largest(values),
                )
            ]
        case _:
            pulls = residuals(fit, "dfbeta", by_subject=True)
            clouds = [
                scatter.Cloud(
                    name,
                    ("Subject, in the order of the data", "dfbeta"),
                    np.arange(len(pulls)),
                    pulls[name].to_numpy(),
                    named=largest(pulls[name]),
                )
                for name in chosen(terms, list(pulls.columns))
            ]
    return scatter.clouds(clouds, "Zero", ax)


def _cox_snell(model: Model, ax: Any) -> Array:
    rows, intensity = model.table.rows, model.intensity()
    if rows.competing.any() or (intensity < 0).any():
        raise NotApplicableError(
            "the Cox-Snell plot needs a positive hazard, which this fit does not give; use residual_bands"
        )
    if model.step_times is not None:  # events are spread evenly over their steps, by multiples of the golden ratio
        intensity = model.point.to_exit(rows, np.arange(1, len(rows) + 1) * (np.sqrt(5) - 1) / 2 % 1)
    # On the scale of its own cumulative hazard, each subject's events are a unit Poisson process.
    start = so_far(rows, intensity)
    table = life_table(
        replace(rows, start=start, stop=np.maximum(start + intensity, np.nextafter(start, np.inf)), has_entry=True)
    )
    hazard = np.cumsum(table.hazard)
    factor = np.exp(1.96 * np.sqrt(np.cumsum(table.hazard / table.at_risk)) / hazard)
    shown = np.union1d(thinned(len(hazard), 2000), len(hazard) - 1)
    curves = np.array([table.times, hazard, hazard / factor, hazard * factor])
    return uniformity.cox_snell(np.pad(curves[:, shown], ((0, 0), (1, 0))), ax)
