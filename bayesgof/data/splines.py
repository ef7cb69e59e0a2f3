"""Turn a spline or polynomial in a formula into the call from which formulaic builds its basis."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.expressions import Expression
from bayesgof.errors import DataError, FormulaError

_OPTIONS = ("df", "degree", "knots", "lower_bound", "upper_bound", "raw")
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

    if function == "ns":
        # R's natural spline is formulaic's `cr` with knots at quantiles of the rows, not of the distinct values.
        function = "cr"
        if "knots" not in options:
            n_knots = int(options.pop("df", 1)) - 1
            options["knots"] = _inner_knots(values, n_knots).tolist()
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
    """The options of the call as plain numbers. Only `knots` is a list."""
    second = "degree" if atom.function() == "poly" else "df"
    options: dict[str, Any] = {}
    for name, node in atom.call_options(second=second, allowed=_OPTIONS).items():
        value = np.asarray(atom.evaluate(frame, node))
        is_finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        if not is_finite or (value.ndim > 0 and name != "knots"):
            raise FormulaError(f"{name}= in {atom.text} must be a number")
        options[name] = np.atleast_1d(value).tolist() if name == "knots" else value.item()
    return options


def _b_spline_options(given: dict[str, Any], values: Array) -> dict[str, Any]:
    """Let a B-spline extend to new data past its range, and place its knots if formulaic's own would tie."""
    options = dict(given)
    n_knots = int(options.get("df", 0) - options.get("degree", _DEFAULT_DEGREE))
    if n_knots > 0 and "knots" not in options and not _are_distinct(_quantiles(values, n_knots), values):
        del options["df"]
        options["knots"] = _inner_knots(values, n_knots).tolist()
    options["extrapolation"] = "extend"
    return options


def _inner_knots(values: Array, count: int) -> Array:
    """Knots (count,) at quantiles of the rows.

    If those tie, the rows at the least and greatest value are left out. If they still tie, each distinct value
    counts once.
    """
    interior = values[(values > values.min()) & (values < values.max())]
    for sample in (values, interior):
        if len(sample):
            knots = _quantiles(sample, count)
            if _are_distinct(knots, values):
                return knots
    return _quantiles(np.unique(values), count)


def _quantiles(values: Array, count: int) -> Array:
    """The `count` quantiles that cut the values into equal parts."""
    probabilities = np.linspace(0, 1, count + 2)[1:-1]
    return np.quantile(values, probabilities)


def _are_distinct(knots: Array, values: Array) -> bool:
    """Whether the knots differ from one another and from both ends of the values."""
    gaps = np.diff([values.min(), *knots, values.max()])
    return bool((gaps > 0).all())
