"""A parametric model's parameters on their inner scale, and their map to the user's scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.inference.newton import Optimum
from bayesgof.models.parametric.families import Family
from bayesgof.models.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Layout:
    """The inner vector is the intercept, the whitened coefficients, then each shape stratum by stratum."""

    family: Family
    scaling: Scaling
    time_unit: float
    n_strata: int

    @property
    def n_linear(self) -> int:
        return self.family.intercept + len(self.scaling.scale)

    @property
    def size(self) -> int:
        return self.n_linear + len(self.family.shapes) * self.n_strata

    def design(self, rows: Rows) -> Array:
        z = self.scaling.z(rows)
        return np.column_stack([np.ones(len(z)), z]) if self.family.intercept else z

    def shape_slice(self, j: int) -> slice:
        return slice(self.n_linear + j * self.n_strata, self.n_linear + (j + 1) * self.n_strata)

    def channels(self, theta: Array, rows: Rows, design: Array | None = None) -> list[Array]:
        """The arguments of the family's functions, each broadcastable to (draws, rows)."""
        design = self.design(rows) if design is None else design
        shapes = [theta[:, self.shape_slice(j)] for j in range(len(self.family.shapes))]
        eta = theta[:, : self.n_linear] @ design.T + (rows.offset - self.scaling.shift)
        return [eta, *(shape if self.n_strata == 1 else shape[:, rows.stratum] for shape in shapes)]

    @cached_property
    def to_user(self) -> tuple[Array, Array, Array]:
        """`unit`, `mix` and `origin` such that the user's parameters are `origin + unit * (mix @ inner)`."""
        family, scaling, first = self.family, self.scaling, int(self.family.intercept)
        unit, mix, origin = np.ones(self.size), np.eye(self.size), np.zeros(self.size)
        slopes, log_unit = slice(first, self.n_linear), np.log(self.time_unit)
        unit[slopes] = 1 / scaling.scale
        mix[slopes, slopes] = scaling.axes
        if family.intercept:
            mix[0, slopes] = -scaling.centre @ scaling.to_user
            origin[0] = {"time": log_unit, "hazard": -log_unit, "additive": 0.0}[family.effect] - scaling.shift
        if family.effect == "additive":
            unit[: self.n_linear] /= self.time_unit
        for j, shape in enumerate(family.shapes):
            own = self.shape_slice(j)
            unit[own] = 1 / self.time_unit if shape.unit == "rate" else 1.0
            origin[own] = -log_unit * shape.unit.startswith("log")
            if shape.unit == "log_level":
                mix[own, slopes] = -scaling.centre @ scaling.to_user
                origin[own] -= scaling.shift
        return unit, mix, origin

    def user(self, theta: Array) -> Array:
        unit, mix, origin = self.to_user
        return origin + unit * (theta @ mix.T)

    def by_column(self, optimum: Optimum) -> Optimum:
        """An optimum with a parameter for each standardised column again, so that trouble can be named."""
        axes, slopes = np.eye(self.size), slice(int(self.family.intercept), self.n_linear)
        axes[slopes, slopes] = self.scaling.axes
        return optimum.turned(axes)
