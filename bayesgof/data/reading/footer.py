"""Refuse totals and notes at the end of a table, which would otherwise be fitted as subjects."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesgof.data.reading.cells import tidy
from bayesgof.data.reading.request import Context, quoted
from bayesgof.errors import FileFormatError

_ROWS_SEARCHED = 5
_SUMMARY_LABEL = re.compile(
    r"((grand |sub)?totals?|totale|totaal|sum|summe|somme|gesamt|mean|average|median)( ?[:(].*)?", re.IGNORECASE
)


def refuse_labelled_footer(columns: Sequence[np.ndarray], context: Context) -> None:
    """Refuse a summary or note below the data, even if its label sits in a column that nobody needs."""
    n_rows = len(columns[0])
    for row in range(max(1, n_rows - _ROWS_SEARCHED), n_rows):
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


def refuse_row_of_sums(frame: pd.DataFrame, context: Context) -> None:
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
