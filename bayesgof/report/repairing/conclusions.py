"""Did a repair change what the model says: its other coefficients, its predicted risks and its tail?"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array, batches
from bayesgof.data.columns import some
from bayesgof.data.display import number
from bayesgof.errors import BayesgofError, unwarned
from bayesgof.fits.fit import Fit, model_of
from bayesgof.models.model import Model
from bayesgof.predict import extrapolation, prediction
from bayesgof.predict.averages import mean_restricted_mean
from bayesgof.report.repairing.exposure import Exposure
from bayesgof.report.repairing.steps import Step
from bayesgof.report.stakes import TAIL, Stakes

_MOST_ROWS = 1000  # whose risks are compared
_MOVED_COEFFICIENT = 1.0  # standard errors
_MOVED_RATIO = np.log(1.1)  # of a coefficient that moved by half as many errors
_MOVED_MEAN = 0.05
_MOVED_RISK = 0.05
_MANY_ROWS = 0.05
_MOST_NAMED = 4
_CHUNK_CELLS = 100_000  # which stay in the processor's cache
_COEFFICIENT_COLUMNS = ["before", "before_lower", "before_upper", "after", "after_lower", "after_upper", "shift"]


class Tail(NamedTuple):
    """The subjects' mean time to the event, counted up to a `time` that is far past follow-up."""

    time: float
    before: float
    after: float


@dataclass(frozen=True, kw_only=True)
class Conclusions:
    """`coefficients` and `risks` are as in `Repair`. `not_compared` says what is missing from them, and why.

    `ratio_name` is what the exponentials of the coefficients mean, if anything.
    """

    exposure: Exposure | None
    coefficients: pd.DataFrame
    ratio_name: str | None
    risks: pd.DataFrame
    time: float
    tail: Tail | None
    not_compared: list[str]

    @classmethod
    def of(cls, before: Fit, after: Fit, steps: list[Step], stakes: Stakes) -> Self:
        old = model_of(before)
        time = stakes.time or float(np.median(old.table.rows.event_times))
        coefficients, why_no_coefficients = kept_coefficients(before, after, steps)
        risks, why_no_risks = _risks(before, after, time)
        tail, why_no_tail = _tail(before, after, time) if steps else (None, "")
        return cls(
            exposure=None if stakes.exposure is None else Exposure.of(stakes.exposure, old, model_of(after)),
            coefficients=coefficients,
            ratio_name=old.traits.ratio_name,
            risks=risks,
            time=time,
            tail=tail,
            not_compared=[reason for reason in (why_no_coefficients, why_no_risks, why_no_tail) if reason],
        )

    @property
    def sentences(self) -> list[str]:
        """Whether the conclusions moved, and then how."""
        shifted = self._shifted
        crossed = self.coefficients.index[self._excludes_zero("before") != self._excludes_zero("after")]
        change = (self.risks["after"] - self.risks["before"]).abs()
        moved = len(shifted) or len(crossed) or (change > _MOVED_RISK).mean() > _MANY_ROWS
        moved = moved or (self.exposure and self.exposure.moved)
        moved = moved or (self.tail and abs(self.tail.after / self.tail.before - 1) > _MOVED_MEAN)

        sentences = []
        if moved or len(self.coefficients) or len(change):
            which = "Other" if self.exposure and not self.exposure.moved else "The"
            sentences.append(f"{which} conclusions moved." if moved else "What could be compared hardly moved.")
        if len(change):
            sentences.append(
                f"Predicted risks by time {self.time:.4g} moved by {100 * change.mean():.1f} percentage points on "
                f"average, and by over {100 * _MOVED_RISK:.0f} points in {(change > _MOVED_RISK).mean():.0%} of rows."
            )
        if self.tail:
            sentences.append(
                f"In the tail, the mean time to the event up to time {number(self.tail.time)} goes from "
                f"{number(self.tail.before)} to {number(self.tail.after)}; the data cannot say which tail is right."
            )
        if len(shifted):
            more = f", and {len(shifted) - _MOST_NAMED} more" if len(shifted) > _MOST_NAMED else ""
            sentences.append(f"Other effects moved: {', '.join(map(self._move_of, shifted[:_MOST_NAMED]))}{more}.")
        elif len(self.coefficients):
            most = self.coefficients["shift"].abs().fillna(0.0).idxmax()
            sentences.append(f"Of the other effects, that which moved most is {self._move_of(most)}.")
        for name in crossed:
            state = "now excludes" if self._excludes_zero("after")[name] else "no longer excludes"
            sentences.append(f"The 95% interval of {name} {state} no effect.")
        return sentences + self.not_compared

    @property
    def _shifted(self) -> pd.Index:
        """The coefficients that moved, the furthest first."""
        errors = self.coefficients["shift"].abs()
        is_large = (self.coefficients["after"] - self.coefficients["before"]).abs() > _MOVED_RATIO
        least = np.where(is_large & bool(self.ratio_name), _MOVED_COEFFICIENT / 2, _MOVED_COEFFICIENT)
        return errors[errors > least].sort_values(ascending=False).index

    def _move_of(self, name: str) -> str:
        before, after, shift = self.coefficients.loc[name, ["before", "after", "shift"]]
        with np.errstate(over="ignore"):
            before, after = np.exp([before, after]) if self.ratio_name else (before, after)
        what = (self.ratio_name or "coefficient").replace("_", " ")
        return f"{name} ({what} {before:.4g} to {after:.4g}, by {abs(shift):.1f} standard errors)"

    def _excludes_zero(self, when: str) -> pd.Series:
        return (self.coefficients[f"{when}_lower"] > 0) | (self.coefficients[f"{when}_upper"] < 0)


