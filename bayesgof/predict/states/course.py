"""A question to a multi-state model: who starts where and when, and the grids on which it is answered."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.hazard import TINY
from bayesgof.core.life_tables import time_grid
from bayesgof.core.rows import Array
from bayesgof.data.columns import as_frame, column_of, missing_in, name_rows
from bayesgof.data.histories import Move
from bayesgof.errors import DataError, ExtrapolationWarning, OptionError, ValidityWarning, warn
from bayesgof.inference.posterior import thinned
from bayesgof.models.model import Model
from bayesgof.models.multistate.clocks import is_markov, restarts, with_typical_entry
from bayesgof.models.multistate.model import MultiStateModel, about
from bayesgof.predict import prediction
from bayesgof.predict.extrapolation import vet_covariates
from bayesgof.predict.states.occupancy import Grid, Leg, Legs, Occupancy, occupancy

_COARSE = {True: 40, False: 24}  # steps for the spread of a Markov model's predictions, and of another's
_FINE = 1000  # steps for the estimate of a Markov model with smooth hazards
_MOST_JUMPS = 6000
_FIRST_FINE, _MOST_FINE = 100, 3200  # for any other model, whose steps are halved until that changes little
_SETTLED = 2e-4
_ROUGH = 2e-3
_FEW_TIMES = 5
_JUST_BEFORE = (0.97, 0.99, 0.997)  # a passing state's chance rests on the last few events
_PROBED_ROWS = 3
_MOST_OVERDUE = 0.05
_DEFAULT_TIMES = 50


@dataclass(frozen=True, eq=False)
class Course:
    """From the time `given`, or else from the start, to some `times`. The state then was `entered` at that time.

    With `ends_at`, nobody leaves that state, so its chance is that of having reached it.
    """

    model: MultiStateModel
    times: Array
    given: float | None = None
    entered: float | None = None
    ends_at: int | None = None

    @classmethod
    def checked(
        cls, model: MultiStateModel, times: Any, given: Any = None, entered: Any = None, name: str = "times"
    ) -> Course:
        given, entered = (_one_time(value, own) for value, own in ((given, "given"), (entered, "entered")))
        rows = model.histories.rows
        start = rows.start.min() if given is None else given
        if times is None:
            times = time_grid(rows.event_times[rows.event_times > start], _DEFAULT_TIMES)
            if not len(times):
                raise OptionError(f"no transition is seen after given={start:g}; name the times")
        at = prediction.read_times(times, name)
        if at.min() < start:
            raise OptionError(
                f"{name} must be from {start:g} on, where the prediction starts; they are not counted from it"
            )
        if entered is not None and entered > start:
            raise OptionError(f"entered must be no later than {start:g}, the time that is given")
        return cls(model, at, given, entered)

    @property
    def start(self) -> float:
        return float(self.model.histories.rows.start.min()) if self.given is None else self.given

    @property
    def models(self) -> dict[Move, Model]:
        return {move: model for move, model in self.model.models.items() if move[0] != self.ends_at}

    def vetted(self, newdata: Any, name: str = "newdata") -> pd.DataFrame:
        """The frame of some new data, if every transition can predict for it."""
        needed = self.model.covariate_columns
        if newdata is None and needed:
            raise DataError(f"give newdata with the columns {', '.join(needed)}")
        frame = pd.DataFrame(index=[0]) if newdata is None else as_frame(newdata, name)
        limits.enforce("rows x times", len(frame) * len(self.times), limits.ROWS, "predict for fewer")
        for move, model in self.models.items():
            with about(self.model.histories, move):
                vet_covariates(model, with_typical_entry(frame, model), name)
        return frame

    def starting(self, frame: pd.DataFrame, state: Any) -> Array:
        """The code of the state that each row starts in: the one that is named, that of all, or that in its column."""
        histories = self.model.histories
        first, column = np.unique(histories.origin[histories.first]), self.model.reading["initial"]
        if state is not None or len(first) == 1:
            codes = np.full(len(frame), first[0] if state is None else histories.code_of(state))
        elif column in frame.columns:
            for where in missing_in(frame, [column]).values():
                raise DataError(f"{column} has {name_rows(frame.index, where, 'missing value')} in the new data")
            places, labels = pd.factorize(column_of(frame, column))
            codes = np.array([histories.code_of(label, column) for label in labels])[places]
        else:
            raise OptionError(
                f"subjects start in several states; name one with state=, or give newdata a column {column}"
            )

        for move, model in self.models.items():
            if move[0] in first and move[0] in codes and is_markov(model):
                with about(histories, move):
                    prediction.vet_start(model, frame, model.table.new_rows(frame), self.given)
        return codes

    # Grids.

    @cached_property
    def is_markov(self) -> bool:
        return all(map(is_markov, self.models.values()))

    @cached_property
    def _has_visits(self) -> bool:
        return any(model.traits.step_times is not None or model.table.takes_visits for model in self.models.values())

    @cached_property
    def _event_times(self) -> Array:
        times = self.model.histories.rows.event_times
        return times[(self.start < times) & (times <= self.times.max())]

    def _grid_with(self, inner: Array, has_jumps: bool) -> Grid:
        start = self.start
        edges = np.unique(np.concatenate([[start], inner, [] if self._has_visits else self.times]))
        return Grid(
            edges=edges,
            times=self.times,
            entered=start if self.entered is None else self.entered,
            counts_start=self.given is None and not start and not self.model.histories.rows.has_entry,
            has_jumps=has_jumps,
            has_visits=self._has_visits,
        )

    def grid(self, n_steps: int) -> Grid:
        """Its steps are short where events are dense, at the start and before each of a few times."""
        if self._has_visits:
            return self._visits()
        span = self.times.max() - self.start
        shares = np.append(np.linspace(0, 1, n_steps // 2)[1:-1], np.geomspace(1e-6, 0.1, n_steps // 8))
        dense = time_grid(self._event_times, 3 * n_steps // 8)
        just_before = np.outer(self.times[: _FEW_TIMES * (len(self.times) <= _FEW_TIMES)] - self.start, _JUST_BEFORE)
        inner = np.concatenate([self.start + span * shares, dense, self.start + just_before.ravel()])
        return self._grid_with(inner, has_jumps=False)

    def _visits(self) -> Grid:
        """Past the last one, they go on at their usual gap."""
        visits = np.unique(np.append(self.model.histories.rows.event_times, 0.0))
        gap = np.median(np.diff(visits))
        limits.enforce("visits up to that time", self.times.max() / gap, _MOST_JUMPS, "ask for an earlier one")
        visits = np.append(visits, np.arange(visits[-1] + gap, self.times.max() + gap / 2, gap))
        return self._grid_with(visits[(visits > self.start) & (visits <= self.times.max())], has_jumps=True)

    @cached_property
    def coarse(self) -> Grid:
        """It errs alike in all versions of the hazards, and so gives their spread."""
        return self.grid(_COARSE[self.is_markov])

    def fine(self, frame: pd.DataFrame, codes: Array) -> Grid:
        """One that gives the estimates for some rows."""
        jumps = np.unique(self._event_times)
        are_steps = all(model.posterior is None and model.traits.semiparametric for model in self.models.values())
        if self._has_visits:
            return self.coarse
        if self.is_markov:
            return self._grid_with(jumps, True) if are_steps and len(jumps) <= _MOST_JUMPS else self.grid(_FINE)

        probed = thinned(len(frame), _PROBED_ROWS)
        n_steps = _FIRST_FINE
        latest = self.at_point(frame.iloc[probed], codes[probed], self.grid(n_steps)).chances
        while True:
            n_steps *= 2
            before, latest = latest, self.at_point(frame.iloc[probed], codes[probed], self.grid(n_steps)).chances
            change = np.abs(latest - before).max()
            if change < (_ROUGH if are_steps else _SETTLED) or n_steps == _MOST_FINE:
                break
        if change > _ROUGH:
            warn(f"stays are so short beside these times that the chances may be off by {change:.1g}", ValidityWarning)
        return self.grid(n_steps)

    # Predictions.

    @cached_property
    def point(self) -> Legs:
        return {move: Leg(model, model.estimate.predicting) for move, model in self.models.items()}

    def under(self, legs: Legs, frame: pd.DataFrame, codes: Array, grid: Grid) -> Occupancy:
        return occupancy(legs, frame, np.eye(len(self.model.histories.states))[codes], grid)

    def at_point(self, frame: pd.DataFrame, codes: Array, grid: Grid) -> Occupancy:
        return self.under(self.point, frame, codes, grid)

    def clock_times(self, model: Model) -> Array:
        """Those at which the coarse grid needs a transition's hazard most."""
        return self.coarse.edges - (self.start if restarts(model) else 0.0)

    def unknown(self, overdue: Array) -> Array:
        """Mark the times (..., times) by which too many are in a state past its follow-up, with a warning."""
        is_unknown = overdue > _MOST_OVERDUE
        if is_unknown.any():
            time = self.times[is_unknown.reshape(-1, len(self.times)).any(axis=0)].min()
            warn(
                f"by time {time:g} over {_MOST_OVERDUE:.0%} would be in a state for longer than anybody was followed "
                "there, so such predictions are missing (NaN); ask for earlier times, or extrapolate with family=",
                ExtrapolationWarning,
            )
        return is_unknown


def rescaled(values: Array, fine: Array) -> Array:
    """Values (1 + versions, ..., states) from the coarse grid, moved so that the first is the `fine` one.

    Each keeps the sum over the states, and none turns negative.
    """
    moved = np.where(values[0] > 0, values * fine / np.maximum(values[0], TINY), fine)
    return moved * (fine.sum(axis=-1, keepdims=True) / np.maximum(moved.sum(axis=-1, keepdims=True), TINY))


def _one_time(value: Any, name: str) -> float | None:
    if value is None:
        return None
    times = prediction.read_times(value, name)
    if len(times) > 1:
        raise OptionError(f"{name} must be one time, which holds for all rows")
    return float(times[0])
