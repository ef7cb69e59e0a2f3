"""`check`: how often a true model gets a finding, and how often a planted fault comes first."""

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING, cox_data, cox_formula

# Set beforehand, by trial runs of the matching test alone, to give it about 90% power.
FAULTS = {
    "functional_form": ("Cox, x also acts through {bend} x^2", {"bend": 0.24}),
    "proportionality": ("Cox, the coefficient of x is 0.5 + {fade}, then 0.5 - {fade}", {"fade": 0.24}),
    "baseline": ("Exponential, on Weibull data of shape {shape}", {"shape": 1.205}),
}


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


def check_size(runner):
    cells = {
        "Bayesian Cox, n = 500": {"model": "cox", "method": "mcmc", "shape": 1.5},
        "Bayesian Cox, n = 100": {"model": "cox", "method": "mcmc", "n": 100},
        "Weibull by maximum likelihood, n = 500": {"model": "weibull", "method": "mle", "shape": 1.5},
    }
    return runner.table("True model", cells, 200, _any_finding)


def _planted(rng, kind, **design):
    fit = _fit(rng, "exponential" if kind == "baseline" else "cox", "mcmc", **design)
    report = bg.check(fit, random_seed=rng, **QUIET)
    matching = report.results["martingale_survival" if kind == "baseline" else kind].pvalue
    top = report.findings.head(1)[["kind", "term"]].to_numpy().tolist()
    return {
        "Power of the matching test": matching,
        "Top finding names it": top == [[kind, "all" if kind == "baseline" else "x"]],
    }


def check_faults(runner):
    cells = {name.format(**design): {"kind": kind, **design} for kind, (name, design) in FAULTS.items()}
    return runner.table("Planted fault, n = 500", cells, 200, _planted)
