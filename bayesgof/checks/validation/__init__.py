"""The work of `validate`: forecasts that do not know their outcomes, set against those."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.outlying_risks import outlying
from bayesgof.checks.validation import left_out, result
from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.checks.validation.censoring_terms import tested_terms
from bayesgof.checks.validation.forecasts import Forecasts, fitted_scores, is_proportional, predicted, uncertainty_for
from bayesgof.checks.validation.panel import Panel
from bayesgof.checks.validation.result import Validation
from bayesgof.core.life_tables import life_table
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError, OptionError
from bayesgof.models.model import Model
from bayesgof.predict import extrapolation, prediction
from bayesgof.predict.new_data import Weighting, new_cohort, require_absolute_risks
from bayesgof.predict.prediction import require_one_event
from bayesgof.uncertainty.of_hazards import Uncertainty

_HEAVY_TIES = 0.1  # the share of those at risk who fail at once, at a typical event


class Request(NamedTuple):
    """The arguments of `validate`, and how to `refit` a model without a fold."""

    time: Any
    censoring: str | None
    weighting: Weighting
    folds: Any
    prob: float
    seed: int
    progressbar: bool
    refit: left_out.Refit


class Scored(NamedTuple):
    """The `forecasts` that are set against some `outcomes`, any one hazard's `uncertainty`, and how they were made."""

    outcomes: AtHorizon
    forecasts: Forecasts
    uncertainty: Uncertainty | None
    method: str
    notes: list[str]


def validated(model: Model, newdata: Any, request: Request) -> Validation:
    """On new data, or without any on the model's own rows."""
    horizon = read_horizon(request.time)
    weighting = request.weighting
    require_absolute_risks(model)
    if newdata is None:
        _require_outcomes(model.table.as_recorded)
    require_one_event(model, "a risk to validate")
    if newdata is None:
        weighting.require_none()
        scored = _on_own_rows(model, horizon, request)
    elif request.folds is not None:
        raise OptionError("folds is for validation on the fit's own rows; remove it, or newdata")
    else:
        scored = _on_new_rows(model, newdata, weighting, horizon)
    known_scores = None if scored.forecasts.apparent else fitted_scores(model, scored.outcomes)
    return measured(scored, request, known_scores)


def measured(scored: Scored, request: Request, known_scores: Array | None = None) -> Validation:
    """Scores that lie far outside the `known_scores` of the fitted rows must not decide the result."""
    censoring, prob, seed = request.censoring, request.prob, request.seed
    outcomes, forecasts = scored.outcomes, scored.forecasts
    apparent = forecasts.apparent

    if isinstance(censoring, str) and censoring == "auto":
        terms, pvalue = tested_terms(outcomes, (apparent or forecasts).score)
        followed = Censoring(outcomes, terms)
    else:
        followed, pvalue = Censoring(outcomes, censoring), None

    suits_cox = scored.uncertainty is not None and _suits_cox(followed, scored.uncertainty)
    panel = Panel(followed, forecasts, suits_cox, prob, seed)
    known_scores = (apparent or forecasts).score if known_scores is None else known_scores
    panel.require_steady_slope(outlying(outcomes.rows, forecasts.score, known_scores) & (forecasts.risk > 0))
    followed.require_follow_up()

    measures = panel.table()
    if apparent is not None:
        measures["apparent"] = Panel(followed, apparent, suits_cox, prob, seed).table()["estimate"]
    return Validation(
        table=measures,
        curve=panel.curve(),
        risk=pd.Series(forecasts.risk, index=outcomes.table.frame.index, name="risk"),
        time=outcomes.horizon,
        prob=prob,
        censoring_pvalue=pvalue,
        notes=(*scored.notes, *forecasts.notes, *result.on_censoring(followed, pvalue), *result.on_measures(panel)),
        random_seed=seed,
        _heading=f"{scored.method}: {result.counts(outcomes)}",
        _least_count=outcomes.least_count,
        _groups=panel.groups(),
        _roc=panel.discrimination.roc(),
    )


def _require_outcomes(table: SurvivalTable) -> None:
    table.require_exact_times(
        "validate, which must know who had the event by the horizon,",
        "use compare to rank fits by their predictions, or residual_bands with newdata= for another cohort",
    )


def read_horizon(time: Any) -> float:
    times = prediction.read_times(time, "time")
    if len(times) > 1:
        raise OptionError("time must be one horizon; call validate once for each")
    return float(times[0])


