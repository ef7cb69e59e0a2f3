"""`fit_parametric`."""

from typing import Any

from bayesgof.arguments import shared_arguments
from bayesgof.data.table import SurvivalTable
from bayesgof.fits.fit import Fit
from bayesgof.inference.running import Seed
from bayesgof.models.fitting import fit_data, fit_table
from bayesgof.models.model import Model
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.parametric.spec import ParametricSpec
from bayesgof.terms.priors import Priors


@shared_arguments
def fit_parametric(
    formula: str,
    data: Any,
    *,
    family: str,
    method: str = "mcmc",
    additive: bool = False,
    priors: Priors = None,
    weights: Any = None,
    counts: Any = None,
    subject: Any = None,
    robust: bool = False,
    sampler: str = "auto",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.9,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Fit a parametric survival model.

    Parameters
    ----------
    formula : str
        As in R: `"Surv(time, status == 2) ~ age + log(bili)"`. `s()`, `(1 | g)` and `cluster()` are as in `fit_cox`; a
        frailty multiplies the hazard in every family.
    $data
    family : {"exponential", "weibull", "lognormal", "loglogistic", "gompertz", "siler"}
        For the first four, `log T = Intercept + x beta + scale W`, as in R's `survreg`, and `strata()` gives each
        stratum its own scale. Gompertz has hazard `exp(Intercept + x beta + slope t)`, and Siler
        `(a1 exp(-b1 t) + a2 + a3 exp(b3 t)) exp(x beta)`.
    method : {"mcmc", "mle"}
        A posterior, or the maximum of the likelihood.
    additive : bool
        For Siler: covariates add `x beta` to the hazard instead, and `Intercept` is a2.
    priors : Normal, StudentT or dict, optional
        As in `fit_cox`. A dict may also name `Intercept` and the shape parameters, as the summary labels them.
    $weights
    $counts
    $subject
    $robust
    $sampler
    $draws
    $tune
    $chains
    $target_accept
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    Fit
        Its `coef` holds the coefficients, and its `summary()` the shape parameters too.

    Examples
    --------
    >>> import bayesgof as bg
    >>> hot = bg.datasets.load_motorettes().query("temp > 150")
    >>> fit = bg.fit_parametric("Surv(time, cens) ~ temp", hot, family="weibull", method="mle")
    >>> fit.summary().index.tolist()
    ['Intercept', 'temp', 'log_scale']
    """
    spec = ParametricSpec(
        formula=formula,
        family=family,
        method=method,
        additive=additive,
        priors=priors,
        weights=weights,
        counts=counts,
        subject=subject,
        robust=robust,
        sampler=sampler,
        draws=draws,
        tune=tune,
        chains=chains,
        target_accept=target_accept,
        random_seed=random_seed,
        n_jobs=n_jobs,
        progressbar=progressbar,
    )
    return Fit(fit_data(spec, data))


def family_names() -> list[str]:
    """The values that `family` can take."""
    return list(FAMILIES)


def maximum_in_family(family: str, table: SurvivalTable) -> Model:
    """The point estimate on a table that a check has made, such as one of censorings."""
    return fit_table(ParametricSpec(formula=table.formula, family=family, method="mle"), table)
