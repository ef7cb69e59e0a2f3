"""Leave-one-out quantities by Pareto-smoothed importance sampling, a chunk of subjects at a time."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesgof.core.rows import Array, sum_runs
from bayesgof.errors import ParetoKWarning, warn
from bayesgof.inference import bridge
from bayesgof.inference.running import track
from bayesgof.models.base import Model

PARETO_LIMIT = 0.7


class LeaveOneOut(NamedTuple):
    """For one copy of each subject: its predictive log density without it and with it, and its predicted survival."""

    elpd: Array
    lppd: Array
    survival: Array
    pareto_k: Array


def leave_one_out(model: Model, name: str, progressbar: bool) -> LeaveOneOut:
    hazard, rows, parts = model.draws(), model.table.rows, []
    chunks = list(rows.chunks(1_000_000 // hazard.size))
    for which, first in track(chunks, len(chunks), "Leave-one-out", progressbar):
        part = rows.take(which)
        log_likelihood = sum_runs(hazard.log_likelihood(part).T, first)
        log_weight, k = bridge.smoothed_weights(log_likelihood)
        survival = np.exp(log_weight - sum_runs(hazard.intensity(part).T, first)).sum(axis=1)
        parts.append(
            (
                logsumexp(log_weight + log_likelihood, axis=1),
                logsumexp(log_likelihood, axis=1) - np.log(hazard.size),
                survival,
                k,
            )
        )
    result = LeaveOneOut(*(np.concatenate(part) for part in zip(*parts, strict=True)))
    if (high := ~(result.pareto_k <= PARETO_LIMIT)).any():
        warn(
            f"{name}Pareto k is above {PARETO_LIMIT} for {high.sum():,} of {len(high):,} subjects (the first is "
            "labelled "
            f"{model.table.subject_index[high][0]}), "
            "so their leave-one-out values are unreliable; predictive_check(fit).pit has each one's k; "
            "look at those subjects, or use a simpler model",
            ParetoKWarning,
        )
    return result
