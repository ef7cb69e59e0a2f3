"""Does the default sampler find the same 2.5% and 97.5% points as a long run of NUTS, where posteriors are awkward?"""

from functools import partial

import numpy as np

import bayesgof as bg
from tests.studies import designs
from tests.studies.common import QUIET, poor_pilots

PLAIN = "Surv(t, e) ~ arm + x"
LEVELS = "Surv(t, e) ~ x + arm + site"
WEIBULL = partial(bg.fit_parametric, family="weibull")
LOGNORMAL = partial(bg.fit_parametric, family="lognormal")
CAUCHY = partial(bg.fit_cox, priors=bg.StudentT(nu=1, mu=0, sigma=2.5))
LONG = {"draws": 4000, "target_accept": 0.9}
TAILS = np.array([0.025, 0.975])

WIDE = designs.wide_formula(50)

CELLS = {
    "200 events": (partial(designs.weibull, n=300), PLAIN, bg.fit_cox),
    "10 events": (partial(designs.weibull, n=14), PLAIN, bg.fit_cox),
    "Rare levels": (partial(designs.rare_levels, n=200), LEVELS, bg.fit_cox),
    "A rare reference level": (partial(designs.rare_levels, n=200, reference="rare"), LEVELS, bg.fit_cox),
    "Near separation": (partial(designs.near_separation, n=60), PLAIN, bg.fit_cox),
    "Near separation, Cauchy priors": (partial(designs.near_separation, n=60), PLAIN, CAUCHY),
    "50 terms, 200 events": (partial(designs.many_terms, n=300, count=50), WIDE, bg.fit_cox),
    "50 terms, 700 events": (partial(designs.many_terms, n=1000, count=50), WIDE, bg.fit_cox),
    "4 visits, 30 events": (partial(designs.visits, n=45, count=4), PLAIN, partial(bg.fit_cox, ties="grouped")),
    "`tv` and `s`, 200 events": (partial(designs.weibull, n=300), "Surv(t, e) ~ tv(arm) + s(x)", bg.fit_cox),
    "`tv` and `s`, 35 events": (partial(designs.weibull, n=50), "Surv(t, e) ~ tv(arm) + s(x)", bg.fit_cox),
    "`s` of a skewed column": (
        partial(designs.weibull, n=200, effect=0.3, covariate="skewed"),
        "Surv(t, e) ~ arm + s(x)",
        bg.fit_cox,
    ),
    "Weibull, 3 events": (partial(designs.few_events, count=3), "Surv(t, e) ~ x", WEIBULL),
    "Weibull, 10 events": (partial(designs.few_events, count=10), "Surv(t, e) ~ x", WEIBULL),
    "Weibull, rare levels": (partial(designs.rare_levels, n=200), LEVELS, WEIBULL),
    "Weibull, `s`": (partial(designs.weibull, n=200), "Surv(t, e) ~ arm + s(x)", WEIBULL),
    "Log-normal, 50 terms": (partial(designs.many_terms, n=500, count=50), WIDE, LOGNORMAL),
}


def _limits(fit):
    """The two points of each parameter (2, k), their Monte Carlo errors, and the posterior's standard deviations."""
    draws = fit._model.estimate.labelled_draws
    tail_ess = fit.summary()["ess_tail"].to_numpy()
    error = np.sqrt(TAILS[0] * TAILS[1] / tail_ess)
    shares = np.clip(TAILS + np.multiply.outer(error, [[-1], [1]]), 0, 1)
    widths = [np.ptp(np.quantile(own, around), axis=0) for own, around in zip(draws.T, shares, strict=True)]
    return np.quantile(draws, TAILS, axis=0), np.transpose(widths) / 2, draws.std(axis=0)


def _compared(rng, design, formula, fit):
    data = design(rng)
    default = fit(formula, data, random_seed=rng, **QUIET)
    points, errors, _ = _limits(default)
    with poor_pilots():
        long_points, long_errors, sd = _limits(fit(formula, data, random_seed=rng, **LONG, **QUIET))
    outwards = (points - long_points) * [[-1], [1]]
    return {
        "metropolis": default.sampler == "metropolis",
        "ess": default.summary()["ess_tail"].min(),
        "in_sd": outwards / sd,
        "in_errors": outwards / np.hypot(errors, long_errors),
    }


def samplers(runner):
    """Gaps are in Monte Carlo errors, so if the two agree the typical one is 1. "Metropolis" is how often it ran."""
    rows = []
    for name, (design, formula, fit) in CELLS.items():
        frame = runner.cell(name, 8 if "50 terms" in name else 20, _compared, design=design, formula=formula, fit=fit)
        if frame is None:
            continue
        in_sd, in_errors = (np.concatenate(list(frame[key]), axis=None) for key in ("in_sd", "in_errors"))
        rows.append(
            {
                "Design": name,
                "Metropolis": f"{frame['metropolis'].mean():.0%}",
                "Least tail ESS": f"{frame['ess'].median():,.0f}",
                "Mean gap outwards, in sd": f"{in_sd.mean():+.3f}",
                "Typical gap, in errors": f"{np.sqrt(np.mean(in_errors**2)):.2f}",
                "Past 3 errors": f"{np.mean(np.abs(in_errors) > 3):.1%}",
            }
        )
    return rows
