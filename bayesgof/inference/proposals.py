"""Proposals for independence Metropolis: laws that are close to a posterior, and quick to draw from.

Each maps *noise*, which is about standard normal, to the parameters. Throughout, p is the number of parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.inference.newton import Optimum, symmetric_root

LogDensity = Callable[[Array], Array]  # from points (batch, p) to their log densities (batch,)

_PROBES = np.array([-6.0, -3.5, -2.0, -1.0, 1.0, 2.0, 3.5, 6.0])  # in standard deviations from the mode
_NOISE_EDGES = np.linspace(-10, 10, 401)
_HEAVY_SHARE = 0.08
_HEAVY_DF = 3.0
_LARGEST_FALL = 200.0  # of a log density; what lies lower is as good as impossible


class Source(Protocol):
    """What a chain needs."""

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points (size, p), and their log densities (size,) up to a constant."""


class Proposal(Source, Protocol):
    """What `metropolis` needs."""

    def tilted(self, slope: Array) -> Self:
        """Moved as a normal law would be, if its density were multiplied by `exp(slope @ point)`."""


@dataclass(frozen=True)
class Histograms:
    """Independent laws, whose densities are constant between evenly spaced `edges`. `mass` is (axes, cells)."""

    edges: Array
    mass: Array

    @classmethod
    def of(cls, edges: Array, log_density: Array) -> Histograms:
        """From the log densities (axes, cells) at the `middles`, each up to a constant."""
        mass = np.exp(np.maximum(log_density - log_density.max(axis=1, keepdims=True), -_LARGEST_FALL))
        return cls(edges, mass / mass.sum(axis=1, keepdims=True))

    @property
    def _width(self) -> float:
        return self.edges[1] - self.edges[0]

    @cached_property
    def _log_heights(self) -> Array:
        """With a cell of no density at each end."""
        return np.pad(np.log(self.mass / self._width), ((0, 0), (1, 1)), constant_values=-np.inf)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Values (size, axes). The number in each cell is multinomial, and their order is random."""
        counts = rng.multinomial(size, self.mass)
        left = np.repeat(np.tile(self.edges[:-1], len(counts)), counts.ravel()).reshape(-1, size)
        return (rng.permuted(left, axis=1) + self._width * rng.random(left.shape)).T

    def log_density(self, values: Array) -> Array:
        """Of all the axes together: (size,)."""
        cell = np.clip((values - self.edges[0]) / self._width + 1, 0, len(self.edges)).astype(np.intp)
        return self._log_heights[np.arange(len(self.mass)), cell].sum(axis=1)


def middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


@dataclass(frozen=True)
class Noise:
    """Mostly independent `axes`; but a share is multivariate t, whose tails outlast a posterior's in any direction."""

    axes: Histograms

    @classmethod
    def normal(cls, size: int) -> Noise:
        return cls._of_deviates(np.tile(middles(_NOISE_EDGES), (size, 1)))

    @classmethod
    def probed(cls, density: LogDensity, mode: Array, root: Array) -> Noise:
        """With the shape that a density has along each column of `root`, such as the skew of a rare level's effect.

        The root of twice the fall from the mode is nearly linear along an axis, so a few probes give all of it.
        """
        steps = root.T[:, None, :] * _PROBES[:, None]
        with np.errstate(all="ignore"):
            values = density(mode + np.vstack([np.zeros(len(mode)), *steps]))
            fall = np.where(np.isfinite(values[1:]), values[0] - values[1:], np.inf)
        slopes = np.sqrt(2 * np.clip(fall, 0.0, _LARGEST_FALL)).reshape(-1, len(_PROBES)) / np.abs(_PROBES)
        x = middles(_NOISE_EDGES)
        return cls._of_deviates(np.array([x * np.interp(x, _PROBES, own) for own in slopes]).reshape(-1, len(x)))

    @classmethod
    def _of_deviates(cls, deviates: Array) -> Noise:
        return cls(Histograms.of(_NOISE_EDGES, -(deviates**2) / 2))

    def followed_by(self, other: Noise) -> Noise:
        return Noise(replace(self.axes, mass=np.vstack([self.axes.mass, other.axes.mass])))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Values (size, p), and their log densities (size,)."""
        values = self.axes.draw(size, rng)
        heavy = np.flatnonzero(rng.random(size) < _HEAVY_SHARE)
        scales = np.sqrt(_HEAVY_DF / rng.chisquare(_HEAVY_DF, (len(heavy), 1)))
        values[heavy] = scales * rng.standard_normal((len(heavy), values.shape[1]))
        of_axes = math.log1p(-_HEAVY_SHARE) + self.axes.log_density(values)
        return values, np.logaddexp(of_axes, math.log(_HEAVY_SHARE) + log_student(values, _HEAVY_DF))


def log_student(values: Array, df: float) -> Array:
    """The log density (size,) of the standard multivariate t law."""
    p = values.shape[1]
    constant = math.lgamma((df + p) / 2) - math.lgamma(df / 2) - p / 2 * math.log(df * math.pi)
    return constant - (df + p) / 2 * np.log1p((values**2).sum(axis=1) / df)


@dataclass(frozen=True)
class AroundMode:
    """The points `centre + root @ noise`."""

    centre: Array
    root: Array
    noise: Noise

    @classmethod
    def of(cls, mode: Optimum, density: LogDensity | None = None) -> AroundMode:
        """With the spread that the information gives, and the skew of the `density` if there is one."""
        root = symmetric_root(mode.information)
        return cls(mode.x, root, Noise.probed(density, mode.x, root) if density else Noise.normal(len(root)))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise, log_density = self.noise.draw(size, rng)
        return self.centre + noise @ self.root.T, log_density

    def tilted(self, slope: Array) -> AroundMode:
        return replace(self, centre=self.centre + self.root @ (slope @ self.root))
