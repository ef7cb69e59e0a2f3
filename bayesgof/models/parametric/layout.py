"""A parametric model's parameters on their inner scale, and their map to the user's scale."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.newton import Optimum
from bayesgof.models.parametric.families import ADDITIVE_SILER, FAMILIES, Family, Shape
from bayesgof.terms.scaling import Scaling

Design = Array | None  # (rows, parameters), or None for one parameter that every row shares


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
    """Each argument of the family is a *channel*: the linear predictor first, and then each shape.

    A channel is linear in its own block of the inner vector, with a design of its own. That of the linear predictor
    holds the intercept and the whitened columns, and that of a shape marks the strata.
    """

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

    @cached_property
    def widths(self) -> list[int]:
        """The number of parameters of each channel."""
        return [self.n_linear, *[self.n_strata] * len(self.family.shapes)]

    @cached_property
    def blocks(self) -> list[slice]:
        """The places of each channel's parameters."""
        return [slice(low, high) for low, high in pairwise([0, *accumulate(self.widths)])]

    @property
    def shape_blocks(self) -> Iterator[tuple[Shape, slice]]:
        return zip(self.family.shapes, self.blocks[1:], strict=True)

    @property
    def size(self) -> int:
        return sum(self.widths)

    @property
    def slopes(self) -> slice:
        """The places of the coefficients, but for the intercept."""
        return slice(int(self.family.intercept), self.n_linear)

    def designs(self, rows: Rows) -> list[Design]:
        """The design of each channel."""
        z = self.scaling.z(rows)
        linear = np.column_stack([np.ones(len(z)), z]) if self.family.intercept else z
        by_stratum = np.eye(self.n_strata)[rows.stratum] if self.n_strata > 1 else None
        return [linear, *[by_stratum] * len(self.family.shapes)]

    def offset(self, rows: Rows) -> Array:
        """That of the linear predictor, on the inner scale."""
        return rows.offset - self.scaling.shift

    def channels(self, theta: Array, designs: list[Design], offset: Array) -> list[Array]:
        """The channels at each of `theta` (draws, k), broadcastable to (draws, rows)."""
        eta, *shapes = (
            theta[:, block] if design is None else theta[:, block] @ design.T
            for block, design in zip(self.blocks, designs, strict=True)
        )
        return [eta + offset, *shapes]

    def symbolic_channels(self, pt: Any, theta: Any, designs: list[Any], offset: Any) -> list[Any]:
        """The same in PyTensor, at one `theta` (k,)."""

        def channel(block: slice, design: Any) -> Any:
            if block.start == block.stop:
                return 0.0
            return theta[block.start] if design is None else pt.dot(design, theta[block])

        eta, *shapes = map(channel, self.blocks, designs)
        return [eta + offset, *shapes]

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

        for shape, own in self.shape_blocks:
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
