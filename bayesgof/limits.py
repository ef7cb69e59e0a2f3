"""Size limits, which lie far above real use, and the checks of plain arguments.

Each check takes the argument's name for its message, and returns the value as a plain Python type.
"""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from bayesgof.errors import LimitError, OptionError

FILE_BYTES = 4 * 2**30  # The size of a data file or a saved fit.
ROWS = 20_000_000  # The rows of a table that is read, simulated or predicted.
DESIGN_COLUMNS = 500  # The columns of a design matrix.
BASELINE_STRATA = 100_000  # The strata that have a baseline hazard of their own.
BASELINE_LEVELS = 5_000  # The levels of a piecewise baseline, over all its strata.
BAND_STRATA = 100  # The groups that a check compares, and the strata of a parametric fit.
DRAWS = 1_000_000  # The posterior draws, over all chains.
RESAMPLES = 1_000_000  # The resamples of a test, or the replicates of a power study.
ARRAY_CELLS = 500_000_000  # The numbers in one working array.
# The scale of times and covariates must lie between 1 / SCALE and SCALE. The variance of an additive effect involves
# the square of their product, which must still fit in a float.
SCALE = 1e60


def enforce(what: str, size: float, limit: int, remedy: str) -> None:
    """Raise LimitError if `size` is past `limit`. The message says `what` was counted, and ends with the `remedy`."""
    if size > limit:
        raise LimitError(f"{what}: {size:,.0f} is past the limit of {limit:,}; {remedy}")


def count(name: str, value: Any, least: int, limit: int) -> int:
    """Return an argument that must be a whole number from `least` to `limit`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
    enforce(name, int(value), limit, "ask for fewer")
    return int(value)


def probability(name: str, value: Any) -> float:
    """Return an argument that must lie strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return an argument that must be a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise OptionError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return an argument that must be one of a few words."""
    if not isinstance(value, str) or value not in options:
        allowed = ", ".join(repr(option) for option in options)
        raise OptionError(f"{name} must be one of {allowed}, not {value!r}")
    return value
