"""Split the data rows of a text file into columns with pandas' C parser, and let it read the plain numbers."""

import io
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.io.reading.values import MISSING, is_number

_SWAP_MARKS = bytes.maketrans(b".,", b",.")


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
        columns |= _read_csv(body, sep, other_positions, dtype=object, na_filter=False)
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
    parsed = _read_csv(body.translate(swap), swapped(sep), positions, **options)
    has_leading_zero = _has_leading_zero(body, sep)
    numbers = {}
    for position, column in parsed.items():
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
    parsed = _read_csv(text.encode(), ",", [0])[0]
    if np.array_equal(parsed, values):
        return {}
    return {"float_precision": "round_trip"}


def _read_csv(body: bytes, sep: str, positions: list[int], **options: Any) -> dict[int, np.ndarray]:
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
    size = np.abs(column[np.isfinite(column)])
    is_whole = size == np.round(size)
    return bool(column.dtype.kind == "f" and is_whole.any() and (size < 1000).all() and (size[~is_whole] >= 1).all())
