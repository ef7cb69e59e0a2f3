"""The terms of a parameter other than the linear predictor, as in `shape="~ arm"`."""

from typing import Any

import numpy as np

from bayesgof.data import pitfalls
from bayesgof.data.design import Design, require_full_rank
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FormulaError, OptionError


def parsed(formula: str, argument: str, text: Any) -> SurvivalFormula:
    """The terms in an `argument`, with the left side of the model's `formula`."""
    if not isinstance(text, str) or not text.strip().startswith("~"):
        example = f"~ {text.strip()}" if isinstance(text, str) and "~" not in text else "~ arm"
        raise OptionError(f"{argument} must be terms after a tilde, as in {argument}={example!r}, not {text!r}")
    side = SurvivalFormula(f"{SurvivalFormula(formula).response.text} {text.strip()}")
    if side.varying or side.smooth or side.strata or side.offsets or side.grouping_columns or not side.has_intercept:
        raise FormulaError(
            f"{argument}={text!r} takes plain terms and keeps its intercept; "
            "write ns(x, df=3) for a curve, and leave tv(), strata(), offset() and groups to the formula"
        )
    return side


def learnt(side: SurvivalFormula, table: SurvivalTable, as_saved: bool) -> Design:
    """Its design, with the levels and knots of a table's rows."""
    design = Design(side, as_saved=as_saved)
    design.learn_from_counts(table.frame, table.rows.count)
    design.matrix(table.frame)
    return design


def require_estimable(table: SurvivalTable, by_stratum: str, is_subset: bool) -> None:
    """Vet a table's side terms as the formula's were. The side `by_stratum` has an intercept in each stratum."""
    rows = table.rows
    for name, design in table.sides.items():
        assert rows.side_x is not None
        if not is_subset:
            pitfalls.refuse_spellings(design.formula, table.frame)
        stratum = rows.stratum if name == by_stratum else np.zeros_like(rows.stratum)
        labels = [f"{column} in {name}=" for column in design.names]
        require_full_rank(rows.side_x[:, table.side_columns(name)], labels, stratum)
