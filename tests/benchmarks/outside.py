"""`check` of a user's own Weibull model, in a process of its own."""

import json
import sys
import time
import warnings

import numpy as np

import bayesgof as bg
from tests.studies.designs import observed

FORMULA = "Surv(t, e) ~ arm + x + z"


def cohort(n):
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, n))
    arm = rng.integers(2, size=n)
    life = np.exp(0.4 * arm - 0.4 * x + 0.2 * z + 0.5 * (arm - 0.5) * x) * rng.weibull(1.3, n)
    return observed(life, rng.exponential(4, n), arm=arm, x=x, z=z)


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def in_bambi(data):
    import bambi

    data = data.assign(ended=np.where(data["e"], "none", "right"))
    model = bambi.Model("censored(t, ended) ~ arm + x + z", data, family="weibull", link="log")
    idata, seconds = timed(lambda: model.fit(inference_method="nutpie", chains=4, random_seed=1, progressbar=False))
    return lambda: bg.from_bambi(model, idata), seconds


def in_pymc(data):
    import pymc as pm

    with pm.Model() as model:
        design = pm.Data("design", np.column_stack([np.ones(len(data)), data[["arm", "x", "z"]]]))
        shape = pm.math.exp(-pm.Normal("log_scale", 0, 2))
        life = pm.Weibull.dist(shape, pm.math.exp(design @ pm.Normal("beta", 0, 3, shape=4)))
        pm.Censored("t", life, lower=None, upper=np.where(data["e"], np.inf, data["t"]), observed=data["t"])
        if len(data) <= 500:
            idata, seconds = timed(lambda: pm.sample(nuts_sampler="nutpie", chains=4, random_seed=1, progressbar=False))
        else:
            ours = bg.fit_parametric(FORMULA, data, family="weibull", sampler="metropolis", draws=250, random_seed=1)
            idata, seconds = ours._model.posterior.variables, None
    return lambda: bg.from_pymc(model, idata, data, FORMULA), seconds


def main(library, n):
    warnings.simplefilter("ignore")
    data = cohort(int(n))
    bg.check(bg.fit_parametric(FORMULA, data[:200], family="weibull", method="mle"))  # which loads the kernels
    convert, sampling = {"Bambi": in_bambi, "PyMC": in_pymc}[library](data)
    fit, converting = timed(convert)
    report, checking = timed(lambda: bg.check(fit, random_seed=1))
    first = next(iter(report.findings["term"]), "none")
    print(json.dumps({"sampling": sampling, "converting": converting, "seconds": checking, "first": first}))


if __name__ == "__main__":
    main(*sys.argv[1:])
