"""The PyMC models that people write, against SciPy. Any draws serve for that, so none is sampled."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.errors import DataError, ExtrapolationWarning, NotApplicableError, ValidityWarning
from bayesgof.inference import bridge
from tests.marks import cell
from tests.models.support import cohort

DATA = cohort(60).assign(site=np.resize(list("uvw"), 60))
TIME, EVENT, X = (DATA[name].to_numpy() for name in ("time", "event", "x"))
FORMULA = "Surv(time, event) ~ x"
NEW = pd.DataFrame({"x": [2.0, 3.5], "site": ["w", "u"]})
CUTS = np.array([0, 5.05, 10.05, np.ceil(TIME.max())])
pytestmark = pytest.mark.filterwarnings("ignore::bayesgof.errors.ConvergenceWarning")


@pytest.fixture
def pm(monkeypatch):
    monkeypatch.setattr("bayesgof.adapters.pymc.require_near_posterior", lambda *_: None)
    monkeypatch.setattr("bayesgof.adapters.posterior.far_totals", lambda _: [])
    return bridge.pymc()[0]


def drawn(**centres):
    """Draws about some centres, as a trace and with the chains joined."""
    rng = np.random.default_rng(0)
    draws = {name: centre * rng.normal(1, 0.02, (2, 50, *np.shape(centre))) for name, centre in centres.items()}
    labelled = {name: (["chain", "draw", f"{name}_dim"][: values.ndim], values) for name, values in draws.items()}
    trace = bridge.container({"posterior": xarray.Dataset(labelled, {"chain": [0, 1], "draw": np.arange(50)})})
    return trace, {name: values.reshape(100, -1) for name, values in draws.items()}


def assert_predicts(fit, law, newdata=NEW, time=7.0):
    """`law` is SciPy's, for (draws, rows)."""
    assert_allclose(fit.survival(newdata, time)["estimate"], law.sf(time).mean(axis=0), rtol=1e-6)
    assert_allclose(fit.hazard(newdata, time)["estimate"], (law.pdf(time) / law.sf(time)).mean(axis=0), rtol=1e-6)


LAWS_OF_LOGS = {
    "Normal": lambda centre, scale: stats.lognorm(scale, scale=np.exp(centre)),
    "Logistic": lambda centre, scale: stats.fisk(1 / scale, scale=np.exp(centre)),
    "Gumbel": lambda centre, scale: stats.invweibull(1 / scale, scale=np.exp(centre)),
    "Laplace": lambda centre, scale: stats.loglaplace(1 / scale, scale=np.exp(centre)),
}


@pytest.mark.parametrize("name", [cell(name, quick=name != "Laplace") for name in LAWS_OF_LOGS])
def test_a_model_of_standardised_log_times(pm, name):
    mean, sd = np.log(TIME).mean(), np.log(TIME).std()
    y = (np.log(TIME) - mean) / sd
    with pm.Model() as model:
        life = getattr(pm, name).dist(pm.Normal("a") + pm.Normal("b") * pm.Data("x", X - X.mean()), pm.HalfNormal("s"))
        pm.Censored("y", life, lower=None, upper=np.where(EVENT, np.inf, y), observed=y)
    trace, draws = drawn(a=0.3, b=-0.2, s=0.9)
    centre = mean + sd * (draws["a"] + draws["b"] * (NEW["x"].to_numpy() - X.mean()))
    assert_predicts(bg.from_pymc(model, trace, DATA, FORMULA), LAWS_OF_LOGS[name](centre, sd * draws["s"]))


def test_minus_log_times_under_a_gumbel_law_are_weibull_with_a_plain_hazard_ratio(pm):
    y = -np.log(TIME)
    with pm.Model() as model:
        life = pm.Gumbel.dist(pm.Normal("a") + pm.Normal("b") * pm.Data("x", X), pm.HalfNormal("s"))
        pm.Censored("y", life, lower=np.where(EVENT, -np.inf, y), upper=None, observed=y)
    trace, draws = drawn(a=-3.0, b=0.2, s=0.7)
    fit = bg.from_pymc(model, trace, DATA, FORMULA)
    assert_predicts(
        fit, stats.weibull_min(1 / draws["s"], scale=np.exp(-draws["a"] - draws["b"] * NEW["x"].to_numpy()))
    )
    ratio = fit.hazard_ratio({"x": 3}, {"x": 2})
    assert len(ratio) == 1 and ratio["estimate"].item() == pytest.approx(np.exp(np.mean(draws["b"] / draws["s"])))


