"""The law of each row's time, read from a PyMC model that observes times or their logs, or has a `Potential`."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.adapters.pymc_likelihood import OTHERWISE, Draws, Likelihood, require_rows
from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.inference import bridge, graphs, row_graphs
from bayesgof.inference.row_graphs import RowGraph
from bayesgof.models.external.laws import LAWS, Law
from bayesgof.models.external.model import RowLaws, at_places

_FAR = 1e6  # times the follow-up
_STEP = 1e-5  # relative, of the difference that gives a density


class _TimeScale(NamedTuple):
    """The values that a model holds for times: the times themselves, or if there is a `slope`, a line in their logs."""

    shift: float = 0.0
    slope: float | None = None

    @classmethod
    def of(cls, values: Array, times: Array) -> "_TimeScale | None":
        if values.shape != times.shape:
            return None
        if np.allclose(values, times, rtol=1e-6, atol=0):
            return cls()
        if times.min() <= 0 or len(np.unique(times)) < 3 or not np.isfinite(values).all():
            return None
        slope, shift = np.polyfit(np.log(times), values, 1)
        line = cls(shift, slope)
        return line if values.std() and np.allclose(line(times), values, rtol=0, atol=1e-5 * values.std()) else None

    @property
    def is_reversed(self) -> bool:
        return self.slope is not None and self.slope < 0

    def __call__(self, times: Array) -> Array:
        return times if self.slope is None else self.shift + self.slope * np.log(times)

    def log_jacobian(self, times: Array) -> Array | float:
        return 0.0 if self.slope is None else np.log(abs(self.slope) / times)


class _Times(Likelihood):
    """One observed vector of times, or of their logs."""

    mismatch = (
        "a censored row must have its time as `upper` and an event a later one, such as np.inf, "
        "a row that is censored on the left must have its time as `lower`, "
        "and any entry times must be the `lower` of a pm.Truncated"
    )

    def __init__(self, model: Any, table: SurvivalTable, free: Draws) -> None:
        super().__init__(model, table, free)
        (self.observed,) = model.observed_RVs
        self.life = row_graphs.uncensored(self.observed)
        values = graphs.observed_values(model, self.observed)
        require_rows(table, len(values))
        scale = _TimeScale.of(values, table.rows.last_seen)
        if scale is None:
            raise NotApplicableError(
                "the model observes other times than the formula's, and not their logs; give the formula the same "
                f"unit and data the same order, or {OTHERWISE}"
            )
        self.scale = scale

    def log_likelihood(self, which: Array) -> Array:
        return graphs.log_likelihood(self.model, self.observed, graphs.some_draws(self.free, which))


class PlainTimes(_Times):
    """One of PyMC's own distributions. Its parameters are computed once, and then only the rows asked for."""

    def __init__(self, model: Any, table: SurvivalTable, free: Draws) -> None:
        super().__init__(model, table, free)
        parameters = row_graphs.plain_parameters(model, self.life)
        assert parameters is not None
        self.graph = RowGraph(model, *graphs.on_inputs(model, parameters), self.n_rows)
        self._function = self.graph.draw_by_draw()
        self._name = row_graphs.law_name(self.life)
        is_known = self._name in LAWS and not (self.scale.is_reversed and LAWS[self._name].log_below is None)
        self._compiled = None if is_known else row_graphs.elementwise_law(self.life, self.scale.is_reversed)

    @property
    def _law(self) -> Law:
        if self._compiled is None:
            return LAWS[self._name]
        return Law(*(partial(_entry_by_entry, self._compiled, output) for output in (0, 1, 1)))

    def laws(self, data: list[Array] | None, free: Draws) -> RowLaws:
        n_rows = self.n_rows if data is None else len(data[0])
        limits.enforce("draws x rows", len(next(iter(free.values()))) * n_rows, limits.ARRAY_CELLS, "thin idata")
        by_parameter = zip(*self._at_each_draw(self._function, data, free), strict=True)
        parameters = {str(j): np.array(one, dtype=float).reshape(len(one), -1) for j, one in enumerate(by_parameter)}
        return RowLaws(self._logs, np.arange(n_rows), parameters)

    def _logs(self, times: Array, places: Array, draws: Draws, of_density: bool) -> Array:
        arguments = [self.scale(times), *(at_places(values, places) for values in draws.values())]
        if of_density:
            return self._law.log_density(*arguments) + self.scale.log_jacobian(times)
        later: Any = self._law.log_below if self.scale.is_reversed else self._law.log_above
        return later(*arguments)


def _entry_by_entry(function: Any, output: int, *arguments: Array) -> Array:
    broadcast = np.broadcast_arrays(*arguments)
    return function(*(np.array(one, dtype=float).ravel() for one in broadcast))[output].reshape(broadcast[0].shape)


