"""Survival from a later time on, quantiles of the time to the event, and restricted means."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesgof import limits
from bayesgof.core.estimators import life_table, time_grid
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import name_rows
from bayesgof.errors import ExtrapolationWarning, NotApplicableError, OptionError, warn
from bayesgof.models import prediction
from bayesgof.models.effects.areas import COARSE, FINE, AreaRule
from bayesgof.models.effects.law import LOG, LOGIT, Law, law_of
from bayesgof.models.hazard import Hazard
from bayesgof.models.protocol import Model

_FEW_AT_RISK = 5
_PROBED_ROWS = 1000
_NOTICEABLE_HAZARD = 0.05
_BISECTIONS = 36
_SCANNED_STEPS = 300
_FAR = 1e12  # times the length of follow-up; a quantile is sought from one over this to this


def survival_given(model: Model, newdata: Any, times: Any, given: Any, prob: float) -> pd.DataFrame:
    """The chance of lasting to each time, for those who have lasted past the time `given`."""
    frame = prediction.read_newdata(model, newdata)
    start = read_given(model, frame, given)
    assert start is not None
    at = prediction.times_for(model, frame, times)
    if times is None:
        at = np.append(start, at[at > start])
    law = law_of(model, frame, model.table.new_rows(frame), np.append(at, start))

    def curves(rows: Rows) -> Array:
        accrued = law.values(lambda hazard: law.accrued(hazard, rows, at, start))
        return law.limits(accrued, LOG, prob, transform=lambda total: np.exp(-total))

    return prediction.by_row_and_time(frame, at, _in_batches(curves, law, len(at)))


def restricted_means(model: Model, newdata: Any, time: Any, given: Any, prob: float) -> pd.DataFrame:
    """The area under each row's survival curve up to each time."""
    frame = prediction.read_newdata(model, newdata)
    start = read_given(model, frame, given)
    if time is None:
        raise OptionError("give time, the limit up to which the mean is counted")
    at = prediction.times_for(model, frame, prediction.read_times(time, "time"))
    law = law_of(model, frame, model.table.new_rows(frame), np.append(at, start or 0.0))
    warn_of_start(law, start)
    coarse = AreaRule.of(law, at, start, COARSE)
    fine = AreaRule.of(law, at, start, FINE)

    def areas(hazard: Hazard, rows: Rows, rule: AreaRule) -> Array:
        return np.exp(-law.accrued(hazard, rows, rule.nodes, start)) @ rule.weights

    def means(rows: Rows) -> Array:
        values = law.values(lambda hazard: areas(hazard, rows, coarse))
        values += areas(law.point, rows, fine) - values[0]  # the coarse rule errs alike in all versions
        return area_limits(law, values, at, start or 0.0, prob)

    return prediction.by_row_and_time(frame, at, _in_batches(means, law, len(coarse.nodes)))


def area_limits(law: Law, values: Array, times: Array, start: float, prob: float) -> Array:
    """The limits of areas (1 + versions, ..., times) under curves that are one until `start`."""
    certain = np.minimum(max(start, law.model.support.origin.min()), times)
    span = times - certain
    share = np.clip((values - certain) / np.where(span > 0, span, 1.0), 0.0, 1.0)
    return certain + span * law.limits(share, LOGIT, prob)


def quantiles(model: Model, newdata: Any, q: Any, given: Any, prob: float) -> pd.DataFrame:
    """The times by which each share `q` has had the event."""
    frame = prediction.read_newdata(model, newdata)
    start = read_given(model, frame, given)
    shares = np.array([limits.probability("q", share) for share in np.atleast_1d(q).tolist() or [None]])
    law = law_of(model, frame, model.table.new_rows(frame), np.array([start or 0.0]))
    warn_of_start(law, start)

    def times(rows: Rows) -> Array:
        return np.stack([_Quantile(law, share, start, prob).limits(rows) for share in shares], axis=2)

    values = _in_batches(times, law, 1 if law.step_times is None else _SCANNED_STEPS)
    horizon = model.support.horizon[law.rows.stratum, None]
    values[1] = np.minimum(values[1], horizon)  # past it, all that is known is that the quantile lies beyond
    reached = np.isfinite(values[0])
    _warn_of_unreached(model, frame, reached, horizon)
    table = prediction.by_row_and_time(frame, shares, values).rename(columns={"time": "q"})
    return table.assign(reached=reached.ravel())


