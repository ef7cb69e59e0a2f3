"""Text whose spelling would silently change an analysis: one label written two ways, or a label that is not there."""

import ast
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.data.columns import as_values, column_of, counted, levels_of, some
from bayesgof.data.expressions import Expression
from bayesgof.data.syntax import quote
from bayesgof.errors import DataError

_NO_VALUE = frozenset({"", "na", "nan", "null", "missing", "notavailable", "?", "-", "#na", "<na>"})
_AT_THE_ENDS = " \t\r\n\xa0.,;:!'\""
# Marks that only join words. Between digits, or as a last minus, they mean something: 1.5 and 1-5, ER- and ER.
_JOINING = re.compile(r"(?<=[^\W\d_])[\s._,;:'/-]+(?=[^\W_])|(?<=\d)[\s_-]+(?=[^\W\d_])|\s+(?=\W)|(?<=\W)\s+")


def bare(label: str) -> str:
    """A label without its differences of case, spacing, punctuation and Unicode form, such as full-width letters."""
    letters = unicodedata.normalize("NFKC", label).casefold()
    return _JOINING.sub("", letters.strip(_AT_THE_ENDS))


def _listed(labels: Iterable[Any], joiner: str = ", ") -> str:
    return joiner.join(map(repr, labels))


def refuse_respelled_levels(name: str, levels: list[Any], confirmation: str | None = None) -> None:
    """Refuse two levels of a factor that may be one. `confirmation` says how to declare that they differ."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[bare(level)].append(level)
    clashes = [_listed(own, " and ") for own in spellings.values() if len(own) > 1]
    if clashes:
        raise DataError(
            f"{name} has levels that differ only in case, spaces, punctuation or Unicode form ({some(clashes)}); "
            f"spell each level one way, or if they do differ, {confirmation or 'give them labels that differ more'}"
        )


def require_plain_codes(name: str, levels: list[Any], named: list[Any], how_to_name: str) -> None:
    """Refuse a status whose other `levels` respell one of the `named` codes, or stand for a missing value.

    The message for the latter ends in `how_to_name` and that level.
    """
    others = [level for level in levels if isinstance(level, str) and level not in named]
    for code in named:
        twins = [level for level in others if isinstance(code, str) and bare(level) == bare(code)]
        if twins and code in levels:
            raise DataError(
                f"{name} holds both {code!r} and {_listed(twins, ' and ')}, which would be counted differently; "
                "spell each status one way"
            )
        if twins:
            raise DataError(f"no value of {name} is {code!r}, but {twins[0]!r} is; write that")
    for level in others:
        if bare(level) in _NO_VALUE:
            raise DataError(
                f"{name} holds {level!r}, which would be taken for a known status; if it is unknown, make it a missing "
                f"value (in a file, leave the cell empty), and otherwise {how_to_name}{level!r}"
            )


def vet_event(expression: Expression, node: ast.expr, given: pd.DataFrame, kept: Array, may_lack: bool) -> None:
    """Refuse an event whose comparisons with text would miscount the rows `kept`, which `may_lack` some of it."""
    if not any(isinstance(part, ast.Constant) and isinstance(part.value, str) for part in ast.walk(node)):
        return
    frame = given[expression.columns(node)].take(kept)
    for name, literals, levels in _compared_text(expression, node, frame):
        as_censored = f"count it as censored with ({expression.source(node)}) & {quote(name)} != "
        require_plain_codes(name, levels, literals, as_censored)
        if not may_lack:
            _refuse_unmatched(name, literals, levels, frame)


def vet_term(expression: Expression, frame: pd.DataFrame) -> None:
    """Refuse a term that compares a column with text that it lacks, or that it also spells otherwise."""
    for name, literals, levels in _compared_text(expression, expression.node, frame):
        _refuse_unmatched(name, literals, levels, frame)
        wanted = set(map(bare, literals))
        if any(bare(level) in wanted and level not in literals for level in levels):
            refuse_respelled_levels(name, [level for level in levels if bare(level) in wanted])


def _refuse_unmatched(name: str, literals: list[str], levels: list[str], frame: pd.DataFrame) -> None:
    declared = getattr(frame[name].dtype, "categories", ())
    unmatched = [literal for literal in literals if literal not in levels and literal not in declared]
    if unmatched:
        held = f"{counted(len(levels), 'value')}: {some([repr(level) for level in levels], 8)}"
        raise DataError(
            f"no value of {name} is {_listed(unmatched, ' or ')}; it has {held}; correct or remove that text"
        )


def _compared_text(
    expression: Expression, node: ast.expr, frame: pd.DataFrame
) -> Iterator[tuple[str, list[str], list[str]]]:
    """Each text column that is tested for equality with some literals, with those literals and its own labels."""
    literals: dict[str, list[str]] = defaultdict(list)
    for part in filter(_tests_equality, ast.walk(node)):
        columns = expression.columns(part)
        constants = [inner.value for inner in ast.walk(part) if isinstance(inner, ast.Constant)]
        if len(columns) == 1:
            literals[columns[0]] += [value for value in constants if isinstance(value, str)]
    for name, own in literals.items():
        if own:
            _, levels = levels_of(np.asarray(as_values(column_of(frame, name))))
            if labels := [level for level in levels if isinstance(level, str)]:
                yield name, own, labels


def _tests_equality(node: ast.AST) -> bool:
    """Whether it is `==`, `!=`, `%in%` or `.isin()` of a bare column."""
    match node:
        case ast.Compare(ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], left=left, comparators=[right]):
            return isinstance(left, ast.Name) or isinstance(right, ast.Name)
        case ast.Call(func=ast.Attribute(attr="isin", value=ast.Name())):
            return True
    return False
