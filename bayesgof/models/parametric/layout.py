"""A parametric model's parameters on their inner scale, and their map to the user's scale."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.data.background import Background
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.newton import Optimum
from bayesgof.models.parametric.family import Family, Shape
from bayesgof.models.parametric.form import Form
from bayesgof.models.parametric.shape_terms import ShapeTerms, terms_of_shapes
from bayesgof.terms.scaling import Scaling

Design = Array | None  # (rows, parameters), or None for one parameter that every row shares


class ToUser(NamedTuple):
    """The user's parameters are `origin + unit * (mix @ inner)`."""

    unit: Array
    mix: Array
    origin: Array


class ShapeBlock(NamedTuple):
    """The places of a shape's `levels`, of which each stratum may have one, and of the `slopes` of its terms."""

    shape: Shape
    terms: ShapeTerms
    levels: slice
    slopes: slice

    @property
    def n_levels(self) -> int:
        return self.levels.stop - self.levels.start

    def design(self, rows: Rows) -> Design:
        if self.n_levels == 1 and not self.terms.names:
            return None
        levels = np.eye(self.n_levels)[rows.stratum] if self.n_levels > 1 else np.ones(len(rows))
        return np.column_stack([levels, self.terms.z(rows)])


class Variable(NamedTuple):
    """A variable of the posterior: its `places` among the parameters, and its dimension with the labels, if any."""

    name: str
    places: slice | int
    coords: dict[str, list[str]]


