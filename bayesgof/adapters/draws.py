"""Draws in any of the forms that users hold them in."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.errors import DataError
from bayesgof.inference.posterior import Posterior

_SHOWN = 30  # variables with more entries than this, such as frailties, stay out of the summary
_LEAST_DRAWS = 100
_SAME = 0.02  # of the spread of a log density over the draws


def read_posterior(idata: Any) -> Posterior:
    """From an InferenceData, a DataTree, a Dataset, what `arviz.extract` gives, or a dict of arrays."""
    group = by_chain_and_draw(getattr(idata, "posterior", idata))
    if hasattr(group, "data_vars"):
        posterior = _from_dataset(group, getattr(idata, "sample_stats", ()))
    elif isinstance(group, Mapping) and not any(isinstance(draws, Mapping) for draws in group.values()):
        posterior = _from_arrays(group)
    else:
        posterior = Posterior(variables={}, dims={}, coords={})
    _require_usable(posterior.variables)
    return replace(posterior, monitored=tuple(name for name, draws in posterior.variables.items() if _is_shown(draws)))


def by_chain_and_draw(group: Any) -> Any:
    """Draws that are stacked along `sample` go back into their chains. A part of them becomes a single chain."""
    if "sample" not in getattr(group, "dims", ()):
        return group
    dataset = group if hasattr(group, "data_vars") else group.to_dataset(name=group.name or "parameter")
    index = dataset.indexes.get("sample")
    is_stacked = index is not None and set(index.names) == {"chain", "draw"} and index.is_unique
    if is_stacked and len(index) == math.prod(index.remove_unused_levels().levshape):
        return dataset.unstack("sample").sortby(["chain", "draw"])
    unlabelled = dataset.drop_vars(["sample", "chain", "draw"], errors="ignore")
    return unlabelled.rename_dims(sample="draw").expand_dims("chain")


def only(posterior: Posterior, names: set[str]) -> Posterior:
    """The posterior with just these variables."""
    variables = {name: draws for name, draws in posterior.variables.items() if name in names}
    monitored = tuple(name for name in posterior.monitored if name in names)
    return replace(posterior, variables=variables, monitored=monitored)


def stored_at(idata: Any, group: str, which: Array) -> dict[str, Array]:
    """The values (draws, ...) that a group of `idata` holds for the posterior's draws at the places `which`.

    They are found by the labels of the chains and draws, since the posterior alone may have been thinned.
    """
    import xarray

    stored = by_chain_and_draw(getattr(idata, group, None))
    if not hasattr(stored, "data_vars") or not {"chain", "draw"} <= set(stored.dims):
        return {}
    posterior = by_chain_and_draw(idata.posterior)
    places = {}
    for dim, own in zip(("chain", "draw"), np.divmod(which, posterior.sizes["draw"]), strict=True):
        labels, wanted = (pd.Index(one[dim].to_numpy()) for one in (stored, posterior))
        if not labels.equals(wanted):
            if not (labels.is_unique and wanted.isin(labels).all()):
                return {}
            own = labels.get_indexer(wanted[own])
        places[dim] = xarray.DataArray(own, dims="compared")
    by_draw = {name: values for name, values in stored.data_vars.items() if {"chain", "draw"} <= set(values.dims)}
    return {name: values.isel(places).transpose("compared", ...).to_numpy() for name, values in by_draw.items()}


def stored_data(idata: Any, group: str) -> dict[str, Array]:
    """The arrays in a group of `idata` that has no draws."""
    return {name: values.to_numpy() for name, values in getattr(getattr(idata, group, None), "data_vars", {}).items()}


def follows(ours: Array, stored: Array) -> bool:
    """Whether two log densities (draws,) differ by a constant, but for the rounding of single precision."""
    rounding = np.finfo(np.float32).eps * np.abs(stored).max()
    return bool(np.isfinite(ours).all() and np.std(ours - stored) <= _SAME * stored.std() + rounding)


def _from_dataset(dataset: Any, sample_stats: Any) -> Posterior:
    posterior = Posterior(variables={}, dims={}, coords={})
    for name, array in dataset.data_vars.items():
        if {"chain", "draw"} <= set(array.dims):
            array = array.transpose("chain", "draw", ...)
            posterior.variables[name] = np.asarray(array.values)
            posterior.dims[name] = list(array.dims[2:])
            posterior.coords.update({dim: array[dim].values.tolist() for dim in array.dims[2:]})
    if "diverging" in sample_stats:
        posterior.stats["diverging"] = np.asarray(sample_stats["diverging"].transpose("chain", "draw"))
    return posterior


def _from_arrays(arrays: Mapping[str, Any]) -> Posterior:
    posterior = Posterior(variables={}, dims={}, coords={})
    for name, values in arrays.items():
        draws = np.asarray(values)
        coords = {f"{name}_dim_{k}": list(range(size)) for k, size in enumerate(draws.shape[2:])}
        posterior.variables[name] = draws
        posterior.dims[name] = list(coords)
        posterior.coords.update(coords)
    return posterior


def _require_usable(variables: dict[str, Array]) -> None:
    shapes = {draws.shape[:2] for draws in variables.values()}
    if len(shapes) != 1 or any(len(shape) < 2 for shape in shapes):
        raise DataError("idata must hold a posterior whose variables all have dimensions (chain, draw, ...)")
    limits.count("the number of draws", math.prod(shapes.pop()), _LEAST_DRAWS, limits.DRAWS)
    for name, draws in variables.items():
        if draws.dtype.kind not in "biuf" or not np.isfinite(draws).all():
            raise DataError(f"the posterior of {name} has missing, infinite or non-numeric draws")


def _is_shown(draws: Array) -> bool:
    """Whether a variable is small, and all its entries vary."""
    return bool(draws[0, 0].size <= _SHOWN and np.ptp(draws * 1.0, axis=(0, 1)).all())
