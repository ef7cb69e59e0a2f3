"""The gamma families, splines, `shape=`, `cure=` and `background=`, against definitions and against each other."""

import pickle
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logsumexp

import bayesgof as bg
from bayesgof.errors import (
    DataError,
    ExtrapolationWarning,
    FormulaError,
    NotApplicableError,
    OptionError,
    SeparationWarning,
    ValidityWarning,
)
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.parametric.functions import NUMPY
from tests.marks import cell
from tests.models.support import assert_moments, normalised, short_chains

GBSG = bg.datasets.load_gbsg().eval("years = rfstime / 365.25")
PLAIN = "Surv(years, status) ~ hormon"
AGES = np.arange(111)
LIFE_TABLE = pd.DataFrame({"age": AGES, "rate": 0.0005 * np.exp(0.09 * (AGES - 30))})
BY_MENO = pd.concat([LIFE_TABLE.assign(meno=0), LIFE_TABLE.assign(meno=1, rate=1.5 * LIFE_TABLE["rate"])])
QUIET = {"random_seed": 1, "progressbar": False}
NEW = pd.DataFrame({"hormon": [0, 1], "age": [45.5, 70], "meno": [0, 1], "grade": 2, "size": 25})
EVERYTHING = {
    "gamma": {"family": "gamma", "shape": "~ size"},
    "generalised gamma": {"family": "generalised_gamma", "shape": "~ C(grade)", "formula": f"{PLAIN} + strata(meno)"},
    "spline": {"family": "spline", "scale": "normal", "formula": "Surv(years, status) ~ tv(hormon) + size"},
    "cure": {"family": "weibull", "cure": "~ hormon + size", "shape": "~ hormon"},
    "excess": {"family": "spline", "knots": [1.5], "background": BY_MENO, "age": "age"},
}


def fit(formula=PLAIN, data=GBSG, method="mle", **options):
    return bg.fit_parametric(formula, data, method=method, **QUIET, **options)


# The generalised gamma.


def of_error(name, w, q):
    with np.errstate(all="ignore"):
        value = getattr(FAMILIES["generalised_gamma"], name)(
            NUMPY, np.ones(1), -np.asarray(w, float), 0.0, np.array(q, float)
        )
    return np.asarray(value)


@pytest.mark.parametrize("q", [-8, -1, -0.2, -0.0101, -0.0099, -1e-9, 0, 1e-4, 0.0099, 0.0101, 0.26, 1, 8])
def test_the_generalised_gamma_is_the_integral_of_its_density_far_into_both_tails(q):
    def log_density(w):
        return of_error("log_density", [w], q)[0]

    def log_area(w, way):
        """Relative to the density at w, which keeps it in range."""
        width = 1 / max(abs(log_density(w + 1e-7) - log_density(w)) / 1e-7, 1.0)
        area, _ = integrate.quad(lambda s: np.exp(log_density(w + way * s * width) - log_density(w)), 0, np.inf)
        return log_density(w) + np.log(area * width)

    assert_allclose(logsumexp([log_area(0.0, 1), log_area(0.0, -1)]), 0, atol=1e-7)
    for w in (w for w in (0.3, 1.0, 4.0, 30.0, 45.0, 6000.0) if log_density(w) > -1e4):
        assert_allclose(of_error("cumulative", [w], q), -log_area(w, 1), rtol=1e-6)
        assert_allclose(of_error("log_rate", [w], q), log_density(w) - log_area(w, 1), atol=1e-5)
    for w in (w for w in (-0.3, -3.0, -12.0) if log_density(w) > -500):
        assert_allclose(of_error("cumulative", [w], q), -np.log1p(-np.exp(log_area(w, -1))), rtol=1e-6)


def test_it_holds_the_log_normal_and_the_weibull():
    w = np.linspace(-6, 6, 25)
    assert_allclose(of_error("cumulative", w, 0.0), -stats.norm.logsf(w), rtol=1e-12)
    assert_allclose(of_error("cumulative", w, 1.0), np.exp(w), rtol=1e-12)


