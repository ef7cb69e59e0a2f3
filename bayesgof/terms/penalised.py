"""The terms beyond the linear ones: periods, smooths, smoothly changing coefficients and frailties.

The last three are *penalised*. Each is a basis times *weights*, which are independent and normal with a standard
deviation of the term's own. That has a half-normal prior, so the model without the term is the base case. The weights
are laid end to end: those of the smooths (their *bends*), those of the changing coefficients, and the log frailties.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayesgof.core.hazard import Hazard
from bayesgof.core.rows import Array, Rows
from bayesgof.core.smooth import SmoothBasis
from bayesgof.core.spans import Lookups
from bayesgof.core.whitening import plain_covariance, whitening_axes
from bayesgof.data.design import smooth_name
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError
from bayesgof.terms.frailty import require_untruncated, require_weights_of_subjects
from bayesgof.terms.periods import PeriodHazard, Periods
from bayesgof.terms.priors import Distribution, HalfNormal, Priors, half_normal_scale

SMOOTH_PRIOR = HalfNormal(1.0)
CHANGE_PRIOR = HalfNormal(0.5)
FRAILTY_PRIOR = HalfNormal(1.0)
_SMOOTH_DF = 9
_SLOW_WAVES = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Smooth:
    """How far `s(term)` bends from a line. Its sd is the root mean square of that over the rows.

    The variable is `origin` plus the sum of the `columns`, of which there is one unless it has a slope for each period.
    """

    term: str
    columns: Array
    origin: float
    basis: SmoothBasis

    def design(self, rows: Rows) -> Array:
        return self.basis.at(self.origin + rows.x[:, self.columns].sum(axis=1))


@dataclass(frozen=True, kw_only=True, eq=False)
class Change:
    """How far the coefficients of `tv(term)` stray from their mean over the periods, in a random walk.

    Its sd is the root mean square of that, per standard deviation of the `columns`. `axes` whitens them, so that a
    factor's reference level does not matter.
    """

    term: str
    columns: Array
    centre: Array
    axes: Array


def scale_labels(table: SurvivalTable) -> dict[str, HalfNormal]:
    """The name and the default prior of each penalised term's standard deviation."""
    labels = {f"sd({smooth_name(term)})": SMOOTH_PRIOR for term in table.smooth}
    labels |= {f"sd(tv({term}))": CHANGE_PRIOR for term, cuts in table.by_period.items() if cuts is None}
    if table.frailties is not None:
        labels[f"sd({table.parsed.frailty})"] = FRAILTY_PRIOR
    return labels


def without_scales(priors: Priors, table: SurvivalTable) -> Priors:
    """The `priors` argument, less any for standard deviations."""
    if not isinstance(priors, Mapping):
        return priors
    return {name: prior for name, prior in priors.items() if name not in scale_labels(table)} or None


