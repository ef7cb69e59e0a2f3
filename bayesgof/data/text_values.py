"""Numbers and dates that arrive as text."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.errors import DataError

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
