"""A life table: the hazard that each row would have anyway, at its age."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtr

from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import as_frame, column_of, name_rows, some
from bayesgof.data.expressions import Expression
from bayesgof.data.syntax import quote
from bayesgof.errors import DataError, OptionError

_FEW_LEFT = 0.05  # a table that so few outlive is complete
_ROUNDING = 1e-9  # of the oldest age
_LIKE_YEARS = (70, 130)  # where a table of people ends, if its ages are years
_LEAST_YEARLY = 0.005  # below its highest rate
_ONE_UNIT = "times, ages and rates must share one unit, as in Surv(days / 365.25, event) with ages in years"


@dataclass(frozen=True, eq=False)
class Background:
    """Rates (populations, bands), each of which holds from one of the `edges` up to the next.

    `populations` has a row for each population, and the columns that the data are matched on. `age` gives each row's
    age at time zero.
    """

    edges: Array
    rates: Array
    populations: pd.DataFrame
    age: Expression

    @classmethod
    def of(cls, life_table: Any, age: Any) -> Background:
        frame = as_frame(life_table, "background")
        for name in ("age", "rate"):
            _require_numbers(frame, name)
        keys = [name for name in frame.columns if name not in ("age", "rate")]
        if (is_repeat := frame.duplicated([*keys, "age"]).to_numpy()).any():
            where = name_rows(frame.index, is_repeat, "repeated age")
            raise DataError(f"background has {where}; keep one rate for each, or add the column that tells them apart")

        populations = frame[keys].drop_duplicates() if keys else pd.DataFrame(index=[0])
        ages, band = np.unique(frame["age"].to_numpy(float), return_inverse=True)
        rates = np.full((len(populations), len(ages)), np.nan)
        rates[_places(frame, populations), band] = frame["rate"].to_numpy(float)
        if len(ages) < 2 or np.isnan(rates).any():
            raise DataError(
                "background needs the same two or more ages for each value of its other columns, which are matched "
                f"with the data's ({some(keys, 8) if keys else 'it has none'}); drop those that are not to be matched"
            )
        background = cls(np.append(ages, 2 * ages[-1] - ages[-2]), rates, populations, _age_expression(age))
        background._refuse_daily_rates()
        return background

    @property
    def columns(self) -> list[str]:
        """Those of the data that it reads."""
        return [*self.age.columns(), *self.populations.columns]

    # Rates.

    @cached_property
    def _totals(self) -> Array:
        """The cumulative hazard (populations, edges) from the first age."""
        return np.pad(np.cumsum(self.rates * np.diff(self.edges), axis=1), ((0, 0), (1, 0)))

    def _band(self, ages: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], ages, side="right")

    def log_rate(self, rows: Rows, times: Array) -> Array:
        """At a time for each row."""
        return np.log(np.maximum(self.rates[rows.population, self._band(rows.age + times)], TINY))

    def cumulative(self, rows: Rows, times: Array) -> Array:
        """From time zero to a time for each row."""
        assert rows.population is not None and rows.age is not None
        return self._integral(rows.population, rows.age, times)

    def on_grid(self, rows: Rows, times: Array) -> Array:
        """That of every row at every time: (rows, times)."""
        return self._integral(np.c_[rows.population], np.c_[rows.age], times)

    def expected(self, rows: Rows) -> Array:
        """The events that each row would have anyway, unweighted, while it is known to be at risk."""
        return self.cumulative(rows, rows.outcome.lower) - self.cumulative(rows, rows.start)

    def _integral(self, population: Array, ages: Array, times: Array) -> Array:
        """The integral of the rate over some `times` from the `ages`. The last rate goes on."""
        first, last = self._band(ages), self._band(ages + times)
        to_last = self._totals[population, last] - self._totals[population, first]
        before = self.rates[population, first] * (ages - self.edges[first])
        across = to_last - before + self.rates[population, last] * (ages + times - self.edges[last])
        return np.where(first == last, self.rates[population, first] * times, across)

    # The rows of the data.

    def matched(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        """The rows of a frame, each with its `age` and `population`. All their follow-up must be within the table."""
        population = _places(frame, self.populations)
        if (is_unknown := population < 0).any():
            first = frame.iloc[int(is_unknown.argmax())]
            values = ", ".join(f"{name} = {first[name]}" for name in self.populations)
            known = "; ".join(f"{name}: {some(list(own.unique()), 6)}" for name, own in self.populations.items())
            where = name_rows(frame.index, is_unknown, "row")
            raise DataError(f"background has no rates for {where}, such as {values}; it has {known}")
        age = self.age.numbers(frame)
        if rows.start.any() and np.allclose(age, rows.start):
            raise DataError(f"{self.age.text} is also the time of entry, so time is age itself; pass age=0")
        self._require_within(age, age + rows.last_seen, frame.index)
        return replace(rows, age=age, population=population)

    def require_known_until(self, rows: Rows, times: float | Array, index: pd.Index) -> None:
        """Refuse predictions for ages past the table, unless it is complete."""
        assert rows.age is not None
        if np.exp(-self._totals[:, -1]).max() > _FEW_LEFT:
            self._require_within(rows.age, rows.age + times, index)

    def _require_within(self, youngest: Array, oldest: Array, index: pd.Index) -> None:
        first, end = self.edges[[0, -1]]
        is_outside = (youngest < first) | (oldest > end * (1 + _ROUNDING))
        if is_outside.any():
            raise DataError(
                f"background covers ages {first:g} to {end:g}, but ages from {youngest.min():.4g} to "
                f"{oldest.max():.4g} are needed, outside it in {name_rows(index, is_outside, 'row')}; "
                f"add rates for those ages, or mend the unit: {_ONE_UNIT}"
            )

    def require_plausible(self, rows: Rows, copies: Array) -> None:
        """Refuse a table that expects far more events than there were. No excess hazard could make up for that."""
        seen = rows.weight @ rows.ended
        expected = rows.weight @ self.expected(rows)
        count = copies[rows.subject] @ rows.ended
        if seen < expected / 2 and pdtr(count, expected * count / seen) < 1e-4:
            raise DataError(
                f"background alone expects {expected:,.0f} events, but there were {seen:,.0f}, so there is no excess "
                f"to fit; give each rate for one person and one unit of time, not for 1,000 people; {_ONE_UNIT}"
            )

    def _refuse_daily_rates(self) -> None:
        highest = self.rates.max()
        if _LIKE_YEARS[0] <= self.edges[-1] <= _LIKE_YEARS[1] and 0 < highest < _LEAST_YEARLY:
            raise DataError(
                f"the ages of background look like years, but no rate is over {highest:.2g}, as if they were for a "
                f"day; if so, multiply them by 365.25; {_ONE_UNIT}"
            )


def _require_numbers(frame: pd.DataFrame, name: str) -> None:
    if name not in frame:
        raise DataError(f"background needs the columns age and rate, but has {some(list(frame.columns), 8)}")
    values = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_bad := ~(np.isfinite(values) & (values >= 0))).any():
        where = name_rows(frame.index, is_bad, "value")
        raise DataError(f"{name} in background has {where} not a number from zero on; write an age such as 100+ as 100")


def _age_expression(age: Any) -> Expression:
    if isinstance(age, str):
        return Expression(quote(age))
    if isinstance(age, int | float) and not isinstance(age, bool) and 0 <= age < np.inf:
        return Expression(repr(float(age)))
    raise OptionError(
        "with background, age must name the column of ages at time zero; if time is age itself, use age=0"
    )


def _places(frame: pd.DataFrame, populations: pd.DataFrame) -> Array:
    """Each row's place among the `populations`, or -1."""
    if populations.columns.empty:
        return np.zeros(len(frame), dtype=np.int64)
    known, wanted = (
        pd.MultiIndex.from_arrays([column_of(own, name).to_numpy(dtype=object) for name in populations])
        for own in (populations, frame)
    )
    return known.get_indexer(wanted)
