"""Survival curves averaged over many rows, and their standardisation to each level of a column."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import as_values, column_of, is_factor, levels_of, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.models import prediction
from bayesgof.models.effects.areas import COARSE, FINE, AreaRule
from bayesgof.models.effects.law import LOG_LOG, PLAIN, Law, law_of
from bayesgof.models.effects.lifetimes import area_limits, read_given, warn_of_start
from bayesgof.models.extrapolation import vet_covariates
from bayesgof.models.hazard import Hazard
from bayesgof.models.protocol import Model

DRAWS = 1000
MOST_LEVELS = 12  # of a numeric column, unless they are named
_STAND_INS = 500  # the least number of rows that stand for a larger cohort
_STAND_INS_PER_COEFFICIENT = 50
_FEW_STRATA = 10
_CHUNK_CELLS = 300_000
_POINT_CELLS = 50_000_000  # rows times nodes

# A function of some versions of a hazard and some rows, of shape (versions, rows, k).
ByRow = Callable[[Hazard, Rows], Array]


def _mean_over(hazard: Hazard, rows: Rows, quantity: ByRow, width: int) -> Array:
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
    if len(rows) <= size or has_own or len(model.table.strata) > _FEW_STRATA:
        return rows
    ordered = np.lexsort((order(), rows.stratum))
    running = np.cumsum(rows.weight[ordered])
    chosen = ordered[np.searchsorted(running, (np.arange(size) + 0.5) / size * running[-1])]
    return rows.take(chosen).weighted(np.full(size, running[-1] / size))


def _survival(law: Law, times: Array, given: float | None) -> ByRow:
    return lambda hazard, rows: np.exp(-law.accrued(hazard, rows, times, given))


def mean_survival(law: Law, rows: Rows, times: Array, given: float | None = None) -> Array:
    """The values (1 + versions, times) of the rows' mean survival. Their spread may come from stand-ins."""
    survival = _survival(law, times, given)
    few = stand_ins(law.model, rows, lambda: law.point.cumulative(rows, np.full(len(rows), times.max()))[0])
    values = law.values(lambda hazard: _mean_over(hazard, few, survival, len(times)))
    if few is not rows:
        values += _mean_over(law.point, rows, survival, len(times)) - values[0]
    return np.clip(values, 0.0, 1.0)


def _mean_areas(law: Law, rows: Rows, times: Array, given: float | None) -> Array:
    """The values (1 + versions, times) of the rows' mean restricted mean."""
    coarse = AreaRule.of(law, times, given, COARSE)
    fine = AreaRule.of(law, times, given, int(np.clip(_POINT_CELLS // len(rows), COARSE, FINE)))
    values = mean_survival(law, rows, coarse.nodes, given) @ coarse.weights
    curve = _mean_over(law.point, rows, _survival(law, fine.nodes, given), len(fine.nodes))
    return values + curve @ fine.weights - values[0]


def standardised(
    model: Model, by: str, times: Any, levels: Any, reference: Any, given: Any, prob: float
) -> pd.DataFrame:
    """Survival and restricted means with `by` set to each level for everybody, and their differences."""
    table = model.table
    chosen = read_levels(model, by, levels)
    if reference is not None and reference not in chosen:
        raise OptionError(f"reference must be one of the levels {some([repr(level) for level in chosen], 8)}")
    base = 0 if reference is None else chosen.index(reference)
    law, by_level = set_to_levels(model, by, chosen, times)
    at = law.times
    start = read_given(model, law.frame, given)
    warn_of_start(law, start)

    survival = np.stack([mean_survival(law, rows, at, start) for rows in by_level], axis=1)
    areas = np.stack([_mean_areas(law, rows, at, start) for rows in by_level], axis=1)
    others = [k for k in range(len(chosen)) if k != base]
    measures = {
        "survival": (range(len(chosen)), law.limits(survival, LOG_LOG, prob)),
        "restricted_mean": (range(len(chosen)), area_limits(law, areas, at, start or 0.0, prob)),
        "risk_difference": (others, law.limits(survival[:, [base]] - survival, PLAIN, prob)),
        "restricted_mean_difference": (others, law.limits(areas - areas[:, [base]], PLAIN, prob)),
    }
    labels = pd.Series(chosen, dtype=object if is_factor(as_values(table.frame[by])) else None)
    parts = []
    for measure, (shown, values) in measures.items():
        part = prediction.tidy("level", pd.Index(labels[list(shown)]), at, values[:, list(shown)])
        parts.append(part.assign(measure=measure)[["measure", *part.columns]])
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def set_to_levels(model: Model, by: str, levels: list[Any], times: Any) -> tuple[Law, list[Rows]]:
    """A law, and for each level the fitted subjects with `by` set to it."""
    table = model.table
    first = _first_rows(table, by)
    limits.enforce("subjects x levels", len(first) * len(levels), limits.ROWS, "name fewer levels")
    subjects = table.frame.iloc[first]
    if not model.traits.reads_frame:
        subjects = subjects[table.parsed.columns]
    at_levels = [subjects.assign(**{by: level}) for level in levels]
    for level, frame in zip(levels, at_levels, strict=True):
        vet_covariates(model, frame, f"the data with {by} set to {level}")
    frame = pd.concat(at_levels, ignore_index=True)
    rows = table.new_rows(frame).weighted(np.tile(table.rows.weight[first], len(levels)))
    law = law_of(model, frame, rows, prediction.times_for(model, frame, times), most_draws=DRAWS)
    return law, [rows.take(slice(k * len(first), (k + 1) * len(first))) for k in range(len(levels))]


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
    values = as_values(column.dropna())
    _, present = levels_of(values)
    if len(present) > MOST_LEVELS and not is_factor(values):
        quartiles = ", ".join(f"{value:g}" for value in np.quantile(values.astype(float), [0.25, 0.75]))
        raise OptionError(f"{by} has {len(present):,} values; name those to compare, as in levels=[{quartiles}]")
    return present


def _first_rows(table: SurvivalTable, by: str) -> Array:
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
