"""`check`: every test that applies, as findings with advice."""

import json
import os
import platform
import textwrap
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from typing import Any

import pandas as pd

from bayesgof import limits
from bayesgof._version import __version__
from bayesgof.checks.result import Result
from bayesgof.checks.survival_test.causes import require_known
from bayesgof.core.rows import Array
from bayesgof.data.writing import write_atomically
from bayesgof.errors import NotApplicableError
from bayesgof.inference.running import Resampling, Seed
from bayesgof.models.fit import Fit, model_of
from bayesgof.report import page
from bayesgof.report.battery import Battery
from bayesgof.report.findings import Finding, findings

_FIELDS = ["kind", "term", "message", "advice", "size", "evidence", "pvalue", "side_effect"]
MOST_PLOTS = 12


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
    """

    table: pd.DataFrame
    pvalue: float
    results: dict[str, Result]
    skipped: dict[str, str]
    notes: tuple[str, ...]
    alpha: float
    random_seed: int
    _fit: Fit
    _findings: list[Finding]

    @property
    def findings(self) -> pd.DataFrame:
        """The findings, likely causes first: `kind`, `term`, `message`, `advice`, `size`, `evidence`, the adjusted
        `pvalue`, and whether each may be a `side_effect` of one above."""
        return pd.DataFrame([[getattr(one, name) for name in _FIELDS] for one in self._findings], columns=_FIELDS)

    @property
    def verdict(self) -> str:
        """One or two sentences."""
        level = f"overall p = {self.pvalue:.2g}, allowing for {len(self.table)} tests"
        text = f"Evidence of misfit ({level})." if self._findings else f"No evidence of misfit ({level})."
        return text + " But the fit itself has problems, so do not rely on this yet." * bool(self._problems)

    @property
    def _problems(self) -> list[str]:
        return [message for _, message in model_of(self._fit).settings.get("problems", [])]

    def plot(self, finding: int = 0, *, ax: Any = None) -> Array:
        """The plot of a finding, counted from zero; with no findings, that of the first check."""
        plots = [one.plot for one in self._findings] or [next(iter(self.results.values())).plot]  # type: ignore[attr-defined]
        return plots[limits.count("finding", finding, 0, len(plots) - 1)](ax=ax)

    @cached_property
    def _about(self) -> dict[str, Any]:
        model = model_of(self._fit)
        versions = {"bayesgof": __version__, "Python": platform.python_version()}
        packages = ("numpy", "scipy", "pandas", "numba", *("pymc", "nutpie", "arviz") * (model.posterior is not None))
        return {
            "formula": model.table.formula,
            "model": model.title,
            "n_subjects": model.table.rows.n_subjects,
            "n_events": int(model.table.rows.event.sum()),
            "n_dropped": model.table.n_dropped,
            "priors": model.settings.get("priors", {}),
            "fit_seed": model.settings.get("seed"),
            "random_seed": self.random_seed,
            "versions": versions | {name: metadata.version(name) for name in packages},
        }

    def to_json(self) -> str:
        """The report without its plots, as strict JSON: a missing value is null."""

        def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
            plain = frame.replace([float("inf"), float("-inf")], float("nan"))
            return plain.astype(object).where(plain.notna(), None).to_dict("records")

        content = self._about | {
            "verdict": self.verdict,
            "pvalue": self.pvalue,
            "alpha": self.alpha,
            "findings": records(self.findings),
            "convergence": self._problems,
            "summary": records(self._fit.summary().reset_index()),
            "tests": records(self.table),
            "results": {
                name: {"pvalue": one.pvalue, "table": records(one.table.reset_index()), "notes": one.notes}
                for name, one in self.results.items()
            },
            "skipped": self.skipped,
            "notes": self.notes,
        }
        return json.dumps(content, indent=1, allow_nan=False)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one self-contained page, which is also written to `path` if that is given."""
        text = self._page(whole=True)
        if path is not None:
            write_atomically(path, text.encode())
        return text

    @cached_property
    def _pictures(self) -> tuple[list[Any], list[Any]]:
        shown = [(one, page.picture(one.plot) if k < MOST_PLOTS else None) for k, one in enumerate(self._findings)]
        drawn = [getattr(one.plot, "__self__", None) for one in self._findings]
        bands: list[Any] = [
            (name, one) for name, one in self.results.items() if name.startswith("bands") and one not in drawn
        ]
        return shown, [(name, page.picture(one.plot)) for name, one in bands[-1:]]

    def _page(self, whole: bool) -> str:
        _, lines, summary, _ = self._fit._parts()
        return page.render(
            whole=whole,
            alpha=self.alpha,
            about=self._about,
            verdict=self.verdict,
            findings=self._pictures[0],
            overview=self._pictures[1],
            lines=lines[1:],
            problems=self._problems,
            summary=summary,
            tests=self.table.set_index(["check", "term"]),
            results=[(name, one._parts()) for name, one in self.results.items()],
            skipped=self.skipped,
            notes=self.notes,
        )

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def __repr__(self) -> str:
        lines = [f"Model check: {self._fit.formula}", self.verdict]
        for number, one in enumerate(self._findings, 1):
            details = [
                f"Next step: {one.advice}",
                *[f"Size: {one.size}."] * bool(one.size),
                f"Evidence: {one.evidence}. {one.allowance(self.alpha)}",
            ]
            lines += [
                f"{number}. {one.message}",
                *(textwrap.fill(text, 100, initial_indent="   ", subsequent_indent="     ") for text in details),
            ]
        remarks = [f"Warning: {problem}" for problem in self._problems]
        remarks += [*(f"Skipped {name}: {reason}" for name, reason in self.skipped.items()), *self.notes]
        return "\n".join([*lines, *(textwrap.fill(text, 100, subsequent_indent="  ") for text in remarks)])


def check(
    fit: Fit,
    by: Any = None,
    *,
    alpha: float = 0.05,
    censoring: str | Fit = "censored",
    closing: Any = "auto",
    n_resamples: int = 1000,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Report:
    """Run every test that applies to a fit, and report what is wrong, how badly, and what to try next.

    A true model gets any finding with probability at most about `alpha`, since the tests share that chance between
    them. On large data, costly tests are trimmed or skipped, and the report says so.

    Parameters
    ----------
    by : optional
        Strata of your own for one more set of `residual_bands`, such as a column left out of the model.
    alpha : float
        The level for the report as a whole.
    censoring, closing
        For `martingale_survival_test`. By default censored residuals are treated as censored, so that a poor model of
        censoring cannot pass for a fault of yours.
    n_resamples : int
        For each resampling test. Raise it if you lower `alpha`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
    >>> bg.check(fit, random_seed=1).findings.loc[0, "message"]
    'bili: the effect is not linear'
    """
    alpha, options = (
        limits.probability("alpha", alpha),
        Resampling.checked(n_resamples, random_seed, n_jobs, progressbar),
    )
    model_of(fit).require_finite()
    require_known(censoring)
    battery = Battery(fit, options, censoring, closing)
    table = battery.run(by)
    if table.empty:
        raise NotApplicableError(
            "no check applies: " + "; ".join(f"{name}: {why}" for name, why in battery.skipped.items())
        )
    if options.size * alpha < 10:
        battery.notes.append(
            f"{options.size} resamples are too few for most resampling tests to reach a finding at {alpha:g}."
        )
    found, table = findings(battery, table, alpha), table.drop(columns="within")
    return Report(
        table,
        float(table["adjusted"].min()),
        battery.results,
        battery.skipped,
        tuple(battery.notes),
        alpha,
        options.seed,
        fit,
        found,
    )
