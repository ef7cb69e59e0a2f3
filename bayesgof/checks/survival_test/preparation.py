"""From a fit and the user's arguments to a study that can be simulated.

Times come in three sorts. Those that the model itself takes as grouped are simulated on its steps. Exact or finely
rounded ones are simulated and then rounded like the data. Coarsely rounded ones are first made exact by imputation.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof.checks.survival_test.causes import CENSORED, PURPOSE, censoring_cause, event_causes
from bayesgof.checks.survival_test.censoring import closing_at_splits, closing_times, grouped_censoring
from bayesgof.checks.survival_test.rounding import find_heap, impute_exits, recoded_zeros, recorded_step
from bayesgof.checks.survival_test.study import Cause, Study, exits_by_any
from bayesgof.core.rows import Array, Rows
from bayesgof.data.cohort import CARRIED_FORWARD, Cohort
from bayesgof.errors import ValidityWarning, warn
from bayesgof.inference.running import stream
from bayesgof.models.model import Model

_FINE = 0.1  # rounding matters when one step's chance of exit passes this many times 1 / sqrt(n)


class Prepared(NamedTuple):
    """A study that is ready to be tested.

    Attributes
    ----------
    study : Study
        What the simulations are drawn from. Its causes are refitted in the quick way that each simulation is.
    fitted : list of Cause
        The same causes as the user fitted them, which give the reported residuals.
    censoring_model : str
        What stands for censoring, in words.
    models_censoring : bool
        Whether the last cause is a model of censoring whose hazard is part of the residuals.
    notes : list of str
        What was assumed on the way.
    """

    study: Study
    fitted: list[Cause]
    censoring_model: str
    models_censoring: bool
    notes: list[str]


class _FollowUp(NamedTuple):
    """How follow-up ends: `ended` (rows,) marks events, and `lost` (rows,) censorings before `closing` (subjects,)."""

    rows: Rows
    ended: Array
    lost: Array
    closing: Array
    notes: list[str]

    @property
    def exits(self) -> Array:
        """Mark the rows that end in an event or a loss, (rows,)."""
        return self.ended | self.lost


def prepare(model: Model, *, censoring: Any, closing: Any, competing: Any, rounding: Any, seed: int) -> Prepared:
    """The study behind a model. The arguments are those of `martingale_survival_test`."""
    model.require_event_times(PURPOSE)
    cohort = Cohort.of(model.table, PURPOSE)
    # A model of grouped times is tested on its own steps, unless an option calls for continuous hazards.
    if (
        model.traits.step_times is not None
        and not competing
        and rounding == "auto"
        and censoring in ("auto", "censored")
    ):
        return _prepare_grouped(model, cohort, closing, seed)

    causes = event_causes(model, cohort, competing)
    follow_up = _follow_up(model, cohort, causes, closing)
    step = _rounding_step(rounding, follow_up)
    _warn_of_heaped_events(follow_up, step)

    lost_rows = follow_up.rows.observed(event=follow_up.lost)
    loss, censoring_model = censoring_cause(model, cohort, censoring, lost_rows, step)
    if loss is not None:
        causes.append(loss)
    notes = list(follow_up.notes)
    if any(cause.refit is None for cause in causes):
        notes.append(
            "An outside posterior cannot be refitted, so the p-value is simulated without refits and is conservative."
        )

    if _is_fine(step, follow_up):
        study, rounding_notes = _finely_rounded_study(cohort, causes, follow_up, step)
    else:
        study, rounding_notes = _imputed_study(cohort, causes, follow_up, step, seed)
        causes = study.causes
    return Prepared(
        study=study,
        fitted=causes,
        censoring_model=censoring_model,
        models_censoring=loss is not None and loss.counted,
        notes=notes + rounding_notes,
    )


def _prepare_grouped(model: Model, cohort: Cohort, closing: Any, seed: int) -> Prepared:
    """The study of a model whose hazard jumps at the recorded times."""
    rows = cohort.followed(model.table.rows, PURPOSE)
    uniforms = stream(seed, "rounding").random(rows.n_subjects)
    event = Cause(rows=rows, hazard=model.point, refit=model.refitter(), uniforms=uniforms)
    follow_up = _follow_up(model, cohort, [event], closing)
    losses = grouped_censoring(model, rows, follow_up.lost)
    return Prepared(
        study=Study(cohort=cohort, causes=[event.refitted(rows), *losses], closing=follow_up.closing),
        fitted=[event, *losses],
        censoring_model=CENSORED,
        models_censoring=False,
        notes=[*follow_up.notes, "Times are grouped, so each event's residual is drawn from within its step."],
    )


def _follow_up(model: Model, cohort: Cohort, events: list[Cause], closing: Any) -> _FollowUp:
    """Find the closing times, and tell the subjects who were lost from those who reached them."""
    rows = events[0].rows
    ended = exits_by_any(events)
    by_design, notes = closing_times(model, cohort, closing, rows.stop[cohort.last], ~ended[cohort.last])
    closes_at = np.minimum(by_design, closing_at_splits(model, rows.take(cohort.last)))
    lost = cohort.last & ~ended & (rows.stop < closes_at[rows.subject])
    if not cohort.last.all():
        notes.append(CARRIED_FORWARD)
    if model.traits.free_baseline and not model.table.names and not rows.offset.any():
        notes.append("A free baseline with no terms follows any data, so this test can find next to nothing in it.")
    return _FollowUp(rows=rows, ended=ended, lost=lost, closing=closes_at, notes=notes)


def _rounding_step(rounding: Any, follow_up: _FollowUp) -> float:
    """The step to which times were recorded, given the user's argument; zero if they are exact."""
    if rounding is None:
        return 0.0
    if isinstance(rounding, str):
        limits.choice("rounding", rounding, ("auto",))
        return recorded_step(follow_up.rows, follow_up.exits)
    return limits.positive("rounding", rounding)


