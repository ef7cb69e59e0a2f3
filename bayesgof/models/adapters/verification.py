"""Try a user's hazard functions before any check relies on them."""

import numpy as np

from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import name_rows
from bayesgof.errors import DataError
from bayesgof.inference.running import stream
from bayesgof.models.adapters.outside import OutsideHazard, OutsideModel

# Two primes, so that a function cannot mistake one axis for the other.
_N_DRAWS = 7
_N_ROWS = 211
_MOST_WRONG = 0.02  # a few times may straddle a step of the hazard


def verify(model: OutsideModel) -> None:
    """Try the functions on a few rows and draws, at times inside each row's follow-up."""
    everyone = model.table.rows
    hazard = model.draws(_N_DRAWS)
    rng = stream(0, "verify")
    rows = everyone.take(rng.choice(np.flatnonzero(everyone.stop > everyone.start), _N_ROWS))
    times = rows.start + rng.uniform(0.02, 0.98, len(rows)) * (rows.stop - rows.start)
    rate = _checked_values(hazard, "hazard", rows, times)
    cumulative = _checked_values(hazard, "cumulative_hazard", rows, times)
    _require_finite_at_exits(model, hazard)
    _require_integral(hazard, rows, times, rate, cumulative)


def _checked_values(hazard: OutsideHazard, name: str, rows: Rows, times: Array) -> Array:
    some_draws = slice(1, 4)
    some_rows = slice(5, 10)
    try:
        values = hazard.call(name, rows, times)
        alone = hazard.take(some_draws).call(name, rows.take(some_rows), times[some_rows])
    except DataError:
        raise
    except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
        raise DataError(
            f"{name}(t, data, draws) failed on {_N_DRAWS} draws and {len(rows)} rows ({type(error).__name__}: "
            f"{error}); it must use only the rows and draws that it is given, and return shape (draws, rows)"
        ) from error
    if not (np.isfinite(values) & (values >= 0)).all():
        hint = "; is it the log?" if name == "hazard" else ""
        raise DataError(f"{name} returned negative or non-finite values{hint}")
    if not np.allclose(alone, values[some_draws, some_rows], rtol=1e-6, atol=0):
        raise DataError(
            f"{name} gives a row different values depending on the other rows; centre covariates beforehand"
        )
    return values


def _require_finite_at_exits(model: OutsideModel, hazard: OutsideHazard) -> None:
    """One undefined row would spoil every sum, so each is tried."""
    rows = model.table.rows
    parts = [hazard.log_likelihood(rows.take(batch)) for batch in batches(len(rows), _N_DRAWS)]
    undefined = np.concatenate([~np.isfinite(part).all(axis=0) for part in parts])
    if undefined.any():
        where = name_rows(model.table.frame.index, undefined, "row")
        raise DataError(
            f"your functions are not finite at the exit of {where}; name their columns in the formula, "
            "so that rows with missing values are dropped"
        )


def _require_integral(hazard: OutsideHazard, rows: Rows, times: Array, rate: Array, cumulative: Array) -> None:
    step = 1e-5 * times
    slope = (hazard.cumulative(rows, times + step) - hazard.cumulative(rows, times - step)) / (2 * step)
    wrong = ~(np.abs(slope - rate) <= 1e-3 * rate + 1e-8 * cumulative / times)
    if wrong.mean() > _MOST_WRONG:
        draw, row = np.argwhere(wrong)[0]
        raise DataError(
            "cumulative_hazard is not the integral of hazard: "
            f"at time {times[row]:.4g} its slope is {slope[draw, row]:.4g}, but hazard gives {rate[draw, row]:.4g}"
        )
    if (hazard.cumulative(rows, 1e-100 * times) > 1e-3 * cumulative + 1e-12).any():
        raise DataError("cumulative_hazard must start from zero at time zero")
