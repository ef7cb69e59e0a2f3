"""Natural cubic splines: one to guide the eye through a cloud of residuals, and the basis of a smooth term."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.rows import Array, sum_by


def spline_basis(x: Array, knots: Array) -> Array:
    """A natural cubic spline's basis (points, knots). The first column is one, and the second is linear in x."""
    knot_range = (knots[-1] - knots[0]) or 1.0
    scaled_x = (x - knots[0]) / knot_range
    scaled_knots = (knots - knots[0]) / knot_range
    # These differences of truncated cubes cancel the cubic and then the quadratic term beyond the last knot.
    beyond = np.maximum(scaled_x - scaled_knots[:, None], 0.0)
    cubes = beyond * beyond * beyond
    differences = (cubes[:-1] - cubes[-1:]) / (scaled_knots[-1] - scaled_knots[:-1, None])
    nonlinear = differences[:-1] - differences[-1:]
    return np.vstack([np.ones(len(x)), scaled_x, nonlinear])[: len(knots)].T


def quantile_knots(x: Array, count: int) -> Array:
    """Up to `count` distinct quantiles of x from 2.5% to 97.5%, or its extremes if those quantiles are all equal."""
    knots = np.unique(np.quantile(x, np.linspace(0.025, 0.975, count), method="inverted_cdf"))
    return knots if len(knots) > 1 else np.unique([x.min(), x.max()])


def smooth(x: Array, y: Array, weight: Array, unit: Array, copies: Array) -> Array:
    """A weighted least-squares spline as (4, 100): a grid of x, the curve, and its 95% pointwise sandwich limits.

    `unit` (points,) numbers what is independent, and `copies` (units,) says how many alike each stands for.
    """
    knots = quantile_knots(x, 4)
    basis = spline_basis(x, knots)
    weighted_basis = basis.T * weight
    projection = np.linalg.pinv(weighted_basis @ basis) @ weighted_basis
    coefficients = projection @ y
    influence = sum_by(unit, (projection * (y - basis @ coefficients)).T, len(copies))
    covariance = (influence.T / copies) @ influence

    grid = np.linspace(x.min(), x.max(), 100)
    grid_basis = spline_basis(grid, knots)
    curve = grid_basis @ coefficients
    variance = ((grid_basis @ covariance) * grid_basis).sum(axis=1)
    half_width = 1.96 * np.sqrt(np.maximum(variance, 0.0))
    return np.array([grid, curve, curve - half_width, curve + half_width])


@dataclass(frozen=True, eq=False)
class SmoothBasis:
    """The ways in which a natural cubic spline can bend away from a line.

    Each column bends at one knot: its B-spline coefficient there leaves the chord between its neighbours by the same
    amount, however far apart they are. So with independent coefficients, a curve is as free among the crowded small
    values of a skewed column as in its tail. Over the fitted rows, the columns are uncorrelated with x, and their
    mean squares add up to one.

    Attributes
    ----------
    knots : array (k,)
        The curve is linear beyond the outer two.
    coefficients : array (k + 2, k - 2)
        Of each column's B-splines.
    """

    knots: Array
    coefficients: Array

    @classmethod
    def of(cls, x: Array, df: int) -> SmoothBasis:
        """With up to `df - 1` columns. `x` must have three values or more."""
        knots = _spread_knots(x, df + 1)
        padded = np.pad(_unit_range(knots, knots), 3, mode="edge")
        abscissae = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3  # as coefficients, they give the line y = x

        # No bend at the first and last inner coefficient is no curvature at the outer knots.
        places = np.arange(2, len(abscissae) - 2)
        gaps = np.diff(abscissae)
        change_of_slope = 1 / gaps[places - 1] + 1 / gaps[places]
        hinges = np.maximum(abscissae[:, None] - abscissae[places], 0.0) * change_of_slope

        columns = cls(knots, hinges).at(x)
        line = np.column_stack([np.ones(len(x)), _unit_range(x, knots)])
        fitted = np.linalg.lstsq(line, columns, rcond=None)[0]
        size = np.sqrt(((columns - line @ fitted) ** 2).sum(axis=1).mean())
        return cls(knots, (hinges - fitted[0] - np.outer(abscissae, fitted[1])) / size)

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.coefficients.shape[1]

    def at(self, x: Array) -> Array:
        """The columns (points, size)."""
        is_new = np.diff(x, prepend=np.nan) != 0  # the episodes of a row lie together, and share its value
        points = _unit_range(x[is_new], self.knots)
        inside = np.clip(points, 0.0, 1.0)
        columns = self._spline(inside)
        beyond = points != inside
        columns[beyond] += self._spline(inside[beyond], 1) * (points - inside)[beyond, None]
        return columns if is_new.all() else columns[np.cumsum(is_new) - 1]

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import BSpline

        return BSpline(np.pad(_unit_range(self.knots, self.knots), 3, mode="edge"), self.coefficients, 3)


def _unit_range(x: Array, knots: Array) -> Array:
    return (x - knots[0]) / (knots[-1] - knots[0])


def _spread_knots(x: Array, count: int) -> Array:
    """From three to `count` distinct values of x, at quantiles from 1% to 99%. A heap takes only one of them."""
    ends = np.quantile(x, [0.01, 0.99], method="inverted_cdf")
    if not ((ends[0] < x) & (x < ends[1])).any():
        ends = np.array([x.min(), x.max()])
    between = x[(ends[0] < x) & (x < ends[1])]
    inner = np.quantile(between, np.arange(1, count - 1) / (count - 1), method="inverted_cdf")
    return np.union1d(ends, inner)
