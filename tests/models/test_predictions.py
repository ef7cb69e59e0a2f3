"""Survival, hazard and cumulative hazard predictions, and ArviZ's view of a fit."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.errors import DataError, ExtrapolationWarning, NotApplicableError, OptionError
from bayesgof.inference import bridge
from tests.models.support import METROPOLIS, cohort, draws_of, poisson_table

NEW = pd.DataFrame({"b": [1, 0]}, index=["treated", "control"])
FITTERS = {
    "cox mle": partial(bg.fit_cox, method="mle"),
    "cox": partial(bg.fit_cox, **METROPOLIS),
    "aalen ols": partial(bg.fit_aalen, method="ols"),
    "aalen": partial(bg.fit_aalen, cuts=3, draws=400, random_seed=1),
    "weibull mle": partial(bg.fit_parametric, family="weibull", method="mle"),
    "gompertz": partial(bg.fit_parametric, family="gompertz", **METROPOLIS),
}


@pytest.mark.parametrize("name", FITTERS)
def test_every_model_predicts_constant_hazards(name):
    b = np.arange(800) % 2
    life = np.random.default_rng(0).exponential(1 / (0.2 - 0.1 * b))
    fit = FITTERS[name]("Surv(time, event) ~ b", {"time": np.minimum(life, 10), "event": life < 10, "b": b})
    rate, times = np.repeat([0.1, 0.2], 2), np.tile([6.0, 2.0], 2)
    for kind, truth in (("hazard", rate), ("cumulative_hazard", rate * times), ("survival", np.exp(-rate * times))):
        wide, narrow = (getattr(fit, kind)(NEW, [6, 2], prob=prob) for prob in (0.999, 0.5))
        assert (wide["row"].tolist(), wide["time"].tolist()) == (["treated"] * 2 + ["control"] * 2, times.tolist())
        assert ((wide["lower"] < truth) & (truth < wide["upper"])).all()
        assert (
            np.diff([wide["lower"], narrow["lower"], narrow["estimate"], narrow["upper"], wide["upper"]], axis=0) > 0
        ).all()
    assert (fit.survival(NEW, 0)[["estimate", "lower", "upper"]] == 1).all(axis=None)


def test_a_conjugate_prediction():
    data = cohort()
    fit = bg.fit_cox("Surv(time, event) ~ 1", data, cuts=1, baseline_prior=bg.Gamma(2, 15), random_seed=1)
    shape, rate = 2 + data["event"].sum(), 15 + data["time"].sum()
    limits = np.exp(-9 * stats.gamma(shape, scale=1 / rate).ppf([0.95, 0.05]))
    answer = fit.survival(times=9, prob=0.9)[["estimate", "lower", "upper"]]
    assert_allclose(answer, [[(rate / (rate + 9)) ** shape, *limits]], atol=0.005)


def test_breslows_estimate_with_strata_and_an_offset():
    data = cohort()
    fit = bg.fit_cox("Surv(entry, time, event) ~ x + strata(g) + offset(o)", data, method="mle")
    own = data[data["g"] == 1]
    risk, times = np.exp(fit.coef["x"] * own["x"] + own["o"]), own.query("event == 1 and time <= 9")["time"]
    baseline = sum(1 / risk[(own["entry"] < time) & (time <= own["time"])].sum() for time in times)
    answer = fit.cumulative_hazard({"x": 2, "g": 1, "o": 0.5}, 9)["estimate"]
    assert_allclose(answer, baseline * np.exp(2 * fit.coef["x"] + 0.5))


@pytest.mark.parametrize("options", [{"method": "mle"}, METROPOLIS], ids=["mle", "mcmc"])
def test_cumulative_incidence_without_censoring_is_the_share_failed(options):
    data = cohort(400).query("event == 1")
    fit = bg.fit_fine_gray("Surv(time, status) ~ 1", data, cause=2, censored=None, **options)
    shares = [((data["status"] == 2) & (data["time"] <= time)).mean() for time in (5, 12)]
    assert_allclose(fit.cumulative_incidence(times=[5, 12])["estimate"], shares, atol=0.01)


def test_times_and_refusals():
    fit = bg.fit_cox("Surv(time, event) ~ b", cohort(), method="mle")
    for times in (pd.Timedelta(hours=36), [pd.Timedelta(hours=36)], pd.to_timedelta([36], unit="h")):
        assert fit.survival(NEW, times).equals(fit.survival(NEW, 1.5))
    for times in (-1, [], [np.nan], "soon", [[1, 2]], np.datetime64("2020-01-01")):
        with pytest.raises(OptionError, match="times"):
            fit.survival(NEW, times)
    for one in (NEW.iloc[0], {"b": 1}):
        assert fit.survival(one, 2)["estimate"][0] == pytest.approx(fit.survival(NEW, 2)["estimate"][0])
    with pytest.warns(ExtrapolationWarning, match="follow-up ends"):
        fit.survival(NEW, 1000)
    with pytest.raises(DataError, match="give newdata with the columns b"):
        fit.survival()
    for ask in (
        lambda: fit.cumulative_incidence(NEW),
        fit.cumulative_coefficients,
        lambda: fit.idata,
        lambda: fit.pymc_model,
    ):
        with pytest.raises(NotApplicableError):
            ask()


def test_a_bayesian_fit_has_no_aic():
    with pytest.raises(NotApplicableError, match="use compare"):
        _ = FITTERS["cox"]("Surv(time, event) ~ b", cohort()).aic


@pytest.mark.parametrize("name", ["cox", "aalen", "gompertz"])
def test_arviz_reads_a_fit(name):
    import matplotlib.pyplot as plt

    az, fit = bridge.arviz(), FITTERS[name]("Surv(time, event) ~ x + b", cohort())
    assert fit.idata["posterior"]["term"].values.tolist() == fit.coef.index.tolist()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        summary, loo = az.summary(fit.idata, var_names=["beta"], round_to="none"), az.loo(fit.idata, pointwise=True)
    assert_allclose(
        summary[["mean", "sd", "ess_bulk"]], fit.summary().loc[fit.coef.index, ["coef", "se", "ess_bulk"]], rtol=1e-3
    )
    assert loo.pareto_k.shape == (80,)
    az.plot_trace(fit.idata, var_names=["beta"])
    drawn = [line.get_ydata() for ax in plt.gcf().axes for line in ax.lines]
    plt.close("all")
    assert any(np.array_equal(line, draws_of(fit, "beta")[0, :, 0]) for line in drawn)


def test_log_likelihoods_are_by_subject():
    data = cohort().assign(id=lambda frame: [f"s{i}" for i in frame.index])
    middle = (data["entry"] + data["time"]) / 2
    halves = pd.concat([data.assign(time=middle, event=0), data.assign(entry=middle)])
    fit = bg.fit_cox("Surv(entry, time, event) ~ x", halves, subject="id", cuts=[3, 8], **METROPOLIS)
    exposure, events = poisson_table(data, [3, 8])
    risk = np.exp(draws_of(fit, "beta")[2, 17] * (data["x"] - data["x"].mean()).to_numpy())
    hazard = risk[:, None] * draws_of(fit, "baseline_hazard")[2, 17]
    expected, values = (events * np.log(hazard) - exposure * hazard).sum(axis=1), fit.idata["log_likelihood"]["events"]
    assert_allclose(values.sel(chain=2, draw=17, subject=values["subject"][[9, 4]]), expected[[9, 4]])
    assert_allclose(values.values[2, 17], expected)
