"""Restricted means at any limit, whole means, and the share that never fails, against closed forms."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import bayesgof as bg
from bayesgof.errors import ExtrapolationWarning
from bayesgof.models.plateau import remarks_on_plateau
from tests.models.kinds import each_kind, fit_of
from tests.reference.cases import load

LIMITS = ["estimate", "lower", "upper"]
NEW = {"x": 4.0, "b": 1, "g": 0}
TIMES = np.array([1e-3, 1, 365, 36525, 1e9, 1e15, 1e200, np.inf])


def mle(family, data, formula="Surv(time, status) ~ 1"):
    return bg.fit_parametric(formula, data, family=family, method="mle")


def lung(power=1.0):
    """A power of the times has another shape."""
    data = load("lung")
    return data.assign(time=365 * (data["time"] / 365) ** power, status=data["status"] == 2)


def parameters(fit):
    location, log_scale = fit.summary()["coef"]
    return location, np.exp(log_scale)


@pytest.mark.parametrize("power", [0.05, 1, 5])
def test_weibull_and_log_normal_means(power):
    fit = mle("weibull", lung(power))
    location, scale = parameters(fit)
    with np.errstate(over="ignore"):
        reached = special.gammainc(scale, np.exp((np.log(TIMES) - location) / scale))
    expected = np.exp(location) * special.gamma(1 + scale) * reached
    assert_allclose(fit.restricted_mean(time=TIMES)["estimate"], expected, rtol=1e-9)

    fit = mle("lognormal", lung(power))
    location, scale = parameters(fit)
    z = (np.log(TIMES) - location) / scale
    expected = np.exp(location + scale**2 / 2) * special.ndtr(z - scale) + np.minimum(TIMES, 1e300) * special.ndtr(-z)
    assert_allclose(fit.restricted_mean(time=TIMES)["estimate"], expected, rtol=1e-9)


def test_the_limits_of_a_mean_are_the_delta_methods_on_its_log():
    fit = mle("lognormal", lung())
    location, scale = parameters(fit)
    slope = np.array([1, scale**2])
    reach = 1.959964 * np.sqrt(slope @ fit._model.estimate.plain_covariance @ slope)
    expected = np.exp(location + scale**2 / 2 + reach * np.array([0, -1, 1]))
    assert_allclose(fit.restricted_mean(time=[1e12, np.inf])[LIMITS], [expected] * 2, rtol=1e-4)


@pytest.mark.parametrize(("power", "is_bounded"), [(1, True), (1.72, False)])
def test_a_log_logistic_mean_has_no_upper_limit_if_its_scale_may_be_one(power, is_bounded):
    fit = mle("loglogistic", lung(power))
    location, scale = parameters(fit)
    found = fit.restricted_mean(time=np.inf).iloc[0]
    assert found["estimate"] == pytest.approx(np.exp(location) / np.sinc(scale), rel=1e-8)
    assert np.isfinite(found["upper"]) == is_bounded == (fit.summary().loc["log_scale", "upper"] < 0)


def test_a_heavy_tail_has_no_mean():
    fit = mle("loglogistic", lung(2))
    with pytest.warns(ExtrapolationWarning, match="too slowly to have a mean"):
        found = fit.restricted_mean(time=[fit.data["time"].max(), np.inf])
    assert_allclose(found[LIMITS].iloc[1], [np.inf, found["lower"][0], np.inf])


@pytest.mark.parametrize("family", ["gompertz", "siler"])
def test_means_on_the_age_scale(family):
    rng = np.random.default_rng(0)
    old = np.log1p(rng.exponential(size=1000) * 0.1 / 3e-5) / 0.1
    life = np.minimum(old, rng.exponential(300, 1000))
    life = np.where(rng.random(1000) < 0.1, np.minimum(life, rng.exponential(size=1000)), life)
    fit = mle(family, {"time": life, "status": True})
    for given in (0, 65):
        ages = np.linspace(given, 160, 4001)
        expected = given + integrate.simpson(fit.survival(times=ages, given=given)["estimate"], x=ages)
        assert_allclose(fit.restricted_mean(time=[160, 1e9, np.inf], given=given)["estimate"], expected, rtol=1e-7)


def test_a_posterior_mean_life_is_that_of_its_draws():
    fit = fit_of("lognormal posterior")
    posterior = fit._model.posterior
    means = np.exp(posterior.flat("beta") @ [1, 4, 1] + np.exp(2 * posterior.flat("log_scale").ravel()) / 2)
    expected = [means.mean(), *np.quantile(means, [0.025, 0.975])]
    assert_allclose(fit.restricted_mean(NEW, [1e9, np.inf])[LIMITS], [expected] * 2, rtol=1e-4)


def test_an_outside_model_has_a_mean_life():
    fit = fit_of("outside")
    means = 1 / fit._model.posterior.flat("rate")[:, 1]
    expected = [means.mean(), *np.quantile(means, [0.025, 0.975])]
    assert_allclose(fit.restricted_mean(NEW, np.inf)[LIMITS], [expected], rtol=1e-5)


@each_kind()
def test_a_mean_is_the_same_whichever_others_are_asked_for(kind):
    fit = fit_of(kind)
    times = [0.7, 6, 13] if fit._model.traits.semiparametric else [0.7, 13, 1e9, np.inf]
    alone = np.vstack([fit.restricted_mean(NEW, time)[LIMITS] for time in times])
    assert_allclose(fit.restricted_mean(NEW, times)[LIMITS], alone, rtol=1e-8)


@cache
def cured():
    rng = np.random.default_rng(0)
    life = np.where(rng.random(400) < 0.4, rng.exponential(size=400), np.inf)
    return {"time": np.minimum(life, 8), "status": life < 8}


def test_a_falling_gompertz_hazard_says_what_share_never_fails():
    fit = mle("gompertz", cured())
    level, slope = fit.summary()["coef"]
    total = -np.exp(level) / slope
    said = f"{np.exp(-total):.0%}"
    assert remarks_on_plateau(fit._model) == [
        f"The hazard falls so fast that {said} of these subjects never fail, by extrapolation."
    ]
    assert remarks_on_plateau(mle("gompertz", lung())._model) == []
    with pytest.warns(ExtrapolationWarning, match=f"{said} never fail"):
        assert fit.quantile()["estimate"].item() == np.inf
    with pytest.warns(ExtrapolationWarning, match=f"{said} never fail"):
        found = fit.restricted_mean(time=[1e6, np.inf])["estimate"]
    above_plateau = np.exp(-total) * (special.expi(total) - np.log(total) - np.euler_gamma) / -slope
    assert_allclose(found, [1e6 * np.exp(-total) + above_plateau, np.inf], rtol=1e-10)


def test_a_posterior_whose_draws_may_level_off_has_no_mean():
    rng = np.random.default_rng(0)
    life = rng.exponential(size=200)
    data = {"time": np.minimum(life, 1), "status": life < 1}
    fit = bg.fit_parametric(
        "Surv(time, status) ~ 1", data, family="gompertz", sampler="metropolis", random_seed=1, progressbar=False
    )
    with pytest.warns(ExtrapolationWarning, match="never fail"):
        found = fit.restricted_mean(time=np.inf).iloc[0]
    assert found["estimate"] == found["upper"] == np.inf
    assert 0.5 < found["lower"] < 1.5
