"""The score tests of added columns, the frailty test and shaped envelopes, against slow or independent routes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.checks.added_terms import pairs_to_test
from bayesgof.checks.clustering import clustering_test
from bayesgof.checks.departures import drift, resampled
from bayesgof.checks.multipliers import over_time
from bayesgof.errors import NotApplicableError, OptionError
from bayesgof.inference.running import Resampling
from tests.models.support import METROPOLIS
from tests.studies import designs
from tests.studies.common import additive_data, competing_data, cox_data, cox_formula, recurrent_data
from tests.studies.remedies import remedy_data


def dense_score(data, fitted, coef, added):
    """The efficient score, its variance and each row's part in it, from one risk set at a time."""
    columns = np.column_stack([added, fitted])
    risk = np.exp(fitted @ coef)
    parts, information = np.zeros(columns.shape), 0.0
    for i in np.flatnonzero(data["event"]):
        chance = risk * (data["time"] >= data["time"].iloc[i]).to_numpy()
        chance /= chance.sum()
        centred = columns - chance @ columns
        parts -= chance[:, None] * centred
        parts[i] += centred[i]
        information += (centred.T * chance) @ centred
    k = added.shape[1]
    projection = np.linalg.solve(information[k:, k:], information[k:, :k])
    parts = parts[:, :k] - parts[:, k:] @ projection
    return parts.sum(axis=0), information[:k, :k] - information[:k, k:] @ projection, parts


def test_the_score_and_each_rows_share_match_a_dense_calculation(rng):
    data = cox_data(rng, 120)
    fit = bg.fit_cox(cox_formula(), data, **METROPOLIS)  # at a posterior mean the score is not zero
    added = np.column_stack([data["x"] * data["arm"], data["chance"]])
    score, variance, parts = dense_score(data, data[["x", "arm"]].to_numpy(), fit.coef.to_numpy(), added)
    departure = fit._model.partial_fit().departure(added)
    assert_allclose(departure.score, score)
    assert_allclose(departure.variance, variance)
    step = np.linalg.solve(variance, score)
    assert_allclose(departure.shares(), parts @ step / (score @ step))


def test_with_clusters_the_variance_is_the_sandwich(rng):
    data = remedy_data(rng, 200, size=5, copula=0.6)
    fit = bg.fit_cox("Surv(time, event) ~ x + arm + cluster(g)", data, method="mle")
    score, variance, parts = dense_score(
        data, data[["x", "arm"]].to_numpy(), fit.coef.to_numpy(), data[["site"]].values
    )
    sandwich = (np.bincount(data["g"], parts[:, 0]) ** 2).sum()
    assert sandwich > variance[0, 0]
    assert fit._model.partial_fit().departure(data[["site"]].to_numpy()).statistic == pytest.approx(
        score[0] ** 2 / sandwich
    )


def test_with_few_clusters_the_p_value_is_that_of_a_t_test_of_their_scores(rng):
    data = remedy_data(rng, 200, size=20, copula=0.6)
    fit = bg.fit_cox("Surv(time, event) ~ x + arm + cluster(g)", data, method="mle")
    _, variance, parts = dense_score(data, data[["x", "arm"]].to_numpy(), fit.coef.to_numpy(), data[["site"]].values)
    by_cluster = np.bincount(data["g"], parts[:, 0])
    assert by_cluster @ by_cluster > variance[0, 0]
    departure = fit._model.partial_fit().departure(data[["site"]].to_numpy())
    assert departure.pvalue == pytest.approx(stats.ttest_1samp(by_cluster, 0).pvalue)


def test_a_column_that_few_events_carry_gets_about_the_likelihood_ratio(rng):
    data = cox_data(rng, 400).sort_values("time", ignore_index=True)
    data["rare"] = 1.0 * data.index.isin(data.index[data["event"]][[10, 20, 30, 50, 120]])
    small, large = (bg.fit_cox(cox_formula() + more, data, method="mle") for more in ("", " + rare"))
    ratio = 2 * (large.log_likelihood - small.log_likelihood)
    departure = small._model.partial_fit().departure(data[["rare"]].to_numpy())
    assert departure.score[0] ** 2 / departure.variance[0, 0] > 1.5 * ratio
    assert 0.6 * ratio < departure.statistic < 1.1 * ratio