@pytest.mark.parametrize("style", ["plain", cell("entry", quick=False), cell("logs", quick=False)])
def test_a_potential_over_data(pm, style):
    with pm.Model() as model:
        shape, eta = pm.HalfNormal("shape"), pm.Normal("a") + pm.Normal("b") * pm.Data("x", X)
        pm.Potential("prior", -(shape**2))
        if style == "logs":
            w = shape * (pm.Data("log_time", np.log(TIME)) - eta)
            pm.Potential(
                "likelihood", pm.math.switch(pm.Data("censored", 1 - EVENT), 0, w + pm.math.log(shape)) - pm.math.exp(w)
            )
        else:
            time, scale = pm.Data("time", TIME), pm.math.exp(eta)
            terms = (
                pm.Data("event", EVENT) * pm.math.log(shape / scale * (time / scale) ** (shape - 1))
                - (time / scale) ** shape
            )
            if style == "entry":
                terms += (pm.Data("entry", DATA["entry"].to_numpy()) / scale) ** shape
            pm.Potential("likelihood", terms.sum())
    trace, draws = drawn(a=3.0, b=-0.2, shape=1.4)
    fit = bg.from_pymc(model, trace, DATA, "Surv(entry, time, event) ~ x" if style == "entry" else FORMULA)
    assert fit._model.of_rows.least_rows == 1  # so that a curve for one row does not evaluate them all
    for newdata in (NEW, DATA[:3], pd.concat([NEW] * 40, ignore_index=True)):
        scale = np.exp(draws["a"] + draws["b"] * newdata["x"].to_numpy())
        assert_predicts(fit, stats.weibull_min(draws["shape"], scale=scale), newdata)


def poisson_table(pm, data=DATA, cuts=CUTS, exposure=None, changing=False, on_log_scale=False):
    time = data["time"].to_numpy()
    exposure = np.diff(np.minimum(time[:, None], cuts), axis=1) if exposure is None else exposure
    deaths = (np.searchsorted(cuts, time)[:, None] == np.arange(1, len(cuts))) * EVENT[:, None]
    with pm.Model() as model:
        slope = pm.Normal("b", shape=3 if changing else ())
        hazard = pm.Gamma("level", 1, 1, shape=3) * pm.math.exp(pm.Data("x", X)[:, None] * slope)
        mean = pm.math.exp(np.log(exposure + 1e-300) + pm.math.log(hazard)) if on_log_scale else exposure * hazard
        pm.Poisson("deaths", mean, observed=deaths)
    return model, *drawn(level=np.array([0.02, 0.03, 0.05]), b=np.array([0.1, 0.2, 0.3]) if changing else 0.2)


@pytest.mark.parametrize("options", [{}, {"changing": True}, {"on_log_scale": True}], ids=str)
def test_a_poisson_table(pm, options):
    model, trace, draws = poisson_table(pm, **options)
    fit = bg.from_pymc(model, trace, DATA, FORMULA, cuts=CUTS)
    rates = draws["level"][:, None] * np.exp(draws["b"][:, None] * NEW["x"].to_numpy()[:, None])
    survival = np.exp(-rates @ [5.05, 1.95, 0]).mean(axis=0)
    with bridge.quietly():
        for one in (fit, pickle.loads(pickle.dumps(bg.Fit(fit._model)))):
            assert_allclose(one.survival(NEW, 7)["estimate"], survival)
    with pytest.warns(ExtrapolationWarning, match="the last interval ends"):
        assert fit.survival(NEW, CUTS[-1] + 1)["estimate"].isna().all()


def test_a_table_that_keeps_rows_at_risk_past_a_cut_is_told_of_and_the_advice_mends_it(pm):
    data = DATA.assign(time=np.where(np.arange(60) == 4, CUTS[1], TIME))
    exposure = np.diff(np.minimum(data["time"].to_numpy()[:, None], CUTS), axis=1)
    exposure[4, 1] = 5.0
    model, trace, _ = poisson_table(pm, data, exposure=exposure)
    with pytest.warns(ValidityWarning, match=r"row 4.*np.diff\(np.minimum"):
        bg.from_pymc(model, trace, data, FORMULA, cuts=CUTS)
    bg.from_pymc(*poisson_table(pm, data)[:2], data, FORMULA, cuts=CUTS)


def test_a_table_is_refused_with_the_wrong_cuts_or_events(pm):
    model, trace, _ = poisson_table(pm)
    for formula, cuts, error, message in [
        (FORMULA, None, NotApplicableError, "needs cuts="),
        (FORMULA, CUTS[:2], DataError, "their 4 edges"),
        (FORMULA, CUTS * 1.1, NotApplicableError, "check cuts"),
        ("Surv(time, event == 0) ~ x", CUTS, DataError, "different likelihoods"),
    ]:
        with pytest.raises(error, match=message):
            bg.from_pymc(model, trace, DATA, formula, cuts=cuts)


