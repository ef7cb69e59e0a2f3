"""The steps of a repair, and the models that they lead through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesgof.checks.comparison import compare
from bayesgof.data import rewriting
from bayesgof.errors import BayesgofError, unwarned
from bayesgof.fits.fit import Fit, model_of
from bayesgof.models.spec import Spec
from bayesgof.report.findings import Finding
from bayesgof.report.remedies import Change
from bayesgof.report.trials import Options


class Version(NamedTuple):
    """What can differ between the models of a search: the formula, and those `options` that any step has changed."""

    formula: str
    options: Options

    def then(self, formula: str, options: Options, first: Spec) -> "Version":
        """With another formula and more options. Those of the `first` call may go with them, as a family's own do."""
        spec = first.changed(self.options).changed(options)
        return Version(formula, {name: getattr(spec, name) for name in (*self.options, *options)})


@dataclass(frozen=True, kw_only=True)
class Step:
    """One `change`, which took the formula from `before` to that of the `version`.

    Its `gain` is how far AIC fell, or how far the elpd of leave-one-out rose. That is NaN if the two models cannot be
    ranked, as when the change `adds_baselines`.
    """

    finding: Finding
    change: Change
    before: str
    version: Version
    criterion: str
    gain: float
    adds_baselines: bool

    @property
    def additions(self) -> list[str]:
        """The terms that it wrote, in the formula or in an option."""
        in_options = [value for value in self.change.options.values() if isinstance(value, str) and "~" in value]
        return [*rewriting.added_terms(self.before, self.version.formula), *in_options]

    @property
    def removals(self) -> list[str]:
        """Those that it took out of the formula."""
        return rewriting.added_terms(self.version.formula, self.before)

    def builds_on(self, earlier: "Step") -> bool:
        """Whether it uses a term that the other wrote, or rewrites one that the other put in place of the user's."""
        uses = any(term in text for term in earlier.additions for text in self.additions)
        return uses or bool(earlier.removals and set(earlier.additions) & set(self.removals))


def without(steps: Sequence[Step], place: int, first: Spec) -> list[Step] | None:
    """The other steps, made again from the `first` call; or None if a later one builds on the one at this `place`."""
    if any(step.builds_on(steps[place]) for step in steps[place + 1 :]):
        return None
    kept = list(steps[:place])
    version = kept[-1].version if kept else Version(first.formula, {})
    for step in steps[place + 1 :]:
        before = version.formula
        formula = rewriting.replayed(before, step.before, step.version.formula)
        version = version.then(formula, step.change.options, first)
        kept.append(replace(step, before=before, version=version))
    return kept


def adds_baselines(before: Fit, after: Fit) -> bool:
    """Whether the second fit has more strata than the first, each with a baseline that is estimated step by step."""
    old = model_of(before)
    new = model_of(after)
    return new.traits.semiparametric and len(new.table.strata) > len(old.table.strata)


def gain_in_elpd(before: Fit, after: Fit) -> tuple[float, float, bool]:
    """The gain in leave-one-out prediction, its standard error, and whether both are reliable; NaN if there is none."""
    if adds_baselines(before, after):  # the elpd would mostly count their levels
        return np.nan, np.nan, False
    try:
        with unwarned():
            table = compare({"before": before, "after": after}, progressbar=False).table
    except BayesgofError:
        return np.nan, np.nan, False
    gain = table.loc["after", "elpd"] - table.loc["before", "elpd"]
    return float(gain), float(table["difference_se"].max()), not table["n_high_k"].any()
