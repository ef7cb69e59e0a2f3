"""Residual bands on subjects whom the fit has not seen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ttest_1samp

import bayesgof as bg
from bayesgof.errors import DataError, NotApplicableError, OptionError
from tests.checks.test_validate import with_nodes
from tests.models.kinds import RIGHT, each_kind, fit_of, subjects

OTHERS = subjects(300, seed=1).assign(family=lambda data: data["family"] + 1000)
QUIET = {"random_seed": 1, "n_resamples": 400, "n_draws": 100, "progressbar": False}


@each_kind()
def test_every_kind_finds_for_whom_it_fails(kind):
    """Those with b = 1 have the event, of whichever cause, four times as soon."""
    fit = fit_of(kind)
    speed = np.where(OTHERS["b"], 4, 1)
    new = OTHERS.assign(time=OTHERS["time"] / speed, entry=OTHERS["entry"] / speed)
    table = bg.residual_bands(fit, "b", newdata=new.assign(visit=np.ceil(new["time"] / 5) * 5), **QUIET).table
    assert table.loc["b = 1", "pvalue"] < 0.01 < table.loc["b = 0", "pvalue"]
    assert table.loc["b = 1", "excess"] > 0


@pytest.mark.parametrize("kind", ["cox", "cox strata", "cox periods", "cox entry", "cox grouped", "fine gray", "aalen"])
def test_the_fitted_rows_as_new_data_have_their_own_expected_events(kind):
    """Fine and Gray's weights are taken over short spans of time, which costs a little."""
    fit = fit_of(kind)
    table = bg.residual_bands(fit, None, newdata=fit.data, **QUIET).table
    allowed = {"fine gray": 0.002}.get(kind, 1e-7)
    assert table["expected"].item() == pytest.approx(table["observed"].item(), rel=allowed)


@pytest.mark.parametrize("kind", ["cox strata", "cox periods", "cox entry", "cox grouped", "aalen"])
def test_expected_events_are_the_sums_of_each_rows(kind):
    model = fit_of(kind)._model
    rows, grid = model.table.rows, np.array([1.0, 5, 7, 20])
    hazard = model.perturbed(np.unique(rows.stratum), grid)
    group = np.arange(len(rows)) % 2
    slow = np.stack([hazard.intensity(rows.until(time)) @ np.eye(2)[group] for time in grid], axis=2)
    assert_allclose(hazard.expected(rows, group, 2, grid), slow, rtol=1e-10)


def test_the_envelope_adds_the_error_of_the_fit_to_that_of_the_counts():
    """In an exponential model it is the score test of two Poisson counts, whose variance is at their pooled rate."""
    data = subjects()
    fit = bg.fit_parametric("Surv(time, event) ~ 1", data, family="exponential", method="mle")
    new = {"time": np.full(3000, 5.0), "event": np.arange(3000) < 1000}
    bands = bg.residual_bands(fit, None, newdata=new, random_seed=1, n_resamples=20_000)
    expected = 15_000 * data["event"].sum() / data["time"].sum()
    assert bands.table["expected"].item() == pytest.approx(expected)
    pooled_rate = (1000 + data["event"].sum()) / (15_000 + data["time"].sum())
    variance = pooled_rate * 15_000 * (1 + 15_000 / data["time"].sum())
    assert bands.curves["envelope"].item() == pytest.approx(1.96 * np.sqrt(variance), rel=0.02)


def test_stand_ins_give_a_large_cohort_its_own_envelope(monkeypatch):
    new = subjects(2500, seed=2)
    quick = bg.residual_bands(fit_of("weibull"), "b", newdata=new, **QUIET).curves
    monkeypatch.setattr("bayesgof.predict.averages._STAND_INS", 10**6)
    slow = bg.residual_bands(fit_of("weibull"), "b", newdata=new, **QUIET).curves
    assert_allclose(quick["expected"], slow["expected"])
    assert_allclose(quick["envelope"], slow["envelope"], rtol=0.02)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ExtrapolationWarning")
@pytest.mark.parametrize("value", [9999, 999, 99])
def test_one_wild_value_is_named(value):
    fit, new, row = with_nodes(value, 0)
    with pytest.raises(DataError, match=rf"1 row \(row {row}\).*remove such rows"):
        bg.residual_bands(fit, "hormon", newdata=new, **QUIET)
    assert 0.05 < bg.residual_bands(fit, "hormon", newdata=new.drop(row), **QUIET).pvalue < 0.4


def test_a_few_new_clusters_get_students_test():
    """The fit has almost no error, and everybody has the same exposure, which ends at the bands' one time."""
    old = {"time": np.ones(200_000), "event": np.arange(200_000) % 5 < 2, "site": np.arange(200_000) // 5}
    fit = bg.fit_parametric("Surv(time, event) ~ cluster(site)", old, family="exponential", method="mle", ties="exact")
    events = np.array([52, 38, 61, 45, 57, 41])
    site = np.arange(600) // 100
    new = {"time": np.ones(600), "event": np.arange(600) % 100 < events[site], "site": site}
    bands = bg.residual_bands(fit, None, newdata=new, random_seed=1, n_resamples=40_000)
    assert bands.pvalue == pytest.approx(ttest_1samp(events, 40).pvalue, abs=0.004)  # 3 Monte Carlo errors


def test_strata_within_one_cluster_are_refused_and_the_advice_works():
    fit = fit_of("cox clusters")
    new = OTHERS.assign(family=OTHERS.index % 5, site=OTHERS.index % 5)
    new["time"] /= np.where(new["site"] == 2, 4, 1)
    with pytest.raises(NotApplicableError, match="within one cluster.*remove their column"):
        bg.residual_bands(fit, "site", newdata=new, **QUIET)
    table = bg.residual_bands(fit, "site", newdata=new.drop(columns="family"), **QUIET).table
    assert table.index[table["pvalue"] < 0.01].tolist() == ["site = 2"]


@pytest.mark.parametrize("formula", [RIGHT, f"{RIGHT} + cluster(family)"])
def test_counts_are_repeated_rows(formula):
    fit = bg.fit_parametric(formula, subjects(), family="weibull", method="mle", counts="w")
    repeated = OTHERS.loc[OTHERS.index.repeat(OTHERS["w"])].drop(columns="w")
    tables = [bg.residual_bands(fit, "b", newdata=new, **QUIET).table for new in (OTHERS, repeated)]
    assert_allclose(*(table[["observed", "expected", "statistic", "pvalue"]] for table in tables), rtol=1e-6)


def test_follow_up_past_the_fits_is_left_out_and_said_so():
    data = subjects()
    short = data.assign(event=data["event"] * (data["time"] <= 8), time=np.minimum(data["time"], 8))
    fit = bg.fit_cox(RIGHT, short, method="mle")
    bands = bg.residual_bands(fit, newdata=OTHERS, envelope="shaped", **QUIET)
    late = (OTHERS["event"] & (OTHERS["time"] > 8)).sum()
    assert bands.table["observed"].sum() == OTHERS["event"].sum() - late
    assert f"with {late} of the events" in bands.notes[0]
    with pytest.raises(DataError, match="unit of time"):
        bg.residual_bands(fit, newdata=OTHERS.assign(time=OTHERS["time"] * 1000 + 9))
    with pytest.raises(OptionError, match="weights are for newdata"):
        bg.residual_bands(fit, weights="w")
