"""One group's curve as the data show it, by the estimate that suits their outcome."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesgof.checks.nelson_aalen import correction_for, pointwise
from bayesgof.core.aalen_johansen import AalenJohansen
from bayesgof.core.envelopes import interval
from bayesgof.core.life_tables import life_table, step_at, time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.core.turnbull import Turnbull
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.running import stream
from bayesgof.uncertainty.of_hazards import LOG_LOG

COLUMNS = ["estimate", "se", "lower", "upper"]
_JACKKNIFE_CELLS = 20_000_000  # rows times the times at which errors are exact
_LEAST_EXACT = 150
_RESAMPLES = 200
_TOLERANCE = 1e-4  # of a resample's log-likelihood
_TIE = 1e-9
_MEDIANS = {"median": "estimate", "median_lower": "lower", "median_upper": "upper"}


@dataclass(frozen=True, eq=False)
class GroupEstimate(ABC):
    """Of some `rows` of a `table`, with intervals of probability `prob`."""

    table: SurvivalTable
    rows: Rows
    prob: float

    name: ClassVar[str]
    quantity: ClassVar[str]
    has_steps: ClassVar[bool] = True

    @property
    def start(self) -> float:
        return float(self.rows.start.min())

    @property
    def own_times(self) -> Array:
        """The start, the times at which the curve changes, and the end of follow-up."""
        return np.unique([self.start, *self.rows.last_seen[self.rows.ended], self.rows.end])

    @abstractmethod
    def curve(self, times: Array) -> pd.DataFrame:
        """`COLUMNS` at some increasing times within follow-up, with those and any state."""

    @abstractmethod
    def summary(self, until: float) -> pd.DataFrame:
        """Any median, and any mean up to a time."""

    def at_risk(self, times: Array, which: Array | slice = slice(None)) -> Array:
        """How many subjects of some rows are known to be followed just before each time, or from it at the start."""
        rows = self.rows.take(which).exact_part
        copies = self.table.copies[rows.subject]
        counts = life_table(rows.weighted(copies).observed(event=np.zeros(len(rows), dtype=bool)), times).at_risk
        return np.where(times == self.start, copies @ (rows.start == self.start), counts).round().astype(int)

    def _mean(self, estimate: Any, se: Any, reach: Any, until: float) -> dict[str, Any]:
        lower, upper = np.clip([estimate - reach * se, estimate + reach * se], 0.0, until - self.start)
        return {"restricted_mean": estimate, "mean_se": se, "mean_lower": lower, "mean_upper": upper}


@dataclass(frozen=True, eq=False)
class OfStates(GroupEstimate):
    """`states` labels those of the `estimate`."""

    estimate: AalenJohansen
    states: list[Any]

    name = "Aalen-Johansen"
    quantity = "Probability"

    @cached_property
    def _correction(self) -> tuple[float, float]:
        """For few clusters: the inflation of errors, and how many of those an interval reaches to each side."""
        if not self.table.dependent_subjects:
            return 1.0, float(ndtri((1 + self.prob) / 2))
        correction = correction_for(self.table, self.rows, life_table(self.rows))
        return float(correction.inflation[0]), float(correction.critical(self.prob)[0])

    def _errors(self, times: Array) -> Array:
        """Those (2, times, states) of the estimate and its areas. On large data most are interpolated."""
        n_exact = max(_JACKKNIFE_CELLS // len(self.rows), _LEAST_EXACT)
        from_end = np.geomspace(1, len(times), n_exact // 2).astype(int)  # where few events make up the error
        exact = np.unique([*time_grid(times, n_exact), *times[from_end - 1], *times[-from_end]])
        variances = self.estimate.variances(exact, self.table.cluster_copies)
        everywhere = np.apply_along_axis(lambda own: np.interp(times, exact, own), 1, variances)
        return np.sqrt(everywhere) * self._correction[0]

    def curve(self, times: Array) -> pd.DataFrame:
        estimate, se = self.estimate.at(times), self._errors(times)[0]
        is_sure = (estimate < _TIE) | (estimate > 1 - _TIE)
        inside = np.where(is_sure, 0.5, estimate)
        half_width = self._correction[1] * se / np.abs(inside * np.log(inside))
        lower, upper = np.where(is_sure, estimate, LOG_LOG.back(LOG_LOG.forward(inside) + [[[1]], [[-1]]] * half_width))

        # Once a curve has moved, only a lack of subjects can make it sure again.
        chances = self.estimate.chances
        has_moved = np.maximum.accumulate(np.abs(chances - chances[0]) > _TIE)
        is_unknown = is_sure & has_moved[np.searchsorted(self.estimate.times, times, side="right")]
        lower, upper = np.where(is_unknown, np.nan, [lower, upper])

        at_risk = np.column_stack([self.at_risk(times, self.estimate.origin == s) for s in range(estimate.shape[1])])
        keys = {"time": times.repeat(estimate.shape[1]), "state": pd.Index(self.states * len(times), dtype=object)}
        values = dict(zip([*COLUMNS, "at_risk"], (estimate, se, lower, upper, at_risk), strict=True))
        return pd.DataFrame(keys | {name: own.ravel() for name, own in values.items()})

    def summary(self, until: float) -> pd.DataFrame:
        entries = np.bincount(self.estimate.target + 1, self.table.copies[self.rows.subject], len(self.states) + 1)[1:]
        mean = self._mean(self.estimate.areas(until), self._errors(np.array([until]))[1, 0], self._correction[1], until)
        return pd.DataFrame({"state": pd.Index(self.states, dtype=object), "events": entries.astype(int)} | mean)


class KaplanMeier(OfStates):
    """The first of two states. Its errors are Greenwood's, unless they must be robust."""

    name = "Kaplan-Meier"
    quantity = "Survival"

    def _errors(self, times: Array) -> Array:
        if self.table.robust:
            return super()._errors(times)
        return np.sqrt(self.estimate.greenwood(times))[:, :, None].repeat(len(self.states), axis=2)

    def curve(self, times: Array) -> pd.DataFrame:
        return super().curve(times).iloc[:: len(self.states)].drop(columns="state")

    def summary(self, until: float) -> pd.DataFrame:
        curve = self.curve(self.own_times)
        medians = {
            name: _median_of_steps(curve["time"].to_numpy(), curve[own].to_numpy()) for name, own in _MEDIANS.items()
        }
        mean = super().summary(until).iloc[:1].drop(columns=["state", "events"])
        return pd.DataFrame({"events": [self.rows.n_events]} | medians).join(mean)