class _Quantile:
    """When survival, and each of its pointwise limits, first falls to `1 - share`."""

    def __init__(self, law: Law, share: float, given: float | None, prob: float) -> None:
        self.law = law
        self.share = share
        self.given = given
        self.prob = prob

    def limits(self, rows: Rows) -> Array:
        """The estimate and its limits (3, rows). Each is infinite if its curve never gets there."""
        law = self.law
        if law.model.posterior is None and law.step_times is None:
            return self._by_delta_method(rows)
        return np.array([self._crossing(rows, partial(self._curve, k)) for k in range(3)])

    def _accrued(self, hazard: Hazard, rows: Rows, times: Array) -> Array:
        """As `Law.accrued`, with one time for each row."""
        start = self.law.start(rows, self.given)
        return np.clip(hazard.cumulative(rows, np.maximum(times, start)) - hazard.cumulative(rows, start), 0.0, 1e300)

    def _curve(self, which: int, rows: Rows, times: Array) -> Array:
        """Survival (0), or its lower (1) or upper (2) limit."""
        accrued = self.law.values(lambda hazard: self._accrued(hazard, rows, times))
        return self.law.limits(accrued, LOG, self.prob, transform=lambda total: np.exp(-total))[which]

    def _by_delta_method(self, rows: Rows) -> Array:
        """For a smooth estimate: the error of the log time is that of the cumulative hazard over its slope in it."""
        law = self.law
        estimate = self._crossing(rows, lambda some, at: np.exp(-self._accrued(law.point, some, at)[0]))
        start = law.start(rows, self.given)
        reached = np.isfinite(estimate)
        at = np.where(reached, estimate, start + 1.0)
        error = np.linalg.norm(law.deviations(law.values(lambda hazard: self._accrued(hazard, rows, at))), axis=0)
        slope = (at - start) * np.exp(law.point.log_rate(rows, at)[0])
        factor = LOG.back(ndtri((1 + self.prob) / 2) * error / np.maximum(slope, 1e-300))
        ends = start + (at - start) * np.array([1 / factor, factor])
        if not reached.all():  # the curve levels off, but its lower limit may still get there
            ends[0, ~reached] = self._crossing(rows.take(~reached), partial(self._curve, 1))
            ends[1, ~reached] = np.inf
        return np.vstack([estimate, ends])

    def _crossing(self, rows: Rows, curve: Callable[[Rows, Array], Array]) -> Array:
        """A scan finds the first crossing, since a limit need not be monotone; then bisection on the log scale."""
        scanned = self._scanned_times(rows)
        each = rows.take(np.repeat(np.arange(len(rows)), scanned.shape[1]))
        is_past = curve(each, scanned.ravel()).reshape(scanned.shape) <= 1 - self.share
        first = is_past.argmax(axis=1)
        high = scanned[np.arange(len(rows)), first]
        low = np.maximum(scanned[np.arange(len(rows)), np.maximum(first - 1, 0)], high / _FAR**2)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low) * np.sqrt(high)
            too_late = curve(rows, middle) <= 1 - self.share
            high = np.where(too_late, middle, high)
            low = np.where(too_late, low, middle)
        steps = self.law.step_times
        if steps is not None:
            high = steps[np.maximum(np.searchsorted(steps, high * (1 + 1e-12), side="right") - 1, 0)]
        return np.where(is_past.any(axis=1), high, np.inf)

    def _scanned_times(self, rows: Rows) -> Array:
        """From zero to each row's horizon: (rows, times)."""
        model = self.law.model
        end = np.minimum(model.support.horizon[rows.stratum], _FAR * model.table.rows.stop.max())
        steps = self.law.step_times
        inner = np.empty(0) if steps is None or model.posterior is not None else time_grid(steps, _SCANNED_STEPS)
        return np.minimum(np.concatenate([[0.0], inner, [np.inf]]), end[:, None])


def _warn_of_unreached(model: Model, frame: pd.DataFrame, reached: Array, horizon: Array) -> None:
    unreached = np.asarray(~reached.all(axis=1))
    if not unreached.any():
        return
    where = name_rows(frame.index, unreached, "row")
    end = horizon[unreached].max()
    why = f"by {end:g}, where the data end" if model.traits.semiparametric else "at any time"
    warn(
        f"the quantile is not reached {why}, for {where} of newdata, so it is given as inf; "
        "ask for a smaller q, or use restricted_mean",
        ExtrapolationWarning,
    )


def warn_of_start(law: Law, given: float | None) -> None:
    """With delayed entry and no time `given`, warn if curves count a hazard from when few or none were at risk."""
    rows = law.model.table.rows
    if given is not None or not rows.has_entry:
        return
    counts = life_table(rows.weighted(law.model.table.copies[rows.subject]))
    enough = min(_FEW_AT_RISK, counts.at_risk.max() / 2)
    first = int(np.argmax(counts.at_risk >= enough))
    unseen = counts.times[first - 1] if first else rows.start.min()
    some = law.rows.take(slice(_PROBED_ROWS))
    if unseen and law.accrued(law.point, some, np.array([unseen])).max() > _NOTICEABLE_HAZARD:
        warn(
            f"few or none are at risk until {unseen:g}, so the hazard up to then, which this counts, is a guess; "
            f"to predict for those who have lasted, pass a time such as given={np.ceil(unseen * 100) / 100:g}",
            ExtrapolationWarning,
        )


def read_given(model: Model, frame: pd.DataFrame, given: Any) -> float | None:
    """The argument as a time, if it is given."""
    if given is None:
        return None
    if model.traits.subdistribution:
        raise NotApplicableError(
            "given= needs the chance of having had no event of any cause, which a Fine-Gray fit leaves open; "
            "fit it again to those who were still at risk then"
        )
    start = prediction.read_times(given, "given")
    if len(start) > 1:
        raise OptionError("given must be one time, which holds for all rows")
    return float(prediction.times_for(model, frame, start)[0])


def _in_batches(work: Callable[[Rows], Array], law: Law, n_times: int) -> Array:
    """Join the results (3, rows, ...) for a few of the law's rows at a time."""
    rows = law.rows
    return np.concatenate([work(rows.take(batch)) for batch in batches(len(rows), law.size * n_times)], axis=1)
