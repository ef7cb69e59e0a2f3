"""Frames and columns as users hold them, turned into plain values."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.errors import DataError, FormulaError


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, or from a dict of columns."""
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    elif isinstance(data, dict | pd.Series):
        data = dict(data)  # a Series is one row
        try:
            data = pd.DataFrame(data, index=None if any(np.ndim(value) for value in data.values()) else [0])
        except ValueError as error:
            raise DataError(f"{name} is not a table: {error}") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"{name} must be a pandas or polars DataFrame, not {type(data).__name__}")
    limits.enforce("rows", len(data), limits.ROWS, "work on a random sample of subjects")
    if not len(data):
        raise DataError(f"{name} has no rows")
    return data if all(isinstance(label, str) for label in data.columns) else data.rename(columns=str)


def _from_polars(column: Any) -> Any:
    # Column by column, because polars' own conversion needs pyarrow.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    values = column.to_numpy()
    return values if values.ndim == 1 else column.to_list()


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column; an unknown name gets a suggestion."""
    if name not in frame.columns:
        known = {label.casefold(): label for label in frame.columns}
        close = difflib.get_close_matches(name.casefold(), known, 1)
        hint = f"did you mean {known[close[0]]!r}?" if close else f"the columns are {some(list(frame.columns), 12)}"
        raise FormulaError(f"there is no column {name!r}; {hint}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{column.shape[1]} columns are named {name!r}; rename all but one")
    return column


def missing_in(frame: pd.DataFrame, names: list[str]) -> dict[str, np.ndarray]:
    """Where each of these columns is missing, for those that are missing anywhere."""
    found = {name: column_of(frame, name).isna().to_numpy() for name in names}
    return {name: where for name, where in found.items() if where.any()}


def as_values(column: pd.Series) -> Any:
    """A column without missing values as a NumPy array or a Categorical. Durations become days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype == object:
        column = column.infer_objects()
    kind = column.dtype.kind
    if kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if kind in "biuf":
        return column.to_numpy(dtype={"b": bool, "i": np.int64, "u": np.uint64, "f": float}[kind])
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
    """Codes and the levels that occur: in a Categorical's own order, otherwise sorted."""
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        codes, levels = pd.factorize(np.array([str(value) for value in values], dtype=object), sort=True)
    return codes.astype(np.int64), pd.Index(levels).tolist()


def cross(parts: list[tuple[np.ndarray, list[str]]]) -> tuple[np.ndarray, list[str]]:
    """Codes and labels of the combinations that occur of several groupings."""
    codes, labels = parts[0]
    for more, names in parts[1:]:
        present, codes = np.unique(codes * len(names) + more, return_inverse=True)
        labels = [f"{labels[code // len(names)]}, {names[code % len(names)]}" for code in present]
    return codes, labels


def some(items: list[Any], most: int = 3) -> str:
    """The first few items of a list, for a message."""
    return ", ".join(map(str, items[:most])) + (", ..." if len(items) > most else "")


def name_rows(index: pd.Index, where: np.ndarray, what: str) -> str:
    """For example `3 negative values (rows 17, 52, 88)`, by the user's index."""
    count = int(where.sum())
    plural = "s" if count > 1 else ""
    return f"{count:,} {what}{plural} (row{plural} {some(index[np.flatnonzero(where)[:4]].tolist())})"
