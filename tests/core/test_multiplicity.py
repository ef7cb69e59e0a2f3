import numpy as np
import pytest
from scipy import stats

from bayesgof.core.multiplicity import JointLevel

WEIGHTS = np.array([3.0, 1.0, 0.5, 0.5])


def test_tests_that_are_one_and_the_same_pay_only_for_the_heaviest(rng):
    same = np.repeat(rng.normal(size=(1000, 1)), 4, axis=1)
    assert JointLevel(WEIGHTS, same, 0.0).adjusted(0.0123) == pytest.approx(3 * 0.0123)


def test_independent_tests_get_sidaks_level(rng):
    level = JointLevel(WEIGHTS, rng.normal(size=(50_000, 4)), 0.0)
    assert level.adjusted(0.05) == pytest.approx(1 - np.prod(1 - 0.05 * WEIGHTS), rel=0.01)


def test_correlated_tests_get_the_level_of_their_joint_law(rng):
    covariance = 0.8 + 0.2 * np.eye(4)
    level = JointLevel(WEIGHTS, rng.multivariate_normal(np.zeros(4), covariance, 100_000), 0.0)
    critical_values = stats.norm.isf(level.critical_ratio(0.05) * WEIGHTS)
    assert 1 - stats.multivariate_normal(cov=covariance).cdf(critical_values) == pytest.approx(0.05, rel=0.02)


def test_tests_with_no_joint_resamples_get_bonferronis_bound():
    level = JointLevel(np.empty(0), np.empty((0, 0)), 8.0)
    assert level.adjusted(0.002) == pytest.approx(0.016) and level.critical_ratio(0.05) == pytest.approx(0.05 / 8)


@pytest.mark.parametrize("seed", range(5))
def test_it_rises_with_the_ratio_between_one_test_and_bonferroni_and_has_no_floor(seed):
    rng = np.random.default_rng(seed)
    level = JointLevel(WEIGHTS, rng.normal(size=(200, 4)) + rng.normal(size=(200, 1)), 2.0)
    ratios = np.geomspace(1e-12, 0.1, 200)
    adjusted = np.array([level.adjusted(ratio) for ratio in ratios])
    assert (np.diff(adjusted) > 0).all()
    assert (adjusted >= 5 * ratios * (1 - 1e-9)).all() and (adjusted <= 7 * ratios * (1 + 1e-9)).all()
    assert adjusted[0] == pytest.approx(7e-12)
