"""From a fit and the user's arguments to the residuals under test, and a way to simulate them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks import matched
from bayesgof.checks.survival_test import causes as setup
from bayesgof.checks.survival_test.censoring import after_grouped_events
from bayesgof.checks.survival_test.rounding import heaped, nudged, recorded_step, restore
from bayesgof.checks.survival_test.study import Cause, Study, transforms
from bayesgof.core.rows import Array
from bayesgof.core.uniformity import Ecdf
from bayesgof.errors import NotApplicableError, ValidityWarning, warn
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.base import Model
from bayesgof.models.cohort import CARRIED_FORWARD, Cohort

_SCREENING = 39  # refits for the test of the censoring model
_FINE = 0.1  # rounding matters when one step's chance of exit passes this many times 1 / sqrt(n)


class Plan(NamedTuple):
    """The data's uniform `values` as fitted, their distribution as refitted, and how to simulate its statistics."""

    values: pd.Series
    ended: Array
    ecdf: Ecdf
    replicate: Callable[[np.random.Generator], Array | None]
    censoring_model: str
    notes: list[str]
    over_draws: Callable[[], Array | None]


def whole_study(
    model: Model, censoring: Any, closing: Any, competing: Any, rounding: Any, chosen: int, options: Resampling
) -> Plan:
    study, fitted, name, notes = _prepare(model, censoring, closing, competing, rounding, options.seed)
    automatic = isinstance(censoring, str) and censoring == "auto"
    if automatic and name.startswith("piecewise") and _censoring_misfits(study, options.seed):
        study = replace(study, causes=[*study.causes[:-1], study.causes[-1]._replace(counted=False)])
        fitted = [*fitted[:-1], fitted[-1]._replace(counted=False)]
        name = "none: the piecewise Cox model may not fit the censorings, so their residuals are treated as censored"
    values, ended = transforms(fitted)
    labelled = pd.Series(values, index=model.table.subject_index[study.cohort.origin])
    notes = [f"Censoring model: {name}.", *notes]
    over_draws = partial(_over_draws, model, fitted, chosen)
    return Plan(labelled, ended, Ecdf.of(*transforms(study.causes)), study.replicate, name, notes, over_draws)


def _censoring_misfits(study: Study, seed: int) -> bool:
    """Whether the model of censoring, the last cause, fails a lenient test of its own."""
    *events, censoring = study.causes
    alone = replace(study, causes=[*(cause._replace(counted=False) for cause in events), censoring])
    rng = stream(seed, "censoring")
    simulated = [one[2] for _ in range(_SCREENING) if (one := alone.replicate(rng)) is not None]
    observed = Ecdf.of(*transforms(alone.causes)).statistics()[2]
    return bool(np.sum(np.array(simulated) >= observed) + 1 <= 0.1 * (len(simulated) + 1))


def within_sets(model: Model, competing: Any, seed: int) -> Plan:
    if competing:
        raise NotApplicableError("in strata this small, causes cannot be tested together; test each fit alone")
    if not model.names:
        raise NotApplicableError("the strata are too small to show their baselines, and the model has no terms to test")
    model.require_event_times(setup.PURPOSE)
    model.risk_sets()
    cohort, rng = Cohort.of(model.table, setup.PURPOSE), stream(seed, "matched")
    sets = matched.MatchedSets.of(cohort.rows(model.table.rows), model.coef, rng)
    uniforms, beta = rng.random(len(sets.failed)), sets.scaling.inner(model.coef)
    values = sets.transforms(sets.chances(beta), sets.failed, uniforms)
    for _ in range(3):
        beta = sets.refitted(beta, sets.chances(beta), sets.failed)
    ended = np.ones(len(values), dtype=bool)
    ecdf = Ecdf.of(sets.transforms(sets.chances(beta), sets.failed, uniforms), ended)
    subject = cohort.origin[cohort.subject[sets.member[sets.failed]]]
    order = np.argsort(subject, kind="stable")
    labelled = pd.Series(values[order], index=model.table.subject_index[subject[order]])
    again = partial(_replicate_within_sets, sets, beta, sets.chances(beta))
    return Plan(labelled, ended, ecdf, again, "none needed", [matched.NOTE], _no_draws)


