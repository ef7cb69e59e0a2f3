"""A cheap additive fit with positive hazards, to simulate from and to fit to simulated rows."""

import numpy as np

from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array, Rows, batches, sum_by
from bayesgof.models.aalen.hazards import AdditiveHazard
from bayesgof.models.aalen.least_squares import design_of, inverse_grams
from bayesgof.terms.scaling import Scaling


def interval_count(rows: Rows) -> int:
    """Each interval has coefficients of its own, so there are fewer than for a Cox baseline."""
    events = rows.n_events
    affordable = events // (8 * (1 + rows.x.shape[1]))
    return max(1, min(round(1.5 * events ** (1 / 3)), affordable))


def piecewise_fit(scaling: Scaling, intervals: Intervals | int | None, rows: Rows) -> AdditiveHazard:
    """Least squares on intervals, with effects shrunk just enough to keep every row's hazard positive.

    Automatic intervals are coarse, so within them the whole hazard is then scaled to follow the events.
    """
    automatic = intervals is None
    if not isinstance(intervals, Intervals):
        intervals = Intervals.automatic(rows, 1, intervals or interval_count(rows))
    design = design_of(rows, scaling)
    slopes = _positive_slopes(rows, design, intervals)
    if automatic:
        intervals, slopes = _following_events(rows, design, intervals, slopes)
    slopes[:, 1:] = scaling.user(slopes[:, 1:])
    return AdditiveHazard(intervals, slopes[None], scaling.centre)


def _positive_slopes(rows: Rows, design: Array, intervals: Intervals) -> Array:
    exposure = intervals.exposure(rows)
    ended = rows.event
    interval = intervals.locate(rows.stratum[ended], rows.stop[ended])
    counts = sum_by(interval, design[ended] * rows.weight[ended, None], len(intervals))
    inverse, _ = inverse_grams(exposure, design, rows.weight)
    slopes = (inverse @ counts[:, :, None])[:, :, 0]

    crude = np.maximum(counts[:, 0], 1e-3) / np.maximum(exposure.totals(rows.weight), 1e-6 * rows.stop.max())
    no_effects = np.zeros_like(slopes)
    no_effects[:, 0] = crude
    least_hazards = [(design[batch] @ slopes.T).min(axis=0) for batch in batches(len(rows), len(slopes))]
    lowest = np.min(least_hazards, axis=0) / crude
    # This share of the effects leaves the lowest hazard at a hundredth of the crude rate, or above.
    share = np.where(slopes.any(axis=1), 0.99 / (1 - np.minimum(lowest, 0.01)), 0.0)[:, None]
    return share * slopes + (1 - share) * no_effects


def _following_events(rows: Rows, design: Array, coarse: Intervals, slopes: Array) -> tuple[Intervals, Array]:
    left = np.union1d(coarse.left, Intervals.automatic(rows, 1, fine=True).left)
    fine = Intervals.from_cuts([left[1:]])
    slopes = slopes[np.searchsorted(coarse.left, left, "right") - 1]
    expected = (fine.exposure(rows).totals(design * rows.weight[:, None]) * slopes).sum(axis=1)
    ratio = (fine.events(rows) + 1e-8) / (expected + 1e-8)
    return fine, slopes * ratio[:, None]
