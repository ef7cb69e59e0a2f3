"""Turnbull's (1976) estimate of a survival curve from bracketed events, with Frydman's (1994) allowance for entry.

The hazard can lie only in the *innermost intervals*, each of which runs from a bracket's opening to the next end of any
kind. The likelihood is concave in their hazards. Steps of EM, which suit exact times, alternate with those of the
iterative convex minorant, which suit wide brackets (Wellner and Zhan, 1997).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesgof.core.hazard import TINY, log_chance
from bayesgof.core.rows import Array, Rows

_MOST_ROUNDS = 2000
_MOST_HALVINGS = 10
_MOST_LOAD = 700.0


class Turnbull(NamedTuple):
    """The `hazard` that accrues in each interval from `left` to `right`. The data do not say where within it."""

    left: Array
    right: Array
    hazard: Array

    @classmethod
    def of(cls, rows: Rows, tolerance: float = 1e-10) -> Turnbull:
        """It stops when a round adds less than the `tolerance` to the log-likelihood."""
        outcome = rows.outcome
        is_exact = outcome.ended & ~outcome.bracketed
        lower = np.where(is_exact, np.nextafter(outcome.lower, -np.inf), outcome.lower)
        start = outcome.start if rows.has_entry else np.full(len(rows), -np.inf)
        left, right = _innermost(lower, np.append(rows.event_times, start), rows.ended)

        # A row is known to have lasted through the intervals from `entered` up to `opened`.
        entered, opened, closed = (
            np.searchsorted(right, times, side="right") for times in (start, lower, rows.last_seen)
        )
        lasting = _covering(entered, np.maximum(opened, entered), rows.weight, len(right))
        is_certain = _covering(entered, np.maximum(opened, entered), np.ones(len(rows)), len(right)) < 0.5

        # An interval that nobody outlasts has an infinite hazard, which makes any bracket around it sure.
        n_certain = np.append(0, np.cumsum(is_certain))
        counts = rows.ended & (n_certain[closed] == n_certain[opened])
        brackets = _Brackets(opened[counts], closed[counts], rows.weight[counts], np.where(is_certain, 1.0, lasting))
        hazard = np.where(is_certain, np.inf, brackets.maximised(tolerance))
        return cls(np.where(left == np.nextafter(right, -np.inf), right, left), right, hazard)

    @property
    def survival(self) -> Array:
        """At the right end of each interval."""
        return np.exp(-np.cumsum(self.hazard))

    def corners(self, start: float, end: float, values: Array, initial: float) -> Array:
        """The times and heights (2, points) of a line that has these `values` after each interval."""
        has_hazard = self.hazard > 0
        after = np.append(initial, values[has_hazard])
        times = np.column_stack([self.left, self.right])[has_hazard].ravel()
        return np.array([[start, *times, end], np.repeat(after, 2)])

    def survival_at(self, times: Array) -> Array:
        """Within an interval, the curve is drawn straight."""
        corners, heights = self.corners(-1.0, max(times.max(), self.right.max(initial=0.0)), self.survival, 1.0)
        return np.interp(times, corners, heights)

    def bounds_at(self, times: Array) -> Array:
        """The lowest and the highest values (2, times) that the curve may have."""
        heights = np.append(1.0, self.survival)
        fallen = np.searchsorted(self.right, times, side="right")
        return heights[np.array([np.maximum(np.searchsorted(self.left, times), fallen), fallen])]


def _innermost(lower: Array, closings: Array, ended: Array) -> tuple[Array, Array]:
    """The ends of the intervals that run from any row's `lower` to the next of the `closings`, within some bracket."""
    openings = np.unique(lower)
    closings = np.unique(closings[closings > lower[ended].min(initial=np.inf)])
    left = openings[np.searchsorted(openings, closings) - 1]
    is_innermost = left >= np.append(-np.inf, closings[:-1])
    return left[is_innermost], closings[is_innermost]


def _covering(first: Array, end: Array, values: Array, size: int) -> Array:
    """For each interval, the sum of the `values` of the spans from `first` up to `end` that hold it."""
    return np.cumsum(np.bincount(first, values, size + 1) - np.bincount(end, values, size + 1))[:size]


class _Brackets(NamedTuple):
    """Each holds the intervals from `opened` up to `closed`. `lasting` is the weight that outlasts each interval."""

    opened: Array
    closed: Array
    weight: Array
    lasting: Array

    def maximised(self, tolerance: float) -> Array:
        size = len(self.lasting)
        if not len(self.weight):
            return np.zeros(size)

        at_risk = self.lasting + _covering(self.opened, self.closed, self.weight, size)
        hazard = np.full(size, 1 / size)
        value = -np.inf
        for _ in range(_MOST_ROUNDS):
            # EM, with a Poisson count in each interval.
            chances = -np.expm1(-self._loads(hazard))
            hazard = (
                hazard * np.maximum(_covering(self.opened, self.closed, self.weight / chances, size), 0.0) / at_risk
            )

            hazard, higher = self._towards_minorant(hazard)
            if higher - value < tolerance:
                break
            value = higher
        return hazard

    def _loads(self, hazard: Array) -> Array:
        running = np.append(0.0, np.cumsum(hazard))
        return np.clip(running[self.closed] - running[self.opened], TINY, _MOST_LOAD)

    def _log_likelihood(self, hazard: Array) -> float:
        return float(self.weight @ log_chance(self._loads(hazard)) - self.lasting @ hazard)

    def _towards_minorant(self, hazard: Array) -> tuple[Array, float]:
        """A diagonal Newton step in the cumulative hazards, kept rising; and the log-likelihood after it."""
        from scipy.optimize import isotonic_regression

        size = len(hazard)
        odds = 1 / np.expm1(self._loads(hazard))
        slopes, curvatures = self.weight * odds, self.weight * odds * (1 + odds)
        gradient = np.bincount(self.closed, slopes, size + 1)[1:] - np.bincount(self.opened, slopes, size + 1)[1:]
        gradient += np.diff(self.lasting, append=0.0)
        information = (np.bincount(self.closed, curvatures, size + 1) + np.bincount(self.opened, curvatures, size + 1))[
            1:
        ]
        information += 1e-8 * self.weight.mean()

        rising = isotonic_regression(np.cumsum(hazard) + gradient / information, weights=information).x
        proposed = np.diff(np.maximum(rising, 0.0), prepend=0.0)
        value = self._log_likelihood(hazard)
        for _ in range(_MOST_HALVINGS):
            if (higher := self._log_likelihood(proposed)) >= value:
                return proposed, higher
            proposed = (hazard + proposed) / 2
        return hazard, value
