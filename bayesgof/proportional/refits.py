"""Cheap fits of the Cox model to simulated rows: with a piecewise baseline, and of grouped times."""

from dataclasses import dataclass

import numpy as np

from bayesgof.core.compiling import Deferred
from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.core.intervals import Intervals
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.piecewise_newton import (
    LONG_ITERATIONS,
    LONG_STEP,
    MOST_ITERATIONS,
    SHORT_STEP,
    SMALL_DECREMENT,
    find_mode,
)
from bayesgof.core.rows import Array, Rows, plain
from bayesgof.errors import FitError
from bayesgof.proportional.grouped_hazard import GroupedHazard, Steps
from bayesgof.proportional.hazard import ProportionalHazard
from bayesgof.proportional.marginal import Marginal
from bayesgof.proportional.modes import posterior_mode
from bayesgof.terms.baseline import FLAT
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.priors import Gamma
from bayesgof.terms.scaling import Scaling

_FIND_MODE = Deferred(find_mode)
_CERTAIN = 40.0  # a cumulative hazard whose chance of failing is one, to rounding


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
        if _FIND_MODE.can_wait(len(rows)):
            mode = _FIND_MODE.instead(self._uncompiled_mode, rows, intervals)
        else:
            mode = self._compiled_mode(rows, intervals)
        if mode is None:
            raise FitError("the piecewise model did not converge")
        beta, levels = mode
        return ProportionalHazard(intervals, levels[None], scaling.user(beta)[None], scaling.centre, scaling.shift)

    def _compiled_mode(self, rows: Rows, intervals: Intervals) -> tuple[Array, Array] | None:
        """The inner coefficients and the levels, unless Newton's method fails."""
        scaling = self.scaling
        data = plain(rows.x, rows.offset, rows.weight, rows.event, rows.start, rows.stop, rows.stratum)
        model = plain(intervals.left, intervals.edges, scaling.centre, scaling.to_user, self.prior.array)
        level_prior = float(self.levels.shape), float(self.levels.rate or 0.0)
        beta = self.start.copy()
        levels = np.empty(len(intervals))
        return (beta, levels) if find_mode(*data, *model, scaling.shift, *level_prior, beta, levels) else None

    @np.errstate(all="ignore")
    def _uncompiled_mode(self, rows: Rows, intervals: Intervals) -> tuple[Array, Array] | None:
        """The very steps that `find_mode` takes, so that only rounding tells the two apart."""
        marginal = Marginal.on_intervals(rows, self.scaling, intervals, self.levels, self.prior)
        beta = self.start
        converged = len(beta) == 0
        for iteration in range(MOST_ITERATIONS):
            if converged:
                totals = marginal.exposure.totals(np.exp(marginal.z @ beta + marginal.log_weight))
                return beta, marginal.count / (marginal.rate + np.maximum(totals, 0.0))
            _, gradient, information = marginal(beta)
            _, _, prior_information = self.prior(beta)
            information += np.diag(self.prior.precision(beta)) - prior_information
            if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
                return None
            step = np.linalg.solve(information, gradient)
            longest = LONG_STEP if iteration < LONG_ITERATIONS else SHORT_STEP
            shrinkage = max(1.0, np.abs(step).max() / longest)
            beta = beta + step / shrinkage
            converged = bool(gradient @ step < SMALL_DECREMENT and shrinkage == 1.0)
        return None

    def _intervals_for(self, rows: Rows) -> Intervals:
        if isinstance(self.intervals, Intervals):
            return self.intervals
        intervals = Intervals.automatic(rows, self.n_strata, self.intervals, fine=self.intervals is None)
        return intervals.also_cut(*self.splits) if self.splits else intervals


def best_hazard(likelihood: GroupedLikelihood, state: PartialState, scaling: Scaling, n_strata: int) -> GroupedHazard:
    """The hazard with the state's coefficients and the best jumps for them. Where nobody survives, all must fail."""
    sets = likelihood.steps
    beta = state.beta / likelihood.scale
    least_risk = np.minimum.reduceat(state.relative_risk[sets.ended], sets.first)
    jumps = _CERTAIN / np.maximum(least_risk, 1e-100)
    jumps[~likelihood.saturated] = state.hazard
    to_centre = np.exp((scaling.centre - likelihood.centre) @ beta + scaling.shift - state.shift)
    return GroupedHazard(
        steps=Steps.of(sets, likelihood.rows, n_strata),
        jumps=jumps[None] * to_centre,
        beta=beta[None],
        centre=scaling.centre,
        shift=scaling.shift,
        curve=sets.curve,
    )


@dataclass(frozen=True)
class QuickGroupedFit:
    """The model of grouped times at the mode of its inner coefficients."""

    scaling: Scaling
    n_strata: int
    prior: PriorSet
    start: Array

    def __call__(self, rows: Rows) -> GroupedHazard:
        if not rows.event.any():
            raise FitError("there are no events")
        likelihood = GroupedLikelihood(rows)
        mode = posterior_mode(likelihood, self.scaling, self.prior, self.start, tolerance=1e-2)
        if not mode.converged:
            raise FitError("the grouped likelihood did not converge")
        state = likelihood.at(self.scaling.user(mode.x) * likelihood.scale)
        return best_hazard(likelihood, state, self.scaling, self.n_strata)
