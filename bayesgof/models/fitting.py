"""From a spec and data to a diagnosed model, for a first fit and for a refit."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import singledispatch
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.data.columns import some
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import (
    DroppedRowsWarning,
    FitError,
    NotApplicableError,
    OptionError,
    ValidityWarning,
    unwarned,
    warn,
)
from bayesgof.inference import convergence
from bayesgof.inference.hierarchical import Hierarchy, Target, WeightDraws
from bayesgof.inference.posterior import Sampling
from bayesgof.models import summary
from bayesgof.models.cautions import Displacement, WildValues
from bayesgof.models.in_pymc.drawing import sampled_in_pymc
from bayesgof.models.model import Model
from bayesgof.models.spec import MethodSpec, Spec
from bayesgof.terms.labelled_draws import with_penalised
from bayesgof.terms.penalised import Terms
from bayesgof.terms.priors import needs_pymc

Kind = TypeVar("Kind", bound=Model)

_USUAL_REMEDY = "raise draws and tune, or simplify the model"
_SHORT_RUN = {"chains": 2, "draws": 400, "sampler": "auto"}


@singledispatch
def fit_table(spec: Spec, table: SurvivalTable) -> Model:
    """The model that a checked spec asks for. Each kind of model registers its own function for its spec."""
    raise NotApplicableError(f"a fit from {spec.function} cannot be made again here; call {spec.function} itself")


@singledispatch
def restore(spec: Spec, choices: dict[str, Any], **fields: Any) -> Model:
    """The model that gave these `Model.choices`, with the other `fields` of a `Model`. Each kind registers its own."""
    raise NotApplicableError(f"a fit from {spec.function} cannot be saved")


def require_sampler_for(terms: Terms, options: Sampling) -> None:
    if options.sampler == "metropolis" and terms.n_groups:
        raise OptionError("sampler='metropolis' cannot sample a frailty; use sampler='auto'")


def sample_hierarchy(target: Target, terms: Terms, options: Sampling) -> WeightDraws:
    """Sample a likelihood with penalised terms."""
    require_sampler_for(terms, options)
    return Hierarchy.of(target, terms.term_of_weight, terms.half_normal_scales).sample(options)


def with_penalised_draws(model: Kind, draws: WeightDraws | None) -> Kind:
    """A model that has just got the draws of its fixed parameters, with those of any penalised terms."""
    if draws is None:
        return model
    priors = model.record.priors | {label: repr(prior) for label, prior in model.terms.scales.items()}
    posterior = with_penalised(model.require_posterior(), model.terms, model.episodes, draws)
    return model.given(posterior=posterior, record=replace(model.record, priors=priors))


def _fitted(spec: Spec, table: SurvivalTable) -> Model:
    """The model, with a caution on any wild values. Where those defeat the search, they are named as the cause."""
    try:
        model = _under_any_priors(spec, table)
    except FitError:
        WildValues.of(table).refuse()
        raise
    wild = WildValues.of(model.table)
    if model.record.separated and not model.has_only_empty_levels:
        wild.refuse()
    return model.given(record=model.record.with_cautions(*wild.cautions()))


def _under_any_priors(spec: Spec, table: SurvivalTable) -> Model:
    """Under priors that only PyMC knows, our own fit with stand-ins is a pilot for sampling its PyMC model."""
    spec = spec.recorded(table)
    if not (isinstance(spec, MethodSpec) and needs_pymc(getattr(spec, "priors", None))):
        return fit_table(spec, table)
    if spec.sampler == "metropolis" or not spec.allows_nuts:
        raise OptionError(
            "these priors need NUTS, which sampler='metropolis' and baseline='changepoint' rule out; "
            "remove that, or use normal or Student t priors"
        )
    model = sampled_in_pymc(fit_table(spec, table), spec.sampling)
    if model.record.separated:
        return model
    return replace(model, record=model.record.with_cautions(*_moved_by_priors(model, spec)))


def _moved_by_priors(model: Model, spec: MethodSpec) -> list[str]:
    """The caution, if any, that the user's priors move a coefficient from where a short default fit leaves it."""
    if not model.table.names:
        return []
    with unwarned():
        default = fit_table(spec.changed({"priors": None, "progressbar": False, **_SHORT_RUN}), model.table)
    slopes = [j for j, name in enumerate(model.names) if name != "Intercept"]
    sizes = np.abs(model.coef - default.coef)[slopes] / default.posterior_estimate.posterior_sd[slopes]
    j = slopes[sizes.argmax()]
    displacement = Displacement(name=model.names[j], size=sizes.max(), value=model.coef[j], reference=default.coef[j])
    return displacement.cautions("your priors move", "the default prior")


