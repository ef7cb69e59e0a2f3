"""`validate`: how well a fit predicts, on new subjects or on its own with the optimism taken out."""

from dataclasses import replace
from functools import partial
from typing import Any

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks import validation
from bayesgof.checks.validation import Validation
from bayesgof.checks.validation.of_state import validated_state
from bayesgof.core.rows import Array
from bayesgof.errors import OptionError
from bayesgof.fits.fit import Fit, model_of
from bayesgof.fits.multistate import MultiStateFit, states_of
from bayesgof.inference.running import Seed, resolve_seed
from bayesgof.models.fitting import fit_some_rows
from bayesgof.models.model import Model
from bayesgof.predict.new_data import Weighting
from bayesgof.report.repairing.search import questions_of, repaired_again


@shared_arguments
def validate(
    fit: Fit | MultiStateFit,
    newdata: Any = None,
    *,
    time: Any,
    state: Any = None,
    censoring: str | None = "auto",
    weights: Any = None,
    counts: Any = None,
    robust: bool = False,
    folds: int | None = None,
    prob: float = 0.95,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Validation:
    """Measure how well a fit predicts the risk of the event by some time: its discrimination and its calibration.

    Without `newdata`, each subject is predicted as if it had been left out, together with its cluster or frailty group.
    That takes out the optimism of fitting. For the fit of a `repair` it takes out that of choosing too, by repeating
    the repair in each fold; it cannot for a formula that you chose from the same data. Concordances, the AUC and the
    slope keep the optimism of one coefficient, so with a single covariate they are unchanged.

    Parameters
    ----------
    $fit
    newdata : DataFrame, optional
        Other subjects, with the columns of the whole formula and one row each. Any entry times must all be the same.
    time : float
        The horizon, up to the end of follow-up. Only what happens by then counts.
    state : optional
        For a multi-state fit, the state whose risk is scored: that of having entered it by then, as forecast from each
        subject's first row at the point estimates. `newdata` then has whole histories, and without it there are folds.
    censoring : str or None
        What being censored before the horizon depends on. By default that is tested, against the predicted risk and the
        fit's terms and strata, and what is found goes into a Cox model of the censoring weights. Or name its terms,
        which need not be the fit's, such as `"age + strata(centre)"`. With None, the weights are Kaplan and Meier's.
    $weights_of_newdata
    folds : int, optional
        Without `newdata`, refit the model this many times. By default a point estimate has 10 folds, and so has any fit
        with clusters or a frailty, or from `repair`. Another posterior leaves out one subject at a time by weighting
        its draws, and is refitted only if those weights fail.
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
    seed = resolve_seed(random_seed)
    request = validation.Request(
        time=time,
        censoring=censoring,
        weighting=Weighting(weights, counts, robust),
        folds=folds,
        prob=limits.probability("prob", prob),
        seed=seed,
        progressbar=progressbar,
        refit=partial(_made_again, seed),
    )
    if isinstance(fit, MultiStateFit):
        return validated_state(states_of(fit), state, newdata, request)

    model = model_of(fit)
    if state is not None:
        raise OptionError("state is for a fit from fit_multistate; remove it")
    if newdata is None and model.record.repair is not None:
        questions_of(model, model.record.repair["settings"])  # a saved fit may lack the columns that were examined
    return validation.validated(model, newdata, request)


def _made_again(seed: int, model: Model, kept: Array) -> Model:
    """What the steps that made a model make of its rows at the places `kept`."""
    spec = model.spec_to_repeat()
    assert spec is not None
    spec = replace(spec, progressbar=False)
    frame = model.table.frame
    repair = model.record.repair
    if repair is None:
        return fit_some_rows(spec, frame, kept)
    first = fit_some_rows(replace(spec, **repair["first"]), frame, kept)
    return repaired_again(first, repair["settings"], frame, seed)
