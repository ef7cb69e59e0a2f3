"""Prints JSON: the default repair of rotterdam's recurrence-free survival. It runs on any version."""

import json
import time
import warnings

import bayesgof as bg

FORMULA = "Surv(t, e) ~ age + meno + size + grade + nodes + pgr + er + hormon + chemo"


def main():
    warnings.simplefilter("ignore", bg.errors.BayesgofWarning)
    data = bg.datasets.load_rotterdam()
    data = data.assign(e=data[["recur", "death"]].max(axis=1), t=data["rtime"].where(data["recur"] == 1, data["dtime"]))
    for formula in ("Surv(t, e) ~ s(age) + tv(er)", "Surv(t, e) ~ nodes"):  # so that no compiling is timed
        bg.check(bg.fit_cox(formula, data[::5], random_seed=1), random_seed=1)
    fit = bg.fit_cox(FORMULA, data, random_seed=1)
    began = time.perf_counter()
    repaired = bg.repair(fit, random_seed=1)
    seconds = time.perf_counter() - began
    repr(repaired)
    printing = time.perf_counter() - began - seconds
    terms = repaired.fit.formula.split("~ ")[1]
    print(json.dumps({"seconds": seconds, "printing": printing, "changes": len(repaired.steps), "terms": terms}))


if __name__ == "__main__":
    main()
