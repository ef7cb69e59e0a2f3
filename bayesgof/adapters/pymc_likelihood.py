"""What each way of writing a likelihood in PyMC must give: the law of every row's time, for new rows too."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError
from bayesgof.inference import graphs
from bayesgof.inference.convergence import Problem
from bayesgof.inference.row_graphs import RowGraph
from bayesgof.inference.running import stream
from bayesgof.models.external.model import RowLaws

Draws = dict[str, Array]

OTHERWISE = "write its hazard for from_posterior"


class Likelihood(ABC):
    """The likelihood of a `model` of the rows of a `table`, with draws of its `free` variables.

    Attributes
    ----------
    graph
        What is evaluated for each row.
    mismatch
        What it means if its likelihood is not the formula's.
    not_integral
        What it means if its density is not the slope of its distribution function.
    problems
        What the user must know of it.
    horizon
        The time past which it has no hazard, if there is one.
    """

    graph: RowGraph
    mismatch: str
    not_integral = (
        "PyMC's distribution function for this family does not agree with its density, as for the Wald under PyMC 5, "
        "so upgrade PyMC and sample again, or use another family"
    )
    problems: tuple[Problem, ...] = ()
    horizon: float | None = None

    def __init__(self, model: Any, table: SurvivalTable, free: Draws) -> None:
        self.model = model
        self.table = table
        self.free = free
        self.n_rows = len(table.rows)

    def __getstate__(self) -> dict[str, Any]:
        """The model's own graph is needed only to read and verify it, and it may not be picklable."""
        return {
            name: value for name, value in vars(self).items() if name not in ("model", "observed", "life", "_terms")
        }

    @abstractmethod
    def laws(self, data: list[Array] | None, free: Draws) -> RowLaws:
        """At some draws, for rows with these values of the graph's data; by default for the fitted rows."""

    @abstractmethod
    def log_likelihood(self, which: Array) -> Array:
        """The model's own (draws, rows) at some numbered draws, but for a constant."""

    @cached_property
    def holds_covariates_as_data(self) -> bool:
        """Whether every fitted row keeps its law when its data move to other places, among other rows."""
        stop = self.table.rows.last_seen
        few = graphs.some_draws(self.free, np.arange(2))
        times = np.full(self.n_rows, np.median(stop[stop > 0]))

        def log_survival(data: list[Array] | None) -> Array:
            law, places, parameters, _ = self.laws(data, few)
            with np.errstate(all="ignore"):
                return np.broadcast_to(law(times, places, parameters, False), (2, self.n_rows))

        own = log_survival(None)
        if not self.graph.data:
            return bool(np.allclose(own, own[:, :1], rtol=1e-8))
        moves = np.roll(np.arange(self.n_rows), 1), stream(0, "rows").integers(self.n_rows, size=self.n_rows)
        moved = ((places, [values[places] for values in self.graph.data.values()]) for places in moves)
        return all(np.allclose(log_survival(data), own[:, places], rtol=1e-8) for places, data in moved)

    def is_baseline(self, shape: tuple[int, ...]) -> bool:
        """Whether a variable of this shape holds the levels of a baseline, and so no effects of groups."""
        return False

    def _at_each_draw(self, function: Any, data: list[Array] | None, free: Draws) -> Any:
        """For each draw, the graph's values for all the rows. It takes as many at a time as were fitted."""
        if data is None:
            return function(list(self.graph.data.values()), free)
        n_new = len(data[0])
        blocks = np.resize(np.arange(n_new), (-(-n_new // self.n_rows), self.n_rows))

        def joined(parts: tuple[Array, ...]) -> Array:
            return np.concatenate(parts)[:n_new] if parts[0].shape[:1] == (self.n_rows,) else parts[0]

        by_block = [function([values[block] for values in data], free) for block in blocks]
        return ([joined(parts) for parts in zip(*at_draw, strict=True)] for at_draw in zip(*by_block, strict=True))


def require_rows(table: SurvivalTable, n_observed: int) -> None:
    if table.n_dropped or n_observed != len(table.rows):
        dropped = f", once the formula has dropped {table.n_dropped:,}" if table.n_dropped else ""
        raise DataError(
            f"the model observes {n_observed:,} times, and data has {len(table.rows):,} rows{dropped}; "
            "pass the rows that were fitted, and name only columns with no missing values"
        )
