"""The two ways in which a row can stand for more than itself: as a count of rows alike, or by a sampling weight."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.data.columns import as_values, name_rows
from bayesgof.errors import DataError

_LARGEST_COUNT = 2.0**53


def read_counts(column: pd.Series, index: pd.Index) -> Array:
    """How many identical rows each row stands for."""
    counts = _numbers("counts", column)
    bad = ~((counts >= 0) & (counts <= _LARGEST_COUNT) & (counts == np.round(counts)))
    if bad.any():
        where = name_rows(index, bad, "fractional, negative or infinite value")
        raise DataError(f"counts has {where}; counts must be whole numbers, and sampling weights go in weights=")
    return counts


def require_one_count_a_subject(counts: Array, subject: Array, index: pd.Index) -> None:
    """A subject is repeated whole, or not at all."""
    changing = varies_within(subject, counts)
    if changing.any():
        where = name_rows(index, changing, "row")
        raise DataError(f"counts changes within a subject in {where}; give all of a subject's rows the same count")


def read_weights(column: pd.Series, argument: Any, subject: Array, index: pd.Index, robust: bool) -> Array:
    """Sampling weights. Whole numbers could as well be counts, whose errors differ, so they need `robust`."""
    weight = _numbers("weights", column)
    bad = ~(np.isfinite(weight) & (weight > 0))
    if bad.any():
        where = name_rows(index, bad, "zero, negative or infinite value")
        raise DataError(f"weights has {where}; weights must be positive, so remove those rows")

    could_be_counts = (weight == np.round(weight)).all() and not varies_within(subject, weight).any()
    if could_be_counts and not robust and (weight != 1).any():
        given = repr(argument) if isinstance(argument, str) else "..."
        raise DataError(
            f"weights are whole numbers, which can mean two things; if each row stands for that many identical "
            f"subjects, pass counts={given} instead; if they are sampling weights, as when one in six was sampled, "
            f"pass weights={given}, robust=True"
        )
    return weight


def varies_within(subject: Array, values: Array) -> Array:
    """Marks the rows whose value is not that of their subject's last row."""
    last = np.empty(subject.max() + 1, dtype=values.dtype)
    last[subject] = values
    return last[subject] != values


def _numbers(name: str, column: pd.Series) -> Array:
    values = np.asarray(as_values(column))
    if values.dtype.kind not in "biuf":
        raise DataError(f"{name} must be numbers")
    return values.astype(float)
