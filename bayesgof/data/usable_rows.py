"""The rows of a data frame that can be used, with their follow-up, their weights and whose they are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array, Rows
from bayesgof.data import interval_response, pitfalls, spellings
from bayesgof.data.columns import EVENT_FROM_DATE, as_frame, as_values, column_of, counted, missing_in, name_rows
from bayesgof.data.follow_up import chained_by
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.response import read_causes, read_events, read_times
from bayesgof.data.syntax import quote
from bayesgof.errors import DataError, DroppedRowsWarning, FormulaError, NotApplicableError, OptionError, warn

Causes = tuple[Any, Any]  # the code of the cause of interest, and the code for censoring
_LARGEST_COUNT = 2.0**53


class _Labelled(NamedTuple):
    """A code from zero for each row, and the label of each code."""

    codes: Array
    labels: pd.Index | None


@dataclass(frozen=True, eq=False)
class UsableRows:
    """All that a survival table holds but its covariates. Arrays have one entry for each row of `frame`."""

    frame: pd.DataFrame
    outcome: Outcome
    weight: Array
    weighting: str
    subject: Array
    subjects: pd.Index | None
    clustering: Array | None
    clusters: pd.Index | None
    frailty: Array | None
    frailties: pd.Index | None
    n_dropped: int

    @property
    def count(self) -> Array | None:
        """How many rows alike each stands for, if they were counted."""
        return self.weight if self.weighting == "frequency" else None

    def rows(self, x: Array, offset: Array, stratum: Array) -> Rows:
        """The frozen rows that have the given covariates."""
        return Rows(
            outcome=self.outcome,
            x=x,
            offset=offset,
            weight=self.weight,
            stratum=stratum,
            subject=self.subject,
            position=np.arange(len(x)),
            clustering=self.clustering,
            frailty=self.frailty,
            count=self.count,
        ).frozen()


def read_rows(
    formula: SurvivalFormula,
    data: Any,
    *,
    weights: Any,
    counts: Any,
    subject: Any,
    robust: bool,
    causes: Causes | None,
    is_subset: bool,
) -> UsableRows:
    """Validate all but the covariates. Rows with a missing value or of zero length are dropped with a warning.

    With `is_subset`, the formula was accepted on other rows, and these may lack some of the codes that it names.
    """
    if weights is not None and counts is not None:
        raise OptionError(
            "weights and counts cannot go together; repeat the rows, as in data.loc[data.index.repeat(data['n'])], "
            "and pass weights= alone"
        )
    given = as_frame(data)
    arguments = {"weights": weights, "counts": counts, "subject": subject}
    extras = {name: _per_row(name, value, given) for name, value in arguments.items() if value is not None}
    joins_rows = subject is not None and extras["subject"].duplicated().any()
    if causes is None and not (is_subset or joins_rows):
        interval_response.refuse_ends_as_entry(formula, given)
    kept = _complete_rows(formula, given, extras)
    if counts is not None:
        kept = _rows_that_count(extras["counts"], kept, given.index)
    if causes is None:
        spellings.vet_event(formula.response, formula.arguments[-1], given, kept, may_lack=is_subset)
    kept, outcome = _read_outcome(formula, given, kept, causes)
    frame = given.take(kept)

    pitfalls.refuse_outcome_as_term(formula, outcome)
    if causes is None:
        pitfalls.refuse_reversed_event(formula)
    elif not is_subset:
        pitfalls.refuse_unnamed_censoring(formula, outcome.ended, outcome.competing, censored=causes[1])

    who = _Labelled(np.arange(len(frame)), None)
    if subject is not None:
        who = _factorised(extras["subject"].take(kept), subject, "subject")
        _refuse_overlap(who, outcome, frame.index)

    groups = None
    for name in formula.grouping_columns:
        groups = _read_groups(frame, name, who)
        if subject is None and outcome.has_entry and chained_by(outcome.as_found, groups.codes):
            who = groups  # rows that continue one another within each group are one subject's
    clusters = groups if formula.cluster else None
    frailties = groups if formula.frailty else None
    if robust and frailties and weights is None:
        raise FormulaError("a frailty already allows for the dependence within groups; remove it or robust=True")
    if robust and not groups:
        clusters = _Labelled(who.codes, pd.RangeIndex(who.codes.max() + 1))

    weight = np.ones(len(frame))
    weighting = "none"
    if weights is not None:
        weight = read_weights(extras["weights"].take(kept), weights, who.codes, frame.index, robust)
        weighting = "none" if (weight == 1).all() else "sampling"
    if counts is not None:
        weight = read_counts(extras["counts"].take(kept), frame.index)
        require_one_count_a_subject(weight, who.codes, frame.index)
        weighting = "frequency"

    return UsableRows(
        frame=frame,
        outcome=outcome,
        weight=weight,
        weighting=weighting,
        subject=who.codes,
        subjects=who.labels,
        clustering=clusters.codes if clusters else None,
        clusters=clusters.labels if clusters else None,
        frailty=frailties.codes if frailties else None,
        frailties=frailties.labels if frailties else None,
        n_dropped=len(given) - len(frame),
    )


def _per_row(name: str, value: Any, frame: pd.DataFrame) -> pd.Series:
    """An argument given as a column's name or as one value a row."""
    if isinstance(value, str):
        return column_of(frame, value).reset_index(drop=True)
    if np.ndim(value) != 1 or len(value) != len(frame):
        raise DataError(f"{name} must be a column's name or {len(frame):,} values, one for each row")
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise DataError(f"{name} has a different index from the data; align it, or pass a plain array")
    return pd.Series(value).reset_index(drop=True)


