"""Is each covariate's effect linear?"""

from functools import partial

import numpy as np

from bayesgof.checks.departures import has_long_tail, logarithm, nonlinearity
from bayesgof.checks.multipliers import functional_form_test
from bayesgof.checks.terms import has_two_values, model_orderings
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.forms import other_forms
from bayesgof.report.records.of_cox_model import CoxCheck, ScoreCheck


class FunctionalForm(CoxCheck):
    name = "functional_form"
    title = "functional form test"
    kind = Kind("functional_form", rank=0, as_cause="the form of {term}", of_term=True)
    share = 12
    order = 10

    def run(self, battery: Battery) -> list[TermTest]:
        return self.resample(battery, functional_form_test)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        cox = self.cox(battery)
        departure = nonlinearity(cox, model_orderings(cox.table)[term])
        result = battery.results[FunctionalForm.name]
        # Beside a linear term, cumulative residuals turn where the effect jumps.
        panel = result._panel_of(term)
        jump = float(panel.x[np.abs(panel.observed[:-1]).argmax()])
        return Words(
            message=f"{term}: the effect is not linear",
            advice=f"Try another form of {' and '.join(sorted(cox.table.sources_of(term)))}.",
            changes=other_forms(battery.model, term, jump),
            plot=partial(result.plot, term),
            strength=departure.evidence,
            shares=departure.shares(),
        )


class SplineScore(ScoreCheck, FunctionalForm):
    name = "spline_score"
    title = "spline score test"
    share = 14
    order = 60

    def run(self, battery: Battery) -> list[TermTest]:
        cox = self.cox(battery)
        columns = {term: x for term, x in model_orderings(cox.table).items() if not has_two_values(x)}
        return self.score_tests(battery, ((term, nonlinearity(cox, x)) for term, x in columns.items()))


class LogScore(ScoreCheck, FunctionalForm):
    """A long tail is the commonest cause of a wrong form, and the spline's test leaves the tail out."""

    name = "log_score"
    title = "score test of its logarithm"
    share = 6
    order = 61

    def run(self, battery: Battery) -> list[TermTest]:
        cox = self.cox(battery)
        table = cox.table
        straight = set(table.terms).intersection(table.frame.columns).difference(table.in_smooths)
        orderings = model_orderings(table).items()
        columns = {term: x for term, x in orderings if term in straight and has_long_tail(table.rows.repeated(x))}
        return self.score_tests(battery, ((term, logarithm(cox, x)) for term, x in columns.items()))
