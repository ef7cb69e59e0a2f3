"""A fit's PyMC model and its draws belong together, in PyMC's and ArviZ's own tools."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.inference import bridge, graphs
from tests.marks import cell
from tests.models.kinds import subjects
from tests.models.support import METROPOLIS, assert_mean

DATA = subjects(60)
SHORT = {"draws": 40, "tune": 60, "chains": 2, "random_seed": 1, "progressbar": False}
GROUPED = {"ties": "grouped"}
KINDS = {
    "cox": (bg.fit_cox, "Surv(entry, time, event) ~ x + b + offset(o) + strata(g)", {"counts": "w", "cuts": 4}),
    "no terms": (bg.fit_cox, "Surv(time, event) ~ 1", {}),
    "own priors": (bg.fit_cox, "Surv(time, event) ~ x", {"priors": bg.StudentT(3), "baseline_prior": bg.Gamma(2)}),
    "partial": (bg.fit_cox, "Surv(time, event) ~ x + strata(family)", {"weights": "o"}),
    "recurrent": (bg.fit_cox, "Surv(start, stop, event) ~ x", {"subject": "family"}),
    "random walk": (bg.fit_cox, "Surv(entry, time, event) ~ x", {"baseline": "random_walk", "cuts": [3.0, 8.0]}),
    "change points": (bg.fit_cox, "Surv(time, event) ~ x + strata(g)", {"baseline": "changepoint"}),
    "grouped": (bg.fit_cox, "Surv(visit, event) ~ x + strata(g)", GROUPED),
    "penalised": (bg.fit_cox, "Surv(time, event) ~ tv(b) + s(x) + (1 | family)", {}),
    "penalised grouped": (bg.fit_cox, "Surv(visit, event) ~ s(x)", GROUPED),
    "fine gray": (bg.fit_fine_gray, "Surv(time, status) ~ x + tv(b, cuts=6)", {"cause": 1}),
    "fine gray grouped": (bg.fit_fine_gray, "Surv(visit, status) ~ x", {"cause": 1, **GROUPED}),
    "aalen": (bg.fit_aalen, "Surv(entry, time, event) ~ x + b", {}),
    "weibull": (bg.fit_parametric, "Surv(entry, time, event) ~ x + strata(g)", {"family": "weibull"}),
    "loglogistic frailty": (bg.fit_parametric, "Surv(time, event) ~ s(x) + (1 | family)", {"family": "loglogistic"}),
    "siler": (bg.fit_parametric, "Surv(time, event) ~ x", {"family": "siler", "sampler": "metropolis"}),
}
pytestmark = pytest.mark.usefixtures("uncompiled_graphs")
each_kind = pytest.mark.parametrize("kind", [cell(kind, quick=kind != "random walk") for kind in KINDS])


@cache
def fitted(kind):
    function, formula, options = KINDS[kind]
    stop = DATA.groupby("family")["time"].cumsum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.errors.BayesgofWarning)
        return function(
            formula, DATA.assign(stop=stop, start=stop.groupby(DATA["family"]).shift().fillna(0)), **options, **SHORT
        )


@each_kind
@pytest.mark.filterwarnings("ignore:The effect of Potentials")  # ours change the posterior, and not the new events
def test_pymc_finds_the_posterior_and_new_events(kind):
    pm, _ = bridge.pymc()
    fit = fitted(kind)
    model = fit.pymc_model
    names = [name for name, draws in fit._model.posterior.variables.items() if draws.size]
    assert set(fit.idata["posterior"].data_vars) == {*names, *(variable.name for variable in model.free_RVs)}
    found = pm.sample_posterior_predictive(
        fit.idata, model, var_names=[*names, "events"], random_seed=1, progressbar=False
    )["posterior_predictive"]
    for name in names:
        assert found[name].dims == fit.idata["posterior"][name].dims
        assert_allclose(found[name], fit.idata["posterior"][name], rtol=1e-7, atol=1e-12)
    totals = found["events"].sum("subject")
    assert totals.std() > 1
    assert abs(totals.mean() - fit.idata["observed_data"]["events"].sum()) < 1.5 * totals.std()
    assert (found["events"].max() > 1) == (kind == "recurrent")


@each_kind
def test_pymc_computes_the_same_log_densities(kind):
    pm, _ = bridge.pymc()
    fit = fitted(kind)
    theirs = fit.idata.copy()
    pm.compute_log_likelihood(theirs, model=fit.pymc_model, progressbar=False)
    pm.stats.compute_log_prior(theirs, model=fit.pymc_model, progressbar=False)
    for group in ("log_likelihood", "log_prior"):
        assert set(theirs[group].data_vars) == set(fit.idata[group].data_vars)
        for name, ours in fit.idata[group].data_vars.items():
            assert theirs[group][name].dims == ours.dims
            assert_allclose(theirs[group][name], ours, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("kind", ["partial", "own priors", "random walk", "grouped", "penalised grouped", "fine gray"])
@pytest.mark.exhaustive
def test_our_draws_are_from_the_pymc_models_posterior(kind):
    """Under any smooth density the gradient of its log has mean zero, and covariance minus one with the variable."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.errors.BayesgofWarning)
        fit = fitted(kind).refit(draws=500, tune=300)
    model = fit.pymc_model
    draws = {name: values.stack(sample=["chain", "draw"]).T.values for name, values in fit.idata["posterior"].items()}
    points = graphs.unconstrained(model, draws)
    ends = np.cumsum([draws[variable.name][0].size for variable in model.free_RVs])[:-1]
    gradient = graphs.interpreted_function(model.value_vars, [model.dlogp()])
    shapes = [draws[variable.name].shape[1:] for variable in model.free_RVs]
    slopes = np.array([gradient(*map(np.reshape, np.split(point, ends), shapes))[0] for point in points])
    # A level with no events has so long a tail on the log scale that it is cut off at the least float.
    for j in np.flatnonzero(points.min(axis=0) > -30):
        assert_mean(slopes[:, j].reshape(2, -1), 0)
        assert_mean((slopes[:, j] * (points[:, j] - points[:, j].mean())).reshape(2, -1), -1)


