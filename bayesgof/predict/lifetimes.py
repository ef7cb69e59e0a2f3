"""Survival from a later time on, quantiles of the time to the event, and restricted means."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesgof import limits
from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import name_rows
from bayesgof.errors import ExtrapolationWarning, NotApplicableError, OptionError, warn
from bayesgof.models.model import Model
from bayesgof.models.plateau import NEARER, as_percent, far_time, far_times, plateau
from bayesgof.predict import extrapolation, prediction
from bayesgof.predict.areas import COARSE, AreaRules
from bayesgof.predict.crossings import Crossings
from bayesgof.predict.prediction import require_one_event
from bayesgof.uncertainty.of_hazards import PLAIN, Scale, Uncertainty

_MOST_ROWS = 1000  # in a batch, which also holds the point's curves at many times
_NOTICEABLE_SHARE = 0.001
_FOREVER = 1e50  # times `far_time`: an area that stands for an infinite one
# A share of the time allowed. It may be tiny, but any nearer to one and rounding error would swamp a perturbation.
_SHARE = Scale(lambda x: logit(np.clip(x, TINY, 1 - 1e-7)), expit)


def survival_given(model: Model, newdata: Any, times: Any, given: Any, prob: float) -> pd.DataFrame:
    """The chance of lasting to each time, for those who have lasted past the time `given`."""
    frame, new, start = _read(model, newdata, given, "a chance of survival")
    assert start is not None
    at = prediction.times_for(model, frame, times, warns=False)
    if times is None:
        at = np.append(start, at[at > start])
    uncertainty = model.estimate.uncertainty(frame, new, np.append(at, start))

    def curves(rows: Rows) -> Array:
        rise = uncertainty.values(lambda hazard: uncertainty.rise(hazard, rows, at, start))
        return uncertainty.limits(
            rise,
            uncertainty.hazard_scale,
            uncertainty.level(rows, prob),
            transform=lambda total: np.exp(-np.maximum(total, 0.0)),
        )

    values = prediction.defined(frame, _in_batches(curves, uncertainty, len(at)))
    unknown = extrapolation.unknown_survival(model, frame, new, at, start)
    return prediction.tidy("row", frame.index, at, extrapolation.missing_where(unknown, values, model, new.stratum, at))


def _read(model: Model, newdata: Any, given: Any, what: str) -> tuple[pd.DataFrame, Rows, float | None]:
    """The new data, their rows and the time `given`, for a prediction of `what`."""
    require_one_event(model, what)
    frame = prediction.read_newdata(model, newdata)
    new = model.table.new_rows(frame)
    start = read_given(model, given)
    prediction.vet_start(model, frame, new, start)
    return frame, new, start


def read_given(model: Model, given: Any) -> float | None:
    """The argument as a time, if it is given."""
    if given is None:
        return None
    require_one_event(model, "a curve from a later time on")
    if model.table.subdistribution:
        raise NotApplicableError(
            "given= needs the chance of having had no event of any cause, which a Fine-Gray fit leaves open; "
            "fit it again to those who were still at risk then"
        )
    start = prediction.read_times(given, "given")
    if len(start) > 1:
        raise OptionError("given must be one time, which holds for all rows")
    last = int(model.support.horizon.argmax())
    if start[0] > model.support.horizon[last]:
        raise OptionError(
            f"{extrapolation.why_horizon(model, last)}, before given={start[0]:g}; choose an earlier time"
        )
    return float(start[0])


def _in_batches(work: Callable[[Rows], Array], uncertainty: Uncertainty, n_times: int) -> Array:
    """Join the results (k, rows, ...) for a few rows at a time."""
    rows = uncertainty.rows
    cells_each = max(uncertainty.size * n_times, 2_000_000 // _MOST_ROWS)
    return np.concatenate([work(rows.take(batch)) for batch in batches(len(rows), cells_each)], axis=1)


# Means.


def restricted_means(model: Model, newdata: Any, time: Any, given: Any, prob: float) -> pd.DataFrame:
    """The area under each row's survival curve up to each time, which may be infinite."""
    frame, new, start = _read(model, newdata, given, "a mean time to the event")
    if time is None:
        raise OptionError("give time, the limit up to which the mean is counted; it may be inf for a parametric fit")
    at = prediction.times_for(model, frame, time, warns=False, name="time", allows_infinity=True)
    unknown = extrapolation.unknown_survival(model, frame, new, at, start)
    if unknown[:, np.isinf(at)].any():
        reason = extrapolation.why_horizon(model, int(new.stratum[unknown.any(axis=1)][0]))
        raise NotApplicableError(
            f"{reason}, and a free baseline says nothing of what follows, so this fit has no mean time to the event; "
            "give a time within follow-up, or extrapolate with fit_parametric"
        )

    uncertainty = model.estimate.uncertainty(frame, new, np.array([start or 0.0]))
    values = _in_batches(lambda rows: _means(uncertainty, rows, at, start, prob), uncertainty, COARSE + len(at))
    values = extrapolation.missing_where(unknown, prediction.defined(frame, values), model, new.stratum, at)
    _warn_of_tails(uncertainty, start, is_late=np.full(len(new), at.max() > model.table.rows.end), mean=values[0])
    return prediction.tidy("row", frame.index, at, values)


