"""The operators and functions that a formula may use. No others exist."""

import ast
import inspect
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd


def is_in(values: Any, options: Any) -> np.ndarray:
    """R's `values %in% options`."""
    return pd.Series(values).isin(np.atleast_1d(options)).to_numpy()


def _round(value: Any, digits: Any = 0) -> Any:
    return np.round(value, int(digits))


def _with_one_argument(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda value: function(value)


def _across_arguments(function: Callable[..., Any]) -> Callable[..., Any]:
    def across(first: Any, second: Any, *others: Any) -> Any:
        return reduce(function, others, function(first, second))

    return across


OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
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
    ast.In: is_in,
    ast.NotIn: lambda values, options: ~is_in(values, options),
}

# Each logarithm is listed with the bound that its argument must exceed.
LOGARITHMS = {"log": 0, "log2": 0, "log10": 0, "log1p": -1}
_UNARY = ("exp", "sqrt", "abs", "sin", "cos", "tanh", "floor", "sign", "square", *LOGARITHMS)
# These turn numbers into numbers, row by row. The wrappers keep an extra argument from reaching NumPy, which would
# write its result there.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "ceil": lambda value: np.ceil(value),
    "ceiling": lambda value: np.ceil(value),
    "pmin": _across_arguments(np.minimum),
    "minimum": _across_arguments(np.minimum),
    "pmax": _across_arguments(np.maximum),
    "maximum": _across_arguments(np.maximum),
    "round": _round,
}
ELEMENTWISE.update({name: _with_one_argument(getattr(np, name)) for name in _UNARY})
# These take dates as well.
EXTREMES = ("pmin", "minimum", "pmax", "maximum")
# These turn a column into one number.
SUMMARIES: dict[str, Callable[[Any], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sd": lambda values: np.std(values, ddof=1),
}
# These may stand anywhere in an expression. `Expression` itself computes the ones that are named here.
NESTABLE = (*ELEMENTWISE, *SUMMARIES, "I", "c", "ifelse", "where", "center", "scale", "as.numeric")

FACTORS = ("C", "factor", "as.factor", "relevel")
SPLINES = ("bs", "ns", "cr", "cc", "poly")
SPECIALS = ("tv", "s", "cluster")
# These must be the outermost call of a term, and `SurvivalFormula` or `Design` reads them.
WHOLE_TERMS = (*FACTORS, *SPLINES, *SPECIALS, "strata", "offset")


def is_elementwise(name: str, n_arguments: int) -> bool:
    """Whether there is an elementwise function of this name that takes so many arguments."""
    if name not in ELEMENTWISE:
        return False
    try:
        inspect.signature(ELEMENTWISE[name]).bind(*range(n_arguments))
    except TypeError:
        return False
    return True
