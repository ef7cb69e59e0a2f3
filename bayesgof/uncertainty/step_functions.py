"""Step functions that were estimated at the event times, and their perturbations for the delta method.

There is a jump for each event time, which would be too many directions to perturb. So the jumps are gathered in
*blocks* that err together. The variance is exact at the end of a block, and with few event times each is a block.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof import limits
from bayesgof.core.hazard import PERTURBATION
from bayesgof.core.intervals import Intervals
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows
from bayesgof.core.spans import search_strata
from bayesgof.data.table import SurvivalTable
from bayesgof.terms.baseline import Windows

_BLOCKS_IN_STRATUM = (8, 300)  # the least and the most that are aimed at
_DIRECTIONS = 2000  # that are aimed at, over all strata
_MOST_DIRECTIONS = 8000
_SANDWICH_CELLS = 30_000_000  # rows times directions


def block_edges(table: SurvivalTable, sets: RiskSets, strata: Array, times: Array, width: int = 1) -> Array:
    """The slots (blocks + 1,) at which blocks begin. Each block gives `width` directions.

    A block ends at each of the `times`, if that is affordable. A stratum that is not among the `strata` is one block.
    """
    affordable = min(_DIRECTIONS, _SANDWICH_CELLS // len(table.rows)) if table.robust else _DIRECTIONS
    share = int(np.clip(affordable // (len(strata) * width), *_BLOCKS_IN_STRATUM))
    if len(strata) * len(times) * width > _DIRECTIONS:
        times = times[-1:]
    windows = Intervals.automatic(table.rows, len(table.strata))

    edges = [sets.edges[[0, -1]]]
    for stratum in strata:
        low, high = sets.edges_of(len(table.strata))[stratum : stratum + 2]
        wanted = np.append(times, windows.cuts(stratum))
        edges.append(low + np.searchsorted(sets.times[low:high], wanted, side="right"))
        edges.append(low + _finer_at_the_ends(high - low, share))
    distinct = np.unique(np.concatenate(edges))
    limits.enforce(
        "steps of the baseline x terms", len(distinct) * width, _MOST_DIRECTIONS, "use fewer strata or times"
    )
    return distinct


def left_and_at_risk(rows: Rows, entry: Array, grid: Array) -> tuple[Array, Array]:
    """The weights (rows, times) of the rows that have left by each time, and of those at risk at it."""
    has_left = rows.stop[:, None] <= grid
    at_risk = (entry[:, None] < grid) & ~has_left
    return has_left * rows.weight[:, None], at_risk * rows.weight[:, None]


def _finer_at_the_ends(n_slots: int, n_blocks: int) -> Array:
    """At first a few jumps make up all the variance, and at the last the few who are left do."""
    if n_slots <= n_blocks:
        return np.arange(n_slots + 1)
    half = np.append(0, np.geomspace(1, n_slots / 2, n_blocks // 2).round().astype(int))
    return np.append(half, n_slots - half)


@dataclass(frozen=True, eq=False)
class StepFunctions:
    """Versions of q step functions in each stratum.

    Attributes
    ----------
    jumps : array (slots, q)
        The estimate, in the slots of `sets`.
    edges : array (blocks + 1,)
        The slots at which the blocks begin.
    errors : array (versions, blocks, q)
        Each version moves the rise over each block by `PERTURBATION` times this.
    """

    table: SurvivalTable
    sets: RiskSets
    jumps: Array
    edges: Array
    errors: Array

    @classmethod
    def as_estimated(cls, table: SurvivalTable, sets: RiskSets, jumps: Array) -> StepFunctions:
        """One version, which is not perturbed."""
        return cls(table, sets, jumps, edges=np.array([0, len(jumps)]), errors=np.zeros((1, 1, jumps.shape[1])))

    def take(self, which: slice | Array) -> StepFunctions:
        return replace(self, errors=self.errors[which])

    @cached_property
    def stratum_edges(self) -> Array:
        return self.sets.edges_of(len(self.table.strata))

    @cached_property
    def _running(self) -> Array:
        """Summed within each stratum, since another's jumps may be larger by many digits."""
        return np.vstack([np.cumsum(own, axis=0) for own in np.split(self.jumps, self.stratum_edges[1:-1])])

    @cached_property
    def _errors_before(self) -> Array:
        """The sum (versions, blocks, q) of the errors of a stratum's earlier blocks."""
        openings = np.unique(np.searchsorted(self.edges, self.stratum_edges[1:-1]))
        running = [np.cumsum(own, axis=1) - own for own in np.split(self.errors, openings, axis=1)]
        return np.concatenate(running, axis=1)

    def at(self, stratum: Array, times: Array) -> Array:
        """The values (versions, n, q) at n times, each in its own stratum."""
        passed = search_strata(self.sets.times, self.stratum_edges, stratum, times, inclusive=True)
        block = np.maximum(np.searchsorted(self.edges, passed) - 1, 0)
        share = (passed - self.edges[block]) / np.diff(self.edges)[block]
        error = self._errors_before[:, block] + share[:, None] * self.errors[:, block]
        has_begun = passed > self.stratum_edges[stratum]
        return (self._running[passed - 1] + PERTURBATION * error) * has_begun[:, None]

    def slopes(self, stratum: Array, times: Array) -> Array:
        """The slopes (versions, n, q) over the short intervals that hold the times."""
        low = np.empty(len(times))
        high = np.empty(len(times))
        width = np.empty(len(times))
        for one in np.unique(stratum):
            own = stratum == one
            low[own], high[own], width[own] = Windows.around(times[own], self.table, one)
        return (self.at(stratum, high) - self.at(stratum, low)) / width[:, None]
