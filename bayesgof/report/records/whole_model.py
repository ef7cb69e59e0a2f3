"""Does the model as a whole match the data?"""

from dataclasses import replace
from functools import partial

from bayesgof.checks.multipliers import omnibus_test
from bayesgof.checks.survival_test import martingale_survival_test
from bayesgof.fits.fit import Fit, model_of
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import WHOLE_MODEL, Check, Fault, Kind, TermTest, Words
from bayesgof.report.records.baseline import BASELINE, baseline_words
from bayesgof.report.records.of_terms import TermCheck
from bayesgof.report.trials import LARGE

_OVERALL = Kind("overall", rank=3, as_cause="the first finding")
_MESSAGE = "The model as a whole does not match the data"
_ADVICE = "Look for a missing covariate: check(fit, candidates=[...]) tests any that you name."
_FIRST_REFITS = 99


class Omnibus(TermCheck):
    name = "omnibus"
    title = "omnibus test"
    kind = _OVERALL
    share = 2
    order = 40
    has_remedies = False

    def applies(self, battery: Battery) -> bool:
        return battery.model.traits.partial_likelihood and super().applies(battery)

    def run(self, battery: Battery) -> list[TermTest]:
        if battery.n_rows > LARGE:
            battery.skipped[self.name] = f"it is slow past {LARGE:,} rows; call omnibus_test to run it"
            return []
        return self.resample(
            battery, lambda _, options: omnibus_test(battery.tested_fit, **battery.resampling(options.size))
        )

    def fault(self, battery: Battery, term: str) -> Fault:
        return Fault(self.kind, WHOLE_MODEL)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        return Words(message=_MESSAGE, advice=_ADVICE, plot=battery.results[self.name].plot)


class MartingaleSurvival(Check):
    name = "martingale_survival"
    title = "martingale survival test"
    kind = _OVERALL
    share = 3
    order = 110
    has_remedies = False
    wanted_hits = 1
    cost = 2000

    def applies(self, battery: Battery) -> bool:
        return not battery.model.table.rows.has_brackets

    def run(self, battery: Battery) -> list[TermTest]:
        table = battery.model.episodes
        size, unit = (table.copies.sum(), "subjects") if table.whole is None else (len(table.rows), "subject-periods")
        if size > LARGE:
            battery.skipped[self.name] = f"it is slow past {LARGE:,} {unit}; call martingale_survival_test to run it"
            return []
        n_refits = battery.n_resamples(self.name, _FIRST_REFITS)
        options = battery.resampling(n_refits)
        options |= {"censoring": battery.questions.censoring, "closing": battery.questions.closing}
        options["n_jobs"] = None  # threads would not help, and processes are slow to start
        result = battery.run(self.name, partial(martingale_survival_test, _simulated(battery), **options))
        return [] if result is None else [TermTest(WHOLE_MODEL, result.pvalue, n_resamples=n_refits)]

    def fault(self, battery: Battery, term: str) -> Fault:
        """A baseline that can misfit is the likeliest cause."""
        return Fault(self.kind if battery.model.traits.free_baseline else BASELINE, WHOLE_MODEL)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        result = battery.results[self.name]
        if battery.model.traits.free_baseline:
            words = Words(message=_MESSAGE, advice=_ADVICE, plot=result.plot)
        else:
            words = baseline_words(battery)
        if not battery.model.traits.free_baseline and failed != {self.name}:
            return words
        advice = words.advice
        if result._models_censoring:
            advice += " The model of censoring may be at fault instead: try check(fit, censoring='censored')."
            words = replace(words, changes=())
        size = f"predicted chances of lasting are off by up to {100 * result.statistic:.2g} percentage points"
        return replace(words, advice=advice, size=size, plot=result.plot)


def _simulated(battery: Battery) -> Fit:
    """The fit to test. A Cox fit that takes grouped times for exact gives way to the model of grouped times."""
    model = battery.model
    if battery.martingales is None or model.table.subdistribution or battery.martingales.table.whole is not None:
        return battery.fit
    is_regrouped = model.traits.step_times is None and model_of(battery.tested_fit).traits.step_times is not None
    return battery.tested_fit if model.traits.free_baseline and is_regrouped else battery.fit
