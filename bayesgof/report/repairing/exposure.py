"""The effect that a study is about, before and after a repair."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesgof.errors import BayesgofError, unwarned
from bayesgof.models.model import Model
from bayesgof.predict.ratio_table import COLUMNS, ratio_table
from bayesgof.report.stakes import MOVED_RATIO

_LABELS = ["level", "reference", "where", "time", "measure"]
_MOST_IN_WORDS = 4


@dataclass(frozen=True)
class Exposure:
    """The `name` of a column, and its rows of the ratio table by when they hold, or why there are none."""

    name: str
    ratios: dict[str, pd.DataFrame | str]

    @classmethod
    def of(cls, name: str, before: Model, after: Model) -> Self:
        """Ratios of two kinds could not be compared, so then both are hazard ratios."""
        first = _ratios(before, name)
        last = first if after is before else _ratios(after, name)
        if not (isinstance(first, str) or isinstance(last, str)) and first["measure"][0] != last["measure"][0]:
            first, last = (_ratios(model, name, of_hazards=True) for model in (before, after))
        return cls(name, {"before": first, "after": last})

    @property
    def table(self) -> pd.DataFrame:
        parts = [rows.assign(model=when) for when, rows in self.ratios.items() if not isinstance(rows, str)]
        return pd.concat(parts or [pd.DataFrame()], ignore_index=True).reindex(columns=["model", *COLUMNS])

    @property
    def is_rewritten(self) -> bool:
        """Whether its effect has another form than it had."""
        before, after = self.ratios.values()
        return isinstance(before, str) or isinstance(after, str) or not before[_LABELS].equals(after[_LABELS])

    @property
    def moved(self) -> bool:
        before, after = self.ratios.values()
        if self.is_rewritten or isinstance(before, str) or isinstance(after, str):
            return True
        return bool((np.abs(np.log(after["estimate"] / before["estimate"])) >= MOVED_RATIO).any())

    @property
    def sentences(self) -> list[str]:
        before, after = self.ratios.values()
        if after is before:
            return [f"The effect of {self.name} is unchanged: {_in_words(before)}."]
        verb = "has another form" if self.is_rewritten else "moved" if self.moved else "hardly moved"
        return [f"The effect of {self.name} {verb}.", f"Before: {_in_words(before)}.", f"After: {_in_words(after)}."]


def _ratios(model: Model, name: str, of_hazards: bool = False) -> pd.DataFrame | str:
    """Without the rows of a reference level."""
    try:
        with unwarned():
            table = ratio_table(model, prob=0.95, columns=[name], of_hazards=of_hazards)
    except BayesgofError as error:
        return str(error)
    return table[table["level"] != table["reference"]].reset_index(drop=True)


def _in_words(ratios: pd.DataFrame | str) -> str:
    if isinstance(ratios, str):
        return ratios
    measure = ratios["measure"].iloc[0].replace("_", " ")
    if len(ratios) > _MOST_IN_WORDS:
        lowest, highest = (
            ratios.iloc[place] for place in np.argsort(ratios["estimate"].fillna(1.0).to_numpy())[[0, -1]]
        )
        return f"{measure} from {_of_row(lowest)} to {_of_row(highest)}"
    return f"{measure} {'; '.join(_of_row(row) for _, row in ratios.iterrows())}"


def _of_row(row: Any) -> str:
    contrast = f"for {row['level']} against {row['reference']}" if row["reference"] else row["level"]
    parts = [
        contrast,
        row["where"] and f"where {row['where']}",
        row["time"] and f"time {row['time'].removeprefix('at ')}",
    ]
    ratio = f"{row['estimate']:.3g} (95% interval {row['lower']:.3g} to {row['upper']:.3g})"
    return f"{ratio} {', '.join(filter(None, parts))}"
