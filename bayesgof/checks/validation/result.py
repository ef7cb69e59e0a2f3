"""The result of `validate`, its verdict in plain words, and what it says of its data and its method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.arguments import shared_arguments
from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.checks.validation.intervals import LEAST_OUTCOMES
from bayesgof.checks.validation.left_out import has_shared_clusters
from bayesgof.checks.validation.panel import Panel
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.data.display import Shown
from bayesgof.figures import calibration
from bayesgof.models.model import Model

_LEAST_FOR_VERDICT = 10
_FEW = 20  # cases, or subjects who last
_NOTABLE_STRETCH = 1.05  # of an interval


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
        return calibration.panel(self.table, self.curve, self._groups, risk, self._roc, self.time, self.prob, ax)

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


def counts(outcomes: AtHorizon) -> str:
    """The numbers of subjects, and of each outcome."""
    rows = outcomes.rows
    kinds = {
        "subjects": np.ones(len(rows), dtype=bool),
        "events by then": outcomes.case,
        "competing events": rows.competing,
        "censored earlier": ~outcomes.known,
    }
    words = [f"{outcomes.count(which):,.0f} {name}" for name, which in kinds.items() if which.any()]
    if has_shared_clusters(outcomes.table):
        words.insert(1, f"{rows.n_clusters:,} clusters")
    if outcomes.table.n_dropped:
        words.append(f"{counted(outcomes.table.n_dropped, 'row')} dropped")
    return ", ".join(words)


def on_own_rows(model: Model) -> list[str]:
    """What leaving out can and cannot show."""
    notes = ["On its own rows a fit has observed over expected near 1; only new data can show that its level carries."]
    if len(model.effect_labels) == 1 and len(model.table.strata) == 1:
        notes.append("With one coefficient, leaving out changes no ranking, so the concordances keep their optimism.")
    if model.table.frailties is not None:
        notes.append(f"Each group of {model.table.parsed.frailty} is left out whole, and predicted as a new one.")
    return notes


def on_censoring(censoring: Censoring, pvalue: float | None) -> list[str]:
    """Where the weights come from. `pvalue` is that of the test of dependence, if there was one."""
    evidence = "" if pvalue is None else " (p < 0.001)" if pvalue < 0.001 else f" (p = {pvalue:.2g})"
    if censoring.is_modelled:
        finding = "is taken to depend" if pvalue is None else "depends"
        return [
            f"Censoring {finding} on {censoring.terms.words}{evidence}, so its weights come from a Cox model; "
            "Harrell's concordance uses none."
        ]
    if pvalue is not None:
        return [
            f"No evidence that censoring depends on the risk or the terms{evidence}; its weights are Kaplan-Meier's."
        ]
    return []


def on_measures(panel: Panel) -> list[str]:
    """How the measures of a panel were estimated, and what could not be."""
    outcomes = panel.outcomes
    notes = list(panel.notes)
    if not panel.suits_cox:
        notes.append("The slope and the curve come from a binomial regression at the horizon, and not from Cox's.")
    if outcomes.start is not None:
        notes.append(f"Risks are for those who have lasted until {outcomes.start:g}.")

    n_cases = outcomes.count(outcomes.case)
    n_lasting = outcomes.count(outcomes.lasted)
    verdict = "there are no intervals" if outcomes.least_count < LEAST_OUTCOMES else "the intervals are rough"
    if n_cases < _FEW:
        notes.append(f"With only {n_cases:.0f} events by then, {verdict}.")
    if n_lasting < _FEW:
        notes.append(
            f"Only {n_lasting:.0f} are followed until {outcomes.horizon:g}, so {verdict}; an earlier time is safer."
        )
    if has_shared_clusters(outcomes.table) and outcomes.least_count >= LEAST_OUTCOMES:
        notes += _on_clusters(panel)
    return notes


def _on_clusters(panel: Panel) -> list[str]:
    intervals = panel.intervals
    if np.isnan(intervals.reach_of_slope):
        return [
            "Only one cluster differs from the others in risk, so the measures of discrimination have no intervals."
        ]
    if intervals.reach_of_slope > _NOTABLE_STRETCH * intervals.normal_reach:
        return ["The intervals are for the population of clusters, and are widened since these are few or uneven."]
    return []
