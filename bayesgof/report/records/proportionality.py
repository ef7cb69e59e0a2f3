"""Is each effect constant over time?"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayesgof.checks.added_terms import MainEffect, main_effects
from bayesgof.checks.departures import Departure, drift
from bayesgof.checks.multipliers import proportionality_test, shaped_proportionality_test
from bayesgof.checks.schoenfeld import schoenfeld_test
from bayesgof.data import rewriting
from bayesgof.data.design import smooth_name
from bayesgof.data.grouping import distinct_roundings
from bayesgof.data.table import MANY_STRATA, SurvivalTable
from bayesgof.models.model import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Fault, Kind, TermTest, Words
from bayesgof.report.records.forms import FEW_VALUES, logarithm_of
from bayesgof.report.records.of_cox_model import CoxCheck
from bayesgof.report.records.sizes import of_periods
from bayesgof.report.remedies import CHOSEN_CUT, Change


class Proportionality(CoxCheck):
    name = "proportionality"
    title = "proportionality test"
    kind = Kind("proportionality", rank=0, as_cause="the changing effect of {term}", of_term=True, in_time=True)
    share = 30
    order = 20

    def run(self, battery: Battery) -> list[TermTest]:
        for term in battery.model.table.varying:
            battery.note(f"{term} is not tested for proportionality: its effect already changes over time.")
        return self.resample(battery, proportionality_test)

    def fault(self, battery: Battery, term: str) -> Fault:
        """The columns of a factor or a spline make one finding."""
        return Fault(self.kind, self.cox(battery).table.term_of(term) or term)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        cox = self.cox(battery)
        departures: list[tuple[Departure, str, float | None]] = []
        for j in cox.table.terms[term]:
            turn = _turning_time(battery, cox.names[j])
            departures += [(drift(cox, [j], after), cox.names[j], turn) for after in dict.fromkeys([None, turn])]
        clearest, column, turn = max(departures, key=lambda entry: entry[0].evidence)
        # The smooth of Schoenfeld's residuals is the easier to read, but it hides a brief change.
        shown = Schoenfeld.name if Schoenfeld.name in failed else self.name
        return Words(
            message=f"{term}: the effect changes over time, so hazards are not proportional",
            advice=_advice_without_remedy(battery.model),
            changes=list(_changes(battery.model, term, turn)),
            plot=partial(battery.results[shown].plot, column),
            strength=clearest.evidence,
            shares=clearest.shares(),
        )


class ShapedProportionality(Proportionality):
    name = "shaped_proportionality"
    title = "shaped proportionality test"
    share = 14
    order = 25

    def applies(self, battery: Battery) -> bool:
        return super().applies(battery) and Proportionality.name not in battery.skipped

    def run(self, battery: Battery) -> list[TermTest]:
        return self.resample(battery, shaped_proportionality_test)


class Schoenfeld(Proportionality):
    name = "schoenfeld"
    title = "Schoenfeld test"
    share = 12
    order = 50

    def run(self, battery: Battery) -> list[TermTest]:
        cox = self.cox(battery)
        result = battery.run(self.name, lambda: schoenfeld_test(self.cox_fit(battery)))
        if result is None:
            return []
        if cox.grouped and len(cox.table.strata) >= MANY_STRATA:
            battery.note("The Schoenfeld test is not counted: on grouped times in many strata, it fails too readily.")
            return []
        pvalues = result.table["pvalue"]
        drifts = ((term, drift(cox, cox.table.terms[term])) for term in pvalues.index)
        joint = self.score_tests(battery, drifts, over_time=True) if battery.resamples_scores else []
        simulated = {test.term: test.simulated for test in joint}
        return [TermTest(term, pvalue, simulated=simulated.get(term)) for term, pvalue in pvalues.items()]


def _turning_time(battery: Battery, column: str) -> float | None:
    """When a column's score process is furthest out, for its envelope. A single change would be there."""
    result = battery.results.get(ShapedProportionality.name)
    if result is None or column not in result.table.index:
        return None
    panel = result._panel_of(column)
    return float(panel.x[np.abs(panel.observed / panel.shape).argmax()])


def _advice_without_remedy(model: Model) -> str:
    if model.traits.partial_likelihood:
        return "Make a numeric column of this term, and put that in tv()."
    return "Use fit_cox and put the term in tv(), or try another family."


def _changes(model: Model, term: str, turn: float | None) -> Iterator[Change]:
    table = model.table
    effect = next((own for own in main_effects(table) if term in (own.term, smooth_name(own.term))), None)
    strata = _strata_for(model, effect)
    aside = f"If its size is of no interest, put {strata} in its place instead." if strata else ""
    for label, written, start in _variables(table, term, effect):
        size = partial(of_periods, label)
        varying = f"tv({written})"
        formula = rewriting.in_place_of(start, written, varying)
        yield Change(formula=formula, advice=f"Let the effect change, with {varying}.", aside=aside, size=size)
        if turn:
            varying = f"tv({written}, cuts=c({_at_or_after(turn)}))"
            formula = rewriting.in_place_of(start, written, varying)
            advice = f"Let the effect change once, with {varying}."
            yield Change(formula=formula, advice=advice, aside=aside, size=size, handicap=CHOSEN_CUT)
    if strata and effect:
        formula = rewriting.in_place_of(table.formula, effect.written, strata)
        yield Change(formula=formula, advice=f"Put {strata} in place of {effect.written}.", comparable=False)


def _variables(table: SurvivalTable, term: str, effect: MainEffect | None) -> Iterator[tuple[str, str, str]]:
    """What could go in `tv()`: its label, its text, and the formula to put it in."""
    formula = table.formula
    if effect is None:
        yield from _product(table, term)
        return
    if effect.is_spline:
        yield effect.term, effect.atom.text, formula
        return
    if effect.term not in table.varying:
        yield effect.term, effect.written, formula
    if effect.term in table.in_smooths:  # what changes may be the curve's shape, and not its slope
        x = table.rows.x[:, table.terms[effect.term][0]]
        for written in (logarithm_of(effect.written, x), f"I({effect.written} ** 2)"):
            if written is not None:
                yield written, written, formula


def _product(table: SurvivalTable, term: str) -> Iterator[tuple[str, str, str]]:
    """An interaction of numbers, as one variable."""
    parsed = table.parsed
    for keys in parsed.terms:
        if ":".join(map(parsed.label, keys)) == term:
            factors = [parsed.atoms[key].text for key in keys]
            product = f"I({' * '.join(factors)})"
            yield product, product, rewriting.without_term(table.formula, ":".join(factors))


def _strata_for(model: Model, effect: MainEffect | None) -> str | None:
    """The `strata()` that could take the place of a term with few values."""
    table = model.table
    if effect is None or effect.is_spline or model.table.subdistribution:
        return None
    columns = table.rows.x[:, table.terms[effect.term]]
    stands_alone = sum(bool(effect.sources & set(own)) for own in table.sources.values()) == 1
    if not stands_alone or len(np.unique(columns[:, 0])) > FEW_VALUES:
        return None
    return f"strata({rewriting.variable_in(effect.atom)})"


def _at_or_after(time: float) -> str:
    """A time in few digits, rounded so that the events at it stay before the cut."""
    text = distinct_roundings(np.array([time]))[0]
    return text if float(text) >= time else distinct_roundings(np.array([time * (1 + 1e-3)]))[0]
