"""Plots of a fit itself: its posterior, its cumulative coefficients and its change points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.terms import chosen
from bayesgof.core.envelopes import interval
from bayesgof.core.life_tables import time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import blank_rows
from bayesgof.figures import estimates
from bayesgof.fits.fit import Fit, model_of
from bayesgof.models.model import Model

MOST_STRATA = 7
_BASELINE_DRAWS = 2000
_BASELINE_POINTS = 300


@shared_arguments
def plot_posterior(fit: Fit, terms: Sequence[str] | str | None = None, *, prob: float = 0.95, ax: Any = None) -> Array:
    """Draw each parameter's trace and posterior, and the baseline cumulative hazard with its band.

    This is Volf's Figure 2. The baseline is drawn at the mean covariates, for up to seven strata. For an outside
    posterior, it is drawn at the first row of the data.

    Parameters
    ----------
    $fit
    terms : str or list of str, optional
        The parameters to draw, by default all. The name of a factor or spline picks all its columns.
    $prob
    $ax

    Returns
    -------
    ndarray of Axes
        A trace and a histogram for each parameter, and then the baseline.

    Examples
    --------
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", lung, sampler="metropolis", random_seed=1)
    >>> [ax.get_ylabel() for ax in bg.plot_posterior(fit)]
    ['sex', 'Posterior density', 'Cumulative hazard']
    """
    model = model_of(fit)
    prob = limits.probability("prob", prob)
    estimate = model.posterior_estimate
    labels = estimate.labels
    chains = {}
    if labels or terms:  # A model with no parameters still has a baseline to draw.
        for name in chosen(terms, labels):
            chains[name] = estimate.labelled_draws[:, labels.index(name)].reshape(estimate.posterior.shape)
    baselines = _baselines(model, prob, cumulative=True)
    baseline_title = "For the first row" if model.traits.reads_frame else "At the mean covariates"
    return estimates.posterior(chains, baselines, baseline_title, prob, model.table.time_name, ax)


@shared_arguments
def plot_coefficients(
    fit: Fit, terms: Sequence[str] | str | None = None, *, prob: float = 0.95, ax: Any = None
) -> Array:
    """Draw the cumulative coefficients of an Aalen fit.

    The slope of each curve is the term's effect at that time.

    Parameters
    ----------
    $fit
    terms : str or list of str, optional
        The coefficients to draw, by default all. The name of a factor or spline picks all its columns.
    $prob
    $ax

    Returns
    -------
    ndarray of Axes
        One for each coefficient.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_aalen("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="ols")
    >>> axes = bg.plot_coefficients(fit, "sex")
    >>> axes[0].get_ylabel()
    'Cumulative coefficient'
    """
    model = model_of(fit)
    rows = model.table.rows
    times = np.union1d(0.0, time_grid(rows.event_times, 500))
    times = times[times <= model.support.horizon[0]]
    table = fit.cumulative_coefficients(times, prob=prob)
    curves = {name: table[table["term"] == name] for name in chosen(terms, model.names)}
    as_steps = model.estimate.uncertainty(model.table.frame, rows, times).step_times is not None
    return estimates.curves(curves, "Cumulative coefficient", as_steps, prob, model.table.time_name, ax)


@shared_arguments
def plot_change_points(fit: Fit, *, prob: float = 0.95, ax: Any = None) -> Array:
    """Draw the baseline hazard of a Cox fit with `baseline="changepoint"`, and its change points.

    Parameters
    ----------
    $fit
    $prob
    $ax

    Returns
    -------
    ndarray of Axes
        Three panels: the baseline hazard, where its change points fall, and how many there are.

    Examples
    --------
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ 1", lung, baseline="changepoint", cuts=8, random_seed=1)
    >>> [ax.get_xlabel() for ax in bg.plot_change_points(fit)]
    ['time', 'time', 'Number of change points']
    """
    model = model_of(fit)
    prob = limits.probability("prob", prob)
    changes = dict(zip(model.table.strata[:MOST_STRATA], model.change_points(), strict=False))
    baselines = _baselines(model, prob, cumulative=False)
    counts = model.require_posterior().flat("n_change_points")
    return estimates.change_points(baselines, changes, counts, prob, model.table.time_name, ax)


def _baselines(model: Model, prob: float, *, cumulative: bool) -> dict[str, pd.DataFrame]:
    """The hazard or cumulative hazard at the mean covariates, with its interval, for each of the first few strata."""
    rows = model.table.rows
    hazard = model.draws(_BASELINE_DRAWS)
    curves = {}
    for stratum, name in enumerate(model.table.strata[:MOST_STRATA]):
        last_exit = rows.last_seen[rows.stratum == stratum].max()
        times = np.linspace(model.support.origin[stratum], last_exit, _BASELINE_POINTS)
        mean_rows = _at_mean_covariates(rows, stratum, len(times))
        if cumulative:
            from_zero = hazard.cumulative(mean_rows, times)
            draws = from_zero - from_zero[:, :1]  # The curve starts at the stratum's origin.
        else:
            draws = np.exp(hazard.log_rate(mean_rows, times))
        lower, upper = interval(draws, prob)
        curves[name] = pd.DataFrame({"time": times, "estimate": draws.mean(axis=0), "lower": lower, "upper": upper})
    return curves


def _at_mean_covariates(rows: Rows, stratum: int, n_rows: int) -> Rows:
    """Copies of one row that has the mean covariates and offset, and lies in the given stratum."""
    x = np.tile(rows.x.mean(axis=0), (n_rows, 1))
    offset = np.full(n_rows, rows.offset.mean())
    mean_rows = blank_rows(x, offset, np.full(n_rows, stratum))
    # An outside posterior finds its covariates by position in the data, so it gets the first row.
    return replace(mean_rows, position=np.zeros(n_rows, dtype=int))
