"""The designs in which a shared frailty would be fitted wrongly."""

import numpy as np

from bayesgof.data.syntax import quote
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError


def require_untruncated(table: SurvivalTable) -> None:
    """Refuse a frailty if subjects had to last until a late entry: those who did are not a fair sample of frailties."""
    rows = table.rows
    if rows.frailty is None or not rows.has_entry or table.recurrent:
        return
    entry = np.full(rows.n_subjects, np.inf)
    np.minimum.at(entry, rows.subject, rows.start)
    n_late = np.count_nonzero(entry > entry.min())
    if n_late:
        groups = quote(str(table.parsed.frailty))
        joined = f"; if rows continue one another, {table.unjoined}" if table.unjoined else ""
        raise DataError(
            f"a frailty is not supported with delayed entry, and {n_late:,} of {len(entry):,} subjects enter late: the "
            f"frail would have been lost before entry, which biases the fit. Write cluster({groups}) or "
            f"strata({groups}), or measure time from entry{joined}"
        )


def require_weights_of_subjects(table: SurvivalTable) -> None:
    """Refuse weights that belong to whole groups: they would sharpen a group's frailty, not count the group again."""
    rows = table.rows
    if rows.frailty is None:
        return
    of_group = np.empty(rows.frailty.max() + 1)
    of_group[rows.frailty] = rows.weight
    if (of_group[rows.frailty] != rows.weight).any():
        return
    # Equal sampling weights cancel.
    if (of_group == (1.0 if table.weighting == "frequency" else of_group[0])).all():
        return
    groups = quote(str(table.parsed.frailty))
    raise DataError(
        f"the weights are the same throughout each group of {groups}, but a frailty takes weights within groups only, "
        f"and these would bias its standard deviation. Write cluster({groups}); or if the weights count copies of "
        "whole groups, repeat their rows, with a new label for each copy"
    )
