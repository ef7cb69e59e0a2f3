"""One small fit of each kind, for tests that must hold for them all."""

import warnings
from functools import cache

import numpy as np
import pytest

import bayesgof as bg
from bayesgof.errors import BayesgofWarning
from tests.models.support import cohort

RIGHT = "Surv(time, event) ~ x + b"
SHORT = {"draws": 300, "chains": 2, "random_seed": 1, "progressbar": False}
QUICK = {"sampler": "metropolis", **SHORT}
MLE = {"method": "mle"}


def subjects(n=240, seed=0):
    return cohort(n, seed).assign(family=np.arange(n) // 3, visit=lambda data: np.ceil(data["time"] / 5) * 5)


def outside(formula, data):
    """An exponential model with a rate for each value of b."""
    rng = np.random.default_rng(0)
    totals = data.groupby("b")[["event", "time"]].sum()
    rate = rng.gamma(totals["event"], 1 / totals["time"], size=(2, 400, 2))
    return bg.from_posterior(
        {"rate": rate},
        data,
        formula=formula,
        hazard=lambda t, data, draws: draws["rate"][:, data["b"].to_numpy()] + 0 * t,
        cumulative_hazard=lambda t, data, draws: draws["rate"][:, data["b"].to_numpy()] * t,
    )


KINDS = {
    "cox": (bg.fit_cox, RIGHT, MLE),
    "cox strata": (bg.fit_cox, f"{RIGHT} + strata(g)", MLE),
    "cox clusters": (bg.fit_cox, f"{RIGHT} + cluster(family)", MLE),
    "cox periods": (bg.fit_cox, "Surv(time, event) ~ s(x) + tv(b, cuts=c(6))", MLE),
    "cox grouped": (bg.fit_cox, "Surv(visit, event) ~ x + b", {"ties": "grouped", **MLE}),
    "cox entry": (bg.fit_cox, "Surv(entry, time, event) ~ x + b", MLE),
    "cox posterior": (bg.fit_cox, RIGHT, QUICK),
    "cox posterior clusters": (bg.fit_cox, f"{RIGHT} + cluster(family)", QUICK),
    "cox posterior periods": (bg.fit_cox, "Surv(time, event) ~ x + tv(b, cuts=c(6))", QUICK),
    "cox posterior grouped": (bg.fit_cox, "Surv(visit, event) ~ x + b", {"ties": "grouped", **QUICK}),
    "cox frailty": (bg.fit_cox, "Surv(time, event) ~ s(x) + b + (1 | family)", {**SHORT, "draws": 150, "tune": 150}),
    "fine gray": (bg.fit_fine_gray, "Surv(time, status) ~ x + b", {"cause": 1, **MLE}),
    "fine gray posterior": (bg.fit_fine_gray, "Surv(time, status) ~ x + b", {"cause": 1, **QUICK}),
    "aalen": (bg.fit_aalen, RIGHT, {"method": "ols"}),
    "aalen clusters": (bg.fit_aalen, f"{RIGHT} + cluster(family)", {"method": "ols"}),
    "aalen posterior": (bg.fit_aalen, RIGHT, SHORT),
    "weibull": (bg.fit_parametric, RIGHT, {"family": "weibull", **MLE}),
    "lognormal posterior": (bg.fit_parametric, RIGHT, {"family": "lognormal", **QUICK}),
    "outside": (outside, "Surv(time, event) ~ b", {}),
}


@cache
def fit_of(kind):
    function, formula, options = KINDS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        return function(formula, subjects(), **options)


def each_kind(*but):
    return pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in but])
