"""Pictures of a fit itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.multipliers import chosen
from bayesgof.core.envelopes import interval
from bayesgof.core.estimators import time_grid
from bayesgof.core.rows import Array
from bayesgof.data.table import blank_rows
from bayesgof.models.base import Model
from bayesgof.models.fit import Fit, model_of
from bayesgof.plots import estimates

MOST_STRATA = 7


def _curve(times: Array, draws: Array, prob: float) -> pd.DataFrame:
    lower, upper = interval(draws, prob)
    return pd.DataFrame({"time": times, "estimate": draws.mean(axis=0), "lower": lower, "upper": upper})


def _baselines(model: Model, cumulative: bool, prob: float) -> dict[str, pd.DataFrame]:
    """Curves at the mean covariates, for the first few strata."""
    rows, hazard, curves = model.table.rows, model.draws(2000), {}
    for stratum, name in enumerate(model.table.strata[:MOST_STRATA]):
        times = np.linspace(model.origin[stratum], rows.stop[rows.stratum == stratum].max(), 300)
        x, offset = np.tile(rows.x.mean(axis=0), (len(times), 1)), np.full(len(times), rows.offset.mean())
        mean = replace(blank_rows(x, offset, np.full(len(times), stratum)), position=np.zeros(len(times), dtype=int))
        values = hazard.cumulative(mean, times) if cumulative else np.exp(hazard.log_rate(mean, times))
        curves[name] = _curve(times, values - values[:, :1] * cumulative, prob)
    return curves


def plot_posterior(fit: Fit, terms: Sequence[str] | str | None = None, *, prob: float = 0.95, ax: Any = None) -> Array:
    """Volf's Figure 2: each parameter's trace and posterior, and the baseline cumulative hazard with its band.

    The baseline is drawn at the mean covariates, for up to seven strata; for an outside posterior, at its first row.
    """
    model, prob = model_of(fit), limits.probability("prob", prob)
    labels, _, _, draws = model.parameters
    if model.posterior is None or draws is None:
        raise model.refusal("posterior", "fit it with method='mcmc'")
    names = chosen(terms, labels) if labels or terms else []
    chains = {name: draws[:, labels.index(name)].reshape(model.posterior.shape) for name in names}
    return estimates.posterior(
        chains, _baselines(model, True, prob), "At the mean covariates" if model.kind else "For the first row", prob, ax
    )


def plot_coefficients(
    fit: Fit, terms: Sequence[str] | str | None = None, *, prob: float = 0.95, ax: Any = None
) -> Array:
    """The cumulative coefficients of an Aalen fit. The slope of each curve is the term's effect at that time."""
    model = model_of(fit)
    rows = model.table.rows
    times = np.union1d(0.0, time_grid(rows.stop[rows.event], 500))
    table = fit.cumulative_coefficients(times[times <= model.horizon[0]], prob=prob)
    shown = {name: table[table["term"] == name] for name in chosen(terms, model.names)}
    return estimates.curves(shown, "Cumulative coefficient", model.posterior is None, prob, ax)


def plot_change_points(fit: Fit, *, prob: float = 0.95, ax: Any = None) -> Array:
    """For `baseline="changepoint"`: the baseline hazard, where its change points fall, and how many there are."""
    model, prob = model_of(fit), limits.probability("prob", prob)
    if model.posterior is None or "change_point" not in model.posterior.variables or "edges" not in model.arrays:
        raise model.refusal("change points", "fit it with fit_cox(..., baseline='changepoint')")
    chance, left, edges = (
        model.posterior.flat("change_point").mean(axis=0),
        model.arrays["left"],
        model.arrays["edges"],
    )
    lanes = {name: slice(edges[s] + 1, edges[s + 1]) for s, name in enumerate(model.table.strata[:MOST_STRATA])}
    chances = {name: (left[lane], chance[lane]) for name, lane in lanes.items()}
    return estimates.change_points(
        _baselines(model, False, prob), chances, model.posterior.flat("n_change_points"), prob, ax
    )
