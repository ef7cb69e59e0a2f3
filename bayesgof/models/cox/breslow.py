"""Breslow's estimate of the baseline: predictions from it, and a hazard to simulate from."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from bayesgof.core.partial import PartialState
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.table import SurvivalTable
from bayesgof.models.cox.hazard import ProportionalHazard
from bayesgof.models.cox.risk_sets import cluster_influence
from bayesgof.models.piecewise.cuts import Windows


@dataclass(frozen=True)
class BreslowCurve:
    """`covariance` is that of the standardised coefficients, and with `robust` a sandwich."""

    table: SurvivalTable
    state: PartialState
    covariance: Array
    robust: bool

    def limits(self, new: Rows, times: Array, cumulative: bool, prob: float) -> Array:
        """The estimate and its limits (3, rows, times), by the delta method on the log scale."""
        state = self.state
        z = (new.x - state.likelihood.centre) / state.likelihood.scale
        risk = np.exp(np.minimum(z @ state.beta + new.offset - state.shift, 600.0))
        result = np.empty((3, len(new), len(times)))
        for stratum in np.unique(new.stratum):
            own = new.stratum == stratum
            windows = Windows.to_predict(times, cumulative, self.table, stratum)
            rise, variance = self._rise(stratum, windows, z[own])
            half_width = ndtri((1 + prob) / 2) * np.sqrt(variance) / np.where(rise > 0, rise, 1.0)
            factor = np.exp(np.minimum(half_width, 50.0))
            estimate = risk[own, None] * rise / windows.width
            result[:, own] = estimate, estimate / factor, estimate * factor
        return result

    def _rise(self, stratum: int, windows: Windows, z: Array) -> tuple[Array, Array]:
        """The baseline's rise over the windows, and its variance (rows, windows) at covariates `z`."""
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
        slope = z[:, None] * sums[:, :1] - sums[:, 2:]

        if self.robust:
            own_variance, with_coefficients = self._sandwich(stratum, windows)
        else:
            own_variance = sums[:, 1]
            with_coefficients = np.zeros((len(first), z.shape[1]))
        variance = own_variance + ((slope @ self.covariance + 2 * with_coefficients) * slope).sum(axis=2)
        return sums[:, 0], np.maximum(variance, 0.0)

    def _sandwich(self, stratum: int, windows: Windows) -> tuple[Array, Array]:
        """At fixed coefficients, the robust variance of each rise, and its covariance (windows, p) with them."""
        state = self.state
        sets = state.sets
        rows = self.table.rows
        on_coefficients = cluster_influence(self.table, state)
        times = sets.times[sets.slot, None]
        in_stratum = sets.stratum[sets.slot, None] == stratum

        variance = np.empty(len(windows.low))
        covariance = np.empty((len(windows.low), on_coefficients.shape[1]))
        for batch in batches(len(windows.low), len(rows)):
            # A row's influence is the integral of dM / S0 over the window.
            inside = in_stratum & (windows.low[batch] < times) & (times <= windows.high[batch])
            share = inside / state.event_total[:, None]
            mean_share = sets.sum_events(share) / np.bincount(sets.slot)[:, None]
            by_row = -state.relative_risk[:, None] * state.integrate(share)
            by_row[sets.ended] += sets.count[:, None] * mean_share[sets.slot]
            influence = self.table.independent_terms(by_row * rows.weight[:, None])
            variance[batch] = (influence**2).sum(axis=0)
            covariance[batch] = influence.T @ on_coefficients
        return variance, covariance


def interpolated(state: PartialState, n_strata: int) -> ProportionalHazard:
    """Breslow's estimate joined by straight lines, and carried on past the last event at its recent slope."""
    sets = state.sets
    edges = np.pad(sets.edges, (0, n_strata + 1 - len(sets.edges)), mode="edge")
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
