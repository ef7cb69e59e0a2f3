"""Studies in which events are found at visits."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri

INTERVALS = 'Surv(lower, upper, type="interval2")'


def _missed(rng, n):
    planned = np.tile(np.arange(1, 9) / 4, (n, 1))
    return np.where(rng.random(planned.shape) < 0.3, np.nan, planned)


def _common(rng, n):
    planned = np.array([0.3, 0.6, 1.0, 1.5, 2.0])
    return np.where(planned < 0.3 + rng.exponential(6, (n, 1)), planned, np.nan)


# Each gives the times of the visits (subjects, visits), with NaN for any that did not take place.
SCHEDULES = {
    "common visits": _common,
    "own visits": lambda rng, n: rng.uniform(0.15, 0.65, (n, 5)).cumsum(axis=1),
    "missed visits": _missed,
    "current status": lambda rng, n: rng.uniform(0.1, 2.0, (n, 1)),
}

# Baseline cumulative hazards, each with its inverse.
BASELINES = {
    "weibull": (lambda t: 0.6 * t**1.5, lambda total: (total / 0.6) ** (1 / 1.5)),
    "steep": (lambda t: 0.6 * t**3, lambda total: (total / 0.6) ** (1 / 3)),
    "humped": (
        lambda t: 0.4 * np.log1p((t / 0.5) ** 3),
        lambda total: 0.5 * np.expm1(np.minimum(total / 0.4, 99)) ** (1 / 3),
    ),
    "lognormal": (lambda t: -log_ndtr(-np.log(t) / 0.8), lambda total: np.exp(-0.8 * ndtri(np.exp(-total)))),
}


def found(life, visits):
    """The ends of each one's interval."""
    lower = np.where(visits < life[:, None], visits, 0.0).max(axis=1)
    return {"lower": lower, "upper": np.where(visits >= life[:, None], visits, np.inf).min(axis=1)}


def study(rng, n, schedule, baseline="weibull", effect=0.5, bend=0.0, product=0.0, fade=0.0, spread=0.0):
    """The log hazard is `effect x + 0.5 arm`; for "lognormal", that is minus the log time. `z` has no effect.

    `fade` raises the coefficient of the arm by so much before time 0.8, and lowers it as much after. `spread` is the sd
    of a frailty of groups of ten. The schedule "exact" has exact times, and the follow-up of "own visits".
    """
    x, z, arm, g = rng.normal(size=n), rng.normal(size=n), rng.integers(2, size=n), np.arange(n) // 10
    eta = effect * x + 0.5 * arm + bend * (x**2 - 1) + product * x * (arm - 0.5) + spread * rng.normal(size=n)[g]
    cumulative, inverse = BASELINES[baseline]
    total = rng.exponential(size=n)
    if baseline == "lognormal":
        life = inverse(total) * np.exp(-eta)
    else:
        early, late, turn = np.exp(eta + fade * arm), np.exp(eta - fade * arm), cumulative(0.8)
        life = inverse(np.where(total < early * turn, total / early, turn + (total - early * turn) / late))

    visits = SCHEDULES["own visits" if schedule == "exact" else schedule](rng, n)
    ends = found(life, visits)
    if schedule == "exact":
        ends = {name: np.where(life <= visits[:, -1], life, end) for name, end in ends.items()}
    return pd.DataFrame({**ends, "x": x, "z": z, "arm": arm, "g": g, "life": life})


def true_survival(baseline, time):
    """Of a subject in the arm, with x of zero."""
    cumulative, _ = BASELINES[baseline]
    return np.exp(-(cumulative(time * np.exp(0.5)) if baseline == "lognormal" else cumulative(time) * np.exp(0.5)))
