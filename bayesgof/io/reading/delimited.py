"""Text tables: find the separator, check the shape of every row, then parse in C."""

import re
from itertools import islice

import numpy as np
import pandas as pd

from bayesgof.data.columns import some
from bayesgof.errors import BayesgofWarning, FileFormatError, warn
from bayesgof.io.reading import layout, records
from bayesgof.io.reading.c_parser import parse_columns
from bayesgof.io.reading.decoding import check_code_page, to_utf8
from bayesgof.io.reading.request import SAMPLE_ROWS, Context, Request, quoted
from bayesgof.io.reading.separator import find_separator, stated_separator
from bayesgof.io.reading.values import is_number, tidy, usual_mark

# Excel takes the separator from a first line such as `sep=;`.
_SEPARATOR_LINE = re.compile(rb'"?sep=(?P<sep>[ -~\t])"?[,;\t]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(rb"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)


def read_delimited(raw: bytes, request: Request, encoding: str | None, sep: str | None) -> pd.DataFrame:
    """Read the bytes of a CSV, TSV or similar file."""
    sep = stated_separator(sep)
    data, code_page_assumed = to_utf8(raw, encoding, request)
    if _MARKUP.match(data):
        raise FileFormatError(f"{request.source} holds HTML or XML, not a table; save it as CSV or .xlsx")
    separator_line = _SEPARATOR_LINE.match(data)
    if separator_line:
        sep = sep or separator_line["sep"].decode()
        data = data[separator_line.end() :]
    sep = sep or find_separator(data, request)
    data = records.trim(data, sep)
    frame = _read_rows(data, sep, request)
    if code_page_assumed:
        check_code_page(frame, request)
    return frame


def _read_rows(data: bytes, sep: str, request: Request) -> pd.DataFrame:
    """Make the frame from trimmed UTF-8 whose separator is known."""
    # pandas silently pads a short row, so the shape of the rows is checked apart from it.
    all_shapes = records.shapes(data, sep, request)
    first_records = islice(records.read(data, sep, request), SAMPLE_ROWS)
    first_rows = [list(map(tidy, fields)) for _, _, fields in first_records]

    header_row = layout.find_header(first_rows, request)
    header = first_rows[header_row]
    sample = first_rows[header_row + 1 :]
    shapes = all_shapes[header_row + 1 :]
    request.require_rows(len(shapes))
    width = _common_width(data, shapes, header, sep, request)

    # Semicolons are the habit of countries that write a decimal comma, so there a point cannot be assumed.
    mark, assumed = usual_mark(sample, request, default=None if sep == ";" else ".")
    body = records.lines_of(data, shapes)
    columns = parse_columns(body, sep, width, mark, sample, assumed)
    header = _align_header(header, columns, body, request)
    context = Context(
        request=request, mark=mark, mark_is_assumed=assumed, name_row=lambda row: f"line {shapes['first_line'][row]}"
    )
    return layout.assemble(header, columns, context)


def _common_width(data: bytes, shapes: np.ndarray, header: list[str], sep: str, request: Request) -> int:
    """Return the number of fields in every data row, or name the first row that differs."""
    widths = shapes["n_fields"]
    names_without_data = header[widths[0] :]
    if (widths == widths[0]).all() and not any(names_without_data):
        return int(widths[0])

    # Most rows may rightly be wider than the header, as when they start with R's row names.
    usual = int(np.bincount(widths).argmax())
    mostly_wider = usual > len(header) and np.mean(widths == usual) > 0.5
    expected = usual if mostly_wider else len(header)
    ragged = shapes[widths != expected]
    line, _, found = ragged[0].item()
    text = data.split(b"\n", line)[line - 1].decode()
    noun = "field" if found == 1 else "fields"
    more = f", and {len(ragged) - 1:,} more lines differ too" if len(ragged) > 1 else ""
    remedy = f"quote cells that contain {sep!r}" if found > expected else "complete the row, or delete a note"
    raise FileFormatError(
        f"{request.source}: line {line} ({quoted(text)}) has {found} {noun} where "
        f"{expected} are expected{more}; {remedy}"
    )


def _align_header(header: list[str], columns: list[np.ndarray], body: bytes, request: Request) -> list[str]:
    """Return one header cell for each column. R's row names, and empty columns at the end, get an empty one."""
    width = len(columns)
    n_used = width
    while n_used > len(header) and layout.is_empty(columns[n_used - 1]):
        n_used -= 1
    padding = [""] * width
    if n_used <= len(header):
        return [*header, *padding][:width]
    if n_used == len(header) + 1 and _holds_row_names(columns[0], body, request):
        return ["", *header, *padding][:width]
    raise FileFormatError(
        f"{request.source}: the header has {len(header)} names but the rows have {n_used} fields, and "
        "the first does not look like R's row names; name every column, or quote cells with a separator"
    )


def _holds_row_names(first_column: np.ndarray, body: bytes, request: Request) -> bool:
    """Say whether the first column is as R or pandas writes an index: distinct, and quoted, words or row numbers.

    A header that has lost a name looks much the same, and would shift every column by one. So row numbers other than
    1, 2, 3, ... or 0, 1, 2, ..., such as a subset keeps, are taken with a warning.
    """
    index = layout.row_names(first_column)
    if index is None:
        return False
    counts_rows = any(np.array_equal(index, first + np.arange(len(index))) for first in (0, 1))
    if body.startswith(b'"') or not is_number(str(index[0])) or counts_rows:
        return True
    if index.dtype.kind != "i" or index.min() < 0:
        return False
    warn(
        f"{request.source}: the rows have one more field than the header, and the first ({some(index[:4].tolist())}) "
        "is taken for R's row names; if it is data, give it a name in the header",
        BayesgofWarning,
    )
    return True
