"""The Newton solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.special import expit, log_expit

from bayesgof.errors import FitError
from bayesgof.inference.convergence import Separation
from bayesgof.inference.newton import invert, maximise


def test_a_quadratic_is_solved_exactly_from_afar():
    information, top = np.array([[4.0, 1.9], [1.9, 1.0]]), np.array([20.0, -35.0])
    optimum = maximise(
        lambda x: (-(x - top) @ information @ (x - top) / 2, information @ (top - x), information), 0 * top
    )
    assert optimum.converged
    assert not optimum.runaway.any()
    assert_allclose(optimum.x, top, rtol=1e-12)
    assert_allclose(invert(optimum.information) @ information, np.eye(2), atol=1e-12)


@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.0, 3.0]])
def test_wrong_curvature_is_turned_uphill(start):
    optimum = maximise(lambda x: (-rosen(x), -rosen_der(x), rosen_hess(x)), np.array(start))
    assert_allclose(optimum.x, 1, atol=1e-8)


def test_steps_out_of_the_domain_are_halved():
    def objective(x):
        return np.log(x[0]) - 10 * x[0], 1 / x - 10, np.diag(x**-2)

    assert_allclose(maximise(objective, np.array([2.0])).x, 0.1)
    with pytest.raises(FitError, match="starting values"):
        maximise(objective, np.array([-1.0]))


def test_only_the_parameter_that_runs_away_is_named():
    def objective(x):
        share = expit(-x[0])
        return log_expit(x[0]) - (x[1] - 1) ** 2 / 2, np.array([share, 1 - x[1]]), np.diag([share * (1 - share), 1])

    assert Separation.of_estimate(maximise(objective, np.zeros(2)), ["lost", "fine"]).labels == ("lost",)


def test_running_out_of_steps_is_not_convergence():
    assert not maximise(lambda x: (-rosen(x), -rosen_der(x), rosen_hess(x)), np.array([-1.2, 1.0]), most=3).converged
