"""Sums over spans and intervals against the rows-by-cells tables that they avoid."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from bayesgof.core.intervals import MOST_INTERVALS, Intervals
from bayesgof.core.life_tables import CensoringCurve, censoring_groups
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.spans import search_strata
from tests.core.dense import DESIGNS, make_rows, risk_table, uncensored_before
from tests.reference.cases import agree

# Cuts fall on, between and beyond the tied times, and one stratum has none.
CUTS = [np.array(cuts) for cuts in ([1.0, 2.5, 4.0, 90.0], [3.0], [], [0.5, 2.0, 7.0], [1.0, 2.0])]


def interval_table(rows, cuts):
    """Each row's time at risk, and its event, in each interval."""
    exposure = []
    events = []
    for stratum, own in enumerate(cuts):
        for left, right in pairwise([0.0, *own, np.inf]):
            inside = rows.stratum == stratum
            time = np.clip(rows.stop, left, right) - np.clip(rows.start, left, right)
            for i in np.flatnonzero(rows.competing):
                group = rows.take(censoring_groups(rows) == censoring_groups(rows)[i])
                for a, b in pairwise(np.unique(np.clip(group.stop[group.stop >= rows.stop[i]], left, right))):
                    time[i] += (b - a) * uncensored_before(group, b) / uncensored_before(group, rows.stop[i])
            exposure.append(inside * time)
            events.append(inside & rows.event & ((left < rows.stop) | (left == 0)) & (rows.stop <= right))
    return np.transpose(exposure), np.transpose(events)


@pytest.mark.parametrize("cells", ["intervals", "event times"])
@pytest.mark.parametrize("design", DESIGNS)
def test_exposure_is_its_matrix(design, cells):
    rows = make_rows(n=30, **DESIGNS[design])[0]
    rng = np.random.default_rng(1)
    if cells == "intervals":
        cuts = CUTS[: rows.stratum.max() + 1]
        intervals = Intervals.from_cuts(cuts)
        dense, events = interval_table(rows, cuts)
        exposure = intervals.exposure(rows, CensoringCurve(rows))
        agree(intervals.events(rows), rows.weight @ events, 1e-12)
    else:
        exposure = RiskSets(rows).exposure
        dense = risk_table(rows)[1]
    values = rng.normal(size=(len(rows), 3))
    levels = rng.normal(size=(exposure.n_cells, 2))
    beta = rng.normal(size=(4, 3)) * [0.01, 0.5, 10]
    agree(exposure.totals(values), dense.T @ values, 1e-11)
    agree(exposure.totals(values[:, 0]), dense.T @ values[:, 0], 1e-11)
    agree(exposure.integrate(levels), dense @ levels, 1e-11)
    agree(exposure.integrate(levels[:, 0]), dense @ levels[:, 0], 1e-11)
    agree(exposure.risk_totals(rows.x, rows.offset, beta), np.exp(beta @ rows.x.T + rows.offset) @ dense, 1e-11)


def test_a_huge_late_risk_leaves_no_noise_in_early_sums():
    rows, _ = make_rows(entry=True, tied=False)
    exposure = RiskSets(rows).exposure
    dense = risk_table(rows)[1]
    risk = np.exp(rows.offset + 35.0 * (rows.start > 2))
    agree(exposure.totals(risk), risk @ dense, 1e-12)
    agree(exposure.risk_totals(rows.x, np.log(risk), np.zeros((1, 3))), risk @ dense, 1e-9)
    levels = np.append(1e15, np.linspace(0.1, 1, exposure.n_cells - 1))
    agree(exposure.integrate(levels), dense @ levels, 1e-12)


