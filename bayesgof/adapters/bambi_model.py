"""What a Bambi model holds, under the names that its versions have for it."""

import copy
from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.errors import DataError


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
