"""An outside model whose library gives the law of each row's time, so that the user writes no hazard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.hazard import MOST_DRAWS
from bayesgof.core.rows import Array
from bayesgof.inference import graphs
from bayesgof.inference.posterior import thinned
from bayesgof.models.external.model import OutsideHazard, OutsideModel, UserFunction

# From times (rows,), their rows' places and draws of the parameters, to the log density and log survival (draws, rows).
TimeLaw = Callable[[Array, Array, dict[str, Array]], tuple[Array, Array]]
# From a frame to the places of its rows, and to all draws of the parameters for those places.
Reader = Callable[[pd.DataFrame], tuple[Array, dict[str, Array]]]

_NUMBER = "number of the draw"
_LEAST_LOG = -1e250
_TRIED_DRAWS = 3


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
