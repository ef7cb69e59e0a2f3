"""Text tables: find the separator, check the shape of every row, then parse in C."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import compress, groupby, islice
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.reading import layout
from bayesgof.data.reading.decoding import check_code_page, to_utf8
from bayesgof.data.reading.request import Request, quoted
from bayesgof.data.reading.values import MISSING, Context, is_number, tidy, usual_mark
from bayesgof.errors import FileFormatError, OptionError

# In order of preference: commas also turn up inside the numbers and names of the other kinds of file.
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_EXCEL_HINT = re.compile(rb'"?sep=([ -~\t])"?[,;\t]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(rb"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_RECORD = np.dtype([("first", np.int64), ("last", np.int64), ("fields", np.int64)])


def read_delimited(raw: bytes, request: Request, encoding: str | None, sep: str | None) -> pd.DataFrame:
    """Read the bytes of a CSV, TSV or similar file."""
    sep = _stated_separator(sep)
    data, assumed = to_utf8(raw, encoding, request)
    if _MARKUP.match(data):
        raise FileFormatError(f"{request.source} holds HTML or XML, not a table; save it as CSV or .xlsx")
    if hint := _EXCEL_HINT.match(data):
        sep, data = sep or hint[1].decode(), data[hint.end() :]
    sep = sep or _find_separator(data)
    data = _trim(data, sep)

    # pandas pads a short row without a word, so the shape of the rows is checked apart from it.
    records = _plain_shapes(data, sep)
    if records is None:
        records = _shapes(data, sep, request)
    sample = [list(map(tidy, row)) for *_, row in islice(_records(data, sep, request), layout.SAMPLE_ROWS)]
    start = layout.find_header(sample, request) + 1
    header, sample, records = sample[start - 1], sample[start:], records[start:]
    layout.require_rows(len(records), request)
    width = _common_width(data, records, header, sep, request)

    # Semicolons are the habit of countries that write a decimal comma, so there a point is not a given.
    mark = usual_mark(sample, request, default=None if sep == ";" else ".")
    body = _lines_of(data, records)
    columns = _parse(body, sep, width, mark, sample)
    context = Context(request, mark, lambda row: f"line {records['first'][row]}")
    frame = layout.assemble(_align(header, columns, body, request), columns, context)
    if assumed:
        check_code_page(frame, request)
    return frame


def _stated_separator(sep: str | None) -> str | None:
    if sep is None:
        return None
    found = _SEPARATOR_NAMES.get(sep, sep) if isinstance(sep, str) else ""
    if len(found) != 1 or not found.isascii() or found.isalnum() or found in '".\r\n\0':
        raise OptionError(f"sep must be one character such as ',' or ';', or 'tab' or 'space', not {sep!r}")
    return found


def _trim(data: bytes, sep: str) -> bytes:
    """Remove the spaces that would be taken for a broken quote or for one more field."""
    if sep == " ":
        return b"\n".join(line.rstrip() for line in data.split(b"\n"))
    escaped = re.escape(sep.encode())
    return re.sub(rb'" (?<![%b"\n]" ) *(?=[%b\n])' % (escaped, escaped), b'"', data)


def _records(data: bytes, sep: str, request: Request) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, last line and fields of each row that is not empty."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    # Without strict, two stray quotes would merge all the rows between them into one cell.
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    first = 1
    try:
        for row in reader:
            if row and (row[0].strip() or "".join(row).strip()):
                yield first, reader.line_num, row
            first = reader.line_num + 1
    except csv.Error:
        raise FileFormatError(
            f"{request.source}: line {first} has a quotation mark that is not closed at the end of its "
            'field; remove it, or write it as "" inside a quoted field'
        ) from None


def _shapes(data: bytes, sep: str, request: Request) -> np.ndarray:
    """Return the first line, last line and number of fields of each row that is not empty."""
    return np.fromiter(((first, last, len(row)) for first, last, row in _records(data, sep, request)), _RECORD)


def _plain_shapes(data: bytes, sep: str) -> np.ndarray | None:
    """Return what `_shapes` does by counting bytes, or None unless rows are single, neatly quoted lines."""
    if sep == " ":
        return None
    text = np.frombuffer(data, np.uint8)
    ends, quotes, separators = (np.flatnonzero(text == ord(byte)) for byte in ("\n", '"', sep))
    if len(quotes):
        beside = np.concatenate([text[quotes[::2] - 1], text[quotes[1::2] + 1]])
        if (np.searchsorted(quotes, ends) % 2).any() or not np.isin(beside, list(f'\n"{sep}'.encode())).all():
            return None
        separators = separators[np.searchsorted(quotes, separators) % 2 == 0]
    records = np.empty(len(ends), _RECORD)
    records["first"] = records["last"] = np.arange(1, len(ends) + 1)
    records["fields"] = np.diff(np.searchsorted(separators, ends), prepend=0) + 1

    starts = np.append(0, ends[:-1] + 1)
    lead = text[starts + (text[starts] == ord('"'))]
    filled = (lead > ord('"')) & (lead < 127) & (lead != ord(sep))
    doubtful = np.flatnonzero(~filled)
    lines = (data[starts[i] : ends[i]].decode() for i in doubtful)
    try:
        rows = csv.reader(lines, delimiter=sep, skipinitialspace=True)
        filled[doubtful] = [bool("".join(row).strip()) for row in rows]
    except csv.Error:
        return None
    return records[filled]


def _find_separator(data: bytes) -> str:
    """Choose the separator that gives the longest run of rows with equally many fields."""
    start = data[: data.find(b"\n", 2**18) + 1 or None]

    def longest_run(sep: str) -> int:
        widths = []
        with suppress(FileFormatError):
            for *_, row in islice(_records(_trim(start, sep), sep, Request("", None, None)), layout.SAMPLE_ROWS):
                widths.append(len(row))
        return max((len(list(run)) for width, run in groupby(widths) if width > 1), default=0)

    runs = {sep: longest_run(sep) for sep in _SEPARATORS}
    best = max(runs, key=runs.__getitem__)
    if not runs[best] and longest_run(" "):
        # R's write.table uses spaces. So do phrases in a single column, but not between quotes or numbers.
        return " " if re.search(rb'" "|\n.*(?:\d +[-\d"]|\w +-?\d)', start) else ","
    return best if runs[best] else ","


def _common_width(data: bytes, records: np.ndarray, header: list[str], sep: str, request: Request) -> int:
    """Return the number of fields in every data row."""
    fields = records["fields"]
    if (fields == fields[0]).all() and not any(header[fields[0] :]):
        return int(fields[0])
    usual = int(np.bincount(fields).argmax())
    expected = usual if usual > len(header) and np.mean(fields == usual) > 0.5 else len(header)
    ragged = records[fields != expected]
    line, _, found = ragged[0].item()
    text = data.split(b"\n", line)[line - 1].decode()
    more = f", and {len(ragged) - 1:,} more lines differ too" if len(ragged) > 1 else ""
    remedy = f"quote cells that contain {sep!r}" if found > expected else "complete the row, or delete a note"
    raise FileFormatError(
        f"{request.source}: line {line} ({quoted(text)}) has {found} field{'s' * (found != 1)} where "
        f"{expected} are expected{more}; {remedy}"
    )


def _lines_of(data: bytes, records: np.ndarray) -> bytes:
    """Return the lines of these records only, so that row i of the parse is record i."""
    first, last = records["first"], records["last"]
    lines = data.count(b"\n")
    if last[-1] == lines and (first[1:] == last[:-1] + 1).all():
        return data.split(b"\n", first[0] - 1)[-1]
    inside = np.bincount(first - 1, minlength=lines + 1) - np.bincount(last, minlength=lines + 1)
    return b"\n".join(compress(data.split(b"\n"), inside.cumsum().tolist())) + b"\n"


def _parse(body: bytes, sep: str, width: int, mark: str | None, sample: list[list[str]]) -> list[np.ndarray]:
    """Return each column as numbers where the C parser's reading is beyond doubt, and else as cells."""
    columns: dict[int, np.ndarray] = {}
    candidates = [
        i
        for i in range(width)
        if any(row[i] for row in sample) and all(row[i] in MISSING or is_number(row[i]) for row in sample)
    ]
    if mark and candidates:
        # Told of a decimal comma, pandas may still accept a point; exchanging the marks rules that out.
        swap = _SWAP_MARKS if mark == "," else None
        plain = body.translate(swap)
        gaps = [cell.encode().translate(swap).decode() for cell in MISSING]
        options = {"na_values": gaps, "keep_default_na": False, **_exact_floats()}
        parsed = _c_parser(plain, sep.encode().translate(swap).decode(), candidates, **options)
        padded = _has_leading_zero(body, sep)
        for i, column in parsed.items():
            if column.dtype.kind in "if" and not _may_be_codes(column, padded):
                columns[i] = column
    if rest := [i for i in range(width) if i not in columns]:
        columns |= _c_parser(body, sep, rest, dtype=object, na_filter=False)
    return [columns[i] for i in range(width)]


