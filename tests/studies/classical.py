"""The homogeneity test, the Schoenfeld test, and bands on Aalen fits."""

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING, additive_data, cox_data, cox_formula, rates


def _homogeneity(rng, fault, n, by="chance", reference=None, **design):
    data = cox_data(rng, n, **design)
    options = {"reference": reference and ("1" if fault else by), "bins": 3, "n_resamples": 499, "random_seed": rng}
    return {"p": bg.homogeneity_test("Surv(time, event) ~ 1", data, "arm" if fault else by, **options).pvalue}


def _schoenfeld(rng, fault, n, bayesian=False):
    options = SAMPLING | {"draws": 500, "random_seed": rng} if bayesian else {"method": "mle"}
    return {"p": bg.schoenfeld_test(bg.fit_cox(cox_formula(), cox_data(rng, n, fade=0.3 * fault), **options)).pvalue}


def _aalen(rng, fault, method, n=300):
    options = {"chains": 1, "draws": 100, "tune": 50, "random_seed": rng, **QUIET} if method == "mcmc" else {}
    fit = bg.fit_aalen(cox_formula(), additive_data(rng, n, bend=1.2 * fault), method=method, **options)
    return {"p": bg.residual_bands(fit, "x", n_draws=100, n_resamples=499, random_seed=rng, **QUIET).pvalue}


def classical(runner):
    ratio, fade, bend = (
        "hazard ratio 1.65 between two arms",
        "the coefficient of x falls from 0.8 to 0.2",
        "the hazard also has 1.2 x^2",
    )
    cells = [
        ("Homogeneity, 3 strata, n = 60", _homogeneity, {"n": 60}, ratio),
        ("Homogeneity, 3 strata, n = 300", _homogeneity, {"n": 300}, ratio),
        ("Homogeneity, 12 distinct times, n = 300", _homogeneity, {"n": 300, "step": 0.125}, ratio),
        ("Homogeneity, two-sample, n = 300", _homogeneity, {"n": 300, "by": "chance < 0.5", "reference": True}, ratio),
        ("Schoenfeld, n = 100", _schoenfeld, {"n": 100}, fade),
        ("Schoenfeld, n = 300", _schoenfeld, {"n": 300}, fade),
        ("Schoenfeld, Bayesian, n = 300", _schoenfeld, {"n": 300, "bayesian": True}, fade),
        ("Aalen bands, least squares, n = 300", _aalen, {"method": "ols"}, bend),
        ("Aalen bands, weighted, n = 300", _aalen, {"method": "wls"}, bend),
        ("Aalen bands, Bayesian, n = 300", _aalen, {"method": "mcmc"}, bend),
    ]
    rows = []
    for name, work, options, against in cells:
        size = runner.cell(name, 1000, work, fault=False, **options)
        power = runner.cell(f"{name} power", 200, work, fault=True, **options)
        if size is not None:
            rows.append({"Test": name, "Size": rates(size)["p"], "Power": rates(power)["p"], "Against": against})
    return rows
