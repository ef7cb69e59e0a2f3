"""Checks of small strata, which condition on the risk sets.

A matched set is too small to show its own baseline, so nobody's chance of lasting can be estimated. What a Cox model
does say is who fails, given that somebody in a risk set does. That needs no baseline and no model of censoring.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesgof import limits
from bayesgof.core.partial import RiskSets
from bayesgof.core.rows import Array, Rows
from bayesgof.inference.newton import invert
from bayesgof.models.scaling import Scaling

NOTE = (
    "The strata are too small to show their baselines, so each event is judged within its own risk set: "
    "by the chance that somebody at lower risk would have failed instead."
)


@dataclass(frozen=True)
class MatchedSets:
    """Each event's risk set, with its members in order of risk. Tied events leave one by one, in a random order.

    `member` holds row numbers, set after set from `first`; `own` numbers their set, and `failed` is each set's place
    of its event. `z` and `offset` are the members'.
    """

    member: Array
    own: Array
    first: Array
    failed: Array
    z: Array
    offset: Array
    scaling: Scaling

    @classmethod
    def of(cls, rows: Rows, coef: Array, rng: np.random.Generator) -> MatchedSets:
        shuffled = rng.permutation(len(rows))
        sets = RiskSets(rows.take(shuffled))
        spans, n_events = sets.exposure.parts[0], len(sets.ended)
        before = np.append(sets.first, n_events)
        low, high = before[spans.low], before[spans.high]
        high[sets.ended] = np.arange(n_events) + 1
        size = high - low
        limits.enforce("members of risk sets", size.sum(), limits.ROWS, "check the large strata apart from the small")
        member = np.repeat(shuffled, size)
        own = np.repeat(low - np.cumsum(size) + size, size) + np.arange(size.sum())
        order = np.lexsort(((rows.x * coef).sum(axis=1)[member] + rows.offset[member], own))
        member, own = member[order], own[order]
        first = np.flatnonzero(np.diff(own, prepend=-1))
        failed = np.flatnonzero(member == shuffled[sets.ended][own])
        scaling = Scaling.whitening(rows)
        z, offset = scaling.z(rows)[member], rows.offset[member]
        return cls(member, own, first, failed, z - z[first][own], offset - offset[first][own], scaling)

    def chances(self, beta: Array) -> Array:
        """Each member's chance of being the one to fail, at inner coefficients."""
        eta = self.z @ beta + self.offset
        risk = np.exp(eta - np.maximum.reduceat(eta, self.first)[self.own])
        return risk / np.add.reduceat(risk, self.first)[self.own]

    def draw(self, chances: Array, rng: np.random.Generator) -> Array:
        """New places of the events."""
        number = np.arange(len(self.first))
        place = np.searchsorted(np.cumsum(chances), number + rng.random(len(number)))
        return np.clip(place, self.first, np.append(self.first[1:], len(chances)) - 1)

    def transforms(self, chances: Array, failed: Array, uniforms: Array) -> Array:
        """Each event's place in its set's distribution, drawn within its own share: uniform under a true model."""
        up_to = np.cumsum(chances)[failed] - np.arange(len(failed))
        return np.clip(up_to - chances[failed] * uniforms, 0.0, 1.0)

    def refitted(self, beta: Array, chances: Array, failed: Array) -> Array:
        """One Newton step from `beta`, which gave the `chances`, for events in the places `failed`."""
        centred = self.z - np.add.reduceat(self.z * chances[:, None], self.first)[self.own]
        return beta + invert((centred.T * chances) @ centred) @ centred[failed].sum(axis=0)
