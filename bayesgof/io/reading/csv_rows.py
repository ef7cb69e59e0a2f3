"""The rows of a delimited file, whose cells pandas' parser reads.

pandas pads a short row and lets a stray quote swallow many rows, both silently. So `measure_rows` first counts the
separators and pairs the quotes, and pandas is only ever given rows of one width. `data` is always UTF-8 that ends in a
line feed.
"""

import io
import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.io.reading.values import MISSING, is_number, tidy

# The width of a row that has a quote which is not closed at the end of its field.
UNCLOSED = 0

_ROW = np.dtype([("start", np.int64), ("stop", np.int64), ("width", np.int64)])
# This matches white space other than a line feed: also the no-break, thin and ideographic spaces, in UTF-8.
_SPACE = "[ \t\r\f\v]|\xa0|\u2009|\u202f|\u3000".encode()
_SWAP_MARKS = bytes.maketrans(b".,", b",.")


def measure_rows(data: bytes, sep: str) -> np.ndarray:
    """Return a structured array (rows,) of each row's `start` and `stop` in bytes, and its `width` in fields.

    Empty rows are left out. A row of width `UNCLOSED` is the last, since the rest cannot be told apart.
    """
    masked, is_unclosed = _mask_quoted_cells(data, sep)
    line_ends = _line_ends(masked)
    rows = np.empty(len(line_ends), _ROW)
    rows["start"] = np.append(0, line_ends[:-1] + 1)
    rows["stop"] = line_ends + 1
    rows["width"] = _count_fields(masked, sep)
    if is_unclosed:
        rows["width"][-1] = UNCLOSED
    is_filled = np.ones(len(rows), bool)
    is_filled[np.searchsorted(line_ends, _empty_row_starts(masked, sep))] = False
    return rows.compress(is_filled)


def _mask_quoted_cells(data: bytes, sep: str) -> tuple[bytes, bool]:
    """Overwrite the separators and line feeds inside quotes, byte for byte, and say whether a quote is unclosed.

    The result ends with the field that has the first such quote.
    """
    if b'"' not in data:
        return data, False
    text = np.frombuffer(data, np.uint8).copy()
    is_unclosed = False
    for field in _fields_with_unpaired_quotes(data, sep):
        text[field.start() : field.end()] = ord("x")  # within a field, as in 5'11", a quote is only a character
        is_unclosed = field[0].lstrip(b" ").startswith(b'"')
        if is_unclosed:
            text = np.append(text[: field.end()], np.uint8(ord("\n")))
            break
    in_quotes = np.logical_xor.accumulate(text == ord('"'))
    # White space stays white, so that an empty row still looks empty.
    text[in_quotes & (text == ord(sep))] = ord("\r" if sep.isspace() else "x")
    text[in_quotes & (text == ord("\n"))] = ord("\r")
    return text.tobytes(), is_unclosed


def _fields_with_unpaired_quotes(data: bytes, sep: str) -> Iterator[re.Match[bytes]]:
    """Yield the fields that hold a quote but are not wrapped in a pair of them."""
    ends = re.escape(sep.encode()) + b"\n"
    unquoted_fields = rb'[^"]*[%b]' % ends
    quoted_field = rb' *"[^"]*+(?:""[^"]*+)*" *?[%b]' % ends
    # Sound fields are passed over by the thousand, which is quick and takes little memory.
    pattern = rb"(?:%b|%b){1,1000}|(?P<unpaired>[^%b]+)" % (quoted_field, unquoted_fields, ends)
    return (match for match in re.finditer(pattern, data) if match["unpaired"])


def _line_ends(data: bytes) -> np.ndarray:
    return np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))


def _count_fields(masked: bytes, sep: str) -> np.ndarray:
    """Return the number of fields on each line, which is its length once only separators and its end are left."""
    if sep == " ":  # a run of spaces is one separator, and an indent is none
        masked = re.sub(rb"(?<![^ \n]) +", b"", masked)
    other_bytes = bytes(set(range(256)) - {ord(sep), ord("\n")})
    field_ends = masked.translate(None, other_bytes)
    return np.diff(_line_ends(field_ends), prepend=-1)


def _empty_row_starts(masked: bytes, sep: str) -> list[int]:
    """Return where each row begins that holds only separators, spaces and empty quotes."""
    filler = rb'%b|%b|"(?:%b)*"(?!")' % (re.escape(sep.encode()), _SPACE, _SPACE)
    # The first look-ahead is for speed: it dismisses most rows by their first letter or digit.
    empty_row = rb'\n(?!\w|"\w)(?>%b)*(?=\n)' % filler
    return [row.start() for row in re.finditer(empty_row, b"\n" + masked)]


def line_number(data: bytes, row: np.void) -> int:
    """Return the line on which a row begins, counted from one."""
    return data.count(b"\n", 0, row["start"]) + 1


