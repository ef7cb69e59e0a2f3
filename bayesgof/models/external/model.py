"""A model that is known only by its draws, and by two functions of them or a library's law of each row's time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core import brackets
from bayesgof.core.hazard import MOST_DRAWS, TINY, Hazard
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import name_rows
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.inference.posterior import thinned
from bayesgof.models.advice import Author
from bayesgof.models.external.inverting import TabulatedHazard, inverse_by_secants
from bayesgof.models.model import Model
from bayesgof.models.traits import Support, Traits

UserFunction = Callable[[Array, pd.DataFrame, dict[str, Array]], Any]
_POINT_DRAWS = 400
_CALL_CELLS = 200_000
_SKETCH_DRAWS = 25
_EXACT_TIMES = 12
# From times (rows,), their rows' places and draws of the parameters, to the log survival (draws, rows); or if the last
# argument is true, to the log density.
TimeLaw = Callable[[Array, Array, dict[str, Array], bool], Array]

_NUMBER = "number of the draw"
_LEAST_LOG = -1e250
_TRIED_DRAWS = 3


@dataclass(frozen=True, eq=False)
class OutsideHazard(Hazard):
    """The user's functions on some draws; with `pooled`, their mean as a single hazard.

    `in_known_group` marks the rows of the `frame` whose hazard holds the fitted effect of their group. A call
    costs as much as one for the `least_rows`.
    """

    functions: dict[str, UserFunction]
    frame: pd.DataFrame
    variables: dict[str, Array]
    pooled: bool = False
    in_known_group: Array | None = None
    least_rows: int = 1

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
        """One of the functions, on few enough rows at a time for its work to stay in the processor's cache."""
        self._require_own_groups(rows)
        values = np.empty((self.size, len(rows)))
        for some in batches(len(rows), self._n_draws, max(_CALL_CELLS, self._n_draws * self.least_rows)):
            values[:, some] = self._call(name, rows.position[some], times[some])
        return values

    def _call(self, name: str, places: Array, times: Array) -> Array:
        with np.errstate(all="ignore"):
            returned = self.functions[name](times.copy(), self.frame.take(places), dict(self.variables))
            values = np.asarray(returned, dtype=float)
        if values.shape != (self._n_draws, len(places)):
            raise DataError(
                f"{name} returned shape {values.shape} for {self._n_draws} draws and {len(places)} rows; "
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

    @cached_property
    def _sketch(self) -> OutsideHazard:
        """The mean of a few of the draws, which gives the hazard's shape between times at which all are evaluated."""
        few = thinned(self._n_draws, _SKETCH_DRAWS)
        return replace(self, variables={name: draws[few] for name, draws in self.variables.items()}, pooled=True)

    def tabulated(self, rows: Rows) -> Hazard:
        return TabulatedHazard.of(self._sketch, rows)

    def paths(self, rows: Rows, grid: Array) -> Array:
        if self._n_draws <= _SKETCH_DRAWS:
            return super().paths(rows, grid)
        shapes = self._sketch.paths(rows, grid)
        return shapes * (self.intensity(rows).mean(axis=0) / np.maximum(self._sketch.intensity(rows)[0], TINY))[:, None]

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        """Exact at some of the times. Between those, every draw follows the shape of the sketch."""
        if self._n_draws <= _SKETCH_DRAWS or len(grid) <= _EXACT_TIMES:
            return super().expected(rows, group, n_groups, grid)
        exact = np.unique(np.round(np.linspace(0, 1, _EXACT_TIMES) ** 1.5 * (len(grid) - 1)).astype(int))
        values = super().expected(rows, group, n_groups, grid[exact])
        shape = self._sketch.expected(rows, group, n_groups, grid)
        after = np.maximum(np.searchsorted(exact, np.arange(len(grid))), 1)
        low, high = shape[:, :, exact[after - 1]], shape[:, :, exact[after]]
        share = np.divide(shape - low, high - low, out=np.zeros(shape.shape), where=high > low)
        return values[:, :, after - 1] + share * (values[:, :, after] - values[:, :, after - 1])


@dataclass(frozen=True, kw_only=True, eq=False)
class OutsideModel(Model):
    """`functions` holds "hazard" and "cumulative_hazard". They are code, so the model cannot be saved.

    With `averages_over_groups`, they give a row of a group that was not fitted the average over groups. A
    hazard may be known only up to a `horizon`.
    """

    functions: dict[str, UserFunction]
    hierarchical: bool = False
    averages_over_groups: bool = False
    written_by: Author = field(default_factory=Author)
    horizon: float | None = None

    draws_on_ridge = 1000  # since the user's functions may be slow

    @property
    def author(self) -> Author:
        return self.written_by

    @property
    def title(self) -> str:
        return "Outside posterior"

    @cached_property
    def support(self) -> Support:
        support = Support.everywhere(self.table)
        if self.horizon is None:
            return support
        return replace(
            support,
            horizon=np.full(len(support.horizon), self.horizon),
            why_horizon=f"the last interval ends at {self.horizon:g}",
        )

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
        return np.concatenate(
            [brackets.intensity(self.point, rows.take(part))[0] for part in batches(len(rows), _POINT_DRAWS)]
        )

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
                trial.call(name, new, np.full(len(new), self.table.rows.end))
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


def functions_of(law: TimeLaw) -> dict[str, UserFunction]:
    """The hazard and the cumulative hazard, as functions of a frame that holds only each row's place."""
    return {"hazard": partial(_hazard, law), "cumulative_hazard": partial(_cumulative_hazard, law)}


def _logs(law: TimeLaw, times: Array, places: pd.DataFrame, draws: dict[str, Array], of_density: bool) -> Array:
    parameters = {name: values for name, values in draws.items() if name != _NUMBER}
    logs = law(times, places["place"].to_numpy(), parameters, of_density)
    return np.broadcast_to(logs, (len(draws[_NUMBER]), len(times)))


def _hazard(law: TimeLaw, times: Array, places: pd.DataFrame, draws: dict[str, Array]) -> Array:
    log_density = _logs(law, times, places, draws, True)
    return np.exp(np.minimum(log_density + _cumulative_hazard(law, times, places, draws), 600.0))


def _cumulative_hazard(law: TimeLaw, times: Array, places: pd.DataFrame, draws: dict[str, Array]) -> Array:
    return -np.clip(_logs(law, times, places, draws, False), _LEAST_LOG, 0.0)


def at_places(values: Array, places: Array) -> Array:
    """A parameter (draws, rows or 1) for some rows: (draws, places or 1)."""
    return values.take(places, axis=1) if values.shape[1] > 1 else values


class RowLaws(NamedTuple):
    """The `law` of some rows, their `places` in it, and all the draws of its `parameters`. See also `OutsideHazard`."""

    law: TimeLaw
    places: Array
    parameters: dict[str, Array]
    least_rows: int = 1

    def hazard(self, which: Array) -> OutsideHazard:
        """At some of the draws."""
        variables = {name: values[which] for name, values in self.parameters.items()} | {_NUMBER: which}
        return OutsideHazard(
            functions_of(self.law), pd.DataFrame({"place": self.places}), variables, least_rows=self.least_rows
        )

    def at_draw(self, draw: int) -> RowLaws:
        return self._replace(parameters={name: values[[draw, draw]] for name, values in self.parameters.items()})


@dataclass(frozen=True, kw_only=True, eq=False)
class ByRowModel(OutsideModel):
    """`of_rows` holds the laws of the fitted rows, and `read` gets those of a frame."""

    functions: dict[str, UserFunction] = field(default_factory=dict)
    library: str
    of_rows: RowLaws
    read: Callable[[pd.DataFrame], RowLaws]

    @property
    def title(self) -> str:
        return f"Posterior from {self.library}"

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> OutsideHazard:
        return self.of_rows.hazard(thinned(self.require_posterior().size, most))

    def at_draw(self, draw: int) -> Any:
        return replace(
            super().at_draw(draw), of_rows=self.of_rows.at_draw(draw), read=partial(_at_draw, self.read, draw)
        )

    def _for_frame(self, hazard: OutsideHazard, frame: pd.DataFrame) -> OutsideHazard:
        return replace(self.read(frame).hazard(hazard.variables[_NUMBER]), pooled=hazard.pooled)

    def rows_unlike(self, log_likelihood: Callable[[Array], Array], up_to_constant: bool = False) -> Array:
        """Marks the rows to which the library gives another `log_likelihood` (draws, rows), at some numbered draws."""
        which = thinned(self.require_posterior().size, _TRIED_DRAWS)
        ours = self.draws(_TRIED_DRAWS).log_likelihood(self.table.rows)
        theirs = log_likelihood(which)
        if up_to_constant:
            theirs = theirs - theirs[0] + ours[0]
        return np.asarray(~np.isclose(ours, theirs, rtol=1e-4, atol=1e-4).all(axis=0))


def _at_draw(read: Callable[[pd.DataFrame], RowLaws], draw: int, frame: pd.DataFrame) -> RowLaws:
    return read(frame).at_draw(draw)
