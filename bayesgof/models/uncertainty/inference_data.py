"""A model's draws in ArviZ's container."""

from functools import partial
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.inference import bridge
from bayesgof.models.hazard import Hazard
from bayesgof.models.protocol import Model
from bayesgof.models.storage.netcdf import draw_groups


def inference_data(model: Model) -> Any:
    """The draws, each subject's events, and each subject's log-likelihood, which is computed when it is read."""
    import xarray

    if model.posterior is None:
        raise model.refusal("posterior", "fit it with method='mcmc'")
    rows = model.table.rows
    chains, draws = model.posterior.shape
    index = model.table.subject_index
    has_labels = index.is_unique and index.nlevels == 1
    subjects = {"subject": index.to_numpy() if has_labels else np.arange(len(index))}
    numbering = {"chain": np.arange(chains), "draw": np.arange(draws)}

    shape = (chains, draws, rows.n_subjects)
    values = bridge.lazy_variable(["chain", "draw", "subject"], shape, partial(_log_likelihoods, model))
    groups = draw_groups(model.posterior)
    groups["log_likelihood"] = xarray.Dataset({"events": values}, numbering | subjects)
    groups["observed_data"] = xarray.Dataset({"events": ("subject", rows.by_subject(rows.event))}, subjects)
    return bridge.container(groups)


def _log_likelihoods(model: Model, chain: Array, draw: Array, subject: Array) -> Array:
    """For each of the given draws in each of the given chains: (chains x draws, subjects)."""
    assert model.posterior is not None
    cells = len(chain) * len(draw) * len(subject)
    limits.enforce("log-likelihood values", cells, limits.ARRAY_CELLS, "use bayesgof.compare, which works in chunks")
    _, chain_length = model.posterior.shape
    places = (chain[:, None] * chain_length + draw).ravel()
    hazard = model.draws(model.posterior.size).take(places)
    values = np.empty((hazard.size, len(subject)))
    for batch in batches(len(subject), hazard.size):
        values[:, batch] = subject_log_likelihood(hazard, model.table.rows, subject[batch])
    return values


def subject_log_likelihood(hazard: Hazard, rows: Rows, subjects: Array) -> Array:
    """The weighted log-likelihood (draws, subjects) of some subjects."""
    places, counts = rows.of_subjects(subjects)
    own = rows.take(places)
    first = np.cumsum(counts) - counts
    return np.add.reduceat(hazard.log_likelihood(own) * own.weight, first, axis=1)
