"""Intervals from sandwich errors. They reach further than usual with few or uneven clusters, or heavy weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from bayesgof.checks.validation.at_horizon import Metric
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.core.leverage import Leverage
from bayesgof.core.rows import Array
from bayesgof.uncertainty.of_hazards import Scale

Limits = tuple[float, float, float]

_STEP = 1e-6  # standard errors
LEAST_OUTCOMES = 5  # cases, and controls; with fewer, a sandwich error says nothing


@dataclass(frozen=True, eq=False)
class Intervals:
    """Those of probability `prob`, for measures of the forecasts that have this `risk` and `score`.

    An interval's *reach* is the number of sandwich errors to each side, or NaN where no error is to be had. For it, a
    mean is taken for the level of a regression of the outcome on the score, and discrimination for its slope.
    """

    censoring: Censoring
    risk: Array
    score: Array
    prob: float

    def limits(self, estimate: Metric, scale: Scale, reach: float) -> Limits:
        """The value, and an interval that is symmetric on a scale."""
        variance = self.censoring.outcomes.covariance(estimate.influence[:, None])[0, 0]
        error = np.sqrt(variance + self._variance_of_unseen(estimate.influence))
        centre, perturbed = scale.forward(estimate.value + np.array([0.0, _STEP * error]))
        half_width = reach * (perturbed - centre) / _STEP
        lower, upper = np.sort(scale.back(centre + np.array([-half_width, half_width])))
        return estimate.value, np.minimum(lower, estimate.value), np.maximum(upper, estimate.value)

    def _variance_of_unseen(self, influence: Array) -> float:
        """What it would add if a subject who lasted had the weight of all the unseen, in place of the usual one.

        Most samples lack the rare subject with a heavy weight, and their sandwich errors are then too small. Its
        influence for each unit of weight is taken from those who did last, and mostly from the least likely of them.
        """
        censoring = self.censoring
        if not censoring.is_modelled:
            return 0.0
        lasted = censoring.outcomes.lasted
        weight = censoring.weight[lasted]
        likeness = weight / censoring.chance_of_lasting[lasted] ** 2
        usual_weight = weight.sum() / censoring.outcomes.count(lasted)
        excess = max(censoring.unseen.weight - usual_weight, 0.0)
        return float(excess**2 * np.average((influence[lasted] / weight) ** 2, weights=likeness))

    @property
    def normal_reach(self) -> float:
        """That in a large sample."""
        return float(ndtri((1 + self.prob) / 2))

    def reach(self, design: Array, contrasts: Array) -> Array:
        """For `contrasts` (k, columns) of the coefficients of a `design` (rows, columns)."""
        outcomes = self.censoring.outcomes
        table = outcomes.table
        if outcomes.least_count < LEAST_OUTCOMES:
            return np.full(len(contrasts), np.nan)
        if not table.robust:
            return np.full(len(contrasts), self.normal_reach)
        weight = outcomes.rows.weight
        variance = weight**2 / outcomes.copies
        variance *= (self._residual**2 / outcomes.copies).sum() / variance.sum()
        leverage = Leverage.of(design, weight, variance, self._residual, outcomes.rows.cluster, table.cluster_copies)
        correction = leverage.correction(contrasts)
        return correction.inflation * correction.critical(self.prob)

    @cached_property
    def _residual(self) -> Array:
        """Each row's share in the excess of the cases over the risks, which shows how alike a cluster's rows are."""
        return self.censoring.mean(self.censoring.outcomes.case - self.risk).influence

    def reach_of_mean(self, among: Array | bool = True) -> float:
        """For a mean over some rows."""
        return float(self.reach(np.ones((len(self.score), 1)) * np.reshape(among, (-1, 1)), np.ones((1, 1)))[0])

    @cached_property
    def reach_of_slope(self) -> float:
        """For a measure of how the outcome follows the score."""
        if np.ptp(self.score) < 1e-9:
            return self.reach_of_mean()
        design = np.column_stack([np.ones(len(self.score)), self.score - self.score.mean()])
        return float(self.reach(design, np.array([[0.0, 1.0]]))[0])
