"""The table of a paper: for each column of a model, its ratios against a reference, with the rows behind them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.data.columns import as_values, is_factor, levels_of
from bayesgof.data.display import shown_value
from bayesgof.data.table import SurvivalTable
from bayesgof.models.model import Model
from bayesgof.predict.ratios import LogRatio, typical_others
from bayesgof.terms.periods import period_labels

COLUMNS = ["term", "level", "reference", "where", "time", "rows", "events", "measure", "estimate", "lower", "upper"]
_FEW_LEVELS = 6  # a column of numbers with no more is shown level by level
_OF_CURVE = (0.5, 0.1, 0.25, 0.75, 0.9)  # the quantiles at which a curve is shown; the first is the reference
_OF_PARTNER = (0.25, 0.75)
_OF_EVENTS = (0.1, 0.5, 0.9)
_ROUNDING = 1e-9


class Setting(NamedTuple):
    """A `value` of a column, its `label`, and the `members` (rows,) that it stands for, if it is a level."""

    label: str
    value: Any
    members: Array | None = None


class _Period(NamedTuple):
    """A ratio is taken `at` one time, and its events are counted from `start` to `stop`."""

    label: str
    at: float
    start: float = -np.inf
    stop: float = np.inf


def ratio_table(model: Model, prob: float, columns: list[str] | None = None, of_hazards: bool = False) -> pd.DataFrame:
    """For some `columns`, by default all that have a ratio. `of_hazards`, they are hazard ratios in any model."""
    names = columns_with_ratios(model) if columns is None else columns
    return pd.DataFrame([row for name in names for row in _Column(model, name, of_hazards).rows(prob)], columns=COLUMNS)


def columns_with_ratios(model: Model) -> list[str]:
    """The data columns that terms read, but for those whose own effects a free baseline holds."""
    table = model.table
    designs = [table.sources, *(side.sources for side in table.sides.values())]
    read = dict.fromkeys(name for sources in designs for own in sources.values() for name in own)
    return [name for name in read if not (model.traits.semiparametric and name in table.baseline_columns)]


def settings_of(table: SurvivalTable, name: str, quantiles: tuple[float, ...] = _OF_CURVE) -> list[Setting]:
    """A column's levels, with the reference first; or if it has too many, its values at some `quantiles`."""
    column = table.frame[name]
    values = as_values(column)
    codes, levels = levels_of(values)
    own = [j for term, columns in table.terms.items() if table.sources[term] == [name] for j in columns]
    design = table.rows.x[np.unique(codes, return_index=True)[1]][:, own]
    group = np.arange(len(levels))
    if not is_factor(values) and len(levels) > _FEW_LEVELS:
        # Terms such as `I(x > 60)` and `C(x)` make levels of a column of numbers.
        group = np.append(0, np.cumsum((design[1:] != design[:-1]).any(axis=1)))
        has_levels = own and np.isin(design, (0, 1)).all() and not table.partners_of({name})
        if not has_levels:
            ordered = table.rows.repeated(np.arange(len(codes)))[np.argsort(table.rows.repeated(codes), kind="stable")]
            places = np.quantile(np.arange(len(ordered)), quantiles, method="inverted_cdf").astype(int)
            chosen = column.iloc[ordered[places]].drop_duplicates()
            if len(chosen) < 2:
                chosen = column.iloc[ordered[[places[0], 0, -1]]].drop_duplicates()
            return [Setting(shown_value(value), value) for value in chosen]

    settings = []
    for number in np.argsort(design[np.unique(group, return_index=True)[1]].any(axis=1), kind="stable"):
        first, last = np.flatnonzero(group == number)[[0, -1]]
        label = " to ".join(shown_value(levels[code]) for code in dict.fromkeys([first, last]))
        settings.append(Setting(label, column.iloc[np.argmax(codes == first)], group[codes] == number))
    is_coded = is_factor(values) or np.isin(design, (0, 1)).all()
    return settings if is_coded else sorted(settings, key=lambda setting: setting.value)


