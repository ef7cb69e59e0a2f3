"""The result of `repair`, as text, HTML and JSON."""

import json
import os
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.bands import ResidualBands, residual_bands
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.data.display import table_text
from bayesgof.data.grouping import RISK_SCORE, group_rows
from bayesgof.data.writing import write_atomically
from bayesgof.errors import BayesgofError, NotApplicableError
from bayesgof.figures import processes
from bayesgof.fits.fit import Fit, model_of
from bayesgof.report import page
from bayesgof.report.repairing.conclusions import Conclusions
from bayesgof.report.repairing.steps import Step, gain_in_elpd
from bayesgof.report.report import Report, records, wrapped
from bayesgof.report.trials import as_arguments

CHOSEN_FROM_DATA = (
    "The final model was chosen from these data. Its intervals allow for the terms that were passed over, but the "
    "p-values of what was added are too small, and its last check is too kind. Say so when you report it."
)
_MAY_HAVE_MISSED = (
    "The check may have missed a fault that matters, so the intervals of this result's fit allow for the terms that "
    "were passed over."
)
_CRITERIA = {"aic": "AIC", "robust_aic": "AIC, allowing for the weights or clusters", "loo": "elpd"}
_STEP_COLUMNS = ["kind", "term", "finding", "pvalue", "change", "formula", "criterion", "gain", "options"]
_PREDICTS_WORSE = (
    "By that measure the repaired model predicts worse, as can happen when it has much more to estimate. "
    "If prediction is your aim, validate both."
)
_NO_GAIN = "No gain is given, as the two models have no likelihoods on one scale."
_NO_GAIN_FOR_STRATA = (
    "No gain is given, as each stratum has a baseline of its own, which neither AIC nor elpd can judge fairly. "
    "To compare their predictions, validate both models."
)
_MOST_STRATA = 5  # in a row of panels


@dataclass(frozen=True, eq=False, repr=False)
class Repair:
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
    report: Report
    _original: Fit
    _first_influence: tuple[str, ...]
    _steps: list[Step]
    _at_limit: bool
    _conclusions: Conclusions

    @property
    def steps(self) -> pd.DataFrame:
        """A row for each change, in order.

        It has the `kind`, `term`, words and adjusted `pvalue` of the `finding`, the `change`, and the `formula` and any
        changed `options` after it. `gain` is how far AIC fell, or how far the elpd rose, as the `criterion` says:
        "aic", "robust_aic" (which allows for weights or clusters) or "loo". It is NaN if the two models cannot be
        ranked, as after a step that adds strata to a Cox model.
        """
        return steps_table(self._steps)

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

    def to_json(self) -> str:
        """Write the repair and its last report, without plots, as JSON.

        Returns
        -------
        str
            The keys of `Report.to_json`, which describe the repaired fit, and `repair`, which says how it came about.

        Examples
        --------
        >>> import json
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
        >>> json.loads(bg.repair(fit, random_seed=1).to_json())["repair"]["steps"][0]["change"]
        'Put log(bili) in place of bili.'
        """
        repair = {
            "first_formula": self._original.formula,
            "exposure": None if self.exposure is None else records(self.exposure),
            "outcome": self._outcome,
            "steps": records(self.steps),
            "coefficients": records(self.coefficients.rename_axis("term").reset_index()),
            "conclusions": self._what_moved,
            "cautions": self._cautions,
        }
        return json.dumps(self.report._content() | {"repair": repair}, indent=1, allow_nan=False)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Write the repair and its last report as one self-contained page.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to.

        Returns
        -------
        str
            The page, with its figures and styles inside it.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> "Nothing was changed" in bg.repair(fit, random_seed=1).to_html()
        True
        """
        text = self._page(whole=True)
        if path is not None:
            write_atomically(path, text.encode())
        return text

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
    def _outcome(self) -> str:
        return outcome_of(self.report, len(self._steps), self._at_limit)

    @property
    def _exposure_words(self) -> list[str]:
        exposure = self._conclusions.exposure
        return [] if exposure is None else exposure.sentences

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

    def _page(self, whole: bool) -> str:
        repair = {
            "first_formula": self._original.formula,
            "exposure_words": self._exposure_words,
            "exposure": self.exposure,
            "outcome": self._outcome,
            "steps": [
                (step.finding.message, details_of(step), image)
                for step, image in zip(self._steps, self._pictures, strict=True)
            ],
            "conclusions": self._what_moved,
            "coefficients": self.coefficients,
            "cautions": self._cautions,
        }
        return self.report._page(whole, repair)

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def __repr__(self) -> str:
        lines = [f"Model repair: {self._original.formula}", *map(wrapped, [*self._exposure_words, self._outcome])]
        for number, step in enumerate(self._steps, 1):
            lines.append(f"{number}. {step.finding.message}")
            lines += [wrapped(text, indent=3) for text in details_of(step)]
        if self._steps:
            last = ", ".join(filter(None, [self.fit.formula, as_arguments(self._steps[-1].version.options)]))
            lines += [f"Repaired: {last}", wrapped(" ".join(self._what_moved))]
            if len(self.coefficients):
                lines.append(table_text(self.coefficients[["before", "after", "shift"]]))
        lines += [wrapped(caution) for caution in self._cautions]
        return "\n".join([*lines, "", repr(self.report)])


def steps_table(steps: list[Step]) -> pd.DataFrame:
    rows = []
    for step in steps:
        finding, version = step.finding, step.version
        found = finding.kind.name, finding.term, finding.message, finding.pvalue
        rows.append((*found, step.change.advice, version.formula, step.criterion, step.gain, dict(version.options)))
    return pd.DataFrame(rows, columns=_STEP_COLUMNS)


def outcome_of(report: Report, n_steps: int, at_limit: bool) -> str:
    """What was done, and what remains wrong."""
    done = f"After {counted(n_steps, 'step')}," if n_steps else "Nothing was changed:"
    causes = [finding for finding in report._findings if not finding.side_effect]
    slight = "; ".join(finding.message for finding in causes if finding.slight)
    serious = "; ".join(finding.message for finding in causes if not finding.slight)
    if not causes:
        return f"{done} there is no evidence of misfit."
    if not serious:
        return f"{done} the misfit that remains is slight, and was left: {slight}."
    has_remedy = any(finding.remedy for finding in causes if not finding.slight)
    why = "no other change was found worth making" if has_remedy else "no remedy is left"
    why = "max_steps was reached" if at_limit else why
    return f"{done} {why}. Still wrong: {serious}." + (f" Slight, and left: {slight}." if slight else "")


def details_of(step: Step) -> list[str]:
    details = [f"Change: {step.change.advice} {_gain_in_words(step)}"]
    if step.finding.rests_on:
        details.append(f"Caution: this finding rests on {step.finding.rests_on}.")
    return details


def _gain_in_words(step: Step) -> str:
    if np.isnan(step.gain):
        return _NO_GAIN_FOR_STRATA if step.adds_baselines else _NO_GAIN
    return f"Gain in {_CRITERIA[step.criterion]}: {step.gain:.1f}."
