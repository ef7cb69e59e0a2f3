"""`check`: how often a true model gets a finding, and how often a planted fault comes first."""

import numpy as np
import pandas as pd

import bayesgof as bg
from tests.studies import designs
from tests.studies.common import QUIET, SAMPLING, competing_data, cox_data, cox_formula

# Set beforehand, by trial runs of the matching test alone, to give it about 90% power.
FAULTS = {
    "functional_form": ("Cox, x also acts through {bend} x^2", {"bend": 0.24}),
    "proportionality": ("Cox, the coefficient of x is 0.5 + {fade}, then 0.5 - {fade}", {"fade": 0.24}),
    "baseline": ("Exponential, on Weibull data of shape {shape}", {"shape": 1.205}),
}
MIXED = "arm + age + marker + count + rare + stage"


def _fit(rng, model, method, n=500, **design):
    options = {"method": "mle"} if method == "mle" else SAMPLING | {"draws": 1000, "random_seed": rng}
    data = cox_data(rng, n, **design)
    return (
        bg.fit_cox(cox_formula(), data, **options)
        if model == "cox"
        else bg.fit_parametric(cox_formula(), data, family=model, **options)
    )


def _any_finding(rng, **options):
    return {"Any finding": not bg.check(_fit(rng, **options), random_seed=rng, **QUIET).findings.empty}


def mixed_data(rng, n, follow_up=3.0, sampled=False):
    """Correlated, skewed, mostly zero, rare and unordered covariates. If `sampled`, the rows have sampling weights."""
    age, noise = rng.normal(size=(2, n))
    columns = {
        "arm": rng.integers(2, size=n),
        "age": 60 + 10 * age,
        "marker": np.exp(0.5 * age + noise),
        "count": rng.negative_binomial(0.5, 0.15, n),
        "rare": 1 * (rng.random(n) < 0.08),
        "stage": rng.choice(list("abcd"), n, p=[0.4, 0.3, 0.2, 0.1]),
    }
    data = pd.DataFrame(columns)
    eta = -0.4 * data["arm"] + 0.4 * age + 0.1 * data["marker"] + 0.06 * data["count"] + 0.5 * data["rare"]
    eta += 0.4 * (data["stage"] > "b") - 0.4
    outcome = designs.observed(rng.exponential(np.exp(-eta)), rng.exponential(follow_up, n))
    weight = rng.choice([1.0, 3.5], n) if sampled else 1.0
    return data.assign(t=outcome["t"], e=outcome["e"], eta=eta, w=weight, centre=np.arange(n) // 10)


def _long_formula(rng, kind):
    if kind == "thirty":
        x = rng.normal(size=(500, 30))
        data = designs.observed(rng.exponential(np.exp(-0.2 * x[:, :10].sum(axis=1))), rng.exponential(3, 500))
        names = [f"x{j}" for j in range(30)]
        return bg.fit_cox(f"Surv(t, e) ~ {' + '.join(names)}", data.join(pd.DataFrame(x, columns=names)), method="mle")
    data = mixed_data(rng, 400, follow_up=0.2 if kind == "few" else 3.0, sampled=kind == "weights")
    formula = f"Surv(t, e) ~ {MIXED}"
    if kind == "fine-gray":
        outcome = competing_data(rng, data["arm"].to_numpy(), data["eta"].to_numpy(), 0.6, 0.3)
        return bg.fit_fine_gray(formula, data.assign(t=outcome["time"], e=outcome["status"]), cause=1, method="mle")
    if kind == "clusters":
        formula += " + cluster(centre)"
    return bg.fit_cox(formula, data, weights="w" if kind == "weights" else None, method="mle")


def _any_in_long_formula(rng, kind):
    return {"Any finding": not bg.check(_long_formula(rng, kind), random_seed=rng, **QUIET).findings.empty}


def check_size(runner):
    cells = {
        "Bayesian Cox, n = 500": {"model": "cox", "method": "mcmc", "shape": 1.5},
        "Bayesian Cox, n = 100": {"model": "cox", "method": "mcmc", "n": 100},
        "Weibull by maximum likelihood, n = 500": {"model": "weibull", "method": "mle", "shape": 1.5},
    }
    long_formulas = {
        "Six mixed terms, n = 400": {"kind": "plain"},
        "The same, with about 70 events": {"kind": "few"},
        "The same, with sampling weights": {"kind": "weights"},
        "The same, with 40 clusters": {"kind": "clusters"},
        "The same, Fine-Gray": {"kind": "fine-gray"},
        "Thirty normal terms, n = 500": {"kind": "thirty"},
    }
    rows = runner.table("True model", cells, 400, _any_finding)
    return rows + runner.table("True model", long_formulas, 400, _any_in_long_formula)


def _planted(rng, kind, **design):
    fit = _fit(rng, "exponential" if kind == "baseline" else "cox", "mcmc", **design)
    report = bg.check(fit, random_seed=rng, **QUIET)
    matching = report.results["martingale_survival" if kind == "baseline" else kind].pvalue
    top = report.findings.head(1)[["kind", "term"]].to_numpy().tolist()
    return {
        "Power of the matching test": matching,
        "Top finding names it": top == [[kind, "all" if kind == "baseline" else "x"]],
    }


def _in_four_terms(rng, design, fault):
    fit = bg.fit_cox("Surv(t, e) ~ arm + x0 + x1 + x2", design(rng, 500), method="mle")
    top = bg.check(fit, random_seed=rng, **QUIET).findings.head(1)[["kind", "term"]].to_numpy().tolist()
    if fault[0] == "interaction":
        matching = fit.refit(f"{fit.formula} + arm:x0").summary().loc["arm:x0", "pvalue"]
    else:
        matching = bg.residual_bands(fit, "arm", envelope="shaped", n_draws=100, random_seed=rng, **QUIET).pvalue
    return {"Power of the matching test": matching, "Top finding names it": top == [fault]}


def check_faults(runner):
    """The weights in `check` were chosen with these faults in view, so the last column may flatter it."""
    heading = "Planted fault, n = 500"
    cells = {name.format(**design): {"kind": kind, **design} for kind, (name, design) in FAULTS.items()}
    in_four_terms = {
        "Four terms, of which two interact": {"design": designs.interaction, "fault": ["interaction", "arm:x0"]},
        "Four terms, and early harm": {"design": designs.early_harm, "fault": ["proportionality", "arm"]},
    }
    return runner.table(heading, cells, 200, _planted) + runner.table(heading, in_four_terms, 200, _in_four_terms)
