"""The predictions that are scored: those of the fit itself, and those made without each subject."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.core.hazard import MOST_DRAWS, Hazard
from bayesgof.core.life_tables import time_grid
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.table import SurvivalTable
from bayesgof.models.model import Model
from bayesgof.uncertainty.of_hazards import Uncertainty

_DRAW_CELLS = 100_000_000  # rows times draws
_LEAST_DRAWS = 200
_PROBED_ROWS = 200
_PROBED_TIMES = 4


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Each row's `risk` at the horizon, and the `score` by which it is ranked and calibrated.

    A score is the log of a cumulative hazard, so the complementary log-log of a risk. If the rows were left out,
    `apparent` holds the forecasts of the whole fit, and `noise` is the variance that estimation gives a typical score.
    """

    risk: Array
    score: Array
    apparent: Forecasts | None = None
    noise: float = 0.0
    notes: list[str] = field(default_factory=list)

    def widened(self, prob: float, copies: Array | None = None) -> float:
        """The nominal probability that gives intervals their `prob`, though each outcome shapes the other forecasts."""
        spread = 0.0 if self.apparent is None else float(np.cov(self.apparent.score, aweights=copies, ddof=0))
        share = min(self.noise / spread, 1.0) if spread > 1e-18 else 0.0
        return float(2 * ndtr(ndtri((1 + prob) / 2) * np.sqrt(1 + share)) - 1)

    @classmethod
    def of_hazards(cls, accrued: Array) -> Forecasts:
        """From cumulative hazards (rows,)."""
        n_zero = np.count_nonzero(accrued <= 0)
        notes = [f"{n_zero:,} predicted risks are zero; they are scored as half the least other one."] if n_zero else []
        return cls(risk=-np.expm1(-accrued), score=scores_of(accrued), notes=notes)


def scores_of(accrued: Array) -> Array:
    """The logs of cumulative hazards. One is zero if its stratum has had no event, or an additive model overshoots."""
    least = accrued[accrued > 0].min(initial=1.0)
    return np.log(np.maximum(accrued, least / 2))


def uncertainty_for(
    model: Model, table: SurvivalTable, rows: Rows, horizon: float, least_draws: int = _LEAST_DRAWS
) -> Uncertainty:
    """With as many draws as these rows can afford."""
    most_draws = int(np.clip(_DRAW_CELLS // len(rows), least_draws, MOST_DRAWS))
    return model.estimate.uncertainty(table.frame, rows, np.array([horizon]), most_draws=most_draws)


def to_horizon(uncertainty: Uncertainty, hazard: Hazard, rows: Rows, outcomes: AtHorizon) -> Array:
    """The cumulative hazards (versions, rows) from the start to the horizon."""
    with np.errstate(over="ignore"):
        return uncertainty.accrued(hazard, rows, np.array([outcomes.horizon]), outcomes.start)[:, :, 0]


def predicted(uncertainty: Uncertainty, outcomes: AtHorizon) -> Array:
    """For each row of the `uncertainty`, minus the log of the survival that `Fit.survival` gives."""
    rows = uncertainty.rows
    hazard = uncertainty.averaged
    draws = (to_horizon(uncertainty, hazard, rows.take(batch), outcomes) for batch in batches(len(rows), hazard.size))
    return np.concatenate([pooled(accrued) for accrued in draws])


def fitted_scores(model: Model, outcomes: AtHorizon) -> Array:
    """The scores that the point estimate gives the model's own rows, for the horizon of these outcomes."""
    uncertainty = uncertainty_for(model, model.table, model.table.rows, outcomes.horizon)
    accrued = to_horizon(uncertainty, uncertainty.point, uncertainty.rows, outcomes)[0]
    return scores_of(accrued[~np.isnan(accrued)])


def pooled(accrued: Array) -> Array:
    """Minus the log of the mean survival over draws (draws, rows), with full precision at both ends."""
    risk = -np.expm1(-accrued).mean(axis=0)
    total = -np.log1p(-np.minimum(risk, 0.5))
    total[risk > 0.5] = np.log(len(accrued)) - logsumexp(-accrued[:, risk > 0.5], axis=0)
    return total


def is_proportional(uncertainty: Uncertainty, outcomes: AtHorizon) -> bool:
    """Whether the rows' predicted cumulative hazards keep the same ratios up to the horizon."""
    _, one_of_each = np.unique(uncertainty.rows.stratum, return_index=True)
    rows = uncertainty.rows.take(
        np.union1d(one_of_each, np.linspace(0, len(uncertainty.rows) - 1, _PROBED_ROWS).astype(int))
    )
    times = np.append(time_grid(outcomes.rows.event_times, _PROBED_TIMES), outcomes.horizon)
    hazard = uncertainty.averaged.take(slice(1))
    accrued = uncertainty.accrued(hazard, rows, times, outcomes.start)[0]
    shares = accrued / np.maximum(accrued[:, -1:], 1e-300)
    return bool(np.ptp(shares, axis=0).max() < 1e-6)
