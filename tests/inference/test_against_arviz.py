"""Our diagnostics and smoothed weights, which spare a fit the import of ArviZ, are ArviZ's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter

from bayesgof.inference import bridge
from bayesgof.inference.importance import leave_one_out_weights, pareto_k
from bayesgof.inference.mixing import diagnose


@pytest.mark.parametrize(
    ("chains", "draws", "correlation"), [(4, 1000, 0), (4, 1000, 0.3), (4, 1000, 0.9), (2, 400, 0.8), (4, 500, -0.5)]
)
def test_rhat_and_effective_sizes(chains, draws, correlation):
    values = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(chains, draws, 3)), axis=1)
    values[:, :, 1] = values[:, :, 1].round()
    values[0, :, 2] += 0.3
    az = bridge.arviz()
    tails = {} if az.__version__.startswith("0.") else {"prob": (0.05, 0.95)}
    theirs = [
        [az.rhat(own), az.ess(own, method="bulk"), az.ess(own, method="tail", **tails)]
        for own in np.moveaxis(values, 2, 0).copy()
    ]
    assert_allclose(diagnose(values).T, theirs, rtol=1e-6)


def test_a_lone_chain_is_compared_with_itself():
    values = np.random.default_rng(0).normal(size=(1, 1001, 2))
    values[0, 500:, 1] += 1
    settled, drifting = diagnose(values)[0]
    assert settled < 1.01 < 1.1 < drifting


def test_smoothed_weights():
    # With a square number of draws the tail's length is whole. Otherwise releases of ArviZ round it differently.
    log_likelihood = -(np.random.default_rng(0).normal(size=(5, 3600)) ** 2) * np.c_[[0.01, 0.1, 0.3, 0.5, 1]]
    az = bridge.arviz()
    if az.__version__.startswith("0."):
        weights, k = az.psislw(-log_likelihood, reff=1.0)
    else:
        import xarray

        weights, k = xarray.DataArray(log_likelihood, dims=["point", "draw"]).azstats.psislw(dim="draw", r_eff=1.0)
        weights = weights.transpose("point", "draw")
    ours, our_k = leave_one_out_weights(log_likelihood)
    assert_allclose(our_k, k, atol=1e-6)
    assert_allclose(ours, weights, atol=1e-6)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.8])
def test_k_is_the_shape_of_a_pareto_tail(shape):
    weights = stats.genpareto(shape).rvs(400_000, random_state=1)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.1)


def test_weights_with_no_tail_to_fit():
    log_likelihood = np.zeros((3, 100))
    log_likelihood[1, :50] = -1.0  # the largest weights are one repeated draw
    log_likelihood[2] = np.linspace(0, 1, 100)
    weights, k = leave_one_out_weights(log_likelihood)
    assert_array_equal(k[:2], [0, np.inf])
    assert_allclose(np.exp(weights[0]), 0.01)
    assert_allclose(np.exp(weights[1, 0] - weights[1, -1]), np.e)
    assert k[2] < 0.5
    assert leave_one_out_weights(log_likelihood[2:, :10])[1] == np.inf
