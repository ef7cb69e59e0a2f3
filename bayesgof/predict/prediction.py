"""Hazards, survival and the like for new covariates, as tidy frames."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.envelopes import interval
from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.leverage import Level
from bayesgof.core.life_tables import time_grid
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import as_frame, as_values, levels_of, name_rows, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, ExtrapolationWarning, NotApplicableError, OptionError, warn
from bayesgof.models.model import Model
from bayesgof.predict import extrapolation
from bayesgof.predict.extrapolation import OVERFLOWING, vet_covariates
from bayesgof.terms.frailty import over_new_groups
from bayesgof.uncertainty.of_hazards import Transform, unchanged
from bayesgof.uncertainty.sandwich import robust_logs

_FIRST_STRATUM = np.zeros(1, dtype=int)
_LIMITS = ("estimate", "lower", "upper")
_NOTICEABLE_GUESS = 0.01  # a cumulative hazard
_LARGEST = 1e250  # of a draw, so that means stay finite; `_without_overflow` keeps it out of results
_JUST_AFTER = 1e-50  # times the length of follow-up


def predictions(
    model: Model, newdata: Any, times: Any, prob: float, *, cumulative: bool, transform: Transform = unchanged
) -> pd.DataFrame:
    """The hazard or the cumulative hazard, for each row of `newdata` at each time.

    A `transform` turns the cumulative hazard into a chance, which stays as it is once nobody is left.
    """
    model.require_finite("predictions have no valid intervals")
    frame = read_newdata(model, newdata)
    at = times_for(model, frame, times, warns=False)
    prob = limits.probability("prob", prob)
    new = model.table.new_rows(frame)

    if not cumulative:
        values = _hazards(model, frame, at, prob)
        unknown = extrapolation.is_past(model, new.stratum, at) | extrapolation.is_before(model, new.stratum, at)
    elif transform is unchanged:
        _refuse_guess(model, frame, None)
        values = predict(model, frame, at, cumulative, prob, transform)
        unknown = extrapolation.is_past(model, new.stratum, at)
    else:
        vet_start(model, frame, new, None)
        values = predict(model, frame, at, cumulative, prob, transform)
        unknown = extrapolation.unknown_survival(model, frame, new, at)
    values = _without_overflow(frame, at, defined(frame, np.where(unknown, 0.0, values)))
    return tidy("row", frame.index, at, extrapolation.missing_where(unknown, values, model, new.stratum, at))


def _hazards(model: Model, frame: pd.DataFrame, times: Array, prob: float) -> Array:
    """Their estimates and limits (3, rows, times). One that grows without bound towards time zero is infinite there."""
    values = predict(model, frame, times, False, prob, unchanged)
    if not times.all() and not model.traits.semiparametric:
        just_after = predict(model, frame, np.array([_JUST_AFTER * model.table.rows.end]), False, prob, unchanged)
        values[(times == 0) & (values > 2 * just_after)] = np.inf
    return values


def defined(frame: pd.DataFrame, values: Array) -> Array:
    """The `values` (3, rows, ...) for new data, whose estimates may not be NaN."""
    undefined = np.isnan(values[0]).any(axis=1)
    if undefined.any():
        where = name_rows(frame.index, np.asarray(undefined), "row")
        raise DataError(f"the prediction is undefined for {where} of newdata; look for missing or extreme values")
    return values


def _without_overflow(frame: pd.DataFrame, times: Array, values: Array) -> Array:
    """Refuse an estimate (in `values`) that has been cut short of overflow. An upper limit like that is infinite."""
    is_cut = np.isfinite(values) & (values > OVERFLOWING)
    if is_cut[0].any():
        where = name_rows(frame.index, is_cut[0].any(axis=1), "row")
        raise DataError(
            f"at time {times[is_cut[0].any(axis=0)].min():g}, the prediction for {where} of newdata is too large to "
            "compute with; ask for earlier times, or use survival"
        )
    return np.where(is_cut, np.inf, values)


def cumulative_coefficients(model: Model, times: Any, prob: float) -> pd.DataFrame:
    """The integrals of an additive model's coefficients, for each term at each time."""
    at = _default_times_within(model, _FIRST_STRATUM) if times is None else read_times(times)
    prob = limits.probability("prob", prob)
    unknown = extrapolation.is_past(model, _FIRST_STRATUM, at)
    estimate, se, lower, upper = model.cumulative_coefficients(at, prob)
    correction = model.estimate.correction
    lower, upper = estimate + correction.stretch(prob)[:, None] * (np.array([lower, upper]) - estimate)
    columns = {"estimate": estimate, "se": se * correction.inflation[:, None], "lower": lower, "upper": upper}
    if model.estimate.robust:
        columns["sandwich_se"] = se
    values = extrapolation.missing_where(unknown, np.array(list(columns.values())), model, _FIRST_STRATUM, at)
    return tidy("term", pd.Index(model.names), at, values, tuple(columns))


