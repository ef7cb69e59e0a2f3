"""Residuals of every kind, in the user's row order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayesgof import limits
from bayesgof.checks.schoenfeld import scaled_residuals
from bayesgof.core.envelopes import interval
from bayesgof.core.rows import Array, Rows
from bayesgof.data.display import Shown
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.models.base import Model, thinned
from bayesgof.models.cox_partial import PartialModel
from bayesgof.models.fit import Fit, model_of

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


def so_far(rows: Rows, intensity: Array) -> Array:
    """The intensity that each row's subject gathered in its earlier rows."""
    order = np.lexsort((rows.start, rows.subject))
    before = np.cumsum(intensity[order]) - intensity[order]
    first = np.flatnonzero(np.diff(rows.subject[order], prepend=-1))
    result = np.empty(len(rows))
    result[order] = before - before[first][rows.subject[order]]
    return result


def _values(model: Model, kind: str, by_subject: bool) -> tuple[Array, pd.Index]:
    table, rows = model.table, model.table.rows
    index = table.subject_index if by_subject else table.frame.index
    gather = rows.by_subject if by_subject else np.asarray
    if kind in ("schoenfeld", "scaled_schoenfeld"):
        partial = model.risk_sets()
        state, values = partial.state, np.zeros(rows.x.shape)
        if kind == "scaled_schoenfeld":
            values[rows.event] = partial.coef  # stays for events in a step that nobody survives
        values[state.sets.ended] = (
            state.schoenfeld * state.likelihood.scale if kind == "schoenfeld" else scaled_residuals(partial)
        )
        ended = gather(rows.event) > 0
        return gather(values)[ended], index[ended]
    if kind in ("score", "dfbeta"):
        return gather(model.score_residuals()[kind == "dfbeta"]), index
    intensity = model.intensity()
    if kind == "martingale_survival":
        to_exit = to_event = intensity
        if (
            model.step_times is not None
        ):  # an event's own step counts for lasting, but not for the chance of reaching it
            to_exit = model.point.accumulated(rows)[0]
            to_event = to_exit - model.point.at_event(rows)[0]
        own = 1 - np.exp(-to_exit) - rows.event * np.exp(-to_event)
        return gather(np.exp(-so_far(rows, to_exit)) * own / 2), index
    events, expected = gather(rows.event * 1.0), gather(intensity)
    if kind != "deviance":
        return expected if kind == "cox_snell" else events - expected, index
    if (expected < 0).any():
        raise NotApplicableError(
            "deviance residuals need positive hazards, and least squares gave negative ones; use method='mcmc'"
        )
    deviance = 2 * (expected - events - xlogy(events, np.maximum(expected, 1e-300)) + xlogy(events, events))
    return np.sign(events - expected) * np.sqrt(np.maximum(deviance, 0.0)), index


def residuals(fit: Fit, kind: str = "martingale", *, by_subject: bool = False) -> pd.Series | pd.DataFrame:
    """Residuals at the estimate or the posterior mean, with the index and order of the rows that were fitted.

    As in R, only `"dfbeta"` is multiplied by the case weights.

    Parameters
    ----------
    kind : str
        `"cox_snell"`, `"martingale"`, `"deviance"` and `"martingale_survival"` (Price and Jones's
        `(1 - (1 + event) S) / 2`) give a Series. `"score"` and `"dfbeta"` give a column for each parameter, and so
        do `"schoenfeld"` and `"scaled_schoenfeld"`, which have only the rows with events.
    by_subject : bool
        Sum each subject's rows. Deviance residuals are computed from the sums.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> bg.residuals(fit, "dfbeta").shape
    (228, 2)
    """
    model = model_of(fit)
    values, index = _values(model, limits.choice("kind", kind, KINDS), by_subject)
    if values.ndim == 1:
        return pd.Series(values, index=index, name=kind, copy=True)
    return pd.DataFrame(values, index=index, columns=pd.Index(model.parameters.labels, name="term"))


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


def residual_draws(
    fit: Fit, kind: str = "martingale", *, by_subject: bool = False, n_draws: int = 400, prob: float = 0.95
) -> ResidualDraws:
    """The posterior of `residuals`, from `n_draws` evenly spaced draws, with equal-tailed intervals."""
    model, prob = model_of(fit), limits.probability("prob", prob)
    if model.posterior is None:
        raise model.refusal("posterior", "fit it with method='mcmc'")
    which = thinned(model.posterior.size, limits.count("n_draws", n_draws, 2, limits.DRAWS))
    first, index = _values(model, limits.choice("kind", kind, KINDS), by_subject)
    limits.enforce("residuals x draws", first.size * len(which), limits.ARRAY_CELLS, "lower n_draws")
    draws = np.array([_values(model.at_draw(draw), kind, by_subject)[0].ravel() for draw in which])
    if first.ndim > 1:
        labels = model.parameters.labels
        index = pd.MultiIndex.from_arrays(
            [index.to_flat_index().repeat(len(labels)), labels * len(index)], names=[index.name, "term"]
        )
    lower, upper = interval(draws, prob)
    return ResidualDraws(
        pd.DataFrame(draws.T, index=index),
        pd.DataFrame({"mean": draws.mean(axis=0), "lower": lower, "upper": upper}, index=index),
    )


