"""Awkward data end in a sound answer, or in a refusal that this file expects.

A refusal is one of our own errors. `EXPECTED` says for each data set which fits and checks refuse. A test fails if any
other refuses, and also if an expected refusal does not come.
"""

import re
import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from bayesgof.errors import BayesgofError, BayesgofWarning
from tests.marks import cell

QUICK = {"draws": 60, "tune": 20, "chains": 2, "random_seed": 1, "n_jobs": 1}
FEW = {"n_resamples": 19, "random_seed": 1}


# The data


def small_cohort(rng, n=30):
    """The data that each awkward case spoils."""
    x = rng.normal(size=n)
    event = rng.random(n) < 0.75
    event[0] = True
    time = rng.exponential(size=n) * np.exp(-0.5 * x)
    return pd.DataFrame({"time": time, "event": event * 1, "x": x, "b": np.arange(n) % 2, "g": np.arange(n) % 3})


def ordinary_cohort(rng, n=200):
    """Data that every model can fit. Siler's needs early deaths, deaths at a steady rate and deaths of old age."""
    data = small_cohort(rng, n)
    early = np.where(rng.random(n) < 0.2, rng.exponential(0.2, n), np.inf)
    steady = rng.exponential(12, n) * np.exp(-0.3 * data["x"])
    old_age = 10 + np.log(rng.exponential(size=n))
    data["time"] = np.minimum.reduce([early, steady, old_age])
    return data


def make_case(name):
    """A case's formula, its data, and any further arguments for the fit."""
    rng = np.random.default_rng(list(EXPECTED).index(name))
    data = small_cohort(rng)
    formula = "Surv(time, event) ~ x + b"
    options = {}
    match name:
        case "ordinary":
            data = ordinary_cohort(rng)
        case "one row":
            data = data[:1]
            formula = "Surv(time, event) ~ 1"
        case "two rows":
            data = data[:2]
            formula = "Surv(time, event) ~ x"
        case "five rows":
            data = data[:5]
        case "one event":
            data["event"] = (data.index == 0) * 1
        case "one event, last":
            data["event"] = (data["time"] == data["time"].max()) * 1
        case "all tied":
            data["time"] = 3.0
        case "all tied, all events":
            data["time"] = 3.0
            data["event"] = 1
        case "two times":
            data["time"] = 1.0 + (data["time"] > 1)
        case "events at zero":
            data["time"] = np.floor(2 * data["time"])
        case "only events at zero":
            data["time"] *= 1 - data["event"]
        case "huge scales":
            data["time"] *= 1e55
            data["x"] *= 1e55
        case "tiny scales":
            data["time"] *= 1e-55
            data["x"] *= 1e-55
        case "opposite scales":
            data["time"] *= 1e-55
            data["x"] *= 1e55
        case "far from zero":
            data["time"] += 1e6
            data["x"] += 1e9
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
            data["entry"] = data["time"].shift(fill_value=0)
            data["id"] = 1
            formula = "Surv(entry, time, event) ~ x + b"
            options = {"subject": "id"}
        case "uneven weights":
            options = {"weights": 10 ** rng.uniform(-6, 6, len(data))}
        case "large offset":
            formula += " + offset(40 * g + 1000)"
        case "pairs":
            data["pair"] = data.index // 2
            formula += " + strata(pair)"
        case "tied pairs":
            data["pair"] = data.index // 2
            data["time"] = 1.0 + (data["time"] > 1)
            formula += " + strata(pair)"
        case "no terms":
            formula = "Surv(time, event) ~ 1"
        case _:
            raise KeyError(name)
    return formula, data, options


# The fitters


def fine_gray(formula, data, weights=None, subject=None, **options):
    """Fit Fine and Gray's model without weights or subjects, with about half the censored rows as competing events."""
    competing = (data["event"] == 0) & (data.index % 2 == 0)
    status = data["event"] + 2 * competing
    censored = 0 if (status == 0).any() else None
    return bg.fit_fine_gray(formula, data.assign(event=status), cause=1, censored=censored, **options)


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

# These may take tied times for visits, which has a test of its own.
WITH_VISITS = {name: fitter for name, fitter in FITTERS.items() if fitter.func in (bg.fit_parametric, bg.fit_aalen)}
FITTERS |= {name: partial(fitter, ties="exact") for name, fitter in WITH_VISITS.items()}


def fitters_of(*models):
    """The names of all the fitters of these models."""
    return {name for name in FITTERS if set(models) & set(name.split())}


