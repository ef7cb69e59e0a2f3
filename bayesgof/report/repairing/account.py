"""The account that any repair gives of itself, as text, HTML and JSON."""

import json
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.columns import counted
from bayesgof.data.display import table_text
from bayesgof.data.writing import write_atomically
from bayesgof.report.repairing.steps import Step
from bayesgof.report.report import Report, records, wrapped
from bayesgof.report.trials import as_arguments

CHOSEN_FROM_DATA = (
    "The final model was chosen from these data. Its intervals allow for the terms that were passed over, but the "
    "p-values of what was added are too small, and its last check is too kind. Say so when you report it."
)
_CRITERIA = {"aic": "AIC", "robust_aic": "AIC, allowing for the weights or clusters", "loo": "elpd"}
_STEP_COLUMNS = ["kind", "term", "finding", "pvalue", "change", "formula", "criterion", "gain", "options"]
_NO_GAIN = "No gain is given, as the two models have no likelihoods on one scale."
_NO_GAIN_FOR_STRATA = (
    "No gain is given, as each stratum has a baseline of its own, which neither AIC nor elpd can judge fairly. "
    "To compare their predictions, validate both models."
)


@dataclass(frozen=True, eq=False, repr=False)
class Account(ABC):
    """The steps from a first fit to the last report. A kind of repair adds what those steps moved."""

    report: Report
    _original: Any
    _steps: list[Step]
    _at_limit: bool

    @property
    def steps(self) -> pd.DataFrame:
        """A row for each change, in order.

        It has the `kind`, `term`, words and adjusted `pvalue` of the `finding`, the `change`, and the `formula` and any
        changed `options` after it. `gain` is how far AIC fell, or how far the elpd rose, as the `criterion` says:
        "aic", "robust_aic" (which allows for weights or clusters) or "loo". It is NaN if the two models cannot be
        ranked, as after a step that adds strata to a Cox model.
        """
        rows = []
        for step in self._steps:
            finding, version = step.finding, step.version
            found = finding.kind.name, finding.term, finding.message, finding.pvalue
            changed = step.change.advice, version.formula
            rows.append((*found, *changed, step.criterion, step.gain, dict(version.options)))
        return pd.DataFrame(rows, columns=_STEP_COLUMNS)

    @property
    @abstractmethod
    def exposure(self) -> pd.DataFrame | None:
        """The ratios of the exposure, if one was named, before and after."""

    @property
    @abstractmethod
    def coefficients(self) -> pd.DataFrame:
        """Those of the terms that were left alone, before and after."""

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
        exposure = self.exposure
        repair = {
            "first_formula": self._original.formula,
            "exposure": None if exposure is None else records(exposure),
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

    @property
    def _outcome(self) -> str:
        return _outcome_of(self.report, len(self._steps), self._at_limit)

    @property
    def _exposure_words(self) -> list[str]:
        return []

    @property
    def _headings(self) -> list[str]:
        """What was found before each step."""
        return [step.finding.message for step in self._steps]

    @property
    def _pictures(self) -> list[str | None]:
        return [None] * len(self._steps)

    @property
    @abstractmethod
    def _last_calls(self) -> list[str]:
        """A line for each model that was changed, with its formula and options."""

    @property
    @abstractmethod
    def _what_moved(self) -> list[str]:
        """Sentences on how far the conclusions moved."""

    @property
    def _cautions(self) -> list[str]:
        return [CHOSEN_FROM_DATA] if self._steps else []

    def _page(self, whole: bool) -> str:
        repair = {
            "first_formula": self._original.formula,
            "exposure_words": self._exposure_words,
            "exposure": self.exposure,
            "outcome": self._outcome,
            "steps": list(zip(self._headings, map(_details_of, self._steps), self._pictures, strict=True)),
            "conclusions": self._what_moved,
            "coefficients": self.coefficients,
            "cautions": self._cautions,
        }
        return self.report._page(whole, repair)

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def __repr__(self) -> str:
        lines = [f"Model repair: {self._original.formula}", *map(wrapped, [*self._exposure_words, self._outcome])]
        if self.exposure is not None and not self._exposure_words:
            lines.append(table_text(self.exposure))
        for number, (heading, step) in enumerate(zip(self._headings, self._steps, strict=True), 1):
            lines.append(f"{number}. {heading}")
            lines += [wrapped(text, indent=3) for text in _details_of(step)]
        if self._steps:
            lines += [*self._last_calls, wrapped(" ".join(self._what_moved))]
            if len(self.coefficients):
                lines.append(table_text(self.coefficients[["before", "after", "shift"]]))
        lines += [wrapped(caution) for caution in self._cautions]
        return "\n".join([*lines, "", repr(self.report)])


def call_after(step: Step) -> str:
    """The formula after a step, with any options that changed."""
    return ", ".join(filter(None, [step.version.formula, as_arguments(step.version.options)]))


def _outcome_of(report: Report, n_steps: int, at_limit: bool) -> str:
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
    why = "no other remedy gains enough for what it adds" if has_remedy else "no remedy is left"
    why = "max_steps was reached" if at_limit else why
    return f"{done} {why}. Still wrong: {serious}." + (f" Slight, and left: {slight}." if slight else "")


def _details_of(step: Step) -> list[str]:
    details = [f"Change: {step.change.advice} {_gain_in_words(step)}"]
    if step.finding.rests_on:
        details.append(f"Caution: this finding rests on {step.finding.rests_on}.")
    return details


def _gain_in_words(step: Step) -> str:
    if np.isnan(step.gain):
        return _NO_GAIN_FOR_STRATA if step.adds_baselines else _NO_GAIN
    return f"Gain in {_CRITERIA[step.criterion]}: {step.gain:.1f}."