def predict(
    model: Model, frame: pd.DataFrame, times: Array, cumulative: bool, prob: float, transform: Transform
) -> Array:
    """The estimate and its two limits (3, rows, times)."""
    new = model.table.new_rows(frame)
    level = model.estimate.level(new, prob)
    of_steps = model.estimate.step_limits(new, times, cumulative, level.where_known())
    if of_steps is None:
        hazard = model.reading(model.draws(), frame)
        values = _from_draws(model, new, hazard, times, cumulative, level.where_known(), transform)
    else:
        values = with_ordered_limits(transform(of_steps))
    values[1:, np.isnan(level.stretch)] = np.nan
    return values


def _from_draws(
    model: Model, new: Rows, hazard: Hazard, times: Array, cumulative: bool, level: Level, transform: Transform
) -> Array:
    """As `predict`, with limits from draws of the `hazard`. A posterior's estimate is their mean."""
    row = np.repeat(np.arange(len(new)), len(times))
    at = np.tile(times, len(new))

    estimate = model.estimate
    sandwich = estimate.sandwich
    if (sd := estimate.frailty_sd(hazard.size)) is not None:
        hazard = over_new_groups(hazard, sd, model.table.recurrent, model.support.origin)

    def values(source: Hazard, batch: slice) -> Array:
        rows = new.take(row[batch])
        if not cumulative:
            return np.minimum(np.exp(source.log_rate(rows, at[batch])), _LARGEST)
        origin = np.minimum(model.support.origin[rows.stratum], at[batch])
        total = source.cumulative(rows, at[batch]) - source.cumulative(rows, origin)
        return np.clip(total, 0.0, _LARGEST)

    def transformed(source: Hazard, batch: slice) -> Array:
        return transform(values(source, batch))

    result = np.empty((3, len(row)))
    for batch in batches(len(row), hazard.size):
        with np.errstate(over="ignore", divide="ignore"):
            draws = values(hazard, batch)
            result[0, batch] = estimate.mean(partial(transformed, batch=batch), transform(draws))
            if estimate.is_widened:
                logs = robust_logs(np.log(np.maximum(draws, TINY)), sandwich, level.stretch[row[batch]])
                draws = np.where(draws > 0, np.minimum(np.exp(logs), _LARGEST), 0.0)
            result[1:, batch] = interval(transform(draws), level.prob)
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


def times_for(
    model: Model,
    frame: pd.DataFrame,
    times: Any,
    warns: bool = True,
    name: str = "times",
    allows_infinity: bool = False,
) -> Array:
    """The times at which to predict for new data. With `warns`, there is a warning if they pass what the data say."""
    strata = _strata_of(model, frame)
    at = _default_times_within(model, strata) if times is None else read_times(times, name, allows_infinity)
    limits.enforce("rows x times", len(frame) * len(at), limits.ROWS, "predict for fewer")
    if background := model.table.background:
        background.require_known_until(model.table.new_rows(frame), at.max(), frame.index)
    first_to_end = int(strata[model.support.horizon[strata].argmin()])
    if warns and at.max() > model.support.horizon[first_to_end]:
        reason = extrapolation.why_horizon(model, first_to_end)
        warn(f"{reason}; the data say nothing of the baseline at {at.max():g}", ExtrapolationWarning)
    return at


def default_times(model: Model) -> Array:
    """Up to 100 quantiles of the event times."""
    return time_grid(model.table.rows.event_times, 100)


