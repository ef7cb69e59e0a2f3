"""A model that is known only by its draws, and by two functions of them or a library's law of each row's time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.hazard import MOST_DRAWS, TINY, WIDEST_LOG_TIME, Hazard
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import name_rows
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.inference import graphs
from bayesgof.inference.posterior import thinned
from bayesgof.models.model import Model, Traits

UserFunction = Callable[[Array, pd.DataFrame, dict[str, Array]], Any]
_POINT_DRAWS = 400
_SECANT_STEPS = 12
_TOLERANCE = 1e-11
# From times (rows,), their rows' places and draws of the parameters, to the log density and log survival (draws, rows).
TimeLaw = Callable[[Array, Array, dict[str, Array]], tuple[Array, Array]]
# From a frame to the places of its rows, and to all draws of the parameters for those places.
Reader = Callable[[pd.DataFrame], tuple[Array, dict[str, Array]]]

_NUMBER = "number of the draw"
_LEAST_LOG = -1e250
_TRIED_DRAWS = 3


@dataclass(frozen=True, eq=False)
class OutsideHazard(Hazard):
    """The user's functions on some draws; with `pooled`, their mean as a single hazard.

    `in_known_group` marks the rows of the `frame` whose hazard holds the fitted effect of their group.
    """

    functions: dict[str, UserFunction]
    frame: pd.DataFrame
    variables: dict[str, Array]
    pooled: bool = False
    in_known_group: Array | None = None

    @property
    def _n_draws(self) -> int:
        return len(next(iter(self.variables.values())))

    @property
    def size(self) -> int:
        return 1 if self.pooled else self._n_draws

    @property
    def width(self) -> int:
        return self._n_draws

    def take(self, which: slice | Array) -> OutsideHazard:
        if self.pooled:
            return self
        return replace(self, variables={name: draws[which] for name, draws in self.variables.items()})

    def call(self, name: str, rows: Rows, times: Array) -> Array:
        self._require_own_groups(rows)
        with np.errstate(all="ignore"):
            returned = self.functions[name](times.copy(), self.frame.take(rows.position), dict(self.variables))
            values = np.asarray(returned, dtype=float)
        if values.shape != (self._n_draws, len(rows)):
            raise DataError(
                f"{name} returned shape {values.shape} for {self._n_draws} draws and {len(rows)} rows; "
                "it must return (draws, rows). "
                "A scalar parameter has shape (draws,), so write draws['name'][:, None]"
            )
        return values.mean(axis=0, keepdims=True) if self.pooled else values

    def _require_own_groups(self, rows: Rows) -> None:
        if self.in_known_group is None or rows.frailty is None:
            return
        if (self.in_known_group[rows.position] & (rows.frailty < 0)).any():
            raise NotApplicableError(
                "an outside model cannot be fitted again without a group, and its group effects have seen these "
                "outcomes; fit it to some of the rows, and validate it with the others as newdata"
            )

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return np.where(times > 0, self.call("cumulative_hazard", rows, times), 0.0)

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return np.log(np.maximum(self.call("hazard", rows, times), TINY))

    def inverse(self, rows: Rows, target: Array) -> Array:
        return inverse_by_secants(self, rows, target)


@dataclass(frozen=True, kw_only=True, eq=False)
class OutsideModel(Model):
    """`functions` holds "hazard" and "cumulative_hazard". They are code, so the model cannot be saved.

    With `averages_over_groups`, they give a row of a group that was not fitted the average over groups.
    """

    functions: dict[str, UserFunction]
    hierarchical: bool = False
    averages_over_groups: bool = False

    @property
    def title(self) -> str:
        return "Outside posterior"

    @cached_property
    def traits(self) -> Traits:
        sizes = [size for draws in self.require_posterior().variables.values() for size in draws.shape[2:]]
        by_subject = self.table.rows.n_subjects in sizes
        return Traits(reads_frame=True, hierarchical=self.hierarchical, effect_for_each_subject=by_subject)

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        posterior = self.require_posterior()
        axes = {name: [posterior.coords[dim] for dim in posterior.dims[name]] for name in posterior.monitored}
        return [label for name, own in axes.items() for label in _entry_labels(name, own)]

    def labelled_values(self) -> Array:
        posterior = self.require_posterior()
        blocks = [posterior.flat(name).reshape(posterior.size, -1) for name in posterior.monitored]
        return np.hstack([np.empty((posterior.size, 0)), *blocks])

    def on_ridge(self) -> bool:
        """It may be, for all that is known of its parameters."""
        return True

    @property
    def n_free(self) -> int:
        return 0

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> OutsideHazard:
        assert self.posterior is not None
        which = thinned(self.posterior.size, most)
        variables = {name: self.posterior.flat(name)[which] for name in self.posterior.variables}
        return OutsideHazard(self.functions, self.table.frame, variables)

    @cached_property
    def point(self) -> OutsideHazard:
        # The mean of the hazards, since the mean of unknown parameters need not make sense.
        return replace(self.draws(_POINT_DRAWS), pooled=True)

    def episode_intensity(self) -> Array:
        rows = self.table.rows
        return np.concatenate([self.point.intensity(rows.take(part))[0] for part in batches(len(rows), _POINT_DRAWS)])

    def reading(self, hazard: Hazard, frame: pd.DataFrame) -> OutsideHazard:
        assert isinstance(hazard, OutsideHazard)
        if self.table.frailties is None:
            return self._for_frame(hazard, frame)
        groups = self.table.new_rows(frame).frailty
        assert groups is not None
        if (groups < 0).any() and not self.averages_over_groups:
            name = self.table.parsed.frailty
            raise NotApplicableError(
                f"{name} is new or not given in {name_rows(frame.index, groups < 0, 'row')} of newdata, and the draws "
                f"hold no effect for such a group; keep to the groups that were fitted, or give from_posterior "
                f"functions that average over groups, with cluster({name}) in place of (1 | {name})"
            )
        return replace(self._for_frame(hazard, frame), in_known_group=groups >= 0)

    def _for_frame(self, hazard: OutsideHazard, frame: pd.DataFrame) -> OutsideHazard:
        new = self.table.new_rows(frame)
        trial = replace(self.draws(2), frame=frame)
        try:
            for name in self.functions:
                trial.call(name, new, np.full(len(new), self.table.rows.stop.max()))
        except (KeyError, AttributeError, IndexError) as error:
            raise DataError(
                f"your functions failed on newdata ({type(error).__name__}: {error}); give it the columns they read"
            ) from error
        return replace(hazard, frame=frame)

    @property
    def tempering(self) -> float:
        """The user's sampler took any weights as they stand."""
        return 1.0


