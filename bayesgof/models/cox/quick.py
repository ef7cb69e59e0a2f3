"""A cheap fit of the piecewise Cox model, for simulated rows."""

from dataclasses import dataclass

import numpy as np

from bayesgof.core.piecewise import Intervals
from bayesgof.core.piecewise_mode import find_mode
from bayesgof.core.rows import Array, Rows, plain
from bayesgof.errors import FitError
from bayesgof.models.cox.hazard import ProportionalHazard
from bayesgof.models.piecewise.levels import FLAT
from bayesgof.models.priors import Gamma
from bayesgof.models.terms.linear import PriorSet
from bayesgof.models.terms.scaling import Scaling


@dataclass(frozen=True)
class QuickFit:
    """The model at the mode of its coefficients, with posterior-mean levels.

    Without `intervals` the baseline is free. Simulated data follow its steps exactly and real data do not, so the
    steps are then made too fine to show, and cut at the `splits` where a term changes for everybody.
    """

    scaling: Scaling
    n_strata: int
    prior: PriorSet
    start: Array
    levels: Gamma = FLAT
    intervals: Intervals | int | None = None
    splits: tuple[Array, Array] | None = None

    def __call__(self, rows: Rows) -> ProportionalHazard:
        scaling = self.scaling
        intervals = self._intervals_for(rows)
        mode = self._mode(rows, intervals)
        if mode is None:
            raise FitError("the piecewise model did not converge")
        beta, levels = mode
        return ProportionalHazard(intervals, levels[None], scaling.user(beta)[None], scaling.centre, scaling.shift)

    def _mode(self, rows: Rows, intervals: Intervals) -> tuple[Array, Array] | None:
        """The inner coefficients and the levels, unless Newton's method fails."""
        scaling = self.scaling
        data = plain(rows.x, rows.offset, rows.weight, rows.event, rows.start, rows.stop, rows.stratum)
        model = plain(intervals.left, intervals.edges, scaling.centre, scaling.to_user, self.prior.array)
        level_prior = float(self.levels.shape), float(self.levels.rate or 0.0)
        beta = self.start.copy()
        levels = np.empty(len(intervals))
        return (beta, levels) if find_mode(*data, *model, scaling.shift, *level_prior, beta, levels) else None

    def _intervals_for(self, rows: Rows) -> Intervals:
        if isinstance(self.intervals, Intervals):
            return self.intervals
        intervals = Intervals.automatic(rows, self.n_strata, self.intervals, fine=self.intervals is None)
        return intervals.also_cut(*self.splits) if self.splits else intervals
