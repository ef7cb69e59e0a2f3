"""Where the table lies among the rows of a file: its header, names, row names and end."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.reading.request import Request, quoted
from bayesgof.data.reading.values import MISSING, Cell, Context, convert, is_number, tidy
from bayesgof.errors import DataError, FileFormatError

# The non-empty rows from which the separator, the header and the decimal mark are found.
SAMPLE_ROWS = 1000
_TITLE_ROWS = 50
_FOOTER_ROWS = 5
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|totale|totaal|sum|summe|somme|gesamt|mean|average|median)( ?[:(].*)?", re.IGNORECASE
)


def find_header(rows: Sequence[Sequence[Cell]], request: Request) -> int:
    """Return the position of the header among the first non-empty rows, given tidy."""
    if not rows:
        raise FileFormatError(f"{request.source} is empty")
    rows = rows[:_TITLE_ROWS]
    filled = [sum(cell != "" for cell in row) for row in rows]
    numeric = [any(map(is_number, row)) for row in rows]
    wanted = {_key(name) for name in request.columns or ()}
    hits = [len(wanted.intersection(_key(str(cell)) for cell in row)) for row in rows]

    # A title fills few cells. The median keeps one overlong row from making the header look like one.
    comment = [str(row[0]).startswith("# ") and len(row) != len(rows[-1]) for row in rows]
    wide = [count for count in filled if count > 1]
    typical = np.median(wide) if len(wide) > 1 or filled[-1] > 1 else 1
    header = next((i for i, count in enumerate(filled) if 2 * count > typical and not comment[i]), 0)
    # Group names or export details give way to a fuller row of words that has numbers below it.
    for below in range(header + 1, len(rows) - 1):
        if numeric[below] and filled[below] >= typical:
            break
        # A row name, which has no header cell, does not make a row fuller.
        named = len(rows[below]) == len(rows[header]) + 1 or (rows[header][0] == "" != rows[below][0])
        fuller = filled[below] - named > max(filled[header:below])
        if fuller and not numeric[below] and _heads_numbers(rows[below], rows[below + 1 :]):
            header = below
            break

    best = max(range(len(rows)), key=lambda i: (hits[i], filled[i]))
    # One hit could be a level that happens to be spelled like a name, with real data above it.
    if hits[best] > hits[header] and (hits[best] > 1 or (filled[best] > 1 and not any(numeric[:best]))):
        header = best
    if numeric[header] and not hits[header] and not _heads_numbers(rows[header], rows[header + 1 :]):
        start = ", ".join(map(str, rows[header]))
        raise FileFormatError(
            f"{request.source} seems to have no header: the table starts with {quoted(start)}; "
            "put a name above every column"
        )
    return header


def column_names(header: Sequence[Cell], request: Request) -> list[str]:
    """Return tidy names, spelled as requested; a column without a name gets the empty string."""
    names = [tidy(str(cell)) for cell in header]
    for name, count in Counter(names).items():
        if name and count > 1:
            positions = ", ".join(str(i + 1) for i, other in enumerate(names) if other == name)
            raise FileFormatError(f"{request.source}: columns {positions} share the name {quoted(name)}; rename one")
    wanted = request.columns or ()
    for name in wanted:
        if name in names:
            continue
        found = [i for i, other in enumerate(names) if other not in wanted and _key(other) == _key(name)]
        if len(found) > 1:
            rivals = " or ".join(quoted(names[i]) for i in found)
            raise FileFormatError(f"{request.source}: {quoted(name)} could be column {rivals}; use the exact name")
        if found:
            names[found[0]] = name
    return names


def is_empty(column: np.ndarray) -> bool:
    """Say whether a column of cells holds nothing, not even NA."""
    return column.dtype == object and not any(tidy(str(cell)) for cell in pd.unique(column))


def row_names(column: np.ndarray) -> pd.Index | None:
    """Return a column as an index, or None if it has the gaps or repeats that row names never have."""
    if column.dtype == object:
        labels = [tidy(str(cell)) for cell in column]
        whole = all(map(re.compile(r"0|[1-9][0-9]{0,17}").fullmatch, labels))
        index = pd.Index(list(map(int, labels)) if whole else labels)
        return index if index.is_unique and all(labels) else None
    index = pd.Index(column)
    return index if index.is_unique and not index.hasnans else None


def assemble(header: Sequence[Cell], columns: Sequence[np.ndarray], context: Context) -> pd.DataFrame:
    """Make the frame from columns that hold either cells (object arrays) or numbers already parsed."""
    request = context.request
    names = column_names(header, request)
    kept = [i for i, name in enumerate(names) if name or not is_empty(columns[i])]
    _refuse_footer([columns[i] for i in kept], context)
    index = None if names[kept[0]] else row_names(columns[kept[0]])
    values: dict[str, Any] = {}
    for i in kept if index is None else kept[1:]:
        name = names[i] or f"unnamed_{i + 1}"
        while not names[i] and name in names:
            name += "_"
        values[name] = convert(columns[i], name, context) if columns[i].dtype == object else columns[i]
    frame = pd.DataFrame(values, index=index)
    _refuse_sums(frame, context)
    return frame


def require_rows(rows: int, request: Request) -> None:
    """Refuse a table with no rows or too many."""
    if not rows:
        raise DataError(f"{request.source} has a header but no data rows")
    request.enforce_rows(rows)


def _key(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def _heads_numbers(row: Sequence[Cell], below: Sequence[Sequence[Cell]]) -> bool:
    """Say whether some word of the row has only numbers under it, as a column name would."""
    for position, cell in enumerate(row):
        if cell not in MISSING and not is_number(cell):
            under = [other[position] for other in below if position < len(other) and other[position] not in MISSING]
            if under and all(map(is_number, under)):
                return True
    return False


def _refuse_footer(columns: Sequence[np.ndarray], context: Context) -> None:
    """Refuse a summary or note below the data, even if its label sits in a column nobody needs."""
    rows = len(columns[0])
    for row in range(max(1, rows - _FOOTER_ROWS), rows):
        cells = [(column, tidy(str(column[row]))) for column in columns if not pd.isna(column[row])]
        cells = [(column, cell) for column, cell in cells if cell]
        if not cells:
            continue
        column, label = cells[0]
        note = len(cells) == 1 and len(columns) > 2 and column is columns[0] and " " in label
        # "Total" is also a kind of surgery, but then it is a level that other rows have too.
        if (note or _SUMMARY.fullmatch(label)) and np.count_nonzero(column == column[row]) == 1:
            raise FileFormatError(
                f"{context.request.source}: {context.place(row)} ({quoted(label)}) looks like a summary or "
                "a note, not data; delete it"
            )


def _refuse_sums(frame: pd.DataFrame, context: Context) -> None:
    """Refuse an unlabelled last row that holds the sums of the rows above it."""
    sums = 0
    for _, column in frame.select_dtypes("number").items():
        values = column.to_numpy(float)
        above = values[:-1][~np.isnan(values[:-1])]
        # With few terms, or terms of both signs, a match could be chance.
        if np.count_nonzero(above) >= 4 and above.min() >= 0 and np.isfinite(above).all():
            sums += bool(np.isclose(above.sum(), values[-1], rtol=1e-6, atol=0))
    if sums >= 2 or (sums == 1 and frame.shape[1] > 1 and frame.iloc[-1].count() == 1):
        raise FileFormatError(
            f"{context.request.source}: {context.place(len(frame) - 1)} holds the sums of the rows above it, "
            "not data; delete it"
        )
