"""Hazards, survival and the like for new covariates, as tidy frames."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.envelopes import interval
from bayesgof.core.estimators import time_grid
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import as_frame, name_rows
from bayesgof.errors import DataError, ExtrapolationWarning, OptionError, warn
from bayesgof.models.capabilities import CumulativeCoefficients, OwnPredictions, Transform, frailty_sd_of
from bayesgof.models.extrapolation import vet_covariates
from bayesgof.models.hazard import Hazard
from bayesgof.models.protocol import Model
from bayesgof.models.terms.frailty import OverNewGroups
from bayesgof.models.uncertainty.sandwich import Sandwich, has_sandwich_posterior

_FIRST_STRATUM = np.zeros(1, dtype=int)
_LIMITS = ("estimate", "lower", "upper")
_NOTICEABLE_GUESS = 0.01  # a cumulative hazard


def unchanged(values: Array) -> Array:
    return values


def predictions(
    model: Model, newdata: Any, times: Any, prob: float, *, cumulative: bool, transform: Transform = unchanged
) -> pd.DataFrame:
    """A `transform` of the hazard or the cumulative hazard, for each row of `newdata` at each time."""
    model.require_finite("predictions have no valid intervals")
    frame = read_newdata(model, newdata)
    at = times_for(model, frame, times)
    prob = limits.probability("prob", prob)

    values = predict(model, frame, at, cumulative, prob, transform)
    if cumulative:
        _warn_of_guess(model, frame, prob)
    return by_row_and_time(frame, at, values)


def by_row_and_time(frame: pd.DataFrame, times: Array, values: Array, allows_missing: bool = False) -> pd.DataFrame:
    """The tidy frame of estimates and their limits (3, rows, times) for new data."""
    undefined = np.isnan(values).any(axis=(0, 2))
    if undefined.any() and not allows_missing:
        where = name_rows(frame.index, np.asarray(undefined), "row")
        raise DataError(f"the prediction is undefined for {where} of newdata; look for missing or extreme values")
    return tidy("row", frame.index, times, values)


def cumulative_coefficients(model: Model, times: Any, prob: float) -> pd.DataFrame:
    """The integrals of an additive model's coefficients, for each term at each time."""
    at = _times_within(model, times, _FIRST_STRATUM)
    prob = limits.probability("prob", prob)
    if not isinstance(model, CumulativeCoefficients):
        raise model.refusal("cumulative coefficients", "they belong to fit_aalen")
    values = model.cumulative_coefficients(at, prob)
    return tidy("term", pd.Index(model.names), at, values, ("estimate", "se", "lower", "upper"))


def predict(
    model: Model, frame: pd.DataFrame, times: Array, cumulative: bool, prob: float, transform: Transform
) -> Array:
    """The estimate and its two limits (3, rows, times)."""
    if isinstance(model, OwnPredictions):
        return model.predict(frame, times, cumulative, prob, transform)
    return from_draws(model, model.table.new_rows(frame), model.draws(), times, cumulative, prob, transform)


def from_draws(
    model: Model, new: Rows, hazard: Hazard, times: Array, cumulative: bool, prob: float, transform: Transform
) -> Array:
    """As `predict`, with limits from draws of the `hazard`. A posterior's estimate is their mean."""
    row = np.repeat(np.arange(len(new)), len(times))
    at = np.tile(times, len(new))

    sandwich = Sandwich.of(model) if has_sandwich_posterior(model) else None
    if (sd := frailty_sd_of(model, hazard.size)) is not None:
        hazard = OverNewGroups(hazard, sd, model.support.origin)

    def values(source: Hazard, batch: slice) -> Array:
        rows = new.take(row[batch])
        if not cumulative:
            return np.exp(source.log_rate(rows, at[batch]))
        origin = np.minimum(model.support.origin[rows.stratum], at[batch])
        total = source.cumulative(rows, at[batch]) - source.cumulative(rows, origin)
        return np.maximum(total, 0.0)

    result = np.empty((3, len(row)))
    for batch in batches(len(row), hazard.size):
        with np.errstate(over="ignore", divide="ignore"):
            draws = np.minimum(values(hazard, batch), 1e300)
            typical = draws if model.posterior is not None else values(model.point, batch)
            result[0, batch] = transform(typical).mean(axis=0)
            result[1:, batch] = interval(transform(sandwich.stretched(draws) if sandwich else draws), prob)
    return result.reshape(3, len(new), len(times))


