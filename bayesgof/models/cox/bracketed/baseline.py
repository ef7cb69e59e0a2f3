"""The intervals of a baseline that is seen only at visits, and the prior that smooths its levels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayesgof import limits
from bayesgof.core.brackets import coarseness
from bayesgof.core.hazard import TINY
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.models.cox.baselines.random_walk import LEVEL_SD, RandomWalk
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.terms.baseline import Cuts, cuts_closer_at_ends, intervals_for
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.priors import HalfNormal

_SLOPE_SD = 1.25  # of a stratum's trend, per standard deviation of log time
_MOST_INTERVALS = 40  # in a stratum, by default
_MOST_LEVELS = 600
_LEAST_FIRST = 5  # events in the first stretch of a maximum
_EARLY_CUTS = np.array([2, 4, 6, 8, 12, 24]) / 32  # shares of the first stretch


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
        cuts = np.unique(cuts_closer_at_ends(found, wanted))
        cuts = cuts[cuts < rows.outcome.lower.max()]  # somebody must be seen free of the event in the last interval
    return cuts[(cuts > 0) & (cuts < found[-1])]


def _resolved(n_events: int, share: float) -> int:
    """How many levels the data can tell apart: the cube root of the events, over the share that a bracket covers.

    That is the rate of Turnbull's estimate. As brackets shrink, it gives way to the square root, as for exact times.
    """
    return math.ceil(min((n_events / max(share, 1 / n_events)) ** (1 / 3), np.sqrt(n_events), _MOST_INTERVALS))


def _ends(intervals: Intervals, rows: Rows) -> tuple[Array, Array]:
    """Those of each interval, within follow-up."""
    return np.maximum(intervals.left, rows.start.min()), np.minimum(intervals.right, rows.end)


def in_pieces(stretches: Intervals, rows: Rows) -> Intervals:
    """Each is halved, and a stratum's first again and again, since a hazard may start from zero or infinity."""
    low, high = _ends(stretches, rows)
    cut = np.append(np.arange(len(stretches)), np.repeat(stretches.edges[:-1], len(_EARLY_CUTS)))
    shares = np.append(np.full(len(stretches), 0.5), np.tile(_EARLY_CUTS, len(stretches.edges) - 1))
    return stretches.also_cut(stretches.stratum[cut], low[cut] + shares * (high - low)[cut])


def finer_at_start(stretches: Intervals, rows: Rows) -> Intervals:
    """With each stratum's first cut where a third of its events had been found, again and again while there are enough.

    A hazard may start from zero or infinity. Many events would show the bias of one level there, in the next ones too.
    """
    strata, times = [], []
    for s, first in enumerate(stretches.edges[:-1]):
        found = np.sort(rows.take(rows.stratum == s).event_times)
        n_early = int(np.searchsorted(found, stretches.right[first], side="right"))
        while (n_early := n_early // 3) >= _LEAST_FIRST:
            if 0 < found[n_early - 1] < found[-1]:
                strata.append(s)
                times.append(found[n_early - 1])
    return stretches.also_cut(np.array(strata, dtype=int), np.array(times))


def log_middles(intervals: Intervals, rows: Rows) -> Array:
    return np.log(np.mean(_ends(intervals, rows), axis=0))


def shares_of(stretches: Intervals, pieces: Intervals, rows: Rows) -> Array:
    """Those (stretches, pieces) of each stretch's length."""
    opening, closing = _ends(pieces, rows)
    owner = stretches.locate(pieces.stratum, np.minimum(pieces.right, pieces.left + rows.end))
    lengths = (owner == np.arange(len(stretches))[:, None]) * np.maximum(closing - opening, TINY)
    return lengths / lengths.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Each stratum's log hazard is a line in log time, as a Weibull's is, whose slope takes a random walk.

    The trend holds each stratum's mean and slope. The steps are normal, and their standard deviation is the *drift* of
    the slope over follow-up. A walk of the levels themselves would leave neighbours free to trade places, which visits
    hardly see.

    The walk takes a step in the middle of each *stretch* that the data can tell apart, and its value there is the
    stretch's mean hazard. The walk also shares that mean out among the stretch's pieces. So a curve between two visits
    bends as it does around them, and is as unsure as the walk, at no cost to the sampler.

    Attributes
    ----------
    of_stretches, of_pieces : array (stretches or pieces, parameters)
        The walk at the middle of each, from the trend and then the steps.
    shares : array (stretches, pieces)
        Those of each stretch's length.
    """

    of_stretches: Array
    of_pieces: Array
    shares: Array

    @classmethod
    def of(cls, stretches: Intervals, pieces: Intervals, rows: Rows) -> Smoothing:
        lines, walks = [], []
        at_stretch, at_piece = log_middles(stretches, rows), log_middles(pieces, rows)
        for s, (low, high) in enumerate(pairwise(stretches.edges)):
            line, walk = _line_and_walk(at_stretch[low:high], at_piece[pieces.stratum == s])
            lines.append(np.split(line, [high - low]))
            walks.append(np.split(walk, [high - low]))
        of_stretches, of_pieces = (
            np.hstack([block_diag(*(own[k] for own in part)) for part in (lines, walks)]) for k in range(2)
        )
        return cls(of_stretches, of_pieces, shares_of(stretches, pieces, rows))

    @property
    def n_steps(self) -> int:
        return len(self.of_stretches)

    @property
    def trend_prior(self) -> PriorSet:
        n_strata = (self.of_stretches.shape[1] - self.n_steps) // 2
        return PriorSet.normal(0.0, np.tile([LEVEL_SD, _SLOPE_SD], n_strata))

    @cached_property
    def _owner(self) -> Array:
        return self.shares.argmax(axis=0)

    def log_levels(self, trend: Array, steps: Array, xp: Any = np) -> Array:
        """Those of the pieces, over the crude rate: for one point, or for a batch along the first axes."""
        theta = xp.concatenate([trend, steps], axis=-1)
        shape = theta @ self.of_pieces.T
        correction = theta @ self.of_stretches.T - xp.log(xp.exp(shape) @ self.shares.T)
        return shape + correction[..., self._owner]

    def slopes(self, log_levels: Array, on_levels: Array) -> Array:
        """From a function's slopes in some `log_levels`, those in the trend and then the steps."""
        on_stretches = np.bincount(self._owner, on_levels)
        parts = self.shares * np.exp(log_levels)
        on_shape = on_levels - (on_stretches / parts.sum(axis=1)) @ parts
        return on_stretches @ self.of_stretches + on_shape @ self.of_pieces


def _line_and_walk(knots: Array, others: Array) -> tuple[Array, Array]:
    """Their bases at the `knots` and then at some `others`, all log times. At the knots, the walk holds no line."""
    size = len(knots)
    log_time = (np.append(knots, others) - knots.mean()) / (knots.std() or 1.0)
    knots = log_time[:size]
    line = np.column_stack([np.ones(len(log_time)), log_time])

    share = np.gradient(knots) / np.ptp(knots) if size > 1 else np.zeros(1)
    bends = np.maximum(log_time[:, None] - knots, 0.0) * np.sqrt(share)
    return line, bends - line @ (line[:size].T @ bends[:size]) / size


def drift_prior(spec: CoxSpec) -> HalfNormal:
    return spec.baseline_prior if isinstance(spec.baseline_prior, HalfNormal) else RandomWalk.default_prior


def trend_labels(strata: list[str]) -> list[str]:
    prefixes = [f"{label}: " for label in strata] if len(strata) > 1 else [""]
    return [f"{prefix}{part}" for prefix in prefixes for part in ("mean", "slope")]