def _default_times_within(model: Model, strata: Array) -> Array:
    """Those of which the data say something in any of the `strata`."""
    at = default_times(model)
    known = at <= model.support.horizon[strata].max()
    return at[known] if known.any() else at


def vet_start(model: Model, frame: pd.DataFrame, new: Rows, given: float | None) -> None:
    """Refuse or warn of curves, from the start or the time `given`, that count a hazard which the data did not see."""
    _refuse_guess(model, frame, given)
    if given is None:
        extrapolation.warn_of_start(model, frame, new)


def _refuse_guess(model: Model, frame: pd.DataFrame, given: float | None) -> None:
    """Refuse to count a noticeable hazard from before the first entry, if nothing ties it to what came later."""
    first_entry = model.support.guessed_until
    if (given or 0.0) >= first_entry:
        return
    _, _, upper = predict(model, frame, np.array([first_entry]), True, 0.95, unchanged)
    if upper.max() > _NOTICEABLE_GUESS:
        raise NotApplicableError(
            f"nobody is at risk before {first_entry:g}, so the cumulative hazard up to then, which may be "
            f"{upper.max():.3g}, is a guess; use hazard, or in survival, quantile, restricted_mean or standardised "
            f"predict for those who have lasted, with given={extrapolation.rounded_up(first_entry)}"
        )


def read_times(times: Any, name: str = "times", allows_infinity: bool = False) -> Array:
    """An argument as numbers. Durations are taken in days."""
    try:
        at = np.atleast_1d(np.asarray(times))
        if pd.api.types.infer_dtype(at.ravel()).startswith("timedelta"):
            at = (pd.to_timedelta(at) / pd.Timedelta(days=1)).to_numpy()
        at = np.empty(0) if at.dtype.kind in "Mc" else at.astype(float)
    except (TypeError, ValueError):
        at = np.empty(0)
    if at.ndim != 1 or not at.size or not ((at >= 0) & (np.isfinite(at) | allows_infinity)).all():
        raise OptionError(f"{name} must be one or more {'' if allows_infinity else 'finite '}numbers from zero on")
    return at


def tidy(name: str, labels: pd.Index, times: Array, values: Array, columns: tuple[str, ...] = _LIMITS) -> pd.DataFrame:
    """From `values` (columns, labels, times) to a row for each label and time."""
    keys = {name: labels.to_flat_index().repeat(len(times)), "time": np.tile(times, len(labels))}
    numbers = {column: part.ravel() for column, part in zip(columns, values, strict=True)}
    return pd.DataFrame(keys | numbers)


def require_one_event(model: Model, what: str) -> None:
    """Refuse `what` if subjects stay at risk after an event, when exp(-cumulative hazard) is no chance of anything."""
    if model.table.recurrent:
        raise NotApplicableError(
            f"subjects have repeated events, so this fit gives their mean count and not {what}; use fit.mean_count, "
            "or for the time to the first event, fit each subject's rows up to and with that event"
        )


def require_mean_count(model: Model) -> None:
    """Refuse unless the cumulative hazard at fixed covariates is the mean number of events."""
    if not model.table.recurrent:
        raise NotApplicableError(
            "no subject has more than one event, so this fit has no mean count; use fit.survival, "
            "or join each subject's start/stop rows with subject="
        )
    if names := _following_events(model.table):
        raise NotApplicableError(
            f"{some(names)} changes only when a subject has an event, so nobody keeps one value of it while events "
            "are counted; fit the model without it for a mean count, or use fit.hazard for the rate at a given value"
        )


def _following_events(table: SurvivalTable) -> list[str]:
    """The columns that change within subjects, and only just after an event, as the number of the event does."""
    rows = table.rows
    order = np.lexsort((rows.start, rows.subject))
    earlier, later = order[:-1], order[1:]
    continues = rows.subject[earlier] == rows.subject[later]
    names = []
    for name in table.parsed.covariate_columns:
        codes, _ = levels_of(as_values(table.frame[name]))
        changes = continues & (codes[earlier] != codes[later])
        if changes.any() and rows.ended[earlier[changes]].all():
            names.append(name)
    return names
