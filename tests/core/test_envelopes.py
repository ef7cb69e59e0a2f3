"""Monte Carlo p-values, bands and normal processes against their definitions."""

import numpy as np
import pytest
from scipy import stats

from bayesgof.core import envelopes
from tests.reference.cases import agree


def test_pvalues_count_ties_and_are_never_zero():
    simulated = np.tile([[0.1], [0.3], [0.5]], 4)
    assert envelopes.pvalues(np.array([9, 0.1 + 0.2, 0.31, 0]), simulated).tolist() == [1 / 4, 3 / 4, 2 / 4, 1]
    assert envelopes.monte_carlo_error(0.2, 400) == pytest.approx(0.02)


@pytest.mark.parametrize(("size", "prob"), [(19, 0.95), (99, 0.9), (100, 0.95), (1000, 0.95), (999, 0.8)])
def test_passing_the_critical_value_is_rejection(rng, size, prob):
    simulated = rng.exponential(size=(size, 2))
    critical = envelopes.critical_value(simulated, prob)
    assert (envelopes.pvalues(critical * (1 + 1e-8), simulated) <= 1 - prob + 1e-12).all()
    assert (envelopes.pvalues(critical, simulated) > 1 - prob).all()


def test_too_few_resamples_never_reject(rng):
    assert np.isinf(envelopes.critical_value(rng.random((18, 2)), 0.95)).all()


def test_adjusted_pvalues_are_min_p_with_its_ties_broken(rng):
    pooled = np.abs(rng.normal(size=(60, 1)) + rng.normal(size=(60, 4))) * [1, 10, 0.1, 1000]
    p = (pooled[None] >= pooled[:, None]).mean(axis=1)
    overall = []
    for i in range(60):
        adjusted = envelopes.adjusted_pvalues(pooled[i], np.delete(pooled, i, axis=0))
        smallest = p.min(axis=1)[:, None]
        assert (np.maximum((smallest < p[i]).mean(axis=0), p[i]) <= adjusted).all()
        assert (adjusted <= (smallest <= p[i]).mean(axis=0)).all()
        overall.append(adjusted.min())
    # Each resample takes its turn as the data, so an exact test gives every possible p-value once.
    agree(np.sort(overall), np.arange(1, 61) / 60, 1e-12)


def test_repeating_a_statistic_costs_nothing(rng):
    simulated = rng.exponential(size=(200, 1))
    adjusted = envelopes.adjusted_pvalues(np.full(3, 2.0), np.tile(simulated, 3))
    agree(adjusted, np.full(3, envelopes.pvalues(np.array([2.0]), simulated)[0]), 1e-12)


def test_simultaneous_band_holds_its_share_of_whole_paths(rng):
    draws = np.exp(np.cumsum(rng.normal(0, 0.2, (2000, 2, 30)), axis=2))
    draws[:, :, 0] = 1.0
    lower, upper = envelopes.simultaneous_band(draws, 0.9)
    pointwise = envelopes.interval(draws, 0.9)
    agree(((lower <= draws) & (draws <= upper)).all(axis=2).mean(axis=0), [0.9, 0.9], 0.001)
    agree((draws[:, :, 1:] < pointwise[0, :, 1:]).mean(axis=0), np.full((2, 29), 0.05), 0.001)
    assert (lower <= pointwise[0]).all()
    assert (upper >= pointwise[1]).all()


def test_square_root_of_a_singular_matrix(rng):
    factor = rng.normal(size=(3, 5, 2))
    covariance = factor @ factor.swapaxes(1, 2)
    root = envelopes.square_root(covariance)
    agree(root @ root, covariance, 1e-12)
    agree(root, root.swapaxes(1, 2), 1e-12)


def test_normal_draws_of_very_unlike_scales(rng):
    scale = np.array([1e-9, 1, 1e9])
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    draws = envelopes.normal_draws(correlation * np.outer(scale, scale), 40_000, rng)
    agree(np.cov((draws / scale).T), correlation, 0.03)


def test_normal_suprema(rng):
    covariance = np.zeros((6, 6))
    covariance[:3, :3] = np.eye(3)
    covariance[3:, 3:] = 4.0
    independent, identical = envelopes.normal_suprema(covariance, 2, 5000, rng).T
    assert stats.kstest(independent, lambda x: stats.halfnorm.cdf(x) ** 3).pvalue > 0.001
    assert stats.kstest(identical, stats.halfnorm(scale=2).cdf).pvalue > 0.001


def test_independent_increments(rng):
    steps = np.array([[[0.3, -0.3], [-0.3, 0.3]], [[0, 0], [0, 0]], [[0.2, 0.1], [0.1, 0.7]]])
    paths = np.concatenate(list(envelopes.independent_increments(steps, 40_000, rng)))
    assert paths.shape == (40_000, 2, 3)
    for s in range(3):
        for t in range(s, 3):
            agree(paths[:, :, s].T @ paths[:, :, t] / 40_000, steps[: s + 1].sum(axis=0), 0.03)
