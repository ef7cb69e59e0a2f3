"""The default posterior on ordinary designs: what it chooses, what it says, and that it is right."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import OptionError, ValidityWarning
from tests.models.support import METROPOLIS, assert_moments, cohort, draws_of, normalised, risk_set_sd
from tests.reference.cases import agree, each_case, load
from tests.studies import designs

PLAIN = "Surv(t, e) ~ arm + x"
SETS = "Surv(t, e) ~ z + x + strata(set)"


def rng():
    return np.random.default_rng(1)


def assert_near(fit, coef, se):
    """Within 0.3 standard errors of an estimate, and as sure of itself."""
    assert (np.abs(fit.coef - coef) < 0.3 * np.asarray(se)).all(), (fit.coef, coef)
    assert_allclose(fit.se, se, rtol=0.1)


@each_case("awkward_designs")
def test_real_designs_agree_with_coxph(case):
    data = load(case["data"])
    estimate = bg.fit_cox(case["formula"], data, method="mle")
    agree(estimate.coef, case["coef"])
    agree(estimate.se, case["se"])
    assert_near(bg.fit_cox(case["formula"], data, **METROPOLIS), case["coef"], case["se"])


@pytest.mark.parametrize(
    ("data", "formula", "truth", "reason"),
    [
        (designs.matched(rng(), 2000, 2), SETS, -1, "partial likelihood: strata this small"),
        (designs.matched(rng(), 2000, 5), SETS, -1, "partial likelihood: strata this small"),
        (designs.weibull(rng(), 1000, shape=0.4, effect=2), PLAIN, 2, "the usual 26 intervals would move"),
        (designs.visits(rng(), 3000, 5), PLAIN, 0.7, "Times are taken as grouped"),
        (designs.visits(rng(), 3000, 4, centres=150), PLAIN + " + strata(centre)", 0.7, "Times are taken as grouped"),
        (designs.calendar(rng(), 2000), "Surv(t, e) ~ year * arm", 0.06, "Bayesian Cox model, gamma baseline"),
    ],
    ids=["pairs", "fives", "steep", "visits", "visits in centres", "calendar year"],
)
def test_the_truth_is_covered_and_the_fit_says_how(data, formula, truth, reason):
    fit = bg.fit_cox(formula, data, **METROPOLIS)
    assert abs(fit.coef.iloc[-1] - truth) < 2.5 * fit.se.iloc[-1]
    assert reason in " ".join(repr(fit).split())


def test_a_tidy_design_keeps_the_full_likelihood_and_says_nothing():
    fit = bg.fit_cox(PLAIN, designs.weibull(rng(), 3000), **METROPOLIS)
    assert not fit._model.partial
    assert fit._model.remarks() == []


def test_the_manuals_effect_by_period():
    pbc = load("pbc")
    early = pbc.assign(start=0, stop=np.minimum(pbc["time"], 1000), period="early")
    rows = pd.concat([early, pbc[pbc["time"] > 1000].assign(start=1000, stop=pbc["time"], period="late")])
    rows["died"] = (rows["status"] == 2) & (rows["stop"] == rows["time"])
    formula = "Surv(start, stop, died) ~ age + edema + log(bili) + log(albumin) + log(protime):period"
    estimate = bg.fit_cox(formula, rows, subject="id", method="mle")
    assert round(estimate.coef.iloc[-2], 2) == 4.95
    assert_near(bg.fit_cox(formula, rows, subject="id", **METROPOLIS), estimate.coef, estimate.se)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ParetoKWarning")
@pytest.mark.parametrize("mean", [2000, -2000])
def test_a_calendar_year_by_period_is_as_good_as_a_centred_one(mean):
    fits = [
        bg.fit_cox(
            "Surv(start, t, e) ~ I(x / 10):period",
            designs.periods(rng(), 300, mean=at / 10),
            subject="id",
            **METROPOLIS,
        )
        for at in (0, mean)
    ]
    assert_allclose(fits[1].coef, fits[0].coef, rtol=1e-6)
    assert_allclose(bg.residuals(fits[1]), bg.residuals(fits[0]), atol=0.05)
    bands = [bg.residual_bands(fit, "id", bins=2, random_seed=1).table for fit in fits]
    assert_allclose(bands[1]["expected"], bands[0]["expected"], atol=0.2)  # two estimates of one posterior mean
    assert_allclose(bands[1]["pvalue"], bands[0]["pvalue"], atol=0.05)
    assert bg.compare({"centred": fits[0], "not": fits[1]}).table["difference"].max() < 1e-5
    assert "centre the term" in bg.check(fits[1], n_resamples=200, random_seed=1).skipped["martingale_survival"]


FITTERS = {
    "cox": lambda *given: bg.fit_cox(*given, draws=4000, **METROPOLIS),
    "grouped": lambda formula, data: bg.fit_cox(
        formula, data.assign(t=np.ceil(4 * data["t"]) / 4), draws=4000, **METROPOLIS
    ),
    "weibull": lambda *given: bg.fit_parametric(*given, family="weibull", draws=4000, **METROPOLIS),
    "aalen": lambda *given: bg.fit_aalen(*given, cuts=2, random_seed=1),
}


@pytest.mark.parametrize("name", FITTERS)
def test_recoding_leaves_predictions_alone(name):
    data = designs.calendar(rng(), 150).assign(site=lambda frame: np.resize(list("aabc"), 150))
    codings = ["year * arm + site", "I(year - 1997) * I(1 - arm) + relevel(site, ref='c')"]
    raw, recoded = (FITTERS[name](f"Surv(t, e) ~ {terms}", data).survival(data[:8], 0.5) for terms in codings)
    # The Monte Carlo error of a difference is about 1% of an interval's width for a mean, and 2% for a limit.
    width = (raw["upper"] - raw["lower"]).to_numpy()[:, None]
    gaps = np.abs(raw - recoded)[["estimate", "lower", "upper"]].to_numpy() / width
    assert (gaps.max(axis=0) < [0.035, 0.07, 0.07]).all()


def test_a_parametric_interaction_of_uncentred_columns():
    formula, data = "Surv(dtime, death) ~ year * hormon", load("rotterdam")
    estimate = bg.fit_parametric(formula, data, family="weibull", method="mle")
    assert_near(bg.fit_parametric(formula, data, family="weibull", **METROPOLIS), estimate.coef, estimate.se)


def test_the_default_posterior_matches_grid_integration():
    data, beta = cohort(30), np.linspace(-2, 2, 1201)
    fit = bg.fit_cox("Surv(entry, time, event) ~ x", data, likelihood="full", draws=5000, **METROPOLIS)
    intervals, x = fit._model.intervals, (data["x"] - data["x"].mean()).to_numpy()
    start, stop, ended = (data[[name]].to_numpy() for name in ("entry", "time", "event"))
    exposure = np.maximum(np.minimum(stop, intervals.right) - np.maximum(start, intervals.left), 0)
    events = (ended * (intervals.left < stop) * (stop <= intervals.right)).sum(axis=0)
    totals = np.exp(np.outer(beta, x)) @ exposure
    mass = normalised(beta * (x @ ended[:, 0]) - np.log(totals) @ events - (beta * risk_set_sd(data, x) / 2.5) ** 2 / 2)
    assert_moments(draws_of(fit, "beta")[..., 0], beta, mass)


def test_efrons_partial_posterior_matches_grid_integration():
    data, beta = cohort(20), np.linspace(-3, 3, 1201)
    data["time"] = 2 * np.ceil(data["time"] / 2)
    options = {"likelihood": "partial", "ties": "efron", "priors": bg.Normal(0, 1), "draws": 5000}
    fit = bg.fit_cox("Surv(entry, time, event) ~ x", data, **options, **METROPOLIS)
    risk, log_density = np.exp(np.outer(beta, data["x"])), -(beta**2) / 2
    for time in data.loc[data["event"] == 1, "time"].unique():
        failing = ((data["time"] == time) & (data["event"] == 1)).to_numpy()
        total = risk @ ((data["entry"] < time) & (time <= data["time"])).to_numpy()
        log_density += np.log(risk[:, failing]).sum(axis=1)
        log_density -= sum(np.log(total - k / failing.sum() * risk @ failing) for k in range(failing.sum()))
    assert_moments(draws_of(fit, "beta")[..., 0], beta, normalised(log_density))


@pytest.mark.parametrize(
    ("data", "formula", "options", "reference"),
    [
        (designs.matched(rng(), 600, 2), SETS, {"likelihood": "full"}, "the partial likelihood"),
        (designs.weibull(rng(), 600, shape=0.4, effect=2), PLAIN, {"cuts": 3}, "the partial likelihood"),
        (designs.visits(rng(), 1000, 4), PLAIN, {"likelihood": "partial"}, "the likelihood of grouped times"),
        (designs.visits(rng(), 1000, 4), PLAIN, {"baseline": "changepoint"}, "the likelihood of grouped times"),
        (designs.weibull(rng(), 200), PLAIN, {"priors": {"x": bg.Normal(0, 0.05)}}, "the default prior"),
    ],
    ids=["full", "cuts", "partial", "changepoint", "priors"],
)
def test_the_users_choices_are_obeyed_with_a_warning(data, formula, options, reference):
    default = bg.fit_cox(formula, data, **METROPOLIS)
    with pytest.warns(ValidityWarning, match=f"moves? x by .* {reference} gives about") as caught:
        fit = bg.fit_cox(formula, data, **options, **METROPOLIS)
    assert abs(fit.coef["x"] - default.coef["x"]) > default.se["x"]
    promised = float(str(caught[0].message).split("gives about ")[1].split(",")[0])
    assert abs(promised - default.coef["x"]) < 0.3 * default.se["x"]
    assert "Warning: your" in repr(fit)


def test_a_parametric_prior_that_moves_a_coefficient_warns():
    data, options = designs.weibull(rng(), 200), {"family": "weibull", **METROPOLIS}
    with pytest.warns(ValidityWarning, match="your priors move x"):
        bg.fit_parametric(PLAIN, data, priors={"x": bg.Normal(0, 0.05)}, **options)
    assert "Warning" not in repr(bg.fit_parametric(PLAIN, data, priors={"x": bg.Normal(0, 2)}, **options))


def test_a_prior_on_one_column_leaves_the_others_free():
    data, prior = designs.calendar(rng(), 1000), {"year": bg.Normal(0, 1)}
    for fit, options in ((bg.fit_cox, {}), (bg.fit_parametric, {"family": "weibull"})):
        estimate = fit("Surv(t, e) ~ year * arm", data, method="mle", **options)
        assert_near(
            fit("Surv(t, e) ~ year * arm", data, priors=prior, **options, **METROPOLIS), estimate.coef, estimate.se
        )


@pytest.mark.parametrize("options", [{"cuts": 3}, {"baseline": "random_walk"}, {"likelihood": "partial"}], ids=str)
def test_grouped_times_take_no_other_baseline(options):
    with pytest.raises(OptionError, match="ties='grouped' gives the baseline a jump"):
        bg.fit_cox(PLAIN, designs.visits(rng(), 100, 4), ties="grouped", **options)


@pytest.mark.parametrize("options", [{"method": "mle"}, METROPOLIS], ids=["mle", "mcmc"])
def test_follow_up_that_differs_by_arm_gets_its_own_censoring_curves(options):
    data, formula = designs.unequal_follow_up(rng(), 4000), "Surv(t, cause) ~ z + x"
    with pytest.warns(ValidityWarning, match="censoring depends on x .* as with censoring_groups='x'"):
        fit = bg.fit_fine_gray(formula, data, cause=1, **options)
    assert abs(fit.coef["x"]) < 2 * fit.se["x"]
    agree(bg.fit_fine_gray(formula, data, cause=1, censoring_groups="x", **options).coef, fit.coef, 0)
    with pytest.warns(ValidityWarning, match="censoring depends on x .* pass censoring_groups='x'"):
        pooled = bg.fit_fine_gray(formula, data, cause=1, censoring_groups=None, **options)
    assert pooled.coef["x"] < -5 * pooled.se["x"]


def test_like_follow_up_keeps_one_censoring_curve():
    data = designs.unequal_follow_up(rng(), 2000, ratio=1)
    fit = bg.fit_fine_gray("Surv(t, cause) ~ z + x", data, cause=1, method="mle")
    assert fit._model.table.rows.censoring_group is None
