"""From the user's arguments to the causes of exit and the closing times of a study."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.survival_test.censoring import default_censoring, first_entries
from bayesgof.checks.survival_test.rounding import heaped
from bayesgof.checks.survival_test.study import Cause
from bayesgof.core.piecewise import common_splits
from bayesgof.core.rows import Array, Rows
from bayesgof.core.spans import search_strata
from bayesgof.data.columns import name_rows
from bayesgof.data.expressions import expression_for
from bayesgof.errors import BayesgofError, DataError, NotApplicableError, OptionError
from bayesgof.models.base import Model
from bayesgof.models.cohort import Cohort
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.parametric import estimate, plan_for
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.risk_sets import RiskSetModel

PURPOSE = "the martingale survival test"
CENSORED = "none: censored residuals are treated as censored"
_WIDEST_SCORES = 25.0


def cause_of(model: Model, main: Model, cohort: Cohort, role: str) -> Cause:
    ours, theirs = main.table.rows, model.table.rows
    same = len(ours) == len(theirs) and all(
        np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in ("start", "stop", "subject", "weight")
    )
    if not same:
        raise NotApplicableError(f"the {role} was fitted to other rows, times or weights than the fit under test")
    if model is not main and (ours.event & theirs.event).any():
        raise NotApplicableError(f"the {role} counts some of the same events as the fit under test")
    model.require_event_times(PURPOSE)
    model.require_finite()
    rows, refit = cohort.followed(theirs, PURPOSE), model.continuous_refitter()
    if model.step_times is not None and refit is not None:
        return Cause(rows, refit(rows), refit)
    return Cause(rows, model.point, refit)


def event_causes(model: Model, cohort: Cohort, competing: Fit | Sequence[Fit]) -> list[Cause]:
    others = [competing] if isinstance(competing, Fit) else list(competing)
    causes = [cause_of(model, model, cohort, "fit")]
    for other in map(model_of, others):
        causes.append(cause_of(other, model, cohort, "competing fit"))
    if (np.sum([cause.rows.event for cause in causes], axis=0) > 1).any():
        raise NotApplicableError("two of the fits count the same events; each exit must have one cause")
    return causes


def closing_times(model: Model, cohort: Cohort, closing: Any, exits: Array, censored: Array) -> tuple[Array, list[str]]:
    """Each subject's closing time, infinite if there is none."""
    table, never = model.table, np.full(len(exits), np.inf)
    if closing is None:
        return never, []
    if isinstance(closing, str) and closing == "auto":
        return _common_closing(cohort.rows(table.rows), exits, censored)
    if isinstance(closing, pd.Series):
        closing = closing if closing.index.equals(table.frame.index) else closing.reindex(table.frame.index)
    values = (
        expression_for(closing, table.frame).numbers(table.frame) if isinstance(closing, str) else np.asarray(closing)
    )
    if values.dtype.kind not in "iuf" or values.shape not in ((), (len(table.frame),)) or np.isnan(values).any():
        raise OptionError(
            f"closing must be 'auto', None, a time, a column, or {len(table.frame):,} times with none missing"
        )
    values = np.broadcast_to(values.astype(float), len(table.frame))
    if (early := values < table.rows.stop * (1 - 1e-9)).any():
        raise DataError(
            f"closing is before the exit in {name_rows(table.frame.index, early, 'row')}; "
            "give it on the formula's time scale"
        )
    times = values[cohort.order][cohort.last]
    times = np.where(times <= exits * (1 + 1e-9), exits, times)
    return times, [f"The closing times censor {(censored & (times == exits)).sum():,} residuals."]


def changing_splits(model: Model) -> tuple[Array, Array]:
    """The strata and times past which a row cannot be carried: where all rows end, and other terms take over."""
    rows = model.table.rows
    strata, times = common_splits(rows)
    if model.table.subjects is None:
        return strata, times
    changes = np.zeros(len(times), dtype=bool)
    for k, (stratum, time) in enumerate(zip(strata, times, strict=True)):
        ending, starting = (rows.x[(rows.stratum == stratum) & (ends == time)] for ends in (rows.stop, rows.start))
        changes[k] = (ending.any(axis=0) != starting.any(axis=0)).any()
    return strata[changes], times[changes]


