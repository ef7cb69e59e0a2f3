"""From a formula and a frame to the validated table."""

import decimal
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesgof as bg
from bayesgof import limits
from bayesgof.data.response import merge_near_ties
from bayesgof.data.table import build_table
from bayesgof.errors import DataError, DroppedRowsWarning, FormulaError, LimitError, OptionError

FORMULA = "Surv(time, event) ~ x"


@pytest.fixture
def data():
    columns = {
        "time": [5.0, 3, 8, 1, 9, 4],
        "event": [1, 0, 1, 1, 0, 1],
        "x": [0.5, 2, 1, 4, 3, 7],
        "arm": list("abcabc"),
        "entry": [1.0, 0, 2, 0, 4, 3],
    }
    return pd.DataFrame(columns, index=[10, 20, 30, 40, 50, 60])


def test_rows_keep_the_users_order_and_cannot_be_changed(data):
    table = build_table("Surv(entry, time, event) ~ x + offset(2 * x) + strata(arm)", data, counts=[1, 2, 3, 1, 2, 3])
    rows = table.rows
    assert_array_equal([rows.start, rows.stop, rows.event, rows.x[:, 0]], data[["entry", "time", "event", "x"]].T)
    assert_array_equal([rows.offset, rows.stratum, rows.weight - 1], [2 * data["x"], [0, 1, 2] * 2, [0, 1, 2] * 2])
    assert table.strata == ["arm=a", "arm=b", "arm=c"]
    with pytest.raises(ValueError, match="read-only"):
        rows.stop[0] = 0


def test_later_changes_to_the_frame_do_not_reach_the_fit(data):
    fit = bg.fit_cox(FORMULA, data, method="mle")
    before = data.copy()
    data.loc[10, ["x", "time"]] = 99.0
    pd.testing.assert_frame_equal(fit.data, before)
    assert_array_equal(fit._model.table.rows.stop, before["time"])


@pytest.mark.parametrize("dtype", [bool, "boolean", "Int8", "Float32", "uint8", "category", object])
def test_event_dtypes(data, dtype):
    table = build_table(FORMULA, data.astype({"event": dtype}))
    assert_array_equal(table.rows.event, data["event"] == 1)


@pytest.mark.parametrize(
    ("codes", "advice"),
    [
        ([1, 2], "Surv(time, event == 2)"),
        ([1.0, 2.0], "Surv(time, event == 2)"),
        (["alive", "dead"], "Surv(time, event == 'dead')"),
        (["well", "Died"], "Surv(time, event == 'Died')"),
        (["0", "1"], "Surv(time, event == '1')"),
    ],
)
def test_other_event_codes_are_refused_with_an_expression_that_works(data, codes, advice):
    coded = data.assign(event=[codes[value] for value in data["event"]])
    with pytest.raises(DataError) as caught:
        build_table(FORMULA, coded)
    assert advice in str(caught.value) and str(caught.value).count("Surv(") == 2
    assert_array_equal(build_table(f"{advice} ~ x", coded).rows.event, data["event"] == 1)


def test_missing_values_drop_rows_only_in_the_columns_used(data):
    data["unused"] = np.nan
    data["x"] = data["x"].astype("Float64")
    data.loc[20, "x"], data.loc[50, "time"] = pd.NA, np.nan
    with pytest.warns(DroppedRowsWarning, match=r"2 of 6 rows.*time: 1, x: 1") as caught:
        fit = bg.fit_cox(FORMULA, data, method="mle")
    assert caught[0].filename == __file__
    assert (fit.n_dropped, fit.data.index.tolist()) == (2, [10, 30, 40, 60])
    assert fit.coef.equals(bg.fit_cox(FORMULA, data.drop([20, 50]), method="mle").coef)


def test_a_missing_status_is_dropped_rather_than_censored(data):
    with pytest.warns(DroppedRowsWarning):
        table = build_table("Surv(time, event == 2) ~ x", data.assign(event=[2, 1, np.nan, 2, 1, 2]))
    assert table.frame.index.tolist() == [10, 20, 40, 50, 60]


def test_weights_and_subjects_stay_aligned_when_rows_are_dropped(data):
    data.loc[10, "x"], data.loc[30, "entry"] = np.nan, 8
    with pytest.warns(DroppedRowsWarning) as caught:
        table = build_table(
            "Surv(entry, time, event) ~ x", data, counts=[1, 2, 3, np.nan, 5, 6], subject=list("uvwxyz")
        )
    assert "1 zero-length row (row 30), holding 1 event:" in str(caught[1].message)
    assert (table.rows.weight.tolist(), table.subjects.tolist(), table.n_dropped) == ([2, 5, 6], list("vyz"), 3)


