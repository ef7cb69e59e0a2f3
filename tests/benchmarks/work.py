"""One measurement in a process of its own: `python -m tests.benchmarks.work NAME [ARGUMENT ...]` prints JSON."""

import json
import sys
import time

import numpy as np
import pandas as pd

import bayesgof as bg

PBC = "Surv(time, status == 2) ~ age + edema + log(bili) + log(albumin) + log(protime)"
QUIET = {"random_seed": 1, "progressbar": False}


def cohort(n, p=5):
    """A true Cox model with about 70% events, and a second cause in `status`."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(int(n), p))
    life, end = rng.exponential(size=len(x)) / np.exp(x @ np.linspace(-0.3, 0.3, p)), rng.exponential(2.5, len(x))
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(p)]).assign(
        time=np.minimum(life, end), event=(life <= end) * 1
    )
    data["status"] = np.where(data["event"], 1, 2 * (rng.random(len(x)) < 0.5))
    return data, "Surv(time, event) ~ " + " + ".join(data.columns[:p])


def _data(n):
    return (bg.datasets.load_pbc().dropna(subset=["protime"]), PBC) if n == "pbc" else cohort(n)


def best(work, slow=np.inf):
    """The first call's time, and the best of up to five more within about two seconds. A `slow` call is made once."""
    times = []
    while len(times) < 2 or (len(times) < 6 and sum(times[1:]) < 2):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
        if times[0] > slow:
            return {"first": times[0], "seconds": times[0]}, result
    return {"first": times[0], "seconds": min(times[1:])}, result


def worst_ess(draws):
    from bayesgof.inference.mixing import diagnose

    return float(diagnose(draws)[1].min())


def ours_sampling(n, sampler):
    """The whole call, convergence diagnostics included."""
    data, formula = _data(n)
    timing, fit = best(lambda: bg.fit_cox(formula, data, cuts=20, sampler=sampler, **QUIET))
    return timing | {"ess": fit.summary()["ess_bulk"].min()}


def poisson_table(n):
    """The same posterior as it is usually written, with standardised covariates and only the cells at risk."""
    import nutpie
    import pymc as pm

    from bayesgof.core.intervals import Intervals
    from bayesgof.data.table import build_table

    rows = build_table(*_data(n)[::-1]).rows
    intervals, z = Intervals.automatic(rows, 1, 20), (rows.x - rows.x.mean(axis=0)) / rows.x.std(axis=0)
    exposure = np.minimum(rows.stop[:, None], intervals.right) - intervals.left
    row, cell = np.nonzero(exposure > 0)
    deaths, crude = rows.event[row] & (rows.stop[row] <= intervals.right[cell]), rows.event.sum() / rows.stop.sum()
    with pm.Model() as model:
        levels, beta = pm.Gamma("levels", 0.01, 0.01, shape=len(intervals)), pm.Normal("beta", 0, 2.5, shape=z.shape[1])
        pm.Poisson(
            "deaths", crude * exposure[row, cell] * levels[cell] * pm.math.exp(z @ beta)[row], observed=deaths * 1
        )
    compiled = nutpie.compile_pymc_model(model)
    nutpie.sample(compiled, draws=2, tune=2, chains=1, seed=1, progress_bar=False)
    began = time.perf_counter()
    trace = nutpie.sample(compiled, draws=1000, tune=500, chains=4, seed=1, progress_bar=False, save_warmup=False)
    return {"seconds": time.perf_counter() - began, "ess": worst_ess(trace["posterior"]["beta"].values)}


def resampling(test, n, model="cox", multipliers=None):
    data, formula = cohort(n)
    if model == "cox":
        fit = bg.fit_cox(formula, data, method="mle")
    else:
        fit = bg.fit_fine_gray(formula.replace("event", "status"), data, cause=1, method="mle")
    return best(lambda: getattr(bg, test)(fit, multipliers=multipliers, n_jobs=2, **QUIET))[0]


def partial_likelihood(n):
    data, formula = cohort(n)
    return best(lambda: bg.schoenfeld_test(bg.fit_cox(formula, data, method="mle")))[0]


def lifelines_fit(n):
    from lifelines import CoxPHFitter
    from lifelines.statistics import proportional_hazard_test

    data, began = cohort(n)[0].drop(columns="status"), time.perf_counter()
    proportional_hazard_test(CoxPHFitter().fit(data, "time", "event"), data, time_transform="km")
    return {"seconds": time.perf_counter() - began}


def fit_and_check(n):
    small, formula = cohort(10_000, 10)
    bg.check(bg.fit_cox(formula, small, **QUIET), n_resamples=19, **QUIET)  # loads the libraries and kernels
    data, began = cohort(n, 10)[0], time.perf_counter()
    fit = bg.fit_cox(formula, data, **QUIET)
    fitted = time.perf_counter()
    bg.check(fit, **QUIET)
    return {"seconds": time.perf_counter() - began, "fit": fitted - began, "sampler": fit.sampler}


def refits():
    """Fits and tests take turns, so that both meet the same load on the machine. Medians of nine, after one each."""
    (data, formula), times = _data("pbc"), []
    for _ in range(10):
        began = time.perf_counter()
        fit = bg.fit_cox(formula, data, sampler="nuts", **QUIET)
        fitted = time.perf_counter()
        bg.martingale_survival_test(fit, n_resamples=999, **QUIET)
        times.append((fitted - began, time.perf_counter() - fitted))
    return dict(zip(("fit", "seconds"), np.median(times[1:], axis=0), strict=True))


def flexible(family, method):
    data, formula = cohort(100_000, p=4)
    timing, fit = best(lambda: bg.fit_parametric(formula, data, family=family, method=method, **QUIET), slow=10)
    return timing | ({"log_likelihood": fit.log_likelihood} if method == "mle" else {})


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
