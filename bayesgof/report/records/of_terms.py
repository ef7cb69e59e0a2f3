"""What the checks of a model's terms share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayesgof.checks.departures import on_unit_scale, resampled
from bayesgof.checks.multipliers import MultiplierTest
from bayesgof.core.rows import Array, standardise
from bayesgof.inference.running import Resampling
from bayesgof.martingales.weighted import Departure, Martingales
from bayesgof.models.advice import Author, Rewrite
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import Check, TermTest


@dataclass(frozen=True, eq=False)
class Addition:
    """A `term` that might mend a fault, with its `columns` (rows, k) and a handicap as in `Change`."""

    term: str
    columns: Array
    handicap: float = 0.0

    def departure(self, model: Martingales) -> Departure:
        return model.departure(on_unit_scale(model, self.columns))

    def gain(self, model: Martingales) -> float:
        departure = self.departure(model)
        return departure.gain - self.handicap if departure.df else -np.inf

    def rewrite(self, model: Martingales, author: Author) -> Rewrite:
        departure = model.omission(on_unit_scale(model, self.columns)) if self.term in model.table.terms else None
        _, _, scales = standardise(self.columns, model.table.rows.weight)
        coefficients = (departure or self.departure(model)).coefficients() / scales
        if len(coefficients) == 1:
            return author.adding(self.term, f"a coefficient of about {model.effect_in_words(coefficients[0])}")
        largest = coefficients[np.abs(coefficients).argmax()]
        size = f"{len(coefficients)} coefficients, of which the largest is about {model.effect_in_words(largest)}"
        return author.adding(self.term, size)


class TermCheck(Check):
    """It runs on the battery's weighted residuals."""

    def applies(self, battery: Battery) -> bool:
        return battery.martingales is not None

    def martingales(self, battery: Battery) -> Martingales:
        assert battery.martingales is not None
        return battery.martingales

    def resample(self, battery: Battery, test: Callable[[Martingales, Resampling], MultiplierTest]) -> list[TermTest]:
        """Run a multiplier test. Each term's own p-value is the least of its statistics'."""
        size = battery.n_resamples(self.name, battery.n_joint)
        result = battery.run(self.name, lambda: test(self.martingales(battery), replace(battery.options, size=size)))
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
        model = self.martingales(battery)
        engine = battery.engine(model.default_multipliers(over_time)) if battery.resamples_scores else None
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


class ScoreCheck(TermCheck):
    """It tests added columns, for which grouped times that are taken for exact could pass."""

    def applies(self, battery: Battery) -> bool:
        return battery.martingales is not None and not battery.martingales.ignores_grouping


def _split(columns: Array, widths: list[int]) -> list[Array]:
    return np.split(columns, np.cumsum(widths)[:-1], axis=1)
