"""Multi-state fits and observed curves against R's survival and mstate."""

import json
from functools import cache
from itertools import accumulate

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import logit, ndtri

import bayesgof as bg
from bayesgof.errors import ValidityWarning
from tests.reference.cases import HERE, load

R = json.loads((HERE / "states.json").read_text())
OUTCOME = "Surv(start, stop, state)"
# The terms, the groups and the new row.
CASES = {
    "mgus2": ("age + sex", "sex", {"age": 70, "sex": "M"}),
    "rotterdam": ("age + nodes + hormon", "chemo", {"age": 55, "nodes": 2, "hormon": 0}),
    "prothr": ("treat", "treat", {"treat": "Prednisone"}),
}


@cache
def rows_of(name):
    """The rows, and how to read them."""
    if name == "prothr":
        return load("prothr"), {"subject": "id", "initial": "from"}
    if name == "mgus2":
        data = bg.datasets.load_mgus2()
        state = np.select([data["pstat"] == 1, data["death"] == 1], ["pcm", "death"], "censored")
        return data.assign(start=0, stop=data["ptime"].where(data["pstat"] == 1, data["futime"]), state=state), {}
    events = {"recurrence": "Surv(rtime, recur)", "death": "Surv(dtime, death)"}
    with pytest.warns(ValidityWarning, match="43 rows"):
        return bg.multistate_rows(bg.datasets.load_rotterdam(), events, shift=0.5), {"subject": "subject"}


@cache
def fit_of(name):
    data, reading = rows_of(name)
    return bg.fit_multistate(f"{OUTCOME} ~ {CASES[name][0]}", data, method="mle", ties="breslow", **reading)


def by_state(table, column, name):
    """In R's order of the states."""
    wide = table.set_index([own for own in ("group", "time", "state") if own in table])[column].unstack("state")
    return wide[R[name]["states"]].to_numpy()


