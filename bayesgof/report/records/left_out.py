"""Was one of the user's `candidates` wrongly left out?"""

from dataclasses import replace
from typing import Any

from bayesgof.checks.added_terms import candidate_columns
from bayesgof.checks.departures import Departure
from bayesgof.data.columns import counted
from bayesgof.data.expressions import expression_for
from bayesgof.data.grouping import covariate
from bayesgof.report.battery import Battery
from bayesgof.report.records.bands import Bands
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.forms import as_term, ways_to_add
from bayesgof.report.records.of_cox_model import CoxCheck

_LEFT_OUT = Kind("left_out", rank=0, as_cause="leaving out {term}")
_SHARE = 20


class Candidates(CoxCheck):
    name = "candidates"
    title = "score test of adding it"
    kind = _LEFT_OUT
    share = _SHARE
    order = 64

    def run(self, battery: Battery) -> list[TermTest]:
        names = _not_in_model(battery)
        departures = ((name, one) for name in names for one in self._departures(battery, name))
        tests = self.score_tests(battery, departures)
        tested = [test.term for test in tests]
        for name in names:
            if name not in tested:
                battery.note(f"{name} is not tested as a candidate: it adds nothing to the model's terms and strata.")
        return tests

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        clearest = max(self._departures(battery, term), key=lambda departure: departure.evidence)
        return replace(_words(battery, term), strength=clearest.evidence, shares=clearest.shares())

    def _departures(self, battery: Battery, name: str) -> list[Departure]:
        cox = self.cox(battery)
        return [Departure(cox, columns) for columns in candidate_columns(cox.table, name)]


class CandidateBands(Bands):
    """They stand in for the score tests where there is no Cox model."""

    name = "candidate_bands"
    kind = _LEFT_OUT
    share = _SHARE
    order = 85

    def applies(self, battery: Battery) -> bool:
        return battery.cox is None

    def groupings(self, battery: Battery) -> dict[str, Any]:
        return {name: name for name in _not_in_model(battery)}

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        return _words(battery, term)


def _not_in_model(battery: Battery) -> list[str]:
    """A candidate that the model reads already has the tests of a term."""
    table = battery.model.table
    read = {name for own in table.sources.values() for name in own}
    names = []
    for name in battery.questions.candidates:
        if name in read or as_term(table, name) in table.terms:
            battery.note(f"{name} is not tested as a candidate, since the model has it.")
        else:
            names.append(name)
    return names


def _words(battery: Battery, name: str) -> Words:
    table = battery.model.table
    _, known = covariate(table, name)
    advice = f"Add {as_term(table, name)} to the model."
    if not known.all():
        advice += f" That drops the {counted(int((~known).sum()), 'row')} without it, unless you fill those in."
    return Words(
        message=f"{name}: it is not in the model, but it affects the hazard",
        advice=advice,
        changes=ways_to_add(battery.model, name),
        plot=battery.bands_plot(name),
        columns=set(expression_for(name, table.frame).columns()),
    )
