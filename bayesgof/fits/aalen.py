"""`fit_aalen`."""

from typing import Any

from bayesgof.arguments import shared_arguments
from bayesgof.fits.fit import Fit
from bayesgof.inference.running import Seed
from bayesgof.models.aalen.spec import AalenSpec
from bayesgof.models.fitting import fit_data


@shared_arguments
def fit_aalen(
    formula: str,
    data: Any,
    *,
    method: str = "mcmc",
    cuts: Any = None,
    ties: str = "auto",
    weights: Any = None,
    counts: Any = None,
    subject: Any = None,
    robust: bool = False,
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

    Parameters
    ----------
    formula : str
        As in R: `"Surv(time, status == 2) ~ age + sex"`. It takes `cluster()`, but no `strata()` or `offset()`.
    $data
    method : {"mcmc", "ols", "wls", "mle"}
        `"mcmc"` has coefficients that are constant on intervals, with a prior that keeps the hazard of every row
        of the data positive. `"ols"` is Aalen's least squares, and `"wls"` weights each row by the inverse of its
        hazard as estimated from earlier times. `"mle"`, the name of the point estimate elsewhere, means `"ols"`.
    cuts : int or sequence of float, optional
        The number of intervals, or the times between them, for `"mcmc"`.
    ties : {"auto", "exact"}
        By default, times that `fit_cox` would take as grouped are refused, since they would bias this model.
    $weights
    $counts
    $subject
    $robust
    $draws
    $tune
    $chains
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    Fit
        Print it for a summary, or pass it to `check`.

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
    spec = AalenSpec(
        formula=formula,
        method=method,
        cuts=cuts,
        ties=ties,
        weights=weights,
        counts=counts,
        subject=subject,
        robust=robust,
        draws=draws,
        tune=tune,
        chains=chains,
        random_seed=random_seed,
        n_jobs=n_jobs,
        progressbar=progressbar,
    )
    return Fit(fit_data(spec, data))
