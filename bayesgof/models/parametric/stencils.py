"""Derivatives by central differences, of a function that is evaluated at several points at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array

_STEP = 1e-6
_STENCIL_STEP = 1e-4
_SHARP = 1e-5  # a second difference, beyond which the steps are too long
_SHORTEST = 1e-3  # times the steps


def central_steps(n_channels: int) -> Array:
    """Moves (1 + 2 channels, channels) for first differences: none, each channel up, and each down."""
    return _STEP * np.vstack([np.zeros(n_channels), np.eye(n_channels), -np.eye(n_channels)])


def slopes_from(values: Array) -> Array:
    """The slopes (channels, rows), from the values at the `central_steps`."""
    up, down = values[1:].reshape(2, -1, values.shape[1])
    return (up - down) / (2 * _STEP)


class Derivatives(NamedTuple):
    """For each row: a `value` (rows,), its `slope` (size, rows) and its `curvature` (size, size, rows)."""

    value: Array
    slope: Array
    curvature: Array


class Stencil(NamedTuple):
    """Steps `points` (n, size), and the weights on the values there that give derivatives.

    `first` is (size, n) and `second` (size, size, n). The first point is the origin.
    """

    points: Array
    first: Array
    second: Array

    def derivatives(self, function: Callable[[list[Array]], Array], at: list[Array], weight: Array) -> Derivatives:
        """Those of a function of some arguments (1, rows), whose value in each row is about as large as its `weight`.

        Where it bends sharply, as the log of a hazard near zero does, a row gets shorter steps.
        """
        values = function([argument + self.points[:, [c]] for c, argument in enumerate(at)])
        up, down = np.split(values[1 : 1 + 2 * len(at)], 2)
        bend = np.abs(up + down - 2 * values[0]).max(axis=0) / weight
        is_sharp = ~(bend < _SHARP) & np.isfinite(values[0])
        if not is_sharp.any():
            return Derivatives(values[0], self.first @ values, self.second @ values)
        shorter = np.where(is_sharp, np.fmax(_STENCIL_STEP / np.sqrt(np.maximum(bend, _SHARP)), _SHORTEST), 1.0)
        values = function([argument + self.points[:, [c]] * shorter for c, argument in enumerate(at)])
        changes = values - values[0]
        return Derivatives(values[0], self.first @ changes / shorter, self.second @ changes / shorter**2)

    def in_units(self, units: Array) -> Stencil:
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
    return Stencil(
        points=points * _STENCIL_STEP, first=(up - down) / 2 / _STENCIL_STEP, second=second / _STENCIL_STEP**2
    )
