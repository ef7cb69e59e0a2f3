"""Maxima on the edge of a family: a part that vanishes, a shape that runs away, or a hazard that touches zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.errors import SeparationWarning
from bayesgof.inference.convergence import Problem, Separation
from bayesgof.inference.newton import Optimum
from bayesgof.models.parametric.cure import CURED
from bayesgof.models.parametric.likelihood import NO_LEVEL, Likelihood

_TOUCHING = 1e-4  # a spline's least slope, over its plain one


@dataclass(frozen=True, eq=False)
class Boundary:
    """Where the `optimum` of a `likelihood` with no prior lies.

    Attributes
    ----------
    vanished
        The parts of the hazard that add nothing, each with the places of its parameters.
    flat
        The shapes along which the likelihood rises for ever. No estimate then has a normal law.
    """

    likelihood: Likelihood
    optimum: Optimum
    vanished: dict[str, list[int]]
    flat: tuple[str, ...]

    @classmethod
    def of(cls, likelihood: Likelihood, optimum: Optimum) -> Boundary:
        blocks = likelihood.layout.shape_blocks
        flat = tuple(own.shape.name for own in blocks if np.abs(optimum.x[own.levels]).max() > own.shape.largest)
        return cls(likelihood, optimum, likelihood.vanished(optimum.x), flat)

    @property
    def held(self) -> tuple[int, ...]:
        """The places of the parameters that get no error."""
        if self.flat:
            return tuple(range(len(self.optimum.x)))
        return tuple(j for places in self.vanished.values() for j in places)

    @property
    def theta(self) -> Array:
        """The estimate. A vanished share is made exactly none, or else the mean life would be infinite."""
        theta = self.optimum.x.copy()
        if places := self.vanished.get(CURED):
            theta[places] = 0.0
            theta[places[0]] = NO_LEVEL
        return theta

    @property
    def _by_column(self) -> Optimum:
        return self.likelihood.layout.by_column(self.optimum, self.likelihood.units)

    def separation(self) -> Separation:
        """The estimates that are not finite."""
        if self.flat:
            message = (
                f"the likelihood is flat, and rises for ever as {' and '.join(self.flat)} moves from zero, so no "
                "estimate has an error; use family='spline' or a simpler family, or method='mcmc'"
            )
            return Separation(self.flat, (Problem.of(SeparationWarning, message),))
        labels = self.likelihood.layout.labels
        free = np.setdiff1d(np.arange(len(labels)), np.array(self.held, dtype=int))
        return Separation.of_estimate(self._by_column.among(free), [labels[j] for j in free])

    def problems(self) -> list[Problem]:
        """What else a reader of the estimates must know."""
        labels = self.likelihood.layout.labels
        parts = {name: places for name, places in self.vanished.items() if name != CURED}
        messages = []
        if parts:
            lost = ", ".join(labels[j] for places in parts.values() for j in places)
            messages.append(
                f"the data need no {' or '.join(parts)} part of the hazard, so the values of {lost} mean nothing, "
                "and the other errors take that for known; try a simpler family, or use method='mcmc'"
            )
        if CURED in self.vanished:
            messages.append(
                "the likelihood is highest with nobody cured, so the share has no interval, and the other errors and "
                "the predictions take it for zero; use cure=False, or method='mcmc' to keep the doubt"
            )
        if self._touches_zero:
            messages.append(
                "the spline's hazard touches zero, and would fit better by going negative, so its errors and "
                "intervals are only rough; use fewer knots, or method='mcmc'"
            )
        return [Problem.of(SeparationWarning, message) for message in messages]

    @property
    def _touches_zero(self) -> bool:
        walls = self.likelihood.walls
        return walls is not None and walls.least_room(self.optimum.x) < _TOUCHING

    def held_by_prior(self) -> Separation:
        """The parameters of a posterior that the data do not bound. A prior holds a share well enough, from 0 to 1."""
        layout = self.likelihood.layout
        free = np.ones(layout.size, dtype=bool)
        free[self.vanished.get(CURED, [])] = False
        if self.flat:  # the search has then left the region that the posterior is in
            return Separation()
        labels = [label for label, is_free in zip(layout.labels, free, strict=True) if is_free]
        return Separation.held_by_prior(self._by_column.among(np.flatnonzero(free)), labels)

    def remarks_on_prior(self) -> list[str]:
        """Where the likelihood alone would leave the family, so that a posterior leans on its prior."""
        remarks = [f"The likelihood is flat in {name}, so its prior decides how far it goes." for name in self.flat]
        if CURED in self.vanished:
            remarks.append("The likelihood is highest with nobody cured, so the share comes mostly from its prior.")
        return remarks