def _replicate_within_sets(sets: matched.MatchedSets, beta: Array, chances: Array, rng: np.random.Generator) -> Array:
    failed = sets.draw(chances, rng)
    values = sets.transforms(sets.chances(sets.refitted(beta, chances, failed)), failed, rng.random(len(failed)))
    return Ecdf.of(values, np.ones(len(values), dtype=bool)).statistics()


def _no_draws() -> None:
    return None


def _prepare(
    model: Model, censoring: Any, closing: Any, competing: Any, rounding: Any, seed: int
) -> tuple[Study, list[Cause], str, list[str]]:
    """The study to simulate from, the causes as the user fitted them, the censoring model's name, and notes."""
    model.require_event_times(setup.PURPOSE)
    cohort = Cohort.of(model.table, setup.PURPOSE)
    own_steps = model.step_times is not None and not competing and rounding == "auto"
    own_steps &= censoring in ("auto", "censored")
    if own_steps:
        followed = cohort.followed(model.table.rows, setup.PURPOSE)
        uniforms = stream(seed, "rounding").random(followed.n_subjects)
        causes = [Cause(followed, model.point, model.refitter(), uniforms=uniforms)]
    else:
        causes = setup.event_causes(model, cohort, competing)
    rows, ended = causes[0].rows, np.any([cause.rows.event for cause in causes], axis=0)
    exits, n = rows.stop[cohort.last], rows.n_subjects
    closes, notes = setup.closing_times(model, cohort, closing, exits, ~ended[cohort.last])
    closes = np.minimum(closes, setup.closing_at_splits(model, rows.take(cohort.last)))
    lost = cohort.last & ~ended & (rows.stop < closes[rows.subject])
    if not cohort.last.all():
        notes.append(CARRIED_FORWARD)
    if model.free_baseline and not model.table.names and not rows.offset.any():
        notes.append("A free baseline with no terms follows any data, so this test can find next to nothing in it.")
    if own_steps:
        censorings = after_grouped_events(model, rows, lost)
        notes.append("Times are grouped, so each event's residual is drawn from within its step.")
        study = Study(cohort, [causes[0].refitted(rows), *censorings], closes)
        return study, causes + censorings, setup.CENSORED, notes
    if isinstance(rounding, str):
        limits.choice("rounding", rounding, ("auto",))
        step = recorded_step(rows, ended | lost)
    else:
        step = 0.0 if rounding is None else limits.positive("rounding", rounding)
    zeros = nudged(rows, ended | lost, step)
    if (heap := heaped(rows.stop[ended], rows.stop[ended], step, n)) is not None:
        warn(
            f"events heap at {heap:.6g} more than rounding explains, which alone can fail this test; "
            "give martingale_survival_test the step in rounding=",
            ValidityWarning,
        )
    cause, name = setup.censoring_cause(model, cohort, censoring, replace(rows, event=lost), step)
    causes += [cause] if cause else []
    if any(cause.refit is None for cause in causes):
        notes.append(
            "An outside posterior cannot be refitted, so the p-value is simulated without refits and is conservative."
        )
    if step * (ended | lost).sum() / (rows.stop - rows.start).sum() * np.sqrt(n) <= _FINE:
        notes += [f"Simulated times are rounded to steps of {step:.6g}, like the data."] * (step > 0)
        origin = float(np.where(zeros, rows.start, rows.stop)[ended].min())
        study = Study(cohort, [cause.refitted(cause.rows) for cause in causes], closes, step, origin)
        return study, causes, name, notes
    causes, direction = restore(causes, step, closes, stream(seed, "rounding"))
    notes.append(
        f"Times are coarse, taken as rounded {direction} in steps of {step:.6g}; "
        "exits were drawn within their steps and the model refitted."
    )
    if zeros.any() and direction != "up":
        notes.append(f"Exits less than a step after entry ({zeros.sum():,} here) were read as rounded to their entry.")
    return Study(cohort, causes, closes), causes, name, notes


def _over_draws(model: Model, causes: list[Cause], chosen: int) -> Array | None:
    if model.posterior is None or (model.step_times is not None and causes[0].uniforms is None):
        return None
    hazard = model.draws(200)
    swapped = ([causes[0]._replace(hazard=hazard.take(slice(s, s + 1))), *causes[1:]] for s in range(hazard.size))
    return np.array([Ecdf.of(*transforms(one)).statistics()[chosen] for one in swapped])
