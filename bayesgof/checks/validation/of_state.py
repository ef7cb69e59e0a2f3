"""`validate` for a multi-state fit: the risk of having entered one state by the horizon, forecast at the start."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.checks.validation import Request, Scored, left_out, measured, read_horizon
from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.checks.validation.forecasts import Forecasts
from bayesgof.checks.validation.result import Validation
from bayesgof.core.aalen_johansen import STAYS
from bayesgof.core.rows import Array
from bayesgof.data.columns import as_frame, some
from bayesgof.data.histories import Histories, read_histories
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, OptionError, unwarned
from bayesgof.models.multistate.clocks import with_typical_entry
from bayesgof.models.multistate.model import MultiStateModel
from bayesgof.predict.states.course import Course
from bayesgof.predict.states.of_cohort import baseline_subjects

_STEPS = {True: 200, False: 50}  # of the grid, for a Markov model and for another


def validated_state(model: MultiStateModel, state: Any, newdata: Any, request: Request) -> Validation:
    """On new subjects, or by folds on the model's own."""
    if state is None:
        entered = [model.histories.states[code] for code in np.unique([move[1] for move in model.transitions])]
        raise OptionError(f"name the state whose risk is to be validated, with state= as one of {some(entered, 12)}")
    code = model.histories.code_of(state)
    horizon = read_horizon(request.time)
    if newdata is None:
        request.weighting.require_none()
    elif request.folds is not None:
        raise OptionError("folds is for validation on the fit's own rows; remove it, or newdata")

    histories = model.histories if newdata is None else _new_histories(model, newdata, request)
    places = baseline_subjects(replace(model, histories=histories))
    outcomes = AtHorizon.checked(_first_entries(model, histories, places, code), horizon)

    def forecasts(fitted: MultiStateModel) -> Forecasts:
        course = Course(fitted, np.array([horizon]), outcomes.start, ends_at=code)
        found = course.at_point(
            course.vetted(outcomes.table.frame), histories.origin[places], course.grid(_STEPS[course.is_markov])
        )
        with unwarned():
            if fitted is model and course.unknown(found.overdue[0].mean(axis=0)).any():
                raise OptionError(
                    f"the fit gives no risk by time={horizon:g}, which is past its follow-up; choose an earlier one"
                )
        return Forecasts.of_hazards(-np.log1p(-np.minimum(found.chances[0, :, 0, code], 1 - 1e-15)))

    notes = [f"The risk is that of having entered {histories.states[code]}, from each subject's first row."]
    if newdata is not None:
        return measured(Scored(outcomes, forecasts(model), None, "New data", notes), request)
    if histories.table.weighting == "frequency":
        raise NotApplicableError("folds cannot part the subjects of a counted row; repeat the rows, or give newdata")

    def leaving_out(held: Array) -> Forecasts:
        is_left_out = np.isin(histories.rows.subject, histories.rows.subject[places[held]])
        with unwarned():
            return forecasts(model.with_models(model.without(is_left_out, request.refit)))

    n_folds = min(left_out.FOLDS, outcomes.rows.n_clusters)
    if request.folds is not None:
        n_folds = limits.count("folds", request.folds, 2, limits.RESAMPLES)
    by_folds = left_out.by_folds(forecasts(model), outcomes, leaving_out, n_folds, request.seed, request.progressbar)
    is_repaired = any(own.record.repair is not None for own in model.models.values())
    method = (
        f"{n_folds}-fold cross-validation{', with the repair repeated in each fold' * is_repaired}, seed {request.seed}"
    )
    return measured(Scored(outcomes, by_folds, None, method, notes), request)


def _new_histories(model: MultiStateModel, newdata: Any, request: Request) -> Histories:
    """With the fit's codes for the states. Its columns of clusters, weights and counts are used if they are there."""
    frame = as_frame(newdata, "newdata")
    given, formula = request.weighting, model.histories.table.parsed
    reading = model.reading | {name: None for name in ("weights", "counts") if model.reading[name] not in frame.columns}
    if given.weights is not None or given.counts is not None:
        reading |= vars(given)
    formula = formula.clustered_by(formula.cluster if formula.cluster in frame.columns else None)
    new = read_histories(formula, frame, is_subset=True, **reading)

    known = list(map(str, model.histories.states))
    if unseen := [state for state in new.states if str(state) not in known]:
        raise DataError(f"newdata has the state {some(list(map(repr, unseen)))}, which the fit never saw")
    codes = np.array([*(known.index(str(state)) for state in new.states), STAYS])
    return Histories(new.table, model.histories.states, codes[new.origin], codes[new.target])


def _first_entries(model: MultiStateModel, histories: Histories, places: Array, state: int) -> SurvivalTable:
    """A row for each subject, whose event is to enter a state. To enter one that does not lead there competes."""
    if (histories.origin[places] == state).any():
        raise NotApplicableError(
            f"subjects start in {histories.states[state]}, so it has no risk; choose another state"
        )
    leads_there = {state}
    for _ in histories.states:
        leads_there |= {origin for origin, target in model.transitions if target in leads_there}

    rows, target = histories.rows, histories.target
    is_decided = (target == state) | ((target != STAYS) & ~np.isin(target, list(leads_there)))
    order = np.lexsort((np.where(is_decided, rows.stop, -rows.stop), ~is_decided, rows.subject))
    last = order[np.diff(rows.subject[order], prepend=-1) > 0][rows.subject[places]]
    is_case = target[last] == state
    first = rows.take(places).observed(stop=rows.stop[last], event=is_case, competing=is_decided[last] & ~is_case)

    # The terms of a transition from the first state are those that censoring may depend on.
    frame = histories.table.frame.iloc[places]
    from_start = [own for move, own in model.models.items() if move[0] == histories.origin[places[0]]]
    widest = max(from_start or model.models.values(), key=lambda own: len(own.table.names))
    design = widest.table.new_rows(with_typical_entry(frame, widest))
    has_clusters = histories.table.clusters is not None
    clustering = np.unique(first.cluster, return_inverse=True)[1] if has_clusters else None
    place = np.arange(len(places))
    first = replace(first, x=design.x, stratum=design.stratum, subject=place, position=place, clustering=clustering)
    return replace(
        widest.table,
        frame=frame,
        rows=first,
        subjects=frame.index,
        clusters=histories.table.clusters,
        weighting=histories.table.weighting,
        outcome_columns=histories.table.outcome_columns,
        n_dropped=0,
        _design=widest.table.design,
    )