@cache
def _exact_floats() -> dict[str, str]:
    """Return the option that parses floats exactly; pandas versions that always do so deprecate it."""
    values = np.sqrt(np.arange(2, 202)) * 10.0 ** np.arange(-100, 100)
    parsed = _c_parser("\n".join(map(repr, values.tolist())).encode(), ",", [0])[0]
    return {} if np.array_equal(parsed, values) else {"float_precision": "round_trip"}


def _c_parser(body: bytes, sep: str, positions: list[int], **options: Any) -> dict[int, np.ndarray]:
    frame = pd.read_csv(
        io.BytesIO(body),
        sep=sep,
        header=None,
        usecols=positions,
        engine="c",
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **options,
    )
    return {i: frame[i].to_numpy() for i in positions}


def _has_leading_zero(body: bytes, sep: str) -> bool:
    """Say whether any field, or word in one, starts with a zero and another digit."""
    text = np.frombuffer(body, np.uint8)
    zeros = np.flatnonzero(text == ord("0"))
    # The body ends in a line feed, so position -1 serves as the start of the first line.
    after = text[zeros[np.isin(text[zeros - 1], list(f'\n\t "{sep}'.encode()))] + 1]
    return bool(((after >= ord("0")) & (after <= ord("9"))).any())


def _may_be_codes(column: np.ndarray, padded: bool) -> bool:
    """Say whether parsing could have cost whole numbers their leading zeros or last digits."""
    known = column[~np.isnan(column)]
    return bool((known == np.round(known)).all() and (padded or (known >= 1e15).any()))


def _align(header: list[str], columns: list[np.ndarray], body: bytes, request: Request) -> list[str]:
    """Return one header cell for each column."""
    width = used = len(columns)
    while used > len(header) and layout.is_empty(columns[used - 1]):
        used -= 1
    if used <= len(header):
        return (header + [""] * width)[:width]
    index = layout.row_names(columns[0]) if used == len(header) + 1 else None
    # A header that has lost a name looks like write.table's, and would shift every column by one.
    if index is not None and (
        body.startswith(b'"') or not is_number(str(index[0])) or np.array_equal(index, np.arange(len(index)) + 1)
    ):
        return ["", *header] + [""] * (width - used)
    raise FileFormatError(
        f"{request.source}: the header has {len(header)} names but the rows have {used} fields, and "
        "the first does not look like R's row names; name every column, or quote cells with a separator"
    )
