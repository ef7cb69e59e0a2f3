"""The law of a time under each of Bambi's families, in a known group and on average over new ones."""

from typing import Any

import numpy as np
from scipy.special import gammaln, softmax

from bayesgof.core.frailty import log_frailty_integral
from bayesgof.core.rows import Array
from bayesgof.models.external.by_row import at_places

# Each family in SciPy. In all but the log-normal, Bambi's `mu` is the mean, and not the scale.
FAMILIES = {
    "exponential": lambda stats, mu: (stats.expon, 0, mu),
    "weibull": lambda stats, mu, alpha: (stats.weibull_min, alpha, 0, mu / np.exp(gammaln(1 + 1 / alpha))),
    "gamma": lambda stats, mu, alpha: (stats.gamma, alpha, 0, mu / alpha),
    "lognormal": lambda stats, mu, sigma: (stats.lognorm, sigma, 0, np.exp(mu)),
    "wald": lambda stats, mu, lam: (stats.invgauss, mu / lam, 0, lam),
}
GROUP_SD = "sd of a new group's effect"  # on the linear predictor of `mu`; zero in a known group

# The trapezoid rule for a standard normal effect. It copes better than Gauss's with a wide spread of the groups.
_NODES = np.linspace(-5, 5, 41)
_WEIGHTS = softmax(-(_NODES**2) / 2)


def unbounded_link(family: str) -> str:
    """The link under which every value of the linear predictor gives a law."""
    return "identity" if family == "lognormal" else "log"


def time_law(family: str, times: Array, places: Array, draws: dict[str, Array]) -> tuple[Array, Array]:
    """The log density and the log survival (draws, rows)."""
    parameters = {name: at_places(values, places) for name, values in draws.items()}
    sd = parameters.pop(GROUP_SD, None)
    log_density, log_survival = _in_one_group(family, times, parameters)
    if sd is not None and (is_new := sd.any(axis=0)).any():
        of_new = {name: values[:, is_new] for name, values in parameters.items()}
        log_density[:, is_new], log_survival[:, is_new] = _over_groups(family, times[is_new], of_new, sd[:, is_new])
    return log_density, log_survival


def _in_one_group(family: str, times: Array, parameters: dict[str, Array]) -> tuple[Array, Array]:
    from scipy import stats

    in_scipy: Any = FAMILIES[family]
    distribution, *arguments = in_scipy(stats, **parameters)
    return distribution.logpdf(times, *arguments), distribution.logsf(times, *arguments)


def _over_groups(family: str, times: Array, parameters: dict[str, Array], sd: Array) -> tuple[Array, Array]:
    """The same, averaged over a normal effect on the linear predictor of `mu`."""
    if family == "lognormal":
        return _in_one_group(family, times, parameters | {"sigma": np.hypot(parameters["sigma"], sd)})
    if family in ("exponential", "weibull"):
        return _over_frailties(*_in_one_group(family, times, parameters), sd * parameters.get("alpha", 1.0))
    return _by_quadrature(family, times, parameters, sd)


def _over_frailties(log_density: Array, log_survival: Array, sd: Array) -> tuple[Array, Array]:
    """To stretch a Weibull time is to multiply its hazard."""
    log_hazard = log_density - log_survival
    return log_hazard + log_frailty_integral(1.0, -log_survival, sd), log_frailty_integral(0.0, -log_survival, sd)


def _by_quadrature(family: str, times: Array, parameters: dict[str, Array], sd: Array) -> tuple[Array, Array]:
    log_density = log_survival = np.full(sd.shape, -np.inf)
    risk = np.zeros(sd.shape)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        moved = parameters["mu"] * np.exp(node * sd)
        own_density, own_survival = _in_one_group(family, times, parameters | {"mu": moved})
        log_density = np.logaddexp(log_density, np.log(weight) + own_density)
        log_survival = np.logaddexp(log_survival, np.log(weight) + own_survival)
        risk -= weight * np.expm1(own_survival)
    # The risk keeps its digits early on, and the log survival late.
    return log_density, np.where(risk < 0.5, np.log1p(-np.minimum(risk, 0.5)), log_survival)
