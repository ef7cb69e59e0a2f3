"""`fit_cox` and `fit_fine_gray`."""

from typing import Any

from bayesgof.arguments import shared_arguments
from bayesgof.fits.fit import Fit
from bayesgof.inference.running import Seed
from bayesgof.models.cox.spec import CoxSpec, FineGraySpec
from bayesgof.models.fitting import fit_data
from bayesgof.terms.priors import Gamma, HalfNormal, Priors


@shared_arguments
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
    counts: Any = None,
    subject: Any = None,
    robust: bool = False,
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

    If events are only known to lie between two times, write `Surv(lower, upper, type="interval2")`. Both methods then
    fit a piecewise-constant baseline by the full likelihood, and a posterior smooths its slope in log time.

    Parameters
    ----------
    formula : str
        As in R: `"Surv(time, status == 2) ~ age + log(bili) + strata(sex)"`. `tv(x)` lets an effect change over time,
        smoothly or with `cuts=c(90, 180)` by period; `s(x)` is a smooth effect; `(1 | g)` a shared frailty; and
        `cluster(g)` gives robust errors.
    $data
    method : {"mcmc", "mle"}
        A posterior with a piecewise-constant baseline, or the maximum of the partial likelihood.
    $baseline
    cuts : int or sequence of float, optional
        The number of intervals, or the times between them. The default is about the square root of the number of
        events, cut at quantiles of the event times. For `"changepoint"` these are the candidate times. Events in
        intervals get fewer, or one for each visit if all share a few; they take `cuts` with `method="mle"` too.
    likelihood : {"auto", "full", "partial"}
        `"partial"` is Volf's procedure: coefficients from the partial-likelihood posterior, then a baseline for
        each draw.
    $priors
    $baseline_prior
    expected_changes : float
        The prior mean number of change points in each stratum.
    ties : {"auto", "efron", "breslow", "grouped"}
        `"grouped"` is the exact likelihood of times that are known only to lie between two visits, or within a whole
        year: a subject recorded at a time, censored or not, was at risk for the whole step that ends there.
        `"auto"` takes that likelihood if ties are heavy; otherwise an estimate uses Efron's approximation.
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
        Print it for a summary, or pass it to `check`.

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
    spec = CoxSpec(
        formula=formula,
        method=method,
        baseline=baseline,
        cuts=cuts,
        likelihood=likelihood,
        priors=priors,
        baseline_prior=baseline_prior,
        expected_changes=expected_changes,
        ties=ties,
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


@shared_arguments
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
    weights: Any = None,
    counts: Any = None,
    robust: bool = False,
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
    likelihood, which gives a *pseudo-posterior*: it takes the weights as known, so its errors and intervals follow the
    sandwich too.

    Parameters
    ----------
    formula : str
        `"Surv(time, status) ~ terms"`, where `status` holds the cause of each exit. Delayed entry, start/stop rows
        and `strata()` are refused, since one censoring curve cannot weight them. `tv()`, `s()` and `cluster()` are as
        in `fit_cox`.
    $data
    cause : int or str
        The code or label of the cause of interest.
    censored : int, str or None
        The code or label for censoring, or None if nobody is censored. If no row has the default of 0, the call
        is refused, since the censored may be passing for competing events.
    censoring_groups : "auto", None, str, list of str or array
        Groups that each get their own censoring curve, as with `cengroup` in R's `crr`; numbers with over five values
        are cut at quartiles. None is one curve for all, which is right only if censoring does not depend on the terms.
        `"auto"` tests that, and groups by the terms at fault, with a warning, if it moves a coefficient.
    method : {"mcmc", "mle"}
        The pseudo-posterior, or the maximum of the weighted partial likelihood.
    $baseline
    cuts : int or sequence of float, optional
        The number of intervals of the baseline, or the times between them, as in `fit_cox`.
    $priors
    $baseline_prior
    ties : {"auto", "breslow", "grouped"}
        As in `fit_cox`, but unless ties are heavy an estimate uses Breslow's approximation, as `crr` does.
    weights, counts : None
        Neither is supported, since the curve of censoring would need them too. To give one is an error.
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
        Its `cumulative_incidence` predicts the chance of the cause.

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
    spec = FineGraySpec(
        formula=formula,
        cause=cause,
        censored=censored,
        censoring_groups=censoring_groups,
        method=method,
        baseline=baseline,
        cuts=cuts,
        priors=priors,
        baseline_prior=baseline_prior,
        ties=ties,
        weights=weights,
        counts=counts,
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
