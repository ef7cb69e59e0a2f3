"""Quick point estimates of a fit with something changed. They choose remedies, measure faults and find influence."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.rewriting import frailty_as_cluster
from bayesgof.errors import BayesgofError, unwarned
from bayesgof.models import summary
from bayesgof.models.fitting import fit_some_rows
from bayesgof.models.model import Model
from bayesgof.models.spec import MethodSpec
from bayesgof.terms.frailty import require_untruncated, require_weights_of_subjects
from bayesgof.terms.penalised import scale_labels

LARGE = 20_000  # Past this number of rows, costly work is trimmed, and few estimates are kept for another use.


@dataclass(frozen=True)
class Trials:
    """Point estimates on the rows of a `model`: in the `cox` model that contains it, or else in its own kind.

    A frailty, which no point estimate has, gives way to clusters.
    """

    model: Model
    cox: Model | None = None
    _fitted: dict[str, Model | None] = field(default_factory=dict)
    _reduced: dict[frozenset[int], Model | None] = field(default_factory=dict)

    @property
    def is_other_model(self) -> bool:
        """Whether the estimates' coefficients mean something other than the model's."""
        return self.cox is not None and self.cox is not self.model

    @property
    def has_priors(self) -> bool:
        """Whether a refit would have priors, which bound any estimate."""
        return self.own_spec is None or self.own_spec.bayesian

    @cached_property
    def own_spec(self) -> MethodSpec | None:
        """The call that `refit` would repeat. An outside posterior has none."""
        return self.model.spec_to_repeat()

    @cached_property
    def spec(self) -> MethodSpec | None:
        """The call of the point estimates. Every formula keeps one likelihood, so that they can be compared."""
        return (self.cox or self.model).spec_of_maximum()

    @cached_property
    def base(self) -> Model | None:
        """The estimate with nothing changed, if there is one."""
        if not (self.has_priors or self.is_other_model):
            return self.model
        return self.of(self.model.table.formula)

    def of(self, formula: str) -> Model | None:
        """The estimate of another formula, or None if it cannot be fitted."""
        if formula not in self._fitted:
            self._fitted[formula] = self._estimate({"formula": formula})
        return self._fitted[formula]

    def forget(self) -> None:
        """Free the memory of the estimates of other formulas."""
        self._fitted.clear()

    def in_family(self, family: str) -> Model | None:
        """The estimate of a parametric model in another family."""
        return self._estimate({"family": family, "additive": False})

    def without(self, subjects: Array) -> Model | None:
        """The estimate without the subjects that have these codes."""
        key = frozenset(subjects.tolist())
        if key not in self._reduced:
            if len(self.model.table.rows) > LARGE:
                self._reduced.clear()
            kept = np.flatnonzero(~np.isin(self.model.table.rows.subject, subjects))
            self._reduced[key] = self._estimate({}, kept)
        return self._reduced[key]

    def accepts(self, formula: str) -> bool:
        """Whether the fit's own `refit` takes a formula."""
        if self.own_spec is None:
            return False
        spec = self.own_spec.changed({"formula": formula})
        if self._fitted.get(formula) and spec.takes_smooths and not self.is_other_model and "|" not in formula:
            return True
        try:
            with unwarned():
                table = spec.table(self.model.table.frame)
            require_untruncated(table)
            require_weights_of_subjects(table)
        except BayesgofError:
            return False
        return spec.takes_smooths or not (spec.bayesian and scale_labels(table))

    def _estimate(self, changes: dict[str, Any], kept: Array | None = None) -> Model | None:
        if self.spec is None:
            return None
        spec = self.spec.changed(changes)
        try:
            frailty = SurvivalFormula(spec.formula).frailty if "|" in spec.formula else None
            if frailty is not None:
                spec = replace(spec, formula=frailty_as_cluster(spec.formula, frailty))
            with unwarned():
                return fit_some_rows(spec, self.model.table.frame, kept)
        except BayesgofError:
            return None


def gain_in_aic(before: Model | None, after: Model | None) -> float:
    """How far AIC falls, or NaN if the two have no likelihoods of one kind."""
    if before is None or after is None or before.traits.likelihood != after.traits.likelihood:
        return np.nan
    if before.record.log_likelihood is None or after.record.log_likelihood is None:
        return np.nan
    # The size of sampling weights is arbitrary, and the likelihood grows with it.
    unit = before.table.weight_of_one_event
    return summary.aic(before.record.log_likelihood / unit, before) - summary.aic(
        after.record.log_likelihood / unit, after
    )
