"""The other forms that a covariate's effect could be given."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bayesgof.checks.added_terms import MainEffect, main_effects
from bayesgof.checks.terms import has_two_values
from bayesgof.core.rows import Array
from bayesgof.data import rewriting
from bayesgof.data.columns import is_factor
from bayesgof.data.expressions import Expression
from bayesgof.data.grouping import covariate
from bayesgof.data.syntax import quote
from bayesgof.data.table import SurvivalTable
from bayesgof.models.model import Model
from bayesgof.models.spec import MethodSpec
from bayesgof.report.records.sizes import of_added_columns, of_curve
from bayesgof.report.remedies import CLEAR_CUT, HELPS, Change, Size
from bayesgof.terms.logarithms import log_offset

FEW_VALUES = 5
_FREER_DF = {True: 15, False: 8}  # of a smooth that was not free enough, with a prior and without


def other_forms(model: Model, name: str, jump: str | None = None) -> list[Change]:
    """For a design column or a data column. The effect may `jump` after some value of it."""
    table = model.table
    effects = [effect for effect in main_effects(table) if name in (effect.term, effect.label)]
    if not effects:  # a column that acts through an interaction or a transformation
        columns = sorted(table.sources_of(name))
        return [change for column in columns for change in _through_column(model, column)]
    effect = effects[0]
    changes = list(_of_effect(model, effect))
    if jump is not None and not _has_jump(table, effect):
        step = f"I({effect.written} > {jump})"
        formula = rewriting.with_term(table.formula, step)
        advice = f"Add a jump, {step}."
        changes.append(
            Change(formula=formula, advice=advice, size=_size(effect), handicap=CLEAR_CUT, least_gain=CLEAR_CUT)
        )
    return changes


def _has_jump(table: SurvivalTable, effect: MainEffect) -> bool:
    """Whether another term of the same column has just two values."""
    others = [own for term, own in table.terms.items() if set(table.sources[term]) == effect.sources]
    return any(len(own) == 1 and has_two_values(table.rows.x[:, own[0]]) for own in others)


def ways_to_add(model: Model, name: str) -> list[Change]:
    """For a column or an expression that the model lacks. There are none if adding it would drop rows."""
    table = model.table
    values, known = covariate(table, name)
    if not known.all():
        return []
    written = as_term(table, name)
    terms = [written]
    if not is_factor(values) and not has_two_values(values):
        terms += filter(None, [logarithm_of(written, table.rows.repeated(values)), smooth_of(model, written)])
    return [
        Change(
            formula=rewriting.with_term(table.formula, term),
            advice=f"Add {term}.",
            size=of_added_columns,
            handicap=0.0 if term == written else HELPS,
        )
        for term in terms
    ]


def as_term(table: SurvivalTable, name: str) -> str:
    """A column or an expression as it must be written in a formula."""
    if name in table.frame.columns:
        return quote(name)
    return name if Expression(name).function() else f"I({name})"


def logarithm_of(written: str, x: Array) -> str | None:
    """The text of a variable's log, with an offset if it has zeros; None if it has negative values."""
    if x.min() < 0:
        return None
    offset = log_offset(x.astype(float))
    if offset == 1:
        return f"log1p({written})"
    return f"log({written} + {np.format_float_positional(offset, trim='-')})" if offset else f"log({written})"


def smooth_of(model: Model, written: str) -> str:
    """The text of a curve in a variable, in the spelling that the model takes."""
    return f"s({written})" if _takes_smooths(model) else f"ns({written}, df=3)"


def _of_effect(model: Model, effect: MainEffect) -> Iterator[Change]:
    table = model.table
    formula = table.formula
    written = effect.written
    size = _size(effect)
    if effect.is_spline:
        df = len(table.terms[effect.term]) + 3
        yield _replacing(formula, effect.atom.text, f"ns({written}, df={df})", size)
        return
    if len(table.terms[effect.term]) > 1:
        return
    x = table.rows.x[:, table.terms[effect.term][0]]
    n_values = len(np.unique(x))
    if n_values <= 2:
        return

    is_column = effect.term in table.frame.columns
    logarithm = logarithm_of(written, table.rows.repeated(x)) if is_column else None
    if effect.term in table.in_smooths:
        freer = f"s({written}, df={_FREER_DF[bool(model.table.smooth)]})"
        new = rewriting.call_replaced(formula, "s", written, freer)
        if new != formula:
            yield Change(formula=new, advice=f"Give its smooth more freedom, as {freer}.", size=size)
    elif n_values <= FEW_VALUES and is_column:
        yield _transforming(formula, effect.term, f"C({written})", size)
        return
    elif _takes_smooths(model) or not is_column:
        smooth = smooth_of(model, written)
        new = rewriting.in_place_of(formula, written, smooth)
        yield Change(formula=new, advice=f"Make it a smooth, {smooth}.", size=size, handicap=HELPS)
    else:  # a spline has the line within it, so the column must go from any interaction too
        yield replace(_transforming(formula, effect.term, smooth_of(model, written), size), handicap=HELPS)
    if logarithm:
        yield _transforming(formula, effect.term, logarithm, size, least_gain=HELPS)


def _through_column(model: Model, column: str) -> Iterator[Change]:
    table = model.table
    effects = [effect for effect in main_effects(table) if effect.sources == {column}]
    if effects:
        yield from _of_effect(model, effects[0])
        return
    x = _numbers_in(table, column)
    logarithm = None if x is None else logarithm_of(quote(column), table.rows.repeated(x))
    if logarithm:
        yield _transforming(table.formula, column, logarithm, of_added_columns, least_gain=HELPS)


def _numbers_in(table: SurvivalTable, column: str) -> Array | None:
    values, _ = covariate(table, column)
    return None if is_factor(values) or values.dtype.kind not in "iuf" else values


def _takes_smooths(model: Model) -> bool:
    return isinstance(model.spec, MethodSpec) and model.spec.takes_smooths


def _size(effect: MainEffect) -> Size:
    column, *others = effect.sources
    return of_added_columns if others else partial(of_curve, column)


def _replacing(formula: str, old: str, new: str, size: Size) -> Change:
    return Change(formula=rewriting.in_place_of(formula, old, new), advice=f"Put {new} in place of {old}.", size=size)


def _transforming(formula: str, column: str, new: str, size: Size, least_gain: float = -np.inf) -> Change:
    advice = f"Put {new} in place of {quote(column)}."
    return Change(formula=rewriting.transformed(formula, column, new), advice=advice, size=size, least_gain=least_gain)
