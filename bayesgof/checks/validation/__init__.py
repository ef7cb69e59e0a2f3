"""`validate`: how well a fit predicts, on new subjects or on its own with the optimism taken out."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.validation import calibration, left_out
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.checks.validation.forecasts import Forecasts, is_proportional, law_for, predicted
from bayesgof.checks.validation.outcomes import Outcomes
from bayesgof.checks.validation.panel import Panel
from bayesgof.checks.validation.result import Validation
from bayesgof.core.estimators import life_table
from bayesgof.data.columns import counted
from bayesgof.errors import OptionError
from bayesgof.inference.running import Seed, resolve_seed
from bayesgof.models import prediction
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.new_data import new_cohort, require_absolute_risks
from bayesgof.models.protocol import Model
from bayesgof.models.spec import MethodSpec

_FEW = 20  # cases, or subjects who last
_SMALL_CHANCE = 0.05  # of being followed to the horizon
_HEAVY_TIES = 0.1  # the share of those at risk who fail at once, at a typical event


@shared_arguments
def validate(
    fit: Fit,
    newdata: Any = None,
    *,
    time: Any,
    censoring: str | None = None,
    weights: Any = None,
    folds: int | None = None,
    prob: float = 0.95,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Validation:
    """Measure how well a fit predicts the risk of the event by some time: its discrimination and its calibration.

    Without `newdata`, each subject is predicted as if it had been left out, together with its cluster or frailty group.
    That takes out the optimism of fitting, but not that of choosing the formula from the same data. Concordances, the
    AUC and the slope keep that of one coefficient, so with a single covariate they are unchanged.

    Parameters
    ----------
    $fit
    newdata : DataFrame, optional
        Other subjects, with the columns of the whole formula and one row each. Any entry times must all be the same.
    time : float
        The horizon, up to the end of follow-up. Only what happens by then counts.
    censoring : str, optional
        Terms on which being censored depends, such as `"age + strata(centre)"`, for a Cox model of the censoring
        weights, which is fitted up to the horizon. By default it depends on none.
    $weights_of_newdata
    folds : int, optional
        Without `newdata`, refit the model this many times. By default a point estimate has 10 folds, and a posterior
        needs none: it leaves out one subject at a time by weighting its draws.
    $prob
    $random_seed
    $progressbar

    Returns
    -------
    Validation
        A `table` of measures with intervals, a `verdict` in words, and a `plot`.

    References
    ----------
    McLernon et al. (2023), Assessing performance and clinical usefulness in prediction models with survival outcomes.

    Examples
    --------
    >>> import bayesgof as bg
    >>> pbc = bg.datasets.load_pbc()
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + log(bili)", pbc[:312], method="mle")
    >>> bg.validate(fit, pbc[312:], time=1826).table.loc["harrell_c"].round(2).to_dict()
    {'estimate': 0.79, 'lower': 0.7, 'upper': 0.86}
    """
    model = model_of(fit)
    horizon = _read_horizon(time)
    prob = limits.probability("prob", prob)
    seed = resolve_seed(random_seed)
    if newdata is None:
        model, n_folds = _to_leave_out(model, weights, folds)
        table, notes = left_out.with_whole_groups(model.table), _notes_on_own_rows(model)
    elif folds is not None:
        raise OptionError("folds is for validation on the fit's own rows; remove it, or newdata")
    else:
        table, notes = new_cohort(model, newdata, weights)

    outcomes = Outcomes.checked(table, horizon)
    weighting = Censoring(outcomes, censoring)
    prediction.times_for(model, table.frame, horizon)
    law = law_for(model, table, left_out.as_if_new(table.rows) if newdata is None else table.rows, horizon)
    if newdata is not None:
        forecasts = Forecasts.of_hazards(predicted(law, outcomes))
        method = "New data"
    elif n_folds is None:
        forecasts = left_out.by_importance_sampling(model, outcomes, progressbar)
        method = "Leave-one-out from the posterior"
    else:
        forecasts = left_out.by_refitting(law, outcomes, n_folds, seed, progressbar)
        method = f"{n_folds}-fold cross-validation, seed {seed}"

    suits_cox = censoring is None and is_proportional(law, outcomes) and not _is_heavily_tied(outcomes)
    regress = calibration.over_follow_up if suits_cox else calibration.at_horizon
    panel = Panel(weighting, forecasts, regress, prob, seed)
    measures = panel.table()
    if forecasts.apparent is not None:
        measures["apparent"] = Panel(weighting, forecasts.apparent, regress, prob, seed).table()["estimate"]
    if not suits_cox:
        notes.append("The slope and the curve come from a binomial regression at the horizon, and not from Cox's.")
    return Validation(
        table=measures,
        curve=panel.curve(),
        risk=pd.Series(forecasts.risk, index=table.frame.index, name="risk"),
        time=horizon,
        prob=prob,
        notes=(*notes, *forecasts.notes, *panel.notes, *_notes_on_follow_up(weighting)),
        random_seed=seed,
        _heading=f"{method}: {_counts(outcomes)}",
        _least_count=min(outcomes.count(outcomes.case), outcomes.count(outcomes.known & ~outcomes.case)),
        _groups=panel.groups(),
        _roc=panel.discrimination.roc(),
    )


def _read_horizon(time: Any) -> float:
    times = prediction.read_times(time, "time")
    if len(times) > 1:
        raise OptionError("time must be one horizon; call validate once for each")
    return float(times[0])


def _to_leave_out(model: Model, weights: Any, folds: Any) -> tuple[Model, int | None]:
    """The model whose rows are to be left out, and the number of folds if it is to be refitted."""
    require_absolute_risks(model)
    if weights is not None:
        raise OptionError("weights are for newdata; the fit's own rows keep the weights that it has")
    if folds is None and model.posterior is not None:
        return model, None
    if not isinstance(model.spec, MethodSpec):
        raise model.refusal("call to repeat", "leave out folds=, and its draws are weighted instead")
    model = left_out.with_copies_apart(model)
    if folds is None:
        return model, min(left_out.FOLDS, left_out.with_whole_groups(model.table).rows.n_clusters)
    return model, limits.count("folds", folds, 2, limits.RESAMPLES)


def _notes_on_own_rows(model: Model) -> list[str]:
    notes = ["On its own rows a fit has observed over expected near 1; only new data can show that its level carries."]
    if len(model.effect_labels) == 1 and len(model.table.strata) == 1:
        notes.append("With one coefficient, leaving out changes no ranking, so the concordances keep their optimism.")
    if model.table.frailties is not None:
        notes.append(f"Each group of {model.table.parsed.frailty} is left out whole, and predicted as a new one.")
    if few_clusters := left_out.with_whole_groups(model.table).few_clusters:
        notes.append(f"{few_clusters}.")
    return notes


def _is_heavily_tied(outcomes: Outcomes) -> bool:
    """Whether Cox's regression would shrink the slope."""
    rows = outcomes.rows.weighted(outcomes.table.copies[outcomes.rows.subject])
    _, events, at_risk = life_table(rows)
    return bool(np.average((events - 1) / at_risk, weights=events) > _HEAVY_TIES)


