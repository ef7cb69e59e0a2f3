"""A proposal for posteriors that bend or are cut off: a mixture that is fitted to its own weighted draws.

This is the population Monte Carlo of Cappé, Douc, Guillin, Marin and Robert (2008). Throughout, p is the number of
parameters and k that of components.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp, softmax

from bayesgof.core.rows import Array
from bayesgof.errors import FitError
from bayesgof.inference.newton import Objective, Optimum, inverse_root, maximise
from bayesgof.inference.proposals import log_student

_STRIDE = 1.3  # along a ridge, in standard deviations
_LONGEST_STRIDE = 1.2  # in the parameter itself, whose prior is on a unit scale
_MOST_STRIDES = 12
_DEEPEST_FALL = 9.0  # of the log density, to which a ridge is followed
_OVERLAP = 0.65  # a component's standard deviation along the ridge, in strides
_HEAVY_SHARE = 0.15  # of each component's draws, which are from Student's t
_HEAVY_DF = 4.0
_LEAST_SHARE = 0.3  # of a component, over the mean share, so that it can go on along a thin tail
_MEMORY = 2.0  # a component's earlier shape counts as so many draws for each parameter
_CUT = 10  # weights
_ITERATIONS = 3
_EMPHASIS = 1.3  # a power of the weights; above one, it sends components to where they are lacking


@dataclass(frozen=True)
class Mixture:
    """Components with `shares` (k,), `means` (k, p) and covariances (k, p, p)."""

    shares: Array
    means: Array
    covariances: Array

    @classmethod
    def along_ridges(cls, objective: Objective, mode: Optimum, places: Sequence[int]) -> Mixture:
        """Normal approximations at steps along the profile of some parameters, or else of the least sure one."""
        root = inverse_root(mode.information)
        places = places or [int(np.linalg.norm(root, axis=1).argmax())]
        steps = [(mode.value, mode.x, root @ root.T)]
        with np.errstate(all="ignore"):
            steps += [step for place in places for way in (-1, 1) for step in _ridge(objective, mode, place, way)]
        values, means, covariances = map(np.array, zip(*steps, strict=True))
        return cls(_with_floor(softmax(values + np.linalg.slogdet(covariances)[1] / 2)), means, covariances)

    @cached_property
    def _roots(self) -> Array:
        """Cholesky's, with a little added to the diagonals: on a tiny study a component can be all but flat."""
        sizes = np.trace(self.covariances, axis1=1, axis2=2)[:, None, None]
        return np.linalg.cholesky(self.covariances + 1e-12 * sizes * np.eye(self.means.shape[1]))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points (size, p), and their log densities (size,)."""
        component = rng.choice(len(self.shares), size, p=self.shares)
        stretch = np.where(rng.random(size) < _HEAVY_SHARE, np.sqrt(_HEAVY_DF / rng.chisquare(_HEAVY_DF, size)), 1.0)
        points = stretch[:, None] * rng.standard_normal((size, self.means.shape[1]))
        for j, root in enumerate(self._roots):
            points[component == j] = self.means[j] + points[component == j] @ root.T
        return points, logsumexp(self._log_parts(points), axis=0)

    def _log_parts(self, points: Array) -> Array:
        """The log of what each component adds to the density: (k, size)."""
        parts = []
        for share, mean, root in zip(self.shares, self.means, self._roots, strict=True):
            noise = (points - mean) @ np.linalg.inv(root).T
            normal = np.log1p(-_HEAVY_SHARE) - ((noise**2).sum(axis=1) + len(mean) * np.log(2 * np.pi)) / 2
            heavy = np.log(_HEAVY_SHARE) + log_student(noise, _HEAVY_DF)
            parts.append(np.logaddexp(normal, heavy) + np.log(share) - np.log(np.diag(root)).sum())
        return np.array(parts)

    def fitted(self, points: Array, log_weights: Array) -> Mixture:
        """After some steps of EM on weighted points. The largest weights are cut, so that no few points rule."""
        weights = np.exp(_EMPHASIS * (log_weights - log_weights.max()))
        weights = np.minimum(weights, np.sort(weights)[-_CUT] or 1.0)
        weights *= weights.sum() / (weights @ weights)  # so that they add up to their effective number
        memory = _MEMORY * points.shape[1]
        mixture = self
        for _ in range(_ITERATIONS):
            own = softmax(mixture._log_parts(points), axis=0) * weights
            counts = own.sum(axis=1)
            means = (own @ points + self.means) / (counts[:, None] + 1)
            squares = np.array([((points - mean).T * w) @ (points - mean) for mean, w in zip(means, own, strict=True)])
            covariances = (squares + memory * self.covariances) / (counts + memory)[:, None, None]
            mixture = Mixture(_with_floor(counts / counts.sum()), means, covariances)
        return mixture


def _with_floor(shares: Array) -> Array:
    shares = np.maximum(shares, _LEAST_SHARE / len(shares))
    return shares / shares.sum()


def _ridge(objective: Objective, mode: Optimum, place: int, way: int) -> Iterator[tuple[float, Array, Array]]:
    """Step one parameter away from the mode, with the others at their best. Yield each value, point and covariance."""
    others = np.delete(np.eye(len(mode.x)), place, axis=1)
    point, information = mode.x, mode.information
    for _ in range(_MOST_STRIDES):
        root = inverse_root(information)
        stride = min(_STRIDE * float(np.linalg.norm(root[place])), _LONGEST_STRIDE)
        start = point + way * stride * _given(information, others, place)[1]
        try:
            best = maximise(
                partial(_among, objective, start, others), np.zeros(len(point) - 1), tolerance=0.05, most=10
            )
        except FitError:  # the ridge runs into a wall
            return
        point = start + others @ best.x
        value, _, information = objective(point)
        if not np.isfinite(value + information.sum()):
            return
        across, tangent = _given(information, others, place)
        yield value, point, across @ across.T + (_OVERLAP * stride) ** 2 * np.outer(tangent, tangent)
        if value < mode.value - _DEEPEST_FALL:
            return


def _given(information: Array, others: Array, place: int) -> tuple[Array, Array]:
    """Given one parameter: a root (p, p - 1) of the covariance, and how far the mean moves with that parameter."""
    across = others @ inverse_root(others.T @ information @ others)
    return across, np.eye(len(others))[place] - across @ (information[place] @ across)


def _among(objective: Objective, origin: Array, axes: Array, x: Array) -> tuple[float, Array, Array]:
    value, gradient, information = objective(origin + axes @ x)
    return value, gradient @ axes, axes.T @ information @ axes
