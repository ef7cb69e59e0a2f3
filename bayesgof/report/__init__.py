"""`check`: every test that applies, as findings with advice."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.survival_test.causes import require_known
from bayesgof.data.grouping import group_rows
from bayesgof.errors import NotApplicableError
from bayesgof.inference.running import Resampling, Seed
from bayesgof.models import summary
from bayesgof.models.fit import Fit, model_of
from bayesgof.report.battery import Battery
from bayesgof.report.findings import findings
from bayesgof.report.records import CHECKS
from bayesgof.report.report import Report

__all__ = ["Report", "check"]

_LEAST_HITS = 10  # resamples expected beyond the level, below which few tests can reach it


@shared_arguments
def check(
    fit: Fit,
    by: Any = None,
    *,
    alpha: float = 0.05,
    censoring: str | Fit = "censored",
    closing: Any = "auto",
    n_resamples: int = 1000,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Report:
    """Run every test that applies to a fit, and report what is wrong, how badly, and what to try next.

    A true model gets any finding with probability at most about `alpha`, since the tests share that chance between
    them. On large data, costly tests are trimmed or skipped, and the report says so.

    Parameters
    ----------
    $fit
    by : str, list of str or array, optional
        Strata of your own for one more set of `residual_bands`, such as a column left out of the model.
    alpha : float
        The level for the report as a whole.
    censoring : str or Fit
        For `martingale_survival_test`. By default censored residuals are treated as censored, so that a poor model of
        censoring cannot pass for a fault of yours.
    closing : "auto", None, float, str or array
        For `martingale_survival_test`: when follow-up would have ended in any case.
    n_resamples : int
        For each resampling test. Raise it if you lower `alpha`.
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
    >>> bg.check(fit, random_seed=1).findings.loc[0, "message"]
    'bili: the effect is not linear'
    """
    alpha = limits.probability("alpha", alpha)
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    model = model_of(fit)
    model.require_finite()
    require_known(censoring)
    if by is not None:
        group_rows(model.table, by, 4, None, model.risk_score)  # a mistake in `by` should not wait for the rest

    battery = Battery(fit, options, by=by, censoring=censoring, closing=closing)
    for message in summary.cautions(model):
        battery.note(f"The fit: {message}.")
    tests = _run_checks(battery)
    if options.size * alpha < _LEAST_HITS:
        battery.note(f"{options.size} resamples are too few for most resampling tests to reach a finding at {alpha:g}.")
    return Report(
        table=tests.drop(columns="within_check"),
        pvalue=float(tests["adjusted"].min()),
        results=battery.results,
        skipped=battery.skipped,
        notes=tuple(battery.notes),
        alpha=alpha,
        random_seed=options.seed,
        _fit=fit,
        _findings=findings(battery, tests, alpha),
    )


def _run_checks(battery: Battery) -> pd.DataFrame:
    """A row for each test, with `adjusted`, its weighted Bonferroni p-value among them all."""
    rows = []
    for record in sorted(CHECKS.values(), key=lambda record: record.order):
        if record.applies(battery):
            rows += [(record.name, *outcome) for outcome in record.run(battery)]
    if not rows:
        reasons = "; ".join(f"{name}: {why}" for name, why in battery.skipped.items())
        raise NotApplicableError(f"no check applies: {reasons}")
    tests = pd.DataFrame(rows, columns=["check", "term", "pvalue", "within_check"])
    shares = {name: CHECKS[name].share for name in tests["check"]}
    tests["adjusted"] = np.minimum(tests["within_check"] * sum(shares.values()) / tests["check"].map(shares), 1.0)
    return tests
