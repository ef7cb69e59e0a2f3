import json
import signal
import subprocess
import sys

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
    ],
)
def test_user_errors_are_one_line(file, capsys, formula, more, text):
    assert check(file, *more, formula=formula) == 2
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and text in printed.err


def test_the_data_file_is_never_overwritten(file, capsys):
    before = file.read_bytes()
    assert check(file, "--out", file) == check(file.with_name("absent.csv")) == 2 and file.read_bytes() == before


def test_a_wrong_flag_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["check", "--method", "bayes"])
    assert capsys.readouterr().err.count("\n") == 1


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert "bili: the effect is not linear" in capsys.readouterr().out
    assert (tmp_path / "bands.png").read_bytes().startswith(b"\x89PNG") and (tmp_path / "report.html").exists()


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