class _Compiled(Likelihood):
    """A graph from a time for each row to the log density and the log survival.

    If its covariates are data, it is given just the rows that are asked for, and at once if it takes any number.
    Otherwise each row must keep its own slot, so one that is asked for several times needs as many calls.
    """

    scale: _TimeScale
    _is_packed = False
    _takes_any_number = False

    def _compile(self, inputs: list[Any], times: Any, logs: list[Any]) -> None:
        self.graph = RowGraph(self.model, inputs, logs, self.n_rows)
        self._exits = self.scale(self.table.rows.last_seen)
        self._function = self.graph.compiled(times, self._exits, self.free)
        self._is_packed = self.holds_covariates_as_data
        self._takes_any_number = self._is_packed and self._takes_fewer_rows()

    def _takes_fewer_rows(self) -> bool:
        first = graphs.some_draws(self.free, np.arange(1))
        try:
            logs = self._function(self._exits[:-1], [values[:-1] for values in self.graph.data.values()], first)
        except (ValueError, TypeError, AssertionError):
            return False
        return all(one.shape == (1, self.n_rows - 1) for one in logs)

    def laws(self, data: list[Array] | None, free: Draws) -> RowLaws:
        places = np.arange(self.n_rows if data is None else len(data[0]))
        return RowLaws(partial(self._logs, data), places, free, least_rows=1 if self._takes_any_number else self.n_rows)

    def _logs(self, data: list[Array] | None, times: Array, places: Array, draws: Draws, of_density: bool) -> Array:
        keeps_slots = data is None and not self._is_packed
        data = list(self.graph.data.values()) if data is None else data
        values = self.scale(times)
        output = 0 if of_density else 1
        if self._takes_any_number:
            logs = self._function(values, [one[places] for one in data], draws)[output]
        else:
            logs = np.empty((len(next(iter(draws.values()))), len(places)))
            for now, slots in self._turns(places, keeps_slots):
                padded = np.array(self._exits)
                padded[slots] = values[now]
                held = data if keeps_slots else [one[np.resize(places[now], self.n_rows)] for one in data]
                logs[:, now] = self._function(padded, held, draws)[output][:, slots]
        return logs + self.scale.log_jacobian(times) if of_density else logs

    def _turns(self, places: Array, keeps_slots: bool) -> Iterator[tuple[Array, Array]]:
        """For each call, the requests that it answers and their slots."""
        if keeps_slots:
            turn, slot = pd.Series(places).groupby(places).cumcount().to_numpy(), places
        else:
            turn, slot = np.divmod(np.arange(len(places)), self.n_rows)
        return ((turn == number, slot[turn == number]) for number in range(turn.max(initial=-1) + 1))


class AnyTimes(_Times, _Compiled):
    """A mixture, a truncated law or one of the user's own."""

    def __init__(self, model: Any, table: SurvivalTable, free: Draws) -> None:
        super().__init__(model, table, free)
        times = bridge.pymc()[1].dvector()
        inputs, (life,) = graphs.on_inputs(model, [self.life])
        self._compile(inputs, times, row_graphs.logs_of(life, times, self.scale.is_reversed))


class Potential(_Compiled):
    """A row's term is its log survival if its event is set to zero, and its log density if that is set to one."""

    mismatch = "the Potential must hold each row's whole log-likelihood, with no weights"
    not_integral = "the Potential's term for an event is not the log density that goes with its term for a censored row"

    def __init__(self, model: Any, table: SurvivalTable, free: Draws) -> None:
        super().__init__(model, table, free)
        rows = table.rows
        held = {one: graphs.evaluated(one) for one in row_graphs.row_data(model, model.potentials, self.n_rows)}
        scales = {one: scale for one, values in held.items() if (scale := _TimeScale.of(values, rows.stop))}
        marks = {
            one: mark for one, values in held.items() for mark in (0, 1) if np.array_equal(values, rows.event == mark)
        }
        entries = [one for one, values in held.items() if rows.start.any() and np.array_equal(values, rows.start)]
        if not scales or not marks or (rows.start.any() and not entries):
            raise NotApplicableError(
                "a hazard can be read from a Potential only if the times, the events and any entry times are pm.Data "
                f"with the formula's {self.n_rows:,} values; write time = pm.Data('time', ...) and "
                f"event = pm.Data('event', ...), use those in the Potential, and sample again; or {OTHERWISE}"
            )
        self._terms = self._terms_by_row([*scales, *marks])

        times = bridge.pymc()[1].dvector()
        self.scale = _TimeScale()
        at_times = {one: _in_graph(scale, times) for one, scale in scales.items()}
        at_times |= {one: times.zeros_like() for one in entries}
        inputs, (terms,) = graphs.on_inputs(model, [self._terms])
        logs = [
            row_graphs.replaced(
                [terms],
                at_times
                | {
                    one: times.zeros_like(one.dtype) + np.array(ended == mark, dtype=one.dtype)
                    for one, mark in marks.items()
                },
            )[0]
            for ended in (1, 0)
        ]
        self._compile(inputs, times, logs)
        self._jacobian = self._missing_jacobian(list(scales.values()))

    def _terms_by_row(self, outcome: list[Any]) -> Any:
        """The sum of the potentials that read the outcome. Any others are priors."""
        reads = {one: set(row_graphs.row_data(self.model, [one], self.n_rows)) for one in self.model.potentials}
        parts = [row_graphs.without_sum(one) for one, data in reads.items() if data & set(outcome)]
        values = graphs.at_draws(self.model, parts, graphs.some_draws(self.free, np.arange(1)))
        if any(one.shape != (1, self.n_rows) for one in values):
            raise NotApplicableError(
                "the Potential does not hold a term for each row; write it with no sum and no indexing, as "
                f"pm.Potential('likelihood', event * log_hazard - cumulative_hazard), or {OTHERWISE}"
            )
        return sum(parts[1:], parts[0])

    def _missing_jacobian(self, scales: list[_TimeScale]) -> _TimeScale:
        """The terms may be those of a density of log times. The slope of the survival function tells."""
        times = self.table.rows.last_seen
        first = graphs.some_draws(self.free, np.arange(1))
        logs = partial(super()._logs, None, places=np.arange(self.n_rows), draws=first)
        with np.errstate(all="ignore"):
            now, before = (logs(times=at, of_density=False)[0] for at in (times, times * (1 - 1e-6)))
            gap = np.log((before - now) / (1e-6 * times)) + now - logs(times=times, of_density=True)[0]
            return min([_TimeScale(), *scales], key=lambda scale: np.nanmedian(np.abs(gap - scale.log_jacobian(times))))

    def _logs(self, data: list[Array] | None, times: Array, places: Array, draws: Draws, of_density: bool) -> Array:
        logs = super()._logs(data, times, places, draws, of_density)
        return logs + self._jacobian.log_jacobian(times) if of_density else logs

    def log_likelihood(self, which: Array) -> Array:
        return graphs.at_draws(self.model, [self._terms], graphs.some_draws(self.free, which))[0]


