"""Observed minus expected events in groups of rows, and its law if the model is true."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesgof.core import brackets
from bayesgof.core.envelopes import normal_suprema, shaped_scale
from bayesgof.core.hazard import MOST_DRAWS, Hazard
from bayesgof.core.rows import Array, Rows
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling, stream

_LEAST_DRAWS = 1000
_BUDGET = 2e9  # rows times draws


class Groups(NamedTuple):
    """A `code` (rows,) from zero up to `size` for each row, and the `grid` of times up to which events are counted."""

    code: Array
    size: int
    grid: Array

    def observed(self, rows: Rows) -> Array:
        """The weighted events (groups, times) that have been found."""
        n_places = len(self.grid) + 1
        place = self.code[rows.ended] * n_places + np.searchsorted(self.grid, rows.last_seen[rows.ended])
        counts = np.bincount(place, rows.weight[rows.ended], self.size * n_places)
        return np.cumsum(counts.reshape(self.size, -1)[:, :-1], axis=1)

    def expected(self, hazard: Hazard, rows: Rows) -> Array:
        """The weighted events (draws, groups, times) that a hazard expects."""
        return brackets.expected(hazard, rows, *self)

    def of_episodes(self, rows: Rows) -> "Groups":
        """The same groups, for rows that were cut from the user's."""
        return self._replace(code=self.code[rows.position])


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
    notes
        What the user must know of how it was tested.
    """

    expected: Array
    draws: Array
    tested: Array
    reference: Reference
    notes: tuple[str, ...] = ()


def affordable_draws(rows: Rows) -> int:
    """How many draws to take the covariance from. It is a difference of large numbers, so it wants many."""
    return int(np.clip(_BUDGET // len(rows), _LEAST_DRAWS, MOST_DRAWS))


def covariance_of(draws: Array) -> Array:
    """The covariance of draws (draws, ...). Those of (draws, groups, times) are laid out group by group."""
    centred = (draws - draws.mean(axis=0)).reshape(len(draws), -1)
    return centred.T @ centred / (len(draws) - 1)


def total_variance_process(
    rows: Rows, groups: Groups, options: Resampling, draws: Array, moments: tuple[Array, Array] | None = None
) -> ResidualProcess:
    """The process of a hierarchical model, from `draws` (draws, groups, times) of the expected events.

    `moments` holds their mean and covariance, if those are known better. The martingale `N - A` is the sum of two
    uncorrelated parts: the residual `R = N - E[A | data]`, and the error `E[A | data] - A`. So over the prior,

        Cov(R(s), R(t)) = E A(min(s, t)) - Cov(A(s), A(t) | data)

    where the first term is zero between groups. Unlike the jackknife, this counts the prior's draws of the random
    effects. It takes the model's own variance for true, so it does not serve clusters or sampling weights.
    """
    expected, of_expected = moments or (draws.mean(axis=0), covariance_of(draws))
    places = np.arange(len(groups.grid))
    earlier = np.minimum.outer(places, places)
    covariance = block_diag(*expected[:, earlier]) - of_expected
    return ResidualProcess(
        expected=expected,
        draws=draws[thinned(len(draws), options.n_draws)],
        tested=groups.observed(rows) - expected,
        reference=normal_reference(covariance, groups.size, options, stream(options.seed, "envelope")),
    )
