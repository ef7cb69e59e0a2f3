"""Breslow's estimate of the baseline: predictions from it, its perturbations, and a hazard to simulate from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.hazard import PERTURBATION, TINY, Hazard
from bayesgof.core.intervals import Intervals
from bayesgof.core.leverage import Level
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.core.spans import search_strata
from bayesgof.data.table import SurvivalTable
from bayesgof.proportional.hazard import ProportionalHazard, log_risk, times_baseline
from bayesgof.proportional.partial_fit import cluster_influence
from bayesgof.terms.baseline import Windows
from bayesgof.uncertainty.step_functions import StepFunctions, block_edges, left_and_at_risk

_CERTAIN = 700.0  # a jump that nobody survives


@dataclass(frozen=True)
class BreslowCurve:
    """`covariance` is that of the standardised coefficients, and with `robust` a sandwich."""

    table: SurvivalTable
    state: PartialState
    covariance: Array
    robust: bool

    def limits(self, new: list[Rows], cuts: Array, times: Array, cumulative: bool, level: Level) -> Array:
        """The estimate and its limits (3, rows, times), by the delta method on the log scale.

        `new` has the same rows once for each period between the `cuts`, with that period's design.
        """
        state = self.state
        z = np.stack([(rows.x - state.likelihood.centre) / state.likelihood.scale for rows in new], axis=1)
        log_risk = z @ state.beta + new[0].offset[:, None] - state.shift  # (rows, periods)
        highest = log_risk.max(axis=1, keepdims=True)
        result = np.empty((3, len(z), len(times)))
        for stratum in np.unique(new[0].stratum):
            own = new[0].stratum == stratum
            windows = Windows.to_predict(times, cumulative, self.table, stratum)
            by_period = _by_period(windows, cuts, times, cumulative)
            rise, variance = self._rise(stratum, by_period, z[own], np.exp(log_risk - highest)[own])
            half_width = level.reach[own, None] * np.sqrt(variance) / np.where(rise > 0, rise, 1.0)
            factor = np.exp(np.minimum(half_width, 50.0))
            estimate = np.exp(np.minimum(highest[own], 600.0)) * rise / windows.width
            result[:, own] = estimate, estimate / factor, estimate * factor
        return result

    def _rise(self, stratum: int, windows: Windows, z: Array, risk: Array) -> tuple[Array, Array]:
        """The rise (rows, times) of the cumulative hazard over windows (times, periods), and its variance.

        `z` (rows, periods, p) and `risk` (rows, periods) are the rows' covariates and risks in each period.
        """
        state = self.state
        sets = state.sets
        slots = slice(sets.edges[stratum], sets.edges[stratum + 1])
        first = np.searchsorted(sets.times[slots], windows.low, side="right")
        last = np.searchsorted(sets.times[slots], windows.high, side="right")

        # Each jump dH, its variance dH / S0 and its slope in the coefficients, dH times the mean design at risk.
        factors = np.column_stack([np.ones(len(sets.ended)), 1 / state.event_total, state.event_mean])
        jumps = sets.sum_events(state.event_hazard[:, None] * factors)[slots]
        running = np.cumsum(np.pad(jumps, ((1, 0), (0, 0))), axis=0)
        sums = running[last] - running[first]
        slope = np.einsum("tk,rkp->rtp", sums[:, :, 0], risk[:, :, None] * z)
        slope -= np.einsum("rk,tkp->rtp", risk, sums[:, :, 2:])

        variance = ((slope @ self.covariance) * slope).sum(axis=2)
        if self.robust:
            of_rises, with_coefficients = self._sandwich(stratum, windows)
            variance += np.einsum("rk,tkl,rl->rt", risk, of_rises, risk)
            variance += 2 * (np.einsum("rk,tkp->rtp", risk, with_coefficients) * slope).sum(axis=2)
        else:
            variance += risk**2 @ sums[:, :, 1].T
        return risk @ sums[:, :, 0].T, np.maximum(variance, 0.0)

    def _sandwich(self, stratum: int, windows: Windows) -> tuple[Array, Array]:
        """The robust covariance of the baseline's rises at fixed coefficients, and their covariance with those.

        The first is (times, periods, periods), and the second (times, periods, p).
        """
        state = self.state
        sets = state.sets
        rows = self.table.rows
        on_coefficients = cluster_influence(self.table, state)
        times = sets.times[sets.slot, None]
        in_stratum = sets.stratum[sets.slot, None] == stratum

        n_times, n_periods = windows.low.shape
        of_rises = np.empty((n_times, n_periods, n_periods))
        covariance = np.empty((n_times, n_periods, on_coefficients.shape[1]))
        for batch in batches(n_times, len(rows) * n_periods):
            inside = in_stratum & (windows.low[batch].ravel() < times) & (times <= windows.high[batch].ravel())
            influence = influence_on_rises(self.table, state, inside)
            influence = influence.T.reshape(-1, n_periods, len(influence))
            of_rises[batch] = influence @ influence.swapaxes(1, 2)
            covariance[batch] = influence @ on_coefficients
        return of_rises, covariance


def influence_on_rises(table: SurvivalTable, state: PartialState, inside: Array) -> Array:
    """Each cluster's influence (clusters, k) on the baseline's rise over the events that are `inside` (events, k).

    At fixed coefficients, a row's is the integral of dM / S0.
    """
    sets = state.sets
    share = inside / state.event_total[:, None]
    mean_share = sets.sum_events(share) / np.bincount(sets.slot)[:, None]
    by_row = -state.relative_risk[:, None] * state.integrate(share)
    np.add.at(by_row, sets.ended, sets.count[:, None] * mean_share[sets.slot])
    return table.independent_terms(by_row * table.rows.weight[:, None])


def _by_period(windows: Windows, cuts: Array, times: Array, cumulative: bool) -> Windows:
    """The part (times, periods) of each window that counts in each period. A hazard counts in its own time's alone."""
    low = windows.low[:, None]
    high = windows.high[:, None]
    if cumulative:
        low = np.maximum(low, np.append(-np.inf, cuts))
        high = np.maximum(np.minimum(high, np.append(cuts, np.inf)), low)
    else:
        high = np.where(np.searchsorted(cuts, times)[:, None] == np.arange(len(cuts) + 1), high, low)
    return Windows(low=np.broadcast_to(low, high.shape), high=high, width=windows.width)


