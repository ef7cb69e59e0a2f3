"""Expressions over columns, read as in R and evaluated without `eval`.

Only columns, literals, operators and the functions listed here exist, so a formula from a saved file or a
command line cannot run code.
"""

from __future__ import annotations

import ast
import difflib
import operator
import re
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.columns import as_values, column_of, name_rows, some
from bayesgof.errors import BayesgofError, DataError, FormulaError

STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
NAME = r"[^\W\d][\w.]*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{STRING}|`[^`]+`|{NUMBER}|{NAME}|%in%|%%|&&|\|\||!=|\S")
_SPELLING = {
    **{word: word for word in ("and", "or", "not", "in", "True", "False")},
    "TRUE": "True",
    "FALSE": "False",
    "^": "**",
    "%%": "%",
    "%in%": " in ",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "~": " not ",
}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda values, options: pd.Series(values).isin(np.atleast_1d(options)).to_numpy(),
    ast.NotIn: lambda values, options: ~pd.Series(values).isin(np.atleast_1d(options)).to_numpy(),
}
_LOGARITHMS = {"log": 0, "log2": 0, "log10": 0, "log1p": -1}
_UNARY = ("exp", "sqrt", "abs", "sin", "cos", "tanh", "floor", "sign", "square", *_LOGARITHMS)
_NUMERIC: dict[str, Callable[..., Any]] = {
    # The wrappers keep a second argument from reaching NumPy, which would write its result there.
    **{name: partial(lambda function, value: function(value), getattr(np, name)) for name in _UNARY},
    **dict.fromkeys(("ceil", "ceiling"), lambda value: np.ceil(value)),
    **dict.fromkeys(("pmin", "minimum"), lambda a, b: np.minimum(a, b)),
    **dict.fromkeys(("pmax", "maximum"), lambda a, b: np.maximum(a, b)),
    "round": lambda value, digits=0: np.round(value, int(digits)),
    "as.numeric": lambda value: value,
}
_SUMMARIES: dict[str, Callable[[Any], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sd": lambda values: np.std(values, ddof=1),
}
_OTHER = ("I", "c", "ifelse", "where", "center", "scale")
FACTORS = ("C", "factor", "as.factor", "relevel")
SPLINES = ("bs", "ns", "cr", "cc", "poly")


class Expression:
    """One parsed expression. The first frame it meets fixes summaries such as `mean(x)`, and the order of labels."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self._names: list[str] = []
        self._summaries: dict[tuple[str, ast.AST], Any] = {}
        self._orders: dict[ast.AST, pd.CategoricalDtype | None] = {}
        try:
            self.node: ast.expr = ast.parse(_TOKEN.sub(self._rewrite, self.text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            hint = "put `backticks` round names with spaces, and write == for equality"
            raise FormulaError(f"cannot read the expression {self.text!r}; {hint}") from None

    def _rewrite(self, match: re.Match[str]) -> str:
        token, rest = match.group(), match.string[match.end() :].lstrip()
        if token in _SPELLING:
            return _SPELLING[token]
        if token.startswith("`"):
            return self._alias(token[1:-1])
        if not re.fullmatch(NAME, token) or re.match("=(?!=)", rest):
            return token
        if rest.startswith("(") and token.endswith(".isin"):
            return self._alias(token.removesuffix(".isin")) + ".isin"
        return self._alias(token.removeprefix("np.") if rest.startswith("(") else token)

    def _alias(self, name: str) -> str:
        self._names.append(name)
        return f"_{len(self._names) - 1}"

    def function(self, node: ast.AST | None = None) -> str | None:
        """The name of the function that `node` (by default the whole expression) calls, if it is a call."""
        node = node or self.node
        return self._name(node.func) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None

    def _name(self, node: ast.Name) -> str:
        if not re.fullmatch(r"_\d+", node.id):
            raise FormulaError(f"cannot read the expression {self.text!r}")
        return self._names[int(node.id[1:])]

    def columns(self, node: ast.AST | None = None) -> list[str]:
        """The columns that the expression reads."""
        nodes = list(ast.walk(node or self.node))
        called = {id(part.func) for part in nodes if isinstance(part, ast.Call)}
        names = (self._name(part) for part in nodes if isinstance(part, ast.Name) and id(part) not in called)
        return list(dict.fromkeys(names))

    def source(self, node: ast.AST) -> str:
        """A part of the expression as text that could be typed again."""

        def restore(match: re.Match[str]) -> str:
            return quote(self._names[int(match[1])]) if match[1] else match.group()

        return re.sub(rf"{STRING}|\b_(\d+)\b", restore, ast.unparse(node))

    def evaluate(self, frame: pd.DataFrame, node: ast.AST | None = None) -> Any:
        """The value of the expression, or of a part: an array, a Categorical, a list or a scalar."""
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(node or self.node, frame)
        except BayesgofError:
            raise
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise FormulaError(f"cannot evaluate {self.text}: {str(error).splitlines()[0]}") from None

    def values(self, frame: pd.DataFrame, node: ast.AST | None = None) -> Any:
        """As `evaluate`, but always one value a row."""
        value = self.evaluate(frame, node)
        if isinstance(value, list):
            raise FormulaError(f"{self.text} is a list, where one value for each row is needed")
        return np.full(len(frame), value) if np.ndim(value) == 0 else value

    def numbers(self, frame: pd.DataFrame, node: ast.AST | None = None) -> np.ndarray:
        """As `values`, for an expression that must give finite numbers."""
        node = node or self.node
        values = self._numeric(self.values(frame, node), node)
        bad = ~np.isfinite(values)
        if bad.any():
            where = name_rows(frame.index, bad, "infinite or undefined value")
            raise DataError(f"{self.source(node)} has {where}; correct or remove those rows")
        return values

    def _numeric(self, value: Any, node: ast.AST) -> np.ndarray:
        array = np.asarray(value)
        if array.dtype.kind == "M":
            raise DataError(f"{self.source(node)} holds dates; subtract a starting date to get a duration")
        if array.dtype.kind not in "biuf":
            example = array.ravel().tolist()[:1]
            raise DataError(f"{self.source(node)} must be numeric but holds text such as {example}")
        return array.astype(float)

    def _evaluate(self, node: ast.AST, frame: pd.DataFrame) -> Any:
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return value
            case ast.Name():
                return as_values(column_of(frame, self._name(node)))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._evaluate(item, frame) for item in items]
            case ast.UnaryOp(op=ast.Not()):
                return self._number(node.operand, frame) == 0
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return self._number(node.operand, frame) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BoolOp():
                join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
                return reduce(join, [self._number(part, frame) != 0 for part in node.values])
            case ast.BinOp() if type(node.op) in _OPERATORS:
                left, right = (np.asarray(self._evaluate(part, frame)) for part in (node.left, node.right))
                if isinstance(node.op, ast.Sub) and left.dtype.kind == right.dtype.kind == "M":
                    return (left - right) / np.timedelta64(1, "D")
                return _OPERATORS[type(node.op)](self._numeric(left, node.left), self._numeric(right, node.right))
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                ranked = any(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in node.ops)
                sides = [self._comparable(part, frame, ranked) for part in (node.left, *node.comparators)]
                self._require_alike(sides, node)
                tests = [_OPERATORS[type(op)](*pair) for op, pair in zip(node.ops, pairwise(sides), strict=True)]
                return np.asarray(reduce(np.logical_and, tests))
            case ast.Call(func=ast.Attribute(attr="isin", value=owner), args=[options], keywords=[]):
                sides = [self._evaluate(part, frame) for part in (owner, options)]
                self._require_alike(sides, node)
                return _OPERATORS[ast.In](*sides)
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return self._call(self._name(function), node.args, frame)
        raise FormulaError(f"{self.source(node)} is not allowed in an expression; compute a column first")

    def _comparable(self, node: ast.AST, frame: pd.DataFrame, ranked: bool) -> Any:
        """One side of a comparison. If it is `ranked`, labels keep the order that they had in the first frame."""
        value = self._evaluate(node, frame)
        is_ordered = isinstance(value, pd.Categorical) and value.ordered
        order = self._orders.setdefault(node, value.dtype if is_ordered else None)
        if order is None or not (ranked or is_ordered):
            return np.asarray(value) if isinstance(value, pd.Categorical) else value
        if not ranked:
            return value
        labels = np.asarray(value, dtype=object)
        codes = order.categories.get_indexer(labels)
        if (codes < 0).any():
            raise DataError(
                f"{self.source(node)} holds {labels[codes < 0][0]!r}, which has no place in its order "
                f"({some(order.categories.tolist(), 8)})"
            )
        return pd.Categorical.from_codes(codes, dtype=order)

    def _require_alike(self, sides: list[Any], node: ast.AST) -> None:
        """NumPy finds text unequal to every number or date, which would silently select no rows."""
        kinds = sorted({kind for side in sides for kind in _kinds(side)})
        if len(kinds) > 1:
            remedy = "compute a column first" if "dates" in kinds else "put quotes round text, and none round numbers"
            raise DataError(f"{self.source(node)} compares {kinds[0]} with {kinds[1]}; {remedy}")

    def _number(self, node: ast.AST, frame: pd.DataFrame) -> np.ndarray:
        return self._numeric(self._evaluate(node, frame), node)

    def _summary(self, name: str, node: ast.AST, frame: pd.DataFrame) -> Any:
        if (name, node) not in self._summaries:
            self._summaries[name, node] = _SUMMARIES[name](self._number(node, frame))
        return self._summaries[name, node]

    def _call(self, name: str, args: list[ast.expr], frame: pd.DataFrame) -> Any:
        match name, args:
            case "c", _:
                return [self._evaluate(arg, frame) for arg in args]
            case "I", [arg]:
                return self._evaluate(arg, frame)
            case "ifelse" | "where", [test, yes, no]:
                return np.where(self._number(test, frame) != 0, self._evaluate(yes, frame), self._evaluate(no, frame))
            case "center" | "scale", [arg]:
                centred = self._number(arg, frame) - self._summary("mean", arg, frame)
                return centred / self._summary("sd", arg, frame) if name == "scale" else centred
            case _, [arg] if name in _SUMMARIES:
                return self._summary(name, arg, frame)
            case _, [arg] if name in _LOGARITHMS:
                values = self._number(arg, frame)
                bad = np.broadcast_to(values <= _LOGARITHMS[name], len(frame))
                if bad.any():
                    inner, where = self.source(arg), name_rows(frame.index, bad, "non-positive value")
                    raise DataError(f"{name}({inner}) meets {where}; shift it, as in log({inner} + 1), or use sqrt")
                return _NUMERIC[name](values)
            case _ if name in _NUMERIC and (name not in _UNARY or len(args) == 1):
                return _NUMERIC[name](*(self._number(arg, frame) for arg in args))
        if name in (*FACTORS, *SPLINES, "strata", "offset"):
            raise FormulaError(f"{name}() must stand as a term of its own, not inside {self.text}")
        known = [*_NUMERIC, *_SUMMARIES, *_OTHER]
        if name in known:
            raise FormulaError(f"{name}() cannot take {len(args)} arguments, in {self.text}")
        close = difflib.get_close_matches(name, [*known, *FACTORS, *SPLINES, "strata", "offset"], 1)
        hint = f"did you mean {close[0]}()? Otherwise compute" if close else "compute"
        raise FormulaError(f"unknown function {name}() in {self.text}; {hint} a column first")


def _kinds(value: Any) -> set[str]:
    """Which of numbers, text and dates a value holds; nothing for a column of mixed objects."""
    if isinstance(value, list):
        return {kind for item in value for kind in _kinds(item)}
    array = np.atleast_1d(np.asarray(value.categories if isinstance(value, pd.Categorical) else value))
    if array.dtype.kind in "biufM":
        return {"dates" if array.dtype.kind == "M" else "numbers"}
    return {"text"} if pd.api.types.infer_dtype(array) == "string" else set()


def quote(name: str) -> str:
    """A column name as it must be written in a formula."""
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def expression_for(text: str, frame: pd.DataFrame) -> Expression:
    """Read an argument that is a column's exact name or else an expression."""
    return Expression(f"`{text}`" if text in frame.columns and "`" not in text else text)
