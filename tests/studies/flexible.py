"""The flexible families, `shape=`, `cure=` and `background=`: are they calibrated, and does `check` lead to them?"""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import bayesgof as bg
from bayesgof.errors import BayesgofError
from bayesgof.models.parametric import priors
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.spec import ParametricSpec
from bayesgof.models.parametric.walls import Walls
from tests.studies import designs
from tests.studies.common import QUIET

FORMULA = "Surv(t, e) ~ arm + x"
AGES = np.arange(111)
LIFE_TABLE = pd.DataFrame({"age": AGES, "rate": 0.0005 * np.exp(0.09 * (AGES - 30))})
TIMES = np.geomspace(1e-5, 1e3, 2000)

# A law gives the survival of rows with an `arm`, an `x` and an `age`, each a column, at some times.


def _clock(t, arm, x):
    return t * np.exp(-0.4 * arm - 0.5 * x)


def gamma(t, arm, x, age):
    return stats.gamma.sf(_clock(t, arm, x), 2.0, scale=0.5)


def generalised_gamma(t, arm, x, age, q, scale=0.8):
    return stats.gengamma.sf(_clock(t, arm, x), q**-2, q / scale, scale=(q**2) ** (scale / q))


def weibull(t, arm, x, age, shapes=(1.3, 1.3)):
    return np.exp(-(_clock(t, arm, x) ** np.where(arm, shapes[1], shapes[0])))


def lognormal(t, arm, x, age, scales=(0.8, 0.8)):
    return stats.norm.sf(np.log(_clock(t, arm, x)) / np.where(arm, scales[1], scales[0]))


def loglogistic(t, arm, x, age, shapes=(1.8, 1.8)):
    return 1 / (1 + _clock(t, arm, x) ** np.where(arm, shapes[1], shapes[0]))


def spline(t, arm, x, age, scale="hazard", bend=0.1, fading=0.0):
    """With knots at times 0.05, 0.5 and 3. A fit's own lie elsewhere, so its model is only nearly true."""
    first, knot, last = np.log([0.05, 0.5, 3])
    cubes = [np.maximum(np.log(t) - at, 0) ** 3 for at in (knot, first, last)]
    share = (last - knot) / (last - first)
    s = 0.8 + (1.9 + fading * arm) * np.log(t) + bend * (cubes[0] - share * cubes[1] - (1 - share) * cubes[2])
    s = s - 0.5 * arm - 0.6 * x
    return {"hazard": lambda: np.exp(-np.exp(s)), "odds": lambda: expit(-s), "normal": lambda: stats.norm.sf(0.6 * s)}[
        scale
    ]()


def cured(t, arm, x, age, law=weibull, shares=(0.3, 0.3)):
    share = np.where(arm, shares[1], shares[0])
    return share + (1 - share) * law(t, arm, x, age)


def excess(t, arm, x, age):
    total = np.append(0, np.cumsum(LIFE_TABLE["rate"]))
    anyway = np.interp(age + t, np.arange(112), total) - np.interp(age, np.arange(112), total)
    return weibull(t / 10, arm, x, age) * np.exp(-anyway)


def two_kinds(t, arm, x, age, early=0.25):
    """Some fail early, and the others wear out."""
    clock = _clock(t, arm, x)
    return early * np.exp(-5 * clock) + (1 - early) * np.exp(-((clock / 1.5) ** 2))


def cohort(rng, law, n, end=3.0):
    """Followed to between a third of `end` and all of it."""
    arm, x, age = np.arange(n) % 2, rng.normal(size=n), rng.uniform(55, 85, n)
    times = TIMES[2 * end > TIMES][::4]
    risk = 1 - law(times, arm[:, None], x[:, None], age[:, None])
    life = np.exp([np.interp(u, own, np.log(times), right=np.inf) for u, own in zip(rng.random(n), risk, strict=True)])
    return designs.observed(life, rng.uniform(end / 3, end, n), arm=arm, x=x, age=age)


def true_model(law, end=3.0, n=300, formula=FORMULA, **options):
    return {"law": law, "end": end, "n": n, "formula": formula, "options": options}


