"""What the user asks `check` to look at, beside the model's own terms."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pandas.api.types import is_list_like

from bayesgof.checks.survival_test.causes import require_known
from bayesgof.data.columns import column_of
from bayesgof.data.grouping import covariate, group_rows
from bayesgof.errors import OptionError
from bayesgof.models.model import Model


@dataclass(frozen=True, kw_only=True)
class Questions:
    """The arguments of `check` that say what to test."""

    by: Any = None
    candidates: tuple[str, ...] = ()
    groups: str | None = None
    censoring: Any = "censored"
    closing: Any = "auto"

    @classmethod
    def checked(cls, model: Model, *, by: Any, candidates: Any, groups: Any, censoring: Any, closing: Any) -> Self:
        """Refuse a mistake at once, so that it does not wait for the tests."""
        table = model.table
        model.require_testable()
        require_known(censoring)
        if by is not None:
            group_rows(table, by, 4, None, model.risk_score)
        names = _names_in(candidates)
        for name in names:
            group_rows(table, name, 4, None)
        if groups is not None:
            if not isinstance(groups, str):
                raise OptionError(f"groups must be the name of one column, not {groups!r}")
            column_of(table.frame, groups)
            covariate(table, groups)
        return cls(by=by, candidates=names, groups=groups, censoring=censoring, closing=closing)


def _names_in(candidates: Any) -> tuple[str, ...]:
    if candidates is None:
        return ()
    names = list(candidates) if is_list_like(candidates) and np.ndim(candidates) < 2 else [candidates]
    if not all(isinstance(name, str) for name in names):
        raise OptionError("candidates must be the names of columns, or expressions such as 'log(x)'")
    return tuple(dict.fromkeys(names))
