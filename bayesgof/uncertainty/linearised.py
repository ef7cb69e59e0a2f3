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
    cumulative hazard is linear itself. The changes are made to the point, or else to some other draws, `about` it.
    """

    point: Hazard
    moved: Hazard
    noise: Array
    is_positive: bool = True
    about: Hazard | None = None

    @property
    def size(self) -> int:
        return len(self.noise)

    def take(self, which: slice | Array) -> Linearised:
        return replace(self, noise=self.noise[which], about=self.about and self.about.take(which))

    def _linear(self, quantity: Quantity) -> tuple[Array, Array, Array]:
        """Its estimate, the value from which each draw starts, and each draw's linear change in it."""
        estimate = quantity(self.point)[0]
        start = estimate if self.about is None else quantity(self.about)
        return estimate, start, np.tensordot(self.noise, (quantity(self.moved) - estimate) / PERTURBATION, 1)

    def _added(self, quantity: Quantity) -> Array:
        _, start, change = self._linear(quantity)
        return start + change

    def _accumulated(self, quantity: Quantity) -> Array:
        if not self.is_positive:
            return self._added(quantity)
        estimate, start, change = self._linear(quantity)
        return start * np.exp(np.minimum(change / np.where(estimate > 0, estimate, np.inf), 100.0))

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return self._accumulated(lambda hazard: hazard.cumulative(rows, times))

    def on_grid(self, rows: Rows, times: Array) -> Array:
        return self._accumulated(lambda hazard: hazard.on_grid(rows, times))

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        return self._accumulated(lambda hazard: hazard.expected(rows, group, n_groups, grid))

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return self._added(lambda hazard: hazard.log_rate(rows, times))

    def cure_logits(self, rows: Rows) -> Array:
        return self._added(lambda hazard: hazard.cure_logits(rows))
