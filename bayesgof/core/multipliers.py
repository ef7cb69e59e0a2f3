"""Multiplier resampling of cumulative residual processes (Lin, Wei and Ying; Li, Scheike and Zhang)."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesgof.core import multiplier_kernels as kernels
from bayesgof.core.lanes import BLOCK
from bayesgof.core.multiplier_kernels import Plan
from bayesgof.core.partial import PartialState
from bayesgof.core.rows import Array, batches, sum_by

PATH_POINTS = 500


class Task(NamedTuple):
    """Some blocks of resamples. Their multipliers depend on the seed and on nothing about the threads."""

    seed: int
    first: int
    n_blocks: int
    n_units: int

    def multipliers(self) -> Array:
        """(blocks, units, block) standard normal deviates, on a grid of 65,536 quantiles."""
        out = np.empty((self.n_blocks, self.n_units, BLOCK), dtype=np.float32)
        stream = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(self.first,)))
        kernels.look_up(stream.random_raw(out.size // 4).view(np.uint16), _normal_quantiles(), out.reshape(-1))
        return out


@cache
def _normal_quantiles() -> Array:
    # A table look-up is several times as fast as drawing normals, which would otherwise be most of the work.
    quantiles = ndtri((np.arange(65536) + 0.5) / 65536)
    return (quantiles / quantiles.std()).astype(np.float32)


class Engine:
    """The processes of one fit, for any multipliers.

    `kind` is "lin" (multipliers on counts), "liu" (on martingale residuals) or "observed": multipliers of one then
    give the data's own process, moved by one Newton step so that the score is zero. `unit[row]` numbers the
    multipliers: one a cluster, except that Lin's for Cox fits go to the events. `copies` is by cluster.
    """

    def __init__(self, state: PartialState, inverse: Array, copies: Array, kind: str) -> None:
        self.state, self._inverse = state, inverse
        rows, sets, liu = state.rows, state.sets, kind == "liu"
        self._plain = not liu and sets.curve is None and bool((copies == 1).all() and (sets.count == 1).all())
        curve = None if kind == "observed" else sets.curve
        root = np.ones(len(rows)) if kind == "observed" else np.sqrt(copies)[rows.cluster]
        if liu or curve is not None:
            last = np.empty(rows.n_clusters)
            last[rows.cluster] = rows.stop
            self.unit = np.argsort(np.argsort(last))[rows.cluster]  # time order keeps memory access local
        else:
            self.unit = np.zeros(len(rows), dtype=np.int64)
            self.unit[sets.ended] = np.arange(len(sets.ended))
        self.n_units = int(self.unit.max()) + 1

        # An event that counts as less than one has that much variance, so Lin's multipliers take its root.
        count = np.sqrt(sets.count) if kind == "lin" else sets.count
        if liu:
            scores = state.score_residuals()
        else:
            scores = np.zeros_like(state.z)
            scores[sets.ended] = state.deviation * count[:, None]
        scores *= (rows.weight / root)[:, None]
        step, jump, rate = np.zeros(self.n_units, dtype=np.int64), np.zeros(self.n_units), np.zeros(1)
        parts, m = sets.exposure.parts, len(sets.times)
        size = m * len(parts)
        passed = np.zeros(len(rows), dtype=np.int64)
        slot_step = np.zeros(size, dtype=np.int64)
        if curve is not None:
            scores += state.censoring_influence(compensated=liu)
            passed = curve.reached_by(rows)
            step[self.unit] = passed
            jump[self.unit] = curve.censored / curve.at_risk[passed]
            rate = liu * curve.counts / curve.at_risk**2
            slot_step[m:] = np.concatenate([curve.reached(sets.times, group) for group in range(curve.n_groups)])

        row = np.concatenate([part.row for part in parts])
        low = np.concatenate([part.low + k * m for k, part in enumerate(parts)])
        high = np.concatenate([part.high + k * m for k, part in enumerate(parts)])
        factor = np.concatenate([part.factor for part in parts])
        keep = np.flatnonzero(high > low)
        keep = keep[np.argsort(high[keep])]
        row, low, high, factor = row[keep], low[keep], high[keep], factor[keep]
        opens = np.concatenate([*(part.opens[:-1] for part in parts), [True]])
        leaving = np.flatnonzero(~opens[low])
        leaving = leaving[np.argsort(low[leaving])]
        twin, slots = np.arange(size) % m, np.arange(size + 1)
        width = np.concatenate([part.width for part in parts])
        hazard, lane = state.hazard[twin] * width, np.cumsum(opens[:-1]) - 1
        self.slot_times = sets.times[twin]
        self.times, place = np.unique(self.slot_times, return_inverse=True)
        by_time = np.argsort(place, kind="stable")
        slot_risk = np.concatenate([np.zeros(m), *(tail.totals(state.risk) for tail in sets.tails)])
        np.divide(slot_risk, width, out=slot_risk, where=width > 0)
        drift = np.zeros((1, state.z.shape[1]))
        if sets.tails:
            drift = np.vstack([np.zeros_like(state.mean), *state.competing_drift])
        self.plan = Plan(
            pull=sum_by(self.unit, scores, self.n_units) @ inverse,
            row=row, low=low, high=high, risk=state.risk[row] * factor, z=state.z[row],
            unit=self.unit[row] * liu, amplitude=liu / root[row], exit_step=passed[row] * (low >= m),
            entering_at=_offsets(high - 1, size), leaving=leaving, leaving_at=_offsets(low[leaving] - 1, size),
            hazard=hazard, cumulative=np.concatenate([np.cumsum(run) for run in np.split(hazard, slots[opens][1:-1])]),
            opens=opens, lane=lane, mean=state.mean[twin],
            drift=drift, slot_step=slot_step,
            twin=twin, share=width / state.risk_total[twin], slot_risk=slot_risk,
            events_at=_offsets(sets.slot, size), event_row=sets.ended, event_unit=self.unit[sets.ended],
            event_amplitude=(rows.weight / root)[sets.ended] * count,
            event_residual=np.ascontiguousarray(state.deviation),
            by_time=by_time, times_at=_offsets(place, len(self.times)),
            censoring_step=step, censoring_jump=jump, censoring_rate=rate,
            censoring_edges=np.arange(2) if curve is None else curve.edges,
        )  # fmt: skip

    def observed(self) -> "Engine":
        """The engine whose multipliers of one give the data's own processes."""
        if self._plain:
            return self
        return Engine(self.state, self._inverse, np.ones(self.state.rows.n_clusters), "observed")

    def tasks(self, n_resamples: int, seed: int) -> Iterator[Task]:
        """Split the resamples into pieces of a few milliseconds or one block, whichever is more."""
        for some in batches(-(-n_resamples // BLOCK), max(len(self.unit), 1000) * BLOCK, budget=1_100_000):
            yield Task(seed, some.start, some.stop - some.start, self.n_units)

    def ones(self) -> Array:
        return np.ones((1, self.n_units, BLOCK), dtype=np.float32)

    def grid(self, xi: Array, groups: Array, grid: Array, fitted: bool = True) -> Array:
        """Residuals within `groups` (groupings, rows) up to each grid time: (resamples, groupings, groups, times)."""
        cell = np.searchsorted(grid, self.slot_times)
        sums = kernels.grid_processes(self.plan, xi, np.array(groups), int(groups.max()) + 1, cell, len(grid), fitted)
        return _unblock(sums[:, :, :, :-1])


# A process takes an engine, its multipliers and a number of paths to keep. It returns statistics
# (resamples, kinds, panels) and paths (kept, panels, points).
Process = Callable[[Engine, Array, int], tuple[Array, Array]]


def score_process(state: PartialState) -> tuple[Process, list[Array]]:
    """The score process on the user's scale with its KS, CvM and AD statistics, and the times of its points."""
    times, gathered = state.information_path
    gathered = gathered / np.maximum(gathered.sum(axis=0), 1e-300)  # a term may vary in no risk set
    done, left = np.cumsum(gathered, axis=0), np.cumsum(gathered[::-1], axis=0)[::-1]
    # Each step is weighted at its left end, and AD skips the steps where its denominator is zero.
    cvm, left = (np.vstack([part[1:], np.zeros(part.shape[1])]) for part in (gathered, left))
    ad = np.divide(cvm, done * left, out=np.zeros_like(cvm), where=done * left > 0)
    shown = _thin(len(times))
    record = np.full(len(times), -1)
    record[shown] = np.arange(len(shown))
    scale = state.likelihood.scale

    def process(engine: Engine, xi: Array, n_paths: int) -> tuple[Array, Array]:
        paths = np.zeros((min(n_paths, len(xi) * BLOCK), len(scale), len(shown)))
        statistics = _unblock(kernels.score_statistics(engine.plan, xi, cvm, ad, record, paths)) * scale**2
        statistics[:, 0] = np.sqrt(statistics[:, 0])
        return statistics, paths * scale[:, None]

    return process, [times[shown]] * len(scale)


def ordered_process(columns: list[Array]) -> tuple[Process, list[Array]]:
    """Residuals summed along each column, tested at every distinct value. Rows with NaN take no part."""
    orders, records, axes = [], [], []
    for values in columns:
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        ends = np.flatnonzero(np.append(np.diff(values[order]) > 0, True))
        shown = ends[_thin(len(ends))]
        record = np.full(len(order), -2, dtype=np.int32)
        record[ends] = -1
        record[shown] = np.arange(len(shown))
        orders.append(order.astype(np.int32))
        records.append(record)
        axes.append(values[order[shown]])
    arrays = np.concatenate(orders), np.concatenate(records), np.cumsum([0, *map(len, orders)])

    def process(engine: Engine, xi: Array, n_paths: int) -> tuple[Array, Array]:
        paths = np.zeros((min(n_paths, len(xi) * BLOCK), len(axes), max(map(len, axes))))
        return _unblock(kernels.ordered_statistics(engine.plan, xi, *arrays, paths))[:, None], paths

    return process, axes


def surface_process(bins: Array, grid: Array) -> Process:
    """Residuals summed over time and over `bins` (columns, rows). Paths show the largest size at each time."""

    def process(engine: Engine, xi: Array, n_paths: int) -> tuple[Array, Array]:
        profile = np.abs(np.cumsum(engine.grid(xi, bins, grid), axis=2)).max(axis=2)
        return profile.max(axis=2)[:, None], profile[:n_paths]

    return process


def _unblock(values: Array) -> Array:
    return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])


def _offsets(codes: Array, size: int) -> Array:
    return np.append(0, np.cumsum(np.bincount(codes, minlength=size)))


def _thin(size: int) -> Array:
    return np.unique(np.linspace(0, size - 1, min(size, PATH_POINTS)).round().astype(np.int64))