def _timing(model: Model) -> Callable[[float], Array]:
    """When each row has gathered a given share of its expected events."""
    if isinstance(model, PartialModel):
        # Breslow's hazard lies on the event times. Spread between them, it would come too early and bias the result.
        state = model.state
        spans, total = state.sets.exposure.parts[0], np.append(0.0, np.cumsum(state.hazard))
        begin, length = total[spans.low], state.expected / np.maximum(state.relative_risk, 1e-300)
        return lambda share: state.sets.times[
            np.minimum(np.maximum(np.searchsorted(total, begin + share * length) - 1, spans.low), spans.high - 1)
        ]
    rows, hazard = model.table.rows, model.point
    begin, length = hazard.at_entry(rows)[0], hazard.intensity(rows)[0]
    return lambda share: hazard.inverse(rows, begin + share * length)


def _integral(model: Model, weight: Callable[[Array, Array], Array]) -> Array:
    """By Gauss-Legendre quadrature over each row's expected events."""
    rows, intensity = model.table.rows, model.intensity()
    before, time_at = so_far(rows, intensity), _timing(model)
    nodes, widths = np.polynomial.legendre.leggauss(4)
    total = rows.event * weight(rows.stop, before + intensity)
    for panel in range(32):
        for node, width in zip(nodes, widths, strict=True):
            share = (panel + (1 + node) / 2) / 32
            times = np.clip(time_at(share), rows.start, rows.stop)
            total = total - width / 64 * intensity * weight(times, before + share * intensity)
    return total


def _sum_over_steps(model: Model, step_times: Array, weight: Callable[[Array, Array], Array]) -> Array:
    """For grouped times, exactly. The weight sees the cumulative hazard up to each step."""
    rows, hazard = model.table.rows, model.point
    before = so_far(rows, hazard.accumulated(rows)[0])
    total, gathered = np.zeros((2, len(rows)))
    for time in step_times:
        times = np.clip(time, rows.start, rows.stop)
        reached = hazard.accumulated(rows.ending(times, rows.event))[0]
        residual = (rows.event & (rows.stop == time)) + np.expm1(gathered - reached)
        total += weight(times, before + gathered) * residual
        gathered = reached
    return total


def generalised_residuals(
    fit: Fit, weight: Callable[[Array, Array, pd.DataFrame], Any], *, by_subject: bool = False
) -> pd.Series:
    """The integral of a weight process against each row's martingale (Barlow and Prentice; Price and Jones).

    Parameters
    ----------
    weight : callable
        `weight(t, cumulative, data)` gets, for each row of `data`, a time and the subject's cumulative hazard since
        entry, and returns a number for each. A weight of 1 gives the martingale residual, and
        `-exp(-cumulative) / 2` the martingale survival residual. The integral uses 128 points in each row,
        so a weight that jumps gets about two decimals. A least-squares Aalen fit places them by its smoothed hazard.
        For grouped times it is a sum over the steps, with the cumulative hazard before each.

    Examples
    --------
    >>> import numpy as np, bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age", bg.datasets.load_lung(), method="mle")
    >>> plain = bg.generalised_residuals(fit, lambda t, cumulative, data: 1.0)
    >>> np.allclose(plain, bg.residuals(fit, "martingale"))
    True
    """
    model = model_of(fit)
    table, rows = model.table, model.table.rows
    if not callable(weight):
        raise OptionError(f"weight must be a function of (t, cumulative, data), not {weight!r}")
    if rows.competing.any():
        raise NotApplicableError(
            "generalised residuals need a hazard, not a subdistribution hazard; fit a Cox model for the cause"
        )
    frame = table.frame.copy()

    def evaluate(times: Array, cumulative: Array) -> Array:
        values = np.asarray(weight(times.copy(), cumulative, frame))
        if values.dtype.kind not in "biuf" or values.shape not in ((), times.shape) or not np.isfinite(values).all():
            raise DataError(f"weight must return one finite number for each of the {len(times):,} rows")
        return values.astype(float)

    steps = model.step_times
    total = _integral(model, evaluate) if steps is None else _sum_over_steps(model, steps, evaluate)
    if by_subject:
        return pd.Series(rows.by_subject(total), index=table.subject_index, name="generalised")
    return pd.Series(total, index=table.frame.index, name="generalised")


def residual_density(values: Any, kind: str = "martingale_survival", *, censored: float = 0.0) -> Array:
    """The density of a residual under constant hazards of the event and of censoring (Price and Jones).

    Parameters
    ----------
    kind : {"martingale_survival", "martingale"}
        The paper draws the *negative* martingale residual, which is the mirror image.
    censored : float
        The chance that a subject is censored.

    Examples
    --------
    >>> residual_density([-0.75, 0.0, 0.25]).tolist()
    [0.0, 1.0, 1.0]
    """
    limits.choice("kind", kind, ("martingale_survival", "martingale"))
    if censored != 0:
        limits.probability("censored", censored)
    try:
        d, odds = np.asarray(values, dtype=float), censored / (1 - censored)
    except (TypeError, ValueError):
        raise OptionError("values must be numbers") from None
    if np.isnan(d).any():
        raise OptionError("values must be numbers, with none missing")
    if kind == "martingale":
        return (d <= 1) * np.exp(np.minimum(d - 1, 0) * (1 + odds)) + (d <= 0) * odds * np.exp(
            np.minimum(d, 0) * (1 + odds)
        )
    rest = np.clip(0.5 - d, 0, 1)
    return (np.abs(d) <= 0.5) * (rest**odds + (d >= 0) * 2 * odds * np.minimum(2 * rest, 1) ** odds)
