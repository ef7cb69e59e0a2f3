"""Nothing is predicted from a baseline of which the data say nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import DataError, ExtrapolationWarning, NotApplicableError, OptionError
from bayesgof.report.repairing.conclusions import Conclusions
from bayesgof.report.stakes import Stakes
from tests.models.kinds import each_kind, fit_of
from tests.reference.cases import load

LIMITS = ["estimate", "lower", "upper"]
NEW = {"x": 4.0, "b": 1, "g": 0}


def missing(match="follow-up"):
    return pytest.warns(ExtrapolationWarning, match=f"{match}.*missing")


@each_kind("weibull", "lognormal posterior", "outside", "cox grouped")
def test_past_follow_up_every_curve_is_missing(kind):
    fit = fit_of(kind)
    calls = [fit.survival, fit.hazard, fit.cumulative_hazard, fit.restricted_mean]
    if "fine gray" in kind:
        calls.append(fit.cumulative_incidence)
    else:
        calls.append(lambda new, times: fit.survival(new, times, given=2))
    for call in calls:
        with missing(""):
            found = call(NEW, [8, 1000])[LIMITS]
        assert_allclose(found[:1], call(NEW, 8)[LIMITS], rtol=1e-6)
        assert found[1:].isna().all(axis=None)
    with missing(""):
        averaged = fit.standardised("b", [8, 1000])
    assert averaged[LIMITS].isna().eq(averaged["time"] == 1000, axis=0).all(axis=None)
    with pytest.raises(NotApplicableError, match="no mean time"):
        fit.restricted_mean(NEW, np.inf)


def test_the_last_day_is_known_and_the_next_is_not():
    fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", load("lung"), method="mle")
    with missing("follow-up ends at 1022"):
        found = fit.survival({"age": 60, "sex": 2}, [883, 1022, 1023])["estimate"]
    assert_allclose(found, [found[0], found[0], np.nan])
    with pytest.raises(OptionError, match="ends at 1022, before given=1100"):
        fit.survival({"age": 60, "sex": 2}, 1200, given=1100)


def test_each_stratum_has_its_own_end():
    fit = bg.fit_cox("Surv(time, status) ~ trt + strata(celltype)", load("veteran"), method="mle")
    with missing("celltype=adeno ends at 186"):
        found = fit.survival({"trt": 1, "celltype": ["squamous", "adeno"]}, 400)
    assert found["estimate"].isna().tolist() == [False, True]
    with missing("celltype=adeno ends at 186"):
        averaged = fit.standardised("celltype", 400, reference="squamous").dropna(subset="estimate")
    assert averaged["level"].tolist() == ["large", "squamous"] * 2 + ["large"] * 3
    assert fit.standardised("trt")["time"].max() <= 186


def test_only_a_ratio_that_changes_ends_with_follow_up():
    fit = fit_of("cox periods")
    with missing():
        assert fit.hazard_ratio({"b": 1}, {"b": 0}, [8, 1000])["estimate"].isna().tolist() == [False, True]
    with missing(""):
        assert fit_of("aalen").cumulative_coefficients([8, 1000])["se"].isna().tolist() == [False, True] * 3


def test_a_curve_that_has_reached_zero_stays_there():
    data = {"time": [1] * 10 + [2] * 10, "event": True}
    fit = bg.fit_cox("Surv(time, event) ~ 1", data, ties="grouped", method="mle")
    assert_allclose(fit.survival(times=[1, 2, 50])["estimate"], [0.5, 0, 0])
    assert_allclose(fit.restricted_mean(time=[2, 50, np.inf])["estimate"], 1.5)


def test_before_the_first_entry_a_free_hazard_is_missing():
    fit = bg.fit_cox("Surv(age, age + time / 365.25, status == 2) ~ 1", load("lung"), method="mle")
    with missing("starts at 39"):
        assert fit.hazard(times=[20, 60])["estimate"].isna().tolist() == [True, False]


def test_a_siler_curve_is_refused_until_it_starts_where_the_data_do():
    rng = np.random.default_rng(0)
    life = np.minimum.reduce([rng.exponential(3, 3000), 2 * rng.weibull(6, 3000)])
    life = np.where(rng.random(3000) < 0.4, np.minimum(life, rng.exponential(0.1, 3000)), life)
    data = pd.DataFrame({"entry": 0.05, "time": life, "event": True}).query("time > entry")
    fit = bg.fit_parametric("Surv(entry, time, event) ~ 1", data, family="siler", method="mle")
    for ask in (fit.survival, fit.cumulative_hazard, fit.quantile, lambda: fit.restricted_mean(time=1)):
        with pytest.raises(NotApplicableError, match=r"is a guess.*given=0\.05$"):
            ask()
    assert fit.survival(times=1, given=0.05)["estimate"].item() == pytest.approx((data["time"] > 1).mean(), abs=0.02)


def test_a_hazard_is_never_a_number_cut_short_of_overflow():
    lung = load("lung")
    gompertz = bg.fit_parametric("Surv(time, status == 2) ~ 1", lung, family="gompertz", method="mle")
    for ask in (gompertz.hazard, gompertz.cumulative_hazard):
        with pytest.raises(DataError, match=r"at time 1e\+07.*too large"):
            ask(times=[100, 1e7])
    falling = bg.fit_parametric("Surv(time ^ 2, status == 2) ~ 1", lung, family="weibull", method="mle")
    assert falling.hazard(times=0)["estimate"].item() == np.inf


def test_a_repair_compares_only_the_risks_that_are_known():
    veteran = load("veteran")
    before = bg.fit_cox("Surv(time, status) ~ karno + celltype", veteran, method="mle")
    found = Conclusions.of(before, before.refit("Surv(time, status) ~ karno + strata(celltype)"), [], Stakes(time=300))
    assert found.risks.index.equals(veteran.query("celltype != 'adeno'").index)
    assert "not compared in 20% of rows" in found.sentences[-1]

    counts = bg.fit_cox("Surv(tstart, tstop, status) ~ treat", load("cgd"), subject="id", method="mle")
    assert "compare each fit's mean_count" in Conclusions.of(counts, counts, [], Stakes()).sentences[-1]
