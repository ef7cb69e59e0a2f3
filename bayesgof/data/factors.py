"""The levels of the factors and of the baseline strata in a formula."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.columns import (
    Grouping,
    are_dates,
    cross,
    int_if_whole,
    levels_of,
    name_rows,
    padded_numbers,
    some,
    units_of,
)
from bayesgof.data.expressions import Expression
from bayesgof.data.functions import FACTORS
from bayesgof.errors import DataError, LimitError, ValidityWarning, warn

_FEW_LEVELS = 10


def factor_values(atom: Expression, frame: pd.DataFrame, node: ast.expr) -> Any:
    """The values (rows,) of an argument of `atom` that is to be taken as a factor."""
    # The inner call in `relevel(factor(stage), ref=4)` adds nothing, so it is unwrapped.
    if isinstance(node, ast.Call) and atom.function(node) in FACTORS and len(node.args) == 1 and not node.keywords:
        node = node.args[0]
    values = atom.values(frame, node)
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        # This refuses NaN, whose code of -1 would otherwise pass for the last level.
        return atom.numbers(frame, node)
    return values


def strata_of(atom: Expression, frame: pd.DataFrame) -> Grouping:
    """The strata of one `strata(...)` call, with labels such as `sex=f, stage=2`."""
    groupings = []
    for node in atom.call_arguments(most=20):
        codes, levels = levels_of(factor_values(atom, frame, node))
        limits.enforce(f"levels of {atom.text}", len(levels), limits.BASELINE_STRATA, "group them")
        name = atom.source(node)
        # 1 and 1.0 must name the same stratum in new data.
        labels = [f"{name}={int_if_whole(level)}" for level in levels]
        groupings.append((codes, labels))
    return cross(groupings)


def refuse_numbers_as_text(label: str, codes: Array, levels: list[Any], index: pd.Index) -> None:
    """Refuse a text column whose many levels are mostly numbers: it is a measurement, not a factor.

    Numbers with a unit may be doses or stages, and dates may be batches, so they get a warning.
    """
    if len(levels) > _FEW_LEVELS and are_dates(levels):
        message = f"{label} holds dates, and each of the {len(levels):,} would be a level of a factor"
        remedy = f"for a trend in days, write I({label} - {levels[0]!r})"
        if len(levels) > _most_levels(len(codes)):
            raise LimitError(f"{message}, which is past the limit; {remedy}")
        warn(f"{message}; {remedy}, and for the factor C({label})", ValidityWarning)
    units = units_of(levels)
    if (len(units) == 1 and len(levels) > 2) or (units and len(levels) > _FEW_LEVELS):
        warn(
            f"{label} holds {some([repr(level) for level in levels])}, which look like numbers with a unit; "
            f"remove the unit to fit a slope, or write C({label}) for a factor of {len(levels):,} levels",
            ValidityWarning,
        )
    is_number = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if is_number.sum() <= _FEW_LEVELS or is_number.mean() <= 0.5:
        return
    remedy = f"convert it with pandas.to_numeric, or write C({label}) if it is a factor"
    if padded_numbers(np.array(levels, dtype=object)) is not None:
        raise DataError(
            f"{label} holds zero-padded numbers; write as.numeric({label}), or C({label}) if they are codes"
        )
    if is_number.all():
        raise DataError(f"{label} holds numbers stored as text; {remedy}")
    first_word = levels[int(np.argmin(is_number))]
    where = name_rows(index, ~is_number[codes], "word")
    raise DataError(f"{label} is numeric but for {where}, such as {first_word!r}; correct that and {remedy}")


def require_usable_levels(label: str, levels: list[Any], n_rows: int) -> None:
    """Refuse a factor with one level, or with so many that it looks like an ID."""
    if len(levels) < 2:
        raise DataError(f"{label} is constant (always {levels[0]!r}), so it has no effect; remove it")
    if len(levels) > _most_levels(n_rows):
        raise LimitError(
            f"{label} has {len(levels):,} levels in {n_rows:,} rows, past the limit for a factor; "
            "if it is an ID, remove it, pass it as subject=, or write it in cluster() or as (1 | ...)"
        )


def _most_levels(n_rows: int) -> float:
    return min(limits.DESIGN_COLUMNS, max(30, n_rows / 2))


def order_levels(atom: Expression, levels: list[Any], frame: pd.DataFrame) -> list[Any]:
    """The levels in the order that `levels=` and `ref=` ask for. The first is the reference."""
    if atom.function() not in FACTORS:
        return levels
    options = atom.call_options(second="ref", allowed=("ref", "levels"))
    if "levels" in options:
        order = list(np.atleast_1d(atom.evaluate(frame, options["levels"])))
        unlisted = [level for level in levels if level not in order]
        if unlisted:
            raise DataError(f"{atom.text} leaves out the levels {some(unlisted)}")
        levels = sorted(levels, key=order.index)
    if "ref" in options:
        reference = atom.evaluate(frame, _reference_node(atom, options["ref"]))
        if np.ndim(reference) or reference not in levels:
            raise DataError(f"the reference in {atom.text} is not one of the levels {some(levels, 8)}")
        levels = sorted(levels, key=lambda level: level != reference)  # the others keep their order
    return levels


def _reference_node(atom: Expression, node: ast.expr) -> ast.expr:
    """The reference level itself, which may be wrapped as in `C(arm, Treatment("placebo"))`."""
    if isinstance(node, ast.Call) and atom.function(node) in ("Treatment", "contr.treatment"):
        if node.args:
            return node.args[0]
        if node.keywords:
            return node.keywords[0].value
    return node
