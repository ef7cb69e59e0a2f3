"""From failed tests to findings in plain words, with the likely cause first."""

import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from bayesgof.data.grouping import RISK_SCORE
from bayesgof.data.table import SurvivalTable
from bayesgof.martingales.weighted import gain_of
from bayesgof.models.advice import Rewrite
from bayesgof.report import influence, remedies
from bayesgof.report.battery import Battery
from bayesgof.report.records import CHECKS, Fault, Kind, Words
from bayesgof.report.records.base import WHOLE_MODEL
from bayesgof.report.remedies import LARGE, Options, refit_call

_MOST_FITTED = 12  # the findings whose remedies are fitted
_MOST_FITTED_IF_LARGE = 3


@dataclass(frozen=True, kw_only=True)
class Finding:
    """See `Fault` and `Words`.

    `pvalue` allows for all the tests. `remedy` is a formula, which goes with the other `options` of `refit`. `change`
    is the two as a sentence, and `call` as a line of Python.
    """

    kind: Kind
    term: str
    message: str
    advice: str
    remedy: str | None
    options: Options
    change: str
    call: str
    size: str
    rests_on: str
    evidence: str
    pvalue: float
    plot: Callable[..., Any]
    columns: frozenset[str]
    side_effect: bool = False

    @property
    def fault(self) -> Fault:
        return Fault(self.kind, self.term)

    def allowance(self, alpha: float) -> str:
        text = f"Allowing for all the tests, p = {self.pvalue:.2g}"
        if self.pvalue > alpha:
            text += ", so it is listed only because this term has another finding"
        return f"{text}."


@dataclass(frozen=True)
class _Failure:
    """The failed tests of one fault: each check's own p-value, and the least adjusted one."""

    fault: Fault
    own_pvalues: dict[str, float]
    pvalue: float
    words: Words
    columns: frozenset[str]

    @property
    def gain(self) -> float:
        """That of its best explanation. Without one, it is what its clearest test suggests."""
        return self.words.gain if math.isfinite(self.words.gain) else gain_of(min(self.own_pvalues.values()))


def findings(battery: Battery, tests: pd.DataFrame, alpha: float) -> list[Finding]:
    """`tests` has a row for each test, with its `check`, `term`, `pvalue`, `within_check` and `adjusted`."""
    by_fault = _by_fault(battery, tests[_failed(tests, alpha)])
    ranked = _ranked(
        [_failure(battery, fault, failed) for fault, failed in by_fault.items()], battery.model.table, alpha
    )

    n_fitted = _MOST_FITTED if battery.n_rows <= LARGE else _MOST_FITTED_IF_LARGE
    if any(failure.words.changes and cause is None for failure, cause in ranked[n_fitted:]):
        battery.note(f"Remedies were fitted, and influence sought, for the first {n_fitted} findings only.")
    found: dict[Fault, Finding] = {}
    for place, (failure, cause) in enumerate(ranked):
        # While its cause can be mended, a side effect's remedy is not fitted: any size would be partly the cause's.
        can_wait = cause is not None and found[cause.fault].remedy is not None
        found[failure.fault] = _finding(battery, failure, cause, with_fits=place < n_fitted and not can_wait)
    return list(found.values())


def still_showing(battery: Battery, tests: pd.DataFrame, alpha: float, faults: Container[Fault]) -> Iterator[Finding]:
    """Those of some `faults`, found in an earlier model, that still fail within their own checks."""
    for fault, failed in _by_fault(battery, tests[tests["within_check"] <= alpha]).items():
        if fault in faults:
            yield _finding(battery, _failure(battery, fault, failed), None, with_fits=True)


def _by_fault(battery: Battery, tests: pd.DataFrame) -> dict[Fault, list[Any]]:
    """Faults and their tests, each with the clearest first."""
    by_fault: dict[Fault, list[Any]] = {}
    for test in tests.sort_values("adjusted", kind="stable").itertuples():
        fault = CHECKS[test.check].fault(battery, test.term)
        by_fault.setdefault(fault, []).append(test)
    return by_fault


def _failed(tests: pd.DataFrame, alpha: float) -> pd.Series:
    """Once a term is known to be at fault, its other tests that fail within their own checks are explained too."""
    failed = tests["adjusted"] <= alpha
    of_term = tests["check"].map(lambda name: CHECKS[name].kind.of_term).astype(bool)
    at_fault = tests["term"].isin(tests["term"][of_term & failed])
    return failed | (of_term & at_fault & (tests["within_check"] <= alpha))


