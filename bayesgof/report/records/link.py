"""Does the risk follow the risk score as the model has it?"""

from bayesgof.checks.multipliers import along_risk_score
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Kind, TermTest, Words
from bayesgof.report.records.of_terms import TermCheck


class Link(TermCheck):
    name = "link"
    title = "link test"
    kind = Kind("link", rank=2)
    share = 2
    order = 30
    has_remedies = False

    def run(self, battery: Battery) -> list[TermTest]:
        return self.resample(battery, along_risk_score)

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        plot = battery.results[self.name].plot
        if battery.model.traits.proportional:
            advice = "Try an accelerated-time model, as by fit_parametric with family='lognormal'."
            if battery.model.traits.partial_likelihood and battery.model.traits.step_times is None:
                advice += " Or try an additive one, by fit_aalen."
            return Words(message="The hazard does not rise exponentially with the risk score", advice=advice, plot=plot)
        advice = "Look for a missing interaction or curve, or try a model in which the terms act in another way."
        return Words(message="The risk does not follow the risk score as the model has it", advice=advice, plot=plot)
