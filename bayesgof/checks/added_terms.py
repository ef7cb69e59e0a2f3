"""The columns with which a model is tested for an interaction of two terms, or for a covariate that it leaves out.

Choosing the pairs of a long formula by their main effects does not bias their tests, since an efficient score is
independent of the fitted coefficients in large samples.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from bayesgof import limits
from bayesgof.checks.departures import curved_columns, without_outliers
from bayesgof.core.rows import Array, as_if_repeated
from bayesgof.data.columns import is_factor, levels_of
from bayesgof.data.design import smooth_name
from bayesgof.data.expressions import Expression
from bayesgof.data.functions import SPLINES
from bayesgof.data.grouping import covariate
from bayesgof.data.rewriting import variable_in
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError
from bayesgof.martingales.weighted import Martingales

MOST_TERMS = 10  # whose pairs are tested
MOST_COLUMNS = 12  # in the product of two terms


@dataclass(frozen=True, eq=False)
class MainEffect:
    """A term of one variable in the user's `table`."""

    table: SurvivalTable
    term: str
    atom: Expression

    @property
    def is_spline(self) -> bool:
        return self.atom.function() in SPLINES

    @property
    def written(self) -> str:
        """How it is written in an interaction. A spline takes part through its variable."""
        return variable_in(self.atom) if self.is_spline else self.atom.text

    @property
    def label(self) -> str:
        return self.written if self.is_spline else self.term

    @property
    def sources(self) -> set[str]:
        return set(self.table.sources[self.term])

    @property
    def plain_columns(self) -> Array:
        """Its columns (rows, k) as a product has them."""
        if self.is_spline:
            return Expression(self.written).numbers(self.table.frame)[:, None]
        return self.table.rows.x[:, self.table.terms[self.term]]

    @cached_property
    def columns(self) -> Array:
        """Those columns, centred. Outliers are drawn in, since a product would make much of them."""
        repeats = self.table.rows.repeats
        return np.column_stack([as_if_repeated(without_outliers, column, repeats) for column in self.plain_columns.T])


@dataclass(frozen=True, eq=False)
class Pair:
    """Two terms that the model takes not to interact."""

    first: MainEffect
    second: MainEffect

    @property
    def label(self) -> str:
        return f"{self.first.label}:{self.second.label}"

    @property
    def n_columns(self) -> int:
        return self.first.columns.shape[1] * self.second.columns.shape[1]

    def products(self, position: Array) -> Array:
        """Each column of one term times each of the other, for the rows at these places in the user's table."""
        return _products(self.first.columns, self.second.columns)[position]

    def plain_products(self) -> Array:
        """Those whose coefficients the interaction would have, for the user's rows."""
        return _products(
            *(effect.plain_columns - effect.plain_columns.mean(axis=0) for effect in (self.first, self.second))
        )


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def pairs_to_test(model: Martingales) -> tuple[list[Pair], list[str]]:
    """The pairs, and notes on any that are left out.

    A long formula has too many, so the terms with the clearest effects are paired. That choice does not bias the tests,
    since an efficient score is independent of the fitted coefficients.
    """
    table = model.table.users
    effects = main_effects(table)
    notes = []
    if len(effects) > MOST_TERMS:
        clearest = sorted(effects, key=lambda effect: -_clarity(model, effect.term))[:MOST_TERMS]
        effects = [effect for effect in effects if effect in clearest]
        names = ", ".join(effect.label for effect in effects)
        notes.append(f"Interactions are tested among the {MOST_TERMS} terms with the clearest effects: {names}.")

    pairs = [Pair(first, second) for first, second in combinations(effects, 2) if _are_apart(table, first, second)]
    too_wide = [pair.label for pair in pairs if pair.n_columns > MOST_COLUMNS]
    if too_wide:
        notes.append(f"Interactions of over {MOST_COLUMNS} columns are not tested: {', '.join(too_wide)}.")
    return [pair for pair in pairs if pair.n_columns <= MOST_COLUMNS], notes


def main_effects(table: SurvivalTable) -> list[MainEffect]:
    """The terms of one variable, in the formula's order."""
    formula = table.parsed
    keys = [key for key, *others in formula.terms if not others]
    effects = [MainEffect(table, formula.label(key), formula.atoms[key]) for key in keys]
    return [effect for effect in effects if effect.term in table.terms]


def _are_apart(table: SurvivalTable, first: MainEffect, second: MainEffect) -> bool:
    """Whether no term reads columns of both."""
    return not any(first.sources & set(own) and second.sources & set(own) for own in table.sources.values())


def _clarity(model: Martingales, term: str) -> float:
    """Wald's statistic for all of a term's columns, as an excess over its degrees of freedom."""
    terms = model.table.terms
    own = [*terms.get(term, []), *terms.get(smooth_name(term), [])]
    return float((model.clarity(own) - len(own)) / np.sqrt(len(own)))


def candidate_columns(table: SurvivalTable, name: str) -> list[Array]:
    """The sets of columns (rows, k) that test a left-out variable: a factor's indicators; or a line, then a curve.

    Rows in which it is missing get the columns' means, and so say nothing.
    """
    values, known = covariate(table.users, name)
    repeats = table.users.rows.repeats[known]
    if is_factor(values):
        codes, levels = levels_of(values)
        limits.enforce(f"levels of {name}", len(levels), limits.BAND_STRATA, "pass it as groups=, or merge levels")
        indicators = [as_if_repeated(without_outliers, 1.0 * (codes == code), repeats) for code in range(len(levels))]
        blocks = [np.column_stack(indicators)]
    elif values.dtype.kind == "M":
        raise DataError(f"{name} holds dates; subtract a starting date, and pass that column")
    else:
        x = values.astype(float)
        line = as_if_repeated(without_outliers, x, repeats)[:, None]
        curve = as_if_repeated(curved_columns, x, repeats)
        blocks = [line, np.hstack([line, curve])] if curve.size else [line]
    return [_in_all_rows(block, known)[table.rows.position] for block in blocks]


def plain_candidate(table: SurvivalTable, name: str) -> Array:
    """The columns (rows, k) whose coefficients a left-out variable would have, as a factor or as a line."""
    values, known = covariate(table.users, name)
    if is_factor(values):
        codes, levels = levels_of(values)
        columns = 1.0 * (codes[:, None] == np.arange(1, len(levels)))
    else:
        columns = values.astype(float)[:, None]
    return _in_all_rows(columns - columns.mean(axis=0), known)[table.rows.position]


def _in_all_rows(columns: Array, known: Array) -> Array:
    filled = np.zeros((len(known), columns.shape[1]))
    filled[known] = columns
    return filled
