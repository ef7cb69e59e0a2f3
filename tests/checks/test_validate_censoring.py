"""`validate` where censoring depends on the covariates: against the same subjects, all followed to the horizon."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import bayesgof as bg
from bayesgof.errors import NotApplicableError
from tests.studies.validation import HORIZON, Cohort

QUIET = {"time": HORIZON, "random_seed": 1, "progressbar": False}
MEASURES = ["uno_c", "auc", "observed_expected", "slope", "brier", "scaled_brier"]


def drawn(cohort, seed=1):
    """Lifetimes are drawn before censoring, so with one seed the cohorts differ in that alone."""
    return cohort.draw(np.random.default_rng(seed))


def errors(result, truth):
    """In half-widths of the intervals."""
    table = result.table.loc[MEASURES]
    return ((table["estimate"] - truth.table["estimate"]) / (table["upper"] - table["lower"]) * 2).abs().dropna()


@pytest.mark.parametrize(
    "dependence",
    [
        {"on_z": 0.9},
        {"on_z": -0.7},
        {"on_z": 0.9, "competing": True},
        {"on_z": 0.9, "visits": 0.2},
        {"on_z": 0.9, "n_clusters": 1500},
        {"on_arm": 1.5},
        {"drift": 0.7},
    ],
    ids=str,
)
def test_dependent_censoring_is_found_and_undone(dependence):
    cohort = Cohort(n=6000, strength=1.0, **dependence)
    fit = cohort.fit(drawn(replace(cohort, dropout=0.0, drift=0.0), seed=0))
    truth = bg.validate(fit, drawn(replace(cohort, dropout=0.0, drift=0.0)), **QUIET)
    result = bg.validate(fit, drawn(cohort), **QUIET)
    assert result.censoring_pvalue < 0.001
    assert "Censoring depends on the predicted risk" in " ".join(result.notes)
    assert (
        errors(result, truth).max() < 1 < errors(bg.validate(fit, drawn(cohort), censoring=None, **QUIET), truth).max()
    )


@pytest.mark.filterwarnings("ignore:censoring depends on z")
@pytest.mark.parametrize("competing", [False, True])
def test_a_true_model_is_not_blamed_on_its_own_rows(competing):
    cohort = Cohort(n=4000, strength=1.0, on_z=0.9, competing=competing)
    fit = cohort.fit(drawn(cohort))
    truth = bg.validate(fit, drawn(replace(cohort, dropout=0.0)), **QUIET)
    assert errors(bg.validate(fit, **QUIET), truth).max() < 1
    assert "too many events" in bg.validate(fit, censoring=None, **QUIET).verdict.lower()


def test_independent_censoring_keeps_kaplan_and_meiers_weights():
    fit = Cohort().fit(drawn(Cohort(), seed=0))
    result = bg.validate(fit, drawn(Cohort()), **QUIET)
    assert "No evidence that censoring depends" in " ".join(result.notes)
    assert_allclose(result.table, bg.validate(fit, drawn(Cohort()), censoring=None, **QUIET).table)


def test_the_test_of_one_binary_term_is_the_log_rank_test():
    """The risk and the term are then the same test, and the risk has seven tenths of the level."""
    data = drawn(Cohort(on_arm=0.4))
    score = variance = 0.0
    for row in data.query("status == 0 and time < @HORIZON").itertuples():
        share = data["arm"][data["time"] >= row.time].mean()
        score += row.arm - share
        variance += share * (1 - share)
    result = bg.validate(bg.fit_cox("Surv(time, status) ~ arm", data, method="mle"), **QUIET)
    assert result.censoring_pvalue == pytest.approx(chi2.sf(score**2 / variance, 1) / 0.7)


def test_censoring_by_stratum_is_found():
    cohort = Cohort(n=3000, on_arm=1.5)
    fit = bg.fit_cox("Surv(time, status) ~ z + strata(arm)", drawn(cohort, seed=0), method="mle")
    result = bg.validate(fit, drawn(cohort), **QUIET)
    assert "the strata" in " ".join(result.notes)
    assert errors(result, bg.validate(fit, drawn(replace(cohort, dropout=0.0)), **QUIET)).max() < 1


def test_an_arm_that_nobody_follows_is_refused_and_the_advice_works():
    cohort = Cohort(n=1000, on_arm=3.0)
    fit = cohort.fit(drawn(cohort.everybody(20_000), seed=0))
    new = drawn(cohort)
    with pytest.raises(NotApplicableError, match="depends on.*arm.*nobody like.*earlier time, or keep only"):
        bg.validate(fit, new, **QUIET)
    earlier = bg.validate(fit, new, **QUIET | {"time": 0.15})
    followed = bg.validate(fit, new.query("arm == 0"), **QUIET)
    for result in (earlier, followed):
        assert result.table.loc["observed_expected", "lower"] < 1 < result.table.loc["observed_expected", "upper"]
