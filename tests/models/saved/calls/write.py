"""Write fits of format 3 whose calls mean something else today, or are refused, and the results that they gave.

    PYTHONPATH=<a checkout of release c48f5d6> python tests/models/saved/calls/write.py

The files are those of that release, and are never written again.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesgof as bg

FOLDER = Path(__file__).parent
PLAIN = "Surv(time, event) ~ x"
SHORT = {"draws": 50, "chains": 2, "sampler": "metropolis", "random_seed": 1}
MLE = {"method": "mle"}


def patients():
    """Forty pairs of patients, with whole-number weights `n` and sampling weights `w`."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=80)
    life = rng.exponential(np.exp(-0.5 * x))
    event = (life < 1.5) * 1
    columns = {"time": np.minimum(life, 1.5), "event": event, "CNSR": 1 - event, "x": x, "pair": np.arange(80) // 2}
    return pd.DataFrame(columns | {"n": np.where(x > 0.3, 4, 1), "w": rng.uniform(0.5, 2, 80)})


def spells(recurrent):
    """Two rows for each of forty of the patients. The first ends in an event only if events are `recurrent`."""
    whole = patients()[:40].assign(id=np.arange(40), start=0.0)
    first = whole.assign(time=whole["time"] / 2, event=whole["event"] * recurrent)
    return pd.concat([first, whole.assign(start=first["time"])], ignore_index=True)


COUNTED = {
    "counts": partial(bg.fit_cox, "Surv(time, event) ~ ns(x, df=2)", patients(), weights="n", **MLE),
    "counts_by_row": partial(bg.fit_parametric, PLAIN, patients(), family="weibull", weights=patients()["n"], **SHORT),
}
REFUSED = {
    "censoring_flag": partial(bg.fit_cox, "Surv(time, CNSR) ~ x", patients(), **MLE),
    "unjoined_rows": partial(bg.fit_cox, "Surv(start, time, event) ~ x", spells(False), **MLE),
}
ROBUST = {
    "clusters_mle": partial(bg.fit_cox, PLAIN + " + cluster(pair)", patients(), **MLE),
    "clusters": partial(bg.fit_cox, PLAIN + " + cluster(pair)", patients(), **SHORT),
    "recurrent": partial(bg.fit_cox, "Surv(start, time, event) ~ x", spells(True), subject="id", **SHORT),
    "sampling_weights": partial(bg.fit_cox, PLAIN, patients(), weights="w", **MLE),
}


def results(fit):
    survival = fit.survival({"x": [-1.0, 1.0]}, 0.5)[["estimate", "lower", "upper"]]
    return {"coef": fit.coef.tolist(), "se": fit.se.tolist(), "survival": survival.to_numpy().tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bg.errors.BayesgofWarning)
    lines = []
    for name, call in (COUNTED | REFUSED | ROBUST).items():
        fit = call()
        fit.save(FOLDER / f"{name}.v3.nc")
        found = {"coef": fit.coef.tolist()} if name in ROBUST else results(fit)
        lines.append(f'"{name}": {json.dumps(found)}')
    (FOLDER / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
