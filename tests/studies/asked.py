"""False alarms and power of what must be asked for: the frailty test, the tests of candidates, and shaped envelopes."""

from functools import partial

import numpy as np

import bayesgof as bg
from bayesgof.inference.running import Resampling
from bayesgof.report.battery import Battery, Questions
from bayesgof.report.records import CHECKS
from tests.studies import designs
from tests.studies.common import QUIET, SAMPLING, additive_data, competing_data, cox_formula, recurrent_data
from tests.studies.remedies import remedy_data
from tests.studies.report import MIXED, mixed_data


def _own_pvalue(name, fit, rng, **questions):
    """Of one of the report's checks, with one term. The least of several statistics gets Bonferroni's factor."""
    battery = Battery(fit, Resampling.checked(399, rng, 1, False), Questions(**questions))
    (outcome,) = CHECKS[name].run(battery)
    return outcome.pvalue * outcome.n_statistics


def _shared(rng, sd, n, size):
    return bg.fit_cox("Surv(time, event) ~ x + arm + site", remedy_data(rng, n, size=size, sd=sd), method="mle")


def _recurrent(rng, sd):
    data = recurrent_data(rng, 100, sd**2)
    return bg.fit_cox(cox_formula(entry=True), data.assign(g=data["id"]), subject="id", method="mle")


def _gap_times(rng, sd):
    data = recurrent_data(rng, 100, sd**2)
    return bg.fit_cox("Surv(time - start, event) ~ x + arm", data.assign(g=data["id"]), method="mle")


def _competing(rng, sd):
    z, group = rng.normal(size=400), np.arange(400) // 10
    data = competing_data(rng, z, 0.5 * z + sd * rng.normal(size=40)[group], 0.6, 0.3)
    return bg.fit_fine_gray("Surv(time, status) ~ z", data.assign(g=group), cause=1, method="mle")


def _frailty(rng, fit):
    fits = {"No frailty": fit(rng, 0.0), "A frailty with sd 0.4": fit(rng, 0.4)}
    return {name: _own_pvalue("frailty", own, rng, groups="g") for name, own in fits.items()}


def frailty_test(runner):
    """Its own p-value, in maximum-likelihood fits."""
    sizes = ((2, 300), (10, 300), (50, 300))
    fits = {f"{n // size} groups of {size}": partial(_shared, n=n, size=size) for size, n in sizes}
    fits |= {
        "100 subjects, recurrent events": _recurrent,
        "The same, in gap times": _gap_times,
        "40 groups of 10, Fine-Gray": _competing,
    }
    return runner.table("Design", {name: {"fit": fit} for name, fit in fits.items()}, 1000, _frailty)


def _candidate(rng, column):
    data = mixed_data(rng, 300)
    others = " + ".join(term for term in MIXED.split(" + ") if term != column)
    cases = {
        "With no effect": (MIXED, rng.permutation(data[column].to_numpy())),
        "Wrongly left out": (others, data[column]),
    }
    pvalues = {}
    for label, (terms, values) in cases.items():
        fit = bg.fit_cox(f"Surv(t, e) ~ {terms}", data.assign(candidate=values), method="mle")
        pvalues[label] = _own_pvalue("candidates", fit, rng, candidates=("candidate",))
    return pvalues


def candidates(runner):
    """One of six mixed terms is the candidate, and is either shuffled or left out of the model."""
    columns = {"Normal": "age", "Log-normal": "marker", "Mostly zero": "count", "Rare": "rare", "Four levels": "stage"}
    cells = {label: {"column": column} for label, column in columns.items()}
    return runner.table("Candidate, n = 300", cells, 600, _candidate)


def _harmed(rng, fit, ratio, n=500):
    return fit("Surv(t, e) ~ arm + x0", designs.early_harm(rng, n, ratio), random_seed=rng)


def _clustered(rng):
    data = remedy_data(rng, 500, size=10, copula=0.4)
    return bg.fit_cox("Surv(time, event) ~ x + w + arm + site + cluster(g)", data, method="mle")


def _additive(rng):
    return bg.fit_aalen(cox_formula(), additive_data(rng, 300), method="ols")


def _envelopes(rng, fit, by):
    fitted = fit(rng)
    options = {"n_draws": 100, "n_resamples": 499, "random_seed": rng, **QUIET}
    return {kind.title(): bg.residual_bands(fitted, by, envelope=kind, **options).pvalue for kind in ("flat", "shaped")}


def shaped_bands(runner):
    """The overall p-value of `residual_bands` under each envelope."""
    bayesian = partial(bg.fit_cox, **SAMPLING | {"draws": 1000})
    estimate = partial(bg.fit_cox, method="mle")
    weibull = partial(bg.fit_parametric, family="weibull", method="mle")
    cells = {
        "True: Bayesian Cox, by arm": (partial(_harmed, fit=bayesian, ratio=1), "arm"),
        "True: Cox estimate, by quartiles": (partial(_harmed, fit=estimate, ratio=1), "x0"),
        "True: the same, n = 80": (partial(_harmed, fit=estimate, ratio=1, n=80), "x0"),
        "True: Weibull estimate, by quartiles": (partial(_harmed, fit=weibull, ratio=1), "x0"),
        "True: Aalen, by quartiles": (_additive, "x"),
        "True: 50 clusters, along them": (_clustered, "along"),
        "Early harm: Bayesian Cox, by arm": (partial(_harmed, fit=bayesian, ratio=4), "arm"),
    }
    return runner.table("Model", {name: {"fit": fit, "by": by} for name, (fit, by) in cells.items()}, 400, _envelopes)
