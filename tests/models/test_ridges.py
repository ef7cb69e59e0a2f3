"""Fits on a bent ridge of the likelihood, against simpler fits of the same hazard that have none."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.errors import BayesgofWarning, NotApplicableError, SeparationWarning, ValidityWarning
from bayesgof.inference.newton import maximise
from bayesgof.models.parametric.likelihood import Likelihood
from tests.models.support import METROPOLIS
from tests.studies.common import cox_data
from tests.studies.ridges import NEW, siler_data

FORMULA, MEN = "Surv(time, status == 2) ~ sex", {"sex": [1]}


def envelope(fit, by):
    bands = bg.residual_bands(fit, by, bins=2, n_resamples=9999, random_seed=1)
    return bands.curves.groupby("stratum")["envelope"].first()


@pytest.fixture(scope="module")
def gompertz():
    return bg.fit_parametric(FORMULA, bg.datasets.load_lung(), family="gompertz", method="mle")


@pytest.fixture(scope="module")
def siler():
    with pytest.warns(SeparationWarning, match="no falling or constant part .* log_a1, log_b1, log_a2 mean nothing"):
        return bg.fit_parametric(FORMULA, bg.datasets.load_lung(), family="siler", method="mle")


def test_a_siler_estimate_with_only_its_rising_part_is_gompertzs(siler, gompertz):
    ours, theirs = siler.summary(), gompertz.summary()
    assert_allclose(ours.loc[["sex", "log_a3"], ["coef", "se"]], theirs.loc[["sex", "Intercept"], ["coef", "se"]], 1e-4)
    assert ours.loc[["log_a1", "log_b1", "log_a2"], ["se", "lower", "upper", "pvalue"]].isna().all(axis=None)
    assert_allclose(bg.residuals(siler, "dfbeta")["sex"], bg.residuals(gompertz, "dfbeta")["sex"], atol=1e-6)
    assert_allclose(envelope(siler, "age"), envelope(gompertz, "age"), rtol=1e-3)
    bands = [bg.residual_bands(fit, "age", bins=2, n_draws=4000, random_seed=1).curves for fit in (siler, gompertz)]
    assert_allclose(*((one["upper"] - one["lower"]).tail(50) for one in bands), rtol=0.1)
    assert bg.martingale_survival_test(siler, n_resamples=19, random_seed=1).n_failed == 0


@pytest.mark.parametrize("kind", ["hazard", "cumulative_hazard"])
def test_its_intervals_are_the_delta_methods(siler, gompertz, kind):
    # The estimate's covariance is that of its inner parameters, carried to Intercept, sex and slope.
    (unit, mix, _), times = gompertz._model.layout.to_user, np.array([100.0, 700.0])
    covariance = (unit[:, None] * mix) @ gompertz._model.inverse @ (unit[:, None] * mix).T
    slope = gompertz.summary().loc["slope", "coef"]
    by_slope = times if kind == "hazard" else times / -np.expm1(-slope * times) - 1 / slope
    gradient = np.column_stack([[1, 1], [1, 1], by_slope])
    reach = stats.norm.ppf(0.975) * np.sqrt(np.diag(gradient @ covariance @ gradient.T))
    ours = getattr(siler, kind)(MEN, times)
    assert_allclose(ours["estimate"], getattr(gompertz, kind)(MEN, times)["estimate"], rtol=1e-5)
    # The limits are quantiles of 2,000 pairs of draws, with an error of about 2% of the reach.
    assert_allclose(np.log([ours["upper"] / ours["estimate"], ours["estimate"] / ours["lower"]]), [reach] * 2, 0.07)


def test_vanished_parts_survive_saving_and_reporting(siler, tmp_path):
    siler.save(tmp_path / "siler.nc")
    again = bg.load(tmp_path / "siler.nc")
    assert again.summary().equals(siler.summary()) and again.survival(MEN, 300).equals(siler.survival(MEN, 300))
    assert "need no falling" in bg.check(again, n_resamples=19, random_seed=1).to_json()


def test_a_siler_hazard_before_the_first_entry_is_refused_as_a_guess():
    data, formula = siler_data(np.random.default_rng(1), 3000, bathtub=True), "Surv(entry, time, event) ~ x + arm"
    late, prompt = (
        bg.fit_parametric(formula, data.assign(entry=entry).query("time > entry"), family="siler", method="mle")
        for entry in (0.05, 1e-5)
    )
    with pytest.raises(NotApplicableError, match="nobody is at risk before 0.05"):
        late.cumulative_hazard(NEW, 1)
    rise = -np.log(late.survival(NEW, 1, given=0.2)["estimate"])
    assert_allclose(rise, np.diff(prompt.cumulative_hazard(NEW, [0.2, 1])["estimate"]), rtol=0.05)
    assert_allclose(late.hazard(NEW, 1)["estimate"], prompt.hazard(NEW, 1)["estimate"], rtol=0.05)


def test_a_siler_posterior_is_checked_on_its_ridge(gompertz):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)  # the ridge is hard to sample, and the fit says so
        fit = bg.fit_parametric(FORMULA, bg.datasets.load_lung(), family="siler", draws=5000, **METROPOLIS)
    # With a free level, expected events match the 165 observed to well within their own noise, which is 13.
    assert abs(bg.residuals(fit).sum()) < 3
    assert_allclose(envelope(fit, "age"), envelope(gompertz, "age"), rtol=0.1)
    assert_allclose(bg.residuals(fit, "dfbeta")["sex"], bg.residuals(gompertz, "dfbeta")["sex"], atol=0.005)
    assert (np.linalg.norm(bg.residuals(fit, "dfbeta"), axis=0) < 2 * fit.summary()["se"]).all()
    draws = bg.residual_draws(fit, "cox_snell", n_draws=50).draws
    assert draws.sum().std() > 5  # each draw keeps its own hazard


@pytest.mark.parametrize("seed", range(1, 5))
def test_dfbeta_of_a_siler_posterior_is_how_its_mode_moves_with_a_weight(seed):
    rng = np.random.default_rng(seed)
    data = {"time": rng.exponential(size=120), "x": rng.normal(size=120)}  # the likelihood alone is flat in most shapes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        fit = bg.fit_parametric("Surv(time, TRUE) ~ x", data, family="siler", **METROPOLIS)
    model = fit._model

    def mode(change):
        rows = replace(model.table.rows, weight=1 + change * (np.arange(120) == 0))
        return model.layout.user(maximise(Likelihood(model.layout, rows, model.prior), model.estimate.centre).x)

    slope = (mode(0.01) - mode(-0.01)) / 0.02
    assert_allclose(bg.residuals(fit, "dfbeta").iloc[0], slope, atol=0.01 * np.abs(slope).max())


@pytest.mark.parametrize("baseline", ["gamma", "changepoint"])
def test_cox_levels_that_follow_a_vague_coefficient(baseline):
    rng = np.random.default_rng(1)
    data = cox_data(rng, 200).assign(dose=lambda frame: rng.normal(20 * frame["arm"]))
    formula = "Surv(time, event) ~ x + dose + strata(arm)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        fit = bg.fit_cox(formula, data, baseline=baseline, **METROPOLIS)
    # Posterior-mean residuals are the definition; those at a point should match them.
    mean = bg.residual_draws(fit, "cox_snell", n_draws=200).table["mean"]
    assert_allclose(bg.residuals(fit, "cox_snell").groupby(data["arm"]).sum(), mean.groupby(data["arm"]).sum(), 0.04)
    assert_allclose(envelope(fit, "chance"), envelope(bg.fit_cox(formula, data, method="mle"), "chance"), rtol=0.1)


def test_the_default_prior_on_the_levels_holds_wherever_a_stratum_lies():
    data = cox_data(np.random.default_rng(1), 300).assign(dose=lambda frame: frame["x"] + 30 * frame["arm"])
    formula = "Surv(time, event) ~ dose + strata(arm)"
    near = bg.fit_cox("Surv(time, event) ~ x + strata(arm)", data, **METROPOLIS)  # the same model, centred
    assert_allclose(bg.fit_cox(formula, data, **METROPOLIS).coef, near.coef, rtol=1e-6)
    with pytest.warns(ValidityWarning, match="your choice of baseline or likelihood moves dose"):
        far = bg.fit_cox(formula, data, baseline_prior=bg.Gamma(0.01), **METROPOLIS)
    assert near.coef["x"] - far.coef["dose"] > near.se["x"]