def three_fits(rng):
    data = remedy_data(rng, 300, size=3, copula=0.3)
    causes = competing_data(rng, data["x"].to_numpy(), 0.5 * data["x"].to_numpy(), 0.6, 0.4).assign(x=data["x"])
    return {
        "lin": bg.fit_cox("Surv(time, event) ~ x + arm", data, method="mle"),
        "liu": bg.fit_cox("Surv(time, event) ~ x + arm + cluster(g)", data, method="mle"),
        "fine-gray": bg.fit_fine_gray("Surv(time, status) ~ x", causes, cause=1, method="mle"),
    }


@pytest.mark.parametrize("kind", ["lin", "liu", "fine-gray"])
def test_score_tests_get_the_same_resamples_as_the_multiplier_tests(kind, rng):
    """A step in a coefficient has the score process at that time for its score."""
    fit = three_fits(rng)[kind]
    model = fit._model.partial_fit()
    panel = bg.proportionality_test(fit, n_resamples=50, random_seed=3)._panels[0]
    _, engine = model.engines(model.default_multipliers(proportionality=True))
    unit_scores = drift(model, [0], after=panel.x[40]).unit_scores(engine)
    (statistics,) = resampled([unit_scores], engine, Resampling(50, 3))
    ratios = statistics[:, 0] / panel.simulated[:, 40] ** 2
    assert_allclose(ratios, np.median(ratios), rtol=2e-3)


def test_which_pairs_are_tested(rng):
    data = remedy_data(rng, 200).assign(kind=rng.choice(list("abc"), 200))
    fit = bg.fit_cox("Surv(time, event) ~ x * arm + I(x^2) + ns(w, df=2) + kind + strata(across)", data, method="mle")
    pairs, notes = pairs_to_test(fit._model.partial_fit())
    expected = {"x:w": 1, "x:kind": 2, "arm:w": 1, "arm:kind": 2, "I(x^2):w": 1, "I(x^2):kind": 2, "w:kind": 2}
    assert {pair.label: pair.n_columns for pair in pairs} == expected and not notes


def test_a_long_formula_pairs_its_clearest_terms(rng):
    x = pd.DataFrame(rng.normal(size=(600, 14))).add_prefix("x")
    data = designs.observed(rng.exponential(np.exp(-0.4 * x.iloc[:, 4:].sum(axis=1))), 5.0).join(x)
    pairs, (note,) = pairs_to_test(bg.fit_cox("Surv(t, e) ~ " + " + ".join(x), data, method="mle")._model.partial_fit())
    assert len(pairs) == 45 and note.endswith(", ".join(x.columns[4:]) + ".")


def test_the_frailty_statistic_is_the_sum_of_products_within_groups(rng):
    data = remedy_data(rng, 150, size=5, sd=0.8)
    data.loc[:6, "g"] = np.nan
    fit = bg.fit_cox("Surv(time, event) ~ x + arm", data, method="mle")
    residuals = bg.residuals(fit).to_numpy()
    together = (data["g"].to_numpy()[:, None] == data["g"].to_numpy()) & ~np.eye(150, dtype=bool)
    result = clustering_test(fit._model.partial_fit(), "g", Resampling(200, 1))
    assert result.table.loc["g", "statistic"] == pytest.approx(residuals @ together @ residuals, rel=1e-5)
    assert result.pvalue < 0.05 and "missing" in result.notes[0]
    assert_allclose(result.plot()[0].lines[0].get_ydata(), pd.Series(residuals).groupby(data["g"]).sum(), atol=1e-4)


def test_for_repeated_events_it_is_the_residuals_squares_less_the_events(rng):
    data = recurrent_data(rng, 60, 0.5)
    fit = bg.fit_cox(cox_formula(entry=True), data, subject="id", method="mle")
    totals = bg.residuals(fit, by_subject=True)
    statistic = clustering_test(fit._model.partial_fit(), "id", Resampling(50, 1)).table.loc["id", "statistic"]
    assert statistic == pytest.approx((totals**2).sum() - data["event"].sum(), rel=1e-5)


