"""From cells of text to numbers, truth values or tidy text, with either decimal mark.

Each rule for a column looks at its distinct cells only, so a long column with few levels costs one hashing pass.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.columns import CENSORING_MARK, marks_censoring
from bayesgof.errors import DataError, FileFormatError
from bayesgof.io.reading.request import Context, Request, quoted

# A float is a spreadsheet cell that was stored as a number, and so has no decimal mark to interpret.
Cell = str | float

MISSING = frozenset({"", "NA", ".", "#N/A"})
# A number such as 1,234 or 1.234 reads either way: its mark may set off thousands or decimals.
_AMBIGUOUS_NUMBER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)

# For each decimal mark, these characters may group thousands. U+2019 is the typographic apostrophe.
_GROUPING_MARKS = {".": ", '\u2019", ",": ". '\u2019"}
# Among words these could be levels; among numbers or truth values they can only be missing values.
_MAYBE_MISSING = frozenset({"na", "n/a", "nan", "null", "<na>"})
_TRUTH_VALUES = frozenset({"true", "false"})
# More distinct numbers than this are a measurement, not the levels of a factor.
_FEW_LEVELS = 20
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,18}", re.ASCII)
# As a number, such a cell would lose its leading zeros or its last digits.
_IDENTIFIER = re.compile(r"0\d+|\d{16,}", re.ASCII)
_WITH_DECIMALS = re.compile(r"\d+\.\d+", re.ASCII)
_CODE = re.compile(r"[A-Z]{2,5}")
_CAPITAL_WORDS = frozenset({"YES", "TRUE", "FALSE", "MALE"})


def _number_pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark. U+2212 is the typographic minus."""
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{_GROUPING_MARKS[mark]}])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+\u2212]?(?:(?:{digits})(?:e[-+]?\d+)?|inf(?:inity)?)", re.ASCII | re.IGNORECASE)


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_TO_PYTHON = {mark: str.maketrans("\u2212" + mark, "-.", _GROUPING_MARKS[mark]) for mark in ".,"}


