"""From one row a subject with a time for each event, to the start/stop rows of several states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data import pitfalls
from bayesgof.data.columns import as_frame, missing_in, name_rows, some
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.histories import CENSORED
from bayesgof.data.response import merge_near_ties, read_events, read_times
from bayesgof.errors import DataError, OptionError, ValidityWarning, warn

_COLUMNS = ["subject", "start", "stop", "state"]


def multistate_rows(
    data: Any, events: Mapping[str, str], *, absorbing: Any = None, shift: float | None = None
) -> pd.DataFrame:
    """Lay out one row a subject, with a time for each event, as the start/stop rows that `fit_multistate` takes.

    Each event enters the state of its name. A subject is followed until an absorbing event, or else to the last of its
    times. If an event was watched for less long than that, it is taken not to have happened since, with a warning.

    Parameters
    ----------
    data : DataFrame
        From pandas or polars, with one row for each subject.
    events : dict
        Each state's outcome, in the order in which they would come on one day: `{"death": "Surv(dtime, death)"}`.
    absorbing : str or list of str, optional
        The states that end follow-up. By default it is the last one.
    shift : float, optional
        An event at the same time as a later one is moved back by this much. By default that is half the least gap
        between any two times, with a warning. An event at time zero is moved on likewise.

    Returns
    -------
    DataFrame
        A row for each stay in a state, with the columns `subject` (the place of its row in `data`, from 1), `start`,
        `stop` and `state`, which is the one entered or "censored". The columns of `events` would give the outcome away,
        and are left out; all others are kept.

    Examples
    --------
    >>> import bayesgof as bg
    >>> data = {"rtime": [2, 5], "recur": [1, 0], "dtime": [6, 5], "death": [1, 0], "age": [70, 55]}
    >>> bg.multistate_rows(data, {"recurrence": "Surv(rtime, recur)", "death": "Surv(dtime, death)"})
       subject  start  stop       state  age
    0        1    0.0   2.0  recurrence   70
    1        1    2.0   6.0       death   70
    2        2    0.0   5.0    censored   55
    """
    frame = as_frame(data)
    names, ends = _read_states(events, absorbing)
    formulas = [SurvivalFormula(f"{events[name]} ~ 1") for name in names]
    outcomes = {
        name for own in formulas for name in own.response.columns() if name not in pitfalls.starting_points(own)
    }
    others = frame.drop(columns=list(outcomes.intersection(frame.columns)))
    if taken := [name for name in _COLUMNS if name in others.columns]:
        raise DataError(f"the new rows need the names {', '.join(_COLUMNS)}; rename the data's {some(taken, 4)}")

    times, happened = (
        np.column_stack(part) for part in zip(*(_read_event(own, frame) for own in formulas), strict=True)
    )
    times = merge_near_ties(times.ravel()).reshape(times.shape)
    last = _end_of_follow_up(names, times, happened, ends, frame.index)
    at = _set_apart(np.where(happened, times, np.inf), shift, times, frame.index)

    # A last column for the stay that is censored, unless an event ends follow-up.
    is_censored = ~(happened & ends).any(axis=1) & (last > np.where(happened, at, -1.0).max(axis=1))
    at = np.column_stack([at, np.where(is_censored, last, np.inf)])
    state = np.argsort(at, axis=1, kind="stable")
    stop = np.take_along_axis(at, state, axis=1)
    start = np.pad(stop[:, :-1], ((0, 0), (1, 0)))

    is_kept = np.isfinite(stop)
    subject = np.nonzero(is_kept)[0]
    entered = pd.Categorical.from_codes((state[is_kept] + 1) % at.shape[1], pd.Index([CENSORED, *names]))
    rows = pd.DataFrame(dict(zip(_COLUMNS, (subject + 1, start[is_kept], stop[is_kept], entered), strict=True)))
    return pd.concat([rows, others.iloc[subject].reset_index(drop=True)], axis=1)


def _read_states(events: Any, absorbing: Any) -> tuple[list[str], Array]:
    """The names of the states, and which of them are absorbing."""
    is_text = isinstance(events, Mapping) and all(isinstance(text, str) for pair in events.items() for text in pair)
    if not is_text or not events or CENSORED in events or not all("Surv" in text for text in events.values()):
        raise OptionError(
            "events must name each state but censoring with its outcome, as in {'death': 'Surv(dtime, death)'}"
        )
    names = list(events)
    ends = names[-1:] if absorbing is None else [absorbing] if isinstance(absorbing, str) else list(absorbing)
    return names, np.isin(names, [limits.choice("absorbing", name, names) for name in ends])


def _read_event(formula: SurvivalFormula, frame: pd.DataFrame) -> tuple[Array, Array]:
    """Each subject's time, and whether the event came then."""
    if formula.entry is not None or formula.censoring != "right":
        raise OptionError(f"each of events must read Surv(time, event), and {formula.response.text} does not")
    for name, where in missing_in(frame, formula.response.columns()).items():
        raise DataError(
            f"{name} has {name_rows(frame.index, where, 'missing value')}; if no event was seen, fill in the end of "
            "that subject's follow-up and an event of 0; otherwise remove those rows"
        )
    pitfalls.refuse_reversed_event(formula)
    return read_times(formula, frame)[1], read_events(formula, frame)


