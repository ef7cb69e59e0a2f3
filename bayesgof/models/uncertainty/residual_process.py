"""Observed minus expected events in groups of rows, and its law if the model is true."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.inference.running import Resampling


class ResidualProcess(NamedTuple):
    """What residual bands are drawn from.

    Attributes
    ----------
    expected, draws
        The expected events (groups, times), and draws of them (draws, groups, times).
    tested
        The residual (groups, times) that the verdict is about.
    suprema
        The largest absolute residual of each group (resamples, groups), simulated under the model.
    """

    expected: Array
    draws: Array
    tested: Array
    suprema: Array


class ResidualReference(ABC):
    """The model knows how its residuals would behave if it were true, and so has residual bands."""

    @abstractmethod
    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        """`group` holds a code for each row."""


def observed_events(rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
    """The weighted events of each group up to each grid time."""
    n_places = len(grid) + 1
    place = group[rows.event] * n_places + np.searchsorted(grid, rows.stop[rows.event])
    counts = np.bincount(place, rows.weight[rows.event], n_groups * n_places)
    return np.cumsum(counts.reshape(n_groups, -1)[:, :-1], axis=1)
