"""One measurement of terms or clusters: `python -m tests.benchmarks.terms NAME [ARGUMENT ...]` prints JSON."""

import json
import sys
import time

import numpy as np
import pandas as pd

import bayesgof as bg
from tests.benchmarks.work import QUIET, worst_ess

PERIODS = 20
MODELS = {
    "tv": "Surv(time, event) ~ tv(x) + w + arm + z",
    "frailty": "Surv(time, event) ~ x + w + arm + z + (1 | g)",
    "cluster": "Surv(time, event) ~ x + w + arm + z + cluster(g)",
    "both": "Surv(time, event) ~ tv(x) + w + arm + s(z)",
}


def cohort(n, model):
    """About 70% events, from a model that the formula contains; groups are of 100."""
    rng = np.random.default_rng(0)
    n = int(n)
    x, w = rng.normal(size=(2, n))
    z, arm, group = np.exp(rng.normal(size=n)), rng.integers(2, size=n), np.arange(n) // 100
    eta = 0.3 * w + 0.5 * arm + 0.5 * x + (0.4 * np.log(z) if model == "both" else 0.0)
    if model == "frailty":
        eta += 0.5 * rng.normal(size=n // 100)[group]
    total = rng.exponential(size=n) / np.exp(eta)
    fading = -0.3 * x if model in ("tv", "both") else np.full(n, 1e-9)  # the log hazard's slope in time
    with np.errstate(invalid="ignore"):
        life = np.nan_to_num(np.log1p(fading * total) / fading, nan=np.inf)
    end = np.minimum(rng.exponential(2.5, n), 3.0)
    columns = {"time": np.minimum(life, end), "event": life <= end, "x": x, "w": w, "z": z, "arm": arm, "g": group}
    return pd.DataFrame(columns)


def ours(n):
    """The whole default call, but on the peer's intervals. The first fit loads the kernels."""
    bg.fit_cox(MODELS["both"], cohort(300, "both"), **QUIET)
    data, began = cohort(n, "both"), time.perf_counter()
    fit = bg.fit_cox(MODELS["both"], data, cuts=PERIODS, **QUIET)
    seconds = time.perf_counter() - began
    return _summary(seconds, fit.idata["posterior"], fit.idata["sample_stats"])


def _summary(seconds, posterior, stats):
    draws = np.concatenate([posterior[name].values for name in ("beta", "sd")], axis=2)
    found = {"seconds": seconds, "ess": worst_ess(draws), "divergences": int(np.sum(stats.get("diverging", 0)))}
    return found | {"sd": draws[:, :, -2:].mean(axis=(0, 1)).round(3).tolist()}


def poisson_table(n):
    """The same posterior as it is usually written: non-centred, with a count for each row and interval at risk."""
    import nutpie
    import pymc as pm

    from bayesgof.core.life_tables import time_grid
    from bayesgof.core.smooth import SmoothBasis

    data = cohort(n, "both")
    stop, event = data["time"].to_numpy(), data["event"].to_numpy()
    edges = np.concatenate([[0.0], time_grid(stop[event], PERIODS)[:-1], [np.inf]])
    exposure = np.minimum(stop[:, None], edges[1:]) - edges[:-1]
    row, cell = np.nonzero(exposure > 0)
    deaths = event[row] & (stop[row] <= edges[1:][cell])
    columns = data[["x", "w", "arm", "z"]].to_numpy()
    z = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    bends = SmoothBasis.of(columns[:, 3], 9).at(columns[:, 3])
    with pm.Model() as model:
        levels = pm.Gamma("levels", 0.01, 0.01, shape=PERIODS)
        beta = pm.Normal("beta", 0, 2.5, shape=4)
        sd = pm.HalfNormal("sd", [1.0, 0.5], shape=2)
        curve = bends @ (sd[0] * pm.Normal("bend", shape=bends.shape[1]))
        walk = pm.math.concatenate([[0.0], pm.math.cumsum(pm.Normal("step", shape=PERIODS - 1))])
        change = sd[1] * (walk - walk.mean()) / np.sqrt((PERIODS**2 - 1) / (6 * PERIODS))
        eta = (z @ beta + curve)[row] + z[row, 0] * change[cell]
        crude = event.sum() / stop.sum()
        pm.Poisson("deaths", crude * exposure[row, cell] * levels[cell] * pm.math.exp(eta), observed=deaths * 1)
    compiled = nutpie.compile_pymc_model(model)
    nutpie.sample(compiled, draws=2, tune=2, chains=1, seed=1, progress_bar=False)
    began = time.perf_counter()
    trace = nutpie.sample(compiled, draws=1000, tune=500, chains=4, seed=1, progress_bar=False, save_warmup=False)
    return _summary(time.perf_counter() - began, trace["posterior"], trace["sample_stats"])


def fit_and_check(n, model):
    small = bg.fit_cox(MODELS[model], cohort(3000, model), draws=300, tune=200, **QUIET)
    bg.check(small, n_resamples=19, **QUIET)  # loads the libraries and kernels
    data, began = cohort(n, model), time.perf_counter()
    fit = bg.fit_cox(MODELS[model], data, **QUIET)
    fitted = time.perf_counter()
    report = bg.check(fit, **QUIET)
    found = {"seconds": time.perf_counter() - began, "fit": fitted - began, "pvalue": report.pvalue}
    return found | {"ess": fit.summary()["ess_bulk"].min()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
