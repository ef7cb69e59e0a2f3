"""What a fit takes with it into a file: the columns that its model uses, and codes in place of people's labels.

Codes are text such as `#17`, since whole numbers would pass for the user's own index or record numbers, and pandas
would line them up with the wrong rows.
"""

import ast
import hashlib
import re
from collections.abc import Collection, Iterable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.data.columns import COLUMNS_WITHHELD, column_of
from bayesgof.data.expressions import expression_for
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError
from bayesgof.models.model import Model

# With gap times or paired organs each row counts as a subject, and only its name shows that a group is a person.
_NAME_OF_PERSON = re.compile(r"^id$|^name$|subj|patient|patid|person|participant|record|mrn", re.IGNORECASE)


def as_saved(model: Model, keep: Any) -> Model:
    """The model as its file is to hold it. `keep` is the argument of `Fit.save`."""
    if isinstance(keep, str) and keep == "all":
        return model
    kept = kept_columns(model.table.frame, keep)
    read = _columns_read(model)
    subject = _subject_column(model)
    if subject in read and subject not in kept and not _are_row_numbers(model.table.subject_index):
        raise OptionError(
            f"{subject} labels the subjects, but the model also reads its values, so it cannot be saved as codes; "
            f"to store the labels pass keep=[{subject!r}], or else number the subjects yourself and fit again"
        )

    model = with_codes(model, kept)
    table = model.table
    stored = {*read, *table.parsed.grouping_columns, subject, *kept}
    compared = _compared_columns(table)
    columns = {name: _in_use(column, name in compared) for name, column in table.frame.items() if name in stored}
    frame = pd.DataFrame(columns)
    if COLUMNS_WITHHELD in table.frame.attrs or len(columns) < table.frame.shape[1]:
        frame.attrs[COLUMNS_WITHHELD] = True
    by_row = {name: _in_use(getattr(model.spec, name)) for name in model.spec.given_by_row()}
    return replace(model, table=replace(table, frame=frame), spec=replace(model.spec, **by_row))


def table_as_saved(table: SurvivalTable, read: Collection[Any], subject: str | None) -> SurvivalTable:
    """A table with no model of its own: with the columns that are `read`, and codes for its subjects and clusters."""
    mark = _mark(table)
    coded = {subject, table.parsed.cluster} - {*read, None}
    frame = table.frame.set_axis(_codes_for(table.frame.index, ""))
    columns = {
        name: _coded_values(column, mark) if name in coded else _in_use(column, is_compared=True)
        for name, column in frame.items()
        if name in coded or name in read
    }
    frame = pd.DataFrame(columns)
    frame.attrs[COLUMNS_WITHHELD] = True
    labels = {"subjects": (table.subjects, subject), "clusters": (table.clusters, table.parsed.cluster)}
    codes = {
        name: _codes_for(own, mark) for name, (own, column) in labels.items() if own is not None and column in coded
    }
    return replace(table, frame=frame, **codes)


def with_codes(model: Model, kept: Collection[str] = ()) -> Model:
    """The model with codes for the labels of its rows, subjects and clusters, except in the `kept` columns."""
    table = model.table
    mark = _mark(table)
    subject = _subject_column(model)
    cluster = table.parsed.cluster
    frailty = table.parsed.frailty
    as_given = {*kept, *_columns_read(model)}
    if frailty is not None and not _frailties_are_of_people(table):
        as_given.add(frailty)

    def coded(labels: pd.Index | None, column: str | None) -> pd.Index | None:
        return labels if labels is None or column in as_given else _codes_for(labels, mark)

    frame = table.frame.set_axis(_codes_for(table.frame.index, ""))
    for name in {subject, cluster, frailty} - as_given:
        if name is not None:
            frame[name] = _coded_values(frame[name], mark)
    table = replace(
        table,
        frame=frame,
        subjects=coded(table.subjects, subject),
        clusters=coded(table.clusters, cluster),
        frailties=coded(table.frailties, frailty),
    )

    spec = model.spec
    if "subject" in spec.given_by_row():
        spec = replace(spec, subject=_coded_values(spec.subject, mark))
    posterior = model.posterior
    if posterior is not None and table.frailties is not None and not model.traits.reads_frame:
        posterior = replace(posterior, coords=posterior.coords | {"group": list(map(str, table.frailties))})
    return replace(model, table=table, spec=spec, posterior=posterior)


