"""`fit_cox` and `fit_fine_gray`."""

from typing import Any

from bayesgof import limits
from bayesgof.data.table import build_table
from bayesgof.errors import NotApplicableError, OptionError
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import Seed
from bayesgof.models.censoring_groups import with_censoring_groups
from bayesgof.models.cox_default import Request, fit_posterior
from bayesgof.models.cox_grouped import fit_grouped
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
    likelihood: str = "auto",
    priors: Priors = None,
    baseline_prior: Gamma | HalfNormal | None = None,
    expected_changes: float = 3.0,
    ties: str = "auto",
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

    The default posterior is that of the full likelihood, with a baseline that is constant on intervals. Where that
    would bias the coefficients, the fit cuts more finely, or uses the partial likelihood or that of grouped times,
    and says so when printed. Your own `cuts`, `baseline`, `likelihood` and priors are always obeyed, with a warning if
    they move a coefficient by over half a standard error.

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
    likelihood : {"auto", "full", "partial"}
        `"partial"` is Volf's procedure: coefficients from the partial-likelihood posterior, then a baseline for
        each draw.
    priors : Normal, StudentT or dict, optional
        One prior for all coefficients, or priors by term or design column, on the scale of the data. The default
        is Normal(0, 2.5) per standard deviation, among those at risk, of any combination of the columns; so centring a
        column or choosing another reference level changes nothing.
    baseline_prior : Gamma or HalfNormal, optional
        The prior of the levels, or of the random walk's drift.
    expected_changes : float
        The prior mean number of change points in each stratum.
    ties : {"auto", "efron", "breslow", "grouped"}
        `"grouped"` is the exact likelihood of times that are known only to lie between two visits, or within a whole
        year: a subject recorded at a time, censored or not, was at risk for the whole step that ends there.
        `"auto"` is Efron's approximation for `method="mle"`; a posterior is of grouped times if ties are heavy.
    weights : str or array, optional
        Whole numbers count repeated subjects; other weights are sampling weights and get robust errors.
    subject : str or array, optional
        Joins the start/stop rows of one subject.
    sampler : {"auto", "nuts", "metropolis"}
        `"auto"` is NUTS; but for grouped times, or from 10,000 rows on, it is Metropolis if a pilot run mixes well.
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
    Cox (1972), Regression models and life-tables. Prentice and Gloeckler (1978), Regression analysis of grouped
    survival data. Volf, On analysis of martingale residuals in lifetime models.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> fit.coef.round(3).to_dict()
    {'age': 0.017, 'sex': -0.513}
    """
    limits.choice("ties", ties, ("auto", "efron", "breslow", "grouped"))
    options = Sampling.checked(sampler, draws, tune, chains, target_accept, random_seed, n_jobs, progressbar)
    limits.choice("likelihood", likelihood, ("auto", "full", "partial"))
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
        table = build_table(formula, data, weights=weights, subject=subject)
        if ties == "grouped":
            return finish(fit_grouped(table, {}))
        return finish(fit_partial(table, "efron" if ties == "auto" else ties, {}))
    table = build_table(formula, data, weights=weights, subject=subject)
    request = Request(baseline, cuts, priors, baseline_prior, likelihood, ties, expected_changes)
    return finish(fit_posterior(table, {}, options, request))


def fit_fine_gray(
    formula: str,
    data: Any,
    *,
    cause: Any,
    censored: Any = 0,
    censoring_groups: Any = "auto",
    method: str = "mcmc",
    baseline: str = "gamma",
    cuts: Any = None,
    priors: Priors = None,
    baseline_prior: Gamma | HalfNormal | None = None,
    ties: str = "auto",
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
    error beside it.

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
    censoring_groups : "auto", None, str, list of str or array
        Groups that each get their own censoring curve, as with `cengroup` in R's `crr`; numbers with over five values
        are cut at quartiles. None is one curve for all, which is right only if censoring does not depend on the terms.
        `"auto"` tests that, and groups by the terms at fault, with a warning, if it moves a coefficient.
    ties : {"auto", "breslow", "grouped"}
        As in `fit_cox`, but `"auto"` is Breslow's approximation for `method="mle"`, as in `crr`.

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
    limits.choice("ties", ties, ("auto", "breslow", "grouped"))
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
    table, settings = with_censoring_groups(table, censoring_groups)
    settings["cause"] = str(cause)
    if method == "mle":
        require_unused(
            method,
            baseline=baseline != "gamma",
            cuts=cuts is not None,
            priors=priors is not None,
            baseline_prior=baseline_prior is not None,
        )
        return finish(fit_grouped(table, settings) if ties == "grouped" else fit_partial(table, "breslow", settings))
    return finish(fit_posterior(table, settings, options, Request(baseline, cuts, priors, baseline_prior, ties=ties)))
