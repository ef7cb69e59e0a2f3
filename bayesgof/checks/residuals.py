"""Residuals of every kind, in the user's row order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.schoenfeld import scaled_residuals
from bayesgof.core import brackets
from bayesgof.core.envelopes import interval
from bayesgof.core.rows import Array, Rows
from bayesgof.data.display import Shown
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.posterior import thinned
from bayesgof.models.model import Model, Timing, timing_of

KINDS = (
    "cox_snell",
    "martingale",
    "deviance",
    "schoenfeld",
    "scaled_schoenfeld",
    "score",
    "dfbeta",
    "martingale_survival",
)
# A weight takes, for each row, a time and the subject's cumulative hazard at that time.
Weight = Callable[[Array, Array], Array]

_N_PIECES = 32
_NODES_PER_PIECE = 4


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


def residual_values(model: Model, kind: str, by_subject: bool) -> tuple[Array, pd.Index]:
    """The residuals, (n,) or (n, parameters), and the labels of their n rows or subjects."""
    rows = model.table.rows
    index = model.table.subject_index if by_subject else model.table.frame.index
    aggregate: Callable[[Array], Array] = rows.by_subject if by_subject else np.asarray

    if kind in ("schoenfeld", "scaled_schoenfeld"):
        values = _schoenfeld(model, scaled=kind == "scaled_schoenfeld")
        has_event = aggregate(rows.event) > 0
        return aggregate(values)[has_event], index[has_event]
    if kind in ("score", "dfbeta"):
        scores, influence = model.score_residuals()
        return aggregate(scores if kind == "score" else influence), index
    if kind == "martingale_survival":
        return aggregate(_martingale_survival(model)), index

    expected = aggregate(model.intensity())
    if kind == "cox_snell":
        return expected, index
    events = aggregate(rows.ended.astype(float))
    if kind == "martingale":
        return events - expected, index
    return _deviance(events, expected), index


def earlier_intensity(rows: Rows, intensity: Array) -> Array:
    """For each row, the sum of `intensity` (rows,) over the earlier rows of the same subject."""
    order = np.lexsort((rows.start, rows.subject))
    subject = rows.subject[order]
    # One running total covers all subjects, so each subject's own starting value is then taken off.
    running_total = np.cumsum(intensity[order]) - intensity[order]
    first_rows = np.flatnonzero(np.diff(subject, prepend=-1))
    earlier = np.empty(len(rows))
    earlier[order] = running_total - running_total[first_rows][subject]
    return earlier


def _schoenfeld(model: Model, scaled: bool) -> Array:
    """Schoenfeld residuals (rows, columns), with zeros in the rows that have no event."""
    rows = model.table.rows
    partial = model.partial_fit(whole_curves=False)
    state = partial.state
    values = np.zeros((len(rows), len(partial.names)))
    ended = state.rows.position[state.sets.ended]
    if scaled:
        # Events in a step that nobody survives are in no risk set, so they keep the coefficient itself.
        values[rows.event] = partial.coef
        values[ended] = scaled_residuals(partial)
    else:
        values[ended] = state.schoenfeld * state.sets.n_listed[:, None] * state.likelihood.scale
    return values[:, : len(model.names)]


def _martingale_survival(model: Model) -> Array:
    """Price and Jones's `(1 - (1 + event) S) / 2` for each row, times the chance of lasting through earlier rows."""
    rows = model.table.rows
    hazard_to_exit = model.intensity()
    hazard_to_event = hazard_to_exit
    if rows.has_brackets:  # an event's S is then uniform between its values at the two ends
        hazard_to_event = model.point.accumulated(rows.exact_part)[0]
        hazard_to_exit = hazard_to_event + brackets.loads(model.point, rows)[0]
    elif model.traits.step_times is not None:
        # An event's own step counts towards the chance of lasting, but not towards the chance of reaching that step.
        hazard_to_exit = model.point.accumulated(rows)[0]
        hazard_to_event = hazard_to_exit - model.point.at_event(rows)[0]
    within_row = 1 - np.exp(-hazard_to_exit) - rows.ended * np.exp(-hazard_to_event)
    survival_to_start = np.exp(-earlier_intensity(rows, hazard_to_exit))
    return survival_to_start * within_row / 2


def _deviance(events: Array, expected: Array) -> Array:
    """The signed root of the Poisson deviance, `2 (expected - events + events log(events / expected))`."""
    if (expected < 0).any():
        raise NotApplicableError(
            "deviance residuals need positive hazards, and least squares gave negative ones; use method='mcmc'"
        )
    deviance = 2 * (expected - events - xlogy(events, np.maximum(expected, 1e-300)) + xlogy(events, events))
    return np.sign(events - expected) * np.sqrt(np.maximum(deviance, 0.0))


def martingale_integral(model: Model, weight: Weight) -> Array:
    """For each row, the weight at its event, if any, less the integral of the weight over its expected events."""
    step_times = model.traits.step_times
    if step_times is None:
        return _by_quadrature(model, weight)
    return _sum_over_steps(model, step_times, weight)


def _by_quadrature(model: Model, weight: Weight) -> Array:
    """A bracket's event has the mean weight over its load, times its surprise."""
    rows = model.table.rows
    exact = rows.exact_part
    lasted = model.point.intensity(exact)[0] if rows.has_brackets else model.intensity()
    load = brackets.loads(model.point, rows)[0]
    earlier = earlier_intensity(rows, lasted + load)

    total = exact.event * weight(exact.stop, earlier + lasted)
    total = total - lasted * _mean_weight(weight, exact, model.timing(), earlier, lasted)
    if rows.has_brackets:
        inside = rows.with_outcome(rows.outcome.brackets)
        in_bracket = _mean_weight(weight, inside, timing_of(model.point, inside), earlier + lasted, load)
        total += rows.outcome.bracketed * brackets.surprise(load) * in_bracket
    return total


def _mean_weight(weight: Weight, rows: Rows, time_at: Timing, earlier: Array, intensity: Array) -> Array:
    """Over each row's expected events, by a Gauss-Legendre rule on each of several equal pieces of them."""
    nodes, node_weights = np.polynomial.legendre.leggauss(_NODES_PER_PIECE)
    total = np.zeros(len(rows))
    for piece in range(_N_PIECES):
        for node, node_weight in zip(nodes, node_weights, strict=True):
            # The rule is for the interval from -1 to 1, so its nodes and weights are rescaled to the piece.
            share = (piece + (1 + node) / 2) / _N_PIECES
            times = np.clip(time_at(share), rows.start, rows.stop)
            total += node_weight / (2 * _N_PIECES) * weight(times, earlier + share * intensity)
    return total


def _sum_over_steps(model: Model, step_times: Array, weight: Weight) -> Array:
    """The exact sum for grouped times. The weight is given the cumulative hazard before each step."""
    rows = model.table.rows
    hazard = model.point
    earlier = earlier_intensity(rows, hazard.accumulated(rows)[0])
    total = np.zeros(len(rows))
    before_step = np.zeros(len(rows))
    for time in step_times:
        times = np.clip(time, rows.start, rows.stop)
        after_step = hazard.accumulated(rows.observed(stop=times))[0]
        has_event = rows.event & (rows.stop == time)
        chance_of_event = -np.expm1(before_step - after_step)
        total += weight(times, earlier + before_step) * (has_event - chance_of_event)
        before_step = after_step
    return total
