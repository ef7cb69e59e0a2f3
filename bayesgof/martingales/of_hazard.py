"""The martingale residuals of any hazard, as those of a Poisson regression on its cells.

A weight is made orthogonal to the model's own directions, which is Neyman's C(alpha) test: its law does not depend on
the priors, nor on noise in the spread of the draws. With shrunken effects, its variance is that of the martingale, less
the posterior variance of what the model expects.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from bayesgof.core.multipliers import bridge_shapes, integration_weights
from bayesgof.core.rows import Array, Rows, standardise, sum_by
from bayesgof.core.smooth import spline_basis
from bayesgof.data.table import SurvivalTable
from bayesgof.martingales.cells import Cells, evaluate
from bayesgof.martingales.counts import Counts
from bayesgof.martingales.linear import LinearMap, LinearMartingales, membership, running_sums
from bayesgof.martingales.regression import (
    FREE,
    NEW,
    CellEngine,
    Regression,
    gram,
    orthonormal,
    own_regression,
    poisson_fit,
)
from bayesgof.martingales.weighted import Departure, OverTime
from bayesgof.uncertainty.estimate import Estimate
from bayesgof.uncertainty.jackknife import Spread

_DRAWS = (200, 1000)  # without shrunken effects, and with them
_LEAST_DRAWS = 100
_EVALUATIONS = 1e8  # cells times draws
_NOISE = 0.125  # draws measure what shrunken effects take up to within about this share
_KNOTS = (0.025, 0.35, 0.65, 0.975)


class _CellDeparture(Departure):
    """The test of `columns` (cells, k) in a regression."""

    def __init__(self, of: HazardMartingales, regression: Regression, columns: Array) -> None:
        self._regression = regression
        columns = regression.counts.pooled(columns)
        self._columns = regression.efficient(columns)
        self._plain_variance = gram(self._columns, regression.expected)
        directions, absorbed = regression.shrunken
        self._on_shrunken = directions.T @ (regression.expected[:, None] * self._columns)
        variance = self._plain_variance - (self._on_shrunken.T * absorbed) @ self._on_shrunken
        raw_variance = gram(columns, regression.expected)
        if not of.knows_terms:
            self.novelty = float(np.trace(variance) / (np.trace(raw_variance) or 1.0))
        unresolved = of.resolution * raw_variance + _NOISE * (self._plain_variance - variance)
        super().__init__(of, regression.residual @ self._columns, variance, unresolved)

    def coefficients(self) -> Array:
        """They are fitted beside the free columns. Shrunken effects would move too, so there one step must do."""
        regression = self._regression
        if regression.shrunken.absorbed.size:
            return self.step
        columns = np.hstack([self._columns @ self._whitening, orthonormal(regression.free, regression.expected, 1e-6)])
        return self._whitening @ poisson_fit(columns, regression.counts.observed, regression.expected)[: self.df]

    def _by_row(self) -> Array:
        regression = self._regression
        directions, absorbed = regression.shrunken
        columns = self._columns - directions @ (absorbed[:, None] * self._on_shrunken)
        return regression.counts.by_row(columns * regression.residual[:, None])

    def _by_unit(self, engine: CellEngine) -> Array:
        return engine.unit_scores(self._columns)

    def _seen_and_expected(self) -> tuple[float, float]:
        seen = self._regression.counts.observed @ (self._columns @ self.step) ** 2
        return seen, self.step @ self._plain_variance @ self.step


@dataclass(frozen=True, kw_only=True, eq=False)
class HazardMartingales(LinearMartingales):
    """Terms are tested beside a free baseline, so that a wrong one is not blamed on them.

    Attributes
    ----------
    own
        The regression with just the freedom that the model has.
    pace, so_far
        As in `Evaluated`.
    scores
        The rows' risk scores.
    resolution
        The share of a weight that must lie outside the model's own directions, for that to be more than noise.
    knows_terms
        Whether the design's columns are known to be the model's.
    are_spread
        Whether coarsely tied events were moved to the middles of their steps.
    """

    table: SurvivalTable
    separated: tuple[str, ...]
    robust: bool
    own: Regression
    pace: Array
    so_far: Array
    scores: Array
    resolution: float
    knows_terms: bool
    are_spread: bool
    has_free_baseline: bool

    @classmethod
    def of(
        cls, estimate: Estimate, progressbar: bool = False, closings: Array | None = None, by_terms: bool = False
    ) -> HazardMartingales:
        """Its periods have these `closings`, or else about equal numbers of events.

        `by_terms`, the estimate's own directions are not sought, and the design with a level for each period stands in.
        """
        model = estimate.model
        table = model.table
        is_shrunken = model.traits.hierarchical
        is_smoothed = model.traits.continuous and model.posterior is not None and not is_shrunken
        are_spread = model.takes_ties_for_exact
        cells = Cells.of(_at_midpoints(table.rows) if are_spread else table.rows, closings)
        n_draws = int(np.clip(_EVALUATIONS // len(cells), _LEAST_DRAWS, _DRAWS[is_shrunken]))

        # Draws of a smoothed baseline vary so much where no visit sees it that they would blur the coefficients.
        if by_terms:
            spread = Spread(model.point, step=1.0)
        else:
            spread = estimate.steps if is_smoothed else estimate.spread(n_draws)
        evaluated = evaluate(cells, spread, progressbar)
        scores = model.risk_score()
        return cls(
            table=table,
            separated=model.record.separated,
            robust=estimate.robust,
            own=own_regression(
                Counts.of(cells, evaluated), evaluated.deviations, estimate.tempering, is_shrunken, is_smoothed
            ),
            pace=evaluated.pace,
            so_far=evaluated.so_far,
            scores=_without_effects(scores, table.rows) if is_shrunken and model.traits.reads_frame else scores,
            resolution=1e-4 if spread.step else 0.01,
            knows_terms=not model.traits.reads_frame,
            are_spread=are_spread,
            has_free_baseline=model.traits.free_baseline,
        )

    @property
    def has_sandwich(self) -> bool:
        return self.robust

    @property
    def cells(self) -> Cells:
        return self.counts.cells

    @property
    def counts(self) -> Counts:
        return self.own.counts

    @property
    def expected(self) -> Array:
        rows = self.table.rows
        return rows.ended - self.counts.by_row(self._of_terms.residual) / rows.weight

    def risk_score(self) -> Array:
        return self.scores

    @property
    def notes_on_ties(self) -> list[str]:
        note = "Times are heavily tied, so the terms are tested with each event in the middle of its step."
        return [note] if self.are_spread else []

    def clarity(self, columns: list[int]) -> float:
        """From the regression of the risk scores on the design."""
        weight = self.counts.by_row(self.own.expected)
        design = self._design - weight @ self._design / weight.sum()
        inverse = np.linalg.pinv(gram(design, weight), hermitian=True)
        slopes = (inverse @ (design.T @ (weight * self.scores)))[columns]
        return float(slopes @ np.linalg.pinv(inverse[np.ix_(columns, columns)]) @ slopes)

    # How terms act.

    @cached_property
    def _design(self) -> Array:
        rows = self.table.rows
        return standardise(rows.x, rows.weight)[0]

    @cached_property
    def _mean_pace(self) -> float:
        return float(np.average(self.pace, weights=self.own.expected_by_cell))

    @cached_property
    def _misfits(self) -> tuple[float, float]:
        """How much of a term lies outside the model's directions, if it multiplies the hazard and if it speeds time."""
        own = self.own
        directions, absorbed = own.shrunken
        span = replace(own, free=np.hstack([own.free, directions[:, absorbed > FREE]]))
        terms = np.column_stack([np.ones(len(self._design)), self._design])[self.cells.owner]

        def outside(columns: Array) -> float:
            columns = own.counts.pooled(columns)
            left = own.expected @ span.efficient(columns) ** 2
            return float(np.mean(left / np.maximum(own.expected @ columns**2, 1e-300)))

        return outside(terms), outside(terms * self.pace[:, None])

    @cached_property
    def acts_on_time(self) -> bool:  # type: ignore[override]
        on_hazard, on_clock = self._misfits
        return on_clock + self.resolution < on_hazard and self._mean_pace > 0

    @cached_property
    def _form(self) -> Array:
        """What a term with a coefficient of one adds to the log hazard (cells,), with a mean of one."""
        return self.pace / self._mean_pace if self.acts_on_time else np.ones(len(self.cells))

    def _as_terms(self, columns: Array) -> Array:
        return columns[self.cells.owner] * self._form[:, None]

    def effect_in_words(self, coefficient: float) -> str:
        on_hazard = super().effect_in_words(coefficient)
        has_one_pace = np.average((self.pace / self._mean_pace - 1) ** 2, weights=self.own.expected_by_cell) < 1e-3
        if not (self.acts_on_time or has_one_pace):
            return on_hazard
        on_time = f"{-coefficient / self._mean_pace:.2g} on log time"
        return on_time if self.acts_on_time else f"{on_time}, or {on_hazard}"

    @cached_property
    def _of_terms(self) -> Regression:
        """With a level for each period, and with any of the design's columns that the model lacks."""
        return self._with_levels.widened(self._as_terms(self._design)).fitted()

    @property
    def _with_levels(self) -> Regression:
        return self.own.widened(np.eye(self.cells.n_periods)[self.cells.period])

    # Score tests.

    def departure(self, columns: Array, trend: Array | None = None) -> Departure:
        weight = self._as_terms(columns)
        return _CellDeparture(
            self, self._of_terms, weight if trend is None else weight * self.cells.in_periods(trend)[:, None]
        )

    def omission(self, columns: Array) -> Departure | None:
        if self.knows_terms:
            return None
        departure = _CellDeparture(self, self.own, self._as_terms(columns))
        least = FREE if self.own.shrunken.absorbed.size else NEW
        return departure if departure.df and departure.novelty > least else None

    def of_baseline(self) -> list[Departure]:
        times = self.cells.rows.last_seen[self.cells.rows.ended]
        if self.has_free_baseline or times.max() <= 0:
            return []
        log_time = self.cells.in_periods(np.log(np.maximum(times, times[times > 0].min())))
        curve = self._spline(log_time)
        return self._of_whole_model([curve[:, :1], curve])

    def of_distribution(self) -> list[Departure]:
        # With shrunken effects, the cumulative hazards would hold some that have seen the outcomes.
        if self.has_free_baseline or self.own.shrunken.absorbed.size:
            return []
        return self._of_whole_model([self._spline(np.log(np.maximum(self.so_far, 1e-12)))])

    def _spline(self, values: Array) -> Array:
        """A line and two bends in `values` (cells,), with knots at their quantiles among the expected events."""
        expected = self.own.expected_by_cell
        order = np.argsort(values)
        share = np.cumsum(expected[order]) / expected.sum()
        knots = np.unique(values[order][np.searchsorted(share, _KNOTS)])
        if len(knots) < 2:
            return np.empty((len(values), 0))
        return standardise(spline_basis(values, knots)[:, 1:], expected)[0]

    def _of_whole_model(self, weights: list[Array]) -> list[Departure]:
        """Steps on cells only come near a smooth direction of the model, so a small remainder is no new direction."""
        coarser = replace(self, resolution=NEW)
        departures = [_CellDeparture(coarser, self.own, weight) for weight in weights]
        return [departure for departure in departures if departure.df]

    # Processes.

    def engines(self, multipliers: str) -> tuple[CellEngine, CellEngine]:
        regression = self._of_terms
        rows = self.table.rows
        if multipliers == "liu":
            return self._engines(regression, self._by_cluster(regression))

        amplitude = (rows.weight / np.sqrt(self.table.copies[rows.subject]))[rows.ended] * self.counts.sharpness
        return self._engines(regression, membership(self.counts.ended, len(self.counts), amplitude))

    def _by_cluster(self, regression: Regression) -> Any:
        """The residuals (counts, clusters) that each cluster's multiplier perturbs."""
        rows = self.table.rows
        cluster = rows.cluster[self.counts.owner]
        return membership(cluster, rows.n_clusters, regression.residual / np.sqrt(self.table.cluster_copies[cluster])).T

    def _engines(self, regression: Regression, spread: Any) -> tuple[CellEngine, CellEngine]:
        # Taking out this share of the noise leaves the variance that the shrunken effects leave.
        absorbed = regression.shrunken.absorbed
        share = absorbed if self.robust else 1 - np.sqrt(1 - absorbed)
        observed = CellEngine(regression, sparse.csr_array(regression.residual[:, None]), np.zeros(len(absorbed)))
        return observed, CellEngine(regression, spread, share)

    def of_groups(self, code: Array, n_groups: int) -> tuple[Array, Array]:
        """The residuals (groups, periods) up to the end of each period, and their covariance, group by group."""
        cells = self.cells
        regression = self._with_levels.fitted() if self.has_free_baseline else self.own
        spread = self._by_cluster(regression) if self.robust else sparse.diags_array(np.sqrt(regression.expected))
        observed, simulated = self._engines(regression, spread)

        within = membership(code[cells.owner] * cells.n_periods + cells.period, n_groups * cells.n_periods)
        running = np.kron(np.eye(n_groups), np.tri(cells.n_periods))
        residuals = running @ observed.sums(within)(np.ones((1, 1)))
        return residuals.reshape(n_groups, -1), running @ simulated.covariance(within) @ running.T

    def of_weights(self, weights: Any, beside_terms: bool) -> tuple[Array, Array, Array | None]:
        """The sums (k,) under sparse `weights` (k, cells), their covariance, and if robust each cluster's part."""
        regression = self._of_terms if beside_terms else self.own
        spread = self._by_cluster(regression) if self.robust else sparse.diags_array(np.sqrt(regression.expected))
        observed, simulated = self._engines(regression, spread)
        by_cluster = simulated.unit_scores(self.counts.pooled(weights.T.toarray())) if self.robust else None
        return observed.sums(weights)(np.ones((1, 1)))[:, 0], simulated.covariance(weights), by_cluster

    def _sums_within(self, codes: Array, size: int, as_terms: bool, engine: CellEngine) -> LinearMap:
        return engine.sums(membership(codes[self.cells.owner], size, self._form if as_terms else 1.0))

    def over_time(self, shaped: bool) -> OverTime:
        cells = self.cells
        rows = self.table.rows
        expected = self._of_terms.expected_by_cell
        scales = standardise(rows.x, rows.weight)[2]
        weights = self._as_terms(self._design * scales)
        by_period = partial(sum_by, cells.period, size=cells.n_periods)
        totals = np.maximum(by_period(expected), 1e-300)[:, None]
        centred = weights - (by_period(expected[:, None] * weights) / totals)[cells.period]
        information = by_period(expected[:, None] * centred**2)

        increments = cache(
            lambda engine: [engine.sums(membership(cells.period, cells.n_periods, w)) for w in centred.T]
        )
        axes = [np.minimum(cells.edges[1:], cells.rows.event_times.max())] * len(scales)
        shapes = bridge_shapes(information, self.table.n_events) if shaped else None
        statistics = (
            _statistics(information) if shapes is None else lambda paths: np.abs(paths / shapes).max(axis=2)[:, None]
        )

        def process(engine: CellEngine, xi: Array, n_paths: int) -> tuple[Array, Array]:
            paths = running_sums(increments(engine), xi)
            return statistics(paths), paths[:n_paths]

        return OverTime(process, axes, scales, shapes)


def _statistics(information: Array) -> Callable[[Array], Array]:
    """From paths (resamples, columns, periods) to their KS, CvM and AD statistics (resamples, 3, columns)."""
    cvm_weight, ad_weight = integration_weights(information)

    def statistics(paths: Array) -> Array:
        squares = paths**2
        integrals = [(squares * weight.T).sum(axis=2) for weight in (cvm_weight, ad_weight)]
        return np.stack([np.abs(paths).max(axis=2), *integrals], axis=1)

    return statistics


def _at_midpoints(rows: Rows) -> Rows:
    """The rows with each event halfway back to the exit time before it."""
    times = np.unique(np.append(rows.stop, 0.0))
    before = np.maximum(times[np.maximum(np.searchsorted(times, rows.stop) - 1, 0)], rows.start)
    return rows.observed(stop=np.where(rows.event, (before + rows.stop) / 2, rows.stop))


def _without_effects(scores: Array, rows: Rows) -> Array:
    """The part of risk scores that is linear in the design."""
    design = standardise(rows.x, rows.weight)[0]
    return (design * np.linalg.lstsq(design, scores - scores.mean())[0]).sum(axis=1)
