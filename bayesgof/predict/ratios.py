"""The ratio of the hazards of two sets of covariates."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.hazard import TINY
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, batches
from bayesgof.data.columns import as_frame, as_values, is_factor, levels_of, some
from bayesgof.data.display import shown_value
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, ValidityWarning, warn
from bayesgof.models.model import Model
from bayesgof.predict import extrapolation, prediction
from bayesgof.predict.extrapolation import vet_covariates
from bayesgof.uncertainty.of_hazards import PLAIN, Uncertainty

_ROUNDING = 1e-9  # in a log ratio
_SAME_LIMITS = 1e-6  # relative; a point estimate's limits come from numerical derivatives
_PROBED_VALUES = 12
_PROBED_TIMES = 20
_PROBES = 3  # versions in which a ratio is examined; an outside model's point is a mean of hazards, whose ratios vary


class Pairs(NamedTuple):
    """The `frame` of the numerators; `both` it and its references, in which the columns `left_out` are typical."""

    frame: pd.DataFrame
    both: pd.DataFrame
    left_out: list[str]


def paired(model: Model, newdata: Any, reference: Any) -> Pairs:
    """The two arguments, vetted."""
    frame = as_frame(newdata, "newdata")
    reference = as_frame(reference, "reference")
    base = _aligned(frame, reference)
    typical = typical_values(model.table, _left_out(model, frame, base))
    vet_covariates(model, frame.assign(**typical))
    vet_covariates(model, reference.assign(**typical), "reference")
    return Pairs(frame, pd.concat([frame, base], ignore_index=True).assign(**typical), list(typical))


def hazard_ratios(model: Model, newdata: Any, reference: Any, times: Any, prob: float) -> pd.DataFrame:
    """For each row of `newdata` at each time, with words for what is compared."""
    pairs = paired(model, newdata, reference)
    table = _unlabelled(model, pairs, times, prob)
    return table.assign(contrast=np.repeat(_contrasts(model, pairs), len(table) // len(pairs.frame)))


def _contrasts(model: Model, pairs: Pairs) -> list[str]:
    """Such as "bili = 2 vs 1, at sex = f", from the model's columns that both frames were given."""
    parsed = model.table.parsed
    known = pairs.both if model.traits.reads_frame else [*parsed.covariate_columns, parsed.frailty]
    given = [name for name in pairs.frame if name in known]
    labels = []
    rows = pairs.both[given].astype(object).to_numpy()
    for own, other in zip(*np.split(rows, 2), strict=True):
        values = [(name, a, b) for name, a, b in zip(given, own, other, strict=True) if pd.notna(a) and pd.notna(b)]
        differing = ", ".join(f"{name} = {shown_value(a)} vs {shown_value(b)}" for name, a, b in values if a != b)
        shared = ", ".join(f"{name} = {shown_value(a)}" for name, a, b in values if a == b)
        labels.append(", at ".join(filter(None, [differing or "the reference", shared])))
    return labels


def _unlabelled(model: Model, pairs: Pairs, times: Any, prob: float) -> pd.DataFrame:
    """With no `times`, a constant ratio is given once, with no time, and one that changes by periods once for each."""
    frame, both, typical = pairs
    at = prediction.times_for(model, both, times, warns=False)
    by_period = times is None and model.terms.periods is not None
    if by_period:
        at = _ends_of_periods(model, at[-1])

    ratio = LogRatio(model, both, at)
    if needed := depends_on(ratio, typical):
        raise DataError(f"this hazard ratio depends on {some(needed, 12)}; give a value in both newdata and reference")
    if ratio.is_constant():
        values = LogRatio(model, ratio.uncertainty.frame, ratio.times[:1]).limits(prob)
        at = np.array([np.nan]) if times is None else at
        return prediction.tidy("row", frame.index, at, np.repeat(prediction.defined(frame, values), len(at), axis=2))

    values = ratio.limits(prob)
    if by_period:
        at, values = _without_repeats(at, values)
    # Only a ratio that varies needs data at its time.
    stratum = ratio.uncertainty.rows.stratum[: len(frame)]
    unknown = extrapolation.is_past(model, stratum, at) | extrapolation.is_before(model, stratum, at)
    if (np.isnan(values[0]) & ~unknown).any():
        warn("where an estimated hazard is zero or below, the ratio is given as NaN", ValidityWarning)
    return prediction.tidy("row", frame.index, at, extrapolation.missing_where(unknown, values, model, stratum, at))