class IntervalPotential(Potential):
    """Each row is written as one of the model's own that is censored on the right, and its term is then log survival.

    If there are none, it is written as an event in an interval that closes far off.
    """

    mismatch = "the Potential must hold the log of each row's chance of its own interval, with no weights"

    def __init__(self, model: Any, table: SurvivalTable, free: Draws) -> None:
        Likelihood.__init__(self, model, table, free)
        held = {one: graphs.evaluated(one) for one in row_graphs.row_data(model, model.potentials, self.n_rows)}
        times = bridge.pymc()[1].dvector()
        as_lasting = {one: own for one, values in held.items() if (own := self._as_lasting(values, times)) is not None}
        if not any(follows_time for follows_time, _ in as_lasting.values()):
            raise NotApplicableError(
                "a hazard can be read from a Potential only if the ends of the intervals, and any marks of censoring, "
                f"are pm.Data with the formula's {self.n_rows:,} values; write lower = pm.Data('lower', ...) and "
                f"upper = pm.Data('upper', ...), use those in the Potential, and sample again; or {OTHERWISE}"
            )

        self._terms = self._terms_by_row(list(as_lasting))
        self.scale = self._jacobian = _TimeScale()
        inputs, (terms,) = graphs.on_inputs(model, [self._terms])
        (lasting,) = row_graphs.replaced([terms], {one: new.astype(one.dtype) for one, (_, new) in as_lasting.items()})
        self._compile(inputs, times, [lasting, lasting])

    def _as_lasting(self, values: Array, times: Any) -> tuple[bool, Any] | None:
        """Whether some data follow the time, and what they are for rows that last until then. None for a covariate."""
        rows = self.table.rows
        lower, bracketed = rows.outcome.lower, rows.outcome.bracketed
        opened = lower > rows.start
        lasting = opened & (bracketed if rows.ended.all() else ~rows.ended)
        if values.ndim > 1 or not lasting.any():
            return None
        if rows.start.any() and np.array_equal(values, rows.start):
            return False, times.zeros_like()

        values = values.astype(float)
        for seen, places in ((lower, opened), (rows.last_seen, rows.last_seen > 0), (lower, lasting)):
            if scale := _TimeScale.of(values[places], seen[places]):
                is_far = seen is not lower and rows.ended.all()
                return True, _in_graph(scale, times + _FAR * rows.end * is_far)

        kinds = (lasting, bracketed & opened, bracketed & ~opened, rows.ended & ~bracketed)
        is_upper = bracketed.any() and _TimeScale.of(values[bracketed], rows.last_seen[bracketed])
        if is_upper or all(len(np.unique(values[kind])) <= 1 for kind in kinds):
            return False, times.zeros_like() + values[lasting][0]
        return None

    def _logs(self, data: list[Array] | None, times: Array, places: Array, draws: Draws, of_density: bool) -> Array:
        log_survival = partial(super()._logs, data, places=places, draws=draws, of_density=False)
        if not of_density:
            return log_survival(times)
        fall = log_survival(times * (1 - _STEP)) - log_survival(times * (1 + _STEP))
        return np.log(np.maximum(fall, TINY) / (2 * _STEP * times)) + log_survival(times)


def _in_graph(scale: _TimeScale, times: Any) -> Any:
    return times if scale.slope is None else scale.shift + scale.slope * bridge.pymc()[1].log(times)
