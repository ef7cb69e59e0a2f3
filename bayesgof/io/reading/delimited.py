"""Text tables: decode the file, find its separator, and check that its rows and its header agree in width."""

import re
from itertools import groupby

import numpy as np
import pandas as pd

from bayesgof.data.columns import some
from bayesgof.errors import BayesgofWarning, FileFormatError, OptionError, warn
from bayesgof.io.reading import csv_rows, layout
from bayesgof.io.reading.decoding import check_code_page, to_utf8
from bayesgof.io.reading.request import SAMPLE_ROWS, Context, Request, quoted
from bayesgof.io.reading.values import is_number, usual_mark

# These are in order of preference: commas also turn up inside the numbers and names of the other kinds of file.
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_BYTES = 2**18
# R's write.table separates by spaces. A single column of phrases has them too, but not between quotes or numbers.
_SPACE_BETWEEN_FIELDS = re.compile(rb'" "|\n.*(?:\d +[-\d"]|\w +-?\d)')
# Excel takes the separator from a first line such as `sep=;`.
_SEPARATOR_LINE = re.compile(rb'"?sep=(?P<sep>[ -~\t])"?[,;\t]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(rb"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)


def read_delimited(raw: bytes, request: Request, encoding: str | None, sep: str | None) -> pd.DataFrame:
    """Read the bytes of a CSV, TSV or similar file."""
    sep = _stated_separator(sep)
    data, code_page_assumed = to_utf8(raw, encoding, request)
    if _MARKUP.match(data):
        raise FileFormatError(f"{request.source} holds HTML or XML, not a table; save it as CSV or .xlsx")
    separator_line = _SEPARATOR_LINE.match(data)
    if separator_line:
        sep = sep or separator_line["sep"].decode()
        data = data[separator_line.end() :]
    sep = sep or _find_separator(data)
    frame = _read_rows(_trimmed(data, sep), sep, request)
    if code_page_assumed:
        check_code_page(frame, request)
    return frame


def _stated_separator(sep: str | None) -> str | None:
    """Return the caller's `sep` as one character."""
    if sep is None:
        return None
    character = _SEPARATOR_NAMES.get(sep, sep) if isinstance(sep, str) else ""
    if len(character) != 1 or not character.isascii() or character.isalnum() or character in '".\r\n\0':
        raise OptionError(f"sep must be one character such as ',' or ';', or 'tab' or 'space', not {sep!r}")
    return character


def _find_separator(data: bytes) -> str:
    """Choose the separator that gives the longest run of rows with equally many fields."""
    line_end = data.find(b"\n", _SAMPLE_BYTES)
    sample = data if line_end < 0 else data[: line_end + 1]
    runs = {sep: _longest_run(sample, sep) for sep in _SEPARATORS}
    best = max(runs, key=lambda sep: runs[sep])
    if runs[best]:
        return best
    if _longest_run(sample, " ") and _SPACE_BETWEEN_FIELDS.search(sample):
        return " "
    return ","  # the file has a single column


def _longest_run(sample: bytes, sep: str) -> int:
    """Count the most consecutive rows that `sep` cuts into the same number of fields, two or more."""
    widths = csv_rows.measure_rows(_trimmed(sample, sep), sep)["width"][:SAMPLE_ROWS]
    run_lengths = [len(list(run)) for width, run in groupby(widths) if width > 1]
    return max(run_lengths, default=0)


def _trimmed(data: bytes, sep: str) -> bytes:
    """Remove the spaces at the ends of lines, if they would be taken for one more field."""
    if sep != " ":
        return data
    return b"\n".join(line.rstrip() for line in data.split(b"\n"))


def _read_rows(data: bytes, sep: str, request: Request) -> pd.DataFrame:
    """Make the frame from trimmed UTF-8 whose separator is known."""
    all_rows = csv_rows.measure_rows(data, sep)
    if csv_rows.UNCLOSED in all_rows["width"]:
        raise FileFormatError(
            f"{request.source}: line {csv_rows.line_number(data, all_rows[-1])} has a quotation mark that is not "
            'closed at the end of its field; remove it, or write it as "" inside a quoted field'
        )
    first_rows = csv_rows.parse_cells(data, sep, all_rows[:SAMPLE_ROWS])
    header_row = layout.find_header(first_rows, request)
    header = first_rows[header_row]
    sample = first_rows[header_row + 1 :]
    rows = all_rows[header_row + 1 :]
    request.require_rows(len(rows))
    width = _common_width(data, rows, header, sep, request)

    # Semicolons are the habit of countries that write a decimal comma, so there a point cannot be assumed.
    mark, assumed = usual_mark(sample, request, default=None if sep == ";" else ".")
    body = csv_rows.text_of(data, rows)
    columns = csv_rows.parse_columns(body, sep, width, mark, sample, assumed)
    header = _align_header(header, columns, body, request)
    context = Context(
        request=request,
        mark=mark,
        mark_is_assumed=assumed,
        name_row=lambda row: f"line {csv_rows.line_number(data, rows[row])}",
    )
    return layout.assemble(header, columns, context)


def _common_width(data: bytes, rows: np.ndarray, header: list[str], sep: str, request: Request) -> int:
    """Return the number of fields in every data row, or name the first row that differs."""
    widths = rows["width"]
    names_without_data = header[widths[0] :]
    if (widths == widths[0]).all() and not any(names_without_data):
        return int(widths[0])

    # Most rows may rightly be wider than the header, as when they start with R's row names.
    usual = int(np.bincount(widths).argmax())
    mostly_wider = usual > len(header) and np.mean(widths == usual) > 0.5
    expected = usual if mostly_wider else len(header)
    ragged = rows[widths != expected]
    line = csv_rows.line_number(data, ragged[0])
    start, stop, found = ragged[0].item()
    text = data[start : stop - 1].decode()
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
