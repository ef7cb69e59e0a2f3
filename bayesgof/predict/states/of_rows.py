"""State probabilities and times in each state, for each row of new data."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array, batches
from bayesgof.predict.states.course import Course, rescaled
from bayesgof.predict.states.joint import DRAWS, Joint
from bayesgof.uncertainty.of_hazards import LOGIT

_ROWS_TIMES_TIMES = 1000  # at a time, each with its states and some thousand versions
_PROB = 0.95  # of the intervals whose widths draws are given, where clusters are few
COLUMNS = ("estimate", "lower", "upper")


def state_table(course: Course, newdata: Any, state: Any, prob: float, measure: str) -> pd.DataFrame:
    """The `measure` is "chances" or "areas"."""
    prob = limits.probability("prob", prob)
    frame = course.vetted(newdata)
    codes = course.starting(frame, state)
    fine = course.at_point(frame, codes, course.fine(frame, codes))
    whole = whole_of(course, measure)

    parts = []
    for some in batches(len(frame), len(course.times), _ROWS_TIMES_TIMES):
        joint = Joint(course, frame.iloc[some])
        shares = _values(joint, frame.iloc[some], codes[some], getattr(fine, measure)[0, some], measure) / whole
        flat = shares.reshape(*shares.shape[:2], -1)
        own = joint.limits(flat, LOGIT, lambda part, rows: part.level(rows, prob), prob)
        parts.append(np.clip(own.reshape(3, *shares.shape[1:]), 0.0, 1.0) * whole)
    values = np.where(course.unknown(fine.overdue[0])[:, :, None], np.nan, np.concatenate(parts, axis=1))
    return tidy("row", frame.index, course, values)


def whole_of(course: Course, measure: str) -> Array:
    """What a measure adds up to over the states: (times, 1)."""
    return np.maximum(course.times - course.start, TINY)[:, None] if measure == "areas" else np.ones((1, 1))


def _values(joint: Joint, frame: pd.DataFrame, codes: Array, fine: Array, measure: str) -> Array:
    """The values (1 + versions, rows, times, states) of a measure whose value at the point is `fine`."""
    course = joint.course
    return rescaled(joint.values(lambda legs: getattr(course.under(legs, frame, codes, course.coarse), measure)), fine)


def state_draws(course: Course, newdata: Any, state: Any, measure: str) -> Any:
    """A labelled array (draw, row, time, state)."""
    import xarray

    frame = course.vetted(newdata)
    codes = course.starting(frame, state)
    joint = Joint(course, frame)
    states = course.model.histories.states
    n_values = max(sum(joint.sizes), DRAWS) * len(frame) * len(course.times) * len(states)
    limits.enforce("draws x rows x times x states", n_values, limits.ARRAY_CELLS // 4, "ask for fewer rows or times")

    fine = course.at_point(frame, codes, course.fine(frame, codes))
    values = _values(joint, frame, codes, getattr(fine, measure)[0], measure)
    draws = joint.draws(values.reshape(*values.shape[:2], -1), lambda part, rows: part.level(rows, _PROB))
    draws = draws.reshape(-1, *values.shape[1:])
    draws *= values[0].sum(axis=-1, keepdims=True) / np.maximum(draws.sum(axis=-1, keepdims=True), TINY)
    draws[:, course.unknown(fine.overdue[0])] = np.nan
    coords = {
        "row": frame.index.to_flat_index().to_numpy(),
        "time": course.times,
        "state": np.array(states, dtype=object),
    }
    return xarray.DataArray(draws, {"draw": np.arange(len(draws))} | coords, dims=["draw", *coords])


def tidy(
    name: str, labels: pd.Index, course: Course, values: Array, columns: tuple[str, ...] = COLUMNS
) -> pd.DataFrame:
    """From `values` (columns, labels, times, states) to a row for each label, time and state."""
    states = pd.Index(course.model.histories.states, dtype=object)
    label, time, state = np.indices(values.shape[1:]).reshape(3, -1)
    keys = {name: labels.to_flat_index().take(label), "time": course.times[time], "state": states.take(state)}
    return pd.DataFrame(keys | {column: part.ravel() for column, part in zip(columns, values, strict=True)})