def test_a_flat_generalised_gamma_gets_no_intervals_and_the_advice_runs():
    data = pd.DataFrame({"years": np.linspace(0.02, 1, 50), "status": 1})
    with pytest.warns(SeparationWarning, match="rises for ever as Q"):
        flat = fit("Surv(years, status) ~ 1", data, family="generalised_gamma")
    assert flat.summary()[["se", "lower", "upper", "pvalue"]].isna().all(axis=None)
    with pytest.raises(NotApplicableError, match="not finite"):
        flat.survival(times=0.5)
    for changes in ({"family": "spline"}, {"method": "mcmc"}):
        assert flat.refit(**changes).survival(times=0.5)["estimate"].item() == pytest.approx(0.5, abs=0.06)
    assert "flat in Q" in repr(flat.refit(method="mcmc"))


# Splines.


@pytest.mark.parametrize(("scale", "family"), [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")])
def test_with_no_knots_a_spline_is_its_simple_family(scale, family):
    spline, simple = fit(family="spline", scale=scale, knots=0), fit(family=family)
    assert_allclose(spline.log_likelihood, simple.log_likelihood, rtol=1e-10)
    assert_allclose(spline.restricted_mean(NEW, 30).iloc[:, 2:], simple.restricted_mean(NEW, 30).iloc[:, 2:], rtol=1e-4)


def test_knots_may_be_given_as_times():
    assert_allclose(fit(family="spline", knots=[1.375313, 2.390115]).log_likelihood, -843.683284, atol=1e-5)
    assert "Knots at times 0.1971, 1.375, 2.39, 6.724" in repr(fit(family="spline"))


def test_the_prior_keeps_spare_knots_from_widening_the_intervals_much():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"years": np.minimum(rng.weibull(1.3, 150), 1.2)}).eval("status = years < 1.2")

    def width(**options):
        limits = fit("Surv(years, status) ~ 1", data, family="spline", **options).hazard(times=[0.3, 0.6, 0.9])
        return np.log(limits["upper"] / limits["lower"]).mean()

    of_posterior, of_maximum = (width(knots=8, method=own) - width(knots=2, method=own) for own in ("mcmc", "mle"))
    assert 0 < of_posterior < of_maximum / 3


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_no_draw_of_a_spline_with_terms_falls_and_rows_for_which_it_would_are_refused(method):
    changing = fit("Surv(years, status) ~ tv(nodes) + tv(age)", GBSG.query("nodes < 20"), method, family="spline")
    corners = pd.concat([changing.data.sort_values(name).iloc[[0, -1]] for name in ("nodes", "age")])
    times = np.geomspace(0.01, 50, 300)
    total = changing._model.draws().on_grid(changing._model.table.new_rows(corners), times)
    assert (np.diff(total) >= 0).all()
    with pytest.raises(DataError, match="negative hazard"):
        changing.survival({"nodes": 300, "age": -200}, 2)


def test_tv_on_a_spline_has_no_ratio_and_is_tested_whole():
    changing = fit("Surv(years, status) ~ tv(hormon) + size", family="spline")
    assert changing.summary()["hazard_ratio"].dropna().index.tolist() == ["size"]
    assert changing.term_tests()["df"].to_dict() == {"tv(hormon)": 4, "size": 1}
    apart = [fit("Surv(years, status) ~ 1", own, family="spline", knots=0) for _, own in GBSG.groupby("hormon")]
    joint = fit("Surv(years, status) ~ tv(hormon)", family="spline", knots=0)
    assert_allclose(joint.log_likelihood, sum(own.log_likelihood for own in apart))


# Shapes and cure.


def test_a_shape_by_arm_is_a_fit_of_each_arm():
    joint = fit(family="lognormal", shape="~ hormon", cure="~ hormon")
    for arm, own in GBSG.groupby("hormon"):
        alone = fit("Surv(years, status) ~ 1", own, family="lognormal", cure=True)
        assert_allclose(joint.cured_share({"hormon": arm}).iloc[:, 1:], alone.cured_share().iloc[:, 1:], rtol=1e-3)
        assert_allclose(
            alone.summary().loc["cured_share", ["coef", "lower", "upper"]], alone.cured_share().iloc[0, 1:], 1e-5
        )
    assert joint.term_tests().loc["hormon", "df"] == 3
    assert np.isnan(joint.summary().loc["hormon", "time_ratio"])


