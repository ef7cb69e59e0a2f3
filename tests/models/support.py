"""Data and slow, obvious computations that the tests of the models share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

from bayesgof.errors import LowESSWarning, RhatWarning
from bayesgof.inference import bridge
from bayesgof.models.parametric.spec import ParametricSpec

PBC = "Surv(time, status == 2) ~ age + edema + log(bili) + log(albumin) + log(protime)"
METROPOLIS = {"sampler": "metropolis", "random_seed": 1}


def cohort(n=80, seed=0):
    """Weibull lifetimes with delayed entry, censoring, a competing cause and whole weights."""
    rng = np.random.default_rng(seed)
    x, b, entry = rng.normal(3, 2, n), rng.integers(0, 2, n), rng.uniform(0, 4, n) * (rng.random(n) < 0.5)
    life = 10 * ((entry / 10) ** 1.3 + rng.exponential(size=n) * np.exp(0.5 * b - 0.3 * (x - 3))) ** (1 / 1.3)
    time = np.minimum(life, entry + rng.uniform(1, 40, n))
    event = (life == time) * 1
    columns = {"entry": entry, "time": time, "event": event, "status": event * rng.choice([1, 1, 2], n), "x": x, "b": b}
    return pd.DataFrame(columns | {"g": np.arange(n) % 2, "o": rng.normal(1, 0.2, n), "w": rng.integers(1, 4, n)})


@contextmanager
def short_chains():
    """For tests that need draws but not their convergence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LowESSWarning)
        warnings.simplefilter("ignore", RhatWarning)
        yield


def layout_of(table, family, additive=False):
    return ParametricSpec(formula=table.formula, family=family, additive=additive).layout(table)


def poisson_table(data, cuts):
    """Time at risk and events (rows, intervals)."""
    left, right = np.append(0, cuts), np.append(cuts, np.inf)
    start, stop = data[["entry"]].to_numpy(), data[["time"]].to_numpy()
    exposure = np.maximum(np.minimum(stop, right) - np.maximum(start, left), 0)
    return exposure, data[["event"]].to_numpy() * ((left < stop) & (stop <= right))


def risk_set_sd(data, x):
    """The root of the variance of x among those at risk, averaged over the events: the default prior's unit."""
    at_risk = [(data["entry"] < time) & (time <= data["time"]) for time in data.loc[data["event"] == 1, "time"]]
    return np.sqrt(np.mean([x[own].var() for own in at_risk]))


def normalised(log_density):
    mass = np.exp(log_density - log_density.max())
    return mass / mass.sum()


def assert_mean(draws, expected):
    """The mean of `draws` (chain, draw) is `expected`, within four Monte Carlo errors."""
    draws = np.asarray(draws, dtype=float)
    error = draws.std() / np.sqrt(float(bridge.arviz().ess(draws, method="mean")))
    assert abs(draws.mean() - expected) <= 4 * error, (draws.mean(), expected, error)


def assert_moments(draws, values, mass):
    """The draws have the mean and variance of `values` under `mass`."""
    mean = (mass * values).sum()
    assert_mean(draws, mean)
    assert_mean((np.asarray(draws) - mean) ** 2, (mass * (values - mean) ** 2).sum())


def draws_of(fit, name):
    return fit.idata["posterior"][name].values


def pymc_density(fit):
    """The log density of the fit's PyMC model, without Jacobians, and with nothing compiled."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit.pymc_model.compile_logp(jacobian=False, mode="FAST_COMPILE")
