"""The two plans of the test, for a whole study and for matched sets: what is tested, and how to simulate it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.checks import matched
from bayesgof.checks.survival_test.causes import NONE_NEEDED, PURPOSE
from bayesgof.checks.survival_test.preparation import Prepared, prepare
from bayesgof.checks.survival_test.study import STATISTICS, Cause, Study, ecdf_of, transforms
from bayesgof.core.rows import Array
from bayesgof.core.uniformity import Ecdf
from bayesgof.data.cohort import Cohort
from bayesgof.errors import NotApplicableError
from bayesgof.inference.running import stream
from bayesgof.models.model import Model

_SCREENING_REFITS = 39  # for the test of the automatic model of censoring
_SCREENING_LEVEL = 0.1
_POSTERIOR_DRAWS = 200
_NEWTON_STEPS = 3  # from a fit's coefficients to the maximum of the matched sets' likelihood


class Plan(NamedTuple):
    """What the test needs to know of the data and the model.

    Attributes
    ----------
    values : Series
        By subject, the values that are uniform under a true model, at the user's own fit.
    ended : (subjects,) array
        Marks the values that are not censored.
    ecdf : Ecdf
        The distribution of the values when the data are refitted as each simulation is.
    replicate : callable
        Simulates and refits once. It returns the three statistics, or None if the refit fails.
    censoring_model : str
        What stands for censoring, in words.
    models_censoring : bool
        Whether a hazard of censoring is part of the values.
    notes : list of str
        What was assumed.
    over_draws : callable
        Returns the chosen statistic at each of some posterior draws, or None if there are none to use.
    """

    values: pd.Series
    ended: Array
    ecdf: Ecdf
    replicate: Callable[[np.random.Generator], Array | None]
    censoring_model: str
    models_censoring: bool
    notes: list[str]
    over_draws: Callable[[], Array | None]


def whole_study(
    model: Model, *, censoring: Any, closing: Any, competing: Any, rounding: Any, statistic: str, seed: int
) -> Plan:
    """The plan that simulates every subject's exit. The arguments are those of `martingale_survival_test`."""
    prepared = prepare(model, censoring=censoring, closing=closing, competing=competing, rounding=rounding, seed=seed)
    automatic = isinstance(censoring, str) and censoring == "auto"
    if automatic and prepared.models_censoring and _censoring_misfits(prepared.study, seed):
        prepared = _without_censoring_model(prepared)

    study = prepared.study
    values, ended = transforms(prepared.fitted)
    return Plan(
        values=pd.Series(values, index=model.table.subject_index[study.cohort.origin]),
        ended=ended,
        ecdf=ecdf_of(study.causes),
        replicate=study.replicate,
        censoring_model=prepared.censoring_model,
        models_censoring=prepared.models_censoring,
        notes=[f"Censoring model: {prepared.censoring_model}.", *prepared.notes],
        over_draws=partial(_statistic_over_draws, model, prepared.fitted, statistic),
    )


def _censoring_misfits(study: Study, seed: int) -> bool:
    """Whether the model of censoring, which is the last cause, fails a short Anderson-Darling test of its own."""
    *events, censoring = study.causes
    uncounted_events = [cause.uncounted() for cause in events]
    censoring_alone = replace(study, causes=[*uncounted_events, censoring])
    column = STATISTICS.index("ad")

    rng = stream(seed, "censoring")
    replicates = [censoring_alone.replicate(rng) for _ in range(_SCREENING_REFITS)]
    simulated = np.array([statistics[column] for statistics in replicates if statistics is not None])
    observed = ecdf_of(censoring_alone.causes).statistics()[column]
    hits = np.sum(simulated >= observed)
    return bool(hits + 1 <= _SCREENING_LEVEL * (len(simulated) + 1))


def _without_censoring_model(prepared: Prepared) -> Prepared:
    """The same study, with the residuals of censored subjects treated as censored."""

    def last_uncounted(causes: list[Cause]) -> list[Cause]:
        return [*causes[:-1], causes[-1].uncounted()]

    return prepared._replace(
        study=replace(prepared.study, causes=last_uncounted(prepared.study.causes)),
        fitted=last_uncounted(prepared.fitted),
        censoring_model=(
            "none: the piecewise Cox model may not fit the censorings, so their residuals are treated as censored"
        ),
        models_censoring=False,
    )


def _statistic_over_draws(model: Model, causes: list[Cause], statistic: str) -> Array | None:
    """The statistic (draws,) with the tested cause's hazard set to each posterior draw in turn."""
    tested, *others = causes
    if model.posterior is None:
        return None
    if model.traits.step_times is not None and tested.uniforms is None:
        return None  # the draws are of grouped times, but a continuous hazard was tested in their place
    hazards = model.draws(_POSTERIOR_DRAWS)
    column = STATISTICS.index(statistic)
    statistics = []
    for draw in range(hazards.size):
        at_draw = tested._replace(hazard=hazards.take(slice(draw, draw + 1)))
        statistics.append(ecdf_of([at_draw, *others]).statistics()[column])
    return np.array(statistics)


def within_sets(model: Model, *, competing: Any, seed: int) -> Plan:
    """The plan for small strata, which keeps the risk sets and simulates who fails in each."""
    if competing:
        raise NotApplicableError("in strata this small, causes cannot be tested together; test each fit alone")
    if not model.names:
        raise NotApplicableError("the strata are too small to show their baselines, and the model has no terms to test")
    model.require_event_times(PURPOSE)
    fit = model.partial_fit()
    cohort = Cohort.of(fit.table, PURPOSE)
    rng = stream(seed, "matched")
    sets = matched.MatchedSets.of(cohort.rows(fit.table.rows), fit.coef, rng)
    uniforms = rng.random(len(sets.failed))
    beta = sets.scaling.inner(fit.coef)
    values = sets.transforms(sets.chances(beta), sets.failed, uniforms)
    order, subjects = sets.events_by_subject(cohort)

    for _ in range(_NEWTON_STEPS):
        beta = sets.refitted(beta, sets.chances(beta), sets.failed)
    chances = sets.chances(beta)
    ended = np.ones(len(values), dtype=bool)
    return Plan(
        values=pd.Series(values[order], index=model.table.subject_index[subjects]),
        ended=ended,
        ecdf=Ecdf.of(sets.transforms(chances, sets.failed, uniforms), ended),
        replicate=partial(_replicate_within_sets, sets, beta, chances),
        censoring_model=NONE_NEEDED,
        models_censoring=False,
        notes=[matched.NOTE],
        over_draws=_no_draws,
    )


def _replicate_within_sets(sets: matched.MatchedSets, beta: Array, chances: Array, rng: np.random.Generator) -> Array:
    """The three statistics after new members have failed and `beta` has been refitted to them."""
    failed = sets.draw(chances, rng)
    refitted_chances = sets.chances(sets.refitted(beta, chances, failed))
    values = sets.transforms(refitted_chances, failed, rng.random(len(failed)))
    return Ecdf.of(values, np.ones(len(values), dtype=bool)).statistics()


def _no_draws() -> None:
    """Stands for `Plan.over_draws` where there are none. Unlike a lambda, it lets the result be pickled."""
    return None
