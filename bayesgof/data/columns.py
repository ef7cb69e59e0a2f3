"""Frames and columns as users hold them, turned into plain values."""

import difflib
import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.errors import DataError, FormulaError

# A grouping of rows: a code for each row, shape (rows,), and a label for each code.
Grouping = tuple[np.ndarray, list[str]]

# The key in `DataFrame.attrs` that marks the frame of a fit which was saved without some of its columns.
COLUMNS_WITHHELD = "bayesgof_columns_withheld"

_WIDEST_TYPES = {"b": bool, "i": np.int64, "u": np.uint64, "f": float}  # by NumPy's letter for the kind of number
_DIGITS = re.compile(r"\d{1,15}", re.ASCII)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([T ]\d.*)?", re.ASCII)
_YEAR_LAST = re.compile(r"\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d\d(\d\d)?\b.*", re.ASCII)
_WITH_PLUS = re.compile(r"\d[\d.,]* ?\+", re.ASCII)
_WITH_UNIT = re.compile(r"(?P<currency>[$€£¥]?) ?[-+]?\d[\d.,]* ?(?P<unit>(?:[^\W\d_]|[%°‰$€£¥])[^+]{0,15})?")

CENSORING_MARK = (
    "a + after a time marks censoring, so split the column in two: the time without its +, and an event that is 0 "
    "where there was a + and 1 elsewhere"
)
EVENT_FROM_DATE = (
    "first make a column for the event, with pandas' notna(), and one for the end of follow-up, with fillna()"
)


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, or from a dict of columns. A Series is one row."""
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    elif isinstance(data, dict | pd.Series):
        data = _from_dict(dict(data), name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"{name} must be a pandas or polars DataFrame, not {type(data).__name__}")
    limits.enforce("rows", len(data), limits.ROWS, "work on a random sample of subjects")
    if not len(data):
        raise DataError(f"{name} has no rows")
    if all(isinstance(label, str) for label in data.columns):
        return data
    return data.rename(columns=str)


def _from_dict(columns: dict[Any, Any], name: str) -> pd.DataFrame:
    """A frame from a dict of columns, or a frame of one row from a dict of scalars."""
    try:
        if any(np.ndim(value) for value in columns.values()):
            return pd.DataFrame(columns)
        return pd.DataFrame(columns, index=[0])
    except ValueError as error:
        raise DataError(f"{name} is not a table: {error}") from None


def _from_polars(column: Any) -> Any:
    """The values of one polars column. Polars' own conversion of a whole frame would need pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    values = column.to_numpy()
    return values if values.ndim == 1 else column.to_list()


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column. The error for an unknown name suggests a known one."""
    if name not in frame.columns:
        message = f"there is no column {name!r}; {_suggest_column(frame, name)}"
        if COLUMNS_WITHHELD in frame.attrs:
            message += f" (a saved fit has only its model's columns: save it with keep=[{name!r}], or refit with data=)"
        raise FormulaError(message)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{column.shape[1]} columns are named {name!r}; rename all but one")
    return column


def _suggest_column(frame: pd.DataFrame, name: str) -> str:
    known = {label.casefold(): label for label in frame.columns}
    closest = difflib.get_close_matches(name.casefold(), known, n=1)
    if closest:
        return f"did you mean {known[closest[0]]!r}?"
    return f"the columns are {some(list(frame.columns), 12)}"


def missing_in(frame: pd.DataFrame, names: list[str]) -> dict[str, np.ndarray]:
    """A mask (rows,) of the missing values of each of these columns that has any."""
    masks = {name: np.asarray(column_of(frame, name).array.isna()) for name in names}
    return {name: missing for name, missing in masks.items() if missing.any()}


def as_values(column: pd.Series) -> Any:
    """A column without missing values as a NumPy array or a Categorical. Durations become days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype == object:
        column = column.infer_objects()
    kind = column.dtype.kind
    if kind == "m":  # durations
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if kind == "M":  # dates, perhaps with a time zone
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if kind in _WIDEST_TYPES:
        return column.to_numpy(dtype=_WIDEST_TYPES[kind])
    match pd.api.types.infer_dtype(column):
        case "decimal" | "mixed-integer-float":
            return column.to_numpy(dtype=float)
        case "date":
            return pd.to_datetime(column).to_numpy()
    return column.to_numpy(dtype=object)


def is_factor(values: Any) -> bool:
    """Whether values are labels rather than numbers."""
    return isinstance(values, pd.Categorical) or np.asarray(values).dtype.kind in "OUS"


