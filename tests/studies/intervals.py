"""Events that are found at visits: coverage, false alarms and power of the default calls."""

from itertools import product

import numpy as np
import pandas as pd

import bayesgof as bg
from tests.studies.common import QUIET, rates
from tests.studies.visits import INTERVALS, SCHEDULES, study, true_survival

FORMULA = f"{INTERVALS} ~ x + z + arm"
NEW = pd.DataFrame({"x": [0.0], "z": [0.0], "arm": [1]})
TIMES = np.array([0.15, 1.0])  # before any visit but those of current status, and at one of the common ones


def fitted(rng, data, model, method, formula=FORMULA):
    options = {"method": method, "chains": 1, "random_seed": rng, **QUIET}
    if model == "cox":
        return bg.fit_cox(formula, data, **options)
    return bg.fit_parametric(formula, data, family=model, **options)


def _covers(rng, n, schedule, model, baseline, method, effect=0.5, as_visits=False):
    data = study(rng, n, schedule, baseline, effect)
    formula = FORMULA
    if as_visits:
        data = data.assign(
            e=np.isfinite(data["upper"]), t=data["upper"].where(np.isfinite(data["upper"]), data["lower"])
        )
        formula = "Surv(t, e) ~ x + z + arm"
    fit = fitted(rng, data, model, method, formula)

    unit = {"cox": 1.0, "weibull": -1 / 1.5, "lognormal": -1.0}[model]
    x, arm = (fit.summary().loc[name] for name in ("x", "arm"))
    curve, truth = fit.survival(NEW, TIMES), true_survival(baseline, TIMES)
    early, later = ((curve["lower"] < truth) & (truth < curve["upper"])).to_numpy()
    return {
        "x": x["lower"] < unit * effect < x["upper"],
        "arm": arm["lower"] < unit * 0.5 < arm["upper"],
        "survival": later,
        "early survival": early,
        "bias": (x["coef"] - unit * effect) / x["se"] * np.sign(unit),
    }


def _row(runner, name, **options):
    """Coverage by both methods, and the mean error of the coefficient of x in standard errors."""
    row = {"Design": name}
    for method, label in (("mcmc", "Posterior"), ("mle", "Maximum")):
        frame = runner.cell(f"{name}, {method}", 400, _covers, method=method, **options)
        if frame is None:
            return None
        row[f"{label}: x, arm, survival, early survival"] = ", ".join(rates(frame.drop(columns="bias")).values())
        row[f"{label}: bias"] = f"{frame['bias'].mean():+.2f}"
    return row


def interval_coverage(runner):
    """How often 95% intervals hold the truth. The bias is that of the coefficient of x, in standard errors.

    Early survival is before any visit but those of current status, where a Cox interval rests on a guess at the shape.
    """
    cells = {}
    for schedule in SCHEDULES:
        for n in (80, 400):
            cells[f"Cox, {schedule}, {n} rows"] = {"n": n, "schedule": schedule, "model": "cox", "baseline": "humped"}
        cells[f"Weibull, {schedule}, 80 rows"] = {
            "n": 80,
            "schedule": schedule,
            "model": "weibull",
            "baseline": "weibull",
        }
        cells[f"Log-normal, {schedule}, 400 rows"] = {
            "n": 400,
            "schedule": schedule,
            "model": "lognormal",
            "baseline": "lognormal",
        }
    for schedule in ("own visits", "current status"):
        strong = {"n": 2000, "schedule": schedule, "model": "cox", "baseline": "steep", "effect": 1.5}
        cells[f"Cox, {schedule}, 2,000 rows, a steep hazard and a strong effect"] = strong
    as_visits = {"n": 400, "schedule": "common visits", "model": "weibull", "baseline": "weibull", "as_visits": True}
    cells["Weibull, common visits given as times, 400 rows"] = as_visits
    return list(filter(None, (_row(runner, name, **options) for name, options in cells.items())))


