"""The linear limits within which a spline's cumulative hazard rises, at all times and for every row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.models.parametric.layout import Layout

_MOST_HULL_DIMENSIONS = 5  # with more, a convex hull takes too long
_FEW_CORNERS = 32
_LEAST_SLOPE = 1e-3


@dataclass(frozen=True, eq=False)
class Walls:
    """Inner parameters are within them if `normals @ theta` is positive. `slope` is the place of the plain slope."""

    normals: Array
    slope: int

    @classmethod
    def of(cls, layout: Layout, rows: Rows) -> Walls | None:
        """None for a family whose hazard is always positive."""
        rising = layout.family.rising
        if rising is None:
            return None
        corners = rows.take(_corners(layout.shape_terms[0].z(rows)))  # the first shape has the terms of all the others
        normals = np.zeros((len(corners), len(rising), layout.size))
        for combination, block in zip(rising.T, layout.shape_blocks, strict=False):
            design = block.design(corners)
            by_row = 1.0 if design is None else design[:, None, :]
            normals[:, :, block.levels.start : block.slopes.stop] = combination[:, None] * by_row
        return cls(normals.reshape(-1, layout.size), slope=layout.n_linear)

    def hold(self, theta: Array) -> Array:
        """Whether each of `theta` (..., k) is within them."""
        return (theta @ self.normals.T).min(axis=-1) > 0

    def least_room(self, theta: Array) -> float:
        """The spline's least slope at one `theta`, as a share of its plain one."""
        return float((self.normals @ theta).min() / (self.normals[0, self.slope] * theta[self.slope]))

    def log_indicator(self, theta: Array) -> Array:
        return np.where(self.hold(theta), 0.0, -np.inf)

    def barrier(self, theta: Array, weight: float) -> tuple[float, Array, Array]:
        """The `weight` times the mean log distance from the walls, with its gradient and its negative Hessian."""
        room = self.normals @ theta
        slopes = self.normals / room[:, None]
        share = weight / len(room)
        return share * np.log(room).sum(), share * slopes.sum(axis=0), share * slopes.T @ slopes

    def drawn_in(self, theta: Array) -> Array:
        """Each of `theta` (draws, k), with its bends and their terms shrunk just enough to be within the walls."""
        straight = np.where(self.normals.any(axis=0), 0.0, theta)
        straight[:, self.slope] = np.maximum(theta[:, self.slope], _LEAST_SLOPE)
        bends = theta - straight
        bends[:, self.slope] = 0.0
        overshoot = (-(bends @ self.normals.T) / (straight @ self.normals.T)).max(axis=1, keepdims=True)
        return np.where(self.hold(theta)[:, None], theta, straight + bends / np.maximum(overshoot * (1 + 1e-9), 1.0))


def declare_walls(pm: Any, pt: Any, normals: Any, theta: Any) -> None:
    """In a PyMC model, rule out all that lies beyond them."""
    pm.Potential("rising", pt.switch(pt.dot(normals, theta).min() > 0, 0.0, -np.inf))


def _corners(z: Array) -> Array:
    """The places of some rows of `z`, within whose convex hull all the others lie."""
    if z.shape[1] < 2:
        return np.unique([z.sum(axis=1).argmin(), z.sum(axis=1).argmax()])
    distinct, places = np.unique(z, axis=0, return_index=True)
    if len(places) <= _FEW_CORNERS or z.shape[1] > _MOST_HULL_DIMENSIONS:
        return places

    from scipy.spatial import ConvexHull

    return places[ConvexHull(distinct, qhull_options="QJ").vertices]
