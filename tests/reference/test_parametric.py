"""Parametric fits against a published table, survreg, and likelihoods written out plainly."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesgof as bg
from tests.reference.cases import agree, each_case, errors_as_in_r, load

# Table 4.2 of the lecture on AIC, for Nelson and Hahn's motorettes. It uses only the 30 units above 150 C.
MOTORETTES = [
    ("exponential", "1", -155.875, 313.750),
    ("exponential", "x", -151.803, 307.606),
    ("weibull", "1", -155.681, 315.363),
    ("weibull", "x", -144.345, 294.690),
    ("loglogistic", "1", -155.732, 315.464),
    ("loglogistic", "x", -144.838, 295.676),
    ("lognormal", "1", -155.018, 314.036),
    ("lognormal", "x", -145.867, 297.735),
]


@pytest.mark.parametrize(("family", "terms", "log_likelihood", "aic"), MOTORETTES)
def test_motorette_table(family, terms, log_likelihood, aic):
    hot = bg.datasets.load_motorettes().query("temp > 150").eval("x = 1000 / (273.2 + temp)")
    fit = bg.fit_parametric(f"Surv(time, cens) ~ {terms}", hot, family=family, method="mle")
    agree([fit.log_likelihood - log_likelihood, fit.aic - aic], [0, 0], 0.005)


@each_case("parametric")
def test_fit_matches_survreg(case):
    fit = bg.fit_parametric(case["formula"], load("lung"), method="mle", **case["options"])
    agree(fit.log_likelihood - case["log_likelihood"], 0)
    agree(fit.summary()["coef"], case["coef"])
    agree(errors_as_in_r(fit.summary()), case["se"])
    agree(bg.residuals(fit, "dfbeta")[:8], case["dfbeta"])


def law(distribution):
    def curves(t, x, p):
        frozen = distribution(np.exp(p["Intercept"] + p["x"] * x), np.exp(p.get("log_scale", 0.0)))
        return np.exp(frozen.logpdf(t) - frozen.logsf(t)), -frozen.logsf(t)

    return curves


def gompertz(t, x, p):
    level = np.exp(p["Intercept"] + p["x"] * x)
    return level * np.exp(p["slope"] * t), level * np.expm1(p["slope"] * t) / p["slope"]


def bathtub(t, a2, p):
    a1, b1, a3, b3 = (np.exp(p[f"log_{name}"]) for name in ("a1", "b1", "a3", "b3"))
    rate = a1 * np.exp(-b1 * t) + a2 + a3 * np.exp(b3 * t)
    return rate, a1 / b1 * (1 - np.exp(-b1 * t)) + a2 * t + a3 / b3 * (np.exp(b3 * t) - 1)


ENDS = {"log_a1": np.log(0.3), "log_b1": 0.0, "log_a3": np.log(0.001), "log_b3": np.log(0.25)}
AFT = {"Intercept": 2.0, "x": 0.5, "log_scale": -0.4}
# Each family's hazard and cumulative hazard, and the parameters to simulate from.
PLAIN = {
    "exponential": (law(lambda centre, _: stats.expon(scale=centre)), {"Intercept": 2.0, "x": 0.5}),
    "weibull": (law(lambda centre, scale: stats.weibull_min(1 / scale, scale=centre)), AFT),
    "lognormal": (law(lambda centre, scale: stats.lognorm(scale, scale=centre)), AFT),
    "loglogistic": (law(lambda centre, scale: stats.fisk(1 / scale, scale=centre)), AFT),
    "gompertz": (gompertz, {"Intercept": -4.0, "x": 0.5, "slope": 0.15}),
    "siler": (
        lambda t, x, p: np.exp(p["x"] * x) * np.array(bathtub(t, np.exp(p["log_a2"]), p)),
        {"x": 0.5, **ENDS, "log_a2": np.log(0.03)},
    ),
    "additive": (lambda t, x, p: bathtub(t, p["Intercept"] + p["x"] * x, p), {"Intercept": 0.03, "x": 0.03, **ENDS}),
}


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("family", PLAIN)
def test_fit_maximises_the_plain_likelihood(family, delayed):
    (curves, truth), rng, n = PLAIN[family], np.random.default_rng(1), 1500
    x, entry = rng.uniform(0, 2, n), rng.uniform(0, 3, n) * rng.integers(2, size=n) * delayed + 1e-12
    target, low, high = curves(entry, x, truth)[1] + rng.exponential(size=n), entry, np.full(n, 28.0)
    for _ in range(30):
        middle = (low + high) / 2
        short = curves(middle, x, truth)[1] < target
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    time, event = high, high < 28
    fit = bg.fit_parametric(
        f"Surv({'entry, ' * delayed}time, event) ~ x",
        pd.DataFrame({"entry": entry * (entry > 1e-9), "time": time, "event": event, "x": x}),
        family=family.replace("additive", "siler"),
        additive=family == "additive",
        method="mle",
    )
    estimate, se = (fit.summary()[name][list(truth)].to_numpy() for name in ("coef", "se"))

    def loss(steps):
        """Minus the log-likelihood, some standard errors away from the fit."""
        p = dict(zip(truth, estimate + se * steps, strict=True))
        rate, total = curves(time, x, p)
        return (total - curves(entry, x, p)[1]).sum() - np.log(rate[event]).sum()

    agree(fit.log_likelihood + loss(0), 0)
    best = optimize.minimize(loss, np.full(len(truth), 0.5), method="BFGS", jac="3-point", options={"gtol": 1e-5})
    agree(best.x, np.zeros(len(truth)), 1e-3)
    axes = np.eye(len(truth)) * 2e-3
    curvature = [[(loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b)) / 16e-6 for a in axes] for b in axes]
    agree(np.sqrt(np.diag(np.linalg.inv(curvature))), np.ones(len(truth)), 1e-3)
    assert (np.abs(estimate - list(truth.values())) < 4 * se).all()
