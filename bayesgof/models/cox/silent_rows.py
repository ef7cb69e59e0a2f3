"""Rows whose risk is so extreme that they say nothing, and would only overflow.

A row that is sure to be the first to fail, and is, has a factor of one in the likelihood. So has one that is sure to
last, and does. The estimate is then that of the other rows.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import BayesgofError, DroppedRowsWarning, warn
from bayesgof.models.cautions import WildValues
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.proportional.partial_fit import PartialFit

Call = TypeVar("Call", bound=CoxSpec)

_SURE = 40.0  # a log relative risk that leaves no digit of the others
_NO_RESIDUAL = 1e-9


def without_silent_rows(spec: Call, table: SurvivalTable) -> tuple[Call, SurvivalTable]:
    """The call and the table, without any wild rows that say nothing. The spec is `recorded`."""
    wild = WildValues.of(table)
    if not wild.rows.any():
        return spec, table
    kept = np.flatnonzero(~wild.rows)
    tame_spec = spec.on_rows(kept)
    try:
        tame_table = tame_spec.table(table.frame.iloc[kept])
        tame, _ = PartialFit.maximised(tame_table, spec.approximation)
        new = tame_table.new_rows(table.frame)
    except BayesgofError:
        return spec, table

    log_risk = new.x @ tame.coef + new.offset
    log_risk = np.clip(log_risk, log_risk[kept].min() - _SURE, log_risk[kept].max() + _SURE)
    is_grouped = spec.ties == "grouped" or (spec.ties == "auto" and tame.ignores_grouping)
    if tame.separated or np.abs(_residuals(table, log_risk, is_grouped)[wild.rows]).max() > _NO_RESIDUAL:
        return spec, table
    warn(f"{wild.words}; so extreme a risk says nothing of the effects, and is left out", DroppedRowsWarning)
    return replace(tame_spec, _is_subset=False), replace(tame_table, n_dropped=table.n_dropped + int(wild.rows.sum()))


def _residuals(table: SurvivalTable, log_risk: Array, is_grouped: bool) -> Array:
    """The rows' residuals at these risks."""
    rows = replace(table.rows, x=table.rows.x[:, :0], offset=log_risk)
    state = (GroupedLikelihood(rows) if is_grouped else PartialLikelihood(rows)).at(np.empty(0))
    return np.bincount(state.sets.ended, state.sets.count, len(rows)) - state.expected
