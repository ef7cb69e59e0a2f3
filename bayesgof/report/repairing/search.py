"""The loop of `repair`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesgof.checks.comparison import compare
from bayesgof.data.formula import SurvivalFormula
from bayesgof.errors import BayesgofError, unwarned
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.running import Resampling
from bayesgof.models.model import Model
from bayesgof.report.battery import Battery, Questions
from bayesgof.report.checking import make_report
from bayesgof.report.findings import Finding, still_showing
from bayesgof.report.records import Fault
from bayesgof.report.remedies import Options, Trials, gain_in_aic, separates
from bayesgof.report.testing import run_checks


class Version(NamedTuple):
    """What can differ between the models of a search: the formula, and those `options` that any step has changed."""

    formula: str
    options: Options


@dataclass(frozen=True, kw_only=True)
class Step:
    """One change, and its `gain`: how far AIC fell, or how far the elpd of leave-one-out rose.

    The gain is NaN if the two models cannot be ranked, as when the change `adds_baselines`.
    """

    finding: Finding
    change: str
    version: Version
    criterion: str
    gain: float
    adds_baselines: bool


class _Move(NamedTuple):
    """A change that could be made, and its point estimate if it has a usable one."""

    change: str
    version: Version
    estimate: Model | None


class Search:
    """`current` is the latest model, and `report` its check. While the search runs, it may be a quick stand-in."""

    def __init__(self, fit: Fit, options: Resampling, questions: Questions, alpha: float) -> None:
        self.original = fit
        self.options = options
        self.questions = questions
        self.alpha = alpha
        self.steps: list[Step] = []
        self._visited = [Version(fit.formula, {})]
        self._unmended: set[Fault] = set()
        self._become(fit, is_stand_in=False)
        self.first_influence = self.report.influence

        # A stand-in must be offered the same remedies as the fit itself would be.
        trials = Trials(model_of(fit))
        assert trials.spec is not None and trials.own_spec is not None
        self._takes_stand_ins = (
            trials.own_spec.bayesian
            and trials.spec.takes_smooths == trials.own_spec.takes_smooths
            and questions.groups is None
            and SurvivalFormula(fit.formula).frailty is None
        )

    def run(self, max_steps: int) -> None:
        """A stand-in that is left alone is sampled, and the search goes on if that fit has findings of its own."""
        while True:
            if len(self.steps) < max_steps and self._take_step():
                continue
            if not self._is_stand_in:
                return
            self._become(self._refitted(self._visited[-1]), is_stand_in=False)

    def _take_step(self) -> bool:
        """Apply the first remedy that can be fitted, if there is one."""
        trials = Trials(model_of(self.current))
        for finding in self._to_mend():
            move = self._move(finding, trials)
            if move is not None:
                self._apply(finding, move, trials)
                return True
        return False

    def _to_mend(self) -> Iterator[Finding]:
        """The report's findings; then those of earlier reports, which have allowed for all the tests already."""
        yield from (finding for finding in self.report._findings if finding.pvalue <= self.alpha)
        yield from still_showing(self._battery, self._tests, self.alpha, self._unmended)

    def _move(self, finding: Finding, trials: Trials) -> _Move | None:
        if finding.remedy is None:
            return None
        earlier = self._visited[-1].options
        spec = model_of(self.original).spec.changed(earlier).changed(finding.options)
        version = Version(finding.remedy, {name: getattr(spec, name) for name in (*earlier, *finding.options)})
        if version in self._visited:
            return None
        estimate = trials.of(finding.remedy, finding.options)
        if estimate is None or separates(trials.base, estimate):  # only a prior could bound it
            return _Move(finding.change, version, None) if self.original.sampler else None
        return _Move(finding.change, version, estimate)

    def _apply(self, finding: Finding, move: _Move, trials: Trials) -> None:
        before = self.current
        causes = [one for one in self.report._findings if not one.side_effect and one.pvalue <= self.alpha]
        self._unmended = self._unmended.union(one.fault for one in causes) - {finding.fault}
        if self._takes_stand_ins and move.estimate is not None:
            self._become(Fit(move.estimate), is_stand_in=True)
        else:
            self._become(self._refitted(move.version), is_stand_in=False)
        if before.sampler and self.current.sampler and not model_of(before).table.dependent_subjects:
            criterion, gain = "loo", gain_in_elpd(before, self.current)[0]
        else:
            criterion, gain = "aic", gain_in_aic(trials.base, move.estimate)
        self._visited.append(move.version)
        step = Step(
            finding=finding,
            change=move.change,
            version=move.version,
            criterion=criterion,
            gain=gain,
            adds_baselines=_adds_baselines(before, self.current),
        )
        self.steps.append(step)

    def _become(self, fit: Fit, is_stand_in: bool) -> None:
        self.current = fit
        self._is_stand_in = is_stand_in
        self._battery = Battery(fit, self.options, self.questions)
        self._tests = run_checks(self._battery, self.alpha)
        self.report = make_report(self._battery, self._tests, self.alpha)

    def _refitted(self, version: Version) -> Fit:
        """The user's own call, with the search's changes."""
        quiet = {} if self.options.progressbar else {"progressbar": False}
        return self.original.refit(version.formula, **version.options, **quiet)


def _adds_baselines(before: Fit, after: Fit) -> bool:
    """Whether the second fit has more strata than the first, each with a baseline that is estimated step by step."""
    old = model_of(before)
    new = model_of(after)
    return new.traits.semiparametric and len(new.table.strata) > len(old.table.strata)


def gain_in_elpd(before: Fit, after: Fit) -> tuple[float, float, bool]:
    """The gain in leave-one-out prediction, its standard error, and whether both are reliable; NaN if there is none."""
    if _adds_baselines(before, after):  # the elpd would mostly count their levels
        return np.nan, np.nan, False
    try:
        with unwarned():
            table = compare({"before": before, "after": after}, progressbar=False).table
    except BayesgofError:
        return np.nan, np.nan, False
    gain = table.loc["after", "elpd"] - table.loc["before", "elpd"]
    return float(gain), float(table["difference_se"].max()), not table["n_high_k"].any()
