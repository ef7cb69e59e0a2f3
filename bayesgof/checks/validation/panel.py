"""All the measures of one set of forecasts, with their intervals."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from bayesgof.checks.outlying_risks import refusal
from bayesgof.checks.validation import calibration
from bayesgof.checks.validation.at_horizon import Metric
from bayesgof.checks.validation.calibration import Curve, risk_of
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.checks.validation.discrimination import Discrimination
from bayesgof.checks.validation.forecasts import Forecasts
from bayesgof.checks.validation.intervals import Intervals, Limits
from bayesgof.core.rows import Array
from bayesgof.errors import FitError
from bayesgof.inference.running import stream
from bayesgof.uncertainty.of_hazards import LOG, LOGIT, Scale

_UNKNOWN = (np.nan, np.nan, np.nan)
_LOG_OF_REST = Scale(lambda x: LOG.forward(1 - x), lambda x: 1 - LOG.back(x))
_CURVE_POINTS = 100
_SHOWN_RANGE = (0.01, 0.99)  # quantiles of the predictions
_GROUPS = (3, 10)  # the least and the most, beside the curve
_CASES_IN_GROUP = 15


class Panel:
    """If it `suits_cox`, Cox's regression gives the slope and the curve. `notes` says what could not be estimated."""

    def __init__(self, censoring: Censoring, forecasts: Forecasts, suits_cox: bool, prob: float, seed: int) -> None:
        self.censoring = censoring
        self.outcomes = censoring.outcomes
        self.forecasts = forecasts
        self.suits_cox = suits_cox
        self.regress = calibration.regression_for(censoring, forecasts.score, suits_cox)
        widened = forecasts.widened(prob, self.outcomes.copies)
        self.intervals = Intervals(censoring, forecasts.risk, (forecasts.apparent or forecasts).score, widened)
        self.seed = seed
        self.notes: list[str] = []
        apparent = forecasts.apparent
        self.discrimination = Discrimination(censoring, forecasts.score, None if apparent is None else apparent.score)

    def table(self) -> pd.DataFrame:
        """A row for each measure."""
        limits = self.intervals.limits
        brier = self.brier()
        of_mean, of_slope = self.intervals.reach_of_mean(), self.intervals.reach_of_slope
        measures = {
            "harrell_c": limits(self.discrimination.harrell(), LOGIT, of_slope),
            "uno_c": limits(self.discrimination.uno(), LOGIT, of_slope),
            "auc": limits(self.discrimination.auc(), LOGIT, of_slope),
            "observed_expected": limits(self._observed_over_expected(), LOG, of_mean),
            "slope": self._slope,
            "ici": self._ici(),
            "brier": limits(brier, LOG, of_mean),
            "scaled_brier": limits(self._scaled(brier), _LOG_OF_REST, of_slope),
        }
        index = pd.Index(list(measures), name="measure")
        return pd.DataFrame(measures.values(), index=index, columns=["estimate", "lower", "upper"])

    # Means with censoring weights.

    def _observed(self, among: Array | bool = True) -> Metric:
        """The risk among some rows. For all of them it is Kaplan and Meier's, or Aalen and Johansen's."""
        weight = self.censoring.weight * among
        case = self.outcomes.case
        value = float(weight @ case / weight.sum())
        terms = weight * (case - value) / weight.sum()
        return Metric(value, terms + self.censoring.influence(terms[:, None])[:, 0])

    def _observed_over_expected(self) -> Metric:
        share = self.outcomes.rows.weight / self.outcomes.rows.weight.sum()
        expected = float(share @ self.forecasts.risk)
        return _ratio(self._observed(), Metric(expected, share * (self.forecasts.risk - expected)))

    def brier(self) -> Metric:
        """The mean squared error of the risks."""
        return self.censoring.mean((self.outcomes.case - self.forecasts.risk) ** 2)

    def _scaled(self, brier: Metric) -> Metric:
        """The share that the forecasts remove of the error of giving everybody the observed risk."""
        ratio = _ratio(brier, self.censoring.mean((self.outcomes.case - self._observed().value) ** 2))
        return Metric(1 - ratio.value, -ratio.influence)

    # Regressions.

    @cached_property
    def _varies(self) -> bool:
        varies = bool(np.ptp((self.forecasts.apparent or self.forecasts).score) > 1e-9)
        if not varies:
            self.notes.append("Everybody has the same predicted risk, so there is no slope or calibration curve.")
        return varies

    @cached_property
    def _slope(self) -> Limits:
        try:
            if self._varies:
                slope, error = calibration.slope(self.regress, self.forecasts.score)
                half_width = self.intervals.reach_of_slope * error
                return slope, slope - half_width, slope + half_width
        except FitError as failure:
            self.notes.append(f"There is no slope: {failure}.")
        return _UNKNOWN

    def require_steady_slope(self, is_outlying: Array) -> None:
        """Refuse rows with outlying risks if they move the slope by more than half its error."""
        if not is_outlying.any():
            return
        index = self.outcomes.table.frame.index
        if not (self.outcomes.case & ~is_outlying).any():
            raise refusal(index, is_outlying, "leaves no event to validate on")
        without = calibration.regression_for(self.censoring, self.forecasts.score, self.suits_cox, ~is_outlying)
        score = self.forecasts.score
        tamed = np.clip(score, score[~is_outlying].min(), score[~is_outlying].max())
        if np.ptp(tamed) < 1e-9:
            raise refusal(index, is_outlying, "would alone decide the calibration slope")
        with suppress(FitError):  # if the other rows give no slope, there is none to be spoilt
            slope, error = calibration.slope(without, tamed)
            if not abs(self._slope[0] - slope) <= error / 2:
                raise refusal(
                    index, is_outlying, f"would decide the calibration slope, which is {slope:.2f} for the rest"
                )

    @cached_property
    def _curve(self) -> Curve | None:
        try:
            return Curve.of(self.regress, self.outcomes, self.forecasts.score) if self._varies else None
        except FitError as error:
            self.notes.append(f"There is no calibration curve: {error}.")
            return None

    def _ici(self) -> Limits:
        if self._curve is None:
            return _UNKNOWN
        return self._curve.ici(self.outcomes, self.intervals, stream(self.seed, "ici"))

    # What is drawn.

    def curve(self) -> pd.DataFrame:
        """The calibration curve over all but the most extreme predictions."""
        columns = ["predicted", "estimate", "lower", "upper"]
        if self._curve is None:
            return pd.DataFrame(columns=columns, dtype=float)
        low, high = self.outcomes.quantiles(self.forecasts.score, np.array(_SHOWN_RANGE))
        score = np.linspace(low, high, _CURVE_POINTS)
        return pd.DataFrame(np.vstack([risk_of(score), self._curve.limits(score, self.intervals)]).T, columns=columns)

    def groups(self) -> pd.DataFrame:
        """The observed risk in groups of like predictions."""
        outcomes = self.outcomes
        score = self.forecasts.score
        count = int(np.clip(outcomes.count(outcomes.case) // _CASES_IN_GROUP, *_GROUPS))
        group = np.searchsorted(outcomes.quantiles(score, np.arange(1, count) / count) + 1e-9, score)
        rows = []
        for among in (group == one for one in np.unique(group[outcomes.known])):
            predicted = np.average(risk_of(score[among]), weights=outcomes.rows.weight[among])
            rows.append(
                (predicted, *self.intervals.limits(self._observed(among), LOGIT, self.intervals.reach_of_mean(among)))
            )
        return pd.DataFrame(rows, columns=["predicted", "estimate", "lower", "upper"])


def _ratio(top: Metric, bottom: Metric) -> Metric:
    value = top.value / bottom.value
    return Metric(value, (top.influence - value * bottom.influence) / bottom.value)
