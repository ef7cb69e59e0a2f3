"""Models of PyMC and Bambi in our checks. Any draws serve to compare likelihoods, so few models are sampled."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.errors import DataError, FormulaError, NotApplicableError, ValidityWarning
from bayesgof.inference import bridge
from tests.marks import cell
from tests.models.support import cohort, short_chains

DATA = cohort(100).assign(
    ended=lambda data: data["event"].map({1: "none", 0: "right"}), site=np.resize(list("uvw"), 100)
)
FORMULA = "Surv(time, event) ~ x + b"
END = np.where(DATA["event"], np.inf, DATA["time"])
pytestmark = pytest.mark.filterwarnings("ignore::bayesgof.errors.ConvergenceWarning")


@pytest.fixture
def pm():
    return bridge.pymc()[0]


@pytest.fixture
def bmb(pm, uncompiled_graphs):
    import bambi

    return bambi


def trace_about(**centres):
    rng = np.random.default_rng(0)
    draws = {name: (["chain", "draw"], rng.normal(centre, 0.02, (2, 60))) for name, centre in centres.items()}
    return bridge.container({"posterior": xarray.Dataset(draws, {"chain": [0, 1], "draw": np.arange(60)})})


def weibull_in_pymc(pm, life=lambda weibull, scale: weibull, **options):
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("intercept") + pm.Normal("slope") * pm.Data("x", DATA["x"].to_numpy()))
        weibull = pm.Weibull.dist(pm.HalfNormal("shape"), scale)
        pm.Censored("time", life(weibull, scale), **{"lower": None, "upper": END, "observed": DATA["time"]} | options)
    return model, trace_about(intercept=3.1, slope=-0.2, shape=1.4)


def with_groups(trace, *names):
    return bridge.container({name: bridge.dataset_of(trace[name]) for name in ("posterior", *names)})


def has_wrong_wald(pm):
    theirs = pm.logcdf(pm.Wald.dist(mu=20.0, lam=9.0), 5.0).eval()
    return not np.isclose(theirs, stats.invgauss(20 / 9, scale=9).logcdf(5))


def assert_same_likelihood(fit, theirs):
    (values,) = theirs.data_vars.values()
    assert_allclose(fit.idata["log_likelihood"]["events"].values, values.values, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", ["plain", cell("mixture", quick=False)])
def test_a_pymc_model_gives_its_own_likelihood_and_survival(pm, kind):
    share = 0.75 if kind == "mixture" else 1.0

    def mixed(weibull, scale):
        return pm.Mixture.dist(np.array([share, 1 - share]), [weibull, pm.Exponential.dist(1 / scale)])

    model, trace = weibull_in_pymc(pm, mixed) if kind == "mixture" else weibull_in_pymc(pm)
    fit = bg.from_pymc(model, trace, DATA, FORMULA)
    theirs = pm.compute_log_likelihood(trace, model=model, extend_inferencedata=False, progressbar=False)
    assert_same_likelihood(fit, theirs)

    draws = {name: values.values.ravel() for name, values in trace["posterior"].data_vars.items()}
    scale = np.exp(draws["intercept"] + draws["slope"] * DATA["x"][7])
    times = np.array([[4.0], [9.0]])
    by_draw = share * stats.weibull_min(draws["shape"], scale=scale).sf(times) + (1 - share) * np.exp(-times / scale)
    assert_allclose(fit.survival(fit.data.loc[[7]], [4, 9])["estimate"], by_draw.mean(axis=1))
    assert len(bg.check(fit, n_resamples=99, random_seed=1).table)
    pm.set_data({"x": np.zeros(100)}, model=model)  # the fit keeps the data that were sampled
    assert_allclose(fit.survival(fit.data.loc[[7]], [4, 9])["estimate"], by_draw.mean(axis=1))
    assert_allclose(fit.survival({"x": DATA["x"][7], "b": 0}, [4, 9])["estimate"], by_draw.mean(axis=1))
    with bridge.quietly():
        assert_same_likelihood(pickle.loads(pickle.dumps(bg.Fit(fit._model))), theirs)


def test_pymc_models_that_give_no_hazard_are_refused(pm, uncompiled_graphs):
    def model_with(declare):
        with pm.Model() as model:
            declare(pm.HalfNormal("shape"))
        return model

    time = DATA["time"].to_numpy()
    trace = trace_about(shape=1.4)
    for declare in (
        lambda shape: (pm.Exponential("t", shape, observed=time), pm.Potential("lasted", -shape)),
        lambda shape: pm.Poisson("n", shape, observed=np.ones((100, 4))),
        lambda shape: pm.Poisson("n", shape * time, observed=DATA["event"]),
        lambda shape: pm.Normal("t", shape, observed=np.sqrt(time)),
        lambda shape: pm.Potential("likelihood", -shape * time),
        lambda shape: [pm.Exponential(name, shape, observed=time) for name in "tu"],
    ):
        with pytest.raises(NotApplicableError, match="from_posterior"):
            bg.from_pymc(model_with(declare), trace, DATA, FORMULA)

    model, trace = weibull_in_pymc(pm)
    for arguments, message in [
        ((trace, DATA[:50], FORMULA), "observes 100 times"),
        ((trace, DATA, "Surv(time, status == 1) ~ x"), "different likelihoods"),
        ((trace, DATA, "Surv(entry, time, event) ~ x"), "different likelihoods"),
        ((trace_about(shape=1.4), DATA, FORMULA), "no draws of intercept, slope"),
    ]:
        with pytest.raises(DataError, match=message):
            bg.from_pymc(model, *arguments)


def test_a_wald_model_is_right_or_refused(pm, bmb):
    with pm.Model() as model:
        life = pm.Wald.dist(pm.math.exp(pm.Normal("a", 2, 1)), pm.HalfNormal("lam", 10))
        pm.Censored("time", life, lower=None, upper=END, observed=DATA["time"])
    trace = trace_about(a=2.7, lam=9.0)
    draws = {name: values.values.ravel() for name, values in trace["posterior"].data_vars.items()}
    expected = stats.invgauss(np.exp(draws["a"]) / draws["lam"], scale=draws["lam"]).sf(8).mean()
    if has_wrong_wald(pm):
        with pytest.raises(DataError, match="does not agree with its density"):
            bg.from_pymc(model, trace, DATA, FORMULA)
    else:
        assert_allclose(bg.from_pymc(model, trace, DATA, FORMULA).survival(DATA[:1], 8)["estimate"], expected)

    # With no censored time, the likelihood does not use the distribution function.
    uncensored = bmb.Model("censored(time, ended) ~ 1", DATA.assign(ended="none"), family="wald", link="log")
    fit = bg.from_bambi(uncensored, trace_about(Intercept=2.7, lam=9.0))
    assert_allclose(fit.survival(DATA[:1], 8)["estimate"], expected)


@pytest.mark.parametrize("family", ["exponential", "gamma", "lognormal", "wald"])
def test_each_of_bambis_families_gives_its_own_likelihood(pm, bmb, family):
    from bambi.defaults.families import BUILTIN_FAMILIES

    if family not in BUILTIN_FAMILIES:
        pytest.skip("this family came after Bambi 0.17")
    link = "identity" if family == "lognormal" else "log"
    model = bmb.Model("censored(time, ended) ~ x", DATA, family=family, link=link)
    model.build()
    others = {"gamma": {"alpha": 1.6}, "lognormal": {"sigma": 0.9}, "wald": {"lam": 9.0}}.get(family, {})
    trace = trace_about(Intercept=3.0, x=-0.2, **others)
    if family == "wald" and has_wrong_wald(pm):
        with pytest.raises(NotApplicableError, match="wrong distribution function for the wald family"):
            bg.from_bambi(model, trace)
        return
    fit = bg.from_bambi(model, trace)
    # Bambi's own compute_log_likelihood fails on censored times, so its graph is asked. That has centred predictors.
    draws = bridge.dataset_of(trace["posterior"])
    centred = bridge.container(
        {"posterior": draws.assign(Intercept=draws["Intercept"] + DATA["x"].mean() * draws["x"])}
    )
    with bridge.quietly():
        theirs = pm.compute_log_likelihood(
            centred, model=model.backend.model, extend_inferencedata=False, progressbar=False
        )
    assert_same_likelihood(fit, theirs)


@pytest.mark.exhaustive
def test_a_sampled_bambi_weibull_is_checked_and_predicts(bmb):
    data = DATA.assign(x=DATA["x"].where(DATA.index != 5) + 50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = bmb.Model("censored(time, ended) ~ x + site", data, family="weibull", link="log", dropna=True)
        model.set_alias({"alpha": "shape"})
        trace = model.fit(
            draws=300,
            tune=300,
            chains=2,
            cores=1,
            random_seed=1,
            progressbar=False,
            idata_kwargs={"log_likelihood": True},
        )
    names = set(trace["posterior"].data_vars)
    fit = bg.from_bambi(model, trace)
    assert set(trace["posterior"].data_vars) == names
    assert fit.formula == "Surv(time, ended == 'none') ~ x + site" and 5 not in fit.data.index
    assert_same_likelihood(fit, trace["log_likelihood"])

    draws = {name: np.concatenate(values.values) for name, values in trace["posterior"].data_vars.items()}
    mean = np.exp(draws["Intercept"] + 51 * draws["x"] + draws["site"][:, 1])
    life = stats.weibull_min(draws["shape"], scale=mean / stats.weibull_min(draws["shape"]).mean())
    new = pd.DataFrame({"x": [51.0], "site": ["w"]})
    assert_allclose(fit.survival(new, [3, 9])["estimate"], life.sf([[3], [9]]).mean(axis=1))
    assert "baseline" in set(bg.check(fit, n_resamples=99, random_seed=1).table["check"])
    risk = bg.validate(fit, fit.data[:60], time=8, random_seed=1).risk
    assert_allclose(risk, 1 - fit.survival(fit.data[:60], 8)["estimate"])
    with pytest.raises(FormulaError, match="site"):
        fit.survival(new[["x"]], 3)

    # The same names, another family: only the sampler's log density, or else the likelihood, tells them apart.
    other = bmb.Model("censored(time, ended) ~ x + site", fit.data, family="gamma", link="log")
    other.set_alias({"alpha": "shape"})
    with pytest.raises(DataError, match="log density that the sampler stored"):
        bg.from_bambi(other, trace)
    with pytest.raises(DataError, match="log_likelihood that is stored"):
        bg.from_bambi(other, with_groups(trace, "log_likelihood"))
    assert bg.from_bambi(model, with_groups(trace, "log_likelihood", "observed_data")).coef.equals(fit.coef)


def test_bambi_models_that_give_no_hazard_are_refused(bmb):
    data = DATA.assign(between=DATA["ended"].replace("right", "interval"))
    for formula, family, message in [
        ("censored(log(time), ended) ~ x", "gaussian", "from_posterior"),
        ("censored(time, time + 1, between) ~ x", "weibull", "no likelihood for it"),
        ("truncated(time, entry, 1000) ~ x", "weibull", "from above"),
    ]:
        with pytest.raises(NotApplicableError, match=message):
            bg.from_bambi(bmb.Model(formula, data, family=family), trace_about(x=0))
    with pytest.raises(NotApplicableError, match="takes a bambi.Model"):
        bg.from_bambi(trace_about(x=0), None)


class TestDrawsOfAnotherModel:
    x = DATA["x"].to_numpy() - 3

    @staticmethod
    def model_of(x, prior_sd=1.0):
        pm = bridge.pymc()[0]
        with pm.Model() as model:
            pm.Data("for_plots", np.zeros(3))
            eta = pm.Deterministic("eta", pm.Normal("slope", 0, prior_sd) * pm.Data("x", x))
            life = pm.Exponential.dist(pm.HalfNormal("rate", 0.2) * pm.math.exp(eta))
            pm.Censored("time", life, lower=None, upper=END, observed=pm.Data("times", DATA["time"].to_numpy()))
        return model

    @pytest.fixture(scope="class")
    @classmethod
    def trace(cls):
        pm = bridge.pymc()[0]
        model = cls.model_of(cls.x)
        with bridge.pytensor().config.change_flags(mode="FAST_COMPILE"), bridge.quietly():
            options = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
            trace = pm.sample(120, tune=60, model=model, nuts_sampler="pymc", **options)
            pm.compute_log_likelihood(trace, model=model, progressbar=False)
        return trace

    def without_eta(self, trace):
        return bridge.dataset_of(trace["posterior"]).drop_vars("eta")

    def test_whatever_the_trace_stores_tells_of_set_data(self, pm, uncompiled_graphs, trace):
        model = self.model_of(self.x)
        for idata, sign in [
            (trace, "log density that the sampler stored"),
            (with_groups(trace, "constant_data"), "sampled with other data"),
            (with_groups(trace, "log_likelihood"), "log_likelihood that is stored"),
            (with_groups(trace), "eta that is stored"),
            (self.without_eta(trace), "moving them all alike"),
        ]:
            pm.set_data({"x": self.x, "for_plots": np.ones(5)}, model=model)
            assert_same_likelihood(bg.from_pymc(model, idata, DATA, FORMULA), trace["log_likelihood"])
            pm.set_data({"x": -self.x}, model=model)
            with pytest.raises(DataError, match=sign):
                bg.from_pymc(model, idata, DATA, FORMULA)

    @pytest.mark.parametrize(
        "change", [{"x": x[::-1]}, {"x": x[:7]}, {"x": x + 0.1, "times": 0.5 * DATA["time"].values}]
    )
    def test_the_advice_restores_the_data(self, pm, uncompiled_graphs, trace, change):
        model = self.model_of(self.x)
        pm.set_data(change, model=model)
        with pytest.raises(DataError, match="restore them") as refusal:
            bg.from_pymc(model, trace, DATA, FORMULA)
        eval(str(refusal.value).split(" by ")[-1], {"pm": pm, "model": model, "idata": trace})
        assert_same_likelihood(bg.from_pymc(model, trace, DATA, FORMULA), trace["log_likelihood"])

    def test_another_prior_is_another_model(self, uncompiled_graphs, trace):
        with pytest.raises(DataError, match="same data and priors"):
            bg.from_pymc(self.model_of(self.x, prior_sd=0.1), trace, DATA, FORMULA)


class TestFromPosterior:
    rate = np.random.default_rng(0).gamma(DATA["event"].sum(), 1 / DATA["time"].sum(), (2, 300, 1))
    pointwise = DATA["event"].to_numpy() * np.log(rate) - rate * DATA["time"].to_numpy()

    def trace(self, **log_likelihoods):
        numbering = {"chain": [0, 1], "draw": np.arange(300)}
        groups = {"posterior": xarray.Dataset({"rate": (["chain", "draw"], self.rate[..., 0])}, numbering)}
        if log_likelihoods:
            own = {name: (["chain", "draw", f"{name}_row"], values) for name, values in log_likelihoods.items()}
            groups["log_likelihood"] = xarray.Dataset(own, numbering)
        return bridge.container(groups)

    def wrapped(self, trace, factor=1.0):
        with short_chains():
            return bg.from_posterior(
                trace,
                DATA,
                formula=FORMULA,
                hazard=lambda t, data, draws: factor * draws["rate"][:, None] + 0 * t,
                cumulative_hazard=lambda t, data, draws: factor * draws["rate"][:, None] * t,
            )

    def test_a_hazard_that_is_a_little_off_is_told_from_the_draws_own_likelihood(self):
        ended = DATA["event"].to_numpy() == 1
        for own in (
            {"time": self.pointwise},
            {"counts": self.pointwise + np.log(DATA["time"].to_numpy())},
            {"events_only": self.pointwise[..., ended]},
            {"events": self.pointwise[..., ended], "censored": self.pointwise[..., ~ended]},
            {"time": self.pointwise.astype("float32"), "other": self.rate * 100},
        ):
            self.wrapped(self.trace(**own))
            with pytest.raises(DataError, match="does not follow the draws' own"):
                self.wrapped(self.trace(**own), 1.05)

    def test_a_stored_likelihood_of_something_else_can_be_left_behind(self):
        trace = self.trace(marker=self.rate * 100)
        with pytest.raises(DataError, match="pass idata.posterior alone"):
            self.wrapped(trace)
        assert_allclose(self.wrapped(trace.posterior).coef, self.rate.mean())

    def test_a_thinned_posterior_is_still_compared_with_its_likelihood(self):
        whole = self.trace(time=self.pointwise)
        groups = {name: bridge.dataset_of(whole[name]) for name in ("posterior", "log_likelihood")}
        trace = bridge.container(groups | {"posterior": groups["posterior"].isel(draw=slice(1, None, 3))})
        assert_allclose(self.wrapped(trace).coef, self.rate[:, 1::3].mean())
        with pytest.raises(DataError, match="does not follow the draws' own"):
            self.wrapped(trace, 1.05)

    def test_totals_that_are_far_apart_are_told_and_the_report_repeats_it(self):
        with pytest.warns(ValidityWarning, match=f"events where there are {DATA['event'].sum()}"):
            fit = self.wrapped(self.trace(), 2.0)
        assert "may not be the model" in " ".join(repr(bg.check(fit, n_resamples=99, random_seed=1)).split())

    def test_counts_are_repeated_rows(self):
        functions = {
            "hazard": lambda t, data, draws: draws["rate"][:, None] + 0 * t,
            "cumulative_hazard": lambda t, data, draws: draws["rate"][:, None] * t,
        }
        wrap = partial(bg.from_posterior, self.trace(), formula=FORMULA, **functions)
        fits = wrap(DATA, counts="w"), wrap(DATA.loc[DATA.index.repeat(DATA["w"])].reset_index(drop=True))
        assert_allclose(*(fit.standardised("b", 5)[["estimate", "lower", "upper"]] for fit in fits), atol=1e-9)
        assert_allclose(*(bg.residual_bands(fit, "b", random_seed=1).curves["expected"] for fit in fits))
        with pytest.raises(DataError, match="counts='w'"):
            wrap(DATA, weights="w")

    @pytest.mark.parametrize("robust", [False, True])
    def test_sampling_weights_get_the_sandwich_error(self, robust):
        weight = 10 * DATA["o"] * DATA["w"]
        exposure = weight @ DATA["time"]
        rate = np.random.default_rng(0).gamma(weight @ DATA["event"], 1 / exposure, (4, 1000))
        fit = bg.from_posterior(
            {"rate": rate},
            DATA,
            formula="Surv(time, event) ~ 1",
            hazard=lambda t, data, draws: draws["rate"][:, None] + 0 * t,
            cumulative_hazard=lambda t, data, draws: draws["rate"][:, None] * t,
            weights=weight,
            robust=robust,
        )
        sandwich = np.linalg.norm(weight * (DATA["event"] - rate.mean() * DATA["time"])) / exposure
        assert_allclose(fit.se, sandwich, rtol=0.1)  # the posterior's own is a quarter of that

    def test_a_group_effect_is_not_passed_off_as_that_of_a_new_group(self):
        def hazard(t, data, draws):
            return draws["rate"][:, pd.Index(list("uvw")).get_indexer(data["site"])]

        rates = self.rate * [0.9, 1.0, 1.1]
        functions = {"hazard": hazard, "cumulative_hazard": lambda t, *rest: t * hazard(t, *rest)}
        fit = bg.from_posterior({"rate": rates}, DATA, formula="Surv(time, event) ~ (1 | site)", **functions)
        assert_allclose(fit.survival({"site": "w"}, 5)["estimate"], np.exp(-5 * rates[..., 2]).mean())
        with pytest.raises(NotApplicableError, match="site is new"):
            fit.survival({"site": "z"}, 5)
        with pytest.raises(NotApplicableError, match="new ?data"):
            bg.validate(fit, time=5)

    def test_extracted_draws_are_taken(self):
        az = bridge.arviz()
        trace = self.trace()
        assert self.wrapped(az.extract(trace)).summary().equals(self.wrapped(trace).summary())
        part = az.extract(trace, num_samples=200, keep_dataset=True)
        assert_allclose(self.wrapped(part).idata["posterior"]["rate"][0], part["rate"])
