"""Any hazard as a table of counts: each row's follow-up, cut into a few periods of time.

The hazard is evaluated here once, for a few hundred draws or for small steps from a maximum. How its cells move
together shows what the model's parameters can do, without knowing what they are. All tests then work on this table.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesgof.core import brackets
from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.errors import FitError
from bayesgof.inference.posterior import thinned
from bayesgof.inference.progress import track
from bayesgof.terms.baseline import cuts_closer_at_ends
from bayesgof.uncertainty.jackknife import Spread

_PERIODS = (5, 24)  # the least and the most, unless there are too few events
_EVENTS_IN_PERIOD = 4
_BUDGET = 600_000  # rows times periods
_CLOCK_STEP = 1e-6
_CLOCK_DRAWS = 10


@dataclass(frozen=True, eq=False)
class Cells:
    """One for each row and each period in which it is at risk, row by row. `edges` (periods + 1,) bound the periods.

    Attributes
    ----------
    owner, period : array (cells,)
    last : array (rows,)
        The cell in which each row ends.
    """

    rows: Rows
    edges: Array
    owner: Array
    period: Array
    last: Array

    @classmethod
    def of(cls, rows: Rows, closings: Array | None = None) -> Cells:
        """The periods have these `closings`, or else about equal numbers of events."""
        edges = _edges(rows) if closings is None else np.append(rows.start.min(), closings)
        last_period = np.searchsorted(edges[1:-1], rows.last_seen)
        first_period = np.minimum(np.searchsorted(edges[1:-1], rows.start, side="right"), last_period)
        counts = last_period - first_period + 1
        owner = np.repeat(np.arange(len(rows)), counts)
        last = np.cumsum(counts) - 1
        return cls(rows, edges, owner, period=np.arange(len(owner)) - (last - last_period)[owner], last=last)

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def n_periods(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def weight(self) -> Array:
        return self.rows.weight[self.owner]

    @cached_property
    def ended(self) -> Array:
        """The cells in which events were found, in the order of their rows."""
        return self.last[self.rows.ended]

    def in_periods(self, trend: Array) -> Array:
        """A `trend` (events,) as a step function (cells,): its mean in each period, or the last one that there was."""
        period = self.period[self.ended]
        weight = self.weight[self.ended]
        with_events = np.unique(period)
        means = np.bincount(period, weight * trend)[with_events] / np.bincount(period, weight)[with_events]
        return np.interp(self.period, with_events, means)


def _edges(rows: Rows) -> Array:
    """Quantiles of the event times, closer together at both ends, and one more cut through the follow-up after them."""
    times = rows.event_times
    count = max(min(int(np.clip(_BUDGET // len(rows), *_PERIODS)), len(times) // _EVENTS_IN_PERIOD), 1)
    cuts = cuts_closer_at_ends(times, count)
    exits = rows.repeated(rows.last_seen)
    later = exits[exits > cuts.max(initial=0.0)]
    if len(later):
        cuts = np.append(cuts, np.quantile(later, 0.5, method="inverted_cdf"))
    first, end = rows.start.min(), rows.end
    return np.concatenate([[first], np.unique(cuts[(first < cuts) & (cuts < end)]), [end]])


class Evaluated(NamedTuple):
    """A fit's hazard on the cells. The last three are of whole periods, so that they do not tell of a row's exit.

    Attributes
    ----------
    lasted, in_bracket : array (cells,)
        The cumulative hazard while the row is known to have been at risk, and within its bracket.
    surprise : array (cells,)
        That of the row's bracket, or one if it has none.
    deviations : array (cells, draws)
        Relative changes in the hazard, whose products add up to its covariance under the fit's uncertainty.
    pace : array (cells,)
        How far the log hazard rises if the row's clock runs faster: how a term acts in a model of accelerated time.
    so_far : array (cells,)
        The cumulative hazard halfway through the cell.
    """

    lasted: Array
    in_bracket: Array
    surprise: Array
    deviations: Array
    pace: Array
    so_far: Array


def evaluate(cells: Cells, spread: Spread, progressbar: bool) -> Evaluated:
    """The hazards of the `spread` on the cells, some rows at a time."""
    per_row = spread.hazard.width * -(-len(cells) // len(cells.rows))
    chunks = list(batches(len(cells.rows), per_row, budget=400_000))
    n_deviations = len(spread.deviations(np.zeros(spread.hazard.size)))
    whole = Evaluated(
        lasted=np.empty(len(cells)),
        in_bracket=np.empty(len(cells)),
        surprise=np.empty(len(cells)),
        deviations=np.empty((len(cells), n_deviations), dtype=np.float32),
        pace=np.empty(len(cells)),
        so_far=np.empty(len(cells)),
    )
    for chunk in track(chunks, len(chunks), "Hazards", progressbar):
        own = slice(*np.searchsorted(cells.owner, [chunk.start, chunk.stop]))
        for values, part in zip(whole, _of_chunk(cells, chunk, own, spread), strict=True):
            values[own] = part
    if not all(np.isfinite(values).all() for values in whole):
        raise FitError("the hazard overflowed, so the terms cannot be tested; look for an extreme covariate")
    return whole


def _of_chunk(cells: Cells, chunk: slice, own: slice, spread: Spread) -> Evaluated:
    rows = cells.rows.take(chunk)
    owner = cells.owner[own] - chunk.start
    by_cell = rows.take(owner)
    closing = cells.edges[cells.period[own] + 1]
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    last = cells.last[chunk] - own.start

    def at_both_ends(hazard: Hazard, speed: float = 1.0) -> tuple[Array, Array]:
        at_closing = hazard.cumulative(by_cell, closing * speed)
        at_opening = np.roll(at_closing, 1, axis=1)
        at_opening[:, first] = hazard.cumulative(rows, rows.start * speed) if rows.has_entry else 0.0
        return at_opening, at_closing

    at_opening, at_closing = at_both_ends(spread.hazard)
    whole = np.maximum(at_closing - at_opening, 0.0)
    mean = spread.centre(whole)
    central = spread.central
    at_exit = central.cumulative(rows, rows.last_seen)
    followed = mean.copy()
    followed[last] = np.maximum(at_exit.mean(axis=0) - spread.centre(at_opening[:, last]), 0.0)

    lasted, row_surprise = followed, np.ones(len(rows))
    if rows.has_brackets:
        at_lower = central.cumulative(rows, rows.outcome.lower)
        before_bracket = np.clip(at_lower.mean(axis=0)[owner] - spread.centre(at_opening), 0.0, followed)
        lasted = np.where(rows.outcome.bracketed[owner], before_bracket, followed)
        row_surprise = brackets.surprise(at_exit - at_lower).mean(axis=0)

    few = slice(1) if spread.step else thinned(spread.hazard.size, _CLOCK_DRAWS)
    before = np.maximum(whole[few].mean(axis=0), TINY)
    faster = np.diff(at_both_ends(spread.hazard.take(few), 1 + _CLOCK_STEP), axis=0)[0].mean(axis=0)
    return Evaluated(
        lasted=lasted,
        in_bracket=followed - lasted,
        surprise=row_surprise[owner],
        deviations=spread.deviations(whole / np.maximum(mean, TINY)).T,
        pace=np.where(before > TINY, (faster / before - 1) / _CLOCK_STEP, 1.0),
        so_far=spread.centre(at_opening) + mean / 2,
    )
