"""How follow-up ends: by design at a closing time, or by losses, which have a Cox model on the fit's terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.checks.survival_test.study import Cause
from bayesgof.core.hazard import Hazard, Refit
from bayesgof.core.intervals import common_splits
from bayesgof.core.rows import Array, Rows
from bayesgof.core.spans import search_strata
from bayesgof.data.cohort import Cohort
from bayesgof.data.columns import name_rows
from bayesgof.data.expressions import expression_for
from bayesgof.data.response import merge_near_ties
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, FitError, NotApplicableError, OptionError
from bayesgof.models.model import Model
from bayesgof.proportional.refits import QuickFit, QuickGroupedFit
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.scaling import Scaling

_TIE = 1e-9  # times that differ by less than this share are the same time
_WIDEST_SCORES = 25.0  # the range of log relative risks past which simulated times are lost to rounding


def default_censoring(model: Model, rows: Rows, grouped: bool = False, prior_sd: float = 1.0) -> tuple[Cause, str]:
    """The model of the censorings that `rows.event` marks, and the words that its description needs for its clock.

    On the age scale, dropout mostly depends on the time since entry. So if subjects enter at different times, both
    clocks are tried, and the likelihood tells which one fits.
    """
    rows = replace(rows, offset=np.zeros(len(rows)))
    n_strata = len(model.table.strata)
    cause, score = _fit_cox(rows, n_strata, grouped, prior_sd)

    entry = np.zeros(len(model.table.rows))
    entry[rows.position] = first_entries(rows)
    if not np.ptp(entry):
        return cause, ""
    try:
        shifted, shifted_score = _fit_cox(_since_entry(rows, entry), n_strata, grouped, prior_sd)
    except FitError:
        return cause, ""
    if shifted_score <= score:
        return cause, ""

    assert shifted.refit is not None
    hazard = SinceEntry(hazard=shifted.hazard, entry=entry)
    refit = _RefitSinceEntry(refit=shifted.refit, entry=entry)
    return Cause(rows=rows, hazard=hazard, refit=refit), ", in time since entry"


def grouped_censoring(model: Model, rows: Rows, lost: Array) -> list[Cause]:
    """The censoring with which to simulate grouped times, as a list of one uncounted cause or of none.

    `lost` (rows,) marks the censorings. Those who fail in a step are no longer at risk of being censored in it.
    """
    if not lost.any():
        return []
    just_before_stop = np.maximum(rows.stop * (1 - 1e-7), np.nextafter(rows.start, np.inf))
    at_risk_until = np.where(rows.event, just_before_stop, rows.stop)
    try:
        cause, _ = default_censoring(model, rows.observed(stop=at_risk_until, event=lost), grouped=True)
    except FitError:  # all the censorings are of the last subjects at risk
        return []
    return [cause._replace(rows=cause.rows.observed(stop=rows.stop, event=lost), counted=False)]


def _fit_cox(rows: Rows, n_strata: int, grouped: bool, prior_sd: float) -> tuple[Cause, float]:
    """A Cox model of `rows.event`, and its log-likelihood less a half for each level of its baseline.

    The coefficients have a normal prior, so that a handful of censorings cannot send them to infinity.
    """
    n_columns = rows.x.shape[1]
    scaling = Scaling.whitening(rows)
    fitter_class = QuickGroupedFit if grouped else QuickFit
    fitter = fitter_class(scaling, n_strata, PriorSet.normal(np.zeros(n_columns), prior_sd), np.zeros(n_columns))
    hazard = fitter(rows)

    refit = replace(fitter, start=scaling.inner(hazard.beta[0]))
    levels = hazard.jumps if grouped else hazard.levels  # type: ignore[union-attr]
    score = float(hazard.log_likelihood(rows).sum()) - levels.size / 2
    return Cause(rows=rows, hazard=hazard, refit=refit), score


def first_entries(rows: Rows) -> Array:
    """For each row, the time at which its subject entered."""
    entry = np.full(rows.n_subjects, np.inf)
    np.minimum.at(entry, rows.subject, rows.start)
    return entry[rows.subject]


def _since_entry(rows: Rows, entry: Array) -> Rows:
    """The rows with their times counted from `entry`, which is indexed by the rows' `position`."""
    own_entry = entry[rows.position]
    times = np.append(rows.start - own_entry, rows.stop - own_entry)
    start, stop = np.split(merge_near_ties(times), 2)
    return rows.observed(start=start, stop=stop, has_entry=bool(start.any()))


@dataclass(frozen=True, eq=False)
class SinceEntry(Hazard):
    """A hazard whose clock starts when each subject enters; `entry` is indexed by the rows' `position`."""

    hazard: Hazard
    entry: Array

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.hazard.size

    def take(self, which: slice | Array) -> SinceEntry:
        return replace(self, hazard=self.hazard.take(which))

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return self.hazard.cumulative(rows, np.maximum(times - self.entry[rows.position], 0.0))

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return self.hazard.log_rate(rows, times - self.entry[rows.position])

    def inverse(self, rows: Rows, target: Array) -> Array:
        times = self.hazard.inverse(rows, target) + self.entry[rows.position]
        # The times are made slightly later, so that rounding cannot put a censoring before an event at the same time.
        return times * (1 + 1e-12)


