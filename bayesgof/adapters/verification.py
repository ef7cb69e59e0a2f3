"""Try a user's hazard functions before any check relies on them."""

from typing import Any

import numpy as np

from bayesgof.adapters.draws import follows, stored_at
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import name_rows
from bayesgof.errors import DataError, ValidityWarning
from bayesgof.inference.convergence import Problem
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import stream
from bayesgof.models.external.model import OutsideHazard, OutsideModel

# Two primes, so that a function cannot mistake one axis for the other.
_N_DRAWS = 7
_N_ROWS = 211
_MOST_WRONG = 0.02  # a few times may straddle a step of the hazard
_COMPARED_DRAWS = 50
_FAR_RATIO = 1.25
_FAR_ERRORS = 4
_LOOK_AT = "look at the parametrisation, the unit of time, any centring, and which rows are events"


def verify(model: OutsideModel, not_integral: str) -> None:
    """Try the functions on a few rows and draws, at times inside each row's follow-up.

    `not_integral` says what it means if the two functions disagree.
    """
    everyone = model.table.rows
    hazard = model.draws(_N_DRAWS)
    rng = stream(0, "verify")
    rows = everyone.take(rng.choice(np.flatnonzero(everyone.stop > everyone.start), _N_ROWS))
    times = rows.start + rng.uniform(0.02, 0.98, len(rows)) * rows.outcome.length
    rate = _checked_values(hazard, "hazard", rows, times)
    cumulative = _checked_values(hazard, "cumulative_hazard", rows, times)
    _require_finite_at_exits(model, hazard)
    _require_integral(hazard, rows, times, rate, cumulative, not_integral)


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


def _require_integral(
    hazard: OutsideHazard, rows: Rows, times: Array, rate: Array, cumulative: Array, not_integral: str
) -> None:
    step = 1e-5 * times
    slope = (hazard.cumulative(rows, times + step) - hazard.cumulative(rows, times - step)) / (2 * step)
    wrong = ~(np.abs(slope - rate) <= 1e-3 * rate + 1e-8 * cumulative / times)
    if wrong.mean() > _MOST_WRONG:
        draw, row = np.argwhere(wrong)[0]
        raise DataError(
            f"{not_integral}: at time {times[row]:.4g} the slope of the cumulative hazard is {slope[draw, row]:.4g}, "
            f"but the hazard is {rate[draw, row]:.4g}"
        )
    if (hazard.cumulative(rows, 1e-100 * times) > 1e-3 * cumulative + 1e-12).any():
        raise DataError("cumulative_hazard must start from zero at time zero")


def require_stored_likelihood(model: OutsideModel, idata: Any) -> bool:
    """Refuse functions that do not give the log-likelihood in `idata`. True if there is one, and they do.

    From draw to draw, our total must differ by a constant from that of one observed variable, or from their sum. A
    Poisson table or a model of log times adds a constant. Censored rows in a Potential have no log-likelihood.
    """
    assert model.posterior is not None
    stored = stored_at(idata, "log_likelihood", thinned(model.posterior.size, _COMPARED_DRAWS))
    totals = [values.reshape(len(values), -1).sum(axis=1, dtype=float) for values in stored.values()]
    totals = [total for total in totals if np.isfinite(total).all()]
    if not totals:
        return False
    rows = model.table.rows
    hazard = model.draws(_COMPARED_DRAWS)
    counted = np.column_stack([rows.weight, np.ones(len(rows)), rows.weight * rows.event, rows.event])
    ours = sum(hazard.log_likelihood(rows.take(part)) @ counted[part] for part in batches(len(rows), hazard.size))
    if not any(follows(own, theirs) for own in np.asarray(ours).T for theirs in [*totals, np.sum(totals, axis=0)]):
        raise DataError(
            "the log-likelihood that this hazard gives does not follow the draws' own, so it is not the model that "
            f"was sampled; {_LOOK_AT}. If the stored one is of something else, pass idata.posterior alone"
        )
    return True


def far_totals(model: OutsideModel) -> list[Problem]:
    """A warning if the hazard expects far more or fewer events than there are. A strong prior can do that too."""
    rows = model.table.rows
    observed = float(rows.weight @ rows.event)
    expected = float(rows.weight @ model.intensity())
    smaller, larger = sorted([observed, expected])
    variance = larger * (rows.weight @ rows.weight / rows.weight.sum() if model.table.weighting == "sampling" else 1)
    if larger <= _FAR_RATIO * smaller or larger - smaller <= _FAR_ERRORS * np.sqrt(variance):
        return []
    message = (
        f"this hazard expects {expected:,.0f} events where there are {observed:,.0f}, so it may not be the model that "
        f"was sampled, and checks would blame the model; {_LOOK_AT}"
    )
    return [Problem.of(ValidityWarning, message)]
