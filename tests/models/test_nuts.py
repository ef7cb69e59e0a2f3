"""NUTS. Each model structure compiles once, which is slow, so there are only four."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesgof as bg
from bayesgof.errors import DivergenceWarning
from bayesgof.inference import bridge
from bayesgof.models.cox.baselines.random_walk import LEVEL_SD
from tests.models.support import (
    METROPOLIS,
    PBC,
    assert_moments,
    cohort,
    draws_of,
    normalised,
    poisson_table,
    short_chains,
)
from tests.studies import designs
from tests.studies.common import poor_pilots


@pytest.fixture(scope="module")
def pbc():
    return bg.datasets.load_pbc().dropna(subset="protime")


def assert_same_posterior(first, second, name):
    """Means and mean squares agree within four Monte Carlo errors of their difference."""
    both = [np.atleast_3d(draws_of(fit, name)) for fit in (first, second)]
    for j, centre in enumerate(both[0].mean(axis=(0, 1))):
        for power in (1, 2):
            values = [(draws[..., j] - centre) ** power for draws in both]
            variance = sum(one.var() / float(bridge.arviz().ess(one, method="mean")) for one in values)
            assert abs(values[0].mean() - values[1].mean()) < 4 * np.sqrt(variance)


def test_the_default_fit_of_pbc(pbc):
    fit, estimate = bg.fit_cox(PBC, pbc, random_seed=1), bg.fit_cox(PBC, pbc, method="mle")
    with poor_pilots():
        nuts, again = (bg.fit_cox(PBC, pbc, random_seed=1, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert (fit.sampler, nuts.sampler) == ("metropolis", "nuts")
    assert ((fit.coef - estimate.coef).abs() < estimate.se / 2).all()
    for name in ("beta", "baseline_hazard"):
        assert_same_posterior(fit, nuts, name)
    assert_array_equal(draws_of(nuts, "beta"), draws_of(again, "beta"))


@pytest.mark.parametrize(
    ("fit", "terms", "options"),
    [
        (bg.fit_cox, "tv(arm) + s(x)", {}),
        (bg.fit_cox, "tv(arm) + s(x)", {"likelihood": "partial"}),
        (bg.fit_cox, "arm + s(x)", {"ties": "grouped"}),
        (bg.fit_parametric, "arm + s(x)", {"family": "weibull"}),
    ],
    ids=["full", "partial", "grouped", "weibull"],
)
@pytest.mark.exhaustive
def test_penalised_terms_by_both_samplers(fit, terms, options):
    rng = np.random.default_rng(0)
    data = designs.visits(rng, 300, 4) if "ties" in options else designs.weibull(rng, 200)
    default = fit(f"Surv(t, e) ~ {terms}", data, random_seed=1, **options)
    with poor_pilots():
        nuts = default.refit(target_accept=0.95)
    assert (default.sampler, nuts.sampler) == ("metropolis", "nuts")
    for name in ("beta", "sd", "effect"):
        assert_same_posterior(default, nuts, name)


@pytest.mark.exhaustive
def test_a_posterior_with_long_ridges_goes_to_a_mixture_and_failing_that_to_nuts():
    data = designs.few_events(np.random.default_rng(0), 2)
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        default = bg.fit_parametric("Surv(t, e) ~ x", data, family="weibull", random_seed=1)
        with poor_pilots():
            nuts = default.refit(target_accept=0.99)
    assert (default.sampler, nuts.sampler) == ("metropolis", "nuts")
    assert_same_posterior(default, nuts, "log_scale")


def test_the_usual_fit_and_check_import_no_sampler_or_plot():
    script = (
        "import sys, bayesgof as bg\nfrom functools import partial\n"
        "for call, age in ((bg.fit_cox, 's(age)'), (partial(bg.fit_parametric, family='weibull'), 'age')):\n"
        "    fit = call(f'Surv(time, status == 2) ~ {age} + sex', bg.datasets.load_lung(), random_seed=1)\n"
        "    other = fit.refit('Surv(time, status == 2) ~ sex')\n"
        "    print(fit, bg.check(fit, random_seed=1), bg.compare({'smooth': fit, 'other': other}))\n"
        "print(sorted({'arviz', 'matplotlib', 'nutpie', 'pymc', 'pytensor', 'xarray'} & set(sys.modules)))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines()[-1] == "[]"


@pytest.mark.parametrize(
    "options", [{"cuts": 4, "priors": {"edema": bg.Normal(0, 0.1)}}, {"likelihood": "partial"}], ids=str
)
@pytest.mark.filterwarnings("ignore:your priors move")
@pytest.mark.exhaustive
def test_a_compiled_sampler_takes_new_data_and_priors(pbc, options):
    nuts, metropolis = (
        bg.fit_cox(PBC, pbc[100:], sampler=name, random_seed=2, **options) for name in ("nuts", "metropolis")
    )
    assert_same_posterior(nuts, metropolis, "beta")


def test_divergences_are_reported(pbc):
    with short_chains(), poor_pilots(), pytest.warns(DivergenceWarning, match="raise target_accept"):
        bg.fit_cox(PBC, pbc, target_accept=0.01, draws=200, random_seed=1)


@pytest.mark.exhaustive
def test_the_random_walk_matches_importance_sampling_from_its_stated_prior():
    data, cuts, size, rng = cohort(20), [3.0, 8.0], 400_000, np.random.default_rng(0)
    options = {"baseline": "random_walk", "cuts": cuts, "baseline_prior": bg.HalfNormal(1.5), "target_accept": 0.95}
    fit = bg.fit_cox(
        "Surv(entry, time, event) ~ x", data, priors=bg.Normal(0.2, 0.2), draws=2000, random_seed=1, **options
    )
    (exposure, events), x = poisson_table(data, cuts), (data["x"] - data["x"].mean()).to_numpy()
    beta, drift, mean = rng.normal(0.2, 0.2, size), np.abs(rng.normal(0, 1.5, size)), rng.normal(0, 0.6, size)
    walk = np.cumsum(rng.normal(size=(size, 3)), axis=1) * drift[:, None] / np.sqrt(2)
    log_levels = np.log(events.sum() / exposure.sum()) + mean[:, None] + walk - walk.mean(axis=1, keepdims=True)
    log_weight = stats.norm(0, LEVEL_SD).logpdf(mean) - stats.norm(0, 0.6).logpdf(mean)
    log_weight += log_levels @ events.sum(axis=0) + beta * (x @ events.sum(axis=1))
    mass = normalised(log_weight - (np.exp(np.outer(beta, x)) @ exposure * np.exp(log_levels)).sum(axis=1))
    assert 1 / (mass @ mass) > 30_000
    assert_moments(draws_of(fit, "beta")[..., 0], beta, mass)
    assert_moments(draws_of(fit, "drift"), drift, mass)
    for k in range(3):
        assert_moments(np.log(draws_of(fit, "baseline_hazard")[..., k]), log_levels[:, k], mass)


@pytest.mark.filterwarnings("ignore:your priors move")
def test_weibull_by_both_samplers():
    formula, priors = "Surv(entry, time, event) ~ x + b", {"Intercept": bg.Normal(2, 0.3)}
    metropolis = bg.fit_parametric(formula, cohort(), family="weibull", priors=priors, draws=2000, **METROPOLIS)
    with poor_pilots():
        nuts = metropolis.refit(sampler="auto")
    assert nuts.sampler == "nuts"
    for name in ("beta", "log_scale"):
        assert_same_posterior(nuts, metropolis, name)


@pytest.mark.exhaustive
def test_additive_siler_matches_importance_sampling(tmp_path):
    rng, n, size = np.random.default_rng(0), 600, 60_000
    x, total = rng.uniform(0, 2, n), rng.exponential(size=(3, n))
    with np.errstate(invalid="ignore"):
        infancy = np.nan_to_num(-np.log1p(-total[0] * 2 / 0.6) / 2, nan=np.inf)
    life = np.min([infancy, total[1] / (0.09 - 0.035 * x), np.log1p(total[2] * 0.4 / 1e-3) / 0.4], axis=0)
    data = pd.DataFrame({"time": life, "x": x})
    fit = bg.fit_parametric(
        "Surv(time, TRUE) ~ x", data, family="siler", additive=True, draws=3000, target_accept=0.98, random_seed=1
    )
    beta, shapes = draws_of(fit, "beta"), [draws_of(fit, f"log_{name}") for name in ("a1", "b1", "a3", "b3")]
    draws, unit = np.dstack([beta, *shapes]), life.mean()
    flat = draws.reshape(-1, 6)
    proposal = stats.multivariate_t(flat.mean(axis=0), 1.5 * np.cov(flat.T), df=4)
    points = proposal.rvs(size, random_state=rng)
    least = (points[:, :1] + points[:, 1:2] * [x.min(), x.max()]).min(axis=1)
    points, least = points[least > 0], least[least > 0]
    log_weight = stats.lognorm(2.5, scale=np.exp(-1)).logpdf(least * unit) - proposal.logpdf(points)
    log_weight += stats.norm(0, 2.5).logpdf(points[:, 1] * x.std() * unit)
    log_weight += stats.norm([0, 2, -3, 1], [2.5, 2, 4, 1]).logpdf(points[:, 2:] + np.log(unit)).sum(axis=1)
    a1, b1, a3, b3 = np.exp(points[:, 2:].T)
    with np.errstate(all="ignore"):
        for t, value in zip(life, x, strict=True):
            constant, falls, rises = points[:, 0] + points[:, 1] * value, np.exp(-b1 * t), np.exp(b3 * t)
            log_weight += np.log(constant + a1 * falls + a3 * rises)
            log_weight -= constant * t + a1 / b1 * (1 - falls) + a3 / b3 * (rises - 1)
    mass = normalised(np.where(np.isfinite(log_weight), log_weight, -np.inf))
    assert 1 / (mass @ mass) > 5000
    for j in range(6):
        assert_moments(draws[..., j], points[:, j], mass)
    assert (beta[..., :1] + beta[..., 1:] * x).min() > 0
    fit.save(tmp_path / "fit.nc")
    assert_allclose(bg.load(tmp_path / "fit.nc").survival(data[:2]), fit.survival(data[:2]))
