"""Does a transition's hazard depend on when its state was entered?"""

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from bayesgof.checks.added_terms import candidate_columns
from bayesgof.core.intervals import Intervals
from bayesgof.data import rewriting
from bayesgof.data.histories import TIME_ENTERED
from bayesgof.martingales.weighted import Departure
from bayesgof.models.model import Model
from bayesgof.models.multistate.clocks import on_other_clock, restarts
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.forms import ways_to_add
from bayesgof.report.records.of_terms import TermCheck
from bayesgof.report.remedies import CHOSEN, Change

_MOST_LEVELS = 12


class Markov(TermCheck):
    """The score test of the time of entry. On a clock that restarts, it is that of the semi-Markov assumption."""

    name = "markov"
    title = "Markov test"
    kind = Kind("markov", rank=0, as_cause="the failed Markov assumption")
    share = 80
    order = 62

    def applies(self, battery: Battery) -> bool:
        table = battery.model.table
        is_asked = battery.questions.of_states and TIME_ENTERED not in table.parsed.covariate_columns
        return is_asked and table.frame[TIME_ENTERED].nunique() > 1 and super().applies(battery)

    def run(self, battery: Battery) -> list[TermTest]:
        return self.score_tests(battery, ((TIME_ENTERED, own) for own in self._departures(battery)))

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        clearest = max(self._departures(battery), key=lambda departure: departure.gain)
        assumption = "the restarted clock is not enough" if restarts(battery.model) else "it is not Markov"
        return Words(
            message=f"the hazard depends on when the state was entered, so {assumption}",
            advice=f"Add {TIME_ENTERED} to its terms, or change its clock.",
            changes=_remedies(battery),
            plot=battery.bands_plot(TIME_ENTERED),
            gain=clearest.gain,
            shares=clearest.shares(),
        )

    def _departures(self, battery: Battery) -> list[Departure]:
        model = self.martingales(battery)
        return [model.departure(columns) for columns in candidate_columns(model.table, TIME_ENTERED)]


def _remedies(battery: Battery) -> list[Change]:
    """The terms in the time of entry; or the other clock, with or without such a term, if that does better."""
    model = battery.model
    terms = ways_to_add(model, TIME_ENTERED)
    if not terms:  # some times of entry are unknown
        return []

    def cost(change: Change) -> float:
        fitted = battery.trials.of(change.formula)
        return np.inf if fitted is None else _full_aic(fitted) + change.handicap

    advice = "Count time from the start." if restarts(model) else "Restart the clock on entry into the state."
    clock = Change(formula=on_other_clock(model), advice=advice, comparable=False)
    both = replace(
        clock,
        formula=rewriting.with_term(clock.formula, TIME_ENTERED),
        advice=f"{advice} {terms[0].advice}",
        handicap=CHOSEN,
    )
    best = min([*terms, clock, both], key=cost)
    return terms if best.comparable else [best]


def _full_aic(model: Model) -> float:
    """Partial likelihoods on two clocks cannot be compared, so a free baseline gives way to one with a few levels."""
    record, rows = model.record, model.table.rows
    assert record.log_likelihood is not None and record.n_parameters is not None
    if not model.traits.partial_likelihood:
        return 2 * (record.n_parameters - record.log_likelihood)

    intervals = Intervals.automatic(rows, len(model.table.strata), min(int(np.sqrt(rows.n_events)), _MOST_LEVELS))
    score = model.risk_score() - model.risk_score().mean()
    events, exposure = intervals.events(rows), intervals.exposure(rows).totals(rows.weight * np.exp(score))
    log_likelihood = (
        rows.weight @ (rows.event * score) + (xlogy(events, events) - xlogy(events, exposure) - events).sum()
    )
    return float(2 * (len(model.names) + len(intervals) - log_likelihood))
