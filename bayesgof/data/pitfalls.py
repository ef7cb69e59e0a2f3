"""Data and formulas that can be fitted, but would give an answer to another question than the one asked."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array
from bayesgof.data import spellings
from bayesgof.data.columns import as_values, column_of, counted, is_factor, levels_of, missing_in
from bayesgof.data.follow_up import same_for_all_at_risk
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.functions import FACTORS
from bayesgof.data.response import read_events
from bayesgof.data.syntax import quote
from bayesgof.errors import BayesgofError, DataError, FormulaError

# MASS, KMsurv and others use "cens" for the event itself, so that spelling says nothing.
_CENSORING_NAME = re.compile(r"censor|cnsr|(?<![a-z])alive", re.IGNORECASE)
# A negated name, such as "uncensored" or "not_alive", marks the event after all.
_NEGATED_NAME = re.compile(r"(un|non?t?[_. ]?)(censor|alive)", re.IGNORECASE)


def refuse_outcome_as_term(formula: SurvivalFormula, outcome: Outcome) -> None:
    """Refuse the event or the exit time on the right side. Neither is known while a row is at risk."""
    response = formula.response
    covariates = [*formula.covariate_columns, *formula.grouping_columns]
    exit_times, statuses = _times_and_status(formula)
    entry_columns = response.columns(formula.entry) if formula.entry else []

    for name in (name for node in statuses for name in response.columns(node)):
        if name in covariates and name not in entry_columns:
            raise FormulaError(
                f"{name} defines the event, so it cannot be on the right side too: the model would predict the "
                "outcome from itself; remove it"
            )

    known_at_entry = {*entry_columns, *(name for node in exit_times for name in _origins_and_units(formula, node))}
    read = (name for node in exit_times for name in response.columns(node))
    leaked = [name for name in read if name in covariates and name not in known_at_entry]

    # Rows that are split at every event time end at the time of their risk set, which gives nothing away.
    if leaked and not same_for_all_at_risk(outcome.as_found, outcome.last_seen):
        raise FormulaError(
            f"{leaked[0]} is the exit time, which is not known while a subject is at risk, so a term that uses it "
            "predicts the outcome from itself; for an effect that changes over time, write tv(x)"
        )


def _times_and_status(formula: SurvivalFormula) -> tuple[list[ast.expr], list[ast.expr]]:
    """The arguments that give the times of exit, and that which says how the row ended, if there is one."""
    arguments = formula.exit_arguments
    return (arguments, []) if formula.censoring == "interval2" else (arguments[:-1], arguments[-1:])


def _origins_and_units(formula: SurvivalFormula, exit_time: ast.expr) -> list[str]:
    """The columns that are subtracted from the exit time or divide it, as in `(exit - diagnosis) / unit`."""
    names: list[str] = []
    for node in ast.walk(exit_time):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub | ast.Div):
            names += formula.response.columns(node.right)
    return names


def starting_points(formula: SurvivalFormula) -> list[str]:
    """The columns that are subtracted from others to give the exit time, as `enrolled` is in `seen - enrolled`."""
    response = formula.response
    exit_times, statuses = _times_and_status(formula)
    starts: list[str] = []
    ends = {name for node in statuses for name in response.columns(node)}
    for node in (node for time in exit_times for node in ast.walk(time)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub) and response.columns(node.left):
            starts += response.columns(node.right)
            ends.update(response.columns(node.left))
    return [name for name in starts if name not in ends]


def refuse_unnamed_censoring(formula: SurvivalFormula, event: Array, competing: Array, censored: Any) -> None:
    """Refuse a status that lacks the code for censoring. Most likely another code means that."""
    if censored is None or not competing.any() or not (event | competing).all():
        return
    name = formula.response.source(formula.arguments[-1])
    raise DataError(
        f"{name} is never {censored!r}, so every other code would be a competing event "
        f"({counted(int(competing.sum()), 'row')}); name the code for censoring in censored=, or pass censored=None "
        "if nobody is censored"
    )


def refuse_reversed_event(formula: SurvivalFormula) -> None:
    """Refuse an event that is a bare column whose name says that it marks the censored."""
    event = formula.arguments[-1]
    if not isinstance(event, ast.Name) or formula.censoring not in ("right", "left"):
        return
    name = formula.response.columns(event)[0]
    if _CENSORING_NAME.search(name) and not _NEGATED_NAME.search(name):
        marks_censoring, marks_event = (formula.with_status(f"{quote(name)} == {code}") for code in (0, 1))
        raise DataError(
            f"rows where {name} is 1 or True would be taken for events, though its name suggests the opposite; if it "
            f"marks censoring, write {marks_censoring}, and otherwise {marks_event}"
        )


def refuse_dropped_censoring(
    formula: SurvivalFormula, given: pd.DataFrame, kept: Array, kept_events: int, causes: tuple | None
) -> None:
    """Refuse missing values that take most of the censored rows but few of the others, as a blank date of death does.

    `kept` holds the places in `given` of the complete rows, and `kept_events` counts their events of any cause.
    """
    dropped = given.take(np.setdiff1d(np.arange(len(given)), kept))
    status_columns = formula.response.columns(formula.arguments[-1])
    blank_status = dropped[status_columns].isna().any(axis=1).to_numpy()
    try:
        dropped_censored = _count_censored(formula, dropped[~blank_status], causes)
    except BayesgofError:
        return  # the dropped rows hold codes that the others do not, so they cannot be counted

    incomplete = list(missing_in(dropped, formula.columns))
    otherwise = f"to leave those rows out all the same, pass data.dropna(subset={incomplete!r})"
    kept_censored = len(kept) - kept_events
    if not kept_censored and blank_status.any():
        raise DataError(
            f"no censored row is left, and {status_columns[0]} is missing in {blank_status.sum():,} of the rows "
            f"dropped, so the hazard would be far too high; if a blank means that no event was seen, fill it in; "
            f"{otherwise}"
        )

    dropped_events = (~blank_status).sum() - dropped_censored
    all_events = dropped_events + kept_events
    all_censored = dropped_censored + kept_censored
    censored_share = dropped_censored / max(all_censored, 1)
    if (
        incomplete
        and dropped_censored >= 3
        and censored_share > 0.5
        and dropped_events / all_events < censored_share / 2
    ):
        raise DataError(
            f"the rows with missing values hold {dropped_censored:,} of the {all_censored:,} censored ones but only "
            f"{dropped_events:,} of the {all_events:,} others, so the hazard would be too high; if a time is missing "
            f"because no event was seen, fill in the end of that subject's follow-up; {otherwise}"
        )


def _count_censored(formula: SurvivalFormula, frame: pd.DataFrame, causes: tuple | None) -> int:
    if not len(frame):
        return 0
    if causes is None:
        return int((~read_events(formula, frame)).sum())
    _, censored_code = causes
    status = np.asarray(formula.response.values(frame, formula.arguments[-1]), dtype=object)
    censored = (status == censored_code) | (status == str(censored_code))
    return int(censored.sum())


def refuse_spellings(formula: SurvivalFormula, frame: pd.DataFrame) -> None:
    """Refuse text on the right side that is spelled in two ways, or that is compared with a label which it lacks."""
    for atom in formula.atoms.values():
        spellings.vet_term(atom, frame)
        function = atom.function()
        if isinstance(atom.node, ast.Call) and any(keyword.arg == "levels" for keyword in atom.node.keywords):
            continue  # the user has listed them
        variables = [atom.node]
        if function in (*FACTORS, "strata"):
            variables = atom.call_arguments(most=20)
        for name in (atom.columns(node)[0] for node in variables if isinstance(node, ast.Name)):
            values = as_values(column_of(frame, name))
            if is_factor(values):
                listing = f"list them in C({quote(name)}, levels=c(...))"
                spellings.refuse_respelled_levels(name, levels_of(values)[1], None if function == "strata" else listing)
