"""The one validated survival table that every model shares."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array, Rows
from bayesgof.data import pitfalls
from bayesgof.data.columns import as_frame, as_values, column_of, missing_in, name_rows, some
from bayesgof.data.design import Design, require_full_rank
from bayesgof.data.follow_up import FollowUp
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.response import read_causes, read_events, read_times
from bayesgof.errors import DataError, DroppedRowsWarning, FormulaError, ValidityWarning, warn


@dataclass(frozen=True, eq=False)
class SurvivalTable:
    """The rows in use, in the user's order, with the labels that results need.

    `frame` keeps all the user's columns, so checks can group by ones outside the model. `terms` maps each term
    to its design columns and `sources` to the data columns it reads. `weighting` is "none", "frequency" or
    "sampling". `subjects` is None when each row is its own subject. `periods` are the formula's factors that are
    functions of time alone, whose own effects a free baseline holds.
    """

    formula: str
    frame: pd.DataFrame
    rows: Rows
    names: list[str]
    terms: dict[str, list[int]]
    sources: dict[str, list[str]]
    strata: list[str]
    outcome_columns: list[str]
    weighting: str
    n_dropped: int
    subjects: pd.Index | None
    periods: list[str] = field(default_factory=list)
    _design: Design | None = field(default=None, repr=False)

    @property
    def subject_index(self) -> pd.Index:
        return self.frame.index if self.subjects is None else self.subjects

    @cached_property
    def copies(self) -> Array:
        """How many identical subjects each subject stands for: its weight, if weights are frequencies."""
        copies = np.ones(self.rows.n_subjects)
        if self.weighting == "frequency":
            copies[self.rows.subject] = self.rows.weight
        return copies

    @cached_property
    def recurrent(self) -> bool:
        return bool(self.rows.by_subject(self.rows.event).max() > 1)

    @cached_property
    def unjoined(self) -> str | None:
        """If rows seem to continue one another though no `subject` joins them, the advice to give."""
        if self.subjects is not None:
            return None
        rows = self.rows
        follow_up = FollowUp(rows.start, rows.stop, rows.event, rows.has_entry)
        return pitfalls.unjoined_rows(self.frame, follow_up, SurvivalFormula(self.formula).columns)

    @property
    def tempering(self) -> float:
        """The power for a likelihood with sampling weights: it then counts as Kish's effective sample size."""
        weight = self.rows.weight
        return float(weight.sum() / (weight @ weight)) if self.weighting == "sampling" else 1.0

    @property
    def robust(self) -> bool:
        """Whether model-based variances would be wrong or fragile, so that sandwich ones are used."""
        return self.weighting == "sampling" or self.recurrent

    @cached_property
    def design(self) -> Design:
        """A saved fit learns its design again from its own frame, when new data first need it."""
        if self._design is not None:
            return self._design
        design = Design(SurvivalFormula(self.formula), self.periods)
        x = design.matrix(self.frame)
        design.offset(self.frame)
        design.strata(self.frame)
        scale = np.abs(self.rows.x).max(axis=0)
        if x.shape != self.rows.x.shape or (np.abs(x - self.rows.x) > 1e-8 * scale).any():
            raise FormulaError(f"{self.formula!r} no longer gives the saved design; fit the model again")
        return design

    def require_intercept(self) -> None:
        if not self.design.formula.has_intercept:
            raise FormulaError(f"this model needs its intercept; remove the - 1 or + 0 from {self.formula!r}")

    def new_rows(self, frame: pd.DataFrame) -> Rows:
        """Rows that carry the covariates of new data, with no follow-up."""
        design = self.design
        for name, where in missing_in(frame, design.formula.covariate_columns).items():
            raise DataError(f"{name} has {name_rows(frame.index, where, 'missing value')} in the new data")
        codes, labels = design.strata(frame)
        known = {label: code for code, label in enumerate(self.strata)}
        if unseen := [label for label in labels if label not in known]:
            raise DataError(f"the fit has no baseline for {some(unseen)}; its strata are {some(self.strata, 8)}")
        stratum = np.array([known[label] for label in labels])[codes]
        return blank_rows(design.matrix(frame), design.offset(frame), stratum)


def blank_rows(x: Array, offset: Array, stratum: Array) -> Rows:
    """One subject for each row of covariates, with no follow-up."""
    zero, no, own = np.zeros(len(x)), np.zeros(len(x), dtype=bool), np.arange(len(x))
    return Rows(zero, zero, no, no, x, offset, zero + 1, stratum, own, own, has_entry=False)


