"""How much wider an interval must be because the model was chosen from the data.

A search adds a few terms and passes over the rest: logs, curves, jumps and interactions that the data neither demand
nor rule out. Each of those is kept here as a shrunken term. Under a prior that it is probably absent, and otherwise of
a size that a test could miss, it has a posterior mean square, and so has the bias that leaving it out gives an
estimate. That is added to the estimate's variance, as in model averaging (Buckland, Burnham and Augustin, 1997).

The fit is taken for the weighted least squares of its last Newton step, in which the log hazard is linear.

Let u (k,) be a term's efficient score in units of its error, and a what one such unit adds to an estimate. The term is
there with prior chance p, and its coefficients then have v times their sampling variance. With `s = v / (1 + v)`, its
posterior odds are `p / (1 - p) (1 + v)^(-k/2) exp(s u'u / 2)`, and its mean square bias is `(s a'u)^2 + s a'a`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayesgof.core.rows import Array, Rows, batches, standardise, sum_by, sum_runs, whole_chunks
from bayesgof.core.smooth import quantile_knots, spline_basis
from bayesgof.data.table import SurvivalTable
from bayesgof.terms.logarithms import has_long_tail, log_offset
from bayesgof.uncertainty.small_samples import column_named

_EXPECTED = 1.0  # terms of each of those kinds that are there, before the data are seen
_MOST_CHANCE = 1 / 3  # that any one term is
_SIZE = 6.0  # the prior variance of its coefficients, in units of their sampling variance
_KNOTS = 4
_CUTS = np.linspace(0.1, 0.9, 9)  # quantiles
_MOST_PAIRED = 10  # terms
_MOST_COLUMNS = 12  # in a product
_ROUNDING = 1e-8
_CHUNK = 5000  # rows

Columns = Callable[[Array], Array]  # from the standardised design to some more columns (rows, k)


class _Term(NamedTuple):
    """One that was passed over, the design columns that it `reads`, and its prior `chance` of being there."""

    columns: Columns
    reads: list[int]
    chance: float


@dataclass(frozen=True, eq=False)
class _Design:
    """Columns for the baseline's level, the model's own design with any penalised `curves`, and the other `terms`."""

    centre: Array
    scale: Array
    curves: list[Columns]
    terms: list[_Term]

    def parts(self, rows: Rows) -> list[Array]:
        """The model's columns, and then those of each term."""
        x = (rows.x - self.centre) / self.scale
        own = np.hstack([np.ones((len(x), 1)), x, *(curve(x) for curve in self.curves)])
        return [own, *(term.columns(x) for term in self.terms)]

    def of(self, rows: Rows) -> Array:
        return np.hstack(self.parts(rows))


