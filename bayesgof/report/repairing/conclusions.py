"""Did a repair change what the model says: its other coefficients, and its predicted risks?"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesgof.data.columns import some
from bayesgof.errors import BayesgofError, unwarned
from bayesgof.fits.fit import Fit, model_of
from bayesgof.report.repairing.search import Step

_MOST_ROWS = 1000  # whose risks are compared
_MOVED_COEFFICIENT = 1.0  # standard errors
_MOVED_RISK = 0.05
_MANY_ROWS = 0.05
_COEFFICIENT_COLUMNS = ["before", "before_lower", "before_upper", "after", "after_lower", "after_upper", "shift"]


@dataclass(frozen=True, kw_only=True)
class Conclusions:
    """`coefficients` and `risks` are as in `Repair`. `not_compared` says what is missing from them, and why."""

    coefficients: pd.DataFrame
    risks: pd.DataFrame
    time: float
    not_compared: list[str]

    @classmethod
    def of(cls, before: Fit, after: Fit, steps: list[Step], time: float | None) -> Self:
        rows = model_of(before).table.rows
        time = time or float(np.median(rows.event_times))
        coefficients, why_no_coefficients = _coefficients(before, after, steps)
        risks, why_no_risks = _risks(before, after, time)
        not_compared = [reason for reason in (why_no_coefficients, why_no_risks) if reason]
        return cls(coefficients=coefficients, risks=risks, time=time, not_compared=not_compared)

    @property
    def sentences(self) -> list[str]:
        """Whether the conclusions moved, and then how."""
        shifted = self.coefficients.index[self.coefficients["shift"].abs() > _MOVED_COEFFICIENT]
        crossed = self.coefficients.index[self._excludes_zero("before") != self._excludes_zero("after")]
        change = (self.risks["after"] - self.risks["before"]).abs()
        moved = len(shifted) or len(crossed) or (change > _MOVED_RISK).mean() > _MANY_ROWS

        sentences = []
        if len(self.coefficients) or len(change):
            sentences.append("The conclusions moved." if moved else "What could be compared hardly moved.")
        if len(change):
            sentences.append(
                f"Predicted risks by time {self.time:.4g} moved by {100 * change.mean():.1f} percentage points on "
                f"average, and by over {100 * _MOVED_RISK:.0f} points in {(change > _MOVED_RISK).mean():.0%} of rows."
            )
        if len(shifted):
            sentences.append(f"Other coefficients ({some(list(shifted), 8)}) moved by over a standard error.")
        elif len(self.coefficients):
            sentences.append("No other coefficient moved by a standard error.")
        for name in crossed:
            state = "now excludes" if self._excludes_zero("after")[name] else "no longer excludes"
            sentences.append(f"The 95% interval of {name} {state} zero.")
        return sentences + self.not_compared

    def _excludes_zero(self, when: str) -> pd.Series:
        return (self.coefficients[f"{when}_lower"] > 0) | (self.coefficients[f"{when}_upper"] < 0)


def _coefficients(before: Fit, after: Fit, steps: list[Step]) -> tuple[pd.DataFrame, str]:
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
            old, new = (1 - fit.survival(frame, times=time)["estimate"].to_numpy() for fit in (before, after))
    except BayesgofError as error:
        return nothing, f"Risks are not compared: {error}."
    risks = pd.DataFrame({"before": old, "after": new}, index=frame.index).dropna()
    if len(risks) == len(frame):
        return risks, ""
    which = f" in {1 - len(risks) / len(frame):.0%} of rows" if len(risks) else ""
    return risks, f"Risks are not compared{which}, since time {time:.4g} is past what the data say of their baseline."