GROUPED = fitters_of("grouped")
FINE_GRAY = fitters_of("fine-gray")
AALEN = fitters_of("aalen")
SILER = fitters_of("siler")
WITH_SCALE = fitters_of("weibull", "lognormal", "loglogistic")
WITHOUT_SCALE = fitters_of("exponential", "gompertz", "siler")
LEAST_SQUARES = {"aalen ols", "aalen wls"}
MLE = fitters_of("mle")
PARTIAL_MLE = {"grouped mle", "cox mle", "fine-gray mle"}
# The maximum-likelihood fits whose hazard can pile up at one time.
SHAPED_MLE = MLE & (WITH_SCALE | fitters_of("gompertz"))
WITHOUT_STRATA = FINE_GRAY | AALEN | WITHOUT_SCALE


# The checks

PREDICTIONS = {"survival", "hazard", "cumulative_hazard", "cumulative_incidence"}
BANDS = {"bands", "bands by risk"}
TESTS_OF_TERMS = {"schoenfeld", "proportionality", "functional_form", "link", "omnibus"}
NEED_PARTIAL_LIKELIHOOD = TESTS_OF_TERMS | {"schoenfeld residuals", "scaled_schoenfeld residuals"}
NEED_SCORES = {"score residuals", "dfbeta residuals"}
NEED_SIMULATION = {"simulate", "predictive", "martingale_survival"}
RESIDUALS = [
    "cox_snell", "martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score", "dfbeta", "martingale_survival",
]  # fmt: skip


def finite(values):
    return bool(np.isfinite(np.asarray(values, dtype=float)).all())


def sound_test(result):
    """A row may be left untested, but only with a note that says so."""
    has_blanks = result.table.select_dtypes("number").isna().to_numpy().any()
    return 0 <= result.pvalue <= 1 and (not has_blanks or bool(result.notes))


def sound_report(report):
    """Adjusting only raises a p-value, and there are findings just when the least adjusted one is small."""
    own, adjusted = report.table["pvalue"], report.table["adjusted"]
    is_ordered = len(own) > 0 and ((own > 0) & (own <= adjusted + 1e-12) & (adjusted <= 1)).all()
    has_findings = not report.findings.empty
    return is_ordered and report.pvalue == adjusted.min() and has_findings == (report.pvalue <= report.alpha)


def sound_summary(fit):
    """A parameter may go without an error, but only with a warning that names it."""
    table = fit.summary()
    named = re.findall(r"values of (.*) mean nothing|do not bound (.*?) \(sep|or p-value for (.*?): each", repr(fit))
    excused = [label for found in named for label in "".join(found).split(", ") if label in table.index]
    return finite(table["coef"]) and finite(table.drop(excused)[["se", "lower", "upper"]])


