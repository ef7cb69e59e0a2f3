"""What every model gives the tests of its terms: the sum of `w(x, t) dM` for any weight w, with its law.

A test is a choice of weight. A few columns, perhaps times a trend in time, give the score test of a `Departure`.
Indicators of `x <= z` or of `t <= s` give a process, whose law is simulated by multipliers. Either way the weight loses
the part that the model's own parameters could mimic, since fitting has set that part of the sum to zero.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import betainc, chdtrc, ndtri

from bayesgof.core.multipliers import Multipliers, Process, Task
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.inference.running import Resampling, stream

_ROUNDING = 1e-7  # a variance below this, for each event, is no information

Sums = Callable[[Any, Array], Array]  # from an engine and its multipliers to sums (resamples, groups)


class Departure(ABC):
    """The score test of a weight with k columns on a unit scale.

    Attributes
    ----------
    score, variance : array (k,) and (k, k)
        The efficient score and its model-based variance.
    df : int
        The number of directions whose variance is above rounding error and any `unresolved` (k, k) part.
    novelty : float
        The share of the weight that the model cannot mimic already, where only its draws can tell.
    """

    novelty = 1.0

    def __init__(self, of: Martingales, score: Array, variance: Array, unresolved: Array | float = 0.0) -> None:
        self.table = of.table
        self.score = score
        self.variance = variance
        self._has_sandwich = of.has_sandwich
        rounding = _ROUNDING * of.table.rows.weight[of.table.rows.ended].sum()
        values, vectors = (
            eigh(variance, unresolved + rounding * np.eye(len(score))) if len(score) else (score, variance)
        )
        self._whitening = vectors[:, values > 1] / np.sqrt(values[values > 1])
        self.df = self._whitening.shape[1]

    @cached_property
    def statistic(self) -> float:
        """The chi-square statistic."""
        if not self.df:
            return 0.0
        score = self.score @ self._whitening
        if self._has_sandwich:
            return self._sandwich_statistic(score)
        return float(score @ score) / self._skew_factor()

    @property
    def pvalue(self) -> float:
        """Over a sandwich of G clusters, a squared score cannot pass G. If they are normal, its share of G is beta."""
        n_clusters = self.table.cluster_copies.sum()
        if not self.df or (self._has_sandwich and n_clusters <= self.df):
            return 1.0
        if not self._has_sandwich:
            return max(float(chdtrc(self.df, self.statistic)), 1e-300)
        left = max(1 - self.statistic / n_clusters, 1e-6)
        return max(float(betainc((n_clusters - self.df) / 2, self.df / 2, left)), 1e-300)

    @property
    def gain(self) -> float:
        """About how far AIC would fall if the model had these columns. Rival explanations are ranked by it."""
        return self.statistic - 2 * self.df

    @cached_property
    def step(self) -> Array:
        """One Newton step (k,) of the added coefficients."""
        return self._whitening @ (self.score @ self._whitening)

    def coefficients(self) -> Array:
        """Their estimates (k,), or failing those the `step`."""
        return self.step

    def shares(self) -> Array:
        """The part (rows,) of the evidence that each row gives. They add up to one, unless there is none."""
        return self._by_row() @ self.step / (self.score @ self.step or 1.0)

    def unit_scores(self, engine: Any) -> Array:
        """What each of the engine's multipliers adds (units, df) to the score, in units of its spread."""
        return self._by_unit(engine) @ self._whitening

    @abstractmethod
    def _by_row(self) -> Array:
        """Each row's weighted part (rows, k) in the efficient score."""

    @abstractmethod
    def _by_unit(self, engine: Any) -> Array:
        """The same for each multiplier of an engine."""

    def _by_cluster(self) -> Array:
        """Independent terms (clusters, k) whose squares add up to the sandwich."""
        return self.table.independent_terms(self._by_row())

    @abstractmethod
    def _seen_and_expected(self) -> tuple[float, float]:
        """The variance of the score along the `step`: as the events show it, and as the model expects."""

    def _skew_factor(self) -> float:
        """What takes the statistic close to the likelihood ratio's, whose far tail is much nearer to chi-square.

        If few events carry a column, its score is skewed. The cure, right to third order, is a variance that lies a
        third of the way from the model's to that seen in the events.
        """
        seen, expected = self._seen_and_expected()
        return float(2 + seen / expected) / 3 if expected > 0 else 1.0

    def _sandwich_statistic(self, score: Array) -> float:
        """With the larger of the sandwich and the model's variance in each direction.

        Where a few expected events have failed to come, the sandwich alone is far too small.
        """
        by_cluster = self._by_cluster() @ self._whitening
        variances, directions = np.linalg.eigh(by_cluster.T @ by_cluster)
        return float(((score @ directions) ** 2 / np.maximum(variances, design_effect(self.table))).sum())


