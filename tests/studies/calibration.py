"""Simulation-based calibration of the samplers, and the coverage of the Fine-Gray pseudo-posterior."""

import numpy as np
from scipy.stats import chisquare

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING, competing_data


def _ranks(rng, sampler):
    """Draw parameters from the prior and data from them; rank each among 99 thinned posterior draws."""
    beta, levels, n = rng.normal(0, 0.7, 2), rng.gamma(3, 1 / 3, 2), 40
    x = np.column_stack([rng.normal(size=n), np.arange(n) % 2])
    total = rng.exponential(size=n) / np.exp((x - x.mean(axis=0)) @ beta)
    life = np.where(total < 0.3 * levels[0], total / levels[0], 0.3 + (total - 0.3 * levels[0]) / levels[1])
    data = {"time": np.minimum(life, 1.5), "event": life <= 1.5, "x": x[:, 0], "arm": x[:, 1]}
    fit = bg.fit_cox(
        "Surv(time, event) ~ x + arm",
        data,
        cuts=[0.3],
        priors=bg.Normal(0, 0.7),
        baseline_prior=bg.Gamma(3, 3),
        sampler=sampler,
        chains=1,
        draws=990,
        tune=300,
        random_seed=rng,
        **QUIET,
    )
    draws = np.hstack([fit.idata.posterior[name].values[0, ::10] for name in ("beta", "baseline_hazard")])
    return dict(
        zip(("x", "arm", "First level", "Second level"), (draws < np.append(beta, levels)).sum(axis=0), strict=True)
    )


def sbc(runner):
    """The p-values of chi-square tests that the true value's rank among the draws is uniform (Talts et al., 2018)."""
    rows = []
    for sampler in ("auto", "nuts"):
        frame = runner.cell(sampler, 500, _ranks, sampler=sampler)
        tests = {
            name: f"{chisquare(np.bincount(ranks // 10, minlength=10)).pvalue:.2f}" for name, ranks in frame.items()
        }
        rows.append({"Sampler": sampler} | tests)
    return rows


def _covers(rng, rate):
    z = rng.normal(size=200)
    data, formula = competing_data(rng, z, 0.5 * z, 0.5, rate), "Surv(time, status) ~ z"
    bayes = bg.fit_fine_gray(formula, data, cause=1, random_seed=rng, **SAMPLING)
    plain = bg.fit_fine_gray(formula, data, cause=1, method="mle")
    found, incidence = {}, 1 - (1 - 0.5 * (1 - np.exp(-1))) ** np.exp(0.5)
    for name, fit in (("posterior", bayes), ("maximum", plain)):
        row, curve = fit.summary().iloc[0], fit.cumulative_incidence({"z": 1.0}, 1.0).iloc[0]
        found[f"Coefficient, {name}"] = bool(row["lower"] < 0.5 < row["upper"])
        found[f"Incidence, {name}"] = bool(curve["lower"] < incidence < curve["upper"])
    return dict(sorted(found.items()))


def coverage(runner):
    """How often the 95% intervals of a Fine-Gray fit hold the truth."""
    return runner.table("Censoring rate, n = 200", {str(rate): {"rate": rate} for rate in (0.2, 1.0)}, 500, _covers)
