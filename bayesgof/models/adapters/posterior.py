"""`from_posterior`: a model that the user wrote and sampled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, OptionError
from bayesgof.inference.posterior import Posterior
from bayesgof.models.adapters.outside import OutsideModel, UserFunction
from bayesgof.models.adapters.verification import verify
from bayesgof.models.fit import Fit
from bayesgof.models.fitting import diagnosed
from bayesgof.models.record import Record
from bayesgof.models.spec import Spec

_SHOWN = 30  # variables with more entries than this, such as frailties, stay out of the summary
_LEAST_DRAWS = 100
_MANY_EFFECTS = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class PosteriorSpec(Spec):
    function = "from_posterior"

    def table(self, data: Any) -> SurvivalTable:
        return self._built_table(data, free_strata=False)


@shared_arguments
def from_posterior(
    idata: Any,
    data: Any,
    *,
    formula: str,
    hazard: UserFunction,
    cumulative_hazard: UserFunction,
    weights: Any = None,
    subject: Any = None,
    robust: bool = False,
    hierarchical: bool | None = None,
) -> Fit:
    """Check a posterior that you sampled yourself.

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset or dict of arrays
        The posterior, with dimensions (chain, draw, ...).
    data : DataFrame
        The rows that it was fitted to.
    formula : str
        `"Surv(time, event) ~ 1"` names the outcome. List covariates on the right to have `check` examine them.
    hazard, cumulative_hazard : callable
        `f(t, data, draws)` gets one time for each of some rows of `data`, and a dict of draws with the chains
        joined, each of shape (draws, ...). It returns shape (draws, rows). The cumulative hazard runs from zero.
    weights : str or array, optional
        As your likelihood used them. Whole numbers count repeated subjects, and others are sampling weights.
    $subject
    $robust
    hierarchical : bool, optional
        Whether the model has frailties or other effects with a prior that shrinks them, which changes the envelope of
        its residual bands. By default it is taken to if the formula has `(1 | g)`, `s()` or `tv()`, or if a variable
        has ten entries or more.

    Returns
    -------
    Fit
        It can be checked and can predict, but cannot be saved or refitted.

    Examples
    --------
    >>> import numpy as np, bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> rate = np.random.default_rng(0).gamma(165, 1 / lung["time"].sum(), size=(4, 500))
    >>> fit = bg.from_posterior(
    ...     {"rate": rate}, lung, formula="Surv(time, status == 2) ~ 1",
    ...     hazard=lambda t, data, draws: draws["rate"][:, None] + 0 * t,
    ...     cumulative_hazard=lambda t, data, draws: draws["rate"][:, None] * t,
    ... )
    >>> bool(bg.residual_bands(fit, "sex", random_seed=1).pvalue < 0.05)
    True
    """
    posterior = _read_posterior(idata)
    spec = PosteriorSpec(formula=formula, weights=weights, subject=subject, robust=robust)
    table = spec.table(data)
    functions = {"hazard": hazard, "cumulative_hazard": cumulative_hazard}
    for name, function in functions.items():
        if not callable(function):
            raise OptionError(f"{name} must be a function f(t, data, draws)")
    model = OutsideModel(
        table=table,
        spec=spec.recorded(table),
        record=Record(sampler="outside"),
        posterior=posterior,
        functions=functions,
        hierarchical=_seems_hierarchical(posterior, table) if hierarchical is None else bool(hierarchical),
    )
    verify(model)
    return Fit(diagnosed(model))


def _seems_hierarchical(posterior: Posterior, table: SurvivalTable) -> bool:
    has_many = any(draws[0, 0].size >= _MANY_EFFECTS for draws in posterior.variables.values())
    return has_many or bool(table.frailties is not None or table.smooth or table.varying)


def _read_posterior(idata: Any) -> Posterior:
    group = getattr(idata, "posterior", idata)
    if hasattr(group, "data_vars"):
        posterior = _from_dataset(group, getattr(idata, "sample_stats", ()))
    elif isinstance(group, Mapping) and not any(isinstance(draws, Mapping) for draws in group.values()):
        posterior = _from_arrays(group)
    else:
        posterior = Posterior(variables={}, dims={}, coords={})
    _require_usable(posterior.variables)
    return replace(posterior, monitored=tuple(name for name, draws in posterior.variables.items() if _is_shown(draws)))


def _from_dataset(dataset: Any, sample_stats: Any) -> Posterior:
    posterior = Posterior(variables={}, dims={}, coords={})
    for name, array in dataset.data_vars.items():
        if {"chain", "draw"} <= set(array.dims):
            array = array.transpose("chain", "draw", ...)
            posterior.variables[name] = np.asarray(array.values)
            posterior.dims[name] = list(array.dims[2:])
            posterior.coords.update({dim: array[dim].values.tolist() for dim in array.dims[2:]})
    if "diverging" in sample_stats:
        posterior.stats["diverging"] = np.asarray(sample_stats["diverging"].transpose("chain", "draw"))
    return posterior


def _from_arrays(arrays: Mapping[str, Any]) -> Posterior:
    posterior = Posterior(variables={}, dims={}, coords={})
    for name, values in arrays.items():
        draws = np.asarray(values)
        coords = {f"{name}_dim_{k}": list(range(size)) for k, size in enumerate(draws.shape[2:])}
        posterior.variables[name] = draws
        posterior.dims[name] = list(coords)
        posterior.coords.update(coords)
    return posterior


def _require_usable(variables: dict[str, Array]) -> None:
    shapes = {draws.shape[:2] for draws in variables.values()}
    if len(shapes) != 1 or any(len(shape) < 2 for shape in shapes):
        raise DataError("idata must hold a posterior whose variables all have dimensions (chain, draw, ...)")
    limits.count("the number of draws", math.prod(shapes.pop()), _LEAST_DRAWS, limits.DRAWS)
    for name, draws in variables.items():
        if draws.dtype.kind not in "biuf" or not np.isfinite(draws).all():
            raise DataError(f"the posterior of {name} has missing, infinite or non-numeric draws")


def _is_shown(draws: Array) -> bool:
    """Whether a variable is small, and all its entries vary."""
    return bool(draws[0, 0].size <= _SHOWN and np.ptp(draws * 1.0, axis=(0, 1)).all())
