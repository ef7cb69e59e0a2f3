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
from bayesgof.models.hazard import MOST_DRAWS
from bayesgof.models.uncertainty.residual_process import Groups, ResidualProcess, normal_reference

_LEAST_DRAWS = 1000
_BUDGET = 2e9  # rows times draws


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
    """From `draws` (draws, groups, times) of the expected events, and their mean and covariance if known better."""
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
