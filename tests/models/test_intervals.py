"""Fits and checks of events in intervals, against likelihoods that are written out and against exact times."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayesgof as bg
from bayesgof.core.intervals import Intervals
from bayesgof.data.table import build_table
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.models.cox.bracketed.baseline import Smoothing, in_pieces
from tests.marks import cell
from tests.studies.visits import INTERVALS, SCHEDULES, study, true_survival

FORMULA = f"{INTERVALS} ~ x + arm"
RUN = {"random_seed": 1, "progressbar": False}
FITS = {"cox": partial(bg.fit_cox, method="mle"), "weibull": partial(bg.fit_parametric, family="weibull", method="mle")}


def drawn(n=300, schedule="own visits", **truth):
    return study(np.random.default_rng(1), n, schedule, **truth)


@np.errstate(divide="ignore", invalid="ignore")  # in the search for a step
def maximum(log_likelihood, start):
    found = optimize.minimize(lambda theta: -log_likelihood(theta), start, method="BFGS", jac="3-point")
    return found.x, -found.fun


def test_a_cure_model_with_delayed_entry():
    data = drawn(500)
    data = data.assign(entry=data["lower"].clip(upper=0.2) / 2)
    data.loc[::3, ["lower", "upper"]] = 3.0, np.inf

    def log_likelihood(theta):
        def survival(times):
            cured = special.expit(theta[3])
            return cured + (1 - cured) * stats.weibull_min.sf(
                times, np.exp(theta[2]), scale=np.exp(theta[0] + theta[1] * data["x"])
            )

        after = np.where(np.isfinite(data["upper"]), survival(data["upper"]), 0)
        return np.log((survival(data["lower"]) - after) / survival(data["entry"])).sum()

    theta, value = maximum(log_likelihood, np.zeros(4))
    fit = FITS["weibull"]("Surv(lower, upper, type='interval2', entry=entry) ~ x", data, cure=True)
    assert_allclose([fit.coef["x"], fit.log_likelihood], [theta[1], value], atol=1e-5)


def test_a_piecewise_baseline_with_exact_times_among_the_intervals():
    data = drawn()
    is_exact = np.isfinite(data["upper"]) & (data.index % 4 == 0)
    data = data.assign(**{end: data[end].mask(is_exact, data["life"]) for end in ("lower", "upper")})
    cuts = np.array([0, 0.5, 1.2, np.inf])

    def log_likelihood(theta):
        risk, levels = np.exp(data[["x", "arm"]].to_numpy() @ theta[:2]), np.exp(theta[2:])
        lower, upper = (
            risk * ((np.clip(data[[end]].to_numpy(), cuts[:-1], cuts[1:]) - cuts[:-1]) @ levels)
            for end in ("lower", "upper")
        )
        hazard = risk * levels[np.searchsorted(cuts, data["life"]) - 1]
        return (np.log(np.where(is_exact, hazard, -np.expm1(lower - upper))) - lower).sum()

    theta, value = maximum(log_likelihood, np.zeros(5))
    fit = FITS["cox"](FORMULA, data, cuts=[0.5, 1.2])
    assert_allclose([*fit.coef, fit.log_likelihood], [*theta[:2], value], atol=1e-5)


def narrowed(data, width):
    offset = np.random.default_rng(2).random(len(data))
    ended = np.isfinite(data["upper"])
    return data.assign(
        lower=data["lower"] * (1 - ended * width * offset), upper=data["upper"] * (1 + width * (1 - offset))
    )


def answers(fit):
    new = pd.DataFrame({"x": [1.0], "arm": [1]})
    options = {"n_resamples": 4000, **RUN}
    over_time = bg.proportionality_test(fit, **options).table["p_cvm"]  # the supremum depends on the grid of times
    return {
        "fit": np.append(fit.summary()[["coef", "se"]], fit.survival(new, 1.0)["estimate"]),
        "residuals": bg.residuals(fit).to_numpy(),
        "tests": np.append(
            over_time, [test(fit, **options).pvalue for test in (bg.functional_form_test, bg.link_test)]
        ),
        "bands": bg.residual_bands(fit, "x", bins=8, n_draws=4000, **RUN).pvalue,  # with 8, both have the same times
    }


def test_as_intervals_shrink_a_family_and_its_checks_tend_to_those_of_exact_times():
    data = drawn(schedule="exact")
    exact, wide, narrow = (answers(FITS["weibull"](FORMULA, narrowed(data, width))) for width in (0, 0.1, 1e-3))
    for name, tolerance in {"fit": 1e-4, "residuals": 5e-3, "tests": 0.05, "bands": 0.05}.items():
        assert_allclose(narrow[name], exact[name], atol=tolerance)
    assert np.abs(narrow["fit"] - exact["fit"]).max() < np.abs(wide["fit"] - exact["fit"]).max() / 20


def test_as_intervals_shrink_the_cox_fit_tends_to_that_of_exact_times():
    """Its baseline is piecewise, so it differs from the partial likelihood's by a small part of an error."""
    data = drawn(1000, "exact")
    exact, narrow = (answers(FITS["cox"](FORMULA, narrowed(data, width))) for width in (0, 1e-3))
    assert_allclose(narrow["fit"], exact["fit"], atol=0.01)
    assert_allclose(narrow["tests"][2:], exact["tests"][2:], atol=0.05)

    # Over time, a partial likelihood is tested at every event, and any other in periods.
    assert_allclose(narrow["tests"][:2], answers(FITS["weibull"](FORMULA, data))["tests"][:2], atol=0.05)
    assert np.corrcoef(narrow["residuals"].ravel(), exact["residuals"].ravel())[0, 1] > 0.999


