"""Remedies in Bambi's terms must run, and its truncated and weighted responses must be read as they were sampled."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import special

import bayesgof as bg
from bayesgof.adapters.bambi_advice import BambiAuthor
from bayesgof.errors import DataError
from bayesgof.inference import bridge
from tests.studies.any_model import FAULTS, cohort

pytestmark = pytest.mark.filterwarnings("ignore::bayesgof.errors.ConvergenceWarning")
MAIN = "censored(time, ended) ~ arm + age + score + marker"


@pytest.fixture
def bmb(uncompiled_graphs):
    bridge.pymc()
    import bambi

    return bambi


def with_status(data):
    return data.assign(ended=np.where(data["event"], "none", "right"))


def as_bambis(fit):
    """The draws of our Weibull fit, under the names that Bambi gives them."""
    variables = fit._model.posterior.variables
    alpha = np.exp(-variables["log_scale"])
    draws = dict(zip(fit.coef.index, np.moveaxis(variables["beta"], 2, 0), strict=True)) | {"alpha": alpha}
    draws["Intercept"] = draws["Intercept"] + special.gammaln(1 + 1 / alpha)
    coords = {"chain": np.arange(alpha.shape[0]), "draw": np.arange(alpha.shape[1])}
    return bridge.container(
        {"posterior": xarray.Dataset({name: (list(coords), one) for name, one in draws.items()}, coords)}
    )


def weibull(formula, data, **options):
    return bg.fit_parametric(formula, data, family="weibull", sampler="metropolis", draws=200, random_seed=1, **options)


@pytest.mark.parametrize(
    ("fault", "size", "remedy"),
    [
        ("Arm and age interact", 0.8, f"{MAIN} + arm:age"),
        ("A parabola in score", 0.3, f"{MAIN} + I(score ** 2)"),
        ("The spread differs by arm", 0.8, f"{MAIN}; alpha ~ arm"),
    ],
)
def test_a_finding_gives_the_whole_formula(bmb, rng, fault, size, remedy):
    data = with_status(FAULTS[fault].data(rng, "weibull", size))
    ours = weibull("Surv(time, event) ~ arm + age + score + marker", data)
    fit = bg.from_bambi(bmb.Model(MAIN, data, family="weibull", link="log"), as_bambis(ours))
    report = bg.check(fit, n_resamples=200, random_seed=1)
    assert report.findings.loc[0, "remedy"] == remedy and "Remedy: bambi.Formula(" in str(report)
    ratio = fit.hazard_ratio({"arm": 1}, {"arm": 0})
    assert_allclose(ratio["estimate"], ours.hazard_ratio({"arm": 1}, {"arm": 0})["estimate"])


@pytest.mark.parametrize("family", ["weibull", "gamma"])
def test_every_kind_of_remedy_builds_a_larger_model(bmb, rng, family):
    data = with_status(cohort(rng, 50, "weibull"))
    author = BambiAuthor(MAIN, (), family)
    terms = ["arm:age", "log(marker)", "log1p(marker)", "I(age > -0.5)", "I(age ** 2)"]
    rewrites = [
        *(author.adding(term, "") for term in terms),
        author.bending("age"),
        author.varying("arm"),
        author.grouping("g"),
    ]
    rewrites.append(BambiAuthor(author.bending("age").formula, (), family).bending("age"))

    def size(formula):
        model = bmb.Model(formula, data, family=family, link="log")
        model.build()
        return sum(np.size(value) for value in model.backend.model.initial_point().values())

    before = size(MAIN)
    added = [size(eval(rewrite.call, {"bambi": bmb})) - before for rewrite in rewrites]
    assert added == [1, 1, 1, 1, 1, 3, 1, 1 + data["g"].nunique(), 7]


def test_another_family_is_advised_only_if_this_bambi_has_it(bmb, rng):
    data = with_status(cohort(rng, 50, "weibull"))
    for best in ("weibull", "lognormal", "loglogistic", None):
        rewrite = BambiAuthor(MAIN, ("alpha ~ arm",), "gamma").distribution(best)
        assert (rewrite.formula is None) == ("in PyMC" in rewrite.advice)
        if rewrite.formula or best == "weibull":
            family, link = rewrite.advice.split('"')[1::2]
            bmb.Model(rewrite.formula, data, family=family, link=link).build()


@pytest.mark.parametrize("response", ["truncated(time, start)", "truncated(time, lb=start)"])
def test_a_truncated_response_is_delayed_entry(bmb, rng, response):
    data = cohort(rng, 150, "weibull", entry=True).assign(event=True)
    ours = weibull("Surv(start, time, event) ~ age", data)
    fit = bg.from_bambi(bmb.Model(f"{response} ~ age", data, family="weibull", link="log"), as_bambis(ours))
    assert_allclose(*(bg.residual_draws(one, "martingale", n_draws=20).draws for one in (fit, ours)), atol=1e-6)
    assert_allclose(fit.survival({"age": 1}, 1.5)["estimate"], ours.survival({"age": 1}, 1.5)["estimate"])


def test_a_weighted_response_is_counts_or_sampling_weights(bmb, rng):
    data = cohort(rng, 150, "weibull").assign(event=True, n=rng.integers(1, 4, 150))
    ours = weibull("Surv(time, event) ~ age", data, counts="n")
    model = bmb.Model("weighted(time, n) ~ age", data, family="weibull", link="log")
    with pytest.raises(DataError, match="counts=True.*robust=True"):
        bg.from_bambi(model, as_bambis(ours))
    counted, sampled = (bg.from_bambi(model, as_bambis(ours), **{name: True}) for name in ("counts", "robust"))
    assert counted.se["age"] == pytest.approx(ours.se["age"])
    robust = ours.refit(counts=None, weights="n", robust=True, method="mle")
    assert sampled.se["age"] == pytest.approx(robust.se["age"], rel=0.2)
