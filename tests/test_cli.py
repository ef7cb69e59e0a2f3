import json
import os
import shlex
import signal
import subprocess
import sys
from functools import partial

import pytest

import bayesgof as bg
from bayesgof.cli import main

FORMULA = "Surv(time, status == 2) ~ age + sex"


@pytest.fixture
def file(tmp_path):
    bg.datasets.load_lung().to_csv(tmp_path / "lung.csv", index=False)
    return tmp_path / "lung.csv"


def check(file, *more, formula=FORMULA):
    return main(["check", str(file), "--formula", formula, "--method", "mle", "--seed", "1", *map(str, more)])


def test_json_stands_alone_and_equals_the_library(file, capsys):
    assert check(file, "--json", "--by", "ph.ecog", "--out", file.with_name("report.html")) == 0
    printed = capsys.readouterr()
    report = bg.check(bg.fit_cox(FORMULA, bg.datasets.load_lung(), method="mle"), "ph.ecog", random_seed=1)
    assert json.loads(printed.out) == json.loads(report.to_json()) and "Wrote" in printed.err
    assert report.verdict in file.with_name("report.html").read_text(encoding="utf-8")


def test_a_spreadsheet_export_gives_the_same_result(file, capsys):
    check(file)
    clean = capsys.readouterr().out
    file.write_text(
        "Lung trial\n\n" + bg.datasets.load_lung().rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False),
        encoding="utf-16",
    )
    assert check(file) == 0 and capsys.readouterr().out == clean and "of misfit" in clean


@pytest.mark.filterwarnings("always::bayesgof.errors.DroppedRowsWarning")
def test_warnings_go_to_standard_error(file, capsys):
    assert check(file, "--json", formula=FORMULA + " + wt.loss") == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["n_dropped"] == 14 and printed.err.startswith("bayesgof: warning: dropped 14")


@pytest.mark.parametrize(
    ("formula", "more", "text"),
    [
        ("Surv(time, status) ~ age", [], "status == 2"),
        ("Surv(time, status == 2) ~ agee", [], "did you mean 'age'"),
        ("time ~ age", [], "Surv(time, event)"),
        (FORMULA, ["--by", "nothing", "--method", "mcmc"], "no column 'nothing'"),
        (FORMULA, ["--seed", "-1"], "random_seed"),
        (FORMULA, ["--out", "no/such/folder.html"], "cannot write"),
        (FORMULA, ["--model", "gumbel"], "'weibull'"),
        (FORMULA, ["--model", "fine-gray"], "needs --cause"),
        (FORMULA, ["--cause", "2"], "does not go with --model cox"),
        ("Surv(time, status) ~ age", ["--model", "fine-gray", "--cause", "dead"], "--cause 'dead' is not"),
        (FORMULA, ["--candidate", "nothing", "--method", "mcmc"], "no column 'nothing'"),
    ],
)
def test_user_errors_are_one_line(file, capsys, formula, more, text):
    assert check(file, *more, formula=formula) == 2
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and text in printed.err


@pytest.mark.parametrize(
    ("model", "status", "more", "fit_model"),
    [
        ("weibull", "status == 2", [], partial(bg.fit_parametric, family="weibull")),
        ("aalen", "status == 2", [], bg.fit_aalen),
        ("fine-gray", "status", ["--cause", "2"], partial(bg.fit_fine_gray, cause=2)),
        (
            "fine-gray",
            "end",
            ["--cause", "death", "--censored", "alive"],
            partial(bg.fit_fine_gray, cause="death", censored="alive"),
        ),
    ],
)
def test_other_models_are_repaired_as_in_the_library(model, status, more, fit_model, tmp_path, capsys):
    pbc = bg.datasets.load_pbc().assign(end=lambda d: d["status"].map({0: "alive", 1: "transplant", 2: "death"}))
    pbc.to_csv(tmp_path / "pbc.csv", index=False)
    formula = f"Surv(time, {status}) ~ bili"
    assert (
        check(
            tmp_path / "pbc.csv", "--model", model, *more, "--candidate", "age", "--repair", "--json", formula=formula
        )
        == 0
    )
    repaired = bg.repair(fit_model(formula, pbc, method="mle"), candidates="age", random_seed=1)
    assert json.loads(capsys.readouterr().out) == json.loads(repaired.to_json()) and len(repaired.steps)


def test_the_data_file_is_never_overwritten(file, capsys):
    before = file.read_bytes()
    assert check(file, "--out", file) == check(file.with_name("absent.csv")) == 2 and file.read_bytes() == before


def test_a_wrong_flag_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["check", "--method", "bayes"])
    assert capsys.readouterr().err.count("\n") == 1


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "bili: the effect is not linear" in printed and "After 2 steps, there is no evidence of misfit" in printed
    assert "Model repair" in (tmp_path / "repair.html").read_text(encoding="utf-8")
    assert (tmp_path / "bands.png").read_bytes().startswith(b"\x89PNG") and (tmp_path / "report.html").exists()
    assert main([*shlex.split(printed.splitlines()[-1])[3:], "--method", "mle"]) == 0
    assert "bili: the effect is not linear" in capsys.readouterr().out


