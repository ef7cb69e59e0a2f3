"""Score tests of a Cox model against one with more columns: a curve, a drift over time, a product or a new covariate.

With U for scores, I for information, b for the fitted columns and a for the added ones, the efficient score is
`U_a - I_ab inverse(I_bb) U_b`. Its variance is `I_aa - I_ab inverse(I_bb) I_ba`, or a sandwich.
"""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtri

from bayesgof.checks.schoenfeld import centre_and_scale, transformed_times
from bayesgof.checks.terms import has_two_values
from bayesgof.core.multipliers import Engine, Task
from bayesgof.core.rows import Array, as_if_repeated
from bayesgof.core.smooth import quantile_knots, spline_basis
from bayesgof.inference.newton import invert
from bayesgof.inference.running import Resampling, in_threads
from bayesgof.proportional.partial_fit import PartialFit, shared_tasks

_SPLINE_KNOTS = 4


class Departure:
    """The test of adding `columns` (rows, k) on a unit scale, each multiplied by a `trend` (events,) if one is given.

    Attributes
    ----------
    score, variance : array (k,) and (k, k)
        The efficient score and its model-based variance.
    df : int
        The number of directions in which the added columns carry information.
    """

    def __init__(self, model: PartialFit, columns: Array, trend: Array | None = None) -> None:
        state = model.breslow
        self.model = model
        self.added = state.of_columns(columns)
        self.trend = np.ones(len(state.sets.ended)) if trend is None else trend
        self.cross_information = state.weighted_information(self.trend, self.added)
        self.projection = invert(state.information) @ self.cross_information.T

        raw_score = (state.rows.weight[state.sets.ended] * self.trend) @ self.added.schoenfeld
        self.score = raw_score - state.score @ self.projection
        self._plain_variance = self.added.weighted_information(self.trend**2) - self.cross_information @ self.projection
        self.variance = self._plain_variance
        if model.frailties is not None:
            shared = model.frailties.information_with(columns, self.added.event_mean, self.trend)
            self.variance = self.variance - model.frailties.absorbed(shared, self.projection)

        values, vectors = np.linalg.eigh(self.variance)
        informative = values > 1e-7 * state.sets.events.sum()
        self._whitening = vectors[:, informative] / np.sqrt(values[informative])
        self.df = int(informative.sum())

    @cached_property
    def statistic(self) -> float:
        """The chi-square statistic."""
        if not self.df:
            return 0.0
        score = self.score @ self._whitening
        if self.model.has_sandwich:
            return self._sandwich_statistic(score)
        return float(score @ score) / self._skew_factor()

    @property
    def pvalue(self) -> float:
        return max(float(chdtrc(self.df, self.statistic)), 1e-300) if self.df else 1.0

    @property
    def evidence(self) -> float:
        """The normal deviate with this two-sided p-value. It keeps growing after the p-value has underflowed."""
        return float(-ndtri(self.pvalue / 2) if self.pvalue > 1e-280 else np.sqrt(self.statistic))

    def shares(self) -> Array:
        """The part (rows,) of the evidence that each row gives. They add up to one, unless there is none."""
        state = self.model.breslow
        residuals = self.added.score_residuals(self.trend) - state.score_residuals() @ self.projection
        along = state.rows.weight * (residuals @ self._direction)
        return along / (self.score @ self._direction or 1.0)

    def unit_scores(self, engine: Engine) -> Array:
        """What each of the engine's multipliers adds (units, df) to the score, in units of its spread."""
        return engine.unit_scores(self.added, self.trend, self.cross_information) @ self._whitening

    @cached_property
    def _direction(self) -> Array:
        """One Newton step (k,) of the added coefficients."""
        return self._whitening @ (self.score @ self._whitening)

    def _skew_factor(self) -> float:
        """What takes the statistic close to the likelihood ratio's, whose far tail is much nearer to chi-square.

        If few events carry a column, its score is skewed. The cure, right to third order, is a variance that lies a
        third of the way from the model's to that seen in the events.
        """
        state = self.model.breslow
        direction = self._direction
        by_event = self.trend * (self.added.deviation @ direction) - state.deviation @ (self.projection @ direction)
        seen = (state.rows.weight[state.sets.ended] * state.sets.count) @ by_event**2
        expected = direction @ self._plain_variance @ direction
        return float(2 + seen / expected) / 3 if expected > 0 else 1.0

    def _sandwich_statistic(self, score: Array) -> float:
        """With the larger of the sandwich and the model's variance in each direction.

        Where a few expected events have failed to come, the sandwich alone is far too small.
        """
        table = self.model.table
        copies = table.cluster_copies
        of_fitted = self.model.breslow.cluster_scores(copies) @ self.projection
        by_cluster = (self.added.cluster_scores(copies, self.trend) - of_fitted) @ self._whitening
        variances, directions = np.linalg.eigh(by_cluster.T @ by_cluster)
        return float(((score @ directions) ** 2 / np.maximum(variances, 1 / table.tempering)).sum())


