"""The layout of a table that people made: titles, the header, row names, and totals or notes below the data."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.errors import BayesgofWarning, FileFormatError, warn
from bayesgof.io.reading.request import Context, Request, quoted
from bayesgof.io.reading.values import MISSING, Cell, cells_at, convert, is_number, tidy

# The header is sought in this many of the first rows, and totals or notes in this many of the last.
_HEADER_ROWS = 50
_FOOTER_ROWS = 5
_ROW_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")
_SUMMARY_LABEL = re.compile(
    r"((grand |sub)?totals?|totale|totaal|sum|summe|somme|gesamt|mean|average|median)( ?[:(].*)?", re.IGNORECASE
)


def find_header(rows: Sequence[Sequence[Cell]], request: Request) -> int:
    """Return the position of the header among the first non-empty rows, whose cells are tidy."""
    if not rows:
        raise FileFormatError(f"{request.source} is empty")
    search = _HeaderSearch(rows[:_HEADER_ROWS], request.columns or ())
    header = search.first_row_after_titles()
    header = search.fuller_row_below(header)
    header = search.row_with_needed_names(header)
    if search.looks_like_data(header):
        text = ", ".join(map(str, rows[header]))
        raise FileFormatError(
            f"{request.source} seems to have no header: the table starts with {quoted(text)}; "
            "put a name above every column"
        )
    return header


class _HeaderSearch:
    """What each of the first rows holds, and the rules that pick the header from that. Rows go by position."""

    def __init__(self, rows: Sequence[Sequence[Cell]], needed: Sequence[str]) -> None:
        self.rows = rows
        self.n_filled = [sum(cell != "" for cell in row) for row in rows]
        self.has_number = [any(map(is_number, row)) for row in rows]
        needed_names = {_folded(name) for name in needed}
        self.n_needed_names = [len(needed_names & {_folded(str(cell)) for cell in row}) for row in rows]

        # The median keeps one overlong row from making the header look like a title.
        widths = [count for count in self.n_filled if count > 1]
        has_several_columns = len(widths) > 1 or self.n_filled[-1] > 1
        self.typical_filled = np.median(widths) if has_several_columns else 1

    def first_row_after_titles(self) -> int:
        """Skip comments, and titles, which fill at most half as many cells as a typical row."""
        for i, row in enumerate(self.rows):
            is_title = 2 * self.n_filled[i] <= self.typical_filled
            is_comment = str(row[0]).startswith("# ") and len(row) != len(self.rows[-1])
            if not is_title and not is_comment:
                return i
        return 0

    def fuller_row_below(self, header: int) -> int:
        """Let group names or export details give way to a fuller row of words that has numbers below it."""
        for i in range(header + 1, len(self.rows) - 1):
            data_have_begun = self.has_number[i] and self.n_filled[i] >= self.typical_filled
            if data_have_begun:
                break
            n_filled = self.n_filled[i]
            if self._starts_with_row_name(i, header):  # that has no header cell, so it does not make a row fuller
                n_filled -= 1
            is_fuller = n_filled > max(self.n_filled[header:i])
            if is_fuller and not self.has_number[i] and self._heads_numbers(i):
                return i
        return header

    def row_with_needed_names(self, header: int) -> int:
        """Prefer a row that has more of the names that the caller needs."""
        best = max(range(len(self.rows)), key=lambda i: (self.n_needed_names[i], self.n_filled[i]))
        if self.n_needed_names[best] <= self.n_needed_names[header]:
            return header
        if self.n_needed_names[best] > 1:
            return best
        # A single match could be a level that happens to be spelled like a name, with real data above it.
        if self.n_filled[best] > 1 and not any(self.has_number[:best]):
            return best
        return header

    def looks_like_data(self, i: int) -> bool:
        """Say whether a row holds a number and nothing that marks it as a header."""
        return self.has_number[i] and not self.n_needed_names[i] and not self._heads_numbers(i)

    def _starts_with_row_name(self, i: int, header: int) -> bool:
        row = self.rows[i]
        names = self.rows[header]
        return len(row) == len(names) + 1 or (names[0] == "" and row[0] != "")

    def _heads_numbers(self, i: int) -> bool:
        """Say whether some word of a row has only numbers under it, as a column's name would."""
        rows_below = self.rows[i + 1 :]
        for position, cell in enumerate(self.rows[i]):
            if cell not in MISSING and not is_number(cell):
                under = cells_at(rows_below, position)
                if under and all(map(is_number, under)):
                    return True
        return False


def column_names(header: Sequence[Cell], request: Request) -> list[str]:
    """Return tidy names, spelled as requested. A column without a name gets the empty string."""
    names = [tidy(str(cell)) for cell in header]
    names = _told_apart(names, request)
    needed = request.columns or ()
    for name in needed:
        if name in names:
            continue
        matches = [i for i, other in enumerate(names) if other not in needed and _folded(other) == _folded(name)]
        if len(matches) > 1:
            rivals = " or ".join(quoted(names[i]) for i in matches)
            raise FileFormatError(f"{request.source}: {quoted(name)} could be column {rivals}; use the exact name")
        if matches:
            names[matches[0]] = name
    return names