def test_a_column_that_only_a_shape_reads_is_a_covariate():
    data = GBSG.assign(size=GBSG["size"].mask(GBSG.index == 3), secret="x")
    with pytest.warns(bg.errors.DroppedRowsWarning, match="size: 1"):
        shaped = fit(data=data, family="weibull", shape="~ size")
    with pytest.raises(FormulaError, match="no column 'size'"):
        shaped.survival({"hormon": 1}, 2)
    with pytest.warns(ExtrapolationWarning, match="size has 1 value"):
        shaped.survival({"hormon": 1, "size": 400}, 2)
    assert shaped.term_tests().index.tolist() == ["hormon", "size"]


def test_a_shape_of_two_exposed_clusters_gets_their_few_degrees_of_freedom():
    data = GBSG.assign(centre=np.arange(len(GBSG)) % 40).eval("exposed = centre < 2")
    df = fit(f"{PLAIN} + cluster(centre)", data, family="weibull", shape="~ exposed").summary()["df"]
    assert df.iloc[-1] < 2 and df["hormon"] > 20


def test_the_posterior_of_a_cure_model_has_its_long_tail():
    rng = np.random.default_rng(2)
    life = np.where(rng.random(120) < 0.3, np.inf, rng.exponential(size=120))
    data = pd.DataFrame({"years": np.minimum(life, 2.0), "status": life < 2})
    cured = fit("Surv(years, status) ~ 1", data, "mcmc", family="exponential", cure=True, draws=4000)

    log_mean, logit = np.meshgrid(np.linspace(-1.5, 1.5, 300), np.linspace(-9, 2, 400))
    seen = data.query("status")["years"]
    log_density = len(seen) * (np.log(expit(-logit)) - log_mean) - seen.sum() * np.exp(-log_mean)
    log_density += (120 - len(seen)) * np.log(expit(logit) + expit(-logit) * np.exp(-2 * np.exp(-log_mean)))
    log_density -= (logit / 1.7) ** 2 / 2 + ((log_mean - np.log(data["years"].mean())) / 10) ** 2 / 2
    assert cured.sampler == "metropolis"
    assert_moments(cured._model.posterior.variables["logit_cure"], logit, normalised(log_density))


def test_with_nobody_cured_the_maximum_is_the_plain_one_and_says_so():
    lung = bg.datasets.load_lung()
    plain = fit("Surv(time, status == 2) ~ sex", lung, family="lognormal")
    with pytest.warns(SeparationWarning, match="nobody cured"):
        cured = plain.refit(cure=True)
    assert_allclose(cured.log_likelihood, plain.log_likelihood, atol=1e-6)
    assert_allclose(cured.summary().loc["cured_share", ["coef", "lower", "upper"]], [0, np.nan, np.nan])
    assert cured.cured_share({"sex": 1})[["lower", "upper"]].isna().all(axis=None)
    means = [own.restricted_mean({"sex": 1}, np.inf)["estimate"] for own in (cured, plain)]
    assert_allclose(*means, rtol=1e-5)
    assert "mostly from its prior" in repr(cured.refit(method="mcmc"))


def test_the_cured_have_a_mean_life_only_with_a_life_table():
    cured = fit(family="lognormal", cure=True)
    with pytest.warns(ExtrapolationWarning, match="25% are cured"):
        assert np.isinf(cured.restricted_mean(NEW, np.inf)["estimate"]).all()
    assert (cured.refit(background=LIFE_TABLE, age="age").restricted_mean(NEW, np.inf)["upper"] < 25).all()
    assert (bg.simulate(cured, 3000, random_seed=1)["time"] < np.inf).all()


# Life tables.


def test_predictions_are_of_all_causes():
    excess = fit(family="exponential", background=BY_MENO, age="age")
    rate = np.exp(-excess.coef["Intercept"] - excess.coef["hormon"] * NEW["hormon"])
    anyway = np.array([LIFE_TABLE["rate"][45:48] @ [0.5, 1, 0.7], 1.5 * LIFE_TABLE["rate"][70:73] @ [1, 1, 0.2]])
    assert_allclose(excess.survival(NEW, 2.2)["estimate"], np.exp(-2.2 * rate - anyway))
    assert_allclose(excess.hazard(NEW, 2.2)["estimate"], rate + LIFE_TABLE["rate"][[47, 72]].to_numpy() * [1, 1.5])


