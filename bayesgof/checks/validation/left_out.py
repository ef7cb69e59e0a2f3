"""Forecasts for the fitted subjects that do not know their own outcomes: by importance sampling, or by refitting.

Leaving out a subject moves everybody's risk away from that subject's outcome. Scores from different left-out fits are
compared with each other, so this would count against the model: one with no terms would get a concordance near zero.
A left-out score therefore takes only the part of the move that is no shift or stretch of all the scores alike.

Each outcome enters a left-out measure twice: it is scored, and it shapes the others' predictions. Errors that take the
predictions as fixed count only the first. So their variances are multiplied by one plus the share of the scores'
variance that is noise of estimation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesgof import limits
from bayesgof.checks.loo import PARETO_LIMIT, is_unreliable
from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.checks.validation.forecasts import Forecasts, pooled, predicted, scores_of, to_horizon, uncertainty_for
from bayesgof.core.frailty import log_frailty_integral
from bayesgof.core.hazard import Hazard
from bayesgof.core.rows import Array, Rows, sum_runs, whole_chunks
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import BayesgofError, FitError, OptionError, ParetoKWarning, unwarned, warn
from bayesgof.inference.importance import leave_one_out_weights
from bayesgof.inference.progress import track
from bayesgof.inference.running import stream
from bayesgof.models.fitting import fit_some_rows
from bayesgof.models.model import Model
from bayesgof.models.spec import MethodSpec
from bayesgof.terms.frailty import without_frailty
from bayesgof.uncertainty.of_hazards import Uncertainty

FOLDS = 10
_LEAST_DRAWS = 1000
_MOST_UNRELIABLE = 0.1  # the share of the subjects whose weights may be unreliable
_CHUNK_CELLS = 1_000_000
_ANCHORS = 2000  # rows that measure the shift and the stretch

Refit = Callable[[Model, Array], Model]  # from a model and the places of some of its rows


def with_whole_groups(table: SurvivalTable) -> SurvivalTable:
    """The table in which the groups of a frailty are clusters."""
    if table.frailties is None:
        return table
    return replace(table, rows=replace(table.rows, clustering=table.rows.frailty), clusters=table.frailties)


def has_shared_clusters(table: SurvivalTable) -> bool:
    """Whether a cluster or a frailty group holds several subjects, be they the copies of one row."""
    table = with_whole_groups(table)
    return bool(table.cluster_copies.sum() < table.copies.sum())


def as_if_new(rows: Rows) -> Rows:
    """The rows with their frailties unknown."""
    return rows if rows.frailty is None else replace(rows, frailty=np.full(len(rows), -1))


def by_importance_sampling(model: Model, outcomes: AtHorizon, progressbar: bool) -> Forecasts | None:
    """Leave out each cluster in turn, by Pareto-smoothed weights on the posterior's draws.

    There are no forecasts if the weights fail for more than a few subjects, or for any cluster of several.
    """
    table = outcomes.table
    rows = table.rows
    uncertainty = uncertainty_for(model, table, as_if_new(rows), outcomes.horizon, _LEAST_DRAWS)
    fitted = model.draws(uncertainty.versions.size)
    as_fitted = rows.with_outcome(model.table.rows.outcome)

    def draws_for(which: Array) -> Array:
        return to_horizon(uncertainty, uncertainty.versions, uncertainty.rows.take(which), outcomes)

    subjects = rows.repeated(np.arange(len(rows)))
    anchors = draws_for(subjects[np.unique(np.linspace(0, len(subjects) - 1, _ANCHORS).astype(int))])
    anchor_scores = scores_of(anchors)
    shift, stretch = _lines(anchor_scores.mean(axis=0), anchor_scores)

    accrued = np.empty(len(rows))
    risk = np.empty(len(rows))
    move = np.empty(len(rows))
    noise = np.empty(len(rows))
    pareto_k = np.empty(len(rows))
    chunks = list(whole_chunks(rows.cluster, _CHUNK_CELLS // fitted.size))
    for which, first in track(chunks, len(chunks), "Leave-one-out", progressbar):
        log_weight, own_k = leave_one_out_weights(_log_likelihoods(model, table, fitted, as_fitted.take(which), first))
        sizes = np.diff(first, append=len(which))
        weight = np.repeat(np.exp(log_weight), sizes, axis=0).T
        draws = draws_for(which)
        scores = scores_of(draws)
        own_part = scores - shift[:, None] - stretch[:, None] * scores.mean(axis=0)
        accrued[which] = pooled(draws)
        risk[which] = -(weight * np.expm1(-draws)).sum(axis=0)
        move[which] = (weight * own_part).sum(axis=0) - own_part.mean(axis=0)
        noise[which] = own_part.var(axis=0)
        pareto_k[which] = np.repeat(own_k, sizes)

    n_unreliable = outcomes.count(is_unreliable(pareto_k))
    if n_unreliable > (0 if has_shared_clusters(table) else _MOST_UNRELIABLE * outcomes.copies.sum()):
        return None
    apparent = Forecasts.of_hazards(accrued)
    notes = apparent.notes + _notes_on_weights(model, n_unreliable, outcomes.copies.sum())
    mean_noise = float(np.average(noise, weights=outcomes.copies))
    return Forecasts(risk=risk, score=apparent.score + move, apparent=apparent, noise=mean_noise, notes=notes)


def _log_likelihoods(model: Model, table: SurvivalTable, hazard: Hazard, rows: Rows, first: Array) -> Array:
    """Of one copy of each cluster (clusters, draws). A group's own frailty is integrated out, if that can be done."""
    weight = table.tempering * rows.weight / table.cluster_copies[rows.cluster]

    def by_cluster(values: Array) -> Array:
        return sum_runs((values * weight).T, first)

    sd = model.estimate.frailty_sd(hazard.size)
    if sd is None or model.traits.step_times is not None or rows.has_brackets:
        return by_cluster(hazard.log_likelihood(rows))
    plain = without_frailty(rows)
    exposure = by_cluster(hazard.intensity(plain))
    log_rates = by_cluster(hazard.log_likelihood(plain)) + exposure
    return log_rates + log_frailty_integral(by_cluster(rows.event[None])[:, 0], exposure.T, sd).T


