"""The martingale survival test: its size and its power."""

import numpy as np
import pandas as pd

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING, additive_data, cox_data, cox_formula, rates

DESIGNS = {
    "No censoring": {"censoring": "none"},
    "Censoring that depends on x": {"censoring": "covariate"},
    "A closing date": {"censoring": "closing"},
    "Staggered entry": {"censoring": "staggered"},
    "12 distinct times": {"step": 0.125},
}


def _fit(rng, model, method, data, formula=None, **extra):
    formula = formula or cox_formula()
    options = {"method": "mle"} if method == "mle" else SAMPLING | {"draws": 100, "tune": 10, "random_seed": rng}
    if model == "cox":
        return bg.fit_cox(formula, data, **options, **extra)
    return bg.fit_parametric(formula, data, family=model, **options, **extra)


def _test(fit, rng, n_resamples=19, **options):
    """With 19 simulations, p = 0.05 exactly when the data are the most extreme of the twenty."""
    p = bg.martingale_survival_test(fit, n_resamples=n_resamples, random_seed=rng, **QUIET, **options).table["pvalue"]
    return {"KS": p["ks"], "CvM": p["cvm"], "AD": p["ad"]}


def _size(rng, model, method, **design):
    data = cox_data(rng, 150, shape=1.0 if model == "exponential" else 1.5, **design)
    return {"p": _test(_fit(rng, model, method, data), rng)["KS"]}


def survival_size(runner):
    """False alarms with the default options. The staggered closing times are not given to the test."""
    rows = []
    for name, design in DESIGNS.items():
        row = {"True model, n = 150": name}
        for model in ("exponential", "weibull", "cox"):
            for method, label in (("mle", "ML"), ("mcmc", "Bayes")):
                frame = runner.cell(f"{name} {model} {method}", 1000, _size, model=model, method=method, **design)
                if frame is not None:
                    row[f"{model.title()}, {label}"] = rates(frame)[
                        "p"
                    ] + f" ({frame.attrs['refused']} refused)" * bool(frame.attrs["refused"])
        rows.append(row)
    return rows


def _ended(data, end):
    return data.assign(time=np.minimum(data["time"], end), event=data["event"] & (data["time"] <= end))


def _switching(rng, n):
    """A Weibull model whose `arm` turns from 0 to 1 at a random time, as start/stop rows."""
    x, turn, end, total = rng.normal(size=n), rng.uniform(0, 1.5, n), rng.exponential(2.0, n), rng.exponential(size=n)
    total, reach = total * np.exp(-0.5 * x), turn**1.5
    life = np.where(total < reach, total, reach + (total - reach) * np.exp(-0.5)) ** (1 / 1.5)
    data = pd.DataFrame({"id": range(n), "start": 0.0, "time": np.minimum(life, end), "event": life <= end, "x": x})
    return pd.concat([_ended(data, turn).assign(arm=0), data.assign(start=turn, arm=1)[data["time"] > turn]])


def _unusual(rng, model, method, case="", n=150, shape=1.5, **design):
    data, formula, extra, options = cox_data(rng, n, shape=shape, **design), None, {}, {}
    if case in ("censored", "exponential"):
        options = {"censoring": case}
    elif case == "own closing":
        data, options = _ended(data, rng.exponential(4.0, n)), {"closing": "closing"}
    elif case in ("early dropout", "late dropout"):
        data = _ended(data, 1.2 * rng.weibull(4 if case == "late dropout" else 0.4, n))
    elif case == "entry":
        formula = cox_formula(entry=True)
    elif case == "switching":
        data, formula, extra = _switching(rng, n), cox_formula(entry=True), {"subject": "id"}
    elif case == "strata":
        formula = "Surv(time, event) ~ x + strata(arm)" + " + arm" * (model != "cox")
    elif case == "nearest":
        data = data.assign(time=np.round(data["time"] * 8).clip(lower=0.5))
    elif case == "down":
        data = data.assign(time=np.floor(data["time"] * 8).clip(lower=0.5))
    elif case == "fine":
        data = data.assign(time=np.ceil(data["time"] * 365))
    elif case == "competing":
        other = rng.exponential(2 * np.exp(0.5 * data["x"]))
        data = _ended(data.assign(other=other < data["time"]), other)
        options = {"competing": _fit(rng, model, method, data, "Surv(time, other) ~ x")}
    return _test(_fit(rng, model, method, data, formula, **extra), rng, **options)