@pytest.mark.parametrize("inclusive", [False, True])
@pytest.mark.parametrize("edges", [[0, 3], [0, 3, 3, 6]])
def test_search_strata(edges, inclusive):
    values = np.array([1.0, 2.0, 4.0, 0.0, 2.0, 3.0])[: edges[-1]]
    stratum, times = (part.ravel() for part in np.meshgrid(np.arange(len(edges) - 1), np.arange(0, 5, 0.5)))
    slow = [
        edges[k] + sum(v < t or (inclusive and v == t) for v in values[edges[k] : edges[k + 1]])
        for k, t in zip(stratum, times, strict=True)
    ]
    assert search_strata(values, np.array(edges), stratum, times, inclusive).tolist() == slow


def test_intervals_are_closed_on_the_right_and_accumulate_within_strata():
    intervals = Intervals.from_cuts([np.array([1.0, 3.0]), np.array([]), np.array([2.0])])
    found = intervals.locate(np.array([0, 0, 0, 0, 1, 2, 2]), np.array([0, 1, 1.1, 99, 5, 2, 2.1]))
    assert found.tolist() == [0, 0, 1, 2, 3, 4, 5]
    assert intervals.accumulate(np.arange(1.0, 7)).tolist() == [0, 1, 1 + 2 * 2, 0, 0, 5 * 2]


@pytest.mark.parametrize("n", [30, 400, 30_000])
def test_automatic_intervals_share_the_events_evenly(n):
    rows, _ = make_rows(n=n, tied=False)
    intervals = Intervals.automatic(rows, 1)
    assert len(intervals) == min(np.ceil(np.sqrt(rows.event.sum())), MOST_INTERVALS)
    assert np.ptp(intervals.events(rows)) <= 1
    assert np.isin(intervals.cuts(0), rows.stop[rows.event]).all()


def test_automatic_intervals_with_ties_weights_and_empty_strata():
    rows, _ = make_rows(n=300, entry=True)
    coarse = rows.observed(stop=np.minimum(rows.stop, 12))
    assert Intervals.automatic(coarse, 1).cuts(0).tolist() == np.unique(coarse.stop[coarse.event])[:-1].tolist()
    rows, _ = make_rows(weights="counts", tied=False, strata=True)
    repeated = rows.take(np.repeat(np.arange(len(rows)), rows.weight.astype(int)))
    ours = Intervals.automatic(rows, 5)
    theirs = Intervals.automatic(replace(repeated, weight=repeated.weight**0), 5)
    assert ours.left.tolist() == theirs.left.tolist()
    assert len(ours.cuts(0)) == 0


@pytest.mark.parametrize("seed", range(40))
def test_automatic_cuts_are_quantiles_of_the_repeated_event_times(seed):
    rng = np.random.default_rng(seed)
    rows, _ = make_rows(n=int(rng.integers(20, 300)), weights="counts", tied=seed % 2 == 0, strata=True)
    count = [None, 1, 4, 50][rng.integers(4)]
    fine = bool(rng.integers(2))
    intervals = Intervals.automatic(rows, 5, count, fine)
    for stratum in range(5):
        own = rows.event & (rows.stratum == stratum)
        times = np.sort(np.repeat(rows.stop[own], rows.weight[own].astype(int)))
        size = count or int(np.ceil(np.sqrt(len(times)))) * (1 + fine)
        cuts = np.unique(times)[:-1]
        if len(cuts) and len(cuts) >= (count or max(size, min(3 * size, len(times) // 2))):
            cuts = np.intersect1d(cuts, [times[-(-k * len(times) // size) - 1] for k in range(1, size)])
        found = intervals.cuts(stratum)
        cuts = cuts[cuts > 0]
        assert np.isin(cuts, found).all()
        assert np.isin(found, times).all()
        assert fine or len(found) == len(cuts)


def test_fine_intervals_start_small():
    rows, _ = make_rows(n=3000, tied=False)
    events = Intervals.automatic(rows, 1, fine=True).events(rows)
    before = np.cumsum(events) - events
    assert (events <= np.maximum(np.ceil(before / 4), 1)).all()
    assert events.max() <= np.sqrt(events.sum()) / 2 + 1
    assert len(events) < 2 * np.sqrt(events.sum()) + 20
