"""Fitted covariates that lie absurdly far from all the others, as a code such as 9999 for a missing value does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError

_MOST_WILD = 0.05  # of the rows, at each end
_FAR = 30  # times the range of the other values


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
    low, high = np.quantile(x, _MOST_WILD, method="higher"), np.quantile(x, 1 - _MOST_WILD, method="lower")
    if low >= high:
        return np.zeros(len(x), dtype=bool)
    others = x[~_beyond(x, low, high)]
    return _beyond(x, others.min(), others.max())


def _beyond(x: Array, low: float, high: float) -> Array:
    reach = _FAR * (high - low)
    return (x < low - reach) | (x > high + reach)
