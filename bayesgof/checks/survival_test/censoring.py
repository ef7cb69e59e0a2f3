"""The package's own model of censoring: a Cox model on the fit's terms, on the clock that suits it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesgof.checks.survival_test.study import Cause
from bayesgof.core.hazard import Hazard, Refit
from bayesgof.core.rows import Array, Rows
from bayesgof.data.response import merge_near_ties
from bayesgof.errors import FitError
from bayesgof.models.model import Model
from bayesgof.proportional.refits import QuickFit, QuickGroupedFit
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.scaling import Scaling


def default_censoring(model: Model, rows: Rows, grouped: bool = False, prior_sd: float = 1.0) -> tuple[Cause, str]:
    """The model of the censorings that `rows.event` marks, and the words that its description needs for its clock.

    On the age scale, dropout mostly depends on the time since entry. So if subjects enter at different times, both
    clocks are tried, and the likelihood tells which one fits.
    """
    rows = replace(rows, offset=np.zeros(len(rows)))
    n_strata = len(model.table.strata)
    cause, score = _fit_cox(rows, n_strata, grouped, prior_sd)

    entry = np.zeros(len(model.table.rows))
    entry[rows.position] = first_entries(rows)
    if not np.ptp(entry):
        return cause, ""
    try:
        shifted, shifted_score = _fit_cox(_since_entry(rows, entry), n_strata, grouped, prior_sd)
    except FitError:
        return cause, ""
    if shifted_score <= score:
        return cause, ""

    assert shifted.refit is not None
    hazard = SinceEntry(hazard=shifted.hazard, entry=entry)
    refit = _RefitSinceEntry(refit=shifted.refit, entry=entry)
    return Cause(rows=rows, hazard=hazard, refit=refit), ", in time since entry"


def grouped_censoring(model: Model, rows: Rows, lost: Array) -> list[Cause]:
    """The censoring with which to simulate grouped times, as a list of one uncounted cause or of none.

    `lost` (rows,) marks the censorings. Those who fail in a step are no longer at risk of being censored in it.
    """
    if not lost.any():
        return []
    just_before_stop = np.maximum(rows.stop * (1 - 1e-7), np.nextafter(rows.start, np.inf))
    at_risk_until = np.where(rows.event, just_before_stop, rows.stop)
    try:
        cause, _ = default_censoring(model, rows.observed(stop=at_risk_until, event=lost), grouped=True)
    except FitError:  # all the censorings are of the last subjects at risk
        return []
    return [cause._replace(rows=cause.rows.observed(stop=rows.stop, event=lost), counted=False)]


def _fit_cox(rows: Rows, n_strata: int, grouped: bool, prior_sd: float) -> tuple[Cause, float]:
    """A Cox model of `rows.event`, and its log-likelihood less a half for each level of its baseline.

    The coefficients have a normal prior, so that a handful of censorings cannot send them to infinity.
    """
    n_columns = rows.x.shape[1]
    scaling = Scaling.whitening(rows)
    fitter_class = QuickGroupedFit if grouped else QuickFit
    fitter = fitter_class(scaling, n_strata, PriorSet.normal(np.zeros(n_columns), prior_sd), np.zeros(n_columns))
    hazard = fitter(rows)

    refit = replace(fitter, start=scaling.inner(hazard.beta[0]))
    levels = hazard.jumps if grouped else hazard.levels  # type: ignore[union-attr]
    score = float(hazard.log_likelihood(rows).sum()) - levels.size / 2
    return Cause(rows=rows, hazard=hazard, refit=refit), score


def first_entries(rows: Rows) -> Array:
    """For each row, the time at which its subject entered."""
    entry = np.full(rows.n_subjects, np.inf)
    np.minimum.at(entry, rows.subject, rows.start)
    return entry[rows.subject]


def _since_entry(rows: Rows, entry: Array) -> Rows:
    """The rows with their times counted from `entry`, which is indexed by the rows' `position`."""
    own_entry = entry[rows.position]
    times = np.append(rows.start - own_entry, rows.stop - own_entry)
    start, stop = np.split(merge_near_ties(times), 2)
    return rows.observed(start=start, stop=stop, has_entry=bool(start.any()))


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
        times = self.hazard.inverse(rows, target) + self.entry[rows.position]
        # The times are made slightly later, so that rounding cannot put a censoring before an event at the same time.
        return times * (1 + 1e-12)


@dataclass(frozen=True)
class _RefitSinceEntry:
    """Refits a `SinceEntry` hazard to rows that are on the study's own clock."""

    refit: Refit
    entry: Array

    def __call__(self, rows: Rows) -> SinceEntry:
        hazard = self.refit(_since_entry(rows, self.entry))
        return SinceEntry(hazard=hazard, entry=self.entry)
