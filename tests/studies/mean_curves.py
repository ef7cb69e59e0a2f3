"""Coverage of mean counts, of robust Nelson-Aalen bands, and of standardised curves for their population."""

from functools import partial

import numpy as np

import bayesgof as bg
from tests.studies.common import recurrent_data

FORMULA = "Surv(start, time, event) ~ x + arm"
FITTERS = {
    "Cox": partial(bg.fit_cox, FORMULA, method="mle"),
    "Weibull": partial(bg.fit_parametric, FORMULA, family="weibull", method="mle"),
    "Aalen": partial(bg.fit_aalen, "Surv(start, time, event) ~ arm", method="ols"),
}


def _holds(row, truth):
    return bool(row["lower"] <= truth <= row["upper"])


def _mean_counts(rng, n, frailty):
    """The rate is `exp(0.5 x + 0.5 arm)`, so its mean over x in arm 1 is `exp(0.625)`."""
    data = recurrent_data(rng, n, frailty)
    found = {}
    for name, fitter in FITTERS.items():
        row = fitter(data, subject="id").mean_count({"x": 0, "arm": 1}, 1.2).iloc[0]
        found[name] = _holds(row, 1.2 * np.exp(0.625 if name == "Aalen" else 0.5))
    curve = bg.nelson_aalen("Surv(start, time, event)", data.query("arm == 1"), subject="id").table
    truth = curve["time"] * np.exp(0.625)
    found["Nelson-Aalen"] = _holds(curve.query("time <= 1.2").iloc[-1], 1.2 * np.exp(0.625))
    found["Its simultaneous band"] = bool(truth.between(curve["simultaneous_lower"], curve["simultaneous_upper"]).all())
    return found


def mean_count_coverage(runner):
    """How often 95% intervals hold the mean count of recurrent events with a gamma frailty."""
    designs = [(300, 0.0), (300, 1.0), (100, 1.0)]
    cells = {f"{n} subjects, frailty variance {frailty:g}": {"n": n, "frailty": frailty} for n, frailty in designs}
    return runner.table("Design", cells, 400, _mean_counts)


def _standardised(rng, n, strength, sampled):
    """With a share `sampled` of those without an event, as in a case-cohort study."""
    x, arm = rng.normal(size=n), rng.integers(2, size=n)
    life = rng.exponential(np.exp(1.5 - strength * x + 0.6 * arm))
    kept = (life < 1) | (rng.random(n) < sampled)
    data = {"time": np.minimum(life, 1)[kept], "event": (life < 1)[kept], "x": x[kept], "arm": arm[kept]}
    weights = {"weights": np.where(data["event"], 1, 1 / sampled), "robust": True} if sampled < 1 else {}
    fit = bg.fit_cox("Surv(time, event) ~ x + arm", data, method="mle", **weights)
    found = fit.standardised("arm", 1).query("level == 1").set_index("measure")

    nodes, shares = np.polynomial.hermite_e.hermegauss(60)
    rate = np.exp(strength * nodes - 1.5 - 0.6 * np.array([[0], [1]]))
    survival, area = (values @ shares / shares.sum() for values in (np.exp(-rate), -np.expm1(-rate) / rate))
    return {
        "Survival": _holds(found.loc["survival"], survival[1]),
        "Restricted mean": _holds(found.loc["restricted_mean"], area[1]),
        "Risk difference": _holds(found.loc["risk_difference"], survival[0] - survival[1]),
    }


def standardised_coverage(runner):
    """How often the 95% intervals of `standardised` hold the population's curve."""
    cells = {
        "Weak covariate": {"n": 400, "strength": 0.5, "sampled": 1},
        "Strong covariate": {"n": 400, "strength": 2.0, "sampled": 1},
        "Case-cohort weights": {"n": 1000, "strength": 1.0, "sampled": 0.2},
    }
    return runner.table("Design", cells, 400, _standardised)
