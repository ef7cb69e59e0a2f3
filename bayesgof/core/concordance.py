"""Sums over comparable pairs of rows, in n log n time, for concordances and the area under the ROC curve."""

from typing import NamedTuple

import numpy as np

from bayesgof.core.compiling import kernel
from bayesgof.core.rows import Array

_TIED = 1e-11  # scores this close differ by rounding alone


class PairSums(NamedTuple):
    """For each row, the weight of the pairs that it is in: of the `concordant` ones, with ties as half, and of all."""

    concordant: Array
    total: Array

    def plus(self, other: "PairSums") -> "PairSums":
        return PairSums(self.concordant + other.concordant, self.total + other.total)


def ranks(scores: Array) -> Array:
    """Whole numbers from zero in the order of scores on a log scale. Those equal but for rounding share one."""
    order = np.argsort(scores)
    rank = np.empty(len(scores), dtype=np.int64)
    rank[order] = np.cumsum(np.diff(scores[order], prepend=scores[order[0]]) > _TIED)
    return rank


class Pairs:
    """The pairs of a *case* and a *partner* with a larger `key`. One is concordant if the case has the higher rank."""

    def __init__(self, key: Array) -> None:
        self.key = np.array(key, dtype=np.int64)
        self.ascending = np.argsort(self.key)
        self.descending = self.ascending[::-1].copy()

    def sums(self, rank: Array, as_case: Array, as_partner: Array) -> PairSums:
        """A pair's weight is the product of its rows' weights in their two roles."""
        return self.of_cases(rank, as_case, as_partner).plus(self.of_partners(rank, as_case, as_partner))

    def of_cases(self, rank: Array, as_case: Array, as_partner: Array) -> PairSums:
        """The part of `sums` in which each row is the case."""
        return PairSums(*_sums_so_far(self.descending, self.key, rank, as_partner, as_case))

    def of_partners(self, rank: Array, as_case: Array, as_partner: Array) -> PairSums:
        """The part of `sums` in which each row is the partner."""
        return PairSums(*_sums_so_far(self.ascending, self.key, rank.max() - rank, as_case, as_partner))


def sums_of_all_pairs(rank: Array, as_case: Array, as_partner: Array) -> PairSums:
    """As `Pairs.sums`, where every case is paired with every partner. That needs no tree."""
    cases = np.bincount(rank, as_case)
    partners = np.bincount(rank, as_partner)
    below = np.cumsum(partners) - partners / 2
    above = cases.sum() - np.cumsum(cases) + cases / 2
    return PairSums(
        concordant=as_case * below[rank] + as_partner * above[rank],
        total=as_case * partners.sum() + as_partner * cases.sum(),
    )


@kernel
def _sums_so_far(order: Array, key: Array, rank: Array, weight: Array, own: Array) -> tuple[Array, Array]:
    """Go through the rows in `order`, keeping the `weight` of those with earlier keys in Fenwick's tree, by rank.

    Return each row's `own` weight times the weight of lower rank (with half that of equal rank), and times all of it.
    """
    n_ranks = rank.max() + 1
    tree = np.zeros(n_ranks + 1)
    at_rank = np.zeros(n_ranks)
    lower = np.zeros(len(order))
    total = np.zeros(len(order))
    in_tree = 0.0
    n_entered = 0
    for row in order:
        while key[order[n_entered]] != key[row]:
            entering = order[n_entered]
            n_entered += 1
            if weight[entering]:
                in_tree += weight[entering]
                at_rank[rank[entering]] += weight[entering]
                node = rank[entering] + 1
                while node <= n_ranks:
                    tree[node] += weight[entering]
                    node += node & -node
        if own[row]:
            found = at_rank[rank[row]] / 2
            node = rank[row]
            while node:
                found += tree[node]
                node -= node & -node
            lower[row] = own[row] * found
            total[row] = own[row] * in_tree
    return lower, total
