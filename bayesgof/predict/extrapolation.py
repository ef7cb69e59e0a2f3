"""What the data say nothing of: times outside follow-up, and covariates or risks far from those of the fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.life_tables import life_table
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import is_factor, name_rows, some
from bayesgof.data.functions import FACTORS, SPLINES
from bayesgof.errors import DataError, ExtrapolationWarning, warn
from bayesgof.models.model import Model

_TAIL = 0.1  # the share of a covariate's distinct values that make up each of its tails
NOBODY_LEFT = 690.0  # a cumulative hazard at which survival underflows
_SWAMPING = 1e16  # one that leaves no digit of an ordinary one in their sum
OVERFLOWING = 1e150  # one whose square, in a variance, is near the largest number there is
_OTHER_CLOCK = 1e12  # times the follow-up
_FEW_AT_RISK = 5
_NOTICEABLE_HAZARD = 0.05


class _Covariate(NamedTuple):
    """A number that the hazard depends on, such as `log(bili)`, in the `fitted` rows and in the `new` ones."""

    label: str
    fitted: Array
    new: Array

    def far_rows(self) -> Array:
        """Mark the new values that pass the fitted range by its whole width.

        On its long side a skewed covariate gets more room, as another sample of it would need: twice the length by
        which that tail passes the other.
        """
        low, high = self.fitted.min(), self.fitted.max()
        width = high - low
        if not width or not ((self.new <= low - width) | (self.new >= high + width)).any():
            return np.zeros(len(self.new), dtype=bool)
        inner_low, inner_high = np.quantile(np.unique(self.fitted), [_TAIL, 1 - _TAIL], method="nearest")
        skew = (high - inner_high) - (inner_low - low)
        too_low = self.new <= low - width + 2 * min(skew, 0.0)
        too_high = self.new >= high + width + 2 * max(skew, 0.0)
        return np.asarray(too_low | too_high)

    def described(self, index: pd.Index, where: Array) -> str:
        values = some([f"{value:g}" for value in self.new[where][:4]])
        fitted_range = f"{self.fitted.min():g} to {self.fitted.max():g}"
        return f"{self.label} has {name_rows(index, where, 'value')} far outside the fitted {fitted_range}: {values}"


def vet_covariates(model: Model, frame: pd.DataFrame, name: str = "newdata") -> None:
    """Warn of covariates far outside the fitted range, and refuse rows whose risk overflows or underflows.

    Both name the rows by the frame's index. `name` is what the user knows the frame as.
    """
    model.require_finite("predictions have no valid intervals")
    rows = model.table.new_rows(frame)
    covariates = [*_in_formula(model, frame), *_read_by_hazard(model, frame, rows)]
    marked = [(covariate, covariate.far_rows()) for covariate in covariates]
    is_far = np.zeros(len(frame), dtype=bool)
    for _, far in marked:
        is_far |= far

    def findings(among: Array) -> list[str]:
        return [covariate.described(frame.index, far & among) for covariate, far in marked if (far & among).any()]

    is_extreme = _extreme_rows(model, frame, rows, is_far)
    if is_extreme.any():
        problem = f"in {name}, the risk of {name_rows(frame.index, is_extreme, 'row')} is too extreme to compute with"
        remedy = "correct or remove such rows, and look for other units or a code for a missing value"
        raise DataError("; ".join([problem, *findings(is_extreme), remedy]))
    if is_far.any():
        warn(
            f"in {name}, {'; '.join(findings(is_far))}; the data say nothing of the risk there, "
            "so look for other units or a code for a missing value",
            ExtrapolationWarning,
        )


def _in_formula(model: Model, frame: pd.DataFrame) -> Iterator[_Covariate]:
    """The numeric variables of the terms and offsets, each on the scale on which the model takes it."""
    atoms = {formula.label(key): atom for formula in model.table.formulas for key, atom in formula.atoms.items()}
    for name, atom in atoms.items():
        function = atom.function()
        if function in (*FACTORS, "strata"):
            continue
        variable = atom.call_arguments(most=2)[0] if function in (*SPLINES, "offset") else None
        fitted = atom.values(model.table.frame, variable)
        if not is_factor(fitted):
            label = name if variable is None else atom.source(variable)
            yield _Covariate(label, np.asarray(fitted, dtype=float), atom.numbers(frame, variable))


def _read_by_hazard(model: Model, frame: pd.DataFrame, rows: Rows) -> Iterator[_Covariate]:
    """Numeric columns outside the formula whose far values change a hazard that reads the frame itself."""
    if not model.traits.reads_frame:
        return
    fitted = model.table.frame
    shared = fitted.select_dtypes("number").columns.intersection(frame.select_dtypes("number").columns)
    times = _last_times(model, rows)
    for column in shared.difference(model.table.parsed.columns, sort=False):
        known = fitted[column].dropna()
        covariate = _Covariate(column, known.to_numpy(float), frame[column].to_numpy(float, na_value=np.nan))
        if known.empty or not covariate.far_rows().any():
            continue
        within = frame.assign(**{column: frame[column].clip(known.min(), known.max())})
        as_given, if_within = (cumulative_at_point(model, data, rows, times) for data in (frame, within))
        if not np.array_equal(as_given, if_within):
            yield covariate


def _extreme_rows(model: Model, frame: pd.DataFrame, rows: Rows, is_far: Array) -> Array:
    """Mark the rows whose cumulative hazard, by the end of follow-up, is too large or too small."""
    times = _last_times(model, rows)
    most = np.where(is_far, _SWAMPING, OVERFLOWING)

    def is_too_low(total: Array) -> Array:
        # Within the range, a zero is that of a stratum with no events, or of an additive model that overshoots.
        return np.asarray((total < 1 / most) & (is_far | (total > 0)))

    total = cumulative_at_point(model, frame, rows, times)
    if model.traits.semiparametric or model.traits.ratio_name == "hazard_ratio":
        return np.asarray(~(total < most) | is_too_low(total))

    # Covariates may stretch time. As in an accelerated life test, the risk may be an ordinary one on another clock.
    too_high = ~(total < np.where(is_far, NOBODY_LEFT, OVERFLOWING))
    too_low = is_too_low(total)
    if (too_high | too_low).any():
        stretch = np.select([too_high, too_low], [1 / _OTHER_CLOCK, _OTHER_CLOCK], 1.0)
        total = cumulative_at_point(model, frame, rows, times * stretch)
    return np.asarray((too_high & ~(total < NOBODY_LEFT)) | (too_low & is_too_low(total)))


def _last_times(model: Model, rows: Rows) -> Array:
    return np.minimum(model.support.horizon[rows.stratum], model.table.rows.end)


def cumulative_at_point(model: Model, frame: pd.DataFrame, rows: Rows, times: Array) -> Array:
    """The cumulative hazard at the posterior mean or the estimate, for `rows` of a frame that have a time each."""
    hazard = model.reading(model.estimate.predicting, frame)
    with np.errstate(all="ignore"):
        parts = [hazard.cumulative(rows.take(batch), times[batch])[0] for batch in batches(len(rows), hazard.width)]
    return np.concatenate(parts)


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
    counts = life_table(rows.as_found.weighted(model.table.copies[rows.subject]))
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