def _notes_on_weights(model: Model, n_unreliable: float, n_subjects: float) -> list[str]:
    if not n_unreliable:
        return []
    remedy = f"pass folds={FOLDS} to refit instead" if model.can_refit else "validate on new data"
    message = (
        f"Pareto k is above {PARETO_LIMIT} for {n_unreliable:,.0f} of {n_subjects:,.0f} subjects, "
        f"so a little optimism may remain; {remedy}"
    )
    warn(message, ParetoKWarning)
    return [f"{message}."]


def _lines(x: Array, y: Array) -> tuple[Array, Array]:
    """The intercepts and slopes (k,) of the least-squares lines of `y` (k, n) on `x` (n,)."""
    centred = x - x.mean()
    slope = y @ centred / (centred @ centred) if np.ptp(x) > 1e-9 else np.zeros(len(y))
    return y.mean(axis=1) - slope * x.mean(), slope


def by_refitting(
    whole: Uncertainty, outcomes: AtHorizon, refit: Refit, n_folds: int, seed: int, progressbar: bool
) -> Forecasts:
    """Cross-validate the model of the `whole` fit's uncertainty, with each cluster in one fold."""
    apparent = Forecasts.of_hazards(predicted(whole, outcomes))
    return by_folds(
        apparent, outcomes, partial(_without_fold, whole.model, outcomes, refit), n_folds, seed, progressbar
    )


def by_folds(
    apparent: Forecasts,
    outcomes: AtHorizon,
    leaving_out: Callable[[Array], Forecasts],
    n_folds: int,
    seed: int,
    progressbar: bool,
) -> Forecasts:
    """From the forecasts of the whole fit, and those for all rows from `leaving_out` the ones that are marked."""
    rows = outcomes.table.rows
    fold = _folds(outcomes, n_folds, seed)

    risk = np.empty(len(rows))
    move = np.empty(len(rows))
    jackknife = 0.0
    for number in track(range(n_folds), n_folds, "Cross-validation", progressbar):
        held = fold == number
        without = leaving_out(held)
        shift, stretch = _lines(apparent.score, without.score[None])
        risk[held] = without.risk[held]
        own_part = without.score - shift - stretch * apparent.score
        move[held] = own_part[held]
        jackknife += (1 - 1 / n_folds) * np.mean(own_part**2)
    return Forecasts(risk=risk, score=apparent.score + move, apparent=apparent, noise=jackknife, notes=apparent.notes)


def _folds(outcomes: AtHorizon, n_folds: int, seed: int) -> Array:
    """Each row's fold. Clusters are dealt in order of their cases, so that the folds have like numbers of them."""
    rows = outcomes.rows
    if n_folds > rows.n_clusters:
        raise OptionError(f"folds must be at most {rows.n_clusters}, the number of independent subjects or clusters")
    order = np.lexsort((stream(seed, "folds").random(rows.n_clusters), rows.by_cluster(outcomes.case * 1.0)))
    return (np.argsort(order) % n_folds)[rows.cluster]


def _without_fold(model: Model, outcomes: AtHorizon, refit: Refit, held: Array) -> Forecasts:
    """The forecasts for all rows from a fit to those that are not `held`."""
    table = outcomes.table
    try:
        with unwarned():
            part = refit(model, np.flatnonzero(~held))
        uncertainty = uncertainty_for(part, table, as_if_new(part.table.new_rows(table.frame)), outcomes.horizon)
    except BayesgofError as error:
        remedy = "validate on new data"
        if model.posterior is None and not has_shared_clusters(table):
            remedy = "validate fit.refit(method='mcmc')"
        raise FitError(
            f"cross-validation failed, since without one fold: {error}. Merge or remove rare levels, or {remedy}"
        ) from error
    return Forecasts.of_hazards(predicted(uncertainty, outcomes))


def with_copies_apart(model: Model) -> Model:
    """If rows were counted, the same fit with a row for each copy, so that a fold can take just some."""
    table = model.table
    if table.weighting != "frequency":
        return model
    assert isinstance(model.spec, MethodSpec)
    limits.enforce("counted subjects to leave out", int(table.copies.sum()), limits.ROWS, "validate on new data")
    spec = model.spec.to_repeat(table).changed({"counts": None, "subject": None, "progressbar": False})
    with unwarned():
        apart = fit_some_rows(spec, table.frame, table.rows.repeated(np.arange(len(table.rows))))
    return replace(apart, record=replace(apart.record, repair=model.record.repair))
