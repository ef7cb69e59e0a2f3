"""From a column of text to numbers, truth values or tidy text.

Each rule looks at the distinct cells only, so a long column with few levels costs one hashing pass.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.reading.request import Request, quoted
from bayesgof.errors import BayesgofWarning, DataError, FileFormatError, warn

# A float is a spreadsheet cell that was stored as a number, and so has no decimal mark to interpret.
Cell = str | float

MISSING = frozenset({"", "NA", ".", "#N/A"})
# Among words these could be levels; among numbers or truth values they can only be gaps.
_GAPS = frozenset({"na", "n/a", "nan", "null", "<na>"})
_TRUTH = frozenset({"true", "false"})
# More distinct numbers than this are a measurement, not the levels of a factor.
_FEW_LEVELS = 20


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{groups}])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+\u2212]?(?:(?:{digits})(?:e[-+]?\d+)?|inf(?:inity)?)", re.ASCII | re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ", '\u2019"), ",": _number_pattern(",", ". '\u2019")}
_TO_PYTHON = {".": str.maketrans("\u2212", "-", ", '\u2019"), ",": str.maketrans("\u2212,", "-.", ". '\u2019")}
_TWO_READINGS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_WHOLE = re.compile(r"[-+]?\d{1,18}", re.ASCII)
_CODE = re.compile(r"0\d+|\d{16,}", re.ASCII)


@dataclass(frozen=True)
class Context:
    """The request, the decimal mark of the file at large (if known), and how to name a row."""

    request: Request
    mark: str | None
    place: Callable[[int], str]


def tidy(cell: str) -> str:
    """Remove differences that cannot be seen: outer spaces, kinds of space and of accent."""
    if not cell.isascii():
        cell = re.sub("[\xa0\u2009\u202f]", " ", unicodedata.normalize("NFC", cell))
        cell = re.sub("[\u200b\ufeff]", "", cell)
    return cell.strip()


def is_number(cell: Cell) -> bool:
    """Say whether a tidy cell is a number with either decimal mark."""
    return _fits(cell, ".") or _fits(cell, ",")


def usual_mark(rows: Sequence[Sequence[Cell]], request: Request, default: str | None) -> str | None:
    """Return the decimal mark that tidy sample rows prove, or None if they prove both."""
    if request.decimal:
        return request.decimal
    proven: set[str] = set()
    for position in range(max(map(len, rows), default=0)):
        cells = [row[position] for row in rows if position < len(row) and row[position] not in MISSING]
        numbers = list(filter(is_number, cells))
        if 2 * len(numbers) > len(cells):
            proven.update(_proofs(numbers))
    if not proven:
        return default
    return proven.pop() if len(proven) == 1 else None


def convert(cells: np.ndarray, name: str, context: Context) -> Any:
    """Return the values of an object array of cells, shape (rows,), as an array of the right type."""
    codes, distinct = pd.factorize(cells)
    levels = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
    column = _Column(name, codes, levels, context)
    try:
        return column.parsed()
    except (DataError, FileFormatError):
        if context.request.needs(name):
            raise
        return column.text()


def _fits(cell: Cell, mark: str) -> bool:
    return not isinstance(cell, str) or _NUMBER[mark].fullmatch(cell) is not None


def _proofs(numbers: Iterable[Cell]) -> Iterable[str]:
    """Yield the decimal mark of each number that can be read with only one of the two."""
    for cell in numbers:
        if isinstance(cell, str) and ("." in cell or "," in cell) and not _TWO_READINGS.fullmatch(cell):
            yield "." if _fits(cell, ".") else ","


class _Column:
    """A column as its distinct tidy cells (`levels`) and the position of each row's among them."""

    def __init__(self, name: str, codes: np.ndarray, levels: list[Cell], context: Context) -> None:
        self.name, self.codes, self.levels, self.context = name, codes, levels, context
        self.counts = np.bincount(codes, minlength=len(levels))
        self.filled = self._where(lambda cell: cell not in MISSING and str(cell).lower() not in _GAPS)

    def parsed(self) -> Any:
        if not self.filled.any():
            blank = all(cell in MISSING or str(cell).lower() == "nan" for cell in self.levels)
            return np.full(len(self.codes), np.nan) if blank else self.text()
        numeric = self._where(is_number)
        if self._consists_of(numeric, "numbers"):
            return self.text() if self._holds_codes() else self._numbers()
        if self._consists_of(self._where(lambda cell: str(cell).lower() in _TRUTH), "TRUE and FALSE"):
            truth = self._where(lambda cell: str(cell).lower() == "true")[self.codes]
            return truth if self.filled.all() else pd.arrays.BooleanArray(truth, ~self.filled[self.codes])
        return self.text()

    def text(self) -> np.ndarray:
        levels = [np.nan if cell in MISSING else str(cell) for cell in self.levels]
        return np.array(levels, dtype=object)[self.codes]

    def _where(self, test: Callable[[Cell], Any]) -> np.ndarray:
        return np.fromiter(map(test, self.levels), bool, len(self.levels))

    def _consists_of(self, fitting: np.ndarray, kind: str) -> bool:
        """Say whether all filled cells are of one kind, and refuse a column that only nearly is."""
        stray = self.filled & ~fitting
        if not stray.any():
            return True
        good, bad = self.counts[fitting].sum(), self.counts[stray].sum()
        if fitting.sum() > _FEW_LEVELS:
            mistaken = good >= bad or fitting.sum() > stray.sum()
        else:
            # Levels such as 0, 1, 2, 3+ recur; a slip is alone or rare.
            mistaken = good >= bad and (self.counts[stray].min() == 1 or 10 * bad < good + bad)
        if mistaken:
            raise DataError(
                f"{self._subject()} holds {kind} but also {self._show(stray)}; correct each such cell, "
                "or leave it empty or NA if the value is missing"
            )
        return False

    def _holds_codes(self) -> bool:
        """Recognise identifiers, which as numbers would lose leading zeros or last digits."""
        cells = [str(self.levels[level]) for level in np.flatnonzero(self.filled)]
        code = next(filter(_CODE.fullmatch, cells), None)
        if code is None or not all(map(str.isdigit, cells)):
            return False
        if self.name in (self.context.request.columns or ()) and len(cells) > _FEW_LEVELS:
            warn(
                f"{self._subject()} has codes such as {quoted(code)}, so it was read as text with "
                f"{len(cells):,} levels; if it is a measurement, save it without leading zeros",
                BayesgofWarning,
            )
        return True

    def _numbers(self) -> np.ndarray:
        cells = [self.levels[level] for level in np.flatnonzero(self.filled)]
        if self.filled.all() and all(isinstance(cell, str) and _WHOLE.fullmatch(cell) for cell in cells):
            return np.array(list(map(int, cells)), dtype=np.int64)[self.codes]
        table = _TO_PYTHON[self._mark(cells)]
        values = np.full(len(self.levels), np.nan)
        values[self.filled] = [float(c.translate(table)) if isinstance(c, str) else c for c in cells]
        return values[self.codes]

    def _mark(self, cells: list[Cell]) -> str:
        """Settle the decimal mark: by the option, else by the column itself, else by the file."""
        stated = self.context.request.decimal
        proofs = [stated] if stated else list(_proofs(cells))
        mark = self.context.mark
        if proofs:
            mark = max(".,", key=lambda candidate: (proofs.count(candidate), candidate == self.context.mark))
        if proofs and mark and not all(_fits(cell, mark) for cell in cells):
            other = self.filled & ~self._where(lambda cell: _fits(cell, mark))
            raise DataError(
                f"{self._subject()} has {self._show(other)} although its decimal mark is {mark!r}; "
                "use one mark throughout"
            )
        # 12.5 beside 1,234 does not show whether that comma groups thousands or is a slip; 1,234.5 does.
        if stated or any(str(cell).count(".") + str(cell).count(",") > 1 for cell in cells):
            return mark or "."
        doubtful = self._where(
            lambda cell: isinstance(cell, str) and bool(_TWO_READINGS.fullmatch(cell)) and cell[-4] != mark
        )
        if doubtful.any():
            raise FileFormatError(
                f"{self._subject()} has {self._show(doubtful)}, where the mark may set off thousands or "
                "decimals; give the decimal mark with the option decimal ('.' or ',')"
            )
        return mark or "."

    def _subject(self) -> str:
        return f"{self.context.request.source}: column {quoted(self.name)}"

    def _show(self, marked: np.ndarray) -> str:
        rows = np.flatnonzero(marked[self.codes])
        shown = [f"{quoted(self.levels[self.codes[row]])} ({self.context.place(row)})" for row in rows[:3]]
        return ", ".join(shown) + (f" and {len(rows) - 3:,} more" if len(rows) > 3 else "")