def _told_apart(names: list[str], request: Request) -> list[str]:
    """Columns that share a name each get their position after it, unless that name is asked for."""
    asked_for = set(map(_folded, request.columns or ()))
    distinct = list(names)
    for name, count in Counter(names).items():
        if not name or count == 1:
            continue
        positions = [i + 1 for i, other in enumerate(names) if other == name]
        shared = f"{request.source}: columns {', '.join(map(str, positions))} share the name {quoted(name)}"
        if _folded(name) in asked_for:
            raise FileFormatError(f"{shared}; rename one")
        for position in positions:
            renamed = f"{name}_{position}"
            while renamed in distinct:
                renamed += "_"
            distinct[position - 1] = renamed
        if request.columns is None:
            warn(f"{shared}, so each has its number added, as in {quoted(renamed)}", BayesgofWarning)
    return distinct


def _folded(name: str) -> str:
    """Return a name without its differences of letter case and spacing."""
    return " ".join(tidy(name).casefold().split())


def assemble(header: Sequence[Cell], columns: Sequence[np.ndarray], context: Context) -> pd.DataFrame:
    """Make the frame from columns (rows,) that hold either cells, as object arrays, or numbers already parsed.

    Empty columns without a name are dropped. A first column without a name becomes the index, if it can be one.
    """
    names = column_names(header, context.request)
    positions = [i for i, name in enumerate(names) if name or not is_empty(columns[i])]
    _refuse_labelled_footer([columns[i] for i in positions], context)

    first = positions[0]
    index = None if names[first] else row_names(columns[first])
    if index is not None:
        positions = positions[1:]

    values: dict[str, Any] = {}
    for i in positions:
        name = names[i] or _made_up_name(i, names)
        holds_cells = columns[i].dtype == object
        values[name] = convert(columns[i], name, context) if holds_cells else columns[i]
    frame = pd.DataFrame(values, index=index)
    _refuse_row_of_sums(frame, context)
    return frame


def is_empty(column: np.ndarray) -> bool:
    """Say whether a column of cells holds nothing, not even NA."""
    return column.dtype == object and not any(tidy(str(cell)) for cell in pd.unique(column))


def row_names(column: np.ndarray) -> pd.Index | None:
    """Return a column as an index, or None if it has the gaps or repeats that row names never have."""
    if column.dtype == object:
        labels = [tidy(str(cell)) for cell in column]
        are_numbers = all(map(_ROW_NUMBER.fullmatch, labels))
        index = pd.Index(list(map(int, labels)) if are_numbers else labels)
        has_gaps = not all(labels)
    else:
        index = pd.Index(column)
        has_gaps = index.hasnans
    return index if index.is_unique and not has_gaps else None


def _made_up_name(position: int, taken: list[str]) -> str:
    name = f"unnamed_{position + 1}"
    while name in taken:
        name += "_"
    return name


def _refuse_labelled_footer(columns: Sequence[np.ndarray], context: Context) -> None:
    """Refuse a summary or note below the data, even if its label sits in a column that nobody needs."""
    n_rows = len(columns[0])
    for row in range(max(1, n_rows - _FOOTER_ROWS), n_rows):
        filled = _filled_cells(columns, row)
        if not filled:
            continue
        position, label = filled[0]
        is_note = len(filled) == 1 and len(columns) > 2 and position == 0 and " " in label
        if not is_note and not _SUMMARY_LABEL.fullmatch(label):
            continue
        # "Total" is also a kind of surgery, but then it is a level that other rows have too.
        column = columns[position]
        if np.count_nonzero(column == column[row]) == 1:
            raise FileFormatError(
                f"{context.request.source}: {context.name_row(row)} ({quoted(label)}) looks like a summary or "
                "a note, not data; delete it"
            )


def _filled_cells(columns: Sequence[np.ndarray], row: int) -> list[tuple[int, str]]:
    """Return the position and the text of each cell of a row that is not empty."""
    filled = []
    for position, column in enumerate(columns):
        text = "" if pd.isna(column[row]) else tidy(str(column[row]))
        if text:
            filled.append((position, text))
    return filled


def _refuse_row_of_sums(frame: pd.DataFrame, context: Context) -> None:
    """Refuse an unlabelled last row that holds the sums of two columns, or of one column and nothing else."""
    numeric = frame.select_dtypes("number")
    n_sums = sum(_ends_in_its_sum(column.to_numpy(float)) for _, column in numeric.items())
    is_lone_sum = n_sums == 1 and frame.shape[1] > 1 and frame.iloc[-1].count() == 1
    if n_sums >= 2 or is_lone_sum:
        last_row = context.name_row(len(frame) - 1)
        raise FileFormatError(
            f"{context.request.source}: {last_row} holds the sums of the rows above it, not data; delete it"
        )


def _ends_in_its_sum(values: np.ndarray) -> bool:
    above = values[:-1]
    above = above[~np.isnan(above)]
    # With few terms, or terms of both signs, a match could be chance.
    if np.count_nonzero(above) < 4 or above.min() < 0 or not np.isfinite(above).all():
        return False
    return bool(np.isclose(above.sum(), values[-1], rtol=1e-6, atol=0))
