"""Was one of the user's `candidates` wrongly left out, or a column that an outside model's formula only lists?"""

from dataclasses import replace
from functools import partial

from bayesgof.checks.added_terms import candidate_columns, plain_candidate
from bayesgof.checks.departures import on_unit_scale
from bayesgof.data.columns import counted
from bayesgof.data.expressions import expression_for
from bayesgof.data.grouping import covariate
from bayesgof.martingales.weighted import Departure
from bayesgof.models.advice import Author, Rewrite
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.forms import as_term, ways_to_add
from bayesgof.report.records.of_terms import Addition, TermCheck

_LEFT_OUT = Kind("left_out", rank=0, as_cause="leaving out {term}")
_SHARE = 20
_ABSENT = 0.75  # a model that lacks this share of a column hardly has it in any form
_MESSAGE = "{}: it is not in the model, but it affects the hazard"


class Candidates(TermCheck):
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
        model = self.martingales(battery)
        departures = self._departures(battery, term)
        clearest = max(departures, key=lambda departure: departure.gain)
        written = as_term(battery.model.table, term)

        def rewrite(author: Author) -> Rewrite:
            columns = plain_candidate(model.table, term)
            return (
                Addition(written, columns).rewrite(model, author)
                if clearest is departures[0]
                else author.bending(written)
            )

        return replace(_words(battery, term), rewrite=rewrite, gain=clearest.gain, shares=clearest.shares())

    def _departures(self, battery: Battery, name: str) -> list[Departure]:
        model = self.martingales(battery)
        return [model.departure(columns) for columns in candidate_columns(model.table, name)]


class Listed(TermCheck):
    """The formula of an outside model lists columns to examine, and the model need not have their linear effects."""

    name = "listed"
    title = "score test of its linear effect"
    kind = _LEFT_OUT
    share = _SHARE
    order = 63

    def run(self, battery: Battery) -> list[TermTest]:
        departures = {term: self._departure(battery, term) for term in self.martingales(battery).table.terms}
        return self.score_tests(battery, ((term, one) for term, one in departures.items() if one))

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        model = self.martingales(battery)
        departure = self._departure(battery, term)
        assert departure is not None
        is_absent = departure.novelty > _ABSENT
        return Words(
            message=_MESSAGE.format(term) if is_absent else f"{term}: the model's form of it lacks a linear part",
            advice=f"Add {term} to the model.",
            rewrite=partial(Addition(term, model.table.rows.x[:, model.table.terms[term]]).rewrite, model),
            plot=battery.bands_plot(sorted(model.table.sources_of(term))),
            gain=departure.gain,
        )

    def _departure(self, battery: Battery, term: str) -> Departure | None:
        model = self.martingales(battery)
        return model.omission(on_unit_scale(model, model.table.rows.x[:, model.table.terms[term]]))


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
        message=_MESSAGE.format(name),
        advice=advice,
        changes=ways_to_add(battery.model, name),
        plot=battery.bands_plot(name),
        columns=set(expression_for(name, table.frame).columns()),
    )