def area_values(uncertainty: Uncertainty, rows: Rows, times: Array, given: float | None) -> tuple[Array, Array]:
    """The values (1 + versions, rows, times) of the areas after `area_start`, and the times at which they end."""
    far = far_time(uncertainty.model)
    ends = np.minimum(times, uncertainty.model.support.horizon.max())

    def curves(hazard: Hazard, nodes: Array) -> Array:
        return np.exp(-uncertainty.accrued(hazard, rows, nodes, given))

    finite_ends = np.where(np.isinf(ends), far, ends)
    rules = AreaRules.of(uncertainty, curves, area_start(uncertainty, given), finite_ends, len(uncertainty.rows))
    areas = rules.values(uncertainty, curves)
    if np.isinf(ends).any():
        areas[:, :, np.isinf(ends)] += area_beyond(uncertainty, rows, given)[:, :, None]
    return areas, ends


def _means(uncertainty: Uncertainty, rows: Rows, times: Array, given: float | None, prob: float) -> Array:
    """The areas and their limits (3, rows, times)."""
    start = area_start(uncertainty, given)
    far = far_time(uncertainty.model)
    areas, ends = area_values(uncertainty, rows, times, given)
    level = uncertainty.level(rows, prob)
    is_whole = np.isinf(ends)
    if not is_whole.any():
        return area_limits(uncertainty, areas, ends, start, level)

    means = area_limits(uncertainty, areas, np.where(is_whole, _FOREVER * far, ends), start, level)
    whole = means[:, :, is_whole]
    whole[whole > np.sqrt(_FOREVER) * far] = np.inf
    if uncertainty.model.posterior is None:
        whole[2, may_have_no_mean(uncertainty, rows, prob)] = np.inf
        if (has_none := np.isinf(areas[0]).any(axis=1)).any():  # the mean is only known to exceed any part of it
            last_exit = np.array([uncertainty.model.table.rows.end])
            whole[1, has_none] = _means(uncertainty, rows.take(has_none), last_exit, given, prob)[1]
            if uncertainty.model.traits.has_cure:  # any cured share at all makes it infinite
                whole[1, has_none & (never_failing(uncertainty, rows, given) > 0)] = np.inf
    means[:, :, is_whole] = whole
    return means


def area_start(uncertainty: Uncertainty, given: float | None) -> float:
    """The time until which every curve is one."""
    return max(given or 0.0, float(uncertainty.model.support.origin.min()))


def area_limits(uncertainty: Uncertainty, areas: Array, times: Array, start: float, level: Level) -> Array:
    """The limits of restricted means, from the values (1 + versions, ..., times) of their parts after `start`."""
    certain = np.minimum(start, times)
    span = times - certain
    share = np.clip(areas / np.where(span > 0, span, 1.0), 0.0, 1.0)
    return certain + span * uncertainty.limits(share, _SHARE, level)


def _warn_of_tails(uncertainty: Uncertainty, given: float | None, is_late: Array, mean: Array | None = None) -> bool:
    """Warn, for rows whose answer lies past follow-up, of a share that never fails or of a `mean` that is infinite."""
    if uncertainty.model.traits.semiparametric or not is_late.any():
        return False
    (share,) = _in_batches(lambda rows: never_failing(uncertainty, rows, given)[None], uncertainty, 2)
    has_no_mean = np.zeros(len(share), dtype=bool) if mean is None else np.isinf(mean).any(axis=1)
    levels_off = is_late & (share > np.where(has_no_mean, 0.0, _NOTICEABLE_SHARE))
    index = uncertainty.frame.index
    if levels_off.any():
        shares = " to ".join(dict.fromkeys(map(as_percent, np.quantile(share[levels_off], [0, 1]))))
        consequence = (
            "later quantiles are not reached at any time, and are given as inf"
            if mean is None
            else "the restricted mean grows without bound, and the whole mean life is inf"
        )
        has_cure = uncertainty.model.traits.has_cure
        cause = f"{shares} are cured and" if has_cure else f"the fitted hazard falls so fast that {shares}"
        remedy = "let them die of other causes, with background=" if has_cure else "try another family"
        warn(
            f"{cause} never fail, for {name_rows(index, levels_off, 'row')} of newdata, so {consequence}; "
            f"keep within follow-up, or {remedy}",
            ExtrapolationWarning,
        )
    if (is_heavy := has_no_mean & ~levels_off).any():
        curves = "the fitted curve falls" if uncertainty.model.posterior is None else "some draws of the curve fall"
        warn(
            f"{curves} too slowly to have a mean, for {name_rows(index, is_heavy, 'row')} of newdata, so it is given "
            "as inf; give a finite time, or use quantile",
            ExtrapolationWarning,
        )
    return bool(levels_off.any())