def with_ordered_limits(values: Array) -> Array:
    """An estimate and its two limits (3, ...), the lower limit first whichever way they were transformed."""
    return np.array([values[0], values[1:].min(axis=0), values[1:].max(axis=0)])


def read_newdata(model: Model, newdata: Any) -> pd.DataFrame:
    """The argument as a frame whose covariates have been vetted. A model with no covariates needs none."""
    if newdata is not None:
        frame = as_frame(newdata, "newdata")
        vet_covariates(model, frame)
        return frame
    needed = model.table.design.formula.covariate_columns
    if needed:
        raise DataError(f"give newdata with the columns {', '.join(needed)}")
    return pd.DataFrame(index=[0])


def _strata_of(model: Model, frame: pd.DataFrame) -> Array:
    """The strata whose horizons limit predictions for new data."""
    if len(model.table.strata) == 1 or not model.traits.semiparametric:
        return _FIRST_STRATUM
    return np.unique(model.table.new_rows(frame).stratum)


def times_for(model: Model, frame: pd.DataFrame, times: Any, warns: bool = True) -> Array:
    """The times at which to predict for new data, with a warning if they pass what the data say."""
    at = _times_within(model, times, _strata_of(model, frame), warns)
    limits.enforce("rows x times", len(frame) * len(at), limits.ROWS, "predict for fewer")
    return at


def default_times(model: Model) -> Array:
    """Up to 100 quantiles of the event times."""
    rows = model.table.rows
    return time_grid(rows.stop[rows.event], 100)


def _times_within(model: Model, times: Any, strata: Array, warns: bool = True) -> Array:
    """The times to predict at, with a warning if they pass what the data say of any of the `strata`."""
    horizons = model.support.horizon[strata]
    if times is None:
        at = default_times(model)
        known = at <= horizons.max()
        if known.any():
            at = at[known]
    else:
        at = read_times(times)
    if warns and at.max() > horizons.min():
        reason = _why_horizon(model, int(strata[horizons.argmin()]))
        warn(f"{reason}; the data say nothing of the baseline at {at.max():g}", ExtrapolationWarning)
    return at


def _why_horizon(model: Model, stratum: int) -> str:
    support = model.support
    if support.why_horizon is not None:
        return support.why_horizon
    where = f" in {model.table.strata[stratum]}" if len(model.table.strata) > 1 else ""
    return f"follow-up{where} ends at {support.horizon[stratum]:g}"


def _warn_of_guess(model: Model, frame: pd.DataFrame, prob: float) -> None:
    """Warn if predictions count a noticeable hazard from before anybody was at risk."""
    first_entry = model.support.guessed_until
    if not first_entry:
        return
    _, _, upper = predict(model, frame, np.array([first_entry]), True, prob, unchanged)
    if upper.max() > _NOTICEABLE_GUESS:
        warn(
            f"nobody is at risk before {first_entry:g}, so the cumulative hazard up to then, which may be "
            f"{upper.max():.3g}, is a guess; use hazard, or survival with a later time as given=",
            ExtrapolationWarning,
        )


def read_times(times: Any, name: str = "times") -> Array:
    """An argument as numbers. Durations are taken in days."""
    try:
        at = np.atleast_1d(np.asarray(times))
        if pd.api.types.infer_dtype(at.ravel()).startswith("timedelta"):
            at = (pd.to_timedelta(at) / pd.Timedelta(days=1)).to_numpy()
        at = np.empty(0) if at.dtype.kind in "Mc" else at.astype(float)
    except (TypeError, ValueError):
        at = np.empty(0)
    if at.ndim != 1 or not at.size or not (np.isfinite(at) & (at >= 0)).all():
        raise OptionError(f"{name} must be one or more finite numbers from zero on")
    return at


def tidy(name: str, labels: pd.Index, times: Array, values: Array, columns: tuple[str, ...] = _LIMITS) -> pd.DataFrame:
    """From `values` (columns, labels, times) to a row for each label and time."""
    keys = {name: labels.to_flat_index().repeat(len(times)), "time": np.tile(times, len(labels))}
    numbers = {column: part.ravel() for column, part in zip(columns, values, strict=True)}
    return pd.DataFrame(keys | numbers)