def _end_of_follow_up(names: list[str], times: Array, happened: Array, ends: Array, index: pd.Index) -> Array:
    absorbed = np.where(happened & ends, times, np.inf).min(axis=1, keepdims=True)
    is_late = (happened & (times > absorbed)).any(axis=1) | ((happened & ends).sum(axis=1) > 1)
    if is_late.any():
        raise DataError(
            f"an event follows an absorbing one ({some([name for name, end in zip(names, ends, strict=True) if end])}) "
            f"in {name_rows(index, is_late, 'row')}; correct the times, or name the final states in absorbing="
        )

    last = np.minimum(times.max(axis=1, keepdims=True), absorbed)
    for name, is_unwatched in zip(names, (~happened & (times < last)).T, strict=True):
        if is_unwatched.any():
            warn(
                f"in {name_rows(index, is_unwatched, 'row')}, follow-up for {name} ends before that for another event; "
                "it is taken not to have happened in between",
                ValidityWarning,
            )
    return last[:, 0]


def _set_apart(at: Array, shift: float | None, times: Array, index: pd.Index) -> Array:
    """The times (subjects, events) of the events, with some time in each state between them."""
    least_gap = np.diff(np.unique(np.append(times, 0.0))).min(initial=np.inf)
    is_tied = (at[:, :, None] == at[:, None, :]) & np.isfinite(at)[:, :, None]
    n_later, n_earlier = np.triu(is_tied, 1).sum(axis=2), np.tril(is_tied, -1).sum(axis=2)
    steps = np.where(at == 0, n_earlier + 1, -n_later)
    if not steps.any():
        return at

    step = least_gap / 2 / np.abs(steps).max() if shift is None else limits.positive("shift", shift)
    moved = at + step * steps
    order = np.argsort(at, axis=1, kind="stable")
    in_order = np.pad(np.take_along_axis(moved, order, axis=1), ((0, 0), (1, 0)))
    is_crossed = (np.isfinite(in_order[:, 1:]) & (in_order[:, 1:] <= in_order[:, :-1])).any(axis=1)
    if is_crossed.any():
        raise OptionError(f"shift={step:g} would reorder the events of {name_rows(index, is_crossed, 'row')}; use less")
    if shift is None:
        warn(
            f"in {name_rows(index, steps.any(axis=1), 'row')}, an event shares its time with another or the start, "
            f"and is moved by {step:g} to keep the order of events=; pass shift={step:g} to accept that",
            ValidityWarning,
        )
    return moved
