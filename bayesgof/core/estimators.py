"""Kaplan-Meier and Nelson-Aalen building blocks."""

from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows


class LifeTable(NamedTuple):
    """Weighted events and numbers at risk at some times."""

    times: Array
    events: Array
    at_risk: Array

    @property
    def hazard(self) -> Array:
        return np.minimum(
            np.divide(self.events, self.at_risk, out=np.zeros(len(self.times)), where=self.at_risk > 0), 1
        )

    @property
    def survival(self) -> Array:
        return np.cumprod(1 - self.hazard)


def life_table(rows: Rows, times: Array | None = None) -> LifeTable:
    """Count at `times`, which must include every event time of `rows` (by default, just those)."""
    times = np.unique(rows.stop[rows.event]) if times is None else times
    size = len(times) + 1
    leave = np.searchsorted(times, rows.stop, side="right")
    enter = np.searchsorted(times, rows.start, side="right") if rows.has_entry else np.zeros_like(leave)
    at_risk = np.cumsum(np.bincount(enter, rows.weight, size) - np.bincount(leave, rows.weight, size))[:-1]
    heads = np.cumsum(np.bincount(enter, minlength=size) - np.bincount(leave, minlength=size))[:-1]
    events = np.bincount(leave[rows.event] - 1, rows.weight[rows.event], len(times)).astype(float)
    return LifeTable(times, events, np.where(heads > 0, at_risk, 0.0))


def step_at(knots: Array, values: Array, times: Array, initial: float = 0.0, left: bool = False) -> Array:
    """A step function with `values[..., k]` from `knots[k]` on, at `times` or (`left`) just before them."""
    padded = np.concatenate([np.full((*values.shape[:-1], 1), initial), values], axis=-1)
    return padded[..., np.searchsorted(knots, times, side="left" if left else "right")]


def time_grid(times: Array, size: int) -> Array:
    """The distinct `times`, thinned to `size` quantiles if there are more."""
    distinct = np.unique(times)
    if len(distinct) <= size:
        return distinct
    return np.unique(np.sort(times)[(np.arange(1, size + 1) * len(times) - 1) // size])


class CensoringCurve:
    """The Kaplan-Meier chance G of being uncensored, behind Fine and Gray's weights."""

    def __init__(self, rows: Rows) -> None:
        self.censored = ~(rows.event | rows.competing)
        self.times, self.counts = np.unique(rows.stop[self.censored], return_counts=True)
        self.at_risk = len(rows) - np.searchsorted(np.sort(rows.stop), self.times)
        self.survival = np.cumprod(1 - self.counts / self.at_risk)
        self.end = float(rows.stop.max())

    def before(self, times: Array) -> Array:
        """G just before each time. It is positive up to the last exit, even where G then falls to zero."""
        return step_at(self.times, self.survival, times, initial=1.0, left=True)

    def integral(self, times: Array) -> Array:
        """The integral of G from zero."""
        knots = np.concatenate([[0.0], self.times, [self.end]])
        return np.interp(times, knots, np.append(0.0, np.cumsum(np.diff(knots) * np.append(1.0, self.survival))))
