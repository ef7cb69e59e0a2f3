"""How much of a residual process the fitted frailties take up.

Near the fit, the log frailties move by `inverse(I + precision) (U + prior noise)`, where U is their score and I its
information, both after allowing for the baseline and the coefficients. Those equations are the normal equations of a
sparse Poisson regression, with a baseline that is constant on a few periods of each stratum.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesgof.core.compiling import kernel
from bayesgof.core.life_tables import time_grid
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.rows import Array, indicators, sum_by

_PERIODS = 20
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class FittedFrailties:
    """The frailties in the offsets of a `state`, whose logs have the given `variance` before the data are seen.

    Attributes
    ----------
    cross : array (groups, p)
        The information shared by each log frailty and the coefficients.
    """

    def __init__(self, state: PartialState, variance: float) -> None:
        rows, sets = state.rows, state.sets
        assert rows.frailty is not None
        self.state = state
        self.group = rows.frailty
        self.n_groups = int(self.group.max()) + 1
        self.precision = 1 / variance
        self.cross = self.information_with(state.z, state.event_mean)

        # Each group's expected events in each cell, which is a period of a stratum.
        period = np.searchsorted(time_grid(sets.times[sets.slot], _PERIODS), sets.times[sets.slot])
        by_period = state.risk[:, None] * state.integrate(np.eye(_PERIODS)[period])
        row, column = np.nonzero(by_period > 1e-12)
        cells, event_cell = np.unique(sets.stratum[sets.slot] * _PERIODS + period, return_inverse=True)
        cell = np.searchsorted(cells, rows.stratum[row] * _PERIODS + column).clip(max=len(cells) - 1)
        expected = sparse.csr_array((by_period[row, column], (self.group[row], cell)), (self.n_groups, len(cells)))

        p = state.z.shape[1]
        blocks = [
            [sparse.diags_array(expected.sum(axis=1) + self.precision), expected, self.cross],
            [expected.T, sparse.diags_array(expected.sum(axis=0) + 1e-9), None],
            [self.cross.T, None, state.information + 1e-9 * np.eye(p)],
        ]
        self._equations = sparse.block_array(blocks, format="csc")
        self._event_design = sparse.vstack(
            [
                indicators(self.group[sets.ended], self.n_groups),
                indicators(event_cell, len(cells)),
                sparse.csr_array(state.deviation.T),
            ],
            "csr",
        )

    @cached_property
    def _solver(self) -> Any:
        # With the groups eliminated first, the factors stay as sparse as the equations.
        return splu(self._equations, permc_spec="NATURAL", diag_pivot_thresh=0.0)

    def __getstate__(self) -> dict[str, Any]:
        """The factors cannot be pickled, and are made again."""
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    def information_with(self, columns: Array, event_mean: Array, g: Array | None = None) -> Array:
        """The information (groups, k) shared by the log frailties and `columns` (rows, k) times `g` (events,).

        `event_mean` (events, k) is the columns' mean among those at risk.
        """
        state = self.state
        g = np.ones((len(event_mean), 1)) if g is None else g[:, None]
        integrals = state.integrate(np.column_stack([g, g * event_mean]))
        by_row = state.risk[:, None] * (columns * integrals[:, :1] - integrals[:, 1:])
        return sum_by(self.group, by_row, self.n_groups)

    def absorbed(self, shared: Array, projection: Array) -> Array:
        """The variance (k, k) that the frailties take from k efficient scores.

        `shared` is their `information_with` the frailties, and `projection` (p, k) what was taken off them for each
        coefficient's score.
        """
        efficient = shared - self.cross @ projection
        scores = np.zeros((self._solver.shape[0], shared.shape[1]))
        scores[: self.n_groups] = efficient
        return efficient.T @ self._solver.solve(scores)[: self.n_groups]

    def moves(self, counts: Array, noise: Array) -> Array:
        """How the log frailties (groups, k) follow perturbed `counts` (events, k) and standard prior `noise`."""
        scores = self._event_design @ counts
        scores[: self.n_groups] += np.sqrt(self.precision) * noise
        return self._solver.solve(scores)[: self.n_groups]


def log_frailty_integral(events: Array | float, exposure: Array, sd: Array | float) -> Array:
    """The log of the mean of `w^events exp(-w exposure)`, where log w is Normal(0, sd). The arguments broadcast."""
    arrays = np.broadcast_arrays(events, exposure, sd)
    flat = [np.array(array, dtype=float).ravel() for array in arrays]
    return _by_quadrature(*flat, _NODES, _WEIGHTS / _WEIGHTS.sum()).reshape(arrays[0].shape)


@kernel
def _by_quadrature(events: Array, exposure: Array, sd: Array, nodes: Array, weights: Array) -> Array:
    """A Gauss-Hermite rule, centred on the integrand's mode and scaled by its curvature there."""
    result = np.empty(len(events))
    for i in range(len(events)):
        variance = max(sd[i] ** 2, 1e-20)
        # Newton's method falls steadily to the mode from this point above it.
        mode = events[i] * variance
        if exposure[i] > 0:
            mode = min(mode, math.log(events[i] + 700 / variance) - math.log(exposure[i]))
        for _ in range(100):
            expected = exposure[i] * math.exp(min(mode, 600.0))
            step = (events[i] - expected - mode / variance) / (expected + 1 / variance)
            mode += step
            if abs(step) < 1e-6:
                break
        expected = exposure[i] * math.exp(min(mode, 600.0))
        width = 1 / math.sqrt(expected + 1 / variance)
        slope = events[i] - expected - mode / variance

        # The integrand over its normal approximation, less one, keeps its digits when the exposure is tiny.
        excess = 0.0
        for k in range(len(nodes)):
            gap = width * nodes[k]
            excess += weights[k] * math.expm1(slope * gap - expected * (math.expm1(gap) - gap - gap**2 / 2))
        at_mode = events[i] * mode - expected - mode**2 / (2 * variance)
        result[i] = at_mode - math.log1p(expected * variance) / 2 + math.log1p(excess)
    return result
