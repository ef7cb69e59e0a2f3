"""The likelihood under which the terms of a Cox fit are tested, which with heavy ties may not be the fit's own."""

from bayesgof.models import designs
from bayesgof.models.base import Model
from bayesgof.models.cox_grouped import Grouped, fit_grouped
from bayesgof.models.cox_partial import fit_partial
from bayesgof.models.risk_sets import RiskSetModel

_TINY_SET = 5  # in risk sets this small, the jumps of grouped times bias a test more than Efron's approximation does


def as_tested(model: RiskSetModel) -> RiskSetModel:
    """The model itself; or, where ties would pass for a fault of a term, the same terms under a better likelihood.

    Taking grouped times for exact shrinks high risks most, which looks like a term of the wrong form.
    """
    if "_as_tested" not in vars(model):
        tested = _choose(model)
        vars(model)["_as_tested"] = vars(tested)["_as_tested"] = tested
    return vars(model)["_as_tested"]  # type: ignore[no-any-return]


def _choose(model: RiskSetModel) -> RiskSetModel:
    table = model.table
    if not model.names or model.settings.get("separated"):
        return model
    if designs.has_small_strata(table, model.sets, _TINY_SET):
        return fit_partial(table, "efron", {}) if isinstance(model, Grouped) else model
    if model.ignores_grouping:
        model = fit_grouped(table, {"cause": model.settings["cause"]} if model.fine_gray else {}, quick=True)
    return model.without_bias() if isinstance(model, Grouped) and len(table.strata) > 1 else model


def notes_on(fitted: Model, tested: Model) -> list[str]:
    """What to tell the user, if the likelihood of the test is not that of the fit."""
    if fitted.step_times is None and tested.step_times is not None:
        return ["Times are heavily tied, so the terms are tested under the likelihood of grouped times."]
    if fitted.step_times is not None and tested.step_times is None:
        return ["The strata are very small, so the terms are tested under the partial likelihood."]
    return []
