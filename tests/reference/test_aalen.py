"""Aalen's least squares against timereg::aalen and survival::aareg, and the weighted kind against a slow twin."""

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from tests.reference.cases import agree, each_case, load


def curves(fit, times):
    table = fit.cumulative_coefficients(times)
    return (table[name].to_numpy().reshape(-1, len(times)) for name in ("estimate", "se"))


@each_case("aalen")
def test_least_squares_matches_r(case):
    estimate, se = curves(bg.fit_aalen(case["formula"], load(case["data"]), **case["options"]), case["times"])
    agree(estimate, case["estimate"])
    agree(se**2, case["variance"])


@pytest.mark.parametrize("method", ["ols", "wls"])
def test_whole_weights_equal_repeated_rows(method):
    data, formula = load("single"), "Surv(entry, time, status) ~ x + z"
    weighted = bg.fit_aalen(formula, data, method=method, weights="count")
    repeated = bg.fit_aalen(formula, data.loc[data.index.repeat(data["count"])], method=method)
    agree(list(curves(weighted, [2, 5, 9])), list(curves(repeated, [2, 5, 9])), 1e-9)
    agree(weighted.summary(), repeated.summary(), 1e-9)


def test_weighted_least_squares_matches_a_regression_at_each_event():
    rng, n = np.random.default_rng(1), 150
    x = rng.uniform(0, 2, n)
    entry = rng.uniform(0, 0.3, n) * rng.integers(2, size=n)
    life, censoring = entry + rng.exponential(1 / (0.1 + x)), entry + rng.uniform(0, 4, n)
    time, event = np.minimum(life, censoring), life < censoring
    data = pd.DataFrame({"entry": entry, "time": time, "event": event, "x": x})

    design, times = np.column_stack([np.ones(n), x]), np.sort(time[event])
    count = int(np.ceil(np.sqrt(len(times))))
    edges = np.append(0, times[np.ceil(np.arange(1, count + 1) * len(times) / count).astype(int) - 1])
    steps, hazard_sums = [], []
    for k in range(count):
        # The weights come from the mean slope over the later half of the windows so far.
        exposure = (np.clip(time, edges[k // 2], edges[k]) - np.clip(entry, edges[k // 2], edges[k])).sum()
        hazard = design @ (np.sum(hazard_sums[k // 2 :], axis=0) / exposure) if k else np.ones(n)
        weight = 1 / np.maximum(hazard, 0.2 * hazard.mean())
        hazard_sums.append(np.zeros(2))
        for t in times[(edges[k] < times) & (times <= edges[k + 1])]:
            risk = (entry < t) & (t <= time)
            root = np.sqrt(weight[risk])
            step = np.linalg.lstsq(design[risk] * root[:, None], (time[risk] == t) * root)[0] * (risk.sum() > 1)
            steps.append(step)
            hazard_sums[k] += risk.sum() * step

    estimate, se = curves(bg.fit_aalen("Surv(entry, time, event) ~ x", data, method="wls"), times)
    agree(estimate, np.cumsum(steps, axis=0).T, 1e-9)
    agree(se**2, np.cumsum(np.square(steps), axis=0).T, 1e-9)
    plain, _ = curves(bg.fit_aalen("Surv(entry, time, event) ~ x", data, method="ols"), times)
    assert np.abs(plain - estimate).max() > 0.01
