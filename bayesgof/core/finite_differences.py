"""Central differences for the first and second derivatives of a function of a few arguments."""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array

_STEP = 1e-4


class Stencil(NamedTuple):
    """Steps `points` (n, size), and the weights on the values there that give derivatives.

    `first` is (size, n) and `second` (size, size, n). The first point is the origin.
    """

    points: Array
    first: Array
    second: Array

    def in_units(self, units: Array) -> "Stencil":
        """With the steps of each argument multiplied by its unit."""
        second = self.second / np.outer(units, units)[:, :, None]
        return Stencil(points=self.points * units, first=self.first / units[:, None], second=second)


@cache
def stencil(size: int) -> Stencil:
    axes = np.eye(size)
    pairs = list(combinations(range(size), 2))
    diagonals = np.array([axes[a] + axes[b] for a, b in pairs]).reshape(-1, size)
    points = np.vstack([np.zeros(size), axes, -axes, diagonals, -diagonals])
    ends = np.cumsum([1, size, size, len(pairs)])
    origin, up, down, both_up, both_down = np.split(np.eye(len(points)), ends)

    second = np.zeros((size, size, len(points)))
    for a in range(size):
        second[a, a] = up[a] + down[a] - 2 * origin
    for k, (a, b) in enumerate(pairs):
        # Along a diagonal the second difference is f_aa + 2 f_ab + f_bb.
        along_diagonal = both_up[k] + both_down[k] - 2 * origin
        second[a, b] = second[b, a] = (along_diagonal - second[a, a] - second[b, b]) / 2
    return Stencil(points=points * _STEP, first=(up - down) / 2 / _STEP, second=second / _STEP**2)
