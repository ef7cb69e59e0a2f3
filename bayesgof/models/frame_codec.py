"""A data frame as plain numeric arrays and JSON, and back, with nothing that could run code."""

import datetime
import decimal
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.errors import FileFormatError

# Values in object columns that JSON lacks, as (tag, type, reader); each is written with str().
_TAGGED: list[tuple[str, type, Callable[[str], Any]]] = [
    ("timestamp", datetime.datetime, pd.Timestamp),
    ("date", datetime.date, datetime.date.fromisoformat),
    ("time", datetime.time, datetime.time.fromisoformat),
    ("duration", datetime.timedelta, pd.Timedelta),
    ("decimal", decimal.Decimal, decimal.Decimal),
]


def to_bytes(value: Any) -> Array:
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


def from_bytes(array: Array) -> Any:
    return json.loads(array.astype(np.uint8).tobytes())


def _plain(value: Any, where: str) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64) else value
    if value is pd.NA or value is pd.NaT:
        return None
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, tuple | list):
        return {type(value).__name__ if type(value) is list else "tuple": [_plain(item, where) for item in value]}
    if isinstance(value, pd.Interval):
        return {"interval": [_plain(value.left, where), _plain(value.right, where), value.closed]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    for tag, kind, _ in _TAGGED:
        if isinstance(value, kind):
            return {tag: str(value)}
    raise FileFormatError(
        f"{where} holds {type(value).__name__} objects, which cannot be saved; drop that column and fit again"
    )


def _restore(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if isinstance(content, str):
        return {name: read for name, _, read in _TAGGED}[tag](content)
    items = [_restore(item) for item in content]
    if tag == "period":
        return pd.Period(ordinal=items[0], freq=items[1])
    return pd.Interval(*items) if tag == "interval" else tuple(items) if tag == "tuple" else items


def _zone_name(zone: Any) -> str:
    """A name that pandas can read back. A zone without one is saved as UTC, which keeps the instants."""
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError, TypeError, OSError):
        return "UTC"
    return str(zone)


def encode(column: pd.Series | pd.Index, key: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Put a column's arrays in `arrays` under names that begin with `key`, and describe it."""
    dtype, where = column.dtype, f"the column {column.name!r}"
    spec: dict[str, Any] = {"key": key, "name": _plain(column.name, where), "dtype": str(dtype)}
    if isinstance(dtype, pd.CategoricalDtype):
        arrays[key] = np.asarray(column.array.codes)
        return spec | {
            "form": "category",
            "ordered": bool(dtype.ordered),
            "levels": encode(dtype.categories, key + "_levels", arrays),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        values = column.to_numpy()
        arrays[key] = (
            values.view(np.int64)
            if dtype.kind in "mM"
            else values.astype({"b": "i1", "f": "f8"}.get(dtype.kind, dtype))
        )
        return spec | {"form": "numpy"}
    if isinstance(dtype, pd.DatetimeTZDtype):
        arrays[key] = pd.DatetimeIndex(column).asi8
        return spec | {"form": "zoned", "unit": dtype.unit, "zone": _zone_name(dtype.tz)}
    arrays[key] = to_bytes([_plain(value, where) for value in column])
    return spec | {"form": "values"}


def decode(spec: dict[str, Any], arrays: dict[str, Array]) -> pd.Series:
    stored, name = arrays[spec["key"]], _restore(spec["name"])
    match spec["form"]:
        case "category":
            levels = pd.Index(decode(spec["levels"], arrays))
            return pd.Series(pd.Categorical.from_codes(stored, levels, spec["ordered"]), name=name)
        case "numpy":
            dtype = np.dtype(spec["dtype"])
            return pd.Series(stored.view(dtype) if dtype.kind in "mM" else stored.astype(dtype), name=name)
        case "zoned":
            return (
                pd.Series(stored.view(f"M8[{spec['unit']}]"), name=name)
                .dt.tz_localize("UTC")
                .dt.tz_convert(spec["zone"])
            )
    values = pd.Series([_restore(value) for value in from_bytes(stored)], dtype=object, name=name)
    # "str" is pandas 3's text type; older versions would turn its missing values into the word "nan".
    if spec["dtype"] == "object" or (spec["dtype"] == "str" and pd.Series(["text"]).dtype == object):
        return values
    try:
        return values.astype(spec["dtype"])
    except (TypeError, ImportError, NotImplementedError):  # a type of another library; the values are still whole
        return values


def encode_index(index: pd.Index, key: str, arrays: dict[str, Array]) -> list[dict[str, Any]]:
    return [encode(index.get_level_values(level), f"{key}{level}", arrays) for level in range(index.nlevels)]


def decode_index(specs: list[dict[str, Any]], arrays: dict[str, Array]) -> pd.Index:
    levels = [decode(spec, arrays) for spec in specs]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0], tupleize_cols=False)
