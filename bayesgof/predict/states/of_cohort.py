"""State probabilities and times in each state, averaged over the fitted subjects with one column set to each level."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayesgof import limits
from bayesgof.core.hazard import TINY
from bayesgof.core.leverage import Level
from bayesgof.core.rows import Array, Rows, batches, sum_by
from bayesgof.data.columns import column_of, counted, missing_in, some
from bayesgof.errors import DataError, DroppedRowsWarning, OptionError, warn
from bayesgof.models.multistate.model import MultiStateModel
from bayesgof.predict.averages import read_levels, widened
from bayesgof.predict.states.course import Course, rescaled
from bayesgof.predict.states.joint import Joint
from bayesgof.predict.states.occupancy import Grid, Legs
from bayesgof.predict.states.of_rows import COLUMNS, tidy, whole_of
from bayesgof.uncertainty.of_hazards import LOGIT, PLAIN, Uncertainty

_STAND_INS = {True: 200, False: 80}  # subjects that give the spread for a larger cohort, if they are cheap and if not
_FEW_TIMES = 20
_ROWS_AT_ONCE = 20
_MEASURES = {"chances": "probability", "areas": "time_in_state"}


def baseline_subjects(model: MultiStateModel, by: str | None = None) -> Array:
    """The places of the first rows of the subjects whose covariates are known. Only `by` may ever change."""
    histories = model.histories
    frame, first = histories.table.frame, histories.first
    columns = [name for name in model.covariate_columns if name != by]
    for name in columns:
        codes, _ = pd.factorize(column_of(frame, name))
        at_first = codes[first][histories.rows.subject]
        if ((codes != at_first) & (codes >= 0) & (at_first >= 0)).any():
            raise DataError(
                f"{name} changes within subjects, so its course is unknown at their start; "
                "use state_probabilities for fixed covariates"
            )

    is_known = np.ones(len(first), dtype=bool)
    missing = missing_in(frame.iloc[first], columns)
    for where in missing.values():
        is_known &= ~where
    if not is_known.any():
        raise DataError(
            f"no subject has {some(list(missing))} at the start; use state_probabilities for fixed covariates"
        )
    if missing:
        warn(f"left out {counted(int((~is_known).sum()), 'subject')} with no {some(list(missing))}", DroppedRowsWarning)
    return first[is_known]


def levels_to_set(model: MultiStateModel, by: Any, levels: Any) -> list[Any]:
    """As `read_levels`, from the transition with the most rows of those that read the column."""
    models = sorted(model.models.values(), key=lambda own: -len(own.table.rows))
    return read_levels(max(models, key=lambda own: by in own.table.parsed.covariate_columns), by, levels)


class Cohort:
    """The fitted subjects on a `course`, from their own first states, with the column `by` at each of some `levels`.

    Arrays of both measures are (..., levels, measures, times, states), as shares of what they add up to.
    """

    def __init__(self, course: Course, by: str | None, levels: list[Any], state: Any = None) -> None:
        model = course.model
        self.course = course
        self.places = baseline_subjects(model, by)
        limits.enforce("subjects x levels", len(self.places) * len(levels), limits.ROWS, "name fewer levels")
        subjects = model.histories.table.frame.iloc[self.places]
        self.frames = [
            course.vetted(
                subjects if by is None else subjects.assign(**{by: level}), f"the data with {by} set to {level}"
            )
            for level in levels
        ]
        self.codes = course.starting(self.frames[0], state)
        weight = model.histories.rows.weight[self.places]
        self.share = weight / weight.sum()
        self.whole = np.array([np.broadcast_to(whole_of(course, name), (len(course.times), 1)) for name in _MEASURES])

    def _by_subject(self, legs: Legs, which: Array | slice, grid: Grid) -> tuple[Array, Array]:
        """Both measures (versions, subjects, ...), and what is overdue (versions, subjects, levels, times)."""
        found = [self.course.under(legs, frame.iloc[which], self.codes[which], grid) for frame in self.frames]
        measures = np.stack([np.stack([own.chances, own.areas], axis=2) for own in found], axis=2)
        return measures / self.whole, np.stack([own.overdue for own in found], axis=2)

    def _stand_ins(self, order: Array) -> tuple[Array, Array]:
        """One of each kind if those are few, and else some that are evenly spaced in `order`; with their shares."""
        course = self.course
        keys = self.frames[0][course.model.covariate_columns].assign(**{" first state": self.codes})
        kind = keys.groupby(list(keys.columns), observed=True, sort=False).ngroup().to_numpy()
        size = _STAND_INS[course.is_markov and len(course.times) <= _FEW_TIMES]
        if kind.max() < size:
            return np.unique(kind, return_index=True)[1], np.bincount(kind, self.share)
        chosen = order[np.searchsorted(np.cumsum(self.share[order]), (np.arange(size) + 0.5) / size)]
        return chosen, np.full(size, 1 / size)

    def limits(self, base: int, prob: float) -> tuple[Array, Array]:
        """The means with their limits (3, ...), and their differences from that at `base` with p-values (4, ...)."""
        course = self.course
        each, overdue = (own[0] for own in self._by_subject(course.point, slice(None), course.coarse))
        mean = np.tensordot(self.share, each, 1)
        few, shares = self._stand_ins(np.lexsort((each[:, base, 1, -1, 0], self.codes)))

        def of_stand_ins(legs: Legs, grid: Grid = course.coarse) -> Array:
            chunks = batches(len(few), max(leg.hazard.size for leg in legs.values()), 1000 * _ROWS_AT_ONCE)
            parts = (
                np.einsum("s,vs...->v...", shares[own], self._by_subject(legs, few[own], grid)[0]) for own in chunks
            )
            return np.asarray(sum(parts))

        joint = Joint(course, pd.concat([frame.iloc[few] for frame in self.frames]))
        values = joint.values(of_stand_ins)
        fine = of_stand_ins(course.point, course.fine(self.frames[base].iloc[few], self.codes[few]))[0]
        values = rescaled(values, np.maximum(fine + mean - values[0], 0.0)).reshape(len(values), len(self.frames), -1)

        def cohorts(rows: Rows) -> list[Rows]:
            return [rows.take(own).weighted(shares) for own in np.split(np.arange(len(rows)), len(self.frames))]

        def of_means(part: Uncertainty, rows: Rows) -> Level:
            return part.level_of_means(cohorts(rows), prob)

        def of_differences(part: Uncertainty, rows: Rows) -> Level:
            return part.level_of_means(cohorts(rows), prob, base)

        reach = ndtri((1 + prob) / 2)
        of_mean, of_difference = self._sampling_errors((each - mean).reshape(len(each), len(self.frames), -1), base)
        means = np.clip(widened(joint.limits(values, LOGIT, of_means, prob), reach * of_mean), 0.0, 1.0)
        differences = values - values[:, [base]]
        compared = widened(joint.limits(differences, PLAIN, of_differences, prob), reach * of_difference)
        error = np.hypot(joint.error(differences, of_differences), of_difference)
        pvalues = np.where(error > 1e-12, 2 * ndtr(-np.abs(compared[0]) / np.maximum(error, TINY)), np.nan)

        is_unknown = course.unknown(np.tensordot(self.share, overdue, 1))[:, None, :, None]
        means, compared = (own.reshape(3, *mean.shape) * self.whole for own in (means, compared))
        compared = np.concatenate([compared, pvalues.reshape(1, *mean.shape)])
        return np.where(is_unknown, np.nan, means), np.where(is_unknown | is_unknown[base], np.nan, compared)

    def _sampling_errors(self, centred: Array, base: int) -> tuple[Array, Array]:
        """Those of the means and of their differences, from averaging (subjects, levels, k) over a sample."""
        table = self.course.model.histories.table
        influence = sum_by(table.rows.cluster[self.places], centred * self.share[:, None, None], table.rows.n_clusters)
        influence /= np.sqrt(table.cluster_copies)[:, None, None]
        return np.linalg.norm(influence, axis=0), np.linalg.norm(influence - influence[:, [base]], axis=0)


def standardised(course: Course, by: Any, levels: Any, reference: Any, state: Any, prob: float) -> pd.DataFrame:
    """Both measures at each level, and their differences from the `reference`. With no `by`, nothing is set."""
    chosen = ["all"] if by is None else levels_to_set(course.model, by, levels)
    if reference is not None and reference not in chosen:
        raise OptionError(f"reference must be one of the levels {some([repr(level) for level in chosen], 8)}")
    base = 0 if reference is None else chosen.index(reference)
    means, compared = Cohort(course, by, chosen, state).limits(base, limits.probability("prob", prob))

    labels = pd.Index(chosen)
    others = np.arange(len(chosen)) != base
    parts = {name: tidy("level", labels, course, means[:, :, m]) for m, name in enumerate(_MEASURES.values())}
    for m, name in enumerate(_MEASURES.values() if others.any() else ()):
        parts[f"{name}_difference"] = tidy(
            "level", labels[others], course, compared[:, others, m], (*COLUMNS, "pvalue")
        )
    table = pd.concat(parts, names=["measure"]).reset_index("measure").reset_index(drop=True)
    return table.reindex(columns=["measure", "level", "time", "state", *COLUMNS, "pvalue"])
