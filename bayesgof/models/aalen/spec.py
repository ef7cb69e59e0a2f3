"""The call of `fit_aalen`."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FormulaError
from bayesgof.models.spec import MethodSpec
from bayesgof.terms.baseline import checked_cuts


@dataclass(frozen=True, kw_only=True, eq=False)
class AalenSpec(MethodSpec):
    cuts: Any = None
    tune: int = 200

    sampler: str = field(default="auto", init=False)
    target_accept: float = field(default=0.8, init=False)

    function = "fit_aalen"
    methods = ("mcmc", "ols", "wls", "mle")
    only_for_mcmc = ("cuts",)

    @property
    def weighted(self) -> bool:
        return self.method == "wls"

    def checked(self) -> Self:
        return replace(super().checked(), cuts=checked_cuts(self.cuts))

    def table(self, data: Any) -> SurvivalTable:
        table = super().table(data)
        table.require_intercept()
        if len(table.strata) > 1 or table.rows.offset.any():
            raise FormulaError(
                "an additive model takes no strata() or offset(); a plain term already has its own function of time"
            )
        if table.varying:
            raise FormulaError("every effect in an additive model already changes over time; write it without tv()")
        if table.smooth or table.frailties is not None:
            raise FormulaError("an additive hazard takes no s() or (1 | g) here; write ns(x, df=3) or cluster(g)")
        return table