@dataclass(frozen=True, eq=False)
class PassedOver:
    """Its methods give the factors that widen intervals. A *contrast* is a combination of the `design`'s columns.

    Attributes
    ----------
    centres : array (baselines, columns)
        What each free baseline takes off the columns.
    level_variance : array (baselines,)
        What its own level adds to the variance of a log hazard.
    variance, squared_bias : array (columns, columns)
        As quadratic forms of a contrast.
    confounding
        For each term, its own such form of the coefficients, and a mask of those that share a data column with it.
    """

    names: list[str]
    design: _Design
    centres: Array
    level_variance: Array
    variance: Array
    squared_bias: Array
    confounding: list[tuple[Array, Array]]

    @classmethod
    def of(cls, table: SurvivalTable, expected: Array, free_baselines: bool, robust: bool) -> PassedOver:
        """For a fit that has `expected` so many events of each row."""
        rows = table.rows
        information = rows.weight * np.abs(expected)
        residual = rows.weight * (rows.ended - expected)
        design = _design_for(
            table, np.log(np.abs(expected) / np.maximum(rows.last_seen - rows.start, _ROUNDING) + _ROUNDING)
        )
        n_baselines = len(table.strata) if free_baselines else 1
        baseline = np.minimum(rows.stratum, n_baselines - 1)
        totals = np.maximum(np.bincount(baseline, information, n_baselines), _ROUNDING)
        chunks = list(whole_chunks(rows.cluster, _CHUNK))
        sums = sum(
            sum_by(baseline[some], information[some, None] * design.of(rows.take(some)), n_baselines)
            for some, _ in chunks
        )
        centres = sums / totals[:, None]
        centres[:, 0] = 0.0

        size = centres.shape[1]
        gram, sandwich, score = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
        for some, first in chunks:
            columns = design.of(rows.take(some)) - centres[baseline[some]]
            gram += (columns.T * information[some]) @ columns
            score += residual[some] @ columns
            share = residual[some] / np.sqrt(table.cluster_copies[rows.cluster[some]])
            by_cluster = sum_runs(share[:, None] * columns, first)
            sandwich += by_cluster.T @ by_cluster
        # Midway between the two, since the sandwich of a few rows can be near zero.
        score_variance = (sandwich + gram / table.tempering) / 2 if robust else gram

        edges = np.cumsum([part.shape[1] for part in design.parts(rows.take(slice(1)))])
        response = np.zeros((size, size))
        response[: edges[0], : edges[0]] = np.linalg.pinv(gram[: edges[0], : edges[0]], rcond=_ROUNDING)
        unexplained = np.eye(size) - response @ gram  # each column, less its regression on the model's
        squared_bias = np.zeros((size, size))
        confounding = []
        coefficients = slice(1, 1 + len(table.names))
        for term, own in zip(design.terms, np.split(unexplained, edges, axis=1)[1:], strict=False):
            of_term = _squared_bias(own, gram, score, score_variance, term.chance)
            squared_bias += of_term
            confounding.append((of_term[coefficients, coefficients].copy(), _sharing_data(table, term.reads)))
        level_variance = (1 / totals - 1 / totals.sum()) / table.tempering
        variance = response @ score_variance @ response
        return cls(table.names, design, centres, level_variance, variance, squared_bias, confounding)

    def of_hazards(self, rows: Rows) -> Array:
        """For the hazard of each row."""
        parts = [rows.take(some) for some in batches(len(rows), len(self.variance))]
        return np.concatenate([self._factor(self._contrasts(part), self._level(part)) for part in parts])

    def of_means(self, cohorts: list[Rows], base: int | None) -> Array:
        """For the mean over each cohort, or for its difference from that at `base`."""
        contrasts = np.array([self._mean(rows) for rows in cohorts])
        return self._factor(contrasts if base is None else contrasts - contrasts[base])

    def of_ratios(self, rows: Rows, reference: Rows) -> Array:
        """For the ratio of each row's hazard to that of its `reference`."""
        return self._of_coefficients((rows.x - reference.x) / self.design.scale)

    def of_parameters(self, labels: list[str]) -> Array:
        """For the rows of a summary. Those that belong to no column are left as they are."""
        columns = [column_named(label, self.names) for label in labels]
        return self._of_coefficients(np.array([[j == own for j in range(len(self.names))] for own in columns]))

    def _of_coefficients(self, combinations: Array) -> Array:
        """Terms of other data columns confound these. Those of their own would only change what they mean."""
        combinations = combinations.reshape(len(combinations), len(self.names)).astype(float)
        bias = np.zeros(len(combinations))
        for squared_bias, is_shared in self.confounding:
            bias += _quadratic(squared_bias, combinations) * ~combinations[:, is_shared].any(axis=1)
        own = slice(1, 1 + len(self.names))
        return _widening(bias, _quadratic(self.variance[own, own], combinations))

    def _baseline(self, rows: Rows) -> Array:
        return np.minimum(rows.stratum, len(self.centres) - 1)

    def _level(self, rows: Rows) -> Array:
        return self.level_variance[self._baseline(rows)]

    def _contrasts(self, rows: Rows) -> Array:
        return self.design.of(rows) - self.centres[self._baseline(rows)]

    def _mean(self, rows: Rows) -> Array:
        share = rows.weight / rows.weight.sum()
        return np.sum([share[some] @ self._contrasts(rows.take(some)) for some in batches(len(rows), 400)], axis=0)

    def _factor(self, contrasts: Array, more_variance: Array | float = 0.0) -> Array:
        return _widening(_quadratic(self.squared_bias, contrasts), _quadratic(self.variance, contrasts) + more_variance)


def _quadratic(form: Array, contrasts: Array) -> Array:
    return np.maximum(((contrasts @ form) * contrasts).sum(axis=1), 0.0)


def _widening(squared_bias: Array, variance: Array) -> Array:
    return np.sqrt(1 + np.divide(squared_bias, variance, out=np.zeros(len(variance)), where=variance > 0))


