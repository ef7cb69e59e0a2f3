"""A regression spline, to guide the eye through a cloud of residuals."""

import numpy as np

from bayesgof.core.rows import Array


def spline_basis(x: Array, knots: Array) -> Array:
    """A natural cubic spline's basis (points, knots). The first column is one, and the second is linear in x."""
    knot_range = (knots[-1] - knots[0]) or 1.0
    scaled_x = (x - knots[0]) / knot_range
    scaled_knots = (knots - knots[0]) / knot_range
    # These differences of truncated cubes cancel the cubic and then the quadratic term beyond the last knot.
    cubes = np.maximum(scaled_x[:, None] - scaled_knots, 0.0) ** 3
    differences = (cubes[:, :-1] - cubes[:, -1:]) / (scaled_knots[-1] - scaled_knots[:-1])
    nonlinear = differences[:, :-1] - differences[:, -1:]
    return np.column_stack([np.ones(len(x)), scaled_x, nonlinear])[:, : len(knots)]


def quantile_knots(x: Array, count: int) -> Array:
    """Up to `count` distinct quantiles of x from 2.5% to 97.5%, or its extremes if those quantiles are all equal."""
    knots = np.unique(np.quantile(x, np.linspace(0.025, 0.975, count), method="inverted_cdf"))
    return knots if len(knots) > 1 else np.unique([x.min(), x.max()])


def smooth(x: Array, y: Array, weight: Array) -> Array:
    """A weighted least-squares spline as (4, 100): a grid of x, the curve, and its 95% pointwise sandwich limits."""
    knots = quantile_knots(x, 4)
    basis = spline_basis(x, knots)
    weighted_basis = basis.T * weight
    projection = np.linalg.pinv(weighted_basis @ basis) @ weighted_basis
    coefficients = projection @ y
    influence = projection * (y - basis @ coefficients)
    covariance = influence @ influence.T

    grid = np.linspace(x.min(), x.max(), 100)
    grid_basis = spline_basis(grid, knots)
    curve = grid_basis @ coefficients
    variance = ((grid_basis @ covariance) * grid_basis).sum(axis=1)
    half_width = 1.96 * np.sqrt(np.maximum(variance, 0.0))
    return np.array([grid, curve, curve - half_width, curve + half_width])
