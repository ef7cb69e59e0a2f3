"""The calls of `fit_cox` and `fit_fine_gray`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.syntax import quote
from bayesgof.data.table import SurvivalTable
from bayesgof.data.usable_rows import Causes
from bayesgof.errors import FormulaError, NotApplicableError, OptionError
from bayesgof.models.cox.baselines import BASELINES, Baseline
from bayesgof.models.spec import MethodSpec
from bayesgof.terms import linear
from bayesgof.terms.baseline import checked_cuts
from bayesgof.terms.penalised import scale_labels
from bayesgof.terms.periods import Periods
from bayesgof.terms.priors import Gamma, HalfNormal, Priors, plain_baseline_prior, plain_priors

_EXPECTED_CHANGES = 3.0


@dataclass(frozen=True, kw_only=True, eq=False)
class CoxSpec(MethodSpec):
    baseline: str = "gamma"
    cuts: Any = None
    likelihood: str = "auto"
    priors: Priors = None
    baseline_prior: Gamma | HalfNormal | None = None
    expected_changes: float = _EXPECTED_CHANGES
    ties: str = "auto"

    function = "fit_cox"
    only_for_mcmc = ("baseline", "cuts", "priors", "baseline_prior")
    ways_with_ties: ClassVar[tuple[str, ...]] = ("auto", "efron", "breslow", "grouped")
    usual_ties: ClassVar[str] = "efron"

    @property
    def model_name(self) -> str:
        return "Cox model"

    @property
    def approximation(self) -> str:
        """How a partial likelihood handles ties."""
        return self.ties if self.ties in ("efron", "breslow") else self.usual_ties

    @property
    def shapes_baseline(self) -> bool:
        """Whether the user has asked for a piecewise baseline of their own."""
        return self.cuts is not None or self.baseline != "gamma" or self.baseline_prior is not None

    @property
    def chooses_ties(self) -> bool:
        return self.ties == "auto"

    @property
    def allows_nuts(self) -> bool:
        return "nuts" in BASELINES[self.baseline].samplers

    @property
    def takes_smooths(self) -> bool:
        return self.baseline == "gamma"

    def chosen_baseline(self) -> Baseline:
        kind = BASELINES[self.baseline]
        options = {name: getattr(self, name) for name in kind.options()}
        return kind.chosen(self.baseline_prior, **options)

    def table(self, data: Any) -> SurvivalTable:
        table = super().table(data)
        rows = table.rows
        if rows.frailty is not None and len(np.unique([rows.stratum, rows.frailty], axis=1).T) == len(table.strata):
            raise FormulaError(
                f"each stratum lies within one group of {table.parsed.frailty}, so its baseline absorbs the frailty; "
                "keep one of the two"
            )
        return table

    def as_estimate(self, ties: str) -> Self:
        """The call for a point estimate of the same terms."""
        return self.changed({"method": "mle", "ties": ties})

    def checked(self) -> Self:
        limits.choice("ties", self.ties, self.ways_with_ties)
        limits.choice("likelihood", self.likelihood, ("auto", "full", "partial"))
        if self.expected_changes != _EXPECTED_CHANGES and self.baseline != "changepoint":
            raise OptionError("expected_changes belongs to baseline='changepoint'")
        spec = replace(super().checked(), baseline_prior=plain_baseline_prior(self.baseline_prior))
        if spec.bayesian:
            spec._require_consistent()
        return replace(spec, cuts=checked_cuts(spec.cuts), priors=plain_priors(spec.priors))

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """The options of a baseline go with it."""
        spec = super().changed(changes)
        if spec.baseline == self.baseline:
            return spec
        defaults: dict[str, Any] = {"baseline_prior": None, "expected_changes": _EXPECTED_CHANGES}
        left_behind = {name: value for name, value in defaults.items() if name in self.arguments()}
        return replace(spec, **{name: value for name, value in left_behind.items() if name not in changes})

    def without_stale_priors(self, table: SurvivalTable) -> Self:
        names = [*table.terms, *table.names, *scale_labels(table)]
        if table.varying and isinstance(self.priors, Mapping):
            names += Periods.of(table, smooth=True).names
        return replace(self, priors=linear.still_applying(self.priors, names))

    def _mcmc_defaults(self) -> dict[str, Any]:
        """An estimate has a piecewise baseline too, if events may lie in intervals."""
        defaults = super()._mcmc_defaults()
        if self.cuts is not None and SurvivalFormula(self.formula).censoring != "right":
            del defaults["cuts"]
        return defaults

    def _require_consistent(self) -> None:
        baseline = BASELINES[limits.choice("baseline", self.baseline, BASELINES)]
        prior_class = type(baseline.default_prior)
        if self.baseline_prior is not None and type(self.baseline_prior) is not prior_class:
            raise OptionError(f"baseline={self.baseline!r} takes a bayesgof.{prior_class.__name__} as baseline_prior")
        if self.likelihood == "partial" and not baseline.independent_levels:
            raise OptionError("likelihood='partial' draws gamma levels; use baseline='gamma'")
        if self.sampler not in baseline.samplers:
            raise OptionError(f"sampler={self.sampler!r} cannot sample baseline={self.baseline!r}; use sampler='auto'")
        if self.ties == "grouped" and (self.shapes_baseline or self.likelihood == "partial"):
            raise OptionError(
                "ties='grouped' gives the baseline a jump at each event time and has a likelihood of its own; "
                "remove cuts, baseline, baseline_prior and likelihood"
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class FineGraySpec(CoxSpec):
    cause: Any
    censored: Any = 0
    censoring_groups: Any = "auto"

    subject: Any = field(default=None, init=False)
    likelihood: str = field(default="auto", init=False)
    expected_changes: float = field(default=_EXPECTED_CHANGES, init=False)

    function = "fit_fine_gray"
    per_row = ("censoring_groups",)
    ways_with_ties = ("auto", "breslow", "grouped")
    usual_ties = "breslow"

    @property
    def model_name(self) -> str:
        return f"Fine-Gray model for cause {self.cause}"

    @property
    def causes(self) -> Causes:
        return self.cause, self.censored

    def checked(self) -> Self:
        if self.weights is not None or self.counts is not None:
            raise NotApplicableError(
                "a Fine-Gray fit takes no weights or counts; for counts, repeat the rows, as in "
                "data.loc[data.index.repeat(data['n'])]; for sampling weights, use fit_multistate"
            )
        return super().checked()

    def table(self, data: Any) -> SurvivalTable:
        table = self._built_table(data, causes=self.causes)
        if table.rows.has_entry:
            raise NotApplicableError(
                "Fine and Gray's weights allow for right censoring only, not delayed entry or start/stop rows; "
                "write Surv(time, status), or use fit_multistate"
            )
        if len(table.strata) > 1:
            raise NotApplicableError(
                "strata() is not supported in a Fine-Gray fit; make it a term, or fit each stratum alone"
            )
        if table.parsed.frailty is not None:
            raise NotApplicableError(
                "a frailty is not supported in a Fine-Gray fit, whose weights would have to depend on it; "
                f"write cluster({quote(table.parsed.frailty)})"
            )
        return table

    def recorded(self, table: SurvivalTable) -> Self:
        groups = self.censoring_groups
        index = table.frame.index
        if isinstance(groups, pd.Series):
            if not groups.index.equals(index) and groups.index.is_unique and index.isin(groups.index).all():
                groups = groups.loc[index]
            return replace(self, censoring_groups=groups.copy())
        if np.ndim(groups) != 1:
            return self
        if len(groups) == len(index):
            return replace(self, censoring_groups=pd.Series(groups, copy=True).set_axis(index))
        return replace(self, censoring_groups=list(groups))  # the names of columns
