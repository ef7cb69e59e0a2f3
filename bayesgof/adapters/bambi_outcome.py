"""The response of a Bambi model as the left side of our formula, so that it is computed afresh for new data."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.adapters.bambi_model import response_of
from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows
from bayesgof.data.expressions import Expression
from bayesgof.data.formula import split_sides
from bayesgof.errors import BayesgofError, DataError

EVENT = 0  # Bambi's code for a time that is not censored
RIGHT_CENSORED = 1


@dataclass(frozen=True, eq=False)
class Response:
    """The `time`, and the `status` of a censored response, as expressions. `added` holds any columns made for them."""

    time: str
    status: str | None
    added: dict[str, Array]

    @classmethod
    def of(cls, model: Any, fitted: pd.DataFrame) -> "Response":
        """What only Bambi can compute becomes a column, which new data must then have."""
        response = response_of(model)
        values = np.asarray(response.data, dtype=float).reshape(len(fitted), -1)
        parts = {"bambi_time": values[:, 0]}
        if response.is_censored:
            parts["bambi_status"] = np.where(values[:, -1] == EVENT, "none", "right")
        written = dict(zip(parts, _as_written(model), strict=False))
        added = {name: part for name, part in parts.items() if not _gives(written.get(name), fitted, part)}
        time, *status = (name if name in added else written[name] for name in parts)
        return cls(time, status[0] if status else None, added)

    def __str__(self) -> str:
        if self.status is None:
            return f"Surv({self.time}, TRUE)"
        is_whole = isinstance(Expression(self.status).node, ast.Name | ast.Call)
        return f"Surv({self.time}, {self.status if is_whole else f'({self.status})'} == 'none')"

    def require_right_censoring(self, frame: pd.DataFrame) -> None:
        """Any status in new data but Bambi's "none" would pass for censoring on the right."""
        status = Expression(self.status or "'none'")
        if not set(status.columns()) <= set(frame):
            return
        recorded = frame.dropna(subset=status.columns())
        labels = np.asarray(status.values(recorded), dtype=object)
        other = ~pd.Series(labels).isin(["none", "right"]).to_numpy()
        if other.any():
            raise DataError(
                f"{status.text} is neither 'none' nor 'right' in {name_rows(recorded.index, other, 'row')} of newdata, "
                f"such as {labels[other][0]!r}; only events and times censored on the right can be checked"
            )


def _as_written(model: Any) -> list[str]:
    """The time, and the status if there is one, as the formula has them; nothing if we cannot read it."""
    try:
        left = Expression(split_sides(model.formula.main)[0])
    except BayesgofError:
        return []
    if not response_of(model).is_censored:
        return [left.source(left.node)]
    arguments = left.call_arguments(most=3)
    return [left.source(arguments[0]), left.source(arguments[-1])]


def _gives(text: str | None, frame: pd.DataFrame, expected: Array) -> bool:
    if text is None:
        return False
    try:
        values = np.asarray(Expression(text).values(frame)).astype(
            expected.dtype if expected.dtype.kind == "f" else str
        )
    except (BayesgofError, ValueError):
        return False
    return (
        np.allclose(values, expected, rtol=1e-6, atol=0) if expected.dtype.kind == "f" else (values == expected).all()
    )