TRUE = {
    "Weibull, n = 60": true_model(weibull, n=60, family="weibull"),
    "Log-normal, n = 80": true_model(lognormal, n=80, family="lognormal"),
    "Log-logistic, n = 80": true_model(loglogistic, n=80, family="loglogistic"),
    "Gamma": true_model(gamma, family="gamma"),
    "Generalised gamma, n = 150": true_model(partial(generalised_gamma, q=-0.7), n=150, family="generalised_gamma"),
    "Hazard spline": true_model(spline, family="spline"),
    "Odds spline, 6 knots, n = 120": true_model(
        partial(spline, scale="odds"), n=120, family="spline", scale="odds", knots=6
    ),
    "Normal spline": true_model(partial(spline, scale="normal"), family="spline", scale="normal"),
    "Spline with `tv`": true_model(partial(spline, fading=0.4), formula="Surv(t, e) ~ tv(arm) + x", family="spline"),
    "Weibull, shape by arm": true_model(partial(weibull, shapes=(0.9, 1.6)), family="weibull", shape="~ arm"),
    "Weibull cure": true_model(cured, end=6.0, family="weibull", cure=True),
    "Log-normal cure by arm, no plateau": true_model(
        partial(cured, law=lognormal, shares=(0.2, 0.4)), family="lognormal", cure="~ arm"
    ),
    "Weibull excess": true_model(excess, end=15.0, family="weibull", background=LIFE_TABLE, age="age"),
}


def _is_covered(fit, law, end):
    """Whether the interval of a mean, up to twice the longest follow-up, holds the truth."""
    times = np.linspace(1e-9, 2 * end, 4001)
    _, lower, upper = fit.restricted_mean({"arm": 1, "x": 0.0, "age": 70.0}, 2 * end).iloc[0, 2:]
    return bool(lower <= np.trapezoid(law(times, 1, 0.0, 70.0), times) <= upper)


def _of_true_model(rng, law, end, n, formula, options):
    fit = bg.fit_parametric(formula, cohort(rng, law, n, end), random_seed=rng, **options, **QUIET)
    try:
        of_maximum = _is_covered(fit.refit(method="mle"), law, end)
    except BayesgofError:
        of_maximum = None
    return {
        "Any finding": not bg.check(fit, random_seed=rng, **QUIET).findings.empty,
        "Convergence warning": any(problem.category != "SeparationWarning" for problem in fit._model.record.problems),
        "Mean covered": _is_covered(fit, law, end),
        "Covered by the maximum": bool(of_maximum),
        "Maximum refused": of_maximum is None,
    }


def flexible_size(runner):
    """The default fit and `check` of true models. The mean is one subject's, up to twice the longest follow-up.

    A maximum that is refused counts as not covering. A true spline's knots are not where the fit puts its own, so its
    tail is only nearly the model's.
    """
    return runner.table("True model", TRUE, 120, _of_true_model)


def fault(law, family, n, aimed, wanted, end=3.0):
    """The likelihood ratio against the `aimed` options is the aimed test. The remedy should name the `wanted` one."""
    return {"law": law, "family": family, "n": n, "aimed": aimed, "wanted": wanted, "end": end}


CURE, SHAPE, FAMILY = (
    ({"cure": True}, "cure"),
    ({"shape": "~ arm"}, "shape"),
    ({"family": "generalised_gamma"}, "family"),
)
FAULTS = {
    "Cure of 10%, Weibull": fault(partial(cured, shares=(0.1, 0.1)), "weibull", 70, *CURE, end=6.0),
    "Cure of 30%, log-normal": fault(partial(cured, law=lognormal), "lognormal", 55, *CURE, end=8.0),
    "Cure of 20%, log-logistic": fault(
        partial(cured, law=loglogistic, shares=(0.2, 0.2)), "loglogistic", 65, *CURE, end=10.0
    ),
    "Shape by arm, Weibull": fault(partial(weibull, shapes=(1.0, 1.45)), "weibull", 330, *SHAPE),
    "Shape by arm, log-normal": fault(partial(lognormal, scales=(0.7, 1.0)), "lognormal", 350, *SHAPE),
    "Shape by arm, log-logistic": fault(partial(loglogistic, shapes=(1.5, 2.3)), "loglogistic", 350, *SHAPE),
    "Log-normal as Weibull": fault(lognormal, "weibull", 210, *FAMILY),
    "Log-logistic as Weibull": fault(loglogistic, "weibull", 200, *FAMILY, end=6.0),
    "Weibull as log-normal": fault(weibull, "lognormal", 150, *FAMILY),
    "Q = -0.7 as log-normal": fault(partial(generalised_gamma, q=-0.7), "lognormal", 500, *FAMILY),
    "Two kinds as Weibull": fault(two_kinds, "weibull", 200, {"family": "generalised_gamma"}, "family"),
}


def _blamed(rng, law, family, n, aimed, wanted, end):
    fit = bg.fit_parametric(FORMULA, cohort(rng, law, n, end), family=family, random_seed=rng, **QUIET)
    plain = fit.refit(method="mle")
    ratio = 2 * (plain.refit(**aimed).log_likelihood - plain.log_likelihood)
    findings = bg.check(fit, random_seed=rng, **QUIET).findings
    first = findings.iloc[0] if len(findings) else {"kind": None, "term": None, "options": {}}
    is_named = {
        "cure": "cure" in first["options"],
        "shape": (first["kind"], first["term"]) == ("proportionality", "arm"),
        "family": first["kind"] == "baseline" and "cure" not in first["options"],
    }[wanted]
    return {
        "Aimed test": bool(ratio > stats.chi2.isf(0.1 if wanted == "cure" else 0.05, 1)),  # no cure is a boundary
        "Any finding": not findings.empty,
        "Named first": bool(is_named),
        "With its remedy": bool(is_named and wanted in first["options"]),
    }


