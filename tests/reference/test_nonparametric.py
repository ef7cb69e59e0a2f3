"""Nelson-Aalen and the homogeneity test against survfit, survdiff and a slow twin."""

import numpy as np
import pytest

import bayesgof as bg
from bayesgof.core import envelopes
from tests.reference.cases import agree, each_case, load


@each_case("nelson_aalen")
def test_nelson_aalen_matches_survfit(case):
    table = bg.nelson_aalen(case["formula"], load(case["data"]), "g", counts=case["counts"]).table
    for name in ("time", "estimate", "se"):
        agree(table.query("estimate > 0")[name], case[name])


@each_case("robust_nelson_aalen")
def test_robust_nelson_aalen_matches_survfit(case):
    table = bg.nelson_aalen(case["formula"], load(case["data"]), case["by"], **case["options"]).table
    for ours, theirs in {"time": "time", "estimate": "estimate", "sandwich_se": "se"}.items():
        agree(table.query("estimate > 0")[ours], case[theirs])


def test_robust_nelson_aalen_of_counts_is_that_of_repeated_subjects():
    data = load("repeated")
    copies = data.loc[data.index.repeat(data["count"])]
    copies = copies.assign(id=copies["id"] * 10 + copies.groupby(level=0).cumcount())
    ours = bg.nelson_aalen("Surv(start, stop, status)", data, "z", subject="id", counts="count").table
    theirs = bg.nelson_aalen("Surv(start, stop, status)", copies, "z", subject="id").table
    agree(ours.drop(columns="stratum"), theirs.drop(columns="stratum"))


def test_the_robust_band_of_independent_subjects_is_near_hall_and_wellners(rng):
    life = rng.exponential(size=2000)
    data = {"time": np.minimum(life, 1), "status": life < 1}
    plain, robust = (bg.nelson_aalen("Surv(time, status)", data, robust=robust).table for robust in (False, True))
    widths = [table["simultaneous_upper"] - table["estimate"] for table in (plain, robust)]
    np.testing.assert_allclose(*widths, rtol=0.02)


@each_case("mean_counts")
def test_mean_counts_match_survfit(case):
    fit = bg.fit_cox(case["formula"], load(case["data"]), subject="id", method="mle")
    agree(fit.mean_count(case["new"], case["times"])["estimate"], case["estimate"])


@pytest.fixture
def covariances(monkeypatch):
    """Collects the covariances (times, strata, strata) of the increments that the test simulates."""
    seen, simulate = [], envelopes.independent_increments
    monkeypatch.setattr(envelopes, "independent_increments", lambda c, *rest: seen.append(c) or simulate(c, *rest))
    return seen


@each_case("log_rank")
def test_homogeneity_ends_at_the_log_rank_test(case, covariances):
    test = bg.homogeneity_test(case["formula"], load(case["data"]), case["by"], n_resamples=200, random_seed=1)
    agree(test.table["observed"], case["observed"])
    agree(test.table["expected"], case["expected"])
    agree(test.curves.groupby("stratum", sort=False)["variance"].last(), np.diag(case["variance"]))
    agree(covariances[0].sum(axis=0), case["variance"])


@pytest.mark.parametrize("reference", [None, "a", "c"])
def test_processes_match_a_loop_over_event_times(reference, covariances):
    data, levels = load("single"), np.array(["a", "b", "c"])
    member = (data.g.to_numpy() == levels[:, None]) * data["count"].to_numpy()
    source = np.ones(3) if reference is None else 1.0 * (levels == reference)
    steps, joint = [], []
    for t in np.unique(data.time[data.status == 1]):
        at_risk, events = member @ ((data.entry < t) & (t <= data.time)), member @ ((data.time == t) * data.status)
        y, d, usable = at_risk.sum(), events.sum(), at_risk @ source > 0
        contrast = np.eye(3) - np.outer(at_risk, source) / (at_risk @ source) if usable else np.zeros((3, 3))
        hypergeometric = d * (y - d) / max(y - 1, 1) * (np.diag(at_risk) / y - np.outer(at_risk, at_risk) / y**2)
        steps.append(contrast @ events)
        joint.append(contrast @ hypergeometric @ contrast.T)
    kept, n = levels != reference, data["count"].sum()
    residual, joint = np.cumsum(steps, axis=0).T[kept], np.array(joint)[:, kept][:, :, kept]
    variance = np.cumsum(np.diagonal(joint, axis1=1, axis2=2), axis=0).T
    standardised = residual / np.sqrt(n) / (1 + variance / n)

    repeated = data.loc[data.index.repeat(data["count"])]
    test = bg.homogeneity_test(
        "Surv(entry, time, status)", repeated, "g", reference=reference, n_resamples=200, random_seed=1
    )
    agree(test.curves["residual"], residual.ravel(), 1e-9)
    agree(test.curves["variance"], variance.ravel(), 1e-9)
    agree(covariances[0], joint, 1e-9)
    agree(test.table["ks"], np.abs(standardised).max(axis=1), 1e-9)
    agree(test.table["cvm"], (standardised**2 * np.diff(variance / (n + variance), prepend=0)).sum(axis=1), 1e-9)
