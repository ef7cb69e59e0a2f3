"""Try a user's hazard functions and draws before any check relies on them, or the model would get the blame."""

from typing import Any

import numpy as np

from bayesgof.adapters.draws import follows, stored_at, stored_data
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.columns import name_rows, some
from bayesgof.errors import DataError, ValidityWarning
from bayesgof.inference import graphs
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
_VERIFIED_DRAWS = 20
_MOVED_DRAWS = 100
_MOST_DOUBLINGS = 30
_LEAST_GAIN = 10.0  # in the log density, beside one for each parameter
# Under these steps, a stored log density is that of a point between two draws.
_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump"}
_ITS_OWN = "pass the model that was sampled, with the same data and priors, or sample this one"


def verify(model: OutsideModel, not_integral: str) -> None:
    """Try the functions on a few rows and draws, at times inside each row's follow-up.

    `not_integral` says what it means if the two functions disagree.
    """
    everyone = model.table.rows.as_found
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
    counted = np.column_stack([rows.weight, np.ones(len(rows)), rows.weight * rows.ended, rows.ended])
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
    observed = float(rows.weight @ rows.ended)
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


def require_stored_values(model: Any, idata: Any, free: dict[str, Array], by_row: tuple[str, ...] = ()) -> bool:
    """Refuse unless the model gives what `idata` stores, at draws (draws, ...) of its `free` variables.

    The log density that the sampler stored decides, since nothing that is done later rewrites it. It proves the draws
    to be the model's own, and then the result is True. Without it, all else must agree but the deterministics `by_row`.
    """
    changed = _changed_data(model, idata)
    which = thinned(len(next(iter(free.values()))), _VERIFIED_DRAWS)
    few = {name: draws[which] for name, draws in free.items()}
    try:
        ours = graphs.log_posterior(model)(graphs.as_sampled(model, few))
    except (ValueError, TypeError, IndexError, AssertionError) as error:
        raise _refusal(f"it cannot be evaluated at them ({str(error).splitlines()[0]})", model, changed) from None

    stored = _stored_log_density(model, idata, which)
    if stored is not None:
        if follows(ours, stored) or follows(ours, -stored):  # NumPyro stores the potential energy
            return True
        raise _refusal("the log density that the sampler stored is not this model's", model, changed)
    if changed:
        raise _refusal("they were sampled with other data", model, changed)
    if name := _other_stored_value(model, idata, few, which, by_row):
        raise _refusal(f"the {name} that is stored with them is not this model's", model, changed)
    return False


def _refusal(sign: str, model: Any, changed: dict[str, str]) -> DataError:
    return DataError(f"these draws are not the posterior of this model, since {sign}; {_way_on(model, changed)}")


def _changed_data(model: Any, idata: Any) -> dict[str, str]:
    """For each of the model's data that differ from those stored, where `idata` has them."""
    observed = {one.name: graphs.observed_values(model, one) for one in model.observed_RVs}
    now = {"constant_data": graphs.data_in_use(model), "observed_data": observed}
    changed = {}
    for group, held in now.items():
        for name, stored in stored_data(idata, group).items():
            if name in held and not _are_same(held[name].ravel(), stored.ravel(), 1e-6):
                changed[name] = f"idata.{group}[{name!r}].values"
    return changed


def _way_on(model: Any, changed: dict[str, str]) -> str:
    if not changed:
        return f"undo any pm.set_data, and {_ITS_OWN}"
    holders = {one.name: model.rvs_to_values[one].name for one in model.observed_RVs}
    settable = graphs.data_in_use(model)
    restored = {holders.get(name, name): place for name, place in changed.items()}
    differ = f"it holds other values of {some(list(changed))} than idata does"
    if not set(restored) <= set(settable):
        return f"{differ}, so {_ITS_OWN}"
    values = ", ".join(f"{name!r}: {place}" for name, place in restored.items())
    return f"{differ}, so restore them, with any coords, by pm.set_data({{{values}}}, model=model)"


def _are_same(ours: Array, stored: Array, tolerance: float) -> bool:
    return ours.shape == stored.shape and np.allclose(ours, stored, rtol=tolerance, atol=tolerance, equal_nan=True)


def _stored_log_density(model: Any, idata: Any, which: Array) -> Array | None:
    """That of some draws, if one step of a sampler moved all the variables."""
    stats = stored_at(idata, "sample_stats", which)
    stored = stats.get("lp", stats.get("logp"))
    if stored is None or stored.ndim > 1 or model.discrete_value_vars or _OTHER_STEPS & set(stats):
        return None
    return stored.astype(float) if np.isfinite(stored).all() else None


def _other_stored_value(model: Any, idata: Any, few: dict[str, Array], which: Array, by_row: tuple[str, ...]) -> str:
    """The name of something that `idata` stores for the draws `which` and the model does not give; else empty."""
    log_likelihoods = stored_at(idata, "log_likelihood", which)
    for observed in model.observed_RVs if log_likelihoods else []:
        ours = graphs.log_likelihood(model, observed, few)
        if not any(_are_same(ours.ravel(), stored.ravel(), 1e-4) for stored in log_likelihoods.values()):
            return "log_likelihood"

    posterior = stored_at(idata, "posterior", which)
    used = [one for one in graphs.deterministics_in_use(model) if one.name in posterior and one.name not in by_row]
    for variable, ours in zip(used, graphs.at_draws(model, used, few) if used else [], strict=True):
        stored = posterior[variable.name]
        # Sorted, since a trace may hold the dimensions in another order.
        if not _are_same(np.sort(ours.reshape(len(which), -1)), np.sort(stored.reshape(len(which), -1)), 1e-4):
            return variable.name
    return ""


def require_near_posterior(model: Any, free: dict[str, Array]) -> None:
    """Refuse draws (draws, ...) of the `free` variables that lie far from the model's posterior.

    Moving all the draws of a posterior alike lowers their mean log density, by a Kullback-Leibler divergence. So a
    move that raises it shows that they are not one. Their covariance with the log density points uphill. The gain
    that is allowed is over twice that from a typical draw to the mode, so that a rough approximation passes.
    """
    which = thinned(len(next(iter(free.values()))), _MOVED_DRAWS)
    values = graphs.as_sampled(model, {name: draws[which] for name, draws in free.items()})
    log_posterior = graphs.log_posterior(model)
    start = log_posterior(values)
    if not np.isfinite(start).all():
        raise _refusal("it gives some of them no density", model, {})

    slope = (start - start.mean()) / len(start)
    uphill = [np.tensordot(slope, one, 1) if one.dtype.kind == "f" else np.zeros_like(one[0]) for one in values]
    allowed = _LEAST_GAIN + sum(step.size for step in uphill)
    best = 0.0
    for doubling in range(_MOST_DOUBLINGS):
        moved = [
            one + (step * 2.0 ** (doubling - 3)).astype(one.dtype) for one, step in zip(values, uphill, strict=True)
        ]
        gain = np.mean(log_posterior(moved) - start)
        if gain > allowed:
            raise _refusal(f"moving them all alike raises their log density by {gain:,.0f}", model, {})
        if not gain > best:
            break
        best = gain