def flexible_blame(runner):
    """What `check` finds first. Each n gives about 95% power to the likelihood ratio that is aimed at the fault."""
    return runner.table("Fault", FAULTS, 80, _blamed)


NARROW = {"Intercept": bg.Normal(0, 0.5), "x": bg.Normal(0, 0.5)}
SCALED = NARROW | {"log_scale": bg.Normal(0, 0.3)}
CALIBRATED = {
    "Gamma": {"family": "gamma", "priors": NARROW | {"log_shape": bg.Normal(0, 0.7)}},
    "Generalised gamma": {"family": "generalised_gamma", "priors": SCALED},
    "Hazard spline": {"family": "spline", "priors": NARROW},
    "Odds spline with `tv`": {
        "family": "spline",
        "scale": "odds",
        "knots": 1,
        "formula": "Surv(t, e) ~ tv(x)",
        "priors": NARROW,
    },
    "Weibull with `shape`": {"family": "weibull", "shape": "~ x", "priors": SCALED},
    "Log-normal with `cure`": {"family": "lognormal", "cure": "~ x", "priors": SCALED},
    "Weibull excess": {"family": "weibull", "background": LIFE_TABLE, "age": 95, "priors": SCALED},
}


def _ranks(rng, **options):
    """The default priors are scaled by the data, so here their scales are fixed beforehand, by another cohort."""
    options = {"formula": "Surv(t, e) ~ x"} | options
    spec = ParametricSpec(**options).checked()
    table = spec.table(cohort(rng, weibull, 80))
    layout = spec.layout(table)
    prior = priors.mixed_prior(layout, priors.chosen_priors(spec.priors, layout, table), table.rows)
    walls = Walls.of(layout, table.rows)
    theta = None
    while theta is None or (walls and not walls.hold(theta)):
        theta = np.linalg.solve(prior.mix, prior.each.loc + prior.each.scale * rng.standard_t(prior.each.df))

    life = ParametricHazard(layout, theta[None]).inverse(table.rows, rng.exponential(size=80))
    data = designs.observed(np.maximum(life, 1e-200), rng.uniform(2, 6, 80), x=table.frame["x"])
    with mock.patch.object(ParametricSpec, "layout", return_value=layout):
        fit = bg.fit_parametric(data=data, chains=1, random_seed=rng, **options, **QUIET)
    draws = fit._model.labelled_values()[9:-1:10]
    return dict(zip(layout.labels, (draws < layout.user(theta)).sum(axis=0), strict=True))


def sbc_families(runner):
    """As `sbc`, under the default priors with their scales fixed before the data are drawn."""
    rows = []
    for name, options in CALIBRATED.items():
        frame = runner.cell(name, 200, _ranks, **options)
        if frame is not None:
            pvalues = frame.apply(lambda ranks: stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue)
            words = ", ".join(f"`{label}` {pvalue:.2f}" for label, pvalue in pvalues.items())
            rows.append({"Model": name, "p-values": words, "Refused": frame.attrs["refused"]})
    return rows


def _errors_of_hazard(rng, law):
    data = cohort(rng, law, 200)
    times = np.array([0.15, 0.3, 0.6, 1.0, 1.5, 2.0])
    truth = np.log(np.log(law(times * 0.999, 0, 0.0, 0) / law(times * 1.001, 0, 0.0, 0)) / (0.002 * times))
    errors = {}
    for method, words in (("mcmc", "Posterior"), ("mle", "Maximum")):
        for knots in (0, 2, 8):
            fit = bg.fit_parametric(
                FORMULA, data, family="spline", knots=knots, method=method, random_seed=rng, **QUIET
            )
            fitted = np.log(fit.hazard({"arm": 0, "x": 0.0}, times)["estimate"])
            errors[f"{words}, {knots} knots"] = np.mean((fitted - truth) ** 2)
    return errors


def spare_knots(runner):
    """The root mean square error of a spline's log hazard at six times."""
    laws = {"Weibull": weibull, "One bend": spline, "Two kinds": two_kinds}
    frames = {name: runner.cell(name, 60, _errors_of_hazard, law=law) for name, law in laws.items()}
    return [
        {"Truth": name} | {key: f"{np.sqrt(own.mean()):.2f}" for key, own in frame.items()}
        for name, frame in frames.items()
        if frame is not None
    ]
