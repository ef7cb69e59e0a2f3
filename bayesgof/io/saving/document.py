"""A fit as a document, which names no class of ours: the call, what it resolved, and what happened.

The data and the draws lie beside it. docs/saving.md lists its entries, so any change here is a change of format.
"""

from typing import Any

from bayesgof.core.smooth import SmoothBasis
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.convergence import Problem
from bayesgof.inference.posterior import Posterior
from bayesgof.io.saving.netcdf import require_known
from bayesgof.models.fitting import restore
from bayesgof.models.model import Model
from bayesgof.models.record import Record
from bayesgof.models.spec import SPECS, Spec
from bayesgof.terms.penalised import Terms
from bayesgof.terms.periods import Periods
from bayesgof.terms.priors import Priors

Document = dict[str, dict[str, Any]]

_FACTS = ("sampler", "priors", "log_likelihood", "n_parameters", "diagnostics", "repair")
_MESSAGES = ("reasons", "cautions", "separated")


def document_of(model: Model) -> Document:
    """All that the model holds but its table and its draws."""
    spec = model.spec
    return {
        "call": {"function": spec.function, "arguments": {name: getattr(spec, name) for name in spec.arguments()}},
        "choices": {"axes": model.axes, **model.choices()},
        "terms": _terms_as_entries(model.terms),
        "outcome": {"estimate": model.maximum, **_record_as_entries(model.record)},
    }


def model_from(document: Document, table: SurvivalTable, posterior: Posterior | None) -> Model:
    """The model that gave a document. An entry that it has no use for may change its meaning, and so is refused."""
    spec = _spec_from(document["call"]["function"], document["call"]["arguments"])
    table = spec.restored(table)
    outcome = document["outcome"]
    model = restore(
        spec,
        document["choices"],
        table=table,
        record=_record_from(outcome),
        terms=_terms_from(document["terms"], table, getattr(spec, "priors", None)),
        posterior=posterior,
        maximum=outcome["estimate"],
        axes=document["choices"]["axes"],
    )
    for part, known in document_of(model).items():
        require_known(f"entries of its {part}", document[part], known)
    return model


def _spec_from(function: str, arguments: dict[str, Any]) -> Spec:
    require_known("models", [function], SPECS)
    require_known(f"arguments of {function}", arguments, SPECS[function].arguments())
    return SPECS[function](**arguments)


def _terms_as_entries(terms: Terms) -> dict[str, Any]:
    return {
        "period_ends": terms.cuts,
        "cuts": terms.periods.own_cuts if terms.periods else {},
        "knots": {smooth.term: smooth.basis.knots for smooth in terms.smooths},
        "b_splines": {smooth.term: smooth.basis.coefficients for smooth in terms.smooths},
        "axes_of_changes": {change.term: change.axes for change in terms.changes},
    }


def _terms_from(entries: dict[str, Any], table: SurvivalTable, priors: Priors) -> Terms:
    periods = Periods.at(table, entries["period_ends"], entries["cuts"]) if len(entries["period_ends"]) else None
    bases = {term: SmoothBasis(knots, entries["b_splines"][term]) for term, knots in entries["knots"].items()}
    if not (bases or entries["axes_of_changes"] or table.frailties is not None):
        return Terms(periods=periods)
    return Terms.penalised_on(table, priors, periods, bases, entries["axes_of_changes"])


def _record_as_entries(record: Record) -> dict[str, Any]:
    entries = {name: getattr(record, name) for name in _FACTS}
    entries |= {name: list(getattr(record, name)) for name in _MESSAGES}
    return entries | {"problems": [[problem.category, problem.message] for problem in record.problems]}


def _record_from(entries: dict[str, Any]) -> Record:
    fields = {name: entries[name] for name in _FACTS}
    fields |= {name: tuple(entries[name]) for name in _MESSAGES}
    return Record(problems=tuple(Problem(*problem) for problem in entries["problems"]), **fields)
