"""The report on all transitions together. Under a true model their residuals are independent, so Sidak's rule holds."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.occupancy import OccupancyBands, occupancy_bands
from bayesgof.data.histories import Move
from bayesgof.errors import FitError, NotApplicableError, OptionError
from bayesgof.fits.fit import Fit
from bayesgof.fits.multistate import MultiStateFit, states_of
from bayesgof.inference.running import Resampling
from bayesgof.models.model import Model
from bayesgof.models.multistate.model import MultiStateModel, about
from bayesgof.report import page
from bayesgof.report.battery import Battery, Questions
from bayesgof.report.findings import Finding, findings
from bayesgof.report.records import Kind
from bayesgof.report.records.base import WHOLE_MODEL
from bayesgof.report.report import Report
from bayesgof.report.testing import run_checks
from bayesgof.report.trials import refit_call
from bayesgof.report.wording import make_report

_OCCUPANCY = Kind("occupancy", rank=9)
_SHARE_OF_OCCUPANCY = 0.1
_HITS = 20  # resamples that are expected beyond the critical value of its bands


@dataclass(frozen=True, eq=False, repr=False)
class StatesReport(Report):
    """The result of `check` on a multi-state fit. Its `table` and its `findings` also name each one's `transition`."""

    @property
    def findings(self) -> pd.DataFrame:
        """As `Report.findings`. A `remedy` is one transition's formula, and its `options` name that transition."""
        frame = super().findings
        frame.insert(0, "transition", [finding.options["transition"] for finding in self._findings])
        return frame

    @property
    def _models(self) -> list[Model]:
        return list(states_of(self._fit).models.values())

    @property
    def _problems(self) -> list[str]:
        model = states_of(self._fit)
        label = model.histories.label
        return [f"{label(move)}: {one.message}" for move, own in model.models.items() for one in own.record.problems]

    def _title_of(self, test: pd.Series) -> str:
        return (
            "test of occupancy"
            if test["check"] == _OCCUPANCY.name
            else f"{super()._title_of(test)} of {test['transition']}"
        )

    def _about_fit(self) -> dict[str, Any]:
        model = states_of(self._fit)
        table, label = model.histories.table, model.histories.label
        return {
            "formula": model.formula,
            "model": "Multi-state model",
            "transitions": {label(move): own.table.formula for move, own in model.models.items()},
            "n_subjects": table.rows.n_subjects,
            "n_events": int(table.n_events),
            "n_dropped": table.n_dropped,
            "priors": {
                f"{label(move)}, {name}": prior
                for move, own in model.models.items()
                for name, prior in own.record.priors.items()
            },
            "fit_seed": model.seed if any(own.posterior for own in self._models) else None,
        }

    @property
    def _overview(self) -> list[tuple[str, str]]:
        bands = self.results.get(_OCCUPANCY.name)
        is_shown = any(finding.kind is _OCCUPANCY for finding in self._findings)
        return [] if bands is None or is_shown else [("bands of occupancy", page.picture(bands.plot))]


def level_of_each(model: MultiStateModel, alpha: float) -> float:
    """That of one transition's tests."""
    return float(-np.expm1(np.log1p(-alpha * (1 - _SHARE_OF_OCCUPANCY)) / len(model.transitions)))


def _for_all(model: MultiStateModel, pvalue: Any) -> Any:
    """The inverse of `level_of_each`."""
    in_any = -np.expm1(len(model.transitions) * np.log1p(-np.minimum(pvalue, 1 - 1e-12)))
    return np.minimum(in_any / (1 - _SHARE_OF_OCCUPANCY), 1.0)


def questions_of_each(model: MultiStateModel, **asked: Any) -> dict[Move, Questions]:
    """From the arguments of `check`. An `exposure` is asked about in the transitions that read it."""
    if isinstance(asked["censoring"], Fit) or np.ndim(asked["closing"]):
        raise OptionError("a model of censoring, or closing times by row, suit one transition; check that one alone")
    by, exposure = asked["by"], asked["exposure"]
    readers = [
        move
        for move, own in model.models.items()
        if exposure in (*own.table.parsed.covariate_columns, *own.table.terms)
    ]
    is_by_row = np.ndim(by) == 1 and not isinstance(by, pd.Series) and len(by) == len(model.histories.rows)

    questions = {}
    for move, (own, places) in model.transitions.items():
        changes = {"by": np.asarray(by)[places] if is_by_row else by}
        changes["exposure"] = exposure if move in readers or not readers else None
        with about(model.histories, move):
            questions[move] = replace(Questions.checked(own, **asked | changes), of_states=True)
    return questions


def check_states(fit: MultiStateFit, options: Resampling, alpha: float, **asked: Any) -> StatesReport:
    model = states_of(fit)
    questions = questions_of_each(model, **asked)
    batteries = {
        move: Battery(Fit(own), replace(options, engines={}), questions[move]) for move, own in model.models.items()
    }
    return report_on_all(fit, batteries, options, alpha)


