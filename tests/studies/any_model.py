"""`check` of every kind of model on the same data, as our own fit and with its posterior handed back."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri, ndtri_exp

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING

TERMS = "arm + age + score + marker"
FORMULA = f"Surv(time, event) ~ {TERMS}"
FAMILIES = ("weibull", "lognormal", "loglogistic")
SCALE = 0.8

# The error of a log time: its cumulative hazard, its hazard, and the inverse of the first.
ERRORS = {
    "weibull": (np.exp, np.exp, np.log),
    "lognormal": (
        lambda w: -log_ndtr(-w),
        lambda w: np.exp(-(w**2) / 2 - log_ndtr(-w)) / np.sqrt(2 * np.pi),
        lambda total: -ndtri_exp(-total),
    ),
    "loglogistic": (
        lambda w: np.logaddexp(0, w),
        lambda w: 1 / (1 + np.exp(-w)),
        lambda total: np.log(np.expm1(total)),
    ),
}


def covariates(rng, n, skew=0.5):
    age, score, log_marker = rng.normal(size=(3, n))
    columns = {"arm": rng.integers(2, size=n), "age": age, "score": 0.4 * age + 0.9 * score}
    return pd.DataFrame(columns).assign(marker=np.exp(skew * log_marker), g=np.arange(n) % max(n // 10, 1))


def cohort(rng, n, family, *, fault=None, skew=0.5, entry=False, copula=0.0, frailty=0.0):
    """Log times that are linear in four covariates, with about 30% censored. A `fault` changes how they arise."""
    size = 3 * n if entry else n
    data = covariates(rng, size, skew)
    centre = 0.4 * data["arm"] - 0.35 * data["age"] - 0.25 * data["score"] - 0.1 * data["marker"]
    shared, own = rng.normal(size=size)[data["g"]], rng.normal(size=size)
    total = -log_ndtr(np.sqrt(copula) * shared + np.sqrt(1 - copula) * own) * np.exp(
        -frailty * rng.normal(size=size)[data["g"]]
    )
    error = ERRORS[family][2](total)
    life = np.exp(centre + SCALE * error) if fault is None else fault(rng, data, centre, error)
    start = rng.uniform(0, 0.8, size) * entry
    end = start + np.minimum(rng.exponential(5.0, size), 6.0)
    data = data.assign(start=start, time=np.minimum(life, end), event=life <= end)
    return data[data["time"] > start].head(n).reset_index(drop=True)


def _errors(family, which, t, data, draws):
    beta = draws["beta"]
    centre = beta[:, :1] + beta[:, 1:] @ data[TERMS.split(" + ")].to_numpy().T
    scale = np.exp(draws["log_scale"])[:, None]
    values = ERRORS[family][which]((np.log(t) - centre) / scale) / (scale * t) ** which
    return values * np.exp(draws["log_frailty"][:, data["g"].to_numpy()]) if "log_frailty" in draws else values


def handed_back(fit, family):
    """The draws of one of our parametric fits, with its hazard as a user would write it."""
    posterior = fit._model.posterior.variables
    draws = {"beta": posterior["beta"], "log_scale": posterior["log_scale"]}
    if "|" in fit.formula:
        draws["log_frailty"] = posterior["log_frailty"]
    functions = {"cumulative_hazard": partial(_errors, family, 0), "hazard": partial(_errors, family, 1)}
    return bg.from_posterior(draws, fit.data, formula=fit.formula, **functions)


def _fits(rng, data, model, formula):
    """Our fit, and for a parametric one the same posterior from outside."""
    sampling = SAMPLING | {"draws": 1000, "random_seed": rng}
    if "|" in formula:
        sampling |= {"sampler": "auto", "tune": 300}
    if model == "cox":
        return {"ours": bg.fit_cox(formula, data, **sampling)}
    fit = bg.fit_parametric(formula, data, family=model, **sampling)
    return {"ours": fit, "outside": handed_back(fit, model)}


def _causes(fit, rng):
    findings = bg.check(fit, random_seed=rng, **QUIET).findings
    return findings[~findings["side_effect"].astype(bool)]


DESIGNS = {
    "80 rows": {"n": 80},
    "400 rows": {"n": 400},
    "A very skewed column, 150 rows": {"n": 150, "skew": 1.2},
    "Delayed entry, 200 rows": {"n": 200, "entry": True},
    "30 clusters of 10": {"n": 300, "copula": 0.3, "more": " + cluster(g)"},
    "20 frailties of 10": {"n": 200, "frailty": 0.6, "more": " + (1 | g)"},
}


def _any_finding(rng, model, more="", **design):
    data = cohort(rng, family="weibull" if model == "cox" else model, **design)
    formula = f"Surv({'start, ' * design.get('entry', False)}time, event) ~ {TERMS}{more}"
    return {source: not _causes(fit, rng).empty for source, fit in _fits(rng, data, model, formula).items()}


def _percentages(frames):
    return {
        f"{model} {source}".removesuffix(" ours"): f"{100 * frame[source].mean():.1f}"
        for model, frame in frames.items()
        if frame is not None
        for source in frame
        if source in ("ours", "outside")
    }


def any_model_size(runner):
    """How often a true model gets any finding. "Outside" is the same posterior, through `from_posterior`."""
    rows = []
    for name, design in DESIGNS.items():
        count = 100 if "frailty" in design else 200
        frames = {
            model: runner.cell(f"{name}, {model}", count, _any_finding, model=model, **design)
            for model in ("cox", *FAMILIES)
        }
        rows.append({"True model": name} | _percentages(frames))
    return rows


class Planted(NamedTuple):
    """`shape(data)` times a size is added to the log time; for a changing effect, to the log of its scale.

    `aimed` is the term whose Wald test a suspicious user would read, if not the term's own multiplier test.
    """

    kind: str
    term: str
    shape: Any
    aimed: str | None = None

    def life(self, size, rng, data, centre, error):
        change = size * self.shape(data)
        if self.kind == "proportionality":
            return np.exp(centre + SCALE * np.exp(change) * error)
        return np.exp(centre + change + SCALE * error)

    def aimed_pvalue(self, rng, data, model):
        formula = f"{FORMULA} + {self.aimed}" if self.aimed else FORMULA
        fit = (
            bg.fit_cox(formula, data, method="mle")
            if model == "cox"
            else bg.fit_parametric(formula, data, family=model, method="mle")
        )
        if self.aimed:
            return fit.summary().loc[self.aimed, "pvalue"]
        test = bg.functional_form_test if self.kind == "functional_form" else bg.proportionality_test
        return test(fit, n_resamples=399, random_seed=rng, **QUIET).table.loc[self.term, "p_ks"]

    def data(self, rng, model, size):
        return cohort(rng, 400, "weibull" if model == "cox" else model, fault=partial(self.life, size))


def _bend(data):
    return np.maximum(data["age"], 0)


def _wave(data):
    return np.tanh(2 * data["score"])


def _square(data):
    return (data["score"] - 0.5) ** 2


def _of_arm(data):
    return data["arm"] - 0.5


def _of_age(data):
    return data["age"].clip(-2, 2)


def _arm_by_marker(data):
    return (data["arm"] - 0.5) * (data["marker"] - 1)


def _arm_by_age(data):
    return (data["arm"] - 0.5) * data["age"]


FAULTS = {
    "Age matters more above its mean": Planted("functional_form", "age", _bend),
    "The effect of score levels off": Planted("functional_form", "score", _wave),
    "A parabola in score": Planted("functional_form", "score", _square, "I(score^2)"),
    "The spread differs by arm": Planted("proportionality", "arm", _of_arm),
    "The spread grows with age": Planted("proportionality", "age", _of_age),
    "Arm and marker interact": Planted("interaction", "arm:marker", _arm_by_marker, "arm:marker"),
    "Arm and age interact": Planted("interaction", "arm:age", _arm_by_age, "arm:age"),
}


def _aimed(rng, fault, model, size):
    return {"Aimed": fault.aimed_pvalue(rng, fault.data(rng, model, size), model)}


def _size_for_95_percent(runner, name, fault, model):
    """From trial runs of the aimed test alone. The normal deviate of its p-value grows with the size."""
    size = 0.3
    for trial, count in enumerate((30, 60, 200)):
        pvalues = runner.cell(
            f"{name}, {model}, trial {trial}", count / runner.share, _aimed, fault=fault, model=model, size=size
        )["Aimed"]
        power = np.clip((pvalues <= 0.05).mean(), 0.15, 1 - 0.5 / count)
        size *= (ndtri(0.95 if trial else 0.85) + 1.96) / (ndtri(power) + 1.96)
    return size


def _named_first(rng, fault, model, size):
    data = fault.data(rng, model, size)
    firsts = {source: _causes(fit, rng).head(1) for source, fit in _fits(rng, data, model, FORMULA).items()}
    named = {
        source: first[["kind", "term"]].to_numpy().tolist() == [[fault.kind, fault.term]]
        for source, first in firsts.items()
    }
    return named | {"Aimed": fault.aimed_pvalue(rng, data, model) <= 0.05}


def any_model_power(runner):
    """How often a planted fault is named first. No weight in `check` was chosen with these faults in view.

    Each has about 95% power in the aimed test: Wald's of the square or the product, or else the term's own KS test.
    """
    rows = []
    everything = {model: [] for model in ("cox", *FAMILIES)}
    for name, fault in FAULTS.items():
        frames = {}
        for model in everything:
            if runner.only in f"{name}, {model}":
                size = _size_for_95_percent(runner, name, fault, model)
                frames[model] = runner.cell(f"{name}, {model}", 60, _named_first, fault=fault, model=model, size=size)
                everything[model].append(frames[model])
        rows += [_row(name, frames)] if frames else []
    return [*rows, _row("All", {model: pd.concat(frames) for model, frames in everything.items() if frames})]


def _row(name, frames):
    aimed = pd.concat(frames.values())["Aimed"].mean()
    return {"Planted fault, n = 400": name, "Aimed test": f"{100 * aimed:.1f}"} | _percentages(frames)


def _cured(rng, data, centre, error):
    return np.where(rng.random(len(data)) < 0.3, np.inf, np.exp(centre - 0.7 + SCALE * error))


def _frail(rng, data, centre, error):
    return np.exp(1.5 * centre - 1 + SCALE * (error - np.log(rng.exponential(size=len(data)))))


def _of_other_family(rng, data, centre, error):
    return np.exp(1.5 * centre + rng.normal(size=len(data)))


CAUSES = {"30% are cured": _cured, "A hidden frailty": _frail, "Log-normal times": _of_other_family}


def _blamed(rng, life, model):
    data = cohort(rng, 600, "weibull", fault=life)
    first = _causes(_fits(rng, data, model, FORMULA)["ours"], rng).head(1)
    message = "".join(first["message"])
    return {
        "The whole model": list(first["term"]) == ["all"],
        "of which a plateau": "plateau" in message,
        "of which all effects fade": "fades alike" in message,
        "One term": len(first) == 1 and list(first["term"]) != ["all"],
    }


def any_model_blame(runner):
    """What the first finding is about when the whole distribution is wrong. A Cox fit sees only that effects fade."""
    cells = {
        f"{name}; {model}": {"life": life, "model": model}
        for name, life in CAUSES.items()
        for model in ("weibull", "cox")
    }
    return runner.table("Cause and model, n = 600", cells, 100, _blamed)
