"""The inner coordinates of a design, in which neither units nor coding matter."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.rows import Array, Rows, standardise
from bayesgof.core.whitening import plain_covariance, whitening_axes


@dataclass(frozen=True)
class Scaling:
    """Columns are standardised by `centre` and `scale`, and then mixed by `axes`. Offsets are centred by `shift`."""

    centre: Array
    scale: Array
    shift: float
    axes: Array

    @classmethod
    def of(cls, rows: Rows) -> Scaling:
        """Each column standardised by itself."""
        _, centre, scale = standardise(rows.x, rows.weight)
        weight = rows.weight
        if rows.period is not None:  # each of the user's rows counts once, however many episodes it lasts
            weight = weight * (np.diff(rows.position, prepend=-1) != 0)
            centre = np.average(rows.x, axis=0, weights=weight)
        shift = float(np.average(rows.offset, weights=weight))
        return cls(centre=centre, scale=scale, shift=shift, axes=np.eye(len(scale)))

    @classmethod
    def whitening(cls, rows: Rows, kept: Collection[int] = ()) -> Scaling:
        """Uncorrelated columns of unit variance, which leave the coefficients `kept`."""
        scaling = cls.of(rows)
        return scaling.whitened(plain_covariance(scaling.z(rows), rows.weight), kept)

    def whitened(self, covariance: Array, kept: Collection[int] = ()) -> Scaling:
        """With axes that whiten this `covariance` of the standardised columns, but leave the coefficients `kept`."""
        return replace(self, axes=whitening_axes(covariance, kept))

    def with_unit_columns(self, count: int) -> Scaling:
        """For a design that is followed by `count` columns which are left as they are."""
        axes = np.eye(len(self.axes) + count)
        axes[: len(self.axes), : len(self.axes)] = self.axes
        centre = np.append(self.centre, np.zeros(count))
        return Scaling(centre=centre, scale=np.append(self.scale, np.ones(count)), shift=self.shift, axes=axes)

    @cached_property
    def to_user(self) -> Array:
        """This matrix times the inner coefficients gives the user's."""
        return self.axes / self.scale[:, None]

    def z(self, rows: Rows) -> Array:
        """The inner design."""
        return (rows.x - self.centre) @ self.to_user

    def user(self, inner: Array) -> Array:
        """The user's coefficients (..., p) from inner ones."""
        return inner @ self.to_user.T

    def inner(self, beta: Array) -> Array:
        """Inner coefficients (..., p) from the user's."""
        return (beta * self.scale) @ np.linalg.inv(self.axes).T
