"""Does the effect of one term depend on another?"""

from functools import partial
from typing import Any

from bayesgof.checks.added_terms import Pair, pairs_to_test
from bayesgof.data import rewriting
from bayesgof.martingales.weighted import Departure
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.of_terms import Addition, ScoreCheck
from bayesgof.report.records.sizes import of_added_columns
from bayesgof.report.remedies import Change

_NOT_IN_MODEL = 0.25  # an outside model that can mimic all but less than this share of a product has it already


class Interaction(ScoreCheck):
    name = "interaction"
    title = "interaction score test"
    kind = Kind("interaction", rank=0, as_cause="the interaction {term}", waits_for="functional_form")
    share = 22
    order = 62

    def run(self, battery: Battery) -> list[TermTest]:
        pairs, notes = pairs_to_test(self.martingales(battery))
        for note in notes:
            battery.note(note)
        departures = ((pair.label, self._departure(battery, pair)) for pair in pairs)
        return self.score_tests(battery, ((label, one) for label, one in departures if one.novelty > _NOT_IN_MODEL))

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        pairs, _ = pairs_to_test(self.martingales(battery))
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
            rewrite=partial(Addition(product, pair.plain_products()).rewrite, self.martingales(battery)),
            gain=departure.gain,
            shares=departure.shares(),
            columns=pair.first.sources | pair.second.sources,
        )

    def _departure(self, battery: Battery, pair: Pair) -> Departure:
        model = self.martingales(battery)
        return model.departure(pair.products(model.table.rows.position))
