"""Independence Metropolis on targets with known laws, and its judgement of those that it cannot sample."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bayesgof.errors import FitError
from bayesgof.inference.hierarchy_proposal import HierarchyProposal
from bayesgof.inference.metropolis import metropolis, metropolis_around, metropolis_by_mixture
from bayesgof.inference.mixing import diagnose
from bayesgof.inference.mixture_proposal import Mixture
from bayesgof.inference.newton import Optimum
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.proposals import AroundMode, Noise

OPTIONS = Sampling("metropolis", 20_000, 1000, 2, 0.8, 1, 1, False)
AUTO = replace(OPTIONS, sampler="auto", draws=1000, tune=500, chains=4)
SHAPE = 3.0
MODE = Optimum(np.log([SHAPE, SHAPE]), 0.0, np.array([[SHAPE + 1, -1], [-1, 1]]), True, np.zeros(2, dtype=bool))


def density(x, _=None):
    """The first coordinate is the log of a gamma variate, and the second is normal about the first."""
    return SHAPE * x[:, 0] - np.exp(x[:, 0]) - (x[:, 1] - x[:, 0]) ** 2 / 2, 2 * x


def sample(target=density, options=OPTIONS, mode=MODE, n_rows=10):
    return metropolis_around(mode, target, n_rows, options)


def unit_mode(size):
    return Optimum(np.zeros(size), 0.0, np.eye(size), True, np.zeros(size))


@pytest.mark.parametrize("mode", [MODE, MODE._replace(x=MODE.x + 1)], ids=["at the mode", "off centre"])
def test_draws_follow_the_target(mode):
    chains = sample(mode=mode)
    first, second = chains.points[:, ::10].reshape(-1, 2).T
    assert stats.kstest(first, stats.loggamma(SHAPE).cdf).pvalue > 0.001
    assert stats.kstest(second - first, "norm").pvalue > 0.001
    assert_array_equal(chains.extras, 2 * chains.points)
    assert_allclose(chains.stats["lp"].ravel(), density(chains.points.reshape(-1, 2))[0])
    assert_array_equal(chains.stats["accepted"][:, 1:], np.diff(chains.points[:, :, 0]) != 0)


def test_points_without_a_density_are_never_kept():
    def walled(x, _):
        return np.where(x[:, 1] > 1, density(x)[0], np.nan), x

    assert sample(walled, replace(OPTIONS, draws=10, chains=200)).points[:, :, 1].min() > 1

    def nowhere(x, _):
        return np.full(len(x), np.nan), x

    assert sample(nowhere, AUTO) is None
    with pytest.raises(FitError, match="finite density"):
        sample(nowhere)


def test_a_density_too_low_to_compute_with_counts_as_none():
    def steep(x, _):
        return np.where(x[:, 1] > 0, density(x)[0], -1.7e308), x

    mixture = Mixture(np.ones(1), MODE.x[None], np.linalg.inv(MODE.information)[None])
    assert metropolis_by_mixture(mixture, steep, 10, OPTIONS).points[:, :, 1].min() > 0


def test_the_seed_decides_the_draws_and_the_threads_do_not():
    def points(**changes):
        return sample(options=replace(OPTIONS, draws=600, **changes), n_rows=10**6).points

    assert_array_equal(points(n_jobs=1), points(n_jobs=2))
    assert (points(seed=2) != points()).all()


def test_the_noise_has_the_density_that_it_gives():
    """The mean of any other density over it is one."""
    noise = Noise.probed(lambda x: density(x)[0], MODE.x, np.eye(2))
    values, log_density = noise.draw(200_000, np.random.default_rng(1))
    for other in (stats.norm(0.2, 0.5), stats.t(5)):
        ratios = np.exp(other.logpdf(values).sum(axis=1) - log_density)
        assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_probes_find_the_skew_of_each_axis():
    """Thirty log-gamma coordinates, as of thirty levels with two events each, defeat a symmetric proposal."""

    def rare_levels(x, _):
        return 2 * (x - np.exp(x)).sum(axis=1), x[:, :0]

    mode = unit_mode(30)._replace(information=2 * np.eye(30))
    assert metropolis(AroundMode.of(mode), rare_levels, 10, AUTO) is None
    chains = sample(rare_levels, AUTO, mode)
    assert chains.stats["accepted"].mean() > 0.8
    assert stats.kstest(chains.points[:, ::5].ravel() + np.log(2), stats.loggamma(2).cdf).pvalue > 0.001


def test_a_poor_proposal_takes_more_steps_for_each_draw():
    def wider(x, _):
        return -(x**2).sum(axis=1) / 2, x[:, :0]

    proposal = AroundMode.of(unit_mode(6)._replace(information=np.eye(6) / 2.5))
    chains = metropolis(proposal, wider, 10, AUTO)
    assert diagnose(chains.points)[1].min() > 2000


def test_auto_gives_up_on_a_tail_that_the_effective_size_does_not_show():
    """A ridge runs out between the axes. It holds the whole of a 2.5% tail, and most pilot runs look well."""

    def ridge(x, _):
        along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), (x[:, 0] - x[:, 1]) / np.sqrt(2)
        return stats.cauchy(scale=np.sqrt(2)).logpdf(along) - (across**2 + (x[:, 2:] ** 2).sum(axis=1)) / 2, x[:, :0]

    for seed in range(10):
        assert sample(ridge, replace(AUTO, seed=seed), unit_mode(5)) is None
    assert sample(ridge, OPTIONS, unit_mode(5)).stats["heavy_tailed"].all()
    assert not sample(options=AUTO).stats["heavy_tailed"].any()
    assert sample(options=replace(AUTO, sampler="nuts")) is None


def test_a_hierarchy_with_a_normal_likelihood_has_its_exact_posterior():
    """Eight schools, with a flat prior on the mean. The standard deviation's law is known on a grid."""
    y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], dtype=float)
    design = np.column_stack([np.ones(8), np.eye(8)])
    information = design.T / sigma**2 @ design

    def likelihood(theta):
        return -(((y - theta @ design.T) / sigma) ** 2).sum(axis=1) / 2

    mode = np.linalg.solve(information + np.diag([0, *[1 / 25] * 8]), y / sigma**2 @ design)
    gradient = (y - design @ mode) / sigma**2 @ design
    term = np.zeros(8, dtype=int)
    proposal = HierarchyProposal.of(likelihood, mode, gradient, information, term, np.array([10.0]), np.array([5.0]))
    chains = metropolis(proposal, lambda x, _: (likelihood(x[:, :9]) + proposal.log_prior(x), x[:, :0]), 10, OPTIONS)

    sd = np.linspace(0, 60, 6001)
    precision = 1 / (sigma**2 + sd[:, None] ** 2)
    mean = precision @ y / precision.sum(axis=1)
    misfit = (precision * (y - mean[:, None]) ** 2).sum(axis=1)
    mass = np.exp((np.log(precision).sum(axis=1) - np.log(precision.sum(axis=1)) - misfit - (sd / 10) ** 2) / 2)
    mass /= mass.sum()
    drawn = 10 * np.exp(chains.points[:, ::10, -1].ravel())
    assert stats.kstest(drawn, lambda x: np.interp(x, sd, np.cumsum(mass))).pvalue > 0.001
    assert chains.points[:, :, 0].mean() == pytest.approx(mass @ mean, abs=0.15)
    assert chains.stats["accepted"].mean() > 0.85
