"""The weights of the score tests of a model's terms: a curve, a logarithm, a drift over time, and a fading of all."""

import numpy as np

from bayesgof.checks.schoenfeld import centre_and_scale, transformed_times
from bayesgof.core.multipliers import Multipliers, Task
from bayesgof.core.rows import Array, as_if_repeated, standardise
from bayesgof.core.smooth import quantile_knots, spline_basis
from bayesgof.inference.running import Resampling, in_threads
from bayesgof.martingales.weighted import Departure, Martingales, shared_tasks
from bayesgof.terms.logarithms import log_offset

_SPLINE_KNOTS = 4
_ONE_TERM = 0.8  # with more of the risk score's variance, one term cannot be told from them all


def resampled(unit_scores: list[Array], engine: Multipliers, options: Resampling) -> list[Array]:
    """For each of some `Departure.unit_scores`, its statistic (resamples, 1) under the multiplier tests' resamples."""
    together = np.hstack(unit_scores).astype(np.float32)

    def work(task: Task) -> Array:
        return (np.swapaxes(engine.multipliers(task), 1, 2) @ together).reshape(-1, together.shape[1])

    parts = in_threads(work, shared_tasks(engine, options), options.n_jobs, "Score tests", options.progressbar)
    squares = np.concatenate(parts)[: options.size].astype(float) ** 2
    ends = np.cumsum([scores.shape[1] for scores in unit_scores])
    return [own.sum(axis=1, keepdims=True) for own in np.split(squares, ends[:-1], axis=1)]


def nonlinearity(model: Martingales, x: Array) -> Departure:
    """Test the model against adding a natural spline in `x` (rows,)."""
    return model.departure(as_if_repeated(curved_columns, x, model.table.rows.repeats))


def on_unit_scale(model: Martingales, columns: Array) -> Array:
    """Columns (rows, k), centred and scaled."""
    return standardise(columns, model.table.rows.weight)[0]


def logarithm(model: Martingales, x: Array) -> Departure:
    """Test the model against adding the log of `x` (rows,)."""
    logs = np.log(x + log_offset(model.table.rows.repeated(x)))
    return model.departure(on_unit_scale(model, logs[:, None]))


def trend_in_time(model: Martingales, after: float | None = None, transform: str = "km") -> Array:
    """At each event, its transformed time, or a step `after` a time; centred, with a range of one."""
    rows = model.table.rows.as_found
    times = rows.stop[model.ended[0]]
    return centre_and_scale(transformed_times(rows, times, transform) if after is None else 1.0 * (times > after))


def drift(model: Martingales, columns: list[int], after: float | None = None, transform: str = "km") -> Departure:
    """Test against coefficients that follow the `trend_in_time`."""
    trend = trend_in_time(model, after, transform)
    return model.departure(on_unit_scale(model, model.table.rows.x[:, columns]), trend)


def common_drift(model: Martingales) -> Departure | None:
    """Test against all effects fading or growing alike. None if one term, or none, makes up the risk score."""
    table = model.table
    score = on_unit_scale(model, model.risk_score()[:, None])
    if table.varying or not score.any():
        return None
    root_weight = np.sqrt(table.rows.weight / table.rows.weight.sum())[:, None]
    for column in {name for names in table.sources.values() for name in names}:
        own = [j for term, columns in table.terms.items() if table.sources_of(term) == {column} for j in columns]
        basis, _ = np.linalg.qr(root_weight * on_unit_scale(model, table.rows.x[:, own]))
        if np.sum((basis.T @ (root_weight * score)) ** 2) > _ONE_TERM:
            return None
    departure = model.departure(score, trend_in_time(model))
    return departure if departure.df else None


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
