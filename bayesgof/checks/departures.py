"""Score tests for a bend in each covariate's effect and for a drift over time, with the size of each.

They point more sharply than the resampling tests, so `check` uses them to tell a cause from its side effects.
Sizes come from one Newton step, which is accurate when the departure is small and rough when it is large.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from bayesgof.checks.schoenfeld import chi_square, clock, time_score
from bayesgof.core.rows import Array
from bayesgof.core.smooth import quantile_knots, spline_basis
from bayesgof.inference.newton import invert
from bayesgof.models.risk_sets import RiskSetModel


class Departure(NamedTuple):
    """`factor` is the largest ratio by which the hazard is off; `ends` are a coefficient's early and late values."""

    statistic: float
    df: int
    pvalue: float
    factor: float
    ends: tuple[float, float] | None = None

    @property
    def evidence(self) -> float:
        """The normal deviate with this p-value; it keeps growing after the p-value has underflowed."""
        p = chdtrc(self.df, self.statistic) if self.df else 1.0
        return float(-ndtri(p / 2)) if p > 1e-280 else float(np.sqrt(self.statistic))


def bend(model: RiskSetModel, x: Array) -> Departure:
    """Against adding a natural spline in `x`, held flat beyond the middle 95% so that outliers cannot rule it."""
    state = model.breslow
    rows, sets, knots = state.rows, state.sets, quantile_knots(x, 4)
    if len(knots) < 3:
        return Departure(0.0, 0, 1.0, 1.0)
    inside = np.clip(x, knots[0], knots[-1])
    basis = spline_basis(inside, knots)
    # The linear part of the clipped spline is taken out, leaving the bend alone.
    extra = basis[:, 2:] - basis[:, :2] @ np.linalg.solve(basis[:, :2].T @ basis[:, :2], basis[:, :2].T @ basis[:, 2:])
    extra /= np.maximum(extra.std(axis=0), 1e-12)
    mean = sets.exposure.totals(extra * state.risk[:, None]) / state.risk_total[:, None]
    by_row, by_slot = extra.T * (rows.weight * state.expected), mean.T * sets.events
    mixed = by_row @ state.z - by_slot @ state.mean
    share = mixed @ invert(state.information)
    score = (rows.weight[sets.ended] * sets.count) @ extra[sets.ended] - sets.events @ mean - share @ state.score
    variance, floor = by_row @ extra - by_slot @ mean - share @ mixed.T, 1e-7 * sets.events.sum()
    missed = extra @ np.linalg.solve(variance + floor * np.eye(len(score)), score)
    return Departure(*chi_square(score, variance, floor), float(np.exp(min(np.abs(missed).max(), 20.0))))


def drifts(model: RiskSetModel) -> list[Departure]:
    """For each design column, against a coefficient that is linear in the Kaplan-Meier scale of time."""
    times = clock(model.state, "km")
    g = (times - times.mean()) / (np.ptp(times) or 1.0)
    score, variance = time_score(model, g, robust=False)
    floor, found = 1e-9 * model.state.sets.events.sum(), []
    for j, scale in enumerate(model.state.likelihood.scale):
        slope = score[j] / max(variance[j, j], floor)
        ends = tuple(float(model.coef[j] + slope * end / scale) for end in (g.min(), g.max()))
        spread = min(2.0, np.ptp(model.state.z[:, j]))  # two standard deviations, or the gap between two values
        factor = float(np.exp(min(abs(slope) * np.abs(g).max() * spread, 20.0)))
        found.append(Departure(*chi_square(score[[j]], variance[[j]][:, [j]], floor), factor, (ends[0], ends[1])))
    return found
