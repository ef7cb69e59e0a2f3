"""Turn a user's `by` argument into groups of rows."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.columns import as_values, cross, is_factor, levels_of, missing_in, name_rows
from bayesgof.data.expressions import expression_for
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, OptionError

RISK_SCORE = "risk_score"


def covariate(table: SurvivalTable, text: str, risk_score: Callable[[], Array] | None = None) -> tuple[Any, Array]:
    """The values of a design column, data column or expression where it is known, and where that is."""
    known = np.ones(len(table.frame), dtype=bool)
    if text not in table.frame.columns:
        if text in table.names:
            return table.rows.x[:, table.names.index(text)], known
        if text == RISK_SCORE and risk_score is not None:
            return risk_score(), known
    expression = expression_for(text, table.frame)
    for name in expression.columns():
        if name in table.outcome_columns:
            raise _outcome_error(name)
    for where in missing_in(table.frame, expression.columns()).values():
        known &= ~where
    if not known.any():
        raise DataError(f"{text} is missing in every row of the fit")
    frame = table.frame if known.all() else table.frame[known]
    values = expression.values(frame)
    if np.asarray(values).dtype.kind == "f" and not isinstance(values, pd.Categorical):
        values = expression.numbers(frame)
    return values, known


def _outcome_error(name: str) -> DataError:
    return DataError(f"{name} is part of the outcome; grouping or ordering by it would fake a misfit")


def group_rows(
    table: SurvivalTable, by: Any, bins: int, cuts: Any, risk_score: Callable[[], Array] | None = None
) -> tuple[Array, list[str]]:
    """Codes and labels of the groups. Rows where `by` is missing form a group of their own."""
    if by is None:
        return np.zeros(len(table.frame), dtype=np.int64), ["all"]
    bins = limits.count("bins", bins, 2, limits.BAND_STRATA)
    several = isinstance(by, list | tuple) and len(by) > 0 and all(isinstance(item, str) for item in by)
    keys = list(by) if several and len(by) != len(table.frame) else [by]
    if isinstance(cuts, Mapping):
        if unknown := [key for key in cuts if key not in [k for k in keys if isinstance(k, str)]]:
            raise OptionError(f"cuts names {unknown[0]!r}, which is not in by")
    elif cuts is not None and len(keys) > 1:
        raise OptionError("with several columns in by, give cuts as a dict: {'age': [50, 60]}")
    parts = []
    for key in keys:
        name, (values, known) = (key, covariate(table, key, risk_score)) if isinstance(key, str) else _given(table, key)
        codes, labels = _split(name, values, bins, cuts.get(name) if isinstance(cuts, Mapping) else cuts)
        full = np.full(len(known), len(labels))
        full[known] = codes
        parts.append((full, labels if known.all() else [*labels, f"{name} missing"]))
    codes, labels = cross(parts)
    limits.enforce("strata in by", len(labels), limits.BAND_STRATA, "use fewer columns or bins")
    return codes, labels


def _given(table: SurvivalTable, values: Any) -> tuple[str, tuple[Any, Array]]:
    index = table.frame.index
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise DataError("by is a Series whose index does not cover the rows of the fit")
        values = values.loc[index]
    if np.ndim(values) != 1 or len(values) != len(index):
        raise OptionError(f"by must be a column, an expression, a list of these, or {len(index):,} values")
    column = pd.Series(values)
    name, known = str(column.name or "group"), column.notna().to_numpy()
    if name in table.outcome_columns:
        raise _outcome_error(name)
    if not known.any():
        raise DataError(f"{name} is missing in every row of the fit")
    values = as_values(column[known])
    if not is_factor(values) and values.dtype.kind == "f" and np.isinf(values).any():
        raise DataError(f"{name} has {name_rows(index[known], np.isinf(values), 'infinite value')}")
    return name, (values, known)


def _split(name: str, values: Any, bins: int, cuts: Any) -> tuple[Array, list[str]]:
    if not is_factor(values) and values.dtype.kind == "M":
        raise DataError(f"{name} holds dates; make a column of years or periods and group by that")
    if is_factor(values) or values.dtype == bool or (cuts is None and len(np.unique(values)) <= max(bins, 5)):
        if cuts is not None:
            raise OptionError(f"cuts needs numbers to cut, but {name} holds labels")
        codes, levels = levels_of(values)
        limits.enforce(f"levels of {name}", len(levels), limits.BAND_STRATA, "group them first")
        if isinstance(levels[0], bool):
            return codes, [name if level else f"not ({name})" if " " in name else f"not {name}" for level in levels]
        shown = _digits(np.array(levels)) if isinstance(levels[0], float) else levels
        return codes, [f"{name} = {level}" for level in shown]
    if cuts is None:
        edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="inverted_cdf"))
        if edges[-1] == values.max():  # a heap at the top would otherwise swallow the group below it
            edges = np.unique([*edges[:-1], values[values < values.max()].max()])
    else:
        edges = increasing("cuts", cuts)
    text = _digits(edges)
    labels = [f"{name} ≤ {text[0]}", *(f"{a} < {name} ≤ {b}" for a, b in pairwise(text)), f"{name} > {text[-1]}"]
    present, codes = np.unique(np.searchsorted(edges, values), return_inverse=True)
    return codes, [labels[i] for i in present]


def increasing(name: str, values: Any) -> Array:
    """An argument that must be finite numbers in increasing order."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise OptionError(f"{name} must be finite numbers in increasing order, not {values!r}")
    return array


def _digits(values: Array) -> list[str]:
    """The shortest roundings, from four digits, that tell the values apart."""
    whole = len(f"{np.abs(values).max():.0f}")  # so that 12345 is not shown as 1.234e+04
    candidates = ([f"{value:.{digits}g}" for value in values] for digits in range(whole if 4 < whole < 10 else 4, 18))
    return next(text for text in candidates if len(set(text)) == len(values))