def _entry_labels(name: str, axes: list[list[Any]]) -> list[str]:
    """Such as `beta[age]`, for each entry of a variable."""
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, entry))}]" for entry in product(*axes)]


def inverse_by_secants(hazard: Hazard, rows: Rows, target: Array) -> Array:
    """The time at which each row's cumulative hazard reaches `target`; infinite if never.

    The log of a cumulative hazard is nearly linear in log time, so secants from the row's own exit find most roots in
    about five steps. A step that would leave the bracket is replaced by bisection, as are all late ones.
    """
    low = np.full(len(rows), -WIDEST_LOG_TIME)
    high = np.full(len(rows), WIDEST_LOG_TIME)
    roots = np.empty(len(rows))
    open_rows = np.arange(len(rows))
    with np.errstate(all="ignore"):
        now = np.clip(np.log(rows.stop), low, high)
        before = gap_before = np.full(len(rows), np.nan)
        step = 0
        while len(open_rows):
            gap = np.log(hazard.cumulative(rows.take(open_rows), np.exp(now))[0] / target[open_rows])
            low = np.where(gap < 0, now, low)
            high = np.where(gap < 0, high, now)
            is_reached = np.abs(gap) < _TOLERANCE
            roots[open_rows] = np.where(is_reached, now, high)

            slope = (gap - gap_before) / (now - before) if step else 1.0
            secant = now - gap / slope
            is_usable = (low < secant) & (secant < high) & (step < _SECANT_STEPS)
            following = np.where(is_usable, secant, (low + high) / 2)

            left = ~is_reached & (high - low > _TOLERANCE)
            open_rows, low, high = open_rows[left], low[left], high[left]
            before, gap_before, now = now[left], gap[left], following[left]
            step += 1
    return np.where(roots < WIDEST_LOG_TIME, np.exp(roots), np.inf)


