"""Does the hazard rise exponentially with the risk score?"""

from bayesgof.checks.multipliers import link_test
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.of_cox_model import CoxCheck


class Link(CoxCheck):
    name = "link"
    title = "link test"
    kind = Kind("link", rank=2)
    share = 2
    order = 30

    def run(self, battery: Battery) -> list[TermTest]:
        return self.resample(battery, link_test)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        return Words(
            message="The hazard does not rise exponentially with the risk score",
            advice="Try an additive model with fit_aalen, or an accelerated-time one with fit_parametric.",
            plot=battery.results[self.name].plot,
        )
