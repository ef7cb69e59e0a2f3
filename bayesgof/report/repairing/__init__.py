"""`repair`: apply the leading remedy, check again, and show what changed."""

from functools import partial
from typing import Any

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.inference.running import Seed, resolve_seed
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.spec import MethodSpec
from bayesgof.report.checking import check
from bayesgof.report.repairing.conclusions import Conclusions
from bayesgof.report.repairing.result import Repair
from bayesgof.report.repairing.search import Search

__all__ = ["Repair", "repair"]

_MOST_STEPS = 100


@shared_arguments
def repair(
    fit: Fit,
    *,
    max_steps: int = 6,
    time: float | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Repair:
    """Mend a model: apply the leading remedy that `check` gives, refit and check again, until nothing is found.

    It also stops when no finding has a remedy, or after `max_steps`. For a parametric fit with a wrong baseline it
    tries the other families. A Bayesian fit is repaired by way of maximum-likelihood fits where it can be, and sampled
    at the end. The final model is chosen from the data, so its intervals and p-values are somewhat too sure.

    Parameters
    ----------
    $fit
    max_steps : int
        The most changes to make.
    time : float, optional
        The time by which predicted risks are compared; by default the median of the event times.
    $random_seed
    $progressbar
    **options : dict
        Any other arguments of `check`, such as `candidates`, `groups` and `alpha`.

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
    checked = partial(check, random_seed=resolve_seed(random_seed), progressbar=progressbar, **options)

    search = Search(fit, checked, progressbar, may_need_frailty=options.get("groups") is not None)
    search.run(max_steps)
    return Repair(
        fit=search.current,
        report=search.report,
        _original=fit,
        _steps=search.steps,
        _at_limit=len(search.steps) == max_steps,
        _conclusions=Conclusions.of(fit, search.current, search.steps, time),
    )
