"""Turn a spline or polynomial in a formula into the call from which formulaic builds its basis."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.expressions import Expression
from bayesgof.errors import DataError, FormulaError

_OPTIONS = ("df", "degree", "knots", "lower_bound", "upper_bound", "raw")
_BOUNDARY = "Boundary.knots"  # of ns() and bs(), as in R
_LISTS = ("knots", _BOUNDARY)
_DEFAULT_DEGREE = 3


def spline_call(key: str, atom: Expression, frame: pd.DataFrame, values: Array) -> tuple[str, int]:
    """The call for formulaic, such as `bs(v0, df=4)`, and a rough count of its columns, for the size limits.

    `values` (rows,) are those of the spline's variable. The call is rebuilt from numbers alone, so that none of the
    user's text reaches formulaic.
    """
    function = atom.function()
    options = _read_options(atom, frame)
    width = int(abs(options.get("df", 0)) + abs(options.get("degree", 0)) + len(options.get("knots", ())))
    limits.enforce(f"columns of {atom.text}", width, limits.DESIGN_COLUMNS, "use fewer")
    if len(np.unique(values)) <= max(options.get("df", 1), options.get("degree", 1)):
        raise DataError(f"{atom.text} needs more distinct values than it has columns; lower df or degree")

    if _BOUNDARY in options:
        options = _with_boundary(atom, options, values)
    if function == "ns":
        # R's natural spline is formulaic's `cr` with knots at quantiles of the rows, not of the distinct values.
        function = "cr"
        if "knots" not in options:
            n_knots = int(options.pop("df", 1)) - 1
            options["knots"] = _inner_knots(values, n_knots, _range(values)).tolist()
        if not options["knots"]:  # with no inner knot it is a straight line
            return key, 1
    if function in ("cr", "cc"):
        options["constraints"] = "center"  # the baseline hazard holds the constant
    if function == "bs":
        options = _b_spline_options(options, values)

    keywords = [f"{name}={value!r}" for name, value in options.items()]
    arguments = ", ".join([key, *keywords])
    return f"{function}({arguments})", width or _DEFAULT_DEGREE


def _read_options(atom: Expression, frame: pd.DataFrame) -> dict[str, Any]:
    """The options of the call as plain numbers. Only knots are lists."""
    second = "degree" if atom.function() == "poly" else "df"
    allowed = (*_OPTIONS, _BOUNDARY) if atom.function() in ("ns", "bs") else _OPTIONS
    options: dict[str, Any] = {}
    for name, node in atom.call_options(second=second, allowed=allowed).items():
        value = np.asarray(atom.evaluate(frame, node))
        is_finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        if not is_finite or (value.ndim > 0 and name not in _LISTS):
            raise FormulaError(f"{name}= in {atom.text} must be a number")
        options[name] = np.sort(value, axis=None).tolist() if name in _LISTS else value.item()
    return options


def _with_boundary(atom: Expression, given: dict[str, Any], values: Array) -> dict[str, Any]:
    """`Boundary.knots` as formulaic's bounds. As in R, the rows outside them have no say in the inner knots."""
    options = dict(given)
    ends = options.pop(_BOUNDARY)
    if len(ends) != 2 or ends[0] == ends[1]:
        raise FormulaError(f"{_BOUNDARY}= in {atom.text} must be two different numbers, as in c(45, 75)")
    if "lower_bound" in options or "upper_bound" in options:
        raise FormulaError(f"{atom.text} gives its bounds twice; keep only {_BOUNDARY}=")
    lower, upper = ends

    n_without_knots = 1 if atom.function() == "ns" else options.get("degree", _DEFAULT_DEGREE)
    n_knots = int(options.get("df", 0) - n_without_knots)
    if n_knots > 0 and "knots" not in options:
        inside = values[(values >= lower) & (values <= upper)]
        if len(np.unique(inside)) < 2:
            raise DataError(f"{atom.text} has too few values between its {_BOUNDARY} to place knots; widen them")
        del options["df"]
        options["knots"] = _inner_knots(inside, n_knots, (lower, upper)).tolist()
    if not all(lower < knot < upper for knot in options.get("knots", ())):
        raise FormulaError(f"the knots of {atom.text} must lie between its {_BOUNDARY}")
    return options | {"lower_bound": lower, "upper_bound": upper}


def _b_spline_options(given: dict[str, Any], values: Array) -> dict[str, Any]:
    """Let a B-spline extend to new data past its range, and place its knots if formulaic's own would tie."""
    options = dict(given)
    n_knots = int(options.get("df", 0) - options.get("degree", _DEFAULT_DEGREE))
    if n_knots > 0 and "knots" not in options and not _are_distinct(_quantiles(values, n_knots), _range(values)):
        del options["df"]
        options["knots"] = _inner_knots(values, n_knots, _range(values)).tolist()
    options["extrapolation"] = "extend"
    return options


def _inner_knots(values: Array, count: int, ends: tuple[float, float]) -> Array:
    """Knots (count,) at quantiles of the rows, between the spline's `ends`.

    If those tie, the rows at the least and greatest value are left out. If they still tie, each distinct value
    counts once.
    """
    interior = values[(values > values.min()) & (values < values.max())]
    for sample in (values, interior):
        if len(sample):
            knots = _quantiles(sample, count)
            if _are_distinct(knots, ends):
                return knots
    return _quantiles(np.unique(values), count)


def _quantiles(values: Array, count: int) -> Array:
    """The `count` quantiles that cut the values into equal parts."""
    probabilities = np.linspace(0, 1, count + 2)[1:-1]
    return np.quantile(values, probabilities)


def _range(values: Array) -> tuple[float, float]:
    return values.min(), values.max()


def _are_distinct(knots: Array, ends: tuple[float, float]) -> bool:
    """Whether the knots differ from one another and from both ends."""
    gaps = np.diff([ends[0], *knots, ends[1]])
    return bool((gaps > 0).all())
