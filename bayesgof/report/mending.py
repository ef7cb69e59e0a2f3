"""`repair`: make the few changes that matter, and show what they moved."""

from collections.abc import Sequence
from typing import Any

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.fits.fit import Fit, model_of
from bayesgof.fits.multistate import MultiStateFit
from bayesgof.inference.progress import status_line
from bayesgof.inference.running import Resampling, Seed
from bayesgof.report import influence
from bayesgof.report.battery import Questions
from bayesgof.report.repairing.conclusions import Conclusions
from bayesgof.report.repairing.result import Repair
from bayesgof.report.repairing.search import Search
from bayesgof.report.stakes import TOLERANCE
from bayesgof.report.states.repairing import StatesRepair, repair_states
from bayesgof.report.testing import run_checks
from bayesgof.report.wording import make_report

_MOST_STEPS = 100


@shared_arguments
def repair(
    fit: Fit | MultiStateFit,
    by: Any = None,
    *,
    exposure: str | None = None,
    tolerance: float = TOLERANCE,
    candidates: Sequence[str] | str | None = None,
    groups: str | None = None,
    max_steps: int = 5,
    time: float | None = None,
    alpha: float = 0.05,
    censoring: str | Fit = "censored",
    closing: Any = "auto",
    n_resamples: int = 1000,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Repair | StatesRepair:
    """Mend a model with few and readable changes: check it, make the best change that matters, and check again.

    Forms are settled before changing effects and interactions. A log is preferred to a smooth, and a smooth to a cut
    point. A parametric fit may get another family, more knots, `shape` or `cure`. It stops when what is left is slight
    or has no remedy, or after `max_steps`, and takes out any step that later ones have made needless. A Bayesian fit
    is repaired by way of maximum-likelihood fits where it can be, and sampled at the end.

    The repaired fit knows that it was chosen. Its intervals allow for the terms that were passed over, and `validate`
    repeats the repair in each fold. The p-values of the added terms are still too small.

    Each transition of a multi-state fit is repaired so, and may get the time of entry as a term, or another clock.

    Parameters
    ----------
    $fit
    by : str, list of str or array, optional
        As in `check`.
    $exposure
    $tolerance
    $candidates
    $groups
    max_steps : int
        The most changes to make.
    time : float, optional
        The time by which predicted risks are reported; by default the median of the event times. A change to the risks
        by then matters too.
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
        The repaired `fit`, its `steps`, the last `report`, any `exposure` before and after, and whether the
        conclusions moved.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
    >>> bg.repair(fit, random_seed=1).fit.formula
    'Surv(time, status == 2) ~ age + log(bili)'
    """
    max_steps = limits.count("max_steps", max_steps, 1, _MOST_STEPS)
    alpha = limits.probability("alpha", alpha)
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    asked = {"by": by, "candidates": candidates, "groups": groups, "censoring": censoring, "closing": closing}
    asked |= {"exposure": exposure, "tolerance": tolerance, "time": time}
    if isinstance(fit, MultiStateFit):
        with status_line(progressbar) as say:
            return repair_states(fit, options, alpha, max_steps, say, **asked)

    model = model_of(fit)
    if not model.can_refit:
        raise model.refusal("call to repeat, so it cannot be repaired", "use check, and change the model yourself")
    questions = Questions.checked(model, **asked)
    with status_line(progressbar) as say:
        search = Search(original=fit, options=options, questions=questions, alpha=alpha, max_steps=max_steps, say=say)
        search.run()
        say("Repair: checking the result")
        last = search.current
        repaired = search.result
        return Repair(
            fit=repaired,
            report=make_report(last, run_checks(last, alpha), alpha),
            _original=fit,
            _first_influence=tuple(influence.of_coefficients(search.first)) if search.steps else (),
            _steps=search.steps,
            _at_limit=len(search.steps) == max_steps,
            _conclusions=Conclusions.of(fit, repaired, search.steps, questions.stakes),
        )
