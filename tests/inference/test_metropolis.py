"""Independence Metropolis on a skewed, correlated target with known moments."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bayesgof.errors import FitError
from bayesgof.inference.metropolis import LARGE_ROWS, Metropolis, metropolis_if_suited
from bayesgof.inference.newton import Optimum
from bayesgof.inference.posterior import Sampling

OPTIONS = Sampling("metropolis", 20_000, 1000, 2, 0.8, 1, 1, False)
SHAPE = 3.0
MODE = Optimum(np.log([SHAPE, SHAPE]), 0.0, np.array([[SHAPE + 1, -1], [-1, 1]]), True, np.zeros(2, dtype=bool))


def density(x):
    """The first coordinate is the log of a gamma variate, and the second is normal about the first."""
    return SHAPE * x[:, 0] - np.exp(x[:, 0]) - (x[:, 1] - x[:, 0]) ** 2 / 2, 2 * x


def sampler(target=density, options=OPTIONS, mode=MODE, n_rows=10):
    return Metropolis(target, mode, 10, n_rows, options)


@pytest.mark.parametrize("mode", [MODE, MODE._replace(x=MODE.x + 1)], ids=["at the mode", "off centre"])
def test_draws_follow_the_target(mode):
    chains = sampler(mode=mode).sample()
    first, second = chains.points[:, ::10].reshape(-1, 2).T
    assert stats.kstest(first, stats.loggamma(SHAPE).cdf).pvalue > 0.001
    assert stats.kstest(second - first, "norm").pvalue > 0.001
    assert_array_equal(chains.extras, 2 * chains.points)
    assert_allclose(chains.stats["lp"].ravel(), density(chains.points.reshape(-1, 2))[0])
    assert_array_equal(chains.stats["accepted"][:, 1:], np.diff(chains.points[:, :, 0]) != 0)


def test_points_without_a_density_are_never_kept():
    def walled(x):
        return np.where(x[:, 1] > 2, density(x)[0], np.nan), x

    assert sampler(walled, replace(OPTIONS, draws=10, chains=500)).sample().points[:, :, 1].min() > 2
    with pytest.raises(FitError, match="finite density"):
        sampler(lambda x: (np.full(len(x), np.nan), x))


def test_the_seed_decides_the_draws_and_the_threads_do_not():
    def points(**changes):
        return sampler(options=replace(OPTIONS, draws=300, **changes), n_rows=10**6).sample().points

    assert_array_equal(points(n_jobs=1), points(n_jobs=2))
    assert (points(seed=2) != points()).all()


def test_auto_takes_metropolis_only_for_large_data_on_which_it_mixes():
    auto, wide = replace(OPTIONS, sampler="auto"), MODE._replace(information=MODE.information / 100)
    assert metropolis_if_suited(sampler, LARGE_ROWS, auto) is not None
    assert metropolis_if_suited(sampler, LARGE_ROWS - 1, auto) is None
    assert metropolis_if_suited(lambda: sampler(mode=wide), LARGE_ROWS, auto) is None
    assert metropolis_if_suited(sampler, LARGE_ROWS, replace(OPTIONS, sampler="nuts")) is None