def test_the_checks_count_the_deaths_that_are_expected_anyway():
    flat = pd.DataFrame({"age": [0, 100], "rate": 0.08})
    excess, plain = (fit(family="exponential", **own) for own in ({"background": flat, "age": "age"}, {}))
    assert_allclose(excess.log_likelihood, plain.log_likelihood)
    assert_allclose(bg.residuals(excess), bg.residuals(plain), atol=1e-6)


def test_age_may_be_the_time_scale():
    ages = GBSG.eval("last = age + years")
    formula = "Surv(age, last, status) ~ hormon"
    by_age = fit(formula, ages, family="exponential", background=LIFE_TABLE, age=0)
    assert_allclose(by_age.coef, fit(family="exponential", background=LIFE_TABLE, age="age").coef, rtol=1e-6)
    with pytest.raises(DataError, match="pass age=0"):
        fit(formula, ages, family="exponential", background=LIFE_TABLE, age="age")


def test_predictions_past_a_short_table_are_refused():
    short = fit(family="weibull", background=LIFE_TABLE[:86], age="age")
    assert short.survival(NEW, 15)["estimate"].notna().all()
    for call in (
        lambda: short.survival(NEW, 17),
        lambda: short.restricted_mean(NEW, np.inf),
        lambda: short.quantile(NEW, 0.999),
        lambda: short.standardised("hormon", 30),
        lambda: short.survival(NEW.assign(age=90), 1),
        lambda: bg.plot_survival(short, until=30),
    ):
        with pytest.raises(DataError, match="covers ages 0 to 86"):
            call()


def with_table(table, **options):
    return {"family": "weibull", "background": table, "age": "age"} | options


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (with_table(LIFE_TABLE, formula="Surv(rfstime, status) ~ 1"), DataError, "share one unit"),
        (with_table(LIFE_TABLE[:70]), DataError, "covers ages 0 to 70"),
        (with_table(LIFE_TABLE[30:]), DataError, "covers ages 30 to 111"),
        (with_table(LIFE_TABLE.eval("rate = 1000 * rate")), DataError, "not for 1,000 people"),
        (with_table(LIFE_TABLE.eval("rate = rate / 365.25")), DataError, "multiply them by 365.25"),
        (with_table(LIFE_TABLE.rename(columns={"rate": "mx"})), DataError, "needs the columns age and rate"),
        (with_table(LIFE_TABLE.astype({"age": str}).replace("110", "110+")), DataError, "such as 100"),
        (with_table(LIFE_TABLE.assign(lx=1000 - AGES)), DataError, "drop those that are not to be matched"),
        (with_table(BY_MENO.drop(columns="meno")), DataError, "repeated ages"),
        (with_table(BY_MENO.replace({"meno": {0: 2}})), DataError, "no rates for .* meno = 0"),
        (with_table(LIFE_TABLE, age=None), OptionError, "age must name the column"),
        (with_table(LIFE_TABLE, formula=f"{PLAIN} + (1 | grade)", method="mcmc"), FormulaError, "write cluster"),
        ({"family": "weibull", "age": "age"}, OptionError, "without background"),
        ({"family": "weibull", "knots": 2}, OptionError, "belong to family='spline'"),
        ({"family": "weibull", "scale": "~ hormon"}, OptionError, "scale must be one of"),
        ({"family": "spline", "knots": 1.5}, OptionError, "whole number"),
        ({"family": "spline", "knots": [2, 1]}, OptionError, "in order"),
        ({"family": "spline", "knots": [0.1, 0.9]}, OptionError, "not as logs"),
        ({"family": "spline", "formula": "Surv(ceiling(years / 3), status) ~ 1"}, DataError, "use fewer knots"),
        ({"family": "spline", "shape": "~ size"}, FormulaError, "in the formula too"),
        ({"family": "spline", "formula": "Surv(years, status) ~ tv(size, cuts=2)"}, FormulaError, "leave out its cuts"),
        ({"family": "exponential", "shape": "~ size"}, OptionError, "use family='weibull'"),
        ({"family": "weibull", "shape": "size"}, OptionError, "shape='~ size'"),
        ({"family": "weibull", "shape": "~ s(size)"}, FormulaError, "plain terms"),
        ({"family": "weibull", "shape": "~ size + I(2 * size)"}, DataError, "in shape= is collinear"),
        ({"family": "weibull", "cure": 0.3}, OptionError, "True, False or terms"),
        ({"family": "weibull", "cure": "~ status"}, FormulaError, "status"),
    ],
)
def test_mistakes_are_named(options, error, words):
    with pytest.raises(error, match=words):
        fit(**options)


