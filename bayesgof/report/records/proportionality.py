"""Is each effect constant over time?"""

from collections.abc import Iterator
from functools import partial
from typing import ClassVar

import numpy as np

from bayesgof.checks.added_terms import MainEffect, main_effects
from bayesgof.checks.departures import drift
from bayesgof.checks.multipliers import over_time
from bayesgof.checks.schoenfeld import schoenfeld_test
from bayesgof.core.rows import standardise
from bayesgof.data import rewriting
from bayesgof.data.design import smooth_name
from bayesgof.data.table import MANY_STRATA, SurvivalTable
from bayesgof.fits.fit import model_of
from bayesgof.martingales.weighted import Departure, Martingales
from bayesgof.models.model import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Fault, Kind, TermTest, Words
from bayesgof.report.records.cuts import cut_point
from bayesgof.report.records.forms import FEW_VALUES
from bayesgof.report.records.of_terms import TermCheck
from bayesgof.report.records.sizes import of_periods
from bayesgof.report.remedies import CHOSEN, CLEAR_CUT, HELPS, Change
from bayesgof.report.trials import as_arguments
from bayesgof.report.wider_models import Ratio, has_wider_models, likelihood_ratio

_MOST_SHAPES = 12  # terms, each of which takes a refit


class Proportionality(TermCheck):
    name = "proportionality"
    title = "proportionality test"
    kind = Kind(
        "proportionality",
        rank=0,
        as_cause="the changing effect of {term}",
        of_term=True,
        in_time=True,
        waits_for="functional_form",
    )
    share = 30
    gives_way_to: ClassVar[str | None] = "shape"
    order = 20

    def run(self, battery: Battery) -> list[TermTest]:
        for term in battery.model.table.varying:
            battery.note(f"{term} is not tested for proportionality: its effect already changes over time.")
        return self.resample(battery, over_time)

    def fault(self, battery: Battery, term: str) -> Fault:
        """The columns of a factor or a spline make one finding."""
        return Fault(self.kind, self.martingales(battery).table.term_of(term) or term)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        model = self.martingales(battery)
        departures: list[tuple[float, Departure, int, str | None]] = []
        for j in model.table.terms[term]:
            turn = _turning_time(battery, model.names[j])
            for after in [None] if turn is None else [None, float(turn)]:
                departure = drift(model, [j], after)
                departures.append((departure.gain - (0.0 if after is None else CHOSEN), departure, j, turn))
        gain, clearest, j, turn = max(departures, key=lambda entry: entry[0])
        if ratio := _against_shape(battery, term):
            gain = max(gain, ratio.gain)
        # The smooth of Schoenfeld's residuals is the easier to read, but it hides a brief change.
        shown = Schoenfeld.name if Schoenfeld.name in failed else self.name
        result = battery.results.get(shown) or battery.results[Proportionality.name]
        has_periods = battery.model.traits.proportional
        is_proportional = has_periods or not model.acts_on_time
        variable = next((effect.written for effect in main_effects(model.table.users) if effect.term == term), term)
        return Words(
            message=f"{term}: the effect changes over time, so "
            + ("hazards are not proportional" if is_proportional else "it does not just stretch time"),
            advice=_advice_without_remedy(battery.model),
            changes=list(_changes(battery, term, turn if has_periods and _is_sudden(model, j, turn) else None)),
            rewrite=lambda author: author.varying(variable),
            size="" if has_periods else _size_of_step(model, j),
            plot=partial(result.plot, model.names[j]),
            gain=gain,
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
        return self.resample(battery, partial(over_time, shaped=True))


class Schoenfeld(Proportionality):
    name = "schoenfeld"
    title = "Schoenfeld test"
    share = 12
    order = 50

    def applies(self, battery: Battery) -> bool:
        return super().applies(battery) and battery.model.traits.partial_likelihood

    def run(self, battery: Battery) -> list[TermTest]:
        model = self.martingales(battery)
        result = battery.run(self.name, lambda: schoenfeld_test(battery.tested_fit))
        if result is None:
            return []
        if model_of(battery.tested_fit).partial_fit().grouped and len(model.table.strata) >= MANY_STRATA:
            battery.note("The Schoenfeld test is not counted: on grouped times in many strata, it fails too readily.")
            return []
        pvalues = result.table["pvalue"]
        drifts = ((term, drift(model, model.table.terms[term])) for term in pvalues.index)
        joint = self.score_tests(battery, drifts, over_time=True) if battery.resamples_scores else []
        simulated = {test.term: test.simulated for test in joint}
        return [TermTest(term, pvalue, simulated=simulated.get(term)) for term, pvalue in pvalues.items()]


class Drift(Proportionality):
    """Schoenfeld's score test, for a model that has none of his residuals."""

    name = "drift"
    title = "score test of a drift"
    share = 12
    order = 51

    def applies(self, battery: Battery) -> bool:
        return Proportionality.name in battery.results and not battery.model.traits.partial_likelihood

    def run(self, battery: Battery) -> list[TermTest]:
        model = self.martingales(battery)
        tested = {model.table.term_of(name) for name in battery.results[Proportionality.name].table.index}
        terms = {term: columns for term, columns in model.table.terms.items() if term in tested}
        return self.score_tests(battery, ((term, drift(model, own)) for term, own in terms.items()), over_time=True)


class Shape(Proportionality):
    name = "shape"
    title = "likelihood ratio of a shape that differs"
    share = 28
    gives_way_to = None
    order = 52

    def applies(self, battery: Battery) -> bool:
        return Proportionality.name in battery.results and has_wider_models(battery.trials)

    def run(self, battery: Battery) -> list[TermTest]:
        table = battery.model.table
        tested = dict.fromkeys(map(table.term_of, battery.results[Proportionality.name].table.index))
        ratios = {term: _against_shape(battery, term) for term in tested if term and len(tested) <= _MOST_SHAPES}
        return [TermTest(term, ratio.pvalue) for term, ratio in ratios.items() if ratio]


def _against_shape(battery: Battery, term: str) -> Ratio | None:
    trials = battery.trials
    effect = next((own for own in main_effects(battery.model.table) if own.term == term), None)
    if effect is None or trials.spec is None or not has_wider_models(trials):
        return None
    return likelihood_ratio(trials, trials.spec.with_shape(effect.atom.text))


def _turning_time(battery: Battery, column: str) -> str | None:
    """When a column's score process is furthest out, for its envelope. A single change would be there."""
    result = battery.results.get(ShapedProportionality.name)
    if result is None or column not in result.table.index:
        return None
    panel = result._panel_of(column)
    times = battery.model.table.rows.event_times
    return cut_point(panel.x, panel.observed / panel.shape, times, times)


def _is_sudden(model: Martingales, column: int, turn: str | None) -> bool:
    """Whether a step at that time explains clearly more than any steady drift."""
    if turn is None:
        return False
    transforms = ["km", "identity", "log"] if model.table.rows.event_times.all() else ["km", "identity"]
    steady = max(drift(model, [column], transform=transform).statistic for transform in transforms)
    return drift(model, [column], after=float(turn)).statistic > steady + CLEAR_CUT


def _size_of_step(model: Martingales, column: int) -> str:
    """How far a column's coefficient differs between the two halves of the events."""
    rows = model.table.rows
    middle = float(np.median(rows.event_times))
    departure = drift(model, [column], after=middle)
    if not departure.df:
        return ""
    (scale,) = standardise(rows.x[:, [column]], rows.weight)[2]
    change = model.effect_in_words(departure.coefficients()[0] / scale)
    return f"after time {middle:.4g}, the coefficient of {model.names[column]} changes by about {change}"


def _advice_without_remedy(model: Model) -> str:
    if model.traits.proportional:
        return "Make a numeric column of this term, and put that in tv()."
    return "Use fit_cox, and put the term in tv()."


def _changes(battery: Battery, term: str, turn: str | None) -> Iterator[Change]:
    """The effect may change just once, at a `turn`. Strata would leave an exposure with no ratio."""
    model = battery.model
    table = model.table
    effect = next((own for own in main_effects(table) if term in (own.term, smooth_name(own.term))), None)
    if not model.traits.proportional:
        yield from _parametric_changes(model, effect.atom.text if effect else term)
        return
    strata = None if battery.questions.stakes.exposure in table.sources_of(term) else _strata_for(model, effect)
    aside = f"If its size is of no interest, put {strata} in its place instead." if strata else ""
    for label, written, start in _variables(table, term, effect):
        size = partial(of_periods, label)
        varying = f"tv({written})"
        formula = rewriting.in_place_of(start, written, varying)
        yield Change(formula=formula, advice=f"Let the effect change, with {varying}.", aside=aside, size=size)
        if turn:
            varying = f"tv({written}, cuts=c({turn}))"
            formula = rewriting.in_place_of(start, written, varying)
            yield Change(formula=formula, advice=f"Let the effect change once, with {varying}.", aside=aside, size=size)
    if strata and effect:
        formula = rewriting.in_place_of(table.formula, effect.written, strata)
        yield Change(formula=formula, advice=f"Put {strata} in place of {effect.written}.", comparable=False)


def _parametric_changes(model: Model, written: str) -> Iterator[Change]:
    """A change of family must earn more than a change within it."""
    spec = model.spec_to_repeat()
    for other in spec.ways_to_vary(written) if spec else ():
        advice = f"{other.words}, with {as_arguments(other.options)}." if other.options else f"{other.words}."
        handicap = CHOSEN if "family" in other.options else 0.0
        yield Change(formula=other.formula, options=other.options, advice=advice, handicap=handicap, least_gain=HELPS)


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


def _product(table: SurvivalTable, term: str) -> Iterator[tuple[str, str, str]]:
    """An interaction of numbers, as one variable. Beside its main effects, that would depend on their origins."""
    parsed = table.parsed
    for keys in parsed.terms:
        if ":".join(map(parsed.label, keys)) == term and not any(parsed.label(key) in table.terms for key in keys):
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