def interpolated(state: PartialState, n_strata: int) -> ProportionalHazard:
    """Breslow's estimate joined by straight lines, and carried on past the last event at its recent slope."""
    sets = state.sets
    edges = sets.edges_of(n_strata)
    cuts = []
    levels = []
    for low, high in pairwise(edges):
        positive = sets.times[low:high] > 0
        times = np.append(0.0, sets.times[low:high][positive])
        total = np.append(0.0, np.cumsum(state.hazard[low:high])[positive])
        recent = -1 - int(np.sqrt(len(times) - 1))
        last_slope = (total[-1] - total[recent]) / ((times[-1] - times[recent]) or 1.0)
        cuts.append(times[1:])
        levels.append(np.append(np.diff(total) / np.diff(times), last_slope))
    return ProportionalHazard(
        intervals=Intervals.from_cuts(cuts),
        levels=np.concatenate(levels)[None],
        beta=(state.beta / state.likelihood.scale)[None],
        centre=state.likelihood.centre,
        shift=state.shift,
    )


def breslow_timing(state: PartialState, intensity: Array) -> Callable[[float], Array]:
    """The timing that keeps Breslow's hazard on the event times.

    If the hazard were spread between the event times, it would come too early and bias an integral. `intensity` is
    that of the user's rows, of which the state's own may be episodes.
    """
    spans = state.sets.exposure.parts[0]  # Each row is at risk at the event times from `low` to before `high`.
    cumulative_baseline = np.append(0.0, np.cumsum(state.hazard))
    position = state.rows.position
    first = np.flatnonzero(np.diff(position, prepend=-1))
    before = np.cumsum(state.expected) - state.expected
    before -= before[first][position]  # the expected events of each episode's row before it

    def time_at(share: float) -> Array:
        target = share * intensity
        own = first + np.maximum(np.add.reduceat((before < target[position]).astype(int), first) - 1, 0)
        rise = (target - before[own]) / np.maximum(state.relative_risk[own], 1e-300)
        jump = np.searchsorted(cumulative_baseline, cumulative_baseline[spans.low[own]] + rise) - 1
        jump = np.clip(jump, spans.low[own], spans.high[own] - 1)
        return state.sets.times[jump]

    return time_at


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
