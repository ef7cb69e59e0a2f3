"""The values in a saved fit as JSON and plain arrays, and back, with nothing that could run code."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.io.saving import frames
from bayesgof.io.saving.netcdf import require_known
from bayesgof.terms.priors import Distribution, Gamma, HalfNormal, Normal, StudentT

PRIORS: dict[str, Any] = {kind.__name__: kind for kind in (Normal, StudentT, Gamma, HalfNormal, Distribution)}


def encode(value: Any, key: str, arrays: dict[str, Array]) -> Any:
    """The value as JSON. Its arrays go into `arrays`, under names that begin with `key`."""
    if type(value) in PRIORS.values():
        return {"prior": type(value).__name__, "parameters": encode(asdict(value), key, arrays)}
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return {"array": key}
    if isinstance(value, pd.Series):
        return {"column": frames.encode(value, key, arrays)}
    if isinstance(value, pd.DataFrame):
        return {"frame": encode([column for _, column in value.items()], key, arrays)}
    if isinstance(value, Mapping):
        return {"dict": {name: encode(item, f"{key}_{j}", arrays) for j, (name, item) in enumerate(value.items())}}
    if isinstance(value, list):
        return [encode(item, f"{key}_{j}", arrays) for j, item in enumerate(value)]
    return frames.to_json(value, "an argument of the fit")


def decode(encoded: Any, arrays: dict[str, Array]) -> Any:
    """The value that `encode` wrote."""
    match encoded:
        case {"prior": name, "parameters": parameters}:
            require_known("priors", [name], PRIORS)
            return PRIORS[name](**decode(parameters, arrays))
        case {"array": key}:
            return arrays[key]
        case {"column": description}:
            return frames.decode(description, arrays)
        case {"frame": columns}:
            return pd.concat(decode(columns, arrays), axis=1)
        case {"dict": items}:
            return {name: decode(item, arrays) for name, item in items.items()}
        case list():
            return [decode(item, arrays) for item in encoded]
    return frames.from_json(encoded)
