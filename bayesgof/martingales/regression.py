"""The Poisson regression on a fit's counts that stands for its model, and multipliers that perturb its residuals.

The fitted counts are the offset, and the directions in which the draws move the hazard stand for the model's own
columns. Effects that a prior shrinks cannot be taken as free, so each of their directions takes up only a share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesgof.core.multipliers import Multipliers
from bayesgof.core.rows import Array, batches
from bayesgof.inference.newton import maximise
from bayesgof.martingales.counts import Counts
from bayesgof.martingales.linear import LinearMap

_MOST_ENTRIES = 4e7  # counts times directions
FREE = 0.25  # a direction is free if the data give at least this share of its precision
_NEGLIGIBLE = 0.01
_MOST_ABSORBED = 0.95  # draws cannot tell a larger share from all
NEW = 0.04  # of its squared length, a column must have this share outside the others to be given a coefficient
_RIDGE = 1e-3


class Shrunken(NamedTuple):
    """Orthonormal `directions` (counts, q) of the hazard, and the share (q,) of a residual that the fit takes up."""

    directions: Array
    absorbed: Array


@dataclass(frozen=True, eq=False)
class Regression:
    """Weighted `expected` events (counts,), with columns (counts, r) whose coefficients are `free`."""

    counts: Counts
    expected: Array
    free: Array
    shrunken: Shrunken

    @cached_property
    def residual(self) -> Array:
        return self.counts.observed - self.expected

    @cached_property
    def expected_by_cell(self) -> Array:
        return self.counts.by_cell(self.expected)

    @cached_property
    def inverse(self) -> Array:
        """Of the information of the free columns."""
        return np.linalg.pinv(gram(self.free, self.expected), 1e-10, hermitian=True)

    def efficient(self, columns: Array) -> Array:
        """Columns (counts, k), less their regression on the free ones."""
        return columns - self.free @ (self.inverse @ (self.free.T @ (self.expected[:, None] * columns)))

    def widened(self, columns: Array) -> Regression:
        """With free coefficients for whatever is new in some columns (cells, k). They are not fitted yet."""
        pooled = self.counts.pooled(orthonormal(columns, self.expected_by_cell, 1e-10))
        new = orthonormal(self.efficient(pooled), self.expected, NEW)
        return replace(self, free=np.hstack([self.free, new]))

    def fitted(self) -> Regression:
        coefficients = poisson_fit(self.free, self.counts.observed, self.expected)
        return replace(self, expected=self.expected * np.exp(np.minimum(self.free @ coefficients, 50.0)))


def gram(columns: Array, expected: Array) -> Array:
    gram = np.zeros((columns.shape[1],) * 2)
    for part in batches(len(columns), columns.shape[1]):
        weighted = columns[part] * np.sqrt(expected[part, None]).astype(columns.dtype)
        gram += weighted.T @ weighted
    return gram


def orthonormal(columns: Array, expected: Array, least: float) -> Array:
    """An orthonormal basis of the directions whose squared length is at least the `least`."""
    values, vectors = np.linalg.eigh(gram(columns, expected))
    return columns @ (vectors[:, values > least] / np.sqrt(values[values > least]))


def poisson_fit(columns: Array, observed: Array, expected: Array) -> Array:
    """The coefficients of orthonormal columns. A faint ridge bounds those of cells that have no event."""
    scale = np.sqrt(expected.sum())  # which makes a unit step one of the log hazard

    def objective(x: Array) -> tuple[float, Array, Array]:
        change = np.minimum(columns @ (x * scale), 50.0)
        fitted = expected * np.exp(change)
        ridge = _RIDGE * scale**2 / max(np.count_nonzero(observed), 1)
        value = observed @ change - fitted.sum() - ridge * x @ x / 2
        gradient = (observed - fitted) @ columns * scale - ridge * x
        return value, gradient, gram(columns, fitted) * scale**2 + ridge * np.eye(len(x))

    return (
        maximise(objective, np.zeros(columns.shape[1]), tolerance=1e-3 * expected.sum() / np.count_nonzero(observed)).x
        * scale
    )


class CellEngine(Multipliers):
    """Multipliers perturb the residuals by `spread` (counts, units), and the regression is fitted again."""

    def __init__(self, regression: Regression, spread: Any, absorbed: Array) -> None:
        super().__init__(n_units=spread.shape[1], n_rows=len(regression.counts.cells.rows))
        self._regression = regression
        self._spread = spread
        self._absorbed = absorbed
        self._scores = np.vstack(
            [(spread.T @ columns).T for columns in (regression.free, regression.shrunken.directions)]
        )

    def _loadings(self, weights: Any) -> Array:
        """How far the sums under `weights` (k, counts) fall with the score of each free and each shrunken column."""
        regression = self._regression
        weighted = weights * regression.expected
        on_free = weighted @ regression.free @ regression.inverse
        on_shrunken = weighted @ regression.shrunken.directions - on_free @ self._overlap
        return np.hstack([on_free, on_shrunken * self._absorbed])

    @cached_property
    def _overlap(self) -> Array:
        regression = self._regression
        return (regression.free.T * regression.expected) @ regression.shrunken.directions

    def sums(self, weights: Any) -> LinearMap:
        """For sparse `weights` (k, cells)."""
        direct, loadings = self._parts(weights)
        return lambda multipliers: direct @ multipliers - loadings @ (self._scores @ multipliers)

    def covariance(self, weights: Any) -> Array:
        """That (k, k) of those sums."""
        direct, loadings = self._parts(weights)
        cross = (direct @ self._scores.T) @ loadings.T
        return (direct @ direct.T).toarray() - cross - cross.T + loadings @ (self._scores @ self._scores.T) @ loadings.T

    def _parts(self, weights: Any) -> tuple[Any, Array]:
        pooled = self._regression.counts.pooled_rows(weights)
        return sparse.csr_array(pooled @ self._spread), self._loadings(pooled)

    def unit_scores(self, columns: Array) -> Array:
        """What each multiplier adds (units, k) to the sums under `columns` (counts, k)."""
        return self._spread.T @ columns - (self._loadings(columns.T) @ self._scores).T


def own_regression(
    counts: Counts, deviations: Array, tempering: float, is_shrunken: bool, is_smoothed: bool
) -> Regression:
    """A direction's eigenvalue is its posterior variance times its information: one if the data alone decide it.

    The directions of a smoothed baseline mix with those of the coefficients. To drop one for being
    held by its prior would leave a part of each coefficient unestimated, so all are then free.
    """
    deviations = counts.pooled(deviations)
    values, vectors = np.linalg.eigh(gram(deviations, counts.expected))
    shares = values * tempering
    kept = np.flatnonzero(shares > (_NEGLIGIBLE if is_shrunken or is_smoothed else FREE))[
        -max(int(_MOST_ENTRIES // len(counts)), 50) :
    ]
    directions = (deviations @ (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32)).astype(float)
    nothing = np.empty((len(counts), 0))
    if is_shrunken:
        return Regression(
            counts, counts.expected, nothing, Shrunken(directions, np.minimum(shares[kept], _MOST_ABSORBED))
        )
    return Regression(counts, counts.expected, directions, Shrunken(nothing, np.empty(0))).fitted()
