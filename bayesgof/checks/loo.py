"""Leave-one-out quantities by Pareto-smoothed importance sampling, a chunk of subjects at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesgof import limits
from bayesgof.core import brackets
from bayesgof.core.hazard import MOST_DRAWS, Hazard, log_chance
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows, batches, sum_runs, whole_chunks
from bayesgof.errors import ParetoKWarning, warn
from bayesgof.inference.importance import leave_one_out_weights
from bayesgof.inference.posterior import thinned
from bayesgof.inference.progress import track
from bayesgof.models.model import Model
from bayesgof.proportional.marginal import Marginal
from bayesgof.terms.frailty import GivenTheirGroups
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import with_effects
from bayesgof.terms.scaling import Scaling

PARETO_LIMIT = 0.7
_LARGE_GROUP = 20  # subjects; one of so many hardly moves their frailty
_CHUNK_CELLS = 1_000_000  # the size of the working arrays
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


def leave_one_out(model: Model, name: str, progressbar: bool, score: Score | None = None) -> LeaveOneOut:
    """Leave out each subject by the model's own likelihood, and score it by that likelihood or by `score`.

    Any warning begins with `name`.
    """
    hazard = model.draws()
    rows = model.table.rows
    has_jumps = model.traits.step_times is not None
    chunks = list(whole_chunks(rows.subject, _CHUNK_CELLS // hazard.size))
    groups = None if has_jumps or rows.has_brackets or score else _small_groups(model, hazard)
    parts = [
        _leave_out_chunk(hazard, rows.take(row_numbers), first_rows, score, has_jumps, groups)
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
    hazard: Hazard, rows: Rows, first_rows: Array, score: Score | None, has_jumps: bool, groups: GivenTheirGroups | None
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

    # Survival is the importance-weighted mean of exp(-cumulative hazard) over the draws.
    log_weighted_survival = log_weight - accumulated
    survival = np.exp(log_weighted_survival).sum(axis=1)
    survival_before = survival
    if has_jumps or rows.has_brackets:
        jump_at_event = by_subject(hazard.at_event(rows) if has_jumps else brackets.loads(hazard, rows))
        survival_before = np.exp(log_weighted_survival + jump_at_event).sum(axis=1)
    scores = _average_over_draws(log_score, log_weight, pareto_k)
    return LeaveOneOut(scores=scores, survival=survival, survival_before=survival_before)


def _average_over_draws(log_score: Array, log_weight: Array, pareto_k: Array) -> Scores:
    """The log of the mean score (subjects, draws), with the normalised importance weights and without them."""
    n_draws = log_score.shape[1]
    elpd = logsumexp(log_weight + log_score, axis=1)
    lppd = logsumexp(log_score, axis=1) - np.log(n_draws)
    return Scores(elpd=elpd, lppd=lppd, pareto_k=pareto_k)


def on_steps(times: Array) -> Score:
    """Score a hazard with no jumps by its chance for the step of each event, as a model of grouped `times` is scored.

    The hazard was fitted to the recorded times as they stand, so a step extends halfway to the times on either side.
    """
    edges = _step_edges(times)

    def score(hazard: Hazard, rows: Rows) -> Array:
        steps_by_exit = np.searchsorted(times, rows.stop, side="right")
        steps_survived = steps_by_exit - rows.event
        entry = np.minimum(rows.start, edges[1])
        if rows.has_entry:  # A row that misses some steps enters at the end of the last of them.
            steps_missed = np.searchsorted(times, rows.start, side="right")
            entry = np.where(steps_missed > 0, edges[steps_missed], entry)

        # A row survives some whole steps. If it has an event, it then fails within the next one.
        hazard_survived = hazard.cumulative(rows, np.maximum(edges[steps_survived], entry))
        hazard_in_last_step = hazard.cumulative(rows, edges[steps_by_exit]) - hazard_survived
        log_survival = hazard.cumulative(rows, entry) - hazard_survived
        return log_survival + rows.event * log_chance(hazard_in_last_step)

    return score


def _step_edges(times: Array) -> Array:
    """The edges (times + 1,) of steps that begin at zero and meet halfway between the times."""
    midpoints = (times[1:] + times[:-1]) / 2
    last_half_width = (times[-1] - times[-2]) / 2 if len(times) > 1 else times[-1]
    return np.concatenate([[0.0], midpoints, [times[-1] + last_half_width]])


def by_partial_likelihood(model: Model, name: str) -> Scores:
    """Score how well each subject's failure is predicted, given that somebody in its risk set fails then.

    Subjects with no event score zero. Any warning begins with `name`.
    """
    rows = model.episodes.rows
    sets = RiskSets(rows)
    by_event = _log_partial_likelihood(model, sets)
    n_draws = by_event.shape[1]

    event_subject = rows.subject[sets.ended]
    order = np.argsort(event_subject, kind="stable")
    failing, first_events = np.unique(event_subject[order], return_index=True)
    log_likelihood = sum_runs(by_event[order], first_events)

    scores = Scores(elpd=np.zeros(rows.n_subjects), lppd=np.zeros(rows.n_subjects), pareto_k=np.zeros(rows.n_subjects))
    for batch in batches(len(failing), n_draws, budget=_CHUNK_CELLS):
        log_weight, pareto_k = leave_one_out_weights(log_likelihood[batch])
        part = _average_over_draws(log_likelihood[batch], log_weight, pareto_k)
        subjects = failing[batch]
        scores.elpd[subjects] = part.elpd
        scores.lppd[subjects] = part.lppd
        scores.pareto_k[subjects] = part.pareto_k
    warn_of_high_k(scores.pareto_k, model.table.subject_index, name)
    return scores


def _log_partial_likelihood(model: Model, sets: RiskSets) -> Array:
    """Each event's linear predictor, less the log of the total risk of its risk set: (events, draws)."""
    posterior = model.require_posterior()
    rows = model.episodes.rows
    n_events = len(sets.ended)
    most_draws = int(np.clip(20_000_000 // n_events, 400, MOST_DRAWS))
    limits.enforce("events x draws", most_draws * n_events, limits.ARRAY_CELLS // 2, "compare fits by method='mle'")
    scaling = Scaling.of(rows)
    beta = scaling.inner(posterior.flat("beta")[thinned(posterior.size, most_draws)])

    # Fine-Gray fits take Breslow's risk sets, one for each event time. Cox fits take Efron's, one for each event.
    if model.table.subdistribution:
        exposure = sets.exposure
        events = sets.events
    else:
        copies = sets.of_copies(rows)
        exposure, events = copies.efron_cells()
    cells = Marginal.on_cells(rows, scaling, exposure, events, PriorSet.flat(len(model.names)))
    effects = model.estimate.effects(most_draws)
    x, coefficients, lookups = with_effects(effects, rows, cells.z, beta)
    log_total_risk = np.log(cells.exposure.risk_totals(x, cells.log_weight, coefficients, lookups)).T
    if not model.table.subdistribution:  # Tied events share the mean of their log totals.
        n_tied = np.bincount(copies.slot)
        log_total_risk = copies.sum_events(log_total_risk) / n_tied[:, None]

    offset = rows.offset[sets.ended, None] - scaling.shift
    linear_predictor = cells.z[sets.ended] @ beta.T + offset
    if effects is not None:
        linear_predictor += effects.log_risk(rows.take(sets.ended)).T
    return linear_predictor - log_total_risk[sets.slot]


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
