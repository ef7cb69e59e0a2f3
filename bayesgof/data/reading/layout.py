"""Build the frame from the header and the columns of a text file or a sheet."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.reading.cells import Cell, tidy
from bayesgof.data.reading.footer import refuse_labelled_footer, refuse_row_of_sums
from bayesgof.data.reading.header import column_names
from bayesgof.data.reading.request import Context
from bayesgof.data.reading.values import convert

_ROW_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")


def assemble(header: Sequence[Cell], columns: Sequence[np.ndarray], context: Context) -> pd.DataFrame:
    """Make the frame from columns (rows,) that hold either cells, as object arrays, or numbers already parsed.

    Empty columns without a name are dropped. A first column without a name becomes the index, if it can be one.
    """
    names = column_names(header, context.request)
    positions = [i for i, name in enumerate(names) if name or not is_empty(columns[i])]
    refuse_labelled_footer([columns[i] for i in positions], context)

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
    refuse_row_of_sums(frame, context)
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