@dataclass(frozen=True)
class _RefitSinceEntry:
    """Refits a `SinceEntry` hazard to rows that are on the study's own clock."""

    refit: Refit
    entry: Array

    def __call__(self, rows: Rows) -> SinceEntry:
        hazard = self.refit(_since_entry(rows, self.entry))
        return SinceEntry(hazard=hazard, entry=self.entry)


def closing_times(
    model: Model, cohort: Cohort, closing: Any, exit_times: Array, censored: Array
) -> tuple[Array, list[str]]:
    """Each subject's closing time, infinite if it has none, and notes for the user.

    `closing` is the user's argument. `exit_times`, `censored` and the result are (subjects,).
    """
    if closing is None:
        return np.full(len(exit_times), np.inf), []
    if isinstance(closing, str) and closing == "auto":
        return _common_closing(cohort.rows(model.table.rows), exit_times, censored)
    by_row = _given_closing(closing, model.table)
    times = by_row[cohort.order][cohort.last]
    times = np.where(times <= exit_times * (1 + _TIE), exit_times, times)
    n_closed = (censored & (times == exit_times)).sum()
    return times, [f"The closing times censor {n_closed:,} residuals."]


def _given_closing(closing: Any, table: SurvivalTable) -> Array:
    """The user's time, expression or array, checked, as one time for each row of the table."""
    frame = table.frame
    if isinstance(closing, pd.Series) and not closing.index.equals(frame.index):
        closing = closing.reindex(frame.index)
    times = expression_for(closing, frame).numbers(frame) if isinstance(closing, str) else np.asarray(closing)
    if times.dtype.kind not in "iuf" or times.shape not in ((), (len(frame),)) or np.isnan(times).any():
        raise OptionError(f"closing must be 'auto', None, a time, a column, or {len(frame):,} times with none missing")
    times = np.broadcast_to(times.astype(float), len(frame))
    early = times < table.rows.stop * (1 - _TIE)
    if early.any():
        raise DataError(
            f"closing is before the exit in {name_rows(frame.index, early, 'row')}; give it on the formula's time scale"
        )
    return times


def _common_closing(rows: Rows, exit_times: Array, censored: Array) -> tuple[Array, list[str]]:
    """Look for a date, and for a length of follow-up, that nobody passes and at which several are censored."""
    times = np.full(len(exit_times), np.inf)
    notes = []

    last_date = exit_times.max()
    n_at_last_date = int((censored & (exit_times == last_date)).sum())
    if n_at_last_date >= 2:
        times[:] = last_date
        notes.append(f"A common closing date at {last_date:.6g} censors {n_at_last_date:,} residuals.")

    entry = np.empty(len(exit_times))
    entry[rows.subject] = first_entries(rows)
    length = exit_times - entry
    longest = length.max()
    followed_in_full = length >= longest * (1 - _TIE)
    closed = censored & followed_in_full
    # If they all entered together, a common length is no more than the common date above.
    if len(np.unique(entry[closed])) >= 2:
        end_of_follow_up = np.where(followed_in_full, exit_times, (entry + longest) * (1 + 1e-12))
        times = np.minimum(times, end_of_follow_up)
        notes.append(f"A common length of follow-up, {longest:.6g}, censors {closed.sum():,} residuals.")
    return times, notes


def closing_at_splits(model: Model, last_rows: Rows) -> Array:
    """For each subject's last row, the next of its stratum's `_changing_splits`; infinite if there is none."""
    strata, times = _changing_splits(model)
    if not len(times):
        return np.full(len(last_rows), np.inf)
    if model.traits.partial_likelihood and np.ptp(model.risk_score()) > _WIDEST_SCORES:
        raise NotApplicableError(
            "risks differ so much between periods that simulated times would be lost to rounding; "
            "centre the term, as in center(x):period"
        )
    edges = np.searchsorted(strata, np.arange(len(model.table.strata) + 1))
    next_split = search_strata(times, edges, last_rows.stratum, last_rows.stop, inclusive=False)
    in_own_stratum = next_split < edges[last_rows.stratum + 1]
    return np.where(in_own_stratum, np.append(times, np.inf)[next_split], np.inf)


def _changing_splits(model: Model) -> tuple[Array, Array]:
    """The strata and times at which all rows end and other terms take over, as with `x:period`.

    A simulation cannot carry a subject's last row past such a time, since its covariates no longer apply.
    """
    rows = model.table.rows
    strata, times = common_splits(rows)
    if model.table.subjects is None:
        return strata, times
    terms_change = np.zeros(len(times), dtype=bool)
    for k, (stratum, time) in enumerate(zip(strata, times, strict=True)):
        in_stratum = rows.stratum == stratum
        used_before = rows.x[in_stratum & (rows.stop == time)].any(axis=0)
        used_after = rows.x[in_stratum & (rows.start == time)].any(axis=0)
        terms_change[k] = (used_before != used_after).any()
    return strata[terms_change], times[terms_change]