def exponential(pm, eta):
    with pm.Model() as model:
        life = pm.Exponential.dist(pm.math.exp(eta(pm.Normal("b", shape=3))))
        pm.Censored("time", life, lower=None, upper=np.where(EVENT, np.inf, TIME), observed=TIME)
    return model, *drawn(b=np.array([-3.0, -2.5, -2.8]))


def test_new_data_get_the_codes_of_groups_and_the_terms_of_the_formula(pm):
    codes = DATA["site"].map({"w": 0, "u": 1, "v": 2}).to_numpy()
    model, trace, draws = exponential(pm, lambda b: b[pm.Data("site", codes)] + 0.1 * pm.Data("log_x", np.log(X + 5)))
    fit = bg.from_pymc(model, trace, DATA, "Surv(time, event) ~ log(x + 5) + (1 | site)")
    assert_predicts(fit, stats.expon(scale=np.exp(-draws["b"][:, :2]) * (NEW["x"].to_numpy() + 5) ** -0.1))
    with pytest.raises(NotApplicableError, match="site is new"):
        fit.survival(NEW.assign(site="z"), 7)


@pytest.mark.parametrize(
    ("eta", "message"),
    [
        (lambda pm, b: b[0] + 0.1 * X, "wrap each covariate in pm.Data"),
        (lambda pm, b: b[0] + 0.1 * X + 0.1 * pm.Data("x", X), "wrap each covariate in pm.Data"),
        (lambda pm, b: b[0] + 0.1 * ((x := pm.Data("x", X)) - x.mean()), "centre it beforehand"),
        (lambda pm, b: b[0] + 0.1 * pm.Data("square", X**2), "add it to the formula"),
    ],
)
def test_new_data_are_refused_where_they_would_be_wrong(pm, eta, message):
    model, trace, _ = exponential(pm, lambda b: eta(pm, b))
    fit = bg.from_pymc(model, trace, DATA.assign(square=X**2), FORMULA)
    assert len(fit.survival(fit.data[:2], 7)) == 2
    with pytest.raises(NotApplicableError, match=message):
        fit.survival(NEW.assign(square=NEW["x"] ** 2), 7)


LOWER, UPPER = np.floor(TIME / 4) * 4, np.floor(TIME / 4) * 4 + 4


@pytest.mark.parametrize("no_event", [np.inf, 1e6, "marked", "none"])
def test_a_potential_of_intervals(pm, no_event):
    ended = EVENT | (no_event == "none")
    data = DATA.assign(lower=np.where(ended, LOWER, TIME), upper=np.where(ended, UPPER, np.nan))
    with pm.Model() as model:
        lower = pm.Data("lower", data["lower"].to_numpy())
        upper = pm.Data("upper", data["upper"].fillna(0.0 if isinstance(no_event, str) else no_event).to_numpy())
        scale, shape = pm.math.exp(pm.Normal("a") + pm.Normal("slope") * pm.Data("x", X)), pm.HalfNormal("shape")
        after = pm.math.exp(-((upper / scale) ** shape)) * (
            pm.Data("ended", 1.0 * ended) if no_event == "marked" else 1
        )
        pm.Potential("chance", pm.math.log(pm.math.exp(-((lower / scale) ** shape)) - after))
    trace, d = drawn(a=2.0, slope=0.1, shape=1.3)
    fit = bg.from_pymc(model, trace, data, "Surv(lower, upper, type='interval2') ~ x")
    assert_predicts(fit, stats.weibull_min(d["shape"], scale=np.exp(d["a"] + d["slope"] * NEW["x"].to_numpy())))

    with pytest.raises((NotApplicableError, DataError), match="interval"):
        bg.from_pymc(model, trace, data.assign(upper=data["upper"] + 1), "Surv(lower, upper, type='interval2') ~ x")


def test_current_status_in_a_censored_variable(pm):
    data = DATA.assign(lower=np.where(EVENT, np.nan, TIME), upper=np.where(EVENT, TIME, np.nan))
    with pm.Model() as model:
        life = pm.LogNormal.dist(pm.Normal("a") + pm.Normal("slope") * pm.Data("x", X), pm.HalfNormal("sd"))
        pm.Censored(
            "time", life, lower=np.where(EVENT, TIME, -np.inf), upper=np.where(EVENT, np.inf, TIME), observed=TIME
        )
    trace, d = drawn(a=2.0, slope=0.1, sd=0.8)
    fit = bg.from_pymc(model, trace, data, "Surv(lower, upper, type='interval2') ~ x")
    assert_predicts(fit, stats.lognorm(d["sd"], scale=np.exp(d["a"] + d["slope"] * NEW["x"].to_numpy())))

    with pytest.raises(DataError, match="censored on the left"):
        bg.from_pymc(model, trace, data, FORMULA)
