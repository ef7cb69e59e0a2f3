"""The law of a residual process under a hierarchical model.

The martingale `N - A` is the sum of two uncorrelated parts: the residual `R = N - E[A | data]`, and the error
`E[A | data] - A`. So on average over the prior,

    Cov(R(s), R(t)) = E A(min(s, t)) - Cov(A(s), A(t) | data)

where the first term is zero between groups. Unlike the jackknife, this counts the prior's draws of the random effects.
It takes the model's own variance for true, so it does not serve clusters or sampling weights.
"""

import numpy as np
from scipy.linalg import block_diag

from bayesgof.core.rows import Array, Rows
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.protocol import MOST_DRAWS
from bayesgof.models.uncertainty.residual_process import ResidualProcess, normal_reference, observed_events

_LEAST_DRAWS = 1000
_BUDGET = 2e9  # rows times draws


def affordable_draws(rows: Rows) -> int:
    """How many draws to take the covariance from. It is a difference of large numbers, so it wants many."""
    return int(np.clip(_BUDGET // len(rows), _LEAST_DRAWS, MOST_DRAWS))


def covariance_of(draws: Array) -> Array:
    """The covariance of draws (draws, groups, times), laid out group by group."""
    return np.atleast_2d(np.cov(draws.reshape(len(draws), -1), rowvar=False))


def total_variance_process(
    rows: Rows, group: Array, grid: Array, options: Resampling, draws: Array, moments: tuple[Array, Array] | None = None
) -> ResidualProcess:
    """From `draws` (draws, groups, times) of the expected events, and their mean and covariance if known better."""
    expected, of_expected = moments or (draws.mean(axis=0), covariance_of(draws))
    n_groups = len(expected)
    earlier = np.minimum.outer(np.arange(len(grid)), np.arange(len(grid)))
    covariance = block_diag(*expected[:, earlier]) - of_expected
    return ResidualProcess(
        expected=expected,
        draws=draws[thinned(len(draws), options.n_draws)],
        tested=observed_events(rows, group, n_groups, grid) - expected,
        reference=normal_reference(covariance, n_groups, options, stream(options.seed, "envelope")),
    )