def report_on_all(
    fit: MultiStateFit, batteries: dict[Move, Battery], options: Resampling, alpha: float
) -> StatesReport:
    """From a battery for each transition."""
    model = states_of(fit)
    level = level_of_each(model, alpha)
    reports, skipped = {}, {}
    for move, battery in batteries.items():
        label = model.histories.label(move)
        try:
            reports[label] = make_report(battery, run_checks(battery, level), level)
        except NotApplicableError as error:
            skipped[label] = str(error)

    tables = {
        label: own.table.assign(adjusted=_for_all(model, own.table["adjusted"])) for label, own in reports.items()
    }
    found = [_named(model, label, finding) for label, own in reports.items() for finding in own._findings]
    results = {f"{label}: {name}": result for label, own in reports.items() for name, result in own.results.items()}
    try:
        size = min(max(options.size, int(_HITS / alpha / _SHARE_OF_OCCUPANCY)), limits.RESAMPLES)
        bands = occupancy_bands(fit, prob=1 - alpha * _SHARE_OF_OCCUPANCY, n_resamples=size, random_seed=options.seed)
    except (NotApplicableError, FitError) as error:
        skipped[_OCCUPANCY.name] = str(error)
    else:
        results[_OCCUPANCY.name] = bands
        adjusted = min(bands.pvalue / _SHARE_OF_OCCUPANCY, 1.0)
        row = {"check": _OCCUPANCY.name, "term": WHOLE_MODEL, "pvalue": bands.pvalue, "adjusted": adjusted}
        tables[WHOLE_MODEL] = pd.DataFrame([row])
        found += [_of_occupancy(model, batteries, bands, adjusted, found)] if adjusted <= alpha else []
    if not tables:
        raise NotApplicableError("; ".join(f"{name}: {why}" for name, why in skipped.items()))

    table = pd.concat(tables, names=["transition"]).reset_index("transition").reset_index(drop=True)
    return StatesReport(
        table=table,
        pvalue=float(table["adjusted"].min()),
        results=results,
        skipped=skipped | _gathered({label: own.skipped for label, own in reports.items()}),
        notes=tuple(f"{label}: {note}" for label, own in reports.items() for note in own.notes),
        influence=tuple(f"{label}: {words}" for label, own in reports.items() for words in own.influence),
        alpha=alpha,
        random_seed=options.seed,
        _fit=fit,
        _findings=sorted(found, key=partial(_precedence, found)),
    )


def _gathered(skipped: dict[str, dict[str, str]]) -> dict[str, str]:
    """The checks that transitions skipped, with those that did so for one reason named together."""
    labels: dict[tuple[str, str], list[str]] = {}
    for label, own in skipped.items():
        for pair in own.items():
            labels.setdefault(pair, []).append(label)
    return {f"{name} of {', '.join(own)}": why for (name, why), own in labels.items()}


def _precedence(found: list[Finding], finding: Finding) -> tuple[bool, bool, float]:
    """The transition with the clearest finding comes first, and each keeps its own order."""
    own = [one.pvalue for one in found if one.options["transition"] == finding.options["transition"]]
    return finding.slight, finding.kind is _OCCUPANCY, min(own)


def _named(model: MultiStateModel, label: str, finding: Finding) -> Finding:
    """A transition's finding as one of the whole."""
    options = {"transition": label} | finding.options
    return replace(
        finding,
        message=f"{label}: {finding.message}",
        options=options,
        call=finding.call and refit_call(finding.remedy, options),
        pvalue=float(_for_all(model, finding.pvalue)),
    )


def _of_occupancy(
    model: MultiStateModel, batteries: dict[Move, Battery], bands: OccupancyBands, pvalue: float, others: list[Finding]
) -> Finding:
    """With no other finding, it borrows the remedy for the closest call of the transition that adds most to it."""
    (group, state), row = min(bands.table.dropna().iterrows(), key=lambda entry: entry[1]["pvalue"])
    label = row["transition"]
    finding = Finding(
        kind=_OCCUPANCY,
        term=WHOLE_MODEL,
        message=f"too {'few' if row['difference'] > 0 else 'many'} are predicted to be in the state {state}",
        advice="This may be a side effect of the findings above. Fix those first, then check again.",
        remedy=None,
        options={},
        call="",
        size=f"the gap is {abs(row['difference']):.1%} of those with {group}, at time {row['time']:g}",
        rests_on="",
        evidence=f"occupancy bands p = {bands.pvalue:.2g}",
        pvalue=pvalue,
        plot=bands.plot,
        columns=frozenset(),
        shift=None,
        slight=bool(others) and all(other.slight for other in others),
        side_effect=bool(others),
    )
    if not others:
        battery = batteries[model.histories.move_of(label)]
        tests = run_checks(battery, level_of_each(model, pvalue), for_remedies=True)
        closest = findings(battery, tests.assign(adjusted=tests["pvalue"]), tests["pvalue"].min()) if len(tests) else []
        finding = replace(finding, advice=f"Look at residual_bands of fit.transitions[{label!r}] by each of its terms.")
        for own in closest[:1]:
            advice = f"Its own tests are not clear, but come closest to this: {own.message}. {own.advice}"
            finding = replace(finding, advice=advice, remedy=own.remedy, options=own.options, call=own.call)
    return replace(_named(model, label, finding), pvalue=pvalue)
