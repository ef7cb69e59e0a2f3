"""Is each effect constant over time?"""

from functools import partial

import numpy as np

from bayesgof.checks.departures import Departure, drifts
from bayesgof.checks.multipliers import proportionality_test
from bayesgof.checks.schoenfeld import schoenfeld_test
from bayesgof.data.expressions import quote
from bayesgof.models.fit import Fit
from bayesgof.models.protocol import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Fault, Kind, Outcome, Words
from bayesgof.report.records.functional_form import FEW_VALUES
from bayesgof.report.records.of_cox_model import CoxCheck
from bayesgof.report.records.sizes import off_by

_NO_DRIFT = Departure(statistic=0.0, df=0, pvalue=1.0, factor=1.0)


class Proportionality(CoxCheck):
    name = "proportionality"
    title = "proportionality test"
    kind = Kind("proportionality", rank=0, as_cause="the changing effect of {term}", of_term=True)
    share = 38
    order = 20

    def run(self, battery: Battery) -> list[Outcome]:
        return self.resample(battery, proportionality_test)

    def fault(self, battery: Battery, term: str) -> Fault:
        """The columns of a factor or a spline make one finding."""
        return Fault(self.kind, battery.model.table.term_of(term) or term)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        cox = self.cox(battery)
        has_schoenfeld = Schoenfeld.name in battery.results
        departures = drifts(cox) if has_schoenfeld else [_NO_DRIFT] * len(cox.names)
        worst = max(cox.table.terms[term], key=lambda j: departures[j].evidence)
        shown = battery.results[Schoenfeld.name if has_schoenfeld else Proportionality.name]
        return Words(
            message=f"{term}: the effect changes over time, so hazards are not proportional",
            advice=_advice(battery.model, term),
            size=_size(cox.names[worst], departures[worst]),
            plot=partial(shown.plot, cox.names[worst]),
            strength=departures[worst].evidence,
        )


class Schoenfeld(Proportionality):
    name = "schoenfeld"
    title = "Schoenfeld test"
    share = 10
    order = 50

    def run(self, battery: Battery) -> list[Outcome]:
        cox = self.cox(battery)
        result = battery.run(self.name, lambda: schoenfeld_test(Fit(cox), robust=cox.table.robust))
        if result is None:
            return []
        pvalues = result.table["pvalue"]
        return [Outcome(term, pvalue, pvalue * len(pvalues)) for term, pvalue in pvalues.items()]


def _size(column: str, drift: Departure) -> str:
    if drift.ends is None or not drift.pvalue < 0.05:
        return ""
    early, late = drift.ends
    return (
        f"the Cox coefficient of {column} goes from about {early:.3g} early to {late:.3g} late; "
        f"its hazard ratio is off by {off_by(drift)}"
    )


def _advice(model: Model, term: str) -> str:
    if model.traits.subdistribution:
        return "Report the coefficient as an average over time, or fit a Cox model for each cause."
    table = model.table
    first_column = table.rows.x[:, table.terms[term][0]]
    start = "Split"
    if len(np.unique(first_column)) <= FEW_VALUES and model.traits.semiparametric:
        start = f"Stratify with strata({', '.join(map(quote, table.sources[term]))}), or split"
    return (
        f"{start} follow-up into start/stop rows with a coefficient for each period, as under 'Data and formulas' "
        "in the manual; fit_aalen shows the effect over time."
    )
