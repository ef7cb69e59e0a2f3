"""The posterior density of a piecewise Cox model, in the forms that its baselines sample from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesgof.core.intervals import Intervals
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.core.spans import Exposure
from bayesgof.inference.newton import Optimum, invert, maximise
from bayesgof.proportional.marginal import Marginal
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Effects, Terms, with_effects
from bayesgof.terms.priors import Gamma
from bayesgof.terms.scaling import Scaling


@dataclass(frozen=True, kw_only=True, eq=False)
class PiecewiseDensity:
    """Everything is in terms of the inner coefficients.

    Attributes
    ----------
    rows
        With sampling weights tempered.
    partial_cells
        Gives the exposure and events of the partial likelihood, if the coefficients are to come from that.
    start
        Where the search for the mode begins, if not at zero.
    """

    rows: Rows
    intervals: Intervals
    scaling: Scaling
    prior: PriorSet
    level_prior: Gamma | None
    curve: CensoringCurve | None
    terms: Terms
    partial_cells: Callable[[], tuple[Exposure, Array]] | None = None
    start: Array | None = None

    @property
    def n_coefficients(self) -> int:
        return len(self.scaling.scale)

    def marginal_on(self, intervals: Intervals) -> Marginal:
        return Marginal.on_intervals(self.rows, self.scaling, intervals, self.level_prior, self.prior, self.curve)

    @cached_property
    def marginal(self) -> Marginal:
        """The full likelihood, with gamma levels integrated out."""
        return self.marginal_on(self.intervals)

    def totals(self, beta: Array, effects: Effects | None) -> Array:
        """Each interval's risk-weighted exposure (draws, intervals), at draws of the coefficients and any `effects`."""
        return self.marginal.anchored(self._unanchored_totals(self.marginal, beta, effects), beta)

    def _unanchored_totals(self, cells: Marginal, beta: Array, effects: Effects | None) -> Array:
        x, coefficients, lookups = with_effects(effects, self.rows, cells.z, beta)
        return cells.exposure.risk_totals(x, cells.log_weight, coefficients, lookups)

    def batch(self, beta: Array, effects: Effects | None = None) -> tuple[Array, Array]:
        """The `target`'s log densities (draws,), but for the `effects` of the rows' own events; and the `totals`.

        A partial likelihood's totals are by event time, and so of no use to the levels. Then there are none.
        """
        cells = self.target
        if cells is self.marginal:
            totals = self._unanchored_totals(cells, beta, effects)
            return cells.log_density(beta, totals), cells.anchored(totals, beta)
        values = []
        for some in batches(len(beta), len(cells.events)):
            totals = self._unanchored_totals(cells, beta[some], effects and effects.take(some))
            values.append(cells.log_density(beta[some], totals))
        return np.concatenate(values), np.empty((len(beta), 0))

    @cached_property
    def target(self) -> Marginal:
        """The density of the coefficients: `marginal` itself, or the partial likelihood's."""
        if self.partial_cells is None:
            return self.marginal
        return Marginal.on_cells(self.rows, self.scaling, *self.partial_cells(), self.prior)

    @cached_property
    def mode(self) -> Optimum:
        """Of the `target`."""
        return maximise(self.target, np.zeros(self.n_coefficients) if self.start is None else self.start)


def starting_spread(mode: Optimum) -> Array:
    """How widely chains begin about a mode: two standard deviations."""
    return 2 * np.sqrt(np.diag(invert(mode.information)))
