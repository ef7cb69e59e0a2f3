"""Life tables, the censoring curve and the smoother against plain loops and SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import interpolate, stats

from bayesgof.core.life_tables import CensoringCurve, life_table, step_at, time_grid
from bayesgof.core.smooth import quantile_knots, smooth, spline_basis
from tests.core.dense import DESIGNS, make_rows, risk_table, uncensored_before
from tests.reference.cases import agree


@pytest.mark.parametrize("design", ["plain", "ties", "entry", "counts", "sampling weights", "start stop"])
def test_life_table(design):
    rows, _ = make_rows(**DESIGNS[design])
    table = life_table(rows)
    times, at_risk, events = risk_table(rows)
    agree(table, [times, rows.weight @ events, rows.weight @ at_risk], 1e-12)


def test_survival_is_scipys_kaplan_meier():
    rows, _ = make_rows()
    table = life_table(rows)
    theirs = stats.ecdf(stats.CensoredData.right_censored(rows.stop, ~rows.event))
    agree(table.survival, theirs.sf.evaluate(table.times), 1e-12)


def test_an_empty_risk_set_is_exactly_empty():
    rows, _ = make_rows(weights="sampling", entry=True)
    table = life_table(rows, np.union1d(rows.stop[rows.event], [0.0, 1000.0]))
    assert table.at_risk[[0, -1]].tolist() == table.hazard[[0, -1]].tolist() == [0, 0]


@pytest.mark.parametrize("tied", [False, True])
def test_censoring_curve_that_falls_to_zero(tied):
    rows, _ = make_rows(competing=True, tied=tied)
    last = rows.stop == rows.stop.max()
    rows = rows.observed(event=rows.event & ~last, competing=rows.competing & ~last)
    curve = CensoringCurve(rows)
    times = np.union1d(rows.stop, rows.stop / 2)
    agree(curve.before(times), [uncensored_before(rows, t) for t in times], 1e-12)
    assert curve.survival[-1] == 0 < curve.before(times).min()
    areas = [(b - a) * uncensored_before(rows, b) for a, b in pairwise([0, *times])]
    agree(curve.integral(times), np.cumsum(areas), 1e-12)


def test_step_at():
    knots = np.array([1.0, 2.0])
    values = np.array([5.0, 7.0])
    times = np.array([0, 1, 1.5, 2, 3])
    assert step_at(knots, values, times).tolist() == [0, 5, 5, 7, 7]
    assert step_at(knots, values, times, initial=1.0, left=True).tolist() == [1, 1, 5, 5, 7]


def test_time_grid():
    assert time_grid(np.array([3.0, 1, 3, 2]), 3).tolist() == [1, 2, 3]
    times = np.random.default_rng(1).exponential(size=101)
    assert time_grid(times, 8).tolist() == np.quantile(times, np.arange(1, 9) / 8, method="inverted_cdf").tolist()


def natural_splines(x, knots):
    """SciPy's natural cubic splines through each unit vector, continued in straight lines."""
    spline = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


@pytest.mark.parametrize("knots", [[1, 4], [1, 2, 5], [0, 1, 1.5, 4, 6]])
def test_basis_spans_the_natural_splines(knots):
    x = np.linspace(-2, 8, 60)
    ours = spline_basis(x, np.array(knots, dtype=float))
    theirs = natural_splines(x, knots)
    assert ours.shape == theirs.shape
    agree(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, 1e-9)


def test_smooth_is_weighted_least_squares_with_sandwich_limits():
    rng = np.random.default_rng(1)
    x = rng.exponential(size=80)
    weight = rng.uniform(0.5, 2, 80)
    y = np.sin(x) + rng.normal(size=80) * x
    grid, curve, lower, upper = smooth(x, y, weight, np.arange(80), np.ones(80))
    basis, shown = (natural_splines(at, quantile_knots(x, 4)) for at in (x, grid))
    bread = np.linalg.inv(basis.T @ np.diag(weight) @ basis)
    coef = bread @ basis.T @ (weight * y)
    meat = basis.T @ np.diag((weight * (y - basis @ coef)) ** 2) @ basis
    half_width = 1.96 * np.sqrt(np.diag(shown @ bread @ meat @ bread @ shown.T))
    agree([curve, lower, upper], shown @ coef + np.array([0, -1, 1])[:, None] * half_width, 1e-9)


@pytest.mark.parametrize("x", [[2] * 100, [0] * 50 + [1] * 50, [0] * 99 + [1]])
def test_smooth_of_one_or_two_values_joins_their_means(x):
    x = np.array(x, dtype=float)
    y = np.arange(100.0)
    curve = smooth(x, y, np.ones(100), np.arange(100), np.ones(100))[1]
    agree(curve[[0, -1]], [y[x == x.min()].mean(), y[x == x.max()].mean()], 1e-9)
