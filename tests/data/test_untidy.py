"""Untidy columns, in frames and in files, give the tidy result or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import bayesgof as bg
from bayesgof import limits
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.spellings import bare
from bayesgof.data.table import build_table
from bayesgof.errors import BayesgofError, BayesgofWarning, DataError, FileFormatError, LimitError, ValidityWarning

N = 24
DATA = pd.DataFrame({"time": 7 + 13 * np.arange(N), "died": np.arange(N) % 3 > 0, "x": np.arange(N) * 7 % 11})
WORDS = np.where(DATA["died"], "Dead", "Alive").astype(object)
CSV = DATA.to_csv(index=False).encode()


def with_status(changes):
    status = WORDS.copy()
    status[list(changes)] = list(changes.values())
    return DATA.assign(status=status)


@pytest.fixture(params=["frame", "csv", "xlsx"])
def table(request, tmp_path):
    """`build_table` on a frame, or on the same after a trip through a file."""

    def table(formula, frame, **options):
        if request.param != "frame":
            path = tmp_path / f"data.{request.param}"
            (frame.to_csv if request.param == "csv" else frame.to_excel)(path, index=False)
            frame = bg.read_table(path, columns=SurvivalFormula(formula).columns)
        return build_table(formula, frame, **options)

    return table


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Dead", " dead."),
        ("non-smoker", "Non smoker"),
        ("Stage 1", "stage_1"),
        ("< 50", "<50"),
        ("CR", "\uff23\uff32"),  # full-width letters
        ("d\u00e9c\u00e8s", "de\u0301ce\u0300s"),  # accents as marks of their own
    ],
)
def test_spellings_that_are_one(first, second):
    assert bare(first) == bare(second)


@pytest.mark.parametrize(
    ("first", "second"), [("ER+", "ER-"), ("ER-", "ER"), ("1.5", "15"), ("1-2", "12"), ("<5", ">5")]
)
def test_marks_that_mean_something(first, second):
    assert bare(first) != bare(second)


@pytest.mark.parametrize("event", ['status == "Dead"', 'status != "Dead"', 'status %in% c("Dead")', '"Dead" == status'])
@pytest.mark.parametrize("other", ["dead", "DEAD", "Dead."])
def test_an_event_with_two_spellings_is_refused(table, event, other):
    with pytest.raises(DataError, match=f"both 'Dead' and '{other}'"):
        table(f"Surv(time, {event}) ~ x", with_status({1: other}))


@pytest.mark.parametrize("event", ['status %in% c("Dead", "dead")', 'status == "Dead" | status == "dead"'])
def test_naming_both_spellings_counts_both(table, event):
    assert_array_equal(table(f"Surv(time, {event}) ~ x", with_status({1: "dead"})).rows.event, DATA["died"])


def test_text_that_matches_no_value(table):
    with pytest.raises(DataError, match="no value of status is 'alive', but 'Alive' is"):
        table('Surv(time, status != "alive") ~ x', with_status({}))
    with pytest.raises(DataError, match="no value of status is 'Censored'; it has 2 values: 'Alive', 'Dead'"):
        table('Surv(time, status != "Censored") ~ x', with_status({}))
    with pytest.raises(DataError, match="no value of arm is 'c'"):
        table('Surv(time, died) ~ I(arm %in% c("a", "c"))', DATA.assign(arm=np.resize(["a", "b"], N)))


@pytest.mark.parametrize("word", ["N/A", "n/a", "null", "?"])
def test_a_word_for_no_value_is_not_counted_as_censored_until_it_is_named(table, word):
    data = with_status({0: word})
    with pytest.raises(DataError, match="would be taken for a known status") as caught:
        table('Surv(time, status == "Dead") ~ x', data)
    advice = str(caught.value).partition("count it as censored with ")[2]
    assert_array_equal(table(f"Surv(time, {advice}) ~ x", data).rows.event, DATA["died"])


def test_causes_with_other_spellings_are_not_taken_for_competing_ones(table):
    for change, message in (("dead", "both 'Dead' and 'dead'"), ("alive", "both 'Alive'"), ("N/A", "known status")):
        with pytest.raises(DataError, match=message):
            table("Surv(time, status) ~ x", with_status({0: change}), causes=("Dead", "Alive"))


@pytest.mark.parametrize("term", ["sex", "C(sex)", "x + strata(sex)", "tv(sex)", 'I(sex == "Male")'])
def test_levels_with_two_spellings_are_named(table, term):
    data = DATA.assign(sex=np.resize(["Male", "Female", "male", "Female"], N))
    with pytest.raises(DataError, match="'Male' and 'male'"):
        table(f"Surv(time, died) ~ {term}", data)
    assert len(table('Surv(time, died) ~ C(sex, levels=c("Female", "Male", "male"))', data).names) == 2


@pytest.mark.parametrize("form", ["{}%", "{} mg/dl", "${}"])
def test_numbers_with_a_unit_are_named(table, form):
    data = DATA.assign(dose=[form.format(10 * (k % 4)) for k in range(N)])
    with pytest.warns(ValidityWarning, match="numbers with a unit"):
        table("Surv(time, died) ~ dose", data)
    assert len(table("Surv(time, died) ~ C(dose)", data).names) == 3


@pytest.mark.parametrize("every", [2, 12])
def test_a_plus_is_named_as_the_mark_of_censoring(table, every):
    data = DATA.assign(time=[f"{time}{'+' * (k % every == 0)}" for k, time in enumerate(DATA["time"])])
    with pytest.raises(DataError, match="marks censoring, so split the column"):
        table("Surv(time, died) ~ x", data)


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%d %H:%M:%S"])
def test_dates_subtract_to_days(table, form):
    enrolled = pd.Timestamp("2015-12-20") + pd.to_timedelta(40 * np.arange(N), "D")
    dates = {"enrolled": enrolled, "seen": enrolled + pd.to_timedelta(DATA["time"].to_numpy(), "D")}
    data = DATA.assign(**{name: values.strftime(form) if form else values for name, values in dates.items()})
    assert_array_equal(table("Surv(seen - enrolled, died) ~ x", data).rows.stop, DATA["time"])


@pytest.mark.parametrize("odd", ["03/04/2015", "2015-02-30"])
def test_dates_that_could_be_misread_are_refused(table, odd):
    data = DATA.assign(enrolled="2014-01-01", seen=[odd] + ["2016-01-01"] * (N - 1))
    with pytest.raises(DataError, match=f"seen holds '{odd}'"):
        table("Surv(seen - enrolled, died) ~ x", data)


def dated(as_text=True):
    """Follow-up as dates. The date of death is blank for the living."""
    enrolled = pd.Timestamp("2015-12-20") + pd.to_timedelta(40 * np.arange(N), "D")
    seen = pd.Series(enrolled + pd.to_timedelta(DATA["time"].to_numpy(), "D"))
    dates = pd.DataFrame({"enrolled": enrolled, "seen": seen, "death": seen.where(DATA["died"])})
    dates["lost"] = seen.mask(DATA["died"])
    return DATA.join(dates.apply(lambda column: column.dt.strftime("%Y-%m-%d")) if as_text else dates)


@pytest.mark.parametrize("as_text", [True, False])
def test_the_first_of_two_dates(table, as_text):
    rows = table("Surv(pmin(seen, '2018-12-20') - enrolled, died) ~ x", dated(as_text)).rows
    assert_array_equal(rows.stop, np.minimum(DATA["time"], 1096 - 40 * np.arange(N)))


@pytest.mark.filterwarnings("ignore::bayesgof.errors.DroppedRowsWarning")
@pytest.mark.parametrize("as_text", [True, False])
@pytest.mark.parametrize(
    "left",
    [
        "Surv(seen - enrolled, death)",
        "Surv(seen - enrolled, !is.na(death))",
        "Surv(pmin(death, lost, na.rm=TRUE) - enrolled, died)",
        "Surv(pmin(death, lost) - enrolled, died)",
    ],
)
def test_a_date_that_is_blank_without_an_event_must_become_a_column(left, as_text):
    with pytest.raises(BayesgofError, match=r"notna\(\).*fillna\(\)"):
        build_table(f"{left} ~ x", dated(as_text))


@pytest.mark.parametrize(("n_dates", "problem"), [(12, ValidityWarning), (48, LimitError)])
def test_a_date_as_a_term_is_offered_as_a_trend(n_dates, problem):
    days = 3 * (np.arange(2 * N) % n_dates)
    data = pd.concat([DATA, DATA], ignore_index=True)
    data["first seen"] = (pd.Timestamp("2020-02-20") + pd.to_timedelta(days, "D")).strftime("%Y-%m-%d")
    with pytest.raises(problem, match="holds dates") as caught:  # here, warnings are errors
        build_table("Surv(time, died) ~ `first seen`", data)
    advice = re.search(r"I\(.*?\)", str(caught.value))[0]
    assert_array_equal(build_table(f"Surv(time, died) ~ {advice}", data).rows.x[:, 0], days)


def test_the_starting_date_gives_no_outcome_away():
    assert build_table("Surv(seen - enrolled, died) ~ x", dated()).outcome_columns == ["died", "seen"]
    assert build_table("Surv(400 - time, died) ~ x", DATA).outcome_columns == ["died", "time"]


def test_a_status_with_no_zero_may_hide_the_censored():
    data = DATA.assign(status=np.where(DATA["died"], 1 + 2 * (DATA["x"] > 8), 2))
    with pytest.raises(DataError, match=r"status is never 0, so every other code.*\(10 rows\)"):
        bg.fit_fine_gray("Surv(time, status) ~ x", data, cause=1, method="mle")
    for censored, n_competing in ((2, 2), (None, 10)):
        fit = bg.fit_fine_gray("Surv(time, status) ~ x", data, cause=1, censored=censored, method="mle")
        assert f"14 events, {n_competing} competing events" in repr(fit)


def test_zero_padded_numbers(table):
    data = DATA.assign(time=DATA["time"].map("{:04}".format), x=DATA["x"].map("{:03}".format))
    with pytest.raises(DataError, match=re.escape("write as.numeric(x)")):
        table("Surv(time, died) ~ x", data)
    rows = table("Surv(time, died) ~ as.numeric(x)", data).rows
    assert_array_equal([rows.stop, rows.x[:, 0]], DATA[["time", "x"]].T)


@pytest.mark.parametrize(
    "right",
    [
        "(" + " + ".join(f"x{j}" for j in range(10)) + ")^7",
        "(a + b)^1000000000",
        " * ".join("abcdefghijklmnopqrstuvwxyz"),
    ],
)
def test_terms_that_would_take_for_ever_to_multiply_out_are_refused(right):
    with pytest.raises(LimitError, match="multiplying out"):
        SurvivalFormula(f"Surv(time, died) ~ {right}")


def test_a_repeated_header_matters_only_if_it_is_needed(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("a,b,a\n1,2,3\n4,5,7\n")
    assert bg.read_table(path, columns=["b"]).to_dict("list") == {"a_1": [1, 4], "b": [2, 5], "a_3": [3, 7]}
    with pytest.warns(BayesgofWarning, match="share the name"):
        bg.read_table(path)
    with pytest.raises(FileFormatError, match="columns 1, 3 share the name 'a'"):
        bg.read_table(path, columns=["A"])


def test_row_names_of_a_subset(tmp_path):
    subset = DATA.iloc[[5, 2, 9, 20]]
    subset.to_csv(tmp_path / "data.tsv", sep="\t", index_label=False)
    with pytest.warns(BayesgofWarning, match="R's row names"):
        assert_frame_equal(bg.read_table(tmp_path / "data.tsv"), subset)


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members:
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped(("export/data.csv", content), ("__MACOSX/export/._data.csv", b"\0")),
}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_files_are_read_within_the_size_limit(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"data.csv.{suffix}"
    path.write_bytes(PACKERS[suffix](CSV))
    assert_frame_equal(bg.read_table(path), DATA)
    path.write_bytes(PACKERS[suffix](CSV)[:-30])
    with pytest.raises(FileFormatError, match="cannot be read"):
        bg.read_table(path)
    path.write_bytes(PACKERS[suffix](CSV * 1000))
    monkeypatch.setattr(limits, "FILE_BYTES", 50_000)
    with pytest.raises(LimitError, match="unpacked bytes"):
        bg.read_table(path)


def test_an_archive_of_several_files_names_them(tmp_path):
    (tmp_path / "data.zip").write_bytes(zipped(("a.csv", CSV), ("b.csv", CSV)))
    with pytest.raises(FileFormatError, match="a.csv, b.csv"):
        bg.read_table(tmp_path / "data.zip")


def test_standard_input_takes_any_format(monkeypatch):
    workbook = io.BytesIO()
    DATA.to_excel(workbook, index=False)
    for content in (CSV, gzip.compress(CSV), workbook.getvalue(), DATA.to_parquet()):
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content), isatty=lambda: False))
        assert_frame_equal(bg.read_table("-"), DATA)