def resampled(unit_scores: list[Array], engine: Engine, options: Resampling) -> list[Array]:
    """For each of some `Departure.unit_scores`, its statistic (resamples, 1) under the multiplier tests' resamples."""
    together = np.hstack(unit_scores).astype(np.float32)

    def work(task: Task) -> Array:
        return (np.swapaxes(engine.multipliers(task), 1, 2) @ together).reshape(-1, together.shape[1])

    parts = in_threads(work, shared_tasks(engine, options), options.n_jobs, "Score tests", options.progressbar)
    squares = np.concatenate(parts)[: options.size].astype(float) ** 2
    ends = np.cumsum([scores.shape[1] for scores in unit_scores])
    return [own.sum(axis=1, keepdims=True) for own in np.split(squares, ends[:-1], axis=1)]


def nonlinearity(model: PartialFit, x: Array) -> Departure:
    """Test the model against adding a natural spline in `x` (rows,)."""
    return Departure(model, as_if_repeated(curved_columns, x, model.table.rows.repeats))


def has_long_tail(x: Array) -> bool:
    """Whether a column of over two values is never negative, and is skewed to the right."""
    return bool(x.min() >= 0 and x.mean() - np.median(x) > 0.1 * x.std() and not has_two_values(x))


def logarithm(model: PartialFit, x: Array) -> Departure:
    """Test the model against adding the `log` of `x` (rows,), or its `log1p` if it has zeros."""
    logs = np.log(x) if x.min() > 0 else np.log1p(x)
    return Departure(model, ((logs - logs.mean()) / logs.std())[:, None])


def drift(model: PartialFit, columns: list[int], after: float | None = None) -> Departure:
    """Test against coefficients that are linear in the Kaplan-Meier scale of time, or that change `after` a time."""
    state = model.breslow
    times = transformed_times(state, "km") if after is None else 1.0 * (transformed_times(state, "identity") > after)
    return Departure(model, state.z[:, columns], centre_and_scale(times))


def curved_columns(x: Array) -> Array:
    """A natural spline's columns (rows, up to 2), with their linear part regressed out and unit spread.

    The spline is held flat beyond the outer knots, which enclose the middle 95%, so that outliers cannot dominate it.
    """
    knots = quantile_knots(x, _SPLINE_KNOTS)
    if len(knots) < 3:  # With two knots, the spline is a line.
        return np.empty((len(x), 0))
    basis = spline_basis(np.clip(x, knots[0], knots[-1]), knots)
    linear = basis[:, :2]
    curved = basis[:, 2:]
    least_squares = np.linalg.solve(linear.T @ linear, linear.T @ curved)
    columns = curved - linear @ least_squares
    return columns / np.maximum(columns.std(axis=0), 1e-12)


def without_outliers(x: Array) -> Array:
    """A column held within its middle 95%, unless that is a single value; then centred, and scaled to unit spread."""
    low, high = quantile_knots(x, 2)[[0, -1]]
    clipped = np.clip(x, low, high)
    return (clipped - clipped.mean()) / (clipped.std() or 1.0)
