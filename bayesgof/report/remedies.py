"""Choose among the changes that might mend a fault: the most readable one, unless another is clearly better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayesgof.models.model import Model
from bayesgof.report.stakes import Shift, Stakes
from bayesgof.report.trials import Options, Trials, added_parameters, gain_in_aic, separates

# A fault's size in words, from point estimates before and after a change.
Size = Callable[[Model, Model], str]

# In AIC.
HELPS = 2.0  # a gain below this is no help
CHOSEN = 6.0  # about what the best of all cut points, or of all families, gains by chance
CLEAR_CUT = CHOSEN + HELPS  # by which a cut point must beat every smooth form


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
        By how much it must beat the more readable changes in AIC, beyond what its parameters are charged.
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
    """The best `change` that the fit's `refit` accepts, if any, and the fault's `size` in words.

    If its estimate is finite, it has a `gain` in AIC for so many more `parameters`, and the `shift` that it makes.
    """

    change: Change | None = None
    size: str = ""
    is_fitted: bool = False
    gain: float = np.nan
    parameters: int = 0
    shift: Shift | None = None

    @property
    def is_slight(self) -> bool:
        return self.shift is not None and not self.shift.matters


class _Tried(NamedTuple):
    change: Change
    fitted: Model | None
    gain: float
    parameters: int
    is_infinite: bool

    @property
    def estimate(self) -> Model | None:
        return None if self.is_infinite else self.fitted


def charge_of_bic(model: Model) -> float:
    """How much more than AIC it charges for a parameter."""
    return max(float(np.log(model.table.n_events)) - 2, 0.0)


def choose(changes: Sequence[Change], trials: Trials, stakes: Stakes, fit_each: bool = True) -> Remedy:
    """Changes that cannot be ranked keep their order, so a check lists its most general one first."""
    base = trials.base if fit_each and changes else None
    tried = [one for change in changes if (one := _tried(change, base, trials))]
    accepted = [one for one in tried if trials.accepts(one.change.formula, one.change.options)]
    trials.forget()
    if not accepted:
        return Remedy(size=_size(base, tried))
    ranked = [one for one in accepted if one.estimate and not np.isnan(one.gain)]
    best = _best(ranked, stakes) if ranked else min(accepted, key=lambda one: one.is_infinite)
    size = _size(base, [best, *tried])
    if base is None or best.estimate is None:
        return Remedy(best.change, size)
    shift = stakes.shift(base, best.estimate) if base.has_only_empty_levels else None
    return Remedy(best.change, size, True, best.gain, best.parameters, shift)


def _tried(change: Change, base: Model | None, trials: Trials) -> _Tried | None:
    """None if it is no remedy. An infinite estimate is none, but a posterior's prior would bound it."""
    if base is None or not change.comparable:
        return _Tried(change, None, np.nan, 0, is_infinite=False) if change.least_gain == -np.inf else None
    fitted = trials.of(change.formula, change.options)
    if fitted is None or (separates(base, fitted) and not trials.has_priors):
        return None
    gain = gain_in_aic(base, fitted)
    if change.least_gain > -np.inf and not gain >= change.least_gain:
        return None
    return _Tried(change, fitted, gain, added_parameters(base, fitted), separates(base, fitted))


def _best(tried: list[_Tried], stakes: Stakes) -> _Tried:
    """From the most readable on, each must clearly beat all those before it."""
    best, *others = sorted(tried, key=lambda one: (one.change.handicap, one.parameters, -one.gain))
    leader = best
    for other in others:
        if _beats(other, leader) and _differs(other, best, stakes):
            best = other
        leader = max(leader, other, key=lambda one: one.gain)
    return best


def _beats(one: _Tried, simpler: _Tried) -> bool:
    """Its extra parameters are charged as in BIC, but never over half of what it gains."""
    assert one.fitted is not None
    charge = min(charge_of_bic(one.fitted) * (one.parameters - simpler.parameters), one.gain / 2)
    return one.gain - simpler.gain > one.change.handicap + max(charge, 0.0)


def _differs(one: _Tried, simpler: _Tried, stakes: Stakes) -> bool:
    """On large data the more elaborate change always fits better, so it must also predict otherwise."""
    if simpler.gain < one.gain / 2:
        return True
    shift = stakes.shift(simpler.estimate, one.estimate)
    return shift is None or shift.matters


def _size(base: Model | None, tried: list[_Tried]) -> str:
    """From the first that can say."""
    for one in tried:
        if one.change.size and base and one.estimate and base.has_only_empty_levels:
            return one.change.size(base, one.estimate)
    return ""
