"""The Bayesian Cox model with gamma levels, and Fine and Gray's."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import gammaln

import bayesgof as bg
from bayesgof.errors import DataError, LowESSWarning, NotApplicableError, OptionError, SeparationWarning
from bayesgof.models.cox.nuts import IntegratedTarget
from tests.models.support import (
    METROPOLIS,
    PBC,
    assert_mean,
    assert_moments,
    cohort,
    draws_of,
    normalised,
    poisson_table,
    pymc_density,
    risk_set_sd,
    short_chains,
)
from tests.studies.common import cox_data, cox_formula

CUTS = [3.0, 8.0]
FORMULA = "Surv(entry, time, event) ~ x + b"


def test_the_marginal_is_the_poisson_table_with_its_levels_integrated_out():
    data, levels, prior = cohort(), bg.Gamma(2, 15), {"x": bg.Normal(0.1, 0.5), "b": bg.StudentT(4, -1, 2)}
    fit = bg.fit_cox(
        FORMULA + " + strata(g) + offset(o)",
        data,
        counts="w",
        cuts=CUTS,
        baseline_prior=levels,
        priors=prior,
        **METROPOLIS,
    )
    (exposure, events), weight = poisson_table(data, CUTS), data["w"].to_numpy()
    columns = data[["x", "b", "o"]].to_numpy()
    columns = columns - np.average(columns, axis=0, weights=weight)

    def twin(beta):
        eta, total = columns @ [*beta, 1], stats.norm(0.1, 0.5).logpdf(beta[0]) + stats.t(4, -1, 2).logpdf(beta[1])
        for own in (weight * (data["g"].to_numpy() == g) for g in (0, 1)):
            count, rate = 2 + own @ events, 15 + (own * np.exp(eta)) @ exposure
            total += own * eta @ events.sum(axis=1) + (gammaln(count) - count * np.log(rate)).sum()
        return total

    betas, model = np.random.default_rng(0).normal(0, 0.4, (5, 2)), fit._model
    points, expected = betas * model.scaling.scale, np.diff([twin(beta) for beta in betas])
    assert_allclose(np.diff(model.density.batch(points)[0]), expected, atol=1e-6)
    assert_allclose(np.diff([model.density.marginal(point)[0] for point in points]), expected, atol=1e-6)
    recipe = IntegratedTarget(model.density, model.terms).recipe(spread=np.ones(2))
    sampled = pymc_density(SimpleNamespace(pymc_model=recipe.model()))
    assert_allclose(np.diff([sampled({"beta_standardised": point}) for point in points]), expected, atol=1e-5)
    _, gradient, information = model.density.marginal(points[0])
    for j, step in enumerate(1e-5 * np.eye(2)):
        up, down = model.density.marginal(points[0] + step), model.density.marginal(points[0] - step)
        assert_allclose((up[0] - down[0]) / 2e-5, gradient[j], rtol=1e-6)
        assert_allclose((down[1] - up[1]) / 2e-5, information[j], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:your choice of baseline")
def test_the_posterior_matches_grid_integration():
    data, beta = cohort(15), np.linspace(-3, 3, 1201)
    fit = bg.fit_cox(
        "Surv(entry, time, event) ~ x", data, cuts=CUTS, baseline_prior=bg.Gamma(1, 8), draws=5000, **METROPOLIS
    )
    (exposure, events), x = poisson_table(data, CUTS), (data["x"] - data["x"].mean()).to_numpy()
    count, rate = 1 + events.sum(axis=0), 8 + np.exp(np.outer(beta, x)) @ exposure
    mass = normalised(
        beta * (x @ events.sum(axis=1)) - np.log(rate) @ count - (beta * risk_set_sd(data, x) / 2.5) ** 2 / 2
    )
    assert_moments(draws_of(fit, "beta")[..., 0], beta, mass)
    for k in range(3):
        level = draws_of(fit, "baseline_hazard")[..., k]
        assert_mean(level, mass @ (count / rate)[:, k])
        assert_mean(level * draws_of(fit, "beta")[..., 0], mass @ (beta * (count / rate)[:, k]))


def test_without_terms_the_levels_are_conjugate():
    data = cohort()
    fit = bg.fit_cox("Surv(entry, time, event) ~ 1", data, cuts=CUTS, baseline_prior=bg.Gamma(2, 15), random_seed=1)
    exposure, events = (part.sum(axis=0) for part in poisson_table(data, CUTS))
    for k, level in enumerate(draws_of(fit, "baseline_hazard").reshape(-1, 3).T):
        assert stats.kstest(level, stats.gamma(2 + events[k], scale=1 / (15 + exposure[k])).cdf).pvalue > 0.001


def test_volfs_procedure_samples_the_partial_likelihood():
    data, beta = cohort(15), np.linspace(-3, 3, 1201)
    data["time"] = np.ceil(data["time"])
    fit = bg.fit_cox("Surv(entry, time, event) ~ x", data, likelihood="partial", cuts=1, draws=5000, **METROPOLIS)
    x, ended = (data["x"] - data["x"].mean()).to_numpy(), data["event"] == 1
    times = data.loc[ended, "time"].to_numpy()
    at_risk = (data[["entry"]].to_numpy() < times) & (times <= data[["time"]].to_numpy())
    risk = np.exp(np.outer(beta, x))
    mass = normalised(
        beta * x[ended].sum() - np.log(risk @ at_risk).sum(axis=1) - (beta * risk_set_sd(data, x) / 2.5) ** 2 / 2
    )
    assert_moments(draws_of(fit, "beta")[..., 0], beta, mass)
    length = (data["time"] - data["entry"]).to_numpy()
    level = len(times) / (risk @ length)
    assert_mean(draws_of(fit, "baseline_hazard")[..., 0], mass @ level)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.DroppedRowsWarning")
@pytest.mark.parametrize("options", [{}, {"likelihood": "partial"}, {"baseline": "changepoint"}], ids=str)
def test_pbc_posterior_means_are_within_half_an_error_of_the_estimate(options):
    pbc = bg.datasets.load_pbc()
    fit, estimate = bg.fit_cox(PBC, pbc, **options, **METROPOLIS), bg.fit_cox(PBC, pbc, method="mle")
    assert ((fit.coef - estimate.coef).abs() < estimate.se / 2).all()
    assert_allclose(fit.se, estimate.se, rtol=0.1)


def split_rows(data):
    middle = (data["entry"] + data["time"]) / 2
    return pd.concat([data.assign(time=middle, event=0), data.assign(entry=middle)]).rename_axis("id").reset_index()


@pytest.mark.parametrize("options", [{"method": "mle"}, METROPOLIS], ids=["mle", "mcmc"])
def test_the_form_of_the_data_does_not_matter(options):
    data = cohort()
    plain = bg.fit_cox(FORMULA, data, **options)
    rescaled = data.assign(entry=data["entry"] * 365, time=data["time"] * 365, x=data["x"] * 1e4 - 1e6)
    for other, unit in (
        (bg.fit_cox(FORMULA, data.sample(frac=1, random_state=0), **options), 1),
        (bg.fit_cox(FORMULA, rescaled, **options), [1e4, 1]),
        (bg.fit_cox(FORMULA, split_rows(data), subject="id", **options), 1),
    ):
        assert_allclose(other.coef * unit, plain.coef, rtol=1e-3)
        assert_allclose(other.se * unit, plain.se, rtol=1e-3)


def test_whole_weights_are_repeated_rows():
    data = cohort()
    weighted = bg.fit_cox(FORMULA, data, counts="w", **METROPOLIS)
    repeated = bg.fit_cox(FORMULA, data.loc[data.index.repeat(data["w"])], **METROPOLIS)
    for j, mean in enumerate(repeated.coef):
        assert abs(weighted.coef.iloc[j] - mean) < 0.1 * repeated.se.iloc[j]
    assert_allclose(weighted.se, repeated.se, rtol=0.1)


def test_the_scale_of_sampling_weights_does_not_matter():
    data = cohort()
    small, large = (bg.fit_cox(FORMULA, data, weights=data["o"] * size, **METROPOLIS) for size in (0.01, 1000))
    pd.testing.assert_frame_equal(small.summary(), large.summary(), rtol=1e-3)
    assert "sandwich_se" in small.summary()


def test_a_recorded_seed_repeats_the_fit():
    with short_chains():
        first = bg.fit_cox(FORMULA, cohort(), sampler="metropolis", draws=50)
        seed = int(repr(first).split("seed ")[1].split()[0])
        again = bg.fit_cox(FORMULA, cohort(), sampler="metropolis", draws=50, random_seed=seed)
    assert_array_equal(draws_of(first, "baseline_hazard"), draws_of(again, "baseline_hazard"))


def test_auto_is_metropolis_on_large_data():
    with short_chains():
        assert bg.fit_cox(FORMULA, cohort(10_000), draws=50, random_seed=1).sampler == "metropolis"


@pytest.mark.filterwarnings("ignore:your priors move")
def test_priors_are_on_the_scale_of_the_data():
    data = cohort().assign(x=lambda frame: frame["x"] * 1000, arm=np.resize(list("uvw"), 80))
    priors = {"arm[T.w]": bg.Normal(-1, 1e-3), "x": bg.Normal(2e-4, 1e-7), "arm": bg.Normal(0.5, 1e-3)}
    fit = bg.fit_cox(FORMULA + " + arm", data, priors=priors, **METROPOLIS)
    assert_allclose(fit.coef.drop("b"), [2e-4, 0.5, -1], rtol=1e-3)
    assert_allclose(fit.se.drop("b"), [1e-7, 1e-3, 1e-3], rtol=0.1)
    assert fit.se["b"] > 0.1
    assert "Prior, x: Normal(mu=0.0002, sigma=1e-07)" in repr(fit)
    assert_allclose(bg.fit_cox(FORMULA, cohort(), priors=bg.Normal(0.2, 1e-3), **METROPOLIS).coef, 0.2, atol=1e-3)


def test_bad_priors_are_refused():
    for priors, message in (({"xx": bg.Normal()}, "did you mean 'x'"), ({"x": 1.0}, "Normal"), (bg.Gamma(1), "Normal")):
        with pytest.raises(OptionError, match=message):
            bg.fit_cox(FORMULA, cohort(), priors=priors)
    for prior, arguments in ((bg.Normal, (0, 0)), (bg.Normal, (np.nan, 1)), (bg.StudentT, (-1,)), (bg.Gamma, (1, -1))):
        with pytest.raises(OptionError):
            prior(*arguments)


@pytest.mark.parametrize("options", [{"method": "mle"}, METROPOLIS], ids=["mle", "mcmc"])
@pytest.mark.parametrize("family", [None, "weibull"])
def test_separation_names_the_term(family, options):
    data = cohort().assign(event=lambda frame: frame["event"] * (1 - frame["b"]))
    with short_chains(), pytest.warns(SeparationWarning, match=r"do not bound b \(separation\)"):
        fit = (
            bg.fit_parametric(FORMULA, data, family=family, **options)
            if family
            else bg.fit_cox(FORMULA, data, **options)
        )
    assert "separation" in repr(fit)
    if fit.sampler is None:
        # The level without events expects none, so the bands are those of the other rows.
        rest = fit.refit(formula=FORMULA.replace(" + b", ""), data=data.query("b == 0"))
        ours, theirs = (bg.residual_bands(one, "x > 0", random_seed=1).table["expected"] for one in (fit, rest))
        assert_allclose(ours, theirs, rtol=1e-4)


def test_short_chains_warn_with_a_remedy():
    with short_chains(), pytest.warns(LowESSWarning, match="raise draws"):
        bg.fit_cox(FORMULA, cohort(), draws=30, **METROPOLIS)


def test_fine_gray_without_competing_events_is_cox():
    data, formula = cohort(), "Surv(time, event) ~ x + b"
    for options in ({"method": "mle"}, METROPOLIS):
        assert_allclose(
            bg.fit_fine_gray(formula, data, cause=1, **options).coef, bg.fit_cox(formula, data, **options).coef
        )


def test_fine_gray_takes_labels_and_its_two_methods_agree():
    data, formula = cohort(300), "Surv(time, status) ~ x + b"
    estimate = bg.fit_fine_gray(formula, data, cause=1, method="mle")
    labelled = data.assign(status=data["status"].map({0: "alive", 1: "relapse", 2: "death"}))
    fit = bg.fit_fine_gray(formula, labelled, cause="relapse", censored="alive", **METROPOLIS)
    assert ((fit.coef - estimate.coef).abs() < estimate.se / 2).all()
    assert_allclose(fit.se, estimate.se, rtol=0.05)
    with pytest.raises(DataError, match="name the code for censoring"):
        bg.fit_fine_gray(formula, labelled, cause="relapse")


@pytest.mark.parametrize(
    ("formula", "cause", "error", "message"),
    [
        ("Surv(entry, time, status) ~ x", 1, NotApplicableError, "delayed entry"),
        ("Surv(time, status) ~ x + strata(g)", 1, NotApplicableError, "strata"),
        ("Surv(time, status == 1) ~ x", 1, DataError, "hides the competing causes"),
        ("Surv(time, status) ~ x", 3, DataError, "not one of the causes"),
        ("Surv(time, status) ~ x", 0, DataError, "not one of the causes"),
        ("Surv(time, status) ~ x", np.array([1, 2]), DataError, "one code"),
    ],
)
def test_fine_gray_refusals(formula, cause, error, message):
    with pytest.raises(error, match=message):
        bg.fit_fine_gray(formula, cohort(), cause=cause, method="mle")


def test_heavy_libraries_load_only_when_needed():
    script = """
