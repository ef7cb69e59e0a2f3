"""The likelihood under which the terms of a Cox fit are tested, which with heavy ties may not be the fit's own."""

from bayesgof.models import designs
from bayesgof.models.cox.grouped import Grouped, fit_grouped
from bayesgof.models.cox.partial import fit_partial
from bayesgof.models.cox.risk_sets import RiskSetModel
from bayesgof.models.protocol import Model
from bayesgof.models.record import Record

_TINY_SET = 5  # in risk sets this small, the jumps of grouped times bias a test more than Efron's approximation does
_KEPT_AS = "_as_tested"  # among the model's cached properties


def as_tested(model: RiskSetModel) -> RiskSetModel:
    """The model itself; or, where ties would pass for a fault of a term, the same terms under a better likelihood.

    Taking grouped times for exact shrinks high risks most, which looks like a term of the wrong form.
    """
    if _KEPT_AS not in vars(model):
        tested = _choose(model)
        vars(model)[_KEPT_AS] = tested
        vars(tested)[_KEPT_AS] = tested
    return vars(model)[_KEPT_AS]


def _choose(model: RiskSetModel) -> RiskSetModel:
    table = model.table
    if not model.names or not model.has_only_empty_levels:
        return model
    if designs.has_small_strata(table, model.sets, _TINY_SET):
        if isinstance(model, Grouped):
            return fit_partial(model.spec.as_estimate("efron"), table, Record())
        return model
    if model.ignores_grouping:
        model = fit_grouped(model.spec.as_estimate("grouped"), table, Record(), quick=True)
    if isinstance(model, Grouped) and len(table.strata) > 1:
        return model.without_bias()
    return model


def notes_on(fitted: Model, tested: Model) -> list[str]:
    """What to tell the user, if the likelihood of the test is not that of the fit."""
    fitted_as_grouped = fitted.traits.step_times is not None
    tested_as_grouped = tested.traits.step_times is not None
    if tested_as_grouped and not fitted_as_grouped:
        return ["Times are heavily tied, so the terms are tested under the likelihood of grouped times."]
    if fitted_as_grouped and not tested_as_grouped:
        return ["The strata are very small, so the terms are tested under the partial likelihood."]
    return []
