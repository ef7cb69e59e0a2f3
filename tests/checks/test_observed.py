"""`observed_curves`: which estimate it takes, and its errors against a slow jackknife."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.checks.observed import estimates
from bayesgof.errors import BayesgofError, ExtrapolationWarning
from tests.reference.cases import load
from tests.studies.histories import READING, histories

STATES = "Surv(start, stop, state) ~ 1"


def test_errors_are_the_slopes_in_each_subjects_weight():
    """With returns, tied times, late entry and several first states."""
    data = histories(np.random.default_rng(1), 30, 6)
    data = data.assign(first=data.groupby("id")["state"].shift(fill_value="well"), w=0.5 + data["id"] % 3)
    data = data.assign(start=np.ceil(8 * data["start"]), stop=np.ceil(8 * data["stop"]))
    data = data[
        ~data["id"].isin(data["id"][data["start"] == data["stop"]]) & ((data["start"] > 0) | (data["id"] % 4 > 0))
    ]

    def curves(weights):
        found = bg.observed_curves(
            STATES, data, subject="id", initial="first", weights=weights, times=[6, 14], until=12
        )
        return np.append(found.table["estimate"], found.summary["restricted_mean"]), np.append(
            found.table["se"], found.summary["mean_se"]
        )

    estimate, se = curves(data["w"])
    slopes = [
        (curves(data["w"] * (1 + 1e-6 * (data["id"] == one)))[0] - estimate) / 1e-6 for one in data["id"].unique()
    ]
    assert_allclose(se, np.linalg.norm(slopes, axis=0), atol=1e-6)


def test_on_large_data_errors_between_the_exact_ones_are_close(monkeypatch):
    data = histories(np.random.default_rng(1), 1000)
    exact = bg.observed_curves(STATES, data, **READING).table
    monkeypatch.setattr(estimates, "_JACKKNIFE_CELLS", 1)
    assert_allclose(bg.observed_curves(STATES, data, **READING).table["se"], exact["se"], atol=6e-4)


def test_mean_counts_and_turnbulls_curve_are_those_that_the_other_calls_give():
    formula, cgd = "Surv(tstart, tstop, status) ~ 1", load("cgd")
    counts = bg.observed_curves(formula, cgd, subject="id")
    columns = ["time", "estimate", "se", "lower", "upper"]
    assert_allclose(counts.table[columns][:-1], bg.nelson_aalen(formula, cgd, subject="id").table[columns])

    formula, women = "Surv(lower, upper, type='interval2') ~ 1", bg.datasets.load_bcdeter()
    turnbull = bg.observed_curves(formula, women, random_seed=1)
    drawn = bg.plot_survival(bg.fit_parametric(formula, women, family="weibull", method="mle"))[0].lines[1].get_xydata()
    assert_allclose(np.interp(turnbull.table["time"], *drawn.T), turnbull.table["estimate"], atol=0.03)
    assert (counts.estimator, turnbull.estimator) == ("Nelson-Aalen", "Turnbull")


def test_narrow_intervals_get_about_greenwoods_errors():
    lung = bg.datasets.load_lung()
    lung = lung.assign(lower=lung["time"] - 0.5 * (lung["status"] == 2), upper=lung["time"].where(lung["status"] == 2))
    exact = bg.observed_curves("Surv(time, status == 2)", lung, times=[200, 400])
    narrow = bg.observed_curves("Surv(lower, upper, type='interval2')", lung, times=[200, 400], random_seed=1)
    assert_allclose(narrow.table["estimate"], exact.table["estimate"], atol=1e-5)
    assert_allclose(narrow.table["se"], exact.table["se"], rtol=0.15)
    assert narrow.summary["restricted_mean"].item() == pytest.approx(exact.summary["restricted_mean"].item(), abs=0.5)


def test_a_small_curve_on_paper():
    data = pd.DataFrame({"time": [1, 2, 3, 4], "event": [1, 1, 0, 1]})
    with pytest.warns(ExtrapolationWarning, match="followed from 0 to 4"):
        curves = bg.observed_curves("Surv(time, event)", data, times=[0, 2, 5])
    assert_allclose(curves.table[["estimate", "se", "at_risk"]], [[1, 0, 4], [0.5, 0.25, 3], [np.nan, np.nan, 0]])
    assert curves.summary[["median", "restricted_mean"]].to_numpy().tolist() == [[3.0, 1 + 0.75 + 2 * 0.5]]
    assert bg.observed_curves("Surv(time, event)", data).table["upper"].isna().tolist() == [False] * 3 + [True]
    assert [text.get_text() for text in curves.plot()[0].texts][:2] == ["At risk", "4"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, status) ~ sex", {}, "never 0.*censored="),
        ("Surv(time, status == 2) ~ strata(sex)", {}, "only the variables"),
        ("Surv(time, status == 2) ~ time", {}, "part of the outcome"),
        ("Surv(time, status == 2) ~ sex", {"until": 2000}, "follow-up ends at 965"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(BayesgofError, match=message):
        bg.observed_curves(formula, bg.datasets.load_lung(), **options)
