"""What may decide a fit unseen: absurd values of covariates, and choices that move the coefficients."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError
from bayesgof.inference.newton import Optimum, invert

_MOST_WILD = 0.05  # of the rows, at each end
_FAR = 30  # times the range of the other values
NOTICEABLE = 0.5  # standard errors; a shift this large takes a 95% interval's coverage down to 92%


class WildValues(NamedTuple):
    """A mask of the `rows` that have any, and `words` that name them."""

    rows: Array
    words: str

    @classmethod
    def of(cls, table: SurvivalTable) -> WildValues:
        rows = np.zeros(len(table.rows), dtype=bool)
        findings = []
        for name, x in zip(table.names, table.rows.x.T, strict=True):
            wild = _wild(x)
            if (wild & ~rows).any():
                values = some([f"{value:g}" for value in np.unique(x[wild])])
                others = f"{x[~wild].min():.4g} to {x[~wild].max():.4g}"
                where = name_rows(table.frame.index, wild, "value")
                findings.append(f"{name} has {where} far from all the others ({values}, against {others})")
            rows |= wild
        return cls(rows=rows, words="; ".join(findings))

    def cautions(self) -> list[str]:
        if not self.rows.any():
            return []
        return [f"{self.words}, which may decide the fit alone; if that is a code for a missing value, make it missing"]

    def refuse(self) -> None:
        """Raise an error if there are any."""
        if self.rows.any():
            raise DataError(f"{self.words}, and no finite fit was found; correct such values, or make them missing")


def _wild(x: Array) -> Array:
    """Marks the values beyond a gap that is many times as wide as the range of the rest."""
    in_order = np.sort(x)
    n_outside = math.ceil(_MOST_WILD * (len(x) - 1))
    low, high = in_order[n_outside], in_order[-1 - n_outside]
    if low >= high or not _beyond(in_order[[0, -1]], low, high).any():
        return np.zeros(len(x), dtype=bool)
    others = x[~_beyond(x, low, high)]
    return _beyond(x, others.min(), others.max())


def _beyond(x: Array, low: float, high: float) -> Array:
    reach = _FAR * (high - low)
    return (x < low - reach) | (x > high + reach)


class Displacement(NamedTuple):
    """The coefficient that moves most, by how many standard errors, and its two values."""

    name: str
    size: float
    value: float
    reference: float

    @classmethod
    def between(cls, point: Array, reference: Optimum, to_user: Array, names: list[str]) -> Displacement:
        """`to_user` takes the inner parameters of `point` and `reference` to the coefficients in `names`."""
        if not names:
            return cls(name="", size=0.0, value=0.0, reference=0.0)
        variance = ((to_user @ invert(reference.information)) * to_user).sum(axis=1)
        values = to_user @ point
        references = to_user @ reference.x
        sizes = np.abs(values - references) / np.sqrt(variance)
        j = int(sizes.argmax())
        return cls(name=names[j], size=float(sizes[j]), value=float(values[j]), reference=float(references[j]))

    def cautions(self, cause: str, reference: str) -> list[str]:
        """A message if the displacement is noticeable; `cause` ends in a verb."""
        if not self.size > NOTICEABLE:
            return []
        return [
            f"{cause} {self.name} by {self.size:.1f} standard errors, to about {self.value:.3g}; "
            f"{reference} gives about {self.reference:.3g}"
        ]
