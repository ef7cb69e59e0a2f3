"""The intervals of a baseline that is seen only at visits, and the prior that smooths its levels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from bayesgof import limits
from bayesgof.core.brackets import coarseness
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.models.cox.baselines.random_walk import LEVEL_SD, RandomWalk
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.terms.baseline import Cuts, intervals_for
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.priors import HalfNormal

_SLOPE_SD = 2.5  # of a stratum's trend, per standard deviation of log time
_MOST_INTERVALS = 40  # in a stratum, by default
_MOST_LEVELS = 600


def intervals_of(cuts: Cuts, table: SurvivalTable) -> Intervals:
    """At the user's `cuts`, or else at times when events were found."""
    if isinstance(cuts, list):
        intervals = intervals_for(cuts, table)
    else:
        rows = table.rows
        intervals = Intervals.from_cuts(
            [_cuts_of(rows.take(rows.stratum == s), cuts) for s in range(len(table.strata))]
        )
    limits.enforce("baseline levels", len(intervals), _MOST_LEVELS, "use fewer cuts or strata")
    return intervals


def _cuts_of(rows: Rows, count: int | None) -> Array:
    """Every visit if there are few; otherwise quantiles, closer together at both ends, where hazards change fastest."""
    found = np.sort(rows.event_times)
    if not len(found):
        return np.empty(0)

    wanted = count or _resolved(len(found), coarseness(rows))
    cuts = np.unique(found)
    if len(cuts) > (count or 2 * wanted):
        even = np.arange(1, wanted) / wanted
        cuts = np.unique(np.quantile(found, (even + (1 - np.cos(np.pi * even)) / 2) / 2, method="inverted_cdf"))
        cuts = cuts[cuts < rows.outcome.lower.max()]  # somebody must be seen free of the event in the last interval
    return cuts[(cuts > 0) & (cuts < found[-1])]


def _resolved(n_events: int, share: float) -> int:
    """How many levels the data can tell apart: the cube root of the events, over the share that a bracket covers.

    That is the rate of Turnbull's estimate. As brackets shrink, it gives way to the square root, as for exact times.
    """
    return math.ceil(min((n_events / max(share, 1 / n_events)) ** (1 / 3), np.sqrt(n_events), _MOST_INTERVALS))


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Each stratum's log levels are a line in log time, as a Weibull hazard's are, whose slope takes a random walk.

    They are `line @ trend + walk @ steps`, over the crude rate. The trend holds each stratum's mean and slope. The
    steps are normal, and their standard deviation is the *drift* of the slope from the first level to the last. A walk
    of the levels themselves would leave neighbours free to trade places, which visits hardly see.
    """

    line: Array
    walk: Array

    @classmethod
    def of(cls, intervals: Intervals, rows: Rows) -> Smoothing:
        lines, walks = [], []
        middles = (np.maximum(intervals.left, rows.start.min()) + np.minimum(intervals.right, rows.end)) / 2
        for low, high in pairwise(intervals.edges):
            log_time = np.log(middles[low:high])
            log_time = (log_time - log_time.mean()) / (log_time.std() or 1.0)
            line = np.column_stack([np.ones(high - low), log_time])

            share = np.gradient(log_time) / np.ptp(log_time) if high - low > 1 else np.zeros(1)
            bends = np.maximum(log_time[:, None] - log_time, 0.0) * np.sqrt(share)
            lines.append(line)
            walks.append(bends - line @ (line.T @ bends) / len(line))
        return cls(block_diag(*lines), block_diag(*walks))

    @property
    def trend_prior(self) -> PriorSet:
        return PriorSet.normal(0.0, np.tile([LEVEL_SD, _SLOPE_SD], self.line.shape[1] // 2))

    def log_levels(self, trend: Array, steps: Array) -> Array:
        """For one point, or for a batch along the first axes."""
        return trend @ self.line.T + steps @ self.walk.T


def drift_prior(spec: CoxSpec) -> HalfNormal:
    return spec.baseline_prior if isinstance(spec.baseline_prior, HalfNormal) else RandomWalk.default_prior


def trend_labels(strata: list[str]) -> list[str]:
    prefixes = [f"{label}: " for label in strata] if len(strata) > 1 else [""]
    return [f"{prefix}{part}" for prefix in prefixes for part in ("mean", "slope")]
