"""The repair of each transition, and what they moved together."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.errors import BayesgofError, NotApplicableError, unwarned
from bayesgof.fits.fit import Fit, model_of
from bayesgof.fits.multistate import MultiStateFit, states_of
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling
from bayesgof.models.multistate.model import MultiStateModel, about
from bayesgof.predict.states.course import Course
from bayesgof.predict.states.of_cohort import baseline_subjects
from bayesgof.report.repairing.account import Account, call_after
from bayesgof.report.repairing.conclusions import kept_coefficients
from bayesgof.report.repairing.exposure import Exposure
from bayesgof.report.repairing.search import Search
from bayesgof.report.states.checking import level_of_each, questions_of_each, report_on_all

_COMPARED_SUBJECTS = 500
_COMPARED_STEPS = 60


@dataclass(frozen=True, eq=False, repr=False)
class StatesRepair(Account):
    """The result of `repair` on a multi-state fit.

    Attributes
    ----------
    fit : MultiStateFit
        With each transition as its own repair left it.
    report : Report
        Its check, which says what remains wrong.
    """

    fit: MultiStateFit
    _transitions: list[str]  # that of each step
    _time: float
    _exposure: str | None

    @property
    def steps(self) -> pd.DataFrame:
        """As `Repair.steps`, with the `transition` of each."""
        frame = super().steps
        frame.insert(0, "transition", self._transitions)
        return frame

    @cached_property
    def exposure(self) -> pd.DataFrame | None:
        """As `Repair.exposure`, with the `transition` of each row."""
        name = self._exposure
        tables = {
            label: Exposure.of(name, model_of(before), model_of(after)).table
            for label, before, after in self._pairs
            if name is not None and name in model_of(before).table.parsed.covariate_columns
        }
        if not tables:
            return None
        return pd.concat(tables, names=["transition"]).reset_index("transition").reset_index(drop=True)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """As `Repair.coefficients`, for every transition. Each label begins with that of its transition."""
        tables = []
        for label, before, after in self._pairs:
            steps = [step for own, step in zip(self._transitions, self._steps, strict=True) if own == label]
            tables.append(kept_coefficients(before, after, steps)[0].add_prefix(f"{label}: ", axis=0))
        return pd.concat([table for table in tables if len(table)] or tables[:1])

    @property
    def _pairs(self) -> list[tuple[str, Fit, Fit]]:
        """Each transition's label, and its fits before and after."""
        model = states_of(self.fit)
        labels = map(model.histories.label, model.transitions)
        return list(zip(labels, self._original.transitions.values(), self.fit.transitions.values(), strict=True))

    @property
    def _headings(self) -> list[str]:
        return [f"{label}: {found}" for label, found in zip(self._transitions, super()._headings, strict=True)]

    @property
    def _last_calls(self) -> list[str]:
        last_steps = dict(zip(self._transitions, self._steps, strict=True))
        return [f"Repaired {label}: {call_after(step)}" for label, step in last_steps.items()]

    @cached_property
    def _what_moved(self) -> list[str]:
        """How far the subjects' state probabilities moved, if those follow from their first rows."""
        if not self._steps:
            return []
        try:
            with unwarned():
                places = baseline_subjects(states_of(self.fit))
                some = places[thinned(len(places), _COMPARED_SUBJECTS)]
                before, after = (_chances(states_of(fit), some, self._time) for fit in (self._original, self.fit))
        except BayesgofError as error:
            return [f"State probabilities were not compared: {error}."]
        typical, large = 100 * np.quantile(np.abs(after - before).max(axis=1), [0.5, 0.95])
        return [
            f"By time {self._time:g}, a typical subject's chance of some state moved by {typical:.2g} percentage "
            f"points, and that of one in twenty by {large:.2g} or more."
        ]


def _chances(model: MultiStateModel, places: Array, time: float) -> Array:
    """The chance of each state (subjects, states) at a time, for the subjects whose first rows are at these places."""
    course = Course.checked(model, time)
    frame, origin = model.histories.table.frame.iloc[places], model.histories.origin[places]
    return course.at_point(frame, origin, course.grid(_COMPARED_STEPS)).chances[0, :, 0]


def repair_states(
    fit: MultiStateFit, options: Resampling, alpha: float, max_steps: int, say: Callable[[str], None], **asked: Any
) -> StatesRepair:
    """Each transition takes up to `max_steps`. The `time` that is asked about is not on every transition's clock."""
    model = states_of(fit)
    time = asked.pop("time")
    level = level_of_each(model, alpha)
    searches = {}
    for move, questions in questions_of_each(model, **asked).items():
        search = Search(
            original=Fit(model.models[move]),
            options=options,
            questions=questions,
            alpha=level,
            max_steps=max_steps,
            say=say,
        )
        with about(model.histories, move), suppress(NotApplicableError):  # the report says that no check applies
            search.run()
        searches[move] = search

    repaired = MultiStateFit(model.with_models({move: model_of(search.result) for move, search in searches.items()}))
    say("Repair: checking the result")
    return StatesRepair(
        fit=repaired,
        report=report_on_all(repaired, {move: search.current for move, search in searches.items()}, options, alpha),
        _original=fit,
        _steps=[step for search in searches.values() for step in search.steps],
        _transitions=[model.histories.label(move) for move, search in searches.items() for _ in search.steps],
        _at_limit=any(len(search.steps) == max_steps for search in searches.values()),
        _time=float(np.median(model.histories.rows.event_times)) if time is None else limits.positive("time", time),
        _exposure=asked["exposure"],
    )
