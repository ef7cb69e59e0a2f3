"""Is each effect constant over time?"""

from functools import partial

import numpy as np

from bayesgof.checks.departures import Departure, drifts
from bayesgof.checks.multipliers import proportionality_test
from bayesgof.checks.schoenfeld import schoenfeld_test
from bayesgof.data.design import smooth_name
from bayesgof.data.expressions import quote
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.fit import Fit
from bayesgof.models.protocol import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Fault, Kind, Outcome, Words
from bayesgof.report.records.functional_form import FEW_VALUES, is_skewed
from bayesgof.report.records.of_cox_model import CoxCheck, for_penalised_terms
from bayesgof.report.records.sizes import off_by

_NO_DRIFT = Departure(statistic=0.0, df=0, pvalue=1.0, factor=1.0)


class Proportionality(CoxCheck):
    name = "proportionality"
    title = "proportionality test"
    kind = Kind("proportionality", rank=0, as_cause="the changing effect of {term}", of_term=True)
    share = 38
    order = 20

    def run(self, battery: Battery) -> list[Outcome]:
        for term in battery.model.table.varying:
            battery.note(f"{term} is not tested for proportionality: its effect already changes over time.")
        return self.resample(battery, proportionality_test)

    def fault(self, battery: Battery, term: str) -> Fault:
        """The columns of a factor or a spline make one finding."""
        return Fault(self.kind, self.cox(battery).table.term_of(term) or term)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        cox = self.cox(battery)
        has_schoenfeld = Schoenfeld.name in battery.results
        departures = drifts(cox) if has_schoenfeld else [_NO_DRIFT] * len(cox.names)
        worst = max(cox.table.terms[term], key=lambda j: departures[j].evidence)
        shown = battery.results[Schoenfeld.name if has_schoenfeld else Proportionality.name]
        return Words(
            message=f"{term}: the effect changes over time, so hazards are not proportional",
            advice=_advice(battery.model, term) + for_penalised_terms(battery.model),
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
    table = model.table
    smooth = next((own for own in table.terms if smooth_name(own) == term), None)
    term = smooth or term
    formula = table.parsed
    if term not in [formula.label(key) for key, *others in formula.terms if not others]:
        return "Make a column of this interaction, and put that in tv()."
    x = table.rows.x[:, table.terms[term][0]]
    written = quote(term) if term in table.frame.columns else term
    if smooth and is_skewed(x) and x.min() >= 0:  # a change of its slope would be all in the long tail
        written = f"log({written})" if x.min() > 0 else f"log1p({written})"
    elif term in table.varying:
        return f"The shape of its curve changes too, which tv() cannot follow; add tv(I({written}^2))."

    if not isinstance(model.spec, CoxSpec):
        return f"Add tv({written}) to the formula and use fit_cox, or try another family."
    advice = f"Add tv({written}) to the formula, which lets the effect change"
    if len(np.unique(x)) > FEW_VALUES or model.traits.subdistribution:
        return f"{advice}."
    strata = term if term.startswith("I(") else ", ".join(map(quote, table.sources[term]))
    return f"{advice}; or if its size is of no interest, put strata({strata}) in its place."
