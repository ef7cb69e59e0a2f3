"""Closing times: when each subject's follow-up would have ended by design."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof.checks.survival_test.censoring import first_entries
from bayesgof.core.intervals import common_splits
from bayesgof.core.rows import Array, Rows
from bayesgof.core.spans import search_strata
from bayesgof.data.cohort import Cohort
from bayesgof.data.columns import name_rows
from bayesgof.data.expressions import expression_for
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.models.model import Model

_TIE = 1e-9  # times that differ by less than this share are the same time
_WIDEST_SCORES = 25.0  # the range of log relative risks past which simulated times are lost to rounding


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
