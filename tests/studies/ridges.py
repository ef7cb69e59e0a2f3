"""Fits whose likelihood is far from normal: Siler's summands trade off, or Cox levels follow a vague coefficient."""

import numpy as np
import pandas as pd

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING, cox_data, cox_formula

NEW = {"x": [0.0], "arm": [1]}


def siler_data(rng, n, bathtub):
    """Hazard `(2 exp(-10 t) + 0.3 + 0.05 exp(3 t)) exp(0.5 x + 0.5 arm)`, or its last summand alone."""
    x, arm, end = rng.normal(size=n), rng.integers(2, size=n), rng.exponential(3.0, n)
    infant, level, old = rng.exponential(size=(3, n)) * np.exp(-0.5 * x - 0.5 * arm)
    life = np.log1p(60 * old) / 3
    if bathtub:
        early = np.where(infant < 0.2, -np.log1p(-5 * np.minimum(infant, 0.2 - 1e-12)) / 10, np.inf)
        life = np.min([life, early, level / 0.3], axis=0)
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "x": x, "arm": arm})


def _checks(fit, rng):
    bands = bg.residual_bands(fit, "x", n_draws=200, n_resamples=499, random_seed=rng, **QUIET)
    test = bg.martingale_survival_test(fit, n_resamples=19, random_seed=rng, **QUIET)
    return {"Bands by x": bands.pvalue, "Martingale survival": test.pvalue}


def _misses(fit, new, total):
    curve = fit.cumulative_hazard(new, 0.5).iloc[0]
    return {"Interval misses": not curve["lower"] < total < curve["upper"]}


def _siler(rng, bathtub, method):
    options = {"chains": 1, "tune": 300, "draws": 500, "random_seed": rng, **QUIET} if method == "mcmc" else {}
    fit = bg.fit_parametric(cox_formula(), siler_data(rng, 300, bathtub), family="siler", method=method, **options)
    total = (np.expm1(1.5) / 60 + bathtub * (0.15 - 0.2 * np.expm1(-5))) * np.exp(0.5)
    vanished = {"A part vanished": bool(fit.summary()["se"].isna().any())} if method == "mle" else {}
    return _checks(fit, rng) | _misses(fit, NEW, total) | vanished


def _sites(rng):
    data = cox_data(rng, 300, shape=1.5).assign(dose=lambda frame: rng.normal(20 * frame["arm"]))
    fit = bg.fit_cox("Surv(time, event) ~ x + dose + strata(arm)", data, random_seed=rng, **SAMPLING)
    return _checks(fit, rng) | _misses(fit, NEW | {"dose": [20.0]}, 0.5**1.5 * np.exp(0.5))


def ridges(runner):
    """ "Interval misses" is how often a 95% interval leaves out the true cumulative hazard."""
    truths, rows = {"a bathtub": True, "a Gompertz law": False}, []
    for label, method, count in (("ML", "mle", 500), ("Bayes", "mcmc", 200)):
        cells = {f"Siler on {name}, {label}": {"bathtub": truth, "method": method} for name, truth in truths.items()}
        rows += runner.table("True model, n = 300", cells, count, _siler)
    return rows + runner.table(
        "True model, n = 300", {"Cox, Bayes, an idle term far apart between strata": {}}, 500, _sites
    )
