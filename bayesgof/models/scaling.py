"""The inner coordinates of a design, in which neither units nor coding matter."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.grouped import GroupedLikelihood
from bayesgof.core.partial import PartialLikelihood
from bayesgof.core.rows import Array, Rows, standardise
from bayesgof.core.whitening import filled, plain_covariance, whitening_axes
from bayesgof.inference.newton import Optimum, along, maximise
from bayesgof.models.priors import PriorSet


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
        return cls(centre, scale, float(np.average(rows.offset, weights=rows.weight)), np.eye(len(scale)))

    @classmethod
    def whitening(cls, rows: Rows) -> Scaling:
        """Uncorrelated columns of unit variance."""
        scaling = cls.of(rows)
        return scaling.whitened(plain_covariance(scaling.z(rows), rows.weight))

    def whitened(self, covariance: Array, kept: Collection[int] = ()) -> Scaling:
        """With axes that whiten this `covariance` of the standardised columns, but leave the coefficients `kept`."""
        return replace(self, axes=whitening_axes(covariance, kept))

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


def within_risk_sets(likelihood: PartialLikelihood) -> Array:
    """The covariance of the standardised columns among those at risk, averaged over the events."""
    rows = likelihood.rows
    if rows.offset.any():
        likelihood = PartialLikelihood(replace(rows, offset=np.zeros(len(rows))), sets=likelihood.sets)
    state = likelihood.on(likelihood.sets).at(np.zeros(rows.x.shape[1]))
    return state.information / likelihood.sets.events.sum()


def risk_set_covariance(likelihood: PartialLikelihood) -> Array:
    """As `within_risk_sets`, but positive definite: the plain covariance stands in where the baseline absorbs all."""
    return filled(within_risk_sets(likelihood), plain_covariance(likelihood.z, likelihood.rows.weight))


def posterior_mode(
    likelihood: PartialLikelihood | GroupedLikelihood,
    scaling: Scaling,
    prior: PriorSet,
    start: Array | None = None,
    temper: float = 1.0,
    tolerance: float = 1e-8,
    tilt: Array | float = 0.0,
) -> Optimum:
    """The mode of the inner coefficients, under a likelihood of standardised ones raised to the power `temper`.

    `tilt' b` is added to the log prior.
    """
    inner = along(likelihood.scale[:, None] * scaling.to_user, likelihood)

    def density(beta: Array) -> tuple[float, Array, Array]:
        value, gradient, information = inner(beta)
        extra = prior(beta)
        value = temper * value + extra[0] + np.sum(tilt * beta)
        return value, temper * gradient + extra[1] + tilt, temper * information + extra[2]

    return maximise(density, np.zeros(len(scaling.scale)) if start is None else start, tolerance)
