"""Leave-one-out quantities by Pareto-smoothed importance sampling, a chunk of subjects at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesgof import limits
from bayesgof.core.grouped import log_chance
from bayesgof.core.partial import RiskSets
from bayesgof.core.rows import Array, Rows, batches, sum_runs, whole_chunks
from bayesgof.errors import ParetoKWarning, warn
from bayesgof.inference import bridge
from bayesgof.inference.running import track
from bayesgof.models.base import MOST_DRAWS, Model, thinned
from bayesgof.models.hazard import Hazard
from bayesgof.models.marginal import Marginal
from bayesgof.models.priors import PriorSet
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.models.scaling import Scaling

PARETO_LIMIT = 0.7
# From draws of a hazard and some rows to the log of how well each draw predicts each row (draws, rows).
Score = Callable[[Hazard, Rows], Array]


class Scores(NamedTuple):
    """For one copy of each subject: its predictive log density without it and with it."""

    elpd: Array
    lppd: Array
    pareto_k: Array


class LeaveOneOut(NamedTuple):
    """`Scores`, and each subject's predicted chance of lasting past its exit and up to it."""

    scores: Scores
    survival: Array
    survival_before: Array


def _scores(log_score: Array, log_weight: Array, pareto_k: Array) -> Scores:
    lppd = logsumexp(log_score, axis=1) - np.log(log_score.shape[1])
    return Scores(logsumexp(log_weight + log_score, axis=1), lppd, pareto_k)


def leave_one_out(model: Model, name: str, progressbar: bool, score: Score | None = None) -> LeaveOneOut:
    """Subjects are left out by the model's own likelihood, and then scored by that or by `score`."""
    hazard, rows, parts = model.draws(), model.table.rows, []
    chunks = list(whole_chunks(rows.subject, 1_000_000 // hazard.size))
    for which, first in track(chunks, len(chunks), "Leave-one-out", progressbar):
        part = rows.take(which)
        log_likelihood = sum_runs(hazard.log_likelihood(part).T, first)
        log_weight, k = bridge.smoothed_weights(log_likelihood)
        log_score = log_likelihood if score is None else sum_runs(score(hazard, part).T, first)
        to_exit = sum_runs(hazard.accumulated(part).T, first)
        survival = before = np.exp(log_weight - to_exit).sum(axis=1)
        if model.step_times is not None:
            before = np.exp(log_weight - to_exit + sum_runs(hazard.at_event(part).T, first)).sum(axis=1)
        parts.append((*_scores(log_score, log_weight, k), survival, before))
    elpd, lppd, pareto_k, survival, before = (np.concatenate(part) for part in zip(*parts, strict=True))
    warn_of_high_k(pareto_k, model.table.subject_index, name)
    return LeaveOneOut(Scores(elpd, lppd, pareto_k), survival, before)


def on_steps(times: Array) -> Score:
    """Score a hazard with no jumps by its chance for the step of each event, as a model of grouped `times` is scored.

    It was fitted to the recorded times as they stand, so a step reaches halfway to the times on either side.
    """
    last = times[-1] + (times[-1] - times[-2]) / 2 if len(times) > 1 else 2 * times[-1]
    ends = np.concatenate([[0.0], (times[1:] + times[:-1]) / 2, [last]])

    def score(hazard: Hazard, rows: Rows) -> Array:
        entered = np.searchsorted(times, rows.start, side="right") * rows.has_entry
        passed = np.searchsorted(times, rows.stop, side="right")
        begin = np.where(entered > 0, ends[entered], np.minimum(rows.start, ends[1]))
        lasted = hazard.cumulative(rows, np.maximum(ends[passed - rows.event], begin))
        load = hazard.cumulative(rows, ends[passed]) - lasted
        return hazard.cumulative(rows, begin) - lasted + rows.event * log_chance(load)

    return score


def by_partial_likelihood(model: RiskSetModel, name: str) -> Scores:
    """How well each subject's failure is predicted, given that somebody in its risk set fails then."""
    assert model.posterior is not None
    table, rows, sets = model.table, model.table.rows, RiskSets(model.table.rows)
    most = int(np.clip(20_000_000 // len(sets.ended), 400, MOST_DRAWS))
    limits.enforce("events x draws", most * len(sets.ended), limits.ARRAY_CELLS // 2, "compare fits by method='mle'")
    scaling = Scaling.of(rows)
    beta = scaling.inner(model.posterior.flat("beta")[thinned(model.posterior.size, most)])
    exposure, events = (sets.exposure, sets.events) if model.fine_gray else sets.efron_cells()
    cells = Marginal.on_cells(rows, scaling, exposure, events, PriorSet.flat(len(model.names)))
    log_total = np.log(cells.exposure.risk_totals(cells.z, cells.log_weight, beta)).T
    if not model.fine_gray:  # tied events share their cells
        log_total = sets.sum_events(log_total) / np.bincount(sets.slot)[:, None]
    eta = cells.z[sets.ended] @ beta.T + (rows.offset[sets.ended, None] - scaling.shift)
    order = np.argsort(rows.subject[sets.ended], kind="stable")
    failing, first = np.unique(rows.subject[sets.ended][order], return_index=True)
    log_likelihood = sum_runs((eta - log_total[sets.slot])[order], first)
    result = np.zeros((3, rows.n_subjects))
    for some in batches(len(failing), len(beta), budget=1_000_000):
        result[:, failing[some]] = _scores(log_likelihood[some], *bridge.smoothed_weights(log_likelihood[some]))
    warn_of_high_k(result[2], table.subject_index, name)
    return Scores(*result)


def warn_of_high_k(pareto_k: Array, subjects: pd.Index, name: str) -> None:
    if (high := ~(pareto_k <= PARETO_LIMIT)).any():
        warn(
            f"{name}Pareto k is above {PARETO_LIMIT} for {high.sum():,} of {len(high):,} subjects (the first is "
            f"labelled {subjects[high][0]}), so their leave-one-out values are unreliable; predictive_check(fit).pit "
            "has each one's k; look at those subjects, or use a simpler model",
            ParetoKWarning,
        )