def kept_columns(frame: pd.DataFrame, keep: Any) -> list[str]:
    """The names in `keep`, each of which must be a column."""
    if keep is None:
        return []
    names = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    for name in names:
        if not isinstance(name, str):
            raise OptionError(f"keep must be a list of columns' names, or 'all', not {keep!r}")
        column_of(frame, name)
    return names


def _columns_read(model: Model) -> set[str]:
    """The columns whose values matter to the model, and not only which rows share a value."""
    table = model.table
    spec = model.spec
    names = {*table.parsed.response.columns(), *table.parsed.covariate_columns}
    for argument in fields(spec):
        value = getattr(spec, argument.name)
        if argument.name == "subject" or argument.name not in spec.per_row or not isinstance(value, str | list):
            continue
        for text in [value] if isinstance(value, str) else value:
            if text != argument.default and text not in table.names:
                names.update(expression_for(text, table.frame).columns())
    return names


def _subject_column(model: Model) -> str | None:
    """The column of the subjects' labels. Without `subject=`, it is that of any groups whose rows were joined."""
    if model.spec.subject is None and model.table.subjects is not None:
        return next(iter(model.table.parsed.grouping_columns), None)
    return model.spec.subject_column


def _frailties_are_of_people(table: SurvivalTable) -> bool:
    """Whether the groups of `(1 | g)` are people. The labels of others, such as centres, are needed for predictions."""
    assert table.frailties is not None
    return len(table.frailties) == table.rows.n_subjects or bool(_NAME_OF_PERSON.search(str(table.parsed.frailty)))


def _compared_columns(table: SurvivalTable) -> set[str]:
    """The columns that the formula compares with something, as in `stage >= "II"`."""
    names = set()
    formulas = [table.parsed, *(design.formula for design in table.sides.values())]
    for expression in (table.parsed.response, *(atom for formula in formulas for atom in formula.atoms.values())):
        for node in ast.walk(expression.node):
            if isinstance(node, ast.Compare):
                names.update(expression.columns(node))
    return names


def _in_use(column: pd.Series, is_compared: bool = False) -> pd.Series:
    """Without the categories that no row has, unless a comparison needs their order."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or (is_compared and column.cat.ordered):
        return column
    return column.cat.remove_unused_categories()


def _mark(table: SurvivalTable) -> str:
    """An ending that these outcomes give to their codes, so that those of another cohort never match them."""
    outcomes = np.column_stack([table.rows.start, table.rows.last_seen, table.rows.subject]).astype("<f8")
    return "-" + hashlib.sha256(outcomes.tobytes()).hexdigest()[:6]


def _are_row_numbers(labels: pd.Index) -> bool:
    """Whether labels only count, in order, from 0 or from 1. They then tell nothing, and need no codes."""
    places = np.arange(len(labels))
    return labels.dtype.kind in "iuf" and (np.array_equal(labels, places) or np.array_equal(labels, places + 1))


def _codes_for(labels: pd.Index, mark: str) -> pd.Index:
    if _are_row_numbers(labels):
        return labels
    name = labels.name if mark else None
    return pd.Index([f"#{place + 1}{mark}" for place in range(len(labels))], name=name)


def _coded_values(column: pd.Series, mark: str) -> pd.Series:
    """A code for each row's label. Codes go by first appearance, as a table's labels do."""
    places, labels = pd.factorize(column)
    return pd.Series(_codes_for(pd.Index(labels), mark).take(places), index=column.index, name=column.name)
