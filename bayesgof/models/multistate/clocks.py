"""The formula of a transition: its outcome on either clock, and its terms."""

import ast
from typing import Any

import pandas as pd

from bayesgof.data.formula import SurvivalFormula, split_sides
from bayesgof.data.histories import TIME_ENTERED
from bayesgof.models.model import Model


def outcome_of(whole: SurvivalFormula, target: Any, restarts: bool) -> str:
    """The left side for entering a `target`, from that of the `whole`. If it `restarts`, time counts from entry."""
    *times, status = (
        whole.response.source(node) if isinstance(node, ast.Name | ast.Call) else f"({whole.response.source(node)})"
        for node in whole.arguments
    )
    if restarts:
        times = [f"{time} - {TIME_ENTERED}" for time in times]
    return f"Surv({', '.join(times)}, {status} == {target!r})"


def restarts(model: Model) -> bool:
    """Whether a transition's clock counts from entry into its state."""
    return TIME_ENTERED in model.table.parsed.response.columns()


def is_markov(model: Model) -> bool:
    """Whether a transition's hazard is the same whenever its state was entered."""
    return TIME_ENTERED not in model.table.parsed.columns


def with_typical_entry(frame: pd.DataFrame, model: Model) -> pd.DataFrame:
    """New rows for a transition, where one time of entry must stand for all."""
    if TIME_ENTERED not in model.table.parsed.covariate_columns:
        return frame
    return frame.assign(**{TIME_ENTERED: model.table.frame[TIME_ENTERED].median()})


def on_other_clock(model: Model) -> str:
    """A transition's formula, with a clock that restarts if it did not, and the other way round."""
    formula = model.table.parsed
    *times, status = map(formula.response.source, formula.arguments)
    since = f" - {TIME_ENTERED}"
    times = [time.removesuffix(since) if restarts(model) else time + since for time in times]
    return f"Surv({', '.join(times)}, {status}) ~{split_sides(formula.text)[1]}"
