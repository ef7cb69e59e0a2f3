"""`check`: every test that applies, as findings with advice."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.running import Resampling, Seed
from bayesgof.models import summary
from bayesgof.report import influence
from bayesgof.report.battery import Battery, Questions
from bayesgof.report.findings import findings
from bayesgof.report.report import Report
from bayesgof.report.stakes import TOLERANCE
from bayesgof.report.testing import run_checks


@shared_arguments
def check(
    fit: Fit,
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
    questions = Questions.checked(
        model_of(fit),
        by=by,
        candidates=candidates,
        groups=groups,
        censoring=censoring,
        closing=closing,
        exposure=exposure,
        tolerance=tolerance,
    )
    battery = Battery(fit, options, questions)
    return make_report(battery, run_checks(battery, alpha), alpha)


def make_report(battery: Battery, tests: pd.DataFrame, alpha: float) -> Report:
    """Word what a battery's `tests` have found."""
    cautions = [f"The fit: {message}." for message in summary.cautions(battery.model)]
    found = findings(battery, tests, alpha)
    influential = influence.of_coefficients(battery)
    return Report(
        table=tests.drop(columns="within_check"),
        pvalue=float(tests["adjusted"].min()),
        results=battery.results,
        skipped=battery.skipped,
        notes=(*cautions, *battery.model.table.notes_on_empty_levels(battery.model.record.separated), *battery.notes),
        influence=tuple(influential),
        alpha=alpha,
        random_seed=battery.options.seed,
        _fit=battery.fit,
        _findings=found,
    )
