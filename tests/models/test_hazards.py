"""Each hazard's fast methods against the generic ones, and against quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesgof.core.hazard import Hazard
from bayesgof.core.intervals import Intervals
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.data.table import build_table
from bayesgof.models.aalen.hazards import AdditiveHazard
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.proportional.hazard import ProportionalHazard
from tests.models.support import cohort, layout_of

GRID = np.array([0.5, 2.0, 3.0, 7.5, 20.0, 60.0])
KINDS = ["proportional", "proportional, strata", "additive", *FAMILIES, "weibull, strata", "siler, additive"]


@pytest.fixture(params=[(kind, entry) for kind in KINDS for entry in ("", "entry, ")], ids=str)
def case(request):
    """Three draws of a hazard, and rows whose times often fall on the cuts and the grid."""
    (kind, entry), rng, data = request.param, np.random.default_rng(1), cohort(24)
    data["entry"], data["time"] = np.floor(data["entry"]), np.ceil(data["time"])
    right = " + strata(g)" * ("strata" in kind) + " + offset(o)" * ("additive" not in kind)
    table = build_table(f"Surv({entry}time, event) ~ x + b{right}", data, weights="o")
    intervals = Intervals.from_cuts([np.array([2.0, 5.0, 11.0]), np.array([4.0])][: len(table.strata)])
    levels, centre = rng.uniform(0.05, 0.2, (3, len(intervals))), np.array([3, 0.5])
    if kind.startswith("proportional"):
        return ProportionalHazard(intervals, levels, rng.normal(0, 0.3, (3, 2)), centre, 0.7), table.rows
    if kind == "additive":
        return AdditiveHazard(intervals, np.dstack([levels, rng.normal(0, 0.003, (3, 4, 2))]), centre), table.rows
    layout = layout_of(table, kind.split(",")[0], "additive" in kind)
    theta = rng.normal(0, 0.1, (3, layout.size))
    theta[:, 0] += "additive" in kind
    theta[:, layout.n_linear :] -= "siler" in kind
    if kind == "spline":
        theta[:, layout.n_linear :] = theta[:, layout.n_linear :] / 5 + [1.2, 0, 0]
    return ParametricHazard(layout, theta), table.rows


def integral(hazard, rows, ends, weight=lambda t: 1.0):
    """Gauss-Legendre quadrature (draws, rows) of the hazard from each row's start, in pieces of half a unit."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    # Squaring the nodes tames the singularity that some families have at zero.
    nodes, weights = ((nodes + 1) / 2) ** 2, weights * (nodes + 1) / 2
    times = (np.arange(0, ends.max(), 0.5)[:, None] + nodes / 2).ravel()
    every = rows.take(np.repeat(np.arange(len(rows)), len(times)))
    rates = np.exp(hazard.log_rate(every, np.tile(times, len(rows)))).reshape(hazard.size, len(rows), -1)
    inside = (rows.start[:, None] < times) & (times < ends[:, None])
    return (rates * inside * weight(times)) @ np.resize(weights / 2, len(times))


def test_intensity_paths_and_expected(case):
    hazard, rows = case
    group = np.arange(len(rows)) % 3
    exact = np.stack([integral(hazard, rows, np.minimum(rows.stop, time)) for time in GRID], axis=2)
    by_group = np.stack([rows.weight * (group == g) @ exact for g in range(4)], axis=1)
    assert_allclose(hazard.intensity(rows), exact[:, :, -1], rtol=1e-4)
    for source in (type(hazard), Hazard):
        assert_allclose(source.expected(hazard, rows, group, 4, GRID), by_group, rtol=1e-4, atol=1e-12)
        assert_allclose(source.paths(hazard, rows, GRID), exact.mean(axis=0), rtol=1e-4, atol=1e-12)
        assert_allclose(source.paths(hazard.take(slice(1, 2)), rows, GRID), exact[1], rtol=1e-4, atol=1e-12)
    assert_allclose(hazard.expected(rows, group, 4, GRID), Hazard.expected(hazard, rows, group, 4, GRID), atol=1e-10)


def test_inverse(case):
    hazard, rows = case
    one, times = hazard.take(np.array([2])), rows.stop * np.resize([1e-3, 1, 1.7], len(rows))
    target = hazard.cumulative(rows, times)[2]
    assert_allclose(one.cumulative(rows, times)[0], target, rtol=1e-12)  # one draw may take a compiled route
    assert_allclose(one.inverse(rows, target), times, rtol=1e-7)
    assert_allclose(Hazard.inverse(one, rows, target), times, rtol=1e-7)


@pytest.mark.parametrize("log_scale", [-1.5, -7.0])
def test_a_huge_risk_that_leaves_early_spoils_no_later_sum(log_scale):
    x = np.array([-8.0, 0.0, 0.1, 0.2, 0.3])
    table = build_table("Surv(time, TRUE) ~ x", {"time": np.exp(x), "x": x})
    hazard = ParametricHazard(layout_of(table, "weibull"), np.array([[0.0, x.std(), log_scale]]))
    assert_allclose(hazard.expected(table.rows, np.zeros(5, dtype=int), 1, np.exp(x))[0, 0, -1], 5)


def test_a_fading_gompertz_hazard_may_never_reach_its_target():
    table = build_table("Surv(time, event) ~ 1", cohort(2))
    hazard = ParametricHazard(layout_of(table, "gompertz"), np.array([[0.0, -1.0]]))
    for source in (type(hazard), Hazard):
        assert np.isfinite(source.inverse(hazard, table.rows, np.array([0.9, 1.1]))).tolist() == [True, False]


def test_a_subdistribution_hazard_keeps_competing_events_at_risk():
    data = cohort(30).assign(time=lambda frame: np.ceil(frame["time"]))
    rows = build_table("Surv(time, status) ~ x", data, causes=(1, 0)).rows
    curve, intervals = CensoringCurve(rows), Intervals.from_cuts([np.array([2.0, 5.0])])
    hazard = ProportionalHazard(intervals, np.array([[0.1, 0.2, 0.05]]), np.array([[0.3]]), np.array([3.0]), 0.0, curve)
    ends, plain = np.where(rows.competing, curve.end, rows.stop), replace(hazard, curve=None)

    def weight(times):
        return np.minimum(curve.before(times) / curve.before(rows.stop)[:, None], 1)

    exact = np.array([integral(plain, rows, np.minimum(ends, time), weight)[0] for time in GRID])
    assert_allclose(hazard.intensity(rows)[0], exact[-1])
    assert_allclose(hazard.expected(rows, 0 * rows.stratum, 1, GRID)[0, 0], exact.sum(axis=1))
