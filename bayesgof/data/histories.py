"""Who was in which state when: the rows of `Surv(time, state)` or `Surv(start, stop, state)`."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.aalen_johansen import STAYS, AalenJohansen
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import as_frame, as_values, column_of, int_if_whole, levels_of, missing_in, name_rows, some
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.response import read_status, read_times
from bayesgof.data.spellings import refuse_respelled_levels
from bayesgof.data.syntax import quote
from bayesgof.data.table import SurvivalTable, build_table
from bayesgof.errors import DataError, FormulaError, NotApplicableError, OptionError

START = "start"  # the state that subjects begin in, unless it is named
CENSORED = "censored"  # a label that needs no `censored=`
TIME_ENTERED = "time_entered"  # the column of when each row's state was entered
_MOST_STATES = 20

Move = tuple[int, int]  # the codes of a transition's origin and target


@dataclass(frozen=True, eq=False)
class Histories:
    """A `table` with no terms, whose event is any transition. Each row is spent in `origin`, and enters `target`.

    Those are places among the `states`. The target of a row that ends in no transition is `STAYS`.
    """

    table: SurvivalTable
    states: list[Any]
    origin: Array
    target: Array

    @property
    def rows(self) -> Rows:
        return self.table.rows

    @cached_property
    def moves(self) -> list[Move]:
        """The transitions that happen."""
        pairs = np.column_stack([self.origin, self.target])[self.target != STAYS]
        return [(origin, target) for origin, target in np.unique(pairs, axis=0).tolist()]

    @property
    def time_name(self) -> str:
        """To name an axis."""
        return "time" if self.rows.has_entry else self.table.time_name

    def label(self, move: Move) -> str:
        return " -> ".join(str(self.states[state]) for state in move)

    def code_of(self, state: Any, name: str = "state") -> int:
        """The place of a state that an argument names, by its label or by that as text."""
        texts = list(map(str, self.states))
        if np.ndim(state) or str(int_if_whole(state)) not in texts:
            raise OptionError(f"{name} must be one of {some(list(map(repr, self.states)), 12)}, not {state!r}")
        return texts.index(str(int_if_whole(state)))

    def move_of(self, key: Any) -> Move:
        """The transition that is named as `(origin, target)` or as `"origin -> target"`."""
        known = {self.label(move): move for move in self.moves}
        text = " -> ".join(str(int_if_whole(state)) for state in key) if isinstance(key, tuple) else str(key)
        if text not in known:
            raise OptionError(
                f"there is no transition {key!r}; those in the data are {some(list(map(repr, known)), 12)}"
            )
        return known[text]

    @cached_property
    def _order(self) -> Array:
        """The rows by subject, and then by time."""
        return np.lexsort((self.rows.start, self.rows.subject))

    @cached_property
    def first(self) -> Array:
        """The place of each subject's first row."""
        return self._order[np.diff(self.rows.subject[self._order], prepend=-1) > 0]

    @cached_property
    def stay(self) -> Array:
        """For each row, the place of the first row of its stay in its state."""
        order = self._order
        is_new = (np.diff(self.rows.subject[order], prepend=-1) > 0) | (np.roll(self.target[order], 1) != STAYS)
        stay = np.empty(len(order), dtype=np.int64)
        stay[order] = order[is_new][np.cumsum(is_new) - 1]
        return stay

    @cached_property
    def time_entered(self) -> Array:
        """When each row's state was entered. It is NaN for the first state of those who join at their own times."""
        start = self.rows.start.copy()
        if np.ptp(start[self.first]):
            start[self.first[start[self.first] > 0]] = np.nan
        return start[self.stay]

    def has_returns(self, state: int) -> bool:
        """Whether anybody is in a state for more than one stay."""
        stays = np.unique(self.stay[self.origin == state])
        return len(stays) > len(np.unique(self.rows.subject[stays]))

    def aalen_johansen(self, which: Array | slice = slice(None)) -> AalenJohansen:
        """That of some rows."""
        return AalenJohansen.of(self.rows.take(which), self.origin[which], self.target[which], len(self.states))

    def counts(self) -> pd.DataFrame:
        """How many stays in each state end in each other state, and how many are censored."""
        copies = self.table.copies[self.rows.subject]
        n_states = len(self.states)
        counts = np.zeros((n_states, n_states + 1))
        is_last = np.zeros(len(copies), dtype=bool)
        is_last[self._order[np.roll(self.stay[self._order], -1) != self.stay[self._order]]] = True
        np.add.at(counts, (self.origin, self.target), copies * is_last)
        frame = pd.DataFrame(counts.astype(int), pd.Index(self.states, dtype=object), [*self.states, f"({CENSORED})"])
        return frame.loc[frame.any(axis=1), np.append(counts[:, :-1].any(axis=0), True)].rename_axis(
            "from", columns="to"
        )


