"""From the files of released formats to the document of the present one.

Format 3 held a model as a tree of tagged classes. Format 1 held its `kind`, some `settings` and named arrays, and not
the whole call, whose other arguments take their defaults. Both took whole-number `weights` for counts. Each is read
into the same *fields*: those of format 3's innermost model, with those of any models around it.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.data.response import cause_codes
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.posterior import Posterior
from bayesgof.io.saving import frames
from bayesgof.io.saving.document import Document
from bayesgof.io.saving.netcdf import Contents, require_known
from bayesgof.io.saving.values import PRIORS
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.spec import SPECS
from bayesgof.terms.priors import Distribution, Gamma, HalfNormal, Normal, StudentT
from bayesgof.terms.scaling import Scaling

Fields = dict[str, Any]

_FUNCTIONS = {
    "cox_spec": "fit_cox",
    "fine_gray_spec": "fit_fine_gray",
    "parametric_spec": "fit_parametric",
    "aalen_spec": "fit_aalen",
}
_PRIORS: dict[str, Any] = {
    "normal": Normal,
    "student_t": StudentT,
    "gamma": Gamma,
    "half_normal": HalfNormal,
    "distribution": Distribution,
}
_PRIOR_WORDS = re.compile(r"(Normal|StudentT)\((\w+=.*)\)")
_ARGUMENT = re.compile(r"(\w+)=(?:np\.\w+\()?([-+.\de]+)")
_VAGUE_LEVELS = [0.01, None]  # the default prior of gamma levels in format 1


def migrated(contents: Contents, table: SurvivalTable) -> Document:
    """The document of a file of format 1 or 3."""
    require_known("a format", [str(contents.version)], ("1", "3"))
    read = _fields_of_format_1 if contents.version == 1 else _fields_of_format_3
    fields = read(contents, table)
    call = _call(fields["spec"], table)
    return {
        "call": call,
        "choices": _choices(fields, call["function"]),
        "terms": _terms(fields, table),
        "outcome": _outcome(fields, call, table),
    }


def _call(spec: Fields, table: SurvivalTable) -> dict[str, Any]:
    arguments = {name: value for name, value in spec.items() if name not in ("class", "_cause_is_text")}
    if table.weighting == "frequency":
        # The rows get no `count`: this fit learnt its knots and medians from each row once, and must keep them.
        arguments["counts"] = arguments.pop("weights")
    if spec.get("_cause_is_text"):
        codes = cause_codes(table.parsed, table.frame, table.rows.event, table.rows.competing)
        arguments["cause"], arguments["censored"] = codes
    return {"function": _FUNCTIONS[spec["class"]], "arguments": arguments}


def _choices(fields: Fields, function: str) -> dict[str, Any]:
    choices = {"axes": fields.get("scaling", fields).get("axes")}
    prior = fields.get("prior")
    intervals = fields.get("intervals")
    if function == "fit_aalen":
        return choices | ({"interval_starts": intervals["left"]} if intervals else {})
    if function == "fit_parametric":
        return choices | {
            "time_unit": fields["time_unit"],
            "vanished": fields["held"],
            "inverse_information": fields["inverse_information"],
            "parameter_prior": prior and _as_array(prior["each"]),
            "prior_combinations": prior and prior["mix"],
        }
    choices |= {"ties": fields["ties"], "coefficient_prior": prior and _as_array(prior)}
    if intervals:
        choices["likelihood"] = "partial" if fields["partial"] else "full"
        choices["baseline_prior"] = fields["baseline"]["prior"]
        choices |= {"interval_starts": intervals["left"], "first_intervals": intervals["edges"]}
    return choices


def _as_array(prior: Fields) -> Array:
    return np.array([prior["loc"], prior["scale"], prior["df"]])


def _terms(fields: Fields, table: SurvivalTable) -> dict[str, Any]:
    periods = fields.get("periods", {"cuts": np.empty(0), "source": np.empty(0)})
    cuts = {}
    for term, columns in table.terms.items():
        copies = periods["source"] == columns[0]
        if copies.sum() > 1:
            takes_another = np.diff(periods["acts"][:, copies].argmax(axis=1)) > 0
            cuts[term] = periods["cuts"][takes_another]
    penalised = fields.get("terms", {"smooths": [], "changes": []})
    return {
        "period_ends": periods["cuts"],
        "cuts": cuts,
        "knots": {smooth["term"]: smooth["basis"]["knots"] for smooth in penalised["smooths"]},
        "b_splines": {smooth["term"]: smooth["basis"]["coefficients"] for smooth in penalised["smooths"]},
        "axes_of_changes": {change["term"]: change["axes"] for change in penalised["changes"]},
    }


def _outcome(fields: Fields, call: dict[str, Any], table: SurvivalTable) -> dict[str, Any]:
    outcome = {name: value for name, value in fields["record"].items() if name not in ("class", "robust")}
    outcome["problems"] = [[problem["category"], problem["message"]] for problem in outcome["problems"]]
    outcome["estimate"] = fields.get("estimate")
    outcome["repair"] = None
    if fields.get("inverse_information") is not None:  # a parametric maximum, on its inner scale
        spec: Any = SPECS[call["function"]](**call["arguments"])
        scaling = replace(Scaling.of(table.rows), axes=fields["scaling"]["axes"])
        layout = Layout.of(spec.form, table, scaling, fields["time_unit"])
        outcome["estimate"] = layout.user(fields["inner"][0])
    return outcome


# Format 3.


def _fields_of_format_3(contents: Contents, table: SurvivalTable) -> Fields:
    fields = _decoded(contents.header["model"], contents.arrays)
    while "fitted" in fields:
        fields |= fields.pop("fitted")["own"]
    return fields


def _decoded(encoded: Any, arrays: dict[str, Array]) -> Any:
    """A prior as itself, and any other instance as a dict of its fields and its `class`."""
    match encoded:
        case {"class": tag, "fields": own}:
            fields = {name: _decoded(item, arrays) for name, item in own.items()}
            return _PRIORS[tag](**fields) if tag in _PRIORS else {"class": tag} | fields
        case {"array": key}:
            return arrays[key]
        case {"column": description}:
            return frames.decode(description, arrays)
        case {"dict": items}:
            return {name: _decoded(item, arrays) for name, item in items.items()}
        case {"list": entries}:
            return [_decoded(item, arrays) for item in entries]
        case {"tuple": entries}:
            return tuple(_decoded(item, arrays) for item in entries)
    return frames.from_json(encoded["value"])


# Format 1.


def _fields_of_format_1(contents: Contents, table: SurvivalTable) -> Fields:
    kind = contents.header["kind"]
    settings = contents.header["settings"]
    arrays = {name.removeprefix("model_"): one for name, one in contents.arrays.items() if name.startswith("model_")}
    fields: Fields = {
        "spec": _spec_of_format_1(kind, settings, table, contents.posterior),
        "record": _record_of_format_1(settings, arrays),
        "ties": settings.get("ties", "breslow"),
        "estimate": arrays["coef"] if kind == "partial" else None,
    }
    if kind in ("piecewise", "parametric", "aalen"):  # inner coefficients were standardised, and not whitened
        fields["scaling"] = {"axes": np.eye(len(table.names))}
    if "prior" in arrays:
        prior = dict(zip(("loc", "scale", "df"), arrays["prior"], strict=True))
        fields["prior"] = {"each": prior, "mix": arrays["prior_mix"]} if kind == "parametric" else prior
    if "left" in arrays:
        fields["intervals"] = {"left": arrays["left"], "edges": arrays.get("edges")}
    if kind == "piecewise":
        fields |= {"partial": settings["likelihood"] == "partial", "baseline": {"prior": _baseline_prior(settings)}}
    if kind == "parametric":
        fields |= {"time_unit": settings["time_unit"], "held": settings.get("held", [])}
        fields |= {"inner": arrays["theta"], "inverse_information": arrays.get("inverse_information")}
    return fields


def _record_of_format_1(settings: dict[str, Any], arrays: dict[str, Array]) -> Fields:
    record = {name: settings.get(name) for name in ("sampler", "log_likelihood", "n_parameters")}
    record |= {name: settings.get(name, []) for name in ("reasons", "cautions", "separated")}
    record["problems"] = [{"category": name, "message": text} for name, text in settings.get("problems", [])]
    return record | {"priors": settings.get("priors", {}), "diagnostics": arrays.get("diagnostics")}


def _baseline_prior(settings: dict[str, Any]) -> Gamma | HalfNormal | None:
    numbers = settings["baseline_prior"]
    if numbers is None:
        return None
    return HalfNormal(numbers[0]) if settings["baseline"] == "random_walk" else Gamma(*numbers)


def _spec_of_format_1(kind: str, settings: dict[str, Any], table: SurvivalTable, posterior: Posterior | None) -> Fields:
    spec = {"formula": table.formula, "method": settings["method"], **_by_row(table)}
    if posterior is not None:
        chains, draws = posterior.shape
        spec |= {"chains": chains, "draws": draws, "tune": settings["tune"], "random_seed": settings["seed"]}
    if kind.startswith("aalen"):
        return spec | {"class": "aalen_spec", "cuts": settings.get("cuts")}

    spec["priors"] = _priors_from_words(settings.get("priors", {}))
    spec["sampler"] = "metropolis" if settings.get("sampler") == "metropolis" else "auto"
    if kind == "parametric":
        return spec | {"class": "parametric_spec", "family": settings["family"], "additive": settings["additive"]}

    spec |= _baseline_arguments(settings) if kind == "piecewise" else {"ties": settings["ties"]}
    if "cause" not in settings:
        return spec | {"class": "cox_spec"}
    spec = {name: value for name, value in spec.items() if name not in ("likelihood", "expected_changes", "subject")}
    return spec | {"class": "fine_gray_spec", "_cause_is_text": True}


def _baseline_arguments(settings: dict[str, Any]) -> Fields:
    name = settings["baseline"]
    arguments = {"baseline": name, "cuts": settings["cuts"]}
    if name == "changepoint":
        arguments["expected_changes"] = settings["expected_changes"]
    if name != "gamma" or settings["baseline_prior"] != _VAGUE_LEVELS:
        arguments["baseline_prior"] = _baseline_prior(settings)
    if settings["likelihood"] == "partial":
        arguments |= {"likelihood": "partial", "ties": settings.get("ties", "breslow")}
    return arguments


def _priors_from_words(described: dict[str, str]) -> dict[str, Any] | None:
    """The user's priors, which were kept only as they are printed."""
    priors = {}
    for label, words in described.items():
        if match := _PRIOR_WORDS.fullmatch(words):
            parameters = {name: float(number) for name, number in _ARGUMENT.findall(match[2])}
            priors[label] = PRIORS[match[1]](**parameters)
    return priors or None


def _by_row(table: SurvivalTable) -> Fields:
    """The weights and the subjects."""
    arguments: Fields = {}
    if table.weighting != "none":
        arguments["weights"] = pd.Series(table.rows.weight)
    if table.subjects is not None:
        labels = pd.Series(table.subjects.take(table.rows.subject))
        is_column = labels.name in table.frame and np.array_equal(table.frame[labels.name], labels)
        arguments["subject"] = labels.name if is_column else labels
    return arguments
