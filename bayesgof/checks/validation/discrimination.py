"""Do those with higher predicted risks have the event sooner? Two concordances, and the area under the ROC curve."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesgof.checks.validation.at_horizon import Metric
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.core.concordance import Pairs, PairSums, ranks, sums_of_all_pairs
from bayesgof.core.rows import Array

_ROC_POINTS = 400


class Discrimination:
    """Of a `score` on a log scale.

    If it is a left-out score, rows whose `apparent` scores are tied stay tied. Any one model would give them the same
    risk, and leaving each out in turn would rank them against their own outcomes.
    """

    def __init__(self, censoring: Censoring, score: Array, apparent: Array | None = None) -> None:
        self.censoring = censoring
        self.outcomes = censoring.outcomes
        self.rank = ranks(score)
        self._signed_ranks = [(1, self.rank)]
        tie = None if apparent is None else ranks(apparent)
        if tie is not None and tie.max() + 1 < len(tie):
            # These two rankings differ only within the ties, where the second orders the rows as the score does.
            _, broken = np.unique(tie * len(tie) + self.rank, return_inverse=True)
            self._signed_ranks += [(1, tie), (-1, broken)]

    def _sums(self, of_ranks: Callable[[Array, Array, Array], PairSums], as_case: Array, as_partner: Array) -> PairSums:
        concordant = np.zeros(len(self.rank))
        for sign, rank in self._signed_ranks:
            sums = of_ranks(rank, as_case, as_partner)
            concordant += sign * sums.concordant
        return PairSums(concordant, sums.total)

    @cached_property
    def _in_time(self) -> Pairs:
        return Pairs(self.outcomes.key)

    def harrell(self) -> Metric:
        """Over the pairs that can be ordered. After a competing event a subject never has this one, as in Wolbers."""
        rows = self.outcomes.rows
        key = self.outcomes.key
        pairs = Pairs(np.where(rows.competing, key.max(), key)) if rows.competing.any() else self._in_time
        return _share(self._sums(pairs.sums, rows.weight * rows.event, np.array(rows.weight)))

    def uno(self) -> Metric:
        """With each pair weighted by one over its chance of being seen.

        As in R, Kaplan and Meier's weights count as known. The error allows for estimating any other model of them.
        """
        outcomes = self.outcomes
        censoring = self.censoring
        rows = outcomes.rows

        def columns(of_ranks: Callable[..., PairSums], as_case: Array, as_partner: Array) -> Array:
            return np.column_stack(self._sums(of_ranks, as_case, as_partner))

        # A case, and a partner with an earlier competing event, have their own weights. Other partners have a class's.
        as_case = censoring.weight * outcomes.case
        own_weights, class_weights, with_hazards = np.zeros((3, len(rows), 2))
        to_come: Array | float = 0.0
        for partners in censoring.classes():
            weights = as_case / partners.chance, rows.weight * partners.members
            of_cases = columns(self._in_time.of_cases, *weights)
            own_weights += of_cases
            class_weights += columns(self._in_time.of_partners, *weights)
            if censoring.is_modelled:
                to_come += censoring.to_come(partners, of_cases)
                with_hazards -= columns(self._in_time.of_partners, weights[0] * np.log(partners.chance), weights[1])
        if rows.competing.any():
            no_later = Pairs(-(2 * outcomes.key + outcomes.case))
            own_weights += columns(no_later.sums, as_case, censoring.weight * rows.competing)

        sums = own_weights + class_weights
        value, influence = _share(PairSums(*sums.T))
        if censoring.is_modelled:
            on_sums = censoring.influence(own_weights) + censoring.influence_of(np.asarray(to_come), with_hazards)
            influence = influence + on_sums @ [1.0, -value] / (sums[:, 1].sum() / 2)
        return Metric(value, influence)

    def auc(self) -> Metric:
        """The chance that a case has a higher score than a control."""
        case = self.outcomes.case
        weight = self.censoring.weight
        value, influence = _share(self._sums(sums_of_all_pairs, weight * case, weight * ~case))
        return Metric(value, influence + self.censoring.influence(influence[:, None])[:, 0])

    def roc(self) -> Array:
        """The shares (2, points) of the controls and of the cases above each threshold, from the highest down."""
        case = self.outcomes.case
        weight = self.censoring.weight
        by_rank = np.array([np.bincount(self.rank, weight * which)[::-1] for which in (~case, case)])
        shares = np.cumsum(np.pad(by_rank, ((0, 0), (1, 0))), axis=1) / by_rank.sum(axis=1, keepdims=True)
        return shares[:, np.unique(np.linspace(0, shares.shape[1] - 1, _ROC_POINTS).astype(int))]


def _share(sums: PairSums) -> Metric:
    """Each pair is in the sums of both its rows."""
    total = sums.total.sum() / 2
    value = float(sums.concordant.sum() / 2 / total)
    return Metric(value, (sums.concordant - value * sums.total) / total)
