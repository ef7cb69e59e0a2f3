"""`compare` of a default Cox posterior with a parametric one, beside the plain leave-one-out of their likelihoods."""

import numpy as np
import pandas as pd

import bayesgof as bg
from bayesgof.checks.loo import leave_one_out
from tests.studies.common import SAMPLING

FORMULA = "Surv(time, event) ~ x + arm"
NOISES = {
    "weibull": lambda rng, n: np.log(rng.exponential(size=n)) / 1.5,
    "steep": lambda rng, n: np.log(rng.exponential(size=n)) / 0.5,
    "lognormal": lambda rng, n: 0.8 * rng.normal(size=n),
    "bathtub": lambda rng, n: np.log(np.minimum(8 * rng.weibull(0.6, n), 1.5 * rng.weibull(3, n))),
}
CELLS = {
    "A true Weibull, n = 200": {"n": 200},
    "A true Weibull, n = 2,000": {"n": 2000},
    "A true Weibull of shape 0.5, n = 1,000": {"truth": "steep"},
    "A true log-normal, n = 1,000": {"truth": "lognormal", "family": "lognormal"},
    "A bathtub hazard fitted as Weibull, n = 300": {"truth": "bathtub", "n": 300},
    "A log-normal fitted as Weibull, n = 1,000": {"truth": "lognormal"},
}


def _lead_of_cox(rng, truth="weibull", family="weibull", n=1000):
    x, arm, end = rng.normal(size=n), rng.integers(2, size=n), rng.uniform(0.5, 4, n)
    life = np.exp(NOISES[truth](rng, n) - 0.4 * x + 0.3 * arm)
    data = pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "x": x, "arm": arm})
    options = SAMPLING | {"draws": 1000, "random_seed": rng}
    fits = {"cox": bg.fit_cox(FORMULA, data, **options)}
    fits["other"] = bg.fit_parametric(FORMULA, data, family=family, **options)
    elpd = bg.compare(fits, progressbar=False).table["elpd"]
    plain = [leave_one_out(fit._model, "", False).scores.elpd.sum() for fit in fits.values()]
    return {"lead": elpd["cox"] - elpd["other"], "plain": plain[0] - plain[1]}


def rankings(runner):
    """The Cox fit's mean lead in elpd, and in brackets how often it comes first."""
    rows = []
    for name, design in CELLS.items():
        frame = runner.cell(name, 60, _lead_of_cox, **design)
        if frame is not None:
            rows.append({"Parametric model": name})
            for column, label in (("lead", "`compare`"), ("plain", "Plain leave-one-out")):
                rows[-1][label] = f"{frame[column].mean():+.1f} ({(frame[column] > 0).mean():.0%})"
    return rows