def _alarms(rng, n, schedule, model, method, terms="x + z + arm", baseline=None, on_new_data=False, **truth):
    baseline = baseline or {"cox": "humped"}.get(model, model)
    data = study(rng, n, schedule, baseline, **truth)
    fit = fitted(rng, data, model, method, f"{INTERVALS} ~ {terms}")
    new = study(rng, n, schedule, baseline, **truth) if on_new_data else None
    by = "x" if "strata" in terms else "arm"
    return {
        "check": len(bg.check(fit, random_seed=rng, **QUIET).findings) > 0,
        "bands": bg.residual_bands(fit, by, newdata=new, n_draws=100, random_seed=rng, **QUIET).pvalue,
    }


def interval_size(runner):
    fits = (
        ("cox", "mcmc", 80), ("cox", "mle", 80), ("cox", "mle", 400),
        ("weibull", "mcmc", 80), ("lognormal", "mle", 80), ("weibull", "mle", 400),
    )  # fmt: skip
    rows = []
    for schedule, (model, method, n) in product(SCHEDULES, fits):
        options = {"n": n, "schedule": schedule, "model": model, "method": method}
        cells = {f"{model}, {method}, {schedule}, {n} rows": options}
        rows += runner.table("Model and design", cells, 400, _alarms)
    return rows


def interval_other(runner):
    """Designs that played no part in choosing the method."""
    own = {"n": 300, "schedule": "own visits", "model": "cox", "method": "mle"}
    cells = {
        "Cox, clusters of ten": own | {"terms": "x + z + arm + cluster(g)", "spread": 0.3},
        "Cox, a posterior with s(x) of a bend": own | {"terms": "s(x) + z + arm", "bend": 0.3, "method": "mcmc"},
        "Cox, tv(arm) with a cut": own | {"terms": "x + z + tv(arm, cuts=0.8)", "fade": 0.4},
        "Cox, with the bands on new data": own | {"on_new_data": True},
        "Cox, strata": own | {"terms": "x + z + strata(arm)", "fade": 0.4},
        "Cox, 3,000 rows, a steep hazard and a strong effect": own | {"n": 3000, "baseline": "steep", "effect": 1.5},
        "Cox, the same by current status": own
        | {"n": 3000, "baseline": "steep", "effect": 1.5, "schedule": "current status"},
        "Log-normal, 3,000 rows by current status": own
        | {"n": 3000, "model": "lognormal", "schedule": "current status"},
        "Spline, missed visits": own | {"model": "spline", "baseline": "steep", "schedule": "missed visits"},
    }
    return runner.table("Model and design", cells, 100, _alarms)


FAULTS = {
    "A bend": ("cox", {"bend": 0.25}, ("functional_form", "x")),
    "An interaction": ("cox", {"product": 0.7}, ("interaction", "x:arm")),
    "A changing effect": ("cox", {"fade": 0.7}, ("proportionality", "arm")),
    "A bend, Weibull": ("weibull", {"bend": 0.25}, ("functional_form", "x")),
    "A wrong baseline, Weibull": ("weibull", {"baseline": "humped"}, ("baseline", "all")),
}


def _names(rng, schedule, model, truth, fault):
    fit = fitted(rng, study(rng, 400, schedule, **truth), model, "mle")
    findings = bg.check(fit, random_seed=rng, **QUIET).findings
    return {
        "found": len(findings) > 0,
        "first": len(findings) > 0 and tuple(findings.loc[0, ["kind", "term"]]) == fault,
    }


def interval_power(runner):
    """How often `check` has a finding, and in brackets how often its first names the fault."""
    rows = []
    for name, (model, truth, fault) in FAULTS.items():
        row = {"Fault": name}
        for schedule in ("exact", *SCHEDULES):
            options = {"schedule": schedule, "model": model, "truth": truth, "fault": fault}
            if (frame := runner.cell(f"{name}, {schedule}", 100, _names, **options)) is not None:
                row[schedule.capitalize()] = f"{100 * frame['found'].mean():.0f} ({100 * frame['first'].mean():.0f})"
        rows.append(row)
    return rows