@pytest.mark.parametrize("model", FITS)
def test_residuals_are_the_score_for_multiplying_a_rows_hazard(model):
    data = drawn(60)
    fit = FITS[model](FORMULA, data)
    ended = np.isfinite(data["upper"]).to_numpy()

    def cumulative(times):
        return np.array(
            [fit.cumulative_hazard(data[i : i + 1], time)["estimate"].item() for i, time in enumerate(times)]
        )

    lower, upper = cumulative(data["lower"]), cumulative(data["upper"].where(ended, 0.0))
    before, after = np.exp(-lower), ended * np.exp(-upper)
    assert_allclose(
        bg.residuals(fit).to_numpy().ravel(), (upper * after - lower * before) / (before - after), atol=1e-8
    )


@pytest.mark.parametrize(
    ("model", "truth", "kind", "term"),
    [
        cell("cox", {"bend": 0.4}, "functional_form", "x", quick=True),
        cell("cox", {"product": 1.0}, "interaction", "x:arm", quick=True),
        cell("cox", {"fade": 1.0}, "proportionality", "arm", quick=True),
        cell("weibull", {"baseline": "humped"}, "baseline", "all", quick=True),
    ],
)
def test_a_fault_is_named_and_repaired(model, truth, kind, term):
    fit = FITS[model](FORMULA, drawn(800, **truth))
    assert tuple(bg.check(fit, **RUN).findings.loc[0, ["kind", "term"]]) == (kind, term)

    repaired = bg.repair(fit, **RUN)
    assert repaired.fit.aic < fit.aic - 10 and repaired.report.findings.empty


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_simulated_data_have_visits_like_the_real_ones(schedule):
    data = drawn(2000, schedule)
    simulated = bg.simulate(FITS["weibull"](FORMULA, data), random_seed=1)

    def look(one):
        ended = np.isfinite(one["upper"])
        return [
            ended.mean(),
            (one["lower"] == 0).mean(),
            (one["upper"] - one["lower"])[ended].mean(),
            one["lower"].mean(),
        ]

    assert_allclose(look(simulated), look(data), atol=0.05)
    assert set(simulated[["lower", "upper"]].stack().dropna()) <= {0.0, *data["lower"], *data["upper"]}


def test_current_status_is_simulated_at_each_subjects_own_visit():
    data = drawn(schedule="current status")
    simulated = bg.simulate(FITS["weibull"](FORMULA, data), random_seed=1)
    assert_allclose(*(one["lower"].where(one["lower"] > 0, one["upper"]) for one in (simulated, data)))


@pytest.mark.parametrize("call", [bg.schoenfeld_test, bg.martingale_survival_test, partial(bg.validate, time=1.0)])
def test_what_needs_exact_times_says_so(call):
    with pytest.raises(NotApplicableError, match="exact time"):
        call(FITS["cox"](FORMULA, drawn()))


