"""Posteriors with smooths, changing coefficients and frailties, against slow sums and integrals."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesgof as bg
from bayesgof.core.frailty import log_frailty_integral
from bayesgof.core.hierarchy_coordinates import push_forward
from bayesgof.errors import ParetoKWarning
from bayesgof.inference.hierarchical import Hierarchy
from bayesgof.models.cox.grouped_posterior import StepPosterior
from bayesgof.models.cox.nuts import GroupedTarget, IntegratedTarget
from bayesgof.models.parametric.penalised import ParametricTarget
from tests.models.support import assert_moments, cohort, draws_of, normalised, poisson_table, short_chains
from tests.reference.cases import load

DATA = cohort(90).assign(arm=np.resize(["a", "b", "c"], 90), c=np.arange(90) // 3, pair=np.arange(90) // 2)
SHORT = {"draws": 30, "tune": 60, "chains": 1, "random_seed": 1}
FULL = {"counts": "w", "likelihood": "full"}
KINDS = {
    "cox": (bg.fit_cox, "Surv(entry, time, event) ~ tv(arm) + s(x) + strata(g) + offset(o)", FULL),
    "frailty": (bg.fit_cox, "Surv(time, event) ~ tv(x) + s(x) + (1 | c)", FULL),
    "pairs": (bg.fit_cox, "Surv(time, event) ~ s(x) + tv(x, cuts=6) + strata(pair)", {}),
    "grouped": (bg.fit_cox, "Surv(8 * ceiling(time / 8), event) ~ tv(b) + s(x) + (1 | c)", {"ties": "grouped"}),
    "fine_gray": (bg.fit_fine_gray, "Surv(time, status) ~ tv(x) + s(o) + cluster(c)", {"cause": 1}),
    "lognormal": (bg.fit_parametric, "Surv(time, event) ~ s(x) + (1 | c)", {"family": "lognormal", "counts": "w"}),
    "weibull": (bg.fit_parametric, "Surv(entry, time, event) ~ s(x) + b", {"family": "weibull"}),
}


@cache
def fitted(kind):
    fit, formula, options = KINDS[kind]
    with short_chains():
        return fit(formula, DATA, **options, **SHORT)


def target_of(model):
    """The density that was sampled."""
    if model.traits.step_times is not None:
        return GroupedTarget(StepPosterior.of(model.episodes, model.scaling, model.prior), model.terms)
    if model.traits.partial_likelihood:
        return IntegratedTarget(model.density, model.terms)
    return ParametricTarget(model.likelihood, model.terms, model.fixed.mean(axis=0))


def hierarchy(kind):
    model = fitted(kind)._model
    return Hierarchy.of(target_of(model), model.terms.term_of_weight, model.terms.half_normal_scales)


def points(own, count=3):
    return (
        np.random.default_rng(0).normal(0, 0.5, (count, len(own.recipe(own.target).start)))
        + own.recipe(own.target).start
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_the_densitys(kind):
    own = hierarchy(kind)
    x = points(own)[0]
    density = own.softplus_density
    slopes = [(density(x + step)[0] - density(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    assert_allclose(density(x)[1], slopes, atol=1e-5)


@pytest.mark.parametrize("kind", ["frailty", "grouped", "fine_gray", "lognormal"])
def test_the_pymc_model_has_the_density_that_was_sampled(kind):
    import pytensor

    own = hierarchy(kind)
    # By default PyMC 5's normal distribution function takes the root of 2 in single precision.
    with warnings.catch_warnings(), pytensor.config.change_flags(cast_policy="numpy+floatX"):
        warnings.simplefilter("ignore")
        logp = own.recipe(own.target).model().compile_logp(mode="FAST_COMPILE")
    count = len(own.sd)
    gaps = [logp({"sd_log__": x[:count], "standardised": x[count:]}) - own.density(x)[0] for x in points(own)]
    assert np.ptp(gaps) < 1e-7


def test_the_coordinates_leave_normal_weights_with_half_normal_deviations():
    own = hierarchy("frailty")
    count, n_fixed = len(own.sd), len(own.target.start)

    def gap(x):
        log_prior, theta = push_forward(*own.coordinates, x)
        jacobian = [push_forward(*own.coordinates, x + step)[1] - theta for step in np.eye(len(x))[count:]]
        sd = np.exp(x[:count])
        of_sd = stats.halfnorm.logpdf(sd, scale=[1, 0.5, 1]).sum() + x[:count].sum()
        of_weights = stats.norm.logpdf(theta[n_fixed:], scale=sd[own.coordinates.term]).sum()
        return log_prior - of_sd - of_weights - np.linalg.slogdet(jacobian)[1]

    assert np.ptp([gap(x) for x in points(own)]) < 1e-8


def test_a_changing_coefficient_is_a_random_walk_per_standard_deviation():
    terms = fitted("frailty")._model.terms
    spread = np.sqrt(np.cov(DATA["x"], fweights=DATA["w"], ddof=0))
    covariance = terms.to_changes @ terms.to_changes.T * spread**2
    steps = np.diff(np.eye(len(covariance)), axis=0)
    of_steps = steps @ covariance @ steps.T
    assert_allclose(of_steps, of_steps[0, 0] * np.eye(len(steps)), atol=1e-12)
    assert_allclose([np.diag(covariance).mean(), covariance.sum()], [1, 0], atol=1e-12)


def test_the_labelled_draws_give_the_likelihood_of_a_poisson_table():
    fit = fitted("frailty")
    model = fit._model
    draws = {name: values.values[0] for name, values in fit.idata["posterior"].data_vars.items()}
    cuts = model.intervals.cuts(0)
    exposure, events = poisson_table(DATA.assign(entry=0.0), cuts)
    x = DATA["x"].to_numpy()
    basis = model.terms.smooths[0].basis
    slope = draws["beta_by_period"][:, 0, np.searchsorted(model.terms.cuts, np.append(cuts, np.inf))]
    by_row = draws["basis_weight"][:, : basis.size] @ basis.at(x).T + draws["log_frailty"][:, DATA["c"]]
    centred = x - np.average(x, weights=DATA["w"])
    risk = np.exp(by_row[:, :, None] + centred[:, None] * slope[:, None])
    rate = draws["baseline_hazard"][:, None] * risk
    by_subject = (events * np.log(rate) - exposure * rate).sum(axis=2)
    by_copy = np.repeat(by_subject, DATA["w"].to_numpy(dtype=int), axis=1)
    assert_allclose(fit.idata["log_likelihood"]["events"].values[0], by_copy)

    # With the levels integrated out, and the prior of the coefficient, it is the target.
    weight = DATA[["w"]].to_numpy()
    totals = (weight * exposure * risk).sum(axis=1)
    integrated = (weight * events * np.log(risk)).sum(axis=(1, 2)) - np.log(totals) @ (weight * events).sum(axis=0)
    inner = model.scaling.inner(draws["beta"])
    target = target_of(model)
    values = [target(theta)[0] for theta in np.hstack([inner, model.estimate.weights])]
    assert np.ptp(values - integrated - stats.norm.logpdf(inner[:, 0], scale=2.5)) < 1e-6


@pytest.mark.parametrize("kind", ["grouped", "lognormal", "weibull"])
def test_the_target_is_the_likelihood_of_the_hazard_that_is_checked(kind):
    model = fitted(kind)._model
    target = target_of(model)
    rows = model.episodes.rows
    fixed = model.fixed
    if kind == "grouped":
        steps = target.steps
        rows = steps.likelihood.fitted_rows
        p = len(model.names)
        fixed = np.hstack([fixed[:, :p], fixed[:, p:][:, ~steps.likelihood.saturated]])
        fixed[:, p:] += fixed[:, :p] @ steps.survivors.anchor.T
        assert not steps.likelihood.saturated.any()
        log_prior = steps.prior.log_density(fixed[:, :p])
    else:
        log_prior = model.prior.log_density(fixed)
    values = [target(theta)[0] for theta in np.hstack([fixed, model.estimate.weights])]
    assert np.ptp(values - log_prior - model.draws().of_episodes.log_likelihood(rows) @ rows.weight) < 1e-6


@pytest.mark.parametrize("kind", ["cox", "frailty", "grouped", "fine_gray", "weibull"])
def test_expected_events_by_group_add_up_from_the_rows(kind):
    model = fitted(kind)._model
    rows = model.episodes.rows
    group = DATA["b"].to_numpy()[rows.position]
    hazard = model.draws(5).of_episodes
    by_row = hazard.intensity(rows) * rows.weight
    expected = hazard.expected(rows, group, 2, np.array([3.0, rows.stop.max()]))
    assert_allclose(expected[:, :, -1], by_row @ np.eye(2)[group])


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_checked_saved_and_loaded(kind, tmp_path):
    fit = fitted(kind)
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.survival(DATA[:2], 2.0).equals(fit.survival(DATA[:2], 2.0))
    reports = [bg.check(one, n_resamples=19, random_seed=1) for one in (fit, loaded)]
    assert_allclose(reports[0].table["pvalue"], reports[1].table["pvalue"])
    assert ("martingale_survival" in reports[0].results) == (kind in ("cox", "pairs", "weibull"))
    assert bg.residuals(fit, "dfbeta").index.equals(DATA.index)


def by_quadrature(events, exposure, sd):
    def integrand(z):
        return np.exp(events * sd * z - exposure * np.exp(sd * z)) * stats.norm.pdf(z)

    return integrate.quad(integrand, -12, 12, points=[-3, 0, 3], epsabs=0, limit=200)[0]


@pytest.mark.parametrize(
    "case", [(0, 1e-9, 0.7), (0, 2, 1e-6), (1, 0, 1), (1, 0.3, 1.5), (0, 40, 1), (7, 2, 0.5), (60, 50, 2)]
)
def test_the_integral_over_a_frailty(case):
    events, exposure, sd = case
    found = log_frailty_integral(events, np.array([exposure]), sd)[0]
    assert_allclose(found, np.log(by_quadrature(*case)), rtol=1e-5, atol=1e-15)


def test_predictions_for_a_known_group_and_averaged_over_a_new_one():
    fit = fitted("lognormal")
    model = fit._model
    at_one = model.draws().cumulative(model.table.new_rows(DATA[["x"]][:1]), np.array([7.0]))[:, 0]
    sd = draws_of(fit, "sd")[0, :, -1]
    known = np.exp(-at_one * np.exp(draws_of(fit, "log_frailty")[0, :, 4])).mean()
    new = np.mean([by_quadrature(0, *own) for own in zip(at_one, sd, strict=True)])
    groups = DATA.loc[[0, 0], ["x"]].assign(c=[4, 999])
    assert_allclose(fit.survival(groups, 7.0)["estimate"], [known, new], rtol=1e-6)
    assert_allclose(fit.survival(DATA[["x"]][:1], 7.0)["estimate"], new, rtol=1e-6)
    slope = np.diff(fit.cumulative_hazard(groups[1:], [6.999, 7.001])["estimate"]) / 0.002
    assert_allclose(fit.hazard(groups[1:], 7.0)["estimate"], slope, rtol=1e-4)


def test_a_frailty_posterior_and_its_leave_one_out_are_those_of_a_grid():
    kidney = load("kidney")[:40]
    priors = {"Intercept": bg.Normal(4, 2), "sd(id)": bg.HalfNormal(0.8)}
    formula = "Surv(time, status) ~ (1 | id)"
    fit = bg.fit_parametric(formula, kidney, family="exponential", priors=priors, chains=2, random_seed=1)

    intercept, sd = np.meshgrid(np.linspace(3, 6.5, 50), np.linspace(0.01, 2.5, 60))
    groups = kidney.groupby("id")[["status", "time"]].sum()

    def log_likelihood(events, time):
        return -events * intercept + log_frailty_integral(events, time * np.exp(-intercept), sd)

    log_prior = stats.norm.logpdf(intercept, 4, 2) + stats.halfnorm.logpdf(sd, scale=0.8)
    mass = normalised(log_prior + sum(log_likelihood(*own) for own in groups.to_numpy()))
    assert_moments(draws_of(fit, "beta")[:, :, 0], intercept, mass)
    assert_moments(draws_of(fit, "sd")[:, :, 0], sd, mass)

    elpd = 0.0
    for row in kidney.itertuples():
        events, time = groups.loc[row.id]
        ratio = np.exp(log_likelihood(events - row.status, time - row.time) - log_likelihood(events, time))
        elpd -= np.log((mass * ratio).sum())
    assert bg.compare({"a": fit, "b": fit}).table["elpd"].iloc[0] == pytest.approx(elpd, abs=0.15)


def test_on_veteran_the_effect_of_karno_fades():
    plain = bg.fit_cox("Surv(time, status) ~ celltype + karno", load("veteran"), sampler="metropolis", random_seed=1)
    assert "tv(karno" in bg.check(plain, random_seed=1).findings.loc[0, "remedy"]
    fit = plain.refit("Surv(time, status) ~ celltype + karno + tv(karno)")
    shown = fit.summary().filter(like="karno[", axis=0)
    assert shown["upper"].iloc[0] < -0.02 < shown["coef"].iloc[-1] < shown["upper"].iloc[-1]
    assert shown["upper"].iloc[-1] > 0
    assert bg.check(fit, random_seed=1).findings.empty
    with pytest.warns(ParetoKWarning):  # the last few deaths have a level to themselves
        assert bg.compare({"plain": plain, "tv": fit}).table.index[0] == "tv"


def test_on_gbsg_smooths_remove_the_faults_of_form():
    def wrong_forms(fit):
        return set(bg.check(fit, random_seed=1).findings.query("kind == 'functional_form'")["term"])

    plain = bg.fit_cox(
        "Surv(rfstime, status) ~ hormon + nodes + pgr", load("gbsg"), sampler="metropolis", random_seed=1
    )
    fit = plain.refit("Surv(rfstime, status) ~ hormon + s(nodes) + s(pgr)")
    assert (wrong_forms(plain), wrong_forms(fit)) == ({"nodes", "pgr"}, set())
    assert fit.coef.index.tolist() == ["hormon", "nodes", "pgr"]
    assert {"nodes[16 vs 3]", "pgr[0 vs 32]", "sd(s(pgr))"} < set(fit.summary().index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ParetoKWarning)
        assert bg.compare({"plain": plain, "smooth": fit}).table.loc["plain", "difference"] > 10


def test_a_users_baseline_steps_where_a_coefficient_does():
    """Otherwise a column whose mean differs between strata would have its change flattened."""
    rng = np.random.default_rng(1)
    g, z, target = rng.integers(0, 2, 800), rng.normal(size=800), rng.exponential(size=800)
    early = np.exp(0.8 * z)
    life = np.where(target < 0.5 * early, target / early, 0.5 + target - 0.5 * early)
    data = pd.DataFrame({"time": life, "event": 1, "g": g, "x": z + 20 * g, "noise": rng.normal(size=800)})
    formula = "Surv(time, event) ~ tv(x, cuts=0.5) + s(noise) + strata(g)"
    with short_chains():
        fit = bg.fit_cox(formula, data, cuts=5, **SHORT | {"draws": 200, "tune": 200})
    assert_allclose(fit.coef[:2], fit.refit(method="mle", cuts=None).coef[:2], atol=0.04)
    assert "also cut wherever a coefficient changes" in repr(fit)


def test_a_baseline_too_coarse_is_warned_of_beside_a_smooth():
    data = cohort(400).assign(time=lambda d: d["time"] ** 3)
    with pytest.warns(bg.errors.ValidityWarning, match="without the penalised terms, your choice"), short_chains():
        bg.fit_cox("Surv(time, event) ~ x + s(o)", data, cuts=1, **SHORT)