def read_histories(
    formula: SurvivalFormula,
    data: Any,
    *,
    censored: Any = 0,
    initial: Any = None,
    absorbing: Any = None,
    subject: Any = None,
    is_subset: bool = False,
    **weighting: Any,
) -> Histories:
    """Validate the left side of a formula, and any `cluster()`. The arguments are those of `fit_multistate`."""
    given = as_frame(data)
    _require_states(formula)
    if subject is not None and not isinstance(subject, str):
        raise OptionError("subject must be the name of a column; add the labels to the data")
    if not given.index.is_unique:
        given = given.reset_index(drop=True)
    if subject is not None:
        _require_whole_rows(formula, given, [subject, *formula.grouping_columns])

    _, levels = read_status(formula, given.dropna(subset=_known_columns(formula, given)))
    if str(censored) == "0" and CENSORED in levels and not (0 in levels or "0" in levels):
        censored = CENSORED
    entered = [int_if_whole(level) for level in levels if level != censored and level != str(censored)]
    if not entered:
        raise DataError(f"there are no transitions in {formula.response.text}; check how the state is coded")
    limits.enforce("states", len(entered), _MOST_STATES, "the last argument of Surv is the state that is entered")
    if isinstance(entered[0], str):
        refuse_respelled_levels(formula.response.source(formula.arguments[-1]), entered, None)
    _refuse_instants(formula, given, entered)

    terms = f"cluster({quote(formula.cluster)})" if formula.cluster else "1"
    causes = entered[0], censored
    table = build_table(
        f"{formula.response.text} ~ {terms}", given, subject=subject, causes=causes, is_subset=is_subset, **weighting
    )
    rows = table.rows
    rows = rows.observed(event=~rows.outcome.censored, competing=np.zeros(len(rows), dtype=bool)).frozen()
    histories = _followed(replace(table, rows=rows, subdistribution=False), entered, initial)
    if not is_subset:
        _refuse_rows_after_end(histories, absorbing)
    return histories


def _known_columns(formula: SurvivalFormula, frame: pd.DataFrame) -> list[str]:
    """Those of the left side, each of which must be there."""
    return [str(column_of(frame, name).name) for name in formula.response.columns()]


def _require_states(formula: SurvivalFormula) -> None:
    if formula.censoring != "right":
        raise NotApplicableError(
            "several states need the time of each transition; if all share their visits, give the visit at which each "
            "was found, as in Surv(visit, state)"
        )
    status = formula.arguments[-1]
    if isinstance(status, ast.Compare):
        column = quote(formula.response.columns(status)[0])
        raise FormulaError(f"{formula.response.source(status)} hides the states; write {formula.with_status(column)}")


def _require_whole_rows(formula: SurvivalFormula, frame: pd.DataFrame, others: list[str]) -> None:
    """To drop a row would leave its subject's later ones in the wrong state."""
    if formula.entry is None:
        return
    for name, where in missing_in(frame, [*formula.response.columns(), *others]).items():
        raise DataError(
            f"{name} has {name_rows(frame.index, where, 'missing value')}, so the states that follow are unknown; "
            "fill them in, or remove those rows and each later one of their subjects"
        )


def _refuse_instants(formula: SurvivalFormula, given: pd.DataFrame, entered: list[Any]) -> None:
    """A row of no length is dropped, and its transition would go with it."""
    if formula.entry is None:
        return
    frame = given.dropna(subset=formula.response.columns())
    start, stop = read_times(formula, frame)
    codes, levels = read_status(formula, frame)
    is_instant = (start == stop) & np.array([level in entered for level in levels])[codes]
    if is_instant.any():
        raise DataError(
            f"start equals stop in {name_rows(frame.index, is_instant, 'row')} with a transition, for which nobody was "
            "then at risk; move the earlier of the two times back a little, or keep only the later transition"
        )


