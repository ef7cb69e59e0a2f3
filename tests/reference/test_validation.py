"""`validate` against R's survival and riskRegression, and against the STRATOS guidance's example."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit, ndtri

import bayesgof as bg
from tests.reference.cases import agree, each_case, load


def validated(case):
    data = load(case["data"])
    if "cause" in case:
        fit = bg.fit_fine_gray(case["formula"], data[::2], cause=case["cause"], method="mle", censoring_groups=None)
    else:
        fit = bg.fit_cox(case["formula"], data[::2], method="mle")
    return bg.validate(fit, data[1::2], time=case["time"], censoring=case.get("censoring"), random_seed=1)


def standard_error(row, scale, slope):
    """From an interval that is symmetric on a scale, whose `slope` at the estimate is given."""
    return (scale(row["upper"]) - scale(row["lower"])) / (2 * ndtri(0.975)) / slope(row["estimate"])


def error_of_share(row):
    return standard_error(row, logit, lambda x: 1 / (x * (1 - x)))


@each_case("validation")
def test_estimates(case):
    result = validated(case)
    agree(result.risk, case["risk"], 1e-5)
    # riskRegression scales by the error of Kaplan-Meier's risk, even where censoring depends on covariates.
    measures = result.table.index.drop(["scaled_brier"] if "censoring" in case else [])
    for measure in measures.intersection(list(case)):
        # With a Cox model of censoring, riskRegression keeps those who fail at risk of it then, and has Efron's ties.
        tolerance = 1e-4 if "censoring" in case else 1e-5
        assert result.table.loc[measure, "estimate"] == pytest.approx(case[measure], abs=tolerance), measure


@each_case("validation")
def test_errors_of_the_auc_and_the_brier_score(case):
    """riskRegression's variances divide by n - 1, and treat tied times a little differently."""
    table = validated(case).table
    assert_allclose(error_of_share(table.loc["auc"]), case["auc_se"], rtol=0.02)
    assert_allclose(standard_error(table.loc["brier"], np.log, np.reciprocal), case["brier_se"], rtol=0.02)


@each_case("validation", having="harrell_c")
def test_errors_of_the_concordances_and_the_slope(case):
    table = validated(case).table
    assert_allclose(error_of_share(table.loc["harrell_c"]), case["harrell_se"], rtol=1e-4)
    assert_allclose(error_of_share(table.loc["uno_c"]), case["uno_se"], rtol=1e-4)
    assert_allclose(standard_error(table.loc["slope"], float, np.ones_like), case["slope_se"], rtol=1e-4)


def as_in_the_guidance(data, years, event, size, most_nodes):
    """Follow-up ends at 5 years. The spline in nodes is Harrell's, with knots at 0, 1 and 9."""
    nodes = np.minimum(data["nodes"], most_nodes)
    cube = [np.maximum(nodes - knot, 0) ** 3 for knot in (0, 1, 9)]
    columns = {
        "years": np.minimum(years, 5),
        "event": (event == 1) & (years <= 5),
        "size": size,
        "grade3": data["grade"] == 3,
        "nodes": nodes,
        "bend": (cube[0] - cube[1] * 9 / 8 + cube[2] / 8) / 81,
    }
    return pd.DataFrame(columns)


def test_the_example_of_mclernon_and_others():
    old, new = load("rotterdam"), load("gbsg")
    most_nodes = old["nodes"].quantile(0.99)
    died_first = (old["recur"] == 0) & (old["death"] == 1)
    days = old["rtime"].where(~died_first, old["dtime"])
    old = as_in_the_guidance(old, days / 365.25, old["recur"] | old["death"], old["size"], most_nodes)
    size = pd.cut(new["size"], [0, 20, 50, np.inf], labels=["<=20", "20-50", ">50"]).astype(str)
    new = as_in_the_guidance(new, new["rfstime"] / 365.25, new["status"], size, most_nodes)

    fit = bg.fit_cox("Surv(years, event) ~ size + nodes + bend + grade3", old, method="mle")
    found = bg.validate(fit, new, time=5, random_seed=1).table["estimate"]
    assert found[["harrell_c", "uno_c", "observed_expected", "slope"]].round(4).tolist() == [
        0.6524,
        0.6354,
        1.0174,
        1.0562,
    ]
    assert found[["auc", "brier", "scaled_brier"]].round(2).tolist() == [0.68, 0.22, 0.10]
    assert found["ici"] == pytest.approx(0.030, abs=0.005)
