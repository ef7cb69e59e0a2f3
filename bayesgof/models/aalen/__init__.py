"""`fit_aalen`."""

from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.data.table import build_table
from bayesgof.errors import FormulaError, ValidityWarning
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.inference.running import Seed
from bayesgof.models.aalen import slice_sampler
from bayesgof.models.aalen.least_squares import interval_count
from bayesgof.models.aalen.model import BayesianAalenModel, LeastSquaresModel
from bayesgof.models.cuts import interval_labels, read_cuts
from bayesgof.models.fit import Fit, finish
from bayesgof.models.marginal import VAGUE
from bayesgof.models.priors import require_unused
from bayesgof.models.scaling import Scaling


def fit_aalen(
    formula: str,
    data: Any,
    *,
    method: str = "mcmc",
    cuts: Any = None,
    weights: Any = None,
    subject: Any = None,
    draws: int = 1000,
    tune: int = 200,
    chains: int = 4,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Fit Aalen's additive hazards model, `h(t) = b0(t) + x b(t)`.

    `fit.cumulative_coefficients()` gives the integrals of the b's and `plot_coefficients(fit)` draws them.
    `fit.coef` is each b averaged over the time at risk.

    Where least squares gives some rows a negative hazard, the posterior cannot follow it, and its effects can be
    much smaller. A large gap between `"mcmc"` and `"ols"` is a sign that the effects do not add.

    Parameters not listed here are those of `fit_cox`.

    Parameters
    ----------
    method : {"mcmc", "ols", "wls", "mle"}
        `"mcmc"` has coefficients that are constant on intervals, with a prior that keeps the hazard of every row
        of the data positive. `"ols"` is Aalen's least squares, and `"wls"` weights each row by the inverse of its
        hazard as estimated from earlier times. `"mle"`, the name of the point estimate elsewhere, means `"ols"`.
    cuts : int or sequence of float, optional
        The number of intervals, or the times between them, for `"mcmc"`.

    References
    ----------
    Aalen (1989), A linear regression model for the analysis of life times.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_aalen("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="ols")
    >>> bool(fit.coef["sex"] < 0)
    True
    """
    options = Sampling.checked("auto", draws, tune, chains, 0.8, random_seed, n_jobs, progressbar)
    limits.choice("method", method, ("mcmc", "ols", "wls", "mle"))
    table = build_table(formula, data, weights=weights, subject=subject)
    table.require_intercept()
    if len(table.strata) > 1 or table.rows.offset.any():
        raise FormulaError(
            "an additive model takes no strata() or offset(); a plain term already has its own function of time"
        )
    if method != "mcmc":
        require_unused(method, cuts=cuts is not None)
        model = LeastSquaresModel(
            table, {"method": "wls" if method == "wls" else "ols", "weighted": method == "wls"}, {}
        )
        model.least_squares.require_estimable()
        return finish(model)

    intervals, cuts = read_cuts(cuts, table, interval_count(table.rows))
    options.require_room(len(intervals) * (1 + len(table.names)))
    words = {
        "hazard at the mean covariates": VAGUE.describe(),
        "effects relative to it": "Normal(0, 1) per standard deviation of any combination of the columns, "
        "where all hazards are positive",
    }
    settings = options.settings("slice") | {"cuts": cuts, "temper": table.tempering, "priors": words}
    plan = BayesianAalenModel(table, settings, {"left": intervals.left, "axes": Scaling.whitening(table.rows).axes})
    slopes, exposure = slice_sampler.sample(plan.problem, options) @ plan.to_user, plan.problem.totals[:, 0]
    posterior = Posterior(
        {"beta": exposure / exposure.sum() @ slopes, "coefficient": slopes},
        {"beta": ["term"], "coefficient": ["interval", "term"]},
        {"term": plan.names, "interval": interval_labels(intervals, table.strata)},
    )
    sampled = BayesianAalenModel(table, settings, plan.arrays, posterior)
    settings["problems"] = _held_by_walls(sampled)
    return finish(sampled)


def _held_by_walls(model: BayesianAalenModel) -> list[list[str]]:
    """Keeping hazards positive shrinks effects that are not really additive, and narrows their intervals."""
    if not model.least_squares.regular.any():
        return []
    estimate, se = model.mean_effects()
    far = np.abs(model.coef - estimate) > 3 * np.hypot(se, model.parameters.se)
    if not (names := [name for name, one in zip(model.names[1:], far[1:], strict=True) if one]):
        return []
    message = (
        f"the posterior of {', '.join(names)} is far from least squares, as happens when only negative hazards could "
        "make the effects add; compare method='ols', and check the fit"
    )
    return [[ValidityWarning.__name__, message]]
