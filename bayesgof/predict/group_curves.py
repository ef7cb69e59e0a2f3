"""A group of the fitted rows as a whole: its curve under the model, and as the data show it."""

from dataclasses import dataclass

import numpy as np

from bayesgof.core.aalen_johansen import AalenJohansen
from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.life_tables import life_table
from bayesgof.core.rows import Array, Rows
from bayesgof.core.turnbull import Turnbull
from bayesgof.models.model import Model
from bayesgof.predict import averages
from bayesgof.predict.expected_events import ExpectedEvents
from bayesgof.uncertainty.of_hazards import LOG, LOG_LOG, Uncertainty

_NOBODY_LEFT = 1e-6  # a chance of lasting, below which a group's hazard means nothing


@dataclass(frozen=True, eq=False)
class GroupCurve:
    """The survival of some `rows`, or their mean count, under the model of an `uncertainty`.

    If it `extrapolates`, a parametric curve goes on past the group's follow-up.
    """

    uncertainty: Uncertainty
    rows: Rows
    extrapolates: bool

    @property
    def _model(self) -> Model:
        return self.uncertainty.model

    @property
    def _end(self) -> float:
        """That of the group's follow-up."""
        horizons = self._model.support.horizon[self.rows.stratum]
        # Those whom another cause took stay in a Fine-Gray risk set, even past the follow-up of their stratum.
        return min(self.rows.end, horizons.min() if self._model.table.subdistribution else horizons.max())

    @property
    def _is_plain_mean(self) -> bool:
        """Whether the curve is the mean of its members' curves."""
        model = self._model
        all_known = self._end <= model.support.horizon[self.rows.stratum].min()
        return all_known and not self.rows.start.any() and not model.table.recurrent

    def _known(self, times: Array) -> Array:
        goes_on = self.extrapolates and not self._model.traits.semiparametric
        return times[((times <= self._end) | goes_on) & (np.append(times[1:], np.inf) > self.rows.start.min())]

    def limits(self, times: Array, prob: float) -> tuple[Array, Array]:
        """Those of the times at which it is known, and its limits (3, times)."""
        uncertainty = self.uncertainty
        times = self._known(times)
        level = uncertainty.level_of_means([self.rows], prob)
        if self._is_plain_mean:
            return times, uncertainty.limits(averages.mean_survival(uncertainty, self.rows, times), LOG_LOG, level)
        total = self._by_those_at_risk(times)
        if self._model.table.recurrent:
            return times, np.maximum(uncertainty.limits(total, uncertainty.hazard_scale, level), 0.0)
        return times, uncertainty.limits(np.exp(-total), LOG_LOG, level)

    def hazard_limits(self, edges: Array, prob: float) -> tuple[Array, Array]:
        """Those of some `edges` up to which it is known, and the limits (3, spans) of its mean hazard between them."""
        uncertainty = self.uncertainty
        edges = self._known(edges)
        if self._is_plain_mean:
            total = _logs(averages.mean_survival(uncertainty, averages.by_risk(uncertainty, self.rows), edges))
        else:
            total = self._by_those_at_risk(edges)
        if not self._model.table.recurrent:
            is_left = total[0] < -np.log(_NOBODY_LEFT)
            edges, total = edges[is_left], total[:, is_left]
        hazards = np.maximum(np.diff(total), 0.0) / np.diff(edges)
        return edges, uncertainty.limits(hazards, LOG, uncertainty.level_of_means([self.rows], prob))

    def _by_those_at_risk(self, times: Array) -> Array:
        """The values (1 + versions, times) of its cumulative hazard, built from expected events as the data's is."""
        model = self._model
        if model.table.rows.has_brackets and len(self.rows) == len(np.unique(self.rows.subject)):
            return self._by_those_who_would_last(times)

        followed = times[times <= self._end]
        expected = np.diff(ExpectedEvents(self.uncertainty, self.rows, followed).values(), axis=1, prepend=0.0)
        hazard = expected / _typical_at_risk(model, self.rows, followed)
        if not model.table.recurrent:
            hazard = np.maximum(hazard, 0.0)
            hazard = hazard if model.traits.step_times is None else _logs(1 - hazard)
        total = np.cumsum(hazard, axis=1)
        if len(followed) == len(times):
            return total
        later = self._carried_on(times[len(followed) - 1 :])
        return np.hstack([total, total[:, -1:] + later[:, 1:] - later[:, :1]])

    def _by_those_who_would_last(self, times: Array) -> Array:
        """The same where brackets hide who is at risk, so each row is there by its chance of lasting from entry."""
        few = averages.by_risk(self.uncertainty, self.rows)

        def lasting(hazard: Hazard, some: Rows) -> Array:
            return np.exp(-np.maximum(hazard.on_grid(some, times) - hazard.at_entry(some)[:, :, None], 0.0))

        mean = self.uncertainty.values(lambda hazard: averages.mean_over(hazard, few, lasting, len(times)))
        waiting = np.average(few.start[:, None] > times, axis=0, weights=few.weight)
        at_risk = mean[:, :-1] - (waiting[:-1] + waiting[1:]) / 2
        hazard = _logs(1 + np.diff(mean) / np.maximum(at_risk, TINY))
        return np.cumsum(np.pad(np.maximum(hazard, 0.0), ((0, 0), (1, 0))), axis=1)

    def _carried_on(self, times: Array) -> Array:
        """The same, up to a constant, if each subject kept its last covariates and nobody were lost to follow-up."""
        few = averages.by_risk(self.uncertainty, self.rows.last_of_subjects())
        is_count = self._model.table.recurrent

        def accrued(hazard: Hazard, some: Rows) -> Array:
            total = hazard.on_grid(some, times) - hazard.at_entry(some)[:, :, None]
            return total if is_count else np.exp(-np.maximum(total, 0.0))

        mean = self.uncertainty.values(lambda hazard: averages.mean_over(hazard, few, accrued, len(times)))
        return mean if is_count else _logs(mean)