def closing_at_splits(model: Model, last_rows: Rows) -> Array:
    """For each subject's last row, the next of the `changing_splits`; infinite if there is none."""
    strata, times = changing_splits(model)
    if not len(times):
        return np.full(len(last_rows), np.inf)
    if isinstance(model, RiskSetModel) and np.ptp(model.risk_score()) > _WIDEST_SCORES:
        raise NotApplicableError(
            "risks differ so much between periods that simulated times would be lost to rounding; "
            "centre the term, as in center(x):period"
        )
    edges = np.searchsorted(strata, np.arange(len(model.table.strata) + 1))
    k = search_strata(times, edges, last_rows.stratum, last_rows.stop, inclusive=False)
    return np.where(k < edges[last_rows.stratum + 1], np.append(times, np.inf)[k], np.inf)


def _common_closing(rows: Rows, exits: Array, censored: Array) -> tuple[Array, list[str]]:
    """A date, or a length of follow-up, that nobody passes and at which several are censored."""
    closes, notes = np.full(len(exits), np.inf), []
    if (count := int((censored & (exits == exits.max())).sum())) >= 2:
        closes[:] = exits.max()
        notes.append(f"A common closing date at {exits.max():.6g} censors {count:,} residuals.")
    entry = np.empty(len(exits))
    entry[rows.subject] = first_entries(rows)
    longest = (exits - entry).max()
    full = exits - entry >= longest * (1 - 1e-9)
    if len(np.unique(entry[censored & full])) >= 2:
        closes = np.minimum(closes, np.where(full, exits, (entry + longest) * (1 + 1e-12)))
        notes.append(f"A common length of follow-up, {longest:.6g}, censors {(censored & full).sum():,} residuals.")
    return closes, notes


def require_known(censoring: Any) -> None:
    if not isinstance(censoring, Fit):
        limits.choice("censoring", censoring, ("auto", "censored", *FAMILIES))


def censoring_cause(model: Model, cohort: Cohort, censoring: Any, rows: Rows, step: float) -> tuple[Cause | None, str]:
    """The model of the exits that `rows.event` marks, and its description."""
    if not rows.event.any():
        return None, "none needed"
    if isinstance(censoring, Fit):
        other = model_of(censoring)
        cause = cause_of(other, model, cohort, "censoring fit")
        if (rows.event & ~cause.rows.event).any():
            raise NotApplicableError(
                "the censoring fit must count every censored exit as its event, as in Surv(time, event == 0)"
            )
        return cause._replace(rows=replace(cause.rows, event=rows.event)), f"your fit, {other.table.formula}"
    terms = "on the fit's terms" if model.table.names else "with no terms"
    if censoring in FAMILIES:
        table = replace(
            model.table,
            rows=replace(rows, offset=np.zeros(len(rows))),
            frame=model.table.frame.take(cohort.order),
            weighting="none",
        )
        try:
            other = estimate(plan_for(table, censoring))
            return Cause(table.rows, other.point, other.refitter()), f"{censoring} model {terms}"
        except BayesgofError as error:  # its remedy would be for the fit under test, which is not at fault
            raise type(error)(
                f"the {censoring} model of censoring cannot be fitted: {str(error).split(';')[0]}; "
                "use censoring='auto', or pass a fit of your own"
            ) from None
    (cause, clock), times = default_censoring(model, rows), rows.stop[rows.event]
    if censoring == "censored":
        return cause._replace(counted=False), CENSORED
    if (heap := heaped(times, times, step, rows.n_subjects)) is not None:
        return cause._replace(
            counted=False
        ), f"none: censorings heap at {heap:.6g}, so their residuals are treated as censored"
    return cause, f"piecewise Cox model {terms}{clock}"
