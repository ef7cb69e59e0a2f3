"""Turn a user's `terms` argument into the panels to show, or into the values to sum residuals along."""

from collections.abc import Sequence

import numpy as np

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.columns import is_factor, levels_of
from bayesgof.data.design import smooth_name
from bayesgof.data.grouping import covariate
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.martingales.weighted import Martingales

Terms = Sequence[str] | str | None


def as_names(terms: Sequence[str] | str) -> list[str]:
    """One name or several, as a list."""
    return [terms] if isinstance(terms, str) else list(terms)


def chosen(terms: Terms, known: list[str]) -> list[str]:
    """The names that `terms` picks from `known`. None picks them all, and a factor or spline picks all its columns."""
    names = known if terms is None else as_names(terms)
    if not names:
        raise OptionError("there is nothing to show: terms is empty, or the model has none")
    picked = []
    for name in names:
        if name in known:
            picked.append(name)
            continue
        own_columns = [column for column in known if column.startswith(f"{name}[")]
        if not own_columns:
            limits.choice("terms", name, known)  # This refuses the name, and lists the known ones.
        picked.extend(own_columns)
    return picked


def constant_columns(model: Martingales) -> tuple[list[int], list[str]]:
    """The design columns that can be tested for a change over time, and a note on each term that cannot."""
    table = model.table
    notes = [f"{term} is not tested: its effect already changes over time." for term in table.varying]
    notes += table.notes_on_empty_levels(model.separated)
    constant = [j for own in table.constant_terms.values() for j in own]
    columns = sorted(j for j in constant if table.names[j] not in model.separated)
    if not columns:
        raise NotApplicableError(" ".join(notes) or "the model has no terms to test")
    return columns, notes


def has_two_values(values: Array) -> bool:
    """Whether there are at most two distinct values."""
    at_an_extreme = (values == values.min()) | (values == values.max())
    return bool(at_an_extreme.all())


def ordering(table: SurvivalTable, name: str) -> Array:
    """A column or expression as numbers (rows,), with NaN where it is missing."""
    if table.whole is not None:
        return ordering(table.whole, name)[table.rows.position]
    values, known = covariate(table, name)
    if is_factor(values):
        is_ordered = getattr(values, "ordered", False)
        values, levels = levels_of(values)
        if len(levels) > 2 and not is_ordered:
            raise DataError(f"{name} holds labels, which have no order to sum along; use residual_bands(fit, {name!r})")
    if values.dtype.kind == "M":  # Dates become seconds.
        values = values.astype("M8[s]").astype(float)
    numbers = np.full(len(known), np.nan)
    numbers[known] = values
    return numbers


def model_orderings(table: SurvivalTable) -> dict[str, Array]:
    """What to sum residuals along: each design column, but the underlying column for a spline or polynomial."""
    if table.whole is not None:
        return {name: values[table.rows.position] for name, values in model_orderings(table.whole).items()}
    splines = [smooth_name(term) for term in table.terms]  # each is a curve in a column that is already there
    orderings = {}
    for term, columns in table.terms.items():
        if term in splines:
            continue
        if _is_curve_in_one_column(table, term):
            source = table.sources[term][0]
            orderings[source] = ordering(table, source)
        else:
            for j in columns:
                orderings[table.names[j]] = table.rows.x[:, j]
    return orderings


def _is_curve_in_one_column(table: SurvivalTable, term: str) -> bool:
    """Whether a term expands one covariate into several design columns that are not the indicators of a factor."""
    columns = table.terms[term]
    sources = table.sources[term]
    if len(columns) <= 1 or len(sources) != 1:
        return False
    is_indicator = has_two_values(table.rows.x[:, columns[0]])
    return not is_indicator and sources[0] not in table.outcome_columns