def _warn_of_heaped_events(follow_up: _FollowUp, step: float) -> None:
    rows = follow_up.rows
    heap = find_heap(rows.stop[follow_up.ended], step, rows.n_subjects)
    if heap is not None:
        warn(
            f"events heap at {heap:.6g} more than rounding explains, which alone can fail this test; "
            "give martingale_survival_test the step in rounding=",
            ValidityWarning,
        )


def _is_fine(step: float, follow_up: _FollowUp) -> bool:
    """Whether rounding moves the residuals by much less than the noise of their distribution function."""
    rows = follow_up.rows
    exposure = rows.outcome.length.sum()
    chance_per_step = step * follow_up.exits.sum() / exposure
    return bool(chance_per_step * np.sqrt(rows.n_subjects) <= _FINE)


def _finely_rounded_study(
    cohort: Cohort, causes: list[Cause], follow_up: _FollowUp, step: float
) -> tuple[Study, list[str]]:
    """A study whose simulated times are rounded to the data's grid, if they have one, and notes."""
    rows = follow_up.rows
    on_grid = np.where(recoded_zeros(rows, follow_up.exits, step), rows.start, rows.stop)
    origin = float(on_grid[follow_up.ended].min())
    refitted = [cause.refitted(cause.rows) for cause in causes]
    study = Study(cohort=cohort, causes=refitted, closing=follow_up.closing, step=step, origin=origin)
    notes = []
    if step > 0:
        notes.append(f"Simulated times are rounded to steps of {step:.6g}, like the data.")
    return study, notes


def _imputed_study(
    cohort: Cohort, causes: list[Cause], follow_up: _FollowUp, step: float, seed: int
) -> tuple[Study, list[str]]:
    """A study whose coarse times are replaced by exact ones drawn within their steps, and notes."""
    imputed, direction = impute_exits(causes, step, follow_up.closing, stream(seed, "rounding"))
    notes = [
        f"Times are coarse, taken as rounded {direction} in steps of {step:.6g}; "
        "exits were drawn within their steps and the model refitted."
    ]
    n_zeros = recoded_zeros(follow_up.rows, follow_up.exits, step).sum()
    if n_zeros and direction != "up":
        notes.append(f"Exits less than a step after entry ({n_zeros:,} here) were read as rounded to their entry.")
    return Study(cohort=cohort, causes=imputed, closing=follow_up.closing), notes
