"""Inverse probability of censoring weights, and the influence that estimating them has."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesgof.checks.validation.at_horizon import AtHorizon, Metric
from bayesgof.checks.validation.censoring_terms import CensoringTerms
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.core.rows import Array, sum_by
from bayesgof.core.spans import search_strata
from bayesgof.data.columns import name_rows
from bayesgof.errors import NotApplicableError
from bayesgof.inference.newton import invert

_CLASSES = 40  # of subjects whose chances of being followed are taken as equal, when they are partners in a pair
_SLIGHT_HAZARD = 0.2  # of censoring, summed to the horizon; below it, chances differ too little for many classes
_MOST_UNSEEN = 1.25  # times the root of the number of subjects; past it, intervals cover under 92%


class Partners(NamedTuple):
    """The `members` of a class, and the `chance` (rows,) that they are followed at each row's exit."""

    members: Array
    stratum: int
    relative_risk: float
    chance: Array


class Unseen(NamedTuple):
    """Some `rows`, and the `weight` of those among them who last. It may be missing, or may all fall on one subject."""

    rows: Array
    weight: float


class Censoring:
    """The chance G of still being followed: Kaplan-Meier's, or that of a Cox model with the given `terms`.

    Attributes
    ----------
    state
        That model on the scale of the outcomes' `key`, or None if nobody is censored before the horizon.
    """

    def __init__(self, outcomes: AtHorizon, terms: CensoringTerms | str | None = None) -> None:
        if not isinstance(terms, CensoringTerms):
            terms = CensoringTerms.none(outcomes) if terms is None else CensoringTerms.named(outcomes, terms)
        self.outcomes = outcomes
        self.terms = terms
        self.stratum = terms.stratum
        self.state: PartialState | None = None if outcomes.known.all() else terms.fitted(outcomes, ~outcomes.known)
        self.is_modelled = self.state is not None and bool(terms.labels)
        self.is_product_limit = self.state is None or not len(self.state.beta)

    @cached_property
    def unseen(self) -> Unseen:
        """Those least likely to be followed, gathered until just one of them is expected to be seen at the horizon."""
        outcomes = self.outcomes
        exits = self.terms.fitted(outcomes, outcomes.case | outcomes.rows.competing)
        total = np.bincount(exits.sets.stratum, exits.hazard, self.stratum.max() + 1)
        lasting = np.exp(-exits.relative_risk * total[self.stratum])

        chance, level = np.unique(self.chance_of_lasting.round(12), return_inverse=True)
        seen = np.cumsum(np.bincount(level, outcomes.copies * lasting) * chance)
        weight = np.cumsum(np.bincount(level, outcomes.rows.weight * lasting))
        return Unseen(level <= (seen < 1).sum(), float(np.interp(1.0, np.append(0.0, seen), np.append(0.0, weight))))

    def require_follow_up(self) -> None:
        """Refuse a horizon to which some kind of subject is so rarely followed that no weight can stand for it.

        Errors shrink with the root of the number of subjects, so that is the measure of what one of them may weigh.
        """
        outcomes = self.outcomes
        if not self.is_modelled:
            return
        most = _MOST_UNSEEN * outcomes.rows.weight.sum() / np.sqrt(outcomes.copies.sum())
        own_weight = outcomes.rows.weight / outcomes.copies
        is_rare = self.weight / outcomes.copies - own_weight > most
        if self.unseen.weight > most:
            is_rare |= self.unseen.rows
        if is_rare.any():
            where = name_rows(outcomes.table.frame.index, is_rare, "row")
            raise NotApplicableError(
                f"censoring depends on {self.terms.words}, so much that almost nobody like {where} is followed until "
                f"{outcomes.horizon:g}, and no weights can make up for that; choose an earlier time, or keep only the "
                "kinds of subject who are followed that long"
            )

    def stabiliser(self, score: Array) -> Array:
        """Each row's chance of being followed until the horizon, as far as its `score` tells.

        A regression on the score may multiply the weights by it, and so rest on those who are seen.
        """
        if not self.is_modelled:
            return np.ones(len(score))
        return Censoring(self.outcomes, CensoringTerms.of_risk(self.outcomes, score)).chance_of_lasting

    @cached_property
    def _running(self) -> Array:
        """Minus the log of G at a relative risk of one, after each slot of its own stratum."""
        assert self.state is not None
        jumps = self.state.hazard
        if self.is_product_limit:
            jumps = -np.log(np.maximum(1 - jumps, 1e-300))
        return np.concatenate([np.cumsum(own) for own in np.split(jumps, self.state.sets.edges[1:-1])])

    def _chance(self, stratum: Array, relative_risk: Array | float, key: Array) -> Array:
        """G just before each `key`."""
        if self.state is None:
            return np.ones(len(key))
        sets = self.state.sets
        if len(sets.edges) == 2:  # keys are small whole numbers, so counting is quicker than searching
            passed = np.cumsum(np.bincount(sets.times.astype(int) + 1, minlength=key.max() + 1))[key]
        else:
            passed = search_strata(sets.times, sets.edges, stratum, key.astype(float), inclusive=False)
        return np.exp(-relative_risk * self._running[passed - 1] * (passed > sets.edges[stratum]))

    @property
    def _relative_risk(self) -> Array:
        return np.ones(len(self.stratum)) if self.state is None else self.state.relative_risk

    @cached_property
    def chance_of_lasting(self) -> Array:
        """Each row's chance of being followed until the horizon."""
        last = np.full(len(self.stratum), self.outcomes.key.max())
        return self._chance(self.stratum, self._relative_risk, last)

    @cached_property
    def weight(self) -> Array:
        """Each case's and control's own weight over its chance of having been seen; zero for the others."""
        outcomes = self.outcomes
        chance = self._chance(self.stratum, self._relative_risk, outcomes.key)
        return np.where(outcomes.known, outcomes.rows.weight / np.maximum(chance, 1e-300), 0.0)

    def classes(self) -> Iterator[Partners]:
        """Within strata, classes of equal width in the log of the hazard of censoring."""
        risk = self._relative_risk
        distinct, level = np.unique(risk, return_inverse=True)
        n_levels = max(_CLASSES // (self.stratum.max() + 1), 5)
        if len(distinct) > n_levels:
            hazard = -np.log(np.maximum(self.chance_of_lasting, 1e-10))
            place = np.log(hazard + _SLIGHT_HAZARD)
            level = np.searchsorted(np.linspace(place.min(), place.max(), n_levels + 1)[1:-1], place)
        code = self.stratum * n_levels + level
        for one in np.unique(code):
            members = code == one
            stratum = one // n_levels
            own_risk = float(np.average(risk[members], weights=self.outcomes.rows.weight[members]))
            chance = self._chance(np.full(len(code), stratum), own_risk, self.outcomes.key)
            yield Partners(members, stratum, own_risk, np.maximum(chance, 1e-150))

    def influence(self, terms: Array) -> Array:
        """How each row moves the sums of `terms` (rows, k), each a multiple of its `weight`, by way of G."""
        state = self.state
        if state is None:
            return np.zeros(terms.shape)
        to_come = state.sets.exposure.totals(terms * state.relative_risk[:, None])
        return self.influence_of(to_come, terms * state.expected[:, None])

    def to_come(self, partners: Partners, terms: Array) -> Array:
        """For `influence_of`, if each row's `terms` (rows, k) are a multiple of one over the partners' `chance`."""
        assert self.state is not None
        sets = self.state.sets
        key = self.outcomes.key
        from_key_on = np.cumsum(sum_by(key, terms, key.max() + 1)[::-1], axis=0)[::-1]
        return (
            from_key_on[sets.times.astype(int)] * partners.relative_risk * (sets.stratum == partners.stratum)[:, None]
        )

    def influence_of(self, to_come: Array, with_hazards: Array) -> Array:
        """How each row moves some sums of weighted terms (rows, k), by way of G.

        It is the integral, against the row's censoring martingale, of the terms still to come over those at risk.

        Parameters
        ----------
        to_come : array (slots, k)
            The terms whose weights span each slot, times the relative risks of censoring behind those weights.
        with_hazards : array (rows, k)
            The terms whose weights rest on each row's covariates, times the logs of those weights.
        """
        state = self.state
        assert state is not None
        sets = state.sets
        if self.is_product_limit:
            to_come = to_come / np.maximum(1 - state.hazard, 1e-12)[:, None]
        by_event = to_come[sets.slot] / state.event_total[:, None]
        by_row = -state.relative_risk[:, None] * state.integrate(by_event)
        by_row[sets.ended] += (sets.sum_events(by_event) / np.bincount(sets.slot)[:, None])[sets.slot]
        if not self.is_product_limit:
            # How the sums change with the coefficients, as the baseline follows them.
            slopes = state.z.T @ with_hazards - (state.event_mean.T * state.event_hazard) @ to_come[sets.slot]
            by_row += state.score_residuals() @ invert(state.information) @ slopes
        return by_row * state.rows.weight[:, None]

    def mean(self, values: Array) -> Metric:
        """The mean over everybody of `values` that are known only for cases and controls."""
        own_weight = self.outcomes.rows.weight
        terms = self.weight * values / own_weight.sum()
        value = float(terms.sum())
        influence = terms - value * own_weight / own_weight.sum() + self.influence(terms[:, None])[:, 0]
        return Metric(value, influence)
