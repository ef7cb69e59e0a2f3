"""From the models of earlier file formats to those of the present one.

Formats 1 and 2 held a model as its `kind`, a dict of `settings` and named arrays. They did not keep the whole call, so
its spec is worked out from what they did keep, and takes the defaults for the rest. Formats 1 to 3 had no
`counts`, and took whole-number `weights` for them.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.convergence import Problem
from bayesgof.inference.posterior import Posterior
from bayesgof.models.storage import codec
from bayesgof.models.storage.netcdf import Contents

_PRIOR_TAGS = {"Normal": "normal", "StudentT": "student_t"}
_PRIOR_WORDS = re.compile(r"(Normal|StudentT)\((\w+=.*)\)")
_ARGUMENT = re.compile(r"(\w+)=(?:np\.\w+\()?([-+.\de]+)")
_VAGUE_LEVELS = [0.01, None]  # the default prior of gamma levels in format 1


def migrated(contents: Contents, table: SurvivalTable) -> Any:
    """The encoded model, as the present format has it. Any new arrays are added to those of `contents`."""
    model = contents.header["model"] if contents.version >= 3 else _as_format_3(contents, table)
    if contents.version <= 3 and table.weighting == "frequency":
        # The rows get no `count`: this fit learnt its knots and medians from each row once, and must keep them.
        call = model["fields"]["spec"]["fields"]
        call["counts"] = call.pop("weights")
    return model


def _as_format_3(contents: Contents, table: SurvivalTable) -> Any:
    own = {name.removeprefix("model_"): values for name, values in contents.arrays.items() if name.startswith("model_")}
    if contents.version == 1:  # its inner coefficients were standardised column by column, not whitened
        own["axes"] = np.eye(len(table.names))
    old = _OldModel(contents.header["kind"], contents.header["settings"], own, table, contents.posterior)
    return _encoded(old.converted(), "migrated", contents.arrays)


class _Instance(NamedTuple):
    """An instance of the saved class with this tag. Naming classes by tag keeps this file free of the models."""

    tag: str
    fields: dict[str, Any]


def _encoded(value: Any, key: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, _Instance):
        fields = {name: _encoded(item, f"{key}_{name}", arrays) for name, item in value.fields.items()}
        return {"class": value.tag, "fields": fields}
    if isinstance(value, dict):
        return {"dict": {name: _encoded(item, f"{key}_{name}", arrays) for name, item in value.items()}}
    return codec.encode(value, key, arrays)


class _OldModel(NamedTuple):
    """A model of format 1 or 2."""

    kind: str
    settings: dict[str, Any]
    arrays: dict[str, Array]
    table: SurvivalTable
    posterior: Posterior | None

    def converted(self) -> _Instance:
        own_fields = {
            "piecewise": self._piecewise,
            "partial": self._partial,
            "grouped": self._grouped,
            "grouped_posterior": self._grouped_posterior,
            "parametric": self._parametric,
            "aalen_least_squares": self._least_squares,
            "aalen": self._aalen,
        }
        return _Instance(self.kind, {"record": self._record()} | own_fields[self.kind]())

    def _record(self) -> _Instance:
        settings = self.settings
        fields = {name: settings.get(name) for name in ("sampler", "log_likelihood", "n_parameters")}
        fields |= {name: tuple(settings.get(name, ())) for name in ("reasons", "cautions", "separated")}
        fields["priors"] = settings.get("priors", {})
        fields["robust"] = settings.get("robust", False)
        fields["problems"] = tuple(Problem(*problem) for problem in settings.get("problems", ()))
        fields["diagnostics"] = self.arrays.get("diagnostics")
        return _Instance("record", fields)

    # The fields of each kind of model.

    def _piecewise(self) -> dict[str, Any]:
        settings = self.settings
        name = settings["baseline"]
        numbers = settings["baseline_prior"]
        if numbers is None:
            prior = None
        elif name == "random_walk":
            prior = _Instance("half_normal", {"sigma": numbers[0]})
        else:
            prior = _Instance("gamma", {"shape": numbers[0], "rate": numbers[1]})
        changes = {"expected_changes": settings["expected_changes"]} if name == "changepoint" else {}

        options = {"baseline": name, "cuts": settings["cuts"], **changes}
        if name != "gamma" or numbers != _VAGUE_LEVELS:
            options["baseline_prior"] = prior
        partial = settings["likelihood"] == "partial"
        chosen_by_default = any("partial likelihood" in reason for reason in settings.get("reasons", ()))
        if partial and not chosen_by_default:
            options |= {"likelihood": "partial", "ties": settings.get("ties", "breslow")}
        return {
            "spec": self._cox_spec(**options),
            "ties": settings.get("ties", "breslow"),
            "baseline": _Instance(f"baseline_{name}", {"prior": prior, **changes}),
            "intervals": Intervals(self.arrays["left"], self.arrays["edges"]),
            "scaling": self._scaling(),
            "prior": self._prior_set(),
            "partial": partial,
        }

    def _partial(self) -> dict[str, Any]:
        ties = self.settings["ties"]
        return {
            "spec": self._cox_spec(ties=ties),
            "ties": ties,
            "estimate": self.arrays["coef"],
            "se": self.arrays["se"],
            "covariance": self.arrays["covariance"],
        }

    def _grouped(self) -> dict[str, Any]:
        return self._partial() | {"axes": self.arrays["axes"]}

    def _grouped_posterior(self) -> dict[str, Any]:
        spec = self._cox_spec(ties="grouped")
        return {"spec": spec, "ties": "grouped", "axes": self.arrays["axes"], "prior": self._prior_set()}

    def _parametric(self) -> dict[str, Any]:
        settings = self.settings
        arrays = self.arrays
        options = {"family": settings["family"], "additive": settings["additive"]}
        fields = {
            "spec": _Instance("parametric_spec", self._call() | self._subjects() | self._choices() | options),
            "scaling": self._scaling(),
            "time_unit": settings["time_unit"],
            "inner": arrays["theta"],
            "covariance": arrays.get("covariance"),
            "inverse_information": arrays.get("inverse_information"),
            "held": tuple(settings.get("held", ())),
        }
        if "prior" in arrays:
            fields["prior"] = _Instance("mixed_prior", {"each": self._prior_set(), "mix": arrays["prior_mix"]})
        return fields

    def _least_squares(self) -> dict[str, Any]:
        return {"spec": _Instance("aalen_spec", self._call() | self._subjects())}

    def _aalen(self) -> dict[str, Any]:
        left = self.arrays["left"]
        return {
            "spec": _Instance("aalen_spec", self._call() | self._subjects() | {"cuts": self.settings["cuts"]}),
            "intervals": Intervals(left, np.array([0, len(left)])),
            "axes": self.arrays["axes"],
        }

    def _scaling(self) -> _Instance:
        fields: dict[str, Any] = {name: self.arrays[name] for name in ("centre", "scale", "axes")}
        return _Instance("scaling", fields | {"shift": self.settings["shift"]})

    def _prior_set(self) -> _Instance:
        loc, scale, df = self.arrays["prior"]
        return _Instance("prior_set", {"loc": loc, "scale": scale, "df": df})

    # The arguments of the call.

    def _call(self) -> dict[str, Any]:
        call = {"formula": self.table.formula, "method": self.settings["method"]}
        if self.posterior is not None:
            chains, draws = self.posterior.shape
            call |= {"chains": chains, "draws": draws}
            call |= {"tune": self.settings["tune"], "random_seed": self.settings["seed"]}
        return call

    def _choices(self) -> dict[str, Any]:
        """The user's priors, which were kept only in words, and the sampler."""
        priors = {}
        for label, words in self.settings.get("priors", {}).items():
            match = _PRIOR_WORDS.fullmatch(words)
            if match:
                arguments = {name: float(number) for name, number in _ARGUMENT.findall(match[2])}
                priors[label] = _Instance(_PRIOR_TAGS[match[1]], arguments)
        sampler = "metropolis" if self.settings.get("sampler") == "metropolis" else "auto"
        return {"priors": priors or None, "sampler": sampler}

    def _subjects(self) -> dict[str, Any]:
        table = self.table
        arguments: dict[str, Any] = {}
        if table.weighting != "none":
            arguments["weights"] = pd.Series(table.rows.weight)
        if table.subjects is not None:
            labels = pd.Series(table.subjects.take(table.rows.subject))
            is_column = labels.name in table.frame and np.array_equal(table.frame[labels.name], labels)
            arguments["subject"] = labels.name if is_column else labels
        return arguments

    def _cox_spec(self, **options: Any) -> _Instance:
        arguments = self._call() | self._choices() | options
        if "cause" not in self.settings:
            return _Instance("cox_spec", arguments | self._subjects())
        arguments.pop("likelihood", None)
        arguments.pop("expected_changes", None)
        arguments |= {"cause": self.settings["cause"], "_cause_is_text": True}
        if self.table.rows.censoring_group is not None:
            arguments["censoring_groups"] = pd.Series(self.table.rows.censoring_group).astype(str)
        return _Instance("fine_gray_spec", arguments)
