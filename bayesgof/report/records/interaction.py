"""Does the effect of one term depend on another?"""

from typing import Any

from bayesgof.checks.added_terms import Pair, pairs_to_test
from bayesgof.checks.departures import Departure
from bayesgof.data import rewriting
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.of_cox_model import ScoreCheck
from bayesgof.report.records.sizes import of_added_columns
from bayesgof.report.remedies import Change


class Interaction(ScoreCheck):
    name = "interaction"
    title = "interaction score test"
    kind = Kind("interaction", rank=0, as_cause="the interaction {term}")
    share = 22
    order = 62

    def run(self, battery: Battery) -> list[TermTest]:
        pairs, notes = pairs_to_test(self.cox(battery))
        for note in notes:
            battery.note(note)
        return self.score_tests(battery, ((pair.label, self._departure(battery, pair)) for pair in pairs))

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        pairs, _ = pairs_to_test(self.cox(battery))
        pair = next(pair for pair in pairs if pair.label == term)
        departure = self._departure(battery, pair)
        product = f"{pair.first.written}:{pair.second.written}"
        advice = f"Add their interaction, {product}."
        formula = rewriting.with_term(battery.model.table.formula, product)
        by: list[Any] = [rewriting.variable_in(effect.atom) for effect in (pair.first, pair.second)]
        return Words(
            message=f"{term}: the effect of each depends on the other",
            advice=advice,
            changes=[Change(formula=formula, advice=advice, size=of_added_columns)],
            plot=battery.bands_plot(by, bins=2),
            strength=departure.evidence,
            shares=departure.shares(),
            columns=pair.first.sources | pair.second.sources,
        )

    def _departure(self, battery: Battery, pair: Pair) -> Departure:
        cox = self.cox(battery)
        return Departure(cox, pair.products(cox.table.rows.position))
