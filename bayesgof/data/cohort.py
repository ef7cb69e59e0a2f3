"""Subjects followed through their rows, and new exits for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof import limits
from bayesgof.core.hazard import Hazard
from bayesgof.core.life_tables import life_table, step_at
from bayesgof.core.piecewise_hazard import first_exits
from bayesgof.core.rows import Array, Rows, plain
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError

CARRIED_FORWARD = "Covariates past a subject's last row are taken to keep their last values."


@dataclass(frozen=True)
class Cohort:
    """`order` lists the table's rows subject by subject in time order; `origin` is the table's code of each subject."""

    order: Array
    subject: Array
    origin: Array

    @classmethod
    def of(cls, table: SurvivalTable, purpose: str, chosen: Array | None = None) -> Cohort:
        """The `chosen` subjects, or all, each as often as its weight says."""
        if table.weighting == "sampling":
            raise NotApplicableError(f"{purpose} cannot allow for sampling weights")
        rows = table.rows
        if chosen is None:
            n_subjects = table.copies.sum()
            limits.enforce("subjects, counting weights", n_subjects, limits.ROWS, f"{purpose} must simulate each one")
            chosen = np.repeat(np.arange(rows.n_subjects), table.copies.astype(int))
        order, counts = rows.of_subjects(chosen)
        return cls(order=order, subject=np.repeat(np.arange(len(chosen)), counts), origin=chosen)

    @cached_property
    def last(self) -> Array:
        """Marks each subject's last row."""
        return np.append(self.subject[1:] != self.subject[:-1], True)

    def rows(self, rows: Rows) -> Rows:
        """The table's rows in the cohort's order, with each copy of a subject as a subject of its own."""
        ones = np.ones(len(self.order))
        return replace(rows.take(self.order), subject=self.subject, weight=ones, clustering=None, count=None)

    def followed(self, rows: Rows, purpose: str) -> Rows:
        """As `rows`, for uses in which an event ends follow-up."""
        arranged = self.rows(rows)
        if (arranged.ended & ~self.last).any():
            raise NotApplicableError(
                f"{purpose} needs follow-up to end at the event, but some subjects have later rows"
            )
        return arranged

    def exits(
        self, causes: list[tuple[Rows, Hazard]], closing: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Simulate competing causes up to each subject's `closing` time.

        Returns the rows reached, their new stop times and the cause that ended each, or -1.
        """
        rows = causes[0][0]
        times = rng.standard_exponential((len(causes), len(rows)))
        for k, (own, hazard) in enumerate(causes):
            target = hazard.at_entry(own)[0] + times[k] if own.has_entry else times[k]
            times[k] = hazard.inverse(own, target)
        return first_exits(times, *plain(rows.start, rows.stop, self.subject, closing))


def imputed_censoring(rows: Rows, last: Array, rng: np.random.Generator) -> Array:
    """Each subject's censoring time: its own if it was censored, or else a later one from the Kaplan-Meier curve."""
    exits = rows.stop[last]
    table = life_table(rows.observed(event=last & ~rows.event))
    total = np.cumsum(-np.log(np.maximum(1 - table.hazard, 1e-300)))
    target = step_at(table.times, total, exits, left=True) + rng.exponential(size=len(exits))
    drawn = np.append(table.times, exits.max())[np.searchsorted(total, target)]
    return np.where(rows.event[last], drawn, exits)
