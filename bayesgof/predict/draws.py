"""Draws of any prediction, for a probabilistic sensitivity analysis.

The prediction itself is made first. It vets the arguments, and gives the labels and the values that are missing.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesgof import limits
from bayesgof.core.hazard import MOST_DRAWS
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import as_frame
from bayesgof.errors import unwarned
from bayesgof.models.model import Model
from bayesgof.models.plateau import far_time
from bayesgof.predict import averages, lifetimes, prediction, ratios
from bayesgof.predict.areas import COARSE
from bayesgof.uncertainty.of_hazards import LOG, LOG_LOG, PLAIN, Scale, Uncertainty
from bayesgof.uncertainty.sandwich import stretched

_PROB = 0.95  # at which the draws of a fit with few clusters are as wide as its intervals
_FINE_TIMES = 400  # within which a quantile is looked for, near its interval
_NO_SPREAD = 3.0  # a log with a larger standard deviation is held by a prior alone


@dataclass(frozen=True, eq=False)
class _Request:
    """A prediction's `arguments` by name, and the `table` that it gave."""

    model: Model
    arguments: dict[str, Any]
    table: pd.DataFrame

    @cached_property
    def frame(self) -> pd.DataFrame:
        return prediction.read_newdata(self.model, self.arguments["newdata"])

    @property
    def given(self) -> float | None:
        return lifetimes.read_given(self.model, self.arguments.get("given"))

    @cached_property
    def along(self) -> dict[str, Array]:
        """The times or the shares of each row, if it has any."""
        newdata = self.arguments.get("newdata")
        n_each = len(self.table) // (1 if newdata is None else len(as_frame(newdata, "newdata")))
        return {name: self.table[name].to_numpy()[:n_each] for name in ("time", "q") if name in self.table}

    @cached_property
    def uncertainty(self) -> Uncertainty:
        times = self.along.get("time", np.empty(0))
        matter = np.append(times[np.isfinite(times)], self.given or 0.0)
        return self.model.estimate.sampled(self.frame, self.model.table.new_rows(self.frame), matter)

    def by_row(self, work: Callable[[Rows], Array], cells_each: int) -> Array:
        """Join the draws (draws, rows, ...) for a few rows at a time."""
        rows = self.uncertainty.rows
        return np.hstack([work(rows.take(some)) for some in batches(len(rows), self.uncertainty.size * cells_each)])

    def spread(self, values: Array, scale: Scale, rows: Rows) -> Array:
        return _spread(self.model, values, scale, self.uncertainty.level(rows, _PROB))

    def accrued(self, rows: Rows, times: Array) -> Array:
        """The cumulative hazard (draws, rows, times). Spreading each time by its own factor must not make it fall."""
        values = self.uncertainty.values(lambda hazard: self.uncertainty.accrued(hazard, rows, times, self.given))
        draws = np.maximum(self.spread(values, self.uncertainty.hazard_scale, rows), 0.0)
        order = np.argsort(times)
        draws[:, :, order] = np.maximum.accumulate(draws[:, :, order], axis=2)
        return draws