def _complete_rows(formula: SurvivalFormula, given: pd.DataFrame, extras: dict[str, pd.Series]) -> Array:
    """The places of the rows that lack nothing in use."""
    optional = interval_response.optional_columns(formula)
    missing = {name: where for name, where in missing_in(given, formula.columns).items() if name not in optional}
    if extras:
        missing |= missing_in(pd.DataFrame(extras), list(extras))
    incomplete = np.zeros(len(given), dtype=bool)
    for where in missing.values():
        incomplete |= where
    if incomplete.any():
        counts = ", ".join(f"{name}: {where.sum():,}" for name, where in missing.items())
        if incomplete.all():
            emptiest = max(missing, key=lambda name: missing[name].sum())
            remedy = "leave out the emptiest columns"
            if emptiest in formula.response.columns():
                remedy = f"if a blank means that no event was seen, {EVENT_FROM_DATE}"
            raise DataError(f"every row has a missing value ({counts}); {remedy}")
        warn(f"dropped {incomplete.sum():,} of {len(given):,} rows with missing values ({counts})", DroppedRowsWarning)
    return np.flatnonzero(~incomplete)


def _rows_that_count(column: pd.Series, kept: Array, index: pd.Index) -> Array:
    """The places of the `kept` rows that stand for somebody."""
    nobody = read_counts(column.take(kept), index[kept]) == 0
    if nobody.all():
        raise DataError("every count is zero, so there is nobody to fit")
    if nobody.any():
        warn(f"dropped {name_rows(index[kept], nobody, 'row')} with a count of zero", DroppedRowsWarning)
    return kept[~nobody]


def _read_outcome(
    formula: SurvivalFormula, given: pd.DataFrame, kept: Array, causes: Causes | None
) -> tuple[Array, Outcome]:
    """The places of the `kept` rows that have some length, and their outcome."""
    frame = given if len(kept) == len(given) else given.take(kept)
    if formula.censoring != "right":
        outcome = _interval_outcome(formula, frame, causes)
    else:
        outcome = _exact_outcome(formula, frame, causes)
        if len(kept) < len(given):
            pitfalls.refuse_dropped_censoring(formula, given, kept, int((~outcome.censored).sum()), causes)

    empty = outcome.start == outcome.last_seen
    if outcome.has_entry and empty.any():
        where = name_rows(frame.index, empty, "zero-length row")
        n_events = int(outcome.ended[empty].sum())
        warn(f"dropped {where}, holding {counted(n_events, 'event')}: start equals stop", DroppedRowsWarning)
        kept, outcome = kept[~empty], outcome.take(~empty)

    if not outcome.ended.any():
        raise DataError(f"there are no events in {formula.response.text}; check how the event is coded")
    if not outcome.last_seen.any():
        raise DataError(f"every time in {formula.response.text} is zero, so there is no follow-up")
    if outcome.has_brackets and not (outcome.lower > outcome.start).any():
        raise DataError(
            f"nobody is ever seen free of the event in {formula.response.text}, so the hazard could be as high as you "
            "like; include the rows in which no event was found"
        )
    return kept, outcome


def _exact_outcome(formula: SurvivalFormula, frame: pd.DataFrame, causes: Causes | None) -> Outcome:
    start, stop = read_times(formula, frame)
    if causes is None:
        event = read_events(formula, frame)
        competing = np.zeros(len(frame), dtype=bool)
    else:
        event, competing = read_causes(formula, frame, *causes)
    return Outcome(start, stop, event, competing, has_entry=formula.entry is not None)


