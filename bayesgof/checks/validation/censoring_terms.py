"""The terms of a Cox model of censoring: those that the user names, or those on which tests find it to depend."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincc, chdtrc

from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.core.partial_likelihood import PartialLikelihood, PartialState
from bayesgof.core.rows import Array, Rows, standardise
from bayesgof.core.smooth import spline_basis
from bayesgof.data.columns import missing_in, name_rows
from bayesgof.data.design import Design, require_full_rank
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.table import blank_rows
from bayesgof.errors import DataError, FitError, OptionError
from bayesgof.inference.newton import invert, maximise

_RISK = "the predicted risk"
_CURVED_RISK = "a curve in the risk"
_LEVEL = 0.05
_SHARE_OF_RISK = 0.7  # of the level; it is dependence on the risk that biases the measures most
_KNOTS = (0.1, 0.5, 0.9)  # quantiles
_CENSORED_FOR_A_COLUMN = 5
_CENSORED_FOR_A_STRATUM = 25
_MOST_TESTED_STRATA = 50
_MOST_ADDED_STRATA = 5
_NO_INFORMATION = 1e-8  # for each censoring, about a column on a unit scale


@dataclass(frozen=True, eq=False)
class CensoringTerms:
    """Columns `x` (rows, k) and a `stratum` for each row. `labels` name them; with none, G is Kaplan-Meier's."""

    x: Array
    stratum: Array
    labels: tuple[str, ...] = ()

    @classmethod
    def none(cls, outcomes: AtHorizon) -> CensoringTerms:
        n_rows = len(outcomes.rows)
        return cls(np.empty((n_rows, 0)), np.zeros(n_rows, dtype=np.int64))

    @classmethod
    def named(cls, outcomes: AtHorizon, text: str) -> CensoringTerms:
        """From the right side of a formula."""
        frame = outcomes.table.frame
        design = _design_of(outcomes, text)
        design.learn_from_counts(frame, outcomes.rows.count)
        x = design.matrix(frame)
        stratum, strata = design.strata(frame)
        require_full_rank(x, design.names, stratum)
        return cls(x, stratum, (text,) if design.names or len(strata) > 1 else ())

    @classmethod
    def of_risk(cls, outcomes: AtHorizon, score: Array) -> CensoringTerms:
        """With the `score` of the risk as the one column."""
        return replace(cls.none(outcomes), x=_trimmed(outcomes, score[:, None].round(9)), labels=(_RISK,))

    def plus(self, other: CensoringTerms) -> CensoringTerms:
        """The columns of both, with their strata crossed."""
        _, stratum = np.unique(self.stratum * (other.stratum.max() + 1) + other.stratum, return_inverse=True)
        return CensoringTerms(np.hstack([self.x, other.x]), stratum, self.labels + other.labels)

    def fitted(self, outcomes: AtHorizon, ended: Array) -> PartialState:
        """Cox's model of the exits that are marked as `ended`, on the scale of the outcomes' `key`.

        A group with none of them has an infinite coefficient, and rightly gets a hazard of zero. Efron's handling of
        ties keeps the curve near the product limit where many leave at once.
        """
        rows = self._rows(outcomes, ended)
        if self.x.shape[1]:
            at_zero = PartialLikelihood(rows).at(np.zeros(self.x.shape[1]))
            rows = replace(rows, x=at_zero.z @ _informed_axes(at_zero.information, at_zero))
        if not rows.x.shape[1]:
            return PartialLikelihood(rows).at(np.empty(0))
        likelihood = PartialLikelihood(rows, efron=True)
        optimum = maximise(likelihood, np.zeros(rows.x.shape[1]))
        if not optimum.converged:
            raise FitError(f"the Cox model of censoring on {self.words} did not converge; name fewer in censoring=")
        return likelihood.at(optimum.x)

    def _rows(self, outcomes: AtHorizon, ended: Array) -> Rows:
        own = outcomes.rows
        rows = blank_rows(self.x, np.zeros(len(own)), self.stratum)
        return replace(rows.observed(stop=outcomes.key.astype(float), event=ended), weight=own.weight, count=own.count)

    @property
    def go_beyond_risk(self) -> bool:
        """Whether censoring may differ between subjects of equal predicted risk."""
        return not set(self.labels) <= {_RISK, _CURVED_RISK}

    @property
    def words(self) -> str:
        """The labels, as in a sentence."""
        *first, last = self.labels
        return f"{', '.join(first)} and {last}" if first else last