def test_leave_one_out_takes_one_copy_of_a_weighted_subject():
    az = bridge.arviz()
    data = DATA.assign(w=5)
    formula = "Surv(time, event) ~ x + b"
    weighted = bg.fit_parametric(formula, data, family="weibull", counts="w", **METROPOLIS)
    repeated = bg.fit_parametric(formula, data.loc[data.index.repeat(5)], family="weibull", **METROPOLIS)
    assert weighted.idata["log_likelihood"]["copy_of"].values.tolist() == data.index.repeat(5).tolist()
    means = [fit.idata["log_likelihood"]["events"].mean(["chain", "draw"]) for fit in (weighted, repeated)]
    assert_allclose(*means, rtol=0.01)
    result = az.loo(weighted.idata)
    assert 3 < (result.p if hasattr(result, "p") else result.p_loo) < 5


@pytest.mark.filterwarnings("ignore:your priors move")
def test_prior_sensitivity_finds_a_prior_that_fights_the_data():
    from arviz_stats import psense

    found = []
    for prior in (bg.Normal(0, 10), bg.Normal(-0.3, 0.05)):
        fit = bg.fit_cox("Surv(time, event) ~ x", DATA, priors=prior, **METROPOLIS)
        tree = fit.idata.to_datatree() if hasattr(fit.idata, "to_datatree") else fit.idata
        found.append(psense(tree, var_names=["beta"], group="prior")["beta"].item())
    assert found[0] < 0.05 < found[1]


def test_an_offset_in_the_pymc_model_multiplies_the_hazard():
    pm, _ = bridge.pymc()
    fit = fitted("weibull")
    shift = np.linspace(-1, 1, len(DATA))
    extended = pm.do(fit.pymc_model, {"log_hazard_offset": shift})
    found = pm.compute_log_likelihood(fit.idata, model=extended, extend_inferencedata=False, progressbar=False)[
        "events"
    ]
    expected = fit._model.draws().intensity(fit._model.table.rows).reshape(found.shape)
    change = DATA["event"].to_numpy() * shift - expected * np.expm1(shift)
    assert_allclose(found, fit.idata["log_likelihood"]["events"] + change)


def test_simulated_times_follow_the_prior_or_the_posterior():
    priors = {"Intercept": bg.Normal(1, 0.5), "b": bg.Normal(2, 0.25)}
    with pytest.warns(bg.errors.ValidityWarning, match="your priors move"):
        fit = bg.fit_parametric("Surv(time, event) ~ b", DATA[:20], family="exponential", priors=priors, **METROPOLIS)
    beta = fit.idata["posterior"]["beta"].values.reshape(-1, 2)
    laws = {"prior": ([1, 3], [0.25, 0.3125]), "posterior": (beta.cumsum(1).mean(0), beta.cumsum(1).var(0))}
    for source, (mean, variance) in laws.items():
        times = bg.simulate(fit, parameters=source, n_draws=500, censoring=0, random_seed=1)
        assert times["draw"].tolist() == np.repeat(np.arange(500), 20).tolist()
        # The log of a standard exponential has mean minus Euler's constant, and variance pi^2 / 6.
        by_draw = np.log(times["time"]).groupby([times["draw"], times["b"]]).mean().unstack() + np.euler_gamma
        spread = variance + np.pi**2 / 6 / np.bincount(DATA["b"][:20])
        assert (np.abs(by_draw.mean() - mean) < 4 * np.sqrt(spread / 500)).all()
        assert_allclose(by_draw.var(), spread, rtol=4 * np.sqrt(2 / 500))


@pytest.mark.parametrize("kind", ["cox", "random walk", "change points", "penalised", "loglogistic frailty", "siler"])
def test_any_proper_prior_gives_times(kind):
    times = bg.simulate(fitted(kind), parameters="prior", n_draws=20, random_seed=1)
    assert times["draw"].nunique() == 20 and np.isfinite(times["time"]).all() and (times["time"] >= 0).all()


def test_simulations_that_cannot_be_made_say_why():
    estimate = bg.fit_cox("Surv(time, event) ~ x", DATA, method="mle")
    for source, options, message in [
        (fitted("grouped"), {"parameters": "prior"}, "flat prior"),
        (fitted("aalen"), {"parameters": "prior"}, "every hazard is positive"),
        (estimate, {"parameters": "posterior"}, "method='mcmc'"),
        (estimate, {"n_draws": 5}, "n_draws is for"),
        (0.1, {"n": 5, "parameters": "prior"}, "stated hazard has no prior"),
    ]:
        with pytest.raises(bg.errors.BayesgofError, match=message):
            bg.simulate(source, **options)
