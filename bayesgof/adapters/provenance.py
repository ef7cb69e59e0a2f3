"""Whether draws are the posterior of a PyMC model, with the data that it now holds. If not, it would get the blame."""

from typing import Any

import numpy as np

from bayesgof.adapters.draws import follows, stored_at, stored_data
from bayesgof.core.rows import Array
from bayesgof.data.columns import some
from bayesgof.errors import DataError
from bayesgof.inference import graphs
from bayesgof.inference.posterior import thinned

_COMPARED_DRAWS = 20
_MOVED_DRAWS = 100
_MOST_DOUBLINGS = 30
_LEAST_GAIN = 10.0  # in the log density, beside one for each parameter
# Under these steps, a stored log density is that of a point between two draws.
_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump"}
_ITS_OWN = "pass the model that was sampled, with the same data and priors, or sample this one"


def require_stored_values(model: Any, idata: Any, free: dict[str, Array], by_row: tuple[str, ...] = ()) -> bool:
    """Refuse unless the model gives what `idata` stores, at draws (draws, ...) of its `free` variables.

    The log density that the sampler stored decides, since nothing that is done later rewrites it. It proves the draws
    to be the model's own, and then the result is True. Without it, all else must agree but the deterministics `by_row`.
    """
    changed = _changed_data(model, idata)
    which = thinned(len(next(iter(free.values()))), _COMPARED_DRAWS)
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
    (observed,) = model.observed_RVs
    now = {"constant_data": graphs.data_in_use(model), "observed_data": {}}
    now["observed_data"][observed.name] = graphs.observed_values(model, observed)
    changed = {}
    for group, held in now.items():
        for name, stored in stored_data(idata, group).items():
            if name in held and not _are_same(held[name].ravel(), stored.ravel(), 1e-6):
                changed[name] = f"idata.{group}[{name!r}].values"
    return changed


def _way_on(model: Any, changed: dict[str, str]) -> str:
    if not changed:
        return f"undo any pm.set_data, and {_ITS_OWN}"
    (observed,) = model.observed_RVs
    holder = model.rvs_to_values[observed].name
    settable = graphs.data_in_use(model)
    restored = {holder if name == observed.name else name: place for name, place in changed.items()}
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
    (observed,) = model.observed_RVs
    log_likelihoods = stored_at(idata, "log_likelihood", which)
    if log_likelihoods:
        ours = graphs.log_likelihood(model, observed, few)
        if not any(_are_same(ours, stored, 1e-4) for stored in log_likelihoods.values()):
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