@pytest.mark.parametrize("name", CASES)
def test_coefficients_and_state_probabilities_are_those_of_coxph(name):
    fit, expected = fit_of(name), R[name]
    assert_allclose([fit.transitions[label].coef for label in expected["transitions"]], expected["coef"], atol=1e-6)
    assert len(fit.transitions) == len(expected["transitions"])

    table = fit.state_probabilities(CASES[name][2], expected["times"], state=expected["states"][0])
    assert_allclose(by_state(table, "estimate", name), expected["predicted"], atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_with_no_terms_the_errors_of_state_probabilities_are_those_of_mstate(name):
    """It takes `I + dA` for `exp(dA)`, which matters where few are at risk."""
    assert_allclose(errors_of(name, "1"), R[name]["plain_se"], rtol=0.03, atol=3e-4)


def errors_of(name, terms):
    """Without a sandwich, so each stay of somebody who returns counts as a subject."""
    data, reading = rows_of(name)
    if name == "prothr":
        data = data.assign(id=data.index)
    fit = bg.fit_multistate(f"{OUTCOME} ~ {terms}", data, method="mle", ties="breslow", **reading)
    table = fit.state_probabilities(CASES[name][2], R[name]["times"], state=R[name]["states"][0])
    estimate = table["estimate"]
    table["se"] = (logit(table["upper"]) - logit(estimate)) / ndtri(0.975) * estimate * (1 - estimate)
    return by_state(table, "se", name)


@pytest.mark.parametrize("name", CASES)
def test_with_terms_those_errors_are_the_delta_methods(name):
    """Written out, jump by jump. mstate's recursion takes the jumps for independent, though they share coefficients."""
    states, fit = R[name]["states"], fit_of(name)
    times = np.unique(fit.data["stop"])
    generators, parts = np.zeros((len(times), 3, 3)), []
    for (origin, target), own in fit.transitions.items():
        rows = own._model.table.rows
        x = rows.x - own._model.table.new_rows(pd.DataFrame([CASES[name][2]])).x
        risk = ((rows.start < times[:, None]) & (times[:, None] <= rows.stop)) * np.exp(x @ own.coef.to_numpy())
        total = np.maximum(risk.sum(axis=1), 1e-100)
        jumps, means = (rows.stop[rows.event] == times[:, None]).sum(axis=1) / total, risk @ x / total[:, None]
        information = (x.T * (jumps @ risk)) @ x - (means.T * jumps * total) @ means

        unit = np.zeros((3, 3))
        unit[states.index(origin), [states.index(origin), states.index(target)]] = -1, 1
        generators += jumps[:, None, None] * unit
        parts.append((unit, jumps / total, -jumps[:, None] * means, np.linalg.inv(information)))

    def errors(time):
        halves = expm(generators[times <= time] / 2).repeat(2, axis=0)
        before = np.array(list(accumulate(halves, np.matmul)))[::2, 0]
        after = np.array(list(accumulate(halves[::-1], lambda later, half: half @ later)))[::2][::-1]
        variance = 0.0
        for unit, of_jumps, by_coefficient, covariance in parts:
            slopes = np.einsum("ts,tsr->tr", before @ unit, after)
            through = slopes.T @ by_coefficient[: len(slopes)]
            variance += of_jumps[: len(slopes)] @ slopes**2 + np.diag(through @ covariance @ through.T)
        return np.sqrt(variance)

    ours = errors_of(name, CASES[name][0])
    assert_allclose(ours, [errors(time) for time in R[name]["times"]], rtol=0.01, atol=2e-4)
    assert_allclose(ours, R[name]["mstate_se"], rtol=0.25)


@pytest.mark.parametrize("name", CASES)
def test_aalen_johansen_curves_are_those_of_survfit(name):
    (data, reading), expected = rows_of(name), R[name]
    times = expected["times"]
    curves = bg.observed_curves(f"{OUTCOME} ~ {CASES[name][1]}", data, times=times, until=times[-1], **reading)
    assert_allclose(by_state(curves.table, "estimate", name), expected["observed"], atol=1e-8)
    assert_allclose(by_state(curves.table, "se", name), expected["observed_se"], atol=1e-8)

    summary = curves.summary.reset_index()
    assert_allclose(by_state(summary, "restricted_mean", name).ravel(), expected["mean"], rtol=1e-8)
    tolerance = 0.02 if name == "prothr" else 2e-4  # R interpolates it, and leaves out prothr's first days
    assert_allclose(by_state(summary, "mean_se", name).ravel(), expected["mean_se"], rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "formula", "subject"),
    [("lung", "Surv(time, status == 2) ~ sex", None), ("heart", "Surv(start, stop, event) ~ surgery", "id")],
)
def test_kaplan_meier_curves_are_those_of_survfit(name, formula, subject):
    expected = R[name]
    times = expected["times"]
    curves = bg.observed_curves(formula, load(name), times=times, until=times[-1], subject=subject)
    for column in ("estimate", "se", "lower", "upper", "at_risk"):
        assert_allclose(curves.table[column], expected[column], atol=1e-8)
    medians = pd.DataFrame(expected["medians"]).apply(pd.to_numeric, errors="coerce")
    assert_allclose(curves.summary[["median", "median_lower", "median_upper"]], medians)
    assert_allclose(
        curves.summary[["restricted_mean", "mean_se"]].T, [expected["mean"], expected["mean_se"]], rtol=1e-8
    )


def test_log_rank_tests_are_those_of_survdiff_and_of_the_robust_score():
    lung = bg.observed_curves("Surv(time, status == 2) ~ sex", load("lung"))
    assert lung.test["statistic"].item() == pytest.approx(R["lung"]["log_rank"], rel=1e-8)

    eyes = bg.observed_curves("Surv(futime, status) ~ trt + cluster(id)", load("retinopathy"), times=[12, 48])
    assert eyes.test["statistic"].item() == pytest.approx(R["retinopathy"]["log_rank"], rel=1e-8)
    assert_allclose(eyes.table["se"], R["retinopathy"]["se"], rtol=0.005)  # ours allow for few clusters


def test_colon_is_laid_out_as_its_events_say():
    colon = load("colon")
    events = {"recurrence": "Surv(time1, status1)", "death": "Surv(time2, status2)"}
    with pytest.warns(ValidityWarning, match="in 5 rows .* moved by 0.5"):
        rows = bg.multistate_rows(colon, events)
    fit = bg.fit_multistate(f"{OUTCOME} ~ rx", rows, subject="subject", method="mle")
    crossed = pd.crosstab(colon["status1"], colon["status2"])
    counts = fit.transition_counts
    assert counts.loc["start"].tolist() == [crossed.loc[1].sum(), crossed.loc[0, 1], crossed.loc[0, 0]]
    assert counts.loc["recurrence", "death"] == crossed.loc[1, 1]
    assert_allclose(rows.groupby("subject")["stop"].max(), colon["time2"])
