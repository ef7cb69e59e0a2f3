"""Price and Jones's four examples."""

import numpy as np
import pandas as pd

import bayesgof as bg
from tests.studies.common import QUIET

SILER = (0.158, 1.53, 3.92e-3, 4.83e-5, 9.55e-2)


def linear_hazard(n, rng, slope=0.005):
    total, end = rng.exponential(size=n), rng.exponential(80, n)
    life = 2 * total / (0.05 + np.sqrt(0.05**2 + 2 * slope * total))
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end})


def _both(fit, rng, n_resamples, **options):
    result = bg.martingale_survival_test(fit, n_resamples=n_resamples, random_seed=rng, **QUIET, **options)
    return {"Tabled p-value": result.asymptotic_pvalue, "Calibrated p-value": result.pvalue}


def _constant(rng, slope):
    fit = bg.fit_parametric(
        "Surv(time, event) ~ 1", linear_hazard(1000, rng, slope), family="exponential", method="mle"
    )
    return _both(fit, rng, 99, censoring="exponential")


def _siler(rng, model):
    a1, b1, a2, a3, b3 = SILER
    male = rng.integers(2, size=2500)
    # The parts of an additive hazard are competing causes, each with a closed-form inverse.
    infant, level, old = rng.exponential(size=(3, 2500))
    with np.errstate(invalid="ignore"):
        infant = np.where(infant < a1 / b1, -np.log1p(-infant * b1 / a1) / b1, np.inf)
    time = np.min([infant, level / (a2 + 5 * a2 * male), np.log1p(old * b3 / a3) / b3], axis=0)
    data, formula = {"time": time, "event": 1, "male": male}, "Surv(time, event) ~ male"
    if model == "cox":
        return _both(bg.fit_cox(formula, data, method="mle"), rng, 19)
    return _both(bg.fit_parametric(formula, data, family="siler", additive=model == "additive", method="mle"), rng, 19)


def examples(runner):
    """How often each example is rejected."""
    first = {
        "1: constant hazard (paper: not rejected)": {"slope": 0.0},
        "2: linear hazard (rejected)": {"slope": 0.005},
    }
    fourth = {
        "4: additive Siler (not rejected)": {"model": "additive"},
        "4: Cox (rejected)": {"model": "cox"},
        "4: multiplicative Siler (rejected)": {"model": "multiplicative"},
    }
    return runner.table("Example", first, 100, _constant) + runner.table("Example", fourth, 100, _siler)


def _tabled(data, rng):
    """The paper's test from its formulas, since 60,000 calibrated tests would only be thrown away."""
    from scipy.special import kolmogorov

    u, n = np.sort(-np.expm1(-data["time"].to_numpy() / data["time"].mean())), len(data)
    return kolmogorov(np.sqrt(n) * np.maximum(np.arange(1, n + 1) / n - u, u - np.arange(n) / n).max())


def _calibrated(data, rng):
    fit = bg.fit_parametric("Surv(time, event) ~ 1", data, family="exponential", method="mle")
    result = bg.martingale_survival_test(fit, censoring="exponential", n_resamples=99, random_seed=rng, **QUIET)
    if abs(result.asymptotic_pvalue - _tabled(data, rng)) > 1e-4:
        raise AssertionError("the tabled p-value is not the paper's")
    return result


def example3(runner):
    """The sample size that the linear hazard needs, through `power`."""
    rows = []
    for name, test, sizes, count in (
        ("Tabled (paper: 223 and 271)", _tabled, [200, 225, 250, 275, 300], 12_000),
        ("Calibrated, 99 refits", _calibrated, [110, 140, 180], 600),
    ):
        curve = bg.power(
            linear_hazard, test, sizes, n_replicates=round(count * runner.share), random_seed=3, n_jobs=runner.jobs
        )
        powers = ", ".join(f"{100 * power:.1f} at {n}" for n, power in curve.table["power"].items())
        rows.append(
            {
                "p-value": name,
                "n for 80%": curve.n_needed(0.8),
                "n for 90%": curve.n_needed(0.9) or "",
                "Power at n": powers,
                "Replicates": f"{count:,}",
            }
        )
    return rows