def test_unused_levels_vanish_and_the_categorical_order_holds(data):
    data["arm"] = pd.Categorical(data["arm"], ["z", "c", "a", "b", "y"])
    assert build_table("Surv(time, event) ~ arm", data).names == ["arm[T.a]", "arm[T.b]"]
    assert build_table("Surv(time, event) ~ strata(arm)", data).strata == ["arm=c", "arm=a", "arm=b"]


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_durations_and_differences_of_dates_are_days(data, unit):
    durations = pd.to_timedelta(data["time"] * 12, unit="h").dt.as_unit(unit)
    began = pd.Timestamp("2020-03-28", tz="Europe/Prague")
    dated = data.assign(time=durations, began=began, ended=began + durations)
    assert_allclose(build_table(FORMULA, dated).rows.stop, data["time"] / 2)
    assert_allclose(build_table("Surv(ended - began, event) ~ x", dated).rows.stop, data["time"] / 2)
    with pytest.raises(DataError, match="holds dates"):
        build_table("Surv(ended, event) ~ x", dated)


def test_numbers_held_as_objects_are_not_factors(data):
    for values in (data["x"].astype(object), [decimal.Decimal(str(value)) for value in data["x"]]):
        assert_array_equal(build_table(FORMULA, data.assign(x=values)).rows.x[:, 0], data["x"])


def test_polars_gives_the_same_table(data):
    frame = pl.DataFrame(data.to_dict("list")).with_columns(
        pl.col("arm").cast(pl.Enum(["c", "b", "a", "unused"])),
        pl.duration(days=pl.col("time").cast(int)).alias("time"),
        pl.Series("event", [True, None, True, True, False, True]),
        pl.col("arm").cast(pl.Categorical).alias("site"),
    )
    with pytest.warns(DroppedRowsWarning, match="event: 1"):
        table = build_table("Surv(time, event) ~ x + arm", frame, weights=frame["x"])
    assert table.names == ["x", "arm[T.b]", "arm[T.a]"]
    assert_array_equal([table.rows.stop, table.rows.event, table.rows.weight], data.drop(20)[["time", "event", "x"]].T)


def test_an_event_at_time_zero_counts_like_any_first_event(data):
    at_zero, later = (bg.fit_cox(FORMULA, data.assign(time=data["time"] - by), method="mle") for by in (1, 0))
    assert_allclose([at_zero.coef, at_zero.se], [later.coef, later.se])


def test_times_that_differ_by_rounding_noise_are_ties():
    merged = merge_near_ties(np.array([0.1 + 0.2, 0.3, 2020.3 - 2020.0, 0.3001, 0.0, 1e-17]))
    assert len(set(merged[:3])) == 1
    assert merged[3:].tolist() == [0.3001, 0, 0]
    for apart in ([1.7e12, 1.7e12 + 1], [1e-30, 2e-30, 3e-30]):
        assert merge_near_ties(np.array(apart)).tolist() == apart


def test_noise_does_not_make_a_subjects_rows_overlap():
    data = {"start": [0, 0.3], "stop": [0.1 + 0.2, 1], "event": [0, 1], "id": [7, 7]}
    rows = build_table("Surv(start, stop, event) ~ 1", data, subject="id").rows
    assert rows.stop[0] == rows.start[1]


@pytest.mark.parametrize(
    ("formula", "changes", "error", "message"),
    [
        (FORMULA, {"time": [5, -3, 8, -1, 9, 4]}, DataError, r"time has 2 negative values \(rows 20, 40\)"),
        (FORMULA, {"time": [5, 3, np.inf, 1, 9, 4]}, DataError, r"time has 1 infinite.*\(row 30\)"),
        (FORMULA, {"x": [5, 3, -np.inf, 1, 9, 4]}, DataError, r"x has 1 infinite.*\(row 30\)"),
        (FORMULA, {"time": list("abcdef")}, DataError, "time must be numeric"),
        (FORMULA, {"time": 0}, DataError, "no follow-up"),
        (FORMULA, {"time": 1e80}, DataError, "too extreme a scale"),
        (FORMULA, {"x": np.arange(6) * 1e-80}, DataError, "too extreme a scale"),
        (FORMULA, {"event": 0}, DataError, "no events"),
        (FORMULA, {"x": np.nan}, DataError, "every row has a missing value"),
        (FORMULA, {"x": 2.0}, DataError, "x is constant"),
        (FORMULA, {"x": "a"}, DataError, "x is constant"),
        ("Surv(time, entry, event) ~ x", {}, DataError, "entry is before time in 6 rows"),
        ("Surv(time, event) ~ Arms", {}, FormulaError, "did you mean 'arm'"),
        ("Surv(time, event) ~ log(entry)", {}, DataError, r"log\(entry\) meets 2 non-positive values \(rows 20, 40\)"),
        ("Surv(time, event) ~ sqrt(x - 1)", {}, DataError, r"undefined value \(row 10\)"),
        ("Surv(time, event) ~ C(sqrt(x - 1))", {}, DataError, r"undefined value \(row 10\)"),
        ("Surv(time, event) ~ strata(entry / entry)", {}, DataError, r"undefined values \(rows 20, 40\)"),
        ("Surv(time, event / event) ~ x", {}, DataError, r"undefined values \(rows 20, 50\)"),
        ("Surv(time, event) ~ x + entry + I(x - entry)", {}, DataError, "collinear with x, entry"),
        ("Surv(time, event) ~ arm + strata(arm)", {}, DataError, "constant within every stratum"),
        ("Surv(time, event == 1 | event == '0') ~ x", {}, DataError, "compares numbers with text"),
        ("Surv(time, event) ~ I(x > 1 & arm != 1)", {}, DataError, "compares numbers with text"),
        ("Surv(time, event %in% c(1, 'a')) ~ x", {}, DataError, "compares numbers with text"),
    ],
)
def test_each_fault_has_its_own_error(data, formula, changes, error, message):
    with pytest.raises(error, match=message):
        build_table(formula, data.assign(**changes))


