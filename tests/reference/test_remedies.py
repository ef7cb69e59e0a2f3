"""Periods, clusters and frailties against R's survival and cmprsk."""

import numpy as np
from scipy.special import ndtri

import bayesgof as bg
from tests.reference.cases import agree, each_case, errors_as_in_r, load


def data_of(case):
    data = load(case["data"])
    place = np.arange(len(data))
    return data.assign(family=place // 2) if case["data"] == "single" else data.assign(count=1 + place % 3)


@each_case("periods")
def test_a_coefficient_for_each_period(case):
    data = data_of(case)
    fit = bg.fit_cox(case["formula"], data, method="mle", **case["options"])
    agree(fit.coef, case["coef"])
    agree(errors_as_in_r(fit.summary()), case["se"])
    agree(fit.log_likelihood, case["log_likelihood"])
    martingale = bg.residuals(fit)
    assert martingale.index.equals(data.index)
    agree(martingale, case["martingale"])


@each_case("periods", having="times")
def test_predictions_run_across_the_periods(case):
    data = data_of(case)
    fit = bg.fit_cox(case["formula"], data, method="mle", **case["options"])
    curve = fit.cumulative_hazard(data[:1], case["times"])
    agree(curve["estimate"], case["cumulative_hazard"])
    if "cumulative_se" in case:
        agree(curve["estimate"] * np.log(curve["upper"] / curve["estimate"]) / ndtri(0.975), case["cumulative_se"])


@each_case("periods_fine_gray")
def test_periods_in_fine_and_grays_model(case):
    data = data_of(case)
    fit = bg.fit_fine_gray(case["formula"], data, cause=1, method="mle")
    agree(fit.coef, case["coef"])
    agree(fit.se, case["se"])
    agree(fit.log_likelihood, case["log_likelihood"])
    agree(fit.cumulative_incidence(data[:1], case["times"])["estimate"], case["incidence"])


@each_case("clusters")
def test_sandwich_errors(case):
    options = case["options"]
    fitter = bg.fit_parametric if "family" in options else bg.fit_cox
    fit = fitter(case["formula"], data_of(case), method="mle", **options)
    agree(fit.coef, case["coef"])
    agree(fit.summary()["sandwich_se"], case["se"])


@each_case("frailties")
def test_a_frailty_posterior_holds_rs_estimates_in_its_central_80_percent(case):
    fit = bg.fit_cox(case["formula"], data_of(case), random_seed=1)
    summary = fit.summary(prob=0.8)
    assert summary.index.tolist() == [*fit.coef.index, "sd(id)"]
    estimates = [*case["coef"], np.sqrt(case["variance"])]
    assert (summary["lower"] < estimates).all()
    assert (estimates < summary["upper"]).all()
