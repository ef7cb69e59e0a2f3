"""Bambi's models on new data: their groups, their responses and their terms. The draws lie about the truth."""

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import gammaln

import bayesgof as bg
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.inference import bridge

pytestmark = pytest.mark.filterwarnings("ignore::bayesgof.errors.ConvergenceWarning")
N_GROUPS = 40
GROUP_SD = 1.2
SHAPE = 1.5


@pytest.fixture
def bmb(uncompiled_graphs):
    bridge.pymc()
    import bambi

    return bambi


def cohort(seed, group_sd=GROUP_SD, first_group=0, size=8):
    """Weibull times with a mean of exp(0.3 x + the group's effect), censored at 3."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, group_sd, N_GROUPS)
    group = np.arange(N_GROUPS * size) % N_GROUPS
    x = rng.normal(size=len(group))
    life = np.exp(0.3 * x + effects[group]) * rng.weibull(SHAPE, len(group)) / stats.weibull_min(SHAPE).mean()
    columns = {"t": np.minimum(life, 3), "ended": np.where(life < 3, "none", "right"), "x": x, "g": group + first_group}
    return pd.DataFrame(columns | {"ward": 2 * columns["g"] + (x > 0), "side": x > 1}), effects


GROUPED, EFFECTS = cohort(0)
PLAIN, _ = cohort(1, group_sd=0)


def trace_about(effects=None, **centres):
    """`effects` holds, by the name of each group-specific term, its groups, their effects and the spread of those."""
    rng = np.random.default_rng(0)
    draws = {name: (["chain", "draw"], rng.normal(centre, 0.01, (2, 50))) for name, centre in centres.items()}
    coords = {"chain": [0, 1], "draw": np.arange(50)}
    for name, (labels, values, sd) in (effects or {}).items():
        dim = f"{name.split('|')[1]}__factor_dim"
        coords[dim] = list(map(str, labels))
        draws[name] = (["chain", "draw", dim], values + rng.normal(0, 0.01, (2, 50, len(labels))))
        draws[f"{name}_sigma"] = (["chain", "draw"], rng.normal(sd, 0.01, (2, 50)))
    return bridge.container({"posterior": xarray.Dataset(draws, coords)})


def fitted(bmb, formula, data, effects=None, **centres):
    """The fit, and its draws with the chains joined."""
    model = bmb.Model(formula, data, family="weibull", link="log")
    trace = trace_about(effects, **{"Intercept": 0.0, "x": 0.3, "alpha": SHAPE} | centres)
    draws = {name: np.concatenate(values.values) for name, values in trace["posterior"].data_vars.items()}
    return bg.from_bambi(model, trace), draws


def with_groups(bmb, more="", **effects):
    effects = {"1|g": (range(N_GROUPS), EFFECTS, GROUP_SD)} | effects
    return fitted(bmb, f"censored(t, ended) ~ x + (1|g){more}", GROUPED, effects)


def no_effects(labels, sd):
    labels = np.unique(labels)
    return labels, np.zeros(len(labels)), sd


def life(draws, x, effect):
    mean = np.exp(draws["Intercept"] + draws["x"] * x + effect)
    return stats.weibull_min(draws["alpha"], scale=mean / np.exp(gammaln(1 + 1 / draws["alpha"])))


def over_groups(function, sd):
    """The mean (draws,) of a function of a normal effect."""
    return integrate.quad_vec(lambda z: function(z * sd) * stats.norm.pdf(z), -8, 8, epsabs=1e-8)[0]


def test_known_groups_have_their_effects_and_new_ones_the_average(bmb):
    fit, draws = with_groups(bmb)
    assert fit.formula == "Surv(t, ended == 'none') ~ x + (1 | g)"
    new = pd.DataFrame({"x": [1.0, -1.0, 0.5], "g": [99, 7, 98]})
    sd = draws["1|g_sigma"]
    first, last = (over_groups(lambda u, x=x: life(draws, x, u).sf(2), sd) for x in (1.0, 0.5))
    known = life(draws, -1, draws["1|g"][:, 7]).sf(2)
    assert_allclose(fit.survival(new, 2)["estimate"], [first.mean(), known.mean(), last.mean()], rtol=1e-4)
    density = over_groups(lambda u: life(draws, 1, u).pdf(2), sd)
    assert_allclose(fit.hazard(new[:1], 2)["estimate"], (density / first).mean(), rtol=1e-4)
    with pytest.raises(DataError, match="give every row of newdata its g"):
        fit.survival({"x": 1.0}, 2)


@pytest.mark.parametrize("family", ["exponential", "gamma", "lognormal"])
def test_each_family_is_averaged_over_new_groups(bmb, family):
    from bambi.defaults.families import BUILTIN_FAMILIES

    if family not in BUILTIN_FAMILIES:
        pytest.skip("this family came after Bambi 0.17")
    link = "identity" if family == "lognormal" else "log"
    model = bmb.Model("censored(t, ended) ~ 1 + (1|g)", GROUPED, family=family, link=link)
    others = {"gamma": {"alpha": 1.8}, "lognormal": {"sigma": 0.95, "Intercept": -0.4}}.get(family, {})
    trace = trace_about({"1|g": (range(N_GROUPS), EFFECTS, GROUP_SD)}, **{"Intercept": 0.0} | others)
    draws = {name: values.values.ravel() for name, values in trace["posterior"].data_vars.items()}

    def law(effect):
        scale = np.exp(draws["Intercept"] + effect)
        if family == "lognormal":
            return stats.lognorm(draws["sigma"], scale=scale)
        return stats.gamma(draws.get("alpha", 1), scale=scale / draws.get("alpha", 1))

    survival = over_groups(lambda effect: law(effect).sf(2), draws["1|g_sigma"])
    density = over_groups(lambda effect: law(effect).pdf(2), draws["1|g_sigma"])
    fit = bg.from_bambi(model, trace)
    assert_allclose(fit.survival({"g": 99}, 2)["estimate"], survival.mean(), rtol=1e-4)
    assert_allclose(fit.hazard({"g": 99}, 2)["estimate"], (density / survival).mean(), rtol=1e-4)


def test_validation_gets_no_credit_for_the_effects_of_groups_that_it_has_seen(bmb):
    fit, _ = with_groups(bmb)
    with pytest.raises(NotApplicableError, match="new ?data"):
        bg.validate(fit, time=1)

    others, _ = cohort(2, first_group=100)
    result = bg.validate(fit, others, time=1, random_seed=1)
    died = others["t"] < 1
    auc_of_x = stats.mannwhitneyu(-others["x"][died], -others["x"][~died]).statistic / died.sum() / (~died).sum()
    assert_allclose(result.table.loc["auc", "estimate"], auc_of_x)
    assert f"{N_GROUPS} clusters" in repr(result)


def test_slopes_and_nested_groups_add_to_the_spread_of_a_new_group(bmb):
    effects = {"x|g": no_effects(GROUPED["g"], 0.2), "1|ward": no_effects(GROUPED["ward"], 0.15)}
    fit, draws = with_groups(bmb, " + (0 + x|g) + (1|ward)", **effects)
    sd = np.sqrt(draws["1|g_sigma"] ** 2 + (3 * draws["x|g_sigma"]) ** 2 + draws["1|ward_sigma"] ** 2)
    expected = over_groups(lambda u: life(draws, 3, u).sf(1), sd).mean()
    assert_allclose(fit.survival({"x": 3.0, "g": 99, "ward": 999}, 1)["estimate"], expected, rtol=1e-4)
    with pytest.raises(NotApplicableError, match="ward is new"):
        fit.survival({"x": 3.0, "g": 1, "ward": 999}, 1)


def test_new_groups_that_cross_others_are_refused(bmb):
    fit, _ = with_groups(bmb, " + (1|side)", **{"1|side": no_effects(GROUPED["side"], 0.1)})
    with pytest.raises(NotApplicableError, match="g is new"):
        fit.survival({"x": 0.0, "g": 99, "side": True}, 1)
    with pytest.raises(NotApplicableError, match="needs nested groups"):
        fit.survival({"x": 0.0, "g": 99, "side": "other"}, 1)


def test_rows_that_are_censored_on_the_left(bmb):
    data = PLAIN.assign(t=PLAIN["t"].clip(lower=0.4), ended=PLAIN["ended"].mask(PLAIN["t"] < 0.4, "left"))
    fit, draws = fitted(bmb, "censored(t, ended) ~ x", data)
    law = life({name: values[:, None] for name, values in draws.items()}, data["x"].to_numpy(), 0)
    assert_allclose(fit.survival(data, 1.0)["estimate"], law.sf(1.0).mean(axis=0))

    load = -law.logsf(data["t"].to_numpy()).mean(axis=0)
    expected = np.where(data["ended"] == "left", load / np.expm1(load), (data["ended"] == "none") - load)
    assert_allclose(bg.residuals(fit).to_numpy().ravel(), expected, atol=0.01)
    assert bg.check(fit, random_seed=1).findings.empty


def test_censored_new_rows_are_no_events_though_the_fit_saw_none(bmb):
    fit, _ = fitted(bmb, "censored(t, ended) ~ x", PLAIN.assign(ended="none"))
    new = PLAIN.assign(t=np.minimum(PLAIN["t"], 1.0), ended=np.where(PLAIN["t"] < 1, "none", "right"))
    curves = bg.residual_bands(fit, newdata=new, random_seed=1).curves
    assert curves.loc[curves["time"] == curves["time"].max(), "observed"].sum() == (PLAIN["t"] < 1).sum()
    with pytest.raises(DataError, match="ended is neither 'none' nor 'right'.*'left'"):
        bg.validate(fit, new.assign(ended=new["ended"].replace("right", "left")), time=0.5)


@pytest.mark.parametrize("response", ["t / 2, ended", "(t + t) / 4, np.where(died == 1, 'none', 'right')"])
def test_a_transformed_response_is_computed_for_new_data(bmb, response):
    formula = f"censored({response}) ~ x"
    data, new = (rows.assign(died=1 * (rows["t"] < 3)) for rows in (PLAIN, cohort(3, group_sd=0)[0]))
    fit, draws = fitted(bmb, formula, data, Intercept=-np.log(2))
    risk = life({name: values[:, None] for name, values in draws.items()}, new["x"].to_numpy(), 0).cdf(0.5).mean()
    ratio = bg.validate(fit, new, time=0.5, random_seed=1).table.loc["observed_expected", "estimate"]
    assert_allclose(ratio, np.mean(new["t"] / 2 <= 0.5) / risk)


def test_a_term_that_changes_with_the_other_rows_is_refused_for_new_data(bmb):
    def wrapped(term):
        model = bmb.Model(f"censored(t, ended) ~ {term}", PLAIN, family="weibull", link="log")
        return bg.from_bambi(model, trace_about(**{"Intercept": 0.0, term: 0.3, "alpha": SHAPE}))

    with pytest.raises(NotApplicableError, match=r"write center\(x\)"):
        wrapped("I(x - np.mean(x))").survival({"x": [2.0, 3.0]}, 1)
    truth = {"Intercept": 0.0, "x": 0.3, "alpha": SHAPE}
    expected = life(truth, np.array([0.0, 1.0]) - PLAIN["x"].mean(), 0).sf(1)
    assert_allclose(wrapped("center(x)").survival({"x": [0.0, 1.0]}, 1)["estimate"], expected, atol=0.003)
