"""The checks under clusters and frailties, against dense sums, closed forms and copies of the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.checks.schoenfeld import slope_score
from bayesgof.core.envelopes import critical_value, normal_suprema
from bayesgof.errors import NotApplicableError
from tests.models.support import METROPOLIS, cohort, short_chains
from tests.reference.cases import load

DATA = cohort(100).assign(c=np.arange(100), family=np.arange(100) // 10)
TWICE = pd.concat([DATA, DATA], ignore_index=True)
FITS = {
    "cox": lambda terms, data, **options: bg.fit_cox(f"Surv(time, event) ~ {terms}", data, ties="breslow", **options),
    "fine_gray": lambda terms, data, **options: bg.fit_fine_gray(
        f"Surv(time, status) ~ {terms}", data, cause=1, **options
    ),
    "weibull": lambda terms, data, **options: bg.fit_parametric(
        f"Surv(time, event) ~ {terms}", data, family="weibull", **options
    ),
    "aalen": lambda terms, data, **options: bg.fit_aalen(f"Surv(time, event) ~ {terms}", data, **options),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_copy_of_each_subject_in_its_cluster_adds_nothing(kind):
    once = FITS[kind]("x + b", DATA, method="mle", robust=True)
    twice = FITS[kind]("x + b + cluster(c)", TWICE, method="mle")
    assert_allclose([twice.coef, twice.se], [once.coef, once.se], rtol=1e-6)
    assert_allclose(twice.cumulative_hazard(DATA[:2], 5.0), once.cumulative_hazard(DATA[:2], 5.0), rtol=1e-5)
    bands = [bg.residual_bands(fit, "g", n_resamples=4000, random_seed=1) for fit in (once, twice)]
    assert_allclose(bands[1].curves["envelope"], 2 * bands[0].curves["envelope"], rtol=0.05)
    if kind in ("cox", "fine_gray"):
        assert_allclose(
            bg.schoenfeld_test(twice, transform="log").table, bg.schoenfeld_test(once, transform="log").table
        )
        tests = [bg.proportionality_test(fit, random_seed=1).table.filter(like="p_") for fit in (once, twice)]
        assert_allclose(*tests)


def test_a_posterior_with_clusters_widens_its_intervals_and_predictions():
    alone = FITS["weibull"]("x + b", TWICE, **METROPOLIS | {"draws": 4000})
    clustered = alone.refit("Surv(time, event) ~ x + b + cluster(c)")
    estimate = clustered.refit(method="mle")
    assert_allclose(clustered.se, estimate.se, rtol=0.05)
    summaries = [fit.summary() for fit in (clustered, estimate)]
    assert_allclose(*(summary["upper"] - summary["lower"] for summary in summaries), rtol=0.08)
    assert_allclose(summaries[0]["posterior_sd"], alone.summary()["se"])

    def width(fit):
        curve = fit.cumulative_hazard(DATA[:3], [2.0, 10.0])
        return np.log(curve["upper"] / curve["lower"])

    assert_allclose(width(clustered), width(estimate), rtol=0.1)
    assert (width(clustered) > 1.15 * width(alone)).all()


def test_what_takes_subjects_for_independent_is_refused():
    fit = FITS["cox"]("x + cluster(c)", TWICE, **METROPOLIS)
    with pytest.raises(NotApplicableError, match="does not apply to clusters"):
        bg.martingale_survival_test(fit)
    with pytest.raises(NotApplicableError, match="trust the model's own variance"):
        bg.link_test(fit, multipliers="lin", n_resamples=19)
    with pytest.raises(NotApplicableError, match="simulates independent subjects"):
        bg.predictive_check(fit, n_draws=19, random_seed=1)


@pytest.fixture(scope="module")
def frail():
    with short_chains():
        return bg.fit_cox("Surv(time, event) ~ x + b + (1 | family)", DATA, draws=400, chains=1, random_seed=1)._model


def dense_variance(model, weights):
    """The variance of the scores of `weights(time)` (rows, k), less what coefficients and frailties take up."""
    rows = model.table.rows
    risk = np.exp(rows.x @ model.coef + rows.offset)
    fitted = np.hstack([model.state.z, np.eye(10)[rows.frailty]])
    information = 0.0
    for time in rows.stop[rows.event]:
        columns = np.hstack([weights(time), fitted])
        information += np.cov(columns.T, aweights=risk * (rows.stop >= time), ddof=0)
    k = len(information) - fitted.shape[1]
    precision = np.diag(np.append(np.zeros(2), np.full(10, 1 / model.frailty_variance)))
    return information[:k, :k] - information[:k, k:] @ np.linalg.solve(
        information[k:, k:] + precision, information[k:, :k]
    )


def test_score_tests_allow_for_the_fitted_frailties(frail):
    model = frail.partial_fit()
    state = model.state
    _, variance = slope_score(model, np.log(state.rows.stop[state.sets.ended]), robust=False)
    assert_allclose(variance, dense_variance(model, lambda time: state.z * np.log(time)), rtol=0.01, atol=0.01)
    along = (DATA[["family"]].to_numpy() < 5) * 1.0
    assert_allclose(model.departure(along).variance, dense_variance(model, lambda time: along), rtol=0.02)


def test_a_result_that_allows_for_frailties_pickles(frail):
    result = bg.schoenfeld_test(bg.Fit(frail))
    assert pickle.loads(pickle.dumps(result)).pvalue == result.pvalue


def test_multipliers_allow_for_the_fitted_frailties(frail):
    model = frail.partial_fit()
    along = (DATA["family"].to_numpy() < 5) * 1
    grid = np.array([5.0, 100.0])
    _, engine = model.engines("lin")
    paths = np.vstack(
        [engine.grid(engine.multipliers(task), along[None], grid)[:, 0, 1] for task in engine.tasks(8000, 1)]
    )
    dense = dense_variance(model, lambda time: along[:, None] * (time <= grid))
    # Lin's multipliers count the events that were seen, and the dense sums those expected; the two differ by chance.
    assert_allclose(paths.var(axis=0), np.diag(dense), rtol=0.15)
    assert dense[1, 1] < 0.6 * DATA["event"].sum() / 4  # what it would be without the frailties


def test_the_exact_part_of_the_total_variance_agrees_with_plain_draws():
    with short_chains():
        fit = bg.fit_cox("Surv(time, event) ~ x + (1 | family)", DATA, draws=2000, chains=2, random_seed=1)
    model = fit._model
    bands = bg.residual_bands(fit, "family < 5", n_resamples=20_000, random_seed=1)
    grid = bands.curves["time"].unique()
    draws = model.draws().expected(model.table.rows, (DATA["family"].to_numpy() < 5) * 1, 2, grid)[:, 0]
    earlier = np.minimum.outer(np.arange(len(grid)), np.arange(len(grid)))
    covariance = draws.mean(axis=0)[earlier] - np.cov(draws.T)
    envelope = critical_value(normal_suprema(covariance, 1, 20_000, np.random.default_rng(0)), 0.95)
    assert_allclose(bands.curves["envelope"].iloc[0], envelope[0], rtol=0.06)


def test_an_outside_frailty_model_gets_the_total_variance():
    """With a known rate and gamma frailties, each group's expected events have a gamma posterior."""
    totals = DATA.groupby("family")[["event", "time"]].sum()
    shape, rate = 2 + totals["event"].to_numpy(), 2 + 0.1 * totals["time"].to_numpy()
    frailty = np.random.default_rng(0).gamma(shape, 1 / rate, (1, 4000, 10))

    def hazard(t, data, draws):
        return 0.1 * draws["frailty"][:, data["family"].to_numpy()]

    def bands(**options):
        functions = {"hazard": hazard, "cumulative_hazard": lambda t, data, draws: t * hazard(t, data, draws)}
        fit = bg.from_posterior({"frailty": frailty}, DATA, formula="Surv(time, event) ~ 1", **functions, **options)
        return bg.residual_bands(fit, None, n_resamples=20_000, random_seed=1).curves

    curves = bands()
    grid = curves["time"].to_numpy()
    exposure = 0.1 * np.eye(10)[DATA["family"]].T @ np.minimum(DATA[["time"]].to_numpy(), grid)
    earlier = np.minimum.outer(np.arange(len(grid)), np.arange(len(grid)))
    covariance = (shape / rate @ exposure)[earlier] - (exposure.T * shape / rate**2) @ exposure
    envelope = critical_value(normal_suprema(covariance, 1, 20_000, np.random.default_rng(0)), 0.95)
    assert_allclose(curves["envelope"][0], envelope[0], rtol=0.03)
    assert bands(hierarchical=False)["envelope"][0] != curves["envelope"][0]