def _sharing_data(table: SurvivalTable, columns: list[int]) -> Array:
    """Marks the design columns that read any data column which some of them read."""
    read = {name for term, own in table.terms.items() if set(own) & set(columns) for name in table.sources[term]}
    is_shared = np.zeros(len(table.names), dtype=bool)
    for term, own in table.terms.items():
        is_shared[own] = bool(read.intersection(table.sources[term]))
    return is_shared


def _squared_bias(term: Array, gram: Array, score: Array, score_variance: Array, chance: float) -> Array:
    """The posterior mean square (columns, columns) of what a `term` (columns, k) would add to any contrast."""
    information, axes = np.linalg.eigh(term.T @ gram @ term)
    is_new = information > _ROUNDING * gram[0, 0]
    if not is_new.any():
        return np.zeros_like(gram)
    term = term @ axes[:, is_new] / np.sqrt(information[is_new])
    size = term.shape[1]
    variance = np.trace(term.T @ score_variance @ term) / size
    estimate = score @ term
    shrinkage = _SIZE / (1 + _SIZE)
    log_bayes_factor = (shrinkage * estimate @ estimate / variance - size * np.log1p(_SIZE)) / 2
    mean_square = shrinkage**2 * np.outer(estimate, estimate) + shrinkage * variance * np.eye(size)
    return expit(logit(chance) + log_bayes_factor) * term @ mean_square @ term.T


def _design_for(table: SurvivalTable, log_rate: Array) -> _Design:
    """If there are many terms, only those that go most with the fitted `log_rate` (rows,) are paired."""
    rows = table.rows
    x, centre, scale = standardise(rows.x, rows.weight)
    parsed = table.parsed
    labels = [parsed.label(key) for key, *others in parsed.terms if not others]
    main = {label: table.terms[label] for label in labels if label in table.terms}
    numbers = {term: own[0] for term, own in main.items() if len(own) == 1 and len(np.unique(x[:, own[0]])) > 2}
    knots = {j: quantile_knots(rows.repeated(x[:, j]), _KNOTS) for j in numbers.values()}
    curves = {term: partial(_curve, j, knots[j]) for term, j in numbers.items() if len(knots[j]) > 2}

    terms = []
    for term, j in numbers.items():
        chance = min(_EXPECTED / len(numbers), _MOST_CHANCE)
        if term in curves and term not in table.in_smooths:
            terms.append(_Term(curves[term], [j], chance))
        raw = rows.repeated(rows.x[:, j])
        if term in table.frame and term not in table.in_smooths and has_long_tail(raw):
            floor = raw.min() + log_offset(raw)
            terms.append(_Term(partial(_logarithm, j, x[:, j].min(), floor / scale[j]), [j], chance))
        cuts = np.quantile(rows.repeated(x[:, j]), _CUTS, method="inverted_cdf")
        terms += [_Term(partial(_jump, j, cut), [j], chance / len(cuts)) for cut in cuts]

    strength = np.abs((rows.weight * log_rate) @ x)
    paired = sorted(main.values(), key=lambda own: -strength[own].max())[:_MOST_PAIRED]
    pairs = [(first, second) for first, second in combinations(paired, 2) if len(first) * len(second) <= _MOST_COLUMNS]
    ranges = np.array([quantile_knots(rows.repeated(column), 2)[[0, -1]] for column in x.T])
    for first, second in pairs:
        chance = min(_EXPECTED / len(pairs), _MOST_CHANCE)
        terms.append(_Term(partial(_product, first, second, ranges), first + second, chance))
    return _Design(centre, scale, [curves[term] for term in table.smooth if term in curves], terms)


def _curve(column: int, knots: Array, x: Array) -> Array:
    return spline_basis(x[:, column], knots)[:, 2:]


def _logarithm(column: int, least: float, floor: float, x: Array) -> Array:
    """Of a column whose `least` value lies so far above the origin of its log."""
    return np.log(np.maximum(x[:, [column]] - least, 0.0) + floor)


def _jump(column: int, cut: float, x: Array) -> Array:
    return 1.0 * (x[:, [column]] > cut + _ROUNDING)


def _product(first: list[int], second: list[int], ranges: Array, x: Array) -> Array:
    """Each column is held within its range (columns, 2), since a product would make much of outliers."""
    left, right = (np.clip(x[:, own], *ranges[own].T) for own in (first, second))
    return (left[:, :, None] * right[:, None, :]).reshape(len(x), -1)
