"""False alarms and power of the checks, on models with time-varying effects, smooths, frailties and clusters."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import bayesgof as bg
from tests.studies.common import QUIET, competing_data, recurrent_data

NUTS = {"chains": 1, "draws": 1000, "tune": 300, **QUIET}
TIMES = np.append(0.0, np.geomspace(1e-4, 60, 400))


def lifetimes(targets, log_hazard):
    """When a Weibull(1.3) hazard times `exp(log_hazard(t))`, which is (rows, times), has added up to the `targets`."""
    middles = (TIMES[1:] + TIMES[:-1]) / 2
    rises = np.exp(log_hazard(middles)) * np.diff(TIMES**1.3)
    totals = np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))
    return np.array([np.interp(target, total, TIMES) for target, total in zip(targets, totals, strict=True)])


def remedy_data(rng, n, *, fading=False, curved=False, size=1, sd=0.0, copula=0.0, bend=0.0, fade=0.0):
    """x is normal, z is skewed with a third zeros, `arm` varies within groups of `size`, and `site` between them.

    With `fading`, the coefficient of x falls smoothly from 1 to 0. With `curved`, z acts through its logarithm. Groups
    share a log-normal frailty of this `sd`, or a normal `copula` with this correlation, under which the model holds for
    each subject alone. `bend` and `fade` are faults in the effect of w.
    """
    group = np.arange(n) // size
    n_groups = group[-1] + 1
    x, w = rng.normal(size=(2, n))
    z = np.floor(np.exp(rng.normal(1.5, 1.3, n))) * (rng.random(n) < 0.7)
    arm = rng.integers(2, size=n)
    site = rng.normal(size=n_groups)[group]
    fixed = 0.5 * arm + 0.3 * w + bend * (w**2 - 1) + 0.3 * site + sd * rng.normal(size=n_groups)[group]
    fixed += 0.5 * (np.log1p(z) - 1.3) * curved

    def log_hazard(t):
        slope = np.exp(-t / 0.6) if fading else np.full(len(t), 0.5)
        return fixed[:, None] + np.outer(x, slope) + np.outer(w, fade * np.where(t < 0.5, 1, -1))

    shared = np.sqrt(copula) * rng.normal(size=n_groups)[group] + np.sqrt(1 - copula) * rng.normal(size=n)
    life = lifetimes(-log_ndtr(shared), log_hazard)
    end = np.minimum(rng.exponential(2.5, n), 3.0)
    columns = {"time": np.minimum(life, end), "event": life <= end, "x": x, "w": w, "z": z, "arm": arm, "site": site}
    strata = {"across": rng.random(n) < 0.5, "along": (rng.permutation(n_groups) % 2 == 0)[group]}
    return pd.DataFrame(columns | strata | {"g": group})


def _fit(rng, terms, n, method="mcmc", family=None, **design):
    data = remedy_data(rng, n, **design)
    formula = f"Surv(time, event) ~ {terms} + w + arm + site"
    options = {"method": "mle"} if method == "mle" else NUTS | {"random_seed": rng}
    if family:  # over many replicates, compiling the PyMC model pays
        return bg.fit_parametric(formula, data, family=family, sampler="nuts", **options)
    if method == "mcmc" and not any(mark in terms for mark in ("tv(", "s(", "|")):
        options["sampler"] = "metropolis"
    return bg.fit_cox(formula, data, **options)


def _verdicts(fit, rng, groupings):
    """The p-value of bands by each grouping, of `check`, and of the tests within it."""
    found = {}
    for name, by in groupings.items():
        found[name] = bg.residual_bands(fit, by, n_draws=100, n_resamples=499, random_seed=rng, **QUIET).pvalue
    report = bg.check(fit, n_resamples=500, random_seed=rng, **QUIET)
    tests = {"Form": "functional_form", "Proportionality": "proportionality", "Schoenfeld": "schoenfeld"}
    found |= {name: report.results[key].pvalue for name, key in tests.items() if key in report.results}
    return found | {"check": not report.findings.empty}


def _shapes(rng, **options):
    return _verdicts(_fit(rng, **options), rng, {"Bands, random": "across", "Bands, x": "x", "Bands, z": "z"})


def _fine_gray(rng, n, terms):
    """The true effects are constant and linear, which `tv` and `s` both contain."""
    x, w, z = rng.normal(size=n), rng.normal(size=n), np.exp(rng.normal(size=n))
    data = competing_data(rng, x, 0.5 * x + 0.3 * w, 0.6, 0.4).assign(x=x, w=w, z=z, across=rng.random(n) < 0.5)
    fit = bg.fit_fine_gray(f"Surv(time, status) ~ {terms} + w", data, cause=1, random_seed=rng, **NUTS)
    return _verdicts(fit, rng, {"Bands, random": "across", "Bands, x": "x", "Bands, z": "z"})


def shapes(runner):
    """False alarms beside a fading coefficient and an effect through `log1p(z)`, where z is a third zeros."""
    heading = "True model, n = 300"
    fading, curved = {"n": 300, "fading": True}, {"n": 300, "curved": True}
    cells = {
        "`tv(x)`": fading | {"terms": "tv(x)"},
        "`s(z)`": curved | {"terms": "x + s(z)"},
        "Both, maximum likelihood": fading | curved | {"terms": "tv(x) + s(z)", "method": "mle"},
    }
    weibull = {"`s(z)`, Weibull": curved | {"terms": "x + s(z)", "family": "weibull"}}
    fine_gray = {"Both, Fine-Gray": {"terms": "tv(x) + s(z)", "n": 300}}
    rows = runner.table(heading, cells, 400, _shapes) + runner.table(heading, weibull, 200, _shapes)
    return rows + runner.table(heading, fine_gray, 200, _fine_gray)


GROUPINGS = {"Bands, across": "across", "Bands, along": "along"}


def _groups(rng, **options):
    return _verdicts(_fit(rng, **options), rng, GROUPINGS)


def _recurrent(rng, n):
    data = recurrent_data(rng, n, 0.5)
    data = data.assign(along=data["chance"] < 0.5)
    fit = bg.fit_cox("Surv(start, time, event) ~ x + arm + (1 | id)", data, random_seed=rng, **NUTS)
    return _verdicts(fit, rng, {"Bands, along": "along"})


def frailties(runner):
    """False alarms with a log-normal frailty. Strata cut *across* the groups, or hold whole ones (*along*)."""
    shared = {"terms": "x + (1 | g)", "sd": 0.7}
    sizes = ((2, 300), (10, 300), (50, 500))
    cells = {f"{n // size} groups of {size}": shared | {"size": size, "n": n} for size, n in sizes}
    weibull = {"30 groups of 10, Weibull": shared | {"size": 10, "n": 300, "family": "weibull"}}
    rows = runner.table("True model", cells, 400, _groups) + runner.table("True model", weibull, 200, _groups)
    return rows + runner.table("True model", {"100 subjects, recurrent events": {"n": 100}}, 200, _recurrent)


def _power(rng, **options):
    report = bg.check(_fit(rng, **options), n_resamples=500, random_seed=rng, **QUIET)
    kind = "functional_form" if "bend" in options else "proportionality"
    return {"Matching test": report.results[kind].pvalue, "check": not report.findings.empty}


def remedies_power(runner):
    """How often a fault in another term is still found, in Bayesian fits."""
    models = {
        "plain": {"terms": "x"},
        "`tv(x) + s(z)`": {"terms": "tv(x) + s(z)", "fading": True, "curved": True},
        "`(1 \\| g)`": {"terms": "x + (1 | g)", "size": 10, "sd": 0.7},
        "`cluster(g)`": {"terms": "x + cluster(g)", "size": 10, "copula": 0.4},
    }
    faults = {"w also acts through 0.25 w^2": {"bend": 0.25}, "w's coefficient falls by 0.6": {"fade": 0.3}}
    cells = {
        f"{fault}; {name}": {"n": 400} | model | faults[fault] for fault in faults for name, model in models.items()
    }
    return runner.table("Fault and model, n = 400", cells, 100, _power)
