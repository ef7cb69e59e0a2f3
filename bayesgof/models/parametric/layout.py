"""A parametric model's parameters on their inner scale, and their map to the user's scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.newton import Optimum
from bayesgof.models.parametric.families import ADDITIVE_SILER, FAMILIES, Family
from bayesgof.terms.scaling import Scaling


def coefficient_names(family: Family, table: SurvivalTable) -> list[str]:
    return ["Intercept", *table.names] if family.intercept else table.names


def parameter_labels(family: Family, table: SurvivalTable) -> list[str]:
    """The coefficients, then each shape stratum by stratum."""
    suffixes = [f"[{label}]" for label in table.strata] if len(table.strata) > 1 else [""]
    return coefficient_names(family, table) + [shape.name + suffix for shape in family.shapes for suffix in suffixes]


class ToUser(NamedTuple):
    """The user's parameters are `origin + unit * (mix @ inner)`."""

    unit: Array
    mix: Array
    origin: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The inner vector is the intercept, the whitened coefficients, then each shape stratum by stratum."""

    family: Family
    scaling: Scaling
    time_unit: float
    n_strata: int

    def __reduce__(self) -> tuple[Any, ...]:
        """A family holds lambdas, which cannot be pickled, so it goes by its title."""
        return _of_titled_family, (self.family.title, self.scaling, self.time_unit, self.n_strata)

    @property
    def n_linear(self) -> int:
        return self.family.intercept + len(self.scaling.scale)

    @property
    def size(self) -> int:
        return self.n_linear + len(self.family.shapes) * self.n_strata

    @property
    def slopes(self) -> slice:
        """The places of the coefficients, but for the intercept."""
        return slice(int(self.family.intercept), self.n_linear)

    def shape_slice(self, j: int) -> slice:
        return slice(self.n_linear + j * self.n_strata, self.n_linear + (j + 1) * self.n_strata)

    def design(self, rows: Rows) -> Array:
        z = self.scaling.z(rows)
        return np.column_stack([np.ones(len(z)), z]) if self.family.intercept else z

    def channels(self, theta: Array, rows: Rows, design: Array | None = None) -> list[Array]:
        """The linear predictor and the shapes, as the family's functions take them: broadcastable to (draws, rows)."""
        if design is None:
            design = self.design(rows)
        eta = theta[:, : self.n_linear] @ design.T + (rows.offset - self.scaling.shift)
        shapes = [theta[:, self.shape_slice(j)] for j in range(len(self.family.shapes))]
        if self.n_strata > 1:
            shapes = [shape[:, rows.stratum] for shape in shapes]
        return [eta, *shapes]

    @cached_property
    def to_user(self) -> ToUser:
        family = self.family
        scaling = self.scaling
        slopes = self.slopes
        log_unit = np.log(self.time_unit)
        uncentring = -scaling.centre @ scaling.to_user

        unit = np.ones(self.size)
        mix = np.eye(self.size)
        origin = np.zeros(self.size)
        unit[slopes] = 1 / scaling.scale
        mix[slopes, slopes] = scaling.axes
        if family.intercept:
            mix[0, slopes] = uncentring
            origin[0] -= scaling.shift
        if family.effect.additive:
            unit[: self.n_linear] /= self.time_unit
        elif family.intercept:
            origin[0] -= family.effect.direction * log_unit

        for j, shape in enumerate(family.shapes):
            own = self.shape_slice(j)
            if shape.unit.rate:
                unit[own] = 1 / self.time_unit
            if shape.unit.log_rate:
                origin[own] = -log_unit
            if shape.unit.times_risk:
                mix[own, slopes] = uncentring
                origin[own] -= scaling.shift
        return ToUser(unit=unit, mix=mix, origin=origin)

    def user(self, theta: Array) -> Array:
        unit, mix, origin = self.to_user
        return origin + unit * (theta @ mix.T)

    def by_column(self, optimum: Optimum, units: Array) -> Optimum:
        """An optimum with a parameter for each standardised column again, in its unit, so that trouble can be named."""
        axes = np.eye(self.size)
        axes[self.slopes, self.slopes] = self.scaling.axes
        return optimum.turned(np.diag(1 / units)).turned(axes)


def _of_titled_family(title: str, scaling: Scaling, time_unit: float, n_strata: int) -> Layout:
    (family,) = (one for one in (*FAMILIES.values(), ADDITIVE_SILER) if one.title == title)
    return Layout(family, scaling, time_unit, n_strata)
