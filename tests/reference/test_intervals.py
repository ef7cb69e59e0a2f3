"""Events in intervals, against survreg, flexsurv, glm and survfit. `intervals.R` writes their values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.core.turnbull import Turnbull
from bayesgof.data.table import build_table

HERE = Path(__file__).parent
CASES = json.loads((HERE / "intervals.json").read_text())
INTERVALS = 'Surv(lower, upper, type="interval2")'


def load(name):
    return bg.datasets.load_bcdeter() if name == "bcdeter" else pd.read_csv(HERE / f"{name}.csv")


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "formula" in case])
def test_a_family(name):
    case = CASES[name]
    data = load(case["data"])
    fit = bg.fit_parametric(case["formula"], data, method="mle", **case["options"])

    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-6)
    if "estimates" in case:
        assert_allclose(
            fit.summary()[["coef", "se"]].T, np.reshape([case["estimates"], case["errors"]], (2, -1)), rtol=0, atol=1e-6
        )
    else:
        assert_allclose(fit.survival(data.iloc[:1], case["times"])["estimate"], case["survival"], rtol=0, atol=1e-6)


def test_with_common_visits_the_cox_model_is_a_binomial_regression():
    fit = bg.fit_cox(f"{INTERVALS} ~ x + arm", load("visits"), method="mle")
    baseline = fit.cumulative_hazard(pd.DataFrame({"x": [0], "arm": [0]}), [4, 8, 12, 16])["estimate"]

    assert_allclose(fit.coef, CASES["cox"]["coefficients"], atol=1e-6)
    assert_allclose(baseline, np.cumsum(CASES["cox"]["jumps"]), atol=1e-6)
    assert fit.log_likelihood == pytest.approx(CASES["cox"]["maximum"], abs=1e-6)


def test_turnbulls_estimate_is_where_survfit_was_heading():
    """R stops its EM early: its curve still falls by 1e-4 where the maximum is level."""
    estimate = Turnbull.of(build_table(f"{INTERVALS} ~ 1", load("turbine"), counts="n").rows)
    inspections = np.array(CASES["turnbull"]["at"])[::2].astype(float)
    assert_allclose(estimate.survival_at(inspections), CASES["turnbull"]["curve"][::2], atol=3e-3)


def test_inspections_given_as_times_are_the_ends_of_their_intervals():
    """Taken for exact, the cracks have a B10 life of 648."""
    cracks = load("cracks")
    as_times = cracks.assign(time=cracks["upper"].fillna(cracks["lower"]), cracked=cracks["upper"].notna())
    fit = bg.fit_parametric("Surv(time, cracked) ~ 1", as_times, family="weibull", method="mle", counts="n")
    twin = bg.fit_parametric(f"{INTERVALS} ~ 1", cracks, family="weibull", method="mle", counts="n")

    lives = [one.quantile(as_times[:1], 0.1)["estimate"].item() for one in (fit, twin, fit.refit(ties="exact"))]
    assert_allclose(lives, [479, 479, 648], atol=0.6)
    assert fit.log_likelihood == pytest.approx(twin.log_likelihood)
    assert "interval" in str(fit)
