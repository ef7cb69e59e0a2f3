"""The `cuts` argument, and the names of the intervals that it gives."""

from numbers import Integral
from typing import Any

from bayesgof import limits
from bayesgof.core.piecewise import Intervals
from bayesgof.data.grouping import increasing
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError


def read_cuts(cuts: Any, table: SurvivalTable, count: int | None = None) -> tuple[Intervals, Any]:
    """The intervals for a `cuts` argument, and the argument as it is recorded."""
    if cuts is None or (isinstance(cuts, Integral) and not isinstance(cuts, bool)):
        given = None if cuts is None else limits.count("cuts", cuts, 1, limits.BASELINE_LEVELS)
        intervals = Intervals.automatic(table.rows, len(table.strata), given or count)
        record: Any = given
    else:
        times = increasing("cuts", cuts)
        if times[0] < 0:
            raise OptionError(f"cuts must be times from zero on, not {times[0]:g}")
        times = times[(times > 0) & (times < table.rows.stop.max())]  # the others would bound empty intervals
        limits.enforce(
            "baseline levels", (len(times) + 1) * len(table.strata), limits.BASELINE_LEVELS, "use fewer cuts"
        )
        intervals, record = Intervals.from_cuts([times] * len(table.strata)), times.tolist()
    limits.enforce(
        "baseline levels", len(intervals), limits.BASELINE_LEVELS, "use fewer cuts or strata, or method='mle'"
    )
    return intervals, record


def interval_labels(intervals: Intervals, strata: list[str]) -> list[str]:
    ends = zip(intervals.stratum, intervals.left, intervals.right, strict=True)
    return [(f"{strata[s]}: " if len(strata) > 1 else "") + f"{low:.10g} to {high:.10g}" for s, low, high in ends]
