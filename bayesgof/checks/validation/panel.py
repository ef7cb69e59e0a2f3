"""All the measures of one set of forecasts, with their intervals."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayesgof.checks.validation import calibration
from bayesgof.checks.validation.calibration import Curve, Regress, risk_of
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.checks.validation.discrimination import Discrimination
from bayesgof.checks.validation.forecasts import Forecasts
from bayesgof.checks.validation.outcomes import Estimate
from bayesgof.core.rows import Array
from bayesgof.errors import FitError
from bayesgof.inference.running import stream
from bayesgof.models.effects.law import LOG, LOGIT, Scale

Limits = tuple[float, float, float]

_UNKNOWN = (np.nan, np.nan, np.nan)
_LOG_OF_REST = Scale(lambda x: LOG.forward(1 - x), lambda x: 1 - LOG.back(x))
_CURVE_POINTS = 100
_SHOWN_RANGE = (0.01, 0.99)  # quantiles of the predictions
_GROUPS = (3, 10)  # the least and the most, beside the curve
_CASES_IN_GROUP = 15


class Panel:
    """`regress` is the kind of regression behind the slope and the curve. `notes` says what could not be estimated."""

    def __init__(self, censoring: Censoring, forecasts: Forecasts, regress: Regress, prob: float, seed: int) -> None:
        self.censoring = censoring
        self.outcomes = censoring.outcomes
        self.forecasts = forecasts
        self.regress = regress
        self.prob = forecasts.widened(prob)
        self.seed = seed
        self.notes: list[str] = []
        apparent = forecasts.apparent
        self.discrimination = Discrimination(censoring, forecasts.score, None if apparent is None else apparent.score)

    def table(self) -> pd.DataFrame:
        """A row for each measure."""
        limits = self.outcomes.limits
        brier = self.brier()
        measures = {
            "harrell_c": limits(self.discrimination.harrell(), LOGIT, self.prob),
            "uno_c": limits(self.discrimination.uno(), LOGIT, self.prob),
            "auc": limits(self.discrimination.auc(), LOGIT, self.prob),
            "observed_expected": limits(self._observed_over_expected(), LOG, self.prob),
            "slope": self._slope(),
            "ici": self._ici(),
            "brier": limits(brier, LOG, self.prob),
            "scaled_brier": limits(self._scaled(brier), _LOG_OF_REST, self.prob),
        }
        index = pd.Index(list(measures), name="measure")
        return pd.DataFrame(measures.values(), index=index, columns=["estimate", "lower", "upper"])

    # Means with censoring weights.

    def _observed(self, among: Array | bool = True) -> Estimate:
        """The risk among some rows. For all of them it is Kaplan and Meier's, or Aalen and Johansen's."""
        weight = self.censoring.weight * among
        case = self.outcomes.case
        value = float(weight @ case / weight.sum())
        terms = weight * (case - value) / weight.sum()
        return Estimate(value, terms + self.censoring.influence(terms[:, None])[:, 0])

    def _observed_over_expected(self) -> Estimate:
        share = self.outcomes.rows.weight / self.outcomes.rows.weight.sum()
        expected = float(share @ self.forecasts.risk)
        return _ratio(self._observed(), Estimate(expected, share * (self.forecasts.risk - expected)))

    def brier(self) -> Estimate:
        """The mean squared error of the risks."""
        return self.censoring.mean((self.outcomes.case - self.forecasts.risk) ** 2)

    def _scaled(self, brier: Estimate) -> Estimate:
        """The share that the forecasts remove of the error of giving everybody the observed risk."""
        ratio = _ratio(brier, self.censoring.mean((self.outcomes.case - self._observed().value) ** 2))
        return Estimate(1 - ratio.value, -ratio.influence)

    # Regressions.

    @cached_property
    def _varies(self) -> bool:
        varies = bool(np.ptp((self.forecasts.apparent or self.forecasts).score) > 1e-9)
        if not varies:
            self.notes.append("Everybody has the same predicted risk, so there is no slope or calibration curve.")
        return varies

    def _slope(self) -> Limits:
        try:
            if self._varies:
                return calibration.slope(self.regress, self.censoring, self.forecasts.score, self.prob)
        except FitError as error:
            self.notes.append(f"There is no slope: {error}.")
        return _UNKNOWN

    @cached_property
    def _curve(self) -> Curve | None:
        try:
            return Curve.of(self.regress, self.censoring, self.forecasts.score) if self._varies else None
        except FitError as error:
            self.notes.append(f"There is no calibration curve: {error}.")
            return None

    def _ici(self) -> Limits:
        if self._curve is None:
            return _UNKNOWN
        return self._curve.ici(self.outcomes, self.forecasts.score, self.prob, stream(self.seed, "ici"))

    # What is drawn.

    def curve(self) -> pd.DataFrame:
        """The calibration curve over all but the most extreme predictions."""
        columns = ["predicted", "estimate", "lower", "upper"]
        if self._curve is None:
            return pd.DataFrame(columns=columns, dtype=float)
        low, high = np.quantile(self.forecasts.score, _SHOWN_RANGE)
        score = np.linspace(low, high, _CURVE_POINTS)
        return pd.DataFrame(np.vstack([risk_of(score), self._curve.limits(score, self.prob)]).T, columns=columns)

    def groups(self) -> pd.DataFrame:
        """The observed risk in groups of like predictions."""
        outcomes = self.outcomes
        score = self.forecasts.score
        count = int(np.clip(outcomes.case.sum() // _CASES_IN_GROUP, *_GROUPS))
        group = np.searchsorted(np.quantile(score, np.arange(1, count) / count) + 1e-9, score)
        rows = []
        for among in (group == one for one in np.unique(group[outcomes.known])):
            predicted = np.average(risk_of(score[among]), weights=outcomes.rows.weight[among])
            rows.append((predicted, *outcomes.limits(self._observed(among), LOGIT, self.prob)))
        return pd.DataFrame(rows, columns=["predicted", "estimate", "lower", "upper"])


def _ratio(top: Estimate, bottom: Estimate) -> Estimate:
    value = top.value / bottom.value
    return Estimate(value, (top.influence - value * bottom.influence) / bottom.value)