import sys
import bayesgof as bg
heavy = {"pymc", "pytensor", "nutpie", "arviz", "matplotlib.pyplot"}
print(sorted(heavy & set(sys.modules)))
formula, lung = "Surv(time, status == 2) ~ age", bg.datasets.load_lung()
for fit in bg.fit_cox(formula, lung, method="mle"), bg.fit_parametric(formula, lung, family="weibull", method="mle"):
    repr(fit), fit.survival(lung[:1]), bg.residual_bands(fit, "sex", n_resamples=19)
print(sorted(heavy & set(sys.modules)))
"""
    root = Path(bg.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=root)
    assert done.stdout.split() == ["[]", "[]"]


def test_a_fit_says_when_heavy_ties_shrink_its_coefficients():
    rounded, exact = (cox_data(np.random.default_rng(1), 4000, step=step) for step in (0.4, 0.0))
    options = [METROPOLIS, {"method": "mle", "ties": "breslow"}, {"method": "mle", "ties": "efron"}, {"method": "mle"}]
    fits = [bg.fit_cox(cox_formula(), rounded, **one) for one in options]
    fits.append(bg.fit_cox(cox_formula(), exact, **METROPOLIS))
    assert ["heavily tied" in repr(fit) for fit in fits] == [False, True, True, False, False]
    assert [fit.coef["x"] < 0.41 for fit in fits] == [False, True, False, False, False]  # the truth is 0.5
