"""Is each covariate's effect linear?"""

from functools import partial

import numpy as np

from bayesgof.checks.departures import logarithm, nonlinearity
from bayesgof.checks.multipliers import along_terms
from bayesgof.checks.terms import has_two_values, model_orderings
from bayesgof.core.rows import Array
from bayesgof.models.advice import Author, Rewrite
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.cuts import cut_point
from bayesgof.report.records.forms import logarithm_of, other_forms
from bayesgof.report.records.of_terms import Addition, ScoreCheck, TermCheck
from bayesgof.report.remedies import CHOSEN, HELPS
from bayesgof.terms.logarithms import has_long_tail, log_offset


class FunctionalForm(TermCheck):
    name = "functional_form"
    title = "functional form test"
    kind = Kind("functional_form", rank=0, as_cause="the form of {term}", of_term=True)
    share = 12
    order = 10

    def run(self, battery: Battery) -> list[TermTest]:
        return self.resample(battery, along_terms)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        model = self.martingales(battery)
        x = model_orderings(model.table)[term]
        departure = nonlinearity(model, x)
        result = battery.results[FunctionalForm.name]
        # Beside a linear term, cumulative residuals turn where the effect jumps.
        panel = result._panel_of(term)
        axis = panel.x[:-1]
        rows = model.table.rows
        jump = cut_point(axis, panel.observed[: len(axis)], x, rows.repeated(x)[rows.repeated(rows.ended)])
        gains = {addition: addition.gain(model) for addition in _simple_forms(term, x, jump)}
        simplest = max(gains, key=gains.__getitem__)

        def rewrite(author: Author) -> Rewrite:
            return simplest.rewrite(model, author) if gains[simplest] + HELPS > departure.gain else author.bending(term)

        return Words(
            message=f"{term}: the effect is not linear",
            advice=f"Try another form of {' and '.join(sorted(model.table.sources_of(term)))}.",
            changes=other_forms(battery.model, term, jump),
            rewrite=rewrite,
            plot=partial(result.plot, term),
            gain=max(departure.gain, gains[simplest]),
            shares=departure.shares(),
        )


def _simple_forms(term: str, x: Array, jump: str | None) -> list[Addition]:
    """One more column: a square, a jump and perhaps a logarithm. A square would make much of a long tail."""
    forms = [] if jump is None else [Addition(f"I({term} > {jump})", 1.0 * (x > float(jump))[:, None], CHOSEN)]
    if not has_long_tail(x):
        forms.append(Addition(f"I({term} ** 2)", (x[:, None] - x.mean()) ** 2))
    if written := logarithm_of(term, x):
        forms.append(Addition(written, np.log(x + log_offset(x))[:, None]))
    return forms


class SplineScore(ScoreCheck, FunctionalForm):
    name = "spline_score"
    title = "spline score test"
    share = 14
    order = 60

    def run(self, battery: Battery) -> list[TermTest]:
        model = self.martingales(battery)
        columns = {term: x for term, x in model_orderings(model.table).items() if not has_two_values(x)}
        return self.score_tests(battery, ((term, nonlinearity(model, x)) for term, x in columns.items()))


class LogScore(ScoreCheck, FunctionalForm):
    """A long tail is the commonest cause of a wrong form, and the spline's test leaves the tail out."""

    name = "log_score"
    title = "score test of its logarithm"
    share = 6
    order = 61

    def run(self, battery: Battery) -> list[TermTest]:
        model = self.martingales(battery)
        table = model.table
        straight = set(table.terms).intersection(table.frame.columns).difference(table.in_smooths)
        orderings = model_orderings(table).items()
        columns = {term: x for term, x in orderings if term in straight and has_long_tail(table.rows.repeated(x))}
        return self.score_tests(battery, ((term, logarithm(model, x)) for term, x in columns.items()))
