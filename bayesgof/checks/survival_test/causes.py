"""From the user's arguments to the causes of exit and the closing times of a study."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.survival_test.rounding import heaped
from bayesgof.checks.survival_test.study import Cause
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import name_rows
from bayesgof.data.expressions import expression_for
from bayesgof.errors import BayesgofError, DataError, NotApplicableError, OptionError
from bayesgof.models.base import Model
from bayesgof.models.cohort import Cohort
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.marginal import QuickFit, Scaling
from bayesgof.models.parametric import estimate, plan_for
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.priors import PriorSet

PURPOSE = "the martingale survival test"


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
    return Cause(cohort.followed(theirs, PURPOSE), model.point, model.refitter())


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
        count = int((censored & (exits == exits.max())).sum())
        if count < 2:
            return never, []
        return np.full(len(exits), exits.max()), [
            f"A common closing date at {exits.max():.6g} censors {count:,} residuals."
        ]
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


def default_censoring(model: Model, rows: Rows) -> Cause:
    """A piecewise Cox model on the fit's own terms, with a prior that a handful of censorings cannot upset."""
    rows, size = replace(rows, offset=np.zeros(len(rows))), rows.x.shape[1]
    quick = QuickFit(Scaling.of(rows), len(model.table.strata), PriorSet.normal(np.zeros(size), 1.0), np.zeros(size))
    hazard = quick(rows)
    return Cause(rows, hazard, replace(quick, start=hazard.beta[0] * quick.scaling.scale))


def censoring_cause(model: Model, cohort: Cohort, censoring: Any, rows: Rows, step: float) -> tuple[Cause | None, str]:
    """The model of the exits that `rows.event` marks, and its description."""
    if not isinstance(censoring, Fit):
        limits.choice("censoring", censoring, ("auto", "censored", *FAMILIES))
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
    cause, times = default_censoring(model, rows), rows.stop[rows.event]
    if censoring == "censored":
        return cause._replace(counted=False), "none: censored residuals are treated as censored"
    if (heap := heaped(times, times, step, rows.n_subjects)) is not None:
        return cause._replace(
            counted=False
        ), f"none: censorings heap at {heap:.6g}, so their residuals are treated as censored"
    return cause, f"piecewise Cox model {terms}"
