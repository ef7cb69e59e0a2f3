"""Coordinates for the coefficients that do not depend on how the design is coded.

Columns such as `year` and `year:arm` are nearly collinear, and `x:period` is mostly absorbed by the baseline. In such
directions a modest effect needs huge coefficients. Whitened coordinates measure every direction by how much it
spreads the linear predictor, which is what a default prior and Newton's method both need.
"""

from collections.abc import Collection

import numpy as np

from bayesgof.core.rows import Array

_ABSORBED = 1e-9  # a direction with less than this share of its variance within risk sets has none


def plain_covariance(z: Array, weight: Array) -> Array:
    """The weighted covariance (p, p) of the centred columns `z` (rows, p)."""
    return (z.T * weight) @ z / weight.sum()


def filled(within: Array, plain: Array) -> Array:
    """The covariance `within` risk sets, with the `plain` one standing in along directions where that is zero."""
    inverse_root = _power(plain, -0.5)
    shares, directions = np.linalg.eigh(inverse_root @ within @ inverse_root)
    directions = _power(plain, 0.5) @ directions
    shares = np.where(shares < _ABSORBED, 1.0, shares)
    return (directions * shares) @ directions.T


def absorbed(within: Array, plain: Array) -> Array:
    """Marks the columns that take part in a direction with no variance within risk sets."""
    inverse_root = _power(plain, -0.5)
    shares, directions = np.linalg.eigh(inverse_root @ within @ inverse_root)
    directions = inverse_root @ directions[:, shares < _ABSORBED]
    takes_part = np.abs(directions) > 1e-2 * np.linalg.norm(directions, axis=0)
    return takes_part.any(axis=1)


def whitening_axes(covariance: Array, kept: Collection[int] = ()) -> Array:
    """`axes` such that the columns of `z @ axes` have unit covariance; coefficients are `axes @ whitened`.

    The coefficients in `kept` stay as they are. The others are whitened, and made uncorrelated with those.
    """
    free = np.setdiff1d(np.arange(len(covariance)), list(kept))
    to_whitened = np.eye(len(covariance))
    to_whitened[free] = _power(covariance[np.ix_(free, free)], -0.5) @ covariance[free]
    return np.linalg.inv(to_whitened)


def _power(covariance: Array, exponent: float) -> Array:
    """A matrix power. Eigenvalues that are zero to rounding error are raised a little, so that it is finite."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-15 * values.max(initial=0.0))
    return (vectors * values**exponent) @ vectors.T
