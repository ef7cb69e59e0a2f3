"""Subjects whom a fit has not seen, with their outcomes."""

from typing import Any

import pandas as pd

from bayesgof.data.columns import as_frame, levels_of, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.models.protocol import Model


def new_cohort(model: Model, newdata: Any, weights: Any) -> tuple[SurvivalTable, list[str]]:
    """Their table in the model's design, and notes on how it was read.

    The fit's columns of subjects, groups and weights are used if the new data have them.
    """
    require_absolute_risks(model)
    frame = as_frame(newdata, "newdata")
    spec = model.spec
    notes = []
    if weights is None and isinstance(spec.weights, str) and spec.weights in frame:
        weights = spec.weights
    elif weights is None and spec.weights is not None:
        notes.append("The fit has weights, but the new rows count equally; pass weights= if they should not.")

    subject = spec.subject_column if spec.subject_column in frame else None
    causes = spec.to_repeat(model.table).causes
    if causes is not None:
        _require_known_causes(model.table, frame)
    table = model.table.for_new_data(frame, weights=weights, subject=subject, robust=spec.robust, causes=causes)
    if table.unjoined and spec.subject is not None:
        raise NotApplicableError(
            "rows of newdata seem to continue one another; fit with subject= as a column's name, and give it here too"
        )
    return table, notes + _notes_on_groups(model.table, table)


def require_absolute_risks(model: Model) -> None:
    """Refuse a model that says little of any one subject's risk."""
    if model.traits.small_strata:
        raise NotApplicableError(
            "this fit's strata are too small to validate its risks, since each baseline rests on a few events; "
            "use check, or fit cluster() in place of strata()"
        )


def _require_known_causes(fitted: SurvivalTable, frame: pd.DataFrame) -> None:
    """Any other code would pass for a competing event."""
    response = fitted.parsed.response
    status = fitted.parsed.arguments[-1]
    recorded = frame.dropna(subset=[name for name in response.columns(status) if name in frame])
    known, present = (levels_of(response.values(rows, status))[1] for rows in (fitted.frame, recorded))
    if unseen := [code for code in present if code not in known]:
        raise DataError(
            f"{response.source(status)} in newdata holds {some(list(map(repr, unseen)))}, which the fit never saw; "
            f"recode it as one of {some(list(map(repr, known)), 8)}, or as missing"
        )


def _notes_on_groups(fitted: SurvivalTable, new: SurvivalTable) -> list[str]:
    notes = [f"In newdata, {new.few_clusters}."] if new.few_clusters else []
    for name in fitted.parsed.grouping_columns:
        has_new_groups = new.rows.frailty is None or (new.rows.frailty < 0).any()
        if new.rows.frailty is not None and has_new_groups:
            notes.append(f"Where {name} is new, predictions are the average over frailties.")
        if has_new_groups and (name not in new.frame or new.frame[name].nunique() == 1):
            notes.append(f"newdata has no groups by {name}, so its subjects are taken for independent.")
    return notes
