"""The result of `check`, as text, HTML and JSON."""

import json
import math
import os
import platform
import textwrap
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from itertools import zip_longest
from typing import Any

import pandas as pd

from bayesgof import limits
from bayesgof._version import __version__
from bayesgof.arguments import shared_arguments
from bayesgof.checks.bands import ResidualBands
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.data.writing import write_atomically
from bayesgof.fits.fit import model_of
from bayesgof.models import summary
from bayesgof.models.model import Model
from bayesgof.report import page
from bayesgof.report.findings import Finding
from bayesgof.report.records.base import CHECKS, WHOLE_MODEL

_COLUMNS = [
    "kind", "term", "message", "advice", "size", "evidence", "pvalue", "side_effect", "remedy", "rests_on", "options",
    "slight", "risk_change",
]  # fmt: skip
MOST_PLOTS = 12
_WIDTH = 100
_CLOSE_CALL = (0.7, 1.5)  # of the overall p-value, over the level


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of `check`.

    Attributes
    ----------
    table : DataFrame
        A row for each test: its `check`, `term`, own `pvalue`, and the p-value `adjusted` for all the tests.
    pvalue : float
        The least adjusted p-value.
    results : dict
        The full result of each check that ran.
    skipped : dict
        The reason for each check that did not.
    notes : tuple of str
        Where work was trimmed, and any warnings from the tests.
    influence : tuple of str
        A sentence for each coefficient that rests on one or two subjects.
    alpha : float
        The level of the report as a whole.
    random_seed : int
        The seed of all its tests.
    """

    table: pd.DataFrame
    pvalue: float
    results: dict[str, Any]
    skipped: dict[str, str]
    notes: tuple[str, ...]
    influence: tuple[str, ...]
    alpha: float
    random_seed: int
    _fit: Any
    _findings: list[Finding]

    @property
    def findings(self) -> pd.DataFrame:
        """The findings, with likely causes first and slight ones last.

        The columns are `kind`, `term`, `message`, `advice`, `size`, `evidence`, the adjusted `pvalue`, and whether each
        may be a `side_effect` of one above. `remedy` is a whole formula or None, and `options` holds any other
        arguments, so that `fit.refit(remedy, **options)` applies it. If a finding goes with one or two subjects,
        `rests_on` names them. The remedy moves the risk of one row in twenty by `risk_change` or more, which is NaN if
        it was not measured. A finding is `slight` if that is within the tolerance and any exposure's ratio stays.
        """
        rows = [
            vars(finding)
            | {"kind": finding.kind.name, "options": dict(finding.options)}
            | {"risk_change": finding.shift.risk if finding.shift else float("nan")}
            for finding in self._findings
        ]
        frame = pd.DataFrame([[row[name] for name in _COLUMNS] for row in rows], columns=_COLUMNS)
        # As objects, so that pandas does not turn None into NaN.
        return frame.assign(remedy=pd.Series([row["remedy"] for row in rows], dtype=object))

    @property
    def verdict(self) -> str:
        """Whether there is evidence of misfit, and whether that is slight or serious."""
        shifts = [finding.shift for finding in self._findings if finding.shift]
        each_is_slight = bool(self._findings) and all(finding.slight for finding in self._findings)
        causes = [finding.shift for finding in self._findings if finding.shift and not finding.side_effect]
        together = math.hypot(*(shift.risk for shift in causes))  # as if they moved risks independently
        is_slight = each_is_slight and together < causes[0].tolerance
        evidence = "Evidence of slight" if is_slight else "Evidence of" if self._findings else "No evidence of"
        text = f"{evidence} misfit (overall p = {self.pvalue:.2g}, allowing for {counted(len(self.table), 'test')})."
        serious = [shift for shift in shifts if shift.matters]
        if serious:
            text += f" It is serious: a remedy moves {max(serious, key=lambda shift: shift.risk).words}."
        elif is_slight:
            text += " No remedy would change enough to matter."
        elif each_is_slight:
            text += (
                f" Each fault is slight, but together they may move risks by {100 * together:.2g} percentage points."
            )
        if _CLOSE_CALL[0] < self.pvalue / self.alpha < _CLOSE_CALL[1]:
            text += " It is a close call, which another seed or more n_resamples may turn."
        if any(map(_is_unreliable, self._models)):
            text += " But the fit itself has problems, so do not rely on this yet."
        return text

    @property
    def closest_call(self) -> str | None:
        """If nothing is found, a sentence on the test that came nearest, with its own p-value."""
        if self._findings:
            return None
        test = self.table.sort_values(["adjusted", "pvalue"], kind="stable").iloc[0]
        about = "" if test["term"] == WHOLE_MODEL else f" for {test['term']}"
        return (
            f"The closest call is the {self._title_of(test)}{about}, "
            f"whose own p-value, with no allowance for the others, is {test['pvalue']:.2g}."
        )

    def _title_of(self, test: pd.Series) -> str:
        return CHECKS[test["check"]].title

    @shared_arguments
    def plot(self, finding: int = 0, *, ax: Any = None) -> Array:
        """Draw the evidence for a finding; with no findings, draw the first check.

        Parameters
        ----------
        finding : int
            Its row in `findings`, counted from zero.
        $ax

        Returns
        -------
        ndarray of Axes
            One for each panel.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ bili", bg.datasets.load_pbc(), method="mle")
        >>> bg.check(fit, n_resamples=200, random_seed=1).plot()[0].get_xlabel()
        'bili (quantile scale)'
        """
        plots = [found.plot for found in self._findings] or [next(iter(self.results.values())).plot]
        return plots[limits.count("finding", finding, 0, len(plots) - 1)](ax=ax)

    def to_json(self) -> str:
        """Write the report, without its plots, as JSON.

        Returns
        -------
        str
            Strict JSON: a missing or infinite value is null.

        Examples
        --------
        >>> import json
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> json.loads(bg.check(fit, n_resamples=200, random_seed=1).to_json())["n_events"]
        165
        """
        return json.dumps(self._content(), indent=1, allow_nan=False)

    def _content(self) -> dict[str, Any]:
        results = {
            name: {"pvalue": result.pvalue, "table": records(result.table.reset_index()), "notes": result.notes}
            for name, result in self.results.items()
        }
        return self._about | {
            "verdict": self.verdict,
            "pvalue": self.pvalue,
            "alpha": self.alpha,
            "findings": records(self.findings),
            "closest_call": self.closest_call,
            "influence": self.influence,
            "convergence": self._problems,
            "summary": records(self._fit.summary().reset_index()),
            "tests": records(self.table),
            "results": results,
            "skipped": self.skipped,
            "notes": self.notes,
        }

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Write the report as one self-contained page.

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
        >>> bg.check(fit, n_resamples=200, random_seed=1).to_html()[:15]
        '<!DOCTYPE html>'
        """
        text = self._page(whole=True)
        if path is not None:
            write_atomically(path, text.encode())
        return text

    @property
    def _models(self) -> list[Model]:
        return [model_of(self._fit)]

    @property
    def _problems(self) -> list[str]:
        return [problem.message for problem in model_of(self._fit).record.problems]

    @cached_property
    def _about(self) -> dict[str, Any]:
        """What is needed to repeat the report."""
        packages = ["numpy", "scipy", "pandas", "numba"]
        if any(model.posterior is not None for model in self._models):
            packages += ["pymc", "nutpie", "arviz"]
        versions = {"bayesgof": __version__, "Python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in packages}
        return self._about_fit() | {"random_seed": self.random_seed, "versions": versions}

    def _about_fit(self) -> dict[str, Any]:
        model = model_of(self._fit)
        return {
            "formula": model.table.formula,
            "model": model.title,
            "n_subjects": model.table.rows.n_subjects,
            "n_events": int(model.table.n_events),
            "n_dropped": model.table.n_dropped,
            "priors": model.record.priors,
            "fit_seed": summary.seed_of(model),
        }

    @cached_property
    def _pictured_findings(self) -> list[tuple[Finding, str | None]]:
        pictures = [page.picture(finding.plot) for finding in self._findings[:MOST_PLOTS]]
        return list(zip_longest(self._findings, pictures))

    @cached_property
    def _overview(self) -> list[tuple[str, str]]:
        """The picture of the last bands that no finding shows, if there are any."""
        shown = [finding.plot for finding in self._findings]
        bands = {name: result for name, result in self.results.items() if isinstance(result, ResidualBands)}
        unshown = [name for name, result in bands.items() if result.plot not in shown]
        return [(name, page.picture(bands[name].plot)) for name in unshown[-1:]]

    def _page(self, whole: bool, repair: dict[str, Any] | None = None) -> str:
        _, heading, parameters, _ = self._fit._parts()
        return page.render(
            whole=whole,
            repair=repair,
            alpha=self.alpha,
            about=self._about,
            verdict=self.verdict,
            closest_call=self.closest_call,
            influence=self.influence,
            findings=self._pictured_findings,
            findings_matter=not all(finding.slight for finding in self._findings),
            overview=self._overview,
            lines=heading[1:],
            problems=self._problems,
            summary=parameters,
            tests=self.table.set_index(list(self.table.columns[:-2])),
            results=[(name, result._parts()) for name, result in self.results.items()],
            skipped=self.skipped,
            notes=self.notes,
        )

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def __repr__(self) -> str:
        author = self._models[0].author
        lines = [f"Model check: {(author and author.formula) or self._fit.formula}", wrapped(self.verdict)]
        if self.closest_call:
            lines.append(wrapped(self.closest_call))
        for number, finding in enumerate(self._findings, 1):
            lines.append(f"{number}. {finding.heading}")
            lines += _details(finding, self.alpha)
        lines += [wrapped(sentence) for sentence in self.influence]
        lines += [wrapped(f"Warning: {problem}") for problem in self._problems]
        lines += [wrapped(f"Skipped {name}: {reason}") for name, reason in self.skipped.items()]
        lines += [wrapped(note) for note in self.notes]
        return "\n".join(lines)


def _is_unreliable(model: Model) -> bool:
    """Whether it has any problem but that of a level with no events, for which the tests allow."""
    return len(model.record.problems) > bool(model.table.notes_on_empty_levels(model.record.separated))


def _details(finding: Finding, alpha: float) -> list[str]:
    details = []
    if finding.rests_on:
        details.append(wrapped(f"Caution: this rests on {finding.rests_on}. Look at those records first.", indent=3))
    details.append(wrapped(f"Next step: {finding.advice}", indent=3))
    if finding.remedy and not finding.side_effect:
        details.append(f"   Remedy: {finding.call}")  # on one line, to be pasted
    if finding.sizes:
        details.append(wrapped(f"Size: {finding.sizes}", indent=3))
    details.append(wrapped(f"Evidence: {finding.evidence}. {finding.allowance(alpha)}", indent=3))
    return details


def wrapped(text: str, indent: int = 0) -> str:
    first = " " * indent
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=first + "  ", break_on_hyphens=False)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    finite = frame.replace([float("inf"), float("-inf")], float("nan"))
    return finite.astype(object).where(finite.notna(), None).to_dict("records")
