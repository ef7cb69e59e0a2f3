"""Subjects whom a fit has not seen, with their outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.columns import as_frame, levels_of, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.models.model import Model
from bayesgof.models.spec import Spec
from bayesgof.predict.extrapolation import vet_covariates


@dataclass(frozen=True, eq=False)
class Weighting:
    """The arguments that say how much each row of new data stands for."""

    weights: Any = None
    counts: Any = None
    robust: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.robust, bool | np.bool_):
            raise OptionError(f"robust must be True or False, not {self.robust!r}")

    def require_none(self) -> None:
        """Refuse them where there are no new data."""
        if self.weights is not None or self.counts is not None or self.robust:
            given = "weights are" if self.weights is not None else "robust is" if self.robust else "counts are"
            raise OptionError(f"{given} for newdata; the fit's own rows keep the weights or counts that it has")


def new_cohort(model: Model, newdata: Any, weighting: Weighting) -> tuple[SurvivalTable, list[str]]:
    """Their table in the model's design, and notes on how it was read.

    The fit's columns of subjects, groups, weights and counts are used if the new data have them.
    """
    require_absolute_risks(model)
    frame = as_frame(newdata, "newdata")
    spec = model.spec
    weighting, notes = _as_in_the_fit(weighting, spec, frame)

    subject = spec.subject_column if spec.subject_column in frame else None
    causes = spec.to_repeat(model.table).causes
    if causes is not None:
        _require_known_causes(model.table, frame)
    table = model.table.for_new_data(
        frame,
        weights=weighting.weights,
        counts=weighting.counts,
        robust=weighting.robust or (spec.robust and not model.table.parsed.frailty),
        subject=subject,
        causes=causes,
    )
    if table.unjoined and spec.subject is not None:
        raise NotApplicableError(
            "rows of newdata seem to continue one another; fit with subject= as a column's name, and give it here too"
        )
    vet_covariates(model, table.frame)
    return table, notes + _notes_on_groups(model.table, table)


def _as_in_the_fit(given: Weighting, spec: Spec, frame: pd.DataFrame) -> tuple[Weighting, list[str]]:
    """If none is given, the fit's own column of weights or counts, which means here what it meant there."""
    if given.weights is not None or given.counts is not None:
        return given, []
    if isinstance(spec.weights, str) and spec.weights in frame:
        return Weighting(weights=spec.weights, robust=True), []
    if isinstance(spec.counts, str) and spec.counts in frame:
        return Weighting(counts=spec.counts, robust=given.robust), []
    lacking = [name for name in ("weights", "counts") if getattr(spec, name) is not None]
    note = "The fit has {0}, but the new rows count equally; pass {0}= if they should not."
    return given, [note.format(name) for name in lacking]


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
    notes = []
    for name in fitted.parsed.grouping_columns:
        has_new_groups = new.rows.frailty is None or (new.rows.frailty < 0).any()
        if new.rows.frailty is not None and has_new_groups:
            notes.append(f"Where {name} is new, predictions are the average over frailties.")
        if has_new_groups and (name not in new.frame or new.frame[name].nunique() == 1):
            notes.append(f"newdata has no groups by {name}, so its subjects are taken for independent.")
    return notes