def _design_of(outcomes: AtHorizon, text: str) -> Design:
    table = outcomes.table
    if not isinstance(text, str) or "~" in text:
        raise OptionError(f"censoring must be terms as on the right of a formula, such as 'age + arm', not {text!r}")
    formula = SurvivalFormula(f"{table.parsed.response.text} ~ {text}")
    if formula.varying or formula.offsets or formula.grouping_columns:
        raise OptionError("censoring takes plain terms, s() and strata(), and no tv(), offset() or groups")
    for name in set(formula.covariate_columns) & set(table.outcome_columns):
        raise DataError(f"{name} is part of the outcome, so censoring cannot be modelled by it")
    for name, where in missing_in(table.frame, formula.covariate_columns).items():
        raise DataError(f"{name}, in censoring=, has {name_rows(table.frame.index, where, 'missing value')}")
    return Design(formula, splines=True)


def _informed_axes(information: Array, state: PartialState) -> Array:
    """The directions (columns, rank) in which there is any `information`, scaled to have one unit of it."""
    values, vectors = np.linalg.eigh(information)
    informed = values > _NO_INFORMATION * state.sets.events.sum()
    return vectors[:, informed] / np.sqrt(values[informed])


# Tests.


def tested_terms(outcomes: AtHorizon, score: Array) -> tuple[CensoringTerms, float | None]:
    """The terms that censoring before the horizon depends on, and the p-value against its depending on none.

    The candidates are the `score` of the risk, and the fit's terms and strata. Once there is evidence, the model takes
    the risk and then whatever still matters, since a needless term costs little and a missing one biases.
    """
    terms = CensoringTerms.none(outcomes)
    candidates = _candidates(outcomes, score)
    if outcomes.known.all() or not candidates:
        return terms, None
    pvalues = _score_tests(outcomes, terms.fitted(outcomes, ~outcomes.known), candidates)
    pvalue = _for_all(pvalues)
    if pvalue > _LEVEL:
        return terms, pvalue

    most_columns = outcomes.count(~outcomes.known) / _CENSORED_FOR_A_COLUMN
    best = _RISK if _RISK in candidates else min(pvalues, key=pvalues.__getitem__)
    while True:
        terms = terms.plus(candidates.pop(best))
        state = terms.fitted(outcomes, ~outcomes.known)
        pvalues = _score_tests(outcomes, state, candidates)
        best = min(pvalues, key=pvalues.__getitem__, default="")
        if not best or pvalues[best] > _LEVEL or len(state.beta) >= most_columns:
            return _free_over_time(outcomes, terms, state), pvalue


def _candidates(outcomes: AtHorizon, score: Array) -> dict[str, CensoringTerms]:
    """By their labels. One that is the same for all is none."""
    table = outcomes.table
    rows = outcomes.rows
    score = CensoringTerms.of_risk(outcomes, score).x
    columns = {_RISK: score}
    knots = np.unique(outcomes.quantiles(score[:, 0], np.array(_KNOTS)))
    if len(knots) == len(_KNOTS):
        columns[_CURVED_RISK] = spline_basis(score[:, 0], knots)[:, 2:]
    columns |= {term: _trimmed(outcomes, rows.x[:, own]) for term, own in table.terms.items()}

    pooled = np.zeros(len(rows), dtype=np.int64)
    candidates = {label: CensoringTerms(x, pooled, (label,)) for label, x in columns.items() if np.ptp(x, axis=0).any()}
    present, stratum = np.unique(rows.stratum, return_inverse=True)
    if 1 < len(present) <= _MOST_TESTED_STRATA:
        candidates["the strata"] = CensoringTerms(np.empty((len(rows), 0)), stratum, ("the strata",))
    return candidates


