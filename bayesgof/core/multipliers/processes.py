"""The processes behind the tests of proportionality, of functional form and link, and the omnibus test."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from bayesgof.core.envelopes import shaped_scale
from bayesgof.core.multipliers import kernels
from bayesgof.core.multipliers.engine import Engine, as_one_block, by_resample, run
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.rows import Array

PATH_POINTS = 500  # the most points in a path kept for plotting
ORDERED_POINTS = 1000  # the most values of a column at which residuals summed along it are tested
SHAPED_POINTS = 100  # the most event times at which a shaped envelope is tested

# A process takes an engine, its multipliers and a number of paths to keep. It returns statistics
# (resamples, kinds, panels) and paths (kept, panels, points).
Process = Callable[[Any, Array, int], tuple[Array, Array]]


def score_process(state: PartialState, n_points: int = PATH_POINTS) -> tuple[Process, list[Array]]:
    """The score process on the user's scale with its KS, CvM and AD statistics, and the times of its points."""
    times, information = state.information_path
    cvm_weight, ad_weight = integration_weights(information)
    shown = _thin(len(times), n_points)
    record = np.full(len(times), -1)
    record[shown] = np.arange(len(shown))
    scale = state.likelihood.scale

    def process(engine: Engine, xi: Array, n_paths: int) -> tuple[Array, Array]:
        paths = _blank_paths(xi, n_paths, len(scale), len(shown))
        # This kernel keeps nothing by row, so it gains from long loops over the resamples.
        squares = run(kernels.score_statistics, engine.plan, as_one_block(xi), cvm_weight, ad_weight, record, paths)
        statistics = by_resample(squares) * scale**2
        statistics[:, 0] = np.sqrt(statistics[:, 0])
        return statistics, paths * scale[:, None]

    return process, [times[shown]] * len(scale)


def shaped_score_process(state: PartialState, n_events: float) -> tuple[Process, list[Array], Array]:
    """As `score_process`, with one statistic: the supremum over a shape (p, points), which is also returned.

    For a column with two values, this is the residual of either stratum under a shaped envelope.
    """
    plain, axes = score_process(state, SHAPED_POINTS)
    times, information = state.information_path
    shape = bridge_shapes(information, n_events, _thin(len(times), SHAPED_POINTS)) * state.likelihood.scale[:, None]

    def process(engine: Engine, xi: Array, n_paths: int) -> tuple[Array, Array]:
        _, paths = plain(engine, xi, xi.shape[0] * xi.shape[2])
        kept = paths[:n_paths].copy()
        paths /= shape
        return np.abs(paths, out=paths).max(axis=2)[:, None], kept

    return process, axes, shape


def bridge_shapes(information: Array, n_events: float, shown: Array | slice = slice(None)) -> Array:
    """The shapes (p, points) of score processes at the `shown` times, from the `information` gathered at each."""
    total = np.maximum(information.sum(axis=0), 1e-300)
    share = (np.cumsum(information, axis=0) / total)[shown].T
    # The process is a Brownian bridge in the share of the information. With equal strata, an event is 2 / sqrt(events).
    return shaped_scale(share * (1 - share), one_event=2 / np.sqrt(n_events)) * np.sqrt(total)[:, None]


def integration_weights(information: Array) -> tuple[Array, Array]:
    """The weights (times, p) of the squared process in CvM and AD, from the `information` gathered at each time.

    With F the share of the information gathered so far, they are `dF` and `dF / (F (1 - F))`.
    """
    share = information / np.maximum(information.sum(axis=0), 1e-300)  # a term may vary in no risk set
    share_onwards = np.cumsum(share[::-1], axis=0)[::-1]
    # Each step of F is weighted at its left end, and AD skips the steps where its denominator is zero.
    nothing = np.zeros(share.shape[1])
    cvm_weight = np.vstack([share[1:], nothing])
    variance = np.cumsum(share, axis=0) * np.vstack([share_onwards[1:], nothing])
    ad_weight = np.divide(cvm_weight, variance, out=np.zeros_like(cvm_weight), where=variance > 0)
    return cvm_weight, ad_weight


