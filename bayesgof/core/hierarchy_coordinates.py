"""The map from the coordinates in which a hierarchical model is sampled to its parameters, and its gradient.

The coordinates are the log of each term's standard deviation s, then noise for the fixed parameters, then noise z for
each weight. With `left = 1 / (1 + s^2 precision)`, a rotated weight is `s (s left score + sqrt(left) z)`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.rows import Array
from bayesgof.core.vector_math import add_multiple, dot

_LARGEST_LOG_SD = 50.0


class Coordinates(NamedTuple):
    """The arguments of both kernels."""

    term: Array  # (weights,): the term that each belongs to
    scales: Array  # (terms,): of the half-normal priors on the standard deviations
    precision: Array  # (weights,): the log-likelihood of a rotated weight w is about `score w - precision w^2 / 2`
    score: Array
    rotation: Array  # (rotated, rotated): it acts on the first weights, and leaves the rest
    origin: Array  # the fixed parameters are `origin + root @ noise + slopes @ weights`
    root: Array
    slopes: Array


@kernel(fastmath={"reassoc", "contract"})
def push_forward(
    term: Array, scales: Array, precision: Array, score: Array, rotation: Array, origin: Array, root: Array,
    slopes: Array, x: Array,
) -> tuple[float, Array]:  # fmt: skip
    """The log prior of weights and standard deviations with its Jacobian; and the fixed parameters and weights."""
    n_terms = len(scales)
    n_fixed = len(origin)
    sd = np.empty(n_terms)
    log_prior = 0.0
    for t in range(n_terms):
        sd[t] = math.exp(min(x[t], _LARGEST_LOG_SD))
        log_prior += x[t] - (sd[t] / scales[t]) ** 2 / 2

    rotated = np.empty(len(term))
    for j in range(len(term)):
        s = sd[term[j]]
        left = 1 / (1 + s * s * precision[j])
        relative = s * left * score[j] + math.sqrt(left) * x[n_terms + n_fixed + j]
        log_prior += (math.log(left) - relative * relative) / 2
        rotated[j] = s * relative

    theta = np.empty(n_fixed + len(term))
    weights = theta[n_fixed:]
    for j in range(len(term)):
        weights[j] = dot(rotation[j], rotated) if j < len(rotation) else rotated[j]
    for i in range(n_fixed):
        theta[i] = origin[i] + dot(root[i], x[n_terms:]) + dot(slopes[i], weights)
    return log_prior, theta


@kernel(fastmath={"reassoc", "contract"})
def pull_back(
    term: Array, scales: Array, precision: Array, score: Array, rotation: Array, origin: Array, root: Array,
    slopes: Array, x: Array, gradient: Array,
) -> Array:  # fmt: skip
    """The gradient in `x` of the log prior plus a function whose `gradient` in the parameters is given."""
    n_terms = len(scales)
    n_fixed = len(origin)
    result = np.zeros(len(x))
    on_weights = gradient[n_fixed:].copy()
    for i in range(n_fixed):
        add_multiple(result[n_terms:], gradient[i], root[i])
        add_multiple(on_weights, gradient[i], slopes[i])
    on_rotated = on_weights.copy()
    on_rotated[: len(rotation)] = 0.0
    for j in range(len(rotation)):
        add_multiple(on_rotated, on_weights[j], rotation[j])

    sd = np.empty(n_terms)
    for t in range(n_terms):
        sd[t] = math.exp(min(x[t], _LARGEST_LOG_SD))
        result[t] = 1 - (sd[t] / scales[t]) ** 2
    for j in range(len(term)):
        s = sd[term[j]]
        left = 1 / (1 + s * s * precision[j])
        mean = s * left * score[j]
        noise = math.sqrt(left) * x[n_terms + n_fixed + j]
        on_relative = s * on_rotated[j] - (mean + noise)
        result[n_terms + n_fixed + j] = on_relative * math.sqrt(left)
        # A step in log s moves the weight by `s left (2 mean + noise)`, and widens its prior.
        result[term[j]] += on_relative * left * (2 * mean + noise) + (mean + noise) ** 2 - (1 - left)
    return result


@kernel
def from_softplus(unit: Array, y: Array) -> tuple[float, Array]:
    """The log Jacobian and the coordinates, for a point whose first entries give `s = unit log(1 + exp(y))`.

    The log of a standard deviation that may be zero has a long left tail beside a narrow peak, which slows NUTS. On
    this scale, with `unit` about the width of the peak, the two are alike.
    """
    x = y.copy()
    log_jacobian = 0.0
    for t in range(len(unit)):
        softplus = _softplus(y[t])
        x[t] = math.log(unit[t] * softplus)
        log_jacobian -= _softplus(-y[t]) + math.log(softplus)
    return log_jacobian, x


@kernel
def to_softplus_gradient(n_terms: int, y: Array, gradient: Array) -> Array:
    """From a `gradient` in the coordinates, which is overwritten, to that in `y` with the Jacobian's added."""
    for t in range(n_terms):
        slope = math.exp(-_softplus(-y[t]))
        gradient[t] = (gradient[t] - 1) * slope / _softplus(y[t]) + 1 - slope
    return gradient


@step
def _softplus(y: float) -> float:
    return max(y, 0.0) + math.log1p(math.exp(-min(abs(y), 600.0)))
