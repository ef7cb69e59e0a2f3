"""Which groups of a Fine-Gray fit get censoring curves of their own.

Each group has its own Kaplan-Meier curve, which is zero after its last exit. As in R's `crr`, the errors let a group's
curve act only through that group's own events; the tests and dfbeta count all events.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import some
from bayesgof.data.grouping import group_rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import BayesgofError
from bayesgof.inference.newton import invert
from bayesgof.models.cautions import Displacement
from bayesgof.models.record import Record
from bayesgof.proportional.modes import posterior_mode, risk_set_covariance
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.scaling import Scaling

_LEVEL = 0.01  # for all the terms together
_SHIFT = 0.25  # standard errors
_BINS = 4
_MOST_GROUPS = 20
_LEAST_ROWS = 20  # in an average group


def with_censoring_groups(table: SurvivalTable, by: Any) -> tuple[SurvivalTable, Record]:
    """The table with its censoring groups, and a record that says what they are and why."""
    record = Record()
    automatic = isinstance(by, str) and by == "auto"
    if by is not None and not automatic:
        given, labels = group_rows(table, by, _BINS, None)
        return _grouped(table, given), record.with_reasons(f"Censoring has a curve for each of {some(labels, 6)}.")

    columns, pvalue = _dependent_columns(table)
    if not columns:
        return table, record
    finding = f"depends on {' and '.join(columns)} (p = {pvalue:.2g})"
    codes = _codes(table, columns)
    option = f"censoring_groups={columns[0] if len(columns) == 1 else columns!r}"
    groups, remedy = f"group, as with {option}", f"pass {option}"
    if codes is None:
        codes = _by_risk_of_censoring(table, columns)
        groups, remedy = "band of the risk of being censored", "leave censoring_groups at its default"
    grouped = _grouped(table, codes)
    moved = _displacement(table, grouped)
    if moved.size <= _SHIFT:
        reason = f"Censoring {finding}, but curves by group would hardly move the coefficients."
        return table, record.with_reasons(reason)
    harm = f"one curve for all gives about {moved.value:.3g} for {moved.name}, against {moved.reference:.3g}"
    if not automatic:
        return table, record.with_cautions(f"censoring {finding}, and {harm}; {remedy}")
    caution = f"censoring {finding}, so it has a curve for each {groups}; {harm}"
    return grouped, record.with_cautions(caution)


def _grouped(table: SurvivalTable, codes: Array) -> SurvivalTable:
    return replace(table, rows=replace(table.rows, censoring_group=codes.astype(np.int64)))


def _censoring_rows(rows: Rows) -> Rows:
    """Rows whose event is being censored, with a baseline for each censoring group."""
    none = np.zeros(len(rows), dtype=bool)
    stratum = rows.stratum if rows.censoring_group is None else rows.censoring_group
    outcome = rows.outcome.changed(event=rows.outcome.censored, competing=none)
    return replace(rows, outcome=outcome, offset=np.zeros(len(rows)), stratum=stratum)


def _least_term(table: SurvivalTable, skipped: list[str]) -> tuple[list[str], float]:
    """The columns of the term on which censoring depends most clearly, and its adjusted log-rank p-value."""
    rows = _censoring_rows(table.rows)
    terms = [term for term in table.terms if not set(table.sources[term]) <= set(skipped)]
    if not (terms and rows.event.any() and table.rows.competing.any()):
        return [], 1.0
    state = PartialLikelihood(rows).at(np.zeros(len(table.names)))
    pvalues = {}
    for term in terms:
        own = table.terms[term]
        information = state.information[np.ix_(own, own)] + 1e-9 * np.eye(len(own))
        pvalues[term] = chdtrc(len(own), state.score[own] @ invert(information) @ state.score[own])
    # An interaction only comes first if none of its parts would do.
    clear = [term for term in terms if pvalues[term] * len(terms) < _LEVEL]
    if not clear:
        return [], 1.0
    term = min(clear, key=lambda term: (len(table.sources[term]), pvalues[term]))
    return table.sources[term], max(float(pvalues[term] * len(terms)), 1e-300)


def _dependent_columns(table: SurvivalTable) -> tuple[list[str], float]:
    """Columns taken one term at a time, until censoring depends on no other or the groups would be too small."""
    columns: list[str] = []
    least_pvalue = 1.0
    current = table
    while True:
        found, pvalue = _least_term(current, columns)
        wider = list(dict.fromkeys([*columns, *found]))
        codes = _codes(table, wider) if found else None
        if codes is None:
            return (columns, least_pvalue) if columns else (found, pvalue)
        columns = wider
        least_pvalue = min(least_pvalue, pvalue)
        current = _grouped(table, codes)


def _codes(table: SurvivalTable, columns: list[str]) -> Array | None:
    """The groups that the columns make, unless they are too many."""
    try:
        codes, labels = group_rows(table, columns, _BINS, None)
    except BayesgofError:  # dates, or more levels than can be grouped by
        return None
    return codes if len(labels) <= min(_MOST_GROUPS, len(codes) / _LEAST_ROWS) else None


def _by_risk_of_censoring(table: SurvivalTable, columns: list[str]) -> Array:
    """Quantiles of a Cox model of censoring on the terms of some columns, which have too many values to group by."""
    own = [j for term, places in table.terms.items() if set(table.sources[term]) <= set(columns) for j in places]
    rows = replace(_censoring_rows(table.rows), x=table.rows.x[:, own])
    likelihood = PartialLikelihood(rows)
    scaling = Scaling.of(rows).whitened(risk_set_covariance(likelihood))
    mode = posterior_mode(likelihood, scaling, PriorSet.default(len(own)))
    risk_score = (rows.x * scaling.user(mode.x)).sum(axis=1)
    n_groups = int(np.clip(len(rows) // _LEAST_ROWS, 2, _MOST_GROUPS))
    codes, _ = group_rows(table, risk_score, n_groups, None)
    return codes


def _displacement(table: SurvivalTable, grouped: SurvivalTable) -> Displacement:
    """How far one curve for all moves the coefficients. The default prior keeps both estimates finite."""
    pooled = PartialLikelihood(table.rows)
    scaling = Scaling.of(table.rows).whitened(risk_set_covariance(pooled))
    prior = PriorSet.default(len(table.names))
    with_one_curve = posterior_mode(pooled, scaling, prior)
    by_group = posterior_mode(PartialLikelihood(grouped.rows), scaling, prior, with_one_curve.x)
    return Displacement.between(with_one_curve.x, by_group, scaling.to_user, table.names)
