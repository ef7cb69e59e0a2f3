"""Do groups of rows have as many events as the model expects?"""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from bayesgof.checks.bands import ResidualBands, residual_bands
from bayesgof.data.grouping import RISK_SCORE
from bayesgof.models.model import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records.base import WHOLE_MODEL, Check, Kind, TermTest, Words
from bayesgof.report.records.forms import other_forms, ways_to_add
from bayesgof.report.remedies import HELPS, Change
from bayesgof.report.trials import LARGE

_DRAWS = 1000
_DRAWS_IF_LARGE = 200
_SMALL = 1.1  # a count that is off by less than this factor seldom matters


class Bands(Check):
    """`advice` may name the `{term}`."""

    title = "residual bands"
    cost = 10
    advice: ClassVar[str]
    n_draws: ClassVar[int] = _DRAWS

    @abstractmethod
    def groupings(self, battery: Battery) -> dict[str, Any]:
        """The values of `by`, under the names of their tests."""

    def n_resamples(self, battery: Battery) -> int:
        """To begin with."""
        return 2 * battery.options.size

    def result_name(self, term: str) -> str:
        return f"bands by {term}"

    def run(self, battery: Battery) -> list[TermTest]:
        n_draws = self.n_draws if battery.n_rows <= LARGE else _DRAWS_IF_LARGE
        tests = []
        for term, by in self.groupings(battery).items():
            size = battery.n_resamples(self.name, self.n_resamples(battery))
            test = partial(residual_bands, battery.fit, by, n_draws=n_draws, **battery.resampling(size))
            result = battery.run(self.result_name(term), test)
            if result is not None:
                tests.append(TermTest(term, result.pvalue, n_resamples=size))
        if tests and n_draws < self.n_draws:
            battery.note(f"The bands are drawn from {n_draws} draws.")
        return tests

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        return band_words(
            battery.results[self.result_name(term)],
            message=f"{term}: some strata have more or fewer events than expected",
            advice=self.advice.format(term=term),
        )


class RiskScoreBands(Bands):
    name = "bands"
    kind = Kind("stratum", rank=1)
    share = 2
    order = 70
    has_remedies = False
    advice = "Look for a missing covariate, or a term of the wrong form."

    def applies(self, battery: Battery) -> bool:
        return battery.model.traits.proportional and battery.martingales is not None and bool(battery.model.table.names)

    def groupings(self, battery: Battery) -> dict[str, Any]:
        return {RISK_SCORE: RISK_SCORE}

    def n_resamples(self, battery: Battery) -> int:
        # The jackknife's simulation costs the same at any number of rows; the multipliers' does not.
        return battery.trimmed(super().n_resamples(battery))


class ChosenBands(Bands):
    name = "chosen_bands"
    kind = Kind("stratum", rank=1)
    share = 16
    order = 100
    advice = (
        "Let the model tell these strata apart: in their risk if the residuals drift one way, and in time if they turn."
    )

    def applies(self, battery: Battery) -> bool:
        return battery.questions.by is not None

    def groupings(self, battery: Battery) -> dict[str, Any]:
        by = battery.questions.by
        return {by if isinstance(by, str) else "the chosen strata": by}

    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        changes = _changes(battery.model, term) if term in battery.model.table.frame.columns else []
        return replace(super().words(battery, term, failed), changes=changes)


def _changes(model: Model, column: str) -> list[Change]:
    """For a column whose strata misfit. Bands do not say why, so a change must be seen to help."""
    changes = other_forms(model, column) if column in _columns(model) else ways_to_add(model, column)
    if model.traits.additive_steps:  # it has no AIC
        return changes
    return [replace(change, least_gain=HELPS) for change in changes]


def _columns(model: Model) -> list[str]:
    """The columns of the data that the terms read."""
    return list(dict.fromkeys(name for names in model.table.sources.values() for name in names))


class _Worst(NamedTuple):
    """The stratum that goes furthest, and its curves at that time."""

    stratum: str
    point: pd.Series


def _worst(bands: ResidualBands) -> _Worst:
    curves = bands.curves
    excursions = bands.table["statistic"] / curves.groupby("stratum")["envelope"].first()
    stratum = excursions.idxmax()
    there = (curves["stratum"] == stratum) & (curves["time"] == bands.table.loc[stratum, "time"])
    return _Worst(stratum=stratum, point=curves[there].iloc[0])


def band_words(bands: ResidualBands, message: str, advice: str) -> Words:
    stratum, point = _worst(bands)
    seen = point["observed"]
    expected = seen - point["tested"]
    size = f"{seen:,.0f} events were seen by time {point['time']:.4g}, against {expected:,.1f} expected"
    if stratum != WHOLE_MODEL:
        size = f"in {stratum}, {size}"
    if expected / _SMALL < seen < expected * _SMALL:
        size += ", which is too small a gap to matter for most purposes"
    return Words(message=message, advice=advice, size=size, plot=bands.plot)