def tidy(cell: str) -> str:
    """Remove differences that cannot be seen: outer spaces, kinds of space and ways to encode an accent."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell)
        cell = re.sub("[\xa0\u2009\u202f]", " ", cell)  # no-break and thin spaces
        cell = re.sub("[\u200b\ufeff]", "", cell)  # spaces of no width
    return cell.strip()


def is_number(cell: Cell) -> bool:
    """Say whether a tidy cell is a number with either decimal mark."""
    return _is_number_with(cell, ".") or _is_number_with(cell, ",")


def _is_number_with(cell: Cell, mark: str) -> bool:
    """Say whether a tidy cell is a number with this decimal mark."""
    return not isinstance(cell, str) or _NUMBER[mark].fullmatch(cell) is not None


def _as_floats(numbers: Iterable[Cell], mark: str) -> list[float]:
    """Return the values of cells that are numbers with this decimal mark."""
    to_python = _TO_PYTHON[mark]
    return [float(cell.translate(to_python)) if isinstance(cell, str) else cell for cell in numbers]


def _proven_marks(numbers: Iterable[Cell]) -> Iterator[str]:
    """Yield the decimal mark of each number that can be read with only one of the two."""
    for cell in numbers:
        if isinstance(cell, str) and ("." in cell or "," in cell) and not _AMBIGUOUS_NUMBER.fullmatch(cell):
            yield "." if _is_number_with(cell, ".") else ","


def cells_at(rows: Sequence[Sequence[Cell]], position: int) -> list[Cell]:
    """Return the cells of one column that are not missing. The rows may differ in length."""
    return [row[position] for row in rows if position < len(row) and row[position] not in MISSING]


def usual_mark(rows: Sequence[Sequence[Cell]], request: Request, default: str | None) -> tuple[str | None, bool]:
    """Return the decimal mark that tidy sample rows prove, and whether it is only assumed.

    It is `default` if they prove neither mark, and None if they prove both.
    """
    if request.decimal:
        return request.decimal, False
    proven: set[str] = set()
    width = max(map(len, rows), default=0)
    for position in range(width):
        cells = cells_at(rows, position)
        numbers = list(filter(is_number, cells))
        mostly_numbers = 2 * len(numbers) > len(cells)
        if mostly_numbers:
            proven.update(_proven_marks(numbers))
    if not proven:
        return default, True
    return (proven.pop(), False) if len(proven) == 1 else (None, True)


def convert(cells: np.ndarray, name: str, context: Context) -> Any:
    """Return the values of an object array of cells, shape (rows,), as an array of the right type.

    A column with a fault raises an error if the caller needs it, and otherwise comes back as text.
    """
    column = _Column(cells, name, context)
    try:
        return column.parsed()
    except (DataError, FileFormatError):
        if context.request.needs(name):
            raise
        return column.as_text()


def labels(cells: np.ndarray) -> np.ndarray:
    """Return the tidy cells of a column that its file declares to be text. Only blank ones are missing."""
    codes, distinct = pd.factorize(cells)
    return np.array([tidy(cell) or np.nan for cell in distinct], dtype=object)[codes]


class _Column:
    """A column as its distinct tidy cells (`levels`) and the place of each row's cell among them (`codes`).

    `counts`, `filled` and every other mask here have shape (levels,). Indexing one by `codes` gives shape (rows,).
    """

    def __init__(self, cells: np.ndarray, name: str, context: Context) -> None:
        self.name = name
        self.context = context
        self.codes, distinct = pd.factorize(cells)
        self.levels: list[Cell] = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        self.counts = np.bincount(self.codes, minlength=len(self.levels))
        self.filled = self._where(lambda cell: cell not in MISSING and str(cell).lower() not in _MAYBE_MISSING)

    def parsed(self) -> Any:
        """Return the column as numbers or as truth values if all its filled cells are such, and else as text."""
        if not self.filled.any():
            blank = all(cell in MISSING or str(cell).lower() == "nan" for cell in self.levels)
            return np.full(len(self.codes), np.nan) if blank else self.as_text()
        numbers = self._where(is_number)
        if self._consists_of(numbers, "numbers"):
            is_text = self._holds_identifiers() or (self.context.in_workbook and self._would_merge())
            return self.as_text() if is_text else self._as_numbers()
        truth_values = self._where(lambda cell: str(cell).lower() in _TRUTH_VALUES)
        if self._consists_of(truth_values, "TRUE and FALSE"):
            return self._as_truth_values()
        return self.as_text()

    def as_text(self) -> np.ndarray:
        """Return the tidy cells, with NaN for the missing ones."""
        missing = MISSING - {"NA"} if self._has_na_as_code() else MISSING
        levels = [np.nan if cell in missing else str(cell) for cell in self.levels]
        return np.array(levels, dtype=object)[self.codes]

    def _as_truth_values(self) -> Any:
        is_true = self._where(lambda cell: str(cell).lower() == "true")
        if self.filled.all():
            return is_true[self.codes]
        return pd.arrays.BooleanArray(is_true[self.codes], mask=~self.filled[self.codes])

    def _as_numbers(self) -> np.ndarray:
        """Return integers if every cell is written as one, and else floats."""
        cells = self._filled_levels()
        if self.filled.all() and all(isinstance(cell, str) and _WHOLE_NUMBER.fullmatch(cell) for cell in cells):
            return np.array(list(map(int, cells)), dtype=np.int64)[self.codes]
        values = np.full(len(self.levels), np.nan)
        values[self.filled] = _as_floats(cells, self._decimal_mark(cells))
        return values[self.codes]

    def _where(self, test: Callable[[Cell], Any]) -> np.ndarray:
        """Mark the levels that pass a test."""
        return np.fromiter(map(test, self.levels), bool, len(self.levels))

    def _filled_levels(self) -> list[Cell]:
        return [self.levels[place] for place in np.flatnonzero(self.filled)]

    def _consists_of(self, of_kind: np.ndarray, kind: str) -> bool:
        """Say whether all filled cells are of one kind, and refuse a column that only nearly is."""
        stray = self.filled & ~of_kind
        if not stray.any():
            return True
        if self._are_mistakes(stray, of_kind):
            remedy = "correct each such cell, or leave it empty or NA if the value is missing"
            if (stray & self._where(marks_censoring)).any():
                remedy = CENSORING_MARK
            raise DataError(f"{self._describe()} holds {kind} but also {self._show(stray)}; {remedy}")
        return False

    def _are_mistakes(self, stray: np.ndarray, of_kind: np.ndarray) -> bool:
        """Say whether the stray cells look like mistakes, rather than like levels of a factor."""
        rows_of_kind = self.counts[of_kind].sum()
        stray_rows = self.counts[stray].sum()
        outnumbered = rows_of_kind >= stray_rows
        if of_kind.sum() > _FEW_LEVELS:
            return outnumbered or of_kind.sum() > stray.sum()
        # Levels such as 0, 1, 2, 3+ recur, whereas a mistake is alone or rare.
        alone = self.counts[stray].min() == 1
        rare = 10 * stray_rows < rows_of_kind + stray_rows
        return outnumbered and (alone or rare)

    def _holds_identifiers(self) -> bool:
        """Recognise a column of digits that must stay text. A formula that needs numbers still reads them."""
        cells = list(map(str, self._filled_levels()))
        return any(map(_IDENTIFIER.fullmatch, cells)) and all(map(str.isdigit, cells))

    def _would_merge(self) -> bool:
        """Say whether two cells differ only in their last zeros, as the codes 250.1 and 250.10 do."""
        cells = set(map(str, self._filled_levels()))
        shortened = [cell.rstrip("0") for cell in cells if _WITH_DECIMALS.fullmatch(cell)]
        return len(set(shortened)) < len(shortened)

    def _has_na_as_code(self) -> bool:
        """Say whether a workbook's NA is one more code, as it is beside EU and APAC, and not a mark for a gap."""
        if not self.context.in_workbook or self.context.na_marks_gaps:
            return False
        others = [str(cell) for cell in self._filled_levels()]
        return bool(others) and all(_CODE.fullmatch(cell) and cell not in _CAPITAL_WORDS for cell in others)

    def _decimal_mark(self, numbers: list[Cell]) -> str:
        """Settle the decimal mark: by the option, else by the column's own numbers, else by the file."""
        stated = self.context.request.decimal
        if stated:
            self._require_mark(stated, numbers)
            return stated

        mark = self.context.mark
        votes = list(_proven_marks(numbers))
        if votes:  # the majority wins, and the file's mark breaks a tie
            mark = max(".,", key=lambda candidate: (votes.count(candidate), candidate == self.context.mark))
            self._require_mark(mark, numbers)
        # 12.5 beside 1,234 does not show whether that comma groups thousands or is a mistake; 1,234.5 does.
        groups_thousands = any(str(cell).count(".") + str(cell).count(",") > 1 for cell in numbers)
        if not groups_thousands:
            unproven = not votes and self.context.mark_is_assumed and _has_small_whole_numbers(numbers)
            self._refuse_ambiguous_numbers(None if unproven else mark)
        return mark or "."

    def _require_mark(self, mark: str, numbers: list[Cell]) -> None:
        if all(_is_number_with(cell, mark) for cell in numbers):
            return
        with_other_mark = self.filled & ~self._where(lambda cell: _is_number_with(cell, mark))
        raise DataError(
            f"{self._describe()} has {self._show(with_other_mark)} although its decimal mark is {mark!r}; "
            "use one mark throughout"
        )

    def _refuse_ambiguous_numbers(self, mark: str | None) -> None:
        """Refuse a number such as 1,234 unless the mark before its last three digits is the decimal mark."""
        ambiguous = self._where(
            lambda cell: isinstance(cell, str) and bool(_AMBIGUOUS_NUMBER.fullmatch(cell)) and cell[-4] != mark
        )
        if ambiguous.any():
            raise FileFormatError(
                f"{self._describe()} has {self._show(ambiguous)}, where the mark may set off thousands or "
                "decimals; give the decimal mark with the option decimal ('.' or ',')"
            )

    def _describe(self) -> str:
        """Name the file and the column, to begin a message."""
        return f"{self.context.request.source}: column {quoted(self.name)}"

    def _show(self, marked: np.ndarray) -> str:
        """List the first three cells whose levels are marked, each with its place in the file."""
        rows = np.flatnonzero(marked[self.codes])
        shown = []
        for row in rows[:3]:
            cell = self.levels[self.codes[row]]
            shown.append(f"{quoted(cell)} ({self.context.name_row(row)})")
        more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
        return ", ".join(shown) + more


def _has_small_whole_numbers(numbers: list[Cell]) -> bool:
    """Say whether there are whole numbers, and all are below a thousand. Then 2.198 may well be the next size up."""
    whole = [abs(int(cell)) for cell in numbers if isinstance(cell, str) and _WHOLE_NUMBER.fullmatch(cell)]
    return bool(whole) and max(whole) < 1000