def _outcomes_within_reach(model: Model, table: SurvivalTable, horizon: float) -> AtHorizon:
    """The outcomes, if the model knows the hazard from their start to the horizon."""
    outcomes = AtHorizon.checked(table, horizon)
    rows = outcomes.rows
    support = model.support
    shortest = int(rows.stratum[support.horizon[rows.stratum].argmin()])
    if horizon > support.horizon[shortest]:
        others = "leave that stratum out" if len(table.strata) > 1 else "validate a parametric fit"
        raise OptionError(
            f"the fit gives no risk by time={horizon:g}, since {extrapolation.why_horizon(model, shortest)}; "
            f"choose a time up to {support.horizon[shortest]:g}, or {others}"
        )
    origin = support.origin[rows.stratum]
    n_early = outcomes.count(outcomes.case & (rows.stop < origin))
    if n_early > np.sqrt(outcomes.count(outcomes.case)) / 2:  # half the noise in their count
        entry = extrapolation.rounded_up(origin.max())
        raise NotApplicableError(
            f"the fit predicts nothing before its first entry, and so misses {n_early:,.0f} of these events; "
            f"pass as newdata those at risk at {entry}, with that time as the entry of all"
        )
    prediction.vet_start(model, table.frame, rows, outcomes.start)
    return outcomes


def _on_new_rows(model: Model, newdata: Any, weighting: Weighting, horizon: float) -> Scored:
    table, remarks = new_cohort(model, newdata, weighting)
    _require_outcomes(table)
    outcomes = _outcomes_within_reach(model, table, horizon)
    uncertainty = uncertainty_for(model, table, table.rows, horizon)
    return Scored(outcomes, Forecasts.of_hazards(predicted(uncertainty, outcomes)), uncertainty, "New data", remarks)


def _on_own_rows(model: Model, horizon: float, request: Request) -> Scored:
    """Leave subjects out by weighting a posterior's draws where that is reliable, and otherwise by refitting.

    A cluster moves a posterior too far for weights to undo. They are tried only for a model that cannot be refitted.
    """
    folds, seed, progressbar = request.folds, request.seed, request.progressbar
    is_repaired = model.record.repair is not None
    outcomes, uncertainty = _own_outcomes(model, horizon)
    remarks = result.on_own_rows(model)
    has_clusters = left_out.has_shared_clusters(model.table)
    is_weighted = not has_clusters if model.can_refit else model.table.frailties is None
    if folds is None and model.estimate.criterion == "loo" and is_weighted and not is_repaired:
        forecasts = left_out.by_importance_sampling(model, outcomes, progressbar)
        if forecasts is not None:
            return Scored(outcomes, forecasts, uncertainty, "Leave-one-out from the posterior", remarks)
        remarks.append("Weighting the draws could not leave these subjects out, so the model was refitted.")
    if not model.can_refit:
        unit = "groups" if has_clusters else "subjects"
        raise model.refusal(
            "call to repeat, so it cannot be refitted by folds"
            + (f", and weighting its draws cannot leave out its {unit}" if folds is None else ""),
            f"fit it yourself without some of the {unit}, and pass those as newdata",
        )

    if model.table.weighting == "frequency":
        outcomes, uncertainty = _own_outcomes(left_out.with_copies_apart(model), horizon)
    n_folds = min(left_out.FOLDS, outcomes.rows.n_clusters)
    if folds is not None:
        n_folds = limits.count("folds", folds, 2, limits.RESAMPLES)
    forecasts = left_out.by_refitting(uncertainty, outcomes, request.refit, n_folds, seed, progressbar)
    method = f"{n_folds}-fold cross-validation{' by whole clusters' * has_clusters}"
    method += f"{', with the repair repeated in each fold' * is_repaired}, seed {seed}"
    return Scored(outcomes, forecasts, uncertainty, method, remarks)


def _own_outcomes(model: Model, horizon: float) -> tuple[AtHorizon, Uncertainty]:
    """Those of the fitted rows, and the fit's law for them as if their groups were new."""
    table = left_out.with_whole_groups(model.table.as_recorded)
    outcomes = _outcomes_within_reach(model, table, horizon)
    return outcomes, uncertainty_for(model, table, left_out.as_if_new(table.rows), horizon)


def _suits_cox(censoring: Censoring, uncertainty: Uncertainty) -> bool:
    """Whether Cox's regression on the score is valid.

    It allows for censoring that depends on the score. Fine and Gray's has one curve of censoring, and does not.
    """
    outcomes = censoring.outcomes
    if censoring.is_modelled and (censoring.terms.go_beyond_risk or outcomes.rows.competing.any()):
        return False
    return is_proportional(uncertainty, outcomes) and not _is_heavily_tied(outcomes)


def _is_heavily_tied(outcomes: AtHorizon) -> bool:
    """Whether Cox's regression would shrink the slope."""
    rows = outcomes.rows.weighted(outcomes.copies)
    _, events, at_risk = life_table(rows)
    return bool(np.average((events - 1) / at_risk, weights=events) > _HEAVY_TIES)
