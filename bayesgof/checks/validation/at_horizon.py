"""What is known of each subject at the horizon, and estimates that carry each subject's influence."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError, OptionError


class Metric(NamedTuple):
    """A `value`, whose error is about the sum of the rows' `influence`."""

    value: float
    influence: Array


@dataclass(frozen=True, eq=False)
class AtHorizon:
    """A `table` with one row for each subject, followed up to the `horizon`.

    A *case* has the event by then. A *control* has a competing event by then, or has `lasted`. Somebody who is censored
    at the horizon itself has lasted, since at any time events come before censorings.
    """

    table: SurvivalTable
    horizon: float

    @classmethod
    def checked(cls, table: SurvivalTable, horizon: float) -> AtHorizon:
        _require_common_start(table)
        rows = table.rows
        outcomes = cls(table, horizon)
        last = rows.stop.max()
        if horizon > last:
            raise OptionError(
                f"time={horizon:g} is past the end of follow-up, so nobody is known to have lasted until then; "
                f"choose a time up to {last:g}, and better one at which many are still followed"
            )
        if not outcomes.case.any():
            first = rows.stop[rows.event].min()
            raise OptionError(f"there is no event by time={horizon:g}; the first is at {first:g}")
        if not outcomes.lasted.any():
            raise OptionError(f"nobody lasts past time={horizon:g}, where follow-up ends; choose an earlier time")
        return outcomes

    @cached_property
    def rows(self) -> Rows:
        return self.table.rows.until(self.horizon)

    @property
    def start(self) -> float | None:
        """When everybody enters, if that is after time zero."""
        return float(self.rows.start[0]) or None

    @property
    def case(self) -> Array:
        return self.rows.event

    @cached_property
    def lasted(self) -> Array:
        return (self.rows.stop == self.horizon) & ~self.case & ~self.rows.competing

    @cached_property
    def known(self) -> Array:
        """Marks the cases and the controls."""
        return self.case | self.rows.competing | self.lasted

    @cached_property
    def key(self) -> Array:
        """Whole numbers in the order of the exits, with the events of any cause at a time before its censorings."""
        _, place = np.unique(self.rows.stop, return_inverse=True)
        return 2 * place + ~(self.case | self.rows.competing) + 1

    @cached_property
    def copies(self) -> Array:
        """The number of subjects in each row."""
        return self.table.copies[self.rows.subject]

    def quantiles(self, values: Array, shares: Array) -> Array:
        """Of `values` (rows,) among the subjects, with their weights."""
        # The small step down keeps rounding from choosing between two rows.
        return np.quantile(values, np.clip(shares - 1e-12, 0, 1), weights=self.rows.weight, method="inverted_cdf")

    def count(self, which: Array) -> float:
        """The number of subjects in some rows."""
        return float(self.copies[which].sum())

    @cached_property
    def least_count(self) -> float:
        """The number of cases or of controls, whichever is less."""
        return min(self.count(self.case), self.count(self.known & ~self.case))

    def covariance(self, influence: Array) -> Array:
        """Of estimates with this `influence` (rows, k), allowing for clusters and weights."""
        terms = self.table.independent_terms(influence)
        return terms.T @ terms


def _require_common_start(table: SurvivalTable) -> None:
    rows = table.rows
    remedy = "residual_bands(fit, newdata=) needs none"
    if len(rows) > rows.n_subjects or table.unjoined:
        raise NotApplicableError(
            "these measures score one prediction for each subject, made at a common start, but subjects here have "
            f"several rows; pass newdata with one row each, from its start to its first event; {remedy}"
        )
    if np.ptp(rows.start):
        raise NotApplicableError(
            "these measures score risks from a common start, but with delayed entry those who fail before entering are "
            "never seen; pass as newdata those at risk at one time, with that time as the entry of all; "
            f"{remedy}"
        )
