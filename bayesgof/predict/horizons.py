"""Times of which the data say nothing: past the end of follow-up, and before its start."""

import numpy as np
import pandas as pd

from bayesgof.core.life_tables import life_table
from bayesgof.core.rows import Array, Rows
from bayesgof.errors import ExtrapolationWarning, warn
from bayesgof.models.model import Model
from bayesgof.predict.extrapolation import NOBODY_LEFT, cumulative_at_point

_FEW_AT_RISK = 5
_NOTICEABLE_HAZARD = 0.05


def is_past(model: Model, stratum: Array, times: Array) -> Array:
    """Mark the times (rows, times) past the follow-up of each row's stratum, where the baseline is unknown."""
    return times > model.support.horizon[stratum, None]


def is_before(model: Model, stratum: Array, times: Array) -> Array:
    """Mark the times (rows, times) before anybody in each row's stratum is at risk, where a free hazard is unknown."""
    return times < model.support.origin[stratum, None]


def unknown_survival(model: Model, frame: pd.DataFrame, rows: Rows, times: Array, given: float | None = None) -> Array:
    """As `is_past`, but for a curve that has reached zero by the end of follow-up, and so stays there."""
    past = is_past(model, rows.stratum, times)
    if not past.any():
        return past
    horizon = model.support.horizon[rows.stratum]
    accrued = cumulative_at_point(model, frame, rows, horizon)
    if given is not None:
        accrued -= cumulative_at_point(model, frame, rows, np.minimum(horizon, given))
    return past & (accrued < NOBODY_LEFT)[:, None]


def missing_where(unknown: Array, values: Array, model: Model, stratum: Array, times: Array) -> Array:
    """The `values` (..., rows, times) with NaN where they are `unknown` (rows, times), and a warning that says why."""
    warn_of_missing(unknown, model, stratum, times)
    return np.where(unknown, np.nan, values)


def warn_of_missing(unknown: Array, model: Model, stratum: Array, times: Array) -> None:
    """Say why predictions (rows, times) are missing, if any are."""
    if not unknown.any():
        return
    time = times[unknown.any(axis=0)].min()
    own = int(stratum[unknown[:, np.argmax(times == time)]][0])
    origin = model.support.origin[own]
    reason = f"follow-up{_within(model, own)} starts at {origin:g}" if time < origin else why_horizon(model, own)
    warn(
        f"{reason}; the data say nothing of the baseline at {time:g}, so such predictions are missing (NaN); "
        "ask for times within follow-up, or extrapolate with fit_parametric",
        ExtrapolationWarning,
    )


def why_horizon(model: Model, stratum: int) -> str:
    """What happens at a stratum's horizon."""
    support = model.support
    return support.why_horizon or f"follow-up{_within(model, stratum)} ends at {support.horizon[stratum]:g}"


def _within(model: Model, stratum: int) -> str:
    return f" in {model.table.strata[stratum]}" if len(model.table.strata) > 1 else ""


def warn_of_start(model: Model, frame: pd.DataFrame, new: Rows) -> None:
    """With delayed entry, warn if curves from the start count a hazard from when few or none were at risk."""
    rows = model.table.rows
    if not rows.has_entry:
        return
    counts = life_table(rows.weighted(model.table.copies[rows.subject]))
    enough = min(_FEW_AT_RISK, counts.at_risk.max() / 2)
    first = int(np.argmax(counts.at_risk >= enough))
    unseen = counts.times[first - 1] if first else rows.start.min()
    if not unseen:
        return
    origin = np.minimum(model.support.origin[new.stratum], unseen)
    early, late = (cumulative_at_point(model, frame, new, times) for times in (origin, np.full(len(new), unseen)))
    if (late - early).max() > _NOTICEABLE_HAZARD:
        warn(
            f"few or none are at risk until {unseen:g}, so the hazard up to then, which this counts, is a guess; "
            f"to predict for those who have lasted, pass a time such as given={rounded_up(unseen)}",
            ExtrapolationWarning,
        )


def rounded_up(time: float) -> str:
    """A time to advise, in four digits that are not below it."""
    nearest = float(f"{time:.4g}")
    last_digit = 10 ** (np.floor(np.log10(time)) - 3)
    return f"{nearest if nearest >= time else nearest + last_digit:.5g}"
