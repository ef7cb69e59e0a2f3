"""`repair`: apply the leading remedy, check again, and show what changed."""

from collections.abc import Sequence
from typing import Any

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.running import Resampling, Seed
from bayesgof.models.spec import MethodSpec
from bayesgof.report.battery import Questions
from bayesgof.report.repairing.conclusions import Conclusions
from bayesgof.report.repairing.result import Repair
from bayesgof.report.repairing.search import Search

__all__ = ["Repair", "repair"]

_MOST_STEPS = 100


@shared_arguments
def repair(
    fit: Fit,
    by: Any = None,
    *,
    candidates: Sequence[str] | str | None = None,
    groups: str | None = None,
    max_steps: int = 6,
    time: float | None = None,
    alpha: float = 0.05,
    censoring: str | Fit = "censored",
    closing: Any = "auto",
    n_resamples: int = 1000,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Repair:
    """Mend a model: apply the leading remedy that `check` gives, refit and check again, until nothing is found.

    It also stops when no finding has a remedy, or after `max_steps`. A parametric fit may get another family, more
    knots, `shape` or `cure`. A Bayesian fit is repaired by way of maximum-likelihood fits where it can be, and sampled
    at the end. The final model is chosen from the data, so its intervals and p-values are somewhat too sure.

    Parameters
    ----------
    $fit
    by : str, list of str or array, optional
        As in `check`.
    $candidates
    $groups
    max_steps : int
        The most changes to make.
    time : float, optional
        The time by which predicted risks are compared; by default the median of the event times.
    $alpha
    $censoring
    $closing
    n_resamples : int
        As in `check`.
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    Repair
        The repaired `fit`, its `steps`, the last `report`, and whether the conclusions moved.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
    >>> bg.repair(fit, random_seed=1).fit.formula
    'Surv(time, status == 2) ~ age + log(bili)'
    """
    model = model_of(fit)
    if not isinstance(model.spec, MethodSpec):
        raise model.refusal("call to repeat, so it cannot be repaired", "use check, and change the model yourself")
    max_steps = limits.count("max_steps", max_steps, 1, _MOST_STEPS)
    time = None if time is None else limits.positive("time", time)
    alpha = limits.probability("alpha", alpha)
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    questions = Questions.checked(
        model, by=by, candidates=candidates, groups=groups, censoring=censoring, closing=closing
    )

    search = Search(fit, options, questions, alpha)
    search.run(max_steps)
    return Repair(
        fit=search.current,
        report=search.report,
        _original=fit,
        _first_influence=search.first_influence,
        _steps=search.steps,
        _at_limit=len(search.steps) == max_steps,
        _conclusions=Conclusions.of(fit, search.current, search.steps, time),
    )
