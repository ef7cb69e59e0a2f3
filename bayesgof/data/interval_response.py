"""The outcome of a left side whose `type` is "left", "interval" or "interval2"."""

from __future__ import annotations

import ast
import re

import numpy as np
import pandas as pd

from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array
from bayesgof.data.columns import missing_in, name_rows, some
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.response import checked_times, merge_near_ties, read_events, read_status, read_time
from bayesgof.errors import BayesgofError, DataError

# R's codes of `type="interval"`, and the words that Bambi and brms have for them.
_RIGHT, _EXACT, _LEFT, _INTERVAL = range(4)
_CODES = {"right": _RIGHT, "none": _EXACT, "left": _LEFT, "interval": _INTERVAL} | {code: code for code in range(4)}

# Pairs of words that name the ends of a bracket, and never an entry and an exit.
_NAMES_OF_ENDS = {
    ("lower", "upper"), ("low", "high"), ("low", "up"), ("low", "upp"), ("lo", "hi"), ("lwr", "upr"), ("lb", "ub"),
    ("ll", "ul"), ("left", "right"), ("l", "r"), ("l", "u"), ("ltime", "rtime"), ("negative", "positive"),
    ("neg", "pos"),
}  # fmt: skip
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_OF_TRUNCATION = {"trunc", "truncation", "truncated", "entry"}


def optional_columns(formula: SurvivalFormula) -> list[str]:
    """Those in which a missing value says how a row is censored: the columns that one end alone reads."""
    if formula.censoring not in ("interval", "interval2"):
        return []

    lower, upper, *status = (set(formula.response.columns(node)) for node in formula.exit_arguments)
    optional = upper - lower - status[0] if status else lower ^ upper
    entry = formula.response.columns(formula.entry) if formula.entry else []
    return sorted(optional.difference(entry, formula.covariate_columns, formula.grouping_columns))


def read_intervals(formula: SurvivalFormula, frame: pd.DataFrame) -> Outcome:
    """Times that differ by rounding noise are made equal."""
    lower, upper = {"left": _of_left, "interval": _of_codes, "interval2": _of_ends}[formula.censoring](formula, frame)
    start = read_time(formula, frame, formula.entry) if formula.entry else np.zeros(len(frame))

    times = np.array([start, lower, upper])
    is_finite = np.isfinite(times)
    times[is_finite] = merge_near_ties(times[is_finite])
    start, lower, upper = times

    if (backwards := upper < lower).any():
        first, second = map(formula.response.source, formula.exit_arguments[:2])
        raise DataError(
            f"{second} is before {first} in {name_rows(frame.index, backwards, 'row')}; the event must lie after the "
            "first end and by the second, and a row with no event has a missing or infinite second end"
        )
    if formula.entry and (too_soon := ((lower > 0) & (lower < start)) | ((lower < upper) & (upper <= start))).any():
        raise DataError(
            f"an end comes before {formula.response.source(formula.entry)} in "
            f"{name_rows(frame.index, too_soon, 'row')}; a row must be free of the event when it enters"
        )
    return Outcome.between(start, np.maximum(lower, start), upper, has_entry=formula.entry is not None)


def _of_left(formula: SurvivalFormula, frame: pd.DataFrame) -> tuple[Array, Array]:
    time = read_time(formula, frame, formula.exit_arguments[0])
    return np.where(read_events(formula, frame), time, 0.0), time


def _of_codes(formula: SurvivalFormula, frame: pd.DataFrame) -> tuple[Array, Array]:
    first, second, status = formula.exit_arguments
    places, levels = read_status(formula, frame)
    if not all(level in _CODES for level in levels):
        raise DataError(
            f"{formula.response.source(status)} holds {some(list(map(repr, levels)), 6)}, but type='interval' takes 0 "
            "or 'right', 1 or 'none', 2 or 'left', and 3 or 'interval'"
        )
    code = np.array([_CODES[level] for level in levels])[places]

    time, second_time = read_time(formula, frame, first), _end(formula, frame, second)
    if (unclosed := (code == _INTERVAL) & np.isnan(second_time)).any():
        where = name_rows(frame.index, unclosed, "row")
        raise DataError(f"{formula.response.source(second)} is missing in {where} with an event in an interval")

    # Without the codes of R's own, a status of 0 and 1 would have every second end ignored.
    if (ignored := (code == _EXACT) & (second_time > time)).any():
        ends = f"{formula.response.source(first)}, {formula.response.source(second)}"
        raise DataError(
            f"the status marks an exact time in {name_rows(frame.index, ignored, 'row')} with a later second end; "
            f'code an event in an interval as 3, or write Surv({ends}, type="interval2")'
        )
    return np.where(code == _LEFT, 0.0, time), np.select(
        [code == _RIGHT, code == _INTERVAL], [np.inf, second_time], time
    )