def sound_curves(predict):
    """Values may be missing, but only with a warning that says so."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesgofWarning)
        table = predict()
    if any("NaN" in str(warning.message) for warning in caught):
        table = table.dropna()
    return finite(table[["estimate", "lower", "upper"]]) and (table["lower"] <= table["upper"]).all()


def checks_of(fit, fitter, data):
    """Every check by name, as a function that runs it and says whether its answer is sound."""

    def prediction(name):
        table = getattr(fit, name)(data[:2], [0, *data["time"][:3]])
        if fitter in GROUPED:  # A step that nobody survives has an infinite estimate.
            table = table.clip(upper=1e300)
        if fitter in WITH_SCALE and name == "hazard":  # It may grow without bound towards time zero.
            table[table["time"] == 0] = table.clip(upper=1e300)
        return table

    def residuals(kind):
        return finite(bg.residuals(fit, kind))

    def resampling_test(name):
        return sound_test(getattr(bg, f"{name}_test")(fit, **FEW))

    checks = {
        "summary": lambda: sound_summary(fit),
        "aic": lambda: finite(fit.aic),
        "cumulative_coefficients": lambda: sound_curves(fit.cumulative_coefficients),
        "bands": lambda: sound_test(bg.residual_bands(fit, "x", bins=2, **FEW)),
        "bands by risk": lambda: sound_test(bg.residual_bands(fit, **FEW)),
        "schoenfeld": lambda: sound_test(bg.schoenfeld_test(fit)),
        "predictive": lambda: sound_test(bg.predictive_check(fit, "b", n_draws=19, random_seed=1)),
        "compare": lambda: finite(bg.compare({"one": fit, "same": fit}).table),
        "simulate": lambda: finite(bg.simulate(fit, random_seed=1).filter(["time", "event", "lower"])),
        "check": lambda: sound_report(bg.check(fit, **FEW)),
    }
    for name in sorted(PREDICTIONS):
        checks[name] = partial(sound_curves, partial(prediction, name))
    for kind in RESIDUALS:
        checks[f"{kind} residuals"] = partial(residuals, kind)
    for name in ("proportionality", "functional_form", "link", "omnibus", "martingale_survival"):
        checks[name] = partial(resampling_test, name)
    return checks


# What is expected to refuse


def not_offered(fitter):
    """The checks that this kind of fit refuses whatever the data."""
    checks = set()
    if fitter not in MLE:
        checks.add("aic")
    if fitter in MLE | LEAST_SQUARES:
        checks.add("predictive")
    if fitter in LEAST_SQUARES:
        checks.add("compare")
    if fitter in AALEN | WITH_SCALE | WITHOUT_SCALE:
        checks |= NEED_PARTIAL_LIKELIHOOD - {"proportionality", "functional_form", "link"}
    if fitter in AALEN:
        checks |= NEED_SCORES | {"proportionality"}
    else:
        checks.add("cumulative_coefficients")
    if fitter in FINE_GRAY:
        checks |= NEED_SIMULATION
    else:
        checks.add("cumulative_incidence")
    return checks


@dataclass(frozen=True)
class Expected:
    """What one data set makes refuse, beyond the checks that a fitter never offers.

    Attributes
    ----------
    checked : dict
        The fitters that meet every check, each with the checks that refuse for a reason not given below. All cases
        by all fitters would be too slow, so an awkward case has a Cox fit and one other.
    no_fit : set
        The fitters that refuse the data.
    infinite : set
        The fitters that report an infinite estimate, and so refuse predictions and tests.
    on_ridge : set
        Those whose likelihood is so flat that rounding decides whether they do. Their checks must follow suit.
    empty_level : bool
        Whether only a level without events makes them infinite, so that the rest can be tested.
    refused_by_all : set
        The checks that every fitter refuses.
    model_free : set
        Which of `homogeneity_test` and `nelson_aalen` refuse.
    """

    checked: dict
    no_fit: set = field(default_factory=set)
    infinite: set = field(default_factory=set)
    on_ridge: set = field(default_factory=set)
    empty_level: bool = False
    refused_by_all: set = field(default_factory=set)
    model_free: set = field(default_factory=set)

    def refusals(self, fitter):
        checks = not_offered(fitter) | self.refused_by_all | self.checked.get(fitter, NONE)
        if fitter in self.infinite:
            checks |= PREDICTIONS | NEED_SIMULATION
            if not self.empty_level:
                checks |= BANDS | NEED_PARTIAL_LIKELIHOOD | {"check"}
            if fitter in PARTIAL_MLE:
                checks |= NEED_SCORES
        return checks


NONE = frozenset()
# No event happens while two groups are at risk, so there is nothing to compare.
HOMOGENEITY = {"homogeneity_test"}
# These look for a change over time, which one event time cannot show.
OVER_TIME = {"schoenfeld", "proportionality"}

QUICK_CASES = {"ordinary", "one event", "all tied", "outlier", "level without events"}

# A case's place in this table is the seed of its data, so add new cases at the end.
EXPECTED = {
    "ordinary": Expected(checked=dict.fromkeys(FITTERS, NONE)),
    "one row": Expected(
        checked={"cox mle": BANDS | TESTS_OF_TERMS, "cox": BANDS | TESTS_OF_TERMS},
        no_fit=GROUPED,
        infinite=SHAPED_MLE,
        model_free=HOMOGENEITY,
    ),
    "two rows": Expected(
        checked={"cox": TESTS_OF_TERMS, "cox partial": TESTS_OF_TERMS},
        no_fit=GROUPED | PARTIAL_MLE | LEAST_SQUARES,
        infinite=SHAPED_MLE | {"exponential mle"},
        model_free=HOMOGENEITY,
    ),
    "five rows": Expected(
        checked={"grouped mle": NONE, "cox changepoint": NEED_PARTIAL_LIKELIHOOD}, infinite=PARTIAL_MLE
    ),
    "one event": Expected(
        checked={"grouped": NEED_PARTIAL_LIKELIHOOD, "fine-gray mle": OVER_TIME}, infinite=MLE, empty_level=True
    ),
    "one event, last": Expected(
        checked={"cox": NEED_PARTIAL_LIKELIHOOD, "fine-gray": NEED_PARTIAL_LIKELIHOOD | BANDS | {"check"}},
        no_fit=GROUPED | LEAST_SQUARES | PARTIAL_MLE,
        infinite=MLE,
        model_free=HOMOGENEITY,
    ),
    "all tied": Expected(checked={"grouped": OVER_TIME, "aalen ols": NONE}, infinite=SHAPED_MLE),
    "all tied, all events": Expected(
        checked={"cox mle": BANDS | TESTS_OF_TERMS, "aalen wls": NONE},
        no_fit=GROUPED,
        infinite=SHAPED_MLE,
        model_free=HOMOGENEITY,
    ),
    "two times": Expected(checked={"grouped": NONE, "aalen": NONE}),
    "events at zero": Expected(
        checked={"grouped mle": NONE, "additive siler mle": NONE}, no_fit=WITH_SCALE, infinite=MLE & SILER
    ),
    "only events at zero": Expected(
        checked={"grouped": OVER_TIME, "exponential mle": NONE},
        no_fit=WITH_SCALE,
        infinite=MLE & fitters_of("gompertz", "siler"),
    ),
    "huge scales": Expected(checked={"grouped mle": NONE, "exponential": NONE}),
    "tiny scales": Expected(checked={"grouped": NONE, "weibull mle": NONE}),
    "opposite scales": Expected(checked={"grouped mle": NONE, "weibull": NONE}),
    "far from zero": Expected(checked={"grouped": NONE, "lognormal mle": NONE}, no_fit=fitters_of("gompertz", "siler")),
    "times over many decades": Expected(
        checked={"grouped mle": NONE, "lognormal": NONE}, infinite={"additive siler mle"}
    ),
    "outlier": Expected(checked={"grouped": NONE, "loglogistic mle": NONE}, no_fit={"fine-gray"}),
    "stratum without events": Expected(
        checked={"grouped mle": NONE, "loglogistic": NONE}, no_fit=WITHOUT_STRATA, infinite=MLE & WITH_SCALE
    ),
    "stratum of one": Expected(checked={"grouped": NONE, "weibull mle": NONE}, no_fit=WITHOUT_STRATA),
    "level without events": Expected(checked={"grouped mle": NONE, "gompertz": NONE}, infinite=MLE, empty_level=True),
    "perfect order": Expected(
        checked={"grouped": NEED_PARTIAL_LIKELIHOOD, "siler mle": NONE}, infinite={"grouped mle", "cox mle"}
    ),
    "gaps in the risk set": Expected(
        checked={"grouped mle": NONE, "siler": {"survival", "cumulative_hazard"}},
        no_fit=FINE_GRAY,
        model_free=HOMOGENEITY,
    ),
    "never at risk together": Expected(
        checked={"cox": NEED_PARTIAL_LIKELIHOOD, "gompertz mle": NONE},
        no_fit=GROUPED | FINE_GRAY | LEAST_SQUARES | {"cox mle"},
        model_free=HOMOGENEITY,
    ),
    "one subject": Expected(
        checked={"cox": NEED_PARTIAL_LIKELIHOOD | NEED_SIMULATION | BANDS | {"check"}},
        no_fit=GROUPED | FINE_GRAY | LEAST_SQUARES | {"cox mle"},
        refused_by_all={"survival"},
        model_free={"homogeneity_test", "nelson_aalen"},
    ),
    "uneven weights": Expected(
        checked={"grouped": NEED_SIMULATION | {"compare"}, "cox partial": NEED_SIMULATION | {"compare"}},
        model_free=HOMOGENEITY,
    ),
    "large offset": Expected(
        checked={"grouped mle": NONE, "cox changepoint": NONE},
        no_fit=AALEN | {"additive siler mle"},
        on_ridge={"siler mle"},
    ),
    "pairs": Expected(checked={"grouped": NONE, "cox mle": NONE}, no_fit=WITHOUT_STRATA, infinite=MLE & WITH_SCALE),
    "tied pairs": Expected(
        checked={"grouped mle": NONE, "cox partial": NONE}, no_fit=WITHOUT_STRATA, infinite=MLE & WITH_SCALE
    ),
    "no terms": Expected(
        checked={"grouped": TESTS_OF_TERMS | {"bands by risk"}, "aalen ols": TESTS_OF_TERMS | {"bands by risk"}}
    ),
}


# The tests


def attempt(work):
    """The result of `work`, or the error if it is one of ours. Any warning but ours is raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        try:
            return work()
        except BayesgofError as error:
            return error