def test_clusters_widen_a_bayesian_additive_models_cumulative_coefficients():
    copies = pd.concat([DATA] * 4, ignore_index=True)
    with short_chains():
        alone = FITS["aalen"]("b", copies, ties="exact", cuts=2, chains=1, draws=1500, random_seed=1, progressbar=False)
        clustered = alone.refit("Surv(time, event) ~ b + cluster(c)")
    errors = [fit.cumulative_coefficients([8.0])["se"].to_numpy() for fit in (alone, clustered)]
    assert_allclose(errors[1] / errors[0], 2.0, rtol=0.2)


def test_the_sandwich_does_not_narrow_what_few_events_tell():
    data = DATA.assign(never=(DATA["event"] == 0) & (DATA["c"] % 2 == 0))
    with pytest.warns(bg.errors.SeparationWarning), short_chains():
        plain, robust = (FITS["cox"]("x + never", data, robust=robust, **METROPOLIS) for robust in (False, True))
    assert robust.se.iloc[1] >= 0.9 * plain.se.iloc[1]
    curves = [fit.hazard(data[:1], [1.0, 10.0, 20.0]) for fit in (plain, robust)]
    narrow, wide = (np.log(curve["upper"] / curve["lower"]) for curve in curves)
    assert (wide >= 0.9 * narrow).all()


def test_advice_to_stratify_keeps_the_groups_of_the_term():
    veteran = load("veteran")
    fit = bg.fit_cox("Surv(time, status) ~ I(karno > 50)", veteran, method="mle")
    assert bg.check(fit, random_seed=1).findings["advice"].str.contains("strata(I(karno > 50))", regex=False).any()
    assert len(fit.refit("Surv(time, status) ~ trt + strata(I(karno > 50))")._model.table.strata) == 2