def levels_of(values: Any) -> tuple[np.ndarray, list[Any]]:
    """Codes (rows,) and the levels that occur: in a Categorical's own order, otherwise sorted."""
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:  # values that cannot be hashed or sorted are compared as text
        as_text = np.array([str(value) for value in values], dtype=object)
        codes, levels = pd.factorize(as_text, sort=True)
    return codes.astype(np.int64), pd.Index(levels).tolist()


def int_if_whole(level: Any) -> Any:
    """The level 1.0 as 1, so that both are written alike. Any other level stays as it is."""
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level


def cross(parts: list[Grouping]) -> Grouping:
    """The combinations of several groupings that occur in the rows."""
    codes, labels = parts[0]
    for next_codes, next_labels in parts[1:]:
        n_next = len(next_labels)
        present, codes = np.unique(codes * n_next + next_codes, return_inverse=True)
        labels = [f"{labels[pair // n_next]}, {next_labels[pair % n_next]}" for pair in present]
    return codes, labels


def some(items: list[Any], most: int = 3) -> str:
    """The first few items of a list, for a message."""
    listed = ", ".join(map(str, items[:most]))
    return f"{listed}, ..." if len(items) > most else listed


def counted(count: int, noun: str) -> str:
    """A number with its noun, as in `1 interval` and `1,200 intervals`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def name_rows(index: pd.Index, where: np.ndarray, what: str) -> str:
    """Describe the rows of a mask by the user's index, as in `3 negative values (rows 17, 52, 88)`."""
    count = int(where.sum())
    plural = "s" if count > 1 else ""
    first_rows = index[np.flatnonzero(where)[:4]].tolist()  # one more than is shown, so that `some` adds its dots
    return f"{counted(count, what)} (row{plural} {some(first_rows)})"


def marks_censoring(cell: Any) -> bool:
    """Whether a cell is a number followed by a plus, as R prints a censored time."""
    return isinstance(cell, str) and _WITH_PLUS.fullmatch(cell.strip()) is not None


def _all_text(array: Array) -> tuple[Array, list[str]] | None:
    """Codes and the distinct entries, if all are text."""
    if array.dtype.kind not in "OU" or pd.api.types.infer_dtype(array.ravel(), skipna=False) != "string":
        return None
    codes, distinct = pd.factorize(array.ravel())
    return codes.reshape(array.shape), [text.strip() for text in distinct]


def padded_numbers(array: Array) -> Array | None:
    """The values of text that is all digits and that was kept as text for its leading zeros, as in `0007`."""
    if found := _all_text(array):
        codes, texts = found
        if all(map(_DIGITS.fullmatch, texts)) and any(len(text) > 1 and text[0] == "0" for text in texts):
            return np.array(texts, dtype=float)[codes]
    return None


def as_dates(array: Array, name: str) -> Array:
    """Text that gives dates with the year first becomes dates. Anything that is not dates comes back as it is."""
    found = _all_text(array)
    if found is None:
        return array
    codes, texts = found
    matches = [_YEAR_FIRST.fullmatch(text) for text in texts]
    if not any(matches) and not any(map(_YEAR_LAST.fullmatch, texts)):
        return array
    iso = [f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}{match[4] or ''}" if match else "" for match in matches]
    dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        raise DataError(
            f"{name} holds {texts[dates.isna().argmax()]!r}, which is not a date written like 2015-03-19; "
            "since day and month could be in either order, write the dates so, or convert them with pandas.to_datetime"
        )
    return dates.tz_localize(None).to_numpy()[codes]


def are_dates(levels: list[Any]) -> bool:
    """Whether all are dates, or text that gives them with the year first."""
    return all(isinstance(level, date) or (isinstance(level, str) and _YEAR_FIRST.fullmatch(level)) for level in levels)


def units_of(levels: list[Any]) -> set[str]:
    """If every level is a number, with or without a unit or a currency, those that occur."""
    matches = [_WITH_UNIT.fullmatch(level.strip()) if isinstance(level, str) else None for level in levels]
    if not all(matches):
        return set()
    return {match["currency"] or match["unit"] for match in matches if match} - {None}


def why_not_numbers(array: Array) -> str:
    """The rest of the message that some text must be numeric: an example of it, and a remedy if its kind is plain."""
    entries = pd.unique(array.ravel()[:100_000]).tolist()
    texts = [entry for entry in entries if isinstance(entry, str)]
    if censored := list(filter(marks_censoring, texts)):
        return f"{censored[:1]}; {CENSORING_MARK}"
    if texts and _YEAR_FIRST.fullmatch(texts[0]):
        return f"{texts[:1]}; subtract a starting date to get a duration"
    if units_of(texts):
        return f"{texts[:1]}; these look like numbers with a unit, so remove the unit"
    return str(texts[:1] or entries[:1])
