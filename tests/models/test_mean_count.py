"""Recurrent events in calendar time have a mean count, and no chance of survival."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import NotApplicableError, unwarned
from tests.reference.cases import load

FORMULA = "Surv(start, stop, event) ~ arm"
ARMS = {"arm": [0, 1]}
FITTERS = {
    "cox": partial(bg.fit_cox, method="mle"),
    "aalen": partial(bg.fit_aalen, method="ols"),
    "exponential": partial(bg.fit_parametric, family="exponential", method="mle"),
}


@cache
def recurrences(n=200):
    """Poisson events until time 2, at rates whose logs differ between subjects with a standard deviation of one."""
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(n):
        count = rng.poisson(2 * np.exp(rng.normal() - 0.5 * (subject % 2)))
        times = np.r_[0, np.sort(rng.uniform(0, 2, count)), 2]
        rows += [(subject, subject % 2, times[j], times[j + 1], j < count, j) for j in range(count + 1)]
    return pd.DataFrame(rows, columns=["id", "arm", "start", "stop", "event", "earlier"])


def counts_by_arm():
    return recurrences().groupby(["arm", "id"])["event"].sum().groupby("arm")


@pytest.mark.parametrize("name", FITTERS)
def test_with_full_follow_up_the_mean_count_and_its_error_are_those_of_the_subjects_counts(name, plain_sandwich):
    """A Poisson error would be under half of this."""
    found = FITTERS[name](FORMULA, recurrences(), subject="id").mean_count(ARMS, 2)
    assert_allclose(found["estimate"], counts_by_arm().mean())
    assert_allclose((found["upper"] - found["lower"]) / (2 * 1.96), counts_by_arm().sem(), rtol=0.03)


@pytest.mark.parametrize("name", FITTERS)
def test_what_needs_a_chance_of_lasting_is_refused(name):
    fit = FITTERS[name](FORMULA, recurrences(), subject="id")
    for ask in (
        lambda: fit.survival(ARMS, 1),
        lambda: fit.survival(ARMS, 1, given=0.5),
        lambda: fit.quantile(ARMS),
        lambda: fit.restricted_mean(ARMS, 1),
        lambda: fit.standardised("arm", 1),
        lambda: bg.plot_survival(fit, "arm", standardised=True),
        lambda: bg.plot_survival(fit, "arm", given=0.5),
    ):
        with pytest.raises(NotApplicableError, match=r"use fit\.mean_count.*first event"):
            ask()


def test_the_advised_fit_to_first_events_gives_the_share_with_none():
    fit = bg.fit_cox("Surv(start, stop, event) ~ strata(arm)", recurrences().query("earlier == 0"), method="mle")
    assert_allclose(fit.survival(ARMS, 2)["estimate"], counts_by_arm().agg(lambda n: (n == 0).mean()), atol=0.01)
    with pytest.raises(NotApplicableError, match="no mean count"):
        fit.mean_count(ARMS, 2)


def test_clusters_of_rows_that_continue_are_subjects_and_gap_times_keep_their_curves():
    data = recurrences().assign(gap=lambda data: data["stop"] - data["start"])
    by_cluster = bg.fit_cox(f"{FORMULA} + cluster(id)", data, method="mle")
    assert_allclose(by_cluster.mean_count(ARMS, 2)["estimate"], counts_by_arm().mean())
    gaps = bg.fit_parametric("Surv(gap, event) ~ arm + cluster(id)", data, family="exponential", method="mle")
    assert_allclose(gaps.survival(ARMS, 2)["estimate"], np.exp(-counts_by_arm().mean()))


@pytest.mark.parametrize("term", ["earlier", "strata(pmin(earlier, 2))"])
def test_nobody_keeps_one_number_of_earlier_events(term):
    fit = bg.fit_cox(f"{FORMULA} + {term}", recurrences(), subject="id", method="mle")
    with pytest.raises(NotApplicableError, match="earlier changes only when a subject has an event"):
        fit.mean_count({"arm": 0, "earlier": 0}, 1)


def test_a_new_group_gets_the_mean_over_frailties():
    with unwarned():
        fit = bg.fit_cox(
            f"{FORMULA} + (1 | id)", recurrences(), draws=150, tune=150, chains=2, random_seed=1, progressbar=False
        )
    model = fit._model
    at_frailty_one = model.draws().cumulative(model.table.new_rows(pd.DataFrame(ARMS)), np.full(2, 2.0))
    sd = model.estimate.frailty_sd(4000)
    found = fit.mean_count(ARMS, 2)
    assert_allclose(found["estimate"], (at_frailty_one * np.exp(sd**2 / 2)).mean(axis=0))
    assert ((found["lower"] < counts_by_arm().mean()) & (counts_by_arm().mean() < found["upper"])).all()
    middles = np.arange(0.0005, 2, 0.001)
    assert 2 * fit.hazard({"arm": 0}, middles)["estimate"].mean() == pytest.approx(found["estimate"][0], rel=0.002)


def test_the_plot_draws_mean_counts_beside_the_observed_ones_and_their_robust_limits():
    cgd = load("cgd")
    fit = bg.fit_cox("Surv(tstart, tstop, status) ~ treat", cgd, subject="id", method="mle")
    (panel,) = bg.plot_survival(fit, "treat")
    model, observed = panel.lines[:2]
    assert panel.get_ylabel() == "Mean number of events"
    times, drawn = model.get_xydata().T
    assert_allclose(drawn, fit.mean_count({"treat": "placebo"}, times)["estimate"], rtol=0.005)

    table = bg.nelson_aalen("Surv(tstart, tstop, status)", cgd.query("treat == 'placebo'"), subject="id").table
    assert_allclose(observed.get_ydata()[:-1], table["estimate"])
    (time, lower), (_, upper) = panel.collections[1].get_segments()[1]
    tick = panel.get_xticks()[2]
    assert time == pytest.approx(tick, rel=0.02)
    assert_allclose([lower, upper], table.query("time <= @tick")[["lower", "upper"]].iloc[-1])


def test_the_band_of_an_additive_count_that_starts_at_zero_is_that_of_its_predictions():
    fit = bg.fit_aalen("Surv(tstart, tstop, status) ~ treat", load("cgd"), subject="id", method="ols")
    (panel,) = bg.plot_survival(fit, "treat")
    band = panel.collections[2].get_paths()[0].vertices
    upper = fit.mean_count({"treat": "rIFN-g"}, panel.lines[2].get_xdata())["upper"]
    assert band[:, 1].max() == pytest.approx(upper.max(), rel=0.01)