@dataclass(frozen=True, eq=False)
class Layout:
    """Each argument of the family is a *channel*: the linear predictor first, and then each shape.

    A channel is linear in its own block of the inner vector, with a design of its own. That of the linear predictor
    holds the intercept and the whitened columns. That of a shape marks any strata, and then holds its own terms.
    """

    form: Form
    scaling: Scaling
    time_unit: float
    names: list[str]
    strata: list[str]
    shape_terms: tuple[ShapeTerms, ...]
    background: Background | None

    @classmethod
    def of(cls, form: Form, table: SurvivalTable, scaling: Scaling, time_unit: float) -> Layout:
        shape_terms = terms_of_shapes(form, table)
        return cls(form, scaling, time_unit, table.names, table.strata, shape_terms, table.background)

    @property
    def family(self) -> Family:
        return self.form.family

    # Places and names.

    @property
    def n_linear(self) -> int:
        return self.family.intercept + len(self.scaling.scale)

    @cached_property
    def shape_blocks(self) -> list[ShapeBlock]:
        blocks = []
        first = self.n_linear
        for shape, terms in zip(self.family.shapes, self.shape_terms, strict=True):
            middle = first + (len(self.strata) if shape.is_log_scale else 1)
            last = middle + len(terms.names)
            blocks.append(ShapeBlock(shape, terms, levels=slice(first, middle), slopes=slice(middle, last)))
            first = last
        return blocks

    @cached_property
    def widths(self) -> list[int]:
        """The number of parameters of each channel."""
        return [self.n_linear, *(block.slopes.stop - block.levels.start for block in self.shape_blocks)]

    @cached_property
    def blocks(self) -> list[slice]:
        """The places of each channel's parameters."""
        return [slice(low, high) for low, high in pairwise([0, *accumulate(self.widths)])]

    @property
    def size(self) -> int:
        return sum(self.widths)

    @property
    def slopes(self) -> slice:
        """The places of the coefficients, but for the intercept."""
        return slice(int(self.family.intercept), self.n_linear)

    @property
    def scalings(self) -> Iterator[tuple[slice, Scaling]]:
        """The places of the slopes of each channel, with the scaling of their columns."""
        yield self.slopes, self.scaling
        yield from ((block.slopes, block.terms.scaling) for block in self.shape_blocks)

    @property
    def shapes_vary(self) -> bool:
        """Whether they can differ between rows."""
        return any(width > 1 for width in self.widths[1:])

    def curving(self, errors: Array) -> list[int]:
        """The places of the shapes that, with these inner errors, trade off along curved ridges; then their terms'."""
        curved = [own for own in self.shape_blocks if (errors[own.levels] > own.shape.straight_within).any()]
        places = range(self.size)
        return [*(j for own in curved for j in places[own.levels]), *(j for own in curved for j in places[own.slopes])]

    @property
    def coefficient_names(self) -> list[str]:
        return ["Intercept", *self.names] if self.family.intercept else self.names

    @property
    def labels(self) -> list[str]:
        """The coefficients, then each shape with its strata and its terms."""
        labels = list(self.coefficient_names)
        for block in self.shape_blocks:
            name = block.shape.name
            labels += [f"{name}[{stratum}]" for stratum in self.strata] if block.n_levels > 1 else [name]
            labels += [f"{name}:{column}" for column in block.terms.names]
        return labels

    @property
    def variables(self) -> list[Variable]:
        """In the order of the labels."""
        variables = [Variable("beta", self.blocks[0], {"term": self.coefficient_names})]
        for block in self.shape_blocks:
            name = block.shape.name
            if block.n_levels > 1:
                variables.append(Variable(name, block.levels, {"stratum": self.strata}))
            else:
                variables.append(Variable(name, block.levels.start, {}))
            if block.terms.names:
                variables.append(Variable(f"{name}_beta", block.slopes, {f"{name}_term": block.terms.names}))
        return variables

    # Channels.

    def designs(self, rows: Rows) -> list[Design]:
        """The design of each channel."""
        z = self.scaling.z(rows)
        linear = np.column_stack([np.ones(len(z)), z]) if self.family.intercept else z
        return [linear, *(block.design(rows) for block in self.shape_blocks)]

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

    # The user's scale.

    @cached_property
    def to_user(self) -> ToUser:
        family = self.family
        log_unit = np.log(self.time_unit)
        unit = np.ones(self.size)
        mix = np.eye(self.size)
        origin = np.zeros(self.size)
        for slopes, scaling in self.scalings:
            unit[slopes] = 1 / scaling.scale
            mix[slopes, slopes] = scaling.axes

        if family.intercept:
            mix[0, self.slopes] = _uncentring(self.scaling)
            origin[0] -= self.scaling.shift
        if family.effect.additive:
            unit[: self.n_linear] /= self.time_unit
        elif family.intercept and family.mixing is None:
            origin[0] -= family.effect.direction * log_unit

        for shape, terms, levels, slopes in self.shape_blocks:
            mix[levels, slopes] = _uncentring(terms.scaling)
            if shape.unit.rate:
                unit[levels.start : slopes.stop] /= self.time_unit
            if shape.unit.log_rate:
                origin[levels] = -log_unit
            if shape.unit.times_risk:
                mix[levels, self.slopes] = _uncentring(self.scaling)
                origin[levels] -= self.scaling.shift
        if family.mixing is not None:
            mix = self._across_channels(family.mixing) @ (unit[:, None] * mix) / unit[:, None]
        return ToUser(unit=unit, mix=mix, origin=origin)

    def _across_channels(self, mixing: Array) -> Array:
        """A `mixing` of the first channels as one (k, k) of their parameters: it mixes those of the same column."""
        names = [self.names, *(terms.names for terms in self.shape_terms)][: len(mixing)]
        column = np.array([name for own in names for name in ("", *own)])
        channel = np.repeat(np.arange(len(mixing)), self.widths[: len(mixing)])
        across = np.eye(self.size)
        across[: len(column), : len(column)] = mixing[np.ix_(channel, channel)] * (column[:, None] == column)
        return across

    def user(self, theta: Array) -> Array:
        unit, mix, origin = self.to_user
        return origin + unit * (theta @ mix.T)

    def by_column(self, optimum: Optimum, units: Array) -> Optimum:
        """An optimum with a parameter for each standardised column again, in its unit, so that trouble can be named."""
        axes = np.eye(self.size)
        for slopes, scaling in self.scalings:
            axes[slopes, slopes] = scaling.axes
        return optimum.turned(np.diag(1 / units)).turned(axes)


def _uncentring(scaling: Scaling) -> Array:
    """What each inner slope adds to an intercept that is taken at zero, and not at the mean."""
    return -scaling.centre @ scaling.to_user
