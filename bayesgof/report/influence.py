"""Does a finding or a coefficient rest on one or two subjects?

Residuals point to the subjects. The model is then fitted again without them, so what is said is exact for a point
estimate, and near enough for a posterior.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesgof.core.rows import Array, sum_by
from bayesgof.data.table import SurvivalTable
from bayesgof.fits.fit import Fit
from bayesgof.models.model import Model
from bayesgof.report.battery import Battery
from bayesgof.report.records import CHECKS, Fault

_NO_EVIDENCE = 0.05  # a test's own p-value above this, without the subjects, leaves nothing of a finding
_EVIDENCE = 0.02
_SUSPECT_SHARE = 0.12  # of a finding's evidence, for each subject
_SUSPECT_MOVE = 0.5  # of the move that is reported; one Newton step understates that of an outlier
_RESAMPLES = 500


def of_finding(battery: Battery, fault: Fault, failed: set[str], shares: Array, columns: frozenset[str]) -> str:
    """Words for a finding that goes with one or two subjects, or none. `shares` are by row of the residuals.

    An outlier that pulls a coefficient of the finding's `columns` spreads its misfit over other rows. It is tried too.
    """
    assert battery.martingales is not None
    if battery.trials.spec is None:
        return ""
    table = battery.model.table
    by_subject = sum_by(battery.martingales.table.rows.subject, shares, table.rows.n_subjects) / table.copies
    suspects = [some for some in _most(table, by_subject) if by_subject[some].sum() >= _SUSPECT_SHARE * len(some)]
    for name, moves in battery.moves.items():
        if columns & table.sources_of(name):
            suspects += _suspects_of_move(table, moves)

    for subjects in sorted({tuple(sorted(some)) for some in suspects}, key=lambda some: (len(some), some)):
        pvalue = _own_pvalue(battery, battery.trials.without(np.array(subjects)), fault, failed, _NO_EVIDENCE)
        # The point estimate must show the fault with them in, or their going proves nothing.
        if pvalue > _NO_EVIDENCE and _own_pvalue(battery, battery.trials.base, fault, failed, _EVIDENCE) <= _EVIDENCE:
            return f"{_named(battery, np.array(subjects))}, without whom its own p-value is {pvalue:.2g}"
    return ""


def of_coefficients(battery: Battery) -> list[str]:
    """A sentence for each coefficient that one subject moves by over a standard error, or two by over root two."""
    sentences = (_of_coefficient(battery, name, moves) for name, moves in battery.moves.items())
    return [sentence for sentence in sentences if sentence]


def _of_coefficient(battery: Battery, name: str, moves: Array) -> str:
    trials = battery.trials
    for subjects in _suspects_of_move(battery.model.table, moves):
        base = trials.base
        without = trials.without(subjects)
        if base is None or without is None or name not in base.names or name not in without.names:
            continue
        j = base.names.index(name)
        before = base.coef[j]
        after = without.coef[without.names.index(name)]
        n_errors = abs(after - before) / base.estimate.se[j]
        estimate = "estimate" if base is trials.model else "maximum-likelihood estimate"
        opening = f"The coefficient of {name} rests on {_named(battery, subjects)}, without whom its {estimate}"
        if name in without.record.separated:
            return f"{opening} is not finite."
        if n_errors > np.sqrt(len(subjects)):
            return f"{opening} goes from {before:.3g} to {after:.3g}, by {n_errors:.2g} standard errors."
    return ""


def _suspects_of_move(table: SurvivalTable, moves: Array) -> list[Array]:
    moves = moves * np.sign(moves[np.abs(moves).argmax()])
    return [some for some in _most(table, moves) if moves[some].sum() >= _SUSPECT_MOVE * np.sqrt(len(some))]


def _most(table: SurvivalTable, influence: Array) -> Iterator[Array]:
    """The subject with the most influence, and then the two with the most. One that stands for many is no suspect."""
    order = np.argsort(-np.where(table.copies == 1, influence, -np.inf))[:2]
    order = order[table.copies[order] == 1]
    for count in range(1, len(order) + 1):
        yield order[:count]


def _own_pvalue(battery: Battery, model: Model | None, fault: Fault, failed: set[str], enough: float) -> float:
    """The least p-value for a fault from the checks that `failed`, in another model; NaN if none can be run.

    The first that is small `enough` ends the search, and the score tests, which are the quickest, go first.
    """
    if model is None:
        return np.nan
    options = replace(battery.options, size=_RESAMPLES, progressbar=False, engines={})
    other = Battery(Fit(model), options, battery.questions, adjusts=False)
    pvalues: list[float] = []
    for check in sorted((CHECKS[name] for name in failed), key=lambda check: -check.order):
        if min(pvalues, default=1.0) > enough and check.applies(other):
            pvalues += [one.pvalue for one in check.run(other) if check.fault(other, one.term) == fault]
    return min(pvalues, default=np.nan)


def _named(battery: Battery, subjects: Array) -> str:
    """Such as "subject 21", or "rows 40 and 41 (id 21)" if each row is a subject."""
    table = battery.model.table
    subjects = np.sort(subjects)
    noun = "row" if table.subjects is None else "subject"
    words = f"{noun}{'s' if len(subjects) > 1 else ''} {' and '.join(map(str, table.subject_index[subjects]))}"
    if not table.subject_index.is_unique:
        words += f", at position {' and '.join(map(str, subjects))} of fit.data"
    for column in [*table.parsed.grouping_columns, battery.questions.groups]:
        if column is not None and column != battery.model.spec.subject_column:
            groups = table.frame[column][np.isin(table.rows.subject, subjects)].unique()
            return f"{words} ({column} {' and '.join(map(str, groups))})"
    return words
