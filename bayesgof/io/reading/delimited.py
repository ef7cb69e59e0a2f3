"""Text tables: decode the file, find its separator, and check that its rows and its header agree in width."""

import re
from itertools import chain, groupby

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from bayesgof.data.columns import some
from bayesgof.errors import BayesgofWarning, FileFormatError, OptionError, warn
from bayesgof.io.reading import csv_rows, layout
from bayesgof.io.reading.request import SAMPLE_ROWS, Context, Request, quoted
from bayesgof.io.reading.values import is_number, usual_mark

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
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
    text, code_page_assumed = _decode(raw, encoding, request)
    data = _plain_lines(text)
    del text  # so that a large file is not held once more
    _refuse_other_content(data, request)
    separator_line = _SEPARATOR_LINE.match(data)
    if separator_line:
        sep = sep or separator_line["sep"].decode()
        data = data[separator_line.end() :]
    sep = sep or _find_separator(data)
    frame = _read_rows(_trimmed(data, sep), sep, request)
    if code_page_assumed:
        _warn_of_code_page(frame, request)
    return frame


def _decode(raw: bytes, encoding: str | None, request: Request) -> tuple[str, bool]:
    """Return the text, and whether it was assumed to be cp1252."""
    # No chunk is scored as prose: by that test a table of symbols and numbers in sound UTF-8 can pass for cp1252.
    found = from_bytes(raw, cp_isolation=_ENCODINGS, steps=1, chunk_size=0, preemptive_behaviour=False).best()
    if encoding and not (found and found.bom):
        return _decode_as_stated(raw, encoding, request), False
    if found is None:
        raise FileFormatError(
            f"{request.source} is a binary file, or text that is neither Unicode nor cp1252; if it is text, give its "
            "encoding, such as cp1250 (Central European), cp932 (Japanese) or gbk (Chinese)"
        )
    return str(found), found.encoding == "cp1252"


def _decode_as_stated(raw: bytes, encoding: str, request: Request) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise FileFormatError(
            f"{request.source}: line {line} is not valid {encoding} (byte 0x{raw[error.start]:02X}); "
            "save the file as UTF-8, or give another encoding"
        ) from None
    except (LookupError, TypeError, UnicodeError):
        raise OptionError(f"encoding must be a name such as 'utf-8' or 'cp1252', not {encoding!r}") from None


def _plain_lines(text: str) -> bytes:
    """Return the text as UTF-8 in which every line ends in a line feed."""
    text = text.replace("\ufeff", "")  # files that were joined have a byte-order mark for each part
    text = text.rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    data = text.encode("utf-8", "replace")
    if b"\r" in data:  # this search is far quicker than that for two bytes
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") else data + b"\n"


def _refuse_other_content(data: bytes, request: Request) -> None:
    """Refuse a web page, and a NUL, at which the parser would cut its cell short."""
    if _MARKUP.match(data):
        raise FileFormatError(f"{request.source} holds HTML or XML, not a table; save it as CSV or .xlsx")
    first_nul = data.find(b"\0")
    if first_nul >= 0:
        line = data.count(b"\n", 0, first_nul) + 1
        raise FileFormatError(
            f"{request.source}: line {line} has a NUL byte, so the file is binary or damaged; if it is UTF-16 or "
            "UTF-32 without a byte-order mark, give its encoding, such as utf-16-le, utf-16-be or utf-32-le"
        )


def _warn_of_code_page(frame: pd.DataFrame, request: Request) -> None:
    """Warn that cp1252 was assumed, if a header or a needed value depends on it."""
    needed_texts = [frame[name].unique() for name in frame if request.needs(name) and frame[name].dtype.kind == "O"]
    accented = [cell for cell in chain(frame.columns, *needed_texts) if isinstance(cell, str) and not cell.isascii()]
    if accented:
        # Another script shows itself best in the cell that has the most such characters.
        example = max(accented, key=lambda cell: len(cell.encode()) - len(cell))
        warn(
            f"{request.source} is not UTF-8 and was read as cp1252 (Western European), which gives {quoted(example)}; "
            "give the encoding to confirm or change this, such as cp1250 (Central European) or cp1251 (Cyrillic)",
            BayesgofWarning,
        )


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
