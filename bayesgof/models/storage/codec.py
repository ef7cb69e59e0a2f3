"""Frozen dataclasses as JSON and plain arrays, and back, with nothing that could run code.

A class is written as its tag and its fields, so tags and the names of fields are part of the file format. A new field
with a default needs no migration. Any other change to them does.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array
from bayesgof.core.smooth import SmoothBasis
from bayesgof.inference.convergence import Problem
from bayesgof.models.storage import frames

Class = TypeVar("Class", bound=type)

CLASSES: dict[str, type] = {"intervals": Intervals, "problem": Problem, "smooth_basis": SmoothBasis}


def saved(tag: str) -> Callable[[Class], Class]:
    """Let a dataclass be part of a saved fit, under this name."""

    def register(kind: Class) -> Class:
        CLASSES[tag] = kind
        return kind

    return register


def tag_of(value: Any) -> str | None:
    """The name under which the value's class is saved, if it can be."""
    return next((tag for tag, kind in CLASSES.items() if kind is type(value)), None)


def encode(value: Any, key: str, arrays: dict[str, Array]) -> Any:
    """The value as JSON. Its arrays go into `arrays`, under names that begin with `key`."""
    if tag_of(value) is not None:
        return encode_instance(value, key, arrays)
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return {"array": key}
    if isinstance(value, pd.Series):
        return {"column": frames.encode(value, key, arrays)}
    if isinstance(value, Mapping):
        items = {name: encode(item, f"{key}_{j}", arrays) for j, (name, item) in enumerate(value.items())}
        return {"dict": items}
    if isinstance(value, list | tuple):
        entries = [encode(item, f"{key}_{j}", arrays) for j, item in enumerate(value)]
        return {"list" if isinstance(value, list) else "tuple": entries}
    return {"value": frames.to_json(value, "an argument of the fit")}


def encode_instance(value: Any, key: str, arrays: dict[str, Array], leave_out: tuple[str, ...] = ()) -> Any:
    """As `encode`, for an instance of a `saved` class."""
    names = [field.name for field in fields(value) if field.init and field.name not in leave_out]
    encoded = {name: encode(getattr(value, name), f"{key}_{name}", arrays) for name in names}
    return {"class": tag_of(value), "fields": encoded}


def decode(encoded: Any, arrays: dict[str, Array], **left_out: Any) -> Any:
    """The value that `encode` wrote. `left_out` holds any fields of it that were saved elsewhere."""
    match encoded:
        case {"class": tag, "fields": own}:
            values = {name: decode(item, arrays) for name, item in own.items()}
            return CLASSES[tag](**values, **left_out)
        case {"array": key}:
            return arrays[key]
        case {"column": description}:
            return frames.decode(description, arrays)
        case {"dict": items}:
            return {name: decode(item, arrays) for name, item in items.items()}
        case {"list": entries}:
            return [decode(item, arrays) for item in entries]
        case {"tuple": entries}:
            return tuple(decode(item, arrays) for item in entries)
    return frames.from_json(encoded["value"])
