"""Is the law of the times right as a whole? If not, is it the baseline, a plateau, or a fading of every effect?"""

import math
from dataclasses import replace
from typing import Any, ClassVar

from bayesgof.checks.departures import common_drift
from bayesgof.martingales.weighted import Departure
from bayesgof.models.model import Model
from bayesgof.report.battery import Battery
from bayesgof.report.distributions import Rival, Rivals
from bayesgof.report.records.bands import Bands, band_words
from bayesgof.report.records.base import WHOLE_MODEL, Check, Fault, Kind, TermTest, Words
from bayesgof.report.records.of_terms import ScoreCheck
from bayesgof.report.remedies import Change
from bayesgof.report.trials import as_arguments
from bayesgof.report.wider_models import Ratio, has_wider_models, likelihood_ratio

BASELINE = Kind("baseline", rank=0, as_cause="the distribution of times", in_time=True)
WRONG_SHAPE = "The baseline hazard has the wrong shape"
_FADING = Kind("fading", rank=0, as_cause="the change in all the effects", in_time=True)
_ALL_ROWS = "bands, all rows"
_VISIBLE = 0.05
_CLEAR = 0.01  # the p-value at which a common drift is told of, once the distribution is known to be wrong


class BaselineBand(Bands):
    name = "baseline"
    title = "residual band of all rows"
    kind = BASELINE
    share = 8
    gives_way_to = "wider_family"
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
    gives_way_to: ClassVar[str | None] = "wider_family"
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
    gives_way_to = None
    order = 55

    def departures(self, battery: Battery) -> list[Departure]:
        departure = common_drift(self.martingales(battery))
        return [departure] if departure else []

    def fault(self, battery: Battery, term: str) -> Fault:
        """Where the distribution can be wrong, that is the likeliest cause."""
        return Fault(_FADING if battery.model.traits.proportional else BASELINE, WHOLE_MODEL)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        if not battery.model.traits.proportional:
            return baseline_words(battery)
        (departure,) = self.departures(battery)
        advice = "Put the strongest terms in tv()."
        if departure.score[0] < 0 and not battery.model.table.subdistribution:
            advice += (
                " A hidden frailty or a cured share does this too, and the effects may then be constant on the odds:"
                " try fit_parametric with family='spline', scale='odds'."
            )
        return Words(
            message=f"Every effect {_verb(departure)} alike, so hazards are not proportional",
            advice=advice,
            plot=battery.bands_plot("risk_score"),
            gain=departure.gain + _head_start(battery.model),
        )


class WiderFamily(Check):
    name = "wider_family"
    title = "likelihood ratio of a wider family"
    kind = BASELINE
    share = 16
    order = 93
    adds: ClassVar[str] = "family"

    def applies(self, battery: Battery) -> bool:
        return has_wider_models(battery.trials)

    def run(self, battery: Battery) -> list[TermTest]:
        ratio = _against_wider(battery, self.adds)
        return [] if ratio is None else [TermTest(WHOLE_MODEL, ratio.pvalue)]

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        return baseline_words(battery)


class CuredShare(WiderFamily):
    name = "cured_share"
    title = "likelihood ratio of a cured share"
    share = 12
    order = 94
    adds = "cure"


def _against_wider(battery: Battery, adds: str) -> Ratio | None:
    trials = battery.trials
    return likelihood_ratio(trials, trials.spec.wider().get(adds)) if trials.spec and has_wider_models(trials) else None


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
        if (
            battery.results[_ALL_ROWS].pvalue > _VISIBLE
        ):  # the fault then cancels over all rows, and is no smaller for that
            words = replace(words, size="")
    if model.takes_ties_for_exact:  # which no other distribution would mend
        return replace(words, gain=0.0)
    martingales = battery.martingales
    if martingales is None or model.traits.semiparametric:
        return words

    drift = common_drift(martingales)
    gains = [one.gain for one in (*martingales.of_baseline(), *martingales.of_distribution())]
    gains += [ratio.gain for adds in ("family", "cure") if (ratio := _against_wider(battery, adds))]
    if drift:
        gains.append(drift.gain + _head_start(model))
    words = replace(words, gain=max(gains, default=words.gain))
    rivals = Rivals(battery.trials, martingales.risk_score())
    if cure := rivals.best_cure:
        share = cure.cured_share
        return replace(
            words,
            message=f"The survival curve has a plateau: about {share:.0%} seem never to have the event",
            changes=_changes_to(battery, cure, "Let a share be cured"),
            rewrite=lambda author: author.curing(share),
        )
    if drift and drift.pvalue < _CLEAR:
        words = replace(words, message=f"The distribution of times is wrong: every effect {_verb(drift)} alike")
    best = rivals.best_family
    family = best.options.get("family") if best else None
    changes = _changes_to(battery, best, "Change the distribution") if best else []
    return replace(words, changes=changes, rewrite=lambda author: author.distribution(family))


def _changes_to(battery: Battery, rival: Rival, what: str) -> list[Change]:
    if battery.trials.spec is None:
        return []
    advice = f"{what}, with {as_arguments(rival.options)}."
    return [Change(formula=battery.model.table.formula, options=rival.options, advice=advice)]


def baseline_advice(model: Model) -> str:
    if model.takes_ties_for_exact:
        return (
            "Times are heavily tied, and this fit takes them for exact, which alone can cause this. "
            "If they are visits, use the default fit_cox or fit_parametric, which take them as grouped."
        )
    if model.author:
        return model.author.distribution(None).advice
    if model.traits.semiparametric:
        return "Use more cuts, or leave them automatic."
    return "No other family fits clearly better. Mend any faulty terms first, or use fit_cox, whose baseline is free."
