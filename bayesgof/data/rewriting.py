"""Small changes to the text of a formula, which leave the rest as the user wrote it."""

import re
from itertools import pairwise

from bayesgof.data.expressions import Expression
from bayesgof.data.formula import scan, split_sides
from bayesgof.data.functions import FACTORS, SPLINES
from bayesgof.data.syntax import quote

_OPENS_TERMS = re.compile(r"(tv|s)?\s*\(")  # within these brackets a name is still a term


def with_term(formula: str, term: str) -> str:
    """The formula with one more term."""
    left, summands = _parts(formula)
    return _joined(left, [term] if summands == ["1"] else [*summands, term])


def without_term(formula: str, term: str) -> str:
    """The formula less one term, which is subtracted if it stands nowhere on its own."""
    left, summands = _parts(formula)
    others = [summand for summand in summands if _spelling(summand) != _spelling(term)]
    return _joined(left, others or ["1"]) if others != summands else f"{_joined(left, summands)} - {term}"


def in_place_of(formula: str, old: str, new: str) -> str:
    """With `new` where `old` stands as a term of its own. If it stands so nowhere, as in `a * b`, `new` is added."""
    left, summands = _parts(formula)
    is_old = [_spelling(summand) == _spelling(old) for summand in summands]
    if not any(is_old):
        return with_term(formula, new)
    summands[is_old.index(True)] = new
    return _joined(left, summands)


def call_replaced(formula: str, function: str, variable: str, new: str) -> str:
    """With `new` for the term that calls `function` on `variable`, whatever its options."""
    _, summands = _parts(formula)
    calls = [summand for summand in summands if _is_call(summand, function, variable)]
    return in_place_of(formula, calls[0], new) if calls else with_term(formula, new)


def transformed(formula: str, column: str, new: str) -> str:
    """With `new` wherever a column is a term: alone, in interactions, and in `tv()` or `s()`."""
    left, right = split_sides(formula)
    pieces = []
    copied = 0
    holds_terms = [True]  # for each depth in brackets
    for match, depth in scan(right):
        token = match.group()
        del holds_terms[depth + 1 :]
        if token.endswith(("(", "{")):
            holds_terms.append(holds_terms[-1] and bool(_OPENS_TERMS.fullmatch(token)))
        elif token == "|":
            holds_terms[-1] = False
        elif holds_terms[-1] and token in (column, f"`{column}`") and not right[match.end() :].lstrip().startswith("="):
            pieces += [right[copied : match.start()], new]
            copied = match.end()
    return f"{left}~{''.join(pieces)}{right[copied:]}"


def frailty_as_cluster(formula: str, column: str) -> str:
    """With `cluster(g)` for `(1 | g)`, as a point estimate needs."""
    left, summands = _parts(formula)
    frailty = _spelling("(1 |")
    others = [summand for summand in summands if _spelling(summand)[: len(frailty)] != frailty]
    return _joined(left, [*others, f"cluster({quote(column)})"])


def added_terms(before: str, after: str) -> list[str]:
    """Those that the second formula has and the first lacks, as they are written."""
    return [summand for summand in _parts(after)[1] if summand not in _parts(before)[1]]


def replayed(formula: str, before: str, after: str) -> str:
    """With the change that took one formula to another, as far as it applies."""
    left, summands = _parts(formula)
    (old_left, old), (new_left, new) = _parts(before), _parts(after)
    left = left if old_left == new_left else new_left
    for index, term in enumerate(new):
        replaced = old[index] if index < len(old) and old[index] not in new else None
        if term in old:
            continue
        if replaced in summands:
            summands[summands.index(replaced)] = term
        elif replaced is None:
            # `tv(x)` and `s(x)` hold the line in x, and so take its place.
            held = [own for own in summands if _is_call(term, "tv", own) or _is_call(term, "s", own)]
            if held:
                summands[summands.index(held[0])] = term
            else:
                summands.append(term)
    dropped = set(old) - set(new)
    return _joined(left, [summand for summand in summands if summand not in dropped])


def variable_in(atom: Expression) -> str:
    """The text of what a factor or a spline is made from; any other atom's own text."""
    if atom.function() in (*FACTORS, *SPLINES):
        return atom.source(atom.call_arguments(most=2)[0])
    return atom.text


def _parts(formula: str) -> tuple[str, list[str]]:
    """The left side, and what stands between the plus signs of the right."""
    left, right = split_sides(formula)
    pluses = [match.start() for match, depth in scan(right) if match.group() == "+" and depth == 0]
    summands = [right[low + 1 : high].strip() for low, high in pairwise([-1, *pluses, len(right)])]
    return left.strip(), [summand for summand in summands if summand]


def _joined(left: str, summands: list[str]) -> str:
    return f"{left} ~ {' + '.join(summands)}"


def _spelling(text: str) -> list[str]:
    """The tokens, without what can differ between spellings of one term."""
    tokens = [match.group() for match, _ in scan(text)]
    return [token.strip("`") if token.startswith("`") else token.replace(" (", "(") for token in tokens]


def _is_call(term: str, function: str, variable: str) -> bool:
    """Whether a term calls a function on a variable, whatever its options."""
    opening = _spelling(f"{function}({variable}")
    return _spelling(term)[: len(opening) + 1] in ([*opening, ")"], [*opening, ","])
