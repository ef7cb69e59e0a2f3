"""When a survival curve, and each of its pointwise limits, first falls to a level."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.leverage import Level
from bayesgof.core.life_tables import time_grid
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.models.plateau import far_time
from bayesgof.uncertainty.of_hazards import LOG, Uncertainty

# From the places of some of the rows and a time for each, to the share that has had the event by then.
Risk = Callable[[Array, Array], Array]

SCANNED_STEPS = 300
_ESTIMATE, _LOWER, _UPPER = range(3)  # of the risk, whose upper limit gives the lower limit of a quantile
_ALL_SCANNED = 6000  # steps, up to which the estimate is looked for at every one
_ANCHORS = 6  # scanned times in each half of follow-up, at which the width of the interval is computed
_SLACK = 1.25  # by which that width may pass those at the anchors on either side
_CLOSE = 1e-9  # in the log of the cumulative hazard
_NARROW = 1e-11  # in the log of time
_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class Crossings:
    """The times by which a `share` of those like each of the `rows` have had the event."""

    uncertainty: Uncertainty
    rows: Rows
    share: float
    given: float | None
    prob: float

    def limits(self) -> Array:
        """The estimate and its limits (3, rows). Each is infinite if its curve never gets there."""
        is_estimate = self.uncertainty.model.posterior is None
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            if self.uncertainty.step_times is None:
                has_sure_slope = is_estimate and not self.uncertainty.model.traits.semiparametric
                times = self._by_delta_method() if has_sure_slope else self._of_smooth_curves()
            else:
                times = self._of_estimated_steps() if is_estimate else self._of_posterior_steps()
        times[1:, np.isnan(self._level.stretch)] = np.nan
        return times

    @cached_property
    def _level(self) -> Level:
        return self.uncertainty.level(self.rows, self.prob)

    # The curves.

    @cached_property
    def _places(self) -> Array:
        return np.arange(len(self.rows))

    @cached_property
    def _start(self) -> Array:
        return self.uncertainty.start(self.rows, self.given)

    @cached_property
    def _end(self) -> Array:
        return np.minimum(self.uncertainty.model.support.horizon[self.rows.stratum], far_time(self.uncertainty.model))

    @cached_property
    def _target(self) -> float:
        """The cumulative hazard at which the share is reached."""
        return float(-np.log1p(-self.share))

    def _accrued(self, hazard: Hazard, places: Array, times: Array) -> Array:
        """As `Law.rise`, with one time for each row."""
        rows = self.rows.take(places)
        start = self._start[places]
        total = hazard.cumulative(rows, np.maximum(times, start))
        if self.given is not None or start.max() > 0:
            total = total - hazard.cumulative(rows, start)
        return total

    def _values(self, places: Array, times: Array) -> Array:
        return self.uncertainty.values(lambda hazard: self._accrued(hazard, places, times))

    def _at_point(self, places: Array, times: Array) -> Array:
        return _risk_of(self._accrued(self.uncertainty.point, places, times)[0])

    def _risk(self, which: int, places: Array, times: Array) -> Array:
        """The estimate of the risk, or one of its limits."""
        accrued = self._values(places, times)
        if which == _ESTIMATE:
            return self.uncertainty.estimate(_risk_of(accrued))
        level = Level(self.prob, self._level.stretch[places]).where_known()
        return self.uncertainty.limits(accrued, self.uncertainty.hazard_scale, level, transform=_risk_of)[which]

    # Smooth curves.

    def _by_delta_method(self) -> Array:
        """For an estimate: the error of the log time is that of the cumulative hazard over its slope in it."""
        uncertainty = self.uncertainty
        start = self._start
        estimate = self._root(self._at_point, self._places)
        reached = np.isfinite(estimate)
        at = np.where(reached, estimate, start + 1.0)
        error = np.linalg.norm(uncertainty.deviations(self._values(self._places, at)), axis=0)
        factor = LOG.back(self._level.where_known().reach * error / np.maximum(self._slope(at), TINY))
        ends = start + (at - start) * np.array([1 / factor, factor])
        if not reached.all():  # the curve levels off, but its lower limit may still get there
            ends[0, ~reached] = self._root(partial(self._risk, _UPPER), self._places[~reached])
            ends[1, ~reached] = np.inf
        return np.vstack([estimate, ends])

    def _of_smooth_curves(self) -> Array:
        guess = self._root(self._at_point, self._places)
        curves = (partial(self._risk, which) for which in (_ESTIMATE, _UPPER, _LOWER))
        return np.array([self._root(risk, self._places, guess) for risk in curves])

    def _slope(self, times: Array) -> Array:
        """That of each row's cumulative hazard in the log of the time since its start, at the point."""
        return (times - self._start) * np.exp(self.uncertainty.point.log_rate(self.rows, times)[0])

    def _root(self, risk: Risk, places: Array, guess: Array | None = None) -> Array:
        """By secants through the log of the cumulative hazard against that of time, which is nearly a straight line.

        A step that leaves the bracket, or is not half the one before the last, is replaced by bisection. A root that
        is too near zero to compute is NaN.
        """
        start = self._start[places]
        earliest = np.log(TINY)
        latest = np.log(np.maximum(self._end[places] - start, TINY))
        at = np.minimum(np.log(self.uncertainty.model.table.rows.end), latest)
        slope = np.ones(len(places))
        if guess is not None:
            usable = np.isfinite(guess) & (guess > start)
            at = np.where(usable, np.minimum(np.log(guess - start), latest), at)
            slope = np.where(usable, self._slope(start + np.exp(at)) / self._target, slope)

        low = np.full(len(places), earliest)
        high = np.full(len(places), np.inf)  # until a time is seen at which the share has been reached
        last_at, last_gap = np.full((2, len(places)), np.nan)
        last_step, step_before = np.full((2, len(places)), np.inf)
        root = np.full(len(places), np.nan)
        gap = np.zeros(len(places))
        sought = np.ones(len(places), dtype=bool)
        for iteration in range(_MOST_ITERATIONS):
            reached = risk(places[sought], (start + np.exp(at))[sought])
            gap[sought] = np.log(-np.log1p(-reached) / self._target)
            low = np.where(gap < 0, at, low)
            high = np.where(gap < 0, high, at)
            if iteration:
                slope = (gap - last_gap) / (at - last_at)
            secant = at - gap / slope

            never = (gap < 0) & (at >= latest)
            is_close = np.abs(gap) < _CLOSE
            found = np.select(
                [never, is_close & (np.abs(secant - at) < 1e3 * _CLOSE), is_close], [np.inf, secant, at], high
            )
            is_done = sought & (never | is_close | (high - low < _NARROW))
            root[is_done] = found[is_done]
            sought &= ~is_done
            if not sought.any():
                break

            is_sound = (low < secant) & (secant < high) & ((np.abs(secant - at) < step_before / 2) | np.isinf(high))
            following = np.minimum(np.where(is_sound, secant, (low + high) / 2), latest)
            step_before, last_step = last_step, np.abs(following - at)
            last_at, last_gap, at = at, gap.copy(), following
        return np.where((root > earliest + 1) | (start > 0), start + np.exp(root), np.nan)

    # Step functions.

    @cached_property
    def _steps(self) -> Array:
        assert self.uncertainty.step_times is not None
        return self.uncertainty.step_times

    @cached_property
    def _last_step(self) -> Array:
        """The place of the last step within each row's follow-up."""
        return np.maximum(np.searchsorted(self._steps, self._end, side="right") - 1, 0)

    def _of_posterior_steps(self) -> Array:
        """These curves never rise."""
        times = []
        for which in (_ESTIMATE, _UPPER, _LOWER):
            risk = partial(self._risk, which)
            is_reached = risk(self._places, self._end) >= self.share
            times.append(self._bisected(risk, np.full(len(self.rows), -1), self._last_step, is_reached))
        return np.array(times)

    def _of_estimated_steps(self) -> Array:
        """A limit may rise again, and so may an additive model's estimate, so a scan finds the first crossing.

        Limits are costly, and are computed only at those scanned times at which they could have got there.
        """
        finely = self._scanned(_ALL_SCANNED)
        is_past = _risk_of(self._on_steps(self.uncertainty.point, finely)[0]) >= self.share
        estimate = self._first_crossing(self._at_point, finely, is_past)

        scanned = self._scanned(SCANNED_STEPS)
        highest_lower, highest_upper = self._bounds_on_limits(scanned)
        lower = self._first_crossing(partial(self._risk, _UPPER), scanned, highest_upper >= self._target)
        upper = self._first_crossing(partial(self._risk, _LOWER), scanned, highest_lower >= self._target)
        return np.array([estimate, np.minimum(lower, estimate), upper])

    def _scanned(self, size: int) -> Array:
        """The places of up to so many steps."""
        return np.searchsorted(self._steps, time_grid(self._steps, size))

    def _on_steps(self, hazard: Hazard, steps: Array) -> Array:
        return self.uncertainty.rise(hazard, self.rows, self._steps[steps], self.given)

    def _bounds_on_limits(self, scanned: Array) -> tuple[Array, Array]:
        """The most (rows, scanned) that the lower and the upper limit of the cumulative hazard could be.

        They come from its error at a few anchors among the `scanned` steps, which changes little between those.
        """
        uncertainty = self.uncertainty
        scale = uncertainty.hazard_scale
        accrued = self._on_steps(uncertainty.point, scanned)[0]
        slope = 1 / accrued if scale is LOG else np.ones_like(accrued)  # of the scale

        half = np.geomspace(1, max(len(scanned) / 2, 1), _ANCHORS).round().astype(int) - 1
        anchors = np.unique(np.concatenate([half, len(scanned) - 1 - half, np.arange(8) * len(scanned) // 8]))
        errors = np.empty((len(self.rows), len(anchors)))
        for batch in batches(len(anchors), uncertainty.size * len(self.rows)):
            values = uncertainty.values(partial(self._on_steps, steps=scanned[anchors[batch]]))
            estimate, _, upper = scale.forward(uncertainty.limits(values, scale, self._level.where_known()))
            errors[:, batch] = (upper - estimate) / slope[:, anchors[batch]]

        places = np.arange(len(scanned))
        before = errors[:, np.searchsorted(anchors, places, side="right") - 1]
        after = errors[:, np.searchsorted(anchors, places)]
        least = np.minimum(before, after) / _SLACK
        most = np.maximum(before, after) * _SLACK
        scaled = scale.forward(accrued)
        return scale.back(scaled - least * slope), scale.back(scaled + most * slope)

    def _first_crossing(self, risk: Risk, scanned: Array, may_be_past: Array) -> Array:
        """Try each row's scanned steps in turn, of those that `may_be_past` (rows, scanned), and then look between."""
        untried = may_be_past.copy()
        first = np.zeros(len(self.rows), dtype=int)
        is_reached = np.zeros(len(self.rows), dtype=bool)
        while len(places := np.flatnonzero(untried.any(axis=1) & ~is_reached)):
            first[places] = untried[places].argmax(axis=1)
            step = np.minimum(scanned[first[places]], self._last_step[places])
            is_reached[places] = risk(places, self._steps[step]) >= self.share
            untried[places, first[places]] = False
            untried[places[step == self._last_step[places]]] = False
        before = np.append(-1, scanned)[first]
        return self._bisected(risk, before, np.minimum(scanned[first], self._last_step), is_reached)

    def _bisected(self, risk: Risk, low: Array, high: Array, is_reached: Array) -> Array:
        """The time of the step, after that at `low` and up to that at `high`, at which each row's risk gets there."""
        low, high = low.copy(), high.copy()
        while len(places := np.flatnonzero(is_reached & (high - low > 1))):
            middle = (low[places] + high[places]) // 2
            is_past = risk(places, self._steps[middle]) >= self.share
            high[places[is_past]] = middle[is_past]
            low[places[~is_past]] = middle[~is_past]
        return np.where(is_reached, self._steps[high], np.inf)


def _risk_of(accrued: Array) -> Array:
    return -np.expm1(-np.maximum(accrued, 0.0))
