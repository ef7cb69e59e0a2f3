"""Breslow's estimate as a hazard, and its perturbations along the axes of its covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.hazard import PERTURBATION, TINY, Hazard
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.core.spans import search_strata
from bayesgof.data.table import SurvivalTable
from bayesgof.proportional.breslow import influence_on_rises
from bayesgof.proportional.hazard import log_risk, times_baseline
from bayesgof.proportional.partial_fit import cluster_influence
from bayesgof.uncertainty.step_functions import StepFunctions, block_edges, left_and_at_risk

_CERTAIN = 700.0  # a jump that nobody survives


@dataclass(frozen=True, eq=False)
class StepHazard(Hazard):
    """The jumps of the `baseline` times `exp((x - centre) beta + offset - shift)`.

    Attributes
    ----------
    spread : array (slots,)
        A row fails at a jump of m with chance m if this is zero, as under Breslow's ties, and `1 - exp(-m)` if it is
        one, as for grouped times. Efron's jump for d tied events lies `1 - 1 / d` of the way between them.
    certain
        The stratum and the time of each step of grouped times that nobody survived.
    """

    baseline: StepFunctions
    beta: Array
    centre: Array
    shift: float
    spread: Array
    certain: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(cls, table: SurvivalTable, state: PartialState, ties: str) -> StepHazard:
        n_tied = np.bincount(state.sets.slot)
        spread = 1 - 1 / n_tied if ties == "efron" else np.full(len(n_tied), 1.0 if ties == "grouped" else 0.0)
        return cls(
            baseline=StepFunctions.as_estimated(table, state.sets, state.hazard[:, None]),
            beta=(state.beta / state.likelihood.scale)[None],
            centre=state.likelihood.centre,
            shift=state.shift,
            spread=spread,
        )

    def perturbed(self, state: PartialState, covariance: Array | None, strata: Array, times: Array) -> StepHazard:
        """Along each axis of the `covariance` of the standardised coefficients and the baseline; None is a sandwich."""
        table = self.baseline.table
        sets = state.sets
        edges = block_edges(table, sets, strata, times)
        factors = np.column_stack([1 / state.event_total, state.event_mean])
        by_block = np.add.reduceat(state.event_hazard[:, None] * factors, sets.first[edges[:-1]], axis=0)
        n_coefficients = len(state.beta)

        if covariance is None:
            axes = covariance_axes(_sandwich(table, state, edges))
        else:
            axes = np.diag(np.sqrt(np.append(np.zeros(n_coefficients), by_block[:, 0])))
            axes[:n_coefficients, :n_coefficients] = covariance_axes(covariance)
        of_coefficients, of_rises = np.split(axes, [n_coefficients], axis=1)
        # Larger coefficients mean a smaller baseline, by the mean design of those at risk.
        errors = of_rises - of_coefficients @ by_block[:, 1:].T
        return replace(
            self,
            baseline=replace(self.baseline, edges=edges, errors=errors[:, :, None]),
            beta=self.beta + PERTURBATION * of_coefficients / state.likelihood.scale,
        )

    @property
    def size(self) -> int:
        return len(self.beta)

    def take(self, which: slice | Array) -> StepHazard:
        return replace(self, baseline=self.baseline.take(which), beta=self.beta[which])

    def _log_risk(self, rows: Rows) -> Array:
        return log_risk(rows, self.beta, self.centre, self.shift, None)

    def _n_certain(self, stratum: Array, times: Array) -> Array | int:
        return sum((stratum == own) & (times >= time) for own, time in self.certain)

    def _finite(self, rows: Rows, times: Array) -> Array:
        return self.baseline.at(rows.stratum, times)[:, :, 0] * np.exp(self._log_risk(rows))

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return self._finite(rows, times) + _CERTAIN * self._n_certain(rows.stratum, times)

    def on_grid(self, rows: Rows, times: Array) -> Array:
        finite = times_baseline(np.exp(self._log_risk(rows)), self.baseline.at, rows.stratum, times)
        return finite + _CERTAIN * self._n_certain(rows.stratum[:, None], times) if self.certain else finite

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return np.log(np.maximum(self.baseline.slopes(rows.stratum, times)[:, :, 0], TINY)) + self._log_risk(rows)

    def intensity(self, rows: Rows) -> Array:
        """A row that fails within a step is exposed to part of it, on average `1 - m / (exp(m) - 1)` of its jump m."""
        entry = _entry(rows)
        at_exit = self._finite(rows, rows.stop)
        total = at_exit - self._finite(rows, entry)

        where = self.baseline.sets.times, self.baseline.stratum_edges, rows.stratum, rows.stop
        slot = search_strata(*where, inclusive=False)
        ended = np.flatnonzero(rows.event & (search_strata(*where, inclusive=True) > slot))
        before = self._finite(rows.take(ended), np.nextafter(rows.stop[ended], -np.inf))
        jump = np.clip(at_exit[:, ended] - before, TINY, _CERTAIN)
        total[:, ended] += self.spread[slot[ended]] * (1 - jump / np.expm1(jump) - jump)
        return total + self._n_certain(rows.stratum, rows.stop) - self._n_certain(rows.stratum, entry)

    def paths(self, rows: Rows, grid: Array) -> Array:
        return np.column_stack([self.intensity(rows.until(time)).mean(axis=0) for time in grid])

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        total = np.zeros((self.size, n_groups, len(grid)))
        for cell in np.unique(rows.stratum * n_groups + group):
            stratum, own_group = divmod(cell, n_groups)
            own = rows.take((rows.stratum == stratum) & (group == own_group))
            for batch in batches(len(own), self.size + len(grid)):
                total[:, own_group] += self._expected_in_stratum(own.take(batch), grid)
        return total

    def _expected_in_stratum(self, rows: Rows, grid: Array) -> Array:
        """A row adds its risk times the baseline's rise since its entry while at risk, and then its whole intensity."""
        entry = _entry(rows)
        has_left, at_risk = left_and_at_risk(rows, entry, grid)
        stratum = np.full(len(grid), rows.stratum[0])
        risen = self.baseline.at(stratum, grid)[:, :, 0] * (np.exp(self._log_risk(rows)) @ at_risk)
        risen += self._n_certain(stratum, grid) * at_risk.sum(axis=0)
        at_entry = self._finite(rows, entry) + self._n_certain(rows.stratum, entry)
        return risen - at_entry @ at_risk + self.intensity(rows) @ has_left


def _entry(rows: Rows) -> Array:
    """Rows with no entry time are at risk of a jump at time zero."""
    return rows.start if rows.has_entry else np.full(len(rows), -1.0)


def _sandwich(table: SurvivalTable, state: PartialState, edges: Array) -> Array:
    """The robust covariance of the standardised coefficients and of each block's rise at fixed coefficients."""
    slot = state.sets.slot[:, None]
    n_blocks = len(edges) - 1
    influences = [cluster_influence(table, state, as_crr=True)]
    for batch in batches(n_blocks, len(table.rows)):
        inside = (edges[:-1][batch] <= slot) & (slot < edges[1:][batch])
        influences.append(influence_on_rises(table, state, inside))
    together = np.hstack(influences)
    return together.T @ together
