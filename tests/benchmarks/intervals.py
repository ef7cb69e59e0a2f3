"""Prints JSON: the default fit and check of 100,000 rows, for a model and a schedule of visits."""

import json
import sys
import time

import numpy as np

import bayesgof as bg
from tests.studies.visits import INTERVALS, study


def fit_and_check(model, data):
    options = {"random_seed": 1, "progressbar": False}
    formula = f"{INTERVALS} ~ x + z + arm"
    began = time.perf_counter()
    if model == "cox":
        fit = bg.fit_cox(formula, data, **options)
    else:
        fit = bg.fit_parametric(formula, data, family=model, **options)
    fitted = time.perf_counter()
    report = bg.check(fit, **options)
    return {"seconds": time.perf_counter() - began, "fit": fitted - began, "sampler": fit.sampler, "p": report.pvalue}


def main():
    model, schedule = sys.argv[1:]
    data = study(np.random.default_rng(1), 100_000, schedule)
    fit_and_check(model, data[:500])  # so that no compiling is timed
    print(json.dumps(fit_and_check(model, data)))


if __name__ == "__main__":
    main()
