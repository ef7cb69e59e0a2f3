"""Intervals and tests of robust fits: few or uneven clusters, recurrent events and sampling weights."""

from functools import partial

import numpy as np

import bayesgof as bg
from bayesgof.errors import NotApplicableError
from tests.studies import designs
from tests.studies.common import QUIET, SAMPLING, rates

IN_CLUSTERS = ("Surv(t, e) ~ arm + x + cluster(g)", {})


def surveyed(rng, n):
    return designs.clustered(rng, n // 2, correlation=0, size=2).assign(w=rng.lognormal(0, 0.7, n))


def in_pairs(rng, count):
    """A trial that randomises clusters within matched pairs."""
    data = designs.clustered(rng, 2 * count)
    return data.assign(pair=data["g"] % count)


DESIGNS = {
    "10 even clusters": (partial(designs.clustered, count=10), *IN_CLUSTERS),
    "10 uneven clusters": (partial(designs.clustered, count=10, unevenness=0.8), *IN_CLUSTERS),
    "30 even clusters": (partial(designs.clustered, count=30), *IN_CLUSTERS),
    "30 uneven clusters": (partial(designs.clustered, count=30, unevenness=1.3), *IN_CLUSTERS),
    "10 uneven clusters, no dependence": (
        partial(designs.clustered, count=10, unevenness=0.8, correlation=0),
        *IN_CLUSTERS,
    ),
    "2 of 40 clusters exposed": (partial(designs.clustered, count=40, unevenness=0.5, exposed=2), *IN_CLUSTERS),
    "3 of 40 clusters exposed": (partial(designs.clustered, count=40, unevenness=0.5, exposed=3), *IN_CLUSTERS),
    "150 clusters of 2": (partial(designs.clustered, count=150, size=2, correlation=0.5), *IN_CLUSTERS),
    "10 matched pairs of clusters": (partial(in_pairs, count=10), f"{IN_CLUSTERS[0]} + strata(pair)", {}),
    "Recurrent events": (partial(designs.recurrences, n=200), "Surv(start, t, e) ~ arm + x", {"subject": "id"}),
    "Case-cohort weights": (
        partial(designs.case_cohort, n=2000),
        "Surv(t, e) ~ arm + x",
        {"weights": "w", "robust": True},
    ),
    "Survey weights": (partial(surveyed, n=300), "Surv(t, e) ~ arm + x", {"weights": "w"}),
}
MODELS = {
    "Cox": partial(bg.fit_cox, method="mle"),
    "Weibull": partial(bg.fit_parametric, family="weibull", method="mle"),
    "Cox posterior": partial(bg.fit_cox, **SAMPLING),
}


def _fit(rng, design, model, data=None, more=""):
    generate, formula, options = DESIGNS[design]
    return MODELS[model](formula + more, generate(rng) if data is None else data, random_seed=rng, **options)


def _misses(table, truth):
    return not table["lower"].item() < truth < table["upper"].item()


def _intervals(rng, design, model):
    data = DESIGNS[design][0](rng)
    fit = _fit(rng, design, model, data)
    summary = fit.summary()
    sign = -1 if model == "Weibull" else 1
    plain = np.abs(summary.loc["arm", "coef"] - sign * 0.3) > 1.96 * summary.loc["arm", "sandwich_se"]
    found = {"arm, plain sandwich": plain, "arm": _misses(summary.loc[["arm"]], sign * 0.3)}
    found["x"] = _misses(summary.loc[["x"]], sign * 0.5)
    if "pair" not in data:
        time = data["t"].median()
        found["Hazard ratio"] = _misses(fit.hazard_ratio({"arm": 1, "x": 0}, {"arm": 0, "x": 0}, time), np.exp(0.3))
        found["Cumulative hazard"] = _misses(fit.cumulative_hazard({"arm": 1, "x": 0}, time), np.exp(0.3) * time)
    if model != "Cox posterior":
        found["Test of a factor"] = _fit(rng, design, model, data, " + region").term_tests().loc["region", "pvalue"]
    return found


def _rows(runner, work, cells):
    rows = []
    for design, model, count in cells:
        frame = runner.cell(f"{design}, {model}", count, work, design=design, model=model)
        if frame is not None:
            rows.append({"Design": design, "Fit": model, "Replicates": len(frame)} | rates(frame))
    return rows


def robust_intervals(runner):
    """The percentage of 95% intervals that miss, and of true nulls that are rejected."""
    cells = [(design, "Cox", 1000) for design in DESIGNS]
    others = ["10 even clusters", "10 uneven clusters", "30 uneven clusters", "3 of 40 clusters exposed"]
    others += ["Recurrent events", "Case-cohort weights"]
    cells += [
        (design, model, count) for model, count in [("Weibull", 1000), ("Cox posterior", 400)] for design in others
    ]
    return _rows(runner, _intervals, cells)


def _verdicts(fit, rng):
    options = {"n_resamples": 399, "random_seed": rng, **QUIET}
    tests = {
        "Bands by arm": lambda: bg.residual_bands(fit, "arm", n_draws=100, **options),
        "Bands by x": lambda: bg.residual_bands(fit, "x", n_draws=100, **options),
        "Bands by region": lambda: bg.residual_bands(fit, "region", n_draws=100, **options),
        "Form": lambda: bg.functional_form_test(fit, **options),
        "Proportionality": lambda: bg.proportionality_test(fit, **options),
        "Schoenfeld": lambda: bg.schoenfeld_test(fit),
    }
    found = {}
    for name, test in tests.items():
        try:
            found[name] = test().pvalue
        except NotApplicableError:
            continue
    return found


def _true_model(rng, design, model):
    return _verdicts(_fit(rng, design, model), rng)


def _fault(rng, n_clusters, **fault):
    return _verdicts(bg.fit_cox(IN_CLUSTERS[0], designs.clustered(rng, n_clusters, 0.5, **fault), method="mle"), rng)


def robust_tests(runner):
    """The percentage of true models that are rejected at 5%."""
    cells = [(design, "Cox", 300) for design in DESIGNS]
    others = ["10 uneven clusters", "30 uneven clusters", "2 of 40 clusters exposed", "Case-cohort weights"]
    cells += [
        (design, model, count) for model, count in [("Weibull", 300), ("Cox posterior", 150)] for design in others
    ]
    return _rows(runner, _true_model, cells)


def _finding(rng, design, model):
    return {
        "Any finding": not bg.check(_fit(rng, design, model), n_resamples=399, random_seed=rng, **QUIET).findings.empty
    }


def robust_check(runner):
    """How often a true model gets any finding."""
    names = [
        "10 uneven clusters",
        "30 uneven clusters",
        "3 of 40 clusters exposed",
        "Recurrent events",
        "Case-cohort weights",
    ]
    return _rows(runner, _finding, [(design, "Cox", 150) for design in names])


def robust_power(runner):
    """How often each test rejects a faulty maximum-likelihood fit with clusters of uneven size."""
    faults = {"a bend in x": {"bend": 0.25}, "a fading effect of x": {"fade": 0.3}}
    cells = {
        f"{count} clusters, {name}": {"n_clusters": count, **faults[name]} for count in (10, 30) for name in faults
    }
    return runner.table("Fault", cells, 100, _fault)