def _ends_of_periods(model: Model, last: float) -> Array:
    """The cuts of the model's `tv()` terms, up to a `last` time."""
    cuts = model.terms.cuts
    return np.append(cuts[cuts < last], last)


def _without_repeats(times: Array, values: Array) -> tuple[Array, Array]:
    """Drop each time after which `values` (3, rows, times) stay the same, as they do at another term's cut."""
    stays = np.isclose(values[..., :-1], values[..., 1:], rtol=_SAME_LIMITS, atol=0).all(axis=(0, 1))
    kept = np.append(~stays, True)
    return times[kept], values[..., kept]


class LogRatio:
    """The first half of the rows of a frame against the second half, at some times. Unknown frailties are equal.

    It is the ratio of their hazards; or `of_predictor`, the one by which the model's own terms act, as a time ratio.
    """

    def __init__(
        self, model: Model, frame: pd.DataFrame, times: Array, sampled: bool = False, of_predictor: bool = False
    ) -> None:
        self.times = times
        self.of_predictor = of_predictor
        self.n_rows = len(frame) // 2
        uncertainty = model.estimate.sampled if sampled else model.estimate.uncertainty
        self.uncertainty: Uncertainty = uncertainty(frame, model.table.new_rows(frame), times, over_new_groups=False)
        own, other = np.split(self.uncertainty.rows.stratum, 2)
        if model.traits.semiparametric and (own != other).any():
            raise NotApplicableError(
                "each stratum has a free baseline, so this model has no hazard ratio between strata; "
                "compare their curves with fit.survival, or put the column in the formula as a term"
            )

    def values(self, which: slice, times: Array, n_versions: int | None = None) -> Array:
        """The log ratios (1 + versions, rows, times); NaN where an additive hazard is not positive."""
        uncertainty = self.uncertainty
        places = np.repeat(np.arange(self.n_rows)[which], len(times))
        at = np.tile(times, len(places) // len(times))
        versions = uncertainty.versions if n_versions is None else uncertainty.versions.take(slice(n_versions))
        logs = [hazard.predictor if self.of_predictor else hazard.log_rate for hazard in (uncertainty.point, versions)]
        own, other = (
            np.concatenate([log(uncertainty.rows.take(places + shift), at) for log in logs])
            for shift in (0, self.n_rows)
        )
        stratum = uncertainty.rows.stratum
        # A proportional model's baseline cancels, even where it is zero.
        cancels = (stratum[places] == stratum[places + self.n_rows]) & (uncertainty.model.traits.ratio_name is not None)
        is_zero = (np.minimum(own[0], other[0]) < np.log(TINY) / 2) & ~cancels
        return np.where(is_zero, np.nan, own - other).reshape(len(own), -1, len(times))

    def is_constant(self) -> bool:
        """Whether every ratio is the same at all times."""
        times = np.union1d(self.times, prediction.default_times(self.uncertainty.model))
        parts = (self.values(batch, times, _PROBES) for batch in batches(self.n_rows, len(times) * (1 + _PROBES)))
        return all((np.ptp(part[-_PROBES:], axis=2) < _ROUNDING).all() for part in parts)

    def differs_from(self, frame: pd.DataFrame) -> bool:
        """Whether the rows of another frame have other ratios, in one version."""
        other = replace(self.uncertainty, frame=frame, rows=self.uncertainty.model.table.new_rows(frame))
        times = np.unique(np.quantile(self.times, np.linspace(0, 1, _PROBED_TIMES), method="nearest"))
        return not np.allclose(
            _at_one_version(self.uncertainty, times), _at_one_version(other, times), rtol=0, atol=_ROUNDING
        )

    def level(self, which: slice, prob: float) -> Level:
        own, other = (self.uncertainty.rows.take(half) for half in (slice(self.n_rows), slice(self.n_rows, None)))
        return self.uncertainty.level_of_ratios(own.take(which), other.take(which), prob)

    def limits(self, prob: float) -> Array:
        """The ratios and their limits (3, rows, times). As in a summary, a posterior's is that of its mean log."""
        cells = self.uncertainty.size * len(self.times)
        parts = [
            self.uncertainty.limits(self.values(batch, self.times), PLAIN, self.level(batch, prob))
            for batch in batches(self.n_rows, cells)
        ]
        logs = np.concatenate(parts, axis=1)
        if (is_extreme := np.abs(logs[0]) > -np.log(TINY)).any():
            time = self.times[is_extreme.any(axis=0)].min()
            raise DataError(f"the hazard ratio at time {time:g} is too extreme to compute with; compare nearer values")
        with np.errstate(over="ignore"):  # a limit may be infinite, where the data set none
            return np.exp(logs)


def _at_one_version(uncertainty: Uncertainty, times: Array) -> Array:
    """The log ratios of the first half of the rows to the second."""
    rows = uncertainty.rows
    each = rows.take(np.repeat(np.arange(len(rows)), len(times)))
    hazard = uncertainty.versions.take(slice(1)) if uncertainty.versions.size else uncertainty.point
    own, other = np.split(hazard.log_rate(each, np.tile(times, len(rows)))[0], 2)
    return own - other


def depends_on(ratio: LogRatio, names: list[str]) -> list[str]:
    """Those of some columns that change the ratio, when they take other values in all its rows."""
    uncertainty = ratio.uncertainty

    def matters(name: str) -> bool:
        return any(
            ratio.differs_from(uncertainty.frame.assign(**{name: value}))
            for value in _probed_values(uncertainty.model.table, name)
        )

    return list(filter(matters, names))


def _aligned(frame: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    if len(reference) not in (1, len(frame)):
        raise DataError(f"reference must have one row, or one for each of the {len(frame):,} rows of newdata")
    return reference.iloc[np.arange(len(frame)) % len(reference)]


def _left_out(model: Model, frame: pd.DataFrame, reference: pd.DataFrame) -> list[str]:
    """The model's columns that neither frame has."""
    needed = model.table.parsed.covariate_columns
    named = [*needed, *filter(None, [model.table.parsed.frailty])]
    if one_sided := [name for name in named if (name in frame) != (name in reference)]:
        raise DataError(f"give {some(one_sided)} in both newdata and reference, or in neither")
    left_out = [name for name in needed if name not in frame]
    if needed and left_out == needed and not model.traits.reads_frame and model.table.parsed.frailty not in frame:
        raise DataError(f"newdata has none of the model's columns, which are {some(needed, 12)}")
    return left_out


def typical_values(table: SurvivalTable, names: list[str]) -> dict[str, Any]:
    """For each column a value that occurs: its median, or its commonest label."""
    typical = {}
    for name in names:
        column = table.frame[name].repeat(table.rows.repeats)
        values = as_values(column)
        if is_factor(values):
            codes, _ = levels_of(values)
            place = np.argmax(codes == np.bincount(codes).argmax())
        else:
            place = np.argsort(values, kind="stable")[(len(values) - 1) // 2]
        typical[name] = column.iloc[place]
    return typical


def typical_others(model: Model, given: list[str]) -> dict[str, Any]:
    """Typical values of all that the hazard may read, but for some `given` columns."""
    table = model.table
    read = table.frame.dropna(axis=1) if model.traits.reads_frame else table.parsed.covariate_columns
    return typical_values(table, [name for name in read if name not in given])


def _probed_values(table: SurvivalTable, name: str) -> list[Any]:
    """All of a column's levels, or evenly spaced ones among its many numbers."""
    column = table.frame[name]
    values = as_values(column)
    codes, levels = levels_of(values)
    _, first = np.unique(codes, return_index=True)
    if len(levels) > _PROBED_VALUES and not is_factor(values):
        first = first[np.linspace(0, len(levels) - 1, _PROBED_VALUES).astype(int)]
    return list(column.iloc[first])