def _followed(table: SurvivalTable, entered: list[Any], initial: Any) -> Histories:
    """With the state of each row, which is the last one that its subject entered."""
    rows, frame = table.rows, table.frame
    order = np.lexsort((rows.start, rows.subject))
    is_first = np.diff(rows.subject[order], prepend=-1) > 0
    _refuse_gaps(table, order, is_first)

    stated = _stated(frame, initial, order[is_first])
    begun = list(dict.fromkeys(map(int_if_whole, levels_of(as_values(stated.iloc[order[is_first]]))[1])))
    states = [*(state for state in begun if str(state) not in map(str, entered)), *entered]
    codes, levels = read_status(table.parsed, frame)
    continued = [int_if_whole(levels[code]) for code in np.unique(codes[order][~np.roll(is_first, -1)])]
    states.sort(key=lambda state: (str(state) not in map(str, begun), state not in continued))
    place = {str(state): code for code, state in enumerate(states)}

    target = np.where(
        rows.event, np.array([place.get(str(int_if_whole(level)), STAYS) for level in levels])[codes], STAYS
    )
    of_stated, labels = pd.factorize(stated)
    said = np.array([*(place.get(str(int_if_whole(label)), len(states)) for label in labels), STAYS])[of_stated]

    changes = np.where(is_first, said[order], np.roll(target[order], 1))
    origin = np.empty(len(rows), dtype=np.int64)
    origin[order] = changes[changes != STAYS][np.cumsum(changes != STAYS) - 1]
    histories = Histories(table, states, origin, target)
    _require_consistent(histories, said, initial)
    return histories


def _stated(frame: pd.DataFrame, initial: Any, first: Array) -> pd.Series:
    """What `initial` says of each row's state. It must say it of the `first` rows."""
    if np.ndim(initial):
        raise OptionError("initial must be the name of a column, or the label of the one state that all start in")
    if not (isinstance(initial, str) and initial in frame.columns):
        return pd.Series(START if initial is None else initial, frame.index)
    for where in missing_in(frame.iloc[first], [initial]).values():
        raise DataError(
            f"{initial} has {name_rows(frame.index[first], where, 'missing value')}, in subjects' first rows"
        )
    return column_of(frame, initial)


def _refuse_gaps(table: SurvivalTable, order: Array, is_first: Array) -> None:
    rows, index = table.rows, table.frame.index
    has_gap = ~is_first & (rows.start[order] > np.roll(rows.stop[order], 1))
    if has_gap.any():
        before, after = order[has_gap.argmax() - 1], order[has_gap.argmax()]
        raise DataError(
            f"there is a gap before {name_rows(index[order], has_gap, 'row')}: subject "
            f"{table.subject_index[rows.subject[after]]} is not followed from {rows.stop[before]:g} to "
            f"{rows.start[after]:g}, and may have changed state; fill the gap with a row, or remove the rows after it"
        )


def _require_consistent(histories: Histories, said: Array, initial: Any) -> None:
    """A column of states may hold each row's own, or else its subject's first."""
    index, origin = histories.table.frame.index, histories.origin
    at_first = origin[histories.first][histories.rows.subject]
    is_wrong = (said != STAYS) & (said != origin)
    if is_wrong.any() and ((said != STAYS) & (said != at_first)).any():
        raise DataError(
            f"in {name_rows(index, is_wrong, 'row')}, {initial} is not the state that the subject had last entered; "
            "give each subject its first state in all its rows, or each row the state that it is spent in"
        )
    repeats = histories.target == origin
    if repeats.any():
        state = histories.states[origin[repeats.argmax()]]
        raise DataError(
            f"{name_rows(index, repeats, 'row')} would enter the state that they are already in, such as {state!r}; "
            "give a row with no change the code for censoring; for an event that recurs, number it, "
            "or use fit_cox with subject="
        )


def _refuse_rows_after_end(histories: Histories, absorbing: Any) -> None:
    """Unless they are named, the absorbing states are those after which most who enter have no row."""
    origin, target, n_states = histories.origin, histories.target, len(histories.states)
    n_entries = np.bincount(target[target != STAYS], minlength=n_states)
    n_stays = np.bincount(origin[np.setdiff1d(histories.stay, histories.first)], minlength=n_states)
    if absorbing is None:
        ends = np.setdiff1d(np.flatnonzero(2 * n_stays < n_entries), origin[histories.first]).tolist()
    else:
        named = absorbing if isinstance(absorbing, Sequence) and not isinstance(absorbing, str) else [absorbing]
        ends = [histories.code_of(state, "absorbing") for state in named]

    for state in (state for state in ends if state in origin):
        label = histories.states[state]
        where = name_rows(histories.table.frame.index, origin == state, "row")
        others = [histories.states[own] for own in ends if own not in origin]
        why = f"follow-up ends there for most who enter it; if it can be left, pass absorbing={others!r}"
        raise DataError(
            f"there is follow-up after the absorbing state {label!r}, in {where}; correct or remove those rows"
            + (f". It is taken for absorbing since {why}" if absorbing is None else "")
        )