def text_of(data: bytes, rows: np.ndarray) -> bytes:
    """Return the bytes of some rows, without whatever lies between them."""
    before_gap = np.flatnonzero(rows["stop"][:-1] != rows["start"][1:])
    starts = rows["start"][np.append(0, before_gap + 1)]
    stops = rows["stop"][np.append(before_gap, -1)]
    return b"".join(data[start:stop] for start, stop in zip(starts, stops, strict=True))


def parse_cells(data: bytes, sep: str, rows: np.ndarray) -> list[list[str]]:
    """Return the tidy cells of each of a few rows, which may differ in width."""
    cells: dict[int, list[str]] = {}
    for width in np.unique(rows["width"]):
        places = np.flatnonzero(rows["width"] == width)
        table = _read_csv(text_of(data, rows[places]), sep, dtype=object, na_filter=False)
        for place, row in zip(places.tolist(), table.to_numpy(), strict=True):
            cells[place] = list(map(tidy, row))
    return [cells[place] for place in range(len(rows))]


def parse_columns(
    body: bytes, sep: str, width: int, mark: str | None, sample: list[list[str]], mark_is_assumed: bool
) -> list[np.ndarray]:
    """Return each of `width` columns (rows,) as numbers where the parser's reading is beyond doubt, else as cells.

    `mark` is the file's decimal mark, if that is known, and `sample` holds the first rows of `body` as tidy cells.
    """
    columns: dict[int, np.ndarray] = {}
    numeric_positions = [i for i in range(width) if _looks_numeric([row[i] for row in sample])]
    if mark and numeric_positions:
        numbers = _parse_numbers(body, sep, mark, numeric_positions)
        columns |= {i: column for i, column in numbers.items() if not (mark_is_assumed and _may_be_thousands(column))}
    other_positions = [i for i in range(width) if i not in columns]
    if other_positions:
        cells = _read_csv(body, sep, usecols=other_positions, dtype=object, na_filter=False)
        columns |= {i: cells[i].to_numpy() for i in other_positions}
    return [columns[i] for i in range(width)]


def _looks_numeric(cells: list[str]) -> bool:
    return any(cells) and all(cell in MISSING or is_number(cell) for cell in cells)


def _parse_numbers(body: bytes, sep: str, mark: str, positions: list[int]) -> dict[int, np.ndarray]:
    """Return, by position, those of the columns that parse as numbers and cannot be identifiers."""
    # Told of a decimal comma, pandas may still accept a point; exchanging the marks rules that out.
    swap = _SWAP_MARKS if mark == "," else None

    def swapped(text: str) -> str:
        return text.encode().translate(swap).decode()

    missing = [swapped(cell) for cell in MISSING]
    options = {"na_values": missing, "keep_default_na": False, **_exact_float_option()}
    parsed = _read_csv(body.translate(swap), swapped(sep), usecols=positions, **options)
    has_leading_zero = _has_leading_zero(body, sep)
    numbers = {}
    for position in positions:
        column = parsed[position].to_numpy()
        if column.dtype.kind in "if" and not _may_be_identifiers(column, has_leading_zero):
            numbers[position] = column
    return numbers


@cache
def _exact_float_option() -> dict[str, str]:
    """Return the option that parses floats exactly, if a trial shows that it is needed.

    The versions of pandas that are always exact deprecate the option.
    """
    values = np.sqrt(np.arange(2, 202)) * 10.0 ** np.arange(-100, 100)
    text = "\n".join(map(repr, values.tolist()))
    parsed = _read_csv(text.encode(), ",")[0]
    if np.array_equal(parsed, values):
        return {}
    return {"float_precision": "round_trip"}


def _read_csv(body: bytes, sep: str, **options: Any) -> pd.DataFrame:
    """Parse rows of one width into a frame whose columns go by position."""
    return pd.read_csv(
        io.BytesIO(body),
        sep=sep,
        header=None,
        engine="c",
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **options,
    )


def _has_leading_zero(body: bytes, sep: str) -> bool:
    """Say whether any field, or word in one, starts with a zero and another digit."""
    text = np.frombuffer(body, np.uint8)
    zeros = np.flatnonzero(text == ord("0"))
    # The body ends in a line feed, so position -1 serves as the start of the first line.
    starts_word = np.isin(text[zeros - 1], list(f'\n\t "{sep}'.encode()))
    following = text[zeros[starts_word] + 1]
    is_digit = (following >= ord("0")) & (following <= ord("9"))
    return bool(is_digit.any())


def _may_be_identifiers(column: np.ndarray, has_leading_zero: bool) -> bool:
    """Say whether parsing could have cost whole numbers their leading zeros or last digits."""
    known = column[~np.isnan(column)]
    all_whole = (known == np.round(known)).all()
    return bool(all_whole and (has_leading_zero or (known >= 1e15).any()))


def _may_be_thousands(column: np.ndarray) -> bool:
    """Say whether some numbers are whole, and the points in the others could set off thousands."""
    if column.dtype.kind != "f":
        return False
    size = np.abs(column[np.isfinite(column)])
    is_whole = size == np.round(size)
    return bool(is_whole.any() and (size < 1000).all() and (size[~is_whole] >= 1).all())
