"""Residual processes by matrix products, for models that have no kernels of their own."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from bayesgof.core.life_tables import time_grid
from bayesgof.core.multipliers import Multipliers, Process
from bayesgof.core.rows import Array
from bayesgof.martingales.weighted import Martingales, Sums

LinearMap = Callable[[Array], Array]  # from multipliers (units, resamples) to sums (k, resamples)


def by_unit(xi: Array) -> Array:
    """Multipliers (blocks, units, BLOCK) as (units, resamples)."""
    return np.moveaxis(xi, 1, 0).reshape(xi.shape[1], -1)


def membership(codes: Array, size: int, values: Array | float = 1.0) -> Any:
    """The sparse matrix (size, n) that sums `values` within `codes` (n,). Negative codes take no part."""
    inside = np.flatnonzero(codes >= 0)
    entries = np.broadcast_to(values, codes.shape)[inside]
    return sparse.csr_array((entries, (codes[inside], inside)), (size, len(codes)))


class LinearMartingales(Martingales):
    """A subclass gives the linear map from an engine's multipliers to the sums within any groups of rows."""

    most_points: ClassVar[int] = 500  # along a covariate

    @abstractmethod
    def _sums_within(self, codes: Array, size: int, as_terms: bool, engine: Any) -> LinearMap:
        """With `as_terms`, an indicator of a group acts as the model's terms do, and otherwise on the hazard."""

    def default_multipliers(self, proportionality: bool = False) -> str:
        return "liu" if self.has_sandwich else "lin"

    def along(self, columns: list[Array]) -> tuple[Process, list[Array]]:
        axes = [
            time_grid(self.table.rows.repeated(x)[~np.isnan(self.table.rows.repeated(x))], self.most_points)
            for x in columns
        ]
        codes = [np.where(np.isnan(x), -1, np.searchsorted(axis, x)) for x, axis in zip(columns, axes, strict=True)]
        n_points = max(map(len, axes))
        maps = [cache(partial(self._sums_within, own, n_points, True)) for own in codes]

        def process(engine: Multipliers, xi: Array, n_paths: int) -> tuple[Array, Array]:
            paths = running_sums([sums(engine) for sums in maps], xi)
            return np.abs(paths).max(axis=2)[:, None], paths[:n_paths]

        return process, axes

    def within(self, group: Array) -> Sums:
        sums = cache(partial(self._sums_within, group, int(group.max()) + 1, False))
        return lambda engine, xi: sums(engine)(by_unit(xi)).T


def running_sums(maps: list[LinearMap], xi: Array) -> Array:
    """The paths (resamples, maps, points) whose increments the maps give."""
    multipliers = by_unit(xi).astype(float)
    return np.moveaxis(np.cumsum([sums(multipliers) for sums in maps], axis=1), 2, 0)
