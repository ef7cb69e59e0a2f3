"""The result of `validate`, and its verdict in plain words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesgof.arguments import shared_arguments
from bayesgof.core.rows import Array
from bayesgof.data.display import Shown
from bayesgof.figures import validation

_LEAST_FOR_VERDICT = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Validation(Shown):
    """The result of `validate`.

    Attributes
    ----------
    table : DataFrame
        The `estimate`, `lower` and `upper` of each measure. `harrell_c`, `uno_c` and `auc` are 0.5 for chance and 1 at
        best. `observed_expected` and `slope` should be 1, and `ici` 0. `brier` is a mean squared error, and
        `scaled_brier` the share of it that the covariates remove. Without new data, `apparent` has the optimistic
        values from scoring the fit on its own rows.
    curve : DataFrame
        The smooth calibration curve: at each `predicted` risk, the observed one's `estimate`, `lower` and `upper`.
    risk : Series
        The risk that was scored for each row; without new data, that from leaving it out. In cross-validation, a row
        with a count has one for each of its subjects.
    time : float
        The horizon.
    prob : float
        The probability of the intervals.
    censoring_pvalue : float or None
        Of the test that censoring depends on neither the risk nor the fit's terms, if that was tested.
    notes : tuple of str
        What was assumed, or could not be estimated.
    random_seed : int
        The seed of the folds and of the ICI's interval.
    """

    table: pd.DataFrame
    curve: pd.DataFrame
    risk: pd.Series
    time: float
    prob: float
    censoring_pvalue: float | None
    notes: tuple[str, ...]
    random_seed: int
    _heading: str
    _least_count: float  # of the cases and the controls
    _groups: pd.DataFrame
    _roc: Array

    @property
    def verdict(self) -> str:
        """What the intervals show, in plain words."""
        if self._least_count < _LEAST_FOR_VERDICT:
            return "There are too few with the event, or without it, for a verdict."
        if self.table.loc[["auc", "observed_expected"], "lower"].isna().any():
            return "Too few clusters differ in risk for a verdict."
        findings = _faults_of_calibration(self.table) or ["no evidence of miscalibration"]
        words = "; ".join([*findings, _discrimination(self.table)])
        return f"{words[0].upper()}{words[1:]}."

    @shared_arguments
    def plot(self, *, ax: Any = None) -> Array:
        """Draw the calibration curve over the spread of the predictions, and the ROC curve.

        Parameters
        ----------
        $ax

        Returns
        -------
        ndarray of Axes
            The two panels.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + log(bili)", bg.datasets.load_pbc(), method="mle")
        >>> [ax.get_xlabel() for ax in bg.validate(fit, time=1826, random_seed=1).plot()]
        ['Predicted risk by time 1826', 'Share of controls above a threshold']
        """
        risk = self.risk.to_numpy()
        return validation.panel(self.table, self.curve, self._groups, risk, self._roc, self.time, self.prob, ax)

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        title = f"Validation at time {self.time:g}, with {self.prob:.0%} intervals"
        return title, [self._heading, self.verdict], self.table, list(self.notes)


def _faults_of_calibration(table: pd.DataFrame) -> list[str]:
    slope = table.loc["slope"]
    ratio = table.loc["observed_expected"]
    faults = []
    if slope["upper"] < 0:
        faults.append(f"risks run the wrong way (slope {slope['estimate']:.2f})")
    elif slope["upper"] < 1 or slope["lower"] > 1:
        fault = "extreme" if slope["upper"] < 1 else "close together"
        faults.append(f"risks are too {fault} (slope {slope['estimate']:.2f})")
    if ratio["lower"] > 1 or ratio["upper"] < 1:
        fault = "few" if ratio["lower"] > 1 else "many"
        faults.append(f"too {fault} events are predicted ({ratio['estimate']:.2f} are seen for each)")
    if not faults and table.loc["ici", "lower"] > 0:
        faults.append(f"risks are off by {table.loc['ici', 'estimate']:.2g} on average, though in no one direction")
    return faults


def _discrimination(table: pd.DataFrame) -> str:
    auc = table.loc["auc"]
    if auc["upper"] < 0.5:
        return "cases get lower risks than controls more often than not"
    if auc["lower"] <= 0.5:
        return "no evidence that cases get higher risks than controls"
    words = f"a case gets a higher risk than a control in {auc['estimate']:.0%} of pairs"
    if table.loc["scaled_brier", "upper"] < 0:
        words += ", yet giving everybody the observed risk would err less"
    return words
