"""The call of `fit_aalen`."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from bayesgof import limits
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, FormulaError
from bayesgof.models.spec import MethodSpec
from bayesgof.proportional.partial_fit import cox_takes_as_grouped
from bayesgof.terms.baseline import checked_cuts


@dataclass(frozen=True, kw_only=True, eq=False)
class AalenSpec(MethodSpec):
    cuts: Any = None
    ties: str = "auto"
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
        limits.choice("ties", self.ties, ("auto", "exact"))
        return replace(super().checked(), cuts=checked_cuts(self.cuts))

    def with_ties_of(self, table: SurvivalTable) -> Self:
        return replace(self, ties="exact")

    def table(self, data: Any) -> SurvivalTable:
        table = super().table(data)
        table.require_exact_times("an additive model", "use fit_cox with tv(), or fit_parametric")
        table.require_intercept()
        if len(table.strata) > 1 or table.rows.offset.any():
            raise FormulaError(
                "an additive model takes no strata() or offset(); a plain term already has its own function of time"
            )
        if table.varying:
            raise FormulaError("every effect in an additive model already changes over time; write it without tv()")
        if table.smooth or table.frailties is not None:
            raise FormulaError("an additive hazard takes no s() or (1 | g) here; write ns(x, df=3) or cluster(g)")
        if self.ties == "auto" and not self._is_subset and cox_takes_as_grouped(table):
            raise DataError(
                "times are so heavily tied that they seem grouped, as visits or whole years are, and an additive model "
                "would be biased by taking them for exact; use fit_cox with tv(), or fit_parametric, which allow for "
                "that, or pass ties='exact' if the times really are exact"
            )
        return table
