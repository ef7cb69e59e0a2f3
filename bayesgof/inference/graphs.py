"""Read and evaluate the graphs of PyMC models, ours and users'."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.errors import OptionError
from bayesgof.inference import bridge

_PUBLIC_NAMES = {"InvGamma": "InverseGamma", "WeibullBeta": "Weibull"}


def interpreted_function(inputs: list[Any], outputs: list[Any]) -> Callable[..., list[Array]]:
    """A function that runs a graph through NumPy, so that nothing is compiled."""
    pm, _ = bridge.pymc()
    with bridge.quietly():
        return pm.compile(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def evaluated(expression: Any) -> Array:
    return interpreted_function([], [expression])()[0]


def on_inputs(model: Any, expressions: list[Any]) -> tuple[list[Any], list[Any]]:
    """Plain inputs in place of the model's free variables, and the expressions in terms of those.

    This must come before `pm.logp`, which copies the random variables that it meets.
    """
    inputs = [variable.type() for variable in model.free_RVs]
    return inputs, bridge.pytensor().graph.clone_replace(expressions, dict(zip(model.free_RVs, inputs, strict=True)))


def with_present_data(expressions: list[Any]) -> list[Any]:
    """The expressions with constants in place of any `pm.Data`, so that a later `pm.set_data` does not reach them."""
    _, pt = bridge.pymc()
    graph = bridge.pytensor().graph
    shared = [one for one in graph.ancestors(expressions) if isinstance(one, pt.sharedvar.TensorSharedVariable)]
    return graph.clone_replace(expressions, {one: pt.constant(one.get_value(), dtype=one.dtype) for one in shared})


def _draw_by_draw(model: Any, inputs: list[Any], outputs: list[Any], draws: dict[str, Array]) -> list[Array]:
    function = interpreted_function(inputs, outputs)
    values = [draws[variable.name].astype(variable.dtype) for variable in model.free_RVs]
    by_draw = [function(*point) for point in zip(*values, strict=True)]
    return [np.array(each) for each in zip(*by_draw, strict=True)]


def at_draws(model: Any, expressions: list[Any], draws: dict[str, Array]) -> list[Array]:
    """The values (draws, ...) of some expressions, at `draws` (draws, ...) of the model's free variables."""
    return _draw_by_draw(model, *on_inputs(model, expressions), draws)


def some_draws(draws: dict[str, Array], which: Array) -> dict[str, Array]:
    return {name: values[which] for name, values in draws.items()}


def deterministics(model: Any, free: dict[str, Array]) -> dict[str, Array]:
    """The model's deterministic variables (chain, draw, ...) at such draws of its free ones."""
    shape = next(iter(free.values())).shape[:2]
    flat = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in free.items()}
    found = zip(model.deterministics, at_draws(model, list(model.deterministics), flat), strict=True)
    return {variable.name: values.reshape(*shape, *values.shape[1:]) for variable, values in found}


def constant_distribution(variable: Any) -> tuple[str, list[Array]]:
    """The name of a PyMC distribution, and its parameters as its graph holds them. They must be constants."""
    pm, _ = bridge.pymc()
    op: Any = getattr(getattr(variable, "owner", None), "op", None)
    if not hasattr(op, "dist_params") or variable.ndim:
        raise OptionError("a prior from PyMC must be the distribution of one number, such as pm.Laplace.dist(0, 1)")
    try:
        values = pm.pytensorf.constant_fold(op.dist_params(variable.owner))
    except pm.exceptions.NotConstantValueError:
        raise OptionError(
            "the parameters of a prior must be numbers, not other variables; for a hierarchy write (1 | g), "
            "or write the model in PyMC and check it with from_pymc"
        ) from None
    name = type(op).__name__.removesuffix("RV")
    return _PUBLIC_NAMES.get(name, name), list(values)


def log_density_at(variable: Any, points: Array) -> Array:
    """That of a PyMC distribution."""
    pm, _ = bridge.pymc()
    return evaluated(pm.logp(variable, points))


def unconstrained(model: Any, draws: dict[str, Array]) -> Array:
    """Draws of the model's free variables as NUTS sees them: (draws, p)."""
    _, pt = bridge.pymc()
    blocks = []
    for variable in model.free_RVs:
        values = draws[variable.name]
        if transform := model.rvs_to_transforms[variable]:
            values = evaluated(transform.forward(pt.as_tensor(values), *variable.owner.inputs))
        blocks.append(values.reshape(len(values), -1))
    return np.hstack(blocks)


# What a trace can be compared with.


def _in_use(model: Any, variables: list[Any]) -> list[Any]:
    """Those that the posterior depends on."""
    values = [model.rvs_to_values[observed] for observed in model.observed_RVs]
    used = set(bridge.pytensor().graph.ancestors([*model.basic_RVs, *model.potentials, *values]))
    return [variable for variable in variables if variable in used]


def data_in_use(model: Any) -> dict[str, Array]:
    """The present values of each `pm.Data` that the posterior depends on."""
    return {variable.name: evaluated(variable) for variable in _in_use(model, model.data_vars)}


def deterministics_in_use(model: Any) -> list[Any]:
    """The deterministic variables that the posterior depends on."""
    return _in_use(model, model.deterministics)


def as_sampled(model: Any, draws: dict[str, Array]) -> list[Array]:
    """Draws (draws, ...) of each free variable, on the scale on which it is sampled."""
    transforms = [(variable, model.rvs_to_transforms[variable]) for variable in model.free_RVs]
    return at_draws(model, [own.forward(one, *one.owner.inputs) if own else one for one, own in transforms], draws)


def log_posterior(model: Any) -> Callable[[list[Array]], Array]:
    """A function from draws `as_sampled` to the log density (draws,) that a sampler sees."""
    inputs = [model.rvs_to_values[variable] for variable in model.free_RVs]
    function = interpreted_function(inputs, [model.logp()])

    def at(values: list[Array]) -> Array:
        typed = [draws.astype(one.dtype) for one, draws in zip(inputs, values, strict=True)]
        with np.errstate(all="ignore"):
            return np.array([function(*map(np.asarray, point))[0] for point in zip(*typed, strict=True)])

    return at


# Observed variables.


def observed_values(model: Any, observed: Any) -> Array:
    """The data of an observed variable."""
    return np.asarray(evaluated(model.rvs_to_values[observed]), dtype=float)


def log_likelihood(model: Any, observed: Any, draws: dict[str, Array]) -> Array:
    """The model's own (draws, rows)."""
    pm, _ = bridge.pymc()
    inputs, (variable,) = on_inputs(model, [observed])
    return _draw_by_draw(model, inputs, [pm.logp(variable, observed_values(model, observed))], draws)[0]