def fit_data(spec: Spec, data: Any) -> Model:
    """Validate a call and its data, fit the model, and warn of its problems."""
    spec = spec.checked()
    table = spec.table(data)
    return diagnosed(_fitted(spec, table))


def fit_some_rows(spec: Spec, frame: pd.DataFrame, kept: Array | None = None) -> Model:
    """Fit the rows at the places `kept`, by default all, without diagnosing the model. The spec is `to_repeat`."""
    if kept is not None:
        frame = frame.iloc[kept]
        spec = spec.on_rows(kept)
    spec = spec.checked()
    table = spec.table(frame)
    return _fitted(spec, table)


def diagnosed(model: Model) -> Model:
    """A new model with its convergence figures. Its problems and cautions are given as warnings."""
    record = model.record
    if model.posterior is not None:
        figures = convergence.diagnostics(model.posterior, model.estimate.labels)
        problems = convergence.sampling_problems(figures, model.posterior, _remedy(model))
        record = replace(record, diagnostics=figures.to_numpy()).with_problems(*problems)
    for problem in record.problems:
        problem.warn()
    model = model.given(record=record)
    for message in summary.cautions(model):
        warn(message, ValidityWarning)
    return model


def _remedy(model: Model) -> str:
    if model.record.sampler == "metropolis" and isinstance(model.spec, MethodSpec) and model.spec.allows_nuts:
        return "raise draws, or use sampler='nuts'"
    return _USUAL_REMEDY


def refitted(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model's own call with some arguments changed. Without `data` among them, it is on the same rows."""
    changes = dict(changes)
    data = changes.pop("data", None)
    earlier = model.table
    if not isinstance(model.spec, MethodSpec):
        raise model.refusal("call to repeat", "change and sample the model yourself, then wrap its posterior again")
    require_known(model.spec, changes)
    if data is not None:
        _require_given_again(model.spec, changes)
    spec = model.spec.to_repeat(earlier).changed(changes).checked()

    if data is None:
        _warn_of_lost_rows(earlier, spec.formula)
        table = spec.table(earlier.frame)
        table = replace(table, n_dropped=earlier.n_dropped + table.n_dropped)
    else:
        table = spec.table(data)
    if "priors" not in changes:
        spec = _without_priors_of_other_meaning(model.spec, spec, changes).without_stale_priors(table)
    if "sampler" not in changes and spec.sampler == "metropolis" and table.frailties is not None:
        spec = replace(spec, sampler="auto")
    return diagnosed(_fitted(spec, table))


def _without_priors_of_other_meaning(earlier: MethodSpec, spec: MethodSpec, changes: Mapping[str, Any]) -> MethodSpec:
    if getattr(spec, "priors", None) is None or earlier.keeps_meaning_with(changes):
        return spec
    warn(
        "coefficients mean something else in the new model, so your priors were left behind; "
        "give it new ones with refit(priors=...)",
        ValidityWarning,
    )
    return spec.changed({"priors": None})


def require_known(spec: Spec, changes: Iterable[str]) -> None:
    """Refuse the name of any argument that a call lacks."""
    known = ["data", *spec.arguments()]
    for name in changes:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"it takes {', '.join(known)}"
            raise OptionError(f"{name} is no argument of {spec.function}, which makes this fit; {hint}")


def _require_given_again(spec: Spec, changes: Mapping[str, Any]) -> None:
    for name in spec.given_by_row():
        if name not in changes:
            raise OptionError(f"the fit has {name} as one value for each of its own rows; with data=, pass {name}= too")


def _warn_of_lost_rows(earlier: SurvivalTable, formula: str) -> None:
    """A fit keeps only the rows that it used, and a formula with fewer columns might have used more."""
    if not earlier.n_dropped:
        return
    in_use = SurvivalFormula(formula).columns
    unused = [name for name in SurvivalFormula(earlier.formula).columns if name not in in_use]
    if unused:
        warn(
            f"rows that the earlier fit dropped ({earlier.n_dropped:,}) stay out, so that the fits can be compared; "
            f"to bring back any that lacked only {some(unused)}, pass data=",
            DroppedRowsWarning,
        )
