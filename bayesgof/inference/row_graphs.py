"""The parts of a user's PyMC model that have an entry for each row of data, as functions of its draws and its data."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.inference import bridge, graphs
from bayesgof.inference.progress import compiling

_ONE_AT_A_TIME = threading.Lock()  # a function of PyTensor's keeps its working arrays between calls


def uncensored(observed: Any) -> Any:
    """The distribution inside a `pm.Censored`, or else the variable itself."""
    return observed.owner.inputs[0] if type(observed.owner.op).__name__ == "CensoredRV" else observed


def plain_parameters(model: Any, variable: Any) -> list[Any] | None:
    """The parameters of one of PyMC's own distributions, if each is a number for each row; not those of a mixture."""
    op = variable.owner.op
    is_custom = "CustomDist" in type(op).__name__ or "CustomSymbolic" in type(op).__name__
    if is_custom or getattr(op, "ndims_params", None) is None or any(op.ndims_params):
        return None
    parameters = list(op.dist_params(variable.owner))
    inner = [one for one in parameters if one.owner and hasattr(one.owner.op, "dist_params")]
    return parameters if all(one in model.free_RVs for one in inner) else None


def law_name(variable: Any) -> str:
    """Such as "weibull" or "poisson"."""
    return type(variable.owner.op).__name__.removesuffix("RV").removesuffix("Beta").lower()


def row_data(model: Any, expressions: list[Any], n_rows: int) -> list[Any]:
    """The `pm.Data` with an entry for each row that some expressions read."""
    used = set(bridge.pytensor().graph.ancestors(expressions))
    return [one for one in model.data_vars if one in used and graphs.evaluated(one).shape[:1] == (n_rows,)]


def arrays_in(expression: Any, shape: tuple[int, ...]) -> list[tuple[Any, Array]]:
    """The constants and the data of some shape that an expression reads, with their values."""
    _, pt = bridge.pymc()
    held = (pt.TensorConstant, pt.sharedvar.TensorSharedVariable)
    leaves = [one for one in bridge.pytensor().graph.ancestors([expression]) if isinstance(one, held)]
    values = [one.data if isinstance(one, pt.TensorConstant) else one.get_value() for one in leaves]
    return [(one, value) for one, value in zip(leaves, values, strict=True) if value.shape == shape]


def replaced(expressions: list[Any], replacements: dict[Any, Any]) -> list[Any]:
    """With other variables or arrays in place of some leaves."""
    _, pt = bridge.pymc()
    # Times and exposures become real numbers, even if the model holds whole ones.
    tensors = {old: pt.as_tensor(new) for old, new in replacements.items()}
    return bridge.pytensor().graph.clone_replace(expressions, tensors, rebuild_strict=False)


def without_sum(expression: Any) -> Any:
    """The terms of a sum over rows, or else the expression itself."""
    while expression.ndim == 0 and expression.owner and type(expression.owner.op).__name__ in ("Sum", "ViewOp"):
        expression = expression.owner.inputs[0]
    return expression


class RowGraph:
    """Some `expressions` of a model, in which plain `inputs` stand for its free variables.

    Attributes
    ----------
    data
        The `pm.Data` with an entry for each row that they read. The functions take values for these. Any other data
        keep their present values, so that a later `pm.set_data` does not reach them.
    """

    def __init__(self, model: Any, inputs: list[Any], expressions: list[Any], n_rows: int) -> None:
        self._variables = [(variable.name, variable.dtype) for variable in model.free_RVs]
        self._inputs = inputs
        found = row_data(model, expressions, n_rows)
        self.data = {one.name: graphs.evaluated(one) for one in found}
        self._slots = [one.type() for one in found]
        on_slots = bridge.pytensor().graph.clone_replace(expressions, dict(zip(found, self._slots, strict=True)))
        self._expressions = graphs.with_present_data(on_slots)

    def _typed(self, draws: dict[str, Array]) -> list[Array]:
        return [draws[name].astype(dtype, copy=False) for name, dtype in self._variables]

    def __getstate__(self) -> dict[str, Any]:
        """Its functions need no more of it than this."""
        return {"data": self.data, "_variables": self._variables}

    def draw_by_draw(self) -> Callable[[list[Array], dict[str, Array]], Any]:
        """From the data and draws of the free variables, to the expressions' values at each draw in turn."""
        return partial(self._in_turn, graphs.interpreted_function([*self._slots, *self._inputs], self._expressions))

    def _in_turn(self, function: Any, data: list[Array], draws: dict[str, Array]) -> Any:
        return (_call_alone(function, *data, *point) for point in zip(*self._typed(draws), strict=True))

    def compiled(self, times: Any, exits: Array, draws: dict[str, Array]) -> Callable[..., list[Array]]:
        """From a value of `times` (rows,), the data and draws, to the expressions' values (draws, rows)."""
        _, pt = bridge.pymc()
        many = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in self._inputs]
        outputs = bridge.pytensor().graph.vectorize_graph(self._expressions, dict(zip(self._inputs, many, strict=True)))
        trial = [np.array(exits), *self.data.values(), *(values[:2] for values in self._typed(draws))]
        return partial(self._at_once, _compiled([times, *self._slots, *many], outputs, trial))

    def _at_once(self, function: Any, times: Array, data: list[Array], draws: dict[str, Array]) -> list[Array]:
        return function(times, *data, *self._typed(draws))


def logs_of(variable: Any, values: Any, is_reversed: bool) -> list[Any]:
    """The log density, and the log of the chance of a larger value; or if the scale `is_reversed`, of a smaller."""
    pm, _ = bridge.pymc()
    return [pm.logp(variable, values), (pm.logcdf if is_reversed else pm.logccdf)(variable, values)]


def elementwise_law(variable: Any, is_reversed: bool) -> Callable[..., list[Array]]:
    """A compiled function from vectors of values and of the `plain_parameters` to the `logs_of` a variable."""
    _, pt = bridge.pymc()
    op = variable.owner.op
    parameters = [pt.dvector() for _ in op.dist_params(variable.owner)]
    values = pt.dvector()
    with bridge.quietly():
        again = op.rv_op(*parameters) if hasattr(op, "rv_op") else op(*parameters)
    return _compiled([values, *parameters], logs_of(again, values, is_reversed), [np.ones(1)] * (1 + len(parameters)))


def _compiled(inputs: list[Any], outputs: list[Any], trial: list[Array]) -> Callable[..., list[Array]]:
    pm, _ = bridge.pymc()
    with compiling("the model's hazard"), bridge.quietly():
        function = pm.compile(inputs, outputs, on_unused_input="ignore", allow_input_downcast=True)
        function(*trial)  # Numba compiles on the first call
    return partial(_call_alone, function)


def _call_alone(function: Any, *arguments: Array) -> list[Array]:
    with _ONE_AT_A_TIME:
        return function(*arguments)