def _counts(outcomes: Outcomes) -> str:
    rows = outcomes.rows
    counts = {
        "subjects": np.ones(len(rows), dtype=bool),
        "events by then": outcomes.case,
        "competing events": rows.competing,
        "censored earlier": ~outcomes.known,
    }
    words = [f"{outcomes.count(which):,.0f} {name}" for name, which in counts.items() if which.any()]
    if outcomes.table.dependent_subjects:
        words.insert(1, f"{rows.n_clusters:,} clusters")
    if outcomes.table.n_dropped:
        words.append(f"{counted(outcomes.table.n_dropped, 'row')} dropped")
    return ", ".join(words)


def _notes_on_follow_up(censoring: Censoring) -> list[str]:
    outcomes = censoring.outcomes
    notes = []
    if outcomes.start is not None:
        notes.append(f"Risks are for those who have lasted until {outcomes.start:g}.")
    if censoring.terms is not None:
        notes.append(f"Censoring weights depend on {censoring.terms}; Harrell's concordance uses none.")
    n_cases = outcomes.count(outcomes.case)
    n_lasting = outcomes.count(outcomes.lasted)
    if n_cases < _FEW:
        notes.append(f"With only {n_cases:.0f} events by then, the intervals are rough.")
    rough = "so the intervals are rough; an earlier time is safer."
    if n_lasting < _FEW:
        notes.append(f"Only {n_lasting:.0f} are followed until {outcomes.horizon:g}, {rough}")
    elif (least := censoring.chance_of_lasting.min()) < _SMALL_CHANCE:
        notes.append(f"One who is followed until {outcomes.horizon:g} may stand for {1 / least:,.0f} others, {rough}")
    return notes
