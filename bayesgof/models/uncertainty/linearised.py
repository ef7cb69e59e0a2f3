"""Draws of a hazard by the delta method, for estimates whose normal law holds only close by."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.rows import Array, Rows
from bayesgof.models.hazard import Hazard

_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Linearised(Hazard):
    """Each quantity's log is linear in `noise` (draws, k), so draws cannot fall off a curved ridge of the likelihood.

    `near` holds the estimate, then a small step along each axis of its covariance, then the opposite steps.
    """

    near: Hazard
    noise: Array

    @classmethod
    def about(cls, hazard_at: Callable[[Array], Hazard], theta: Array, covariance: Array, noise: Array) -> Linearised:
        steps = _STEP * covariance_axes(covariance)
        return cls(near=hazard_at(np.vstack([theta, theta + steps, theta - steps])), noise=noise)

    @property
    def size(self) -> int:
        return len(self.noise)

    def take(self, which: slice | Array) -> Linearised:
        return replace(self, noise=self.noise[which])

    def _change(self, values: Array) -> Array:
        """Each draw's linear change in a quantity, from its `values` at the hazards in `near`."""
        up, down = np.split(values[1:], 2)
        return np.tensordot(self.noise, (up - down) / (2 * _STEP), 1)

    def _positive(self, values: Array) -> Array:
        """Draws of a quantity that cannot be negative."""
        estimate = values[0]
        log_change = self._change(values) / np.where(estimate > 0, estimate, np.inf)
        return estimate * np.exp(np.minimum(log_change, 100.0))

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return self._positive(self.near.cumulative(rows, times))

    def log_rate(self, rows: Rows, times: Array) -> Array:
        values = self.near.log_rate(rows, times)
        return values[0] + self._change(values)

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        return self._positive(self.near.expected(rows, group, n_groups, grid))