def surprises(checks, expected_refusals):
    """Run the checks, and describe each that refuses unexpectedly, fails to refuse, or gives an unsound answer."""
    found = {}
    for name, check in checks.items():
        outcome = attempt(check)
        if isinstance(outcome, BayesgofError):
            if name not in expected_refusals:
                found[name] = f"refused: {outcome}"
        elif name in expected_refusals:
            found[name] = "did not refuse"
        elif not outcome:
            found[name] = "gave an unsound answer"
    return found


@pytest.mark.parametrize("case", [cell(case, quick=case in QUICK_CASES) for case in EXPECTED])
def test_every_fit_is_sound_or_refused_as_expected(case):
    formula, data, options = make_case(case)
    expected = EXPECTED[case]
    # Siler's model is slow, because it starts from six places, so it meets only every fifth case.
    with_siler = list(EXPECTED).index(case) % 5 == 0
    found = {}
    for fitter, make_fit in FITTERS.items():
        if fitter in SILER and not with_siler:
            continue
        fit = attempt(partial(make_fit, formula, data, **options))
        if isinstance(fit, BayesgofError):
            if fitter not in expected.no_fit:
                found[fitter] = f"refused: {fit}"
        elif fitter in expected.no_fit:
            found[fitter] = "did not refuse"
        else:
            checks = checks_of(fit, fitter, data)
            quick_checks = {name: checks[name] for name in ("summary", "survival", "martingale residuals")}
            ran_off = {fitter} & expected.on_ridge if fit._model.record.separated else set()
            refusals = replace(expected, infinite=expected.infinite | ran_off).refusals(fitter)
            for name, surprise in surprises(quick_checks, refusals).items():
                found[f"{fitter}, {name}"] = surprise
    assert found == {}