UNUSUAL = {
    "n = 30": {"n": 30},
    '`censoring="censored"`': {"case": "censored", "censoring": "covariate"},
    '`censoring="exponential"`': {"case": "exponential", "censoring": "covariate"},
    "Own closing times, and dropout": {"case": "own closing", "censoring": "staggered"},
    "Dropout that rises steeply": {"case": "late dropout", "censoring": "none"},
    "Delayed entry": {"case": "entry", "entry": True},
    "A covariate that changes": {"case": "switching"},
    "Strata": {"case": "strata"},
    "A competing cause": {"case": "competing"},
    "Whole days": {"case": "fine"},
    "Rounded to the nearest, zeros recoded": {"case": "nearest"},
    "Rounded down, zeros recoded": {"case": "down"},
    "n = 1,000, strata, shape 3": {"case": "strata", "n": 1000, "shape": 3.0},
    "n = 2,000, hazards that start at infinity": {
        "case": "early dropout",
        "n": 2000,
        "shape": 0.5,
        "censoring": "none",
    },
    "n = 2,000, staggered entry": {"n": 2000, "censoring": "staggered"},
    "n = 2,000, 12 distinct times": {"n": 2000, "step": 0.125},
}


def survival_options(runner):
    """False alarms of other options and harder designs, by the KS, CvM and AD statistics in turn."""
    fits = {"Weibull, ML": ("weibull", "mle"), "Cox, ML": ("cox", "mle"), "Cox, Bayes": ("cox", "mcmc")}
    rows = []
    for name, design in UNUSUAL.items():
        rows.append({"True model": name})
        for label, (model, method) in fits.items():
            frame = runner.cell(f"{name} {label}", 500, _unusual, model=model, method=method, **design)
            if frame is not None:
                shown = rates(frame)
                refused = f" ({shown.pop('Refused')} refused)" if "Refused" in shown else ""
                rows[-1][label] = ", ".join(shown.values()) + refused
    return rows


def _lifetimes(rng, family, n):
    x, arm, total = rng.normal(size=n), rng.integers(2, size=n), rng.exponential(size=n)
    eta = 0.5 * x + 0.5 * arm
    life = {
        "weibull": (total * np.exp(-eta)) ** (1 / 1.25),
        "lognormal": np.exp(0.8 * rng.normal(size=n) - eta),
        "loglogistic": np.exp(0.5 * rng.logistic(size=n) - eta),
        "gompertz": np.log1p(2 * total * np.exp(-eta)),
    }[family]
    return _ended(pd.DataFrame({"time": life, "event": True, "x": x, "arm": arm}), rng.exponential(2.0, n))


def _family(rng, truth, model, n=150, n_resamples=19, closing=np.inf, step=0.0, **options):
    if truth == "additive":
        return _test(bg.fit_aalen(cox_formula(), additive_data(rng, n), method="ols"), rng)
    if truth == "steep":  # one binary term always acts additively
        return _test(bg.fit_aalen("Surv(time, event) ~ arm", cox_data(rng, 1000, shape=3.0), method="ols"), rng)
    data = _ended(_lifetimes(rng, truth, n), closing)
    data = data.assign(time=np.ceil(data["time"] / step) * step) if step else data
    return _test(_fit(rng, model, "mle", data), rng, n_resamples, **options)


def survival_families(runner):
    cells = {name.title(): {"truth": name, "model": name} for name in ("lognormal", "loglogistic", "gompertz")}
    cells["Aalen, least squares"] = {"truth": "additive", "model": None}
    cells["The same, n = 1,000, shape 3"] = {"truth": "steep", "model": None}
    return runner.table("True model, n = 150", cells, 500, _family)


def survival_power(runner):
    first = {"truth": "weibull", "model": "exponential", "n": 300, "n_resamples": 99}
    cells = {
        "Weibull of shape 1.25, fitted as exponential": first,
        'The same, `censoring="censored"`': first | {"censoring": "censored"},
        "The same, closing at time 1": first | {"closing": 1.0},
        "The same, rounded up to eighths": first | {"step": 0.125},
        "Log-normal, fitted as Weibull": first | {"truth": "lognormal", "model": "weibull"},
        "Log-normal, fitted as Cox": first | {"truth": "lognormal", "model": "cox"},
    }
    return runner.table("Fault, n = 300", cells, 200, _family)