def kept_coefficients(before: Fit, after: Fit, steps: list[Step]) -> tuple[pd.DataFrame, str]:
    """Those that mean the same in both fits."""
    old = model_of(before)
    new = model_of(after)
    if (old.traits.ratio_name, old.traits.has_cure) != (new.traits.ratio_name, new.traits.has_cure):
        reason = "The coefficients of the two families mean different things, so they are not compared."
        return pd.DataFrame(columns=_COEFFICIENT_COLUMNS, dtype=float), reason

    formulas = [before.formula, *(step.version.formula for step in steps)]
    rewritten = [step for step, earlier in zip(steps, formulas, strict=False) if step.version.formula != earlier]
    changed = {name for step in rewritten for name in step.finding.columns}
    changed |= new.table.partners_of(changed)  # a main effect holds where its partner is zero, which may have moved
    shared = [name for name in old.effect_labels if name in new.effect_labels]
    names = [name for name in shared if not old.table.sources_of(_column_of(name, old.table.names)) & changed]
    first, last = (fit.summary().loc[names] for fit in (before, after))
    columns = [table[column] for table in (first, last) for column in ("coef", "lower", "upper")]
    frame = pd.concat([*columns, (last["coef"] - first["coef"]) / first["se"]], axis=1, keys=_COEFFICIENT_COLUMNS)

    others = [name for name in old.effect_labels if name not in names]
    if not others:
        return frame, ""
    return frame, f"Coefficients that the repair replaced or gave a new meaning ({some(others, 8)}) are not compared."


def _column_of(label: str, names: list[str]) -> str:
    """The design column of a coefficient, which may be that of one period."""
    return label if label in names else label.rpartition("[")[0]


def _risks(before: Fit, after: Fit, time: float) -> tuple[pd.DataFrame, str]:
    """For evenly spaced rows of the data. With a frailty, each is taken for a member of a new group."""
    table = model_of(after).table
    nothing = pd.DataFrame(columns=["before", "after"], dtype=float)
    if model_of(before).traits.small_strata:
        return nothing, "The strata are too small to predict from, so risks are not compared."
    if table.recurrent:
        return nothing, "Subjects have repeated events, so risks are not compared; compare each fit's mean_count."
    each = table.rows.repeated(np.arange(len(table.frame)))
    places = each[np.unique(np.linspace(0, len(each) - 1, _MOST_ROWS).astype(int))]
    needed = {*table.parsed.covariate_columns, *model_of(before).table.parsed.covariate_columns}
    frame = table.frame.iloc[places][sorted(needed)]
    try:
        with unwarned():
            old, new = (_risks_by(model_of(fit), frame, time) for fit in (before, after))
    except BayesgofError as error:
        return nothing, f"Risks are not compared: {error}."
    risks = pd.DataFrame({"before": old, "after": new}, index=frame.index).dropna()
    if len(risks) == len(frame):
        return risks, ""
    which = f" in {1 - len(risks) / len(frame):.0%} of rows" if len(risks) else ""
    return risks, f"Risks are not compared{which}, since time {time:.4g} is past what the data say of their baseline."


def _risks_by(model: Model, frame: pd.DataFrame, time: float) -> Array:
    """The estimates of `Fit.survival`, without the work of their intervals."""
    rows = model.table.new_rows(frame)
    times = np.array([time])
    prediction.vet_start(model, frame, rows, None)
    uncertainty = model.estimate.uncertainty(frame, rows, times)
    hazard = uncertainty.averaged
    parts = (
        uncertainty.accrued(hazard, rows.take(some), times) for some in batches(len(rows), hazard.size, _CHUNK_CELLS)
    )
    risks = np.concatenate([-np.expm1(-accrued).mean(axis=0) for accrued in parts])
    return np.where(extrapolation.unknown_survival(model, frame, rows, times), np.nan, risks)[:, 0]


def _tail(before: Fit, after: Fit, time: float) -> tuple[Tail | None, str]:
    """Only a parametric fit has one. A life table may end before `TAIL` times the follow-up, so less is tried too."""
    models = [model_of(before), model_of(after)]
    table = models[0].table
    if models[0].traits.semiparametric or table.recurrent:
        return None, ""
    reason = ""
    for factor in (TAIL, 2.0):
        horizon = max(float(f"{factor * table.rows.end:.2g}"), time)
        try:
            with unwarned():
                return Tail(horizon, *(mean_restricted_mean(model, horizon, prob=0.95)[0] for model in models)), ""
        except BayesgofError as error:
            reason = f"The tails are not compared: {error}."
    return None, reason