def design_effect(table: SurvivalTable) -> float:
    """How many times a weighted likelihood's information the variance of its score is, if the model is true."""
    weight = table.rows.weight
    return float(weight @ weight / weight.sum()) if table.weighting == "sampling" else 1.0


def gain_of(pvalue: float) -> float:
    """The gain of a departure of one column that has this p-value."""
    return float(ndtri(max(pvalue, 1e-300) / 2) ** 2 - 2)


class OverTime(NamedTuple):
    """The score process of each design column.

    Attributes
    ----------
    axes
        The times at which each path is recorded.
    scales : array (columns,)
        The size of a process that is not zero by construction.
    shapes : array (columns, points), optional
        What the statistic divides the paths by.
    """

    process: Process
    axes: list[Array]
    scales: Array
    shapes: Array | None = None


class Martingales(ABC):
    """The martingale residuals of a fit. The rows of its `table` may be episodes.

    Attributes
    ----------
    separated
        The coefficients that the data do not bound.
    """

    table: SurvivalTable
    separated: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return self.table.names

    @property
    @abstractmethod
    def has_sandwich(self) -> bool:
        """Whether tests must rest on the clusters' own spread."""

    @property
    @abstractmethod
    def expected(self) -> Array:
        """Each row's expected events, unweighted."""

    @property
    def ended(self) -> tuple[Array, Array]:
        """The rows of the events, in the order of trends and of Lin's multipliers, and how many each stands for."""
        places = np.flatnonzero(self.table.rows.ended)
        return places, np.ones(len(places))

    @abstractmethod
    def risk_score(self) -> Array:
        """Larger for rows at higher risk. It holds no frailty, which would have seen the row's own outcome."""

    @abstractmethod
    def clarity(self, columns: list[int]) -> float:
        """Wald's statistic for some design columns."""

    # Ties and strata.

    @property
    def tested(self) -> Martingales:
        """Itself; or, where ties would pass for a fault of a term, the same terms under a better likelihood."""
        return self

    @property
    def notes_on_ties(self) -> list[str]:
        """What to tell the user of that."""
        return []

    @cached_property
    def ignores_grouping(self) -> bool:
        """Whether the times are grouped, and these residuals take them for exact."""
        return False

    @cached_property
    def small_strata(self) -> bool:
        return False

    # Score tests.

    @abstractmethod
    def departure(self, columns: Array, trend: Array | None = None) -> Departure:
        """The test of adding `columns` (rows, k) on a unit scale, each times a `trend` (events,) if one is given."""

    def of_baseline(self) -> list[Departure]:
        """Tests of multiplying the hazard by a function of time. There are none if the baseline is free."""
        return []

    def of_distribution(self) -> list[Departure]:
        """The same for a function of each row's own cumulative hazard, as another family or a hidden frailty does."""
        return []

    def omission(self, columns: Array) -> Departure | None:
        """The test of some of the design's own `columns`, if a model that was written elsewhere seems to lack them."""
        return None

    @property
    def acts_on_time(self) -> bool:
        """Whether the model's terms stretch time, and do not also multiply the hazard, as a Weibull model's do."""
        return False

    def effect_in_words(self, coefficient: float) -> str:
        """The size of an added column's coefficient, on the scale on which the model's own terms act."""
        return f"{coefficient:.2g} on the log hazard"

    # Processes.

    @abstractmethod
    def default_multipliers(self, proportionality: bool = False) -> str:
        """Lin's act on the counts, and Liu's on each cluster's residuals."""

    @abstractmethod
    def engines(self, multipliers: str) -> tuple[Any, Any]:
        """The engine whose multipliers of one give the observed processes, and that of the simulated ones."""

    def shared_engines(self, multipliers: str, options: Resampling) -> tuple[Any, Any]:
        """The `engines`, which are built once for all the tests that have these options."""
        if (self, multipliers) not in options.engines:
            options.engines[self, multipliers] = self.engines(multipliers)
        return options.engines[self, multipliers]

    @abstractmethod
    def along(self, columns: list[Array]) -> tuple[Process, list[Array]]:
        """Residuals summed along each of some columns (rows,), and the values at which paths are kept."""

    @abstractmethod
    def within(self, group: Array) -> Sums:
        """Residuals summed within codes (rows,) from zero. Rows with a negative code take no part."""

    def over_time(self, shaped: bool) -> OverTime:
        """With the KS, CvM and AD statistics; or if it is `shaped`, the supremum under a shaped envelope."""
        raise NotApplicableError(
            "every coefficient of this model changes over time already, so there is nothing to test"
        )


def shared_tasks(engine: Multipliers, options: Resampling) -> list[Task]:
    """The resamples of a multiplier test. With one seed, all the tests of a fit get the same multipliers."""
    seed = int(stream(options.seed, "multipliers").integers(2**62))
    return list(engine.tasks(options.size, seed))
