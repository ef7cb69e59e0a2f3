"""Subjects who move between several states, and the true chances of those."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

# Each transition's cumulative hazard is `rate * t ** shape * exp(beta x + gamma arm)`: (rate, shape, beta, gamma).
DESIGNS = {
    2: {("well", "ill"): (0.3, 1.4, 0.5, -0.5), ("well", "dead"): (0.2, 0.9, -0.3, 0.0)},
    3: {
        ("well", "ill"): (0.45, 1.2, 0.5, -0.5),
        ("well", "dead"): (0.15, 1.0, 0.3, 0.0),
        ("ill", "dead"): (0.5, 1.3, 0.3, 0.3),
    },
    6: {
        ("well", "ill"): (0.7, 1.1, 0.4, -0.5),
        ("well", "dead"): (0.12, 1.2, 0.3, 0.0),
        ("ill", "well"): (0.6, 0.9, -0.3, 0.3),
        ("ill", "severe"): (0.5, 1.2, 0.3, 0.0),
        ("ill", "dead"): (0.25, 1.0, 0.2, 0.0),
        ("severe", "dead"): (0.8, 1.1, 0.2, -0.3),
    },
}
FORMULA = "Surv(start, stop, state) ~ x + arm"
READING = {"subject": "id", "initial": "well"}
LAST = ("ill", "dead")


def histories(rng, n, design=3, faulty=LAST, bend=0.0, fade=0.0, entry=0.0, restart=None, spread=0.0, censors=True):
    """The `faulty` transition may have a `bend` in x, an effect of the arm that will `fade` after time 1, an effect of
    the time of `entry`, or a clock that will `restart`, with that shape. `spread` is the sd of a frailty of all."""
    x, arm, frailty = rng.normal(size=n), rng.integers(2, size=n), spread * rng.normal(size=n)
    return followed(rng, x, arm, frailty, rng.uniform(1, 4, n) if censors else np.full(n, 3.0), DESIGNS[design],
                    {faulty: (bend, fade, entry, restart)})  # fmt: skip


def followed(rng, x, arm, frailty, end, transitions, faults):
    n = len(x)
    state, time = np.full(n, "well", dtype=object), np.zeros(n)
    active = np.ones(n, dtype=bool)
    rows = []
    while active.any():
        stop, entered = end.copy(), np.full(n, "censored", dtype=object)
        for (origin, target), (rate, shape, beta, gamma) in transitions.items():
            bend, fade, entry, restart = faults.get((origin, target), (0, 0, 0, None))
            risk = rate * np.exp(beta * x + gamma * arm + frailty + bend * (x**2 - 1) + entry * (time - 0.8))
            if restart:
                at = time + (rng.exponential(size=n) / risk) ** (1 / restart)
            else:
                early, late = risk * np.exp(fade * arm), risk * np.exp(-fade * arm)
                clock = time**shape
                total = early * np.minimum(clock, 1) + late * np.maximum(clock - 1, 0) + rng.exponential(size=n)
                at = np.where(total < early, total / early, 1 + (total - early) / late) ** (1 / shape)
            comes_first = (state == origin) & (at < stop)
            stop[comes_first], entered[comes_first] = np.maximum(at, time * (1 + 1e-7))[comes_first], target

        columns = {"id": np.arange(n), "start": time, "stop": stop, "state": entered, "x": x, "arm": arm}
        rows.append(pd.DataFrame(columns)[active])
        active &= ~np.isin(entered, ["censored", "dead"]) & (stop < end)
        state, time = entered, stop
    return pd.concat(rows).sort_values(["id", "start"], ignore_index=True)


def true_chances(design, x, arm, times, start="well", given=0.0):
    """Of a Markov model: a frame by time and state."""
    transitions = DESIGNS[design]
    states = list(dict.fromkeys(state for pair in transitions for state in pair))

    def slope(t, chances):
        change = np.zeros(len(states))
        for (origin, target), (rate, shape, beta, gamma) in transitions.items():
            flow = chances[states.index(origin)] * rate * shape * t ** (shape - 1) * np.exp(beta * x + gamma * arm)
            change[[states.index(origin), states.index(target)]] += -flow, flow
        return change

    first = np.eye(len(states))[states.index(start)]
    solved = solve_ivp(slope, (max(given, 1e-12), max(times)), first, t_eval=times, rtol=1e-9, atol=1e-12)
    return pd.DataFrame(solved.y.T, times, states)


def simulated_chances(data, times):
    """The shares of uncensored subjects in each state."""
    before = data.groupby("id")["state"].shift(fill_value="well")
    shares = [before[(data["start"] < t) & (t <= data["stop"])].value_counts() / data["id"].nunique() for t in times]
    frame = pd.DataFrame(shares, times).fillna(0.0)
    return frame.assign(dead=1 - frame.sum(axis=1))
