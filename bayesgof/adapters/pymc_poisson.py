"""The law of each row's time, read from a Poisson table in PyMC."""

from functools import partial
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.adapters.pymc_likelihood import OTHERWISE, Draws, Likelihood, require_rows
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import name_rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, ValidityWarning
from bayesgof.inference import graphs, row_graphs
from bayesgof.inference.convergence import Problem
from bayesgof.inference.row_graphs import RowGraph
from bayesgof.models.external.model import RowLaws

_PROFILE_DRAWS = 3


class PoissonTable(Likelihood):
    """A count for each row and interval, whose mean is the row's time at risk there times its hazard.

    The hazard is that mean with every time at risk set to one. It is kept as a risk for each row, times the profile
    over time of its kind of row. Under proportional hazards there is one kind.
    """

    mismatch = "each row's count must be one in the interval that holds its event, counting its end, and zero elsewhere"

    def __init__(self, model: Any, table: SurvivalTable, free: Draws, cuts: Any) -> None:
        super().__init__(model, table, free)
        (self.observed,) = model.observed_RVs
        counts = graphs.observed_values(model, self.observed)
        if cuts is None or counts.ndim != 2 or row_graphs.law_name(self.observed) != "poisson":
            raise NotApplicableError(
                "a Poisson table needs cuts=, the edges of its intervals from zero, and a pm.Poisson that observes an "
                f"array with a row for each row of data and a column for each interval; or {OTHERWISE}"
            )
        require_rows(table, len(counts))
        self.edges = _edges(cuts, counts.shape[1], table.rows)
        self.horizon = float(self.edges[-1])

        inputs, (mean,) = graphs.on_inputs(model, list(self.observed.owner.op.dist_params(self.observed.owner)))
        self.graph = RowGraph(model, inputs, row_graphs.replaced([mean], self._unit_exposure(mean)), self.n_rows)
        self._function = self.graph.draw_by_draw()

    def is_baseline(self, shape: tuple[int, ...]) -> bool:
        return shape == (len(self.edges) - 1,)

    def _unit_exposure(self, mean: Any) -> dict[Any, Array]:
        """What to put in place of the times at risk, or of their logs."""
        rows = self.table.rows
        exposure = np.diff(np.clip(self.edges, rows.start[:, None], rows.stop[:, None]), axis=1)
        at_risk = exposure > 0
        for leaf, values in row_graphs.arrays_in(mean, exposure.shape):
            with np.errstate(over="ignore"):
                for theirs, one in ((values, 1.0), (np.exp(values.astype(float)), 0.0)):
                    if np.allclose(theirs[at_risk], exposure[at_risk], rtol=1e-5):
                        self._note_excess(theirs > 1e-6 * exposure.max(), at_risk)
                        return {leaf: np.full(exposure.shape, one)}
        raise NotApplicableError(
            "no array in the Poisson mean holds the times at risk that the formula and cuts give; check cuts, and "
            "write mu=exposure * hazard, with exposure = np.diff(np.minimum(time[:, None], cuts), axis=1)"
        )

    def _note_excess(self, theirs: Array, at_risk: Array) -> None:
        """A common way to build the table keeps a row that ends on a cut at risk through the next interval."""
        rows = self.table.rows
        self._is_excess = theirs & ~at_risk
        if not self._is_excess.any():
            return
        where = name_rows(self.table.frame.index, np.asarray(self._is_excess.any(axis=1)), "row")
        mend = "write exposure = np.diff(np.minimum(time[:, None], cuts), axis=1), and sample again"
        if (self._is_excess & (self.edges[:-1] != rows.stop[:, None])).any():
            raise DataError(f"the model has time at risk outside the follow-up of {where}; {mend}")
        message = (
            f"the model keeps {where} at risk for an interval after they end on a cut, which lowers its hazard; {mend}"
        )
        self.problems = (Problem.of(ValidityWarning, message),)

    def laws(self, data: list[Array] | None, free: Draws) -> RowLaws:
        n_draws = len(next(iter(free.values())))
        n_rows = self.n_rows if data is None else len(data[0])
        shape = (n_rows, len(self.edges) - 1)

        def by_draw(draws: Draws) -> Any:
            for (rates,) in self._at_each_draw(self._function, data, draws):
                risk = np.broadcast_to(rates, shape).sum(axis=1)
                yield risk, np.broadcast_to(rates, shape), np.maximum(risk, 1e-300)[:, None]

        tried = graphs.some_draws(free, np.arange(min(_PROFILE_DRAWS, n_draws)))
        profiles = np.hstack([np.log(np.maximum(rates / total, 1e-300)) for _, rates, total in by_draw(tried)])
        _, firsts, kind = np.unique(profiles.round(8), axis=0, return_index=True, return_inverse=True)
        limits.enforce(
            "draws x rows x intervals", n_draws * (n_rows + len(firsts) * shape[1]), limits.ARRAY_CELLS, "thin idata"
        )
        risks, rates = zip(
            *((risk, rates[firsts] / total[firsts]) for risk, rates, total in by_draw(free)), strict=True
        )
        parameters = {"risk": np.array(risks), "rate": np.array(rates)}
        spent = parameters["rate"] * np.diff(self.edges)
        parameters["before"] = np.concatenate([np.zeros_like(spent[:, :, :1]), spent[:, :, :-1].cumsum(axis=2)], axis=2)
        return RowLaws(partial(self._logs, kind.ravel()), np.arange(n_rows), parameters)

    def _logs(self, kind: Array, times: Array, places: Array, draws: Draws, of_density: bool) -> Array:
        interval = np.searchsorted(self.edges[1:-1], times)
        risk = draws["risk"].take(places, axis=1)
        rate = draws["rate"][:, kind[places], interval]
        total = risk * (
            draws["before"][:, kind[places], interval] + rate * np.maximum(times - self.edges[interval], 0.0)
        )
        return np.log(risk * rate) - total if of_density else -total

    def log_likelihood(self, which: Array) -> Array:
        by_cell = graphs.log_likelihood(self.model, self.observed, graphs.some_draws(self.free, which))
        return np.where(self._is_excess, 0.0, by_cell).sum(axis=2)


def _edges(cuts: Any, n_intervals: int, rows: Rows) -> Array:
    """The edges of the intervals. The last may be left out or infinite, and is then the end of follow-up."""
    edges = np.asarray(cuts, dtype=float).ravel()
    if len(edges) not in (n_intervals, n_intervals + 1) or not (np.diff(edges) > 0).all() or edges[0] < 0:
        raise DataError(
            f"the table has {n_intervals} intervals, so cuts must be their {n_intervals + 1} edges, rising from zero"
        )
    if len(edges) == n_intervals or np.isinf(edges[-1]):
        edges = np.append(edges[:n_intervals], max(rows.stop.max(), np.nextafter(edges[n_intervals - 1], np.inf)))
    if edges[0] > rows.start.min() or edges[-1] < rows.stop.max():
        raise DataError(f"cuts run from {edges[0]:g} to {edges[-1]:g}, which leaves out some of the follow-up")
    return edges