def functions_of(law: TimeLaw) -> dict[str, UserFunction]:
    """The hazard and the cumulative hazard, as functions of a frame that holds only each row's place."""
    return {"hazard": partial(_hazard, law), "cumulative_hazard": partial(_cumulative_hazard, law)}


def _logs(law: TimeLaw, times: Array, places: pd.DataFrame, draws: dict[str, Array]) -> tuple[Array, Array]:
    parameters = {name: values for name, values in draws.items() if name != _NUMBER}
    log_density, log_survival = law(times, places["place"].to_numpy(), parameters)
    return log_density, np.clip(log_survival, _LEAST_LOG, 0.0)


def _hazard(law: TimeLaw, times: Array, places: pd.DataFrame, draws: dict[str, Array]) -> Array:
    log_density, log_survival = _logs(law, times, places, draws)
    return np.exp(np.minimum(log_density - log_survival, 600.0))


def _cumulative_hazard(law: TimeLaw, times: Array, places: pd.DataFrame, draws: dict[str, Array]) -> Array:
    _, log_survival = _logs(law, times, places, draws)
    return -log_survival


def at_places(values: Array, places: Array) -> Array:
    """A parameter (draws, rows or 1) for some rows: (draws, places)."""
    return values[:, places] if values.shape[1] > 1 else np.broadcast_to(values, (len(values), len(places)))


@dataclass(frozen=True, kw_only=True, eq=False)
class ByRowModel(OutsideModel):
    """`of_rows` holds all draws of what the law takes for the fitted rows, and `read` gets others'."""

    library: str
    of_rows: dict[str, Array]
    read: Reader

    @property
    def title(self) -> str:
        return f"Posterior from {self.library}"

    def _hazard_of(self, places: Array, parameters: dict[str, Array], which: Any) -> OutsideHazard:
        variables = {name: values[which] for name, values in parameters.items()} | {_NUMBER: which}
        return OutsideHazard(self.functions, pd.DataFrame({"place": places}), variables)

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> OutsideHazard:
        assert self.posterior is not None
        return self._hazard_of(np.arange(len(self.table.rows)), self.of_rows, thinned(self.posterior.size, most))

    def at_draw(self, draw: int) -> Any:
        twice = {name: values[[draw, draw]] for name, values in self.of_rows.items()}
        return replace(super().at_draw(draw), of_rows=twice, read=partial(_at_draw, self.read, draw))

    def _for_frame(self, hazard: OutsideHazard, frame: pd.DataFrame) -> OutsideHazard:
        return replace(self._hazard_of(*self.read(frame), hazard.variables[_NUMBER]), pooled=hazard.pooled)


def rows_unlike_graph(outside: ByRowModel, graph: Any, free: dict[str, Array]) -> Array:
    """Marks the rows to which a PyMC model gives another likelihood, at draws (draws, ...) of its `free` variables."""
    (observed,) = graph.observed_RVs
    which = thinned(len(next(iter(free.values()))), _TRIED_DRAWS)
    theirs = graphs.log_likelihood(graph, observed, {name: draws[which] for name, draws in free.items()})
    ours = outside.draws(_TRIED_DRAWS).log_likelihood(outside.table.rows)
    return np.asarray(~np.isclose(ours, theirs, rtol=1e-4, atol=1e-4).all(axis=0))


def _at_draw(read: Reader, draw: int, frame: pd.DataFrame) -> tuple[Array, dict[str, Array]]:
    places, parameters = read(frame)
    return places, {name: values[[draw, draw]] for name, values in parameters.items()}
