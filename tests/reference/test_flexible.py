"""Flexible families, `shape=` and `background=` against flexsurv, on seven data sets."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import bayesgof as bg
from bayesgof.errors import SeparationWarning
from tests.marks import cell
from tests.reference.cases import agree, each_case, load

AGES = np.arange(115)
LIFE_TABLE = pd.DataFrame({"age": AGES, "rate": 0.0005 * np.exp(0.09 * (AGES - 30))})
STUDIES = {
    "gbsg": "Surv(rfstime / 365.25, status) ~ hormon",
    "lung": "Surv(time, status == 2) ~ sex + age",
    "pbc": "Surv(time / 365.25, status == 2) ~ log(bili) + age + edema",
    "rotterdam": "Surv(dtime / 365.25, death) ~ chemo + log1p(nodes) + grade",
    "heart": "Surv(start, stop, event) ~ surgery + age",
    "veteran": "Surv(time, status) ~ trt + karno",
    "nwtco": "Surv(edrel / 365.25, rel) ~ histol + stage",
}


def fitted(name, formula, **options):
    return bg.fit_parametric(formula, load(name), subject="id" if name == "heart" else None, **options)


def in_our_terms(case):
    """flexsurv's estimates and errors, by our labels."""
    family = case["options"]["family"]
    names = {"gamma0": "Intercept", "mu": "Intercept", "sigma": "log_scale", "scale": "Intercept", "rate": "Intercept"}
    names["shape"] = {"weibull": "log_scale", "gamma": "log_shape", "gompertz": "slope"}.get(family)
    rows = {}
    for theirs, value in case["estimates"].items():
        head, _, term = theirs.partition("(")
        is_side = head in names or head.startswith("gamma")
        label = names.get(head, head) + (f":{term[:-1]}" if term else "") if is_side else theirs
        is_reversed = (family, head == "shape") in (("weibull", True), ("gamma", False))
        rows[label] = (-value if is_reversed else value, case.get("errors", {}).get(theirs, np.nan))
    return pd.DataFrame(rows, index=["coef", "se"]).T


def falls_somewhere(case, knots):
    """Whether flexsurv's spline has a negative slope past its last knot, for a histology that there is."""
    gammas = in_our_terms(case)["coef"]
    first, *inner, last = knots
    slopes = [1, *(3 * ((last - knot) ** 2 - (last - knot) * (last - first)) for knot in inner)]
    by_row = [[gammas[f"gamma{j}"] + x * gammas.get(f"gamma{j}:histol", 0) for j in (1, 2)] for x in (1, 2)]
    return (np.array(by_row) @ slopes).min() < 0


@each_case("flexible")
def test_the_maximum_is_flexsurvs_or_a_better_one(case):
    if case["data"] == "nwtco" and case["options"].get("knots") == 1:
        with pytest.warns(SeparationWarning, match="touches zero"):
            fit = fitted("nwtco", case["formula"], method="mle", **case["options"])
        assert falls_somewhere(case, fit._model.basis.knots)
        assert (np.diff(fit.cumulative_hazard(fit.data[:1], np.geomspace(0.01, 100, 500))["estimate"]) >= 0).all()
        return
    fit = fitted(case["data"], case["formula"], method="mle", **case["options"])
    gain = fit.log_likelihood - case["log_likelihood"]
    assert -1e-5 < gain < 0.01

    # Short of the maximum by `gain`, flexsurv is up to so many errors away from it.
    slack = np.sqrt(2 * max(gain, 0.0)) + 0.003
    theirs = in_our_terms(case)
    ours = fit.summary().loc[theirs.index]
    assert (np.abs(ours["coef"] - theirs["coef"]) < slack * ours["se"]).all()
    agree(fit.survival(fit.data[:1], case["times"])["estimate"], case["survival"], slack / 10)
    if case["data"] == "gbsg":  # elsewhere its numerical Hessian suffers from uncentred columns
        agree(ours["se"] / theirs["se"], np.ones(len(ours)), 0.002)


@each_case("excess")
def test_an_excess_hazard_is_flexsurvs(case):
    fit = fitted(case["data"], case["formula"], method="mle", background=LIFE_TABLE, age="age", **case["options"])
    data = fit.data
    years = (data["rfstime"] if "rfstime" in data else data["dtime"]).to_numpy() / 365.25
    spent = np.clip((data["age"].to_numpy() + years)[:, None] - AGES, 0, 1) * (data[["age"]].to_numpy() <= AGES)
    assert 0.01 > fit.log_likelihood + (spent @ LIFE_TABLE["rate"]).sum() - case["log_likelihood"] > -1e-5
    theirs = in_our_terms(case)["coef"]
    agree(fit.summary().loc[theirs.index, "coef"], theirs, 0.002)


@pytest.mark.parametrize("name", ["gbsg", "nwtco"])
def test_a_cure_model_is_the_maximum_of_its_plain_likelihood(name):
    data = load(name)
    time, event, x = (
        data[own] for own in {"gbsg": ("rfstime", "status", "hormon")}.get(name, ("edrel", "rel", "histol"))
    )

    def loss(p):
        law, cured = stats.lognorm(np.exp(p[2]), scale=np.exp(p[0] + p[1] * x)), expit(p[3] + p[4] * x)
        return -np.log(np.where(event, (1 - cured) * law.pdf(time), cured + (1 - cured) * law.sf(time))).sum()

    formula = f"Surv({time.name}, {event.name}) ~ {x.name}"
    fit = bg.fit_parametric(formula, data, family="lognormal", cure=f"~ {x.name}", method="mle")
    best = minimize(loss, [6.0, 0, 0, 0, 0], method="BFGS")
    agree(fit.log_likelihood, -best.fun, 1e-9)
    agree(fit.summary()["coef"][:5], best.x, 1e-3)
    agree(fit.summary().loc["cured_share", "coef"], expit(best.x[3] + best.x[4] * x).mean(), 1e-4)


OPTIONS = {
    "gamma": {"family": "gamma"},
    "generalised gamma": {"family": "generalised_gamma"},
    "hazard spline": {"family": "spline"},
    "odds spline": {"family": "spline", "scale": "odds", "knots": 4},
    "normal spline": {"family": "spline", "scale": "normal"},
    "cure": {"family": "lognormal", "cure": True},
}


@pytest.mark.parametrize(
    ("name", "kind"), [cell(name, kind, quick=name == "veteran") for name in STUDIES for kind in OPTIONS]
)
def test_default_posteriors_converge_and_never_have_a_negative_hazard(name, kind):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = fitted(name, STUDIES[name], random_seed=1, progressbar=False, **OPTIONS[kind])
    rows = fit._model.table.rows
    times = np.geomspace(rows.stop.min() / 100, 100 * rows.stop.max(), 200)
    total = fit._model.draws(1000).on_grid(rows.take(slice(2)), times)
    assert (np.diff(total) >= -1e-12 * total[:, :, 1:]).all()
