"""`from_posterior`: a model that the user wrote and sampled."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.envelopes import normal_suprema
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import name_rows
from bayesgof.data.table import build_table
from bayesgof.errors import DataError, OptionError
from bayesgof.inference.posterior import Posterior
from bayesgof.inference.running import Resampling, stream
from bayesgof.models.base import MOST_DRAWS, Model, Parameters, ResidualProcess, observed_events, thinned
from bayesgof.models.fit import Fit, finish
from bayesgof.models.hazard import Hazard
from bayesgof.models.influence import Spread, residual_covariance

UserFunction = Callable[[Array, pd.DataFrame, dict[str, Array]], Any]
_SHOWN = 30  # variables with more entries than this, such as frailties, stay out of the summary


@dataclass(frozen=True, eq=False)
class OutsideHazard(Hazard):
    """The user's functions on some draws; with `pooled`, their mean as a single hazard."""

    functions: dict[str, UserFunction]
    frame: pd.DataFrame
    variables: dict[str, Array]
    pooled: bool = False

    @property
    def size(self) -> int:  # type: ignore[override]
        return 1 if self.pooled else len(next(iter(self.variables.values())))

    def take(self, which: slice | Array) -> OutsideHazard:
        return (
            self
            if self.pooled
            else replace(self, variables={name: draws[which] for name, draws in self.variables.items()})
        )

    def call(self, name: str, rows: Rows, times: Array) -> Array:
        shape = len(next(iter(self.variables.values()))), len(rows)
        with np.errstate(all="ignore"):
            values = np.asarray(
                self.functions[name](times.copy(), self.frame.take(rows.position), dict(self.variables)), dtype=float
            )
        if values.shape != shape:
            raise DataError(
                f"{name} returned shape {values.shape} for {shape[0]} draws and {shape[1]} rows; "
                "it must return (draws, rows). "
                "A scalar parameter has shape (draws,), so write draws['name'][:, None]"
            )
        return values.mean(axis=0, keepdims=True) if self.pooled else values

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return np.where(times > 0, self.call("cumulative_hazard", rows, times), 0.0)

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return np.log(np.maximum(self.call("hazard", rows, times), 1e-300))


@dataclass(frozen=True, eq=False)
class OutsideModel(Model):
    functions: dict[str, UserFunction] = field(default_factory=dict)

    kind = ""  # functions cannot be saved without saving code
    semiparametric = False

    @property
    def title(self) -> str:
        return "Outside posterior"

    @property
    def names(self) -> list[str]:
        return self.parameters.labels

    @cached_property
    def parameters(self) -> Parameters:
        posterior, labels = self.posterior, []
        assert posterior is not None
        blocks = [np.empty((posterior.size, 0))]
        for name in posterior.monitored:
            axes = [posterior.coords[dim] for dim in posterior.dims[name]]
            places = np.ndindex(*map(len, axes))
            labels += [
                name + (f"[{', '.join(str(axis[i]) for axis, i in zip(axes, place, strict=True))}]" if axes else "")
                for place in places
            ]
            blocks.append(posterior.flat(name).reshape(posterior.size, -1))
        draws = np.hstack(blocks)
        return Parameters(labels, draws.mean(axis=0), draws.std(axis=0, ddof=1), draws)

    def draws(self, most: int = MOST_DRAWS, seed: int = 0) -> OutsideHazard:
        assert self.posterior is not None
        which = thinned(self.posterior.size, most)
        return OutsideHazard(
            self.functions,
            self.table.frame,
            {name: self.posterior.flat(name)[which] for name in self.posterior.variables},
        )

    def draws_for(self, frame: pd.DataFrame) -> OutsideHazard:
        hazard, rows = replace(self.draws(), frame=frame), self.table.new_rows(frame)
        try:
            for name in self.functions:
                hazard.take(slice(0, 2)).call(name, rows, np.full(len(rows), self.table.rows.stop.max()))
        except (KeyError, AttributeError, IndexError) as error:
            raise DataError(
                f"your functions failed on newdata ({type(error).__name__}: {error}); give it the columns they read"
            ) from error
        return hazard

    @cached_property
    def point(self) -> OutsideHazard:
        # The mean of the hazards, since the mean of unknown parameters need not make sense.
        return replace(self.draws(400), pooled=True)

    def intensity(self) -> Array:
        rows = self.table.rows
        return np.concatenate([self.point.intensity(rows.take(some))[0] for some in batches(len(rows), 400)])

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        rows, spread = self.table.rows, Spread(self.draws())
        draws = spread.hazard.expected(rows, group, n_groups, grid)
        covariance = residual_covariance(
            self.table, self.draws(400), spread, spread.deviations(draws), group, grid, options
        )
        suprema = normal_suprema(covariance, n_groups, options.size, stream(options.seed, "envelope"))
        return ResidualProcess(
            draws.mean(axis=0), draws, observed_events(rows, group, n_groups, grid) - draws.mean(axis=0), suprema
        )


