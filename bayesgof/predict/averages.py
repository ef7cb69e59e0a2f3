"""Survival curves averaged over many rows, and their standardisation to each level of a column.

The error of averaging over a sample of subjects is added to the fit's in quadrature. That takes the two for
independent, which they are under a true model unless sampling depends on the outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows, batches, sum_runs, whole_chunks
from bayesgof.data.columns import as_values, column_of, is_factor, levels_of, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.models.model import Model
from bayesgof.predict import extrapolation, prediction
from bayesgof.predict.areas import AreaRules, Curves
from bayesgof.predict.extrapolation import vet_covariates
from bayesgof.predict.lifetimes import area_limits, area_start, read_given
from bayesgof.predict.prediction import require_one_event
from bayesgof.uncertainty.of_hazards import LOG, LOG_LOG, PLAIN, Uncertainty

DRAWS = 1000
MOST_LEVELS = 12  # of a numeric column, unless they are named
_STAND_INS = 500  # the least number of rows that stand for a larger cohort
_STAND_INS_PER_COEFFICIENT = 50
_FEW_STRATA = 10
_COLUMNS = ("estimate", "lower", "upper", "pvalue")
_CHUNK_CELLS = 300_000
_CHUNK_SUBJECTS = 2000

# A function of some versions of a hazard and some rows, of shape (versions, rows, k).
ByRow = Callable[[Hazard, Rows], Array]


def mean_over(hazard: Hazard, rows: Rows, quantity: ByRow, width: int) -> Array:
    """The weighted mean (versions, k) of a quantity that takes `width` numbers for each row to compute."""
    share = rows.weight / rows.weight.sum()
    chunks = batches(len(rows), hazard.width * width, budget=_CHUNK_CELLS)
    with np.errstate(over="ignore", divide="ignore"):
        return np.asarray(sum(share[chunk] @ quantity(hazard, rows.take(chunk)) for chunk in chunks))


def stand_ins(model: Model, rows: Rows, order: Callable[[], Array]) -> Rows:
    """Evenly spaced rows in some `order`, whose mean varies with the parameters as that of all the rows does.

    All the rows are needed if many have parameters of their own.
    """
    size = max(_STAND_INS, _STAND_INS_PER_COEFFICIENT * len(model.table.names))
    has_own = model.table.frailties is not None or (model.traits.reads_frame and model.traits.hierarchical)
    if rows.repeats.sum() <= size or has_own or len(model.table.strata) > _FEW_STRATA:
        return rows
    ordered = np.lexsort((order(), rows.stratum))
    running = np.cumsum(rows.weight[ordered])
    chosen = ordered[np.searchsorted(running, (np.arange(size) + 0.5) / size * running[-1])]
    return replace(rows.take(chosen), weight=np.full(size, running[-1] / size), count=None)


def _survival(uncertainty: Uncertainty, times: Array, given: float | None) -> ByRow:
    return lambda hazard, rows: np.exp(-uncertainty.accrued(hazard, rows, times, given))


def by_risk(uncertainty: Uncertainty, rows: Rows) -> Rows:
    """Stand-ins for the rows: one of each kind if those are few, and else spaced by their cumulative hazards."""
    model = uncertainty.model
    if not model.traits.reads_frame:
        parts = (rows.x, rows.side_x, rows.offset, rows.stratum, rows.frailty, rows.age, rows.population, rows.start)
        keys = np.column_stack([part for part in parts if part is not None])
        if len(np.unique(keys[: 4 * _STAND_INS], axis=0)) < min(_STAND_INS, len(rows) / 2):
            _, first, alike = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            rows = replace(rows.take(first), weight=np.bincount(alike.ravel(), rows.weight), count=None)
    end = np.full(len(rows), model.table.rows.end)
    return stand_ins(model, rows, lambda: uncertainty.point.cumulative(rows, end)[0])


def _mean_curve(uncertainty: Uncertainty, rows: Rows, given: float | None) -> Curves:
    return lambda hazard, times: mean_over(hazard, rows, _survival(uncertainty, times, given), len(times))[:, None]


def mean_survival(uncertainty: Uncertainty, rows: Rows, times: Array, given: float | None = None) -> Array:
    """The values (1 + versions, times) of the rows' mean survival. Their spread may come from stand-ins."""
    survival = _survival(uncertainty, times, given)
    few = by_risk(uncertainty, rows)
    values = uncertainty.values(lambda hazard: mean_over(hazard, few, survival, len(times)))
    if few is not rows:
        values += mean_over(uncertainty.point, rows, survival, len(times)) - values[0]
    return np.clip(values, 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Standardised:
    """The fitted subjects with one column set to each of some levels, at the `uncertainty`'s times.

    Attributes
    ----------
    by_level
        For each level, a row for each subject.
    cluster
        That of each subject.
    """

    uncertainty: Uncertainty
    by_level: list[Rows]
    cluster: Array
    given: float | None

    @classmethod
    def of(cls, model: Model, by: str | None, levels: list[Any], times: Any, given: float | None) -> "Standardised":
        """With no `times`, they are the default ones at which a curve is known. With no `by`, nothing is set."""
        require_one_event(model, "standardised survival")
        table = model.table
        first = _first_rows(table, by)
        limits.enforce("subjects x levels", len(first) * len(levels), limits.ROWS, "name fewer levels")
        subjects = table.frame.iloc[first]
        if not model.traits.reads_frame:
            subjects = subjects[table.parsed.columns]
        at_levels = [subjects if by is None else subjects.assign(**{by: level}) for level in levels]
        for level, frame in zip(levels, at_levels, strict=True):
            vet_covariates(model, frame, f"the data with {by} set to {level}")

        frame = pd.concat(at_levels, ignore_index=True)
        fitted = table.rows.take(np.tile(first, len(levels)))
        rows = replace(table.new_rows(frame), weight=fitted.weight, count=fitted.count)
        prediction.vet_start(model, frame, rows, given)
        by_level = [rows.take(slice(k * len(first), (k + 1) * len(first))) for k in range(len(levels))]
        at = prediction.times_for(model, frame, times, warns=False)
        is_known = at <= max(model.support.horizon[own.stratum].min() for own in by_level)
        if times is None and is_known.any():
            at = at[is_known]
        return cls(
            model.estimate.uncertainty(frame, rows, at, most_draws=DRAWS), by_level, table.rows.cluster[first], given
        )

    @cached_property
    def unknown(self) -> Array:
        """Marks the times (levels, times) at which any subject's curve is unknown, and so their mean."""
        uncertainty = self.uncertainty
        by_row = extrapolation.unknown_survival(
            uncertainty.model, uncertainty.frame, uncertainty.rows, uncertainty.times, self.given
        )
        extrapolation.warn_of_missing(by_row, uncertainty.model, uncertainty.rows.stratum, uncertainty.times)
        return np.asarray(by_row.reshape(len(self.by_level), -1, len(uncertainty.times)).any(axis=1))

    def survival_values(self) -> Array:
        """The values (1 + versions, levels, times) of the mean curves."""
        uncertainty = self.uncertainty
        return np.stack([mean_survival(uncertainty, rows, uncertainty.times, self.given) for rows in self.by_level], 1)

    def area_values(self) -> tuple[Array, list[ByRow]]:
        """Those of the areas under them after `area_start`, and for each level a way to each subject's area."""
        parts, by_subject = zip(*map(self._areas, self.by_level), strict=True)
        return np.concatenate(parts, axis=1), list(by_subject)

    @property
    def _ends(self) -> Array:
        return np.minimum(self.uncertainty.times, self.uncertainty.model.support.horizon.max())

    def survival(self, base: int, prob: float) -> dict[str, Array]:
        """By measure: the mean curves (3, levels, times), and each risk less that at `base`, as in `_compared`."""
        uncertainty = self.uncertainty
        values = self.survival_values()
        of_levels, of_differences, _ = self._sampling_errors(
            [_survival(uncertainty, uncertainty.times, self.given)] * len(self.by_level), base
        )
        own, compared = self._levels(base, prob)
        curves = _widened(uncertainty.limits(values, LOG_LOG, own), of_levels, own)
        return {
            "survival": np.where(self.unknown, np.nan, np.clip(curves, 0.0, 1.0)),
            "risk_difference": self._compared(values[:, [base]] - values, of_differences, base, own, compared),
        }

    def restricted_means(self, base: int, prob: float) -> dict[str, Array]:
        """Likewise the areas under the mean curves, and their differences from and ratios to that at `base`."""
        uncertainty = self.uncertainty
        start = area_start(uncertainty, self.given)
        ends = self._ends
        certain = np.minimum(start, ends)
        values, by_subject = self.area_values()
        of_levels, of_differences, of_ratios = self._sampling_errors(by_subject, base, certain)
        own, compared = self._levels(base, prob)
        means = _widened(area_limits(uncertainty, values, ends, start, own), of_levels, own)
        logs = LOG.forward(certain + values)
        ratios = self._compared(logs - logs[:, [base]], of_ratios, base, own, compared)
        ratios[:3] = np.exp(ratios[:3])
        return {
            "restricted_mean": np.where(self.unknown, np.nan, np.clip(means, certain, ends)),
            "restricted_mean_difference": self._compared(
                values - values[:, [base]], of_differences, base, own, compared
            ),
            "restricted_mean_ratio": ratios,
        }

    def _compared(self, differences: Array, sampling_error: Array, base: int, own: Level, compared: Level) -> Array:
        """From their values, the estimates, limits and p-values (4, levels, times)."""
        uncertainty = self.uncertainty
        estimate, lower, upper = _widened(uncertainty.limits(differences, PLAIN, compared), sampling_error, own)
        deviations = uncertainty.deviations(differences.reshape(len(differences), -1))
        error = np.linalg.norm(deviations, axis=0).reshape(estimate.shape)
        half_width = np.hypot(compared.reach[:, None] * error, own.where_known().reach[:, None] * sampling_error)
        pvalue = compared.pvalues(estimate / np.maximum(half_width, TINY))
        return np.where(self.unknown | self.unknown[base], np.nan, [estimate, lower, upper, pvalue])

    def _levels(self, base: int, prob: float) -> tuple[Level, Level]:
        """Those of the intervals of the means, and of their differences."""
        return self.uncertainty.level_of_means(self.by_level, prob), self.uncertainty.level_of_means(
            self.by_level, prob, base
        )

    def _areas(self, rows: Rows) -> tuple[Array, ByRow]:
        """The values (1 + versions, 1, times) of one level's mean area, and a way to each subject's."""
        uncertainty = self.uncertainty
        of_few = _mean_curve(uncertainty, by_risk(uncertainty, rows), self.given)
        rules = AreaRules.of(uncertainty, of_few, area_start(uncertainty, self.given), self._ends, rows.repeats.sum())

        def by_subject(hazard: Hazard, some: Rows) -> Array:
            return rules.coarse.areas(
                lambda hazard, nodes: _survival(uncertainty, nodes, self.given)(hazard, some), hazard
            )

        return rules.values(uncertainty, of_few, exact=_mean_curve(uncertainty, rows, self.given)), by_subject

    def _sampling_errors(self, quantities: list[ByRow], base: int, certain: Array | float = 0.0) -> Array:
        """The errors (3, levels, times) from averaging over a sample: of the means, their differences and log ratios.

        A ratio is of the means with a `certain` part added.
        """
        uncertainty = self.uncertainty
        weight = self.by_level[0].weight
        copies = uncertainty.model.table.cluster_copies
        pairs = list(zip(quantities, self.by_level, strict=True))
        means = np.vstack(
            [mean_over(uncertainty.point, rows, quantity, len(uncertainty.times)) for quantity, rows in pairs]
        )
        variances = np.zeros((3, *means.shape))
        for which, first in whole_chunks(self.cluster, _CHUNK_SUBJECTS):
            with np.errstate(over="ignore", divide="ignore"):
                own = np.stack([quantity(uncertainty.point, rows.take(which))[0] for quantity, rows in pairs], axis=1)
            share = weight[which] / weight.sum() / np.sqrt(copies[self.cluster[which]])
            influence = sum_runs((own - means) * share[:, None, None], first)
            relative = influence / np.maximum(certain + means, TINY)
            parts = [influence, influence - influence[:, [base]], relative - relative[:, [base]]]
            variances += [(part**2).sum(axis=0) for part in parts]
        return np.sqrt(variances)


def widened(values: Array, reach: Array) -> Array:
    """An estimate and its limits (3, ...), with the `reach` of an independent error added in quadrature."""
    estimate, lower, upper = values
    return np.array(
        [estimate, estimate - np.hypot(estimate - lower, reach), estimate + np.hypot(upper - estimate, reach)]
    )


def _widened(values: Array, error: Array, level: Level) -> Array:
    """The same for values (3, levels, times), with an `error` at the level of each."""
    return widened(values, level.where_known().reach[:, None] * error)


def standardised(
    model: Model, by: str, times: Any, levels: Any, reference: Any, given: Any, prob: float
) -> pd.DataFrame:
    """Survival and restricted means with `by` set to each level for everybody, and their comparisons."""
    chosen = read_levels(model, by, levels)
    if reference is not None and reference not in chosen:
        raise OptionError(f"reference must be one of the levels {some([repr(level) for level in chosen], 8)}")
    base = 0 if reference is None else chosen.index(reference)
    cohort = Standardised.of(model, by, chosen, times, read_given(model, given))
    measures = cohort.survival(base, prob) | cohort.restricted_means(base, prob)

    labels = pd.Series(chosen, dtype=object if is_factor(as_values(model.table.frame[by])) else None)
    parts = []
    for measure, values in sorted(measures.items(), key=lambda item: len(item[1])):
        columns = _COLUMNS[: len(values)]
        shown = [k for k in range(len(chosen)) if k != base or "pvalue" not in columns]
        part = prediction.tidy("level", pd.Index(labels[shown]), cohort.uncertainty.times, values[:, shown], columns)
        parts.append(part.assign(measure=measure).reindex(columns=["measure", "level", "time", *_COLUMNS]))
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def mean_restricted_mean(model: Model, time: float, prob: float) -> Array:
    """The estimate and limits (3,) of the fitted subjects' mean time to the event, counted up to a `time`."""
    return Standardised.of(model, None, [None], time, None).restricted_means(0, prob)["restricted_mean"][:, 0, 0]


def read_levels(model: Model, by: Any, levels: Any) -> list[Any]:
    """The values that a column of the model is to be set to."""
    table = model.table
    if not isinstance(by, str):
        raise OptionError(f"by must be the name of one column, not {by!r}")
    column = column_of(table.frame, by)
    if by not in table.parsed.covariate_columns and not model.traits.reads_frame:
        raise OptionError(f"{by} is not in the model, so setting it would change nothing; add it to the formula")
    if levels is not None:
        chosen = list(levels) if np.ndim(levels) else [levels]
        if not chosen or len(set(chosen)) < len(chosen):
            raise OptionError("levels must be one or more values, each named once")
        return chosen
    values = as_values(column.repeat(table.rows.repeats).dropna())
    _, present = levels_of(values)
    if len(present) > MOST_LEVELS and not is_factor(values):
        quartiles = ", ".join(f"{value:g}" for value in np.quantile(values.astype(float), [0.25, 0.75]))
        raise OptionError(f"{by} has {len(present):,} values; name those to compare, as in levels=[{quartiles}]")
    return present


def _first_rows(table: SurvivalTable, by: str | None) -> Array:
    """One row of each subject, whose other covariates must be the same in all its rows."""
    if table.unjoined:
        raise NotApplicableError(
            f"rows seem to continue one another, and would each count as a subject; {table.unjoined}"
        )
    _, first = np.unique(table.rows.subject, return_index=True)
    if len(first) == len(table.rows):
        return first
    for name in table.parsed.covariate_columns:
        codes, _ = levels_of(as_values(table.frame[name]))
        if name != by and (codes != codes[first[table.rows.subject]]).any():
            raise DataError(
                f"{name} changes within subjects, and its course after each exit is unknown, so there is no curve to "
                "average; use fit.survival for fixed covariates, or tv() for an effect that changes"
            )
    return first
