"""Quick point estimates of a fit with something changed. They choose remedies, measure faults and find influence."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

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
# A fault's size in words, from point estimates before and after a change.
Size = Callable[[Model, Model], str]

Options = dict[str, Any]  # arguments of `refit`, beside the formula

CHOSEN_CUT = 6.0  # in AIC: about what the best of all cut points gains by chance, beyond a cut that is fixed beforehand
HELPS = 2.0  # a gain in AIC below this is no help


@dataclass(frozen=True)
class Trials:
    """Point estimates on the rows of a `model`, in its own kind.

    A frailty, which no point estimate has, gives way to clusters.
    """

    model: Model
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
                return fit_some_rows(spec, self.model.table.frame, kept)
        except BayesgofError:
            return None


def as_arguments(options: Options) -> str:
    """As they are written in a call."""
    return ", ".join(f"{name}={_literal(value)}" for name, value in options.items())


def refit_call(formula: str | None, options: Options) -> str:
    """A line of Python."""
    return f"fit.refit({', '.join(filter(None, [formula and _literal(formula), as_arguments(options)]))})"


def _literal(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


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


@dataclass(frozen=True, kw_only=True)
class Change:
    """One way to mend a fault.

    Attributes
    ----------
    formula, advice
        The whole new formula, and the change as a sentence.
    options
        Any other arguments of `refit`.
    aside
        What the user might do instead.
    size
        How to measure the fault from the fitted change.
    handicap
        What is taken off its gain in AIC before it is compared with the others.
    least_gain
        It is dropped unless it is fitted and gains this much.
    comparable
        Whether its AIC says anything. If not, it is a last resort.
    """

    formula: str
    advice: str
    options: Options = field(default_factory=dict)
    aside: str = ""
    size: Size | None = None
    handicap: float = 0.0
    least_gain: float = -np.inf
    comparable: bool = True


class Remedy(NamedTuple):
    """The best `change` that the fit's `refit` accepts, if any, and the fault's size in words."""

    change: Change | None
    size: str


def choose(changes: Sequence[Change], trials: Trials, fit_each: bool = True) -> Remedy:
    """Changes that cannot be ranked keep their order, so a check lists its most general one first."""
    base = trials.base if fit_each and changes else None
    ranked = []
    for change in changes:
        is_tried = base is not None and change.comparable
        fitted = trials.of(change.formula, change.options) if is_tried else None
        gain = gain_in_aic(base, fitted)
        if is_tried and not _is_usable(fitted, trials):
            continue
        if gain >= change.least_gain or change.least_gain == -np.inf:
            ranked.append((-np.inf if np.isnan(gain) else gain - change.handicap, change, fitted))
    ranked.sort(key=lambda entry: (separates(base, entry[2]), -entry[0]))

    accepted = next((change for _, change, _ in ranked if trials.accepts(change.formula, change.options)), None)
    trials.forget()
    ranked.sort(key=lambda entry: entry[1] is not accepted)
    for _, change, fitted in ranked:
        if change.size and base and fitted and base.has_only_empty_levels and not separates(base, fitted):
            return Remedy(accepted, change.size(base, fitted))
    return Remedy(accepted, "")


def separates(base: Model | None, fitted: Model | None) -> bool:
    """Whether a change makes an estimate infinite. Only a prior would then bound it, so it is the last choice."""
    return bool(fitted and set(fitted.record.separated) - set(base.record.separated if base else ()))


def _is_usable(fitted: Model | None, trials: Trials) -> bool:
    """An infinite estimate is no remedy, but a posterior's prior would bound it."""
    return fitted is not None and (trials.has_priors or not separates(trials.base, fitted))