def build_table(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    subject: Any = None,
    causes: tuple[Any, Any] | None = None,
    free_strata: bool = True,
) -> SurvivalTable:
    """Validate `data` against `formula`.

    `causes` is the cause of interest and the code for censoring. With `free_strata`, each stratum has a baseline of
    its own, which absorbs any term that is constant within strata.
    """
    parsed, given = SurvivalFormula(formula), as_frame(data)
    extras = {
        name: _per_row(name, value, given)
        for name, value in (("weights", weights), ("subject", subject))
        if value is not None
    }
    missing = missing_in(given, parsed.columns) | missing_in(pd.DataFrame(extras), list(extras))
    kept = np.flatnonzero(~np.any([np.zeros(len(given), dtype=bool), *missing.values()], axis=0))
    if len(kept) < len(given):
        counts = ", ".join(f"{name}: {where.sum():,}" for name, where in missing.items())
        if not len(kept):
            raise DataError(f"every row has a missing value ({counts}); leave out the emptiest columns")
        warn(
            f"dropped {len(given) - len(kept):,} of {len(given):,} rows with missing values ({counts})",
            DroppedRowsWarning,
        )
    frame = given.take(kept)

    start, stop = read_times(parsed, frame)
    has_entry = len(parsed.arguments) == 3
    if causes is None:
        event, competing = read_events(parsed, frame), np.zeros(len(frame), dtype=bool)
    else:
        event, competing = read_causes(parsed, frame, *causes)
    if len(kept) < len(given):
        pitfalls.warn_of_dropped_censoring(parsed, given, kept, int((event | competing).sum()), causes)
    if has_entry and (empty := start == stop).any():
        where = name_rows(frame.index, empty, "zero-length row")
        warn(f"dropped {where}, holding {event[empty].sum()} events: start equals stop", DroppedRowsWarning)
        kept, start, stop, event, competing = (part[~empty] for part in (kept, start, stop, event, competing))
        frame = given.take(kept)
    if not event.any():
        raise DataError(f"there are no events in {parsed.response.text}; check how the event is coded")
    if not stop.any():
        raise DataError(f"every time in {parsed.response.text} is zero, so there is no follow-up")
    follow_up = FollowUp(start, stop, event, has_entry)
    pitfalls.refuse_outcome_as_term(parsed, follow_up)
    if causes is None:
        pitfalls.warn_of_reversed_event(parsed)

    subjects, codes = None, np.arange(len(frame))
    if subject is not None:
        codes, labels = pd.factorize(extras["subject"].take(kept))
        subjects = pd.Index(labels, name=subject if isinstance(subject, str) else "subject")
        _refuse_overlap(codes, start, stop, subjects, frame.index, has_entry)
    weight, weighting = np.ones(len(frame)), "none"
    if weights is not None:
        weight, weighting = _read_weights(extras["weights"].take(kept), codes, frame.index)

    design = Design(parsed)
    x = design.matrix(frame, follow_up if free_strata else None)
    stratum, strata = design.strata(frame)
    limits.enforce("baseline strata", len(strata), limits.BASELINE_STRATA, "group them")
    require_full_rank(x, design.names, stratum * free_strata)
    rows = Rows(
        start, stop, event, competing, x, design.offset(frame), weight, stratum, codes, np.arange(len(x)), has_entry
    )
    rows.freeze()
    entry = parsed.response.columns(parsed.arguments[0]) if has_entry else []
    outcome = [name for name in parsed.response.columns() if name not in (*entry, *parsed.covariate_columns)]
    table = SurvivalTable(
        formula, frame, rows, design.names, design.terms, design.sources, strata, outcome, weighting,
        len(given) - len(frame), subjects, design.periods, design,
    )  # fmt: skip
    if table.unjoined:
        warn(
            "rows seem to continue one another, but each is taken for a subject of its own, which is wrong for "
            f"leave-one-out, simulation and repeated events; {table.unjoined}",
            ValidityWarning,
        )
    return table


def _per_row(name: str, value: Any, frame: pd.DataFrame) -> pd.Series:
    """An argument given as a column's name or as one value a row."""
    if isinstance(value, str):
        return column_of(frame, value).reset_index(drop=True)
    if np.ndim(value) != 1 or len(value) != len(frame):
        raise DataError(f"{name} must be a column's name or {len(frame):,} values, one for each row")
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise DataError(f"{name} has a different index from the data; align it, or pass a plain array")
    return pd.Series(value).reset_index(drop=True)


def _read_weights(column: pd.Series, subject: Array, index: pd.Index) -> tuple[Array, str]:
    values = np.asarray(as_values(column))
    if values.dtype.kind not in "biuf":
        raise DataError("weights must be numbers")
    weight = values.astype(float)
    if (bad := ~(np.isfinite(weight) & (weight > 0))).any():
        where = name_rows(index, bad, "zero, negative or infinite value")
        raise DataError(f"weights has {where}; weights must be positive, so remove those rows")
    one_each = np.empty(subject.max() + 1)
    one_each[subject] = weight
    # A weight that changes within a subject cannot count copies of that subject.
    counts = (weight == np.round(weight)).all() and (one_each[subject] == weight).all()
    return weight, "frequency" if counts else "sampling"


def _refuse_overlap(
    subject: Array, start: Array, stop: Array, labels: pd.Index, index: pd.Index, has_entry: bool
) -> None:
    order = np.lexsort((start, subject))
    before, after = order[:-1], order[1:]
    overlap = (subject[before] == subject[after]) & ((start[after] < stop[before]) | (not has_entry))
    if overlap.any():
        a, b = before[overlap][0], after[overlap][0]
        raise DataError(
            f"subject {labels[subject[a]]} has overlapping rows {index[a]} ({start[a]:g} to {stop[a]:g}) and "
            f"{index[b]} ({start[b]:g} to {stop[b]:g}); in Surv(start, stop, event) a subject's rows must follow "
            "one another"
        )
