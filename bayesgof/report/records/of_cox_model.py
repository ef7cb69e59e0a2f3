"""What the checks of the terms of a Cox model share."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from bayesgof.checks.departures import Departure, resampled
from bayesgof.checks.multipliers import MultiplierTest
from bayesgof.core.rows import Array
from bayesgof.fits.fit import Fit
from bayesgof.proportional.partial_fit import PartialFit
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Check, TermTest


class CoxCheck(Check):
    """It runs on the battery's Cox model."""

    def applies(self, battery: Battery) -> bool:
        return battery.cox is not None

    def cox(self, battery: Battery) -> PartialFit:
        assert battery.cox is not None
        return battery.cox

    def cox_fit(self, battery: Battery) -> Fit:
        assert battery.cox_fit is not None
        return battery.cox_fit

    def resample(self, battery: Battery, test: Callable[..., MultiplierTest]) -> list[TermTest]:
        """Run a multiplier test. Each term's own p-value is the least of its statistics'."""
        size = battery.n_resamples(self.name, battery.n_joint)
        result = battery.run(self.name, lambda: test(self.cox_fit(battery), **battery.resampling(size)))
        if result is None:
            return []
        table = result.table
        least = table.to_numpy()[:, [name.startswith("p_") for name in table.columns]].min(axis=1)
        joint = np.moveaxis(result._simulated[: battery.n_joint], 2, 0)
        return [
            TermTest(term, pvalue, n_statistics=simulated.shape[1], n_resamples=size, simulated=simulated)
            for term, pvalue, simulated in zip(table.index, least.tolist(), joint, strict=True)
        ]

    def score_tests(
        self, battery: Battery, departures: Iterable[tuple[str, Departure]], over_time: bool = False
    ) -> list[TermTest]:
        """The test of each term that has one. On large data they are not resampled, and not held all at once."""
        cox = self.cox(battery)
        engine = battery.engine(cox.default_multipliers(over_time)) if battery.resamples_scores else None
        pvalues: dict[str, list[float]] = {}
        unit_scores = []
        for term, departure in departures:
            if departure.df:
                pvalues.setdefault(term, []).append(departure.pvalue)
                if engine is not None:
                    unit_scores.append(departure.unit_scores(engine))
        tests = [TermTest(term, min(own), n_statistics=len(own)) for term, own in pvalues.items()]
        if engine is None or not tests:
            return tests
        simulated = np.hstack(resampled(unit_scores, engine, replace(battery.options, size=battery.n_joint)))
        by_term = _split(simulated, [test.n_statistics for test in tests])
        return [test._replace(simulated=own) for test, own in zip(tests, by_term, strict=True)]


class ScoreCheck(CoxCheck):
    """It tests added columns, for which grouped times that are taken for exact could pass."""

    def applies(self, battery: Battery) -> bool:
        return battery.cox is not None and not battery.cox.ignores_grouping


def _split(columns: Array, widths: list[int]) -> list[Array]:
    return np.split(columns, np.cumsum(widths)[:-1], axis=1)
