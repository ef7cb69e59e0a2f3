"""`fit_cox` and `fit_fine_gray`."""

from typing import Any

from bayesgof import limits
from bayesgof.data.table import build_table
from bayesgof.errors import NotApplicableError, OptionError
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import Seed
from bayesgof.models.cox_bayes import fit_piecewise
from bayesgof.models.cox_partial import fit_partial
from bayesgof.models.fit import METHODS, Fit, finish
from bayesgof.models.priors import Gamma, HalfNormal, Priors, require_unused


def fit_cox(
    formula: str,
    data: Any,
    *,
    method: str = "mcmc",
    baseline: str = "gamma",
    cuts: Any = None,
    likelihood: str = "full",
    priors: Priors = None,
    baseline_prior: Gamma | HalfNormal | None = None,
    expected_changes: float = 3.0,
    ties: str = "efron",
    weights: Any = None,
    subject: Any = None,
    sampler: str = "auto",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.8,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Fit a Cox proportional hazards model.

    Parameters
    ----------
    formula : str
        As in R: `"Surv(time, status == 2) ~ age + log(bili) + strata(sex)"`.
    data : DataFrame
        From pandas or polars. Rows with missing values in the columns used are dropped with a warning.
    method : {"mcmc", "mle"}
        A posterior with a piecewise-constant baseline, or the maximum of the partial likelihood.
    baseline : {"gamma", "random_walk", "changepoint"}
        Independent levels, smoothed levels, or levels that change at random times.
    cuts : int or sequence of float, optional
        The number of intervals, or the times between them. The default is about the square root of the number of
        events, cut at quantiles of the event times. For `"changepoint"` these are the candidate times.
    likelihood : {"full", "partial"}
        `"partial"` is Volf's procedure: coefficients from the partial-likelihood posterior, then a baseline for
        each draw.
    priors : Normal, StudentT or dict, optional
        One prior for all coefficients, or priors by term or design column, on the scale of the data. The default
        is Normal(0, 2.5) per standard deviation of each column.
    baseline_prior : Gamma or HalfNormal, optional
        The prior of the levels, or of the random walk's drift.
    expected_changes : float
        The prior mean number of change points in each stratum.
    ties : {"efron", "breslow"}
        For `method="mle"`.
    weights : str or array, optional
        Whole numbers count repeated subjects; other weights are sampling weights and get robust errors.
    subject : str or array, optional
        Joins the start/stop rows of one subject.
    sampler : {"auto", "nuts", "metropolis"}
        `"auto"` is NUTS below 10,000 rows, and Metropolis above if a pilot run mixes well.
    draws, tune, chains : int
        Draws kept and tuning steps in each chain, and the number of chains.
    target_accept : float
        For NUTS. Raise it if there are divergences.
    random_seed : int or Generator, optional
        The same seed gives the same numbers. Without one, a seed is drawn and shown with the fit.
    n_jobs : int, optional
        Threads; by default all cores, up to eight.
    progressbar : bool
        Whether long work shows a bar.

    References
    ----------
    Cox (1972), Regression models and life-tables. Volf, On analysis of martingale residuals in lifetime models.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> fit.coef.round(3).to_dict()
    {'age': 0.017, 'sex': -0.513}
    """
    limits.choice("ties", ties, ("efron", "breslow"))
    options = Sampling.checked(sampler, draws, tune, chains, target_accept, random_seed, n_jobs, progressbar)
    limits.choice("likelihood", likelihood, ("full", "partial"))
    if expected_changes != 3.0 and baseline != "changepoint":
        raise OptionError("expected_changes belongs to baseline='changepoint'")
    if limits.choice("method", method, METHODS) == "mle":
        require_unused(
            method,
            baseline=baseline != "gamma",
            cuts=cuts is not None,
            priors=priors is not None,
            baseline_prior=baseline_prior is not None,
        )
        return finish(fit_partial(build_table(formula, data, weights=weights, subject=subject), ties, {}))
    table = build_table(formula, data, weights=weights, subject=subject)
    return finish(
        fit_piecewise(
            table,
            {},
            options,
            baseline=baseline,
            cuts=cuts,
            coefficient_priors=priors,
            baseline_prior=baseline_prior,
            likelihood=likelihood,
            expected_changes=expected_changes,
        )
    )


def fit_fine_gray(
    formula: str,
    data: Any,
    *,
    cause: Any,
    censored: Any = 0,
    method: str = "mcmc",
    baseline: str = "gamma",
    cuts: Any = None,
    priors: Priors = None,
    baseline_prior: Gamma | HalfNormal | None = None,
    sampler: str = "auto",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.8,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Fit Fine and Gray's model for the cumulative incidence of one cause among competing ones.

    Subjects who fail of another cause stay in the risk set, weighted by the Kaplan-Meier chance of remaining
    uncensored. `method="mle"` gives the full sandwich variance. `method="mcmc"` samples the weighted piecewise
    likelihood, which gives a *pseudo-posterior*: it takes the weights as known, so the summary shows the sandwich
    error beside it. The weights assume that censoring does not depend on the covariates.

    Parameters not listed here are those of `fit_cox`.

    Parameters
    ----------
    formula : str
        `"Surv(time, status) ~ terms"`, where `status` holds the cause of each exit. Delayed entry, start/stop rows
        and `strata()` are refused, since one censoring curve cannot weight them.
    cause : int or str
        The code or label of the cause of interest.
    censored : int, str or None
        The code or label for censoring, or None if nobody is censored.

    References
    ----------
    Fine and Gray (1999), A proportional hazards model for the subdistribution of a competing risk.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_fine_gray("Surv(time, status) ~ log(bili)", bg.datasets.load_pbc(), cause=2, method="mle")
    >>> list(fit.coef.index)
    ['log(bili)']
    """
    options = Sampling.checked(sampler, draws, tune, chains, target_accept, random_seed, n_jobs, progressbar)
    limits.choice("method", method, METHODS)
    table = build_table(formula, data, causes=(cause, censored))
    if table.rows.has_entry:
        raise NotApplicableError(
            "Fine and Gray's weights allow for right censoring only, not delayed entry or start/stop rows; "
            "write Surv(time, status), or fit a Cox model for each cause"
        )
    if len(table.strata) > 1:
        raise NotApplicableError(
            "strata() is not supported in a Fine-Gray fit; make it a term, or fit each stratum alone"
        )
    settings = {"cause": str(cause)}
    if method == "mle":
        require_unused(
            method,
            baseline=baseline != "gamma",
            cuts=cuts is not None,
            priors=priors is not None,
            baseline_prior=baseline_prior is not None,
        )
        return finish(fit_partial(table, "breslow", settings))
    return finish(
        fit_piecewise(
            table,
            settings,
            options,
            baseline=baseline,
            cuts=cuts,
            coefficient_priors=priors,
            baseline_prior=baseline_prior,
        )
    )
