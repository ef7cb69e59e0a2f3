"""The linear-time engine against a dense transcription of Sfumato et al., on the same multipliers."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import bayesgof as bg
from bayesgof.core.compiling import Deferred
from bayesgof.core.multipliers import Engine, Task, ordered_process, score_process, surface_process
from bayesgof.core.multipliers.plan import BLOCK
from bayesgof.core.multipliers.processes import ORDERED_POINTS, PATH_POINTS
from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.data.table import build_table
from tests.core.dense import DESIGNS, Paper, make_rows
from tests.reference.cases import agree

BETA = np.array([0.03, -0.4, 20.0])  # not the estimate, so the one-step correction matters


def engine_for(rows, copies, kind):
    likelihood = PartialLikelihood(rows)
    state = likelihood.at(BETA * likelihood.scale)
    return Engine(state, np.linalg.inv(state.information), copies, kind)


@pytest.fixture(
    scope="module",
    params=[(design, kind) for design in DESIGNS for kind in ("lin", "liu", "observed from lin", "observed from liu")],
    ids=" ".join,
)
def pair(request):
    design, kind = request.param
    rows, copies = make_rows(seed=list(DESIGNS).index(design), **DESIGNS[design])
    engine = engine_for(rows, copies, kind[-3:])
    paper = Paper(rows, BETA)
    if kind.startswith("observed"):
        engine = engine.observed()
        kind = "observed"
        xi = engine.ones()
        by_row = np.ones((1, len(rows)))
    else:
        xi = Task(5, 0, 2, engine.n_units).multipliers()
        # The multipliers of w copies of a subject add up to sqrt(w) times one, which is w / sqrt(w).
        by_row = np.hstack(xi).T[:, engine.unit] / np.sqrt(copies[rows.subject])

    def paths(fs):
        return np.tensordot(by_row, paper.terms(fs, kind), 1)

    return SimpleNamespace(rows=rows, engine=engine, paper=paper, xi=xi, by_row=by_row, kind=kind, paths=paths)


def test_score_process(pair):
    dense = pair.paths(pair.rows.x.T)
    paper = pair.paper
    process, axes = score_process(pair.engine.state)
    statistics, paths = process(pair.engine, pair.xi, 100)
    size = np.abs(dense).max(axis=(0, 2))
    agree(axes[0], paper.clock, 0)
    agree(paths / size[:, None], dense / size[:, None], 1e-9)

    delta = np.array([paper.h(column)[:, j] / paper.information[j, j] for j, column in enumerate(pair.rows.x.T)])
    steps = np.diff(delta)
    inner = (delta * (1 - delta))[:, :-1]
    square = dense[:, :, :-1] ** 2 * steps
    agree(statistics[:, 0] / size, np.abs(dense).max(axis=2) / size, 1e-9)
    agree(statistics[:, 1] / size**2, square.sum(axis=2) / size**2, 1e-9)
    agree(statistics[:, 2] / size**2, (square / np.where(inner > 1e-12, inner, np.inf)).sum(axis=2) / size**2, 1e-9)


def test_ordered_process(pair):
    x = pair.rows.x
    columns = [x[:, 0], x @ BETA, np.where(np.arange(len(x)) % 5 == 2, np.nan, np.arange(len(x)) % 7)]
    process, axes = ordered_process(columns)
    statistics, paths = process(pair.engine, pair.xi, 100)
    for q, values in enumerate(columns):
        levels = np.unique(values[~np.isnan(values)])
        dense = pair.paths([values <= level for level in levels])[:, :, -1]
        agree(axes[q], levels, 0)
        agree(paths[:, q, : len(levels)], dense, 1e-9)
        agree(statistics[:, 0, q], np.abs(dense).max(axis=1), 1e-9)


@pytest.mark.parametrize("coarse", [False, True])
def test_grid_and_omnibus_processes(pair, coarse):
    rows = pair.rows
    clock = pair.paper.clock
    shown = np.arange(1, len(clock) - 1, 3) if coarse else np.arange(len(clock))
    bins = np.array([np.digitize(rows.x[:, 0], [42, 50, 57]), rows.x[:, 1].astype(int)])
    dense = np.stack([pair.paths([codes == g for g in range(4)]) for codes in bins], axis=1)[..., shown]
    agree(pair.engine.grid(pair.xi, bins, clock[shown]), dense, 1e-9)

    surface = np.stack([pair.paths([codes <= g for g in range(4)]) for codes in bins], axis=1)[..., shown]
    statistics, paths = surface_process(bins, clock[shown])(pair.engine, pair.xi, 3)
    agree(statistics[:, 0], np.abs(surface).max(axis=(2, 3)), 1e-9)
    agree(paths, np.abs(surface).max(axis=2)[:3], 1e-9)


def test_raw_martingales(pair):
    rows = pair.rows
    paper = pair.paper
    group = pair.rows.x[:, 1].astype(int)
    steps = paper.accumulate(rows.weight[:, None] * (paper.dm if pair.kind == "liu" else paper.dn))
    dense = np.stack([(pair.by_row * (group == g)) @ steps for g in range(2)], axis=1)
    agree(pair.engine.grid(pair.xi, group[None], paper.clock, fitted=False), dense, 1e-9)


def kernel_results(pair):
    """The output of every kernel. Paths are kept from the first block only, so both routes through a kernel run."""
    x = pair.rows.x
    bins = np.array([np.digitize(x[:, 0], [42, 50, 57]), x[:, 1].astype(int)])
    grid = pair.paper.clock[1:-1:3]
    score, _ = score_process(pair.engine.state)
    ordered, _ = ordered_process([x[:, 0], np.where(x[:, 0] > 58, np.nan, x[:, 2])])
    return [
        *score(pair.engine, pair.xi, 3),
        *ordered(pair.engine, pair.xi, 3),
        pair.engine.grid(pair.xi, bins, grid),
        pair.engine.grid(pair.xi, bins, grid, fitted=False),
    ]


def test_the_interpreter_gives_the_compiled_results(pair, monkeypatch):
    monkeypatch.setattr(Deferred, "can_wait", lambda *_: False)
    compiled_results = kernel_results(pair)
    monkeypatch.setattr(Deferred, "can_wait", lambda *_: True)
    for interpreted, compiled in zip(kernel_results(pair), compiled_results, strict=True):
        np.testing.assert_array_equal(interpreted, compiled)


@pytest.mark.parametrize("kind", ["lin", "liu"])
@pytest.mark.parametrize("design", DESIGNS)
def test_who_shares_a_multiplier(design, kind):
    rows, copies = make_rows(**DESIGNS[design])
    unit = engine_for(rows, copies, kind).unit
    if kind == "lin" and not rows.competing.any():
        assert len(set(unit[rows.event])) == rows.event.sum()
    else:
        assert ((unit[:, None] == unit) == (rows.subject[:, None] == rows.subject)).all()


def test_long_paths_are_thinned_but_statistics_are_not():
    rows, copies = make_rows(n=900, tied=False)
    engine = engine_for(rows, copies, "lin")
    state = engine.state
    residuals = rows.event - state.expected
    slope = np.linalg.solve(state.information, state.score)
    moved = state.likelihood.at(state.beta + 1e-6 * slope)
    residuals -= (moved.expected - state.expected) / 1e-6
    dense = np.cumsum(residuals[np.argsort(rows.x[:, 2])])
    process, axes = ordered_process([rows.x[:, 2]])
    statistics, paths = process(engine, engine.ones(), 1)
    assert len(axes[0]) == PATH_POINTS
    agree(statistics[0], np.abs(dense).max(), 1e-4)
    agree(paths, dense[np.searchsorted(np.sort(rows.x[:, 2]), axes[0])], 1e-4)


def test_a_column_of_very_many_values_is_tested_at_some_of_them():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3 * ORDERED_POINTS)
    data = {"time": rng.exponential(np.exp(-x)), "x": x}
    fit = bg.fit_cox("Surv(time, TRUE) ~ x", data, method="mle", ties="breslow")
    dense = np.cumsum(bg.residuals(fit).to_numpy()[np.argsort(x)])
    places = np.linspace(0, len(x) - 1, ORDERED_POINTS).round().astype(int)
    statistic = bg.functional_form_test(fit, n_resamples=19).table.loc["x", "ks"]
    assert statistic == pytest.approx(np.abs(dense[places]).max())
    assert statistic > 0.9 * np.abs(dense).max()


def test_a_term_that_varies_in_no_risk_set_has_zero_statistics():
    rows, copies = make_rows()
    likelihood = PartialLikelihood(replace(rows, x=rows.x * [1, 0, 1]))
    state = likelihood.at(np.zeros(3))
    engine = Engine(state, np.linalg.pinv(state.information), copies, "lin")
    statistics, _ = score_process(state)[0](engine, engine.ones(), 0)
    assert (statistics[0] > 0).tolist() == [[True, False, True]] * 3
    assert np.isfinite(statistics).all()


def test_multipliers_are_independent_standard_normals():
    first, second = (Task(1, start, 4, 1000).multipliers().astype(float) for start in (0, 4))
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.001
    assert first.var() == pytest.approx(1, abs=4 * np.sqrt(2 / first.size))
    for one, other in [(first, second), (first[..., 1:], first[..., :-1]), (first[:, 1:], first[:, :-1])]:
        assert abs(np.mean(one * other)) < 4 / np.sqrt(one.size)


@pytest.mark.parametrize("n_resamples", [1, 16, 17, 5000])
def test_tasks_cover_each_block_once(n_resamples):
    tasks = engine_for(*make_rows(), "lin").tasks(n_resamples, 1)
    blocks = [task.first + k for task in tasks for k in range(task.n_blocks)]
    assert blocks == list(range(int(np.ceil(n_resamples / BLOCK))))


def test_subjects_who_leave_together_take_their_multipliers_in_the_order_of_the_data(rng):
    """Otherwise a seeded p-value would depend on the processor."""
    data = {"t": rng.integers(1, 4, 300), "e": 1, "x": rng.normal(size=300)}
    rows = build_table("Surv(t, e) ~ x", data).rows
    unit = Engine(PartialLikelihood(rows, efron=False).at(np.zeros(1)), np.eye(1), np.ones(300), "liu").unit
    assert np.argsort(unit).tolist() == sorted(range(300), key=lambda row: (data["t"][row], row))
