"""Score tests for nonlinearity in each covariate's effect and for a drift over time, with the size of each.

They locate a fault more sharply than the resampling tests, so `check` uses them to tell a cause from its side effects.
Sizes come from one Newton step, which is accurate when the departure is small and rough when it is large.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from bayesgof.checks.schoenfeld import centre_and_scale, chi_square, slope_score, transformed_times
from bayesgof.core.rows import Array
from bayesgof.core.smooth import quantile_knots, spline_basis
from bayesgof.inference.newton import invert
from bayesgof.models.cox.risk_sets import RiskSetModel

_LARGEST_LOG_FACTOR = 20.0


class Departure(NamedTuple):
    """A chi-square score test of one departure from the model, with the departure's size."""

    statistic: float
    df: int
    pvalue: float
    factor: float  # the largest ratio by which the hazard is off
    ends: tuple[float, float] | None = None  # for a drift, the coefficient's early and late values

    @property
    def evidence(self) -> float:
        """The normal deviate with this two-sided p-value. It keeps growing after the p-value has underflowed."""
        pvalue = chdtrc(self.df, self.statistic) if self.df else 1.0
        if pvalue > 1e-280:
            return float(-ndtri(pvalue / 2))
        return float(np.sqrt(self.statistic))


def nonlinearity(model: RiskSetModel, x: Array) -> Departure:
    """Test the model against adding a natural spline in `x` (rows,)."""
    state = model.breslow
    knots = quantile_knots(x, 4)
    if len(knots) < 3:  # With two knots, the spline is a line.
        return Departure(statistic=0.0, df=0, pvalue=1.0, factor=1.0)
    added = _nonlinear_columns(x, knots)
    score, variance = _added_columns_score(model, added)
    floor = 1e-7 * state.sets.events.sum()
    test = chi_square(score, variance, floor)

    # One Newton step for the added coefficients gives the log hazard ratio that the model misses in each row.
    newton_step = np.linalg.solve(variance + floor * np.eye(len(score)), score)
    missed = added @ newton_step
    factor = _hazard_factor(np.abs(missed).max())
    return Departure(statistic=test.statistic, df=test.df, pvalue=test.pvalue, factor=factor)


def _nonlinear_columns(x: Array, knots: Array) -> Array:
    """A natural spline's columns (rows, knots - 2), with their linear part regressed out and unit spread.

    The spline is held flat beyond the outer knots, which enclose the middle 95%, so that outliers cannot dominate it.
    """
    clipped = np.clip(x, knots[0], knots[-1])
    basis = spline_basis(clipped, knots)
    linear = basis[:, :2]
    curved = basis[:, 2:]
    least_squares = np.linalg.solve(linear.T @ linear, linear.T @ curved)
    columns = curved - linear @ least_squares
    columns /= np.maximum(columns.std(axis=0), 1e-12)
    return columns


def _added_columns_score(model: RiskSetModel, added: Array) -> tuple[Array, Array]:
    """The efficient score (k,) for adding the columns `added` (rows, k) to a Breslow fit, and its variance (k, k).

    With U for scores, I for information, b for the fitted columns and a for the added ones, the efficient score is
    `U_a - I_ab inverse(I_bb) U_b` and its variance is `I_aa - I_ab inverse(I_bb) I_ba`.
    """
    state = model.breslow
    rows = state.rows
    sets = state.sets
    mean_at_risk = sets.exposure.totals(added * state.risk[:, None]) / state.risk_total[:, None]

    # Information is a covariance within risk sets: a sum of products over rows, less one of means over event times.
    weighted_values = added.T * (rows.weight * state.expected)
    weighted_means = mean_at_risk.T * sets.events
    cross_information = weighted_values @ state.z - weighted_means @ state.mean
    own_information = weighted_values @ added - weighted_means @ mean_at_risk

    # U_a is the sum over events of the added columns, less their means among those at risk.
    event_weight = rows.weight[sets.ended] * sets.count
    raw_score = event_weight @ added[sets.ended] - sets.events @ mean_at_risk

    projection = cross_information @ invert(state.information)
    score = raw_score - projection @ state.score
    variance = own_information - projection @ cross_information.T
    if model.frailties is not None:
        shared = model.frailties.information_with(added, mean_at_risk[sets.slot])
        variance -= model.frailties.absorbed(shared, projection.T)
    return score, variance


def drifts(model: RiskSetModel) -> list[Departure]:
    """Test each design column against a coefficient that is linear in the Kaplan-Meier scale of time."""
    state = model.state
    trend = centre_and_scale(transformed_times(state, "km"))
    score, variance = slope_score(model, trend, robust=False)
    floor = 1e-9 * state.sets.events.sum()
    departures = []
    for j, scale in enumerate(state.likelihood.scale):
        test = chi_square(score[[j]], variance[np.ix_([j], [j])], floor)
        slope = score[j] / max(variance[j, j], floor)  # one Newton step, on the standardised scale
        early = float(model.coef[j] + slope * trend.min() / scale)
        late = float(model.coef[j] + slope * trend.max() / scale)
        # The size is for rows two standard deviations apart, or for the column's whole range if that is less.
        contrast = min(2.0, np.ptp(state.z[:, j]))
        factor = _hazard_factor(abs(slope) * np.abs(trend).max() * contrast)
        departures.append(
            Departure(statistic=test.statistic, df=test.df, pvalue=test.pvalue, factor=factor, ends=(early, late))
        )
    return departures


def _hazard_factor(log_ratio: float) -> float:
    """The hazard ratio, capped so that it cannot overflow."""
    return float(np.exp(min(log_ratio, _LARGEST_LOG_FACTOR)))
