"""`predictive_check`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.errors import NotApplicableError, OptionError, ValidityWarning
from tests.models.support import METROPOLIS, cohort
from tests.studies import designs

FORMULA = "Surv(entry, time, event) ~ x + b"


def fitted(data, formula=FORMULA, family="weibull", **options):
    return bg.fit_parametric(formula, data, family=family, chains=2, **METROPOLIS, **options)


def test_a_true_model_with_delayed_entry_passes():
    data = cohort(300)
    result = bg.predictive_check(fitted(data), "b", n_draws=100, random_seed=1)
    assert result.table.index.tolist() == ["b = 0", "b = 1", "LOO-PIT"]
    assert result.pvalue == min(1, 3 * result.table["pvalue"].min()) > 0.05
    assert_allclose(result.table.loc["LOO-PIT", "statistic"], stats.kstest(result.pit["pit"], "uniform").statistic)
    curves, own = result.curves.query("stratum == 'b = 1'"), data.query("b == 1")
    times = np.sort(own.query("event == 1")["time"])
    factors = np.array([1 - 1 / ((own["entry"] < time) & (time <= own["time"])).sum() for time in times])
    assert_allclose(curves["observed"], [factors[times <= time].prod() for time in curves["time"]])
    assert curves["observed"].between(curves["lower"], curves["upper"]).mean() > 0.8


def test_simulated_subjects_enter_when_the_real_ones_did():
    """The frail enter late, so a simulation that followed them from zero would lose half of everyone early."""
    rng, late = np.random.default_rng(0), np.arange(300) % 2
    data = pd.DataFrame({"entry": 5.0 * late, "time": 5 * late + rng.exponential(10 - 9.0 * late), "late": late})
    fit = fitted(data, "Surv(entry, time, TRUE) ~ late", "exponential")
    early = bg.predictive_check(fit, n_draws=100, random_seed=1).curves.query("time < 5")
    assert_allclose(early["predicted"], np.exp(-early["time"] / np.exp(fit.coef["Intercept"])), atol=0.02)


def test_a_wrong_family_and_an_omitted_term_are_found():
    data = cohort(300)
    steep = fitted(data.assign(time=data["time"] ** 0.3), "Surv(time, event) ~ x + b", "exponential")
    assert bg.predictive_check(steep, n_draws=19, random_seed=1).table.loc["LOO-PIT", "pvalue"] < 1e-4
    table = bg.predictive_check(fitted(data, "Surv(entry, time, event) ~ b"), "x", n_draws=99, random_seed=1).table
    assert table["pvalue"].iloc[[0, 3]].tolist() == [0.01, 0.01]


def test_pit_values_are_exact_for_events_and_uniform_above_for_the_censored():
    data = cohort(300).set_axis(np.arange(300)[::-1] * 2)
    fit = bg.fit_cox("Surv(entry, time, event) ~ 1", data, cuts=1, baseline_prior=bg.Gamma(2, 15), random_seed=1)
    pit, ended = bg.predictive_check(fit, n_draws=19, random_seed=1).pit["pit"], data["event"] == 1
    length = data["time"] - data["entry"]
    survival = (1 - length / (15 + length.sum())) ** (2 + ended.sum() - ended)
    assert pit.index.equals(data.index)
    assert_allclose(pit[ended], 1 - survival[ended], atol=0.003)
    assert stats.kstest(((1 - pit) / survival)[~ended], "uniform").pvalue > 0.001


def test_split_rows_and_counts():
    data = cohort().rename_axis("id").reset_index()
    middle = (data["entry"] + data["time"]) / 2
    halves = pd.concat([data.assign(entry=middle), data.assign(time=middle, event=0)])
    repeated, split = (
        bg.predictive_check(fit, "b", n_draws=100, random_seed=1)
        for fit in (fitted(data.loc[data.index.repeat(data["w"])]), fitted(halves, subject="id", counts="w"))
    )
    assert split.pit.index.equals(repeated.pit.index)
    assert_allclose(split.curves["observed"], repeated.curves["observed"])
    assert_allclose(split.curves["predicted"], repeated.curves["predicted"], atol=0.05)


@pytest.mark.parametrize("step", [0.0, 0.25], ids=["exact times", "visits"])
def test_covariates_that_change_are_not_carried_past_an_exit(rng, step):
    """Those who fail early would keep the early period's hazard, and the curves would then be 0.2 too low."""
    data = designs.periods(rng, 1000)
    if step:
        data["t"] = np.minimum(np.ceil(data["t"] / step) * step, 2)
    fit = bg.fit_cox("Surv(start, t, e) ~ x:period", data, subject="id", chains=2, **METROPOLIS)
    curves = bg.predictive_check(fit, "x", bins=2, n_draws=100, random_seed=1).curves.query("time < 1.5")
    assert_allclose(curves["predicted"], curves["observed"], atol=0.05)
    # Greenwood's error, with nobody censored yet, is the binomial one; the posterior's adds at most as much again.
    early = curves.query("0.2 < time <= 0.5")
    binomial = np.sqrt(early["observed"] * (1 - early["observed"]) / 500)
    assert 1 < ((early["upper"] - early["lower"]) / (2 * 1.96) / binomial).mean() < 1.5


def test_a_stratum_is_compared_only_while_it_is_followed():
    data = cohort(300)
    closed = (data["g"] == 1) & (data["time"] > 5)
    data.loc[closed, ["time", "event"]] = 5.0, 0
    result = bg.predictive_check(fitted(data), "g", n_draws=50, random_seed=1)
    own = result.curves.query("stratum == 'g = 1'")
    assert own["time"].max() == 5
    assert result.table.loc["g = 1", "statistic"] == (own["observed"] - own["predicted"]).abs().max()
    assert result.table.loc["g = 1", "pvalue"] > 0.05


def test_one_seed_gives_one_answer():
    fit = fitted(cohort())
    first, again, other = (bg.predictive_check(fit, n_draws=19, random_seed=seed) for seed in (1, 1, 2))
    assert first.curves.equals(again.curves)
    assert not first.curves.equals(other.curves)


def test_heavy_ties_warn():
    with pytest.warns(ValidityWarning, match="heavily tied"):
        bg.predictive_check(fitted(cohort(), "Surv(ceiling(time / 5), event) ~ x").refit(ties="exact"), n_draws=19)


def test_refusals():
    data = cohort()
    recurrent = (
        pd.concat([data, data.assign(entry=data["time"], time=2 * data["time"])]).rename_axis("id").reset_index()
    )
    for fit, message in (
        (bg.fit_cox(FORMULA, data, method="mle"), "no posterior"),
        (bg.fit_fine_gray("Surv(time, status) ~ x", data, cause=1, **METROPOLIS), "all causes"),
        (fitted(data, weights="o"), "sampling weights"),
        (fitted(recurrent, subject="id"), "at most one event"),
    ):
        with pytest.raises(NotApplicableError, match=message):
            bg.predictive_check(fit)
    with pytest.raises(OptionError, match="n_draws"):
        bg.predictive_check(fitted(data), n_draws=5)