def _interval_outcome(formula: SurvivalFormula, frame: pd.DataFrame, causes: Causes | None) -> Outcome:
    if causes is not None:
        raise NotApplicableError(
            "Fine and Gray's weights allow for right censoring only; if all share their visits, give the visit "
            "at which each event was found, as in Surv(visit, status), with ties='grouped'"
        )
    return interval_response.read_intervals(formula, frame)


def _factorised(values: pd.Series, argument: Any, default_name: str) -> _Labelled:
    """Codes from zero in order of appearance, and their labels."""
    codes, labels = pd.factorize(values)
    return _Labelled(codes, pd.Index(labels, name=argument if isinstance(argument, str) else default_name))


def _read_groups(frame: pd.DataFrame, name: str, subjects: _Labelled) -> _Labelled:
    """The groups of `cluster(name)` or `(1 | name)`."""
    groups = _factorised(column_of(frame, name), name, name)
    if not groups.codes.any():
        raise DataError(f"{name} is the same in every row, so it makes no groups; remove it from the formula")
    split = varies_within(subjects.codes, groups.codes)
    if split.any():
        where = name_rows(frame.index, split, "row")
        raise DataError(f"{name} changes within a subject in {where}; a group must hold whole subjects")
    return groups


def _refuse_overlap(subjects: _Labelled, outcome: Outcome, index: pd.Index) -> None:
    subject, labels = subjects
    assert labels is not None
    start = outcome.start
    stop = outcome.last_seen
    order = np.lexsort((start, subject))
    earlier = order[:-1]
    later = order[1:]
    overlap = subject[earlier] == subject[later]
    if outcome.has_entry:
        overlap &= start[later] < stop[earlier]
    if overlap.any():
        a = earlier[overlap][0]
        b = later[overlap][0]
        raise DataError(
            f"subject {labels[subject[a]]} has overlapping rows {index[a]} ({start[a]:g} to {stop[a]:g}) and "
            f"{index[b]} ({start[b]:g} to {stop[b]:g}); in Surv(start, stop, event) a subject's rows must follow "
            "one another; for gap times, or for members of a group, leave out subject= and add "
            f"cluster({quote(str(labels.name))}) to the formula; for several states, give fit_multistate one row "
            "for each stay, and not one for each transition"
        )


def read_counts(column: pd.Series, index: pd.Index) -> Array:
    """How many identical rows each row stands for."""
    counts = _numbers("counts", column)
    bad = ~((counts >= 0) & (counts <= _LARGEST_COUNT) & (counts == np.round(counts)))
    if bad.any():
        where = name_rows(index, bad, "fractional, negative or infinite value")
        raise DataError(f"counts has {where}; counts must be whole numbers, and sampling weights go in weights=")
    return counts


def require_one_count_a_subject(counts: Array, subject: Array, index: pd.Index) -> None:
    """A subject is repeated whole, or not at all."""
    changing = varies_within(subject, counts)
    if changing.any():
        where = name_rows(index, changing, "row")
        raise DataError(f"counts changes within a subject in {where}; give all of a subject's rows the same count")


def read_weights(column: pd.Series, argument: Any, subject: Array, index: pd.Index, robust: bool) -> Array:
    """Sampling weights. Whole numbers could as well be counts, whose errors differ, so they need `robust`."""
    weight = _numbers("weights", column)
    bad = ~(np.isfinite(weight) & (weight > 0))
    if bad.any():
        where = name_rows(index, bad, "zero, negative or infinite value")
        raise DataError(f"weights has {where}; weights must be positive, so remove those rows")

    could_be_counts = (weight == np.round(weight)).all() and not varies_within(subject, weight).any()
    if could_be_counts and not robust and (weight != 1).any():
        given = repr(argument) if isinstance(argument, str) else "..."
        raise DataError(
            f"weights are whole numbers, which can mean two things; if each row stands for that many identical "
            f"subjects, pass counts={given} instead; if they are sampling weights, as when one in six was sampled, "
            f"pass weights={given}, robust=True"
        )
    return weight


def varies_within(subject: Array, values: Array) -> Array:
    """Marks the rows whose value is not that of their subject's last row."""
    last = np.empty(subject.max() + 1, dtype=values.dtype)
    last[subject] = values
    return last[subject] != values


def _numbers(name: str, column: pd.Series) -> Array:
    values = np.asarray(as_values(column))
    if values.dtype.kind not in "biuf":
        raise DataError(f"{name} must be numbers")
    return values.astype(float)
