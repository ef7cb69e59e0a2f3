"""Turn a user's `by` argument into groups of rows."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.columns import Grouping, as_values, cross, is_factor, levels_of, missing_in, name_rows
from bayesgof.data.expressions import expression_for
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, OptionError

RISK_SCORE = "risk_score"


def group_rows(
    table: SurvivalTable, by: Any, bins: int, cuts: Any, risk_score: Callable[[], Array] | None = None
) -> Grouping:
    """The codes (rows,) and labels of the groups. Rows where `by` is missing form a group of their own.

    `by` is anything that `covariate` reads, a list of such names, or one value a row. Continuous values are cut at
    `cuts`, or else at quantiles into `bins` groups.
    """
    if by is None:
        return np.zeros(len(table.frame), dtype=np.int64), ["all"]
    bins = limits.count("bins", bins, 2, limits.BAND_STRATA)
    variables = _variables_in(by, len(table.frame))
    _require_cuts_to_match(cuts, variables)

    groupings = []
    for variable in variables:
        if isinstance(variable, str):
            name = variable
            values, known = covariate(table, name, risk_score)
        else:
            name, values, known = _given_values(table, variable)
        own_cuts = cuts.get(name) if isinstance(cuts, Mapping) else cuts
        grouping = _group_values(name, values, table.users.rows.repeats[known], bins, own_cuts)
        groupings.append(_with_missing_group(name, grouping, known))
    codes, labels = cross(groupings)
    limits.enforce("strata in by", len(labels), limits.BAND_STRATA, "use fewer columns or bins")
    return codes, labels


def covariate(table: SurvivalTable, text: str, risk_score: Callable[[], Array] | None = None) -> tuple[Any, Array]:
    """The values of a variable in the rows where it is known, and the mask (rows,) of those rows.

    `text` is tried as a data column, a design column, "risk_score" and an expression, in that order.
    """
    known = np.ones(len(table.frame), dtype=bool)
    if text not in table.frame.columns:
        if text in table.names:
            return table.rows.x[:, table.names.index(text)], known
        if text == RISK_SCORE and risk_score is not None:
            return risk_score(), known

    expression = expression_for(text, table.frame)
    for name in expression.columns():
        _refuse_outcome(table, name)
    for missing in missing_in(table.frame, expression.columns()).values():
        known &= ~missing
    _require_some_known(text, known)
    frame = table.frame if known.all() else table.frame[known]
    values = expression.values(frame)
    if np.asarray(values).dtype.kind == "f" and not isinstance(values, pd.Categorical):
        values = expression.numbers(frame)  # this refuses infinite and undefined values
    return values, known


def increasing(name: str, values: Any) -> Array:
    """An argument that must be finite numbers in increasing order, as an array."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    is_finite_vector = array.ndim == 1 and array.size > 0 and np.isfinite(array).all()
    if not is_finite_vector or (np.diff(array) <= 0).any():
        raise OptionError(f"{name} must be finite numbers in increasing order, not {values!r}")
    return array


def _variables_in(by: Any, n_rows: int) -> list[Any]:
    """The variables to cross. A list of strings names several, unless it has one label for each row."""
    is_strings = isinstance(by, list | tuple) and all(isinstance(item, str) for item in by)
    if is_strings and len(by) not in (0, n_rows):
        return list(by)
    return [by]


def _require_cuts_to_match(cuts: Any, variables: list[Any]) -> None:
    if isinstance(cuts, Mapping):
        names = [variable for variable in variables if isinstance(variable, str)]
        for name in cuts:
            if name not in names:
                raise OptionError(f"cuts names {name!r}, which is not in by")
    elif cuts is not None and len(variables) > 1:
        raise OptionError("with several columns in by, give cuts as a dict: {'age': [50, 60]}")


def _refuse_outcome(table: SurvivalTable, name: str) -> None:
    if name in table.outcome_columns:
        raise DataError(f"{name} is part of the outcome; grouping or ordering by it would fake a misfit")


def _require_some_known(name: str, known: Array) -> None:
    if not known.any():
        raise DataError(f"{name} is missing in every row of the fit")


