"""Times and events from the left side of a formula."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.columns import EVENT_FROM_DATE, are_dates, int_if_whole, levels_of, name_rows, some
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.spellings import require_plain_codes
from bayesgof.data.syntax import quote
from bayesgof.errors import DataError

_MOST_OFFERED = 4


def read_times(formula: SurvivalFormula, frame: pd.DataFrame) -> tuple[Array, Array]:
    """The start and the stop of each row, each (rows,). Times that differ by rounding noise are made equal."""
    nodes = formula.arguments[:-1]
    times = [read_time(formula, frame, node) for node in nodes]
    merged = merge_near_ties(np.concatenate(times))
    if len(times) == 1:
        return np.zeros(len(frame)), merged
    start, stop = np.split(merged, 2)
    backwards = stop < start
    if backwards.any():
        start_name, stop_name = map(formula.response.source, nodes)
        where = name_rows(frame.index, backwards, "row")
        raise DataError(f"{stop_name} is before {start_name} in {where}; the order is Surv(start, stop, event)")
    return start, stop


def read_time(formula: SurvivalFormula, frame: pd.DataFrame, node: ast.expr) -> Array:
    """The values (rows,) of one of the time arguments of `Surv`."""
    return checked_times(formula.response.numbers(frame, node), formula.response.source(node), frame.index)


def checked_times(values: Array, name: str, index: pd.Index) -> Array:
    """Refuse times that are negative, or on too extreme a scale."""
    negative = values < 0
    if negative.any():
        where = name_rows(index, negative, "negative value")
        raise DataError(f"{name} has {where}; durations must be zero or more")
    if values.any() and not 1 / limits.SCALE < values.max() < limits.SCALE:
        raise DataError(f"{name} reaches {values.max():.3g}, too extreme a scale; change the unit of time")
    return values


def merge_near_ties(times: Array) -> Array:
    """Give times within a relative 1e-9 of each other the smallest of their values. Whole numbers stay apart."""
    distinct, place = np.unique(times, return_inverse=True)
    tolerance = 1e-9 * distinct[1:] + 1e-15 * np.median(distinct)
    far_from_previous = np.diff(distinct) > tolerance
    whole = distinct == np.round(distinct)
    both_whole = whole[1:] & whole[:-1]
    starts_group = np.append(True, far_from_previous | both_whole)
    group = np.cumsum(starts_group) - 1
    smallest_in_group = distinct[starts_group]
    return smallest_in_group[group][place]


def read_status(formula: SurvivalFormula, frame: pd.DataFrame) -> tuple[Array, list[Any]]:
    """The codes (rows,) and the levels of the last argument of `Surv`."""
    node = formula.arguments[-1]
    codes, levels = levels_of(formula.response.values(frame, node))
    undefined = codes < 0
    if undefined.any():
        where = name_rows(frame.index, undefined, "undefined value")
        raise DataError(f"{formula.response.source(node)} has {where}; correct or remove those rows")
    return codes, levels


def read_events(formula: SurvivalFormula, frame: pd.DataFrame) -> Array:
    """The event indicator (rows,). Any coding but 0/1 or booleans is refused, with what to write instead."""
    codes, levels = read_status(formula, frame)
    if not all(level in (0, 1) for level in levels):
        raise _event_coding_error(formula, levels)
    is_event = np.array([level == 1 for level in levels])
    return is_event[codes]


def _event_coding_error(formula: SurvivalFormula, levels: list[Any]) -> DataError:
    """The error offers a coding for each level. A guess that was wrong would reverse every effect."""
    event = formula.response.source(formula.arguments[-1])
    if are_dates(levels):
        return DataError(f"{event} holds dates, but events must be 0/1 or True/False; {EVENT_FROM_DATE}")
    if not isinstance(formula.arguments[-1], ast.Name):
        event = f"({event})"
    codings = [formula.with_status(f"{event} == {int_if_whole(level)!r}") for level in levels[:_MOST_OFFERED]]
    more = ", and so on" if len(levels) > _MOST_OFFERED else ""
    return DataError(
        f"{event} holds {some([repr(level) for level in levels], 6)}, but events must be 0/1 or True/False; "
        f"say which marks the event: {' or '.join(codings)}{more}"
        + ("; or for all causes together, use fit_multistate" if len(levels) > 2 else "")
    )


def read_causes(formula: SurvivalFormula, frame: pd.DataFrame, cause: Any, censored: Any) -> tuple[Array, Array]:
    """Indicators, each (rows,), of the cause of interest and of any other cause."""
    node = formula.arguments[-1]
    codes, levels = read_status(formula, frame)
    name = formula.response.source(node)
    if isinstance(node, ast.Compare):
        column = quote(formula.response.columns(node)[0])
        raise DataError(f"{name} hides the competing causes; give {column} itself and name the event in cause=")
    if np.ndim(cause) or np.ndim(censored):
        raise DataError(f"cause and censored each take one code, not a list; merge the codes in {name} first")

    require_plain_codes(name, levels, [cause, censored], "name it as censored=")
    is_cause = np.array([level == cause for level in levels])
    is_censored = np.array([level == censored or level == str(censored) for level in levels])
    listed = some([repr(level) for level in levels], 8)
    if not is_cause.any() or (is_cause & is_censored).any():
        raise DataError(f"cause={cause!r} is not one of the causes in {name}, which holds {listed}")
    # Numeric codes may lack the default of zero: that means that nobody is censored.
    may_be_absent = censored is None or (censored == 0 and not isinstance(levels[0], str))
    if not is_censored.any() and not may_be_absent:
        raise DataError(
            f"{name} holds {listed} but not {censored!r}; name the code for censoring in censored=, "
            "or pass censored=None if nobody is censored"
        )
    is_competing = ~(is_cause | is_censored)
    return is_cause[codes], is_competing[codes]


def cause_codes(formula: SurvivalFormula, frame: pd.DataFrame, event: Array, competing: Array) -> tuple[Any, Any]:
    """The `cause` and `censored` from which `read_causes` gave these indicators."""
    codes, levels = read_status(formula, frame)
    cause = levels[codes[event][0]]
    censored_codes = codes[~(event | competing)]
    censored = levels[censored_codes[0]] if len(censored_codes) else None
    return cause, censored
