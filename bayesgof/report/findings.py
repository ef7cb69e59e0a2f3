"""From failed tests to findings in plain words, with the likely cause first.

An explanation's *gain* is its statistic less twice its degrees of freedom, and less more if the data chose a cut point.
A common drift gets twice the log of the number of terms more, since its rival is the best of one drift for each.
"""

import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from bayesgof.checks.departures import nonlinearity
from bayesgof.data.grouping import RISK_SCORE
from bayesgof.data.table import SurvivalTable
from bayesgof.martingales.weighted import gain_of
from bayesgof.models.advice import Rewrite
from bayesgof.report import influence
from bayesgof.report.battery import Battery
from bayesgof.report.records import CHECKS, Fault, Kind, Words
from bayesgof.report.records.base import WHOLE_MODEL
from bayesgof.report.remedies import Remedy, choose
from bayesgof.report.stakes import Shift
from bayesgof.report.trials import LARGE, Options, refit_call

_MOST_FITTED = 12  # the findings whose remedies are fitted
_MOST_FITTED_IF_LARGE = 3  # not counting slight ones


@dataclass(frozen=True, kw_only=True)
class Finding:
    """See `Fault` and `Words`.

    `pvalue` allows for all the tests. `remedy` is a formula, which goes with the other `options` of `refit`. `call`
    is the two as a line of Python. A finding is `slight` if the `shift` of its remedy does
    not matter; or if it has none, and its cause is slight.
    """

    kind: Kind
    term: str
    message: str
    advice: str
    remedy: str | None
    options: Options
    call: str
    size: str
    rests_on: str
    evidence: str
    pvalue: float
    plot: Callable[..., Any]
    columns: frozenset[str]
    shift: Shift | None
    slight: bool
    side_effect: bool

    @property
    def fault(self) -> Fault:
        return Fault(self.kind, self.term)

    @property
    def heading(self) -> str:
        return f"{self.message} (slight)" if self.slight else self.message

    @property
    def sizes(self) -> str:
        """Sentences on its size, and on what its remedy would move."""
        moved = f"The remedy moves {self.shift.words}" if self.shift else ""
        return " ".join(f"{sentence}." for sentence in (self.size, moved) if sentence)

    def allowance(self, alpha: float) -> str:
        text = f"Allowing for all the tests, p = {self.pvalue:.2g}"
        if self.pvalue > alpha:
            text += ", so it is listed only because this term has another finding"
        return f"{text}."


@dataclass(frozen=True)
class Failure:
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
    """Those that matter, and then the slight ones; each with the likely causes first."""
    found: dict[Fault, Finding] = {}
    n_left = _MOST_FITTED if battery.n_rows <= LARGE else _MOST_FITTED_IF_LARGE
    for place, (failure, cause) in enumerate(ranked_failures(battery, tests, alpha)):
        of_cause = None if cause is None else found[cause.fault]
        if cause and of_cause and of_cause.slight and _gain_for_size(battery, failure) > cause.gain:
            of_cause = None  # it must not pass for slight too
        # While its cause can be mended, a side effect's remedy is not fitted: any size would be partly the cause's.
        can_wait = of_cause is not None and of_cause.remedy is not None and not of_cause.slight
        is_affordable = n_left > 0 and place < _MOST_FITTED
        if failure.words.changes and cause is None and not is_affordable:
            battery.note("Remedies were fitted, and influence sought, for the first findings only.")
        with_fits = is_affordable and not can_wait
        remedy = remedy_for(battery, failure, with_fits)
        found[failure.fault] = finding_of(battery, failure, remedy, of_cause, with_fits)
        n_left -= not found[failure.fault].slight
    return sorted(found.values(), key=lambda finding: finding.slight)


def _gain_for_size(battery: Battery, failure: Failure) -> float:
    """A resampled p-value has a floor, so it says little of size. A bend along the risk score then stands in."""
    if math.isfinite(failure.words.gain) or battery.martingales is None:
        return failure.gain
    return nonlinearity(battery.martingales, battery.martingales.risk_score()).gain


def ranked_failures(battery: Battery, tests: pd.DataFrame, alpha: float) -> list[tuple[Failure, Failure | None]]:
    """Causes by their gain; then what they may have set off, each with its cause.

    `tests` has a row for each test, with its `check`, `term`, `pvalue`, `within_check` and `adjusted`.
    """
    by_fault = _by_fault(battery, tests[_failed(tests, alpha)])
    failures = [_failure(battery, fault, failed) for fault, failed in by_fault.items()]
    causes: list[Failure] = []
    side_effects = []
    for failure in sorted(failures, key=partial(_precedence, alpha)):
        cause = next((earlier for earlier in causes if _may_explain(earlier, failure, battery.model.table)), None)
        if cause is None:
            causes.append(failure)
        else:
            side_effects.append((failure, cause))
    return [*((cause, None) for cause in causes), *side_effects]


