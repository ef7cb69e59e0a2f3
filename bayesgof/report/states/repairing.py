"""The repair of each transition, and what they moved together."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.data.display import table_text
from bayesgof.data.writing import write_atomically
from bayesgof.errors import BayesgofError, NotApplicableError, unwarned
from bayesgof.fits.fit import Fit, model_of
from bayesgof.fits.multistate import MultiStateFit, states_of
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling
from bayesgof.models.multistate.model import about
from bayesgof.predict.states.course import Course
from bayesgof.predict.states.of_cohort import baseline_subjects
from bayesgof.report.repairing.result import CHOSEN_FROM_DATA, details_of, outcome_of, steps_table
from bayesgof.report.repairing.search import Search
from bayesgof.report.repairing.steps import Step
from bayesgof.report.report import records, wrapped
from bayesgof.report.states.checking import StatesReport, level_of_each, questions_of_each, report_on_all
from bayesgof.report.trials import as_arguments

_COMPARED_SUBJECTS = 500
_COMPARED_STEPS = 60


@dataclass(frozen=True, eq=False, repr=False)
class StatesRepair:
    """The result of `repair` on a multi-state fit.

    Attributes
    ----------
    fit : MultiStateFit
        With each transition as its own repair left it.
    report : Report
        Its check, which says what remains wrong.
    """

    fit: MultiStateFit
    report: StatesReport
    _original: MultiStateFit
    _steps: list[tuple[str, Step]]
    _at_limit: bool
    _time: float
    _exposure: str | None

    @property
    def steps(self) -> pd.DataFrame:
        """As `Repair.steps`, with the `transition` of each."""
        frame = steps_table([step for _, step in self._steps])
        frame.insert(0, "transition", [label for label, _ in self._steps])
        return frame

    @cached_property
    def exposure(self) -> pd.DataFrame | None:
        """With `exposure`, each transition's rows of `Fit.ratio_table`, whose `model` is "before" or "after"."""
        tables = {
            (model.histories.label(move), name): _rows_of(Fit(own).ratio_table(), self._exposure)
            for name, model in (("before", states_of(self._original)), ("after", states_of(self.fit)))
            for move, own in model.models.items()
            if self._exposure is not None and self._exposure in own.table.parsed.covariate_columns
        }
        return (
            pd.concat(tables, names=["transition", "model"]).sort_index(level=0, sort_remaining=False)
            if tables
            else None
        )

    def to_json(self) -> str:
        """Write the repair and its last report, without plots, as JSON.

        Returns
        -------
        str
            The keys of `Report.to_json`, which describe the repaired fit, and `repair`, which says how it came about.

        Examples
        --------
        >>> import json
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ bili", bg.datasets.load_pbc(), method="mle")
        >>> json.loads(bg.repair(fit, random_seed=1).to_json())["repair"]["steps"][-1]["transition"]
        'start -> 2'
        """
        repair = {
            "first_formula": self._original.formula,
            "exposure": None if self.exposure is None else records(self.exposure.reset_index()),
            "outcome": self._outcome,
            "steps": records(self.steps),
            "conclusions": self._what_moved,
            "cautions": self._cautions,
        }
        return json.dumps(self.report._content() | {"repair": repair}, indent=1, allow_nan=False)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Write the repair and its last report as one self-contained page.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to.

        Returns
        -------
        str
            The page, with its figures and styles inside it.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ bili", bg.datasets.load_pbc(), method="mle")
        >>> "log(bili)" in bg.repair(fit, random_seed=1).to_html()
        True
        """
        text = self._page(whole=True)
        if path is not None:
            write_atomically(path, text.encode())
        return text

    @property
    def _outcome(self) -> str:
        return outcome_of(self.report, len(self._steps), self._at_limit)

    @property
    def _cautions(self) -> list[str]:
        return [CHOSEN_FROM_DATA] if self._steps else []

    @cached_property
    def _what_moved(self) -> list[str]:
        """How far the subjects' state probabilities moved, if those follow from their first rows."""
        chances = []
        try:
            with unwarned():
                places = baseline_subjects(states_of(self.fit))
                for model in (states_of(self._original), states_of(self.fit)) if self._steps else ():
                    course, some = Course.checked(model, self._time), places[thinned(len(places), _COMPARED_SUBJECTS)]
                    frame, codes = model.histories.table.frame.iloc[some], model.histories.origin[some]
                    chances.append(course.at_point(frame, codes, course.grid(_COMPARED_STEPS)).chances[0, :, 0])
        except BayesgofError:
            return []
        if not chances:
            return []
        typical, large = 100 * np.quantile(np.abs(np.subtract(*chances)).max(axis=1), [0.5, 0.95])
        return [
            f"By time {self._time:g}, a typical subject's chance of some state moved by {typical:.2g} percentage "
            f"points, and that of one in twenty by {large:.2g} or more."
        ]

    def _page(self, whole: bool) -> str:
        repair = {
            "first_formula": self._original.formula,
            "exposure_words": [],
            "exposure": self.exposure,
            "outcome": self._outcome,
            "steps": [(f"{label}: {step.finding.message}", details_of(step), None) for label, step in self._steps],
            "conclusions": self._what_moved,
            "coefficients": [],
            "cautions": self._cautions,
        }
        return self.report._page(whole, repair)

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def __repr__(self) -> str:
        lines = [f"Model repair: {self._original.formula}", wrapped(self._outcome)]
        lines += [] if self.exposure is None else [table_text(self.exposure)]
        for number, (label, step) in enumerate(self._steps, 1):
            lines += [
                f"{number}. {label}: {step.finding.message}",
                *(wrapped(text, indent=3) for text in details_of(step)),
            ]
        for label, step in dict(self._steps).items():
            last = ", ".join(filter(None, [step.version.formula, as_arguments(step.version.options)]))
            lines.append(f"Repaired {label}: {last}")
        return "\n".join([*lines, *map(wrapped, [*self._what_moved, *self._cautions]), "", repr(self.report)])


def _rows_of(ratios: pd.DataFrame, column: str) -> pd.DataFrame:
    return (
        ratios[(ratios["term"] == column) & ratios["lower"].notna()]
        .drop(columns=["term", "rows", "events"])
        .set_index("level")
    )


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
        _steps=[(model.histories.label(move), step) for move, search in searches.items() for step in search.steps],
        _at_limit=any(len(search.steps) == max_steps for search in searches.values()),
        _time=float(np.median(model.histories.rows.event_times)) if time is None else limits.positive("time", time),
        _exposure=asked["exposure"],
    )