def _median_of_steps(times: Array, curve: Array) -> float:
    """Where it first falls to one half; if it stays at just that, the middle of that stretch."""
    reached, passed = np.flatnonzero(curve < 0.5 + _TIE), np.flatnonzero(curve < 0.5 - _TIE)
    return float(times[[reached[0], passed[0] if len(passed) else -1]].mean()) if len(reached) else np.nan


class MeanCount(GroupEstimate):
    name = "Nelson-Aalen"
    quantity = "Mean number of events"

    def curve(self, times: Array) -> pd.DataFrame:
        _, own = pointwise(self.table, self.rows, self.prob)
        values = step_at(own["time"].to_numpy(), own[COLUMNS].to_numpy().T, times)
        return pd.DataFrame(
            {"time": times} | dict(zip(COLUMNS, values, strict=True)) | {"at_risk": self.at_risk(times)}
        )

    def summary(self, until: float) -> pd.DataFrame:
        names = dict(zip(COLUMNS, ["mean_count", "mean_se", "mean_lower", "mean_upper"], strict=True))
        return pd.DataFrame({"events": [self.rows.n_events]}).join(
            self.curve(np.array([until]))[COLUMNS].rename(columns=names)
        )


@dataclass(frozen=True, eq=False)
class OfBrackets(GroupEstimate):
    """Its errors have no simple formula, so clusters are resampled."""

    seed: int

    name = "Turnbull"
    quantity = "Survival"
    has_steps = False

    @cached_property
    def _estimates(self) -> list[Turnbull]:
        """That of the data, and then those of the resamples."""
        rows = self.rows
        clusters, cluster = np.unique(rows.cluster, return_inverse=True)
        copies = self.table.cluster_copies[clusters]
        drawn = stream(self.seed, "turnbull").multinomial(int(copies.sum()), copies / copies.sum(), _RESAMPLES)
        resamples = (
            replace(rows, weight=rows.weight * own, count=None).take(own > 0) for own in (drawn / copies)[:, cluster]
        )
        return [Turnbull.of(rows), *(Turnbull.of(own, _TOLERANCE) for own in resamples)]

    @property
    def own_times(self) -> Array:
        estimate = self._estimates[0]
        return np.unique(
            np.clip(estimate.corners(self.start, self.rows.end, estimate.survival, 1.0)[0], self.start, None)
        )

    def curve(self, times: Array) -> pd.DataFrame:
        """Where a resample does not say how far its curve has fallen, the limits take the worst case."""
        straight = np.array([own.survival_at(times) for own in self._estimates])
        lowest, highest = np.swapaxes([own.bounds_at(times) for own in self._estimates[1:]], 0, 1)
        limits = interval(lowest, self.prob)[0], interval(highest, self.prob)[1]
        lower, upper = np.where(straight[0] > 0, limits, np.nan)
        values = straight[0], straight[1:].std(axis=0), np.minimum(lower, straight[0]), np.maximum(upper, straight[0])
        return pd.DataFrame(
            {"time": times} | dict(zip(COLUMNS, values, strict=True)) | {"at_risk": self.at_risk(times)}
        )

    def summary(self, until: float) -> pd.DataFrame:
        times = np.union1d(self.own_times, np.linspace(self.start, self.rows.end, 500))
        curve = self.curve(times)
        medians = {name: times[curve[own] <= 0.5].min(initial=np.inf) for name, own in _MEDIANS.items()}

        within = np.append(times[times < until], until)
        area, *others = (np.trapezoid(own.survival_at(within), within) for own in self._estimates)
        mean = self._mean(area, np.std(others), ndtri((1 + self.prob) / 2), until)
        return pd.DataFrame({"events": [self.rows.n_events]} | medians | mean).replace(np.inf, np.nan)
