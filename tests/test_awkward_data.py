"""Awkward data end in a finite answer or one of our own errors, for every fitting function and every check."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from bayesgof.errors import BayesgofError, BayesgofWarning

PLAIN = "Surv(time, event) ~ x + b"
QUICK = {"draws": 60, "tune": 20, "chains": 2, "random_seed": 1, "n_jobs": 1}
FEW = {"n_resamples": 19, "random_seed": 1}


def ordinary(rng, n=30):
    x, b = rng.normal(size=n), np.arange(n) % 2
    event = rng.random(n) < 0.75
    event[0] = True
    time = rng.exponential(size=n) * np.exp(-0.5 * x)
    return pd.DataFrame({"time": time, "event": event * 1, "x": x, "b": b, "g": np.arange(n) % 3})


def awkward(name, rng):
    """A formula, its data and any further arguments."""
    data, formula, options = ordinary(rng), PLAIN, {}
    match name:
        case "ordinary":
            pass
        case "one row":
            data, formula = data[:1], "Surv(time, event) ~ 1"
        case "two rows":
            data, formula = data[:2], "Surv(time, event) ~ x"
        case "five rows":
            data = data[:5]
        case "one event":
            data["event"] = (data.index == 0) * 1
        case "one event, last":
            data["event"] = (data["time"] == data["time"].max()) * 1
        case "all tied":
            data["time"] = 3.0
        case "all tied, all events":
            data["time"], data["event"] = 3.0, 1
        case "two times":
            data["time"] = 1.0 + (data["time"] > 1)
        case "events at zero":
            data["time"] = np.floor(2 * data["time"])
        case "only events at zero":
            data["time"] *= 1 - data["event"]
        case "huge scales":
            data["time"], data["x"] = data["time"] * 1e55, data["x"] * 1e55
        case "tiny scales":
            data["time"], data["x"] = data["time"] * 1e-55, data["x"] * 1e-55
        case "opposite scales":
            data["time"], data["x"] = data["time"] * 1e-55, data["x"] * 1e55
        case "far from zero":
            data["time"], data["x"] = data["time"] + 1e6, data["x"] + 1e9
        case "times over many decades":
            data["time"] = data["time"] ** 12
        case "outlier":
            data.loc[3, "x"] = 1e6
        case "stratum without events":
            data.loc[data["g"] == 2, "event"] = 0
            formula += " + strata(g)"
        case "stratum of one":
            data.loc[0, "g"] = 9
            formula += " + strata(g)"
        case "level without events":
            data.loc[data["b"] == 1, "event"] = 0
        case "perfect order":
            data["x"] = -data["time"].rank()
        case "gaps in the risk set":
            data["entry"] = 10.0 * data["g"] + 5
            data["time"] = data["entry"] + np.minimum(data["time"], 4)
            formula = "Surv(entry, time, event) ~ x + b"
        case "never at risk together":
            data["entry"] = np.arange(len(data))
            data["time"] = data["entry"] + rng.uniform(0.1, 0.9, len(data))
            formula = "Surv(entry, time, event) ~ x + b"
        case "one subject":
            data["time"] = data["time"].cumsum()
            data["entry"], data["id"] = data["time"].shift(fill_value=0), 1
            formula, options = "Surv(entry, time, event) ~ x + b", {"subject": "id"}
        case "uneven weights":
            options = {"weights": 10 ** rng.uniform(-6, 6, len(data))}
        case "large offset":
            formula += " + offset(40 * g + 1000)"
        case "pairs":
            data["pair"] = data.index // 2
            formula += " + strata(pair)"
        case "tied pairs":
            data["pair"], data["time"] = data.index // 2, 1.0 + (data["time"] > 1)
            formula += " + strata(pair)"
        case "no terms":
            formula = "Surv(time, event) ~ 1"
    return formula, data, options


CASES = [
    "ordinary", "one row", "two rows", "five rows", "one event", "one event, last", "all tied", "all tied, all events",
    "two times", "events at zero", "only events at zero", "huge scales", "tiny scales", "opposite scales",
    "far from zero", "times over many decades", "outlier", "stratum without events", "stratum of one",
    "level without events", "perfect order", "gaps in the risk set", "never at risk together", "one subject",
    "uneven weights", "large offset", "pairs", "tied pairs", "no terms",
]  # fmt: skip


def fine_gray(formula, data, weights=None, subject=None, **options):
    competing = (data["event"] == 0) & (data.index % 2 == 0)
    return bg.fit_fine_gray(formula, data.assign(event=data["event"] + 2 * competing), cause=1, **options)


FITTERS = {
    "grouped": partial(bg.fit_cox, ties="grouped", sampler="metropolis", **QUICK),
    "grouped mle": partial(bg.fit_cox, ties="grouped", method="mle"),
    "cox mle": partial(bg.fit_cox, method="mle"),
    "cox": partial(bg.fit_cox, sampler="metropolis", **QUICK),
    "cox partial": partial(bg.fit_cox, sampler="metropolis", likelihood="partial", **QUICK),
    "cox changepoint": partial(bg.fit_cox, baseline="changepoint", **QUICK),
    "fine-gray mle": partial(fine_gray, method="mle"),
    "fine-gray": partial(fine_gray, sampler="metropolis", **QUICK),
    "aalen ols": partial(bg.fit_aalen, method="ols"),
    "aalen wls": partial(bg.fit_aalen, method="wls"),
    "aalen": partial(bg.fit_aalen, **QUICK),
    "additive siler mle": partial(bg.fit_parametric, family="siler", additive=True, method="mle"),
}
for family in ("exponential", "weibull", "lognormal", "loglogistic", "gompertz", "siler"):
    FITTERS[f"{family} mle"] = partial(bg.fit_parametric, family=family, method="mle")
    FITTERS[family] = partial(bg.fit_parametric, family=family, sampler="metropolis", **QUICK)

KINDS = [
    "cox_snell", "martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score", "dfbeta", "martingale_survival",
]  # fmt: skip


def finite(values):
    return bool(np.isfinite(np.asarray(values, dtype=float)).all())


def sound_test(result):
    """A row may be left untested, but only with a note that says so."""
    blank = result.table.select_dtypes("number").isna().to_numpy().any()
    return 0 <= result.pvalue <= 1 and (not blank or bool(result.notes))


def sound_summary(fit):
    """A parameter may go without an error, but only with a warning that names it."""
    table, named = fit.summary(), re.search("values of (.*) mean nothing", repr(fit))
    return finite(table["coef"]) and finite(table.drop(named[1].split(", ") if named else [])[["se", "lower", "upper"]])


def sound_curves(table):
    return finite(table[["estimate", "lower", "upper"]]) and (table["lower"] <= table["upper"]).all()


def questions(fit, data):
    """Each gives whether its answer is sound."""
    new = data[:2]
    most = 1e300 if fit._model.kind == "grouped" else None  # a step that nobody survives has an infinite estimate
    asked = {
        "summary": lambda: sound_summary(fit),
        "aic": lambda: finite(fit.aic),
        "cumulative_coefficients": lambda: sound_curves(fit.cumulative_coefficients()),
        "bands": lambda: sound_test(bg.residual_bands(fit, "x", bins=2, **FEW)),
        "bands by risk": lambda: sound_test(bg.residual_bands(fit, **FEW)),
        "schoenfeld": lambda: sound_test(bg.schoenfeld_test(fit)),
        "predictive": lambda: sound_test(bg.predictive_check(fit, "b", n_draws=19, random_seed=1)),
        "compare": lambda: finite(bg.compare({"one": fit, "same": fit}).table),
        "simulate": lambda: finite(bg.simulate(fit, random_seed=1)[["time", "event"]]),
        "check": lambda: bool(repr(bg.check(fit, **FEW))),
    }
    for name in ("survival", "hazard", "cumulative_hazard", "cumulative_incidence"):
        asked[name] = lambda name=name: sound_curves(getattr(fit, name)(new, [0, *data["time"][:3]]).clip(upper=most))
    for kind in KINDS:
        asked[f"{kind} residuals"] = lambda kind=kind: finite(bg.residuals(fit, kind))
    for name in ("proportionality", "functional_form", "link", "omnibus", "martingale_survival"):
        asked[name] = lambda name=name: sound_test(getattr(bg, f"{name}_test")(fit, **FEW))
    return asked


def attempt(work):
    """The answer, or None after one of our own errors. Any warning but ours is raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        try:
            return work()
        except BayesgofError:
            return None


