"""Is the law of the times right as a whole? If not, is it the baseline, a plateau, or a fading of every effect?"""

import math
from dataclasses import replace
from typing import Any

from bayesgof.checks.departures import common_drift
from bayesgof.checks.distributions import Rivals
from bayesgof.core.risk_sets import RiskSets
from bayesgof.martingales import risk_set_sizes
from bayesgof.martingales.weighted import Departure
from bayesgof.models.advice import DISTRIBUTIONS
from bayesgof.models.model import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records.bands import Bands, band_words
from bayesgof.report.records.base import WHOLE_MODEL, Fault, Kind, TermTest, Words
from bayesgof.report.records.of_terms import ScoreCheck

BASELINE = Kind("baseline", rank=0, as_cause="the distribution of times", in_time=True)
WRONG_SHAPE = "The baseline hazard has the wrong shape"
_FADING = Kind("fading", rank=0, as_cause="the change in all the effects", in_time=True)
_ALL_ROWS = "bands, all rows"
_CLEAR = 0.01  # the p-value at which a common drift is told of, once the distribution is known to be wrong


class BaselineBand(Bands):
    name = "baseline"
    title = "residual band of all rows"
    kind = BASELINE
    share = 8
    order = 90
    n_draws = 250  # They only draw the band, and most families must be evaluated row by row at each of its times.

    def applies(self, battery: Battery) -> bool:
        return not battery.model.traits.free_baseline

    def groupings(self, battery: Battery) -> dict[str, Any]:
        return {WHOLE_MODEL: None}

    def result_name(self, term: str) -> str:
        return _ALL_ROWS

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        return baseline_words(battery)


class BaselineScore(ScoreCheck):
    name = "baseline_score"
    title = "score test of the baseline"
    kind = BASELINE
    share = 12
    order = 91

    def run(self, battery: Battery) -> list[TermTest]:
        return self.score_tests(battery, ((WHOLE_MODEL, one) for one in self.departures(battery)), over_time=True)

    def departures(self, battery: Battery) -> list[Departure]:
        return self.martingales(battery).of_baseline()

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        return baseline_words(battery)


class DistributionScore(BaselineScore):
    name = "distribution_score"
    title = "score test of the distribution"
    order = 92

    def departures(self, battery: Battery) -> list[Departure]:
        return self.martingales(battery).of_distribution()


class Fading(BaselineScore):
    """A hidden frailty or a cured share makes every effect fade, and so does taking odds or times for hazards."""

    name = "fading"
    title = "score test of a common drift"
    share = 4
    order = 55

    def departures(self, battery: Battery) -> list[Departure]:
        departure = common_drift(self.martingales(battery))
        return [departure] if departure else []

    def fault(self, battery: Battery, term: str) -> Fault:
        """Where the distribution can be wrong, that is the likeliest cause."""
        return Fault(_FADING if battery.model.traits.partial_likelihood else BASELINE, WHOLE_MODEL)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        if not battery.model.traits.partial_likelihood:
            return baseline_words(battery)
        (departure,) = self.departures(battery)
        advice = "Put the strongest terms in tv()."
        if departure.score[0] < 0 and not battery.model.table.subdistribution:
            advice += (
                " A hidden frailty or a cured share does this too, so try fit_parametric with family='loglogistic'."
            )
        return Words(
            message=f"Every effect {_verb(departure)} alike, so hazards are not proportional",
            advice=advice,
            plot=battery.bands_plot("risk_score"),
            gain=departure.gain + _head_start(battery.model),
        )


def _head_start(model: Model) -> float:
    """In AIC. A common drift is one explanation, and its rival is the best of one for each term."""
    return 2 * math.log(max(len(model.table.terms), 1))


def _verb(drift: Departure) -> str:
    return "fades" if drift.score[0] < 0 else "grows"


def baseline_words(battery: Battery) -> Words:
    """One finding for all the tests of the distribution, named for the rival that gains most."""
    model = battery.model
    words = Words(message=WRONG_SHAPE, advice=baseline_advice(model), plot=battery.bands_plot(None))
    if _ALL_ROWS in battery.results:
        words = band_words(battery.results[_ALL_ROWS], words.message, words.advice)
    if _takes_ties_for_exact(model):  # which no other distribution would mend
        return replace(words, gain=0.0)
    martingales = battery.martingales
    if martingales is None or model.traits.semiparametric:
        return words

    drift = common_drift(martingales)
    gains = [one.gain for one in (*martingales.of_baseline(), *martingales.of_distribution())]
    if drift:
        gains.append(drift.gain + _head_start(model))
    words = replace(words, gain=max(gains, default=words.gain))
    rivals = Rivals(model, martingales.risk_score())
    if share := rivals.cured_share():
        return replace(
            words,
            message=f"The survival curve has a plateau: about {share:.0%} seem never to have the event",
            advice="Use fit_cox, whose baseline is free, and do not extrapolate this fit.",
            rewrite=lambda author: author.curing(share),
        )
    family = rivals.best_family()
    if drift and drift.pvalue < _CLEAR:
        words = replace(words, message=f"The distribution of times is wrong: every effect {_verb(drift)} alike")
    if family and not model.table.recurrent:
        words = replace(
            words, advice=f"A {DISTRIBUTIONS[family]} distribution, family={family!r}, fits better. {words.advice}"
        )
    return replace(words, rewrite=lambda author: author.distribution(family))


def _takes_ties_for_exact(model: Model) -> bool:
    return model.traits.step_times is None and risk_set_sizes.has_coarse_times(model.table, RiskSets(model.table.rows))


def baseline_advice(model: Model) -> str:
    if _takes_ties_for_exact(model):
        return (
            "Times are heavily tied, and this fit takes them for exact, which alone can cause this. "
            "Use the default fit_cox, which takes them as grouped."
        )
    if model.author:
        return model.author.distribution(None).advice
    if model.traits.semiparametric:
        return "Use more cuts, or leave them automatic."
    return "Try the other families, as repair(fit) does, or use fit_cox, whose baseline is free."
