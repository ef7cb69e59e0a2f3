"""A model's draws in ArviZ's container, as the trace of its PyMC model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from bayesgof import limits
from bayesgof.core.hazard import Hazard
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.errors import NotApplicableError
from bayesgof.inference import bridge
from bayesgof.io.saving.netcdf import draw_groups
from bayesgof.io.saving.withholding import with_codes
from bayesgof.models.in_pymc.building import Observations, statement_of
from bayesgof.models.in_pymc.statement import Free
from bayesgof.models.model import Model

_SAMPLE = ["chain", "draw"]


def inference_data(model: Model) -> Any:
    """The draws and each subject's events. Free variables, log priors and log-likelihoods are computed when read.

    It is made to be written and passed on, so subjects go by their codes.
    """
    if model.posterior is None:
        raise model.refusal("posterior", "fit it with method='mcmc'")
    coded = with_codes(model)
    assert coded.posterior is not None
    groups = draw_groups(coded.posterior)
    numbering = {dim: groups["posterior"][dim].values for dim in _SAMPLE}

    for free in _free_variables(coded):
        dims = [*_SAMPLE, *free.coords]
        shape = (*model.posterior.shape, *map(len, free.coords.values()))
        coords = numbering | {dim: np.array(labels, dtype=object) for dim, labels in free.coords.items()}
        dtype = int if free.prior.name == "Bernoulli" else float
        draws = lazy_variable(dims, shape, partial(_of_free_variable, model, free.name, False), dtype)
        log_prior = lazy_variable(dims, shape, partial(_of_free_variable, model, free.name, True))
        for group, values in {"posterior": draws, "log_prior": log_prior}.items():
            groups[group] = groups.get(group, xarray.Dataset()).assign_coords(coords).assign({free.name: values})

    rows = model.table.rows
    observations = Observations.of(coded.table, model.tempering)
    subjects: dict[str, Any] = {"subject": observations.labels}
    if len(observations.subject) > rows.n_subjects:
        subjects["copy_of"] = "subject", coded.table.subject_index.to_numpy()[observations.subject]
    events = rows.by_subject(rows.ended)[observations.subject]
    groups["observed_data"] = xarray.Dataset({"events": ("subject", events)}, subjects)
    if observations.apart:
        shape = (*model.posterior.shape, len(events))
        values = lazy_variable([*_SAMPLE, "subject"], shape, partial(_log_likelihoods, model, observations))
        groups["log_likelihood"] = xarray.Dataset({"events": values}, numbering | subjects)
    return bridge.container(groups)


def _free_variables(model: Model) -> list[Free]:
    try:
        return statement_of(model).variables
    except NotApplicableError:
        return []


def _of_free_variable(model: Model, name: str, as_log_prior: bool, *places: Array) -> Array:
    """Its draws, or their log prior densities, at all combinations of some places along each dimension."""
    assert model.posterior is not None
    (free,) = (one for one in _free_variables(model) if one.name == name)
    values = free.draws()
    if as_log_prior:
        values = free.prior.log_density(values)
    return values.reshape(*model.posterior.shape, *values.shape[1:])[np.ix_(*places)]


def _log_likelihoods(model: Model, observations: Observations, chain: Array, draw: Array, which: Array) -> Array:
    """For each of the given draws in each of the given chains: (chains x draws, observations)."""
    assert model.posterior is not None
    cells = len(chain) * len(draw) * len(which)
    limits.enforce("log-likelihood values", cells, limits.ARRAY_CELLS, "use bayesgof.compare, which works in chunks")
    _, chain_length = model.posterior.shape
    places = (chain[:, None] * chain_length + draw).ravel()
    hazard = model.draws(model.posterior.size).take(places)
    rows = model.table.rows.weighted(observations.weight)
    values = np.empty((hazard.size, len(which)))
    for batch in batches(len(which), hazard.size):
        values[:, batch] = subject_log_likelihood(hazard, rows, observations.subject[which[batch]])
    return values


def subject_log_likelihood(hazard: Hazard, rows: Rows, subjects: Array) -> Array:
    """The weighted log-likelihood (draws, subjects) of some subjects."""
    places, counts = rows.of_subjects(subjects)
    own = rows.take(places)
    first = np.cumsum(counts) - counts
    return np.add.reduceat(hazard.log_likelihood(own) * own.weight, first, axis=1)


class _Computed(xarray.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], compute: Callable[..., Array], dtype: type) -> None:
        self.shape = shape
        self.compute = compute
        self.dtype = np.dtype(dtype)

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def __deepcopy__(self, memo: Any) -> "_Computed":
        return self  # it never changes, and it holds a whole model

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, and not the model with its data."""
        values = self._read((slice(None),) * len(self.shape))
        return indexing.NumpyIndexingAdapter, (values,)

    def _read(self, key: tuple[int | slice, ...]) -> Array:
        indices = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        values = self.compute(*[np.atleast_1d(index) for index in indices])
        # As in NumPy, a slice keeps its dimension and a single integer drops it.
        kept_shape = [len(index) for index in indices if np.ndim(index)]
        return values.reshape(kept_shape).astype(self.dtype, copy=False)


def lazy_variable(dims: list[str], shape: tuple[int, ...], compute: Callable[..., Array], dtype: type = float) -> Any:
    """`compute` takes one array of indices for each dimension, and returns the values at all their combinations.

    Pickling the variable computes all its values, and leaves `compute` behind.
    """
    lazy = indexing.LazilyIndexedArray(_Computed(shape, compute, dtype))
    return xarray.Variable(dims, indexing.MemoryCachedArray(lazy))
