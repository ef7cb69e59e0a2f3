"""How much of a residual process the fitted frailties take up.

Near the fit, the log frailties move by `inverse(I + precision) (U + prior noise)`, where U is their score and I its
information, both after allowing for the baseline and the coefficients. Those equations are the normal equations of a
sparse Poisson regression, with a baseline that is constant on a few periods of each stratum.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesgof.core.estimators import time_grid
from bayesgof.core.partial import PartialState
from bayesgof.core.rows import Array, indicators, sum_by

_PERIODS = 20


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
