"""Which groups of a Fine-Gray fit get censoring curves of their own."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from bayesgof.core.partial import PartialLikelihood
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import some
from bayesgof.data.grouping import group_rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import BayesgofError
from bayesgof.inference.newton import invert
from bayesgof.models.priors import PriorSet
from bayesgof.models.pull import Pull
from bayesgof.models.scaling import Scaling, posterior_mode, risk_set_covariance

_LEVEL = 0.01  # for all the terms together
_SHIFT = 0.25  # standard errors
_BINS = 4
_MOST_GROUPS = 20
_LEAST_ROWS = 20  # in an average group


def with_censoring_groups(table: SurvivalTable, by: Any) -> tuple[SurvivalTable, dict[str, Any]]:
    """The table with its censoring groups, and the settings that say what they are and why."""
    automatic = isinstance(by, str) and by == "auto"
    if by is not None and not automatic:
        given, labels = group_rows(table, by, _BINS, None)
        return _grouped(table, given), {"reasons": [f"Censoring has a curve for each of {some(labels, 6)}."]}
    columns, pvalue = _dependent_columns(table)
    if not columns:
        return table, {}
    finding = f"depends on {' and '.join(columns)} (p = {pvalue:.2g})"
    codes = _codes(table, columns)
    if codes is None:
        advice = "pass a few groups with like follow-up as censoring_groups="
        return table, {"cautions": [f"censoring {finding}, which one censoring curve ignores; {advice}"]}
    grouped = _grouped(table, codes)
    pull = _pull(table, grouped)
    if pull.size <= _SHIFT:
        return table, {"reasons": [f"Censoring {finding}, but curves by group would hardly move the coefficients."]}
    option = f"censoring_groups={columns[0] if len(columns) == 1 else columns!r}"
    harm = f"one curve for all gives about {pull.value:.3g} for {pull.name}, against {pull.yardstick:.3g}"
    if not automatic:
        return table, {"cautions": [f"censoring {finding}, and {harm}; pass {option}"]}
    return grouped, {"cautions": [f"censoring {finding}, so it has a curve for each group, as with {option}; {harm}"]}


def _grouped(table: SurvivalTable, codes: Array) -> SurvivalTable:
    return replace(table, rows=replace(table.rows, censoring_group=codes.astype(np.int64)))


def _censoring_rows(rows: Rows) -> Rows:
    """Rows whose event is being censored, with a baseline for each censoring group."""
    none = np.zeros(len(rows), dtype=bool)
    stratum = rows.stratum if rows.censoring_group is None else rows.censoring_group
    censored = ~(rows.event | rows.competing)
    return replace(rows, event=censored, competing=none, offset=np.zeros(len(rows)), stratum=stratum)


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
    least, current = 1.0, table
    while True:
        found, pvalue = _least_term(current, columns)
        wider = list(dict.fromkeys([*columns, *found]))
        if not found or (codes := _codes(table, wider)) is None:
            return (columns, least) if columns else (found, pvalue)
        columns, least, current = wider, min(least, pvalue), _grouped(table, codes)


def _codes(table: SurvivalTable, columns: list[str]) -> Array | None:
    """The groups that the columns make, unless they are too many."""
    try:
        codes, labels = group_rows(table, columns, _BINS, None)
    except BayesgofError:  # dates, or more levels than can be grouped by
        return None
    return codes if len(labels) <= min(_MOST_GROUPS, len(codes) / _LEAST_ROWS) else None


def _pull(table: SurvivalTable, grouped: SurvivalTable) -> Pull:
    """How far one curve for all moves the coefficients. The default prior keeps both estimates finite."""
    pooled, apart = PartialLikelihood(table.rows), PartialLikelihood(grouped.rows)
    scaling = Scaling.of(table.rows).whitened(risk_set_covariance(pooled))
    prior = PriorSet.default(len(table.names))
    ours = posterior_mode(pooled, scaling, prior)
    return Pull.between(ours.x, posterior_mode(apart, scaling, prior, ours.x), scaling.to_user, table.names)
