"""Does the model as a whole match the data?"""

from functools import partial

from bayesgof.checks.multipliers import omnibus_test
from bayesgof.checks.survival_test import martingale_survival_test
from bayesgof.fits.fit import Fit
from bayesgof.report.battery import Battery
from bayesgof.report.records.bands import BaselineBand, baseline_advice
from bayesgof.report.records.base import WHOLE_MODEL, Check, Fault, Kind, TermTest, Words
from bayesgof.report.records.of_cox_model import CoxCheck
from bayesgof.report.remedies import LARGE

_OVERALL = Kind("overall", rank=3, as_cause="the first finding")
_MESSAGE = "The model as a whole does not match the data"
_ADVICE = "Look for a missing covariate: check(fit, candidates=[...]) tests any that you name."
_FIRST_REFITS = 99


class Omnibus(CoxCheck):
    name = "omnibus"
    title = "omnibus test"
    kind = _OVERALL
    share = 2
    order = 40

    def run(self, battery: Battery) -> list[TermTest]:
        if battery.n_rows > LARGE:
            battery.skipped[self.name] = f"it is slow past {LARGE:,} rows; call omnibus_test to run it"
            return []
        return self.resample(battery, omnibus_test)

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
    wanted_hits = 1
    cost = 2000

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
        return Fault(self.kind if battery.model.traits.free_baseline else BaselineBand.kind, WHOLE_MODEL)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        if BaselineBand.name in failed:
            return BaselineBand().words(battery, term, failed)
        result = battery.results[self.name]
        free_baseline = battery.model.traits.free_baseline
        advice = _ADVICE if free_baseline else baseline_advice(battery.model)
        if result._models_censoring:
            advice += " The model of censoring may be at fault instead: try check(fit, censoring='censored')."
        return Words(
            message=_MESSAGE if free_baseline else BaselineBand.message,
            advice=advice,
            size=f"predicted chances of lasting are off by up to {100 * result.statistic:.2g} percentage points",
            plot=result.plot,
        )


def _simulated(battery: Battery) -> Fit:
    """The fit to test. A Cox fit that takes grouped times for exact gives way to the model of grouped times."""
    traits = battery.model.traits
    cox = battery.cox
    if battery.cox_fit is None or cox is None or cox.table.subdistribution or cox.table.whole is not None:
        return battery.fit
    return battery.cox_fit if traits.free_baseline and traits.step_times is None and cox.grouped else battery.fit
