"""From a battery's tests to its report."""

import pandas as pd

from bayesgof.models import summary
from bayesgof.report import influence
from bayesgof.report.battery import Battery
from bayesgof.report.findings import findings
from bayesgof.report.report import Report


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
