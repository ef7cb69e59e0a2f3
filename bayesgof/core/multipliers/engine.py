"""Drawing multipliers, and handing them to the kernels a block of resamples at a time."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesgof.core.compiling import Deferred, interpreted
from bayesgof.core.frailty import FittedFrailties
from bayesgof.core.multipliers import kernels
from bayesgof.core.multipliers.plan import BLOCK, Plan, Planner, with_frailty_units
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.rows import Array, batches

_N_QUANTILES = 2**16
_LOOK_UPS = 2**15  # at a time, so that they stay in the processor's cache


def run(compiled: Any, plan: Plan, blocks: Array, *arguments: Any) -> Array:
    """Call one of the `kernels`. On small data it runs in the interpreter, until it is worth compiling."""
    deferred = _deferred(compiled)
    if deferred.can_wait(len(plan.spans.row)):
        return deferred.instead(_in_interpreter, compiled, plan, blocks, *arguments)
    return compiled(plan, blocks, _working_space(plan, blocks), *arguments)


_deferred = cache(Deferred)


def _in_interpreter(compiled: Any, plan: Plan, blocks: Array, *arguments: Any) -> Array:
    """What the kernel returns, but as one block of all the resamples."""
    one_block = as_one_block(blocks).astype(float)
    function = interpreted(compiled, {"resamples": lambda count: [slice(count)], "max": np.maximum})
    return function(plan, one_block, _working_space(plan, one_block), *arguments)


def as_one_block(blocks: Array) -> Array:
    """Multipliers (blocks, units, BLOCK) as (1, units, resamples)."""
    return np.moveaxis(blocks, 0, 1).reshape(1, blocks.shape[1], -1)


def _working_space(plan: Plan, blocks: Array) -> Array:
    return np.empty((len(plan.slots.hazard), blocks.shape[2]))


class Task(NamedTuple):
    """Some blocks of resamples, from block `first` on. Their multipliers do not depend on the number of threads."""

    seed: int
    first: int
    n_blocks: int
    n_units: int

    def multipliers(self) -> Array:
        """Standard normal deviates (blocks, units, BLOCK), on a grid of 65,536 quantiles."""
        xi = np.empty((self.n_blocks, self.n_units, BLOCK), dtype=np.float32)
        stream = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(self.first,)))
        flat = xi.reshape(-1)
        for some in batches(len(flat), 1, budget=_LOOK_UPS):
            indices = stream.random_raw(len(flat[some]) // 4).view(np.uint16)  # each 64 random bits give four indices
            _normal_quantiles().take(indices, out=flat[some], mode="wrap")  # the quickest mode; none is out of range
        return xi


@cache
def _normal_quantiles() -> Array:
    # A table look-up is several times as fast as drawing normals, which would otherwise be most of the work.
    quantiles = ndtri((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
    return (quantiles / quantiles.std()).astype(np.float32)


class Multipliers:
    """The multipliers of `n_units` independent units, for processes that pass over `n_rows` rows."""

    def __init__(self, n_units: int, n_rows: int) -> None:
        self.n_units = n_units
        self._n_rows = n_rows

    def tasks(self, n_resamples: int, seed: int) -> Iterator[Task]:
        """Split the resamples into pieces of a few milliseconds or two blocks, whichever is more."""
        n_blocks = math.ceil(n_resamples / BLOCK)
        cells_each = min(max(self._n_rows, 1000), 34_000) * BLOCK
        for some in batches(n_blocks, cells_each, budget=1_100_000):
            yield Task(seed=seed, first=some.start, n_blocks=some.stop - some.start, n_units=self.n_units)

    def multipliers(self, task: Task) -> Array:
        """The task's multipliers (blocks, units, BLOCK)."""
        return task.multipliers()

    def ones(self) -> Array:
        """One resample, whose multipliers are all one."""
        return np.ones((1, self.n_units, 1), dtype=np.float32)


class Engine(Multipliers):
    """The residual processes of one Cox fit, for any multipliers.

    Parameters
    ----------
    state : PartialState
        The partial likelihood at the fit's coefficients.
    inverse : array (p, p)
        The inverse of its information.
    copies : array (clusters,)
        How many identical clusters each one stands for.
    kind : {"lin", "liu", "observed"}
        Lin's multipliers act on the counts, and Liu's on the martingale residuals. With "observed", multipliers of one
        give the data's own process, moved by one Newton step so that the score is zero.
    frailties : FittedFrailties, optional
        With Lin's multipliers, the frailties that follow the perturbed counts. Their units come after the events'.

    Attributes
    ----------
    unit : array (rows,)
        The number of each row's multiplier. Each cluster has one, except that Lin's for a Cox fit go to the events.
    """

    def __init__(
        self, state: PartialState, inverse: Array, copies: Array, kind: str, frailties: FittedFrailties | None = None
    ) -> None:
        planner = Planner(state, copies, kind)
        self.state = state
        self.plan = planner.plan(inverse)
        self.frailties = frailties
        if frailties is not None:
            self.plan = with_frailty_units(self.plan, frailties, inverse)
        self.unit = planner.unit
        super().__init__(n_units=len(self.plan.influence), n_rows=len(self.unit))
        self.slot_times = planner.slot_times
        self._inverse = inverse
        self._copies = copies
        self._kind = kind
        unweighted = bool((copies == 1).all() and (state.sets.count == 1).all())
        self._ones_give_the_data = kind != "liu" and state.sets.curve is None and unweighted and frailties is None

    def observed(self) -> "Engine":
        """The engine whose multipliers of one give the data's own processes."""
        if self._ones_give_the_data:
            return self
        return Engine(self.state, self._inverse, np.ones(self.state.rows.n_clusters), "observed")

    def multipliers(self, task: Task) -> Array:
        """The task's multipliers (blocks, units, BLOCK). That of a frailty is how far its log moves."""
        xi = task.multipliers()
        if self.frailties is not None:
            n_events = len(self.plan.events.row)
            by_unit = np.moveaxis(xi, 1, 0).reshape(self.n_units, -1)
            moves = self.frailties.moves(self.plan.events.amplitude[:, None] * by_unit[:n_events], by_unit[n_events:])
            xi[:, n_events:] = np.moveaxis(moves.reshape(-1, len(xi), BLOCK), 0, 1)
        return xi

    def unit_scores(self, added: PartialState, g: Array | None, cross_information: Array) -> Array:
        """What each multiplier adds (units, k) to the efficient score of the columns of `added`, times `g` (events,).

        `cross_information` (k, p) is the information that those share with the fit's columns.
        """
        scores = Planner(added, self._copies, self._kind).unit_scores(g)
        if self.frailties is not None:
            scores = np.vstack([scores, -self.frailties.information_with(added.z, added.event_mean, g)])
        return scores - self.plan.influence @ cross_information.T

    def grid(self, xi: Array, groups: Array, grid: Array, fitted: bool = True) -> Array:
        """Residuals within `groups` (groupings, rows) up to each grid time: (resamples, groupings, groups, times).

        Without `fitted`, nothing is allowed for estimation, and the result describes the raw martingales.
        """
        cell = np.searchsorted(grid, self.slot_times)
        n_groups = int(groups.max()) + 1
        sums = run(kernels.grid_processes, self.plan, xi, np.array(groups), n_groups, cell, len(grid), fitted)
        return by_resample(sums[:, :, :, :-1])  # the last cell holds the slots beyond the grid


def by_resample(values: Array) -> Array:
    """Rearrange a kernel's result from (blocks, ..., BLOCK) to (resamples, ...)."""
    return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])