def _trimmed(outcomes: AtHorizon, x: Array) -> Array:
    """The columns with their few most extreme values drawn in, so that no one row can hide or fake a dependence."""
    n_subjects = outcomes.table.copies.sum()
    tail = (1.5 + np.sqrt(n_subjects) // 10) / n_subjects
    ends = [outcomes.quantiles(column, np.array([tail, 1 - tail])) for column in x.T]
    return np.clip(x, *np.transpose(ends))


def _for_all(pvalues: dict[str, float]) -> float:
    """Bonferroni's p-value, in which the risk has the largest share of the level."""
    others = [pvalue for label, pvalue in pvalues.items() if label != _RISK]
    adjusted = [pvalue * len(others) / (1 - _SHARE_OF_RISK) for pvalue in others]
    return min(1.0, pvalues.get(_RISK, 1.0) / _SHARE_OF_RISK, *adjusted)


def _score_tests(outcomes: AtHorizon, state: PartialState, candidates: dict[str, CensoringTerms]) -> dict[str, float]:
    """The p-value of adding each candidate to a fitted model. Strata are tested as a factor."""
    pvalues = {}
    n_fitted = len(state.beta)
    for label, candidate in candidates.items():
        levels = candidate.stratum[:, None] == np.arange(1, candidate.stratum.max() + 1)
        added, _, _ = standardise(np.hstack([candidate.x, levels]), state.rows.weight)
        wider = state.of_columns(np.hstack([state.z, added]))
        information = wider.information
        explained = invert(information[:n_fitted, :n_fitted]) @ information[:n_fitted, n_fitted:]
        unexplained = np.vstack([-explained, np.eye(added.shape[1])])
        axes = unexplained @ _informed_axes(unexplained.T @ information @ unexplained, state)
        pvalues[label] = _pvalue(outcomes, wider, axes) if axes.shape[1] else 1.0
    return pvalues


def _pvalue(outcomes: AtHorizon, state: PartialState, axes: Array) -> float:
    """Of the score along `axes` of unit information.

    With clusters or sampling weights it must also pass Hotelling's test of the clusters' scores. That alone would
    often reject for a rare level, in which nobody happens to be censored.
    """
    table = outcomes.table
    score = state.score @ axes
    size = len(score)
    pvalue = float(chdtrc(size, table.tempering * score @ score))
    n_clusters = table.cluster_copies.sum()
    if not table.robust or n_clusters <= size:
        return pvalue
    terms = table.independent_terms(state.rows.weight[:, None] * (state.score_residuals() @ axes))
    share = min(score @ invert(terms.T @ terms) @ score / n_clusters, 1.0)
    return max(pvalue, float(betaincc(size / 2, (n_clusters - size) / 2, share)))


def _free_over_time(outcomes: AtHorizon, terms: CensoringTerms, state: PartialState) -> CensoringTerms:
    """If the hazards of censoring are not proportional, the terms with strata of like hazard.

    They are not where late entrants, who are censored early by the study's end, differ from the others.
    """
    n_strata = min(int(outcomes.count(~outcomes.known)) // _CENSORED_FOR_A_STRATUM, _MOST_ADDED_STRATA)
    n_strata //= terms.stratum.max() + 1
    if n_strata < 2 or np.ptp(state.eta) < 1e-9:
        return terms
    along = state.of_columns(state.eta[:, None])
    ended = along.sets.ended
    weight = along.rows.weight[ended] * along.sets.count
    by_key = np.bincount(outcomes.key[ended], weight)
    rank = (np.cumsum(by_key) - by_key / 2)[outcomes.key[ended]] / weight.sum()
    rank -= along.weighted_information(rank).item() / max(along.information.item(), 1e-300)
    trend = (weight * rank) @ along.deviation[:, 0]
    variance = max(along.weighted_information(rank**2).item(), _NO_INFORMATION * weight.sum())
    if chdtrc(1, outcomes.table.tempering * trend**2 / variance) > _LEVEL:
        return terms
    eta = state.eta.round(9)
    edges = outcomes.quantiles(eta, np.arange(1, n_strata) / n_strata)
    # Where many share the largest value, a cut at it would leave nobody above.
    edges = np.minimum(edges, eta[eta < eta.max()].max())
    return terms.plus(CensoringTerms(np.empty((len(eta), 0)), np.searchsorted(edges, eta)))
