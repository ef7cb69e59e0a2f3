"""Files as people save them give the clean table, or an error that names the cause."""

import csv
import datetime
import decimal
import io
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayesgof as bg
from bayesgof import limits
from bayesgof.errors import BayesgofWarning, DataError, FileFormatError, LimitError, OptionError
from bayesgof.io.reading import csv_rows, read_table
from bayesgof.io.reading.values import tidy

CLEAN = "time,died,centre,dose\n12.5,TRUE,Zürich,10\n3.25,FALSE,Köln,NA\n140,TRUE,None,1500\n"
EXPECTED = pd.DataFrame(
    {
        "time": [12.5, 3.25, 140],
        "died": [True, False, True],
        "centre": ["Zürich", "Köln", "None"],
        "dose": [10, np.nan, 1500],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [list(EXPECTED), [12.5, True, "Zürich", 10], [3.25, False, "Köln", None], [140, True, "None", 1500]]


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return workbook


def one_column(cells, sep=","):
    return f"arm{sep}x\n" + "".join(f"a{sep}{cell}\n" for cell in cells)


def same(frame, expected=EXPECTED):
    assert_frame_equal(frame, expected, check_exact=True)


SAVED_FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32"]},
    **{name: f"\ufeff{CLEAN}".encode(name) for name in ["utf-16-be", "utf-32-be"]},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "decimal commas": EUROPEAN,
    "decimal commas and a dot": EUROPEAN.replace("NA", "."),
    "separator hint": "sep=;\n" + EUROPEAN,
    "title": "Trial 7, final\n\n" + CLEAN,
    "titles with commas": "Trial 7, final\nBern, 2024\n" + EUROPEAN,
    "padded title": "Trial 7,,,\n,,,\n" + CLEAN,
    "comments": "# from a, b, c, d, e\n# rows: 3\n" + CLEAN,
    "group names": "Outcome,,Site,Drug\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "no-break spaces": CLEAN.replace(",", "\xa0,"),
    "spaces around quotes": CLEAN.replace("Köln", ' "Köln" '),
    "truth case": CLEAN.replace("TRUE", "tRue", 1).replace("FALSE", "false"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    **{f"missing as {gap!r}": CLEAN.replace("NA", gap) for gap in ["", ".", " . ", "NaN", "n/a", "#N/A"]},
}


@pytest.mark.parametrize("columns", [None, ["time", "died"]])
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_clean_table(read, form, columns):
    same(read(SAVED_FORMS[form], columns=columns))


def test_an_assumed_code_page_is_reported_only_where_it_matters(read):
    with pytest.warns(BayesgofWarning, match="cp1252.*Zürich"):
        same(read(CLEAN.encode("cp1252")))
    same(read(CLEAN.encode("cp1252"), encoding="cp1252"))
    same(read(CLEAN.encode("cp1252"), columns=["time"]))


def test_another_script_needs_its_encoding(read):
    content = "time,city\n1,Москва\n".encode("cp1251")
    with pytest.warns(BayesgofWarning, match="gives 'Ìîñêâà'; give the encoding .* cp1251"):
        read(content)
    assert read(content, encoding="cp1251")["city"].tolist() == ["Москва"]
    content = "time,city\n1,Piešťany\n".encode("cp1250")
    with pytest.raises(FileFormatError, match="give its encoding, such as cp1250"):
        read(content)
    assert read(content, encoding="cp1250")["city"].tolist() == ["Piešťany"]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("text", [CLEAN, "time,died\n5,1\n"])
def test_unicode_without_a_byte_order_mark_needs_its_encoding(read, text, encoding):
    with pytest.raises(FileFormatError, match=f"give its encoding.* {encoding}"):
        read(text.encode(encoding))
    same(read(text.encode(encoding), encoding=encoding), read(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_overrides_the_stated_encoding(read, encoding):
    same(read(CLEAN.encode(encoding), encoding="cp1250"))


@pytest.mark.parametrize("label", ["≥65", "−2", "€5", "§", "µg/L", "男"])
@pytest.mark.parametrize("rows", [1, 1000])
def test_symbols_in_utf8_are_never_taken_for_cp1252(read, label, rows):
    assert read("t,x\n" + f"1,{label}\n2,a\n3,b\n" * rows)["x"][0] == label


def test_damaged_utf8_is_reported(read):
    content = "a,b\n1,é\n".encode() + b"2,\xe9\n"
    with pytest.warns(BayesgofWarning, match="not UTF-8 .* gives 'Ã©'"):
        read(content)
    with pytest.raises(FileFormatError, match="line 3 is not valid utf-8"):
        read(content, encoding="utf-8")


def test_headers_take_the_requested_spelling(read):
    assert list(read(" TIME ,Age\n1,2\n", columns=["time", "absent"])) == ["time", "Age"]
    assert list(read(" TIME ,Age\n1,2\n")) == ["TIME", "Age"]
    assert list(read("Time,time\n1,2\n", columns=["time"])) == ["Time", "time"]
    with pytest.raises(FileFormatError, match="'Time' or 'TIME'"):
        read("Time,TIME\n1,2\n", columns=["time"])


def test_requested_names_find_the_header_but_a_level_does_not(read):
    frame = read("Study,Alpha\nRows,2\ntime,died\n5,1\n6,0\n", columns=["time", "died"])
    assert frame.to_dict("list") == {"time": [5, 6], "died": [1, 0]}
    assert read("t,arm\n1,control\n2,drug\n3,control\n", columns=["drug"])["t"].tolist() == [1, 2, 3]


def test_a_first_row_of_words_is_not_taken_for_the_header(read):
    frame = read(",arm,x\nr1,a,lost\nr2,b,2\nr3,a,3\n", columns=["arm"])
    assert frame["arm"].tolist() == ["a", "b", "a"]
    with pytest.raises(DataError, match="'lost' \\(line 2\\)"):
        read(",arm,x\nr1,a,lost\nr2,b,2\nr3,a,3\n")


@pytest.mark.parametrize(
    ("content", "index"),
    [
        ('"","time","died"\n"3",5,1\n"1",6,0\n', [3, 1]),
        ('"time" "died"\n"3" 5 1\n"1" 6 0\n', [3, 1]),
        ("time\tdied\n1\t5\t1\n2\t6\t0\n", [1, 2]),
        (" time died\n0 5 1\n1 6 0\n", [0, 1]),
        ("time,died\n0,5,1\n1,6,0\n", [0, 1]),
        ("time;died\nAnn;5;1\nBob;6;0\n", ["Ann", "Bob"]),
    ],
)
def test_row_names_become_the_index(read, content, index):
    same(read(content), pd.DataFrame({"time": [5, 6], "died": [1, 0]}, index=index))


def test_other_unnamed_columns_are_kept(read):
    assert list(read(",time,died,\na,5,1,x\na,6,0,\n")) == ["unnamed_1", "time", "died", "unnamed_4"]


@pytest.mark.parametrize(("sep", "mark", "gap"), [(",", ".", "NA"), (";", ",", "NA"), (",", ".", "n/a")])
def test_floats_round_trip(read, sep, mark, gap):
    rng = np.random.default_rng(1)
    values = rng.normal(size=1500) * 10.0 ** rng.integers(-300, 300, 1500)
    cells = [repr(value).replace(".", mark) for value in values.tolist()]
    np.testing.assert_array_equal(read(one_column([*cells, gap], sep))["x"], [*values, np.nan])


@pytest.mark.parametrize(
    ("cells", "sep", "mark", "values"),
    [
        (["1.234", "5000"], ",", None, [1.234, 5000]),
        (["1.234", "5.678"], ",", None, [1.234, 5.678]),
        (["1.234", "5", "0.125"], ",", None, [1.234, 5, 0.125]),
        (["1.234", "2.5"], ";", None, [1.234, 2.5]),
        (["1,234", "2,5"], ";", None, [1.234, 2.5]),
        (["1.234", "5"], ";", ",", [1234, 5]),
        (["1.234", "5"], ";", ".", [1.234, 5]),
        (['"1,234"', "5"], ",", ".", [1234, 5]),
        (['"1,234"', "5"], ",", ",", [1.234, 5]),
        (['"1,234"', '"2,000.5"'], ",", None, [1234, 2000.5]),
        (["1.234", "2.000,5"], ";", None, [1234, 2000.5]),
        (["1\xa0234,5", "\u22122"], ";", None, [1234.5, -2]),
        (["Inf", "1e3"], ",", None, [np.inf, 1000]),
    ],
)
def test_marks_in_numbers(read, cells, sep, mark, values):
    assert read(one_column(cells, sep), decimal=mark)["x"].tolist() == values


@pytest.mark.parametrize(
    "content",
    [
        one_column(["5", '"1,234"']),
        one_column(["2.5", '"1,234"']),
        one_column(["5", "1.234"], ";"),
        one_column(["5", "1.234"], ","),
        one_column(["5", "1,234"], ";"),
        "y;x\n0,5;5\n1,5;1.234\n",
    ],
)
def test_a_number_with_two_readings_is_refused_if_needed(read, content):
    with pytest.raises(FileFormatError, match=r"'x' has '1.234' \(line 3\).*decimal"):
        read(content)
    assert isinstance(read(content, columns=["arm"])["x"][1], str)


def test_faults_far_below_the_sampled_rows_are_found(read):
    with pytest.raises(FileFormatError, match="line 1502"):
        read(one_column(["2,5"] * 1500 + ["1.234"], ";"))
    with pytest.raises(DataError, match=r"'2.5' \(line 1502\)"):
        read(one_column(["2,5"] * 1500 + ["2.5"], ";"))
    assert read(one_column(["7"] * 1500 + ["007"]))["x"].nunique() == 2


@pytest.mark.parametrize("cells", [range(300), [0, 1] * 150, ["TRUE", "FALSE"] * 150])
@pytest.mark.parametrize("word", ["lost", "None", "<5", "#DIV/0!", "1_0"])
def test_a_stray_word_is_named(read, cells, word):
    content = one_column([*cells, word])
    with pytest.raises(DataError, match=f"column 'x' .* '{word}' \\(line 302\\)"):
        read(content)
    assert read(content, columns=["arm"])["x"].iloc[-1] == word


def test_a_frequent_word_among_measurements_is_refused(read):
    with pytest.raises(DataError, match="and 197 more"):
        read(one_column([*range(100), *["<LOD"] * 200]))


def test_line_numbers_count_titles_blanks_and_breaks_in_cells(read):
    with pytest.raises(DataError, match=r"'\?' \(line 8\)"):
        read('Title\nnote,x\n"a\n\nb",1\n\nc,2\nd,?\n')


@pytest.mark.parametrize(
    "cells",
    [
        ["007", "7", "012"],
        ["12345678901234567891", "12345678901234567892"],
        ["None", "null", "N/A", "mild"],
        ["F", "F"],
        ["F", "T"],
        ["F", "M"],
        ["0", "1", "2", "3+"] * 3,
        ["2024-01-02", "01.02.2024"],
    ],
)
def test_text_stays_as_written(read, cells):
    assert read(one_column(cells))["x"].tolist() == cells


def test_a_quote_within_a_field_is_a_character(read):
    frame = read('height,note,x\n5\'11","a, ""b""",1\n6\'1", "c,\n\nd" ,2\n')
    assert frame.to_dict("list") == {"height": ["5'11\"", "6'1\""], "note": ['a, "b"', "c,\n\nd"], "x": [1, 2]}


def test_truth_values_with_gaps(read):
    same(read(one_column(["true", "NA", "FALSE"]))[["x"]], pd.DataFrame({"x": pd.array([True, None, False])}))


def test_a_level_named_total_is_data(read):
    assert len(read("surgery,time\nTotal,1\nPartial,2\nTotal,3\n")) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n ,\n", "is empty"),
        (bytes(range(256)), "binary"),
        ("a,b\n1,2\0\n", "line 2 has a NUL"),
        ("<html><table>", "HTML"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3 .* 2 fields where 3"),
        ("a,b,c\n1,2,3\n4,5,5,\n6,7,8\n", "line 3 .* 4 fields where 3"),
        ("a,b,c\n1,2\n4,5\n", "line 2 .* 2 fields where 3"),
        ("a,b\n10.5,2,3\n40,5,6\n", "2 names but the rows have 3"),
        ('a,b\n1,"x\n2,y\n3,"z\n', "line 2 has a quotation mark"),
        ('a,b\n1,2\n""\xa0,3\n4,5\n', "line 3 has a quotation mark"),
        ("1,2.5,f\n2,3.5,m\n", "no header"),
        ("a,b\n1,2\n3,4\nSource: registry\n", "line 4"),
        ("id,a,b\nx,1,2\ny,3,4\nSource: registry,,\n", "line 4 .* note"),
        ("id,a\nx,1\ny,2\nTotal,3\n", "line 4 .* summary"),
        ("a,b\n1,2\n3,4\n5,6\n7,8\n16,20\n", "line 6 holds the sums"),
    ],
)
def test_broken_files_are_refused_in_one_line(read, content, message):
    with pytest.raises(FileFormatError, match=message) as caught:
        read(content, columns=["a"])
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("sep", [",", "\t", "|", " "])
def test_rows_and_cells_agree_with_the_csv_module(sep):
    rng = np.random.default_rng(2)
    pieces = ["a", "1", "é", " ", "\xa0", sep, sep, "\n", "\n", '"', '""', f'"a{sep}b"', f'"{sep}"']
    n_read = n_refused = 0
    for _ in range(1500):
        lines = "".join(rng.choice(pieces, rng.integers(12))).split("\n")
        text = "".join(line.rstrip(" ") + "\n" for line in lines)
        # The csv module refuses spaces after a closing quote, which we allow.
        if sep != " " and '" ' in text:
            continue
        data = text.encode()
        rows = csv_rows.measure_rows(data, sep)
        try:
            records = list(csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=True))
        except csv.Error:
            assert rows["width"][-1] == csv_rows.UNCLOSED
            n_refused += 1
            continue
        expected = [list(map(tidy, record)) for record in records if "".join(record).strip()]
        assert rows["width"].tolist() == list(map(len, expected))
        assert csv_rows.parse_cells(data, sep, rows) == expected
        n_read += 1
    assert n_read > 500 and n_refused > 100


def test_a_header_alone_is_refused(read):
    with pytest.raises(DataError, match="no data rows"):
        read("time,died\n")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "rds", "csv.zst"])
