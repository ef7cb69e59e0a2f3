"""Distributions of PyMC and PreliZ as priors."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.errors import OptionError, ValidityWarning
from bayesgof.inference import bridge, graphs
from bayesgof.models.fitting import fit_table
from bayesgof.models.in_pymc.drawing import _at_free_draws
from bayesgof.models.parametric.spec import ParametricSpec
from bayesgof.terms.priors import _KINDS, from_library
from tests.models.support import METROPOLIS, assert_mean, assert_moments, cohort, draws_of, normalised

FORMULA = "Surv(time, event) ~ x + b"
VALUES = {"mu": 0.3, "sigma": 0.7, "nu": 5, "alpha": 2.5, "beta": 1.5, "b": 0.4, "s": 0.6, "lam": 3.0}
VALUES |= {"lower": -0.2, "upper": 1.1}


@pytest.fixture
def pm():
    return bridge.pymc()[0]


@pytest.fixture
def pz():
    bridge.arviz()
    import preliz

    return preliz


@pytest.mark.parametrize("name", _KINDS)
def test_each_distribution_is_read_from_both_libraries_and_declared_again(name, pm, pz):
    parameters = {key: VALUES[key] for key in _KINDS[name].parameters}
    for prior in (getattr(pm, name).dist(**parameters), getattr(pz, name)(**parameters)):
        ours = from_library(prior)
        assert ours.name == name and ours.parameters == pytest.approx(parameters)
    points = ours.quantile([0.1, 0.5, 0.99])
    with pm.Model():
        assert_allclose(graphs.log_density_at(ours.declare(pm, "x", ()), points), ours.log_density(points), atol=1e-6)


def test_those_that_we_have_ourselves_give_the_same_draws_under_any_sampler(pm, pz):
    theirs = {"priors": {"x": pm.Normal.dist(0.25, 2), "b": pz.Cauchy(0, 2)}, "baseline_prior": pm.Gamma.dist(2, 16)}
    ours = {"priors": {"x": bg.Normal(0.25, 2), "b": bg.StudentT(1, 0, 2)}, "baseline_prior": bg.Gamma(2, 16)}
    first, second = (bg.fit_cox(FORMULA, cohort(), **options, **METROPOLIS) for options in (theirs, ours))
    assert_allclose(draws_of(first, "beta"), draws_of(second, "beta"))


@pytest.mark.exhaustive
def test_a_bounded_prior_gives_the_posterior_by_grid_integration(pm, tmp_path):
    data = cohort()
    with pytest.warns(ValidityWarning, match="your priors move b"):
        fit = bg.fit_cox("Surv(time, event) ~ b", data, cuts=[5.0], priors=pm.Exponential.dist(2), random_seed=1)
    beta = np.arange(0.0005, 2, 0.001)
    exposure = np.column_stack([np.minimum(data["time"], 5), np.maximum(data["time"] - 5, 0)])
    events = np.bincount(data["time"] > 5, data["event"])
    totals = np.exp(np.outer(beta, data["b"] - data["b"].mean())) @ exposure
    log_likelihood = beta * ((data["b"] - data["b"].mean()) @ data["event"]) - np.log(totals) @ events
    mass = normalised(log_likelihood - 2 * beta)
    assert_moments(draws_of(fit, "beta")[..., 0], beta, mass)
    assert_mean(draws_of(fit, "baseline_hazard")[..., 1], mass @ (events[1] / totals[:, 1]))
    assert fit.sampler == "nuts" and "Exponential(lam=2)" in repr(fit)
    assert_allclose(fit.idata["log_prior"]["b_as_given"], stats.expon(scale=0.5).logpdf(draws_of(fit, "beta")[..., 0]))

    fit.save(tmp_path / "fit.nc")
    for copy in (bg.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
    assert len(bg.check(fit, n_resamples=99, random_seed=1).table)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.BayesgofWarning")
def test_priors_on_a_scale_a_shape_and_a_slope_apply_to_the_users_own_parameters(pm, pz):
    priors = {"b": pz.Laplace(0, 0.3), "log_scale": pm.Uniform.dist(-2, 2), "sd(g)": pm.Exponential.dist(4)}
    options = {"family": "weibull", "priors": priors, "draws": 20, "tune": 50, "chains": 1, "random_seed": 1}
    spec = ParametricSpec(formula="Surv(time, event) ~ x + b + (1 | g)", **options).checked()
    pilot = bg.Fit(fit_table(spec, spec.table(cohort().assign(g=np.arange(80) // 5))))
    assert_allclose(draws_of(pilot, "b_as_given"), draws_of(pilot, "beta")[..., 2])
    assert_allclose(draws_of(pilot, "log_scale_as_given"), draws_of(pilot, "log_scale"))
    assert_allclose(draws_of(pilot, "sd(g)_as_given"), draws_of(pilot, "sd")[..., 0])
    free = {variable.name: draws_of(pilot, variable.name) for variable in pilot.pymc_model.free_RVs}
    again = bg.Fit(_at_free_draws(pilot._model, free, {}))
    assert_allclose(again.survival(pilot.data[:3], 5), pilot.survival(pilot.data[:3], 5))


def test_priors_that_cannot_be_used_say_why(pm, pz):
    with pm.Model():
        nested = pm.Laplace.dist(0, pm.HalfNormal("scale"))
    for options, message in [
        ({"priors": pm.Poisson.dist(2)}, "cannot be a Poisson"),
        ({"priors": pm.Normal.dist([0, 1], 1)}, "one number"),
        ({"priors": pz.Normal()}, "one number for each of mu, sigma"),
        ({"priors": nested}, "must be numbers"),
        ({"priors": pm.Laplace.dist(0, -1)}, "not allowed"),
        ({"priors": pm.Laplace.dist(0, 1), "sampler": "metropolis"}, "need NUTS"),
        ({"priors": pm.Laplace.dist(0, 1), "baseline": "changepoint"}, "need NUTS"),
        ({"priors": {"sd(s(x))": pm.Laplace.dist(0, 1)}}, "positive values"),
        ({"baseline_prior": pm.LogNormal.dist(0, 1)}, "takes a bayesgof.Gamma"),
    ]:
        with pytest.raises(OptionError, match=message):
            bg.fit_cox("Surv(time, event) ~ s(x) + b", cohort(), **options)
