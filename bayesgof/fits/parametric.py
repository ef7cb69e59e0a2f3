"""`fit_parametric`."""

from collections.abc import Sequence
from dataclasses import replace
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
    knots: int | Sequence[float] | None = None,
    scale: str = "hazard",
    shape: str | None = None,
    cure: bool | str = False,
    background: Any = None,
    age: str | float | None = None,
    additive: bool = False,
    ties: str = "auto",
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
        frailty multiplies the hazard in every family. For events that are only known to lie between two times, write
        `Surv(lower, upper, type="interval2")`.
    $data
    family : str
        For `"exponential"`, `"weibull"`, `"lognormal"`, `"loglogistic"` and `"generalised_gamma"`,
        `log T = Intercept + x beta + scale W`, as in R's `survreg`, and `strata()` gives each stratum its own scale.
        For `"gamma"`, `Intercept + x beta` is minus the log of the rate. `"gompertz"` has hazard
        `exp(Intercept + x beta + slope t)`, and `"siler"` `(a1 exp(-b1 t) + a2 + a3 exp(b3 t)) exp(x beta)`.
        `"spline"` is Royston and Parmar's, on which `tv(x)` gives x a spline of its own.
    method : {"mcmc", "mle"}
        A posterior, or the maximum of the likelihood.
    knots : int or list of float, optional
        For a spline: the number of inner knots, which go at quantiles of the event times, or their times. By default
        there are two. A posterior shrinks the bends, so spare knots do it little harm.
    scale : {"hazard", "odds", "normal"}
        For a spline: whether it is the log cumulative hazard, or the log odds or the probit of the risk. With no knots
        these are the Weibull, log-logistic and log-normal families.
    shape : str, optional
        Terms for the family's second parameter, as in `"~ arm"`: the log scale, the gamma's log shape, Gompertz's
        slope, or a spline's slope in log time.
    cure : bool or str
        Whether a share never has the event, or terms for its log odds, as in `"~ arm"`. The family and the formula then
        describe the others.
    background : DataFrame, optional
        A life table, with the columns `age` and `rate` and any others to match with the data's, such as `sex`. Each
        rate holds from its age to the next. The fitted hazard is the excess, and predictions are of all causes. Times,
        ages and rates must share one unit.
    age : str or float, optional
        With `background`: the column of ages at time zero, or 0 if time is age itself.
    additive : bool
        For Siler: covariates add `x beta` to the hazard instead, and `Intercept` is a2.
    ties : {"auto", "exact", "grouped"}
        Grouped times, such as visits or whole years, are each the end of the interval in which the event happened. By
        default times are taken so wherever `fit_cox` would, and the printed fit says so.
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
    >>> gbsg = bg.datasets.load_gbsg()
    >>> fit = bg.fit_parametric("Surv(rfstime, status) ~ hormon", gbsg, family="lognormal", cure=True, method="mle")
    >>> fit.summary().loc["cured_share", ["coef", "lower", "upper"]].round(2).tolist()
    [0.25, 0.13, 0.43]
    """
    spec = ParametricSpec(
        formula=formula,
        family=family,
        method=method,
        knots=knots,
        scale=scale,
        shape=shape,
        cure=cure,
        background=background,
        age=age,
        additive=additive,
        ties=ties,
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
    """The point estimate on a table that a check has made, such as one of censorings, with the formula's terms."""
    table = replace(table, sides={}, background=None)
    return fit_table(ParametricSpec(formula=table.formula, family=family, method="mle"), table)