def test_the_demo_keeps_a_table_of_the_users_own(tmp_path, capsys):
    (tmp_path / "pbc.csv").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 2 and "will not overwrite" in capsys.readouterr().err
    assert (tmp_path / "pbc.csv").read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_threaded_work():
    program = """
import signal, threading, time
from bayesgof.inference.running import in_threads
signal.signal(signal.SIGINT, signal.default_int_handler)
done = []
def work(task):
    if task == 3:
        print("started", flush=True)
    time.sleep(0.05)
    done.append(task)
try:
    in_threads(work, range(1000), 2, "", False)
except KeyboardInterrupt:
    print(len(done))
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert int(process.stdout.read()) < 1000


def test_the_report_replaces_only_a_report(file, capsys):
    other = file.with_name("other.html")
    other.write_text("a,b\n1,2\n")
    assert check(file, "--out", other) == 2 and "not a bayesgof report" in capsys.readouterr().err
    assert other.read_text() == "a,b\n1,2\n"
    for _ in range(2):
        assert check(file, "--out", file.with_name("report")) == 0


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(("failure", "status"), [("full", 2), ("closed", 141)])
@pytest.mark.exhaustive
def test_the_report_is_written_though_the_output_fails(file, failure, status):
    reading, writing = os.pipe()
    os.close(reading)
    report = file.with_name("report.html")
    command = [sys.executable, "-m", "bayesgof", "check", "-", "--formula", FORMULA, "--method", "mle", "--out", report]
    with open("/dev/full", "w") as full, file.open() as data:
        done = subprocess.run(
            command, stdin=data, stdout=full if failure == "full" else writing, stderr=subprocess.PIPE, text=True
        )
    os.close(writing)
    assert done.returncode == status and "Traceback" not in done.stderr and "Exception" not in done.stderr
    assert ("No space left" in done.stderr) == (failure == "full")
    assert "of misfit" in report.read_text(encoding="utf-8")


def test_an_error_about_the_censoring_code_names_the_flag(tmp_path, capsys):
    pbc = bg.datasets.load_pbc()
    pbc.assign(status=pbc["status"] + 1).to_csv(tmp_path / "pbc.csv", index=False)
    arguments = [tmp_path / "pbc.csv", "--model", "fine-gray", "--cause", "3"]
    assert check(*arguments, formula="Surv(time, status) ~ age") == 2
    assert "censoring in --censored, or pass --censored none" in capsys.readouterr().err
    assert check(*arguments, "--censored", "1", formula="Surv(time, status) ~ age") == 0
    assert "161 events, 25 competing events" in capsys.readouterr().out


def test_the_demo_replaces_no_other_file(tmp_path, capsys):
    other = tmp_path / "repair.html"
    other.write_text("<table></table>")
    assert main(["demo", "--out", str(tmp_path)]) == 2 and "will not overwrite" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [other] and other.read_text() == "<table></table>"


def test_whole_number_weights_are_refused_with_both_flags_that_work(file, capsys):
    lung = bg.datasets.load_lung()
    lung["n"] = 1 + lung.index % 3
    lung.to_csv(file, index=False)
    assert check(file, "--weights", "n") == 2
    message = capsys.readouterr().err
    assert "--counts 'n'" in message and "--weights 'n' --robust" in message
    for flags, arguments in (
        (["--counts", "n"], {"counts": "n"}),
        (["--weights", "n", "--robust"], {"weights": "n", "robust": True}),
    ):
        assert check(file, *flags) == 0
        assert str(bg.fit_cox(FORMULA, lung, method="mle", **arguments)) in capsys.readouterr().out


def test_numbers_that_parquet_holds_as_text_are_read_by_way_of_the_advice(file, capsys):
    check(file, "--json")
    expected = json.loads(capsys.readouterr().out)["summary"]
    parquet = file.with_suffix(".parquet")
    bg.datasets.load_lung().astype({"time": str}).to_parquet(parquet)
    assert check(parquet) == 2 and "write as.numeric(time)" in capsys.readouterr().err
    assert check(parquet, "--json", formula=FORMULA.replace("time", "as.numeric(time)")) == 0
    assert json.loads(capsys.readouterr().out)["summary"] == expected


@pytest.mark.parametrize("model", ["cox", "lognormal"])
def test_a_file_of_intervals_keeps_its_blank_ends(model, tmp_path, capsys):
    bg.datasets.load_bcdeter().to_csv(tmp_path / "visits.csv", index=False)
    formula = 'Surv(lower, upper, type="interval2") ~ factor(treat)'
    assert (
        check(tmp_path / "visits.csv", "--model", model, "--json", "--out", tmp_path / "a.html", formula=formula) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["n_subjects"], printed["n_events"], printed["n_dropped"]) == (95, 58, 0)


def test_grouped_times_can_be_declared_exact(file, capsys):
    yearly = "Surv(ceiling(time / 365), status == 2) ~ sex"
    assert check(file, "--model", "aalen", formula=yearly) == 2 and "--ties exact" in capsys.readouterr().err
    assert check(file, "--model", "aalen", "--ties", "exact", formula=yearly) == 0