def _failure(battery: Battery, fault: Fault, failed: list[Any]) -> _Failure:
    """From the failed tests of one fault, the clearest first."""
    pvalues: dict[str, float] = {}
    for test in failed:
        pvalues.setdefault(test.check, test.pvalue)
    clearest = failed[0]
    words = CHECKS[clearest.check].words(battery, fault.term, set(pvalues))
    columns = words.columns or battery.model.table.sources_of(fault.term)
    return _Failure(fault, pvalues, float(clearest.adjusted), words, frozenset(columns))


class _Remedy(NamedTuple):
    advice: str
    formula: str | None = None
    change: str = ""
    call: str = ""
    size: str = ""
    options: Options | None = None


def _remedy(battery: Battery, words: Words, with_fits: bool) -> _Remedy:
    """The best change that `refit` takes, or for an outside model the one that its author could make."""
    if author := battery.model.author:
        rewrite = words.rewrite(author) if words.rewrite else Rewrite(words.advice)
        return _Remedy(rewrite.advice, rewrite.formula, call=rewrite.call)
    change, size = remedies.choose(words.changes, battery.trials, with_fits)
    if change is None:
        return _Remedy(words.advice, size=size)
    call = refit_call(None if change.formula == battery.model.table.formula else change.formula, change.options)
    advice = f"{change.advice} {change.aside}".strip()
    return _Remedy(advice, change.formula, change.advice, call, size, change.options)


def _finding(battery: Battery, failure: _Failure, cause: _Failure | None, with_fits: bool) -> Finding:
    """Without fits, it gets its most general remedy and no size."""
    words = failure.words
    remedy = _remedy(battery, words, with_fits)
    advice = remedy.advice
    rests_on = ""
    if cause is not None:
        about = cause.fault.kind.as_cause.format(term=cause.fault.term)
        advice = f"This may be a side effect of {about}. Fix that first, then check again."
    elif with_fits and words.shares is not None:
        rests_on = influence.of_finding(battery, failure.fault, set(failure.own_pvalues), words.shares, failure.columns)
    return Finding(
        kind=failure.fault.kind,
        term=failure.fault.term,
        message=words.message,
        advice=advice,
        remedy=remedy.formula,
        options=remedy.options or {},
        change=remedy.change,
        call=remedy.call,
        size=remedy.size or words.size,
        rests_on=rests_on,
        evidence="; ".join(f"{CHECKS[name].title} p = {own:.2g}" for name, own in failure.own_pvalues.items()),
        pvalue=failure.pvalue,
        plot=words.plot,
        columns=failure.columns,
        side_effect=cause is not None,
    )


def _ranked(failures: list[_Failure], table: SurvivalTable, alpha: float) -> list[tuple[_Failure, _Failure | None]]:
    """Causes by their gain; then what they may have set off, each with its cause."""
    causes: list[_Failure] = []
    side_effects = []
    for failure in sorted(failures, key=partial(_precedence, alpha)):
        cause = next((earlier for earlier in causes if _may_explain(earlier, failure, table)), None)
        if cause is None:
            causes.append(failure)
        else:
            side_effects.append((failure, cause))
    return [*((cause, None) for cause in causes), *side_effects]


def _precedence(alpha: float, failure: _Failure) -> tuple[bool, int, bool, float]:
    """A finding that is listed only for another's sake cannot lead."""
    return failure.pvalue > alpha, failure.fault.kind.rank, failure.fault.term == RISK_SCORE, -failure.gain


def _may_explain(cause: _Failure, effect: _Failure, table: SurvivalTable) -> bool:
    """A cause is no weaker than its effect. It can show in the whole model, or in a term that shares a covariate.

    A wrong distribution of times shows as a changing effect of every strong term.
    """
    if cause.gain < effect.gain and cause.pvalue > effect.pvalue:
        return False
    if effect.fault.term in (WHOLE_MODEL, RISK_SCORE):
        return True
    if cause.fault.term == WHOLE_MODEL:
        return cause.fault.kind.in_time and effect.fault.kind.in_time
    return bool((cause.columns & effect.columns) - _baseline_columns(table))


def _baseline_columns(table: SurvivalTable) -> set[str]:
    """The columns of periods and strata. They only say when, or for whom, a term acts."""
    formula = table.parsed
    return {name for key in [*table.periods, *formula.strata] for name in formula.atoms[key].columns()}