def test_overlapping_rows_name_the_subject(data):
    with pytest.raises(DataError, match="subject a has overlapping rows"):
        build_table(FORMULA, data, subject="arm")
    with pytest.raises(DataError, match=r"subject c has overlapping rows 30 \(2 to 8\) and 60 \(3 to 4\)"):
        build_table("Surv(entry, time, event) ~ x", data, subject="arm")


@pytest.mark.parametrize("bad", [None, [1, 2], np.ones((3, 3)), {"a": [1], "b": [1, 2]}, pd.DataFrame()])
def test_what_is_not_a_table_is_refused(bad):
    with pytest.raises(DataError):
        build_table(FORMULA, bad)


def test_a_repeated_column_name_matters_only_if_used(data):
    with pytest.raises(DataError, match="2 columns are named 'x'"):
        build_table(FORMULA, data.rename(columns={"entry": "x"}))
    assert build_table(FORMULA, data.rename(columns={"entry": "arm"})).names == ["x"]


def test_a_stray_word_does_not_make_a_factor():
    data = {"time": np.arange(1, 61), "event": 1 + np.zeros(60), "x": [*map(str, np.arange(59) % 20), "<5"]}
    with pytest.raises(DataError, match=r"1 word \(row 59\), such as '<5'"):
        build_table(FORMULA, data)


def test_the_kind_of_weights(data):
    assert build_table(FORMULA, data, counts=[1.0, 2, 3, 1, 2, 3]).weighting == "frequency"
    assert build_table(FORMULA, data, weights="x").weighting == "sampling"
    for bad in ([0, 1, 1, 1, 1, 1], [-1] * 6, [np.inf] * 6, [1, 2], "arm", pd.Series(np.ones(6))):
        with pytest.raises(DataError, match="weights"):
            build_table(FORMULA, data, weights=bad)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, event) ~ C(id)", {}),
        ("Surv(time, event) ~ C(a):C(b)", {}),
        ("Surv(time, event) ~ bs(id, df=100000)", {}),
        ("Surv(time, event) ~ strata(id)", {"likelihood": "full"}),
        ("Surv(time, event) ~ a", {"draws": 10**9}),
        ("Surv(time, event) ~ a", {"draws": 10**6, "chains": 4}),
        ("Surv(time, event) ~ a", {"cuts": 10**9}),
        ("Surv(time, event) ~ a", {"cuts": 4000, "draws": 200_000}),
    ],
)
def test_limits_refuse_before_allocating(formula, options):
    number = np.arange(6000)
    data = pd.DataFrame({"time": number + 1, "event": 1, "id": number, "a": number % 100, "b": number % 97})
    fit_cox = bg.fit_cox
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="limit"):
            fit_cox(formula, data, sampler="metropolis", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6


def test_the_row_limit(data, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 5)
    with pytest.raises(LimitError, match="rows: 6 is past the limit of 5"):
        build_table(FORMULA, data)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 2.5},
        {"chains": True},
        {"chains": 0},
        {"method": "bayes"},
        {"ties": "exact"},
        {"target_accept": 1},
        {"random_seed": -1},
        {"cuts": [3, 2]},
        {"cuts": [-1, 2]},
        {"method": "mle", "cuts": 3},
        {"method": "mle", "priors": bg.Normal()},
        {"method": "mle", "likelihood": "nonsense"},
        {"method": "mle", "expected_changes": 5},
        {"expected_changes": 5},
        {"baseline": "random_walk", "sampler": "metropolis"},
        {"baseline": "changepoint", "likelihood": "partial"},
        {"baseline_prior": bg.HalfNormal()},
        {"sampler": "metropolis", "n_jobs": 0},
    ],
    ids=str,
)
def test_bad_options_are_refused(data, options):
    with pytest.raises(OptionError):
        bg.fit_cox(FORMULA, data, **options)
