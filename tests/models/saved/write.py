"""Write the small saved fits that later releases must still load, and the results that they give.

    python -m tests.models.saved.write [NAME ...]

A file that exists is never written again. Name some under Python 3.11 and the rest under 3.12 or later, so that both
generations of pandas and xarray are among the writers. With no names, only the results are renewed, which is right
after a deliberate change to `residual_bands`.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

import bayesgof as bg
from bayesgof.io.saving.files import FORMAT_VERSION
from bayesgof.terms.priors import Distribution
from tests.models.support import cohort, short_chains

FOLDER = Path(__file__).parent
FORMULA = "Surv(entry, time, event) ~ x + arm"
GROUPED = "Surv(5 * ceiling(time / 5), event) ~ x + arm"
SHORT = {"draws": 50, "chains": 2, "random_seed": 1}
FITS = {
    "cox": partial(bg.fit_cox, FORMULA + " + strata(g)", sampler="metropolis", **SHORT),
    "pairs": partial(bg.fit_cox, "Surv(time, event) ~ x + strata(pair)", sampler="metropolis", **SHORT),
    "grouped": partial(bg.fit_cox, GROUPED, **SHORT),
    "grouped_mle": partial(bg.fit_cox, GROUPED, method="mle", ties="grouped"),
    "censoring_groups": partial(
        bg.fit_fine_gray, "Surv(time, status) ~ x", cause=1, censoring_groups="g", method="mle"
    ),
    "weibull": partial(bg.fit_parametric, FORMULA, family="weibull", sampler="metropolis", **SHORT),
    "aalen": partial(bg.fit_aalen, FORMULA, cuts=2, **SHORT),
    "aalen_ols": partial(bg.fit_aalen, FORMULA, method="ols"),
    "changepoint": partial(
        bg.fit_cox, FORMULA, baseline="changepoint", priors={"x": bg.StudentT(4, 0, 1)}, **(SHORT | {"draws": 200})
    ),
    "random_walk": partial(bg.fit_cox, FORMULA, baseline="random_walk", baseline_prior=bg.HalfNormal(1), **SHORT),
    "gompertz_mle": partial(bg.fit_parametric, FORMULA, family="gompertz", method="mle"),
    "periods_mle": partial(bg.fit_cox, "Surv(time, event) ~ tv(x, cuts=5) + s(w)", method="mle", robust=True),
    "changing": partial(bg.fit_cox, "Surv(entry, time, event) ~ tv(x) + arm", **SHORT),
    "frailty": partial(bg.fit_cox, "Surv(time, event) ~ s(x) + arm + (1 | pair)", **SHORT),
    "grouped_smooth": partial(bg.fit_cox, "Surv(5 * ceiling(time / 5), event) ~ s(x)", **SHORT),
    "laplace": partial(bg.fit_cox, FORMULA, priors=Distribution.of("Laplace", mu=0.0, b=0.5), **SHORT),
    "weibull_frailty": partial(bg.fit_parametric, "Surv(time, event) ~ s(x) + (1 | pair)", family="weibull", **SHORT),
    "cox_mle": partial(bg.fit_cox, FORMULA + " + strata(g)", method="mle"),
    "fine_gray": partial(bg.fit_fine_gray, "Surv(time, status) ~ x", cause=1, sampler="metropolis", **SHORT),
    "fine_gray_periods": partial(bg.fit_fine_gray, "Surv(time, status) ~ tv(x, cuts=5)", cause=1, method="mle"),
    "periods": partial(
        bg.fit_cox, "Surv(time, event) ~ tv(x, cuts=5) + tv(arm, cuts=8)", sampler="metropolis", **SHORT
    ),
    "grouped_periods": partial(bg.fit_cox, GROUPED.replace("arm", "tv(arm, cuts=5)"), method="mle", ties="grouped"),
    "changing_smooth": partial(bg.fit_cox, "Surv(time, event) ~ s(x) + tv(x, cuts=5) + tv(arm)", **SHORT),
    "aalen_wls": partial(bg.fit_aalen, FORMULA, method="wls"),
    "lognormal_strata": partial(bg.fit_parametric, FORMULA + " + strata(g)", family="lognormal", method="mle"),
    "siler_mle": partial(bg.fit_parametric, "Surv(time, event) ~ x", family="siler", method="mle"),
    "siler": partial(bg.fit_parametric, "Surv(time, event) ~ x", family="siler", sampler="metropolis", **SHORT),
    "additive_siler_mle": partial(
        bg.fit_parametric, "Surv(time, event) ~ x", family="siler", additive=True, method="mle"
    ),
}


def results(fit):
    bands = bg.residual_bands(fit, "x", bins=2, n_resamples=199, random_seed=1)
    tables = {
        "summary": fit.summary()[["coef", "se", "lower", "upper"]],
        "survival": fit.survival(fit.data[:2], 5.0)[["estimate", "lower", "upper"]],
        "bands": bands.table[["observed", "expected", "statistic", "pvalue"]],
        "envelope": bands.curves.groupby("stratum")[["envelope", "lower", "upper"]].last(),
    }
    return {name: table.to_numpy().tolist() for name, table in tables.items()}


if __name__ == "__main__":
    data = cohort(40).assign(arm=np.resize(["léčba", "control", "control"], 40)).drop(columns=["b", "o"])
    data["pair"] = data.index // 2
    for name in sys.argv[1:]:
        if not (path := FOLDER / f"{name}.v{FORMAT_VERSION}.nc").exists():
            with short_chains():
                FITS[name](data).save(path)
    recorded = json.loads((FOLDER / "results.json").read_text()) if sys.argv[1:] else {}
    paths = sorted(FOLDER.glob("*.nc"))
    lines = [f'"{path.name}": {json.dumps(recorded.get(path.name) or results(bg.load(path)))}' for path in paths]
    (FOLDER / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
