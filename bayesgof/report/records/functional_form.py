"""Is each covariate's effect linear?"""

from functools import partial

import numpy as np

from bayesgof.checks.departures import nonlinearity
from bayesgof.checks.multipliers import functional_form_test
from bayesgof.checks.terms import model_orderings
from bayesgof.core.rows import Array
from bayesgof.data.design import smooth_name
from bayesgof.data.expressions import quote
from bayesgof.models.protocol import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, Outcome, Words
from bayesgof.report.records.of_cox_model import CoxCheck, for_penalised_terms
from bayesgof.report.records.sizes import off_by

FEW_VALUES = 5


class FunctionalForm(CoxCheck):
    name = "functional_form"
    title = "functional form test"
    kind = Kind("functional_form", rank=0, as_cause="the form of {term}", of_term=True)
    share = 6
    order = 10

    def run(self, battery: Battery) -> list[Outcome]:
        return self.resample(battery, functional_form_test)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        cox = self.cox(battery)
        departure = nonlinearity(cox, model_orderings(cox.table)[term])
        size = f"over the middle 95% of its values, the hazard is off by {off_by(departure)}"
        return Words(
            message=f"{term}: the effect is not linear",
            advice=_advice(battery.model, term),
            size=size if departure.df else "",
            plot=partial(battery.results[FunctionalForm.name].plot, term),
            strength=departure.evidence,
        )


class SplineScore(FunctionalForm):
    name = "spline_score"
    title = "spline score test"
    share = 16
    order = 60

    def applies(self, battery: Battery) -> bool:
        if FunctionalForm.name not in battery.results:
            return False
        # In these cases its variance is wrong, or ties look like nonlinearity.
        cox = self.cox(battery)
        return not (cox.table.robust or cox.fine_gray or cox.ignores_grouping)

    def run(self, battery: Battery) -> list[Outcome]:
        cox = self.cox(battery)
        columns = model_orderings(cox.table)
        terms = battery.results[FunctionalForm.name].table.index
        departures = {term: nonlinearity(cox, columns[term]) for term in terms}
        pvalues = {term: departure.pvalue for term, departure in departures.items() if departure.df}
        return [Outcome(term, pvalue, pvalue * len(pvalues)) for term, pvalue in pvalues.items()]


def is_skewed(x: Array) -> bool:
    """Whether a column has a long tail to the right."""
    return bool(x.mean() - np.median(x) > 0.1 * x.std())


def _advice(model: Model, term: str) -> str:
    table = model.table
    if term not in table.names:
        return f"Give the spline or polynomial in {term} more degrees of freedom."
    sources = table.sources_of(term)
    if len(sources) > 1:
        return f"Try splines or other transformations of {' and '.join(sorted(sources))}."
    column = quote(sources.pop())
    if term in table.smooth or smooth_name(term) in table.terms:
        written = quote(term) if term in table.frame.columns else term
        return f"Give its smooth more freedom, as in s({written}, df=15), or add a term for a jump in {column}."
    x = table.rows.x[:, table.names.index(term)]
    if len(np.unique(x)) <= FEW_VALUES:
        return f"Treat it as a factor, C({column})."
    if term in table.frame.columns and x.min() > 0 and is_skewed(x):
        return f"Try log({column}) or a smooth, s({column}).{for_penalised_terms(model)}"
    return f"Try a smooth, s({column}).{for_penalised_terms(model)}"
