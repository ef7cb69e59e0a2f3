"""The spellings of events in intervals, their mistakes, and grouped times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesgof as bg
from bayesgof.data.table import build_table
from bayesgof.errors import DataError, FormulaError

NA, INF = np.nan, np.inf
ENDS = pd.DataFrame({"a": [NA, 0, 2, 3, 4, 5], "b": [2, 3, 4, 3, NA, INF]})
INTERVALS = "Surv(a, b, type='interval2')"


def ends(left, data, **options):
    rows = build_table(f"{left} ~ 1", data, **options).rows
    return np.array([rows.outcome.lower, np.where(rows.ended, rows.last_seen, INF)])


def test_a_missing_end_is_censoring():
    assert_array_equal(ends(INTERVALS, ENDS), [[0, 0, 2, 3, 4, 5], [2, 3, 4, 3, INF, INF]])


@pytest.mark.parametrize("status", [[2, 3, 3, 1, 0, 0], ["left", "interval", "interval", "none", "right", "right"]])
def test_codes_give_the_same_as_ends(status):
    coded = pd.DataFrame({"t": [2, 0, 2, 3, 4, 5], "t2": [NA, 3, 4, NA, NA, NA], "status": status})
    assert_array_equal(ends("Surv(t, t2, status, type='interval')", coded), ends(INTERVALS, ENDS))


def test_left_censoring():
    data = pd.DataFrame({"t": [1.0, 2, 3], "seen": [0, 1, 0]})
    assert_array_equal(ends("Surv(t, seen, type='left')", data), [[0, 2, 0], [1, 2, 3]])


@pytest.mark.parametrize("as_text", [False, True])
def test_dates(as_text):
    began = pd.Series(pd.date_range("2020-01-01", periods=6, freq="17D"))
    days = ENDS.replace(INF, NA)
    dates = pd.DataFrame({"began": began, **{end: began + pd.to_timedelta(days[end], "D") for end in days}})
    dates = dates.apply(lambda column: column.dt.strftime("%Y-%m-%d")) if as_text else dates
    assert_array_equal(ends("Surv(a - began, b - began, type='interval2')", dates), ends(INTERVALS, ENDS))


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"na_rep": "NA"}, {"sep": "\t", "na_rep": "."}])
def test_files(style, tmp_path):
    (ENDS / 2).assign(x=range(6)).to_csv(tmp_path / "visits.csv", index=False, **style)
    assert_array_equal(ends(INTERVALS, bg.read_table(tmp_path / "visits.csv")), ends(INTERVALS, ENDS) / 2)


@pytest.mark.parametrize(
    ("row", "text"),
    [((5, 4), "b is before a"), ((-1, 4), "negative"), ((NA, -2), "negative"), ((NA, NA), "neither a nor b"),
     ((NA, INF), "neither a nor b"), ((INF, INF), "infinite")],
)  # fmt: skip
def test_impossible_ends_are_named(row, text):
    with pytest.raises(DataError, match=text):
        ends(INTERVALS, pd.concat([ENDS, pd.DataFrame([row], columns=["a", "b"], index=[6])]))


def test_a_row_must_enter_before_its_ends():
    with pytest.raises(DataError, match="free of the event when it enters"):
        ends("Surv(a, b, type='interval2', entry=e)", ENDS.assign(e=[0, 0, 3, 0, 0, 0]))


def test_a_status_of_zero_and_one_does_not_hide_the_second_end():
    with pytest.raises(DataError, match="interval2"):
        ends("Surv(a, b, b < 9, type='interval')", ENDS.fillna({"a": 0, "b": INF}))


def test_an_unknown_type_is_refused():
    with pytest.raises(FormulaError, match="interval2"):
        ends("Surv(a, b, type='interval3')", ENDS)


@pytest.mark.parametrize("names", [("lower", "upper"), ("L", "R"), ("time_left", "time_right"), ("u", "v")])
def test_ends_that_are_written_as_an_entry_are_refused_and_the_advice_runs(names):
    data = bg.datasets.load_bcdeter().rename(columns=dict(zip(("lower", "upper"), names, strict=True)))
    data["e"] = data[names[1]].notna()
    both = ", ".join(names)
    with pytest.raises(DataError, match=rf'Surv\({both}, type="interval2"\).*Surv\({names[1]}, e, entry={names[0]}\)'):
        bg.fit_cox(f"Surv({both}, e) ~ treat", data, method="mle")
    assert bg.fit_cox(f'Surv({both}, type="interval2") ~ treat', data, method="mle").coef.item() > 0.5


@pytest.mark.parametrize(
    "left",
    ["Surv(start, stop, e)", "Surv(left_trunc, right_time, e)", "Surv(upper, e, entry=lower)", "Surv(t1, t2, e)"],
)
def test_true_delayed_entry_is_taken(left):
    entry, stop = np.arange(8.0), np.arange(8.0) + 2.5
    names = {"start": "stop", "left_trunc": "right_time", "lower": "upper", "t1": "t2"}
    data = pd.DataFrame(dict.fromkeys(names, entry) | dict.fromkeys(names.values(), stop) | {"e": [1, 0] * 4})
    rows = build_table(f"{left} ~ 1", data).rows
    assert_array_equal([rows.start, rows.stop], [entry, stop])


def visits(counts, censored=()):
    """The ends of the interval at each time, given how many events it has, and of rows that are censored."""
    data = pd.DataFrame({"t": [*counts, *censored], "n": [*counts.values(), *[1] * len(censored)]})
    table = build_table("Surv(t, e) ~ 1", data.assign(e=data.index < len(counts)), counts="n")
    return table.with_visits().rows.outcome.lower


def test_a_visit_closes_the_interval_that_the_last_one_opened():
    assert_allclose(visits({3: 20, 6: 30, 12: 25, 24: 12}, censored=[6, 7, 30]), [0, 3, 6, 12, 6, 6, 30])


def test_years_without_events_do_not_widen_the_next():
    assert_allclose(visits({1: 40, 2: 20, 3: 6, 7: 1}), [0, 1, 2, 6])


def test_an_event_between_visits_does_not_shorten_the_others():
    assert_allclose(visits({6: 40, 11.5: 1, 12: 40, 18: 30})[[0, 2, 3]], [0, 6, 12])


def test_splitting_rows_between_visits_changes_nothing():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(300), "x": rng.normal(size=300), "start": 0.0})
    data = data.assign(t=np.ceil(rng.exponential(2 * np.exp(data["x"] / 2))), e=True)
    data = data.assign(e=data["t"] <= 4, t=data["t"].clip(upper=4))
    long = data[data["t"] > 1.5]
    split = pd.concat([data.drop(long.index), long.assign(t=1.5, e=False), long.assign(start=1.5)], ignore_index=True)

    options = {"family": "weibull", "method": "mle", "subject": "id"}
    whole, parts = (bg.fit_parametric("Surv(start, t, e) ~ x", one, **options) for one in (data, split))
    assert_allclose(parts.summary()["coef"], whole.summary()["coef"], atol=1e-7)
    assert whole.coef["x"] == pytest.approx(0.5, abs=0.15)
