"""A piecewise-constant baseline: the `cuts` argument, the intervals that it gives, and gamma priors on its levels."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof.core.hazard import TINY
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array
from bayesgof.data.grouping import increasing
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError
from bayesgof.terms.priors import Gamma

Cuts = int | list[float] | None
VAGUE = Gamma(0.01)
FLAT = Gamma(1e-8)  # even VAGUE holds down a level that is a hundred times the crude rate


def checked_cuts(cuts: Any) -> Cuts:
    """The argument as a number of intervals or a list of times."""
    if cuts is None:
        return None
    if isinstance(cuts, Integral) and not isinstance(cuts, bool):
        return limits.count("cuts", cuts, 1, limits.BASELINE_LEVELS)
    times = increasing("cuts", cuts)
    if times[0] < 0:
        raise OptionError(f"cuts must be times from zero on, not {times[0]:g}")
    return times.tolist()


def intervals_for(cuts: Cuts, table: SurvivalTable, default_count: int | None = None) -> Intervals:
    """The intervals of each stratum."""
    n_strata = len(table.strata)
    if isinstance(cuts, list):
        times = np.array(cuts)
        times = times[(times > 0) & (times < table.rows.end)]  # the others would bound empty intervals
        limits.enforce("baseline levels", (len(times) + 1) * n_strata, limits.BASELINE_LEVELS, "use fewer cuts")
        return Intervals.from_cuts([times] * n_strata)
    intervals = Intervals.automatic(table.rows, n_strata, cuts or default_count)
    remedy = "use fewer cuts or strata, or method='mle'"
    limits.enforce("baseline levels", len(intervals), limits.BASELINE_LEVELS, remedy)
    return intervals


def cuts_closer_at_ends(times: Array, count: int) -> Array:
    """Quantiles that part some times into `count` spans, which hold fewer at both ends. They may repeat."""
    even = np.arange(1, count) / count
    return np.quantile(times, (even + (1 - np.cos(np.pi * even)) / 2) / 2, method="inverted_cdf")


def span_labels(stratum: Array, left: Array, right: Array, strata: list[str]) -> list[str]:
    """Names such as "0 to 30", led by their stratum's if there are several."""
    prefixes = [f"{label}: " for label in strata] if len(strata) > 1 else [""]
    return [f"{prefixes[s]}{low:.10g} to {high:.10g}" for s, low, high in zip(stratum, left, right, strict=True)]


def interval_labels(intervals: Intervals, strata: list[str]) -> list[str]:
    return span_labels(intervals.stratum, intervals.left, intervals.right, strata)


class Windows(NamedTuple):
    """Spans of time `(low, high]`. The rise of a step function over one, divided by `width`, is what is predicted."""

    low: Array
    high: Array
    width: Array | float

    @classmethod
    def up_to(cls, times: Array) -> "Windows":
        """For a cumulative hazard. They begin before zero, so that an event at time zero counts."""
        return cls(low=np.full(len(times), -1.0), high=times, width=1.0)

    @classmethod
    def around(cls, times: Array, table: SurvivalTable, stratum: int) -> "Windows":
        """For a hazard: the automatic intervals that hold `times`."""
        rows = table.rows.take(table.rows.stratum == stratum)
        cuts = Intervals.automatic(table.rows, len(table.strata)).cuts(stratum)
        edges = np.concatenate([[rows.start.min()], cuts, [rows.end]])
        k = np.searchsorted(cuts, times)
        width = np.maximum(edges[k + 1] - edges[k], 1e-300)
        return cls(low=np.where(k > 0, edges[k], -1.0), high=edges[k + 1], width=width)

    @classmethod
    def to_predict(cls, times: Array, cumulative: bool, table: SurvivalTable, stratum: int) -> "Windows":
        return cls.up_to(times) if cumulative else cls.around(times, table, stratum)


def gamma_draws(shape: Array, rate: Array, rng: np.random.Generator) -> Array:
    """Gamma variates, kept above zero so that log-likelihoods stay finite."""
    return np.maximum(rng.standard_gamma(shape) / rate, TINY)
