"""Does a change of model matter? It does if it moves predicted risks, or the effect that the study is about."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import some
from bayesgof.errors import OptionError
from bayesgof.inference.posterior import thinned
from bayesgof.models.model import Model
from bayesgof.predict.ratio_table import columns_with_ratios, settings_of

TOLERANCE = 0.03
MOVED_RATIO = np.log(1.05)
TAIL = 5.0  # times the length of follow-up: how far a parametric fit is taken to be extrapolated
_OF_EVENTS = (0.25, 0.5, 0.75, 0.9)  # the quantiles of the event times at which risks are compared
_RARE = 0.1  # a mean risk below this shrinks the tolerance in proportion
_MOST_ROWS = 20_000
_MOST_ROWS_FOR_RATIOS = 500


class Shift(NamedTuple):
    """How far a change moves one row in twenty: its `risk`, and the log `ratio` of any `exposure`.

    `tolerance` is that for risks of this size.
    """

    risk: float
    tolerance: float
    ratio: float
    exposure: str | None
    matters: bool

    @property
    def words(self) -> str:
        points = f"{100 * self.risk:.2g} percentage points"
        if self.matters:
            risks = f"the risk of one row in twenty by {points} or more"
        else:
            risks = f"the risks of nineteen rows in twenty by at most {points}"
        if self.exposure is None:
            return risks
        return f"{risks}, and the ratio for {self.exposure} by up to {100 * np.expm1(self.ratio):.1f}%"


@dataclass(frozen=True, kw_only=True)
class Stakes:
    """The arguments of `check` and `repair` that say what matters. `exposure` is a data column."""

    tolerance: float = TOLERANCE
    exposure: str | None = None
    time: float | None = None

    @classmethod
    def checked(cls, model: Model, *, tolerance: Any, exposure: Any, time: Any = None) -> Self:
        if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 <= float(tolerance) < 1:
            raise OptionError(f"tolerance must be a risk from 0 to below 1, such as 0.03, not {tolerance!r}")
        return cls(
            tolerance=float(tolerance),
            exposure=None if exposure is None else _column_of_exposure(model, exposure),
            time=None if time is None else limits.positive("time", time),
        )

    def shift(self, before: Model | None, after: Model | None) -> Shift | None:
        """Between two point estimates on the same rows. There is none if they predict no risks."""
        if before is None or after is None or before.table.recurrent or len(before.table.rows) != len(after.table.rows):
            return None
        if before.traits.small_strata or after.traits.small_strata:
            return None
        places = _spread_rows(before, _MOST_ROWS)
        times = self._times(before)
        old, new = (-np.expm1(-_accrued(model, model.table.rows.take(places), times)) for model in (before, after))
        if not np.isfinite(old + new).all():
            return None
        weight = before.table.rows.weight[places]
        of_many, of_few = np.quantile(
            np.abs(new - old).max(axis=1), [0.95, 0.99], weights=weight, method="inverted_cdf"
        )
        mean_risk = np.average(old[:, len(_OF_EVENTS) - 1], weights=weight)
        tolerance = self.tolerance * min(mean_risk / _RARE, 1.0)
        ratio = self._shift_of_exposure(before, after, times[: len(_OF_EVENTS)])
        matters = of_many >= tolerance or of_few >= 3 * tolerance or ratio >= MOVED_RATIO
        return Shift(
            risk=float(of_many), tolerance=float(tolerance), ratio=ratio, exposure=self.exposure, matters=bool(matters)
        )

    def _times(self, model: Model) -> Array:
        """Within follow-up, and for a parametric fit in its tail too."""
        rows = model.table.rows
        tail = [] if model.traits.semiparametric else rows.end * np.array([1.0, 2.0, TAIL])
        own = [] if self.time is None else [self.time]
        return np.concatenate([np.quantile(rows.event_times, _OF_EVENTS, method="inverted_cdf"), tail, own])

    def _shift_of_exposure(self, before: Model, after: Model, times: Array) -> float:
        """In its log ratios of cumulative hazards, which any model has, over rows and times."""
        if self.exposure is None:
            return 0.0
        frame = before.table.frame.iloc[_spread_rows(before, _MOST_ROWS_FOR_RATIOS)]
        values = [setting.value for setting in settings_of(before.table, self.exposure)]
        at_each = pd.concat([frame.assign(**{self.exposure: value}) for value in values])
        with np.errstate(divide="ignore", invalid="ignore"):
            old, new = (np.log(_accrued(model, model.table.new_rows(at_each), times)) for model in (before, after))
            change = (new - old).reshape(len(values), -1)
            gaps = np.abs(change[1:] - change[0]).max(axis=0)
        return float(np.quantile(gaps[np.isfinite(gaps)], 0.95)) if np.isfinite(gaps).any() else np.inf


def _column_of_exposure(model: Model, exposure: Any) -> str:
    known = columns_with_ratios(model)
    sources = model.table.sources_of(exposure) if isinstance(exposure, str) else set()
    if len(sources) != 1 or not sources <= set(known):
        raise OptionError(f"exposure must be one of the columns with a ratio ({some(known, 12)}), not {exposure!r}")
    return sources.pop()


def _spread_rows(model: Model, most: int) -> Array:
    """The places of all rows, or of so many that are evenly spaced by risk, whatever their order."""
    n_rows = len(model.table.rows)
    return np.arange(n_rows) if n_rows <= most else np.argsort(model.risk_score(), kind="stable")[thinned(n_rows, most)]


def _accrued(model: Model, rows: Rows, times: Array) -> Array:
    """The cumulative hazard (rows, times) from each row's entry, without that of any life table."""
    rows = replace(rows, age=None)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.maximum(model.point.on_grid(rows, times)[0] - model.point.at_entry(rows)[0][:, None], 0.0)
