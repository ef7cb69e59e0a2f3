"""Leave-one-out quantities by Pareto-smoothed importance sampling, a chunk of subjects at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesgof.core import brackets
from bayesgof.core.hazard import MOST_DRAWS, Hazard
from bayesgof.core.rows import Array, Rows, sum_runs, whole_chunks
from bayesgof.errors import ParetoKWarning, warn
from bayesgof.inference.importance import leave_one_out_weights
from bayesgof.inference.progress import track
from bayesgof.models.model import Model
from bayesgof.terms.frailty import GivenTheirGroups

PARETO_LIMIT = 0.7
_LARGE_GROUP = 20  # subjects; one of so many hardly moves their frailty
CHUNK_CELLS = 1_000_000  # the size of the working arrays
# A score takes draws of a hazard and some rows, and gives the log of how well each draw predicts each row.
Score = Callable[[Hazard, Rows], Array]


class Scores(NamedTuple):
    """How well one copy of each subject is predicted. Each array is (subjects,)."""

    elpd: Array  # the log predictive density, given the other subjects
    lppd: Array  # the log predictive density, given all the subjects
    pareto_k: Array  # the tail index of the importance weights


class LeaveOneOut(NamedTuple):
    """The scores, and each subject's predicted survival when it is left out."""

    scores: Scores
    survival: Array  # the chance of lasting past the subject's exit
    survival_before: Array  # the chance of lasting up to its exit, which differs only at a jump or a bracket


def leave_one_out(
    model: Model, name: str, progressbar: bool, score: Score | None = None, gain: Array | None = None
) -> LeaveOneOut:
    """Leave out each subject by the model's own likelihood, and score it by that likelihood or by `score`.

    A `gain` (subjects, draws) is added to the score, and says how many draws to take. Any warning begins with `name`.
    """
    hazard = model.draws(MOST_DRAWS if gain is None else gain.shape[1])
    rows = model.table.rows
    has_jumps = model.traits.step_times is not None
    chunks = list(whole_chunks(rows.subject, CHUNK_CELLS // hazard.size))
    groups = None if has_jumps or rows.has_brackets or score else _small_groups(model, hazard)
    parts = [
        _leave_out_chunk(hazard, rows.take(row_numbers), first_rows, score, gain, has_jumps, groups)
        for row_numbers, first_rows in track(chunks, len(chunks), "Leave-one-out", progressbar)
    ]
    scores = Scores(
        elpd=np.concatenate([part.scores.elpd for part in parts]),
        lppd=np.concatenate([part.scores.lppd for part in parts]),
        pareto_k=np.concatenate([part.scores.pareto_k for part in parts]),
    )
    warn_of_high_k(scores.pareto_k, model.table.subject_index, name)
    return LeaveOneOut(
        scores=scores,
        survival=np.concatenate([part.survival for part in parts]),
        survival_before=np.concatenate([part.survival_before for part in parts]),
    )


def _small_groups(model: Model, hazard: Hazard) -> GivenTheirGroups | None:
    """If few subjects share each frailty, what is needed to integrate it out."""
    table = model.table
    sd = model.estimate.frailty_sd(hazard.size)
    if sd is None or table.frailties is None or table.rows.n_subjects > _LARGE_GROUP * len(table.frailties):
        return None
    return GivenTheirGroups.of(hazard, table.rows, sd)


def _leave_out_chunk(
    hazard: Hazard,
    rows: Rows,
    first_rows: Array,
    score: Score | None,
    gain: Array | None,
    has_jumps: bool,
    groups: GivenTheirGroups | None,
) -> LeaveOneOut:
    """Leave out each of some subjects, whose rows lie together and begin at `first_rows`."""

    def by_subject(values: Array) -> Array:
        """Sum (draws, rows) to (subjects, draws)."""
        return sum_runs(values.T, first_rows)

    if groups is None:
        log_likelihood = by_subject(hazard.log_likelihood(rows))
        accumulated = by_subject(hazard.accumulated(rows.as_found))
    else:
        log_likelihood, accumulated = groups.predictions(hazard, rows, first_rows)
    log_weight, pareto_k = leave_one_out_weights(log_likelihood)
    log_score = log_likelihood if score is None else by_subject(score(hazard, rows))
    if gain is not None:
        log_score = log_score + gain[rows.subject[first_rows]]

    # Survival is the importance-weighted mean of exp(-cumulative hazard) over the draws.
    log_weighted_survival = log_weight - accumulated
    survival = np.exp(log_weighted_survival).sum(axis=1)
    survival_before = survival
    if has_jumps or rows.has_brackets:
        jump_at_event = by_subject(hazard.at_event(rows) if has_jumps else brackets.loads(hazard, rows))
        survival_before = np.exp(log_weighted_survival + jump_at_event).sum(axis=1)
    scores = average_over_draws(log_score, log_weight, pareto_k)
    return LeaveOneOut(scores=scores, survival=survival, survival_before=survival_before)


def average_over_draws(log_score: Array, log_weight: Array, pareto_k: Array) -> Scores:
    """The log of the mean score (subjects, draws), with the normalised importance weights and without them."""
    n_draws = log_score.shape[1]
    elpd = logsumexp(log_weight + log_score, axis=1)
    lppd = logsumexp(log_score, axis=1) - np.log(n_draws)
    return Scores(elpd=elpd, lppd=lppd, pareto_k=pareto_k)


def is_unreliable(pareto_k: Array) -> Array:
    """Where Pareto k is above its limit, or is NaN."""
    return ~(pareto_k <= PARETO_LIMIT)


def warn_of_high_k(pareto_k: Array, subjects: pd.Index, name: str) -> None:
    """Warn if importance sampling is unreliable for any subject. The message begins with `name`."""
    high = is_unreliable(pareto_k)
    if high.any():
        has_no_tails = np.isinf(pareto_k[pareto_k != 0]).all()
        remedy = "fit with more draws" if has_no_tails else "look at those subjects, or use a simpler model"
        warn(
            f"{name}Pareto k is above {PARETO_LIMIT} for {high.sum():,} of {len(high):,} subjects (the first is "
            f"labelled {subjects[high][0]}), so their leave-one-out values are unreliable; predictive_check(fit).pit "
            f"has each one's k; {remedy}",
            ParetoKWarning,
        )