def test_content_that_is_not_what_the_name_says(read, suffix):
    with pytest.raises(FileFormatError, match="data"):
        read(CLEAN, f"data.{suffix}")


def test_text_is_read_whatever_it_resembles(read):
    same(read(CLEAN, "data.xls"))
    assert list(read("PAR1,time\n1,2\n")) == ["PAR1", "time"]


def test_paths_that_are_not_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("a,b\n1,2\n")
    for path, message in [(tmp_path, "directory"), ("no.csv", "not exist")]:
        with pytest.raises(FileFormatError, match=message):
            read_table(path)
    with pytest.raises(FileFormatError, match="only local"):
        read_table((tmp_path / "data.csv").as_uri())


@pytest.mark.parametrize(
    "options", [{"sep": ";;"}, {"decimal": "x"}, {"encoding": "klingon"}, {"sheet": "a"}, {"columns": [1]}]
)
def test_bad_options(read, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_stated_separator(read):
    same(read(CLEAN.replace(",", ":"), sep=":"))
    same(read(CLEAN.replace(",", "\t"), sep="tab"))


def test_a_sheet_with_a_title_a_margin_and_gaps(workbook):
    rows = [["Trial"], [], *([None, *row] for row in ROWS[:2]), [], *([None, *row] for row in ROWS[2:])]
    same(read_table(workbook(data=rows)))


def test_several_sheets_need_a_name(workbook):
    path = workbook(notes=[["read me"]], data=ROWS)
    with pytest.raises(FileFormatError, match="'notes', 'data'"):
        read_table(path)
    with pytest.raises(FileFormatError, match="no sheet named 'other'"):
        read_table(path, sheet="other")
    same(read_table(path, sheet="Data"))


def test_sheet_cells(workbook):
    day = datetime.date(2024, 1, 2)
    path = workbook(data=[["id", "x", "day"], ["007", 1.234, day], ["008", "2,5", day]])
    expected = {"id": ["007", "008"], "x": [1.234, 2.5], "day": ["2024-01-02"] * 2}
    assert read_table(path, decimal=",").to_dict("list") == expected
    with pytest.raises(DataError, match=r"'#DIV/0!' \(row 4\)"):
        read_table(workbook(data=[["x"], [1], [2], ["#DIV/0!"]]))


def test_formulas_need_a_stored_result(workbook, tmp_path):
    path = workbook(data=[["x", "y"], [1, "=A2*2"]])
    with pytest.raises(FileFormatError, match="cell B2"):
        read_table(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v />", b"<v>2</v>").replace(b"<v></v>", b"<v>2</v>"))
    assert read_table(tmp_path / "saved.xlsx")["y"].tolist() == [2]


def test_a_legacy_workbook(read, monkeypatch):
    # Nothing installed writes .xls, so the sheet is given as bare BIFF2 records, without the container.
    def record(code, body):
        return struct.pack("<HH", code, len(body)) + body

    def cell(row, column, value):
        place = struct.pack("<HH3x", row, column)
        if isinstance(value, bool):
            return record(5, place + bytes([value, 0]))
        if isinstance(value, str):
            return record(4, place + bytes([len(value)]) + value.encode("latin-1"))
        return b"" if value is None else record(3, place + struct.pack("<d", value))

    cells = b"".join(cell(i, j, value) for i, row in enumerate(ROWS) for j, value in enumerate(row))
    monkeypatch.setattr("bayesgof.io.reading._SIGNATURES", {b"\x09\x00": "xls"})
    same(read(record(9, b"\x00\x00\x10\x00") + cells + record(10, b""), "data.xls"))


def test_parquet(tmp_path):
    path = tmp_path / "data.parquet"
    saved = EXPECTED.assign(time=EXPECTED["time"].map(decimal.Decimal), dose=EXPECTED["dose"].astype("Int16"))
    saved.rename(columns=str.upper).set_index("TIME").to_parquet(path)
    same(read_table(path, columns=list(EXPECTED)))
    pd.DataFrame({"x": pd.Categorical(["2", "1"], ["2", "1"]), "y": [True, None]}).to_parquet(path)
    frame = read_table(path)
    assert list(frame["x"].cat.categories) == ["2", "1"]
    assert frame["y"].dtype == "boolean"


@pytest.mark.parametrize("byteorder", ["<", ">"])
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_keeps_codes_and_widens_numbers(tmp_path, version, byteorder):
    path = tmp_path / "data.dta"
    saved = pd.DataFrame({"died": np.int8([1, 0]), "time": [0.1, np.nan], "arm": ["a", ""]})
    labels = {"died": {0: "alive", 1: "dead"}}
    saved.to_stata(path, write_index=False, version=version, byteorder=byteorder, value_labels=labels)
    same(read_table(path), pd.DataFrame({"died": [1, 0], "time": [0.1, np.nan], "arm": ["a", np.nan]}))


WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet", "dta": "to_stata"}


def save(frame, folder, suffix):
    path = folder / f"data.{suffix}"
    getattr(frame, WRITERS[suffix])(path)
    return path


@pytest.mark.parametrize("suffix", ["parquet", "dta", "xlsx"])
def test_codes_stored_as_text_stay_text(tmp_path, suffix):
    codes = {"region": ["NA", "EU", "APAC"], "code": ["250.1", "250.10", "250.2"]}
    frame = read_table(save(pd.DataFrame(codes), tmp_path, suffix))
    assert frame[list(codes)].to_dict("list") == codes


@pytest.mark.parametrize("suffix", ["parquet", "dta"])
def test_only_blank_text_is_missing_where_columns_have_types(tmp_path, suffix):
    text = {"a": ["1", "2", "lost"], "b": ["TRUE", "FALSE", "TRUE"], "c": [".", "#N/A", "nan"], "d": ["1,5", "2", "3"]}
    frame = read_table(save(pd.DataFrame(text | {"gaps": ["x", "", None]}), tmp_path, suffix))
    assert frame[list(text)].to_dict("list") == text
    assert frame["gaps"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("cells", "beside", "expected"),
    [
        ([250.1, "250.10", 250.2], 1, ["250.1", "250.10", "250.2"]),
        (["12.5", "3.10", "12.5"], 1, [12.5, 3.1, 12.5]),
        (["EU", "NA", "AS"], "NA", ["EU", None, "AS"]),
        (["M", "NA", "F"], 1, ["M", None, "F"]),
        (["YES", "NA", "NO"], 1, ["YES", None, "NO"]),
        (["placebo", "NA", "drug"], 1, ["placebo", None, "drug"]),
    ],
)
def test_a_workbook_still_has_numbers_and_gaps_that_were_typed_as_text(workbook, cells, beside, expected):
    column = read_table(workbook(data=[["x", "y"], *zip(cells, [2, 3, beside], strict=True)]))["x"]
    assert [None if pd.isna(value) else value for value in column] == expected


def test_a_table_that_pandas_printed(read):
    lung = bg.datasets.load_lung()[["time", "status", "age"]]
    assert_frame_equal(read(lung.to_string(), "table.txt"), lung)
    subset = lung[lung["age"] > 70]
    with pytest.warns(BayesgofWarning, match=r"the first \(0, 5, "):
        assert_frame_equal(read(subset.to_string(), "table.txt"), subset)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_format_without_types_names_a_stray_word(tmp_path, suffix):
    with pytest.raises(DataError, match="'lost'"):
        read_table(save(pd.DataFrame({"x": ["1", "2", "lost"], "y": 1}), tmp_path, suffix))


@pytest.mark.parametrize("suffix", WRITERS)
def test_limits(tmp_path, monkeypatch, suffix):
    path = save(EXPECTED, tmp_path, suffix)
    monkeypatch.setattr(limits, "ROWS", 3)
    assert len(read_table(path)) == 3
    monkeypatch.setattr(limits, "ROWS", 2)
    with pytest.raises(LimitError, match="rows in"):
        read_table(path)
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(LimitError, match="bytes in"):
        read_table(path)


def test_the_unpacked_size_of_a_workbook_counts(workbook, monkeypatch):
    path = workbook(data=ROWS)
    monkeypatch.setattr(limits, "FILE_BYTES", path.stat().st_size)
    with pytest.raises(LimitError, match="unpacked"):
        read_table(path)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta"])
def test_truncated_files(tmp_path, read, suffix):
    with pytest.raises(FileFormatError, match="cannot be read as"):
        read(save(EXPECTED, tmp_path, suffix).read_bytes()[:-30], f"cut.{suffix}")


@pytest.mark.parametrize(
    ("suffix", "module", "extra"), [("xlsx", "openpyxl", "excel"), ("parquet", "pyarrow.parquet", "parquet")]
)
def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch, suffix, module, extra):
    path = save(EXPECTED, tmp_path, suffix)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileFormatError, match=rf"bayesgof\[{extra}\]"):
        read_table(path)
