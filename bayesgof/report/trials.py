"""Quick point estimates of a fit with something changed. They choose remedies, measure faults and find influence."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.rewriting import frailty_as_cluster
from bayesgof.errors import BayesgofError, unwarned
from bayesgof.models.fitting import fit_some_rows
from bayesgof.models.model import Model
from bayesgof.models.spec import MethodSpec
from bayesgof.terms.frailty import require_untruncated, require_weights_of_subjects
from bayesgof.terms.penalised import scale_labels

LARGE = 20_000  # Past this number of rows, costly work is trimmed, and few estimates are kept for another use.

Options = dict[str, Any]  # arguments of `refit`, beside the formula


@dataclass(frozen=True)
class Trials:
    """Point estimates on the rows of a `model`, in its own kind.

    A frailty, which no point estimate has, gives way to clusters. An estimate counts as fitted only if it can predict
    for any rows that are `held_out`.
    """

    model: Model
    held_out: pd.DataFrame | None = None
    _fitted: dict[str, Model | None] = field(default_factory=dict)
    _reduced: dict[frozenset[int], Model | None] = field(default_factory=dict)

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
        return self.model.spec_of_maximum()

    @cached_property
    def base(self) -> Model | None:
        """The estimate with nothing changed, if there is one."""
        if not self.has_priors:
            return self.model
        return self.of(self.model.table.formula)

    def of(self, formula: str, options: Options | None = None) -> Model | None:
        """The estimate with another formula and other options, or None if it cannot be fitted."""
        key = refit_call(formula, options or {})
        if key not in self._fitted:
            self._fitted[key] = self.estimate({"formula": formula, **(options or {})})
        return self._fitted[key]

    def forget(self) -> None:
        """Free the memory of the estimates of other formulas."""
        self._fitted.clear()

    def without(self, subjects: Array) -> Model | None:
        """The estimate without the subjects that have these codes."""
        key = frozenset(subjects.tolist())
        if key not in self._reduced:
            if len(self.model.table.rows) > LARGE:
                self._reduced.clear()
            kept = np.flatnonzero(~np.isin(self.model.table.rows.subject, subjects))
            self._reduced[key] = self.estimate({}, kept)
        return self._reduced[key]

    def accepts(self, formula: str, options: Options) -> bool:
        """Whether the fit's own `refit` takes a formula and options."""
        if self.own_spec is None:
            return False
        spec = self.own_spec.changed({"formula": formula, **options})
        if self._fitted.get(refit_call(formula, options)) and spec.takes_smooths and "|" not in formula:
            return True
        try:
            with unwarned():
                table = spec.checked().table(self.model.table.frame)
            require_untruncated(table)
            require_weights_of_subjects(table)
        except BayesgofError:
            return False
        return spec.takes_smooths or not (spec.bayesian and scale_labels(table))

    def estimate(self, changes: Options, kept: Array | None = None) -> Model | None:
        """That with any arguments changed, on the rows at the places `kept`."""
        if self.spec is None:
            return None
        spec = self.spec.changed(changes)
        try:
            frailty = SurvivalFormula(spec.formula).frailty if "|" in spec.formula else None
            if frailty is not None:
                spec = replace(spec, formula=frailty_as_cluster(spec.formula, frailty))
            with unwarned():
                fitted = fit_some_rows(spec, self.model.table.frame, kept)
                if self.held_out is not None:
                    fitted.table.new_rows(self.held_out)
        except BayesgofError:
            return None
        return fitted


def as_arguments(options: Options) -> str:
    """As they are written in a call."""
    return ", ".join(f"{name}={_literal(value)}" for name, value in options.items())


def refit_call(formula: str | None, options: Options) -> str:
    """A line of Python."""
    return f"fit.refit({', '.join(filter(None, [formula and _literal(formula), as_arguments(options)]))})"


def _literal(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def gain_in_aic(before: Model | None, after: Model | None) -> float:
    """How far AIC falls, or NaN if the two have no likelihoods of one kind.

    In a robust fit the likelihood ratio is first divided by its design effect (Rao and Scott, 1984).
    """
    if before is None or after is None or before.traits.likelihood != after.traits.likelihood:
        return np.nan
    if before.record.log_likelihood is None or after.record.log_likelihood is None:
        return np.nan
    deviance = 2 * (after.record.log_likelihood - before.record.log_likelihood)
    return deviance / _design_effect(before, after) - 2 * added_parameters(before, after)


def added_parameters(before: Model, after: Model) -> int:
    return (after.record.n_parameters or 0) - (before.record.n_parameters or 0)


def _design_effect(before: Model, after: Model) -> float:
    """How many times the likelihood's own variance the robust one is, on average over the new parameters.

    It grows with sampling weights as the likelihood does. It is not taken to be less than if events were independent.
    """
    if not after.estimate.robust:
        return 1.0
    least = after.table.weight_of_one_event
    is_known = ~np.isnan(after.estimate.se[: len(after.labels)])
    is_new = ~np.isin(after.labels, before.labels)
    places = np.flatnonzero(is_known & (is_new | ~is_new.any()))
    if not len(places):
        return least
    to_user = after.to_user[places]
    own = to_user @ after.inverse_information() @ to_user.T
    scale = np.sqrt(np.outer(np.diag(own), np.diag(own))) + TINY
    robust = after.estimate.covariance[np.ix_(places, places)]
    return max(float(np.trace(np.linalg.pinv(own / scale) @ (robust / scale))) / len(places), least)


def separates(base: Model | None, fitted: Model | None) -> bool:
    """Whether a change makes an estimate infinite. Only a prior would then bound it, so it is the last choice."""
    return bool(fitted and set(fitted.record.separated) - set(base.record.separated if base else ()))