@pytest.mark.parametrize(
    "options", [{"ties": "efron", "method": "mle"}, {"likelihood": "partial"}, {"baseline": "changepoint"}]
)
def test_cox_options_that_need_exact_times_are_refused(options):
    with pytest.raises(OptionError, match="exact time"):
        bg.fit_cox(FORMULA, drawn(), **options)


def test_small_strata_are_refused():
    with pytest.raises(DataError, match=r"cluster\(g\)"):
        FITS["cox"](f"{FORMULA} + strata(g)", drawn())


def test_visit_times_are_intervals_for_a_family_and_refused_by_an_additive_model():
    data = drawn(schedule="common visits")
    data = data.assign(e=np.isfinite(data["upper"]), t=lambda d: d["upper"].where(d["e"], d["lower"]))
    as_times = FITS["weibull"]("Surv(t, e) ~ x + arm", data)
    assert_allclose(as_times.coef, FITS["weibull"](FORMULA, data).coef, atol=1e-8)
    with pytest.raises(DataError, match="ties='exact'"):
        bg.fit_aalen("Surv(t, e) ~ x + arm", data, method="ols")
    assert bg.fit_aalen("Surv(t, e) ~ x + arm", data, method="ols", ties="exact").summary().notna().all(axis=None)


@pytest.mark.parametrize("model", [cell("cox", quick=True), cell("weibull", quick=False)])
@pytest.mark.exhaustive
def test_both_samplers_give_one_posterior(model):
    fits = [FITS[model](FORMULA, drawn(), method="mcmc", sampler=name, **RUN) for name in ("auto", "nuts")]
    assert [fit.sampler for fit in fits] == ["metropolis", "nuts"]

    quick, nuts = (fit.summary() for fit in fits)
    assert_allclose((quick["coef"] - nuts["coef"]) / nuts["se"], 0, atol=0.15)
    assert_allclose(quick["se"], nuts["se"], rtol=0.1)


@pytest.mark.parametrize("n", [cell(80, quick=False), cell(400, quick=False)])
def test_a_posterior_that_is_far_from_normal_is_that_of_nuts(n):
    """Current status says little of the baseline, so the usual proposal gives way to wider ones, or to a mixture."""
    data = study(np.random.default_rng(0), n, "current status", "humped")
    quick, nuts = (bg.fit_cox(FORMULA, data, sampler=name, chains=2, draws=4000, **RUN) for name in ("auto", "nuts"))
    assert quick.sampler == "metropolis"

    one, other = (
        np.log(fit.cumulative_hazard(data[:1], [0.1, 0.5, 1.9], prob=0.8)[["lower", "upper"]]) for fit in (quick, nuts)
    )
    assert_allclose(one.sub(other).div(other["upper"] - other["lower"], axis=0), 0, atol=0.08)
    assert_allclose(*(fit.idata["posterior"]["drift"].mean() for fit in (quick, nuts)), rtol=0.1)


@pytest.mark.parametrize("method", ["mcmc", "mle"])
def test_a_curve_between_visits_is_less_sure(method):
    """A hazard that was constant up to the first visit would put the risk at 0.15 four times too high."""
    times = np.array([0.15, 0.3, 0.45])
    fit = bg.fit_cox(FORMULA, drawn(2000, "common visits", baseline="humped"), method=method, **RUN)
    curve = fit.survival(pd.DataFrame({"x": [0.0], "arm": [1]}), times)
    assert curve["lower"].lt(truth := true_survival("humped", times)).all() and curve["upper"].gt(truth).all()

    relative_width = (curve["upper"] - curve["lower"]) / (1 - curve["estimate"])
    assert relative_width[0] > 2 * relative_width[1]


def test_a_maximums_curves_are_widened_between_cuts_alone_and_never_rise():
    data = drawn(400, "common visits")
    automatic, own = (FITS["cox"](FORMULA, data, cuts=cuts) for cuts in (None, [0.3, 0.6, 1.0, 1.5]))
    new, times = pd.DataFrame({"x": [0.0], "arm": [1]}), np.arange(1, 21) / 20
    widened, plain = (fit.survival(new, times).set_index("time") for fit in (automatic, own))
    assert_allclose(widened["estimate"], plain["estimate"])
    assert_allclose(widened.loc[[0.3, 0.6, 1.0]], plain.loc[[0.3, 0.6, 1.0]], atol=0.004)
    if_cubic = plain.loc[0.3, "estimate"] ** (1 / 3**3)
    assert widened.loc[0.1, "upper"] > if_cubic > plain.loc[0.1, "upper"]
    assert (widened.diff().iloc[1:] <= 0).all(axis=None)


