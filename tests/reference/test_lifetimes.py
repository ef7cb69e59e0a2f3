"""Quantiles, restricted means, conditional survival, ratios and tests of terms against R's survival."""

import warnings

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import ndtri

import bayesgof as bg
from bayesgof.errors import ExtrapolationWarning
from tests.reference.cases import agree, each_case, load

LIMITS = ["estimate", "lower", "upper"]


def fitted(case):
    data = load(case["data"])
    subject = "id" if case["data"] == "heart" else None
    return bg.fit_cox(case["formula"], data, method="mle", subject=subject), data.iloc[case["rows"]]


@each_case("lifetimes")
def test_cox_quantiles_and_their_limits(case):
    fit, new = fitted(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        ours = fit.quantile(new, [0.1, 0.25, 0.5])
    theirs = np.vstack([curve["quantiles"] for curve in case["curves"]])
    assert_allclose(
        ours[LIMITS], np.where(theirs == "NA", "inf", theirs).astype(float) if theirs.dtype.kind == "U" else theirs
    )
    assert ours["reached"].tolist() == np.isfinite(ours["estimate"]).tolist()


@each_case("lifetimes")
def test_cox_restricted_means(case):
    fit, new = fitted(case)
    agree(fit.restricted_mean(new, case["time"])["estimate"], [curve["restricted_mean"] for curve in case["curves"]])


@each_case("lifetimes")
def test_cox_survival_from_a_later_time(case):
    fit, new = fitted(case)
    ours = fit.survival(new, case["time"], given=case["given"])
    agree(ours[LIMITS], [curve["given"] for curve in case["curves"]], 1e-5)


@each_case("lifetimes")
def test_covariance_ratios_and_whole_terms(case):
    fit, _ = fitted(case)
    assert_allclose(fit.covariance, np.atleast_2d(case["covariance"]), rtol=1e-5)
    assert fit.covariance.columns.equals(fit.coef.index)
    agree(fit.summary()[["hazard_ratio", "ratio_lower", "ratio_upper"]], case["ratios"])
    agree(fit.term_tests()["statistic"], case["wald"], 1e-5)


@each_case("parametric_lifetimes")
def test_parametric_quantiles_and_restricted_means(case):
    lung = load("lung")
    fit = bg.fit_parametric(case["formula"], lung, family=case["family"], method="mle")
    logs = np.log(fit.quantile(lung.iloc[[0, 6]], [0.1, 0.5])[LIMITS])
    agree(logs["estimate"], np.ravel(case["log_quantile"]))
    agree((logs["upper"] - logs["lower"]) / (2 * ndtri(0.975)), np.ravel(case["se"]))
    agree(fit.restricted_mean(lung.iloc[[0, 6]], 700)["estimate"], case["restricted_mean"])
