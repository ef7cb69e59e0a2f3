"""Draws of a maximum's hazard by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesgof.core.hazard import PERTURBATION, Hazard
from bayesgof.core.rows import Array, Rows

Quantity = Callable[[Hazard], Array]


@dataclass(frozen=True, eq=False)
class Linearised(Hazard):
    """Each quantity's log is linear in `noise` (draws, k), so draws cannot fall off a curved ridge of the likelihood.

    `moved` is the `point` after a `PERTURBATION` along each of k axes of its covariance. Unless it `is_positive`, a
    cumulative hazard is linear itself.
    """

    point: Hazard
    moved: Hazard
    noise: Array
    is_positive: bool = True

    @property
    def size(self) -> int:
        return len(self.noise)

    def take(self, which: slice | Array) -> Linearised:
        return replace(self, noise=self.noise[which])

    def _linear(self, quantity: Quantity) -> tuple[Array, Array]:
        """Its estimate, and each draw's linear change in it."""
        estimate = quantity(self.point)[0]
        return estimate, np.tensordot(self.noise, (quantity(self.moved) - estimate) / PERTURBATION, 1)

    def _accumulated(self, quantity: Quantity) -> Array:
        estimate, change = self._linear(quantity)
        if not self.is_positive:
            return estimate + change
        return estimate * np.exp(np.minimum(change / np.where(estimate > 0, estimate, np.inf), 100.0))

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return self._accumulated(lambda hazard: hazard.cumulative(rows, times))

    def on_grid(self, rows: Rows, times: Array) -> Array:
        return self._accumulated(lambda hazard: hazard.on_grid(rows, times))

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        return self._accumulated(lambda hazard: hazard.expected(rows, group, n_groups, grid))

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return np.add(*self._linear(lambda hazard: hazard.log_rate(rows, times)))

    def cure_logits(self, rows: Rows) -> Array:
        return np.add(*self._linear(lambda hazard: hazard.cure_logits(rows)))
