"""Independent gamma levels: sample the coefficients with the levels integrated out, then draw the levels."""

from typing import Any

import numpy as np

from bayesgof.core.rows import Array, batches
from bayesgof.inference import bridge
from bayesgof.inference.metropolis import LARGE_ROWS, Metropolis, metropolis_if_suited
from bayesgof.inference.newton import Optimum, invert
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import in_threads, stream
from bayesgof.models.baselines import Draws
from bayesgof.models.marginal import Marginal, symbolic_totals
from bayesgof.models.priors import declare


def coefficients(pm: Any, data: dict[str, Any], size: int, normal: bool) -> Any:
    """Declare the inner coefficients, and `beta` on the user's scale."""
    if not size:
        return None
    standardised = declare(pm, "beta_standardised", data["prior"], size, normal)
    pm.Deterministic("beta", pm.math.dot(data["to_user"], standardised))
    return standardised


def recipe(marginal: Marginal, to_user: Array, mode: Optimum) -> bridge.Recipe:
    size, normal, cells = len(to_user), marginal.prior.is_normal, len(marginal.events)
    data = marginal.data() | {"to_user": to_user, "count": marginal.count, "floor": marginal.floor}

    def build(pm: Any, pt: Any, data: dict[str, Any]) -> None:
        beta = coefficients(pm, data, size, normal)
        totals = symbolic_totals(pt, data, beta)
        if size:
            exposure_terms = data["count"] * pt.log(data["floor"] + totals)
            pm.Potential("likelihood", (data["score"] * beta).sum() - exposure_terms.sum())
        else:  # with no coefficients, nothing would be left once the levels were integrated out
            shape, rate, factor = marginal.law
            prior_rate = rate + (factor - 1) * totals
            levels = pm.Gamma("baseline_hazard", alpha=shape - marginal.events, beta=prior_rate, shape=cells)
            pm.Potential("likelihood", (data["events"] * pt.log(levels) - levels * totals).sum())

    return bridge.Recipe(
        ("gamma", size, normal, tuple(data)), build, data, mode.x, 2 * np.sqrt(np.diag(invert(mode.information)))
    )


def sample(
    marginal: Marginal, target: Marginal, to_user: Array, mode: Optimum, n_events: int, options: Sampling
) -> Draws:
    """Coefficients from `target`, which is `marginal` itself or a partial likelihood; levels from `marginal`."""
    shape, n_rows, totals = (options.chains, options.draws), len(marginal.z), None

    def density(beta: Array) -> tuple[Array, Array]:
        if target is marginal:
            return marginal.batch(beta)
        values = [target.batch(beta[some])[0] for some in batches(len(beta), len(target.events))]
        return np.concatenate(values), np.empty((len(beta), 0))

    stats: dict[str, Array] = {}
    if not len(to_user):
        beta, sampler = np.empty((*shape, 0)), "exact"
    elif chain := metropolis_if_suited(lambda: Metropolis(density, mode, n_events, n_rows, options), n_rows, options):
        (beta, extras, stats), sampler = chain.sample(), "metropolis"
        totals = extras if target is marginal else None
    elif options.sampler == "auto" and n_rows < LARGE_ROWS and bridge.takes_python_density():
        # On small data, compiling the PyMC model would take many times as long as sampling the same density.
        (beta, stats), sampler = (
            bridge.sample_density(target.with_gradient(), recipe(target, to_user, mode), options),
            "nuts",
        )
    else:
        variables, stats = bridge.sample_nuts(recipe(target, to_user, mode), options)
        beta, sampler = variables["beta_standardised"], "nuts"
    if totals is None:
        flat = beta.reshape(shape[0] * shape[1], len(to_user))
        tasks = list(batches(len(flat), 1, 250))
        parts = in_threads(
            lambda some: marginal.totals(flat[some]), tasks, options.n_jobs, "Baseline", options.progressbar
        )
        totals = np.concatenate(parts).reshape(*shape, -1)
    return Draws(beta, marginal.draw_levels(totals, stream(options.seed, "levels")), {}, stats, sampler)
