"""The table for a paper, the labels of hazard ratios, and comparisons of restricted means."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import bayesgof as bg
from tests.reference.cases import load
from tests.studies.designs import observed

cox = partial(bg.fit_cox, method="mle")
LIMITS = ["estimate", "lower", "upper"]
OF_SUMMARY = ["coef", "lower", "upper"]
VETERAN = load("veteran").assign(age=34 + np.arange(137) * 11 % 48, dose=1.1 ** (np.arange(137) * 7 % 30))
DEATH = "Surv(time, status) ~ "


@pytest.mark.parametrize("method", ["mle", "mcmc"])
@pytest.mark.parametrize("family", [None, "lognormal", "gompertz"])
def test_plain_terms_have_the_ratios_of_the_summary(family, method):
    fitter = partial(bg.fit_parametric, family=family) if family else bg.fit_cox
    fit = fitter(DEATH + "celltype + karno + log(dose)", VETERAN, method=method, random_seed=1)
    table = fit.ratio_table(prob=0.9)
    assert table["level"].tolist() == ["adeno", "large", "smallcell", "squamous", "per 10", "per doubling"]
    assert set(table["measure"]) == {"time_ratio" if family == "lognormal" else "hazard_ratio"}
    logs = fit.summary(0.9).drop("Intercept", errors="ignore")[:5][OF_SUMMARY]
    assert_allclose(table[LIMITS][1:], np.exp(logs * np.c_[[1, 1, 1, 10, np.log(2)]]), rtol=1e-4)
    counts = VETERAN.groupby("celltype")["status"].agg(["size", "sum"])
    assert table[["rows", "events"]][:5].to_numpy().tolist() == [*counts.to_numpy().tolist(), [137, 128]]
    assert table.loc[0, "estimate"] == 1 and table.loc[0, ["lower", "upper"]].isna().all()


def test_the_reference_is_the_models_own_and_a_threshold_makes_levels():
    table = cox(DEATH + "relevel(celltype, 'squamous') + I(age > 60) + trt", VETERAN).ratio_table()
    assert table["reference"].tolist() == ["squamous"] * 4 + ["34 to 60"] * 2 + ["1"] * 2
    assert table.query("term == 'age'")["rows"].tolist() == [(VETERAN["age"] <= 60).sum(), (VETERAN["age"] > 60).sum()]


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_a_smooth_and_a_changing_effect_are_ratios_at_a_few_values(method):
    fit = bg.fit_cox(DEATH + "s(age) + tv(karno)", VETERAN, method=method, random_seed=1)
    table = fit.ratio_table()
    curve = table.query("term == 'age'")
    middle, *ages = np.quantile(VETERAN["age"], [0.5, 0.1, 0.25, 0.75, 0.9], method="inverted_cdf")
    assert curve["level"].tolist() == list(map(str, ages)) and set(curve["reference"]) == {str(middle)}
    assert_allclose(curve[LIMITS], fit.hazard_ratio({"age": ages}, {"age": middle})[LIMITS], rtol=1e-4)

    changing = table.query("term == 'karno'")
    times = None if method == "mle" else changing["time"].str.removeprefix("at ").astype(float)
    assert len(changing) == 3
    assert_allclose(changing[LIMITS], fit.hazard_ratio({"karno": 70}, {"karno": 60}, times)[LIMITS], rtol=1e-4)


def test_periods_and_subgroups_count_their_own_rows_and_events():
    table = cox(DEATH + "tv(trt, cuts=c(90))", VETERAN).ratio_table()
    late = VETERAN.query("time > 90").groupby("trt")["status"].agg(["size", "sum"])
    assert table.query("time == 'after 90'")[["rows", "events"]].to_numpy().tolist() == late.to_numpy().tolist()
    assert table["events"].sum() == 128

    fit = cox(DEATH + "trt * C(prior)", VETERAN)
    rows = fit.ratio_table().query("term == 'trt' and level == '2'")
    assert rows["where"].tolist() == ["prior = 0", "prior = 10"]
    assert rows["rows"].tolist() == VETERAN.query("trt == 2").groupby("prior").size().tolist()
    assert_allclose(rows["estimate"], np.exp(np.cumsum(fit.coef.filter(like="trt"))))


def test_a_column_on_the_shape_has_hazard_ratios_and_strata_have_none():
    fit = bg.fit_parametric(DEATH + "trt + karno", VETERAN, family="weibull", shape="~ trt", method="mle")
    table = fit.ratio_table().query("level != reference")
    assert table["measure"].tolist() == ["hazard_ratio"] * 3 + ["time_ratio"]
    times = table["time"][:3].str.removeprefix("at ").astype(float)
    assert_allclose(
        table[LIMITS][:3], fit.hazard_ratio({"trt": 2, "karno": 60}, {"trt": 1, "karno": 60}, times)[LIMITS], rtol=1e-4
    )
    assert set(cox(DEATH + "trt + strata(celltype)", VETERAN).ratio_table()["term"]) == {"trt"}
    assert cox(DEATH + "1", VETERAN).ratio_table().empty


def test_hazard_ratios_are_labelled():
    fit = cox(DEATH + "tv(karno, cuts=c(90)) + trt * celltype", VETERAN)
    new = pd.DataFrame({"karno": [80.5, 60], "trt": [1, 2], "celltype": "large", "unused": 7})
    table = fit.hazard_ratio(new, {"karno": 60, "trt": 1, "celltype": "large"})
    expected = ["karno = 80.5 vs 60, at trt = 1, celltype = large", "trt = 2 vs 1, at karno = 60, celltype = large"]
    assert table["contrast"].tolist() == np.repeat(expected, 2).tolist()


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_restricted_means_are_compared_as_on_paper(rng, method):
    """Two exponential arms: the mean is (1 - exp(-rate time)) / rate, and a log rate has the variance 1 / events."""
    arm = np.arange(600) % 2
    data = observed(rng.exponential(np.exp(0.25 * arm)), 2.0, arm=arm)
    fit = bg.fit_parametric("Surv(t, e) ~ arm", data, family="exponential", method=method, random_seed=1)
    events, exposure = data.groupby("arm")[["e", "t"]].sum().to_numpy(float).T
    rate = events / exposure
    mean = -np.expm1(-1.5 * rate) / rate
    error = np.abs(1.5 * np.exp(-1.5 * rate) - mean) / np.sqrt(events)
    log_ratio, log_error = np.log(mean[1] / mean[0]), np.hypot(*error / mean)

    table = fit.standardised("arm", 1.5).set_index("measure")
    tolerance = 1e-4 if method == "mle" else 0.01
    expected = np.exp(log_ratio + np.array([0, -1, 1]) * norm.ppf(0.975) * log_error)
    assert_allclose(table.loc["restricted_mean_ratio", LIMITS].astype(float), expected, rtol=tolerance)
    scores = -norm.ppf(table.loc[["restricted_mean_difference", "restricted_mean_ratio"], "pvalue"] / 2)
    assert_allclose(scores, np.abs([np.diff(mean)[0] / np.hypot(*error), log_ratio / log_error]), rtol=6 * tolerance)
    assert table.loc[["survival", "restricted_mean"], "pvalue"].isna().all()


def test_with_few_clusters_a_pvalue_agrees_with_its_interval():
    fit = cox(DEATH + "trt + karno + cluster(g)", VETERAN.assign(g=np.arange(137) % 7))
    pvalues = fit.standardised("trt", 200).set_index("measure")["pvalue"].dropna()
    for measure, pvalue in pvalues.items():
        limits = fit.standardised("trt", 200, prob=1 - pvalue).set_index("measure").loc[measure, ["lower", "upper"]]
        assert (limits - ("ratio" in measure)).abs().min() < 0.02 * np.ptp(limits)
