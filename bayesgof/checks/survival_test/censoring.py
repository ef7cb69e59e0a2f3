"""The package's own model of censoring: a Cox model on the fit's terms, on the clock that suits it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesgof.checks.survival_test.study import Cause
from bayesgof.core.rows import Array, Rows
from bayesgof.data.response import merge_near_ties
from bayesgof.errors import FitError
from bayesgof.models.base import Model, Refit
from bayesgof.models.cox_grouped import QuickGroupedFit
from bayesgof.models.hazard import Hazard
from bayesgof.models.marginal import QuickFit
from bayesgof.models.priors import PriorSet
from bayesgof.models.scaling import Scaling


def first_entries(rows: Rows) -> Array:
    """For each row, when its subject entered."""
    entry = np.full(rows.n_subjects, np.inf)
    np.minimum.at(entry, rows.subject, rows.start)
    return entry[rows.subject]


@dataclass(frozen=True, eq=False)
class SinceEntry(Hazard):
    """A hazard whose clock starts when each subject enters; `entry` is indexed by the rows' `position`."""

    hazard: Hazard
    entry: Array

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.hazard.size

    def take(self, which: slice | Array) -> SinceEntry:
        return replace(self, hazard=self.hazard.take(which))

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return self.hazard.cumulative(rows, np.maximum(times - self.entry[rows.position], 0.0))

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return self.hazard.log_rate(rows, times - self.entry[rows.position])

    def inverse(self, rows: Rows, target: Array) -> Array:
        # A hair later, so that rounding cannot put a censoring before an event at the same time.
        return (self.hazard.inverse(rows, target) + self.entry[rows.position]) * (1 + 1e-12)


def _since_entry(rows: Rows, entry: Array) -> Rows:
    times = np.append(rows.start, rows.stop) - np.tile(entry[rows.position], 2)
    start, stop = np.split(merge_near_ties(times), 2)
    return replace(rows, start=start, stop=stop, has_entry=bool(start.any()))


@dataclass(frozen=True)
class _RefitSinceEntry:
    refit: Refit
    entry: Array

    def __call__(self, rows: Rows) -> SinceEntry:
        return SinceEntry(self.refit(_since_entry(rows, self.entry)), self.entry)


def _fitted(rows: Rows, n_strata: int, grouped: bool) -> tuple[Cause, float]:
    """The model, with a prior that a handful of censorings cannot upset, and its log-likelihood less its parameters."""
    size = rows.x.shape[1]
    scaling = Scaling.whitening(rows)
    kind = QuickGroupedFit if grouped else QuickFit
    quick = kind(scaling, n_strata, PriorSet.normal(np.zeros(size), 1.0), np.zeros(size))
    hazard = quick(rows)
    n_levels = (hazard.jumps if grouped else hazard.levels).size  # type: ignore[union-attr]
    cause = Cause(rows, hazard, replace(quick, start=scaling.inner(hazard.beta[0])))
    return cause, float(hazard.log_likelihood(rows).sum()) - n_levels / 2


def default_censoring(model: Model, rows: Rows, grouped: bool = False) -> tuple[Cause, str]:
    """The model of the exits that `rows.event` marks, and words for its clock.

    On the age scale, dropout mostly depends on the time since entry. The likelihood tells which clock fits.
    """
    rows, n_strata = replace(rows, offset=np.zeros(len(rows))), len(model.table.strata)
    cause, fit = _fitted(rows, n_strata, grouped)
    entry = np.zeros(len(model.table.rows))
    entry[rows.position] = first_entries(rows)
    if not np.ptp(entry):
        return cause, ""
    try:
        other, other_fit = _fitted(_since_entry(rows, entry), n_strata, grouped)
    except FitError:
        return cause, ""
    if other_fit <= fit:
        return cause, ""
    assert other.refit is not None
    return Cause(rows, SinceEntry(other.hazard, entry), _RefitSinceEntry(other.refit, entry)), ", in time since entry"


def after_grouped_events(model: Model, rows: Rows, lost: Array) -> list[Cause]:
    """Censoring that serves only to simulate grouped times. Those who fail in a step leave before it can take them."""
    if not lost.any():
        return []
    earlier = np.where(rows.event, np.maximum(rows.stop * (1 - 1e-7), np.nextafter(rows.start, np.inf)), rows.stop)
    try:
        cause, _ = default_censoring(model, rows.ending(earlier, lost), grouped=True)
    except FitError:  # all the censorings are of the last at risk
        return []
    return [cause._replace(rows=cause.rows.ending(rows.stop, lost), counted=False)]