@pytest.mark.parametrize("terms", ["x + arm", "s(x) + tv(arm) + strata(z > 0)"])
@pytest.mark.exhaustive
def test_the_kernel_of_many_likelihoods_is_the_one_with_a_gradient(terms):
    data = drawn().assign(w=lambda frame: 1 + frame["g"] % 3)
    data.loc[:9, "lower"] = np.where(np.isfinite(data["upper"]), data["upper"] - 1e-9, data["lower"])[:10]
    model = bg.fit_cox(f"{INTERVALS} ~ {terms}", data, counts="w", **RUN)._model
    parts = np.split(model.estimate.theta[:40], [len(model.names), model.fixed.shape[1]], axis=1)
    one_by_one = [model.likelihood.with_gradient(*point)[0] for point in zip(*parts, strict=True)]
    assert_allclose(np.diff(model.likelihood.batch(*parts)), np.diff(one_by_one), atol=1e-8)


def test_with_current_status_the_prior_of_coefficients_on_log_time_is_in_units_of_the_scale():
    fit = bg.fit_parametric(FORMULA, drawn(80, "current status"), family="weibull", **RUN)
    prior = fit._model.prior
    points = np.random.default_rng(0).normal(0, 0.5, (4, 4))
    sd = prior.each.scale * np.exp(points[:, 3:] * [1, 1, 1, 0] * prior.units[0, 3])
    assert prior.units[0, 3] > 0.95
    assert_allclose(np.diff(prior.log_density(points)), np.diff(stats.norm(0, sd).logpdf(points).sum(axis=1)))

    _, gradient, information = prior(points[0])
    steps = 1e-5 * np.eye(4)
    assert_allclose(gradient, (prior.log_density(points[0] + steps) - prior.log_density(points[0] - steps)) / 2e-5)
    slopes = [prior(points[0] - step)[1] - prior(points[0] + step)[1] for step in steps]
    assert_allclose(information, np.array(slopes) / 2e-5, atol=1e-7)


def test_a_posterior_does_not_overstate_effects_in_small_studies_of_current_status():
    """The widest default prior gives a mean of about 1.9."""
    studies = (study(rng, 80, "current status", effect=1.5) for rng in np.random.default_rng(1).spawn(40))
    with warnings.catch_warnings(action="ignore"):
        fits = [bg.fit_cox(FORMULA, data, chains=1, draws=200, **RUN) for data in studies]
    assert np.mean([fit.coef["x"] for fit in fits]) == pytest.approx(1.5, abs=0.15)


def test_the_pieces_of_a_baseline_share_out_their_stretches():
    rows = build_table(f"{FORMULA} + strata(z > 0)", drawn()).rows
    stretches = Intervals.from_cuts([np.array([0.4, 1.0]), np.empty(0)])
    pieces = in_pieces(stretches, rows)
    smoothing = Smoothing.of(stretches, pieces, rows)
    theta, on_levels = (np.random.default_rng(0).normal(size=size) for size in (8, len(pieces)))

    def log_levels(theta):
        return smoothing.log_levels(theta[:4], theta[4:])

    areas = np.exp(log_levels(theta)) * (np.minimum(pieces.right, rows.end) - pieces.left)
    lengths = [0.4, 0.6, rows.end - 1, rows.end]
    assert_allclose(np.add.reduceat(areas, [0, 8, 10, 12]), np.exp(smoothing.of_stretches @ theta) * lengths)
    slopes = [(log_levels(theta + step) - log_levels(theta - step)) @ on_levels / 2e-6 for step in 1e-6 * np.eye(8)]
    assert_allclose(smoothing.slopes(log_levels(theta), on_levels), slopes, atol=1e-7)


def test_a_posteriors_tests_hardly_depend_on_its_seed():
    data = drawn(200)
    fits = [bg.fit_cox(FORMULA, data, random_seed=seed, progressbar=False) for seed in range(4)]
    pvalues = [bg.functional_form_test(fit, **RUN).pvalue for fit in (*fits, FITS["cox"](FORMULA, data))]
    assert np.ptp(pvalues[:4]) < 0.03 and np.ptp(pvalues) < 0.1
