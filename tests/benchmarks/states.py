"""Prints JSON: state probabilities for 100 subjects of rotterdam, or the default fit and check of so many."""

import json
import sys
import time
import warnings

import numpy as np

import bayesgof as bg
from tests.studies.histories import FORMULA, READING, histories

RUN = {"random_seed": 1, "progressbar": False}


def rotterdam_rows():
    events = {"recurrence": "Surv(rtime, recur)", "death": "Surv(dtime, death)"}
    with warnings.catch_warnings(action="ignore"):
        return bg.multistate_rows(bg.datasets.load_rotterdam(), events)


def predictions(method):
    rows = rotterdam_rows()
    fit = bg.fit_multistate(
        "Surv(start, stop, state) ~ age + nodes + hormon", rows, subject="subject", method=method, **RUN
    )
    new, times = rows[rows["start"] == 0][:100], 365 * np.arange(1, 11)
    fit.state_probabilities(new[:1], times)  # so that no compiling is timed
    began = time.perf_counter()
    fit.state_probabilities(new, times)
    return {"seconds": time.perf_counter() - began}


def fit_and_check(n):
    data = histories(np.random.default_rng(1), n)
    began = time.perf_counter()
    fit = bg.fit_multistate(FORMULA, data, **READING, **RUN)
    fitted = time.perf_counter()
    bg.check(fit, **RUN)
    return {"fit": fitted - began, "seconds": time.perf_counter() - fitted}


def main():
    (work,) = sys.argv[1:]
    if work.isdigit():
        fit_and_check(3000)
    print(json.dumps(fit_and_check(int(work)) if work.isdigit() else predictions(work)))


if __name__ == "__main__":
    main()