def _given_values(table: SurvivalTable, given: Any) -> tuple[str, Any, Array]:
    """For a variable given as one value a row: its name, its known values and the mask (rows,) of those."""
    index = table.frame.index
    if isinstance(given, pd.Series) and not given.index.equals(index):
        if not (given.index.is_unique and index.isin(given.index).all()):
            raise DataError("by is a Series whose index does not cover the rows of the fit")
        given = given.loc[index]
    if np.ndim(given) != 1 or len(given) != len(index):
        raise OptionError(f"by must be a column, an expression, a list of these, or {len(index):,} values")

    column = pd.Series(given)
    name = str(column.name or "group")
    known = column.notna().to_numpy()
    _refuse_outcome(table, name)
    _require_some_known(name, known)
    values = as_values(column[known])
    if not is_factor(values) and values.dtype.kind == "f" and np.isinf(values).any():
        where = name_rows(index[known], np.isinf(values), "infinite value")
        raise DataError(f"{name} has {where}")
    return name, values, known


def _with_missing_group(name: str, grouping: Grouping, known: Array) -> Grouping:
    """Extend a grouping of the `known` rows to all rows, with a last group for the others."""
    known_codes, labels = grouping
    codes = np.full(len(known), len(labels))
    codes[known] = known_codes
    if not known.all():
        labels = [*labels, f"{name} missing"]
    return codes, labels


def _group_values(name: str, values: Any, repeats: Array, bins: int, cuts: Any) -> Grouping:
    """Labels, and numbers with few distinct values, get a group for each level. Other numbers get intervals."""
    if is_factor(values) or values.dtype == bool:
        if cuts is not None:
            raise OptionError(f"cuts needs numbers to cut, but {name} holds labels")
        return _by_level(name, values)
    if values.dtype.kind == "M":
        raise DataError(f"{name} holds dates; make a column of years or periods and group by that")
    if cuts is not None:
        return _by_interval(name, values, increasing("cuts", cuts))
    if len(np.unique(values)) <= max(bins, 5):
        return _by_level(name, values)
    return _by_interval(name, values, _quantile_edges(np.repeat(values, repeats), bins))


def _by_level(name: str, values: Any) -> Grouping:
    codes, levels = levels_of(values)
    limits.enforce(f"levels of {name}", len(levels), limits.BAND_STRATA, "group them first")
    if isinstance(levels[0], bool):
        negation = f"not ({name})" if " " in name else f"not {name}"
        return codes, [name if level else negation for level in levels]
    if isinstance(levels[0], float):
        levels = distinct_roundings(np.array(levels) + 0.0)  # with no sign on a zero
    return codes, [f"{name} = {level}" for level in levels]


def _quantile_edges(values: Array, bins: int) -> Array:
    """The distinct cut points, at most `bins - 1`, that give groups of about equal size."""
    probabilities = np.arange(1, bins) / bins
    edges = np.unique(np.quantile(values, probabilities, method="inverted_cdf"))
    largest = values.max()
    if edges[-1] == largest:
        # Many rows share the largest value. A cut just below it keeps them apart from the group beneath.
        next_largest = values[values < largest].max()
        edges = np.unique([*edges[:-1], next_largest])
    return edges


def _by_interval(name: str, values: Array, edges: Array) -> Grouping:
    """Group by the intervals between `edges`, which are closed on the right. Empty intervals are left out."""
    shown = distinct_roundings(edges)
    inner_labels = [f"{lower} < {name} ≤ {upper}" for lower, upper in pairwise(shown)]
    labels = [f"{name} ≤ {shown[0]}", *inner_labels, f"{name} > {shown[-1]}"]
    interval = np.searchsorted(edges, values)
    present, codes = np.unique(interval, return_inverse=True)
    return codes, [labels[i] for i in present]


def distinct_roundings(values: Array) -> list[str]:
    """The shortest roundings, from four digits, that tell distinct values apart. Seventeen digits always do."""
    whole_digits = len(f"{np.abs(values).max():.0f}")
    fewest_digits = whole_digits if 4 < whole_digits < 10 else 4  # so that 12345 is not shown as 1.234e+04
    for digits in range(fewest_digits, 18):
        roundings = [f"{value:.{digits}g}" for value in values]
        if len(set(roundings)) == len(values):
            break
    return roundings
