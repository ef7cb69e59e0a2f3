"""Averages over a log-normal frailty, for new groups and for leaving a subject out, and the designs that it suits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesgof.core.frailty import log_frailty_integral
from bayesgof.core.hazard import Hazard
from bayesgof.core.rows import Array, Rows, batches, sum_runs, whole_chunks
from bayesgof.data.syntax import quote
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError


def without_frailty(rows: Rows) -> Rows:
    """The rows with a frailty of one."""
    return replace(rows, frailty=None)


def over_new_groups(hazard: Hazard, sd: Array, recurrent: bool, origin: Array) -> Hazard:
    """A hazard, averaged over frailties whose logs have this `sd` (draws, 1) if the group is new."""
    return MeanOverNewGroups(hazard, sd) if recurrent else OverNewGroups(hazard, sd, origin)


@dataclass(frozen=True, eq=False)
class MeanOverNewGroups(Hazard):
    """The `inner` rate of recurrent events in known groups. In a new one, that times the mean frailty, exp(sd^2 / 2).

    An event takes nobody out of the group, so the frailties of those at risk stay a fair sample.
    """

    inner: Hazard
    sd: Array

    @property
    def size(self) -> int:
        return self.inner.size

    def take(self, which: slice | Array) -> MeanOverNewGroups:
        return replace(self, inner=self.inner.take(which), sd=self.sd[which])

    def _log_mean_frailty(self, rows: Rows) -> Array:
        assert rows.frailty is not None
        return self.sd**2 / 2 * (rows.frailty < 0)

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return self.inner.cumulative(rows, times) * np.exp(self._log_mean_frailty(rows))

    def on_grid(self, rows: Rows, times: Array) -> Array:
        return self.inner.on_grid(rows, times) * np.exp(self._log_mean_frailty(rows))[:, :, None]

    def log_rate(self, rows: Rows, times: Array) -> Array:
        return self.inner.log_rate(rows, times) + self._log_mean_frailty(rows)


@dataclass(frozen=True, eq=False)
class OverNewGroups(Hazard):
    """The `inner` hazard in known groups. In a new one, the hazard of those who are left, whatever their frailties.

    `sd` (draws, 1) is that of the log frailties, which are a fair sample at each stratum's `origin`.
    """

    inner: Hazard
    sd: Array
    origin: Array

    @property
    def size(self) -> int:
        return self.inner.size

    def take(self, which: slice | Array) -> OverNewGroups:
        return replace(self, inner=self.inner.take(which), sd=self.sd[which])

    def _since_origin(self, rows: Rows, times: Array) -> Array:
        origin = np.minimum(self.origin[rows.stratum], times)
        return np.maximum(self.inner.cumulative(rows, times) - self.inner.cumulative(rows, origin), 0.0)

    def cumulative(self, rows: Rows, times: Array) -> Array:
        assert rows.frailty is not None
        is_new = rows.frailty < 0
        total = self._since_origin(rows, times)
        total[:, is_new] = -log_frailty_integral(0.0, total[:, is_new], self.sd)
        return total

    def on_grid(self, rows: Rows, times: Array) -> Array:
        assert rows.frailty is not None
        at_origin = self.inner.cumulative(rows, self.origin[rows.stratum])
        total = np.maximum(self.inner.on_grid(rows, times) - at_origin[:, :, None], 0.0)
        of_new = total[:, rows.frailty < 0]
        averaged = -log_frailty_integral(0.0, of_new.reshape(self.size, -1), self.sd)
        total[:, rows.frailty < 0] = averaged.reshape(of_new.shape)
        return total

    def log_rate(self, rows: Rows, times: Array) -> Array:
        assert rows.frailty is not None
        is_new = rows.frailty < 0
        total = self._since_origin(rows, times)[:, is_new]
        log_rate = self.inner.log_rate(rows, times)
        log_rate[:, is_new] += log_frailty_integral(1.0, total, self.sd) - log_frailty_integral(0.0, total, self.sd)
        return log_rate


@dataclass(frozen=True, eq=False)
class GivenTheirGroups:
    """Each subject's likelihood given the rest of its group, with the group's frailty integrated out.

    In a small group, a draw of the frailty leans so much on each member that importance sampling cannot undo it.
    `events` (groups,) and `exposure` (draws, groups) are each group's events, and those expected at a frailty of one.
    """

    sd: Array
    events: Array
    exposure: Array

    @classmethod
    def of(cls, hazard: Hazard, rows: Rows, sd: Array) -> GivenTheirGroups:
        assert rows.frailty is not None
        exposure = []
        for which, first in whole_chunks(rows.frailty, next(batches(len(rows), hazard.size)).stop):
            own = without_frailty(rows.take(which))
            exposure.append(sum_runs((hazard.intensity(own) * own.weight).T, first))
        return cls(sd=sd, events=np.bincount(rows.frailty, rows.weight * rows.event), exposure=np.vstack(exposure).T)

    def predictions(self, hazard: Hazard, rows: Rows, first: Array) -> tuple[Array, Array]:
        """For subjects whose rows begin at `first`: the log-likelihood, and minus the log of the chance of lasting.

        Both are (subjects, draws).
        """
        assert rows.frailty is not None
        group = rows.frailty[first]
        plain = without_frailty(rows)
        own_events = sum_runs(rows.event.astype(float), first)
        own_exposure = sum_runs(hazard.intensity(plain).T, first).T
        log_rates = sum_runs(hazard.log_likelihood(plain).T, first).T + own_exposure

        events = self.events[group]
        exposure = self.exposure[:, group]
        of_others = log_frailty_integral(events - own_events, np.maximum(exposure - own_exposure, 0.0), self.sd)
        log_likelihood = log_rates + log_frailty_integral(events, exposure, self.sd) - of_others
        log_survival = log_frailty_integral(events - own_events, exposure, self.sd) - of_others
        return log_likelihood.T, -log_survival.T


def require_untruncated(table: SurvivalTable) -> None:
    """Refuse a frailty if subjects had to last until a late entry: those who did are not a fair sample of frailties."""
    rows = table.rows
    if rows.frailty is None or not rows.has_entry or table.recurrent:
        return
    entry = np.full(rows.n_subjects, np.inf)
    np.minimum.at(entry, rows.subject, rows.start)
    n_late = np.count_nonzero(entry > entry.min())
    if n_late:
        groups = quote(str(table.parsed.frailty))
        joined = f"; if rows continue one another, {table.unjoined}" if table.unjoined else ""
        raise DataError(
            f"a frailty is not supported with delayed entry, and {n_late:,} of {len(entry):,} subjects enter late: the "
            f"frail would have been lost before entry, which biases the fit. Write cluster({groups}) or "
            f"strata({groups}), or measure time from entry{joined}"
        )


def require_weights_of_subjects(table: SurvivalTable) -> None:
    """Refuse weights that belong to whole groups: they would sharpen a group's frailty, not count the group again."""
    rows = table.rows
    if rows.frailty is None:
        return
    of_group = np.empty(rows.frailty.max() + 1)
    of_group[rows.frailty] = rows.weight
    if (of_group[rows.frailty] != rows.weight).any():
        return
    # Equal sampling weights cancel.
    if (of_group == (1.0 if table.weighting == "frequency" else of_group[0])).all():
        return
    groups = quote(str(table.parsed.frailty))
    raise DataError(
        f"the weights are the same throughout each group of {groups}, but a frailty takes weights within groups only, "
        f"and these would bias its standard deviation. Write cluster({groups}); or if the weights count copies of "
        "whole groups, repeat their rows, with a new label for each copy"
    )
