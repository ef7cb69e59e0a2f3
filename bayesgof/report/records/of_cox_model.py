"""What the checks of the terms of a Cox model share."""

from collections.abc import Callable

from bayesgof.checks.multipliers import MultiplierTest
from bayesgof.models.cox.risk_sets import RiskSetModel
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.fit import Fit
from bayesgof.models.protocol import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Check, Outcome


class CoxCheck(Check):
    """It runs on the battery's Cox model."""

    def applies(self, battery: Battery) -> bool:
        return battery.cox is not None

    def cox(self, battery: Battery) -> RiskSetModel:
        assert battery.cox is not None
        return battery.cox

    def resample(self, battery: Battery, test: Callable[..., MultiplierTest]) -> list[Outcome]:
        """Run a multiplier test. Each term's own p-value is the least of its statistics'."""
        options = battery.resampling(battery.trimmed(battery.options.size))
        result = battery.run(self.name, lambda: test(Fit(self.cox(battery)), **options))
        if result is None:
            return []
        least = result.table.filter(like="p_").min(axis=1)
        return [Outcome(term, least[term], adjusted) for term, adjusted in result._adjusted.items()]


def for_penalised_terms(model: Model) -> str:
    """What else must change for `s()` or `tv()` to be fitted, as words to follow that advice."""
    spec = model.spec
    return " This needs baseline='gamma'." if isinstance(spec, CoxSpec) and spec.baseline != "gamma" else ""
