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
    """The weighted covariance of centred columns."""
    return (z.T * weight) @ z / weight.sum()


def filled(within: Array, plain: Array) -> Array:
    """The covariance `within` risk sets, with the `plain` one standing in along directions where that is zero."""
    root, inverse_root = _power(plain, 0.5), _power(plain, -0.5)
    shares, directions = np.linalg.eigh(inverse_root @ within @ inverse_root)
    directions = root @ directions
    return (directions * np.where(shares < _ABSORBED, 1.0, shares)) @ directions.T


def absorbed(within: Array, plain: Array) -> Array:
    """Marks the columns that take part in a direction with no variance within risk sets."""
    inverse_root = _power(plain, -0.5)
    shares, directions = np.linalg.eigh(inverse_root @ within @ inverse_root)
    directions = inverse_root @ directions[:, shares < _ABSORBED]
    return (np.abs(directions) > 1e-2 * np.linalg.norm(directions, axis=0)).any(axis=1)


def whitening_axes(covariance: Array, kept: Collection[int] = ()) -> Array:
    """`axes` such that the columns of `z @ axes` have unit covariance; coefficients are `axes @ whitened`.

    The coefficients in `kept` stay as they are. The others are whitened, and made uncorrelated with those.
    """
    free = np.setdiff1d(np.arange(len(covariance)), list(kept))
    mix = np.eye(len(covariance))
    mix[free] = _power(covariance[np.ix_(free, free)], -0.5) @ covariance[free]
    return np.linalg.inv(mix)


def _power(covariance: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, 1e-15 * values.max(initial=0.0)) ** exponent) @ vectors.T