@dataclass(frozen=True, kw_only=True, eq=False)
class Terms:
    """Those of one model; by default none. `scales` has the prior of each penalised one's sd, by its label."""

    periods: Periods | None = None
    smooths: tuple[Smooth, ...] = ()
    changes: tuple[Change, ...] = ()
    n_groups: int = 0
    scales: dict[str, HalfNormal | Distribution] = field(default_factory=dict)

    @classmethod
    def of(cls, table: SurvivalTable, priors: Priors, bayesian: bool) -> Terms:
        """Only a posterior has penalised terms."""
        periods = Periods.of(table, smooth=bayesian) if table.by_period else None
        if not bayesian:
            return cls(periods=periods)
        require_untruncated(table)
        require_weights_of_subjects(table)
        bases = {term: _smooth_basis(table, term, df) for term, df in table.smooth.items()}
        axes = {term: _axes_of_change(table, term) for term, cuts in table.by_period.items() if cuts is None}
        return cls.penalised_on(table, priors, periods, bases, axes)

    @classmethod
    def penalised_on(
        cls,
        table: SurvivalTable,
        priors: Priors,
        periods: Periods | None,
        bases: dict[str, SmoothBasis],
        axes: dict[str, Array],
    ) -> Terms:
        """With the `bases` of the smooths and the `axes` of the changing coefficients already chosen."""
        scales = {}
        for label, default in scale_labels(table).items():
            prior = priors.get(label, default) if isinstance(priors, Mapping) else default
            scales[label] = _checked_scale_prior(label, prior)

        def columns_of(term: str) -> Array:
            return np.array(periods.copies_of(table.terms[term]) if periods else table.terms[term])

        smooths = []
        for term, basis in bases.items():
            columns = columns_of(term)
            origin = float(_mean_of(table, term)[0]) if len(columns) > 1 else 0.0
            smooths.append(Smooth(term=term, columns=columns, origin=origin, basis=basis))
        changes = [
            Change(term=term, columns=columns_of(term), centre=_mean_of(table, term), axes=own)
            for term, own in axes.items()
        ]
        n_groups = 0 if table.frailties is None else len(table.frailties)
        return cls(periods=periods, smooths=tuple(smooths), changes=tuple(changes), n_groups=n_groups, scales=scales)

    @property
    def penalised(self) -> bool:
        return bool(self.scales)

    @property
    def cuts(self) -> Array:
        """The ends of the periods."""
        return self.periods.cuts if self.periods else np.empty(0)

    def episodes(self, table: SurvivalTable) -> SurvivalTable:
        """The table, with its rows cut at the ends of any periods."""
        return self.periods.table(table) if self.periods else table

    def split(self, rows: Rows) -> tuple[Rows, Array]:
        """The episodes of any rows, and the number of the row that each comes from."""
        return self.periods.split(rows) if self.periods else (rows, np.arange(len(rows)))

    def added_to(self, hazard: Any, weights: Array) -> Hazard:
        """A hazard of episodes as one of the user's rows, with the effects of the `weights` (draws, weights)."""
        if self.penalised:
            hazard = replace(hazard, effects=Effects(self, weights))
        return self.of_whole_rows(hazard)

    def of_whole_rows(self, hazard: Hazard) -> Hazard:
        """A hazard of episodes as one of the user's rows."""
        return PeriodHazard(hazard, self.periods) if self.periods else hazard

    @cached_property
    def half_normal_scales(self) -> Array:
        """Those of the priors, or of the half-normal ones that stand in for them."""
        return np.array([half_normal_scale(prior) for prior in self.scales.values()])

    # The weights.

    @cached_property
    def sizes(self) -> list[int]:
        """The number of weights of each term."""
        sizes = [smooth.basis.size for smooth in self.smooths]
        sizes += [len(change.columns) * len(self.cuts) for change in self.changes]
        return [*sizes, self.n_groups] if self.n_groups else sizes

    @cached_property
    def term_of_weight(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def bends(self) -> slice:
        return slice(0, sum(self.sizes[: len(self.smooths)]))

    @cached_property
    def waves(self) -> slice:
        return slice(self.bends.stop, sum(self.sizes) - self.n_groups)

    @cached_property
    def frailties(self) -> slice:
        return slice(self.waves.stop, sum(self.sizes))

    @cached_property
    def leading(self) -> Array:
        """The places of the weights that matter most: the bends, and the slowest waves of each changing column."""
        waves = np.arange(self.waves.start, self.waves.stop)
        is_slow = np.arange(len(waves)) % max(len(self.cuts), 1) < _SLOW_WAVES
        return np.append(np.arange(self.bends.stop), waves[is_slow])

    # Their bases.

    def bend_design(self, rows: Rows) -> Array:
        """The smooths' columns (rows, bends)."""
        columns = [smooth.design(rows) for smooth in self.smooths]
        return np.hstack([np.empty((len(rows), 0)), *columns])

    def changing_design(self, rows: Rows) -> Array:
        """The centred columns (rows, changing columns) whose coefficients change."""
        columns = [rows.x[:, change.columns] - change.centre for change in self.changes]
        return np.hstack([np.empty((len(rows), 0)), *columns])

    @cached_property
    def to_changes(self) -> Array:
        """This matrix times the waves' weights gives each changing column's change in each period, column by column.

        A random walk about its own mean is a sum of independent cosines, the j-th with an amplitude near 1 / j.
        """
        if not self.changes:
            return np.empty((0, 0))
        n_periods = len(self.cuts) + 1
        frequency = np.pi * np.arange(1, n_periods) / n_periods
        cosines = np.cos(np.outer(np.arange(n_periods) + 0.5, frequency)) / np.sin(frequency / 2)
        cosines /= np.sqrt((cosines**2).sum() / n_periods)
        return block_diag(*(np.kron(change.axes, cosines) for change in self.changes))

    def lookups(self, rows: Rows) -> tuple[Array, Array]:
        """Which of `Effects.entries` each row adds, and times what: both (rows, k).

        A row with no period has the mean coefficients, and one with no known group a frailty of one.
        """
        index = []
        factor = []
        if self.changes and rows.period is not None:
            x = self.changing_design(rows)
            index += [rows.period + j * (len(self.cuts) + 1) for j in range(x.shape[1])]
            factor += list(x.T)
        if self.n_groups and rows.frailty is not None:
            index.append(len(self.to_changes) + np.maximum(rows.frailty, 0))
            factor.append(rows.frailty >= 0)
        shape = (len(index), len(rows))
        return np.array(index, dtype=np.int64).reshape(shape).T, np.array(factor, dtype=float).reshape(shape).T

    def design(self, rows: Rows) -> sparse.csr_array:
        """What each weight adds to each row's linear predictor: (rows, weights)."""
        index, factor = self.lookups(rows)
        n_entries = len(self.to_changes) + self.n_groups
        first = np.arange(len(rows) + 1) * index.shape[1]
        on_entries = sparse.csr_array((factor.ravel(), index.ravel(), first), (len(rows), n_entries))
        n_changes = len(self.to_changes)
        on_waves = on_entries[:, :n_changes] @ self.to_changes
        return sparse.hstack([sparse.csr_array(self.bend_design(rows)), on_waves, on_entries[:, n_changes:]], "csr")

    def leading_design(self, rows: Rows) -> Array:
        """The columns of `design` that are `leading`, as a plain array."""
        columns = self.bend_design(rows)
        if not self.changes:
            return columns
        x = self.changing_design(rows)
        slow = self.to_changes[:, self.leading[self.bends.stop :] - self.bends.stop]
        by_column = slow.reshape(x.shape[1], len(self.cuts) + 1, -1)
        waves = sum(x[:, [j]] * by_period[rows.period] for j, by_period in enumerate(by_column))
        return np.hstack([columns, waves])  # type: ignore[list-item]

    def with_leading(self, values: Array) -> Effects:
        """One draw in which the `leading` weights have these values, and the others are zero."""
        weights = np.zeros((1, sum(self.sizes)))
        weights[0, self.leading] = values
        return Effects(self, weights)


@dataclass(frozen=True, eq=False)
class Effects:
    """Draws (draws, weights) of the penalised terms."""

    terms: Terms
    weights: Array

    def take(self, which: slice | Array) -> Effects:
        return replace(self, weights=self.weights[which])

    @cached_property
    def entries(self) -> Array:
        """The changes of coefficients, and then the log frailties: (draws, entries)."""
        changes = self.weights[:, self.terms.waves] @ self.terms.to_changes.T
        return np.hstack([changes, self.weights[:, self.terms.frailties]])

    def of_smooths(self, rows: Rows) -> Array:
        """What the smooths add to each row's linear predictor: (draws, rows)."""
        return self.weights[:, self.terms.bends] @ self.terms.bend_design(rows).T

    def mean_of_smooths(self, rows: Rows) -> Array:
        """Its mean (rows,). Summed column by column, equal rows get exactly equal sums."""
        return (self.terms.bend_design(rows) * self.weights[:, self.terms.bends].mean(axis=0)).sum(axis=1)

    def looked_up(self, rows: Rows) -> Array:
        """What the other terms add to the log of each row's hazard: (draws, rows)."""
        index, factor = self.terms.lookups(rows)
        total = np.zeros((len(self.weights), len(rows)))
        for j in range(index.shape[1]):
            entries = self.entries.take(index[:, j], axis=1)
            entries *= factor[:, j]
            total += entries
        return total

    def log_risk(self, rows: Rows) -> Array:
        """What all the terms add."""
        total = self.looked_up(rows)
        if self.terms.smooths:
            total += self.of_smooths(rows)
        return total


def with_effects(effects: Effects | None, rows: Rows, x: Array, beta: Array) -> tuple[Array, Array, Lookups | None]:
    """The design, coefficients and lookups for `Exposure.risk_totals`, of linear terms and any `effects`."""
    if effects is None:
        return x, beta, None
    terms = effects.terms
    wider = np.hstack([x, terms.bend_design(rows)])
    return wider, np.hstack([beta, effects.weights[:, terms.bends]]), Lookups(*terms.lookups(rows), effects.entries)


def _checked_scale_prior(label: str, prior: object) -> HalfNormal | Distribution:
    if isinstance(prior, HalfNormal) or (isinstance(prior, Distribution) and prior.quantile(0) >= 0):
        return prior
    raise OptionError(
        f"the prior of {label} must be a bayesgof.HalfNormal, or a distribution of PyMC or PreliZ on positive values"
    )


def _mean_of(table: SurvivalTable, term: str) -> Array:
    return np.average(table.rows.x[:, table.terms[term]], axis=0, weights=table.rows.weight)


def _smooth_basis(table: SurvivalTable, term: str, df: int | None) -> SmoothBasis:
    x = table.rows.x[:, table.terms[term][0]]
    return SmoothBasis.of(table.rows.repeated(x), df or _SMOOTH_DF)


def _axes_of_change(table: SurvivalTable, term: str) -> Array:
    centred = table.rows.x[:, table.terms[term]] - _mean_of(table, term)
    scale = np.abs(centred).max(axis=0)
    return whitening_axes(plain_covariance(centred / scale, table.rows.weight)) / scale[:, None]
