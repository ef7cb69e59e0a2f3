"""Sampling a likelihood with normal weights whose standard deviations are unknown: by Metropolis, or else by NUTS.

Both start from a normal approximation of the likelihood at its mode. That only chooses a proposal or coordinates: the
density that is sampled is exact.

For NUTS, such weights are easy as they stand when the data are strong, and divided by their standard deviation when the
data are weak. Here both hold at once. Each term's weights are rotated to be independent in the normal law, and each is
standardised by its approximate posterior given the term's standard deviation. The fixed parameters are standardised
given the weights.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from bayesgof.core.hierarchy_coordinates import (
    Coordinates,
    from_softplus,
    pull_back,
    push_forward,
    to_softplus_gradient,
)
from bayesgof.core.rows import Array
from bayesgof.errors import FitError
from bayesgof.inference import bridge
from bayesgof.inference.hierarchy_proposal import HierarchyProposal, by_relative_weights
from bayesgof.inference.metropolis import metropolis
from bayesgof.inference.newton import inverse_root
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import one_blas_thread

_MOST_ROTATED = 100  # more frailties than this are taken to be independent as they stand
_POWERS = (1.0, 0.5, 0.25)  # of the likelihood in the proposals that are tried in turn
_MOST_IN_MIXTURE = 20  # parameters
_ROUNDS = 2  # of finding the mode, and then better standard deviations
_STEP = 1e-5
_LEAST_ACCEPT = 0.9  # a standard deviation's posterior has a steep upper side
_WORTH_THREADS = 5_000  # the cost of a gradient from which chains gain by running side by side


class Target(ABC):
    """The log-likelihood of fixed parameters and weights, in that order, plus the log prior of the fixed ones.

    Attributes
    ----------
    start : array (fixed,)
        A rough estimate of the fixed parameters.
    group_events : array (groups,)
        If the last weights are log frailties, the events of each group; else empty.
    n_rows, cost : int
        The rows of data, and about how many exponentials a gradient takes without the GIL.
    """

    start: Array
    group_events: Array
    n_rows: int
    cost: int

    @property
    def threaded(self) -> bool:
        """Whether chains gain by running side by side."""
        return self.cost > _WORTH_THREADS

    @abstractmethod
    def __call__(self, theta: Array) -> tuple[float, Array]:
        """The value and its gradient."""

    def near(self, theta: Array) -> Callable[[Array], tuple[float, Array]]:
        """Itself, or a quicker function with the same first two derivatives at `theta`."""
        return self

    def batch(self, theta: Array) -> tuple[Array, Array]:
        """The values (draws,) at points (draws, p) with no frailties, and any by-products (draws, k) worth keeping."""
        return np.array([self(point)[0] for point in theta]), theta[:, :0]


class DeclaredTarget(Target):
    """One that is written in PyTensor too. It is `quick` if sampling through `__call__` beats compiling that."""

    quick: bool = True

    @abstractmethod
    def data(self) -> dict[str, Array]:
        """The arrays that `declare` reads."""

    @abstractmethod
    def declare(self, pm: Any, pt: Any, data: dict[str, Any], fixed: Any, weights: Any) -> None:
        """Add the same density to a PyMC model."""

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """All that `declare` depends on, but for its data."""


class WeightDraws(NamedTuple):
    """Arrays of shape (chain, draw, ...)."""

    fixed: Array
    weights: Array
    sd: Array
    stats: dict[str, Array]
    sampler: str
    extras: Array | None = None  # the by-products of `Target.batch`, if that was used


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A target in the coordinates that NUTS samples.

    `sd` (terms,) is a guess of the standard deviations, and `sd_error` of how uncertain they are. `mode` holds the
    fixed parameters and the weights at about that guess, and `curvature` is the target's there.
    """

    target: Target
    coordinates: Coordinates
    sd: Array
    sd_error: Array
    mode: Array
    curvature: _Curvature

    @classmethod
    def of(cls, target: Target, term: Array, scales: Array) -> Hierarchy:
        """`term` (weights,) says whose each weight is, and `scales` (terms,) are those of the half-normal priors."""
        theta = np.append(target.start, np.zeros(len(term)))
        sd = np.minimum(scales / 2, 0.5)
        with one_blas_thread(), np.errstate(all="ignore"):
            curvature = _Curvature.at(target, theta)
            for _ in range(_ROUNDS):
                theta = _mode(target, theta, curvature, 1 / sd[term] ** 2)
                curvature = _Curvature.at(target, theta)
                coordinates = _coordinates(target, theta, curvature, term, scales)
                sd, sd_error = _likely_sd(coordinates)
        return cls(target, coordinates, sd, sd_error, theta, curvature)

    def density(self, x: Array) -> tuple[float, Array]:
        """The log density and its gradient at `x`: the log standard deviations, and then the standardised rest."""
        log_prior, theta = push_forward(*self.coordinates, x)
        value, gradient = self.target(theta)
        if not value + log_prior > -np.inf:
            return -np.inf, np.zeros(len(x))
        return value + log_prior, pull_back(*self.coordinates, x, gradient)

    def softplus_density(self, y: Array) -> tuple[float, Array]:
        """As `density`, but with the standard deviations on the scale of `from_softplus`."""
        log_jacobian, x = from_softplus(self.sd_error, y)
        value, gradient = self.density(x)
        return value + log_jacobian, to_softplus_gradient(len(self.sd), y, gradient)

    def _start(self, centre: Array, spread: Array) -> bridge.Start:
        """From where the standard deviations begin, on the scale that is sampled."""
        size = len(self.target.start) + len(self.coordinates.term)
        return bridge.Start(centre=np.append(centre, np.zeros(size)), spread=np.append(spread, np.ones(size)))

    def recipe(self, target: DeclaredTarget) -> bridge.Recipe:
        n_terms = len(self.sd)
        n_fixed = len(self.target.start)
        n_weights = len(self.coordinates.term)
        n_rotated = len(self.coordinates.rotation)
        data = target.data() | {f"hierarchy_{name}": part for name, part in self.coordinates._asdict().items()}

        def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
            own = Coordinates(*(data[f"hierarchy_{name}"] for name in Coordinates._fields))
            sd = pm.HalfNormal("sd", sigma=own.scales, shape=n_terms)[own.term]
            noise = pm.Flat("standardised", shape=n_fixed + n_weights)
            left = 1 / (1 + sd**2 * own.precision)  # the share of its prior variance that a weight keeps
            relative = sd * left * own.score + pt.sqrt(left) * noise[n_fixed:]
            pm.Potential("normal_weights", (pt.log(left) - relative**2).sum() / 2)

            weights = sd * relative
            if n_rotated:
                weights = pt.concatenate([pt.dot(own.rotation, weights[:n_rotated]), weights[n_rotated:]])
            fixed = None
            if n_fixed:
                fixed = own.origin + pt.dot(own.root, noise[:n_fixed]) + pt.dot(own.slopes, weights)
            target.declare(pm, pt, data, fixed, pm.Deterministic("weights", weights))

        key = (target.key, n_terms, n_fixed, n_weights, n_rotated, tuple(data))
        return bridge.Recipe(key, build, data, *self._start(np.log(self.sd), np.full(n_terms, 0.3)))

    def sample(self, options: Sampling) -> WeightDraws:
        """Metropolis does not serve frailties, whose likelihood is far from normal."""
        options.require_room(len(self.mode))
        is_suited = options.sampler != "nuts" and not len(self.target.group_events)
        return (self._by_metropolis(options) if is_suited else None) or self._by_nuts(options)

    def _by_metropolis(self, options: Sampling) -> WeightDraws | None:
        target = self.target
        term, scales = self.coordinates.term, self.coordinates.scales

        def density(points: Array, _: Any) -> tuple[Array, Array]:
            values, extras = target.batch(points[:, : len(self.mode)])
            return values + proposal.log_prior(points), extras

        _, gradient = target(self.mode)
        proposal = HierarchyProposal.of(
            lambda theta: target.batch(theta)[0], self.mode, gradient, self.curvature.rows, term, scales, self.sd
        )
        attempts = (metropolis(proposal.tempered(power), density, target.n_rows, options) for power in _POWERS)
        chains = next(filter(None, attempts), None)
        if chains is None and len(self.mode) <= _MOST_IN_MIXTURE:
            chains = by_relative_weights(proposal, density, target.n_rows, options)
        if chains is None:
            return None
        fixed, weights, log_sd = proposal.parts(chains.points)
        return WeightDraws(fixed, weights, scales * np.exp(log_sd), chains.stats, "metropolis", chains.extras)

    def _by_nuts(self, options: Sampling) -> WeightDraws:
        """By default through our own gradient, which needs no compiling; `sampler="nuts"` compiles any PyMC model."""
        options = replace(options, target_accept=max(options.target_accept, _LEAST_ACCEPT))
        n_terms = len(self.sd)
        target = self.target
        with one_blas_thread():
            if not isinstance(target, DeclaredTarget) or (options.sampler == "auto" and target.quick):
                start = self._start(self.sd / self.sd_error, np.ones(n_terms))
                x, stats = bridge.sample_density(self.softplus_density, start, options, self.target.threaded)
                x[:, :, :n_terms] = np.log(self.sd_error * np.logaddexp(0.0, x[:, :, :n_terms]))
            else:
                variables, stats = bridge.sample_nuts(self.recipe(target), options)
                x = np.concatenate([np.log(variables["sd"]), variables["standardised"]], axis=2)

        theta = np.array([[push_forward(*self.coordinates, point)[1] for point in chain] for chain in x])
        fixed, weights = np.split(theta, [len(self.target.start)], axis=2)
        return WeightDraws(fixed=fixed, weights=weights, sd=np.exp(x[:, :, :n_terms]), stats=stats, sampler="nuts")