# Quantiles.


def quantiles(model: Model, newdata: Any, q: Any, given: Any, prob: float) -> pd.DataFrame:
    """The times by which each share `q` has had the event."""
    frame, new, start = _read(model, newdata, given, "a quantile of the time to the event")
    shares = np.array([limits.probability("q", share) for share in np.atleast_1d(q).tolist() or [None]])
    uncertainty = model.estimate.uncertainty(frame, new, np.array([start or 0.0]))

    def times(rows: Rows) -> Array:
        return np.stack([Crossings(uncertainty, rows, share, start, prob).limits() for share in shares], axis=2)

    values = prediction.defined(frame, _in_batches(times, uncertainty, 4))
    if background := model.table.background:
        background.require_known_until(new, np.nanmax(values, axis=(0, 2)), frame.index)
    horizon = model.support.horizon[new.stratum, None]
    # Past the horizon, all that is known is that the quantile lies beyond it.
    values[1] = np.minimum(values[1], np.maximum(horizon, start or 0.0))
    reached = np.isfinite(values[0])
    if not _warn_of_tails(uncertainty, start, is_late=(values[0] > model.table.rows.end).any(axis=1)):
        _warn_of_unreached(model, frame, reached, horizon)
    table = prediction.tidy("row", frame.index, shares, values).rename(columns={"time": "q"})
    return table.assign(reached=reached.ravel())


def _warn_of_unreached(model: Model, frame: pd.DataFrame, reached: Array, horizon: Array) -> None:
    unreached = np.asarray(~reached.all(axis=1))
    if not unreached.any():
        return
    where = name_rows(frame.index, unreached, "row")
    end = horizon[unreached].max()
    why = f"by {end:g}, where the data end" if model.traits.semiparametric else "at any time"
    warn(
        f"the quantile is not reached {why}, for {where} of newdata, so it is given as inf; "
        "ask for a smaller q, or use restricted_mean",
        ExtrapolationWarning,
    )


def never_failing(uncertainty: Uncertainty, rows: Rows, given: float | None) -> Array:
    """Each row's estimated chance of never having the event."""
    return uncertainty.estimate(
        plateau(
            uncertainty.values(lambda hazard: uncertainty.accrued(hazard, rows, far_times(uncertainty.model), given))
        )
    )


def area_beyond(uncertainty: Uncertainty, rows: Rows, given: float | None) -> Array:
    """The values (1 + versions, rows) of the area past `far_time`. It is infinite if the curve has no mean.

    Under a curve that falls as `t^-power`, the area past t is `t S(t) / (power - 1)`.
    """
    times = far_times(uncertainty.model)
    nearer, far = np.moveaxis(uncertainty.values(lambda hazard: uncertainty.accrued(hazard, rows, times, given)), -1, 0)
    power = (far - nearer) / -np.log(NEARER)
    height = np.exp(-far)
    area = np.divide(times[1] * height, power - 1, out=np.full(far.shape, np.inf), where=power > 1)
    return np.where(height > 0, area, 0.0)


def may_have_no_mean(uncertainty: Uncertainty, rows: Rows, prob: float) -> Array:
    """Mark the rows for which the interval of the power at which the curve falls, `t h(t)`, reaches down to one."""
    time = far_time(uncertainty.model)
    log_rate = uncertainty.values(lambda hazard: hazard.log_rate(rows, np.full(len(rows), time)))
    _, lower, _ = uncertainty.limits(
        np.minimum(log_rate, 1 / np.sqrt(TINY)) + np.log(time), PLAIN, uncertainty.level(rows, prob)
    )
    return np.asarray(lower <= 0)