def ordered_process(columns: list[Array]) -> tuple[Process, list[Array]]:
    """Residuals summed along each column, and tested at its distinct values. Rows with NaN take no part."""
    codes, points = zip(*map(_binned, columns), strict=True)
    shown = [_thin(len(own)) for own in points]
    process = _process_of_bins(codes, [len(own) for own in points], shown)
    return process, [own[places] for own, places in zip(points, shown, strict=True)]


def _binned(values: Array) -> tuple[Array, Array]:
    """The bin of each row, which is -1 for NaN, and the largest value in each bin."""
    n_known = np.count_nonzero(~np.isnan(values))
    order = np.argsort(values)[:n_known]  # NaN sorts last
    in_order = values[order]
    last = np.flatnonzero(np.append(np.diff(in_order) > 0, True))
    last = last[_thin(len(last), ORDERED_POINTS)]
    codes = np.full(len(values), -1, dtype=np.int32)
    codes[order] = np.repeat(np.arange(len(last), dtype=np.int32), np.diff(last, prepend=-1))
    return codes, in_order[last]


def group_sums(group: Array) -> Callable[[Engine, Array], Array]:
    """A function of an engine and its multipliers that sums residuals (resamples, groups) within codes from zero.

    Rows with a negative code take no part. Unlike `Engine.grid`, its cost does not grow with the number of groups.
    """
    n_groups = int(group.max()) + 1
    process = _process_of_bins([group], [n_groups], [np.arange(n_groups)])

    def sums(engine: Engine, xi: Array) -> Array:
        _, running = process(engine, xi, xi.shape[0] * xi.shape[2])
        return np.diff(running[:, 0], axis=1, prepend=0.0)

    return sums


def _process_of_bins(codes: Sequence[Array], sizes: list[int], shown: list[Array]) -> Process:
    """Residuals summed in the order of each set of `codes` (rows,). Its paths are kept at the bins that are `shown`."""
    starts = np.cumsum([0, *sizes])
    record = np.full(starts[-1] + 1, -1)  # a last bin takes the rows that have no part
    for start, own in zip(starts, shown, strict=False):
        record[start + own] = np.arange(len(own))
    by_row = np.empty((len(codes[0]), len(codes)), dtype=np.uint32)
    for q, own in enumerate(codes):
        by_row[:, q] = np.where(own < 0, starts[-1], own + starts[q])
    bins_of_spans = cache(lambda engine: by_row.take(engine.plan.spans.row, axis=0))

    def process(engine: Engine, xi: Array, n_paths: int) -> tuple[Array, Array]:
        paths = _blank_paths(xi, n_paths, len(shown), max(map(len, shown)))
        suprema = run(kernels.ordered_statistics, engine.plan, xi, bins_of_spans(engine), starts, record, paths)
        return by_resample(suprema)[:, None], paths

    return process


def surface_process(bins: Array, grid: Array) -> Process:
    """Residuals summed over time and over `bins` (columns, rows). Paths show the largest size at each time."""

    def process(engine: Engine, xi: Array, n_paths: int) -> tuple[Array, Array]:
        by_bin = engine.grid(xi, bins, grid)  # (resamples, columns, bins, times)
        surface = np.zeros(by_bin[:, :, 0].shape)
        profile = np.zeros(surface.shape)
        for k in range(by_bin.shape[2]):  # a bin at a time, since the whole surface would not stay in the cache
            surface += by_bin[:, :, k]
            np.maximum(profile, np.abs(surface), out=profile)
        return profile.max(axis=2)[:, None], profile[:n_paths]

    return process


def _blank_paths(xi: Array, n_paths: int, n_panels: int, n_points: int) -> Array:
    """Room for `n_paths` paths, or for as many as `xi` has resamples if that is fewer."""
    n_resamples = xi.shape[0] * xi.shape[2]
    return np.zeros((min(n_paths, n_resamples), n_panels, n_points))


def _thin(size: int, most: int = PATH_POINTS) -> Array:
    """At `most` so many evenly spaced places among `size`, including both ends."""
    places = np.linspace(0, size - 1, min(size, most))
    return np.unique(places.round().astype(np.int64))