# All of them.


@pytest.mark.parametrize("method", ["mle", "mcmc"])
@pytest.mark.parametrize("kind", EVERYTHING)
def test_a_saved_or_pickled_fit_predicts_and_refits_alike(kind, method, tmp_path):
    own = fit(method=method, **EVERYTHING[kind])
    own.save(tmp_path / "fit.nc")
    for copy in (bg.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(own))):
        assert repr(copy) == repr(own)
        assert_allclose(copy.survival(NEW, [1, 20]), own.survival(NEW, [1, 20]), rtol=1e-9)
        assert_allclose(copy.refit(method="mle").log_likelihood, own.refit(method="mle").log_likelihood)
    assert "pid" not in bg.load(tmp_path / "fit.nc").data


@pytest.mark.parametrize("kind", [cell(kind, quick=kind == "excess") for kind in EVERYTHING])
def test_the_pymc_model_has_the_same_likelihood(kind):
    own = fit(data=GBSG[::4], method="mcmc", **EVERYTHING[kind])
    draw = own.idata.posterior.isel(chain=0, draw=0)
    model = own.pymc_model
    point = {variable.name: draw[variable.name].to_numpy() for variable in model.free_RVs}
    (theirs,) = model.compile_logp(model.observed_RVs, sum=False, mode="FAST_COMPILE")(point)
    assert_allclose(theirs, own._model.at_draw(0).point.log_likelihood(own._model.table.rows)[0], rtol=1e-8)
    for variable in model.deterministics:
        assert_allclose(
            variable.eval({model[name]: value for name, value in point.items()}, mode="FAST_COMPILE"),
            draw[variable.name],
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{"family": "generalised_gamma"}, {"family": "spline", "knots": 1}], ids=str)
def test_pymcs_nuts_gives_the_same_posterior(options):
    if options["family"] == "generalised_gamma" and version("pymc").startswith("5."):
        pytest.skip("under PyMC 5 this takes many minutes")
    ours = fit(data=GBSG[::4], method="mcmc", **options).summary()
    with short_chains():
        theirs = fit(data=GBSG[::4], method="mcmc", sampler="nuts", chains=2, target_accept=0.95, **options).summary()
    error = ours["se"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert (np.abs(ours["coef"] - theirs["coef"]) < 4 * error).all()


@pytest.mark.filterwarnings("ignore:your priors move")
def test_a_prior_may_name_any_parameter_on_the_users_scale():
    for options, label in ((EVERYTHING["cure"], "logit_cure:size"), (EVERYTHING["spline"], "gamma2:hormon")):
        held = fit(method="mcmc", priors={label: bg.Normal(0.01, 1e-4)}, **options).summary().loc[label]
        assert_allclose(held[["coef", "se"]], [0.01, 1e-4], rtol=0.1)


def test_a_change_of_family_leaves_its_options_and_unsuited_priors_behind():
    spline = fit(method="mcmc", family="spline", knots=1, priors={"hormon": bg.Normal(-0.4, 0.3)})
    assert "Normal(mu=-0.4" in repr(spline.refit(family="gompertz"))
    with pytest.warns(ValidityWarning, match="priors were left behind"):
        assert spline.refit(family="weibull").coef["hormon"] == pytest.approx(0.31, abs=0.02)


def test_a_cured_share_makes_even_the_lower_limit_of_the_mean_infinite():
    gbsg = bg.datasets.load_gbsg()
    fit = bg.fit_parametric("Surv(rfstime, status) ~ hormon", gbsg, family="lognormal", cure=True, method="mle")
    with pytest.warns(bg.errors.ExtrapolationWarning, match="never fail"):
        means = fit.restricted_mean({"hormon": [0, 1]}, np.inf)
    assert np.isinf(means[["estimate", "lower", "upper"]]).all(axis=None)
