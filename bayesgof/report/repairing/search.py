"""The loop of `repair`. The checks say whether there is a fault, and the rules here choose what to change."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.data.formula import SurvivalFormula
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.running import Resampling
from bayesgof.models.model import Model
from bayesgof.report.battery import Battery, Questions
from bayesgof.report.findings import Failure, finding_of, ranked_failures, remedy_for, still_showing
from bayesgof.report.records import Fault
from bayesgof.report.remedies import CLEAR_CUT, HELPS, Remedy, charge_of_bic
from bayesgof.report.repairing.steps import Step, Version, adds_baselines, gain_in_elpd, without
from bayesgof.report.testing import run_checks
from bayesgof.report.trials import LARGE, Trials, gain_in_aic, separates

_CLOSE_CALL = 0.3  # an overall p-value
_NOTICEABLY_WIDER = 1.05
_EARLY_STEPS = 3
_MOST_TRIED = 12  # faults whose remedies are fitted for one step


class _Move(NamedTuple):
    """A change that could be made."""

    failure: Failure
    remedy: Remedy
    version: Version

    @property
    def is_cut(self) -> bool:
        return self.remedy.change is not None and self.remedy.change.handicap >= CLEAR_CUT


@dataclass(kw_only=True)
class Search:
    """From an `original` fit to another, with the batteries of the `first` and the `current` one.

    While it runs, the current fit may be a quick stand-in.

    Attributes
    ----------
    held_out
        In cross-validation, the rows that the result must predict.
    say
        It is told what is being done.
    """

    original: Fit
    options: Resampling
    questions: Questions
    alpha: float
    max_steps: int
    held_out: pd.DataFrame | None = None
    say: Callable[[str], None] = lambda text: None
    steps: list[Step] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._first_call = model_of(self.original).spec
        self._trials = Trials(model_of(self.original), self.held_out)
        self._visited = [self._version]
        self._unmended: set[Fault] = set()
        self.first = self.current = self._battery_of(self.original)

    def run(self) -> None:
        """The user's own call is made last, in place of any stand-in."""
        while self._take_step() or self._take_one_out():
            pass
        if not self._is_final:
            self._become(self.steps, self._fit_of(self._version, may_stand_in=False))

    @property
    def result(self) -> Fit:
        """The last fit. To change nothing is a choice too, which it records if a missed fault could well matter."""
        if self.steps or not any(self.first.tested.values()):
            return self.current.fit
        marked = self._marked(self.original)
        is_close = self.alpha < run_checks(self.first, self.alpha)["adjusted"].min() <= _CLOSE_CALL
        return marked if is_close or self._may_be_confounded(model_of(marked)) else self.original

    def _may_be_confounded(self, model: Model) -> bool:
        """Whether the terms that were passed over widen the exposure's intervals noticeably."""
        table = model.table
        names = [name for name in table.names if self.questions.stakes.exposure in table.sources_of(name)]
        passed_over = model.estimate.passed_over if names else None
        return passed_over is not None and bool(passed_over.of_parameters(names).max() > _NOTICEABLY_WIDER)

    @property
    def _is_final(self) -> bool:
        """Whether the current fit is from the user's own call, and no stand-in."""
        return self.current is self.first or self.current.model.record.repair is not None

    @property
    def _version(self) -> Version:
        return self.steps[-1].version if self.steps else Version(self.original.formula, {})

    # Forwards.

    def _take_step(self) -> bool:
        """Make the best change, if any is worth making."""
        if len(self.steps) >= self.max_steps:
            return False
        self.say(f"Repair, step {len(self.steps) + 1}: checking {self._version.formula.partition('~')[2].strip()}")
        failures = self._failures()[:_MOST_TRIED]
        moves = self._moves(one for one in failures if one.fault.kind.waits_for is None)
        first = {move.failure.fault.kind.name for move in moves if self._goes_first(move)}
        moves += self._moves(one for one in failures if one.fault.kind.waits_for not in (None, *first))
        return any(self._make(move) for move in sorted(moves, key=self._merit, reverse=True))

    def _goes_first(self, move: _Move) -> bool:
        """Others wait for a form that adds nothing, or for a smooth that the check demands; never for a cut."""
        return not move.is_cut and (move.remedy.parameters <= 0 or move.failure.pvalue <= self.alpha)

    def _failures(self) -> list[Failure]:
        """Those that the check finds; then those of earlier models, which have allowed for all the tests already.

        A fault that is listed only for another's sake counts if that other one waits for it.
        """
        battery = self.current
        tests = run_checks(battery, self.alpha, for_remedies=True)
        if self._is_final and self.held_out is None and not (tests["adjusted"] <= self.alpha).any():
            tests = run_checks(battery, self.alpha)  # the report needs them all, and must not find what this missed
        ranked = ranked_failures(battery, tests, self.alpha)
        certain = [failure for failure, _ in ranked if failure.pvalue <= self.alpha]
        awaited = {(failure.fault.kind.waits_for, failure.fault.term) for failure in certain}
        found = [
            one for one, _ in ranked if one.pvalue <= self.alpha or (one.fault.kind.name, one.fault.term) in awaited
        ]
        earlier = self._unmended - {failure.fault for failure in found}
        self._unmended |= {failure.fault for failure, cause in ranked if cause is None and failure.pvalue <= self.alpha}
        return [*found, *still_showing(battery, tests, self.alpha, earlier)]

    def _moves(self, failures: Iterable[Failure]) -> list[_Move]:
        """The remedies that are new, gain and matter. Only a prior could bound one with no finite estimate."""
        moves = []
        for failure in failures:
            remedy = remedy_for(self.current, failure)
            if remedy.change is None or remedy.gain <= HELPS or remedy.is_slight:
                continue
            version = self._version.then(remedy.change.formula, remedy.change.options, self._first_call)
            is_possible = remedy.is_fitted or not remedy.change.comparable or self._trials.has_priors
            move = _Move(failure, remedy, version)
            if is_possible and version not in self._visited and self._pays(move):
                moves.append(move)
        return moves

    def _pays(self, move: _Move) -> bool:
        """A late change must lower BIC too. So must a doubtful or a second one for a fault, and it may be no cut."""
        fault = move.failure.fault.kind, move.failure.columns
        is_again = fault in [(step.finding.kind, step.finding.columns) for step in self.steps]
        is_doubtful = move.failure.pvalue > self.alpha and move.failure.fault not in self._unmended
        if is_again or is_doubtful:
            return self._merit(move) > 0 and not move.is_cut
        return len(self.steps) < _EARLY_STEPS or self._merit(move) > 0

    def _merit(self, move: _Move) -> float:
        """Its gain in BIC, so that a change which explains much with little goes first."""
        if np.isnan(move.remedy.gain):
            return move.failure.gain
        return move.remedy.gain - charge_of_bic(self.first.model) * move.remedy.parameters

    def _make(self, move: _Move) -> bool:
        """Unless it could not be judged beforehand, and turns out to gain nothing."""
        change = move.remedy.change
        assert change is not None
        self._visited.append(move.version)
        self._unmended.discard(move.failure.fault)
        before = self.current.fit
        after = self._fit_of(move.version, may_stand_in=move.remedy.is_fitted)
        criterion = "robust_aic" if model_of(before).estimate.robust else "aic"
        gain = move.remedy.gain
        if np.isnan(gain) and before.sampler and after.sampler and not model_of(before).table.dependent_subjects:
            criterion, gain = "loo", gain_in_elpd(before, after)[0]
        if gain <= 0 or (np.isnan(gain) and _are_alike(before, after)):
            return False
        step = Step(
            finding=finding_of(self.current, move.failure, move.remedy, seeks_influence=self.held_out is None),
            change=change,
            before=self._version.formula,
            version=move.version,
            criterion=criterion,
            gain=gain,
            adds_baselines=adds_baselines(before, after),
        )
        self._become([*self.steps, step], after)
        return True

    # Backwards.

    def _take_one_out(self) -> bool:
        """Of the steps that later ones have made needless or slight, take out the one that is needed least."""
        whole = self._estimate(self._version) if len(self.steps) > 1 else None
        needless = []
        for place, step in enumerate(self.steps[:-1] if whole else []):
            others = without(self.steps, place, self._first_call) if step.criterion != "loo" else None
            reduced = self._estimate(others[-1].version) if others and not np.isnan(step.gain) else None
            loss = gain_in_aic(reduced, whole)
            shift = self.questions.stakes.shift(reduced, whole)
            if others and (loss <= HELPS or (loss > HELPS and shift is not None and not shift.matters)):
                needless.append((loss, others))
        if not needless:
            return False
        _, others = min(needless, key=lambda entry: entry[0])
        self._visited.append(others[-1].version)
        self._become(self._with_gains(others), self._fit_of(others[-1].version))
        return True

    def _with_gains(self, steps: list[Step]) -> list[Step]:
        """Steps that have been made again, each with what it now gains."""
        estimates = [self._trials.base, *(self._estimate(step.version) for step in steps)]
        gains = map(gain_in_aic, estimates, estimates[1:])
        return [
            step if step.criterion == "loo" or np.isnan(gain + step.gain) else replace(step, gain=gain)
            for step, gain in zip(steps, gains, strict=True)
        ]

    # The models.

    def _estimate(self, version: Version) -> Model | None:
        if self.first.n_rows > LARGE:
            self._trials.forget()
        return self._trials.of(*version)

    @cached_property
    def _takes_stand_ins(self) -> bool:
        """A stand-in must be offered the same remedies as the fit itself would be."""
        spec, own = self._trials.spec, self._trials.own_spec
        assert own is not None
        if spec is None or spec.takes_smooths != own.takes_smooths:
            return False
        return not own.bayesian or (self.questions.groups is None and SurvivalFormula(own.formula).frailty is None)

    def _fit_of(self, version: Version, may_stand_in: bool = True) -> Fit:
        """A point estimate if that can stand in, and otherwise the user's own call with the search's changes."""
        estimate = self._estimate(version) if may_stand_in and self._takes_stand_ins else None
        if estimate is not None and not separates(self.first.model, estimate):
            return Fit(estimate)
        self.say(f"Repair: fitting {version.formula.partition('~')[2].strip()}")
        quiet = {} if self.options.progressbar else {"progressbar": False}
        return self._marked(self.original.refit(version.formula, **version.options, **quiet))

    def _become(self, steps: list[Step], fit: Fit) -> None:
        self.steps = steps
        self.current = self._battery_of(fit)

    def _battery_of(self, fit: Fit) -> Battery:
        options = replace(self.options, progressbar=False, engines={})
        return Battery(fit, options, self.questions, held_out=self.held_out)

    def _marked(self, fit: Fit) -> Fit:
        """With the record of how it was chosen. If the original was repaired too, the choosing began with its first."""
        model = model_of(fit)
        earlier = model_of(self.original).record.repair
        names = [
            name for name in self._first_call.arguments() if name not in (*self._first_call.per_row, "progressbar")
        ]
        first = {name: getattr(self._first_call, name) for name in names}
        first = {name: value for name, value in first.items() if repr(value) != repr(getattr(model.spec, name))}
        first |= {"formula": self._first_call.formula} | (earlier["first"] if earlier else {})
        return Fit(replace(model, record=replace(model.record, repair={"first": first, "settings": self._settings})))

    @property
    def _settings(self) -> dict[str, Any]:
        """What `repaired_again` takes. Strata that are given row by row lead to no change, and are left out."""
        questions = self.questions
        asked = {"by": questions.by if isinstance(questions.by, str) else None, "groups": questions.groups}
        limits = {"alpha": self.alpha, "max_steps": self.max_steps, "n_resamples": self.options.size}
        of_states = {"of_states": True} if questions.of_states else {}
        return asked | of_states | {"candidates": list(questions.candidates)} | vars(questions.stakes) | limits


def _are_alike(first: Fit, second: Fit) -> bool:
    """Whether their errors and strata are the same, as when `cluster()` is added to a fit that was robust already."""
    is_same_design = first.se.index.equals(second.se.index) and not adds_baselines(first, second)
    return is_same_design and bool(np.allclose(first.se, second.se, rtol=1e-6, atol=0))


def questions_of(model: Model, settings: dict[str, Any]) -> Questions:
    """Those that a search with these `settings` asks of a model."""
    asked = {name: settings[name] for name in ("by", "candidates", "groups", "exposure", "tolerance", "time")}
    questions = Questions.checked(model, censoring="censored", closing="auto", **asked)
    return replace(questions, of_states="of_states" in settings)


def repaired_again(first: Model, settings: dict[str, Any], held_out: pd.DataFrame, seed: int) -> Model:
    """What the search with these `settings` makes of a `first` model of some rows."""
    search = Search(
        original=Fit(first),
        options=Resampling(settings["n_resamples"], seed),
        questions=questions_of(first, settings),
        alpha=settings["alpha"],
        max_steps=settings["max_steps"],
        held_out=held_out,
    )
    search.run()
    return search.current.model
