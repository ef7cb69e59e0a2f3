"""From failed tests to findings in plain words, with the likely cause first."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayesgof.data.grouping import RISK_SCORE
from bayesgof.data.table import SurvivalTable
from bayesgof.report.battery import Battery
from bayesgof.report.records import CHECKS, Fault, Kind
from bayesgof.report.records.base import WHOLE_MODEL


@dataclass(frozen=True, kw_only=True)
class Finding:
    """`pvalue` allows for all the tests. The other fields are those of `Fault` and `Words`."""

    kind: Kind
    term: str
    message: str
    advice: str
    size: str
    evidence: str
    pvalue: float
    plot: Callable[..., Any]
    strength: float
    side_effect: bool = False

    def allowance(self, alpha: float) -> str:
        text = f"Allowing for all the tests, p = {self.pvalue:.2g}"
        if self.pvalue > alpha:
            text += ", so it is listed only because this term has another finding"
        return f"{text}."


def findings(battery: Battery, tests: pd.DataFrame, alpha: float) -> list[Finding]:
    """`tests` has a row for each test, with its `check`, `term`, `pvalue`, `within_check` and `adjusted`."""
    by_fault: dict[Fault, list[Any]] = {}
    for test in tests[_failed(tests, alpha)].sort_values("adjusted", kind="stable").itertuples():
        fault = CHECKS[test.check].fault(battery, test.term)
        by_fault.setdefault(fault, []).append(test)
    found = [_finding(battery, fault, failed) for fault, failed in by_fault.items()]
    return _ranked(found, battery.model.table)


def _failed(tests: pd.DataFrame, alpha: float) -> pd.Series:
    """Once a term is known to be at fault, its other tests that fail within their own checks are explained too."""
    failed = tests["adjusted"] <= alpha
    of_term = tests["check"].map(lambda name: CHECKS[name].kind.of_term).astype(bool)
    at_fault = tests["term"].isin(tests["term"][of_term & failed])
    return failed | (of_term & at_fault & (tests["within_check"] <= alpha))


def _finding(battery: Battery, fault: Fault, failed: list[Any]) -> Finding:
    """From the failed tests of one fault, the clearest first."""
    pvalues: dict[str, float] = {}
    for test in failed:
        pvalues.setdefault(test.check, test.pvalue)
    clearest = failed[0]
    words = CHECKS[clearest.check].words(battery, fault.term, set(pvalues))
    return Finding(
        kind=fault.kind,
        term=fault.term,
        message=words.message,
        advice=words.advice,
        size=words.size,
        evidence="; ".join(f"{CHECKS[name].title} p = {pvalue:.2g}" for name, pvalue in pvalues.items()),
        pvalue=float(clearest.adjusted),
        plot=words.plot,
        strength=words.strength,
    )


def _ranked(found: list[Finding], table: SurvivalTable) -> list[Finding]:
    """Causes by strength of evidence, then what they may have set off."""
    causes: list[Finding] = []
    side_effects: list[Finding] = []
    for finding in sorted(found, key=_precedence):
        cause = next((earlier for earlier in causes if _may_explain(earlier, finding, table)), None)
        if cause is None:
            causes.append(finding)
            continue
        about = cause.kind.as_cause.format(term=cause.term)
        advice = f"This may be a side effect of {about}. Fix that first, then check again."
        side_effects.append(replace(finding, side_effect=True, advice=advice))
    return causes + side_effects


def _precedence(finding: Finding) -> tuple[int, bool, float, float]:
    return finding.kind.rank, finding.term == RISK_SCORE, -finding.strength, finding.pvalue


def _may_explain(cause: Finding, effect: Finding, table: SurvivalTable) -> bool:
    """Any fault can show in the model as a whole; otherwise the two must read the same column."""
    if effect.term in (WHOLE_MODEL, RISK_SCORE):
        return True
    return bool(table.sources_of(cause.term) & table.sources_of(effect.term))
