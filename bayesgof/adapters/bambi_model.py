"""What a Bambi model holds, and its response as the left side of our formula, to be computed afresh for new data."""

import ast
import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows
from bayesgof.data.expressions import Expression
from bayesgof.data.formula import split_sides
from bayesgof.errors import BayesgofError, DataError, OptionError

_STATUSES = np.array(["left", "none", "right"])  # Bambi codes them from -1
INTERVAL_CENSORED = 2


def response_of(model: Any) -> Any:
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def components_of(model: Any) -> dict[str, Any]:
    """By each parameter of the family, its terms or its prior."""
    return model.parameters if hasattr(model, "parameters") else model.components


def group_terms_of(model: Any) -> dict[str, list[Any]]:
    """The group-specific terms of each parameter that has any."""
    terms = {name: getattr(one, "group_specific_terms", {}) for name, one in components_of(model).items()}
    return {name: list(own.values()) for name, own in terms.items() if own}


def name_in_trace(term: Any) -> str:
    return term.alias or term.name


def sd_name(term: Any) -> str:
    """That of the standard deviation of a group-specific term's effects."""
    return f"{name_in_trace(term)}_{term.hyperprior_alias.get('sigma', 'sigma')}"


def graph_of(model: Any) -> Any:
    """The PyMC model that Bambi samples. A model that has yet to be built is left so."""
    if model.built:
        return model.backend.model
    built = copy.copy(model)
    response = response_of(model)
    as_given = dict(vars(response))
    response.alias = name_in_trace(response).replace("/", "over")  # PyMC takes no slash in a name
    try:
        built.build()
    finally:
        vars(response).update(as_given)
    return built.backend.model


def free_draws(model: Any, graph: Any, posterior: Any) -> dict[str, Array]:
    """The draws (draws, ...) of the `graph`'s free variables, from the Dataset that Bambi made of them.

    Bambi samples with centred predictors and then moves the intercepts, and it drops the standardised group effects.
    """
    sampled = {name: values.transpose("chain", "draw", ...) for name, values in posterior.data_vars.items()}
    try:
        for component in components_of(model).values():
            if model.center_predictors and getattr(component, "intercept_term", None):
                name = name_in_trace(component.intercept_term)
                centres = [_at_mean(term, sampled[name_in_trace(term)]) for term in component.common_terms.values()]
                sampled[name] = sampled[name] + sum(centres)
        for terms in group_terms_of(model).values():
            for term in terms:
                if (offset := f"{name_in_trace(term)}_offset") in graph.named_vars:
                    sampled[offset] = sampled[name_in_trace(term)] / sampled[sd_name(term)]
        free = {}
        for variable in graph.free_RVs:
            dims = graph.named_vars_to_dims.get(variable.name, ())
            values = sampled[variable.name].transpose("chain", "draw", *dims, ...).to_numpy()
            free[variable.name] = values.reshape(-1, *values.shape[2:])
    except (KeyError, ValueError) as error:
        raise DataError(
            f"idata is not the whole posterior of this model ({type(error).__name__}: {str(error).splitlines()[0]}); "
            "pass what its own fit returned"
        ) from None
    return free


def _at_mean(term: Any, coefficients: Any) -> Array:
    """A common term's part (chain, draw) of the linear predictor, at the means of its columns."""
    means = np.asarray(term.data, dtype=float).reshape(len(term.data), -1).mean(axis=0)
    return coefficients.to_numpy().reshape(*coefficients.shape[:2], -1) @ means


@dataclass(frozen=True, eq=False)
class Response:
    """The `time`, and any `status` or `entry`, as expressions. `added` holds any columns made for them."""

    time: str
    status: str | None
    entry: str | None
    weight: Array | None
    added: dict[str, Array]
    has_left: bool

    @classmethod
    def of(cls, model: Any, fitted: pd.DataFrame) -> "Response":
        """What only Bambi can compute becomes a column, which new data must then have."""
        response = response_of(model)
        values = np.asarray(response.data, dtype=float).reshape(len(fitted), -1)
        parts = {"bambi_time": values[:, 0]}
        if response.is_censored:
            parts["bambi_status"] = _STATUSES[values[:, -1].astype(int) + 1]
        if response.is_truncated:
            parts["bambi_entry"] = np.maximum(values[:, 1], 0.0)
        written = dict(zip(parts, _as_written(model), strict=False))
        added = {name: part for name, part in parts.items() if not _gives(written.get(name), fitted, part)}
        text = {name: name if name in added else written[name] for name in parts}
        weight = values[:, 1] if response.is_weighted else None
        has_left = "left" in parts.get("bambi_status", ())
        return cls(text["bambi_time"], text.get("bambi_status"), text.get("bambi_entry"), weight, added, has_left)

    def __str__(self) -> str:
        if self.status is None:
            return f"Surv({self.time}, TRUE)" if self.entry is None else f"Surv({self.entry}, {self.time}, TRUE)"
        if self.has_left:
            return f"Surv({self.time}, {self.time}, {self.status}, type='interval')"
        is_whole = isinstance(Expression(self.status).node, ast.Name | ast.Call)
        return f"Surv({self.time}, {self.status if is_whole else f'({self.status})'} == 'none')"

    def weighting(self, counts: bool, robust: bool) -> dict[str, Any]:
        """The argument of a fit that holds any weights."""
        if self.weight is None:
            if counts:
                raise OptionError("counts=True says what the weights of a weighted() response are, and this has none")
            return {}
        if not (counts or robust) and (self.weight % 1 == 0).all() and (self.weight != 1).any():
            raise DataError(
                "the weights are whole numbers, which can mean two things; if each row stands for that many identical "
                "subjects, pass counts=True; if they are sampling weights, pass robust=True"
            )
        return {"counts" if counts else "weights": self.weight}

    def require_known_censoring(self, frame: pd.DataFrame) -> None:
        """Any status in new data but Bambi's "none" would pass for censoring on the right."""
        status = Expression(self.status or "'none'")
        if self.has_left or not set(status.columns()) <= set(frame):
            return
        recorded = frame.dropna(subset=status.columns())
        labels = np.asarray(status.values(recorded), dtype=object)
        other = ~pd.Series(labels).isin(["none", "right"]).to_numpy()
        if other.any():
            raise DataError(
                f"{status.text} is neither 'none' nor 'right' in {name_rows(recorded.index, other, 'row')} of newdata, "
                f"such as {labels[other][0]!r}; the fitted rows had no other kind, so no other can be read"
            )


def _as_written(model: Any) -> list[str]:
    """The time, and any status or entry, as the formula has them; nothing if we cannot read it."""
    response = response_of(model)
    try:
        left = Expression(split_sides(model.formula.main)[0])
        if not (response.is_censored or response.is_truncated or response.is_weighted):
            return [left.source(left.node)]
        arguments = left.call_arguments(most=3)
    except BayesgofError:
        return []
    return [
        left.source(argument) for argument in (arguments[:1] + arguments[-1:] if response.is_censored else arguments)
    ]


def _gives(text: str | None, frame: pd.DataFrame, expected: Array) -> bool:
    if text is None:
        return False
    try:
        values = np.asarray(Expression(text).values(frame)).astype(
            expected.dtype if expected.dtype.kind == "f" else str
        )
    except (BayesgofError, ValueError):
        return False
    return (
        np.allclose(values, expected, rtol=1e-6, atol=0) if expected.dtype.kind == "f" else (values == expected).all()
    )
