"""Times and events from the left side of a formula."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.columns import levels_of, name_rows, some
from bayesgof.data.expressions import quote
from bayesgof.data.formula import SurvivalFormula
from bayesgof.errors import DataError

_EVENT_WORDS = ("dead", "death", "died", "deceased", "event", "fail", "failed", "failure", "yes", "true", "y")


def read_times(formula: SurvivalFormula, frame: pd.DataFrame) -> tuple[Array, Array]:
    """Start and stop of each row, with times that differ by rounding noise made equal."""
    times, names = [], []
    for node in formula.arguments[:-1]:
        values, name = formula.response.numbers(frame, node), formula.response.source(node)
        if (values < 0).any():
            where = name_rows(frame.index, values < 0, "negative value")
            raise DataError(f"{name} has {where}; durations must be zero or more")
        if values.any() and not 1 / limits.SCALE < values.max() < limits.SCALE:
            raise DataError(f"{name} reaches {values.max():.3g}, too extreme a scale; change the unit of time")
        times.append(values)
        names.append(name)
    merged = merge_near_ties(np.concatenate(times))
    if len(times) == 1:
        return np.zeros(len(frame)), merged
    start, stop = np.split(merged, 2)
    if (stop < start).any():
        where = name_rows(frame.index, stop < start, "row")
        raise DataError(f"{names[1]} is before {names[0]} in {where}; the order is Surv(start, stop, event)")
    return start, stop


def merge_near_ties(times: Array) -> Array:
    """Give times within a relative 1e-9 of each other the smallest of their values. Whole numbers stay."""
    distinct, place = np.unique(times, return_inverse=True)
    tolerance = 1e-9 * distinct[1:] + 1e-15 * np.median(distinct)
    whole = distinct == np.round(distinct)
    apart = np.append(True, (np.diff(distinct) > tolerance) | (whole[1:] & whole[:-1]))
    return distinct[apart][np.cumsum(apart) - 1][place]


def _status(formula: SurvivalFormula, frame: pd.DataFrame) -> tuple[Array, list[Any]]:
    node = formula.arguments[-1]
    codes, levels = levels_of(formula.response.values(frame, node))
    if (codes < 0).any():
        where = name_rows(frame.index, codes < 0, "undefined value")
        raise DataError(f"{formula.response.source(node)} has {where}; correct or remove those rows")
    return codes, levels


def read_events(formula: SurvivalFormula, frame: pd.DataFrame) -> Array:
    """The event indicator. Any coding but 0/1 or booleans is refused, with what to write instead."""
    codes, levels = _status(formula, frame)
    if all(level in (0, 1) for level in levels):
        return np.array([level == 1 for level in levels])[codes]
    likely = next((level for level in levels if str(level).casefold() in _EVENT_WORDS), levels[-1])
    likely = int(likely) if isinstance(likely, float) and likely.is_integer() else likely
    *times, event = (formula.response.source(node) for node in formula.arguments)
    event = event if isinstance(formula.arguments[-1], ast.Name) else f"({event})"
    raise DataError(
        f"{event} holds {some([repr(level) for level in levels], 6)}, but events must be 0/1 or True/False; "
        f"if {likely!r} marks the event, write Surv({', '.join(times)}, {event} == {likely!r})"
    )


def cause_codes(formula: SurvivalFormula, frame: pd.DataFrame, event: Array, competing: Array) -> tuple[Any, Any]:
    """The `cause` and `censored` from which `read_causes` gave these indicators."""
    codes, levels = _status(formula, frame)
    cause = levels[codes[event][0]]
    censored = codes[~(event | competing)]
    return cause, levels[censored[0]] if len(censored) else None


def read_causes(formula: SurvivalFormula, frame: pd.DataFrame, cause: Any, censored: Any) -> tuple[Array, Array]:
    """Indicators of the cause of interest and of any other cause."""
    node = formula.arguments[-1]
    codes, levels = _status(formula, frame)
    name, listed = formula.response.source(node), some([repr(level) for level in levels], 8)
    if isinstance(node, ast.Compare):
        column = quote(formula.response.columns(node)[0])
        raise DataError(f"{name} hides the competing causes; give {column} itself and name the event in cause=")
    if np.ndim(cause) or np.ndim(censored):
        raise DataError(f"cause and censored each take one code, not a list; merge the codes in {name} first")
    is_cause = np.array([level == cause for level in levels])
    is_censored = np.array([level == censored or level == str(censored) for level in levels])
    if not is_cause.any() or (is_cause & is_censored).any():
        raise DataError(f"cause={cause!r} is not one of the causes in {name}, which holds {listed}")
    if not is_censored.any() and censored is not None and (censored != 0 or isinstance(levels[0], str)):
        raise DataError(
            f"{name} holds {listed} but not {censored!r}; name the code for censoring in censored=, "
            "or pass censored=None if nobody is censored"
        )
    return is_cause[codes], ~(is_cause | is_censored)[codes]
