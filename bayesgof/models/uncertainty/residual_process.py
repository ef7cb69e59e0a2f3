"""Observed minus expected events in groups of rows, and its law if the model is true."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bayesgof.core.envelopes import normal_suprema, shaped_scale
from bayesgof.core.rows import Array, Rows
from bayesgof.inference.running import Resampling


class Reference(NamedTuple):
    """The `suprema` (resamples, groups) of residuals simulated under the model, over a `scale` (groups, times)."""

    suprema: Array
    scale: Array


def envelope_scale(variance: Array, options: Resampling) -> Array:
    """The shape of the envelope that the options ask for, given the residual's `variance` (groups, times)."""
    if options.shaped_for is None:
        return np.ones(variance.shape)
    return shaped_scale(variance, options.shaped_for)


def normal_reference(covariance: Array, n_groups: int, options: Resampling, rng: np.random.Generator) -> Reference:
    """The reference of a normal process whose covariance is laid out group by group."""
    scale = envelope_scale(np.diag(covariance).reshape(n_groups, -1), options)
    return Reference(normal_suprema(covariance, n_groups, options.size, rng, scale), scale)


class ResidualProcess(NamedTuple):
    """What residual bands are drawn from.

    Attributes
    ----------
    expected, draws
        The expected events (groups, times), and draws of them (draws, groups, times).
    tested
        The residual (groups, times) that the verdict is about.
    reference
        How large that residual gets under the model.
    """

    expected: Array
    draws: Array
    tested: Array
    reference: Reference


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
