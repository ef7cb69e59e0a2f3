"""What the follow-up of the rows shows about how the data were laid out."""

import numpy as np
import pandas as pd

from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array


def unjoined_rows(frame: pd.DataFrame, outcome: Outcome, used: list[str]) -> str | None:
    """If start/stop rows that nothing joins seem to continue one another, the advice to give.

    `used` are the formula's columns, which are not taken for a subject's label.
    """
    if not outcome.has_entry or not np.isin(outcome.start, outcome.stop).any():
        return None
    at_risk_together = _busiest_rows(outcome)
    for place, name in enumerate(frame.columns):
        if name not in used and _labels_subjects(frame.iloc[:, place], outcome, at_risk_together):
            return f"pass subject={name!r}"
    if _rows_continue(outcome):
        return "pass their label as subject="
    return None


def _labels_subjects(column: pd.Series, outcome: Outcome, at_risk_together: Array) -> bool:
    """Whether a column could be the subjects' label: it is complete, and the rows of each value follow one another."""
    try:
        # A subject is in a risk set only once, which rules out most columns quickly.
        if column.iloc[at_risk_together].duplicated().any():
            return False
        codes, _ = pd.factorize(column)
    except TypeError:  # cells that cannot be hashed are not labels
        return False
    has_fractions = column.dtype.kind == "f" and (column % 1 != 0).any()
    has_missing = codes.min() < 0
    if has_fractions or has_missing:
        return False
    return chained_by(outcome, codes)


def same_for_all_at_risk(outcome: Outcome, values: Array) -> bool:
    """Whether `values` (rows,) are a function of time alone: at each event time, all rows at risk share one."""
    if not outcome.has_entry:
        return False
    event_times, first_event = np.unique(outcome.stop[outcome.event], return_index=True)
    value_at_time = values[outcome.event][first_event]
    changes_so_far = np.append(0, np.cumsum(value_at_time[1:] != value_at_time[:-1]))

    # These are the places of the first and the last event time at which each row is at risk.
    first = np.searchsorted(event_times, outcome.start, side="right")
    last = np.searchsorted(event_times, outcome.stop, side="right") - 1
    ever_at_risk = first <= last
    first = first[ever_at_risk]
    last = last[ever_at_risk]

    agrees_at_first = values[ever_at_risk] == value_at_time[first]
    unchanged_until_last = changes_so_far[first] == changes_so_far[last]
    return bool(agrees_at_first.all() and unchanged_until_last.all())


def _busiest_rows(outcome: Outcome) -> Array:
    """The places of the rows in the largest risk set."""
    stops = np.sort(outcome.stop)
    n_entered = np.searchsorted(np.sort(outcome.start), stops)
    n_left = np.searchsorted(stops, stops)
    busiest_time = stops[(n_entered - n_left).argmax()]
    return np.flatnonzero((outcome.start < busiest_time) & (busiest_time <= outcome.stop))


def chained_by(outcome: Outcome, codes: Array) -> bool:
    """Whether rows with the same code never overlap, and mostly begin where the one before ended."""
    order = np.lexsort((outcome.start, codes))
    same_code = np.diff(codes[order]) == 0
    next_start = outcome.start[order][1:]
    previous_stop = outcome.stop[order][:-1]
    gaps = (next_start - previous_stop)[same_code]
    return bool(len(gaps) >= 2 and (gaps >= 0).all() and (gaps == 0).mean() > 0.5)


def _rows_continue(outcome: Outcome) -> bool:
    """Whether nearly every late start can be paired with a stop of its own at the same time."""
    late_starts = outcome.start[outcome.start > outcome.start.min()]
    times, n_starting = np.unique(late_starts, return_counts=True)
    stops = np.sort(outcome.stop)
    n_stopping = np.searchsorted(stops, times, side="right") - np.searchsorted(stops, times)
    n_paired = np.minimum(n_starting, n_stopping).sum()
    return bool(len(late_starts) >= 5 and n_paired >= 0.98 * len(late_starts))
