import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from bayesgof.errors import DataError, LimitError, NotApplicableError, OptionError
from bayesgof.inference.running import Resampling
from bayesgof.uncertainty.jackknife import Spread, residual_covariance
from bayesgof.uncertainty.residual_process import Groups
from tests.studies.common import additive_data, cox_data

FORMULA = "Surv(start, time, event) ~ x + arm"
PBC = "Surv(time, status == 2) ~ age + edema + {} + log(albumin) + log(protime)"


@pytest.fixture(scope="module")
def data():
    return cox_data(np.random.default_rng(1), 150, entry=True).reset_index(drop=True).rename_axis("id").reset_index()


def bayes(data, formula=FORMULA, **options):
    return bg.fit_cox(formula, data, sampler="metropolis", random_seed=1, **options)


def split(data):
    middle = (data["start"] + data["time"]) / 2
    return pd.concat([data.assign(time=middle, event=False), data.assign(start=middle)], ignore_index=True)


@pytest.mark.parametrize("bins", [3, 4])
def test_raw_bilirubin_misfits_and_its_log_does_better(bins):
    pbc = bg.datasets.load_pbc().dropna(subset=["protime"])
    raw, logged = (
        bg.residual_bands(bayes(pbc, PBC.format(term)), "bili", bins=bins, random_seed=1)
        for term in ("bili", "log(bili)")
    )
    assert raw.pvalue < 0.01 < 0.05 < logged.pvalue
    assert raw.table["excess"].iloc[0] < 0  # low bilirubin is safer than a straight line allows
    assert raw.table["observed"].sum() == 160


def test_expected_draws_are_the_integrated_intensities(data):
    fit = bayes(data, cuts=[0.3, 0.8])
    bands = bg.residual_bands(fit, "arm", n_draws=4000, random_seed=1)
    beta, levels = (fit.idata.posterior[name].values.reshape(4000, -1) for name in ("beta", "baseline_hazard"))
    own, x = (data["arm"] == 1).to_numpy(), data[["x", "arm"]].to_numpy()
    for k, time in list(enumerate(bands.curves["time"].unique()))[::9]:
        ends = np.minimum(data[["time"]].to_numpy().clip(max=time), [0.3, 0.8, np.inf])
        exposure = np.maximum(ends - np.maximum(data[["start"]].to_numpy(), [0, 0.3, 0.8]), 0)
        expected = ((levels @ exposure.T) * np.exp(beta @ (x - x.mean(axis=0)).T))[:, own].sum(axis=1)
        np.testing.assert_allclose(bands.expected_draws[:, 1, k], expected, rtol=1e-9)
        np.testing.assert_allclose(
            bands.residual_draws[:, 1, k], (data["event"] & (data["time"] <= time))[own].sum() - expected, atol=1e-8
        )


@pytest.mark.parametrize(("n_draws", "moving"), [(5, False), (60, False), (5, True), (60, True)])
def test_envelope_covariance_equals_the_dense_formula(data, n_draws, moving):
    model = bayes(split(data), subject="id")._model
    rows, hazard, grid = model.table.rows, model.draws(n_draws), np.array([0.2, 0.5, 0.9, 2.0])
    group = (np.arange(len(rows)) // 7 if moving else rows.subject) % 3
    cut = [rows.observed(stop=np.clip(t, rows.start, rows.stop)) for t in grid]
    intensity = np.stack([hazard.intensity(one) for one in cut], axis=2)
    counts, likelihood = (
        rows.event[:, None] & (rows.stop[:, None] <= grid),
        rows.by_subject(hazard.log_likelihood(rows).T),
    )
    psi = []
    for g in range(3):
        fitted = intensity[:, group == g].sum(axis=1)
        pull = np.cov(likelihood, fitted.T)[: len(likelihood), len(likelihood) :]
        psi.append(rows.by_subject((counts - intensity.mean(axis=0)) * (group == g)[:, None]) - pull)
    psi = np.hstack(psi) - np.hstack(psi).mean(axis=0)
    spread = Spread(hazard)
    fitted = spread.deviations(hazard.expected(rows, group, 3, grid))
    np.testing.assert_allclose(
        residual_covariance(model.table, hazard, spread, fitted, group, grid, Resampling(19, 1)), psi.T @ psi, atol=1e-8
    )


def test_exponential_envelope_has_its_derived_variance():
    # With a fitted rate, the final residual of a stratum with a share s of the exposure has variance D s (1 - s).
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"time": rng.exponential(size=8000), "event": 1, "g": rng.random(8000) < 0.3})
    for options in ({"method": "mle"}, {"sampler": "metropolis", "random_seed": 1}):
        model = bg.fit_parametric("Surv(time, event) ~ 1", data, family="exponential", **options)._model
        process = model.residual_process(Groups(data["g"].to_numpy() * 1, 2, np.array([99.0])), Resampling(20_000, 1))
        suprema = process.reference.suprema
        np.testing.assert_allclose((suprema**2).mean(axis=0), 8000 * 0.3 * 0.7, rtol=0.1)