class _Curvature(NamedTuple):
    """Minus the Hessian: whole `rows` (dense, parameters) for the first parameters, and a `diagonal` for the rest."""

    rows: Array
    diagonal: Array

    @classmethod
    def at(cls, target: Target, theta: Array) -> _Curvature:
        n_groups = len(target.group_events)
        n_dense = len(theta) - n_groups if n_groups > _MOST_ROTATED else len(theta)
        rows = np.empty((n_dense, len(theta)))
        near = target.near(theta)
        for j in range(n_dense):
            step = _STEP * (np.arange(len(theta)) == j)
            rows[j] = (near(theta - step)[1] - near(theta + step)[1]) / (2 * _STEP)
        if not np.isfinite(rows).all():
            raise FitError("the likelihood is not finite near its mode; look for extreme values, or use fewer terms")
        rows[:, :n_dense] = (rows[:, :n_dense] + rows[:, :n_dense].T) / 2
        # A log frailty's gradient is its events less its expected events, and the latter are its curvature.
        _, gradient = target(theta)
        expected = target.group_events - gradient[n_dense:] if n_dense < len(theta) else np.empty(0)
        return cls(rows, np.maximum(expected, 0.0))


def _mode(target: Target, start: Array, curvature: _Curvature, prior_precision: Array) -> Array:
    """The mode at given standard deviations, by a quasi-Newton search in roughly standardised coordinates."""
    from scipy.optimize import minimize

    penalty = np.append(np.zeros(len(target.start)), prior_precision)
    n_dense = len(curvature.rows)
    root = inverse_root(curvature.rows[:, :n_dense] + np.diag(penalty[:n_dense]))
    spread = (curvature.diagonal + penalty[n_dense:]) ** -0.5

    def point(x: Array) -> Array:
        return start + np.append(root @ x[:n_dense], spread * x[n_dense:])

    def loss(x: Array) -> tuple[float, Array]:
        theta = point(x)
        value, gradient = target(theta)
        if not np.isfinite(value + gradient.sum()):
            return 1e30, x
        slope = penalty * theta - gradient
        return penalty @ theta**2 / 2 - value, np.append(slope[:n_dense] @ root, spread * slope[n_dense:])

    options = {"gtol": 1e-2, "ftol": 1e-12, "maxiter": 200}
    return point(minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options).x)