def _of_ends(formula: SurvivalFormula, frame: pd.DataFrame) -> tuple[Array, Array]:
    lower, upper = (_end(formula, frame, node) for node in formula.exit_arguments)
    first, second = map(formula.response.source, formula.exit_arguments)
    if (has_neither := np.isnan(lower) & ~np.isfinite(upper)).any():
        raise DataError(
            f"neither {first} nor {second} has a time in {name_rows(frame.index, has_neither, 'row')}, so nothing is "
            f"known there; if no event was found, give the last visit as {first}, or else remove those rows"
        )
    if (is_endless := lower == np.inf).any():
        raise DataError(f"{first} has {name_rows(frame.index, is_endless, 'infinite value')}; only {second} can")
    return np.nan_to_num(lower, nan=0.0), np.where(np.isnan(upper), np.inf, upper)


def _end(formula: SurvivalFormula, frame: pd.DataFrame, node: ast.expr) -> Array:
    """The values (rows,) of one end, with NaN where it is missing. As in R, minus infinity is too."""
    response = formula.response
    is_given = np.ones(len(frame), dtype=bool)
    for is_missing in missing_in(frame, response.columns(node)).values():
        is_given &= ~is_missing

    values = np.full(len(frame), np.nan)
    if is_given.any():
        values[is_given] = response.floats(frame[is_given], node)
    if (is_undefined := is_given & np.isnan(values)).any():
        raise DataError(f"{response.source(node)} has {name_rows(frame.index, is_undefined, 'undefined value')}")

    values[values == -np.inf] = np.nan
    checked_times(np.where(np.isfinite(values), values, 0.0), response.source(node), frame.index)
    return values


def refuse_ends_as_entry(formula: SurvivalFormula, given: pd.DataFrame) -> None:
    """Refuse `Surv(lower, upper, event)` where it is plain that the two times bracket the event."""
    response = formula.response
    is_spelt_out = any(
        word.arg in ("entry", "type") for word in ast.walk(response.node) if isinstance(word, ast.keyword)
    )
    if formula.entry is None or is_spelt_out:
        return

    first, second, event = map(response.source, formula.arguments)
    if _are_names_of_ends(first, second):
        sign = "their names"
    elif _only_events_have_second_end(formula, given):
        sign = f"the lack of {second} in every censored row"
    else:
        return
    raise DataError(
        f"{response.text} would take {first} for a delayed entry and {second} for the exact time of each event, but "
        f"from {sign} they seem to be the ends of an interval. If the event lies between them, write "
        f'Surv({first}, {second}, type="interval2"), with {second} missing where there was none. If rows do enter at '
        f"{first}, write Surv({second}, {event}, entry={first})"
    )


def _are_names_of_ends(first: str, second: str) -> bool:
    one, other = ({word.lower() for word in _WORD.findall(name)} for name in (first, second))
    if _OF_TRUNCATION & (one | other):
        return False
    return any(low in one - other and high in other - one for low, high in _NAMES_OF_ENDS)


def _only_events_have_second_end(formula: SurvivalFormula, given: pd.DataFrame) -> bool:
    """Whether there are censored rows, and the second end is missing, infinite or the first again in each of them."""
    first, second, status = formula.arguments
    rows = given.dropna(subset=[name for name in formula.response.columns(status) if name in given])
    try:
        censored = rows[~read_events(formula, rows)]
        start, stop = _end(formula, censored, first), _end(formula, censored, second)
    except BayesgofError:  # which reading the outcome will report
        return False
    return len(censored) > 2 and bool((np.isfinite(start) & ~(np.isfinite(stop) & (stop != start))).all())
