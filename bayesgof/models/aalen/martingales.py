"""The residuals of least squares, which are martingales under any additive hazard."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof import limits
from bayesgof.core.multipliers import Multipliers
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.martingales.linear import LinearMap, LinearMartingales
from bayesgof.martingales.weighted import Departure, design_effect
from bayesgof.models.aalen.least_squares import LeastSquares


class _Engine(Multipliers):
    """Its `kind` is "lin", "liu" or "observed"."""

    def __init__(self, of: AdditiveMartingales, kind: str) -> None:
        n_units = {"lin": len(of.ended[0]), "liu": of.table.rows.n_clusters, "observed": 1}[kind]
        super().__init__(n_units, n_rows=len(of.table.rows))
        self._of = of
        self._kind = kind

    def unit_scores(self, columns: Array) -> Array:
        """What each multiplier adds (units, k) to the sums under `columns` (rows, k)."""
        of = self._of
        if self._kind == "liu":
            return of.table.independent_terms(of.by_row(columns))
        steps = of.fit.residual_steps(columns)
        return steps.sum(axis=0, keepdims=True) if self._kind == "observed" else steps / of.root_copies


class _AdditiveDeparture(Departure):
    """Least squares has no likelihood, so its variance is the one that the events show."""

    def __init__(self, of: AdditiveMartingales, columns: Array) -> None:
        self._of = of
        self._columns = columns
        steps = of.fit.residual_steps(columns)
        terms = steps / of.root_copies
        super().__init__(of, steps.sum(axis=0), terms.T @ terms / design_effect(of.table))

    def _by_row(self) -> Array:
        return self._of.by_row(self._columns)

    def _by_unit(self, engine: _Engine) -> Array:
        return engine.unit_scores(self._columns)

    def _seen_and_expected(self) -> tuple[float, float]:
        return 1.0, 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class AdditiveMartingales(LinearMartingales):
    """`scores` are the rows' risk scores, and `wald` the mean coefficients in units of their errors."""

    table: SurvivalTable
    fit: LeastSquares
    robust: bool
    scores: Array
    wald: Array
    separated: tuple[str, ...] = ()

    most_points = 40

    @property
    def has_sandwich(self) -> bool:
        return self.robust

    @property
    def expected(self) -> Array:
        return self.fit.intensity()

    @property
    def ended(self) -> tuple[Array, Array]:
        places = self.fit.sets.ended
        return places, np.ones(len(places))

    @cached_property
    def root_copies(self) -> Array:
        return np.sqrt(self.table.copies)[self.table.rows.subject[self.fit.sets.ended], None]

    def risk_score(self) -> Array:
        return self.scores

    def clarity(self, columns: list[int]) -> float:
        return float(self.wald[columns] @ self.wald[columns])

    def by_row(self, columns: Array) -> Array:
        """Each row's weighted part (rows, k) in the sums under `columns` (rows, k)."""
        totals = np.stack([self.fit.totals_under(column) for column in columns.T], axis=1)
        influence, residual = next(self.fit.influences(totals, np.array([len(totals)])))
        return columns * residual[:, None] - influence

    def departure(self, columns: Array, trend: Array | None = None) -> Departure:
        """A column times a trend in time is within the model already."""
        return _AdditiveDeparture(self, columns if trend is None else columns[:, :0])

    def engines(self, multipliers: str) -> tuple[_Engine, _Engine]:
        return _Engine(self, "observed"), _Engine(self, multipliers)

    def _sums_within(self, codes: Array, size: int, as_terms: bool, engine: _Engine) -> LinearMap:
        limits.enforce("rows x groups", len(codes) * size, limits.ARRAY_CELLS // 5, "test these terms in fit_cox")
        unit_scores = engine.unit_scores(1.0 * (codes[:, None] == np.arange(size)))
        return lambda multipliers: unit_scores.T @ multipliers