@pytest.mark.parametrize("case", [cell(case, quick=case in QUICK_CASES) for case in EXPECTED])
@pytest.mark.parametrize("fitter", ["weibull mle", "cox mle", "cox"])
def test_events_in_intervals_give_sound_answers_or_refusals(case, fitter):
    formula, data, options = make_case(case)
    if fitter in WITH_VISITS:
        options = options | {"ties": "grouped"}
    else:
        entry = data.get("start", 0.0)
        lower = data["time"].mask(data["event"] == 1, (entry + data["time"]) / 2)
        data = data.assign(lower=lower, upper=data["time"].where(data["event"] == 1))
        formula = f"Surv(lower, upper, type='interval2'{', entry=start' * ('start' in data)}) ~{formula.split('~')[1]}"

    fit = attempt(partial(FITTERS[fitter], formula, data, **options))
    assert isinstance(fit, bg.Fit) or case != "ordinary"
    if isinstance(fit, bg.Fit):
        assert [name for name, check in checks_of(fit, fitter, data).items() if not attempt(check)] == []


@pytest.mark.parametrize(
    ("case", "fitter"),
    [cell(case, fitter, quick=case in QUICK_CASES) for case in EXPECTED for fitter in EXPECTED[case].checked],
)
def test_every_check_is_sound_or_refused_as_expected(case, fitter):
    formula, data, options = make_case(case)
    fit = attempt(partial(FITTERS[fitter], formula, data, **options))
    assert isinstance(fit, bg.Fit)
    assert surprises(checks_of(fit, fitter, data), EXPECTED[case].refusals(fitter)) == {}


@pytest.mark.parametrize("case", EXPECTED)
def test_model_free_checks_are_sound_or_refused_as_expected(case):
    formula, data, options = make_case(case)
    formula = formula.split("~")[0] + "~ 1"
    checks = {
        "homogeneity_test": lambda: sound_test(bg.homogeneity_test(formula, data, "g", **options, **FEW)),
        "nelson_aalen": lambda: finite(bg.nelson_aalen(formula, data, "g", **options).table[["estimate", "se"]]),
    }
    assert surprises(checks, EXPECTED[case].model_free) == {}


@pytest.mark.parametrize("fitter", ["cox mle", "fine-gray mle"])
def test_an_outlier_that_fails_first_changes_nothing(fitter):
    """With a positive coefficient, that row's factor of the partial likelihood is one, so the others decide."""
    data = small_cohort(np.random.default_rng(29))
    first = data["time"].idxmin()
    data.loc[first, ["x", "event"]] = [1e6, 1]
    formula = "Surv(time, event) ~ x + b"
    without_outlier = FITTERS[fitter](formula, data.drop(index=first))
    with_outlier = attempt(partial(FITTERS[fitter], formula, data))
    np.testing.assert_allclose(with_outlier.coef, without_outlier.coef, rtol=0.01)


def test_an_unexpected_outcome_is_reported():
    def refuse():
        raise BayesgofError("no")

    checks = {"sound": lambda: True, "unsound": lambda: False, "refuses": refuse}
    assert surprises(checks, {"refuses"}) == {"unsound": "gave an unsound answer"}
    assert surprises(checks, {"sound", "unsound"}) == {
        "sound": "did not refuse",
        "unsound": "did not refuse",
        "refuses": "refused: no",
    }
