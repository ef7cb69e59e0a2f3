"""The reference envelope of `residual_bands`."""

import numpy as np

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING, competing_data, cox_data, cox_formula, recurrent_data

GROUPINGS = {"10% stratum": "chance < 0.1", "50% stratum": "chance < 0.5", "Quartiles of x": "x"}


def _verdicts(fit, rng, groupings=GROUPINGS, plain=False):
    found, alarms = {}, {}
    for name, by in groupings.items():
        bands = bg.residual_bands(fit, by, n_draws=200, n_resamples=499, random_seed=rng, **QUIET)
        found[name], curves = bands.pvalue, bands.curves
        if plain and by != "x":
            own = curves[curves["stratum"] == by]
            alarms[f"Band, {name[:3]}"] = bool(
                ((own["simultaneous_lower"] > 0) | (own["simultaneous_upper"] < 0)).any()
            )
    return found | alarms


def _bayesian(rng, n, groupings=GROUPINGS, plain=True, **design):
    fit = bg.fit_cox(cox_formula(design.get("entry", False)), cox_data(rng, n, **design), random_seed=rng, **SAMPLING)
    return _verdicts(fit, rng, groupings, plain)


def bands(runner):
    """False alarms of Bayesian Cox fits. The last columns are how often zero leaves the simultaneous band."""
    cells = {f"n = {n}, shape {shape}": {"n": n, "shape": shape} for n in (60, 300) for shape in (0.7, 1.5)}
    cells["n = 300, shape 1.5, 12 distinct times"] = {"n": 300, "shape": 1.5, "step": 0.125}
    cells["n = 300, shape 0.7, delayed entry"] = {"n": 300, "shape": 0.7, "entry": True}
    cells["n = 5,000, shape 0.7"] = {"n": 5000, "shape": 0.7}
    return runner.table("True model", cells, 1000, _bayesian)


def bands_power(runner):
    shared = {"n": 300, "groupings": {"Quartiles of x": "x"}, "plain": False}
    cells = {
        "x also acts through 0.25 x^2": {"bend": 0.25},
        "The coefficient of x falls from 0.8 to 0.2": {"fade": 0.3},
    }
    return runner.table("Fault, n = 300", {name: shared | fault for name, fault in cells.items()}, 200, _bayesian)


def _other(rng, kind, n=300, **design):
    groupings = {name: by for name, by in GROUPINGS.items() if "50" not in name}
    if kind == "fine_gray":
        x = rng.normal(size=n)
        data = competing_data(rng, x, 0.5 * x, 0.6, 0.4).assign(x=x, chance=rng.random(n))
        fit = bg.fit_fine_gray("Surv(time, status) ~ x", data, cause=1, method="mle")
    elif kind == "recurrent":
        fit = bg.fit_cox(cox_formula(True), recurrent_data(rng, n, 0.5), subject="id", method="mle")
    elif kind == "weibull":
        fit = bg.fit_parametric(cox_formula(), cox_data(rng, n, shape=1.5), family="weibull", method="mle")
    else:
        fit = bg.fit_cox(cox_formula(), cox_data(rng, n, **design), method="mle")
    return _verdicts(fit, rng, groupings)


def bands_other(runner):
    """False alarms of maximum-likelihood fits, with n = 300 unless stated."""
    cells = {
        "Cox, n = 60": {"kind": "cox", "n": 60},
        "Cox": {"kind": "cox"},
        "Cox, 12 distinct times": {"kind": "cox", "shape": 1.5, "step": 0.125},
        "Cox, recurrent events with a frailty, n = 150": {"kind": "recurrent", "n": 150},
        "Fine-Gray": {"kind": "fine_gray"},
        "Weibull": {"kind": "weibull"},
    }
    return runner.table("True model, maximum likelihood", cells, 1000, _other)


def _frailty(rng, size):
    """An exponential model with gamma frailties of variance 0.5 shared by `size` subjects, sampled exactly."""
    n, shape = 200, 2.0
    cluster = np.arange(n) // size
    life = rng.exponential(size=n) / rng.gamma(shape, 1 / shape, n // size)[cluster]
    end = rng.exponential(3.0, n)
    time, event = np.minimum(life, end), life <= end
    events, exposure = np.bincount(cluster, event), np.bincount(cluster, time)
    grid = np.exp(np.linspace(-1.5, 1.5, 600))
    log_density = events.sum() * np.log(grid) - np.log(shape + grid[:, None] * exposure) @ (shape + events)
    density = np.exp(log_density - log_density.max())
    rate = rng.choice(grid, (1, 1000), p=density / density.sum())
    frailty = rng.gamma(shape + events, 1 / (shape + rate[:, :, None] * exposure))

    def hazard(t, data, draws):
        return draws["rate"][:, None] * draws["frailty"][:, data["cluster"].to_numpy()]

    data = {
        "time": time,
        "event": event,
        "cluster": cluster,
        "within": rng.random(n) < 0.5,
        "between": cluster % 2 == 0,
    }
    fit = bg.from_posterior(
        {"rate": rate, "frailty": frailty},
        data,
        formula="Surv(time, event) ~ 1",
        hazard=hazard,
        cumulative_hazard=lambda t, data, draws: hazard(t, data, draws) * t,
    )
    return _verdicts(fit, rng, {"Strata cut across clusters": "within", "Strata of whole clusters": "between"})


def frailty(runner):
    """An exponential model with gamma frailties, through `from_posterior`, whose envelope is that of total variance."""
    return runner.table(
        "Subjects sharing a frailty", {str(size): {"size": size} for size in (1, 2, 10, 50)}, 600, _frailty
    )
