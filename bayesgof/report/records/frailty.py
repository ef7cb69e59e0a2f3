"""Do the members of the user's `groups` share a risk that the model lacks?"""

from dataclasses import replace

from bayesgof.checks.clustering import clustering_test
from bayesgof.data import rewriting
from bayesgof.data.syntax import quote
from bayesgof.martingales.weighted import gain_of
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.of_terms import TermCheck
from bayesgof.report.remedies import Change


class Frailty(TermCheck):
    name = "frailty"
    title = "frailty test"
    kind = Kind("frailty", rank=0, as_cause="the differences between groups of {term}")
    share = 20
    order = 66

    def applies(self, battery: Battery) -> bool:
        return battery.questions.groups is not None and super().applies(battery)

    def run(self, battery: Battery) -> list[TermTest]:
        column = battery.questions.groups
        assert column is not None
        options = replace(battery.options, size=battery.n_resamples(self.name, battery.n_joint))
        result = battery.run(self.name, lambda: clustering_test(self.martingales(battery), column, options))
        return [] if result is None else [TermTest(column, result.pvalue, n_resamples=options.size)]

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        result = battery.results[self.name]
        table = battery.model.table
        frailty = f"(1 | {quote(term)})"
        cluster = f"cluster({quote(term)})"
        changes = [
            Change(
                formula=rewriting.with_term(table.formula, frailty),
                advice=f"Add a frailty, {frailty}.",
                aside=f"For robust errors alone, add {cluster} instead.",
                comparable=False,
            ),
            Change(
                formula=rewriting.with_term(table.formula, cluster),
                advice=f"Add {cluster}, for errors that allow for the groups.",
                comparable=False,
            ),
        ]
        is_complete = table.frame[term].notna().all()
        return Words(
            message=f"{term}: its groups differ in risk by more than the terms explain",
            advice=f"Fill in {term} where it is missing, and add {frailty} or {cluster}.",
            changes=changes if is_complete else [],
            rewrite=lambda author: author.grouping(quote(term)),
            size=f"the groups' residuals have {result.variance_ratio:.3g} times the variance that chance gives them",
            plot=result.plot,
            gain=max(result._gain, gain_of(result.pvalue)),
            shares=result._shares,
        )
