"""`check`: every test that applies, as findings with advice."""

from collections.abc import Sequence
from typing import Any

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.fits.fit import Fit, model_of
from bayesgof.fits.multistate import MultiStateFit
from bayesgof.inference.running import Resampling, Seed
from bayesgof.report.battery import Battery, Questions
from bayesgof.report.report import Report
from bayesgof.report.stakes import TOLERANCE
from bayesgof.report.states.checking import check_states
from bayesgof.report.testing import run_checks
from bayesgof.report.wording import make_report


@shared_arguments
def check(
    fit: Fit | MultiStateFit,
    by: Any = None,
    *,
    candidates: Sequence[str] | str | None = None,
    groups: str | None = None,
    exposure: str | None = None,
    tolerance: float = TOLERANCE,
    alpha: float = 0.05,
    censoring: str | Fit = "censored",
    closing: Any = "auto",
    n_resamples: int = 1000,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Report:
    """Run every test that applies to a fit, and report what is wrong, how badly, and what to change.

    A true model gets any finding with probability at most about `alpha`, since the tests share that chance between
    them. On large data, costly tests are trimmed or skipped, and the report says so.

    A multi-state fit shares it among all its transitions, with a Markov test for each that can be entered at different
    times, and `occupancy_bands` for the whole.

    Parameters
    ----------
    $fit
    by : str, list of str or array, optional
        Strata of your own for one more set of `residual_bands`.
    $candidates
    $groups
    $exposure
    $tolerance
    $alpha
    $censoring
    $closing
    n_resamples : int
        For each multiplier test, to begin with. A test gets more if these are too few to decide it.
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    Report
        Print it, or show it in a notebook. Its `findings` are a frame.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
    >>> bg.check(fit, random_seed=1).findings.loc[0, ["message", "remedy"]].tolist()
    ['bili: the effect is not linear', 'Surv(time, status == 2) ~ age + log(bili)']
    """
    alpha = limits.probability("alpha", alpha)
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    asked = {"by": by, "candidates": candidates, "groups": groups, "censoring": censoring, "closing": closing}
    asked |= {"exposure": exposure, "tolerance": tolerance}
    if isinstance(fit, MultiStateFit):
        return check_states(fit, options, alpha, **asked)

    battery = Battery(fit, options, Questions.checked(model_of(fit), **asked))
    return make_report(battery, run_checks(battery, alpha), alpha)