def still_showing(battery: Battery, tests: pd.DataFrame, alpha: float, faults: Container[Fault]) -> Iterator[Failure]:
    """Those of some `faults`, found in an earlier model, that still fail within their own checks."""
    for fault, failed in _by_fault(battery, tests[tests["within_check"] <= alpha]).items():
        if fault in faults:
            yield _failure(battery, fault, failed)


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


def _failure(battery: Battery, fault: Fault, failed: list[Any]) -> Failure:
    """From the failed tests of one fault, the clearest first."""
    pvalues: dict[str, float] = {}
    for test in failed:
        pvalues.setdefault(test.check, test.pvalue)
    clearest = failed[0]
    words = CHECKS[clearest.check].words(battery, fault.term, set(pvalues))
    columns = words.columns or battery.model.table.sources_of(fault.term)
    return Failure(fault, pvalues, float(clearest.adjusted), words, frozenset(columns))


def remedy_for(battery: Battery, failure: Failure, with_fits: bool = True) -> Remedy:
    """Without fits, it is the most general one, and has no size. An outside model's author must make any change."""
    changes = () if battery.model.author else failure.words.changes
    return choose(changes, battery.trials, battery.questions.stakes, with_fits)


def _rewrite(battery: Battery, words: Words, remedy: Remedy) -> Rewrite:
    """The advice, with its formula and its line of Python."""
    if author := battery.model.author:
        return words.rewrite(author) if words.rewrite else Rewrite(words.advice)
    change = remedy.change
    if change is None:
        return Rewrite(words.advice)
    call = refit_call(None if change.formula == battery.model.table.formula else change.formula, change.options)
    return Rewrite(f"{change.advice} {change.aside}".strip(), change.formula, call)


def finding_of(
    battery: Battery, failure: Failure, remedy: Remedy, cause: Finding | None = None, seeks_influence: bool = True
) -> Finding:
    """A failure in words. If it is a side effect, its `cause` is given."""
    words = failure.words
    rewrite = _rewrite(battery, words, remedy)
    is_slight = remedy.is_slight or (remedy.shift is None and cause is not None and cause.slight)
    if cause is not None and cause.slight and not is_slight:  # it is more than a side effect
        cause = None
    advice = (
        f"It changes too little to matter, so it can be left. Or: {rewrite.advice}" if is_slight else rewrite.advice
    )
    rests_on = ""
    if cause is not None:
        advice = f"This may be a side effect of {cause.kind.as_cause.format(term=cause.term)}."
        advice += "" if is_slight else " Fix that first, then check again."
    elif seeks_influence and words.shares is not None and not is_slight:
        rests_on = influence.of_finding(battery, failure.fault, set(failure.own_pvalues), words.shares, failure.columns)
    return Finding(
        kind=failure.fault.kind,
        term=failure.fault.term,
        message=words.message,
        advice=advice,
        remedy=rewrite.formula,
        options=remedy.change.options if remedy.change else {},
        call=rewrite.call,
        size=remedy.size or words.size,
        rests_on=rests_on,
        evidence="; ".join(f"{CHECKS[name].title} p = {own:.2g}" for name, own in failure.own_pvalues.items()),
        pvalue=failure.pvalue,
        plot=words.plot,
        columns=failure.columns,
        shift=remedy.shift,
        slight=is_slight,
        side_effect=cause is not None,
    )


def _precedence(alpha: float, failure: Failure) -> tuple[bool, int, bool, float]:
    """A finding that is listed only for another's sake cannot lead."""
    return failure.pvalue > alpha, failure.fault.kind.rank, failure.fault.term == RISK_SCORE, -failure.gain


def _may_explain(cause: Failure, effect: Failure, table: SurvivalTable) -> bool:
    """A cause is no weaker than its effect. It can show in the whole model, or in a term that shares a covariate.

    A wrong distribution of times shows as a changing effect of every strong term.
    """
    if cause.gain < effect.gain and cause.pvalue > effect.pvalue:
        return False
    if effect.fault.term in (WHOLE_MODEL, RISK_SCORE):
        return True
    if cause.fault.term == WHOLE_MODEL:
        return cause.fault.kind.in_time and effect.fault.kind.in_time
    return bool((cause.columns & effect.columns) - table.baseline_columns)
