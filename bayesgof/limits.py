"""Size limits, far above real use, and the checks of plain arguments."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from bayesgof.errors import LimitError, OptionError

FILE_BYTES = 4 * 2**30
ROWS = 20_000_000
DESIGN_COLUMNS = 500
BASELINE_STRATA = 100_000
BASELINE_LEVELS = 5_000
BAND_STRATA = 100
DRAWS = 1_000_000
RESAMPLES = 1_000_000
ARRAY_CELLS = 500_000_000
SCALE = 1e60  # of times and covariates: an additive effect's variance has the square of their product


def enforce(what: str, size: float, limit: int, remedy: str) -> None:
    """Refuse a size past its limit."""
    if size > limit:
        raise LimitError(f"{what}: {size:,.0f} is past the limit of {limit:,}; {remedy}")


def count(name: str, value: Any, least: int, limit: int) -> int:
    """Return an argument that must be a whole number within bounds."""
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
        raise OptionError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value
