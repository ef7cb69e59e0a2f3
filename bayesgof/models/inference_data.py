"""A model's draws as xarray groups and as ArviZ's container."""

from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.rows import Array, batches
from bayesgof.inference import bridge
from bayesgof.inference.posterior import Posterior
from bayesgof.models.base import Model


def draw_groups(posterior: Posterior) -> dict[str, Any]:
    """The `posterior` and `sample_stats` Datasets. Variables with no entries are left out."""
    import xarray

    both = {"chain": np.arange(posterior.shape[0]), "draw": np.arange(posterior.shape[1])}
    variables = {
        name: ([*both, *posterior.dims[name]], draws) for name, draws in posterior.variables.items() if draws.size
    }
    coords = {name: np.array(labels, dtype=object) for name, labels in posterior.coords.items() if labels}
    groups = {"posterior": xarray.Dataset(variables, both | coords)}
    if posterior.stats:
        groups["sample_stats"] = xarray.Dataset(
            {name: (list(both), values) for name, values in posterior.stats.items()}, both
        )
    return groups


def inference_data(model: Model) -> Any:
    import xarray

    if model.posterior is None:
        raise model.refusal("posterior", "fit it with method='mcmc'")
    groups, (chains, draws), rows = draw_groups(model.posterior), model.posterior.shape, model.table.rows

    def compute(chain: Array, draw: Array, subject: Array) -> Array:
        cells = len(chain) * len(draw) * len(subject)
        limits.enforce(
            "log-likelihood values", cells, limits.ARRAY_CELLS, "use bayesgof.compare, which works in chunks"
        )
        hazard = model.draws(chains * draws).take((chain[:, None] * draws + draw).ravel())
        values = np.empty((hazard.size, len(subject)))
        for some in batches(len(subject), hazard.size):
            values[:, some] = model.subject_log_likelihood(hazard, subject[some])
        return values

    index = model.table.subject_index
    subject = {"subject": index.to_numpy() if index.is_unique and index.nlevels == 1 else np.arange(len(index))}
    values = bridge.lazy_variable(["chain", "draw", "subject"], (chains, draws, rows.n_subjects), compute)
    groups["log_likelihood"] = xarray.Dataset(
        {"events": values}, {"chain": np.arange(chains), "draw": np.arange(draws)} | subject
    )
    groups["observed_data"] = xarray.Dataset({"events": ("subject", rows.by_subject(rows.event))}, subject)
    return bridge.container(groups)
