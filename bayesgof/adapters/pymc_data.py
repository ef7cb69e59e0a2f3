"""The `pm.Data` of a PyMC model for new rows, from the formula's terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array, standardise
from bayesgof.data.columns import column_of, name_rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError

_SAME = 1e-6  # of a column's spread; single precision passes

Column = Callable[[pd.DataFrame, Array], Array]  # from new rows and their design, with its intercept


@dataclass(frozen=True, eq=False)
class RowData:
    """The `fitted` values (rows, ...) of each `pm.Data`, for the rows of a `table`.

    Only the formula is trusted to say where they come from. A column of the frame that happened to hold the same
    values might be derived from others, and would stay frozen when those were changed.
    """

    table: SurvivalTable
    fitted: dict[str, Array]

    def of(self, frame: pd.DataFrame) -> list[Array]:
        """The values for new rows."""
        design = self._with_intercept(self.table.new_rows(frame).x)
        data = []
        for (name, fitted), columns in zip(self.fitted.items(), self._columns, strict=True):
            values = np.column_stack([column(frame, design) for column in columns])
            if fitted.dtype.kind != "f":
                if not np.allclose(values, values.round(), rtol=0, atol=1e-4):
                    raise DataError(f"pm.Data({name!r}) holds whole numbers, and newdata would give it fractions")
                values = values.round()
            data.append(values.reshape(len(frame), *fitted.shape[1:]).astype(fitted.dtype))
        return data

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        rows = self.table.rows
        return standardise(rows.x, rows.weight)[1:]

    def _with_intercept(self, x: Array) -> Array:
        centre, scale = self._scaling
        return np.column_stack([np.ones(len(x)), (x - centre) / scale])

    @cached_property
    def _columns(self) -> list[list[Column]]:
        return [
            [self._column(name, values) for values in fitted.reshape(len(fitted), -1).T.astype(float)]
            for name, fitted in self.fitted.items()
        ]

    def _column(self, name: str, values: Array) -> Column:
        """Values are linear in the design, as centred covariates are; or they are codes for the levels of a column."""
        design = self._with_intercept(self.table.rows.x)
        slopes = np.linalg.lstsq(design, values)[0]
        if np.allclose(design @ slopes, values, rtol=0, atol=_SAME * (values.std() or 1.0)):
            return partial(_linear, slopes)
        parsed = self.table.parsed
        for source in [*parsed.grouping_columns, *parsed.covariate_columns]:
            by_level = pd.Series(values).groupby(self.table.frame[source].to_numpy(), sort=False)
            if 2 * by_level.ngroups <= len(values) and (by_level.nunique() == 1).all():
                return partial(_by_level, source, by_level.first())
        raise NotApplicableError(
            f"to predict for new data, each column of pm.Data({name!r}) must follow from the formula's terms, and one "
            "does not; add it to the formula as it was computed, such as log(x), I(x ** 2), arm:x or (1 | g)"
        )


def _linear(slopes: Array, _frame: pd.DataFrame, design: Array) -> Array:
    return design @ slopes


def _by_level(source: str, values: pd.Series, frame: pd.DataFrame, _design: Array) -> Array:
    places = values.index.get_indexer(column_of(frame, source).to_numpy())
    if (places < 0).any():
        raise DataError(
            f"{source} has a value that was not fitted in {name_rows(frame.index, places < 0, 'row')} of newdata, and "
            "the model knows it only by its fitted values; keep to those, or add its term to the formula"
        )
    return values.to_numpy()[places]
