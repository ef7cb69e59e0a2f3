"""A regression spline, to guide the eye through a cloud of residuals."""

import numpy as np

from bayesgof.core.rows import Array


def spline_basis(x: Array, knots: Array) -> Array:
    """A natural cubic spline's basis (points, knots), beginning with 1 and x."""
    span = (knots[-1] - knots[0]) or 1.0
    u, inner = (x - knots[0]) / span, (knots - knots[0]) / span
    cubes = np.maximum(u[:, None] - inner, 0.0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (inner[-1] - inner[:-1])
    return np.column_stack([np.ones(len(x)), u, slopes[:, :-1] - slopes[:, -1:]])[:, : len(knots)]


def quantile_knots(x: Array, count: int) -> Array:
    knots = np.unique(np.quantile(x, np.linspace(0.025, 0.975, count), method="inverted_cdf"))
    return knots if len(knots) > 1 else np.unique([x.min(), x.max()])


def smooth(x: Array, y: Array, weight: Array) -> Array:
    """Rows of x, the curve and its 95% pointwise sandwich limits."""
    knots, grid = quantile_knots(x, 4), np.linspace(x.min(), x.max(), 100)
    basis, shown = spline_basis(x, knots), spline_basis(grid, knots)
    hat = np.linalg.pinv((basis.T * weight) @ basis) @ (basis.T * weight)
    pull = hat * (y - basis @ (hat @ y))
    curve, reach = (shown @ (hat @ y), 1.96 * np.sqrt(np.maximum(((shown @ (pull @ pull.T)) * shown).sum(axis=1), 0.0)))
    return np.array([grid, curve, curve - reach, curve + reach])