def _logs(chances: Array) -> Array:
    return -np.log(np.maximum(chances, TINY))


def _typical_at_risk(model: Model, rows: Rows, times: Array) -> Array:
    """The weight of the rows at risk in the span up to each time, averaged over where its hazard lies."""
    pooled = life_table(model.table.rows.as_found)
    moments = np.union1d(pooled.times, times - np.diff(times, prepend=times[0]) / 2)
    # The middle of a span counts only if there is no event in it.
    hazard = np.full(len(moments), 1e-12)
    hazard[np.searchsorted(moments, pooled.times)] = pooled.hazard
    at_risk = life_table(rows, moments).at_risk
    span = np.searchsorted(times, moments)
    total, mass = (np.bincount(span, hazard * part, len(times) + 1)[:-1] for part in (at_risk, at_risk > 0))
    return np.divide(total, mass, out=np.full(len(times), rows.weight.mean()), where=mass > 0)


def observed_curve(rows: Rows, start: float) -> Array:
    """The times and values (2, steps) of one minus Aalen and Johansen's curve; with one cause, Kaplan-Meier's."""
    estimate = AalenJohansen.of_causes(rows)
    curve = 1 - estimate.chances[:, 1]
    return np.array([[start, *estimate.times, rows.end], [*curve, curve[-1]]])


def turnbull_curve(rows: Rows, start: float, is_count: bool) -> Array:
    """The corners (2, points) of Turnbull's curve from a `start`, or those of its cumulative hazard."""
    estimate = Turnbull.of(rows, tolerance=1e-6)
    values, initial = (np.cumsum(estimate.hazard), 0.0) if is_count else (estimate.survival, 1.0)
    times, heights = estimate.corners(rows.start.min(), rows.end, values, initial)

    at_start = np.interp(start, times, heights) if start > times[0] else initial
    later = times >= start
    heights = np.append(at_start, heights[later])
    return np.array([np.append(start, times[later]), heights - at_start if is_count else heights / max(at_start, TINY)])
