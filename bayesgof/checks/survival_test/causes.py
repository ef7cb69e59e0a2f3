"""From the user's fits and arguments to the causes of exit of a study."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.checks.survival_test.censoring import default_censoring
from bayesgof.checks.survival_test.rounding import find_heap
from bayesgof.checks.survival_test.study import Cause
from bayesgof.core.rows import Rows
from bayesgof.data.cohort import Cohort
from bayesgof.errors import BayesgofError, FitError, NotApplicableError
from bayesgof.fits.fit import Fit, model_of
from bayesgof.fits.parametric import family_names, maximum_in_family
from bayesgof.models.model import Model

PURPOSE = "the martingale survival test"
CENSORED = "none: censored residuals are treated as censored"
NONE_NEEDED = "none needed"
_FIXED_BY_TERMS = "none: the terms all but fix the censoring times, so their residuals are treated as censored"
_TIGHT_PRIOR_SD = 0.1


def require_known(censoring: Any) -> None:
    """Refuse a `censoring` argument that is neither a fit nor one of the known names."""
    if not isinstance(censoring, Fit):
        limits.choice("censoring", censoring, ("auto", "censored", *family_names()))


def event_causes(model: Model, cohort: Cohort, competing: Fit | Sequence[Fit]) -> list[Cause]:
    """The cause that is under test, followed by one for each competing fit."""
    competing_fits = [competing] if isinstance(competing, Fit) else list(competing)
    causes = [_cause_of(model, model, cohort, "fit")]
    for fit in competing_fits:
        causes.append(_cause_of(model_of(fit), model, cohort, "competing fit"))
    causes_per_row = np.sum([cause.rows.event for cause in causes], axis=0)
    if (causes_per_row > 1).any():
        raise NotApplicableError("two of the fits count the same events; each exit must have one cause")
    return causes


def censoring_cause(model: Model, cohort: Cohort, censoring: Any, rows: Rows, step: float) -> tuple[Cause | None, str]:
    """The model of the censorings that `rows.event` marks, if there are any, and its description.

    `censoring` is the user's argument, and `step` is the step to which times were recorded.
    """
    if not rows.event.any():
        return None, NONE_NEEDED
    if isinstance(censoring, Fit):
        censoring_model = model_of(censoring)
        return _censoring_by_fit(censoring_model, model, cohort, rows), f"your fit, {censoring_model.table.formula}"

    terms = "on the fit's terms" if model.table.names else "with no terms"
    if censoring in family_names():
        return _censoring_by_family(censoring, model, cohort, rows), f"{censoring} model {terms}"

    try:
        cause, clock = default_censoring(model, rows)
    except FitError:
        # As when the date of entry is a term, and all are followed to one date. A tamer model serves to simulate.
        cause, _ = default_censoring(model, rows, prior_sd=_TIGHT_PRIOR_SD)
        return cause.uncounted(), CENSORED if censoring == "censored" else _FIXED_BY_TERMS
    if censoring == "censored":
        return cause.uncounted(), CENSORED
    heap = find_heap(rows.stop[rows.event], step, rows.n_subjects)
    if heap is not None:
        return cause.uncounted(), f"none: censorings heap at {heap:.6g}, so their residuals are treated as censored"
    return cause, f"piecewise Cox model {terms}{clock}"


def _censoring_by_fit(censoring_model: Model, tested: Model, cohort: Cohort, rows: Rows) -> Cause:
    """The user's own model of the censorings that `rows.event` marks."""
    cause = _cause_of(censoring_model, tested, cohort, "censoring fit")
    if (rows.event & ~cause.rows.event).any():
        raise NotApplicableError(
            "the censoring fit must count every censored exit as its event, as in Surv(time, event == 0)"
        )
    return cause._replace(rows=cause.rows.observed(event=rows.event))


def _censoring_by_family(family: str, tested: Model, cohort: Cohort, rows: Rows) -> Cause:
    """A parametric model, on the tested model's terms, of the censorings that `rows.event` marks."""
    table = replace(
        tested.table,
        rows=replace(rows, offset=np.zeros(len(rows))),
        frame=tested.table.frame.take(cohort.order),
        weighting="none",
    )
    try:
        fitted = maximum_in_family(family, table)
        return Cause(rows=table.rows, hazard=fitted.point, refit=fitted.refitter())
    except BayesgofError as error:
        # The remedy after the semicolon would be for the fit under test, which is not at fault.
        reason = str(error).split(";")[0]
        raise type(error)(
            f"the {family} model of censoring cannot be fitted: {reason}; "
            "use censoring='auto', or pass a fit of your own"
        ) from None


def _cause_of(model: Model, tested: Model, cohort: Cohort, role: str) -> Cause:
    """`model` as a cause of exit in the study of the `tested` model. `role` is its name in error messages."""
    tested_rows = tested.table.rows
    own_rows = model.table.rows
    if not _same_follow_up(tested_rows, own_rows):
        raise NotApplicableError(f"the {role} was fitted to other rows, times or weights than the fit under test")
    if model is not tested and (tested_rows.event & own_rows.event).any():
        raise NotApplicableError(f"the {role} counts some of the same events as the fit under test")
    model.require_event_times(PURPOSE)
    model.require_finite()

    rows = cohort.followed(own_rows, PURPOSE)
    refit = model.refitter(continuous=True)
    if model.traits.step_times is not None and refit is not None:
        # A hazard of grouped times jumps, so a continuous one is fitted in its place.
        return Cause(rows=rows, hazard=refit(rows), refit=refit)
    return Cause(rows=rows, hazard=model.point, refit=refit)


def _same_follow_up(rows: Rows, other: Rows) -> bool:
    names = ("start", "stop", "subject", "weight")
    return all(np.array_equal(getattr(rows, name), getattr(other, name)) for name in names)
