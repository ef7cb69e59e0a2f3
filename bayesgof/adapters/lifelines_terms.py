"""The terms of a lifelines fit in our own spelling, so that new data, refits and saved fits compute them afresh."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.columns import as_values, column_of, is_factor
from bayesgof.data.syntax import STRING, quote

_RENAMED = {"cs": "cr", "standardize": "scale", "np.absolute": "abs"}
_REWRITTEN = {"np.power": "({0}) ** ({1})", "np.clip": "pmin(pmax({0}, {1}), {2})"}
_SUMMARY_METHODS = {"mean": "mean", "median": "median", "min": "min", "max": "max", "std": "sd"}
_TREATMENT = ("Treatment", "contr.treatment")
_BARE_CALL = re.compile(r"(?:np\.)?\w+")


def terms_of(mapping: Any, frame: pd.DataFrame, fixed_knots: bool) -> list[str]:
    """`mapping` is lifelines' list of columns, or formulaic's record of its formula.

    With `fixed_knots`, each spline is written with the knots that it was given.
    """
    if isinstance(mapping, list):
        return [_as_number(str(name), frame) for name in mapping if name != "Intercept"]
    terms = [term for term in mapping.terms if term.degree]
    return [":".join(_factor(factor, mapping, frame, fixed_knots) for factor in term.factors) for term in terms]


def _as_number(name: str, frame: pd.DataFrame) -> str:
    """Without a formula, lifelines takes even a categorical column for its numbers."""
    return f"as.numeric({quote(name)})" if is_factor(as_values(column_of(frame, name))) else quote(name)


def _factor(factor: Any, mapping: Any, frame: pd.DataFrame, fixed_knots: bool) -> str:
    if factor.eval_method.value != "python":
        name = factor.expr
        holds_numbers = name in frame and not is_factor(as_values(column_of(frame, name)))
        return f"C({quote(name)})" if holds_numbers and factor in mapping.factor_contrasts else quote(name)

    speller = _Speller()
    node = speller.visit(speller.parsed(factor.expr))
    knots = mapping.transform_state.get(factor.expr, {}).get("knots")
    if fixed_knots and knots is not None and isinstance(node, ast.Call):
        _fix_knots(node, np.asarray(knots, dtype=float))
    text = speller.written(node)
    stands_alone = isinstance(node, ast.Name) or (isinstance(node, ast.Call) and _BARE_CALL.fullmatch(_called(node)))
    return text if stands_alone else f"I({text})"


def _fix_knots(call: ast.Call, knots: Any) -> None:
    """`knots` are formulaic's, with the two bounds among them."""
    low, high = float(knots.min()), float(knots.max())
    options = {"knots": knots[(low < knots) & (knots < high)].tolist(), "lower_bound": low, "upper_bound": high}
    call.args = call.args[:1]
    call.keywords = [keyword for keyword in call.keywords if keyword.arg not in ("df", *options)]
    call.keywords += [ast.keyword(name, _parsed(repr(value))) for name, value in options.items()]


def _parsed(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def _called(node: ast.expr) -> str:
    return ast.unparse(node.func if isinstance(node, ast.Call) else node)


class _Speller(ast.NodeTransformer):
    """Respells what formulaic and we write differently. A name that is not Python's has an alias meanwhile."""

    def __init__(self) -> None:
        self._names: list[str] = []

    def parsed(self, text: str) -> ast.expr:
        aliased = re.sub(
            rf"{STRING}|`(?P<name>[^`]+)`", lambda at: self._alias(at["name"]) if at["name"] else at[0], text
        )
        return _parsed(aliased.strip())

    def written(self, node: ast.expr) -> str:
        pattern = rf"{STRING}|\b__column_(?P<place>\d+)\b"
        return re.sub(
            pattern, lambda at: quote(self._names[int(at["place"])]) if at["place"] else at[0], ast.unparse(node)
        )

    def _alias(self, name: str) -> str:
        self._names.append(name)
        return f"__column_{len(self._names) - 1}"

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = _called(node)
        match node:
            case ast.Call(args=[ast.Constant(value=str() as column)]) if name == "Q":
                return ast.Name(self._alias(column))
            case ast.Call(func=ast.Attribute(value=values, attr=method), args=[]) if method in _SUMMARY_METHODS:
                return _parsed(f"{_SUMMARY_METHODS[method]}({ast.unparse(values)})")
            case ast.Call(func=ast.Attribute(value=ast.Compare() as test, attr="astype"), args=[ast.Name(id="int")]):
                return test
        if name in _REWRITTEN and len(node.args) == _REWRITTEN[name].count("{"):
            return _parsed(_REWRITTEN[name].format(*map(ast.unparse, node.args)))
        if name in _RENAMED:
            node.func = ast.Name(_RENAMED[name])
        if name == "C":
            # Any contrasts give the same model, and we know only those against a reference level.
            contrasts = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg == "contrasts")]
            references = [one for one in contrasts if _called(one) in _TREATMENT and _has_arguments(one)]
            node.args = [node.args[0], *references]
        node.keywords = [
            one for one in node.keywords if one.arg not in ("contrasts", "constraints") and not _extends(one)
        ]
        return node


def _has_arguments(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and bool(node.args or node.keywords)


def _extends(keyword: ast.keyword) -> bool:
    """Whether it asks a spline to extend past its bounds, as ours always do."""
    return keyword.arg == "extrapolation" and ast.unparse(keyword.value) in ("'extend'", "'raise'")