def _spread(model: Model, values: Array, scale: Scale, level: Level) -> Array:
    """The draws among `values` (1 + draws, rows, ...). A robust fit's are spread together, as its sandwich says."""
    estimate = model.estimate
    if not estimate.is_widened:
        return values[1:]
    sandwich = estimate.sandwich
    draws = values[1:] if sandwich is None else values[1:][sandwich.used]
    flat = draws.reshape(len(draws), -1)
    with np.errstate(invalid="ignore"):
        scaled = scale.forward(flat)
        sd = scaled.std(axis=0)
        moves = (sd > 1e-12) & ((sd < _NO_SPREAD) | (scale is PLAIN))
        stretch = np.repeat(level.stretch, flat.shape[1] // len(level.stretch))
        spread = scale.back(stretched(scaled if sandwich is None else sandwich.jointly(scaled), stretch))
    return np.where(moves, spread, flat).reshape(draws.shape)


def _cumulative(request: _Request) -> Array:
    times = request.along["time"]
    return request.by_row(lambda rows: request.accrued(rows, times), len(times))


def _hazard(request: _Request) -> Array:
    times = request.along["time"]

    def work(rows: Rows) -> Array:
        each = rows.take(np.repeat(np.arange(len(rows)), len(times)))
        logs = request.uncertainty.values(lambda hazard: hazard.log_rate(each, np.tile(times, len(rows))))
        return request.spread(LOG.back(logs).reshape(-1, len(rows), len(times)), LOG, rows)

    return request.by_row(work, len(times))


def _cured_share(request: _Request) -> Array:
    def work(rows: Rows) -> Array:
        return expit(request.spread(request.uncertainty.values(lambda hazard: hazard.cure_logits(rows)), PLAIN, rows))

    return request.by_row(work, 1)


def _restricted_mean(request: _Request) -> Array:
    times = request.along["time"]
    start = lifetimes.area_start(request.uncertainty, request.given)

    def work(rows: Rows) -> Array:
        areas, _ = lifetimes.area_values(request.uncertainty, rows, times, request.given)
        return np.minimum(start + request.spread(np.maximum(areas, 0.0), LOG, rows), times)

    return request.by_row(work, COARSE + len(times))


def _quantile(request: _Request) -> Array:
    """Where each draw's curve crosses: at a step, or else between the times of a fine grid."""
    uncertainty = request.uncertainty
    times = _around_quantiles(request)
    targets = -np.log1p(-request.along["q"])

    def work(rows: Rows) -> Array:
        accrued = request.accrued(rows, times)
        after = np.stack([(accrued < target).sum(axis=2) for target in targets], axis=2)
        high = np.minimum(after, len(times) - 1)
        found = times[high]
        if uncertainty.step_times is None:
            low = np.maximum(high - 1, 0)
            below, above = (np.take_along_axis(accrued, place, axis=2) for place in (low, high))
            found = found - (found - times[low]) * (above - targets) / np.where(above > below, above - below, np.inf)
        is_within = (after < len(times)) & (found <= request.model.support.horizon[rows.stratum, None])
        return np.where(is_within, found, np.inf)

    return request.by_row(work, len(times))


def _around_quantiles(request: _Request) -> Array:
    model = request.model
    if (steps := request.uncertainty.step_times) is not None:
        return steps
    start = lifetimes.area_start(request.uncertainty, request.given)
    found = request.table[["lower", "estimate", "upper"]].to_numpy() - start
    found = found[np.isfinite(found) & (found > 0)] if np.isfinite(found).any() else model.table.rows.end
    fine = np.geomspace(np.min(found) / 3, np.max(found) * 3, _FINE_TIMES)
    coarse = np.append(np.geomspace(1e-8, 1, 60) * fine[0], np.geomspace(1, 1e8, 60) * fine[-1])
    return np.unique(np.minimum(start + np.r_[0.0, fine, coarse], min(far_time(model), model.support.horizon.max())))


def _hazard_ratio(request: _Request) -> Array:
    model = request.model
    times = request.along["time"]
    pairs = ratios.paired(model, request.arguments["newdata"], request.arguments["reference"]).both
    at = prediction.default_times(model)[:1] if np.isnan(times).all() else times
    ratio = ratios.LogRatio(model, pairs, at, sampled=True)
    return np.exp(_spread(model, ratio.values(slice(None), at), PLAIN, ratio.level(slice(None), _PROB)))


_DRAWS: dict[str, Callable[[_Request], Array]] = {
    "survival": lambda request: np.exp(-_cumulative(request)),
    "hazard": _hazard,
    "cumulative_hazard": _cumulative,
    "cumulative_incidence": lambda request: -np.expm1(-_cumulative(request)),
    "mean_count": _cumulative,
    "restricted_mean": _restricted_mean,
    "quantile": _quantile,
    "hazard_ratio": _hazard_ratio,
    "cured_share": _cured_share,
}
PREDICTIONS = (*_DRAWS, "standardised")


def draws_of(model: Model, name: str, arguments: dict[str, Any], table: pd.DataFrame) -> Any:
    """An xarray of the draws behind the `table` that the prediction of this `name` gave for some `arguments`."""
    import xarray as xr

    limits.enforce("predictions x draws", len(table) * MOST_DRAWS, limits.ARRAY_CELLS, "ask for fewer rows or times")
    request = _Request(model, arguments, table)
    with unwarned():
        if name == "standardised":
            draws, coords, estimates = _standardised(request)
        else:
            draws, estimates = _DRAWS[name](request), table["estimate"].to_numpy()
            coords = {"row": table["row"].to_numpy()[:: len(table) // draws.shape[1]], **request.along}
    draws = np.where(np.isnan(estimates).reshape(draws.shape[1:]), np.nan, draws)
    # Fits with one seed have like draws, which would make the fits of two arms seem to err together.
    own_seed = zlib.crc32(np.append(model.table.rows.outcome.lower, len(model.title)).tobytes())
    shuffled = np.random.default_rng(own_seed).permutation(draws)
    coords = {"draw": np.arange(len(draws)), **coords}
    return xr.DataArray(shuffled, dims=list(coords), coords=coords, name=name)


def _standardised(request: _Request) -> tuple[Array, dict[str, Any], Array]:
    """The draws (draws, measures, levels, times) of the mean curves and their areas, their labels and estimates."""
    model, arguments = request.model, request.arguments
    levels = averages.read_levels(model, arguments["by"], arguments["levels"])
    cohort = averages.Standardised.of(model, arguments["by"], levels, arguments["times"], request.given)
    own = cohort.uncertainty
    cohort = replace(cohort, uncertainty=model.estimate.sampled(own.frame, own.rows, own.times))
    level = own.level_of_means(cohort.by_level, _PROB)
    survival = _spread(model, cohort.survival_values(), LOG_LOG, level)
    areas = _spread(model, np.maximum(cohort.area_values()[0], 0.0), LOG, level)
    means = np.minimum(lifetimes.area_start(own, request.given) + areas, own.times)

    coords = {"measure": ["survival", "restricted_mean"], "level": levels, "time": own.times}
    estimates = request.table["estimate"][request.table["measure"].isin(coords["measure"])].to_numpy()
    return np.stack([survival, means], axis=1), coords, estimates
