"""Aalen's least squares against timereg::aalen and survival::aareg, and the weighted kind against a slow twin."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from bayesgof.fits.fit import model_of
from bayesgof.terms.baseline import Windows
from tests.core.dense import risk_table
from tests.reference.cases import agree, each_case, errors_as_in_r, load

pytestmark = pytest.mark.filterwarnings("ignore:least squares stops at")

fit_exact = partial(bg.fit_aalen, ties="exact")  # as R takes tied times


def curves(fit, times):
    table = fit.cumulative_coefficients(times)
    return (column.to_numpy().reshape(-1, len(times)) for column in (table["estimate"], errors_as_in_r(table)))


def while_two_are_at_risk(n_at_risk, estimate):
    """Marks the times up to the last at which two coefficients can be told apart. Later estimates must be missing."""
    known = np.arange(len(n_at_risk)) <= np.flatnonzero(n_at_risk > 1).max()
    assert np.isnan(estimate[:, ~known]).all()
    return known


@each_case("aalen")
def test_least_squares_matches_r(case):
    estimate, se = curves(fit_exact(case["formula"], load(case["data"]), **case["options"]), case["times"])
    agree(estimate, case["estimate"])
    if case["variance"]:  # aareg has no sandwich for sampling weights
        agree(se**2, case["variance"])


@pytest.mark.parametrize("method", ["ols", "wls"])
def test_counts_equal_repeated_rows(method):
    data, formula = load("single"), "Surv(entry, time, status) ~ x + z"
    weighted = fit_exact(formula, data, method=method, counts="count")
    repeated = fit_exact(formula, data.loc[data.index.repeat(data["count"])], method=method)
    agree(list(curves(weighted, [2, 5, 9])), list(curves(repeated, [2, 5, 9])), 1e-9)
    agree(weighted.summary(), repeated.summary(), 1e-9)


@pytest.mark.parametrize("weights", ["count", "w"])
def test_recurrent_events_get_the_infinitesimal_jackknife(weights):
    data, times = load("repeated"), [9, 0, 4, 4, 12]
    copies = data.groupby("id")["count"].first() ** (weights == "count")

    def at(weight, kind="weights"):
        fit = fit_exact("Surv(start, stop, status) ~ x + z", data, method="ols", subject="id", **{kind: weight})
        return fit, *curves(fit, times)

    fit, estimate, se = at(data[weights], "counts" if weights == "count" else "weights")
    influences = [
        (at(data[weights] * (1 + 1e-6 * (data.id == i)))[1] - estimate) / 1e-6 / np.sqrt(k) for i, k in copies.items()
    ]
    agree(se, np.linalg.norm(influences, axis=0), 1e-5)
    assert "robust" in repr(fit)


@pytest.mark.parametrize("method", ["ols", "wls"])
def test_recurrent_envelope_and_errors_match_dense_sums(method, plain_sandwich):
    data = load("repeated")
    fit = fit_exact("Surv(start, stop, status) ~ x", data, method=method, weights="w", subject="id")
    model = model_of(fit)
    solver, rows = model.least_squares, model.table.rows
    times, at_risk, events = risk_table(rows)
    design, group = np.column_stack([np.ones(len(data)), data.x]), (data.x > 0).to_numpy() * 1
    member, steps, influences, residuals = np.eye(2)[group], [], [], []
    for window in solver._solution.windows:
        for y, dn in zip(at_risk.T[window.slots], events.T[window.slots], strict=True):
            weight = solver._weight(window) * y
            regular = y.sum() > 1
            hat = np.linalg.pinv((design.T * weight) @ design) @ (design.T * weight) * regular
            dm = (dn - y * (design @ hat @ dn)) * regular
            steps.append(hat @ dn)
            influences.append(rows.by_subject((hat * dm).T))
            residuals.append(
                rows.by_subject(
                    (member * rows.weight[:, None] * dm[:, None]) - (hat * dm).T @ (design.T * rows.weight * y) @ member
                )
            )
    estimate, se = curves(fit, times)
    known = while_two_are_at_risk(at_risk.sum(axis=0), estimate)
    agree(estimate[:, known], np.cumsum(steps, axis=0)[known].T, 1e-9)
    agree(se[:, known], np.linalg.norm(np.cumsum(influences, axis=0), axis=1)[known].T, 1e-9)
    share = rows.weight @ at_risk
    agree(
        fit.summary()["sandwich_se"] / fit.coef,
        np.linalg.norm(np.tensordot(share, influences, 1), axis=0) / (share @ steps),
        1e-9,
    )
    terms = np.cumsum(residuals, axis=0)[::3].transpose(1, 2, 0).reshape(rows.n_subjects, -1)
    agree(model._sandwich_covariances(group, 2, times[::3])[1], terms.T @ terms, 1e-9)

    at = np.array([3.0, 8.0, 3.0, 5.0])
    low, high, _ = Windows.around(at, model.table, 0)
    inside, hazard = (low[:, None] < times) & (times <= high[:, None]), fit.hazard({"x": [0.5]}, at)
    relative = np.linalg.norm(np.tensordot(inside, influences, 1) @ [1, 0.5], axis=1) / (inside @ steps @ [1, 0.5])
    agree(hazard["upper"] / hazard["estimate"], 1 + 1.959964 * relative)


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

    estimate, se = curves(fit_exact("Surv(entry, time, event) ~ x", data, method="wls"), times)
    known = while_two_are_at_risk(((entry < times[:, None]) & (times[:, None] <= time)).sum(axis=1), estimate)
    agree(estimate[:, known], np.cumsum(steps, axis=0)[known].T, 1e-9)
    agree(se[:, known] ** 2, np.cumsum(np.square(steps), axis=0)[known].T, 1e-9)
    plain, _ = curves(fit_exact("Surv(entry, time, event) ~ x", data, method="ols"), times)
    assert np.abs(plain - estimate)[:, known].max() > 0.01