@pytest.mark.parametrize("case", CASES)
def test_every_fit_is_finite_or_refused(case):
    formula, data, options = awkward(case, np.random.default_rng(CASES.index(case)))
    names = [name for name in FITTERS if "siler" not in name or CASES.index(case) % 5 == 0]  # its six starts are slow
    fits = {name: attempt(partial(FITTERS[name], formula, data, **options)) for name in names}
    assert any(fits.values())
    assert case != "ordinary" or all(fits.values())
    for name, fit in fits.items():
        if fit is not None:
            for question in ("summary", "survival", "martingale residuals"):
                assert attempt(questions(fit, data)[question]) in (True, None), (name, question)


# The whole table of cases by fitters is too slow, so each case meets a Cox fit and another in turn.
COX, OTHERS = list(FITTERS)[:2], list(FITTERS)[2:]
PAIRS = [(case, name) for i, case in enumerate(CASES) for name in (COX[i % 2], OTHERS[i % len(OTHERS)])]


@pytest.mark.parametrize(("case", "fitter"), PAIRS)
def test_every_check_is_finite_or_refused(case, fitter):
    formula, data, options = awkward(case, np.random.default_rng(100 + CASES.index(case)))
    fit = attempt(partial(FITTERS[fitter], formula, data, **options))
    answers = {} if fit is None else {name: attempt(ask) for name, ask in questions(fit, data).items()}
    assert [name for name, sound in answers.items() if sound not in (True, None)] == []


@pytest.mark.parametrize("case", CASES)
def test_model_free_checks_are_finite_or_refused(case):
    formula, data, options = awkward(case, np.random.default_rng(200 + CASES.index(case)))
    formula = formula.split("~")[0] + "~ 1"
    result = attempt(lambda: bg.homogeneity_test(formula, data, "g", **options, **FEW))
    assert result is None or sound_test(result)
    estimate = attempt(lambda: bg.nelson_aalen(formula, data, "g", **options))
    assert estimate is None or finite(estimate.table[["estimate", "se"]])