def from_posterior(
    idata: Any,
    data: Any,
    *,
    formula: str,
    hazard: UserFunction,
    cumulative_hazard: UserFunction,
    weights: Any = None,
    subject: Any = None,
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
    weights, subject : str or array, optional
        As your likelihood used them; see `fit_cox`.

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
    posterior, table = (
        _read_posterior(idata),
        build_table(formula, data, weights=weights, subject=subject, free_strata=False),
    )
    functions = {"hazard": hazard, "cumulative_hazard": cumulative_hazard}
    for name, function in functions.items():
        if not callable(function):
            raise OptionError(f"{name} must be a function f(t, data, draws)")
    model = OutsideModel(table, {"method": "mcmc", "sampler": "outside"}, {}, posterior, functions)
    _verify(model)
    return finish(model)


def _read_posterior(idata: Any) -> Posterior:
    group, stats = getattr(idata, "posterior", idata), {}
    variables: dict[str, Array] = {}
    dims: dict[str, list[str]] = {}
    coords: dict[str, list[Any]] = {}
    if hasattr(group, "data_vars"):
        for name, array in group.data_vars.items():
            if {"chain", "draw"} <= set(array.dims):
                array = array.transpose("chain", "draw", ...)
                variables[name], dims[name] = np.asarray(array.values), list(array.dims[2:])
                coords |= {dim: array[dim].values.tolist() for dim in array.dims[2:]}
        if "diverging" in getattr(idata, "sample_stats", ()):
            stats["diverging"] = np.asarray(idata.sample_stats["diverging"].transpose("chain", "draw"))
    elif isinstance(group, Mapping) and not any(isinstance(draws, Mapping) for draws in group.values()):
        variables = {name: np.asarray(draws) for name, draws in group.items()}
        dims = {name: [f"{name}_dim_{k}" for k in range(draws.ndim - 2)] for name, draws in variables.items()}
        coords = {
            dim: list(range(size))
            for name in dims
            for dim, size in zip(dims[name], variables[name].shape[2:], strict=True)
        }
    shapes = {draws.shape[:2] if draws.ndim > 1 else () for draws in variables.values()}
    if len(shapes) != 1 or () in shapes:
        raise DataError("idata must hold a posterior whose variables all have dimensions (chain, draw, ...)")
    limits.count("the number of draws", math.prod(shapes.pop()), 100, limits.DRAWS)
    for name, draws in variables.items():
        if draws.dtype.kind not in "biuf" or not np.isfinite(draws).all():
            raise DataError(f"the posterior of {name} has missing, infinite or non-numeric draws")
    return Posterior(
        variables,
        dims,
        coords,
        stats,
        tuple(
            name
            for name, draws in variables.items()
            if draws[0, 0].size <= _SHOWN and np.ptp(draws * 1.0, axis=(0, 1)).all()
        ),
    )


def _verify(model: OutsideModel) -> None:
    """Try the user's functions on a few rows and draws, at times inside each row's follow-up."""
    everyone, rng, hazard = model.table.rows, stream(0, "verify"), model.draws(7)
    followed = np.flatnonzero(everyone.stop > everyone.start)
    rows = everyone.take(rng.choice(followed, 211))
    times = rows.start + rng.uniform(0.02, 0.98, len(rows)) * (rows.stop - rows.start)
    values = {}
    for name in model.functions:
        try:
            values[name] = hazard.call(name, rows, times)
            part = hazard.take(slice(1, 4)).call(name, rows.take(slice(5, 10)), times[5:10])
        except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
            if isinstance(error, DataError):
                raise
            raise DataError(
                f"{name}(t, data, draws) failed on 7 draws and {len(rows)} rows ({type(error).__name__}: "
                f"{error}); it must use "
                "only the rows and draws that it is given, and return shape (draws, rows)"
            ) from error
        if not (np.isfinite(values[name]) & (values[name] >= 0)).all():
            raise DataError(f"{name} returned negative or non-finite values" + "; is it the log?" * (name == "hazard"))
        if not np.allclose(part, values[name][1:4, 5:10], rtol=1e-6, atol=0):
            raise DataError(
                f"{name} gives a row different values depending on the other rows; centre covariates beforehand"
            )
    # One undefined row would spoil every sum, so each is tried at its exit.
    undefined = np.concatenate(
        [~np.isfinite(hazard.log_likelihood(everyone.take(some))).all(axis=0) for some in batches(len(everyone), 7)]
    )
    if undefined.any():
        where = name_rows(model.table.frame.index, undefined, "row")
        raise DataError(
            f"your functions are not finite at the exit of {where}; name their columns in the formula, "
            "so that rows with missing values are dropped"
        )
    step = 1e-5 * times
    slope = (hazard.cumulative(rows, times + step) - hazard.cumulative(rows, times - step)) / (2 * step)
    wrong = ~(np.abs(slope - values["hazard"]) <= 1e-3 * values["hazard"] + 1e-8 * values["cumulative_hazard"] / times)
    if wrong.mean() > 0.02:  # a few times may straddle a step of the hazard
        draw, row = np.argwhere(wrong)[0]
        raise DataError(
            "cumulative_hazard is not the integral of hazard: "
            f"at time {times[row]:.4g} its slope is {slope[draw, row]:.4g}, "
            f"but hazard gives {values['hazard'][draw, row]:.4g}"
        )
    if (hazard.cumulative(rows, 1e-100 * times) > 1e-3 * values["cumulative_hazard"] + 1e-12).any():
        raise DataError("cumulative_hazard must start from zero at time zero")
