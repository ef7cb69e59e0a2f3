"""One level for many tests, some of which move together: a weighted form of Westfall and Young's min-p rule.

Test j has the weight `w_j`, and its *ratio* is `p_j / w_j`. The adjusted p-value of a ratio q is the chance, under a
true model, that any test has a ratio of q or less. Bonferroni's bound on that is `q sum(w)`. Joint resamples give less,
since a resample in which several tests are extreme counts once.

Only the ranks of the resamples are used. So a test's own p-value may come from a formula, or from more resamples.
"""

import numpy as np

from bayesgof.core.rows import Array

_HALVINGS = 30


class JointLevel:
    """The law of the least ratio.

    Parameters
    ----------
    weights : array (tests,)
        Of the tests that have joint resamples.
    simulated : array (resamples, tests)
        Their statistics, which are large under misfit.
    other_weight : float
        The total weight of the tests that have none, and so are taken at Bonferroni's bound.
    """

    def __init__(self, weights: Array, simulated: Array, other_weight: float) -> None:
        self.weights = weights
        self.other_weight = other_weight
        self.size = len(simulated)
        self.order = np.argsort(-simulated, axis=0)  # each test's resamples, the most extreme first

    def adjusted(self, ratio: float) -> float:
        """The chance that any test has a ratio this small."""
        return float(min(self._joint_chance(ratio) + ratio * self.other_weight, 1.0))

    def critical_ratio(self, alpha: float) -> float:
        """The largest ratio whose adjusted p-value is at most `alpha`."""
        low = alpha / (self.weights.sum() + self.other_weight)
        high = alpha / max(self.weights.max(initial=0.0), self.other_weight)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if self.adjusted(middle) <= alpha:
                low = middle
            else:
                high = middle
        return float(low)

    def _joint_chance(self, ratio: float) -> float:
        """The resample of rank r has a p-value anywhere from `(r - 1) / size` to `r / size`.

        So for each test, one resample reaches the ratio only with some chance. Those chances are taken as independent,
        which returns to Bonferroni's bound for p-values too small for the resamples to show.
        """
        n_reaching = ratio * self.weights * self.size
        if not len(n_reaching):
            return 0.0
        if n_reaching.max() >= self.size:
            return 1.0
        whole = n_reaching.astype(int)
        borderline = self.order[whole, np.arange(len(whole))]
        log_miss = np.bincount(borderline, np.log1p(whole - n_reaching), self.size)
        chance = -np.expm1(log_miss)
        for test, count in enumerate(whole):
            chance[self.order[:count, test]] = 1.0
        return float(chance.mean())
