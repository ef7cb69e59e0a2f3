"""Checks of small strata, which condition on the risk sets.

A matched set is too small to show its own baseline, so nobody's chance of lasting can be estimated. What a Cox model
does say is who fails, given that somebody in a risk set does. That needs no baseline and no model of censoring.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesgof import limits
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array, Rows
from bayesgof.data.cohort import Cohort
from bayesgof.inference.newton import invert
from bayesgof.terms.scaling import Scaling

NOTE = (
    "The strata are too small to show their baselines, so each event is judged within its own risk set: "
    "by the chance that somebody at lower risk would have failed instead."
)


@dataclass(frozen=True)
class MatchedSets:
    """One risk set for each event. Tied events leave one by one, in a random order.

    The members of all sets are listed end to end, within a set in order of rising risk. A *place* is an index into
    that list. A row is listed once for each set that it belongs to.

    Attributes
    ----------
    row : (members,) array
        Each member's row number.
    set_number : (members,) array
        The set that each member belongs to.
    first : (sets,) array
        The place of each set's first member.
    failed : (sets,) array
        The place of the member who failed.
    z : (members, columns) array
        The scaled covariates, less those of the set's first member.
    offset : (members,) array
        The offsets, less that of the set's first member.
    scaling : Scaling
        Its `inner` turns a fit's coefficients into those of `z`, which the methods call `beta`.
    """

    row: Array
    set_number: Array
    first: Array
    failed: Array
    z: Array
    offset: Array
    scaling: Scaling

    @classmethod
    def of(cls, rows: Rows, coef: Array, rng: np.random.Generator) -> MatchedSets:
        """The risk sets of the events in `rows`, with their members ordered by the risk that `coef` gives them."""
        row, set_number, event_row = _list_members(rows, rng)
        risk_score = (rows.x * coef).sum(axis=1) + rows.offset
        order = np.lexsort((risk_score[row], set_number))
        row = row[order]
        set_number = set_number[order]

        first = np.flatnonzero(np.diff(set_number, prepend=-1))
        scaling = Scaling.whitening(rows)
        z = scaling.z(rows)[row]
        offset = rows.offset[row]
        return cls(
            row=row,
            set_number=set_number,
            first=first,
            failed=np.flatnonzero(row == event_row[set_number]),
            z=z - z[first][set_number],
            offset=offset - offset[first][set_number],
            scaling=scaling,
        )

    def chances(self, beta: Array) -> Array:
        """Each member's chance (members,) of being the one to fail: its share of its set's relative risks."""
        risk_score = self.z @ beta + self.offset
        highest = np.maximum.reduceat(risk_score, self.first)
        risk = np.exp(risk_score - highest[self.set_number])
        total = np.add.reduceat(risk, self.first)
        return risk / total[self.set_number]

    def draw(self, chances: Array, rng: np.random.Generator) -> Array:
        """Draw the place of the member who fails in each set, (sets,)."""
        n_sets = len(self.first)
        # Each set's chances add up to one, so the running total passes from k to k + 1 within set k.
        targets = np.arange(n_sets) + rng.random(n_sets)
        places = np.searchsorted(np.cumsum(chances), targets)
        last = np.append(self.first[1:], len(chances)) - 1
        return np.clip(places, self.first, last)

    def transforms(self, chances: Array, failed: Array, uniforms: Array) -> Array:
        """Values (sets,) that are uniform under a true model.

        Each is the chance that a member at lower risk than the one who `failed` would have failed instead, plus a
        part of that member's own chance, which `uniforms` (sets,) chooses.
        """
        up_to_failed = np.cumsum(chances)[failed] - np.arange(len(failed))
        return np.clip(up_to_failed - chances[failed] * uniforms, 0.0, 1.0)

    def refitted(self, beta: Array, chances: Array, failed: Array) -> Array:
        """One Newton step from `beta`, which gave the `chances`, for events in the places `failed`."""
        set_means = np.add.reduceat(self.z * chances[:, None], self.first)
        centred = self.z - set_means[self.set_number]
        information = (centred.T * chances) @ centred
        score = centred[failed].sum(axis=0)
        return beta + invert(information) @ score

    def events_by_subject(self, cohort: Cohort) -> tuple[Array, Array]:
        """The order (sets,) that sorts the sets by the subject who failed, and those subjects' codes in the table.

        The sets must have been made from the rows of this `cohort`.
        """
        subjects = cohort.origin[cohort.subject[self.row[self.failed]]]
        order = np.argsort(subjects, kind="stable")
        return order, subjects[order]


def _list_members(rows: Rows, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The row and the set of every member, both (members,), and the row of each set's event, (sets,)."""
    shuffled = rng.permutation(len(rows))  # this breaks ties at random
    risk_sets = RiskSets(rows.take(shuffled))
    n_events = len(risk_sets.ended)

    # With the events numbered by stratum and time, a row is at risk for those from `low` up to, but not, `high`.
    spans = risk_sets.exposure.parts[0]
    events_before_slot = np.append(risk_sets.first, n_events)
    low = events_before_slot[spans.low]
    high = events_before_slot[spans.high]
    high[risk_sets.ended] = np.arange(n_events) + 1  # a row that fails is gone before the next of its ties
    counts = high - low
    limits.enforce("members of risk sets", counts.sum(), limits.ROWS, "check the large strata apart from the small")

    # Each row is listed `counts` times, with the set numbers low, low + 1, ..., high - 1.
    listed_before = np.cumsum(counts) - counts
    set_number = np.repeat(low - listed_before, counts) + np.arange(counts.sum())
    return np.repeat(shuffled, counts), set_number, shuffled[risk_sets.ended]
