"""Leave-one-out scores that put posteriors of different likelihoods or baselines on one scale."""

from itertools import pairwise

import numpy as np

from bayesgof import limits
from bayesgof.checks.comparison.likeness import FINE_GRAY_KINDS, with_same_risk_sets
from bayesgof.checks.loo import CHUNK_CELLS, Score, Scores, average_over_draws, leave_one_out, warn_of_high_k
from bayesgof.core.hazard import MOST_DRAWS, TINY, Hazard, log_chance
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows, batches, sum_runs
from bayesgof.inference.importance import leave_one_out_weights
from bayesgof.inference.posterior import thinned
from bayesgof.models.model import Model
from bayesgof.proportional.marginal import Marginal
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import with_effects
from bayesgof.terms.scaling import Scaling

_PERIODS = 5
_BEFORE_TAIL = 0.98  # of the events
_STEPS_NOTE = "Times are grouped, so each fit is scored by the chance that it gives to each subject's step."
_PARTIAL_NOTE = "Each fit is scored by its partial likelihood: on who fails, given that somebody does."
_PERIODS_NOTE = (
    "Each fit is scored on who fails, and on how many do in each of five periods, so that a free baseline is not "
    "charged for roughness that does predicted risks no harm."
)


def scores_on_one_scale(
    models: dict[str, Model], orders: dict[str, Array], progressbar: bool
) -> tuple[dict[str, Scores], tuple[str, ...]]:
    """Leave-one-out scores that can be compared, and notes on how they were made so."""
    step_times = [steps for model in models.values() if (steps := steps_of(model)) is not None]
    kinds = {model.traits.likelihood for model in models.values()}
    partly_grouped_fine_gray = kinds == FINE_GRAY_KINDS
    if step_times and not partly_grouped_fine_gray:
        return _scores_on_steps(models, step_times[0], progressbar), (_STEPS_NOTE,)

    risk_set_models = with_same_risk_sets(models, orders)
    any_partial = any(model.traits.from_partial_likelihood for model in risk_set_models.values())
    # Each level of a baseline costs elpd, which must not count against the term for whose sake it was cut.
    levels = {model.traits.automatic_levels for model in models.values()}
    unlike_by_default = len(levels) > 1 and 0 not in levels
    if risk_set_models and (partly_grouped_fine_gray or any_partial or unlike_by_default):
        scores = {name: by_partial_likelihood(model, f"{name}: ") for name, model in risk_set_models.items()}
        return scores, (_PARTIAL_NOTE,)

    has_free_baseline = any(model.traits.free_baseline for model in models.values())
    has_exact_times = not any(model.table.rows.has_brackets for model in models.values())
    if has_free_baseline and has_exact_times and not risk_set_models:
        return {name: by_periods(model, f"{name}: ", progressbar) for name, model in models.items()}, (_PERIODS_NOTE,)
    return {name: leave_one_out(model, f"{name}: ", progressbar).scores for name, model in models.items()}, ()


def steps_of(model: Model) -> Array | None:
    """The times of the events, if a fit takes them as grouped."""
    return np.unique(model.table.rows.event_times) if model.table.takes_visits else model.traits.step_times


def _scores_on_steps(models: dict[str, Model], step_times: Array, progressbar: bool) -> dict[str, Scores]:
    """Score fits of grouped times by their own likelihood, and the others by their chances for the same steps."""
    step_score = on_steps(step_times)
    scores = {}
    for name, model in models.items():
        score = step_score if steps_of(model) is None else None
        scores[name] = leave_one_out(model, f"{name}: ", progressbar, score).scores
    return scores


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


def by_periods(model: Model, name: str, progressbar: bool) -> Scores:
    """Score who fails, given that somebody does, and how many fail in each of a few periods.

    The likelihood also scores just when, within a period, somebody fails. A baseline of many levels is noisy on that,
    which costs it elpd for each level, though the noise averages out of its risks. Any warning begins with `name`.
    """
    rows = model.table.rows
    hazard = model.draws(_draws_for(rows.n_subjects, "compare fits to a random sample of the subjects"))
    gain = np.empty((rows.n_subjects, hazard.size))
    for batch in batches(hazard.size, len(rows)):
        gain[:, batch] = rows.by_subject(gain_by_periods(hazard.take(batch), rows).T)
    return leave_one_out(model, name, progressbar, gain=gain).scores


def gain_by_periods(hazard: Hazard, rows: Rows) -> Array:
    """That score less the log-likelihood: (draws, rows). The periods hold equal numbers of the events.

    An event's log hazard gives way to the log of its row's share of the risk set, and of the period's expected events.
    """
    inner = np.unique(np.quantile(rows.event_times, np.arange(1, _PERIODS) / _PERIODS))
    inner = inner[(rows.start.min() < inner) & (inner < rows.end)]
    closings = np.append(inner, rows.end)
    so_far = hazard.expected(rows, np.zeros(len(rows), dtype=int), 1, closings)[:, 0]
    expected = np.diff(so_far, axis=1, prepend=0.0)

    # A row's risk in a period is its cumulative hazard there, but for the long tail that follows nearly all events.
    tail = np.quantile(rows.event_times, _BEFORE_TAIL)
    edges = [rows.start.min(), *inner, tail if tail > max(inner, default=rows.start.min()) else rows.end]
    cumulative = (hazard.cumulative(rows, np.full(len(rows), edge)) for edge in edges)
    gain = np.zeros((hazard.size, len(rows)))
    period_of_exit = np.searchsorted(inner, rows.stop)
    for period, (before, after) in enumerate(pairwise(cumulative)):
        failing = np.flatnonzero(rows.event & (period_of_exit == period))
        if len(failing):
            ended = rows.take(failing)
            risk = np.maximum(after - before, TINY)
            share = risk[:, failing] / np.maximum(_total_at_risk(risk, rows, ended.stop), risk[:, failing])
            log_expected = np.log(np.maximum(expected[:, [period]], TINY))
            gain[:, failing] = np.log(share) + log_expected - hazard.log_rate(ended, ended.stop)
    return gain


def _total_at_risk(risk: Array, rows: Rows, times: Array) -> Array:
    """The weighted sum (draws, times) of `risk` (draws, rows) over the rows that are at risk at each time."""

    def not_before(ends: Array) -> Array:
        latest_first = np.argsort(-ends)
        running = np.cumsum((risk * rows.weight)[:, latest_first], axis=1)
        return np.pad(running, [(0, 0), (1, 0)])[:, np.searchsorted(-ends[latest_first], -times, side="right")]

    return not_before(rows.stop) - not_before(rows.start) if rows.has_entry else not_before(rows.stop)


def _draws_for(n_scores: int, remedy: str) -> int:
    """As many as can be held for so many subjects or events at once."""
    n_draws = int(np.clip(20_000_000 // n_scores, 400, MOST_DRAWS))
    limits.enforce("scores x draws", n_draws * n_scores, limits.ARRAY_CELLS // 2, remedy)
    return n_draws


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
    for batch in batches(len(failing), n_draws, budget=CHUNK_CELLS):
        log_weight, pareto_k = leave_one_out_weights(log_likelihood[batch])
        part = average_over_draws(log_likelihood[batch], log_weight, pareto_k)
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
    most_draws = _draws_for(len(sets.ended), "compare fits by method='mle'")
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
