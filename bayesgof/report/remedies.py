"""Choosing among the changes that might mend a fault, by fitting each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesgof.models.model import Model
from bayesgof.report.trials import Trials, gain_in_aic

# A fault's size in words, from point estimates before and after a change.
Size = Callable[[Model, Model], str]

CHOSEN_CUT = 6.0  # in AIC: about what the best of all cut points gains by chance, beyond a cut that is fixed beforehand
HELPS = 2.0  # a gain in AIC below this is no help


@dataclass(frozen=True, kw_only=True)
class Change:
    """One way to mend a fault.

    Attributes
    ----------
    formula, advice
        The whole new formula, and the change as a sentence.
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
        fitted = trials.of(change.formula) if is_tried else None
        gain = gain_in_aic(base, fitted)
        if is_tried and not _is_usable(fitted, trials):
            continue
        if gain >= change.least_gain or change.least_gain == -np.inf:
            ranked.append((-np.inf if np.isnan(gain) else gain - change.handicap, change, fitted))
    ranked.sort(key=lambda entry: (separates(base, entry[2]), -entry[0]))

    accepted = next((change for _, change, _ in ranked if trials.accepts(change.formula)), None)
    trials.forget()
    ranked.sort(key=lambda entry: entry[1] is not accepted)
    for _, change, fitted in ranked:
        if change.size and base and fitted and base.has_only_empty_levels and not separates(base, fitted):
            size = change.size(base, fitted)
            return Remedy(
                accepted, f"in a Cox model of these terms, {size}" if size and trials.is_other_model else size
            )
    return Remedy(accepted, "")


def separates(base: Model | None, fitted: Model | None) -> bool:
    """Whether a change makes an estimate infinite. Only a prior would then bound it, so it is the last choice."""
    return bool(fitted and set(fitted.record.separated) - set(base.record.separated if base else ()))


def _is_usable(fitted: Model | None, trials: Trials) -> bool:
    """An infinite estimate is no remedy, but a posterior's prior would bound it."""
    return fitted is not None and (trials.has_priors or not separates(trials.base, fitted))
