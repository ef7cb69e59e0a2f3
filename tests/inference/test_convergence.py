"""Each fault of the draws raises its own warning, and sound draws raise none."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import bayesgof as bg
from bayesgof.errors import DivergenceWarning, LowESSWarning, RhatWarning
from bayesgof.inference import bridge
from bayesgof.inference.convergence import diagnostics, sampling_problems
from bayesgof.inference.mixing import diagnose
from bayesgof.inference.posterior import Posterior

NOISE = np.random.default_rng(0).normal(size=(4, 1000))
DATA = {"time": [1.0, 2.0, 3.0], "event": [1, 0, 1]}


def test_a_heavy_tail_of_the_weights_is_a_problem():
    def problems(is_heavy):
        posterior = Posterior(
            {"a": NOISE},
            dims={"a": []},
            coords={},
            monitored=("a",),
            stats={"heavy_tailed": np.full((4, 1000), is_heavy)},
        )
        return [one.message for one in sampling_problems(diagnostics(posterior, []), posterior, "")]

    assert problems(False) == [] and "Pareto k is high" in problems(True)[0]


def warned(draws, diverging=0):
    import xarray

    both = ("chain", "draw")
    stats = xarray.Dataset({"diverging": (both, np.arange(draws.size).reshape(draws.shape) < diverging)})
    idata = bridge.container({"posterior": xarray.Dataset({"a": (both, draws)}), "sample_stats": stats})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bg.errors.BayesgofWarning)
        fit = bg.from_posterior(
            idata,
            DATA,
            formula="Surv(time, event) ~ 1",
            hazard=lambda t, data, draws: np.exp(draws["a"])[:, None] + 0 * t,
            cumulative_hazard=lambda t, data, draws: np.exp(draws["a"])[:, None] * t,
        )
    assert all(str(one.message) in repr(fit) for one in caught)
    return {one.category: str(one.message) for one in caught}


def test_independent_draws_raise_nothing():
    assert warned(NOISE) == {}
    assert warned(NOISE.reshape(1, -1)) == {}


def test_chains_that_disagree():
    assert "for a; raise draws" in warned(NOISE + np.array([[0], [0], [0], [1]]))[RhatWarning]
    assert RhatWarning in warned(np.sort(NOISE.ravel())[None])


def test_few_effective_draws():
    assert "effective draws for a" in warned(lfilter([0.3], [1, -0.95], NOISE))[LowESSWarning]


def test_divergences():
    found = warned(NOISE, diverging=7)
    assert list(found) == [DivergenceWarning]
    assert found[DivergenceWarning].startswith("7 divergent transitions; raise target_accept")


def test_effective_size_of_an_autoregression():
    draws = lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=(4, 20_000)))
    rhat, bulk, _ = diagnose(draws[:, :, None])[:, 0]
    assert rhat < 1.001
    assert bulk == pytest.approx(draws.size / 3, rel=0.1)
