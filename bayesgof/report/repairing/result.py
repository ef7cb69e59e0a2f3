"""The result of `repair` on one fit: what its steps moved, with their bands before and after."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.bands import ResidualBands, residual_bands
from bayesgof.core.rows import Array
from bayesgof.data.grouping import RISK_SCORE, group_rows
from bayesgof.errors import BayesgofError, NotApplicableError
from bayesgof.figures import processes
from bayesgof.fits.fit import Fit, model_of
from bayesgof.report import page
from bayesgof.report.repairing.account import CHOSEN_FROM_DATA, Account, call_after
from bayesgof.report.repairing.conclusions import Conclusions
from bayesgof.report.repairing.steps import Step, gain_in_elpd

_MAY_HAVE_MISSED = (
    "The check may have missed a fault that matters, so the intervals of this result's fit allow for the terms that "
    "were passed over."
)
_PREDICTS_WORSE = (
    "By that measure the repaired model predicts worse, as can happen when it has much more to estimate. "
    "If prediction is your aim, validate both."
)
_MOST_STRATA = 5  # in a row of panels


@dataclass(frozen=True, eq=False, repr=False)
class Repair(Account):
    """The result of `repair`.

    Attributes
    ----------
    fit : Fit
        The repaired fit, made by the same call as the first. Its intervals allow for its having been chosen, and
        `validate` repeats the choosing. With no steps it is the first fit; or if the check nearly found a fault, or
        one could confound the exposure, a copy with the same estimates and those wider intervals.
    report : Report
        Its check, which says what remains wrong.
    """

    fit: Fit
    _first_influence: tuple[str, ...]
    _conclusions: Conclusions

    @property
    def exposure(self) -> pd.DataFrame | None:
        """With `exposure`, its rows of `Fit.ratio_table`, whose `model` is "before" or "after"."""
        exposure = self._conclusions.exposure
        return None if exposure is None else exposure.table

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients of the terms that were left alone, `before` and `after`, each with its 95% limits.

        `shift` is the change in units of the first standard error.
        """
        return self._conclusions.coefficients.copy()

    @property
    def risks(self) -> pd.DataFrame:
        """The predicted risks `before` and `after`, for up to 1,000 evenly spaced rows of the data."""
        return self._conclusions.risks.copy()

    @shared_arguments
    def plot(self, step: int = 0, *, ax: Any = None) -> Array:
        """Draw residual bands along what a step changed: of the first fit above, and of the repaired one below.

        For an effect that changes over time the envelope is the shaped one, and otherwise the flat one.

        Parameters
        ----------
        step : int
            Its row in `steps`, counted from zero.
        $ax

        Returns
        -------
        ndarray of Axes
            One for each stratum before, and then one for each after.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
        >>> len(bg.repair(fit, random_seed=1).plot())
        8
        """
        if not self._steps:
            raise NotApplicableError("nothing was changed, so there is no before and after; use .report.plot()")
        before, after = self._bands(self._steps[limits.count("step", step, 0, len(self._steps) - 1)])
        rows = [(bands.curves, bands.table["pvalue"]) for bands in (before, after)]
        return processes.before_and_after(rows, before._words, ax)

    def _bands(self, step: Step) -> tuple[ResidualBands, ResidualBands]:
        """In the same strata: those of the finding's columns if they are few, and otherwise of the first risk score."""
        model = model_of(self._original)
        columns = sorted(step.finding.columns.intersection(model.table.frame.columns))
        bins = 4 if len(columns) < 2 else 2
        by: Any = columns or None
        try:
            is_few = len(group_rows(model.table, by, bins, None)[1]) <= _MOST_STRATA
        except BayesgofError:
            is_few = False
        if not is_few:
            by, bins = pd.Series(model.risk_score(), model.table.frame.index, name=RISK_SCORE), 4
        envelope = "shaped" if step.finding.kind.in_time and columns else "flat"
        bands = partial(residual_bands, by=by, bins=bins, envelope=envelope, random_seed=self.report.random_seed)
        return bands(self._original, progressbar=False), bands(self.fit, progressbar=False)

    @property
    def _exposure_words(self) -> list[str]:
        exposure = self._conclusions.exposure
        return [] if exposure is None else exposure.sentences

    @property
    def _last_calls(self) -> list[str]:
        return [f"Repaired: {call_after(self._steps[-1])}"]

    @cached_property
    def _what_moved(self) -> list[str]:
        """Whether the conclusions moved, and for posteriors whether predictions got better."""
        if not self._steps:
            return []
        sentences = self._conclusions.sentences
        if self.fit.sampler:
            gain, error, is_reliable = gain_in_elpd(self._original, self.fit)
            if not np.isnan(gain):
                doubt = "" if is_reliable else ", though some subjects are too influential for that to be exact"
                sentences.append(f"Leave-one-out elpd changed by {gain:+.1f} (standard error {error:.1f}){doubt}.")
            if gain < -error:
                sentences.append(_PREDICTS_WORSE)
        return sentences

    @property
    def _cautions(self) -> list[str]:
        """A remedy can bend the model round an outlier, and so hide it from the last report."""
        if not self._steps:
            return [] if self.fit is self._original else [_MAY_HAVE_MISSED]
        return [*(f"Before the repair: {sentence}" for sentence in self._first_influence), CHOSEN_FROM_DATA]

    @cached_property
    def _pictures(self) -> list[str | None]:
        pictures: list[str | None] = []
        for number in range(len(self._steps)):
            try:
                pictures.append(page.picture(partial(self.plot, number)))
            except NotApplicableError:  # one of the fits matches these strata by construction
                pictures.append(None)
        return pictures