@dataclass(frozen=True, eq=False)
class _Column:
    """The rows of the table for the data column with this `name`."""

    model: Model
    name: str
    of_hazards: bool

    def rows(self, prob: float) -> Iterator[dict[str, Any]]:
        reference, *others = self._settings
        for where in self._subgroups():
            held = {name: setting.value for name, setting in where.items()}
            frame = self._frame([*(other.value for other in others), *[reference.value] * len(others)], held)
            periods = self._periods(frame)
            limits = self._log_ratio(frame, periods).limits(prob)
            for k, period in enumerate(periods):
                shared = {
                    "term": self.name,
                    "reference": reference.label,
                    "where": ", ".join(f"{name} = {setting.label}" for name, setting in where.items()),
                    "time": period.label,
                    "measure": self._measure,
                }
                ratios = [(reference, (1.0, np.nan, np.nan))] if reference.members is not None else []
                for setting, ratio in [*ratios, *zip(others, limits[:, :, k].T, strict=True)]:
                    counts = self._counts([setting, *where.values()], period)
                    yield shared | counts | {"level": setting.label} | dict(zip(COLUMNS[-3:], ratio, strict=True))

    @cached_property
    def _has_own_ratio(self) -> bool:
        """Whether the column acts through the linear predictor alone, so that the model's own ratio says it all."""
        table = self.model.table
        elsewhere = {name for side in table.sides.values() for own in side.sources.values() for name in own}
        elsewhere |= {name for term in table.varying if term not in table.by_period for name in table.sources[term]}
        has_one = self.model.traits.ratio_name is not None and not self.of_hazards
        return has_one and self.name not in elsewhere | table.baseline_columns

    @property
    def _measure(self) -> str:
        own = self.model.traits.ratio_name
        return own if own and self._has_own_ratio else "hazard_ratio"

    @cached_property
    def _typical(self) -> dict[str, Any]:
        return typical_others(self.model, [self.name])

    def _frame(self, values: list[Any], held: dict[str, Any]) -> pd.DataFrame:
        return pd.DataFrame({self.name: values}).assign(**self._typical | held)

    @cached_property
    def _settings(self) -> list[Setting]:
        """A straight line needs just one step, and a logarithm one doubling."""
        table = self.model.table
        settings = settings_of(table, self.name)
        is_smooth = any(self.name in table.sources[term] for term in table.in_smooths)
        is_number = table.frame[self.name].dtype.kind in "iuf"
        if settings[0].members is not None or is_smooth or not (is_number and self._has_own_ratio):
            return settings
        x, first = np.unique(table.frame[self.name].to_numpy(float), return_index=True)
        rows = table.new_rows(table.frame.iloc[first][[self.name]].assign(**self._typical_of_partners()))
        design = np.column_stack([rows.x, rows.offset])
        middle = float(settings[0].value)
        if _is_linear(design, x):
            step = 10 ** np.floor(np.log10(np.ptp([float(setting.value) for setting in settings]) / 2))
            return [Setting("", middle), Setting(f"per {step:g}", middle + step)]
        if x[0] > 0 and _is_linear(design, np.log(x)):
            return [Setting("", middle), Setting("per doubling", 2 * middle)]
        return settings

    def _typical_of_partners(self) -> dict[str, Any]:
        """With partners away from their reference levels, where an interaction shows."""
        table = self.model.table
        return self._typical | {name: settings_of(table, name)[-1].value for name in self._partners}

    @cached_property
    def _partners(self) -> list[str]:
        return sorted(self.model.table.partners_of({self.name}))

    def _subgroups(self) -> list[dict[str, Setting]]:
        """The settings of the columns that it interacts with: all their combinations, or with many, one at a time."""
        each = {name: settings_of(self.model.table, name, _OF_PARTNER) for name in self._partners}
        if len(each) > 2:
            return [{name: setting} for name, settings in each.items() for setting in settings]
        return [dict(zip(each, combination, strict=True)) for combination in product(*each.values())]

    def _log_ratio(self, frame: pd.DataFrame, periods: list[_Period]) -> LogRatio:
        times = np.array([period.at for period in periods])
        return LogRatio(self.model, frame, times, of_predictor=self._has_own_ratio)

    def _periods(self, frame: pd.DataFrame) -> list[_Period]:
        """One for a constant ratio; else those of its `tv()` term, or failing those a few times."""
        table = self.model.table
        times = np.unique(np.quantile(table.rows.event_times, _OF_EVENTS, method="inverted_cdf"))
        few = [_Period(f"at {shown_value(time)}", time) for time in times]
        if self._log_ratio(frame, few).is_constant():
            return [_Period("", times[len(times) // 2])]
        periods = self.model.terms.periods
        terms = [term for term in table.by_period if self.name in table.sources[term]]
        if not (periods and terms and set(terms) <= set(periods.own_cuts)):
            return few
        cuts = np.unique(np.concatenate([periods.own_cuts[term] for term in terms]))
        ends = np.append(cuts, table.rows.event_times.max())
        return list(map(_Period, period_labels(cuts), ends, [-np.inf, *cuts], [*cuts, np.inf]))

    def _counts(self, settings: list[Setting], period: _Period) -> dict[str, int]:
        """The rows that are at all these levels and at risk in the period, and their events in it."""
        table = self.model.table
        rows = table.rows
        at_risk = (rows.start < period.stop) & (rows.last_seen > period.start)
        for setting in settings:
            at_risk &= True if setting.members is None else setting.members
        copies = table.copies[rows.subject] * at_risk
        return {"rows": int(copies.sum()), "events": int(copies @ (rows.ended & (rows.last_seen <= period.stop)))}


def _is_linear(design: Array, x: Array) -> bool:
    """Whether each column of a `design` is a straight line in `x`, which is in order."""
    share = (x - x[0]) / (x[-1] - x[0])
    line = design[0] + share[:, None] * (design[-1] - design[0])
    return bool((np.abs(design - line) <= _ROUNDING * np.abs(design).max(axis=0)).all())
