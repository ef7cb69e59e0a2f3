"""A data frame as plain numeric arrays and JSON, and back, with nothing that could run code."""

import datetime
import decimal
import fractions
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.errors import FileFormatError

# Values that JSON lacks and that are written as text: by tag, their type and what reads them back.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "fraction": (fractions.Fraction, fractions.Fraction),
}


def to_bytes(value: Any) -> Array:
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


def from_bytes(array: Array) -> Any:
    return json.loads(array.astype(np.uint8).tobytes())


def to_json(value: Any, where: str) -> Any:
    """One cell or label as JSON. `where` names its place, for the error if it cannot be saved."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if value is pd.NA or value is pd.NaT:
        return None
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, tuple | list):
        tag = "list" if type(value) is list else "tuple"
        return {tag: [to_json(item, where) for item in value]}
    if isinstance(value, pd.Interval):
        return {"interval": [to_json(value.left, where), to_json(value.right, where), value.closed]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {tag: str(value)}
    raise FileFormatError(
        f"{where} holds {type(value).__name__} objects, which cannot be saved; leave that column out of keep="
    )


def from_json(value: Any) -> Any:
    """The cell or label that `to_json` wrote."""
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if isinstance(content, str):
        _, read = _AS_TEXT[tag]
        return read(content)
    items = [from_json(item) for item in content]
    if tag == "period":
        return pd.Period(ordinal=items[0], freq=items[1])
    if tag == "interval":
        return pd.Interval(*items)
    return tuple(items) if tag == "tuple" else items


def _zone_name(zone: Any) -> str:
    """A name that pandas can read back. A zone without one is saved as UTC, which keeps the instants."""
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError, TypeError, OSError):
        return "UTC"
    return str(zone)


def encode(column: pd.Series | pd.Index, key: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Put a column's arrays in `arrays` under names that begin with `key`, and describe it."""
    dtype = column.dtype
    where = f"the column {column.name!r}"
    description: dict[str, Any] = {"key": key, "name": to_json(column.name, where), "dtype": str(dtype)}
    if isinstance(dtype, pd.CategoricalDtype):
        arrays[key] = np.asarray(column.array.codes)
        levels = encode(dtype.categories, key + "_levels", arrays)
        return description | {"form": "category", "ordered": bool(dtype.ordered), "levels": levels}
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        arrays[key] = column.to_numpy().view(np.int64)
        return description | {"form": "numpy"}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        stored_as = {"b": "i1", "f": "f8"}.get(dtype.kind, dtype)
        arrays[key] = column.to_numpy().astype(stored_as)
        return description | {"form": "numpy"}
    if isinstance(dtype, pd.DatetimeTZDtype):
        arrays[key] = pd.DatetimeIndex(column).asi8
        return description | {"form": "zoned", "unit": dtype.unit, "zone": _zone_name(dtype.tz)}
    arrays[key] = to_bytes([to_json(value, where) for value in column])
    return description | {"form": "values"}


def decode(description: dict[str, Any], arrays: dict[str, Array]) -> pd.Series:
    """The column that `encode` wrote."""
    stored = arrays[description["key"]]
    name = from_json(description["name"])
    match description["form"]:
        case "category":
            levels = pd.Index(decode(description["levels"], arrays))
            return pd.Series(pd.Categorical.from_codes(stored, levels, description["ordered"]), name=name)
        case "numpy":
            dtype = np.dtype(description["dtype"])
            return pd.Series(stored.view(dtype) if dtype.kind in "mM" else stored.astype(dtype), name=name)
        case "zoned":
            instants = pd.Series(stored.view(f"M8[{description['unit']}]"), name=name)
            return instants.dt.tz_localize("UTC").dt.tz_convert(description["zone"])
    values = pd.Series([from_json(value) for value in from_bytes(stored)], dtype=object, name=name)
    return _with_dtype(values, description["dtype"])


def _with_dtype(values: pd.Series, dtype: str) -> pd.Series:
    # "str" is pandas 3's text type; older versions would turn its missing values into the word "nan".
    lacks_text_type = pd.Series(["text"]).dtype == object
    if dtype == "object" or (dtype == "str" and lacks_text_type):
        return values
    try:
        return values.astype(dtype)
    except (TypeError, ImportError, NotImplementedError):  # a type of another library; the values are still whole
        return values


def encode_index(index: pd.Index | None, key: str, arrays: dict[str, Array]) -> list[dict[str, Any]] | None:
    """As `encode`, for each level of an index."""
    if index is None:
        return None
    return [encode(index.get_level_values(level), f"{key}{level}", arrays) for level in range(index.nlevels)]


def decode_index(descriptions: list[dict[str, Any]] | None, arrays: dict[str, Array]) -> pd.Index | None:
    """The index that `encode_index` wrote."""
    if descriptions is None:
        return None
    levels = [decode(description, arrays) for description in descriptions]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels)
    return pd.Index(levels[0], tupleize_cols=False)
