"""Grouped times: the posterior, the hazard and the working likelihood, each against a rows-by-steps table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bayesgof as bg
from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.errors import FitError, ValidityWarning
from tests.core.dense import make_rows, risk_table
from tests.marks import cell
from tests.models.support import METROPOLIS, assert_mean, assert_moments, draws_of, normalised
from tests.reference.cases import agree, load
from tests.studies import designs

DATA = load("single")
FORMULA = "Surv(entry, time, status) ~ x + z + offset(o) + strata(s)"


def estimate(formula=FORMULA, data=DATA, **options):
    return bg.fit_cox(formula, data, method="mle", ties="grouped", **options)


@pytest.mark.parametrize("sampler", ["metropolis", cell("nuts", quick=False)])
def test_the_posterior_matches_grid_integration(sampler):
    data = designs.visits(np.random.default_rng(1), 25, 3).assign(w=np.resize([1, 2], 25))
    options = {"priors": bg.Normal(0, 1), "sampler": sampler, "draws": 4000, "target_accept": 0.95, "random_seed": 1}
    fit = bg.fit_cox("Surv(t, e) ~ x", data, ties="grouped", counts="w", **options)
    model = fit._model
    times, at_risk, events = risk_table(model.table.rows)
    x = (data["x"] - np.average(data["x"], weights=data["w"])).to_numpy()
    beta, log_jump = np.linspace(-2, 4, 241), np.linspace(-12, 4, 321)
    load = np.exp(beta[:, None, None] * x + log_jump[:, None])
    log_density, means = -(beta**2) / 2, []
    for k in range(len(times)):
        terms = events[:, k] * np.log(-np.expm1(-load)) - (at_risk[:, k] - events[:, k]) * load
        by_jump = np.exp(terms @ data["w"].to_numpy())
        log_density += np.log(by_jump.sum(axis=1))
        means.append(by_jump @ log_jump / by_jump.sum(axis=1))
    mass = normalised(log_density)
    assert fit.sampler == sampler
    assert_moments(draws_of(fit, "beta")[..., 0], beta, mass)
    for k, width in enumerate(np.diff(times, prepend=0)):
        assert_mean(np.log(draws_of(fit, "baseline_hazard")[..., k] * width), mass @ means[k])


def test_the_hazard_is_a_table_of_chances():
    model = bg.fit_cox(FORMULA, DATA, ties="grouped", counts="count", **METROPOLIS)._model
    rows, hazard, grid = model.table.rows, model.draws(3), np.array([2.0, 4.5, 9.0, 100.0])
    times, at_risk, events = risk_table(rows)
    risk = np.exp(hazard.beta @ (rows.x - hazard.centre).T + rows.offset - hazard.shift)
    load = at_risk * risk[:, :, None] * hazard.jumps[:, None]
    chance = -np.expm1(-load)
    agree(hazard.accumulated(rows), load.sum(axis=2), 1e-10)
    agree(hazard.intensity(rows), chance.sum(axis=2), 1e-10)
    agree(hazard.log_likelihood(rows), np.where(events, np.log(chance + 1 - events), -load).sum(axis=2), 1e-9)
    paths = chance @ (times[:, None] <= grid)
    agree(hazard.paths(rows, grid), paths.mean(axis=0), 1e-10)
    member = (DATA["z"].to_numpy()[:, None] == [0, 1]) * rows.weight[:, None]
    agree(hazard.expected(rows, DATA["z"].to_numpy(), 2, grid), np.einsum("dit,ig->dgt", paths, member), 1e-10)


@pytest.mark.parametrize("design", [{}, {"entry": True, "strata": True, "weights": "counts"}], ids=["plain", "all"])
def test_score_and_information_are_derivatives_of_the_profile(design):
    likelihood, beta = GroupedLikelihood(make_rows(n=120, **design)[0]), np.array([0.3, -0.2, 0.4])
    _, score, information = likelihood(beta)
    for j, step in enumerate(1e-5 * np.eye(3)):
        up, down = likelihood(beta + step), likelihood(beta - step)
        assert_allclose((up[0] - down[0]) / 2e-5, score[j], rtol=1e-6)
        assert_allclose((down[1] - up[1]) / 2e-5, information[j], rtol=1e-5, atol=1e-6)


def test_without_terms_it_is_kaplan_and_meier():
    data = designs.visits(np.random.default_rng(1), 2000, 4)
    times = np.unique(data["t"])
    lasting = np.array([1 - data["e"][data["t"] == t].sum() / (data["t"] >= t).sum() for t in times]).cumprod()
    agree(estimate("Surv(t, e) ~ 1", data).survival(times=times)["estimate"], lasting, 1e-9)
    posterior = bg.fit_cox("Surv(t, e) ~ 1", data, random_seed=1).survival(times=times)
    assert_allclose(posterior["estimate"], lasting, atol=0.002)
    limits = estimate("Surv(t, e) ~ 1", data).survival(times=times)[["lower", "upper"]]
    assert_allclose(posterior[["lower", "upper"]], limits, atol=0.003)


def test_times_that_count_from_zero_are_the_same_steps():
    for options in ({"method": "mle"}, METROPOLIS):
        late, early = (
            bg.fit_cox(f"Surv({time}, status) ~ x", DATA, ties="grouped", **options) for time in ("time", "early")
        )
        agree(early.survival(DATA[:2], [0, 3])["estimate"], late.survival(DATA[:2], [1, 4])["estimate"], 1e-9)


def test_a_step_that_nobody_survives():
    data = designs.visits(np.random.default_rng(1), 300, 4)
    last = data["t"] == data["t"].max()
    fit, cut_short = (estimate("Surv(t, e) ~ x", data.assign(e=np.where(last, e, data["e"]))) for e in (True, False))
    agree(fit.coef, cut_short.coef, 1e-9)
    curve = fit.survival({"x": 0}, [1.5, 2.0])
    assert curve["estimate"][1] == 0 and curve["upper"][1] == curve["upper"][0]
    posterior = bg.fit_cox("Surv(t, e) ~ x", data.assign(e=data["e"] | last), **METROPOLIS)
    assert posterior.survival({"x": 0}, 2.0)["upper"][0] < 0.02
    with pytest.raises(FitError, match="everybody at risk fails at once"):
        estimate("Surv(t, TRUE) ~ x", data.assign(t=1))


def test_person_period_rows_and_counts_give_the_same_fit():
    data = designs.visits(np.random.default_rng(1), 300, 4).assign(t=lambda frame: 2 * frame["t"])
    whole = estimate("Surv(t, e) ~ arm", data)
    rows = data.reset_index().merge(pd.DataFrame({"visit": [1, 2, 3, 4]}), how="cross").query("visit <= t")
    rows["seen"] = rows["e"] & (rows["visit"] == rows["t"])
    counts = data.value_counts(["t", "e", "arm"]).reset_index()
    split = estimate("Surv(visit - 1, visit, seen) ~ arm", rows, subject="index")
    for other in split, estimate("Surv(t, e) ~ arm", counts, counts="count"):
        agree(other.summary(), whole.summary(), 1e-8)
    assert "grouped" in repr(bg.fit_cox("Surv(t, e) ~ arm", counts, counts="count", **METROPOLIS))


def test_dfbeta_is_how_the_estimate_moves_with_a_weight():
    def moved(change):
        return estimate(weights=1 + change * (np.arange(len(DATA)) == 3)).coef

    agree(bg.residuals(estimate(), "dfbeta").iloc[3], (moved(1e-4) - moved(-1e-4)) / 2e-4, 1e-6)


def test_generalised_and_survival_residuals_are_sums_over_the_steps():
    fit = estimate()
    agree(bg.generalised_residuals(fit, lambda t, cumulative, data: 1), bg.residuals(fit), 1e-9)
    weighted = bg.generalised_residuals(fit, lambda t, cumulative, data: -np.exp(-cumulative) / 2)
    agree(weighted, bg.residuals(fit, "martingale_survival"), 1e-9)


@pytest.mark.filterwarnings("ignore:the posterior has a tail")  # which its mean does not feel
def test_an_estimate_from_many_small_strata_warns_of_its_bias():
    data, formula = designs.visits(np.random.default_rng(1), 2000, 4, centres=100), "Surv(t, e) ~ x + strata(centre)"
    with pytest.warns(ValidityWarning, match="so many steps from so few rows moves x") as caught:
        estimate(formula, data)
    fit = bg.fit_cox(formula, data, **METROPOLIS)
    assert abs(float(str(caught[0].message).split()[-1]) - fit.coef["x"]) < 0.3 * fit.se["x"]


def test_fine_gray_at_visits_is_a_weighted_binomial_regression():
    data = designs.competing_visits(np.random.default_rng(1), 150, 4)
    options = {"cause": 1, "censoring_groups": "z", "ties": "grouped", "method": "mle"}
    fit, times = bg.fit_fine_gray("Surv(t, cause) ~ x", data, **options), np.arange(1, 5)
    t, cause, x = (data[[name]].to_numpy() for name in ("t", "cause", "x"))
    weight = 1.0 * (times <= t)
    for group in (0, 1):  # those who fail at a visit cannot be lost at it
        own = data[data["z"] == group]
        lost = np.array([((own["t"] == k) & (own["cause"] == 0)).sum() for k in times[:-1]])
        followed = np.append(1, np.cumprod(1 - lost / (lost + [(own["t"] > k).sum() for k in times[:-1]])))
        for i in own.index[own["cause"] == 2]:
            weight[i] = np.minimum(followed / followed[int(t[i, 0]) - 1], 1)
    failed = (times == t) & (cause == 1)

    def chances(theta):
        return -np.expm1(-np.exp(theta[0] * x + theta[1:]))

    best = minimize(
        lambda theta: -(weight * np.where(failed, np.log(chances(theta)), -np.exp(theta[0] * x + theta[1:]))).sum(),
        [0, -2, -2, -2, -2],
    )
    agree(fit.coef, best.x[0], 1e-5)
    agree(bg.residuals(fit), (weight * (failed - chances(best.x))).sum(axis=1), 1e-4)

    def without(row):
        return bg.fit_fine_gray("Surv(t, cause) ~ x", data.drop(row), **options).coef["x"]

    moves = fit.coef["x"] - np.array([without(row) for row in data.index[:40]])
    assert np.corrcoef(moves, bg.residuals(fit, "dfbeta")["x"][:40])[0, 1] > 0.995


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ParetoKWarning", "ignore:your choice of baseline")
def test_the_default_fine_gray_posterior_at_visits():
    data, formula = designs.competing_visits(np.random.default_rng(1), 1500, 4), "Surv(t, cause) ~ z + x"
    options = {"cause": 1, "draws": 500, **METROPOLIS}
    fits = {"default": bg.fit_fine_gray(formula, data, **options)}
    fits["breslow"] = bg.fit_fine_gray("Surv(t, cause) ~ z", data, ties="breslow", **options)
    assert abs(fits["default"].coef["x"] - 0.7) < 2.5 * fits["default"].se["x"]
    assert bg.compare(fits).table.index[0] == "default"
    for fit in fits["default"], bg.fit_fine_gray(formula, data, cause=1, method="mle"):
        assert bg.check(fit, random_seed=1).findings.empty
