"""The calls in a formula that say how a term acts, or how rows are grouped: `tv`, `s`, `cluster` and `(1 | g)`."""

import ast

import numpy as np
import pandas as pd

from bayesgof.data.expressions import Expression
from bayesgof.data.functions import FACTORS, SPECIALS, SPLINES
from bayesgof.errors import FormulaError

MOST_PERIODS = 50
_MOST_DF = 30


def variable_of(atom: Expression) -> str:
    """The text of the variable in `tv(...)` or `s(...)`, which is also a plain term of the model."""
    function = atom.function()
    variable = atom.call_arguments(most=2 if function == "tv" else 1)[0]
    inner = atom.function(variable)
    if inner in (*SPECIALS, "strata", "offset"):
        hint = "; for a curve whose slope also changes over time, write s(x) + tv(x)" if inner in ("s", "tv") else ""
        raise FormulaError(f"{inner}() cannot stand inside {atom.text}{hint}")
    if function == "s" and inner in (*FACTORS, *SPLINES):
        raise FormulaError(f"{atom.text} needs one column of numbers, not {inner}()")
    if isinstance(variable, ast.BinOp):
        raise FormulaError(
            f"{atom.text} takes one variable; write {function}(a) + {function}(b), or wrap arithmetic in I(...)"
        )
    if not atom.columns(variable):
        raise FormulaError(f"{atom.text} names no column")
    return atom.source(variable)


def cuts_of(atom: Expression) -> tuple[float, ...] | None:
    """The times between the periods of `tv(x, cuts=...)`, or None if they are left to us."""
    options = atom.call_options(second="cuts", allowed=("cuts",))
    if not options:
        return None
    cuts = np.atleast_1d(_constant(atom, options["cuts"]))
    are_times = cuts.ndim == 1 and cuts.size > 0 and cuts.dtype.kind in "iuf" and np.isfinite(cuts).all()
    if not are_times or cuts[0] <= 0 or (np.diff(cuts) <= 0).any():
        raise FormulaError(f"cuts in {atom.text} must be positive times in increasing order, as in cuts=c(90, 180)")
    if len(cuts) >= MOST_PERIODS:
        raise FormulaError(f"{atom.text} has over {MOST_PERIODS} periods; use fewer, or leave out cuts")
    return tuple(cuts.astype(float).tolist())


def df_of(atom: Expression) -> int | None:
    """The most degrees of freedom that `s(x, df=...)` allows, or None if they are left to us."""
    options = atom.call_options(second="df", allowed=("df",))
    if not options:
        return None
    df = _constant(atom, options["df"])
    if df.ndim or df.dtype.kind not in "iu" or not 2 <= df <= _MOST_DF:
        raise FormulaError(f"df in {atom.text} must be a whole number from 2 to {_MOST_DF}")
    return int(df)


def _constant(atom: Expression, node: ast.expr) -> np.ndarray:
    if atom.columns(node):
        raise FormulaError(f"the options of {atom.text} must be written as numbers, not names")
    return np.asarray(atom.evaluate(pd.DataFrame(), node))


def grouping_column(atom: Expression, written: str) -> str:
    """The column in `cluster(g)` or `(1 | g)`, which the user wrote as `written`."""
    assert isinstance(atom.node, ast.Call)
    node = atom.node.args[0] if len(atom.node.args) == 1 and not atom.node.keywords else None
    if isinstance(node, ast.Call) and atom.function(node) in FACTORS and len(node.args) == 1:
        node = node.args[0]
    if not isinstance(node, ast.Name):
        raise FormulaError(f"{written} takes the name of one column; to cross or nest groups, make a column of them")
    return atom.columns(node)[0]


def refuse_other_spellings(atom: Expression) -> None:
    """Name our spelling of a term that is written as in one of R's packages."""
    for node in ast.walk(atom.node):
        function = atom.function(node)
        if function is None:
            continue
        assert isinstance(node, ast.Call)
        x = atom.source(node.args[0]) if node.args else "x"
        if function in ("tt", "tvc"):
            advice = f"for an effect that changes over time write tv({x}), or tv({x}, cuts=c(...)) for periods"
        elif function.split(".")[0] == "frailty":
            advice = f"for a shared log-normal frailty write (1 | {x}); other laws are not supported"
        elif function == "pspline":
            advice = f"for a penalised smooth write s({x})"
        elif function == "rcs":
            advice = f"for a restricted cubic spline with k knots write ns({x}, df=k - 1), or s({x}) for a smooth"
        else:
            continue
        raise FormulaError(f"{function}() is not a term here; {advice}")
