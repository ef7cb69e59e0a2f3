"""The call of `fit_parametric`."""

from dataclasses import dataclass, replace
from typing import Any, Self

from bayesgof import limits
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FormulaError, OptionError
from bayesgof.models.parametric.families import ADDITIVE_SILER, FAMILIES, Family
from bayesgof.models.parametric.layout import parameter_labels
from bayesgof.models.spec import MethodSpec
from bayesgof.terms import linear
from bayesgof.terms.penalised import scale_labels
from bayesgof.terms.priors import Priors, plain_priors


@dataclass(frozen=True, kw_only=True, eq=False)
class ParametricSpec(MethodSpec):
    family: str
    additive: bool = False
    priors: Priors = None
    target_accept: float = 0.9

    function = "fit_parametric"
    only_for_mcmc = ("priors",)

    @property
    def takes_smooths(self) -> bool:
        return not self.additive

    @property
    def families(self) -> list[str]:
        return list(FAMILIES)

    def keeps_meaning_in(self, family: str) -> bool:
        return FAMILIES[family].effect == self.chosen_family().effect

    def chosen_family(self) -> Family:
        return ADDITIVE_SILER if self.additive else FAMILIES[self.family]

    def checked(self) -> Self:
        limits.choice("family", self.family, FAMILIES)
        if self.additive and self.family != "siler":
            raise OptionError("additive effects belong to family='siler'; for a free baseline use fit_aalen")
        if self.additive and self.bayesian and self.sampler == "metropolis":
            raise OptionError("sampler='metropolis' cannot sample an additive Siler model; use sampler='auto'")
        return replace(super().checked(), additive=bool(self.additive), priors=plain_priors(self.priors))

    def table(self, data: Any) -> SurvivalTable:
        table = self._built_table(data, free_strata=False)
        table.require_intercept()
        if table.varying:
            raise FormulaError("tv() is not supported in a parametric fit; use fit_cox, or try another family")
        if self.additive and (table.smooth or table.frailties is not None):
            raise FormulaError("an additive hazard takes no s() or (1 | g) here; write ns(x, df=3) or cluster(g)")
        return table

    def without_stale_priors(self, table: SurvivalTable) -> Self:
        names = [*table.terms, *parameter_labels(self.chosen_family(), table), *scale_labels(table)]
        return replace(self, priors=linear.still_applying(self.priors, names))