@pytest.mark.parametrize("method", ["mcmc", "mle"])
@pytest.mark.parametrize("change", ["shuffle", "unit", "rescale", "split"])
def test_conclusions_do_not_depend_on_how_the_data_are_written(data, change, method):
    changed = {
        "shuffle": data.sample(frac=1, random_state=0),
        "unit": data.assign(start=data["start"] * 86400, time=data["time"] * 86400),
        "rescale": data.assign(x=1e6 + 1e3 * data["x"]),
        "split": split(data),
    }[change]
    fits = [bayes(one, subject="id", method=method) for one in (data, changed)]
    before, after = (bg.residual_bands(fit, "x", random_seed=1).table for fit in fits)
    np.testing.assert_allclose(after.to_numpy()[:, :5], before.to_numpy()[:, :5], rtol=1e-4, atol=2e-3)
    np.testing.assert_allclose((fits[1].coef / fits[1].se), fits[0].coef / fits[0].se, rtol=1e-4)


@pytest.mark.parametrize("method", ["mcmc", "mle"])
def test_counts_equal_repeated_rows(data, method):
    copies = 1 + data["id"] % 3
    fits = (
        bayes(data, counts=copies, method=method, ties="breslow"),
        bayes(data.loc[data.index.repeat(copies)], method=method, ties="breslow"),
    )
    weighted, repeated = (
        bg.residual_bands(fit, "chance < 0.5", n_resamples=20_000, random_seed=1).table for fit in fits
    )
    # The two chains differ, and a posterior mean with sd 7 from 3,000 effective draws has an error of 0.13.
    counts, error = ["n", "observed", "expected"], 0.5 if method == "mcmc" else 1e-6
    np.testing.assert_allclose(weighted[counts], repeated[counts], atol=error)
    np.testing.assert_allclose(weighted["pvalue"], repeated["pvalue"], atol=0.03)


def test_seed_and_threads(data):
    one, same, other = (
        bg.residual_bands(bayes(data), "x", random_seed=seed, n_jobs=jobs) for seed, jobs in ((1, 1), (1, 2), (2, 1))
    )
    pd.testing.assert_frame_equal(one.curves, same.curves)
    assert one.pvalue == same.pvalue != other.pvalue


def test_bands_nest_and_the_envelope_gives_the_verdict(data):
    bands = bg.residual_bands(bayes(data, "Surv(start, time, event) ~ arm"), "x", prob=0.9, random_seed=1)
    c = bands.curves
    assert (c["simultaneous_lower"] <= c["lower"] + 1e-9).all() and (c["upper"] <= c["simultaneous_upper"] + 1e-9).all()
    low, high = (c[name].to_numpy().reshape(4, -1) for name in ("simultaneous_lower", "simultaneous_upper"))
    inside = ((low <= bands.residual_draws) & (bands.residual_draws <= high)).all(axis=2).mean(axis=0)
    np.testing.assert_allclose(inside, 0.9, atol=0.005)
    leaves = (c["tested"].abs() > c["envelope"]).groupby(c["stratum"], sort=False).any()
    assert leaves.tolist() == (bands.table["pvalue"] <= 0.1).tolist() and leaves.any() and not leaves.all()
    assert bands.table["pvalue"].min() <= bands.pvalue <= 4 * bands.table["pvalue"].min() + 1e-12


@pytest.mark.parametrize(
    ("by", "options", "count"),
    [("risk_score", {}, 4), (["arm", "x"], {"bins": 2}, 4), ("x", {"cuts": [0]}, 2), ("chance < 0.3", {}, 2)],
)
def test_ways_to_name_strata(data, by, options, count):
    table = bg.residual_bands(bayes(data, method="mle"), by, random_seed=1, **options).table
    assert len(table) == count and table["n"].sum() == 150
    assert table["expected"].sum() == pytest.approx(data["event"].sum())


@pytest.mark.parametrize("method", ["mcmc", "mle"])
def test_strata_that_the_baseline_absorbs_have_nothing_to_test(data, method):
    fit = bayes(data, "Surv(start, time, event) ~ x + strata(arm)", method=method)
    with pytest.raises(NotApplicableError, match="nothing to test"):
        bg.residual_bands(fit, "arm")
    bands = bg.residual_bands(fit, np.where(data["arm"] == 0, "a", np.where(data["x"] > 0, "b", "c")), random_seed=1)
    assert bands.table["pvalue"].isna().tolist() == [True, False, False]
    assert "group = a has nothing to test" in bands.notes[0]


def test_aalen_bands_see_a_missing_term_and_absorb_a_present_one():
    fit = bg.fit_aalen("Surv(time, event) ~ arm", additive_data(np.random.default_rng(1), 2000), method="ols")
    assert bg.residual_bands(fit, "x", random_seed=1).pvalue < 0.01
    with pytest.raises(NotApplicableError, match="nothing to test"):
        bg.residual_bands(fit, "arm")


def test_refusals(data):
    fit = bayes(data, method="mle")
    for error, text, options in [
        (DataError, "outcome", {"by": "time > 1"}),
        (OptionError, "prob", {"prob": 95}),
        (LimitError, "n_resamples", {"n_resamples": 10**9}),
    ]:
        with pytest.raises(error, match=text):
            bg.residual_bands(fit, **options)
