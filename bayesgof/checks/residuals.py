"""The public calls for residuals, which check arguments and label results. `residual_kinds` has the formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.residual_kinds import KINDS, martingale_integral, residual_values
from bayesgof.core.envelopes import interval
from bayesgof.core.rows import Array
from bayesgof.data.display import Shown
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.posterior import thinned


@shared_arguments
def residuals(fit: Fit, kind: str = "martingale", *, by_subject: bool = False) -> pd.Series | pd.DataFrame:
    """Compute residuals at the estimate or the posterior mean.

    As in R, only `"dfbeta"` is multiplied by the case weights. Deviance residuals by subject are computed from the
    sums of each subject's observed and expected events. For an event in an interval, the Cox-Snell and martingale kinds
    are their means given that interval (Farrington, 2000), and Schoenfeld's are refused.

    Parameters
    ----------
    $fit
    kind : str
        One of `"cox_snell"`, `"martingale"`, `"deviance"`, `"martingale_survival"` (Price and Jones's
        `(1 - (1 + event) S) / 2`), `"score"`, `"dfbeta"`, `"schoenfeld"` and `"scaled_schoenfeld"`.
    $by_subject

    Returns
    -------
    Series or DataFrame
        The residuals, with the index and order of the rows that were fitted, or by subject. The first four kinds
        give a Series, and the others a column for each parameter. Schoenfeld residuals have only the rows with events.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> bg.residuals(fit, "dfbeta").shape
    (228, 2)
    """
    model = model_of(fit)
    limits.choice("kind", kind, KINDS)
    values, index = residual_values(model, kind, by_subject)
    if values.ndim == 1:
        return pd.Series(values, index=index, name=kind, copy=True)
    return pd.DataFrame(values, index=index, columns=pd.Index(model.estimate.labels[: values.shape[1]], name="term"))


@dataclass(frozen=True, eq=False, repr=False)
class ResidualDraws(Shown):
    """The result of `residual_draws`.

    Attributes
    ----------
    draws : DataFrame
        A row for each residual and a column for each draw. Kinds with a column for each term add `term` to the index.
    table : DataFrame
        The same rows, with their `mean`, `lower` and `upper`.
    """

    draws: pd.DataFrame
    table: pd.DataFrame

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        return f"Residuals over {self.draws.shape[1]:,} posterior draws", [], self.table, []


@shared_arguments
def residual_draws(
    fit: Fit, kind: str = "martingale", *, by_subject: bool = False, n_draws: int = 400, prob: float = 0.95
) -> ResidualDraws:
    """Compute the posterior distribution of each residual of a Bayesian fit.

    Parameters
    ----------
    $fit
    kind : str
        Any kind that `residuals` takes.
    $by_subject
    n_draws : int
        The most posterior draws to use. They are evenly spaced.
    $prob

    Returns
    -------
    ResidualDraws
        The residuals at each draw, and a table of their means and equal-tailed intervals.

    Examples
    --------
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", lung, sampler="metropolis", random_seed=1)
    >>> bg.residual_draws(fit, "deviance", n_draws=20).draws.shape
    (228, 20)
    """
    model = model_of(fit)
    prob = limits.probability("prob", prob)
    posterior = model.require_posterior()
    n_draws = limits.count("n_draws", n_draws, 2, limits.DRAWS)
    limits.choice("kind", kind, KINDS)
    draw_numbers = thinned(posterior.size, n_draws)
    at_mean, index = residual_values(model, kind, by_subject)
    limits.enforce("residuals x draws", at_mean.size * len(draw_numbers), limits.ARRAY_CELLS, "lower n_draws")

    by_draw = []
    for draw in draw_numbers:
        values, _ = residual_values(model.at_draw(draw), kind, by_subject)
        by_draw.append(values.ravel())
    draws = np.array(by_draw)

    if at_mean.ndim > 1:
        index = _index_by_term(index, model.estimate.labels[: at_mean.shape[1]])
    lower, upper = interval(draws, prob)
    table = pd.DataFrame({"mean": draws.mean(axis=0), "lower": lower, "upper": upper}, index=index)
    return ResidualDraws(draws=pd.DataFrame(draws.T, index=index), table=table)


def _index_by_term(index: pd.Index, terms: list[str]) -> pd.MultiIndex:
    """The index of a flattened array (rows, terms)."""
    row_labels = index.to_flat_index().repeat(len(terms))
    term_labels = terms * len(index)
    return pd.MultiIndex.from_arrays([row_labels, term_labels], names=[index.name, "term"])


@shared_arguments
def generalised_residuals(
    fit: Fit, weight: Callable[[Array, Array, pd.DataFrame], Any], *, by_subject: bool = False
) -> pd.Series:
    """Integrate a weight process against each row's martingale (Barlow and Prentice; Price and Jones).

    The integral uses 128 points in each row, so a weight that jumps gets about two correct decimals. A least-squares
    Aalen fit places the points by its smoothed hazard. For grouped times the integral is a sum over the steps, with
    the cumulative hazard before each.

    Parameters
    ----------
    $fit
    weight : callable
        `weight(t, cumulative, data)` gets, for each row of `data`, a time and the subject's cumulative hazard since
        entry, and returns a number for each. A weight of 1 gives the martingale residual, and
        `-exp(-cumulative) / 2` the martingale survival residual.
    $by_subject

    Returns
    -------
    Series
        The residuals, with the index and order of the rows that were fitted, or by subject.

    Examples
    --------
    >>> import numpy as np
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age", bg.datasets.load_lung(), method="mle")
    >>> plain = bg.generalised_residuals(fit, lambda t, cumulative, data: 1.0)
    >>> np.allclose(plain, bg.residuals(fit, "martingale"))
    True
    """
    model = model_of(fit)
    table = model.table
    if not callable(weight):
        raise OptionError(f"weight must be a function of (t, cumulative, data), not {weight!r}")
    if table.rows.competing.any():
        raise NotApplicableError(
            "generalised residuals need a hazard, not a subdistribution hazard; fit a Cox model for the cause"
        )
    frame = table.frame.copy()  # The user's function gets copies, so that it cannot change the fit.

    def checked_weight(times: Array, cumulative: Array) -> Array:
        values = np.asarray(weight(times.copy(), cumulative, frame))
        is_numeric = values.dtype.kind in "biuf"
        has_right_shape = values.shape in ((), times.shape)
        if not (is_numeric and has_right_shape and np.isfinite(values).all()):
            raise DataError(f"weight must return one finite number for each of the {len(times):,} rows")
        return values.astype(float)

    integral = martingale_integral(model, checked_weight)
    if by_subject:
        return pd.Series(table.rows.by_subject(integral), index=table.subject_index, name="generalised")
    return pd.Series(integral, index=table.frame.index, name="generalised")


def residual_density(values: Any, kind: str = "martingale_survival", *, censored: float = 0.0) -> Array:
    """Compute the density of a residual under constant hazards of the event and of censoring (Price and Jones).

    Parameters
    ----------
    values : float or array of float
        The values of the residual at which to evaluate the density.
    kind : {"martingale_survival", "martingale"}
        The kind of residual. The paper draws the *negative* martingale residual, which is the mirror image.
    censored : float
        The chance that a subject is censored.

    Returns
    -------
    ndarray
        The density, with the shape of `values`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.residual_density([-0.75, 0.0, 0.25]).tolist()
    [0.0, 1.0, 1.0]
    """
    limits.choice("kind", kind, ("martingale_survival", "martingale"))
    if censored != 0:
        limits.probability("censored", censored)
    try:
        residual = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise OptionError("values must be numbers") from None
    if np.isnan(residual).any():
        raise OptionError("values must be numbers, with none missing")
    censoring_odds = censored / (1 - censored)
    if kind == "martingale":
        return _martingale_density(residual, censoring_odds)
    return _martingale_survival_density(residual, censoring_odds)


def _martingale_density(residual: Array, censoring_odds: float) -> Array:
    """The density of `event - H`, where the cumulative hazard H at exit is exponential with rate `1 + odds`."""
    exit_rate = 1 + censoring_odds
    from_events = (residual <= 1) * np.exp(np.minimum(residual - 1, 0) * exit_rate)
    from_censored = (residual <= 0) * censoring_odds * np.exp(np.minimum(residual, 0) * exit_rate)
    return from_events + from_censored


def _martingale_survival_density(residual: Array, censoring_odds: float) -> Array:
    """The density of a residual that is `1/2 - S` after an event and `(1 - S) / 2` after censoring."""
    survival_if_event = np.clip(0.5 - residual, 0, 1)
    survival_if_censored = np.minimum(2 * survival_if_event, 1)
    from_events = survival_if_event**censoring_odds
    from_censored = (residual >= 0) * 2 * censoring_odds * survival_if_censored**censoring_odds
    return (np.abs(residual) <= 0.5) * (from_events + from_censored)