def test_the_frailty_test_is_not_biased_by_the_fitted_parameters(rng):
    """In pairs, taking the parts for unfitted moves the statistic by half its spread."""
    pvalues = []
    for _ in range(60):
        noise = pd.DataFrame(rng.normal(size=(100, 8))).add_prefix("x")
        data = designs.observed(rng.exponential(size=100), 3.0, g=np.arange(100) // 2).join(noise)
        fit = bg.fit_cox("Surv(t, e) ~ " + " + ".join(noise), data, method="mle")
        pvalues.append(clustering_test(fit._model.partial_fit(), "g", Resampling(96, 1)).pvalue)
    assert abs(np.mean(pvalues) - 0.5) < 3 * np.sqrt(1 / 12 / 60)


@pytest.mark.parametrize(
    ("terms", "column", "reason"),
    [("x + cluster(g)", "g", "already"), ("x + strata(along)", "along", "strata"), ("x", "x", "one subject")],
)
def test_the_frailty_test_says_when_it_does_not_apply(terms, column, reason, rng):
    fit = bg.fit_cox(f"Surv(time, event) ~ {terms}", remedy_data(rng, 150, size=5), method="mle")
    with pytest.raises(NotApplicableError, match=reason):
        clustering_test(fit._model.partial_fit(), column, Resampling(50, 1))


def test_a_shaped_envelope_follows_the_variance_of_the_counts(rng):
    """With the rate fitted to the other 90%, a small stratum's residual is nearly a martingale."""
    data = designs.observed(rng.exponential(size=4000), 1.0, few=np.arange(4000) < 400)
    fit = bg.fit_parametric("Surv(t, e) ~ 1", data, family="exponential", method="mle")
    curves = bg.residual_bands(fit, "few", envelope="shaped", n_draws=100, random_seed=1).curves
    few = curves[curves["stratum"] == "few"]
    variance = few["expected"] - few["expected"] ** 2 / data["e"].sum()
    ratio = few["envelope"] / np.sqrt(variance + 0.1 * variance.max() + 1)
    assert_allclose(ratio, ratio.mean(), rtol=0.15)
    assert 2.2 < ratio.mean() < 3.0  # the 95% point of such a supremum lies above 1.96


@pytest.mark.parametrize("kind", ["jackknife", "multipliers", "additive"])
def test_a_shaped_envelope_gives_the_verdict_of_its_pvalue(kind, rng):
    if kind == "additive":
        fit = bg.fit_aalen(cox_formula(), additive_data(rng, 400, 1.5), method="ols")
    else:
        options = {"method": "mle"} if kind == "multipliers" else METROPOLIS
        fit = bg.fit_cox(cox_formula(), cox_data(rng, 400, bend=0.3), **options)
    bands = bg.residual_bands(fit, "x", envelope="shaped", n_draws=100, n_resamples=499, random_seed=1)
    curves = bands.curves.assign(outside=lambda c: c["tested"].abs() > c["envelope"]).groupby("stratum", sort=False)
    assert curves["outside"].any().tolist() == (bands.table["pvalue"] <= 0.05).tolist()
    assert (curves["envelope"].first() < 0.7 * curves["envelope"].max()).all()
    assert max(len(set(line.get_ydata())) for line in bands.plot()[0].lines if line.get_linestyle() == "--") > 10
    with pytest.raises(OptionError, match="'flat', 'shaped'"):
        bg.residual_bands(fit, envelope="round")


@pytest.mark.exhaustive
def test_shaped_envelopes_see_early_harm_better_than_flat_ones(rng):
    pvalues = []
    for seed in range(8):
        fit = bg.fit_cox("Surv(t, e) ~ arm + x0", designs.early_harm(rng, 500), method="mle")
        options = {"n_resamples": 999, "random_seed": seed, "n_jobs": 1, "progressbar": False}
        bands = [bg.residual_bands(fit, "arm", envelope=kind, n_draws=100, **options) for kind in ("flat", "shaped")]
        score = over_time(fit._model.martingales(), Resampling(999, seed), shaped=True).table.loc["arm", "p_ks"]
        pvalues.append([*(one.pvalue for one in bands), score])
    flat, shaped, score = stats.gmean(pvalues)
    assert shaped < flat / 2 and shaped / 2 < score < 2 * shaped