def _coordinates(target: Target, mode: Array, curvature: _Curvature, term: Array, scales: Array) -> Coordinates:
    n_fixed = len(target.start)
    n_rotated = len(curvature.rows) - n_fixed
    root = inverse_root(curvature.rows[:n_fixed, :n_fixed])
    cross = curvature.rows[:n_fixed, n_fixed:]
    slopes = -root @ (root.T @ cross)

    # What the data say of the weights, once the fixed parameters have followed them.
    of_rotated = curvature.rows[n_fixed:, n_fixed : n_fixed + n_rotated]
    information = of_rotated + cross[:, :n_rotated].T @ slopes[:, :n_rotated]
    blocks = [np.flatnonzero(term == t) for t in np.unique(term[:n_rotated])]
    spectra = [np.linalg.eigh(information[np.ix_(own, own)]) for own in blocks]
    rotation = block_diag(*(vectors for _, vectors in spectra)) if spectra else np.empty((0, 0))
    precision = np.maximum(np.concatenate([*(values for values, _ in spectra), curvature.diagonal]), 0.0)

    def rotated(values: Array) -> Array:
        return np.append(values[:n_rotated] @ rotation, values[n_rotated:])

    _, gradient = target(mode)
    return Coordinates(
        term=term,
        scales=scales,
        precision=precision,
        score=rotated(gradient[n_fixed:]) + precision * rotated(mode[n_fixed:]),
        rotation=np.ascontiguousarray(rotation),
        origin=mode[:n_fixed] - slopes @ mode[n_fixed:],
        root=np.ascontiguousarray(root),
        slopes=np.ascontiguousarray(slopes),
    )


def _likely_sd(coordinates: Coordinates) -> tuple[Array, Array]:
    """The posterior mean of each standard deviation and its error, were the likelihood normal."""
    means = np.empty(len(coordinates.scales))
    errors = np.empty(len(coordinates.scales))
    for t, scale in enumerate(coordinates.scales):
        own = coordinates.term == t
        grid = scale * np.geomspace(0.003, 5, 100)
        left = 1 / (1 + np.outer(grid**2, coordinates.precision[own]))
        log_likelihood = (grid**2 * (left @ coordinates.score[own] ** 2) + np.log(left).sum(axis=1)) / 2
        mass = softmax(log_likelihood - (grid / scale) ** 2 / 2 + np.log(grid))
        means[t] = mass @ grid
        errors[t] = max(np.sqrt(mass @ (grid - means[t]) ** 2), means[t] / 50)  # the grid resolves no less
    return means, errors
