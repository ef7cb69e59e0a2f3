"""Simulation-based calibration of smooths, changing coefficients and frailties.

Parameters are drawn from the prior and data from them. If the posterior is right, the rank of each among 99 thinned
posterior draws is uniform. The random walk and the frailties are drawn from their definitions, not with our code.
"""

from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import chisquare

import bayesgof as bg
from bayesgof.core.smooth import SmoothBasis
from tests.studies.common import QUIET

N = 80
END = 1.5
SAMPLING = {"chains": 1, "draws": 990, "tune": 300, **QUIET}
SLOPE_SD = 0.5
SCALE = 0.7


def _data(rng, x, log_hazard, edges, **columns):
    """From each row's log hazard (rows, periods) between the `edges`."""
    totals = np.pad(np.cumsum(np.exp(log_hazard) * np.diff(edges), axis=1), ((0, 0), (1, 0)))
    targets = rng.exponential(size=N)
    time = [np.interp(target, total, edges) for target, total in zip(targets, totals, strict=True)]
    return pd.DataFrame({"time": time, "event": targets < totals[:, -1], "x": x, **columns})


def _ranks(fit, truth):
    """`truth` gives each quantity's variable, its place in that, and its value."""
    posterior = fit.idata["posterior"]
    return {
        name: (posterior[key].values[0, ::10][(..., *place)] < value).sum()
        for name, (key, place, value) in truth.items()
    }


def _cox(rng, formula, data, label):
    priors = {"x": bg.Normal(0, SLOPE_SD), label: bg.HalfNormal(SCALE)}
    return bg.fit_cox(formula, data, cuts=1, baseline_prior=bg.Gamma(5, 5), priors=priors, random_seed=rng, **SAMPLING)


def _frailty(rng, size, family=None):
    x = rng.normal(size=N)
    group = np.arange(N) // size
    slope, sd, level = rng.normal(0, SLOPE_SD), abs(rng.normal(0, SCALE)), rng.gamma(5, 1 / 5)
    frailty = rng.normal(0, sd, N // size)
    formula = "Surv(time, event) ~ x + (1 | g)"
    if family:
        intercept = rng.normal(0, 0.5)
        data = _data(rng, x, (frailty[group] - intercept - slope * x)[:, None], [0, END], g=group)
        priors = {"Intercept": bg.Normal(0, 0.5), "x": bg.Normal(0, SLOPE_SD), "sd(g)": bg.HalfNormal(SCALE)}
        fit = bg.fit_parametric(
            formula, data, family=family, sampler="nuts", priors=priors, random_seed=rng, **SAMPLING
        )
        baseline = ("beta", [0], intercept)
    else:
        data = _data(rng, x, (np.log(level) + frailty[group] + slope * (x - x.mean()))[:, None], [0, END], g=group)
        fit = _cox(rng, formula, data, "sd(g)")
        baseline = ("baseline_hazard", [0], level)
    truth = {"Coefficient": ("beta", [-1], slope), "sd": ("sd", [0], sd), "Effect": ("log_frailty", [0], frailty[0])}
    return _ranks(fit, truth | {"Baseline": baseline})


def _smooth(rng):
    x = np.floor(np.exp(rng.normal(1, 1, N))) * (rng.random(N) < 0.7) / 5
    slope, sd, level = rng.normal(0, SLOPE_SD), abs(rng.normal(0, SCALE)), rng.gamma(5, 1 / 5)
    basis = SmoothBasis.of(x, 9)
    weights = rng.normal(0, sd, basis.size)
    curve = slope * (x - x.mean()) + basis.at(x) @ weights
    fit = _cox(rng, "Surv(time, event) ~ s(x)", _data(rng, x, (np.log(level) + curve)[:, None], [0, END]), "sd(s(x))")
    median, high = np.argsort(x)[[N // 2 - 1, int(0.95 * N) - 1]]
    truth = {"Coefficient": ("beta", [0], slope), "sd": ("sd", [0], sd)}
    truth["Effect"] = ("effect", [-1], curve[high] - curve[median])
    return _ranks(fit, truth | {"Baseline": ("baseline_hazard", [0], level)})


def _changing(rng):
    """A fit cuts its periods at quantiles of its own event times, so here they are fixed before the data are drawn."""
    cuts = np.array([0.1, 0.25, 0.45, 0.7, 1.0])
    x = rng.normal(size=N)
    slope, sd, level = rng.normal(0, SLOPE_SD), abs(rng.normal(0, SCALE)), rng.gamma(5, 1 / 5)
    count = len(cuts) + 1
    walk = np.cumsum(rng.normal(size=count))
    by_period = slope + sd * (walk - walk.mean()) / np.sqrt((count**2 - 1) / (6 * count)) / x.std()
    data = _data(rng, x, np.log(level) + np.outer(x - x.mean(), by_period), [0, *cuts, END])
    with (
        mock.patch("bayesgof.terms.periods._default_cuts", return_value=cuts),
        mock.patch("bayesgof.terms.periods._require_events"),
    ):
        fit = _cox(rng, "Surv(time, event) ~ tv(x)", data, "sd(tv(x))")
    truth = {"Coefficient": ("beta", [0], slope), "sd": ("sd", [0], sd)}
    truth["Effect"] = ("beta_by_period", [0, 0], by_period[0])
    return _ranks(fit, truth | {"Baseline": ("baseline_hazard", [0], level)})


def sbc_terms(runner):
    """As `sbc`. The periods of `tv(x)` are fixed before the data are drawn, as the method requires."""
    cells = {
        "`tv(x)`": (_changing, {}),
        "`s(x)`": (_smooth, {}),
        "Frailty, groups of 2": (_frailty, {"size": 2}),
        "Frailty, groups of 20": (_frailty, {"size": 20}),
        "Frailty, groups of 4, exponential": (_frailty, {"size": 4, "family": "exponential"}),
    }
    rows = []
    for term, (work, options) in cells.items():
        frame = runner.cell(term, 400, work, **options)
        if frame is not None:
            counts = {name: np.bincount(ranks // 10, minlength=10) for name, ranks in frame.items()}
            rows.append({"Term": term} | {name: f"{chisquare(own).pvalue:.2f}" for name, own in counts.items()})
    return rows
