"""Expressions over columns, read as in R and evaluated without `eval`.

Only columns, literals and what `functions.py` lists exist, so a formula from a saved file or a command line cannot
run code.
"""

from __future__ import annotations

import ast
import difflib
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.columns import (
    as_dates,
    as_values,
    column_of,
    counted,
    name_rows,
    padded_numbers,
    some,
    why_not_numbers,
)
from bayesgof.data.functions import (
    ELEMENTWISE,
    EXTREMES,
    LOGARITHMS,
    NESTABLE,
    OPERATORS,
    SPECIALS,
    SUMMARIES,
    WHOLE_TERMS,
    is_elementwise,
    is_in,
)
from bayesgof.data.syntax import ParsedExpression, quote
from bayesgof.errors import BayesgofError, DataError, FormulaError

__all__ = ["Expression", "expression_for", "quote"]


class Expression(ParsedExpression):
    """An expression that can be evaluated on a frame.

    The first frame that it meets fixes summaries such as `mean(x)`, and the order of labels. New data are then
    treated just as the fitted data were.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._summaries: dict[tuple[str, ast.AST], Any] = {}
        self._label_orders: dict[ast.AST, pd.CategoricalDtype | None] = {}

    def evaluate(self, frame: pd.DataFrame, node: ast.AST | None = None) -> Any:
        """The value of the expression, or of its part `node`: an array, a Categorical, a list or a scalar."""
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(node or self.node, frame)
        except BayesgofError:
            raise
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            reason = str(error).splitlines()[0]
            raise FormulaError(f"cannot evaluate {self.text}: {reason}") from None

    def values(self, frame: pd.DataFrame, node: ast.AST | None = None) -> Any:
        """As `evaluate`, but always of shape (rows,)."""
        value = self.evaluate(frame, node)
        if isinstance(value, list):
            raise FormulaError(f"{self.text} is a list, where one value for each row is needed")
        if np.ndim(value) == 0:
            return np.full(len(frame), value)
        return value

    def numbers(self, frame: pd.DataFrame, node: ast.AST | None = None) -> np.ndarray:
        """As `values`, for an expression that must give finite numbers."""
        return self.as_numbers(self.values(frame, node), frame, node)

    def floats(self, frame: pd.DataFrame, node: ast.AST) -> np.ndarray:
        """As `numbers`, but they need not be finite."""
        return self._as_floats(self.values(frame, node), node)

    def as_numbers(self, values: Any, frame: pd.DataFrame, node: ast.AST | None = None) -> np.ndarray:
        """The `values` that the expression has in a frame, which must be finite numbers."""
        node = node or self.node
        values = self._as_floats(values, node)
        not_finite = ~np.isfinite(values)
        if not_finite.any():
            where = name_rows(frame.index, not_finite, "infinite or undefined value")
            raise DataError(f"{self.source(node)} has {where}; correct or remove those rows")
        return values

    def _evaluate(self, node: ast.AST, frame: pd.DataFrame) -> Any:
        """The cases here are the whole grammar: any other syntax is refused."""
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return value
            case ast.Name():
                return as_values(column_of(frame, self._name(node)))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._evaluate(item, frame) for item in items]
            case ast.UnaryOp(op=ast.Not()):
                return self._floats(node.operand, frame) == 0
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                sign = -1 if isinstance(node.op, ast.USub) else 1
                return self._floats(node.operand, frame) * sign
            case ast.BoolOp():
                join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
                conditions = [self._floats(part, frame) != 0 for part in node.values]
                return reduce(join, conditions)
            case ast.BinOp() if type(node.op) in OPERATORS:
                return self._arithmetic(node, frame)
            case ast.Compare() if all(type(op) in OPERATORS for op in node.ops):
                return self._compare(node, frame)
            case ast.Call(func=ast.Attribute(attr="isin", value=column), args=[options], keywords=[]):
                sides = [self._evaluate(column, frame), self._evaluate(options, frame)]
                self._require_same_kind(sides, node)
                return is_in(*sides)
            case ast.Call(func=ast.Name() as function) if not node.keywords or self._name(function) in SPECIALS:
                return self._call(self._name(function), node.args, frame)
        raise FormulaError(f"{self.source(node)} is not allowed in an expression; compute a column first")

    def _floats(self, node: ast.AST, frame: pd.DataFrame) -> np.ndarray:
        """The value of a part that must be numeric. It need not be finite."""
        return self._as_floats(self._evaluate(node, frame), node)

    def _as_floats(self, value: Any, node: ast.AST) -> np.ndarray:
        """The `value` of `node` as floats. Dates are refused, and so is text, but for zero-padded numbers."""
        array = np.asarray(value)
        if array.dtype.kind == "M":
            raise DataError(f"{self.source(node)} holds dates; subtract a starting date to get a duration")
        if array.dtype.kind not in "biuf":
            if (numbers := padded_numbers(array)) is not None:
                return numbers
            name = self.source(node)
            remedy = "" if _written_numbers(array) is None else f"; write as.numeric({name})"
            raise DataError(f"{name} must be numeric but holds text such as {why_not_numbers(array)}{remedy}")
        return array.astype(float)

    def _parsed(self, node: ast.AST, frame: pd.DataFrame) -> np.ndarray:
        """The value of a part as floats, where text may spell the numbers."""
        array = np.asarray(self._evaluate(node, frame))
        numbers = _written_numbers(array)
        return self._as_floats(array if numbers is None else numbers, node)

    def _arithmetic(self, node: ast.BinOp, frame: pd.DataFrame) -> np.ndarray:
        """Arithmetic on numbers, or the days between two dates."""
        left = np.asarray(self._evaluate(node.left, frame))
        right = np.asarray(self._evaluate(node.right, frame))
        if isinstance(node.op, ast.Sub):
            left = as_dates(left, self.source(node.left))
            right = as_dates(right, self.source(node.right))
            if left.dtype.kind == right.dtype.kind == "M":
                return (left - right) / np.timedelta64(1, "D")
        operation = OPERATORS[type(node.op)]
        return operation(self._as_floats(left, node.left), self._as_floats(right, node.right))

    def _compare(self, node: ast.Compare, frame: pd.DataFrame) -> np.ndarray:
        """A comparison, or a chain of them such as `50 < age <= 60`."""
        needs_order = any(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in node.ops)
        sides = [self._comparable(part, frame, needs_order) for part in (node.left, *node.comparators)]
        self._require_same_kind(sides, node)
        outcomes = []
        for op, (left, right) in zip(node.ops, pairwise(sides), strict=True):
            outcomes.append(OPERATORS[type(op)](left, right))
        return np.asarray(reduce(np.logical_and, outcomes))

    def _comparable(self, node: ast.AST, frame: pd.DataFrame, needs_order: bool) -> Any:
        """One side of a comparison. If that `needs_order`, labels keep the order that they had in the first frame."""
        value = self._evaluate(node, frame)
        is_categorical = isinstance(value, pd.Categorical)
        is_ordered = is_categorical and value.ordered
        if node not in self._label_orders:
            self._label_orders[node] = value.dtype if is_ordered else None
        order = self._label_orders[node]
        if order is not None and needs_order:
            return self._in_order(value, order, node)
        if order is not None and is_ordered:
            return value
        return np.asarray(value) if is_categorical else value

    def _in_order(self, value: Any, order: pd.CategoricalDtype, node: ast.AST) -> pd.Categorical:
        """The labels in `value` as a Categorical with the given order."""
        labels = np.asarray(value, dtype=object)
        codes = order.categories.get_indexer(labels)
        unknown = labels[codes < 0]
        if len(unknown):
            known = some(order.categories.tolist(), 8)
            raise DataError(f"{self.source(node)} holds {unknown[0]!r}, which has no place in its order ({known})")
        return pd.Categorical.from_codes(codes, dtype=order)

    def _require_same_kind(self, sides: list[Any], node: ast.AST) -> None:
        """Refuse to compare text, numbers and dates with each other. NumPy would silently find them all unequal."""
        kinds = sorted(_kinds(sides))
        if len(kinds) > 1:
            remedy = "compute a column first" if "dates" in kinds else "put quotes round text, and none round numbers"
            raise DataError(f"{self.source(node)} compares {kinds[0]} with {kinds[1]}; {remedy}")

    def _call(self, name: str, args: list[ast.expr], frame: pd.DataFrame) -> Any:
        """The value of the function `name` at `args`."""
        match name, args:
            case "c", _:
                return [self._evaluate(arg, frame) for arg in args]
            case "I", [arg]:
                return self._evaluate(arg, frame)
            case "ifelse" | "where", [test, yes, no]:
                condition = self._floats(test, frame) != 0
                return np.where(condition, self._evaluate(yes, frame), self._evaluate(no, frame))
            case "as.numeric", [arg]:
                return self._parsed(arg, frame)
            case "center", [arg]:
                return self._centred(arg, frame)
            case "scale", [arg]:
                return self._centred(arg, frame) / self._summary("sd", arg, frame)
            case _, [arg] if name in SUMMARIES:
                return self._summary(name, arg, frame)
            case _, [arg] if name in LOGARITHMS:
                return self._logarithm(name, arg, frame)
            case _ if is_elementwise(name, len(args)):
                return self._elementwise(name, args, frame)
        raise self._call_error(name, len(args))

    def _elementwise(self, name: str, args: list[ast.expr], frame: pd.DataFrame) -> Any:
        """A function of numbers, or the first or last of some dates."""
        values = [np.asarray(self._evaluate(arg, frame)) for arg in args]
        if name in EXTREMES:
            values = [as_dates(value, self.source(arg)) for value, arg in zip(values, args, strict=True)]
            if all(value.dtype.kind == "M" for value in values):
                return ELEMENTWISE[name](*values)
        numbers = [self._as_floats(value, arg) for value, arg in zip(values, args, strict=True)]
        return ELEMENTWISE[name](*numbers)

    def _summary(self, name: str, node: ast.AST, frame: pd.DataFrame) -> Any:
        """A summary such as the mean, as it was in the first frame."""
        if (name, node) not in self._summaries:
            self._summaries[name, node] = SUMMARIES[name](self._floats(node, frame))
        return self._summaries[name, node]

    def _centred(self, node: ast.AST, frame: pd.DataFrame) -> np.ndarray:
        return self._floats(node, frame) - self._summary("mean", node, frame)

    def _logarithm(self, name: str, node: ast.AST, frame: pd.DataFrame) -> np.ndarray:
        values = self._floats(node, frame)
        too_small = values <= LOGARITHMS[name]
        if too_small.any():
            inner = self.source(node)
            where = name_rows(frame.index, np.broadcast_to(too_small, len(frame)), "non-positive value")
            raise DataError(f"{name}({inner}) meets {where}; shift it, as in log({inner} + 1), or use sqrt")
        return ELEMENTWISE[name](values)

    def _call_error(self, name: str, n_arguments: int) -> FormulaError:
        """The error that says why a call cannot be evaluated."""
        if name in WHOLE_TERMS:
            return FormulaError(f"{name}() must stand as a term of its own, not inside {self.text}")
        if name in NESTABLE:
            return FormulaError(f"{name}() cannot take {counted(n_arguments, 'argument')}, in {self.text}")
        closest = difflib.get_close_matches(name, [*NESTABLE, *WHOLE_TERMS], n=1)
        hint = f"did you mean {closest[0]}()? Otherwise compute" if closest else "compute"
        return FormulaError(f"unknown function {name}() in {self.text}; {hint} a column first")


def _written_numbers(array: np.ndarray) -> np.ndarray | None:
    """The values of text, if all of it spells numbers."""
    if pd.api.types.infer_dtype(array.ravel()) != "string":
        return None
    try:
        return array.astype(float)
    except ValueError:
        return None


def _kinds(value: Any) -> set[str]:
    """Which of "numbers", "text" and "dates" a value holds. A column of mixed objects holds none of them."""
    if isinstance(value, list):
        return {kind for item in value for kind in _kinds(item)}
    if isinstance(value, pd.Categorical):
        value = value.categories
    array = np.atleast_1d(np.asarray(value))
    if array.dtype.kind == "M":
        return {"dates"}
    if array.dtype.kind in "biuf":
        return {"numbers"}
    if pd.api.types.infer_dtype(array) == "string":
        return {"text"}
    return set()


def expression_for(text: str, frame: pd.DataFrame) -> Expression:
    """Read an argument that is a column's exact name or else an expression."""
    if text in frame.columns and "`" not in text:
        return Expression(f"`{text}`")
    return Expression(text)
