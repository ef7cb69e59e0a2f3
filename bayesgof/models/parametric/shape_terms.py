"""Which columns act on which of a family's shapes: those of `shape=`, of `cure=`, and of `tv()` on a spline."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FormulaError
from bayesgof.models.parametric.form import Form
from bayesgof.terms.scaling import Scaling


@dataclass(frozen=True, eq=False)
class ShapeTerms:
    """Those of one shape. Their `columns` are places in `Rows.x` if they are `in_formula`, and else in `side_x`."""

    names: list[str]
    columns: list[int]
    in_formula: bool
    scaling: Scaling

    @classmethod
    def of(cls, table: SurvivalTable, columns: list[int], in_formula: bool) -> ShapeTerms:
        rows = table.rows
        x = rows.x if in_formula or rows.side_x is None else rows.side_x
        names = table.names if in_formula else table.side_names
        return cls([names[j] for j in columns], columns, in_formula, Scaling.whitening(replace(rows, x=x[:, columns])))

    def z(self, rows: Rows) -> Array:
        """The inner design. Rows that carry no side terms, as those of a baseline, are at their mean."""
        x = rows.x if self.in_formula else rows.side_x
        if x is None:
            return np.zeros((len(rows), len(self.columns)))
        return (x[:, self.columns] - self.scaling.centre) @ self.scaling.to_user


def terms_of_shapes(form: Form, table: SurvivalTable) -> tuple[ShapeTerms, ...]:
    """One for each shape of the family."""
    n_own = len(form.family.shapes) - form.has_cure
    if form.family.with_knots:
        changing = [j for term in table.varying for j in table.terms[term]]
        of_first = ShapeTerms.of(table, sorted({*changing, *_in_formula(table)}), in_formula=True)
        of_others = ShapeTerms.of(table, sorted(changing), in_formula=True)
    else:
        of_first = ShapeTerms.of(table, table.side_columns("shape"), in_formula=False)
        of_others = ShapeTerms.of(table, [], in_formula=False)
    own = [of_first, *[of_others] * (n_own - 1)][:n_own]
    return (*own, ShapeTerms.of(table, table.side_columns("cure"), in_formula=False)) if form.has_cure else tuple(own)


def _in_formula(table: SurvivalTable) -> list[int]:
    """The places in the formula's design of the columns of `shape=`."""
    names = [table.side_names[j] for j in table.side_columns("shape")]
    if lacking := [name for name in names if name not in table.names]:
        raise FormulaError(
            f"shape= lets {some(lacking)} change the spline's slope in log time, which without an effect of its own "
            "would depend on the unit of time; put the same terms in the formula too"
        )
    return [table.names.index(name) for name in names]
